"""Ties that make whole blocks of a gain equal. Such blocks share one block of the unknown X."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix, to_sparse
from .._loop.task import Task
from ..operators._packing import Packing
from .unknowns import lyapunov_groups, readers

#: Two ratios of sensors' gains count as equal within this share.
SAME_RATIO = 1e-12


@dataclass(frozen=True, eq=False)
class Sharing:
    """For each column of a `Lift`, the column of the first equal block that stands for it: its twin.

    A state times its entry of `factors` plays the part of its twin. Those are 1 for the inputs, and for the
    states unless sensors differ in their gains.
    """

    twins: Array
    factors: Array

    def evened(self, sizes: Array) -> Array:
        """Give all twins the largest of their sizes."""
        largest = np.zeros(len(sizes))
        np.maximum.at(largest, self.twins, sizes * abs(self.factors))
        return largest[self.twins] / abs(self.factors)

    def substitution(self, packing: Packing, labels: Array, units: Array) -> tuple[Matrix, Packing]:
        """Return the matrix from the unknowns that are kept to all packed entries, and their own packing.

        `labels` give each column of X its block, and `units` the sizes of the first columns.
        """
        twins, ratios = np.arange(packing.order), np.ones(packing.order)
        twins[: len(units)], ratios[: len(units)] = self.twins, units[self.twins] / (units * self.factors)
        inside = labels[packing.rows] == labels[packing.columns]
        rows, columns = (np.where(inside, twins[each], each) for each in (packing.rows, packing.columns))
        kept = Packing(
            packing.order, np.unique(np.minimum(rows, columns) * packing.order + np.maximum(rows, columns))
        )
        values = np.where(inside, ratios[packing.rows] * ratios[packing.columns], 1.0)
        places = np.arange(packing.size), kept.position(rows, columns)
        return sparse.csr_array((values, places), shape=(packing.size, kept.size)), kept


def shared_blocks(task: Task) -> Sharing | None:
    """Return what a task's ties share; None unless each ties the same entry of blocks that are tied whole."""
    assert task.state_mask is not None
    groups, n, tied = lyapunov_groups(task), task.plant.order, task.ties > 0
    copied, read = readers(task.state_mask, groups)
    controls, sensors = (each[tied] for each in np.nonzero(task.mask))
    picks = to_sparse(task.plant.C2)[sensors]
    picks.eliminate_zeros()
    if (np.diff(picks.indptr) != 1).any():
        return None
    labels, states, gains = np.unique(task.ties[tied], return_inverse=True)[1], picks.indices, picks.data
    # An entry outside the blocks is zero, and so must those be that are tied to it.
    pairs, wanted = copied * n + read, controls * n + groups[states]
    inside = np.isin(wanted, pairs)
    if not _agree(labels, inside):
        return None
    labels, states, gains, controls = (each[inside] for each in (labels, states, gains, controls))
    copies, blocks = n + np.searchsorted(pairs, wanted[inside]), groups[states]
    entries = np.bincount(groups) * np.bincount(read, minlength=groups.max() + 1)
    whole = (np.bincount(blocks)[blocks] == entries[blocks]).all() and _distinct(copies, states)
    if not (whole and _distinct(labels, blocks) and _read_once(task, controls, states)):
        return None
    # Each entry's twin is the one with the same label in the first block that has it.
    order = np.lexsort((blocks, labels))
    twin = order[np.searchsorted(labels[order], labels)]
    ratios, twins, factors = gains / gains[twin], np.arange(n + len(copied)), np.ones(n + len(copied))
    twins[states], twins[copies], factors[states] = states[twin], copies[twin], ratios
    alike = _agree(blocks, blocks[twin]) and (entries[blocks] == entries[blocks[twin]]).all()
    alike = alike and _agree(states, states[twin]) and _agree(copies, copies[twin])
    return Sharing(twins, factors) if alike and np.allclose(factors[states], ratios, SAME_RATIO, 0) else None


def equalized(task: Task, gain: Array) -> Array:
    """Return a gain on the measurements with the rounding between its tied entries taken out."""
    _, first, labels = np.unique(task.ties, return_index=True, return_inverse=True)
    free, result = gain[task.mask], gain.copy()
    result[task.mask] = np.where(task.ties > 0, free[first[labels]], free)
    return result


def _agree(keys: Array, values: Array) -> bool:
    """Whether equal keys have equal values."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return bool((values == values[first[inverse]]).all())


def _distinct(first: Array, second: Array) -> bool:
    """Whether no pair comes twice."""
    return len(np.unique(np.c_[first, second], axis=0)) == len(first)


def _read_once(task: Task, controls: Array, states: Array) -> bool:
    """Whether each of these controls reads its state through one measurement only."""
    if not task.layout.nmeas:
        return True
    readings = sparse.csr_array(task.mask, dtype=float) @ (to_sparse(task.plant.C2) != 0)
    return bool((readings.toarray()[controls, states] == 1).all())
