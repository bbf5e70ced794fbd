"""Searches for a tiling by frequency intervals, a whole level of boxes at a time.

A box on which no scalings are found is cut in frequency if its width is to blame, and else along a parameter.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._check.frequency.enclosure import Boxes
from ..._check.frequency.inequality import Inequality, Scalings
from ..._check.frequency.stability import FAR, first_edges, is_stable_at, middles, typical_rates
from ..._check.frequency.tiling import LEAF, Tiling, first_boxes
from ..._loop.condition import PeakGain, PoleRegion
from ..._loop.lft import Lft
from .climb import Witness, highest_gain, levels, outermost_pole
from .scalings import DONE, Fit, Scaler, tops

#: The unknowns of full scalings grow with the square of a parameter's ports. Past this many, those are
#: grouped.
UNKNOWNS = 300
#: The width in frequency is to blame where the top eigenvalue at the centre is below this share of the box's.
BLAME = 0.6
#: It is not if it adds less than this, and less than a parameter's misfit does.
NARROW = 0.03
#: The search ends after this many boxes, or cuts of parameters, for a loop of up to `SMALL` states and ports.
#: A larger loop gets fewer, down to the `LEAST` share of those.
BOXES, CUTS, SMALL, LEAST = 30_000, 1_500, 20, 0.03
#: No interval is cut below this share of its frequency, no parameter below this width, and no box this often.
NARROWEST, THINNEST, LEVELS = 1e-13, 2.0**-20, 120
#: Where each parameter's value fits, this share of its weight decides which is cut.
TIE = 0.01
#: A G past this stands for a D near zero, which a search would not leave. A narrower cell then starts afresh.
TRAPPED = 1e3
#: The boxes from which a climb starts.
STARTS = 3


class IntervalOutcome(NamedTuple):
    """A tiling, which has yet to be checked, or else the worst plant near where the search stuck.

    The search was `exhausted` if it reached its limit on work.
    """

    tiling: Tiling | None
    witness: Witness | None = None
    exhausted: bool = False


class _Level(NamedTuple):
    """What is known of some boxes: the entries of their scalings, and for which kinds of blocks those are.

    `axes` are as in a `Tiling`. Of a box that failed, `excess` is the top eigenvalue at its centre frequency,
    and `worst` the plant that its eigenvectors point to.
    """

    L: Array
    G: Array
    kinds: Array
    axes: Array
    excess: Array
    worst: Array

    def pick(self, index: Array | slice) -> "_Level":
        return _Level(*(each[index] for each in self))


def prove(
    lft: Lft, measure: PoleRegion | PeakGain, pause: Callable[[], object] = lambda: None
) -> IntervalOutcome:
    """Search for a proof of a measure that `is_covered`. `pause` may raise to give up."""
    groups, centre = _groups(lft.blocks.owners), np.zeros(lft.blocks.parameters)
    inequality = Inequality(lft, measure, groups)
    if not (verdict := is_stable_at(lft, centre, inequality.region, pause)):
        return IntervalOutcome(None, Witness(centre, np.nan, verdict is False))
    if inequality.needs_boxes:
        return _TilingSearch(inequality, pause).run(groups)
    edges, nothing = np.array([0, inequality.contour.end]), np.zeros((1, len(inequality.pattern[0])), complex)
    return IntervalOutcome(Tiling(edges, np.array([LEAF]), np.zeros(0), groups, Scalings(nothing, nothing)))


def _groups(owners: Array) -> Array:
    """Label the ports of each parameter in runs, which are as long as the unknowns allow."""
    earlier, counts = np.tril(owners[:, None] == owners, -1).sum(axis=1), np.bincount(owners)
    lengths = np.arange(1, counts.max(initial=1) + 1)
    fitting = np.minimum(lengths[:, None], counts) @ counts <= max(UNKNOWNS, 2 * len(owners))
    return earlier // lengths[fitting][-1]


class _TilingSearch:
    def __init__(self, inequality: Inequality, pause: Callable[[], object]) -> None:
        self.inequality, self.pause, self.blocks = inequality, pause, inequality.lft.blocks
        self.scaler = Scaler(inequality, pause)
        self.witness: Witness | None = None
        owners = np.r_[self.blocks.owners, [each.owner for each in self.blocks.delays]]
        first = len(self.blocks.owners)
        slopes = np.r_[np.ones(first), [each.slope for each in self.blocks.delays]]
        #: For each port, the sign with which each parameter moves its block.
        self.owned = (owners[:, None] == np.arange(self.blocks.parameters)) * np.sign(slopes)[:, None]
        #: Off the imaginary axis, each parameter also changes the moduli of its dead times, by this much.
        self.stretch = abs(inequality.contour.origin * slopes[first:]) @ abs(self.owned[first:])

    def run(self, groups: Array) -> IntervalOutcome:
        inequality, contour, q = self.inequality, self.inequality.contour, self.blocks.parameters
        band = np.minimum(inequality.gain.band, contour.end) if inequality.gain else []
        edges = np.unique(np.r_[first_edges(contour, typical_rates(inequality.lft, np.zeros(q))), band])
        boxes, count = first_boxes(edges, q), len(edges) - 1
        share = np.clip((SMALL / max(inequality.encloser.size, inequality.size)) ** 2, LEAST, 1)
        nothing = np.zeros((count, len(inequality.pattern[0])), complex)
        parents = _Level(nothing, nothing, *np.full((4, count), -1))
        axes, cuts, leaves = np.zeros(0, int), np.zeros(0), []
        for _ in range(LEVELS):
            starts = range(0, len(boxes.low), self.scaler.batch)
            parts = (slice(start, start + self.scaler.batch) for start in starts)
            fitted = [self._fitted(boxes.pick(each), parents.pick(each)) for each in parts]
            level = _Level(*map(np.concatenate, zip(*fitted, strict=True)))
            failed, axes = level.axes != LEAF, np.r_[axes, level.axes]
            leaves.append(level.pick(~failed)[:2])
            if not failed.any():
                scalings = Scalings(*map(np.concatenate, zip(*leaves, strict=True)))
                return IntervalOutcome(Tiling(edges, axes, cuts, groups, scalings))
            boxes, level = boxes.pick(failed), level.pick(failed)
            places = _cuts(boxes, level.axes)
            is_stuck = bool(np.isnan(places).any())
            is_exhausted = len(axes) > share * BOXES or (axes > 0).sum() > share * CUTS
            if self._finds_witness(boxes, level, (level.axes > 0) | is_stuck | is_exhausted) or is_stuck:
                return IntervalOutcome(None, self.witness)
            if is_exhausted:
                break
            boxes, cuts = boxes.halves(level.axes, places), np.r_[cuts, places]
            parents = level.pick(np.arange(len(boxes.low)) // 2)
        return IntervalOutcome(None, self.witness, exhausted=True)

    def _fitted(self, boxes: Boxes, parents: _Level) -> _Level:
        """Fit some boxes, each from its parent's scalings if those were for the same kinds of blocks."""
        self.pause()
        inequality, triangles = self.inequality, self.inequality.triangles(boxes)
        kinds = np.where(triangles.known, triangles.real.sum(axis=1), -1)
        start, fresh = inequality.unpacked(Scalings(*parents[:2])), (kinds != parents.kinds) | (kinds < 0)
        fresh |= (parents.axes > 0) & (abs(parents.G).max(axis=1) > TRAPPED)
        start.L[fresh], start.G[fresh] = self.scaler.start(triangles.pick(fresh))
        fit = self.scaler.fit(triangles, start)
        failed, excess = fit.top > DONE, np.full(len(kinds), -np.inf)
        if (doubtful := failed & triangles.known).any():
            centres = inequality.triangles(_centres(boxes.pick(doubtful)))
            # A disc that the width has caused is no fault of the centre.
            alike = (centres.real == triangles.real[doubtful]).all(axis=1)
            excess[doubtful] = np.where(alike, tops(centres, fit.scalings.pick(doubtful)), -np.inf)
        misfits, worst = self._misfits(boxes, fit)
        # Without the second test, cuts would close in on the very frequency from which on a cell is too wide.
        is_narrow = fit.top - excess < np.minimum(2 * misfits.max(axis=1, initial=0), NARROW)
        of_cell = (excess >= BLAME * fit.top) | is_narrow
        # With no parameter, the cut along the first is refused later.
        parameters = misfits.argmax(axis=1) if self.blocks.parameters else 0
        axes = np.where(failed, np.where(of_cell, 1 + parameters, 0), LEAF)
        return _Level(*inequality.packed(fit.scalings), kinds, axes, excess, worst)

    def _misfits(self, boxes: Boxes, fit: Fit) -> tuple[Array, Array]:
        """Return about what halving each parameter would gain on each box, and its worst value there."""
        low, high, members = boxes.low[:, 1:], boxes.high[:, 1:], abs(self.owned)
        pp, pq, qq = fit.moments[:, :, : self.blocks.size].swapaxes(0, 1)
        values = np.clip(pq @ self.owned / (qq @ members + 1e-300), -1, 1)
        # A port's misfit counts whatever its own weight is, since that is zero at an optimum inside its
        # range.
        d = values @ self.owned.T
        misfits = (
            (pp - 2 * d * pq + d**2 * qq) / (pp + qq + 1e-300) @ members / np.maximum(members.sum(axis=0), 1)
        )
        misfits = (misfits + TIE) * (pp @ members + TIE**2 * members.any(axis=0)) * (high - low) ** 0.5
        misfits += self.stretch * (high - low)
        worst = (low + high) / 2 + (high - low) / 2 * np.clip(2 * values, -1, 1)
        return misfits, worst

    def _finds_witness(self, boxes: Boxes, level: _Level, suspect: Array) -> bool:
        """Climb from the suspect boxes, and from those whose worst plant is past the limit."""
        inequality, centres, (low, high) = (
            self.inequality,
            _centres(boxes).low,
            (each[:, 0] for each in boxes),
        )
        frequencies = np.where(np.isinf(high), low, centres[:, 0])
        widths = np.where(np.isinf(high), low, high - low)
        by_gain = inequality.in_band(low, high) & bool(inequality.gain) & np.isfinite(level.excess)
        ranks = level.excess.copy()
        if (doubtful := by_gain & (level.excess > 0)).any():
            ranks[doubtful] = levels(inequality, level.worst[doubtful], frequencies[doubtful])
            suspect = suspect | (doubtful & (ranks > 1))
        for kind in by_gain, ~by_gain & bool(self.blocks.parameters):
            if not len(chosen := np.flatnonzero(suspect & kind)):
                continue
            chosen = chosen[np.argsort(-ranks[chosen])[:STARTS]]
            theta, twice = np.vstack([level.worst[chosen], centres[chosen, 1:]]), np.tile(chosen, 2)
            if kind is by_gain:
                self.witness = highest_gain(inequality, theta, frequencies[twice], widths[twice], self.pause)
            else:
                self.witness = outermost_pole(inequality, theta, frequencies[twice], self.pause)
            if self.witness.breaks:
                return True
        return False


def _centres(boxes: Boxes) -> Boxes:
    """Return the same cells at one frequency each. That of a tail is far away."""
    low, high = boxes.low.copy(), boxes.high.copy()
    tail = np.isinf(high[:, 0])
    low[:, 0] = np.where(tail, FAR, (low[:, 0] + high[:, 0]) / 2)
    high[~tail, 0] = low[~tail, 0]
    return Boxes(low, high)


def _cuts(boxes: Boxes, axes: Array) -> Array:
    """Return where to cut each box; NaN if it cannot be cut along that axis."""
    if axes.max() >= boxes.low.shape[1]:
        return np.full(len(axes), np.nan)
    low, high = (each[np.arange(len(axes)), axes] for each in boxes)
    is_wide = np.where(axes == 0, low < (1 - NARROWEST) * high, high - low > THINNEST)
    return np.where(is_wide, np.where(axes == 0, middles(low, high), (low + high) / 2), np.nan)
