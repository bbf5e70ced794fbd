"""The operator that picks entries of a symmetric matrix."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from .._base.arrays import Array, Matrix
from .._base.wrapper import Wrapper
from ..conic._problem import real_array
from ._batched import BatchedOperator
from ._packing import Packing


class SparsitySelector(BatchedOperator, Wrapper[Packing]):
    """Select the entries of a symmetric matrix that lie in a pattern.

    It maps (p, p) to the entries on and above the diagonal, row by row. Those off the diagonal are
    multiplied by sqrt(2), so that ``S @ S.H`` is the identity. Selecting the forbidden entries of W gives
    equality constraints; the adjoint of selecting the free ones builds W from them.

    Parameters
    ----------
    pattern : array_like or scipy.sparse array
        Symmetric, of booleans or 0/1, shaped (p, p).

    Examples
    --------
    >>> SparsitySelector([[1, 0], [0, 1]]).matvec(np.array([1.0, 2.0, 2.0, 3.0]))
    array([1., 3.])
    """

    def __init__(self, pattern: ArrayLike) -> None:
        given: Matrix = pattern if sparse.issparse(pattern) else real_array(pattern, "pattern")
        if given.ndim != 2 or given.shape[0] != given.shape[1] or not given.shape[0]:
            raise ValueError(f"pattern must be a square matrix, but its shape is {given.shape}")
        if sparse.issparse(given):
            given = sparse.csr_array(given, copy=True)
            given.sum_duplicates()
        if not np.isin(given.data if sparse.issparse(given) else given, (0, 1)).all():
            raise ValueError("pattern must hold only booleans, or 0 and 1")
        order, (rows, columns) = given.shape[0], (index.astype(np.int64) for index in given.nonzero())
        places = np.sort(rows * order + columns)
        if not np.array_equal(places, np.sort(columns * order + rows)):
            raise ValueError("pattern must be symmetric; use pattern | pattern.T")
        self._record = Packing(order, places[places // order <= places % order])
        super().__init__((order, order), (self._record.size,), "S")

    def _forward(self, x: Array) -> Array:
        return self._record.pack(x)

    def _backward(self, y: Array) -> Array:
        return self._record.unpack(y)

    def _adjoint(self) -> "Embedding":
        return Embedding(self._record)


class Embedding(BatchedOperator):
    """The adjoint of a selector. It has its own class so that a product with it keeps its structure."""

    def __init__(self, packing: Packing) -> None:
        self.packing = packing
        super().__init__((packing.size,), (packing.order, packing.order), "E")

    def _forward(self, x: Array) -> Array:
        return self.packing.unpack(x)

    def _backward(self, y: Array) -> Array:
        return self.packing.pack(y)

    def _adjoint(self) -> SparsitySelector:
        return SparsitySelector(self.packing.sparse_matrix(np.ones(self.packing.size)) != 0)
