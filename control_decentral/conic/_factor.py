"""Factorizations of a positive semidefinite Gram matrix: dense, banded or sparse.

The matrix may be singular, so each scales it to a unit diagonal and adds the least ridge that works.
"""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .._base.arrays import Array
from ._gram import LocalGram

Solver: TypeAlias = Callable[[Array], Array]

#: A band is used while it holds at most this many times the matrix's own entries.
BAND_FILL = 12


def _ridges() -> Iterator[float]:
    yield from (1e-14, 1e-12, 1e-10, 1e-8, 1e-6)
    raise np.linalg.LinAlgError("the Gram matrix is not positive semidefinite")


def _unit_scale(diagonal: Array) -> Array:
    if not np.isfinite(diagonal).all():
        raise np.linalg.LinAlgError("the Gram matrix is not finite")
    return np.where(diagonal > 0, diagonal, 1e-16 * (diagonal.max() or 1.0)) ** -0.5


def factor_dense(gram: Array) -> Solver:
    """Return a function that solves with a dense Gram matrix, which is overwritten."""
    scale = _unit_scale(gram.diagonal())
    gram *= scale
    gram *= scale[:, None]
    for ridge in _ridges():
        np.fill_diagonal(gram, 1 + ridge)
        factor, failed = lapack.dpotrf(gram.T, lower=True, clean=False)
        if not failed:
            break
    return lambda right: scale * lapack.dpotrs(factor, scale * right, lower=True)[0]


class SparseFactorization:
    """Factors sums of local Gram matrices whose places stay the same from one call to the next."""

    def __init__(self, places: list[Array], d: int) -> None:
        incidence = sparse.vstack(
            [
                sparse.csr_array(
                    (np.ones(p.size), p.ravel(), np.arange(0, p.size + 1, p.shape[1])), (len(p), d)
                )
                for p in places
            ]
        )
        pattern = sparse.csr_matrix(incidence.T @ incidence + sparse.eye_array(d))
        self._order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
        rank = np.argsort(self._order)
        ranks = [rank[p] for p in places]
        width = max(int(np.ptp(r, axis=1).max()) for r in ranks) + 1
        self._d, self._width = d, width if width * d <= BAND_FILL * pattern.nnz else None
        if self._width:
            # Lower band storage, column by column. Entries above the diagonal go to one spare slot.
            below = [(r[:, :, None] - r[:, None, :], r[:, None, :]) for r in ranks]
            self._slots = np.concatenate(
                [np.where(i >= 0, j * width + i, d * width).ravel() for i, j in below]
            )
        else:
            pairs = [(p[:, :, None] * d + p[:, None, :]).ravel() for p in places]
            keys, slots = np.unique(np.concatenate([*pairs, np.arange(d) * (d + 1)]), return_inverse=True)
            self._slots, self._diagonal = slots[:-d], slots[-d:]
            self._entries = np.divmod(keys, d)

    def __call__(self, terms: list[LocalGram]) -> Solver:
        """Return a function that solves with the sum of the terms."""
        values = np.concatenate([term.values.ravel() for term in terms])
        return self._banded(values, self._width) if self._width else self._general(values)

    def _banded(self, values: Array, width: int) -> Solver:
        d, order = self._d, self._order
        band = np.bincount(self._slots, values, d * width + 1)[:-1].reshape(d, width)
        diagonal = _unit_scale(band[:, 0]) ** -2
        for ridge in _ridges():
            band[:, 0] = (1 + ridge) * diagonal
            factor, failed = lapack.dpbtrf(band.T, lower=True)
            if not failed:
                break

        def solve(right: Array) -> Array:
            x = np.empty(d)
            x[order] = lapack.dpbtrs(factor, right[order], lower=True)[0]
            return x

        return solve

    def _general(self, values: Array) -> Solver:
        data = np.bincount(self._slots, values, len(self._entries[0]))
        diagonal = _unit_scale(data[self._diagonal]) ** -2
        for ridge in _ridges():
            data[self._diagonal] = (1 + ridge) * diagonal
            matrix = sparse.csc_array((data, self._entries), shape=(self._d, self._d))
            try:
                factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
            except RuntimeError:
                continue
            if (factor.U.diagonal() > 0).all():
                break
        return factor.solve
