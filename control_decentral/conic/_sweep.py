"""The algorithm of Ma et al. (arXiv 2001.00306), as published: no scaling, metric or acceleration.

It is an augmented Lagrangian on the dual, with one multiplier block X_j for each matrix of each cone,
and E = c - sum G_j* X_j. The blocks are visited in sequence, so this is the one Python loop over vertices.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy.linalg import lapack
from scipy.sparse.linalg import svds

from .._base.arrays import Array, to_dense
from .._base.memory import require_memory
from ._cones import PSDCone, ZeroCone
from ._gram import as_matrix
from ._monitor import Monitor
from ._problem import ConicProblem, Constraint
from ._settings import Settings
from ._solution import Status
from ._stack import Stack
from ._symmetry import SymmetricProblem

#: The paper has no test for infeasibility. This often, the drift is tested as a certificate of this quality.
DRIFT_EVERY, DRIFT_TOLERANCE = 100, 1e-7
#: Past this many rows and columns, a block's norm comes from a Lanczos iteration, not a full SVD.
LANCZOS_ORDER = 200


class _Block(NamedTuple):
    """G_j, h_j and X_j, with the semi-proximal step folded in. `multiplier` is a view, updated in place."""

    scaled_operator: Array
    scaled_offset: Array
    scaled_adjoint: Array
    multiplier: Array
    project: Callable[[Array], Array]


def run_sweep(
    problem: ConicProblem, settings: Settings, monitor: Monitor, start: tuple[Array, list[Array]] | None
) -> tuple[Status, Array, list[Array]]:
    """Iterate until the monitor ends the solve, and return the best x and multipliers."""
    sizes, cost = [constraint.cone.size for constraint in problem.constraints], problem.cost
    require_memory(
        4.0 * sum(sizes) * cost.size, settings.memory_limit, 'method="sweep", which stores the whole map,'
    )
    x, multipliers = (
        (np.zeros(cost.size), np.zeros(sum(sizes))) if start is None else (start[0], np.hstack(start[1]))
    )
    ends, sigma, tau = np.cumsum(sizes)[:-1], monitor.parameters.sigma, monitor.parameters.tau
    parts = [
        (constraint, to_dense(as_matrix(constraint.operator)), multiplier)
        for constraint, multiplier in zip(problem.constraints, np.split(multipliers, ends), strict=True)
        if multiplier.size
    ]
    if not all(np.isfinite(matrix).all() for _, matrix, _ in parts):
        raise ValueError("the operators of constraints must have finite entries")
    parts.sort(key=lambda part: type(part[0].cone) is ZeroCone)
    blocks = [block for part in parts for block in _blocks(*part, sigma)]
    # Backward from the selectors to W >= 0, then forward again from the first vertex.
    visits = blocks[::-1] + blocks[1:]
    residual = cost - sum(multiplier @ matrix for _, matrix, multiplier in parts)
    monitor.point, status = (x, multipliers.copy()), None
    drift = _Drift(problem, monitor, x, np.split(multipliers.copy(), ends))
    while status is None:
        shifted = x - sigma * residual
        for operator, offset, adjoint, multiplier, project in visits:
            new = project(multiplier - offset - operator.dot(shifted))
            shifted += adjoint.dot(new - multiplier)
            multiplier[:] = new
        residual = cost - sum(multiplier @ matrix for _, matrix, multiplier in parts)
        x = x - tau * sigma * residual
        monitor.iterations += 1
        if not np.isfinite(norm(x) + norm(multipliers)):
            status = Status.STALLED
            break
        if monitor.iterations % DRIFT_EVERY == 0 and (
            refutation := drift.test(x, np.split(multipliers.copy(), ends))
        ):
            return refutation
        errors = {"dual": float(norm(residual) / (1 + norm(cost))), **_cone_errors(parts, x)}
        status = monitor.record(x, multipliers.copy(), float(cost @ x), errors)
    return status, monitor.point[0], np.split(monitor.point[1], ends)


class _Drift:
    """Without a solution the iterates drift, and the direction of the drift is the certificate."""

    def __init__(self, problem: ConicProblem, monitor: Monitor, x: Array, multipliers: list[Array]) -> None:
        self._symmetric, self._monitor = SymmetricProblem(problem), monitor
        self._stack = Stack(self._symmetric.problem)
        self._last = self._stack.from_user(x, self._symmetric.split(multipliers))

    def test(self, x: Array, multipliers: list[Array]) -> tuple[Status, Array, list[Array]] | None:
        """Return the status and its certificate, if the change since the last test is one."""
        stack, monitor, last = self._stack, self._monitor, self._last
        self._last = x, z = stack.from_user(x, self._symmetric.split(multipliers))
        status = monitor.test_rays(stack, x - last[0], z - last[1], DRIFT_TOLERANCE)
        if status is None or monitor.point is None:
            return None
        x, multipliers = stack.to_user(*monitor.point)
        return status, x, self._symmetric.merge(multipliers)


def _blocks(constraint: Constraint, matrix: Array, multiplier: Array, sigma: float) -> list[_Block]:
    cone, count = constraint.cone, 1
    project: Callable[[Array], Array] = cone.project_dual
    if type(cone) is PSDCone:
        count, project = cone.count, _single_projection(cone.order)
    operators = matrix.reshape(count, -1, matrix.shape[1])
    alphas = sigma * _spectral_norms(operators) ** 2
    alphas[alphas == 0] = sigma
    offsets, views = constraint.offset.reshape(count, -1), multiplier.reshape(count, -1)
    return [
        _Block(G / alpha, h / alpha, sigma * G.T, view, project)
        for G, h, view, alpha in zip(operators, offsets, views, alphas, strict=True)
    ]


def _spectral_norms(operators: Array) -> Array:
    if min(operators.shape[1:]) <= LANCZOS_ORDER:
        return np.linalg.svdvals(operators)[:, 0]
    start = np.random.default_rng(0).standard_normal(min(operators.shape[1:]))
    # Lanczos approaches the norm from below, and the step is safe only from above.
    tops = [
        svds(G, 1, tol=0.1, v0=start, return_singular_vectors=False)[0] if G.any() else 0 for G in operators
    ]
    return 1.01 * np.array(tops)


def _single_projection(order: int) -> Callable[[Array], Array]:
    """Return `PSDCone(order).project_dual` with the least overhead, since it runs millions of times."""

    def project(v: Array) -> Array:
        matrix = v.reshape(order, order)
        values, vectors, _ = lapack.dsyev(matrix + matrix.T)
        return v - (vectors * np.minimum(values / 2, 0.0)).dot(vectors.T).ravel()

    return project


def _cone_errors(parts: list[tuple[Constraint, Array, Array]], x: Array) -> dict[str, float]:
    """Return the largest complementarity error of the first block, of the others, and of the equations."""
    cones, equations = [np.zeros(0)], [0.0]
    for constraint, matrix, multiplier in parts:
        cone, slack = constraint.cone, matrix @ x + constraint.offset
        if type(cone) is ZeroCone:
            equations.append(float(norm(slack)))
            continue
        count = cone.count if type(cone) is PSDCone else 1
        vectors = (multiplier - cone.project_dual(multiplier - slack), slack, multiplier)
        error, *sizes = (norm(vector.reshape(count, -1), axis=1) for vector in vectors)
        cones.append(error / (1 + sum(sizes)))
    errors = np.concatenate(cones)
    return {
        "first cone": float(errors[:1].max(initial=0)),
        "other cones": float(errors[1:].max(initial=0)),
        "equalities": max(equations),
    }
