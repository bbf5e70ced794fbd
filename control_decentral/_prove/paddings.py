"""The Lyapunov matrices at the corners of a cell, from matrix equations.

Each corner has a `base` that meets the condition with equality, and a `spare` that makes room: base + e spare
leaves the inequality e E to spare. Which matrix E pads best depends on the loop, so there are several.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, plus_transpose, scaled, stacked, to_dense
from .._base.lyapunov import Doubling
from .._base.riccati import regulator
from .._loop import bernstein
from .._loop.basis import moduli
from .._loop.condition import Condition
from .._loop.feedback import Loop
from .._loop.net import Net
from .._measure.exact import units_of

#: The noise or weight that a state gets if the loop's own miss it, as a share of the largest.
REGULARIZATION = 1e-6
#: The share of its diagonal that is added to a Gramian before it shapes E.
RIDGE = 1e-2


class UnfitCornerError(Exception):
    """The loop at a corner breaks the condition, or comes too close to tell."""

    def __init__(self, point: Array) -> None:
        self.point = point


class CornerMatrices(NamedTuple):
    """The matrices at a cell's corners. `drift` is the net's X, with the Riccati equation's feedback if any.

    `noise` is its B likewise. For an H-infinity bound, `reach` is the e that leaves the most room.
    """

    base: Array
    spare: Array
    drift: Array
    noise: Array
    reach: float


class CornerPadding:
    """One choice of E, for the loop or for its dual. It keeps what it has solved, as cells share corners."""

    def __init__(self, condition: Condition, transposed: bool, units: Array, E: Array) -> None:
        self._condition, self.transposed, self._units, self._E = condition, transposed, units, E
        self._whitening = np.linalg.inv(np.linalg.cholesky(E))
        #: It maps the padding e E, in the user's units, to e I.
        self.whitening = self._whitening / units
        self._solved: dict[bytes, tuple[Array, Array, Array, float]] = {}

    @property
    def solves(self) -> int:
        """The number of corners solved so far."""
        return len(self._solved)

    def fit(self, net: Net) -> CornerMatrices:
        """Return the matrices of a cell whose net is centred, or raise at a corner that has none."""
        loops, keys = (
            dense_loops(net.transposed() if self.transposed else net),
            [*map(np.ndarray.tobytes, net.points)],
        )
        if new := [index for index, key in enumerate(keys) if key not in self._solved]:
            corners = loops.pick(bernstein.corners(net.shape)[new]).in_units(self._units)
            base, spare, injection, reach = self._solve(corners)
            if (unfit := ~(reach > 0) | ~np.isfinite(base + spare).all(axis=(1, 2))).any():
                raise UnfitCornerError(net.points[new][unfit][0])
            base, spare = (
                plus_transpose(scaled(each, self._units, self._units)) / 2 for each in (base, spare)
            )
            solved = zip(base, spare, scaled(injection, self._units), reach, strict=True)
            self._solved.update(zip([keys[index] for index in new], solved, strict=True))
        base, spare, injection, reach = map(np.array, zip(*(self._solved[key] for key in keys), strict=True))
        drift = loops.X + injection.mean(axis=0) @ loops.C if injection.size else loops.X
        noise = loops.B + injection.mean(axis=0) @ loops.D if injection.size else loops.B
        return CornerMatrices(base, spare, drift, noise, float(reach.min()))

    def _solve(self, loops: Loop) -> tuple[Array, Array, Array, Array]:
        """Return base, spare, the output injection and the reach, which is 0 at a corner that fails."""
        (count, n, _), condition = loops.X.shape, self._condition
        equations = Doubling(loops.X, condition.region.curvature)
        nothing, reach = np.zeros((count, n, 0)), np.where(equations.stable, np.inf, 0)
        if not equations.stable.all():
            return loops.X, loops.X, nothing, reach
        if condition.gamma is not None:
            return self._bounded_real(
                _bilinear(loops) if condition.region.curvature else loops, condition.gamma
            )
        solve = equations.refined if n < 100 else equations.covariance
        base = solve(loops.B @ loops.B.mT) if condition.noisy else np.zeros(loops.X.shape)
        return base, solve(self._E), nothing, reach

    def _bounded_real(self, loops: Loop, gamma: float) -> tuple[Array, Array, Array, Array]:
        """For the Riccati solution W and a Gramian V, W + e V leaves e E - e^2 V C' inv(R) C V to spare."""
        X, B, C, D = (stacked(each, len(loops.X)) for each in loops)
        R = gamma**2 * np.eye(D.shape[1]) - D @ D.mT
        base, injection, solved = np.zeros(X.shape), np.zeros(C.mT.shape), np.linalg.eigvalsh(R)[:, 0] > 0
        # LAPACK has no batched Schur form.
        for k in np.flatnonzero(solved):
            try:
                gain, base[k] = regulator(X[k].T, C[k].T, B[k] @ B[k].T, -R[k], B[k] @ D[k].T, False)
                injection[k] = -gain.T
            except np.linalg.LinAlgError:
                solved[k] = False
        equations = Doubling(np.nan_to_num(X + injection @ C), 0.0)
        if not (solved := solved & equations.stable).all():
            return base, base, injection, 1.0 * solved
        spare = equations.refined(self._E)
        seen = np.linalg.inv(np.linalg.cholesky(R)) @ C @ spare @ self._whitening.T
        growth = np.linalg.eigvalsh(seen @ seen.mT)[:, -1]
        # Where nothing limits it, the padding stays of a size with the solution.
        ample = np.trace(base, axis1=1, axis2=2) / np.trace(spare, axis1=1, axis2=2)
        return base, spare, injection, np.where(growth > 0, 0.5 / growth, ample + 1)


