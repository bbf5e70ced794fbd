"""Convex hulls of points in many dimensions. A point is a row, and the unit of length is the tolerance."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls

from .._base.arrays import Array


def shares_along(line: Array) -> Array:
    """Return where on the segment from the first point to the last each point is nearest, from 0 to 1."""
    offsets, chord = line - line[0], line[-1] - line[0]
    return np.clip(offsets @ chord / max(chord @ chord, 1e-300), 0, 1)


def on_segment(line: Array) -> bool:
    """Return whether every point lies between the first and the last."""
    return bool(abs(line - line[0] - shares_along(line)[:, None] * (line[-1] - line[0])).max(initial=0) <= 1)


def principal_axes(points: Array) -> Array:
    """Return the fewest orthonormal rows, widest first, whose span is within 1/2 of every point."""
    moving = abs(points).max(axis=0) > 0.25
    if not moving.any():
        return np.zeros((0, points.shape[1]))
    left, widths, right = np.linalg.svd(points[:, moving], full_matrices=False)
    rest, count = points[:, moving], 0
    while count < len(widths) and abs(rest).max() > 0.5:
        rest = rest - np.outer(widths[count] * left[:, count], right[count])
        count += 1
    axes = np.zeros((count, points.shape[1]))
    axes[:, moving] = right[:count]
    return axes


def excesses(vertices: Array, points: Array, pause: Callable[[], object]) -> Array:
    """Return the largest coordinate of the way from each point to the hull; up to 1 counts as inside."""
    moving = np.ptp(np.vstack([vertices, points]), axis=0) > 0.5
    vertices, points, found = vertices[:, moving], points[:, moving], np.zeros(len(points))
    for index in range(len(points)):
        pause()
        found[index] = _excess(vertices - points[index])
    return found


def extreme(vertices: Array, pause: Callable[[], object]) -> Array:
    """Return which vertices to keep, so that the hull stays the same and none lies in that of the others."""
    vertices = vertices[:, np.ptp(vertices, axis=0) > 0.5]
    keep = np.ones(len(vertices), dtype=bool)
    for index in reversed(range(len(vertices))):
        pause()
        keep[index] = False
        keep[index] = not keep.any() or _excess(vertices[keep] - vertices[index]) > 0.1
    return keep


def _excess(offsets: Array) -> float:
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
