"""The Gram matrix of a sparse operator into many small cones: one small dense matrix for each cone."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix
from .._base.numerics import CACHE_BATCH
from ._budget import Budget
from ._frames import Congruence

#: Numbers that are held for each entry of a block's Gram matrix: where it is read, and where it goes.
INDEX_COPIES = 1.5
#: Blocks that touch no more unknowns than this always count as local.
FEW_UNKNOWNS = 64
#: A block's work grows with the square of its pairs of rows. With more than this many for each unknown of
#: the problem, transforming each unknown's matrix takes less memory.
PAIRS_AN_UNKNOWN = 2


class LocalGram(NamedTuple):
    """A sum of small matrices: `values` (count, k, k) stands at rows and columns `unknowns` (count, k)."""

    unknowns: Array
    values: Array


class PairBatch:
    """Some `blocks` of one constraint, and the `unknowns` (count, width) that each touches, in few entries.

    `basis` is block diagonal. Its row for a block and an unknown holds that unknown's matrix B, as the
    coefficients of e_i e_j' + e_j e_i' for i <= j.
    """

    def __init__(self, blocks: Array, unknowns: Array, basis: Matrix, order: int) -> None:
        self.unknowns, self._blocks, self._basis = unknowns, blocks, basis
        self._i, self._j = np.triu_indices(order)

    def __call__(self, frame: Any) -> LocalGram:
        """Return the inner products of the matrices P B P'."""
        (count, width), i, j = self.unknowns.shape, self._i, self._j
        if isinstance(frame, Congruence):
            P = frame.P[self._blocks]
            M = P.mT @ P
        else:
            M = np.full((count, 1, 1), frame.scale)
        # The inner product for the pairs (i, j) and (k, l) is 2 (M_ik M_jl + M_jk M_il).
        first, second = 2 * M.take(i, axis=2), M.take(j, axis=2)
        pairs = first.take(i, axis=1)
        pairs *= second.take(j, axis=1)
        swapped = first.take(j, axis=1)
        swapped *= second.take(i, axis=1)
        pairs += swapped
        half = (self._basis @ pairs.reshape(-1, len(i))).reshape(count, width, -1)
        values = self._basis @ np.ascontiguousarray(half.mT).reshape(-1, width)
        return LocalGram(self.unknowns, values.reshape(count, width, width))


def local_batches(matrix: Matrix, count: int, order: int, budget: Budget) -> list[PairBatch] | None:
    """Split a sparse map into `count` symmetric matrices; None if a dense Gram matrix is the quicker."""
    entries, d, pairs = matrix.tocoo(), matrix.shape[1], order * (order + 1) // 2
    block, i, j = np.unravel_index(entries.row, (count, order, order))
    keys, key = np.unique(block * d + entries.col, return_inverse=True)
    owner, unknown = np.divmod(keys, d)
    widths = np.bincount(owner, minlength=count)
    squares, widest = float(widths @ widths), int(widths.max())
    is_wide = squares > 4 * d * (d + matrix.shape[0]) and widest > FEW_UNKNOWNS
    if is_wide or pairs > PAIRS_AN_UNKNOWN * d:
        return None
    budget.take(INDEX_COPIES * squares)
    pair = np.zeros((order, order), np.int64)
    pair[np.triu_indices(order)] = np.arange(pairs)
    # One row for each block and unknown that meet, and a last one of zeros.
    places = key, pair[np.minimum(i, j), np.maximum(i, j)]
    coefficients = sparse.csr_array((entries.data / 2, places), (len(keys) + 1, pairs))
    starts, batches = np.cumsum(widths) - widths, []
    for blocks in _similar(widths, pairs):
        slots = np.arange(widths[blocks].max())
        used, first = slots < widths[blocks, None], starts[blocks, None]
        rows = coefficients[np.where(used, first + slots, len(keys)).ravel()]
        # Unused slots repeat the block's first unknown with a row of zeros, so they add no fill.
        batches.append(_batch(blocks, unknown[first + slots * used], rows, order, budget))
    return batches


def _batch(blocks: Array, unknowns: Array, rows: Matrix, order: int, budget: Budget) -> PairBatch:
    """Lay out `rows`, which holds the coefficients of each block's unknowns, along a diagonal."""
    (count, width), pairs = unknowns.shape, rows.shape[1]
    budget.require(4.0 * count * max(pairs, width) ** 2)
    shifts = np.repeat(np.arange(count * width) // width * pairs, np.diff(rows.indptr))
    basis = sparse.csr_array((rows.data, rows.indices + shifts, rows.indptr), (count * width, count * pairs))
    return PairBatch(blocks, unknowns, basis, order)


def _similar(widths: Array, pairs: int) -> list[Array]:
    """Batch the blocks from the widest down, so that little padding is needed. Leave out the empty ones."""
    rest, batches = np.argsort(-widths, kind="stable")[: np.count_nonzero(widths)], []
    while len(rest):
        count = max(1, CACHE_BATCH // max(pairs, int(widths[rest[0]])) ** 2)
        batches.append(rest[:count])
        rest = rest[count:]
    return batches
