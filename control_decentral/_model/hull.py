"""Convex hulls of points in many dimensions. A point is a row, and the unit of length is the tolerance."""

import numpy as np
from scipy.optimize import nnls

from .._base.arrays import Array


def on_segment(line: Array) -> bool:
    """Return whether every point lies between the first and the last."""
    offsets, chord = line - line[0], line[-1] - line[0]
    share = np.clip(offsets @ chord / max(chord @ chord, 1), 0, 1)
    return bool(abs(offsets - share[:, None] * chord).max(initial=0) <= 1)


def excess(vertices: Array, point: Array) -> float:
    """Return the largest coordinate of the way from a point to the hull; up to 1 counts as inside."""
    offsets = vertices - point
    size = abs(offsets).max(initial=0)
    if size == 0:
        return 0.0
    # The weights that minimize |offsets' w|^2 + (sum(w) - 1)^2 are a multiple of those of the nearest point.
    matrix = np.vstack([offsets.T / size, np.ones(len(offsets))])
    target = np.zeros(len(matrix))
    target[-1] = 1
    try:
        weights = nnls(matrix, target, maxiter=30 * max(matrix.shape))[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return float(size)
    return float(abs(weights @ offsets).max() / weights.sum())


def extreme(vertices: Array) -> Array:
    """Return which vertices to keep, so that the hull stays the same and none lies in that of the others."""
    keep = np.ones(len(vertices), dtype=bool)
    for index in reversed(range(len(vertices))):
        keep[index] = False
        keep[index] = not keep.any() or excess(vertices[keep], vertices[index]) > 1
    return keep
