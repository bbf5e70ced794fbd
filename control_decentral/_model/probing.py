"""The user's model as a map from parameter values to rows of numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arrays import Array
from .checks import finite
from .parameters import Parameters, is_linearized, point_name, system_at


class Model:
    """A map from parameter values to rows of numbers, which counts its calls.

    `read(system, name)` checks one system and flattens it, and `nominal` is the row of the nominal plant.
    `origin` is taken off a row before an entry's size is judged. `pause()` raises when time is over.
    """

    def __init__(
        self,
        parameters: Parameters,
        read: Callable[[Any, str], Array],
        nominal: Array,
        origin: Array,
        pause: Callable[[], object],
    ) -> None:
        self.parameters, self._read, self.pause = parameters, read, pause
        self.nominal, self.origin = nominal, origin
        self.names = tuple(parameters.ranges)
        self.low, self.high = np.array(list(parameters.ranges.values())).T
        self.derived = is_linearized(parameters)
        self.calls = 0

    def rows(self, points: Array) -> Array:
        """Evaluate the model at points shaped (..., parameters)."""
        rows = np.empty((points[..., 0].size, len(self.nominal)))
        for row, point in zip(rows, points.reshape(len(rows), len(self.names)).tolist(), strict=True):
            self.pause()
            values = dict(zip(self.names, point, strict=True))
            name = f"the model of uncertainty at {point_name(values)}"
            row[:] = finite(self._read(system_at(self.parameters, values), name), name)
        self.calls += len(rows)
        return rows.reshape(*points.shape[:-1], len(self.nominal))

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
        or symmetric model could hide behind. Ranges of one sign get half their values on a log scale.
        """
        shape = (count, len(self.names))
        share = (rng.random(shape).argsort(axis=0) + rng.random(shape)) / count
        points = self.low + share * (self.high - self.low)
        signed = np.sign(self.low) * np.sign(self.high) > 0
        ratio = np.divide(self.high, self.low, out=np.ones(shape[1]), where=signed)
        points = np.where(signed & (rng.random(shape) < 0.5), self.low * ratio**share, points)
        ends = np.where(rng.random(shape) < 0.5, self.low, self.high)
        return np.where(rng.random(shape) < at_ends, ends, points.clip(self.low, self.high))
