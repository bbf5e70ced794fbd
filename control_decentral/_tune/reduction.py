"""Stations of a given order, cut from a larger controller by balanced truncation."""

import numpy as np

from .._base.arrays import Array, plus_transpose
from .._base.lyapunov import Lyapunov
from .._model.stations import Station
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
    form: Form, whole: Array, filler: Array, sizes: tuple[Array, Array], gramians: tuple[Array, Array] | None
) -> Array:
    """Give each station its part of a controller with any number of states, whose stack is `whole`.

    The part is truncated by `gramians`, or without those by its own, for signals of the `sizes` of the
    controls and the measurements. States that are left over keep what the parameters `filler` give them.
    """
    K, (m, p) = form.stack(filler), form.mask.shape
    for station in form.stations:
        K[np.ix_(station.controls, station.reads)] = whole[np.ix_(station.controls, station.reads)]
        if not len(station.states) or len(whole) == m:
            continue
        A, B, C = whole[m:, p:], whole[m:, station.reads], whole[station.controls, p:]
        into, back = balancing(
            *(gramians or _own_gramians(A, B, C, station, sizes, form.task.discrete)), len(station.states)
        )
        states = station.states[: len(into)]
        K[m + states], K[:, p + states] = 0, 0
        K[np.ix_(m + states, p + states)], K[np.ix_(m + states, station.reads)] = into @ A @ back, into @ B
        K[np.ix_(station.controls, p + states)] = C @ back
    return form.parameters(K)


def _own_gramians(
    A: Array, B: Array, C: Array, station: Station, sizes: tuple[Array, Array], discrete: bool
) -> tuple[Array, Array]:
    """Return the Gramians of a station's part, after a shift that makes it stable."""
    poles = np.linalg.eigvals(A)
    edge = abs(poles + 1).max() - 1 if discrete else poles.real.max()
    shift = 0.0 if edge < 0 else 1.5 * edge + 1e-3 * np.median(abs(poles))
    equations = Lyapunov((A - shift * np.eye(len(A))) / (1 + shift * discrete), discrete)
    if not equations.stable:
        return np.eye(len(A)), np.eye(len(A))
    B, C = B * sizes[1][station.reads], C / sizes[0][station.controls, None]
    return equations.covariance(B @ B.T), equations.cost_to_go(C.T @ C)


def _root(gramian: Array) -> Array:
    values, vectors = np.linalg.eigh(plus_transpose(np.nan_to_num(gramian)) / 2)
    return vectors * np.sqrt(np.maximum(values, 0))
