"""The bound that one Lyapunov matrix proves, as an objective. Each value takes a semidefinite program.

That bound can be far above the worst cost, so under `lyapunov="common"` it is worth a descent of its own.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.arrays import Array, stacked, to_dense
from .._call.run import Run
from .._check.proof import Proof
from .._lmi.program import CommonProgram
from .._lmi.retries import PAD, first_padding
from .._lmi.scale import Scale
from .._lmi.working_set import Attempt, screen
from .._loop.condition import Condition
from .._loop.feedback import Loop
from .._loop.loops import HullLoops, LoopSet
from .._loop.plant import Plant
from .._loop.sets import Hull
from .._prove.common import CommonSearch
from ..conic import Settings, Solution
from .descent import Objective, Value
from .forms import Form
from .interconnection import Interconnection

#: The tolerance of the solves behind one value.
TOLERANCE = 1e-7
#: A limit on a variance's bound is kept by this much, in its logarithm.
SLACK = 1e-3


class Bound:
    """The product of powers of optima of certificate problems, in units that stay fixed.

    The cost's optimum is the bound, and a limited variance's is a limit. That of any other requirement grows
    without end where its proof runs out, so a small power of it is a barrier. `worst` lends its metric.
    """

    def __init__(
        self,
        form: Form,
        plants: Hull,
        powers: Sequence[tuple[Condition, float]],
        worst: Objective,
        run: Run,
        memory: "Memory",
    ) -> None:
        self._form, self._plants, self._powers, self._worst = form, plants, powers, worst
        self._run, self._memory, self._starts = run, memory, dict[Condition, Solution]()
        self._settings = Settings("interior", TOLERANCE, memory_limit=run.settings.memory_limit)

    def __call__(self, parameters: Array) -> Value | None:
        """Return the value at some parameters."""
        loops = LoopSet(self._plants, self._form.controller(parameters))
        searches = [
            CommonSearch(loops, each, self._run, self._memory.working, None) for each, _ in self._powers
        ]
        if not all(search.is_plausible() for search in searches):
            return None
        log, gradient, limits = 0.0, np.zeros(len(parameters)), []
        for search, (condition, power) in zip(searches, self._powers, strict=True):
            if (found := self._optimum(search, condition, parameters)) is None:
                return None
            if condition.variance is None:
                log, gradient = log + power * found[0], gradient + power * found[1]
            else:
                limits.append((found[0] - np.log(condition.variance) + SLACK, found[1]))
        gradients = np.array([gradient, *(slope for _, slope in limits)])
        return Value(
            np.array([log]),
            np.array([value for value, _ in limits]),
            gradients.__getitem__,
            partial(self._metric, parameters),
            self._form.bounds,
        )

    def _metric(self, parameters: Array) -> Callable[[Array], Array]:
        value = self._worst(parameters)
        return value.metric() if value else np.zeros_like

    def _optimum(
        self, search: CommonSearch, condition: Condition, parameters: Array
    ) -> tuple[float, Array] | None:
        """Return the logarithm of one condition's optimum, and its gradient."""
        scales = self._memory.scales
        if (scale := scales.get(condition.name) or search.scale()) is None:
            return None
        scales[condition.name], working = scale, self._memory.working
        program = search.program(scale, first_padding(search.subject, scale)._replace(others=1e4 * PAD))
        working = search.working if working is None or working.max() >= search.subject.count else working
        attempt = screen(program, self._settings, self._run, working, self._starts.get(condition), True)
        optimum = attempt.solution.objective * program.cost_unit + program.cost_offset
        self._memory.working = attempt.working
        if attempt.candidate is None or not optimum > 0:
            return None
        self._starts[condition] = replace(attempt.solution, history=[])
        return float(np.log(optimum)), self._gradient(
            search.subject.hull, program, attempt, parameters
        ) / optimum

    def _gradient(
        self, hull: HullLoops, program: CommonProgram, attempt: Attempt, parameters: Array
    ) -> Array:
        """Return the optimum's derivative, from the multipliers."""
        assert attempt.candidate is not None
        proof, (Z, weights) = attempt.candidate.proofs[0], program.sensitivity(attempt.solution)
        condition, W, scalar = proof.condition, *program.unknowns(attempt.solution.x)
        if hull.relaxed:
            points = np.vstack([hull.centre, np.eye(len(hull.centre))])
            sides = (self._plants.shifted(hull.discrete).at(points),) * 2
            gradients = _by_relaxed(proof, hull, Z[0], W, scalar)
        else:
            sides, gradients = (
                hull.sides(attempt.working),
                _by_vertices(condition, hull.take(attempt.working), hull.discrete, Z, W, scalar),
            )
        total = self._pulled_back(condition, sides, gradients, parameters)
        if condition.bounds_variance:
            priced = program.priced if len(weights) > 1 or hull.varying - {"B"} else np.zeros(1, int)
            sides = (
                (self._plants.shifted(hull.discrete).at(hull.centre[None]),) * 2
                if hull.relaxed
                else hull.sides(priced)
            )
            X, B, C, D = hull.at(hull.centre[None]) if hull.relaxed else hull.take(priced)
            twice = 2 * weights[:, None, None]
            total += self._pulled_back(
                condition, sides, Loop(0 * X, 0 * twice * B, twice * C @ W, twice * D), parameters
            )
        return total

    def _pulled_back(
        self, condition: Condition, sides: tuple[Plant, ...], gradients: Loop, parameters: Array
    ) -> Array:
        """A vertex of quadratic loops is the mean of two loops, each with the other's sensors."""
        K, chosen, (one, other) = self._form.stack(parameters), np.arange(len(gradients.X)), sides
        halves = (
            Interconnection(self._form, a, condition.channel, sensed=b)
            for a, b in ((one, other), (other, one))
        )
        by_stack = np.concatenate([half.pulled_back(K, chosen, gradients) for half in halves])
        return self._form.jacobian(parameters).pulled_back_from(by_stack).sum(axis=0) / 2


