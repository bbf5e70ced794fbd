"""The lowest cost that any controller can reach on one plant."""

from collections.abc import Iterator

import numpy as np

from .._base.arrays import Array, scaled
from .._base.lyapunov import Lyapunov, change
from .._base.riccati import improved_gain
from .._lmi.balance import balance
from .._lmi.scale import CARES, MeanPlant
from .._model.plant import Plant

#: It is computed up to this many states, and above the second only when it is asked for.
STATES, QUICK_STATES = 1000, 300
#: Newton's method takes at most this many steps, and ends when the cost falls by less than this share.
STEPS, SETTLED = 60, 1e-10
#: Where a mode on the boundary has no weight, the least cost is only approached. This close counts.
APPROACHED = 1e-5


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
    mean, result = MeanPlant(plant, discrete, units), np.inf
    for gain in _first_gains(mean):
        if (cost := _newton(mean, scaled(gain, 1 / units.inputs, units.states), plant)) < np.inf:
            return cost
        result = result if cost == np.inf else np.nan
    return result


def _first_gains(mean: MeanPlant) -> Iterator[Array]:
    """Yield the LQR gain, and then gains for more weight on the states, or on the controls."""
    gains = (mean.regulator(care, effort) for effort in (1.0, 1e4, 1e8, 1e12) for care in CARES)
    return (gain for gain in gains if gain is not None)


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
    cost += float((plant.D11**2).sum())
    if discrete and plant.D21.any():
        pull = B2.T @ P @ B1 + D.T @ plant.D11
        cost -= float((pull * np.linalg.solve(D.T @ D + B2.T @ P @ B2, pull)).sum())
    return max(cost, 0.0)
