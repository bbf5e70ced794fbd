"""Factorizations of a positive semidefinite Gram matrix: dense, banded or sparse.

The matrix may be singular, so each scales it to a unit diagonal and adds the least ridge that works.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np
from scipy.linalg import blas, lapack

from .._base.arrays import Array
from ._budget import Budget
from ._local import LocalGram
from ._multifrontal import MOST_PIVOTS, Multifrontal
from ._ordering import FACTOR_ENTRY_COST, Front, Groups

Solver: TypeAlias = Callable[[Array], Array]

#: A dense matrix above this order is factored in steps, and the clock is read between them.
AT_ONCE = 4000
#: The search for fronts takes as long, for each group of unknowns, as this many floating-point operations in
#: each factorization of a solve. A band that costs less is taken without a search.
SEARCH_COST = 3e5
#: LAPACK's banded factorization does its arithmetic this many times as slowly as the dense one.
BAND_SLOWNESS = 2.0


def _ridges() -> Iterator[float]:
    yield from (1e-14, 1e-12, 1e-10, 1e-8, 1e-6)
    raise np.linalg.LinAlgError("the Gram matrix is not positive semidefinite")


def _unit_scale(diagonal: Array) -> Array:
    if not np.isfinite(diagonal).all():
        raise np.linalg.LinAlgError("the Gram matrix is not finite")
    return np.where(diagonal > 0, diagonal, 1e-16 * (diagonal.max() or 1.0)) ** -0.5


def factor_dense(gram: Array, check_time: Callable[[], None] = lambda: None) -> Solver:
    """Return a function that solves with a dense Gram matrix, which is overwritten."""
    scale = _unit_scale(gram.diagonal())
    gram *= scale
    gram *= scale[:, None]
    for ridge in _ridges():
        np.fill_diagonal(gram, 1 + ridge)
        factor, failed = _cholesky(gram.T, check_time)
        if not failed:
            break
    return lambda right: scale * lapack.dpotrs(factor, scale * right, lower=True)[0]


def _cholesky(matrix: Array, check_time: Callable[[], None]) -> tuple[Array, int]:
    """Return a lower Cholesky factor, with anything above its diagonal, and whether it failed."""
    if len(matrix) <= AT_ONCE:
        return lapack.dpotrf(matrix, lower=True, clean=False)
    L = np.array(matrix, order="F")
    for start in range(0, len(L), MOST_PIVOTS):
        check_time()
        stop = start + MOST_PIVOTS
        L[start:, start:stop] -= (L[start:stop, :start] @ L[start:, :start].T).T
        top, failed = lapack.dpotrf(L[start:stop, start:stop], lower=True)
        if failed:
            break
        L[start:stop, start:stop] = top
        if stop < len(L):
            L[stop:, start:stop] = blas.dtrsm(1.0, top, L[stop:, start:stop], side=1, lower=1, trans_a=1)
    return L, failed


class BandLayout:
    """The layout of a banded factor: `width` numbers for each column, from the diagonal down."""

    workspace = 0

    def __init__(self, order: Array, places: list[Array]) -> None:
        self.order, turns = order, np.argsort(order)
        self.width = max(int(np.ptp(turns[each], axis=1).max()) for each in places) + 1
        self.size = self.width * len(order)

    def slots(self, rows: Array, columns: Array) -> Array:
        """Return where entries of the lower triangle are stored."""
        return columns * (self.width - 1) + rows

    def factor(self, storage: Array, check_time: Callable[[], None]) -> Solver | None:
        """Overwrite a stored matrix with its factor, and return a solver; None if it is not definite."""
        factor, failed = lapack.dpbtrf(storage.reshape(-1, self.width).T, lower=True, overwrite_ab=True)
        return None if failed else lambda right: lapack.dpbtrs(factor, right, lower=True)[0]


class SparseFactorization:
    """Factors sums of local Gram matrices that stand at `places`. No memory is taken before it is granted."""

    def __init__(self, places: list[Array], unknowns: int, budget: Budget) -> None:
        self._budget = budget
        self._layout = layout = _best_layout(places, unknowns, budget)
        budget.take(layout.size + layout.workspace)
        self._storage = np.empty(layout.size)
        turns = np.argsort(layout.order)
        self._diagonal = layout.slots(np.arange(unknowns), np.arange(unknowns))
        #: For each term: its entries that fall in the lower triangle, and their slots.
        self._routes = []
        for each in places:
            budget.check_time()
            rows, columns = np.broadcast_arrays(turns[each][:, :, None], turns[each][:, None, :])
            lower = rows >= columns
            self._routes.append((np.flatnonzero(lower), layout.slots(rows[lower], columns[lower])))

    def __call__(self, terms: Callable[[], Iterable[LocalGram]]) -> Solver:
        """Return a function that solves with the sum of the terms. The next call spoils it."""
        layout, storage = self._layout, self._storage
        for ridge in _ridges():
            storage.fill(0.0)
            for term, (entries, slots) in zip(terms(), self._routes, strict=True):
                np.add.at(storage, slots, term.values.take(entries))
            storage[self._diagonal] = (1 + ridge) * _unit_scale(storage[self._diagonal]) ** -2
            if solve_in_order := layout.factor(storage, self._budget.check_time):
                break

        def solve(right: Array) -> Array:
            assert solve_in_order is not None
            x = np.empty(len(right))
            x[layout.order] = solve_in_order(right[layout.order])
            return x

        return solve


def _best_layout(places: list[Array], unknowns: int, budget: Budget) -> BandLayout | Multifrontal:
    groups = Groups(places, unknowns)
    band = BandLayout(groups.band_order(), places)
    band_cost = band.size * (BAND_SLOWNESS * band.width + FACTOR_ENTRY_COST)
    if band_cost <= SEARCH_COST * len(groups.sizes):
        return band

    def watch(front: Front) -> None:
        budget.check_time()
        budget.require(front.height**2)

    fronts = groups.fronts(watch)
    return band if band_cost < sum(front.cost for front in fronts) else Multifrontal(groups, fronts)
