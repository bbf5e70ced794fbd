"""Evidence that one plant's gain is past its limit, with an allowance for rounding."""

import numpy as np

from ..._base.arrays import Array
from ..definite import EPS
from .enclosure import Boxes
from .inequality import Inequality

#: The steps of the power iteration for a witness.
STEPS = 200


def exceeds(inequality: Inequality, theta: Array, frequency: float) -> bool:
    """Whether some w is amplified by at least the limit in each block in which it is not zero.

    A perturbation within the blocks' size then maps z back to w, so the structured singular value is no less.
    """
    low, high = np.minimum(inequality.gain.band if inequality.gain else (1, 0), inequality.contour.end)
    ports, point = inequality.lft.blocks.size, np.r_[frequency, theta][None]
    if not (low <= frequency <= high and (abs(theta) <= 1).all() and inequality.gain):
        return False
    (series, disc, *_), labels = inequality.encloser(Boxes(point, point)), inequality.labels[ports:]
    M, errors = (padded(inequality, each[:, ports:, ports:]) for each in (series.value, series.reach))
    errors += 4 * len(labels) * EPS * abs(M)
    members = labels == np.unique(labels)[:, None]
    w = power_iteration(M, members, STEPS)[1]
    while w.any() and not disc.any():
        out, lost, into = (_norms(each, members) for each in (M @ w, errors @ abs(w), w))
        weak = ~(out - lost >= inequality.gain.limit * into) & (w != 0)
        if not weak.any():
            return True
        w = np.where(weak, 0, w)
    return False


def padded(inequality: Inequality, responses: Array) -> Array:
    """Return a stack of responses from w to z, with each block made square."""
    ports = inequality.lft.blocks.size
    result = np.zeros((len(responses), inequality.size - ports, inequality.size - ports), responses.dtype)
    result[:, inequality.rows[ports:, None] - ports, inequality.columns[ports:] - ports] = responses
    return result


def power_iteration(M: Array, members: Array, steps: int) -> tuple[Array, Array]:
    """Estimate mu for a stack of matrices, and the worst inputs (Packard, Fan and Doyle, 1988).

    `members` tells for each full block which rows belong to it.
    """
    M = np.nan_to_num(M)
    _, values, V = np.linalg.svd(M)
    right = back = V[:, :1].conj().mT
    if len(members) == 1:
        return values[:, 0], right
    tiny = 1e-100
    for _ in range(steps):
        out = M @ right
        sizes = _norms(out, members) + tiny
        back = M.conj().mT @ (out * ((_norms(back, members) + tiny) / sizes))
        back /= abs(back).max(axis=1, keepdims=True) + tiny
        right = back * (sizes / (_norms(back, members) + tiny))
        right /= abs(right).max(axis=1, keepdims=True) + tiny
    weights = _norms(back, members) / members.sum(axis=1)[members.argmax(axis=0), None]
    out, into = ((weights * _norms(each, members)).sum(axis=(1, 2)) for each in (M @ right, right))
    return out / (into + tiny), right


def _norms(vectors: Array, members: Array) -> Array:
    """Return in each row of some columns the norm of its block."""
    return np.sqrt(members.T @ (members @ abs(vectors) ** 2))
