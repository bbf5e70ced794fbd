"""The scale on which each `Tunable` is searched: that of its range, and logarithmic over decades."""

from collections.abc import Sequence

import numpy as np

from .._base.arrays import Array
from .._loop.realization import Parameter
from .bounds import Bounds

#: A range that holds zero is logarithmic down to this share of its width, or to the start if that is less.
LINEAR_SHARE = 1e-2
#: Without a range, random points lie within this factor of the start.
DECADE = 10.0


class Axes:
    """At a point p, each tunable is its unit times exp(p), sinh(p) or p.

    The first is for a range on one side of zero, the second for any other finite range, and the last for
    the rest. So a product of gains and time constants is about a sum, and its valleys are straight.
    """

    def __init__(self, tunables: Sequence[Parameter]) -> None:
        start, self._low, self._high = np.array([each[1:4] for each in tunables]).T
        low, high = self._low, self._high
        self._logarithmic, self._finite = (low > 0) | (high < 0), high - low < np.inf
        size = np.where(start == 0, np.inf, abs(start))
        linear = np.nan_to_num(np.minimum(size, LINEAR_SHARE * (high - low)), posinf=1.0)
        self._units = np.where(self._logarithmic, start, linear)
        #: For which tunables a step of 1 is long, whatever their units.
        self.has_scale = self._logarithmic | self._finite
        self._ends = self.point(np.array([low, high]))
        self.start, self.bounds = self.point(start), Bounds(*np.sort(self._ends, axis=0))

    def values(self, point: Array) -> Array:
        """Return the tunables' values, which are exactly their bounds at the ends."""
        point = point[: len(self.start)]
        values = self._units * self._chosen(np.exp(point), np.sinh(point), point)
        values = np.where(point == self._ends[0], self._low, values)
        return np.clip(np.where(point == self._ends[1], self._high, values), self._low, self._high)

    def slopes(self, point: Array) -> Array:
        """Return the derivatives of `values`."""
        point = point[: len(self.start)]
        return self._units * self._chosen(np.exp(point), np.cosh(point), np.ones(len(point)))

    def point(self, values: Array) -> Array:
        """Undo `values`."""
        ratios = values / self._units
        return self._chosen(np.log(ratios), np.arcsinh(ratios), ratios)

    def random_points(self, count: int) -> Array:
        """Return seeded points: anywhere in a finite range, and else within a decade of the start."""
        shares, turns = np.random.default_rng(0).uniform(size=(count, 2, len(self.start))).swapaxes(0, 1)
        low, high = self.bounds.low, self.bounds.high
        # Where a tunable may have either sign, the first points keep that of its start.
        is_turned = (np.arange(count)[:, None] >= 2) & (turns < 0.5)
        is_negative = (high <= 0) | ((low < 0) & (is_turned != (self.start < 0)))
        factors = DECADE ** (2 * shares - 1)
        around = np.where(self._logarithmic, np.log(factors), np.where(is_negative, -factors, factors))
        return np.where(self._finite, low + shares * (high - low), np.clip(around, low, high))

    def _chosen(self, one_sided: Array, finite: Array, other: Array) -> Array:
        return np.where(self._logarithmic, one_sided, np.where(self._finite, finite, other))
