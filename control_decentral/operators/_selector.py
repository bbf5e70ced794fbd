"""The operator that picks entries of a symmetric matrix."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._base.arrays import Array, Matrix
from ..conic._problem import real_array
from ._batched import BatchedOperator


class SparsitySelector(BatchedOperator):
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
        self._select(order, places[places // order <= places % order])

    @classmethod
    def _of_blocks(cls, order: int, blocks: list[Array]) -> "SparsitySelector":
        """Select disjoint principal blocks, each batch given as indices shaped (count, size)."""
        self = cls.__new__(cls)
        places = [(b[:, :, None] * order + b[:, None, :])[b[:, :, None] <= b[:, None, :]] for b in blocks]
        self._select(order, np.sort(np.concatenate(places)))
        self._blocks = blocks
        return self

    def _select(self, order: int, places: Array) -> None:
        self._order, self._upper = order, places
        self._rows, self._columns = np.divmod(places, order)
        self._lower = self._columns * order + self._rows
        #: Entry k stands for the matrix weights[k] * (e_i e_j' + e_j e_i').
        self._weights = np.where(self._rows == self._columns, 0.5, np.sqrt(0.5))
        self._values = np.where(self._rows == self._columns, 1.0, np.sqrt(0.5))
        super().__init__((order, order), (len(places),), "S")

    def _matvec(self, x: Array) -> Array:
        return (x[..., self._upper] + x[..., self._lower]) * self._weights

    def _rmatvec(self, y: Array) -> Array:
        matrix = np.zeros((*y.shape[:-1], self._order**2), np.result_type(y, float))
        matrix[..., self._upper] = matrix[..., self._lower] = y * self._values
        return matrix

    def _adjoint(self) -> "Embedding":
        return Embedding(self)

    def _position(self, rows: Array, columns: Array) -> Array:
        """Return where entries of the pattern stand in the output."""
        return np.searchsorted(
            self._upper, np.minimum(rows, columns) * self._order + np.maximum(rows, columns)
        )

    def _sparse_matrix(self, y: Array) -> sparse.csr_array:
        """Return the adjoint's image as a sparse matrix."""
        upper = sparse.csr_array((y * self._weights, (self._rows, self._columns)), shape=self.dims)
        return upper + upper.T

    @cached_property
    def _blocks(self) -> list[Array]:
        """The smallest disjoint principal blocks that hold the pattern, batched by size."""
        labels = connected_components(self._sparse_matrix(np.ones(self.shape[0])), directed=False)[1]
        return batches_by_size(labels)


class Embedding(BatchedOperator):
    """The adjoint of a selector. It has its own class so that a product with it keeps its structure."""

    def __init__(self, selector: SparsitySelector) -> None:
        self.selector = selector
        super().__init__(selector.dimsd, selector.dims, "E")

    def _matvec(self, x: Array) -> Array:
        return self.selector._rmatvec(x)

    def _rmatvec(self, y: Array) -> Array:
        return self.selector._matvec(y)

    def _adjoint(self) -> SparsitySelector:
        return self.selector


def batches_by_size(labels: Array) -> list[Array]:
    """Return the indices that share each label, as one array shaped (count, size) for each size."""
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)[labels[order]]
    return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]
