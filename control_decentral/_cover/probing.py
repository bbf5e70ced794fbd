"""The user's model as a map from parameter values to rows of numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from control import StateSpace, config

from .._base.arrays import Array
from .._base.checks import finite
from .._base.wrapper import unwrapped
from .._spec.parameters import Parameters, Systems, point_name

#: The remedy for a cover that is past the memory limit. It serves transfer functions too, unlike a Box.
FEWER = "use fewer parameters, or write the plant as a Model with Uncertain ones"


class Ranges:
    """The box of parameter values. A parameter is `free` unless its range is a point."""

    def __init__(self, ranges: dict[str, tuple[float, float]]) -> None:
        self.ranges, self.names = ranges, tuple(ranges)
        self.low, self.high = np.array(list(ranges.values())).T
        self.free = self.low < self.high

    def corners(self, point: Array, free: Array) -> Array:
        """Return copies of a point with the `free` parameters at each combination of their ends."""
        points = np.tile(point, (2 ** int(free.sum()), 1))
        high = np.arange(len(points))[:, None] >> np.arange(free.sum()) & 1
        points[:, free] = np.where(high, self.high[free], self.low[free])
        return points

    def name(self, point: Array) -> str:
        """Return the name of a point."""
        return point_name(dict(zip(self.names, point, strict=True)))

    def draw(self, rng: np.random.Generator, count: int, at_ends: float | Array = 0.0) -> Array:
        """Return random points, each parameter at an end of its range with the probability `at_ends`.

        The others are stratified, so that no stretch of a range is missed, yet on no grid that a periodic
        or symmetric model could hide behind. Ranges of one sign get every other value on a log scale.
        """
        shape = (count, len(self.names))
        stratum = rng.random(shape).argsort(axis=0)
        share = (stratum + rng.random(shape)) / count
        points = self.low + share * (self.high - self.low)
        signed = np.sign(self.low) * np.sign(self.high) > 0
        ratio = np.divide(self.high, self.low, out=np.ones(shape[1]), where=signed)
        points = np.where(signed & ((stratum + rng.integers(2)) % 2 == 0), self.low * ratio**share, points)
        ends = np.where(rng.random(shape) < 0.5, self.low, self.high)
        return np.where(rng.random(shape) < at_ends, ends, points.clip(self.low, self.high))


class BlackBox(Ranges):
    """A map from parameter values to rows of numbers, which counts its calls.

    `read(system, name)` checks one system and flattens it, and `nominal` is the row of the nominal plant.
    `origin` is taken off a row before an entry's size is judged. `pause()` raises when time is over.
    `systems.at(values)` gives a system as the user's model does.
    `derived` says that the plants come from our own linearization.
    """

    def __init__(
        self,
        parameters: Parameters,
        read: Callable[[Any, str], Array],
        nominal: Array,
        origin: Array,
        pause: Callable[[], object],
    ) -> None:
        definition = unwrapped(parameters)
        super().__init__(definition.ranges)
        self.systems, self._read, self.pause = Systems(definition), read, pause
        self.nominal, self.origin = nominal, origin
        self.undeclared, self.derived = definition.undeclared, self.systems.derived
        self.calls = 0
        #: What `survey.with_survey` has learnt, which the cover and the patches share.
        self.survey: Any = None

    def rows(self, points: Array) -> Array:
        """Evaluate the model at points shaped (..., parameters)."""
        rows = np.empty((points[..., 0].size, len(self.nominal)))
        for row, point in zip(rows, points.reshape(len(rows), len(self.names)).tolist(), strict=True):
            row[:] = self.row(tuple(point))
        return rows.reshape(*points.shape[:-1], len(self.nominal))

    def row(self, point: tuple[float, ...]) -> Array:
        """Evaluate the model at one point."""
        self.pause()
        values = dict(zip(self.names, point, strict=True))
        name = f"the model of uncertainty at {point_name(values)}"
        system = self.systems.at(values)
        try:
            row = finite(self._read(system, name), name)
        except ValueError as error:
            if isinstance(system, StateSpace) and config.defaults["statesp.remove_useless_states"]:
                error.add_note(
                    "python-control is set to remove useless states, which may differ from plant to plant. "
                    "If it has, build the model and sys with remove_useless_states=False."
                )
            raise
        self.calls += 1
        return row
