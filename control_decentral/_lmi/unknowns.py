"""How the block-diagonal unknown X stands for the matrix W of states and inputs: W = lift X lift'."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix
from .._loop.task import Task
from .scale import Scale


@dataclass(frozen=True, eq=False)
class Lift:
    """`matrix` is (n + m, columns). Its first n columns are the scaled states, and the others are inputs.

    `blocks` labels each column with its diagonal block of X, and `inputs` names each later column's input.
    """

    matrix: Matrix
    blocks: Array
    inputs: Array


def state_groups(mask: Array) -> Array:
    """Give one label to the states that the same inputs may read."""
    columns = np.ascontiguousarray(np.packbits(mask, axis=0).T)
    return np.unique(columns.view(f"V{columns.shape[1]}").ravel(), return_inverse=True)[1]


def lyapunov_groups(task: Task) -> Array:
    """Return the block of the convex design's Lyapunov matrix that each state belongs to."""
    assert task.state_mask is not None
    return state_groups(task.state_mask) if task.groups is None else task.groups


def readers(mask: Array, groups: Array) -> tuple[Array, Array]:
    """Return the pairs (input, group) for which the mask allows all of the group's states."""
    sizes, (inputs, states) = np.bincount(groups), np.divmod(np.flatnonzero(mask), mask.shape[1])
    pairs, counts = np.unique(inputs * len(sizes) + groups[states], return_counts=True)
    return np.divmod(pairs[counts == sizes[pairs % len(sizes)]], len(sizes))


def block_lift(mask: Array, groups: Array, scale: Scale, as_sparse: bool) -> Lift:
    """Give each group a block of its states and of its own copies of the inputs that read it, if any."""
    (m, n), (inputs, read) = mask.shape, readers(mask, groups)
    rows, values = np.r_[np.arange(n), n + inputs], np.r_[scale.states, scale.inputs[inputs]]
    if as_sparse:
        matrix = sparse.csr_array((values, (rows, np.arange(len(rows)))), shape=(n + m, len(rows)))
    else:
        matrix = (np.arange(n + m)[:, None] == rows) * values
    return Lift(matrix, np.r_[groups, read], inputs)
