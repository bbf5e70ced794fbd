"""The frequency response of an LFT, with its true dead times."""

import numpy as np

from .._base.arrays import Array, to_dense
from .._base.numerics import BATCH
from .feedback import Loop
from .lft import Blocks, Lft


def system_matrix(loop: Loop) -> Array:
    """Return [[X, B], [C, D]], dense."""
    X, B, C, D = map(to_dense, loop)
    return np.block([[X, B], [C, D]])


def port_gains(blocks: Blocks, points: Array, s: Array) -> Array:
    """Return p / q of each port, at points shaped (count, parameters) and as many values of s."""
    return np.hstack([points[:, blocks.owners], np.exp(-s[:, None] * blocks.times(points))])


def pencils(inner: Array, s: Array, gains: Array) -> Array:
    """Return the matrices that are singular at the loop's poles. `inner` maps [x; p] to [dx; q]."""
    count, n = len(s), len(inner) - gains.shape[1]
    result = -np.hstack([np.ones((count, n), complex), gains])[:, :, None] * inner
    index = np.arange(len(inner))
    result[:, index, index] += np.where(index < n, s[:, None], 1)
    return result


def solved(matrices: Array, right: Array) -> Array:
    """Solve a stack of linear systems. A singular one gives NaN, and leaves the others alone."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        singular = (np.linalg.slogdet(matrices)[0] == 0)[:, None, None]
        regular = np.where(singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(singular, np.nan, np.linalg.solve(regular, right))


def responses(lft: Lft, points: Array, frequencies: Array) -> Array:
    """Return the response from w to z, shaped (..., outputs, inputs); NaN at a pole.

    The `points`, shaped (..., parameters), are broadcast against the `frequencies`, shaped (...), which are
    in rad/s, or in rad/sample if discrete.
    """
    shape = np.broadcast_shapes(points.shape[:-1], np.shape(frequencies))
    s = 1j * np.broadcast_to(frequencies, shape).ravel()
    points = np.broadcast_to(points, (*shape, points.shape[-1])).reshape(len(s), points.shape[-1])
    gains, s = port_gains(lft.blocks, points, s), np.expm1(s) if lft.discrete else s
    whole, n = system_matrix(lft.loop), lft.loop.X.shape[0]
    size = n + lft.blocks.size
    (inner, B), (C, D) = (np.hsplit(rows, [size]) for rows in np.vsplit(whole, [size]))
    result, step = np.empty((len(s), *D.shape), complex), max(1, BATCH // max(whole.size, 1))
    for start in range(0, len(s), step):
        part = slice(start, start + step)
        sources = np.hstack([np.ones((len(s[part]), n)), gains[part]])[:, :, None] * B
        result[part] = D + C @ solved(pencils(inner, s[part], gains[part]), sources)
    return result.reshape(*shape, *D.shape)
