"""The semidefinite program in which all conditions share one Lyapunov matrix.

With a free gain it is the convex design. With a fixed gain it is the search for a certificate.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix, join, khatri_rao, scaled, to_dense, zeros
from .._check.proof import Proof, Relaxation
from .._model.condition import Condition
from .._model.sets import BoxSet
from .._model.task import Task
from ..conic import ConicProblem, Constraint, PSDCone, Settings, Solution, ZeroCone
from ..conic._normal import GRAM_COPIES, ROW_COPIES
from ..conic._settings import require_memory
from ..operators import SparsitySelector
from ..operators._blocks import DiagonalBlocks
from ..operators._columns import WithColumn
from ..operators._packing import Packing, batches_by_size
from ..operators._restricted import RestrictedLyapunov
from ..operators._selector import Embedding
from ..operators._terms import Terms
from .chordal import split_over_cliques
from .inequalities import Lmi, LmiBuilder, Margins, scalar_count
from .relaxation import rank_one_factors
from .scale import Scale
from .unknowns import Lift

#: Up to this many states, a certificate is checked with dense matrices even if it was found with sparse ones.
DENSE_CHECK = 250


class Candidate(NamedTuple):
    """A gain and its proofs, not yet checked."""

    gain: Array
    proofs: list[Proof]


class Program(Protocol):
    """A family of conic problems, one for each choice of vertices."""

    task: Task
    #: The objective's unit, whether it is the H2 cost, and whether any inequality is padded.
    cost_unit: float
    minimizes_cost: bool
    padded: bool

    def problem(self, vertices: Array) -> ConicProblem:
        """Return the problem at some vertices. Later vertices add rows at the ends of its constraints."""

    def read(self, x: Array) -> Candidate:
        """Return what a solution proposes, in the user's units."""

    def sizes(self, x: Array) -> tuple[Array, Array]:
        """Return the standard deviations of the states and of the inputs at a solution."""


class Padding(NamedTuple):
    """How strict the cost's inequality is, and the others, as fractions of a typical size."""

    cost: float
    others: float


