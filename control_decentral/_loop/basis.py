"""A change of a loop's states, x = T z, with bounds on its errors.

In a stiff loop the slow dynamics are small differences of large entries, and a Lyapunov matrix squares that
cancellation. In a Schur basis the large entries have cancelled once and for all.
"""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .._base.arrays import Array
from .._base.numerics import EPS
from .feedback import Loop

#: The error of an entry of one closed loop, as a share of its terms.
ENTRY_ROUNDING = 8 * EPS
#: A loop is stiff if a pole is this many times smaller than the terms that it is the sum of.
CANCELLATION = 1e3
#: Poles whose sizes differ by this factor are on different time scales.
GAP = 30.0
#: Larger loops are not examined, since that would cost as much as their proof.
MOST_STATES = 200


def stiff_basis(loop: Loop, terms: Loop) -> Array | None:
    """Return a balanced basis that splits the time scales of a stiff loop; None for any other loop.

    `terms` bounds the terms that each entry is the sum of.
    """
    if len(loop.X) > MOST_STATES or not all(np.isfinite(each).all() for each in (*loop, *terms)):
        return None
    X, _, _, units, _ = lapack.dgebal(loop.X, scale=1, permute=0)
    T, errors = np.diag(units), terms.map(lambda size: EPS * size)
    try:
        if not _is_stiff(X, terms.in_units(units).X):
            return None
        # The first Schur form is that of a matrix which no scaling balances, so a second corrects it.
        for _ in range(2):
            T = T @ _split(X)
            T = T * _units(*in_basis(loop, errors, T))
            (X, *_), (error, *_) = in_basis(loop, errors, T)
    except np.linalg.LinAlgError:
        return None
    return T if np.isfinite(error).all() else None


def unstiffened(loop: Loop, terms: Loop) -> tuple[Loop, Loop]:
    """Return one dense loop and its terms: in its `stiff_basis` if it has one, and else as they are."""
    if (T := stiff_basis(loop, terms)) is None:
        return loop, terms
    loop, errors = in_basis(loop, terms.map(lambda size: ENTRY_ROUNDING * size), T)
    # A zero that is only the result of rounding must not pass for structure.
    X = np.where(loop.X == 0, EPS * errors.X, loop.X)
    return loop._replace(X=X), errors.map(lambda error: error / ENTRY_ROUNDING)


def in_basis(loops: Loop, errors: Loop, T: Array) -> tuple[Loop, Loop]:
    """Return dense loops in a basis, and bounds on their errors, given those that they have now.

    The bounds are inf if T cannot be shown to have an inverse.
    """
    n, identity, largest_now = len(T), np.eye(len(T)), largest(loops)
    S, rounding = lapack.dgesv(T, identity)[2], (2 * n + 2) * EPS
    moved = Loop(S @ (loops.X @ T), S @ loops.B, loops.C @ T, loops.D)
    X, B, C, _ = (error + rounding * size for error, size in zip(errors, largest_now, strict=True))
    X, B, C = abs(S) @ X @ abs(T), abs(S) @ B, C @ abs(T)
    # With E = I - S T, inv(T) M is the sum of E^k S M. The factor 2 covers the terms past the first.
    E = abs(identity - S @ T) + rounding * (abs(S) @ abs(T) + identity)
    norm = E.sum(axis=1).max() if E.sum(axis=1).max() < 0.4 else np.inf
    sizes = largest(moved)
    for error, size in ((X, sizes.X), (B, sizes.B)):
        first = E @ (size + error)
        error += first + 2 * norm * first.max(axis=0)
    return moved, Loop(X, B, C, errors.D).map(lambda bound: (1 + 4 * rounding) * bound)


def _units(loop: Loop, errors: Loop) -> Array:
    """Return the units that balance a loop in Schur form, with each state at its own speed.

    Balancing a triangle would blow up the errors below it, so they count as if they rivalled the poles.
    """
    inverse, unit = abs(np.linalg.inv(loop.X)), moduli(loop.X) ** -0.5
    share = abs(np.linalg.eigvals(inverse @ errors.X)).max()
    X, B, C, _ = (abs(each) + error / share for each, error in zip(loop, errors, strict=True))
    into, out = B.sum(axis=1), C.sum(axis=0)
    # B and C join as the couplings of one more state, with a gain of one.
    into, out = unit * into / (out @ inverse @ into or 1.0), unit * out
    whole = np.nan_to_num(np.block([[X * np.outer(unit, unit), into[:, None]], [out, 0.0]]))
    np.fill_diagonal(whole, 0)
    return lapack.dgebal(whole, scale=1, permute=0)[3][:-1]


def largest(loops: Loop) -> Loop:
    """Return the largest magnitude of each entry over some dense loops."""
    return loops.map(lambda each: abs(each).max(axis=0) if each.ndim == 3 else abs(each))


def _is_stiff(X: Array, terms: Array) -> bool:
    """Whether det(s I - X), at the speed of some poles, is far more sensitive to rounding than one entry."""
    speeds = abs(np.linalg.eigvals(X))
    speeds = 10 ** np.unique(np.log10(speeds[speeds > 0]).round())
    resolvents = (np.linalg.inv((1 + 1j) * speed * np.eye(len(X)) - X) for speed in speeds)
    return any((abs(each).T * terms).max() > CANCELLATION for each in resolvents)


def _split(X: Array) -> Array:
    """Return a basis in which X is a Schur form, with one diagonal block for each time scale."""
    form, T = scipy.linalg.schur(X, check_finite=False)
    sizes = np.sort(moduli(form))
    ends = np.flatnonzero(sizes[1:] > GAP * sizes[:-1]) + 1
    for end in ends[::-1]:
        form, T, *_ = lapack.dtrsen(moduli(form) < sizes[end] / GAP**0.5, form, T, job="N")
    for end in ends[::-1]:
        slow, fast = slice(end), slice(end, None)
        shear, scale, _ = lapack.dtrsyl(form[slow, slow], form[fast, fast], -form[slow, fast], isgn=-1)
        T[:, fast] += T[:, slow] @ shear / scale
    return T


def moduli(form: Array) -> Array:
    """Return the modulus of the eigenvalue at each place of a real Schur form."""
    pairs = abs(form.diagonal(1) * form.diagonal(-1))
    return np.sqrt(form.diagonal() ** 2 + np.r_[pairs, 0] + np.r_[0, pairs])
