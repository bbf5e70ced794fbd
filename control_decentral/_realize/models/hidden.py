"""Unstable or marginal modes that a realization has and its transfer matrix has not.

Merging equal blocks leaves such a mode where only the values of the delays cancel it, as in
(1 - exp(-s)) / s. No controller could move it, so every loop would be called unstable.
"""

import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.linalg import splu

from ..._base.arrays import Array, Matrix
from ..._base.numerics import SMALLEST
from ..._loop.realization import Realization
from .diagram import strong_components

#: The error that a pole and the entries may have, relative to their sizes.
_ERROR = 1e-12
#: A pole this near to the edge of stability, relative to its size, counts as marginal.
_MARGIN = 1e-9
#: Rounding scatters a repeated pole by less than this, relative to its size.
_SCATTER = 1e-4
#: exp(-x) is zero in floats a little beyond this.
_UNDERFLOW = 300


def hidden_pole(realization: Realization, discrete: bool) -> complex | None:
    """Return such a pole, by the test of Popov, Belevitch and Hautus.

    The parameters are drawn at random, so what is hidden there is hidden for all their values.
    """
    order, blocks = realization.order, realization.blocks
    if not order:
        return None
    A, B, C = (sparse.csr_array(each) for each in realization[:3])
    loops = [group for group in strong_components(A) if len(group) > 1]
    tried = set[complex]()
    for theta in _points(realization):
        times = blocks.times(theta)
        cut = np.r_[np.ones(order), theta[blocks.owners], 0 * times]
        for pole in _lasting_poles(sparse.csr_array(A * cut[:, None]), order, discrete):
            if pole in tried or pole.real * times.sum() > _UNDERFLOW:
                continue
            tried.add(pole)
            # An integrator obeys pole p = q, and any other block p = gain q.
            left = sparse.diags_array(np.r_[np.full(order, pole), np.ones(blocks.size)])
            gains = np.r_[np.ones(order), theta[blocks.owners], np.exp(-pole * times)][:, None]
            pencil, sizes = sparse.csr_array(left - A * gains), sparse.csr_array(abs(left) + abs(A * gains))
            rows, columns = _dependent(pencil, sizes, loops)
            if len(rows) and (
                _loses_rank(pencil, sizes, B * gains, rows, columns)
                or _loses_rank(pencil.T, sizes.T, C.T, columns, rows)
            ):
                return pole
    return None


def _points(realization: Realization) -> Array:
    """Return a point inside the ranges, and some near corners, since a pole may be unstable only there."""
    each = np.array([(p.low, p.high, p.centre, p.radius) for p in realization.parameters]).reshape(-1, 4)
    low, high = ((each[:, :2] - each[:, 2:3]) / each[:, 3:]).clip(-1, 1).T
    rng = np.random.default_rng(0)
    near = rng.uniform(1e-3, 2e-3, len(low))
    mixed = np.where(rng.random(len(low)) < 0.5, near, 1 - near)
    shares = [rng.uniform(0.3, 0.7, len(low)), near, 1 - near, mixed, 1 - mixed]
    return low + (high - low) * np.array(shares[: 1 + 2 * min(len(low), 2)])


def _lasting_poles(A: Matrix, order: int, discrete: bool) -> list[complex]:
    """Return the poles to try. The ports of A are closed by 1, and an integrator's pole is always tried."""
    found, groups = [np.array([float(discrete)])], strong_components(A)
    single = np.array([group[0] for group in groups if len(group) == 1 and group[0] < order], dtype=int)
    found.append(A.diagonal()[single])
    dense = A.toarray() if len(single) < order else None
    for group in groups:
        if dense is not None and len(group) > 1 and group[0] < order:
            M, n = dense[np.ix_(group, group)], int((group < order).sum())
            ports = np.linalg.solve(np.eye(len(M) - n) - M[n:, n:], M[n:, :n])
            poles = np.linalg.eigvals(M[:n, :n] + M[:n, n:] @ ports)
            close = abs(poles[:, None] - poles) <= _SCATTER * abs(poles)
            found += [poles, (close @ poles / np.maximum(close.sum(axis=1), 1))]
    poles = np.unique(np.concatenate(found).astype(complex))
    is_lasting = abs(poles) >= 1 - _MARGIN if discrete else poles.real >= -_MARGIN * abs(poles)
    return poles[is_lasting & (poles.imag >= 0)].tolist()


def _dependent(pencil: Matrix, sizes: Matrix, loops: list[Array]) -> tuple[Array, Array]:
    """Return rows and columns without which the pencil is regular. `loops` are its irreducible blocks."""
    is_small = abs(pencil.diagonal()) <= _SCATTER * sizes.diagonal()
    rows, columns, dense, magnitudes = [], [], pencil.toarray(), sizes.toarray()
    for group in loops:
        is_small[group] = False
        block, bound = dense[np.ix_(group, group)], magnitudes[np.ix_(group, group)]
        for axis in 1, 0:
            largest = bound.max(axis=axis, keepdims=True)
            block, bound = (each / np.where(largest > 0, largest, 1) for each in (block, bound))
        triangle, across = qr(block, mode="r", pivoting=True)
        rank = int((abs(triangle.diagonal()) > _SCATTER**2).sum())
        if rank < len(group):
            columns.append(group[across[rank:]])
            rows.append(
                group[qr(block[:, across[:rank]].T, mode="r", pivoting=True)[1][rank:]] if rank else group
            )
    single = np.flatnonzero(is_small)
    return np.concatenate([single, *rows]), np.concatenate([single, *columns])


def _loses_rank(pencil: Matrix, sizes: Matrix, B: Matrix, rows: Array, columns: Array) -> bool:
    """Return whether [pencil, B] has dependent rows, from the Schur complement of its regular part."""
    whole, bounds = sparse.hstack([pencil, B], format="csr"), sparse.hstack([sizes, abs(B)], format="csr")
    regular_rows, regular = (np.setdiff1d(np.arange(B.shape[0]), each) for each in (rows, columns))
    others = np.r_[columns, B.shape[0] : whole.shape[1]]
    left, right = np.eye(B.shape[0], dtype=complex)[rows], np.zeros((whole.shape[1], len(others)), complex)
    right[others] = np.eye(len(others))
    if len(regular):
        factors = splu(sparse.csc_array(whole[regular_rows][:, regular], dtype=complex))
        right[regular] = -factors.solve(whole[regular_rows] @ right)
        left[:, regular_rows] = -factors.solve(whole[rows][:, regular].toarray().T.astype(complex), "T").T
    complement, errors = whole[rows] @ right, _ERROR * abs(left) @ (bounds @ abs(right))
    # Eliminate on the entry that is known best, so that the rank does not depend on units.
    for _ in rows:
        certainty = abs(complement) / np.maximum(errors, SMALLEST)
        i, j = np.unravel_index(certainty.argmax(), certainty.shape)
        if certainty[i, j] <= 1:
            return True
        down, across = complement[:, j] / complement[i, j], complement[i] / complement[i, j]
        errors = errors + np.outer(abs(down), errors[i]) + np.outer(errors[:, j], abs(across))
        complement = complement - np.outer(down, complement[i])
        complement[i], complement[:, j] = 0, 0
    return False
