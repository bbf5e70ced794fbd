"""The edge of a region of poles, as a path in the frequency."""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._base.numerics import EPS
from ..._loop.condition import PoleRegion


class TaylorSeries(NamedTuple):
    """For each t in [-1, 1], some numbers or matrices are within `rest` of value + t slope + t^2 curve.

    `rest` bounds the modulus of each entry's error, rounding included.
    """

    value: Array
    slope: Array
    curve: Array
    rest: Array

    @property
    def reach(self) -> Array:
        """The farthest that each entry is from `value`."""
        return abs(self.slope) + abs(self.curve) + self.rest


class Contour(NamedTuple):
    """The upper half of a region's edge, from its right end at the frequency 0, in the plane of `Loop.X`.

    It is `origin` + exp(j `angle`) y, with y = j omega on a ray and y = (exp(j omega) - 1) / `curvature` on
    an arc. So for mere stability omega is in rad/s, or in rad/sample.
    """

    origin: float
    curvature: float = 0.0
    angle: float = 0.0

    @classmethod
    def around(cls, region: PoleRegion, discrete: bool) -> "Contour":
        """Return the edge of a region."""
        along, *across = region.M[0]
        curvature = region.curvature / float(np.hypot(along, sum(across)))
        return cls(region.shift - discrete, curvature, float(np.arctan2(abs(sum(across)), along)))

    @property
    def end(self) -> float:
        """The last frequency. An arc is back on the real axis there."""
        return np.pi - 2 * self.angle if self.curvature else np.inf

    def at(self, frequencies: Array) -> Array:
        """Return the points at some finite frequencies."""
        y = np.expm1(1j * frequencies) / self.curvature if self.curvature else 1j * frequencies
        return self.origin + np.exp(1j * self.angle) * y

    def over(self, low: Array, high: Array) -> TaylorSeries:
        """Return the points of some finite intervals, whose ends are at t = -1 and 1."""
        middle, half = (low + high) / 2, (high - low) / 2
        value, slope = self.at(middle), 1j * np.exp(1j * self.angle) * half
        rounding = 8 * EPS * (abs(self.origin) + high / (self.curvature or 1))
        if not self.curvature:
            return TaylorSeries(value, slope, 0 * slope, rounding)
        slope = slope * np.exp(1j * middle) / self.curvature
        return TaylorSeries(value, slope, 0.5j * half * slope, abs(slope) * half**2 / 6 + rounding)
