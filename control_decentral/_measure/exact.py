"""The cost of one closed loop, to rounding."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from .._base.arrays import Array, Matrix, nonzeros, plus_transpose, scaled, to_dense
from .._base.lyapunov import Lyapunov, change
from .._base.numerics import EPS
from .._base.squaring import UnstableError, gramian
from .._check.definite import definite
from .._lmi.balance import Balance, balance
from .._lmi.subject import as_plant
from .._loop.basis import moduli, unstiffened
from .._loop.feedback import Loop

#: A pole whose real part is under this share of the loop's size may be on the boundary, for all we can tell.
DOUBTFUL = 1e-6
#: From this order on, a sparse loop is solved by doubling. Up to the second, the Schur form has the last word
#: on one that seems unstable.
DOUBLING_ORDER, SCHUR_ORDER = 400, 1000
#: The doubling ends at this residual. Every state gets the second noise, so that no unstable mode is missed.
RESIDUAL, FAINT = 1e-16, 1e-14
#: Rounding is taken to move even a multiple pole by less than this share of the loop's size.
MULTIPLE = 1e-3


def units_of(sizes: Loop) -> Balance:
    """Return the units in which loops are balanced, from bounds on their entries."""
    return balance(as_plant(sizes))


def exact_cost(
    loop: Loop, discrete: bool, pause: Callable[[], object] = bool, terms: Matrix | None = None
) -> float:
    """Return the squared H2 norm. It is inf if the loop is unstable, or within rounding of that.

    `terms` bounds the terms that each entry of X is the sum of, where those may have cancelled.
    """
    if not np.isfinite(abs(loop.X).sum()):
        return np.inf
    units = units_of(loop.map(abs))
    if sparse.issparse(loop.X) and loop.X.shape[0] >= DOUBLING_ORDER:
        cost = _by_doubling(loop.in_units(units.states), units.rates, discrete, pause)
        if cost < np.inf or loop.X.shape[0] > SCHUR_ORDER:
            return cost
    given = loop.in_units(units.states).map(to_dense)
    sizes = _sizes(
        given.X, discrete, None if terms is None else scaled(terms, 1 / units.states, units.states)
    )
    loop, (sizes, *_) = unstiffened(given, given.map(abs)._replace(X=sizes))
    (X, B, C, D), rates = loop, units.rates if loop is given else moduli(loop.X)
    equations = Lyapunov(X, discrete)
    if not equations.stable or (nonzeros(D) and not discrete):
        return np.inf
    doubtful = -equations.slowest * abs(X).max() < DOUBTFUL * sizes.max()
    if doubtful and not _is_stable(X, sizes, equations, rates, discrete):
        return np.inf
    noise = B @ B.T
    W = equations.covariance(noise)
    W += equations.covariance(change(X, W, discrete) + noise)
    cost = max(float(((C @ W) * C).sum()), 0.0) + float((D * D).sum())
    return cost if np.isfinite(cost) else np.inf


def _by_doubling(loop: Loop, rates: Array, discrete: bool, pause: Callable[[], object]) -> float:
    """Return the cost of a balanced sparse loop, without a Schur form."""
    X, B, C, D = loop.map(sparse.csr_array)
    if nonzeros(D) and not discrete:
        return np.inf
    level, noise = float((B * B).sum()) / len(rates), rates / rates.mean()
    try:
        W = gramian(
            X,
            float(discrete),
            B / (level or 1.0) ** 0.5,
            FAINT * noise,
            (0.0, RESIDUAL * noise),
            float,
            pause,
        )
    except UnstableError:
        return np.inf
    return level * max(float((C * (C @ W)).sum()), 0.0) + float((D * D).sum())


def is_surely_unstable(loop: Loop, discrete: bool, terms: Matrix, pause: Callable[[], object]) -> bool:
    """Whether a loop has a pole that is not stable, whatever rounding has done to its entries and poles."""
    if not np.isfinite(abs(loop.X).sum()):
        return True
    if sparse.issparse(loop.X) and loop.X.shape[0] >= DOUBLING_ORDER:
        # It is if the loop stays unstable when all its poles are moved a little way in.
        units = units_of(loop.map(abs))
        X, B, C, D = loop.in_units(units.states)
        shift = DOUBTFUL * units.rates.max()
        X = (X - shift * sparse.eye_array(X.shape[0])) / (1 + discrete * shift)
        return _by_doubling(Loop(X, B, C, 0 * D), units.rates, discrete, pause) == np.inf
    X = to_dense(loop.X)
    pause()
    # The poles are those of the parts that feed back to themselves, each with an error of its own size.
    (count, parts), sizes = connected_components(X != 0, connection="strong"), _sizes(X, discrete, terms)
    for members in (np.flatnonzero(parts == part) for part in range(count)):
        block, _, _, t, _ = lapack.dgebal(X[np.ix_(members, members)], scale=1, permute=0)
        poles, left, right = scipy.linalg.eig(block, left=True)
        error = 8 * len(block) * EPS * np.linalg.norm(scaled(sizes[np.ix_(members, members)], 1 / t, t), 1)
        errors = np.minimum(
            error / abs((left.conj() * right).sum(axis=0)), error + MULTIPLE * abs(poles).max()
        )
        is_exact = len(block) == 1 or (not discrete and len(block) == 2 and not block.diagonal().any())
        if (poles.real + discrete * abs(poles) ** 2 / 2 >= (0 if is_exact else errors)).any():
            return True
    return False


def _sizes(X: Array, discrete: bool, terms: Matrix | None) -> Array:
    """Return the sizes that X's rounding is relative to. A sampled A was rounded before I was taken off."""
    return (abs(X) if terms is None else to_dense(terms)) + discrete * np.eye(len(X))


def _is_stable(X: Array, sizes: Array, equations: Lyapunov, rates: Array, discrete: bool) -> bool:
    """Whether a Lyapunov matrix proves the loop stable, also if each entry of X is off by its rounding."""
    W = equations.covariance(np.diag(rates))
    W += equations.covariance(change(X, W, discrete) + np.diag(rates))
    errors, unit = 8 * EPS * change(sizes, abs(W), discrete), rates**-0.5
    decrease = -change(X, W, discrete) - np.diag(errors @ unit / unit)
    return bool(definite(np.array([plus_transpose(decrease), W])).all())
