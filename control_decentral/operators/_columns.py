"""An operator with one more column, for a scalar unknown that multiplies a fixed matrix."""

import numpy as np

from .._base.arrays import Array
from ._packing import Packing
from ._restricted import RestrictedLyapunov
from ._terms import Terms


class WithColumn(RestrictedLyapunov):
    """Adds x[position] * matrices, where the terms do not read that unknown."""

    def __init__(self, terms: Terms, packing: Packing, position: int, matrices: Array) -> None:
        super().__init__(terms, packing)
        self._position, self._matrices = position, np.broadcast_to(matrices, terms.shape)
        self._column = self._matrices.ravel()

    def _forward(self, x: Array) -> Array:
        return super()._forward(x) + x[..., self._position, None] * self._column

    def _backward(self, y: Array) -> Array:
        x = super()._backward(y)
        x[..., self._position] = y @ self._column
        return x

    def weighted_gram(self, M: Array) -> Array:
        """Return the matrix of x -> G*(M (G x) M)."""
        gram = super().weighted_gram(M)
        gram[self._position] = gram[:, self._position] = self._backward((M @ self._matrices @ M).ravel())
        return gram
