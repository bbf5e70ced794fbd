"""A sparse Cholesky factorization made of dense steps (Duff and Reid's multifrontal method).

Each step owns some columns of the factor, as a *panel* of rows: first its pivots, then its boundary. It
factors the panel, and hands an *update* of its boundary on to its parent. Only lower triangles count.
LAPACK sees each row-major block as its transpose, so it is told of upper triangles and works in place.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from .._base.arrays import Array
from ._ordering import Front, Groups

#: A front is cut into steps of at most this many pivots, so that the clock is read often.
MOST_PIVOTS = 1024
#: Rows of an update that are added at once. Their indices should stay in the processor's cache.
STRIP = 160


class _Step(NamedTuple):
    """Unknowns are named by their turns. `children` counts the latest updates that this step takes up."""

    pivots: slice
    boundary: Array
    children: int
    panel: slice


class Multifrontal:
    """The layout of the factor. All its panels lie end to end in one vector of `size` numbers."""

    def __init__(self, groups: Groups, fronts: list[Front]) -> None:
        sequence = np.concatenate([front.pivots for front in fronts])
        #: The unknowns in the order of their elimination.
        self.order = groups.unknowns_in(sequence)
        starts = np.empty(len(sequence), np.int64)
        starts[sequence] = np.cumsum(groups.sizes[sequence]) - groups.sizes[sequence]
        self._steps: list[_Step] = []
        self.size = first = 0
        for front in fronts:
            members = np.fromiter(front.boundary, np.int64)
            boundary = np.sort(_ranges(starts[members], groups.sizes[members]))
            end, children = first + front.width, len(front.children)
            for start in range(first, end, MOST_PIVOTS):
                stop = min(start + MOST_PIVOTS, end)
                rest = np.concatenate([np.arange(stop, end), boundary])
                panel = slice(self.size, self.size + (stop - start) * (stop - start + len(rest)))
                self._steps.append(_Step(slice(start, stop), rest, children, panel))
                self.size, children = panel.stop, 1
            first = end
        self._index()

    @property
    def workspace(self) -> int:
        """The most numbers that the updates hold at once."""
        held: list[int] = []
        most = 0
        for step in self._steps:
            most = max(most, sum(held) + len(step.boundary) ** 2)
            del held[len(held) - step.children :]
            held += [len(step.boundary) ** 2] * bool(len(step.boundary))
        return most

    def _index(self) -> None:
        """Note each column's step, and the rows of all panels under the keys step * unknowns + row."""
        steps, unknowns = self._steps, len(self.order)
        rows = [
            np.concatenate([np.arange(each.pivots.start, each.pivots.stop), each.boundary]) for each in steps
        ]
        widths = np.array([each.pivots.stop - each.pivots.start for each in steps])
        self._owners = np.repeat(np.arange(len(steps)), widths)
        self._keys = np.concatenate([index * unknowns + each for index, each in enumerate(rows)])
        #: For each key, where that row of the panel would have its entry of column 0.
        self._origins = np.concatenate(
            [
                step.panel.start + width * np.arange(len(each)) - step.pivots.start
                for step, width, each in zip(steps, widths, rows, strict=True)
            ]
        )

    def slots(self, rows: Array, columns: Array) -> Array:
        """Return where entries of the lower triangle are stored."""
        keys = self._owners[columns] * len(self.order) + rows
        return self._origins[np.searchsorted(self._keys, keys)] + columns

    def factor(self, storage: Array, check_time: Callable[[], None]) -> Callable[[Array], Array] | None:
        """Overwrite a stored matrix with its factor, and return a solver; None if it is not definite."""
        updates: list[tuple[Array, Array]] = []
        blocks = []
        for pivots, boundary, children, place in self._steps:
            check_time()
            width = pivots.stop - pivots.start
            panel, update = storage[place].reshape(-1, width), np.zeros((len(boundary),) * 2)
            for _ in range(children):
                _add_update(*updates.pop(), pivots, boundary, panel, update)
            top, side = panel[:width].T, panel[width:].T
            if lapack.dpotrf(top, clean=False, overwrite_a=True)[1]:
                return None
            if len(boundary):
                blas.dtrsm(1.0, top, side, trans_a=1, overwrite_b=True)
                blas.dsyrk(-1.0, side, 1.0, update.T, trans=1, overwrite_c=True)
                updates.append((boundary, update))
            blocks.append((pivots, boundary, top, side))

        def solve(x: Array) -> Array:
            for pivots, boundary, top, side in blocks:
                x[pivots] = part = blas.dtrsv(top, x[pivots], trans=1)
                x[boundary] -= part @ side
            for pivots, boundary, top, side in reversed(blocks):
                x[pivots] = blas.dtrsv(top, x[pivots] - side @ x[boundary])
            return x

        return solve


def _add_update(
    rows: Array, child: Array, pivots: slice, boundary: Array, panel: Array, update: Array
) -> None:
    """Add a child's update, which stands at `rows`, to its parent's panel and update."""
    width, split = panel.shape[1], rows.searchsorted(pivots.stop)
    own, later = rows[:split] - pivots.start, boundary.searchsorted(rows[split:])
    _add_lower(panel, np.concatenate([own, later + width]), own, child[:, :split])
    _add_lower(update, later, later, child[split:, split:])


def _add_lower(target: Array, rows: Array, columns: Array, values: Array) -> None:
    """Do target[rows, columns] += values, but skip most of what is above the diagonal."""
    flat, starts = target.ravel(), rows[:, None] * target.shape[1]
    for first in range(0, len(rows), STRIP):
        stop = first + STRIP
        np.add.at(flat, (starts[first:stop] + columns[:stop]).ravel(), values[first:stop, :stop].ravel())


def _ranges(starts: Array, lengths: Array) -> Array:
    """Return the ranges that have these starts and lengths, end to end."""
    return np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())
