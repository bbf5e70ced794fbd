"""Convex hulls of points in many dimensions. A point is a row, and the unit of length is the tolerance."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls
from scipy.spatial import ConvexHull, QhullError

from .._base.arrays import Array

#: The facets of a hull are listed up to this many dimensions, for at least this many points to test.
_FEW_DIMENSIONS, _MANY_POINTS = 4, 32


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
    for index in np.flatnonzero(~_within_facets(vertices, points)):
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


def _within_facets(vertices: Array, points: Array) -> Array:
    """Return the points that a quick test shows to be inside. It applies in few dimensions only."""
    inside = np.zeros(len(points), dtype=bool)
    if len(points) < _MANY_POINTS or not vertices.size:
        return inside
    vertices, points = vertices - vertices[0], points - vertices[0]
    axes = principal_axes(vertices)
    if not 0 < len(axes) <= _FEW_DIMENSIONS:
        return inside
    in_span = abs(points - points @ axes.T @ axes).max(axis=1) <= 0.5
    axes /= np.ptp(vertices @ axes.T, axis=0)[:, None]
    vertices, points = vertices @ axes.T, points @ axes.T
    if len(axes) == 1:
        return in_span & (vertices.min() <= points[:, 0]) & (points[:, 0] <= vertices.max())
    try:
        facets = ConvexHull(vertices).equations
    except QhullError:
        return inside
    for start in range(0, len(points), 8 * _MANY_POINTS):
        some = slice(start, start + 8 * _MANY_POINTS)
        inside[some] = (points[some] @ facets[:, :-1].T <= -facets[:, -1]).all(axis=1)
    return in_span & inside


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
