"""The variable metric of sGS, which evens out the sizes of slack and multiplier in each direction."""

from typing import TypeAlias

import numpy as np
from numpy.linalg import norm

from .._base.arrays import Array
from ._cones import Cone, matrix_shape, positive_part
from ._frames import Congruence, Multiple

#: One update corrects a ratio of multiplier to slack of at most this.
MAX_RATIO = 100.0


def _stretch(slack: Array, multiplier: Array, floor: float) -> Array:
    return np.clip((multiplier + floor) / (slack + floor), 1 / MAX_RATIO, MAX_RATIO) ** 0.25


class MatrixMetric:
    """Z -> P Z P' on a batch of PSD blocks; the singular values of P stay within [1 / limit, limit]."""

    def __init__(self, count: int, order: int, limit: float) -> None:
        self._shape, self._limit = (count, order, order), limit
        self._inverse = np.broadcast_to(np.eye(order), self._shape).copy()
        self.frame = Congruence(self._inverse)

    def project(self, y: Array) -> Array:
        """Project onto the cone."""
        return positive_part(*np.linalg.eigh(y.reshape(self._shape))).ravel()

    def update(self, y: Array, slack: Array, multiplier: Array, floor: float) -> Array:
        """Adapt to y, and return slack - multiplier in the new metric."""
        values, vectors = np.linalg.eigh(y.reshape(self._shape))
        stretch = _stretch(np.maximum(values, 0), np.maximum(-values, 0), floor)[:, None, :]
        change, back = (vectors * stretch).mT, vectors / stretch
        P, inverse = change @ self.frame.P, self._inverse @ back
        if max(abs(P).max(), abs(inverse).max()) > self._limit:
            left, singular, right = np.linalg.svd(P)
            singular = np.clip(singular, 1 / self._limit, self._limit)[:, None, :]
            P, inverse = (left * singular) @ right, (right.mT / singular) @ left.mT
            change, back = P @ self._inverse, self.frame.P @ inverse
        self.frame, self._inverse = Congruence(P), inverse
        y = change @ slack.reshape(self._shape) @ change.mT - back.mT @ multiplier.reshape(self._shape) @ back
        return ((y + y.mT) / 2).ravel()


class ScalarMetric:
    """One weight for a whole cone."""

    def __init__(self, cone: Cone, limit: float) -> None:
        self._cone, self._limit = cone, limit
        self.frame = Multiple(1.0)

    def project(self, y: Array) -> Array:
        """Project onto the cone."""
        return np.asarray(self._cone.project(y.copy()), float)

    def update(self, y: Array, slack: Array, multiplier: Array, floor: float) -> Array:
        """Adapt to y, and return slack - multiplier in the new metric."""
        inside = self.project(y)
        stretch = _stretch(np.asarray(norm(inside)), np.asarray(norm(inside - y)), floor) ** 2
        scale = float(np.clip(stretch * self.frame.scale, 1 / self._limit, self._limit))
        change, self.frame = scale / self.frame.scale, Multiple(scale)
        return change * slack - multiplier / change


Metric: TypeAlias = MatrixMetric | ScalarMetric


def metric_for(cone: Cone, limit: float) -> Metric:
    """Return the identity metric of a cone."""
    shape = matrix_shape(cone)
    return MatrixMetric(*shape, limit) if shape else ScalarMetric(cone, limit)
