"""Structured gains with a low worst cost: where to start, how to stabilize, and the descent.

Nothing here is certified. It works on a few plants of the set, and adds any worse one that a search finds.
"""

import logging
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, scaled
from .._call.run import OutOfTimeError, Run
from .._lmi.balance import Balance
from .._lmi.scale import MeanPlant, rough_scale
from .._model.task import Task
from .._prove.worst import sample_points, search
from .descent import Descent, RowMetric, follow
from .objectives import WorstCost

logger = logging.getLogger(__name__)

#: Up to this many states every start is tried, and otherwise only until one has been stabilized.
FEW_STATES = 40
#: The extra noise and weight on every state: to rank links, while stabilizing, and in the descent.
WARY_CARE, STABILIZING_CARE, CARE = 0.1, 1e-2, 1e-7
#: One descent may take this much work, as values times plants times n^3, within these counts of values.
WORK, FEWEST, MOST = 4e9, 20, 1500
#: The fewest and the most values that stabilizing one start may take.
STABILIZING_VALUES = 100, 600
#: The working set starts with this many corners, and grows at most this many times in a descent.
CORNERS, ROUNDS = 4, 12
#: The share of a full search for the worst plant that is made after each descent.
EFFORT = 1 / 8
#: A descent ends when the cost's logarithm settles to this.
TOLERANCE = 1e-6


class Optimum(NamedTuple):
    """A gain, and the logarithm of its worst cost."""

    gain: Array
    log: float


class LocalSearch:
    """Descents on the worst cost of one task's plants, under any mask."""

    def __init__(self, task: Task, run: Run, units: Balance) -> None:
        self._task, self._run, self.is_small = task, run, len(task.plant.A) <= FEW_STATES
        self.units, self._mean = units, MeanPlant(task.plant, task.plants, units)
        self._regulator = self._mean.regulator()
        scale = None if self._regulator is None else self._mean.scale(self._regulator, fixed=False)
        self._rough = rough_scale(task.plant, units)
        self._scale = scale or self._rough
        self._points = sample_points(task.plants, CORNERS, 0)[0]

    def starts(self, mask: Array) -> Iterator[Array]:
        """Yield gains to start from: the LQR as the mask can best imitate it, the LQR cut down, and zero."""
        plant, K = self._task.plant, self._regulator
        if K is not None:
            centre = self._task.plants.at(self._task.plants.centre[None])
            everything = WorstCost(replace(plant, Cy=None), centre, self._scale, CARE)
            if (value := everything(K)) is not None:
                L, Cy = value.covariance, np.eye(len(plant.A)) if plant.Cy is None else plant.Cy
                yield imitation(K @ L @ Cy.T, mask, Cy @ L @ Cy.T)
            if self._task.state_mask is not None:
                yield mask * self._task.measured_gain(K)
        yield np.zeros(mask.shape)

    def scattered(self, mask: Array, count: int) -> Iterator[Array]:
        """Yield a fixed draw of gains whose entries have the sizes that the scale expects."""
        plant, scale = self._task.plant, self._scale
        read = scale.states if plant.Cy is None else np.linalg.norm(plant.Cy * scale.states, axis=1)
        draws = np.random.default_rng(0).normal(size=(count, *mask.shape))
        yield from mask * scaled(draws, scale.inputs, 1 / np.where(read > 0, read, np.inf))

    def cost(self, gain: Array) -> WorstCost:
        """Return the objective at the working plants, in units that suit a gain."""
        scale = self._mean.scale(self._task.plant.state_gain(gain), fixed=False) or self._scale
        # Without noise of its own, a state that is barely excited would let its gain grow almost for free.
        pad = np.maximum(scale.pad, self._rough.pad * min(1.0, scale.cost / self._rough.cost))
        return WorstCost(self._task.plant, self._task.plants.at(self._points), replace(scale, pad=pad), CARE)

    def optima(self, starts: Iterable[Array], mask: Array) -> list[Optimum]:
        """Return the distinct local optima that some starts lead to in the time left, the lowest first."""
        found: dict[float, Optimum] = {}
        with suppress(OutOfTimeError):
            for start in starts:
                if (descent := self._improved(start, mask)) and descent.value:
                    logger.info("worst cost %.8g", np.exp(descent.value.log))
                    found.setdefault(round(descent.value.log, 3), Optimum(descent.gain, descent.value.log))
                    if not self.is_small:
                        break
        return [found[key] for key in sorted(found)]

    def _improved(self, gain: Array, mask: Array) -> Descent | None:
        """Stabilize a gain if need be, and descend. Return None if no stabilizing gain was found."""
        descent, budget = None, self._budget()
        for _ in range(ROUNDS):
            if (stable := self._stabilized(gain, mask, int(np.clip(budget, *STABILIZING_VALUES)))) is None:
                return None
            objective = self.cost(stable)
            descent = Descent(objective, stable, mask, self._run).go(max(budget, FEWEST), TOLERANCE)
            gain, budget = descent.gain, budget - descent.evaluations
            if descent.value is None:
                return None
            outgrown = objective.scale.cost > 100 * self.cost(gain).scale.cost and budget > 0
            if self._run.expired or not (self._add_worse_plant(objective, descent) or outgrown):
                break
        return descent

    def _budget(self) -> int:
        work = len(self._points) * len(self._scale.states) ** 3
        return int(np.clip(WORK / work, FEWEST, MOST))

    def _stabilized(self, gain: Array, mask: Array, budget: int) -> Array | None:
        """Shift the poles until the gain is stable, descend, and take the shift back in steps."""
        plant, plants = self._task.plant, self._task.plants.at(self._points)
        objective = WorstCost(plant, plants, self._scale, STABILIZING_CARE)
        if objective(gain):
            return gain
        rate = float(np.median(self._scale.rates))
        return follow(lambda ease: replace(objective, shift=ease * rate), gain, mask, self._run, budget)

    def _add_worse_plant(self, objective: WorstCost, descent: Descent) -> bool:
        plants = self._task.plants
        if plants.count == 1 or descent.value is None:
            return False
        landscape = objective.landscape(descent.gain)
        point = search(landscape, plants, EFFORT).worst
        if not np.log(landscape.costs(plants.at(point[None]))[0]) > descent.value.log + 100 * TOLERANCE:
            return False
        self._points = np.vstack([self._points, point])
        return True


class WarySearch(LocalSearch):
    """The same with more noise and weight on every state, at the sizes that balancing gives them."""

    def cost(self, gain: Array) -> WorstCost:
        """Return the objective at the working plants."""
        return WorstCost(self._task.plant, self._task.plants.at(self._points), self._rough, WARY_CARE)


def imitation(correlation: Array, mask: Array, covariance: Array) -> Array:
    """Return the gain within a mask that best predicts controls with this correlation to its readings."""
    gain = np.zeros(mask.shape)
    gain[mask] = RowMetric(mask, np.ones(len(mask)), covariance)(correlation[mask])
    return gain
