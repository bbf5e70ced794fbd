"""The semidefinite program in which all conditions share one Lyapunov matrix.

For plants it is the convex design. For closed loops it is the search for a certificate.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import pylops
from scipy import sparse

from .._base.arrays import (
    Array,
    Matrix,
    in_form,
    join,
    khatri_rao,
    scaled,
    to_dense,
    to_sparse,
    transpose,
    zeros,
)
from .._base.memory import require_memory
from .._check.proof import Proof, Relaxation
from .._loop.condition import Condition
from .._loop.loops import LoopSet
from .._loop.plant import Plant
from ..conic import ConicProblem, Constraint, NonnegativeCone, PSDCone, Settings, Solution, ZeroCone
from ..conic._normal import GRAM_COPIES, ROW_COPIES
from ..conic._problem import stored_matrix
from ..operators import SparsitySelector
from ..operators._columns import WithColumn
from ..operators._packing import Packing, batches_by_size
from ..operators._restricted import RestrictedLyapunov
from ..operators._selector import Embedding
from ..operators._substituted import Substituted
from ..operators._terms import Terms
from .chordal import split_over_cliques
from .inequalities import Lmi, LmiBuilder, Slack, scalar_count
from .relaxation import rank_one_factors
from .scale import Scale
from .sharing import Sharing
from .subject import Subject, spread_vertices
from .unknowns import Lift

#: Up to this many states, a certificate is checked with dense matrices even if it was found with sparse ones.
DENSE_CHECK = 250
#: Where the outputs vary, their variance is limited at as many vertices as take this many numbers.
PRICES = 4_000_000
#: A limit on a variance is kept by this many times the padding.
VARIANCE_MARGIN = 10


class Candidate(NamedTuple):
    """Closed loops and their proofs, not yet checked."""

    loops: LoopSet
    proofs: list[Proof]


class Program(Protocol):
    """A family of conic problems, one for each choice of vertices."""

    #: The objective's unit, what the cost adds to it, whether it is the H2 cost, and whether any inequality
    #: is padded.
    cost_unit: float
    cost_offset: float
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
    With `sharing`, only the first of some equal blocks of X is among the unknowns.
    """

    def __init__(
        self,
        subject: Subject,
        conditions: Sequence[Condition],
        lift: Lift,
        scale: Scale,
        padding: Padding,
        settings: Settings,
        as_published: bool = False,
        sharing: Sharing | None = None,
    ) -> None:
        self.subject, self._lift, self._scale, self._settings = subject, lift, scale, settings
        self._sparse, self._as_published = sparse.issparse(lift.matrix), as_published
        self._conditions, self._padding, self.minimizes_cost = conditions, padding, conditions[0].is_cost
        self._factors = rank_one_factors(subject, scale) if subject.relaxed else None
        # Where the outputs vary, one more unknown stands for the largest cost.
        self._epigraph = self.minimizes_cost and subject.outputs_vary
        counts = [*(scalar_count(condition, self._factors) for condition in conditions), int(self._epigraph)]
        self._labels = np.r_[lift.blocks, lift.blocks.max() + 1 + np.arange(sum(counts))]
        self._blocks, order = batches_by_size(self._labels), len(self._labels)
        self._require_memory(1)
        self.packing = Packing.of_blocks(order, [np.arange(order)[None]] if as_published else self._blocks)
        self._kept, self._substitution = self.packing, None
        if sharing:
            units = np.r_[scale.states, scale.inputs[lift.inputs]]
            self._substitution, self._kept = sharing.substitution(self.packing, self._labels, units)
            firsts = np.r_[sharing.twins, np.arange(len(units), order)] == np.arange(order)
            self._cones = [batch[firsts[batch[:, 0]]] for batch in self._blocks]
        else:
            self._cones = self._blocks
        self._scalars = np.split(np.arange(len(lift.blocks), order), np.cumsum(counts)[:-1])[:-1]
        self.padded = bool(padding.cost) or subject.relaxed or not all(each.is_cost for each in conditions)
        self.cost_unit = scale.cost if self.minimizes_cost else float(len(scale.states))
        direct = subject.mean(self._sparse).D11
        self.cost_offset = (
            float((direct * direct).sum()) if self.minimizes_cost and not self._epigraph else 0.0
        )
        self._prepare(join([[lift.matrix, zeros(lift.matrix.shape[0], sum(counts), lift.matrix)]]))

    def _prepare(self, matrix: Matrix) -> None:
        """Set up the inequalities for W = matrix X matrix', in matrices as sparse or dense as that one."""
        scale, padding, discrete = self._scale, self._padding, self.subject.discrete
        self._whole_lift, self._builders, mean = matrix, [], self.subject.mean(self._sparse)
        for condition, own in zip(self._conditions, self._scalars, strict=True):
            if condition.variance is not None:
                continue
            sizes = scale.states**2 * (scale.rates + abs(condition.region.shift - discrete))
            pad = padding.cost * scale.pad if condition.is_cost else padding.others * sizes
            margins, equilibrate = Slack(pad, padding.others, sizes), not self._as_published
            outputs = self.subject.seen_by(condition, mean).C1.shape[0]
            self._builders.append(
                LmiBuilder(condition, discrete, outputs, matrix, own, self._factors, margins, equilibrate)
            )

    def problem(self, vertices: Array) -> ConicProblem:
        """Return the problem at some vertices. The inequalities come last among its constraints."""
        self._require_memory(len(vertices))
        subject, unknowns, builders = self.subject, self.packing.size, self._builders
        if self._sparse:
            chosen = [subject.mean(True)] if subject.relaxed else [*map(subject.take_sparse, vertices)]
            lmis = [
                ([build(subject.seen_by(build.condition, each)) for each in chosen], self._last_scalar(build))
                for build in builders
            ]
            if (split := split_over_cliques(lmis, self.packing, self._settings)) is None:
                self._sparse = False
                self._require_memory(len(vertices))
                self._prepare(to_dense(self._whole_lift))
                return self.problem(vertices)
            conditions, unknowns = split
        else:
            stack = subject.mean(False) if subject.relaxed else subject.take(vertices)
            conditions = [
                self._constraint(build(subject.seen_by(build.condition, stack)), self._last_scalar(build))
                for build in builders
            ]
        cost = np.r_[self._cost(), np.zeros(unknowns - self.packing.size)]
        conditions = [*self._variance_limits(unknowns), *conditions]
        conditions = self._published(conditions) if self._as_published else conditions
        if (substitution := self._widened(unknowns - self.packing.size)) is not None:
            cost, conditions = cost @ substitution, [_substituted(each, substitution) for each in conditions]
        blocks = [
            _definite_blocks(self._kept, batch, len(cost))
            for batch in self._cones
            if len(batch) and not self._as_published
        ]
        return ConicProblem(cost, blocks + conditions)

    def read(self, x: Array) -> Candidate:
        """Return the closed loops and a proof of each condition, in the user's units."""
        X, states = self._matrix(x), self._scale.states
        W = scaled(X[: len(states), : len(states)], states, states)
        W = (W + W.T) / 2
        W = to_dense(W) if len(states) <= DENSE_CHECK else W
        gain, proofs, diagonal = self._gain(X), [], X.diagonal()
        for build in self._builders:
            scalars, relaxation = diagonal[build.scalars], None
            if self._factors:
                b, c, owners = self._factors
                multipliers = scalars[: len(build.multiplier_units)] * build.multiplier_units
                closed = sparse.csr_array(c[: len(states)] - to_sparse(gain).T @ c[len(states) :])
                relaxation = Relaxation(
                    b, closed, owners, multipliers.reshape(len(build.condition.region.M), len(owners))
                )
            proof = Proof(build.condition, W, relaxation)
            proofs.append(proof if build.condition.gamma is None else proof.times(1 / scalars[-1]))
        proofs += [
            replace(proofs[0], condition=each) for each in self._conditions if each.variance is not None
        ]
        return Candidate(self.subject.closed(gain), proofs)

    def sizes(self, x: Array) -> tuple[Array, Array]:
        """Return the standard deviations of the states and of the inputs at a solution."""
        variances = ((self._whole_lift @ self._matrix(x)) * self._whole_lift).sum(axis=1)
        states, inputs = np.split(np.sqrt(abs(variances)), [len(self._scale.states)])
        return states, inputs

    def moments(self, unknowns: int) -> Matrix:
        """Return the sparse matrix that maps x to lift X lift', flattened."""
        lift, packing = sparse.csc_array(self._whole_lift), self.packing
        picks = sparse.eye_array(self._kept.size, unknowns, format="csr")
        picks = scaled(picks if self._substitution is None else self._substitution @ picks, packing.weights)
        left, right = lift[:, packing.rows], lift[:, packing.columns]
        return (khatri_rao(left, right) + khatri_rao(right, left)) @ picks

    def _widened(self, extra: int) -> Matrix | None:
        """Return the substitution for shared blocks, if any, with further unknowns that stay as they are."""
        if self._substitution is None:
            return None
        return sparse.block_diag([self._substitution, sparse.eye_array(extra)], "csr")

    def _cost(self) -> Array:
        rows, columns = self.packing.rows, self.packing.columns
        if not self.minimizes_cost:
            return ((rows == columns) & (rows < len(self._lift.blocks))) / self.cost_unit
        if self._epigraph:
            return np.eye(1, self.packing.size, self.packing.size - 1)[0]
        return self._prices(self.subject.mean(self._sparse)) / self.cost_unit

    def _prices(self, plants: Plant) -> Array:
        """Return the variance of z as a linear function of x, for a plant or for each of a stack."""
        output, packing = (
            join([[plants.C1, -plants.D12]]) @ in_form(self._whole_lift, plants.is_sparse),
            self.packing,
        )
        weight = transpose(output) @ output
        entries = (
            weight[packing.rows, packing.columns]
            if weight.ndim == 2
            else weight[:, packing.rows, packing.columns]
        )
        return entries * packing.weights * 2

    def _variance_limits(self, unknowns: int) -> list[Constraint]:
        """Keep each limited variance under its limit, and a varying cost under the unknown for it."""
        subject, constraints = self.subject, []
        for condition in self._conditions:
            if not (condition.variance is not None or (condition.is_cost and self._epigraph)):
                continue
            plants = subject.take(self.priced) if subject.outputs_vary else subject.mean(self._sparse)
            plants, unit = subject.seen_by(condition, plants), condition.variance or self.cost_unit
            prices = np.atleast_2d(self._prices(plants)) / unit
            direct = np.sum(to_dense(plants.D11) ** 2, axis=(-2, -1)).reshape(-1, 1) / unit
            prices, direct = np.broadcast_arrays(prices, direct)
            rows, room = -prices, 1 - VARIANCE_MARGIN * self._padding.others
            if condition.is_cost:
                rows, room = rows + self._cost(), 0.0
            matrix = sparse.hstack(
                [to_sparse(rows), sparse.csr_array((len(rows), unknowns - rows.shape[1]))], "csr"
            )
            constraints.append(
                Constraint(pylops.MatrixMult(matrix), NonnegativeCone(len(rows)), room - direct[:, 0])
            )
        return constraints

    @property
    def priced(self) -> Array:
        """The vertices at which outputs that vary are limited."""
        return spread_vertices(self.subject, max(PRICES // len(self._labels) ** 2, 64))

    def unknowns(self, x: Array) -> tuple[Array, float]:
        """For one dense inequality: W as it stands there, and the factor of the noise."""
        X, states, build = self._matrix(x), self._scale.states, self._builders[0]
        factor = 1.0 if build.condition.gamma is None else float(X.diagonal()[build.scalars[-1]])
        return scaled(X[: len(states), : len(states)], states, states), factor

    def sensitivity(self, solution: Solution) -> tuple[Array, Array]:
        """For one dense inequality: its multiplier at each vertex, and the weight of each `priced` vertex.

        Both are those of the problem in the user's units, before its rows were scaled.
        """
        rows = self._builders[0].row_scale
        multipliers = solution.multipliers[-1].reshape(-1, rows.shape[-1], rows.shape[-1])
        weights = solution.multipliers[-2] if self._epigraph else np.ones(1)
        return self.cost_unit * scaled(multipliers, rows, rows), weights

    def _constraint(self, lmi: Lmi, place: int) -> Constraint:
        terms = Terms(lmi.terms)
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
        x = x if self._substitution is None else self._substitution @ x[: self._kept.size]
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
        return gain

    def _require_memory(self, vertices: int) -> None:
        n, order = self.subject.order, len(self._labels)
        unknowns = sum(len(batch) * batch.shape[1] * (batch.shape[1] + 1) / 2 for batch in self._blocks)
        if self._sparse:
            return
        relaxed = 0 if self._factors is None else n * self.subject.discrete + len(self._factors.owners)
        rows = [
            len(condition.region.M) * (n + relaxed)
            + self.subject.mean(False).C1.shape[0] * (condition.gamma is not None)
            for condition in self._conditions
        ]
        floats = GRAM_COPIES * unknowns**2 + vertices * sum(ROW_COPIES * r**2 + 8 * r * order for r in rows)
        what = f"The design for {n} states, with {unknowns:.0f} unknowns in its structure,"
        require_memory(floats + 12 * order**2, self._settings.memory_limit, what)


def _definite_blocks(packing: Packing, indices: Array, unknowns: int) -> Constraint:
    """Keep the principal blocks at `indices`, shaped (count, size), positive semidefinite."""
    columns = packing.position(indices[:, :, None], indices[:, None, :]).ravel()
    entries = packing.values[columns], columns, np.arange(len(columns) + 1)
    picks = sparse.csr_array(entries, (len(columns), unknowns))
    return Constraint(pylops.MatrixMult(picks), PSDCone(*indices.shape[::-1]))


def _substituted(constraint: Constraint, substitution: Matrix) -> Constraint:
    """Return the same constraint on y, where x = substitution y."""
    operator = constraint.operator
    if isinstance(operator, RestrictedLyapunov):
        operator = Substituted(operator, substitution)
    elif (matrix := stored_matrix(operator)) is not None:
        operator = pylops.MatrixMult(matrix @ substitution)
    else:
        operator = operator @ pylops.MatrixMult(substitution)
    return Constraint(operator, constraint.cone, constraint.offset)


def _gather(X: Matrix, rows: Array, columns: Array) -> Array:
    rows, columns = np.broadcast_arrays(rows, columns)
    return X[rows.flatten(), columns.flatten()].reshape(rows.shape)
