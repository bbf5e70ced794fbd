"""The scale on which each `Tunable` is searched: that of its range, and logarithmic over decades."""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array
from .._loop.realization import Parameter
from .bounds import Bounds

#: A range whose ends are at least this factor apart is searched on a logarithmic scale.
DECADE = 10.0
#: In a range that holds zero, every other random point lies between these shares of its width from zero.
NEAR_ZERO = 1e-2, 0.3


class Axes:
    """At a point p, each tunable is `origin + span p`, or on a logarithmic scale `origin exp(span p)`.

    p runs from 0 to 1 over a finite range.
    """

    def __init__(self, tunables: Sequence[Parameter]) -> None:
        self._start, self._low, self._high = start, low, high = np.array([each[1:4] for each in tunables]).T
        self._finite = finite = high - low < np.inf
        self._logarithmic = (low * high > 0) & (np.maximum(high / low, low / high) >= DECADE)
        self._origin = np.where(finite, low, start * self._logarithmic)
        linear = np.where(finite, high - low, np.where(start == 0, 1, abs(start)))
        self._span = np.where(self._logarithmic, np.where(finite, np.log(high / low), np.sign(start)), linear)
        self.start, self.bounds = self.point(start), Bounds(self.point(low), self.point(high))
        #: For which tunables a step of 1 is long, whatever their units.
        self.has_scale = finite | self._logarithmic

    def values(self, point: Array) -> Array:
        """Return the tunables' values, which are exactly their bounds at the ends."""
        point = point[: len(self.start)]
        moved = self._span * point
        values = np.where(self._logarithmic, self._origin * np.exp(moved), self._origin + moved)
        values = np.where(point <= self.bounds.low, self._low, values)
        return np.clip(np.where(point >= self.bounds.high, self._high, values), self._low, self._high)

    def slopes(self, point: Array) -> Array:
        """Return the derivatives of `values`."""
        return self._span * np.where(self._logarithmic, self.values(point), 1)

    def point(self, values: Array) -> Array:
        """Undo `values`."""
        return np.where(self._logarithmic, np.log(values / self._origin), values - self._origin) / self._span

    def random_points(self, count: int) -> Array:
        """Return seeded points: anywhere in a finite range, and else within a decade of the start."""
        rng, shape, low, high = np.random.default_rng(0), (count, len(self.start)), self._low, self._high
        anywhere, decades, shares = rng.uniform(size=(*shape, 3)).transpose(2, 0, 1)
        # The first points keep the start's signs.
        is_turned = (np.arange(count)[:, None] >= 2) & (np.random.default_rng(1).uniform(size=shape) < 0.5)
        signs = np.where(
            low >= 0, 1, np.where(high <= 0, -1, np.where(is_turned != (self._start < 0), -1, 1))
        )
        around = signs * np.where(self._start == 0, 1, abs(self._start)) * DECADE ** (2 * decades - 1)
        small = signs * self._span * NEAR_ZERO[0] ** shares * NEAR_ZERO[1] ** (1 - shares)
        is_small = (low * high <= 0) & (np.arange(count)[:, None] % 2 == 0)
        inside = np.where(is_small, self.point(np.clip(small, low, high)), anywhere)
        return np.where(self._finite, inside, self.point(np.clip(around, low, high)))
