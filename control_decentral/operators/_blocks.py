"""The operator that reads the diagonal blocks of W from its free entries."""

import numpy as np

from .._base.arrays import Array
from ..conic._local import LocalGram
from ._batched import BatchedOperator
from ._packing import Packing


class DiagonalBlocks(BatchedOperator):
    """Maps packed entries to disjoint blocks (count, size, size), at `indices` (count, size).

    The entries are the first of `unknowns` in all.
    """

    def __init__(self, packing: Packing, indices: Array, unknowns: int) -> None:
        count, size = indices.shape
        positions = packing.position(indices[:, :, None], indices[:, None, :])
        self._i, self._j = np.nonzero(np.arange(size)[:, None] <= np.arange(size))
        self._positions, self.gram_unknowns = positions.ravel(), positions[:, self._i, self._j]
        self._values, self._weights = packing.values[self._positions], packing.weights[self.gram_unknowns[0]]
        super().__init__((unknowns,), (count, size, size), "D")

    def _forward(self, x: Array) -> Array:
        return x[..., self._positions] * self._values

    def _backward(self, y: Array) -> Array:
        blocks, x = y.reshape(*y.shape[:-1], *self.dimsd), np.zeros((*y.shape[:-1], self.shape[1]))
        x[..., self.gram_unknowns] = (
            blocks[..., self._i, self._j] + blocks[..., self._j, self._i]
        ) * self._weights
        return x

    def weighted_gram(self, M: Array) -> LocalGram:
        """Return each block's symmetric Kronecker product of M with itself."""
        i, j, weights = self._i, self._j, self._weights
        first, second = M[:, i] * (2 * weights[:, None]), M[:, j]
        values = first.take(i, axis=2) * second.take(j, axis=2)
        values += first.take(j, axis=2) * second.take(i, axis=2)
        values *= weights
        return LocalGram(self.gram_unknowns, values)
