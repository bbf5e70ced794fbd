"""The expected sizes of states, inputs and cost, by which a problem is divided before it is solved."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, row_norms, scaled
from .._base.lyapunov import Lyapunov
from .._base.riccati import regulator
from .._loop.plant import Plant
from .balance import Balance

#: No state counts as smaller than this fraction of the largest, after balancing.
FLOOR = 1e-3
#: No cost counts as smaller than this fraction of the balanced plant's own.
NO_COST = 1e-24
#: The weight and the noise that a mode gets if the user's miss it, as a fraction of theirs.
REGULARIZATION = 1e-6
#: The weight that a control gets if it has none, in balanced units.
FREE_CONTROL = 0.1
#: The multiples of that weight to try in turn, where the LQR itself is wanted.
RIDGES = (0.0, 1e-8, 1e-4, 1.0)


@dataclass(frozen=True, eq=False)
class Scale:
    """Standard deviations, the cost, and each state's rate.

    `pad` is a noise variance for each state that would add about `cost` to the cost. A small multiple of
    it makes the Lyapunov inequality strict.
    """

    states: Array
    inputs: Array
    cost: float
    rates: Array
    pad: Array

    def resized(self, states: Array, inputs: Array, cost: float) -> "Scale":
        """Move to the sizes that a solve has found."""
        states = self.states * _floored(states / self.states)
        inputs = np.maximum(inputs, FLOOR * self.inputs * (states / self.states).min())
        cost = max(cost, REGULARIZATION * self.cost)
        return replace(self, states=states, inputs=inputs, cost=cost, pad=self.pad * min(1, cost / self.cost))


class MeanPlant:
    """The middle of a set in balanced units, with A - I for A in discrete time."""

    def __init__(self, plant: Plant, discrete: bool, units: Balance) -> None:
        self.units, self.discrete, t, v = units, discrete, units.states, units.inputs
        self.X, self.B1, self.B2 = (
            scaled(plant.A, 1 / t, t),
            scaled(plant.B1, 1 / t),
            scaled(plant.B2, 1 / t, v),
        )
        self.C, self.D = plant.C1 * t, plant.D12 * v
        sight = (self.C**2).sum(axis=0).max() or np.inf
        self._extra = REGULARIZATION * np.diag(np.minimum(units.rates, sight))

    def regulator(self, ridge: float = 1.0, effort: float = 1.0) -> Array | None:
        """Return the centralized LQR gain in the user's units, if there is one.

        Every state gets `ridge` times a small extra weight, so that no mode is missed. So does every control,
        if some have none. `effort` multiplies the controls' weight.
        """
        C, D, R = self.C, self.D, effort * self.D.T @ self.D
        if np.linalg.matrix_rank(R) < len(R):
            R = R + FREE_CONTROL * np.eye(len(R))
        try:
            gain = regulator(self.X, self.B2, C.T @ C + ridge * self._extra, R, C.T @ D, self.discrete)[0]
        except np.linalg.LinAlgError:
            return None
        return scaled(gain, self.units.inputs, 1 / self.units.states)

    def scale(self, guess: Array | None = None) -> Scale | None:
        """Return the sizes of a closed loop, or of a plant under a guessed state gain; None if unstable."""
        (t, v, rates, _), fixed = self.units, guess is None
        gain = np.zeros((len(v), len(t))) if guess is None else scaled(guess, 1 / v, t)
        loop, output = Lyapunov(self.X - self.B2 @ gain, self.discrete), self.C - self.D @ gain
        if not loop.stable:
            return None
        covariance = loop.covariance(self.B1 @ self.B1.T if self.B1.any() else np.diag(rates))
        states = _floored(np.sqrt(abs(covariance.diagonal())))
        # A cost that cancels to nothing is no measure of the terms that cancel.
        terms = float((((output if fixed else self.C) * states) ** 2).sum())
        cost = max(
            float(((output @ covariance) * output).sum()),
            REGULARIZATION * terms,
            NO_COST * float(rates @ states**2),
        )
        inputs = np.maximum(np.sqrt(abs(((gain @ covariance) * gain).sum(axis=1))), FLOOR * np.sqrt(cost))
        prices = abs(loop.cost_to_go(output.T @ output + self._extra * (not fixed)).diagonal())
        pad = np.minimum(cost / len(t) / prices, states**2 * rates)
        states, inputs, pad = t * states, v * inputs, pad * t**2
        if not np.isfinite(np.r_[states, inputs, pad, 1 / np.float64(cost)]).all():
            return None
        return Scale(states, inputs, cost, rates, pad)


def rough_scale(plant: Plant, units: Balance) -> Scale:
    """Return sizes from the balance alone, at a cost that is linear in the plant's nonzeros."""
    t, v, rates, noise = units
    level = float(np.sqrt(np.mean(noise**2 / rates))) or 1.0
    states, inputs = t * level, v * level * np.sqrt(np.median(rates))
    weights = row_norms(plant.D12.T)
    efforts = np.where(weights > 0, weights, 1 / v) * inputs
    cost = ((row_norms(plant.C1.T) * states) ** 2).sum() + (efforts**2).sum()
    return Scale(states, inputs, float(cost) or 1.0, rates, states**2 * rates)


def unit_scale(scale: Scale) -> Scale:
    """Return the user's own units."""
    return replace(scale, states=np.ones(len(scale.states)), inputs=np.ones(len(scale.inputs)), cost=1.0)


def _floored(sizes: Array) -> Array:
    return np.maximum(sizes, FLOOR * sizes.max())
