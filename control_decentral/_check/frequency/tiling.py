"""A proof by frequency intervals, and its check.

Boxes tile the edge of the region times the parameters' box, and on each the inequality holds. So no pole
crosses the edge as the parameters move, and no gain reaches its limit. One plant is then shown to be stable.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._loop.condition import PeakGain, PoleRegion
from ..._loop.lft import Lft
from .enclosure import Boxes
from .inequality import Inequality, Scalings, left_sides
from .stability import is_stable_at

#: The axis of a box that is not cut.
LEAF = -1


class Tiling(NamedTuple):
    """Boxes and their scalings.

    The first boxes lie between the frequencies in `edges`, and hold all the parameters. Each box has an entry
    in `axes`, level by level: `LEAF`, 0 if it is cut in frequency, or 1 plus the parameter along which it is
    cut. `cuts` says where, and the `scalings` belong to the leaves, both in that order.
    """

    edges: Array
    axes: Array
    cuts: Array
    groups: Array
    scalings: Scalings


def holds(
    lft: Lft, measure: PoleRegion | PeakGain, tiling: Tiling, pause: Callable[[], object] = lambda: None
) -> bool:
    """Whether a tiling proves a measure, and so stability, for all the plants of an LFT.

    `pause` is called now and then, and may raise to give up.
    """
    if not is_covered(lft, measure) or tiling.groups.shape != lft.blocks.owners.shape:
        return False
    inequality = Inequality(lft, measure, tiling.groups)
    boxes = _leaves(tiling, inequality.contour.end, lft.blocks.parameters)
    if boxes is None or {each.shape for each in tiling.scalings} != {
        (len(boxes.low), len(inequality.pattern[0]))
    }:
        return False
    for start in range(0, len(boxes.low) * inequality.needs_boxes, inequality.batch):
        pause()
        part = slice(start, start + inequality.batch)
        triangles = inequality.triangles(boxes.pick(part))
        sides = left_sides(triangles, inequality.unpacked(tiling.scalings.pick(part)))[0]
        if not (np.linalg.eigvalsh(sides) < 0).all():
            return False
    return is_stable_at(lft, np.zeros(lft.blocks.parameters), inequality.region, pause) is True


def is_covered(lft: Lft, measure: PoleRegion | PeakGain) -> bool:
    """Whether this proof speaks of such a measure: with dead times, the only regions are half-planes."""
    if isinstance(measure, PoleRegion):
        return not lft.blocks.delays or (not measure.curvature and len(measure.M) == 1)
    signals = np.subtract(lft.loop.D.shape, lft.blocks.size)
    fits = not measure.blocks or np.array_equal(np.sum(measure.blocks, axis=0), signals)
    return bool(fits and measure.limit > 0 and 0 <= measure.band[0] <= measure.band[1])


def first_boxes(edges: Array, parameters: int) -> Boxes:
    """Return the boxes between some frequencies, with all the parameters."""
    ones = np.ones((len(edges) - 1, parameters))
    return Boxes(np.column_stack([edges[:-1], -ones]), np.column_stack([edges[1:], ones]))


def _leaves(tiling: Tiling, end: float, parameters: int) -> Boxes | None:
    """Return boxes that tile the whole, or None if the tiling describes none."""
    edges, axes, cuts = tiling[:3]
    if len(edges) < 2 or edges[0] != 0 or edges[-1] != end or not (np.diff(edges) > 0).all():
        return None
    boxes, leaves = first_boxes(edges, parameters), []
    while count := len(boxes.low):
        level, axes = axes[:count], axes[count:]
        if len(level) < count or not ((level >= LEAF) & (level <= parameters)).all():
            return None
        leaves.append(boxes.pick(level == LEAF))
        boxes, level = boxes.pick(level != LEAF), level[level != LEAF]
        if len(cuts) < len(level):
            return None
        boxes, cuts = boxes.halves(level, cuts[: len(level)]), cuts[len(level) :]
        if not (boxes.low < boxes.high).all():
            return None
    return Boxes(*map(np.vstack, zip(*leaves, strict=True)))