def paddings(net: Net, condition: Condition) -> list[CornerPadding]:
    """Return the choices of E for a cell: for the loop and its dual, each Gramian or its inverse."""
    t, rates = np.ones(net.order), moduli(net.sizes.X) if net.is_split else None
    if rates is None:
        t, _, rates, _ = units_of(net.sizes)
    X, B, C, _ = middle(net).in_units(t)
    equations, found = Doubling(X[None], condition.region.curvature), []
    if equations.stable[0]:
        L, P = (
            equations.covariance(_regularized(B @ B.T, rates))[0],
            equations.cost_to_go(_regularized(C.T @ C, rates))[0],
        )
        L, P = (each + RIDGE * np.diag(each.diagonal()) for each in (L, P))
        # The dual is more often the better, but a lone loop's own matrix is the one that its user gets to
        # see.
        sides = [(True, P, L), (False, L, P)][:: 1 if net.shape else -1]
        # Rounding couples the time scales of a split loop, unless each is padded at its own speed.
        pace = rates ** (0.5 * net.is_split)
        for transposed, own, other in sides:
            for shape in (None, other) if transposed else (other, None):
                try:
                    E = scaled(own, pace, pace) if shape is None else plus_transpose(np.linalg.inv(shape)) / 2
                    found.append(CornerPadding(condition, transposed, 1 / t if transposed else t, E))
                except np.linalg.LinAlgError:
                    continue
    return found or [CornerPadding(condition, False, t, np.diag(rates))]


def dense_loops(net: Net) -> Loop:
    """Return a net's coefficients as dense matrices."""
    return net.loops.map(lambda each: np.array([*map(to_dense, each)]) if each.ndim == 1 else to_dense(each))


def middle(net: Net) -> Loop:
    """Return the mean of a net's coefficients."""
    return dense_loops(net).map(lambda each: each.mean(axis=0) if each.ndim == 3 else each)


def _regularized(matrix: Array, rates: Array) -> Array:
    level = REGULARIZATION * (matrix.diagonal() / rates).max()
    return matrix + np.diag((level or 1.0) * rates)


def _bilinear(loops: Loop) -> Loop:
    """Return loops in continuous time that the same W proves the same H-infinity bound of."""
    X, B, C, D = loops
    F = np.linalg.inv(np.eye(X.shape[-1]) + X / 2)
    return Loop(F @ X, F @ B, C @ F, D - C @ F @ B / 2)