class CommonProgram:
    """Minimizes the cost if that is the first condition, and otherwise the trace of the scaled W.

    With `as_published`, the unknown is the whole X, its zeros are equations, and the rows are not scaled.
    """

    def __init__(
        self,
        task: Task,
        conditions: Sequence[Condition],
        lift: Lift,
        scale: Scale,
        padding: Padding,
        settings: Settings,
        as_published: bool = False,
    ) -> None:
        self.task, self._lift, self._scale, self._settings = task, lift, scale, settings
        self._sparse, self._as_published, plants = sparse.issparse(lift.matrix), as_published, task.plants
        self._factors = (
            rank_one_factors(plants, scale) if isinstance(plants, BoxSet) and plants.relaxed else None
        )
        counts = [scalar_count(condition, self._factors) for condition in conditions]
        self._labels = np.r_[lift.blocks, lift.blocks.max() + 1 + np.arange(sum(counts))]
        used = np.flatnonzero(self._labels >= 0)
        self._blocks = [used[batch] for batch in batches_by_size(self._labels[used])]
        self._conditions, self._padding = conditions, padding
        self._require_memory(1)
        order = len(self._labels)
        self.packing = Packing.of_blocks(order, [np.arange(order)[None]] if as_published else self._blocks)
        self._scalars = np.split(np.arange(len(lift.blocks), order), np.cumsum(counts)[:-1])
        self.minimizes_cost = conditions[0].is_cost
        self.padded = bool(padding.cost) or plants.relaxed or not all(each.is_cost for each in conditions)
        self.cost_unit = scale.cost if self.minimizes_cost else float(len(scale.states))
        self._terms: list[Terms] = []
        self._prepare(join([[lift.matrix, zeros(lift.matrix.shape[0], sum(counts), lift.matrix)]]))

    def _prepare(self, matrix: Matrix) -> None:
        """Set up the inequalities for W = matrix X matrix', in matrices as sparse or dense as that one."""
        plant, scale, padding = (
            self.task.plant.sparse if self._sparse else self.task.plant,
            self._scale,
            self._padding,
        )
        self._whole_lift, self._builders = matrix, []
        for condition, own in zip(self._conditions, self._scalars, strict=True):
            sizes = scale.states**2 * (scale.rates + abs(condition.shift - plant.discrete))
            margins = Margins(
                padding.cost * scale.pad if condition.is_cost else padding.others * sizes,
                padding.others,
                sizes,
            )
            self._builders.append(
                LmiBuilder(condition, plant, matrix, own, self._factors, margins, not self._as_published)
            )
        self._output = join([[plant.C, -plant.D]]) @ matrix if self.minimizes_cost else None

    def problem(self, vertices: Array) -> ConicProblem:
        """Return the problem at some vertices. The conditions come last among its constraints."""
        self._require_memory(len(vertices))
        plants, unknowns, builders = self.task.plants, self.packing.size, self._builders
        if self._sparse:
            if isinstance(plants, BoxSet) and plants.relaxed:
                chosen = [plants.sparse_centre]
            else:
                chosen = [plants.take_sparse(index) for index in vertices]
            lmis = [([build(each) for each in chosen], self._last_scalar(build)) for build in builders]
            if (split := split_over_cliques(lmis, self.packing, self._settings)) is None:
                self._sparse = False
                self._require_memory(len(vertices))
                self._prepare(to_dense(self._whole_lift))
                return self.problem(vertices)
            conditions, unknowns = split
        else:
            stack = plants.at(plants.centre[None]) if plants.relaxed else plants.take(vertices)
            self._terms = []
            conditions = [self._constraint(build(stack), self._last_scalar(build)) for build in builders]
        cost = np.r_[self._cost(), np.zeros(unknowns - self.packing.size)]
        if self._as_published:
            return ConicProblem(cost, self._published(conditions))
        blocks = [
            Constraint(DiagonalBlocks(self.packing, batch, unknowns), PSDCone(*batch.shape[::-1]))
            for batch in self._blocks
        ]
        return ConicProblem(cost, blocks + conditions)

    def read(self, x: Array) -> Candidate:
        """Return the gain and a proof of each condition, in the user's units."""
        X, states = self._matrix(x), self._scale.states
        W = scaled(X[: len(states), : len(states)], states, states)
        W = (W + W.T) / 2
        W = to_dense(W) if len(states) <= DENSE_CHECK else W
        proofs, diagonal = [], X.diagonal()
        for build in self._builders:
            scalars, relaxation = diagonal[build.scalars], None
            if self._factors:
                multipliers = scalars[: len(build.multiplier_units)] * build.multiplier_units
                relaxation = Relaxation(*self._factors, multipliers.reshape(len(build.condition.M), -1))
            proof = Proof(build.condition, W, relaxation)
            proofs.append(proof if build.condition.gamma is None else proof.times(1 / scalars[-1]))
        return Candidate(self._gain(X) if self._lift.gain is None else self._lift.gain, proofs)

    def sizes(self, x: Array) -> tuple[Array, Array]:
        """Return the standard deviations of the states and of the inputs at a solution."""
        variances = ((self._whole_lift @ self._matrix(x)) * self._whole_lift).sum(axis=1)
        states, inputs = np.split(np.sqrt(abs(variances)), [len(self._scale.states)])
        return states, inputs

    def moments(self, unknowns: int) -> Matrix:
        """Return the sparse matrix that maps x to lift X lift', flattened."""
        lift, packing = sparse.csc_array(self._whole_lift), self.packing
        picks = scaled(sparse.eye_array(packing.size, unknowns, format="csr"), packing.weights)
        left, right = lift[:, packing.rows], lift[:, packing.columns]
        return (khatri_rao(left, right) + khatri_rao(right, left)) @ picks

    def gradient(self, solution: Solution) -> Array:
        """Return the derivative of the optimum, in the user's units, by a fixed state gain. Dense only."""
        n, m = self.task.plant.B2.shape
        pull = np.zeros((len(self._labels),) * 2) if self._output is None else self._output.T @ self._output
        for terms, multiplier in zip(self._terms[::-1], solution.multipliers[::-1], strict=False):
            pull -= self.cost_unit * terms.adjoint(multiplier).reshape(pull.shape)
        gradient = 2 * pull[n : n + m, :n] @ self._matrix(solution.x)[:n, :n]
        return scaled(gradient, 1 / self._scale.inputs, self._scale.states)

    def _cost(self) -> Array:
        rows, columns = self.packing.rows, self.packing.columns
        if self._output is None:
            return ((rows == columns) & (rows < len(self._lift.blocks))) / self.cost_unit
        return (self._output.T @ self._output)[rows, columns] * self.packing.weights * (2 / self.cost_unit)

    def _constraint(self, lmi: Lmi, place: int) -> Constraint:
        terms = Terms(lmi.terms)
        self._terms.append(terms)
        count, order, _ = terms.shape
        if lmi.column is None:
            operator = RestrictedLyapunov(terms, self.packing)
        else:
            operator = WithColumn(terms, self.packing, place, lmi.column)
        return Constraint(operator, PSDCone(order, count), np.broadcast_to(lmi.offset, operator.dimsd))

    def _published(self, conditions: list[Constraint]) -> list[Constraint]:
        """Return W >= 0, the conditions, and the selector of the zeros of W1 and W2."""
        labels, whole = self._labels, Embedding(self.packing)
        is_input = np.isin(
            np.arange(len(labels)), len(self._scale.states) + np.arange(len(self._lift.inputs))
        )
        forbidden = SparsitySelector((labels[:, None] != labels) & ~(is_input[:, None] & is_input))
        equations = (
            [Constraint(forbidden @ whole, ZeroCone(forbidden.shape[0]))] if forbidden.shape[0] else []
        )
        return [Constraint(whole, PSDCone(len(labels))), *conditions, *equations]

    def _last_scalar(self, build: LmiBuilder) -> int:
        last = build.scalars[-1:]
        return int(self.packing.position(last, last).sum())

    def _matrix(self, x: Array) -> Matrix:
        """Return X, with exact zeros outside its blocks."""
        packing = self.packing
        x = x[: packing.size] * (self._labels[packing.rows] == self._labels[packing.columns])
        return packing.sparse_matrix(x) if self._sparse else packing.matrix(x)

    def _gain(self, X: Matrix) -> Array:
        """Return W2' inv(W1), one block at a time. It is NaN if W1 is singular."""
        scale, lift = self._scale, self._lift
        n = len(scale.states)
        gain, read = np.zeros((len(scale.inputs), n)), lift.blocks[n:]
        for members in batches_by_size(lift.blocks[:n]):
            place = np.full(lift.blocks.max() + 1, -1)
            place[lift.blocks[members[:, 0]]] = np.arange(len(members))
            if not len(columns := np.flatnonzero(place[read] >= 0)):
                continue
            states, inputs = members[place[read[columns]]], lift.inputs[columns, None]
            try:
                rows = np.linalg.solve(
                    _gather(X, states[:, :, None], states[:, None, :]),
                    _gather(X, states[:, :, None], n + columns[:, None, None]),
                )
            except np.linalg.LinAlgError:
                rows = np.full((*states.shape, 1), np.nan)
            gain[inputs, states] = rows[..., 0] * scale.inputs[inputs] / scale.states[states]
        return self.task.measured_gain(gain)

    def _require_memory(self, vertices: int) -> None:
        plant, order = self.task.plant, len(self._labels)
        unknowns = sum(len(batch) * batch.shape[1] * (batch.shape[1] + 1) / 2 for batch in self._blocks)
        if self._sparse:
            return
        relaxed = 0 if self._factors is None else len(plant.A) * plant.discrete + len(self._factors.owners)
        rows = [
            len(condition.M) * (len(plant.A) + relaxed) + len(plant.C) * (condition.gamma is not None)
            for condition in self._conditions
        ]
        floats = GRAM_COPIES * unknowns**2 + vertices * sum(ROW_COPIES * r**2 + 8 * r * order for r in rows)
        what = f"The design for {len(plant.A)} states, with {unknowns:.0f} unknowns in its structure,"
        require_memory(floats + 12 * order**2, self._settings, what)


def _gather(X: Matrix, rows: Array, columns: Array) -> Array:
    rows, columns = np.broadcast_arrays(rows, columns)
    return X[rows.ravel(), columns.ravel()].reshape(rows.shape)
