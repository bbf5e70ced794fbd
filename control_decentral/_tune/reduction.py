"""Balanced truncation, by which a station is cut from a larger controller."""

import numpy as np

from .._base.arrays import Array, plus_transpose
from .._base.lyapunov import Lyapunov

#: A state whose Hankel singular value is under this share of the largest is not kept.
NEGLIGIBLE = 1e-9


def balancing(L: Array, P: Array, order: int) -> tuple[Array, Array]:
    """Return the maps to and from up to `order` balanced states, for two Gramians."""
    unit = (np.maximum(L.diagonal(), 1e-300) / np.maximum(P.diagonal(), 1e-300)) ** 0.25
    reach, sight = (_root(each) for each in (L / unit / unit[:, None], P * unit * unit[:, None]))
    U, values, V = np.linalg.svd(sight.T @ reach)
    kept = min(order, np.count_nonzero(values > NEGLIGIBLE * values[0]))
    roots = np.sqrt(values[:kept])
    return (sight @ U[:, :kept] / roots).T / unit, unit[:, None] * reach @ V[:kept].T / roots


def stabilized(A: Array, discrete: bool) -> Lyapunov:
    """Return the Lyapunov equations of a controller, after a shift that makes it stable."""
    poles = np.linalg.eigvals(A)
    edge = abs(poles + 1).max() - 1 if discrete else poles.real.max()
    shift = 0.0 if edge < 0 else 1.5 * edge + 1e-3 * np.median(abs(poles))
    return Lyapunov((A - shift * np.eye(len(A))) / (1 + shift * discrete), discrete)


def truncation(equations: Lyapunov | None, B: Array, C: Array, order: int) -> tuple[Array, Array]:
    """Return the maps of `balancing` for a system's own Gramians."""
    if equations is None or not equations.stable:
        return balancing(np.eye(len(B)), np.eye(len(B)), order)
    return balancing(equations.covariance(B @ B.T), equations.cost_to_go(C.T @ C), order)


def _root(gramian: Array) -> Array:
    values, vectors = np.linalg.eigh(plus_transpose(np.nan_to_num(gramian)) / 2)
    return vectors * np.sqrt(np.maximum(values, 0))
