"""What refinement descends on: the worst cost at a few plants, and the certified bound itself."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array, scaled
from .._lmi.program import CommonProgram
from .._lmi.retries import PAD, first_padding
from .._lmi.scale import Scale
from .._lmi.working_set import screen
from .._model.condition import Condition
from .._model.plant import Plant
from .._model.sets import Plants
from .._prove.affine import DependentProgram
from .._prove.landscape import Landscape
from .._prove.prover import Prover
from ..conic import Settings, Solution
from .descent import Value

#: The tolerance of the solves behind one value of the bound.
TOLERANCE = 1e-7


@dataclass(frozen=True, eq=False)
class WorstCost:
    """The largest cost among some plants.

    Every state gets `care` times a typical noise and weight, so that no mode can drift to the edge of
    stability unnoticed. With `shift`, all poles count as that much more stable.
    """

    plant: Plant
    plants: Plants
    scale: Scale
    care: float
    shift: float = 0.0

    def landscape(self, gain: Array) -> Landscape:
        """Return the cost of a gain as a function of the plant."""
        scale, t = self.scale, self.scale.states
        noise, weight = self.care * scale.pad / t**2, self.care * scale.cost / len(t)
        return Landscape(self.plant, t, self.plant.state_gain(gain), noise, weight, self.shift)

    def __call__(self, gain: Array) -> Value | None:
        """Return the value at a gain."""
        landscape, worst, D, t = self.landscape(gain), 0, self.plant.D, self.scale.states
        if len(self.plants.A) > 1:
            costs = landscape.costs(self.plants)
            if not costs.max() < np.inf:
                return None
            worst = int(np.argmax(costs))
        plant = Plants(*(stack[worst % len(stack)] for stack in self.plants))
        if (response := landscape.response(plant)) is None or not response.cost > 0:
            return None
        B2, L = scaled(plant.B2, 1 / t), response.covariance
        gradient = -2 * (D.T @ landscape.output @ L + B2.T @ response.slope) * t
        weights = (D**2).sum(axis=0) + self.plant.discrete * ((response.cost_to_go @ B2) * B2).sum(axis=0)
        return _value(self.plant, response.cost, gradient, weights, scaled(L, t, t))


class Bound:
    """The product of powers of optima of certificate problems, in units that stay fixed.

    The cost's optimum is the bound. That of a requirement grows without limit where its proof runs out,
    so a small power of it is a barrier. Each value takes a solve for each condition.
    """

    def __init__(self, prover: Prover, scale: Scale, powers: Sequence[tuple[Condition, float]]) -> None:
        self._prover, self._scale, self._powers = prover, scale, powers
        self._padding = first_padding(prover.task, scale)._replace(others=1e4 * PAD)
        self._starts: dict[Condition, Solution] = {}
        limits = prover.settings
        self._settings = Settings("interior", TOLERANCE, memory_limit=limits.memory_limit)

    def __call__(self, gain: Array) -> Value | None:
        """Return the value at a gain."""
        prover, plant = self._prover, self._prover.task.plant
        if not all(prover.is_plausible(gain, condition) for condition, _ in self._powers):
            return None
        values = []
        for condition, power in self._powers:
            program = self._program(gain, condition)
            attempt = screen(
                program, self._settings, prover.run, prover.working, self._starts.get(condition), True
            )
            prover.working, optimum = attempt.working, attempt.solution.objective * program.cost_unit
            if attempt.candidate is None or not optimum > 0:
                return None
            self._starts[condition] = replace(attempt.solution, history=[])
            gradient, W = program.gradient(attempt.solution), attempt.candidate.proofs[0].W
            values.append((power, _value(plant, optimum, gradient, (plant.D**2).sum(axis=0), W)))
        return values[0][1]._replace(
            log=sum(power * value.log for power, value in values),
            gradient=np.sum([power * value.gradient for power, value in values], axis=0),
        )

    def _program(self, gain: Array, condition: Condition) -> CommonProgram | DependentProgram:
        prover = self._prover
        if prover.dependent and condition.is_cost:
            return DependentProgram(prover.task, gain, self._scale, self._padding, self._settings)
        return prover.common(gain, condition, self._scale, self._padding)


def _value(plant: Plant, cost: float, gradient: Array, weights: Array, covariance: Array) -> Value:
    """Turn a cost and its derivatives by the state gain into those of its logarithm by the user's gain."""
    if plant.Cy is not None:
        gradient, covariance = gradient @ plant.Cy.T, plant.Cy @ covariance @ plant.Cy.T
    return Value(float(np.log(cost)), gradient / cost, 2 * weights / cost, covariance)
