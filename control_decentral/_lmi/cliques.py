"""The cliques of a chordal extension of a sparsity pattern."""

from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from .._base.arrays import Array, Matrix

#: A clique is taken to cost size^POWER + OVERHEAD, and two are merged if that costs no more. The power
#: is below that of the arithmetic, because merging also removes the unknowns that the two would share.
POWER, OVERHEAD = 2.5, 40
#: The Gram matrix of a clique with more rows than this fits no memory, so the search gives up there.
LARGEST = 300


class Cliques:
    """A tree of cliques that covers a symmetric pattern.

    Their matrices are laid end to end by size, `total` entries in all; a *slot* is a place in that vector.
    """

    def __init__(self, pattern: Matrix) -> None:
        order = pattern.shape[0]
        edges = sparse.csc_array(abs(pattern) + abs(pattern).T)
        edges.data[:] = -1.0
        dominant = edges + sparse.diags_array(np.diff(edges.indptr) + 2.0, format="csc")
        # Only the order is wanted, so the factorization drops all its fill.
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        #: Each row's turn in a minimum-degree elimination. Rows are named by their turns below.
        self._turn = spilu(dominant, drop_tol=1, fill_factor=1, **options).perm_c.astype(np.int64)
        rows, columns = (self._turn[index] for index in edges.nonzero())
        later = rows < columns
        own, shared = _eliminate(
            sparse.csr_array((np.ones(later.sum()), (rows[later], columns[later])), edges.shape)
        )
        tops = sorted(own, key=lambda top: len(own[top]) + len(shared[top]))
        self.sizes = np.array([len(own[top]) + len(shared[top]) for top in tops])
        self._starts = np.r_[0, np.cumsum(self.sizes**2)]
        self.total = int(self._starts[-1])
        self._owner = np.empty(order, np.int64)
        self._owner[np.concatenate([own[top] for top in tops])] = np.repeat(
            np.arange(len(tops)), [len(own[top]) for top in tops]
        )
        members = np.concatenate([own[top] + list(shared[top]) for top in tops])
        self._keys = np.sort(np.repeat(np.arange(len(tops)), self.sizes) * order + members)
        self._firsts = np.r_[0, np.cumsum(self.sizes)]
        self._separators = [sorted(shared[top]) for top in tops]

    def slots(self, rows: Array, columns: Array) -> Array:
        """Return the slots of entries, in the clique that eliminates their row or column first."""
        rows, columns = self._turn[rows], self._turn[columns]
        return self._slots(self._owner[np.minimum(rows, columns)], rows, columns)

    def overlaps(self) -> Matrix:
        """Return, as columns over the slots, the transfers between a clique and its parent."""
        lengths, parts = np.array([len(separator) for separator in self._separators]), []
        for length in np.unique(lengths[lengths > 0]):
            cliques = np.flatnonzero(lengths == length)
            members, (i, j) = (
                np.array([self._separators[clique] for clique in cliques]),
                np.triu_indices(length),
            )
            sides = [(cliques[:, None], 1.0), (self._owner[members[:, :1]], -1.0)]
            pairs = [(members[:, i], members[:, j]), (members[:, j], members[:, i])]
            slots = np.stack([self._slots(side, *pair) for side, _ in sides for pair in pairs], axis=-1)
            values = np.where(i == j, 0.5, np.sqrt(0.5))[:, None] * [sign for _, sign in sides for _ in pairs]
            starts = np.arange(0, slots.size + 1, 4)
            data = np.broadcast_to(values, slots.shape).ravel()
            parts.append(sparse.csc_array((data, slots.ravel(), starts), shape=(self.total, len(starts) - 1)))
        return sparse.hstack(parts, "csr") if parts else sparse.csr_array((self.total, 0))

    def batches(self) -> list[tuple[int, int, slice]]:
        """Return the size, the count and the slots of the cliques of each size."""
        sizes, firsts, counts = np.unique(self.sizes, return_index=True, return_counts=True)
        return [
            (int(size), int(count), slice(self._starts[first], self._starts[first + count]))
            for size, first, count in zip(sizes, firsts, counts, strict=True)
        ]

    def _slots(self, cliques: Array, rows: Array, columns: Array) -> Array:
        base, first = cliques * len(self._turn), self._firsts[cliques]
        i, j = (np.searchsorted(self._keys, base + index) - first for index in (rows, columns))
        return self._starts[cliques] + i * self.sizes[cliques] + j


def _eliminate(later: Matrix) -> tuple[dict[int, list[int]], list[set[int]]]:
    """Eliminate the rows in order.

    Return each clique's own rows, under the last of them, and each row's later neighbours. If a clique
    grows too large, return one that holds all the rows.
    """
    starts, neighbours = later.indptr.tolist(), later.indices.tolist()
    shared = [set(neighbours[start:stop]) for start, stop in pairwise(starts)]
    children: list[list[int]] = [[] for _ in shared]
    own: dict[int, list[int]] = {}
    for row, above in enumerate(shared):
        if len(above) > LARGEST:
            return {0: list(range(len(shared)))}, [set()]
        own[row] = [row]
        for child in sorted(children[row], key=lambda child: -len(shared[child])):
            here, there = len(own[row]) + len(above), len(own[child]) + len(shared[child])
            if (here + len(own[child])) ** POWER <= here**POWER + there**POWER + OVERHEAD:
                own[row] += own.pop(child)
        if above:
            parent = min(above)
            children[parent].append(row)
            shared[parent] |= above - {parent}
    return own, shared
