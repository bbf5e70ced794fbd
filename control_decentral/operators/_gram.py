"""The weighted Gram matrix of W -> the sum of U W T' + T W U', on packed entries.

Let H[a, b] = Phi_a' M Phi_b for all the factors Phi = (U_1, ..., T_1, ...), and let a* be the partner of a
in its term. The entry for the unknowns (i, j) and (k, l) is 2 w_ij w_kl times the sum, over vertices and
over a and b, of

    H[a, b][i, k] H[a*, b*][j, l] + H[a, b][i, l] H[a*, b*][j, k]

For one (i, j) and one diagonal block of W, that sum is a matrix product. So a vertex costs O(p^3 + d^2).
"""

import numpy as np
from scipy import sparse

from .._base.arrays import Array
from ._packing import Packing

#: Numbers in one batch of work, which should fit the processor's cache.
BATCH = 60_000
#: Numbers of H that are held at once; with sparse factors, at least this many copies of the weights.
VERTEX_BATCH, WEIGHT_COPIES = 4_000_000, 10
#: The factors are held as sparse matrices from this many rows on, if at most this share is not zero.
SPARSE_ROWS, SPARSE_SHARE = 100, 0.03


class StructuredGram:
    """Holds the index work, which is the same for every weight."""

    def __init__(self, U: Array, T: Array, packing: Packing) -> None:
        p, self._weights = packing.order, packing.weights
        count, rows, _ = U.shape
        # The columns of W are reordered so that each batch of blocks is a slice.
        order = np.concatenate([blocks.ravel() for blocks in packing.blocks])
        rank = np.full(p, -1)
        rank[order] = np.arange(len(order))
        factors = np.concatenate([U, T], axis=2).reshape(count, rows, -1, p)[..., order]
        self._factors = np.ascontiguousarray(factors.transpose(0, 2, 1, 3))
        #: For each vertex: the factors' transposes, one above the other.
        self._sparse: list[sparse.csr_array] = []
        if rows >= SPARSE_ROWS and np.count_nonzero(factors) <= SPARSE_SHARE * factors.size:
            self._sparse = [sparse.csr_array(each.reshape(rows, -1).T) for each in factors]
        self._i, self._j = rank[packing.rows], rank[packing.columns]
        self._batches, start = [], 0
        for blocks in packing.blocks:
            size, span = blocks.shape[1], slice(start, start + blocks.size)
            unknowns = np.flatnonzero((self._i >= span.start) & (self._i < span.stop))
            k, ell = self._i[unknowns] - start, self._j[unknowns] - start
            places = unknowns if len(unknowns) < len(self._i) else slice(None)
            self._batches.append((span, size, places, k * size + ell % size, ell * size + k % size))
            start = span.stop

    def __call__(self, M: Array) -> Array:
        """Return the Gram matrix for the weights M, shaped (vertices, rows, rows)."""
        count, factors, _, p = self._factors.shape
        room = max(VERTEX_BATCH, WEIGHT_COPIES * M.size if self._sparse else 0)
        gram, step = np.zeros((len(self._i),) * 2), max(1, room // (factors * p) ** 2)
        for start in range(0, count, step):
            self._add(gram, self._products(M, slice(start, start + step)))
        gram *= 2 * self._weights
        gram *= self._weights[:, None]
        return gram

    def _products(self, M: Array, vertices: slice) -> Array:
        """Return H at some vertices, shaped (i, vertex, a, b, k)."""
        factors, M = self._factors[vertices], M[vertices]
        if not self._sparse:
            H = factors.mT[:, :, None] @ (M[:, None] @ factors)[:, None]
            return H.transpose(3, 0, 1, 2, 4)
        count, terms, _, p = factors.shape
        H = np.empty((p, count, terms, terms, p))
        for index, (stacked, weight) in enumerate(zip(self._sparse[vertices], M, strict=True)):
            H[:, index] = (stacked @ (stacked @ weight).T).reshape(terms, p, terms, p).swapaxes(0, 1)
        return H

    def _add(self, gram: Array, H: Array) -> None:
        p, half = len(H), H.shape[2] // 2
        # The sum runs over (vertex, a, b), and `partners` holds the places of (vertex, a*, b*).
        partners = np.roll(np.arange(H[0, ..., 0].size).reshape(H.shape[1:4]), (half, half), (1, 2)).ravel()
        H = H.reshape(p, -1, p)
        depth, widest = len(partners), max(size for _, size, *_ in self._batches)
        step = max(1, BATCH // (p * max(depth, widest)))
        for start in range(0, len(gram), step):
            rows = slice(start, start + step)
            left, right = H[self._i[rows]], H[self._j[rows, None], partners]
            for span, size, places, direct, swapped in self._batches:
                shape = (len(left), depth, -1, size)
                products = left[..., span].reshape(shape).transpose(0, 2, 3, 1) @ (
                    right[..., span].reshape(shape).transpose(0, 2, 1, 3)
                )
                products = products.reshape(len(left), -1)
                gram[rows, places] += products.take(direct, axis=1) + products.take(swapped, axis=1)
