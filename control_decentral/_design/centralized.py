"""The cost of one plant's own LQR, which reads every state without noise."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from .._base.arrays import Array, row_norms, scaled
from .._base.lyapunov import Lyapunov, change
from .._base.riccati import improved_gain
from .._lmi.balance import balance, neutral_balance
from .._lmi.forcing import high_gain_regulator
from .._lmi.scale import RIDGES, MeanPlant
from .._loop.plant import Plant
from .explain.fixed_modes import SAMPLING

#: It is computed up to this many states, and above the second only when it is asked for.
STATES, QUICK_STATES = 1000, 300
#: Newton's method takes at most this many steps, and ends when the cost falls by less than this share.
STEPS, SETTLED = 60, 1e-10
#: Where a mode on the boundary has no weight, the least cost is only approached. This close counts.
APPROACHED = 1e-5
#: A direction has no weight if the root of a weight with a unit diagonal shrinks it to this.
NO_WEIGHT = 3e-7
#: As shares of the plant's size: the rounding of a simple pole, and that of a multiple one.
POLE_ERROR, CLUSTER = 1e-13, 1e-6


def centralized_cost(plant: Plant, discrete: bool) -> float:
    """Return the cost of the plant's LQR. In discrete time, where the sensors show w, that reads w too.

    It is inf if no stabilizing LQR was found, and NaN if a control has no weight or the cost did not settle.
    """
    if plant.order > STATES:
        return np.nan
    plant = plant.in_form(False).shifted(discrete)
    units = balance(plant.map(abs))
    if np.linalg.matrix_rank(plant.D12 * units.inputs) < plant.D12.shape[1]:
        return np.nan
    if (reduced := _without_free_modes(plant, discrete)) is None:
        return _least_cost(plant, discrete)
    if high_gain_regulator(plant, plant.map(abs), discrete).gain is None:
        return np.inf
    return _least_cost(reduced, discrete)


def _least_cost(plant: Plant, discrete: bool) -> float:
    if not plant.order:
        return _with_feedthrough(0.0, plant, np.zeros((0, 0)), discrete)
    units = balance(plant.map(abs))
    mean, result = MeanPlant(plant, discrete, units), np.inf
    for gain in _first_gains(mean, plant):
        if (cost := _newton(mean, scaled(gain, 1 / units.inputs, units.states), plant)) < np.inf:
            return cost
        result = result if cost == np.inf else np.nan
    return result


def _without_free_modes(plant: Plant, discrete: bool) -> Plant | None:
    """Return the plant without the modes on the boundary that the cost does not see; None if it has none.

    A gain can move such a mode for as little as it likes, so the least cost is that of the other modes. The
    Riccati equation has no stabilizing solution until they are gone.
    """
    t = neutral_balance(plant.map(abs)).states
    X, B2, C = scaled(plant.A, 1 / t, t), scaled(plant.B2, 1 / t), plant.C1 * t
    effort = 1 / row_norms(plant.D12.T)
    cancelling = effort[:, None] * np.linalg.lstsq(plant.D12 * effort, C)[0]
    closed, unit = X - B2 @ cancelling, 1 / np.where(C.any(axis=0), row_norms(C.T), 1)
    unseen = _kernel((C - plant.D12 @ cancelling) * unit, NO_WEIGHT) * unit[:, None]
    unseen, size = np.linalg.qr(unseen)[0], np.linalg.norm(closed, 1)
    error = POLE_ERROR * size + discrete * SAMPLING
    while unseen.size:
        image = closed @ unseen
        staying = _kernel(image - unseen @ (unseen.T @ image), error)
        if staying.shape[1] == unseen.shape[1]:
            break
        unseen = unseen @ staying
    if not unseen.size:
        return None

    def outside(poles: Any) -> Any:
        return poles.real + discrete * abs(poles) ** 2 / 2

    form, vectors, count = scipy.linalg.schur(
        unseen.T @ closed @ unseen,
        sort=lambda re, im: abs(outside(complex(re, im))) <= CLUSTER * size + error,
    )
    # Rounding splits a multiple pole widely, but leaves the mean of its parts in place.
    if not count or outside(np.linalg.eigvals(form[:count, :count])).mean() > error:
        return None
    rest = np.linalg.qr(unseen @ vectors[:, :count], "complete")[0][:, count:]
    output = (C - plant.D12 @ cancelling) @ rest
    B1 = rest.T @ scaled(plant.B1, 1 / t)
    return plant._replace(A=rest.T @ closed @ rest, B1=B1, B2=rest.T @ B2, C1=output, C2=plant.C2 * t @ rest)


def _kernel(matrix: Array, tolerance: float) -> Array:
    """Return an orthonormal basis of the vectors that a matrix shrinks to within the tolerance."""
    _, singular, right = np.linalg.svd(np.linalg.qr(matrix, "r"))
    return right[np.count_nonzero(singular > tolerance) :].T


def _first_gains(mean: MeanPlant, plant: Plant) -> Iterator[Array]:
    """Yield the LQR gain, and then gains for more weight on the states, or on the controls."""
    gains = (mean.regulator(ridge, effort) for effort in (1.0, 1e4, 1e8, 1e12) for ridge in RIDGES)
    yield from (gain for gain in gains if gain is not None)
    if (gain := high_gain_regulator(plant, plant.map(abs), mean.discrete).gain) is not None:
        yield gain


def _newton(mean: MeanPlant, gain: Array, plant: Plant) -> float:
    """Improve a gain by Kleinman's steps, which undo what rounding does to the Riccati equation."""
    X, B1, B2, C, D, discrete = mean.X, mean.B1, mean.B2, mean.C, mean.D, mean.discrete
    cost, fall, P = np.inf, np.inf, None
    for _ in range(STEPS):
        closed, output = X - B2 @ gain, C - D @ gain
        if not (loop := Lyapunov(closed, discrete)).stable:
            break
        following = loop.cost_to_go(output.T @ output)
        following += loop.cost_to_go(change(closed.T, following, discrete) + output.T @ output)
        lower = float(((following @ B1) * B1).sum())
        cost, fall, P = min(cost, lower), abs(cost - lower), following
        if fall <= SETTLED * cost:
            break
        gain = improved_gain(X, B2, D.T @ D, C.T @ D, P, discrete)
    if P is None or not fall <= APPROACHED * cost + 1e-300:
        return np.inf if P is None else np.nan
    t = mean.units.states
    return _with_feedthrough(cost, plant, scaled(P, 1 / t, 1 / t), discrete)


def _with_feedthrough(cost: float, plant: Plant, P: Array, discrete: bool) -> float:
    """Add the feedthrough from w to z, less what reading w saves under the cost-to-go P."""
    cost += float((plant.D11**2).sum())
    if discrete and plant.D21.any():
        B2, D = plant.B2, plant.D12
        pull = B2.T @ P @ plant.B1 + D.T @ plant.D11
        cost -= float((pull * np.linalg.solve(D.T @ D + B2.T @ P @ B2, pull)).sum())
    return max(cost, 0.0)
