"""How chosen entries of a symmetric matrix are laid out in a vector."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._base.arrays import Array


class Packing:
    """Entries on and above the diagonal, row by row. `places` are their sorted indices in the flat matrix.

    Those off the diagonal are multiplied by sqrt(2), so that packing keeps inner products.
    """

    def __init__(self, order: int, places: Array) -> None:
        self.order, self.size = order, len(places)
        self.rows, self.columns = np.divmod(places, order)
        self._upper, self._lower = places, self.columns * order + self.rows
        #: Entry k stands for the matrix weights[k] * (e_i e_j' + e_j e_i'), whose nonzeros are values[k].
        self.weights = np.where(self.rows == self.columns, 0.5, np.sqrt(0.5))
        self.values = np.where(self.rows == self.columns, 1.0, np.sqrt(0.5))

    @classmethod
    def of_pattern(cls, pattern: Array) -> "Packing":
        """Pack the entries where a dense symmetric pattern is not zero."""
        return cls(len(pattern), np.flatnonzero(np.triu(pattern)))

    @classmethod
    def of_blocks(cls, order: int, blocks: list[Array]) -> "Packing":
        """Pack disjoint principal blocks, each batch given as indices shaped (count, size)."""
        places = [(b[:, :, None] * order + b[:, None, :])[b[:, :, None] <= b[:, None, :]] for b in blocks]
        packing = cls(order, np.sort(np.concatenate(places)))
        packing.blocks = blocks
        return packing

    @cached_property
    def blocks(self) -> list[Array]:
        """The smallest disjoint principal blocks that hold the entries, batched by size."""
        labels = connected_components(self.sparse_matrix(np.ones(self.size)), directed=False)[1]
        return batches_by_size(labels)

    def pack(self, matrices: Array) -> Array:
        """Return the entries of the symmetric part of flat matrices, shaped (..., order^2)."""
        return (matrices[..., self._upper] + matrices[..., self._lower]) * self.weights

    def unpack(self, entries: Array) -> Array:
        """Return flat matrices with these entries, and zeros elsewhere. It is the adjoint of `pack`."""
        matrices = np.zeros((*entries.shape[:-1], self.order**2), np.result_type(entries, float))
        matrices[..., self._upper] = matrices[..., self._lower] = entries * self.values
        return matrices

    def matrix(self, entries: Array) -> Array:
        """Return the square matrix with these entries."""
        return self.unpack(entries).reshape(self.order, self.order)

    def sparse_matrix(self, entries: Array) -> sparse.csr_array:
        """Return the sparse matrix with these entries."""
        shape = self.order, self.order
        upper = sparse.csr_array((entries * self.weights, (self.rows, self.columns)), shape=shape)
        return upper + upper.T

    def position(self, rows: Array, columns: Array) -> Array:
        """Return where packed entries of the matrix stand in the vector."""
        places = np.minimum(rows, columns) * self.order + np.maximum(rows, columns)
        return np.searchsorted(self._upper, places)


def batches_by_size(labels: Array) -> list[Array]:
    """Return the indices that share each label, as one array shaped (count, size) for each size."""
    order = np.argsort(labels, kind="stable")
    sizes = np.bincount(labels)[labels[order]]
    return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]
