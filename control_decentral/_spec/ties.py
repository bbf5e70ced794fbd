"""Entries of a gain that are exactly equal.

Ties are kept as one label for each free entry of the mask, row by row, with 0 for an entry that is not tied.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from control import ControlDimension
from scipy import sparse
from scipy.sparse import csgraph

from .._base.arrays import Array
from .._base.checks import entries

#: Up to here, a float holds every whole number.
_LARGEST_LABEL = 2**53


def read_ties(ties: Any, mask: Array) -> Array | None:
    """Check labels that are shaped like the mask, and return those of its free entries; None if all are 0."""
    shape, places, labels = entries(ties, "ties")
    if shape != mask.shape:
        raise ControlDimension(
            f"ties has shape {shape}, but the mask has shape {mask.shape}; give a label for each entry, "
            "with 0 where it is not tied"
        )
    whole = (labels > 0) & (labels <= _LARGEST_LABEL) & (labels == np.floor(labels))
    for valid, fault in (
        (whole, "a label must be a positive whole number, or 0 for an entry that is not tied"),
        (mask.flat[places], "that entry is outside the mask; make its label 0, or allow it in the mask"),
    ):
        if not valid.all():
            first = valid.argmin()
            entry = divmod(int(places[first]), shape[1])
            raise ValueError(f"ties has the label {labels[first]} at entry {entry}, but {fault}")
    return on_entries(labels.astype(np.int64), places, np.flatnonzero(mask)) if len(places) else None


def on_entries(labels: Array, places: Array, wanted: Array) -> Array:
    """Return the labels at the flat positions `wanted`, from those at `places`; 0 where there is none."""
    _, source, target = np.intersect1d(places, wanted, assume_unique=True, return_indices=True)
    found = np.zeros(len(wanted), dtype=np.int64)
    found[target] = labels[source]
    return found


def renumbered(labels: Array | None) -> Array | None:
    """Number the ties 1, 2, ... as they first appear, without those of one entry. None if none is left."""
    if labels is None:
        return None
    values, first, inverse, counts = np.unique(labels, True, True, True)
    kept = np.flatnonzero((values > 0) & (counts > 1))
    numbers = np.zeros(len(values), dtype=np.int64)
    numbers[kept[first[kept].argsort()]] = 1 + np.arange(len(kept))
    return numbers[inverse] if len(kept) else None


def joined(labellings: Sequence[Array]) -> Array:
    """Return the classes 0, 1, ... of entries that are connected by sharing a positive label in any list."""
    count = len(labellings[0])
    graph = sparse.csr_array((count, count), dtype=bool)
    for labels in labellings:
        _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
        tied = np.flatnonzero(labels)
        graph += sparse.csr_array((np.ones(len(tied), bool), (tied, first[inverse[tied]])), graph.shape)
    return csgraph.connected_components(graph, directed=False)[1]


def equal_blocks(row_nodes: Array, column_nodes: Array, mask: Array) -> Array | None:
    """Tie each entry of a block-diagonal mask to the same entry of every block of the same shape."""
    rows, columns = np.nonzero(mask)
    node = row_nodes[rows]
    heights, widths = np.bincount(row_nodes)[node], np.bincount(column_nodes)[node]
    down, across = rows - np.searchsorted(row_nodes, node), columns - np.searchsorted(column_nodes, node)
    _, labels = np.unique(np.c_[heights, widths, down, across], axis=0, return_inverse=True)
    return renumbered(1 + labels.ravel())
