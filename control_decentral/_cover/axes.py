"""The variable in which a model is a polynomial of low degree along one parameter."""

from typing import Literal

import numpy as np

from .._base.arrays import Array
from .gauge import Gauge
from .hull import shares_along
from .moving import Moving


class AxisScale:
    """A change of variable by a formula. All but the linear one need a range of one sign."""

    def __init__(self, kind: Literal["linear", "reciprocal", "log"]) -> None:
        self.kind = kind

    def shares(self, values: Array, low: float, high: float) -> Array:
        """Return where values lie on the way from `low`, which is 0, to `high`, which is 1."""
        if low == high:
            return np.zeros(len(values))
        if self.kind == "log":
            return _log_ratio(values, low) / _log_ratio(np.array(high), low)
        straight = (values - low) / (high - low)
        return straight if self.kind == "linear" else straight * (high / values)

    def values(self, shares: Array, low: float, high: float) -> Array:
        """Return the values at these shares of the way. The ends are exact."""
        if self.kind == "log":
            values = low * np.exp(shares * _log_ratio(np.array(high), low))
        elif self.kind == "linear":
            values = low + shares * (high - low)
        else:
            values = 1 / ((1 - shares) / low + shares / high)
        return np.where(shares <= 0, low, np.where(shares >= 1, high, values.clip(low, high)))


LINEAR, RECIPROCAL, LOG = AxisScale("linear"), AxisScale("reciprocal"), AxisScale("log")


class Measured(AxisScale):
    """The change of variable that the model itself shows on a line, along which its plants lie on a segment.

    It serves only the whole range and the degree 1, where the only nodes are the ends.
    """

    def __init__(self, model: Moving, gauge: Gauge, base: Array, k: int) -> None:
        super().__init__("linear")
        self._model, self._unit, self._base, self._k = model, gauge.tolerance(gauge.size), base, k

    def shares(self, values: Array, low: float, high: float) -> Array:
        """Return where the plants at these values lie on the segment, at a call of the model for each."""
        distinct, index = np.unique(values, return_inverse=True)
        rows = self._model.rows(line_points(self._base, self._k, np.r_[low, distinct, high]))
        return shares_along((rows - rows[0]) / self._unit)[1:-1][index]


def scales_for(low: float, high: float) -> list[AxisScale]:
    """Return the formulas that suit a range. The last spreads probes best over its decades."""
    return [LINEAR, RECIPROCAL, LOG] if np.sign(low) * np.sign(high) > 0 else [LINEAR]


def line_points(base: Array, k: int, values: Array) -> Array:
    """Return copies of a point with these values of parameter k."""
    points = np.tile(base, (len(values), 1))
    points[:, k] = values
    return points


def _log_ratio(values: Array, start: float) -> Array:
    """Return log(values / start), accurately for a ratio near 1 as well as near 0."""
    change = (values - start) / start
    return np.where(change > -0.5, np.log1p(np.maximum(change, -0.5)), np.log(values / start))
