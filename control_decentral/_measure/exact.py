"""The cost of one closed loop, to rounding."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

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
    # A sampled A was rounded before I was taken off.
    sizes = abs(given.X) if terms is None else to_dense(scaled(terms, 1 / units.states, units.states))
    sizes = sizes + discrete * np.eye(len(sizes))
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


def _is_stable(X: Array, sizes: Array, equations: Lyapunov, rates: Array, discrete: bool) -> bool:
    """Whether a Lyapunov matrix proves the loop stable, also if each entry of X is off by its rounding."""
    W = equations.covariance(np.diag(rates))
    W += equations.covariance(change(X, W, discrete) + np.diag(rates))
    errors, unit = 8 * EPS * change(sizes, abs(W), discrete), rates**-0.5
    decrease = -change(X, W, discrete) - np.diag(errors @ unit / unit)
    return bool(definite(np.array([plus_transpose(decrease), W])).all())
