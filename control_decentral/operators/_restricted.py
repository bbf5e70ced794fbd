"""The map from W's packed entries to an inequality's matrices, which knows its Gram matrix."""

import numpy as np

from .._base.arrays import Array
from ._batched import BatchedOperator
from ._blockwise import BlockwiseProducts
from ._gram import StructuredGram
from ._packing import Packing
from ._terms import Terms

#: From this order of W on, the products work on W's diagonal blocks.
BLOCKWISE_ORDER = 48


class RestrictedLyapunov(BatchedOperator):
    """x -> the terms at the matrix that x packs."""

    def __init__(self, terms: Terms, packing: Packing) -> None:
        self._terms, self._packing = terms, packing
        self._gram: StructuredGram | None = None
        large = terms.order >= BLOCKWISE_ORDER and sum(map(len, packing.blocks)) > 1
        self._blockwise = BlockwiseProducts(terms.U, terms.T, packing) if large else None
        super().__init__((packing.size,), terms.shape, "G")

    def _forward(self, x: Array) -> Array:
        if self._blockwise and x.ndim == 1 and np.isrealobj(x):
            return self._blockwise.forward(x)
        return self._terms.forward(self._packing.unpack(x))

    def _backward(self, y: Array) -> Array:
        if self._blockwise and y.ndim == 1 and np.isrealobj(y):
            return self._blockwise.adjoint(y)
        return self._packing.pack(self._terms.adjoint(y))

    def weighted_gram(self, M: Array) -> Array:
        """Return the matrix of x -> G*(M (G x) M)."""
        self._gram = self._gram or StructuredGram(self._terms.U, self._terms.T, self._packing)
        return self._gram(M)
