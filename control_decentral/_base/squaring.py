"""The dense Gramian of one large sparse loop, by Smith's doubling in place, in single or double precision.

The equation is that of `lyapunov`. A sum W that has reached the power T of the loop's Cayley transform
leaves the residual T noise T'. Each doubling adds T W T' to the sum, and squares T.
"""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from .adi import Pencil, factored, real_pivot
from .arrays import Array, Matrix

#: The dense matrices that a solve holds at once, the result included.
COPIES = 4
#: The most doublings, and the size of a power at which the loop is unstable.
DOUBLINGS, DIVERGED = 40, 1e12
#: The vectors that probe the residual, and the steps that turn them towards its largest part.
PROBES, PROBING_STEPS = 4, 3
#: Dense matrices are transposed in tiles of this order, which fit the processor's cache.
TILE = 256
#: One more step is taken by sparse solves for each so many states, on this many rows at a time.
STATES_A_STEP, SOLVED_ROWS = 700, 32
#: Such a step's rounding grows with the square of the fastest pole over the pivot, which stays under this.
STIFF = 12.0


class UnstableError(Exception):
    """The powers do not die out."""


def gramian(
    X: Matrix,
    curvature: float,
    B: Matrix,
    extra: Array,
    allowed: tuple[float, Array],
    dtype: Any,
    pause: Callable[[], object] = bool,
) -> Array:
    """Return the Gramian W of a balanced loop for the noise B B' + diag(extra), which should be near 1.

    With `allowed` as (a, e), the sum ends when its residual looks to be under a W + diag(e).
    """
    rng, n = np.random.default_rng(0), X.shape[0]
    try:
        W, T = _first_steps(
            X, curvature, sparse.hstack([B, sparse.diags_array(extra**0.5)], "csr"), dtype, pause
        )
    except np.linalg.LinAlgError:
        raise UnstableError from None
    probes = rng.standard_normal((n, PROBES))
    for _ in range(DOUBLINGS):
        pause()
        _add_image(W, T)
        excess = _residual(W, T, B, extra, allowed, probes)
        if excess <= 1:
            return W
        pause()
        T = _flushed(T @ T)
        if not max(T.max(), -T.min()) < DIVERGED:
            break
    raise UnstableError


def _first_steps(
    X: Matrix, curvature: float, G: Matrix, dtype: Any, pause: Callable[[], object]
) -> tuple[Array, Array]:
    """Return the sum of the first terms for the noise G G', and the power that it has reached.

    With E = I + curvature X / 2, M = inv(p E - X) and S = p E + X, a step at the pivot p turns W into
    M (S W S' + 2 p G G') M', and T into M S T. Sparse solves make these cheaper than a doubling.
    """
    n, identity = X.shape[0], sparse.eye_array(X.shape[0])
    poles = Pencil(X, curvature).poles(np.random.default_rng(0).standard_normal(n))
    noise, E = sparse.coo_array(G @ G.T), identity + curvature / 2 * X
    W, T = np.zeros((n, n), dtype), np.eye(n, dtype=dtype)
    for step, pivot in enumerate(_real_pivots(poles, 1 + n // STATES_A_STEP)):
        pause()
        factor, S = factored((pivot * E - X).astype(dtype)), sparse.csr_array(pivot * E + X, dtype=dtype)
        if step:
            W = _transposed(S @ W)
            W = S @ W
        W[noise.coords] += 2 * pivot * noise.data
        W = _solved_rows(factor, _transposed(_solved_rows(factor, W)))
        # T is held as its transpose, so that its columns are rows.
        T = _solved_rows(factor, T, S)
    return W, _transposed(T)


def _real_pivots(poles: Array, count: int) -> list[float]:
    """Return some pivots, each the best for the poles that the others shrink least; one for a stiff loop."""
    if (best := real_pivot(poles)) < (lowest := abs(poles).max() / STIFF):
        return [best]
    choices = np.geomspace(lowest, abs(poles).max(), 41)
    logs = np.log(np.maximum(abs((choices[:, None] - poles) / (choices[:, None] + poles)), 1e-3))
    chosen = np.full(count, np.argmin(logs.max(axis=1)))
    for index in np.tile(np.arange(count), 3):
        chosen[index] = np.argmin((logs[np.delete(chosen, index)].sum(axis=0) + logs).max(axis=1))
    return np.sort(choices[chosen]).tolist()


def _solved_rows(factor: Any, matrix: Array, first: Matrix = None) -> Array:
    """Replace each row by its solution, after a product with `first` if given.

    A few at a time fit the cache.
    """
    for start in range(0, len(matrix), SOLVED_ROWS):
        rows = matrix[start : start + SOLVED_ROWS]
        rows[:] = _flushed(factor.solve(rows.T if first is None else first @ rows.T)).T
    return matrix


def _transposed(matrix: Array) -> Array:
    """Transpose a square matrix in place."""
    tiles = [slice(start, start + TILE) for start in range(0, len(matrix), TILE)]
    for rows, columns in combinations_with_replacement(tiles, 2):
        matrix[rows, columns], matrix[columns, rows] = (
            matrix[columns, rows].T.copy(),
            matrix[rows, columns].T.copy(),
        )
    return matrix


def _add_image(W: Array, T: Array) -> None:
    """Add T W T' to W. By way of a Cholesky factor, that takes little more than one product."""
    # The transposes are what LAPACK takes without a copy.
    root, failed = get_lapack_funcs("potrf", (W,))(W.T, lower=False, clean=False)
    if failed:
        W += T @ (T @ W).T
    else:
        trmm, syrk = get_blas_funcs(("trmm", "syrk"), (W,))
        syrk(1.0, _flushed(trmm(1.0, _flushed(root), T.T)), 1.0, W.T, trans=1, overwrite_c=True)
    _mirror(W)
    _flushed(W)


def _mirror(W: Array) -> None:
    """Copy the lower triangle to the upper one."""
    for start in range(0, len(W), TILE):
        own = slice(start, start + TILE)
        W[own, own] = np.tril(W[own, own]) + np.tril(W[own, own], -1).T
        W[:start, own] = W[own, :start].T


def _residual(
    W: Array, T: Array, B: Matrix, extra: Array, allowed: tuple[float, Array], probes: Array
) -> float:
    """Estimate the residual at the power T^2 as a multiple of what is allowed, by power iteration."""
    share, floor = allowed
    scale = (share * W.diagonal() + floor)[:, None]
    for _ in range(PROBING_STEPS):
        probes = (probes / np.maximum(np.linalg.norm(probes, axis=0), 1e-300)).astype(W.dtype)
        ahead = (probes.T @ T @ T).T
        pushed = B @ (B.T @ ahead) + extra[:, None] * ahead
        room = floor @ probes**2 + (share and share * ((W @ probes) * probes).sum(axis=0))
        if not (excess := float(((ahead * pushed).sum(axis=0) / np.maximum(room, 1e-300)).max())) <= 1:
            break
        probes = T @ (T @ pushed.astype(W.dtype)) / scale
    return excess


def _flushed(matrix: Array) -> Array:
    """Drop the entries whose products could be subnormal, as those are slow."""
    rows, negligible = (
        matrix.T if matrix.flags.f_contiguous else matrix,
        np.finfo(matrix.dtype).tiny ** (1 / 3),
    )
    for start in range(0, len(rows), TILE // 8):
        part = rows[start : start + TILE // 8]
        part *= abs(part) > negligible
    return matrix
