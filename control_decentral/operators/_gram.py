"""The weighted Gram matrix of W -> the sum of U W T' + T W U', on packed entries.

Let H[a, b] = Phi_a' M Phi_b for all the factors Phi = (U_1, ..., T_1, ...), and let a* be the partner of a
in its term. The entry for the unknowns (i, j) and (k, l) is 2 w_ij w_kl times the sum, over vertices and
over a and b, of

    H[a, b][i, k] H[a*, b*][j, l] + H[a, b][i, l] H[a*, b*][j, k]

For one (i, j) and one diagonal block of W, that sum is a matrix product. So a vertex costs O(p^3 + d^2).
"""

import numpy as np

from .._base.arrays import Array
from .._base.numerics import CACHE_BATCH
from ._packing import Packing

#: Numbers of H that are held at once.
VERTEX_BATCH = 4_000_000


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
        gram, step = np.zeros((len(self._i),) * 2), max(1, VERTEX_BATCH // (factors * p) ** 2)
        for start in range(0, count, step):
            own, weights = self._factors[start : start + step], M[start : start + step]
            H = own.mT[:, :, None] @ (weights[:, None] @ own)[:, None]
            self._add(gram, H.transpose(3, 0, 1, 2, 4))
        gram *= 2 * self._weights
        gram *= self._weights[:, None]
        return gram

    def _add(self, gram: Array, H: Array) -> None:
        """Add the share of some vertices. H is shaped (i, vertex, a, b, k)."""
        p, half = len(H), H.shape[2] // 2
        # The sum runs over (vertex, a, b), and `partners` holds the places of (vertex, a*, b*).
        partners = np.roll(np.arange(H[0, ..., 0].size).reshape(H.shape[1:4]), (half, half), (1, 2)).ravel()
        H = H.reshape(p, -1, p)
        depth, widest = len(partners), max(size for _, size, *_ in self._batches)
        step = max(1, CACHE_BATCH // (p * max(depth, widest)))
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
