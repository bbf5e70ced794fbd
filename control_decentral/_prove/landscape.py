"""The cost of a state gain as a function of the plant, in balanced units."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, scaled
from .._base.equations import Lyapunov, batch_costs
from .._model.plant import Plant
from .._model.sets import Plants

#: Numbers in one batch of closed loops.
BATCH = 200_000


class Response(NamedTuple):
    """One stable loop's cost, its Gramians, and half the cost's derivative by its A. In balanced units."""

    cost: float
    covariance: Array
    cost_to_go: Array
    slope: Array


@dataclass(frozen=True, eq=False)
class Landscape:
    """The cost, without the feedthrough from w to z. `states` are the units, and `gain` is the user's.

    `noise` and `weight` are added to the diagonals of B1 B1' and of the cost's weight, in those units.
    With `shift`, all poles count as that much more stable.
    """

    plant: Plant
    states: Array
    gain: Array
    noise: Array | float = 0.0
    weight: Array | float = 0.0
    shift: float = 0.0

    @property
    def output(self) -> Array:
        """C - D K."""
        return (self.plant.C - self.plant.D @ self.gain) * self.states

    def costs(self, plants: Plants) -> Array:
        """Return the costs of a stack of plants, accurately enough to rank them; inf where unstable."""
        step, costs = max(1, BATCH // len(self.states) ** 2), []
        for start in range(0, len(plants.A), step):
            part = Plants(*(stack if len(stack) == 1 else stack[start : start + step] for stack in plants))
            costs.append(batch_costs(*self._equation(part), self.plant.discrete))
        return np.concatenate(costs)

    def response(self, plant: Plants) -> Response | None:
        """Return one plant's exact cost and its Gramians, from one Schur form; None if unstable."""
        X, noise, weight = self._equation(plant)
        loop = Lyapunov(X, self.plant.discrete)
        if not loop.stable:
            return None
        L, P = loop.covariance(noise), loop.cost_to_go(weight)
        slope = (P + P @ X if self.plant.discrete else P) @ L / self._shrinking
        cost = float((weight * L).sum())
        return Response(max(cost, 0.0), L, P, slope) if np.isfinite(cost) else None

    @property
    def _shrinking(self) -> float:
        return 1 + self.shift * self.plant.discrete

    def _equation(self, plants: Plants) -> tuple[Array, Array, Array]:
        t, identity, output = self.states, np.eye(len(self.states)), self.output
        X = plants.A - (self.plant.discrete + self.shift) * identity - plants.B2 @ self.gain
        B1 = scaled(plants.B1, 1 / t)
        return (
            scaled(X, 1 / (t * self._shrinking), t),
            B1 @ B1.mT + self.noise * identity,
            output.T @ output + self.weight * identity,
        )
