"""The directions of a box as sums of rank-one terms b c'."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._base.arrays import Array, Matrix
from .._loop.affine import Dyads
from .scale import Scale
from .subject import Subject

#: A connected piece of a direction is split by rows, not by an SVD, if it is this large and this sparse.
LARGE_PIECE, SPARSE_PIECE = 64 * 64, 0.1
#: Singular values below this fraction of the largest are rounding. The certificate charges for them.
NEGLIGIBLE = 1e-14


def rank_one_factors(box: Subject, scale: Scale) -> Dyads:
    """Factor the directions [dA, dB2] of a box, in scaled units."""
    return dyads_of(box.entries, scale.states, np.r_[scale.states, scale.inputs])


def dyads_of(entries: tuple[Array, Array, Array, Array], row_units: Array, units: Array) -> Dyads:
    """Factor each connected piece of each direction. Pieces of one shape go in one batch.

    The `entries` are the parameter, row, column and value of each nonzero. `units` are those of the columns.
    """
    (parameter, row, column, value), n = entries, len(row_units)
    if not len(value):
        return Dyads(sparse.csr_array((n, 0)), sparse.csr_array((len(units), 0)), parameter)
    value = value * units[column] / row_units[row]
    # Each row and each column of each direction is a node, and each entry an edge.
    ends = np.r_[parameter * (n + len(units)) + row, parameter * (n + len(units)) + n + column]
    start, end = np.unique(ends, return_inverse=True)[1].reshape(2, -1)
    graph = sparse.csr_array(
        (np.ones(len(value)), (start, end)), shape=(max(start.max(), end.max()) + 1,) * 2
    )
    piece = connected_components(graph, directed=False)[1][start].astype(np.int64)
    area = _number(piece, row)[1] * _number(piece, column)[1]
    split = (area > LARGE_PIECE) & (np.bincount(piece)[piece] < SPARSE_PIECE * area)
    piece = np.where(split, piece.max() + 1 + start, piece)
    (i, height), (j, width) = _number(piece, row), _number(piece, column)
    parts, shapes = [], height * (len(units) + 1) + width
    for shape in np.unique(shapes):
        here = np.flatnonzero(shapes == shape)
        _, first, k = np.unique(piece[here], return_index=True, return_inverse=True)
        blocks = np.zeros((len(first), height[here[0]], width[here[0]]))
        rows, columns = np.zeros(blocks.shape[:2], int), np.zeros(blocks.shape[::2], int)
        blocks[k, i[here], j[here]], rows[k, i[here]], columns[k, j[here]] = (
            value[here],
            row[here],
            column[here],
        )
        left, singular, right = np.linalg.svd(blocks, full_matrices=False)
        k, term = np.nonzero(singular > NEGLIGIBLE * singular[:, :1])
        b = left[k, :, term] * singular[k, term, None] * row_units[rows[k]]
        c = right[k, term] / units[columns[k]]
        parts.append(
            (_columns(b, rows[k], n), _columns(c, columns[k], len(units)), parameter[here[first[k]]])
        )
    bs, cs, owners = zip(*parts, strict=True)
    return Dyads(sparse.hstack(bs, "csr"), sparse.hstack(cs, "csr"), np.concatenate(owners))


def _number(piece: Array, index: Array) -> tuple[Array, Array]:
    """Number the distinct indices within each piece. Return each entry's number, and its piece's count."""
    keys, place = np.unique(piece * (index.max() + 1) + index, return_inverse=True)
    pieces = keys // (index.max() + 1)
    return place - np.searchsorted(pieces, piece), np.bincount(pieces)[piece]


def _columns(values: Array, rows: Array, height: int) -> Matrix:
    starts = np.arange(0, values.size + 1, values.shape[1])
    return sparse.csc_array((values.ravel(), rows.ravel(), starts), shape=(height, len(values)))
