"""An operator with one more column, for a scalar unknown that multiplies a fixed matrix."""

import numpy as np

from .._base.arrays import Array
from ._batched import BatchedOperator
from ._lyapunov import RestrictedLyapunov


class WithColumn(BatchedOperator):
    """x -> operator x + x[position] * matrices, where the operator does not read that unknown."""

    def __init__(self, operator: RestrictedLyapunov, position: int, matrices: Array) -> None:
        self.operator, self._position = operator, position
        self._matrices = np.broadcast_to(matrices, operator.dimsd)
        self._column = self._matrices.ravel()
        super().__init__(operator.dims, operator.dimsd, "G")

    def _matvec(self, x: Array) -> Array:
        return self.operator._matvec(x) + x[..., self._position, None] * self._column

    def _rmatvec(self, y: Array) -> Array:
        x = self.operator._rmatvec(y)
        x[..., self._position] = y @ self._column
        return x

    def weighted_gram(self, M: Array) -> Array:
        """Return the matrix of x -> G*(M (G x) M)."""
        gram = self.operator.weighted_gram(M)
        gram[self._position] = gram[:, self._position] = self._rmatvec((M @ self._matrices @ M).ravel())
        return gram