class Memory:
    """What the bounds of one refinement share: the vertices that were active, and each condition's units."""

    def __init__(self) -> None:
        self.working: Array | None = None
        self.scales: dict[str, Scale] = {}


def _by_vertices(
    condition: Condition, loops: Loop, discrete: bool, Z: Array, W: Array, scalar: float
) -> Loop:
    """Return the gradient by each vertex. `scalar` multiplies the noise."""
    (count, n, _), M = loops.X.shape, np.array(condition.region.M)
    X, B, C, D = (stacked(each, count) for each in loops)
    X, rows = X - (condition.region.shift - discrete) * np.eye(n), Z.shape[-1] // len(M)
    F, G = (np.concatenate([X, C], axis=1), np.concatenate([B, D], axis=1)) if rows > n else (X, B)
    blocks = Z.reshape(count, len(M), rows, len(M), rows)
    by_F = (
        2
        * (
            np.einsum("ij,kiajb->kab", M, blocks)[..., :n]
            + condition.region.curvature * np.einsum("kiaib->kab", blocks) @ F
        )
        @ W
    )
    by_G = 2 * scalar * Z @ G if condition.noisy else 0 * G
    if rows > n:
        return Loop(by_F[:, :n], by_G[:, :n], by_F[:, n:], by_G[:, n:])
    return Loop(by_F, by_G, 0 * C, 0 * D)


def _by_relaxed(proof: Proof, hull: HullLoops, Z: Array, W: Array, scalar: float) -> Loop:
    """Return gradients by the loops at the centre of a relaxed box, and at the end of each direction.

    The relaxation's inequality is -F W T' - T W F' + ..., where F holds the rows X and C, and -c' below
    those. A direction b c' is taken to change by its c alone.
    """
    assert proof.relaxation is not None
    condition, (b, _, owners, _), (X, B, C, D) = proof.condition, proof.relaxation, hull.mean(False)
    M, n, b = np.array(condition.region.M), len(X), to_dense(b)
    rows = n + len(C) * (condition.gamma is not None)
    top = len(M) * rows
    border = top + len(M) * n * bool(condition.region.curvature)
    by_F, by_c = np.zeros((rows, n)), np.zeros((len(owners), n))
    for i, row in enumerate(M):
        pull = np.sum([weight * Z[:, j * rows :][:, :n] for j, weight in enumerate(row)], axis=0)
        if condition.region.curvature:
            pull = pull + condition.region.curvature**0.5 * Z[:, top + i * n :][:, :n]
        by_F += 2 * pull[i * rows :][:rows] @ W
        by_c -= 2 * pull[border + i * len(owners) :][: len(owners)] @ W
    by_G = 2 * scalar * Z[:rows, :rows] @ np.vstack([B, D])[:rows] if condition.noisy else 0 * B
    metric = 1 / W.diagonal()[:, None]
    directions = np.zeros((len(hull.centre), n, n))
    np.add.at(directions, owners, (b * metric / (b * b * metric).sum(axis=0)).T[:, :, None] * by_c[:, None])
    centre = Loop(
        by_F[:n] - directions.sum(axis=0),
        by_G[:n],
        by_F[n:] if rows > n else 0 * C,
        by_G[n:] if rows > n else 0 * D,
    )
    return Loop(
        np.concatenate([centre.X[None], directions]),
        *(np.pad(each[None], ((0, len(directions)), (0, 0), (0, 0))) for each in centre[1:]),
    )
