"""W -> the sum of U W T' + T W U' and its adjoint, for a W of many diagonal blocks.

W is never formed. That saves one of the two products of order n, and the other too where T is sparse.
"""

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix
from ._packing import Packing

#: T is held as a sparse matrix below this share of nonzeros.
SPARSE_SHARE = 0.03


class BlockwiseProducts:
    """U and T are (vertices, rows, terms * p). The columns are reordered so that each batch is a slice."""

    def __init__(self, U: Array, T: Array, packing: Packing) -> None:
        count, rows, _ = U.shape
        order, self._weights = (
            np.concatenate([blocks.ravel() for blocks in packing.blocks]),
            packing.weights,
        )
        # Both become (column of W, term, vertex, row).
        U, T = (each.reshape(count, rows, -1, packing.order).transpose(3, 2, 0, 1)[order] for each in (U, T))
        self._U, self._shape = np.ascontiguousarray(U).reshape(len(order), -1), (count, rows, rows)
        self._T: Matrix = np.ascontiguousarray(T.reshape(-1, count, rows).transpose(1, 2, 0))
        if np.count_nonzero(T) < SPARSE_SHARE * T.size:
            vertex, row, column = np.nonzero(self._T)
            places = vertex * rows + row, column * count + vertex
            self._T = sparse.csr_array((self._T[vertex, row, column], places), (count * rows, T.size // rows))
        #: For each batch: its columns, and the unknown and the factor of each entry of its blocks.
        self._batches, start = [], 0
        for blocks in packing.blocks:
            i, j = np.broadcast_arrays(blocks[:, :, None], blocks[:, None, :])
            unknowns = np.minimum(packing.position(i, j), len(self._weights) - 1)
            selected = (packing.rows[unknowns] == np.minimum(i, j)) & (
                packing.columns[unknowns] == np.maximum(i, j)
            )
            self._batches.append(
                (slice(start, start + blocks.size), unknowns, selected * packing.values[unknowns])
            )
            start += blocks.size

    def forward(self, x: Array) -> Array:
        """Return the matrices, flattened."""
        count, rows, _ = self._shape
        WU = np.empty_like(self._U)
        for span, unknowns, factors in self._batches:
            shape = (*unknowns.shape[:2], -1)
            np.matmul(x[unknowns] * factors, self._U[span].reshape(shape), out=WU[span].reshape(shape))
        if isinstance(self._T, np.ndarray):
            half = self._T @ WU.reshape(-1, count, rows).swapaxes(0, 1)
        else:
            half = (self._T @ WU.reshape(-1, rows)).reshape(self._shape)
        return (half + half.mT).ravel()

    def adjoint(self, y: Array) -> Array:
        """Return the selected entries of the sum of U' Z T, symmetrized."""
        Z = y.reshape(self._shape)
        Z, x = Z + Z.mT, np.zeros(len(self._weights))
        TZ = (
            (self._T.mT @ Z).swapaxes(0, 1)
            if isinstance(self._T, np.ndarray)
            else self._T.T @ Z.reshape(-1, len(Z[0]))
        )
        TZ = TZ.reshape(self._U.shape)
        for span, unknowns, factors in self._batches:
            shape = (*unknowns.shape[:2], -1)
            products = self._U[span].reshape(shape) @ TZ[span].reshape(shape).mT
            x += np.bincount(unknowns.ravel(), (products * factors).ravel(), len(x))
        return x
