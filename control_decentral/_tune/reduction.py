"""Stations of a given order, cut from a larger controller by balanced truncation."""

from collections.abc import Callable

import numpy as np

from .._base.arrays import Array, plus_transpose
from .._base.lyapunov import Lyapunov
from .forms import Form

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


def rebalanced(form: Form, parameters: Array, L: Array, P: Array) -> Array:
    """Return the same controller with each station balanced inside the loop, which helps its proof."""
    K, (m, p) = form.stack(parameters), form.mask.shape
    for states in (each.states for each in form.stations if len(each.states)):
        into, _ = balancing(L[np.ix_(states, states)], P[np.ix_(states, states)], len(states))
        if len(into) == len(states):
            K[m + states] = into @ K[m + states]
            K[:, p + states] = K[:, p + states] @ np.linalg.inv(into)
    return np.r_[form.parameters(K), parameters[form.size :]]


def cut_down(
    form: Form,
    whole: Array,
    filler: Array,
    sizes: tuple[Array, Array],
    gramians: tuple[Array, Array] | None,
    pause: Callable[[], object],
) -> Array:
    """Give each station its part of a controller with any number of states, whose stack is `whole`.

    The part is truncated by `gramians`, or without those by its own, for signals of the `sizes` of the
    controls and the measurements. States that are left over keep what the parameters `filler` give them.
    """
    K, (m, p) = form.stack(filler), form.mask.shape
    A, maps, equations = whole[m:, p:], None, None
    if len(A) and gramians:
        maps = balancing(*gramians, max(len(each.states) for each in form.stations))
    elif len(A):
        equations = _stabilized(A, form.task.discrete)
    for controls, reads, own in form.stations:
        K[np.ix_(controls, reads)] = whole[np.ix_(controls, reads)]
        if not len(own) or not len(A):
            continue
        B, C = whole[m:, reads], whole[controls, p:]
        if equations is not None:
            pause()
            maps = balancing(
                *_gramians(equations, B * sizes[1][reads], C / sizes[0][controls, None]), len(own)
            )
        assert maps is not None
        into, back = maps[0][: len(own)], maps[1][:, : len(own)]
        states = own[: len(into)]
        K[m + states], K[:, p + states] = 0, 0
        K[np.ix_(m + states, p + states)], K[np.ix_(m + states, reads)] = into @ A @ back, into @ B
        K[np.ix_(controls, p + states)] = C @ back
    return form.parameters(K)


def _stabilized(A: Array, discrete: bool) -> Lyapunov:
    """Return the Lyapunov equations of a controller, after a shift that makes it stable."""
    poles = np.linalg.eigvals(A)
    edge = abs(poles + 1).max() - 1 if discrete else poles.real.max()
    shift = 0.0 if edge < 0 else 1.5 * edge + 1e-3 * np.median(abs(poles))
    return Lyapunov((A - shift * np.eye(len(A))) / (1 + shift * discrete), discrete)


def _gramians(equations: Lyapunov, B: Array, C: Array) -> tuple[Array, Array]:
    if not equations.stable:
        return np.eye(len(B)), np.eye(len(B))
    return equations.covariance(B @ B.T), equations.cost_to_go(C.T @ C)


def _root(gramian: Array) -> Array:
    values, vectors = np.linalg.eigh(plus_transpose(np.nan_to_num(gramian)) / 2)
    return vectors * np.sqrt(np.maximum(values, 0))
