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

#: The most ports of one parameter that share full scalings, whose unknowns grow with the square of that.
GROUP = 8
#: The width in frequency is to blame where the top eigenvalue at the centre is below this share of the box's.
BLAME = 0.6
#: The search ends after this many boxes, or this many cuts of parameters, for loops with up to `SMALL` rows.
BOXES, CUTS, SMALL = 30_000, 1_500, 20
#: No interval is cut below this share of its frequency, no parameter below this width, and no box this often.
NARROWEST, THINNEST, LEVELS = 1e-13, 2.0**-20, 120
#: The boxes from which a climb starts.
STARTS = 3


class Outcome(NamedTuple):
    """A tiling, which has yet to be checked, or else the worst plant near where the search stuck.

    The search was `exhausted` if it reached its limit on work.
    """

    tiling: Tiling | None
    witness: Witness | None = None
    exhausted: bool = False


def prove(lft: Lft, measure: PoleRegion | PeakGain, pause: Callable[[], object] = lambda: None) -> Outcome:
    """Search for a proof of a measure that `is_covered`. `pause` may raise to give up."""
    owners, centre = lft.blocks.owners, np.zeros(lft.blocks.parameters)
    groups = np.tril(owners[:, None] == owners, -1).sum(axis=1) // GROUP
    inequality = Inequality(lft, measure, groups)
    if not (verdict := is_stable_at(lft, centre, inequality.region, pause)):
        return Outcome(None, Witness(centre, np.nan, verdict is False))
    if not (inequality.gain or lft.blocks.parameters) or not inequality.size:
        # The count of the poles is the whole proof.
        edges, nothing = (
            np.array([0, inequality.contour.end]),
            np.zeros((1, len(inequality.pattern[0])), complex),
        )
        return Outcome(Tiling(edges, np.array([LEAF]), np.zeros(0), groups, Scalings(nothing, nothing)))
    return _Search(inequality, groups, pause).run()


class _Search:
    def __init__(self, inequality: Inequality, groups: Array, pause: Callable[[], object]) -> None:
        self.inequality, self.groups, self.pause = inequality, groups, pause
        self.scaler, self.blocks = Scaler(inequality, pause), inequality.lft.blocks
        self.witness: Witness | None = None
        self.rates = typical_rates(inequality.lft, np.zeros(self.blocks.parameters))
        # Which parameter each port belongs to, signed as it moves the port's block.
        owners, slopes = (
            np.r_[self.blocks.owners, [each.owner for each in self.blocks.delays]],
            np.r_[np.ones(len(self.blocks.owners)), [each.slope for each in self.blocks.delays]],
        )
        self.owned = (owners[:, None] == np.arange(self.blocks.parameters)) * np.sign(slopes)[:, None]

    def run(self) -> Outcome:
        inequality, contour = self.inequality, self.inequality.contour
        band = np.minimum(inequality.gain.band, contour.end) if inequality.gain else []
        edges = np.unique(np.r_[first_edges(contour, self.rates), band])
        boxes, share = first_boxes(edges, self.blocks.parameters), min(1, SMALL / inequality.encloser.size)
        # Each box starts from its parent's scalings, if those were for the same kinds of blocks.
        unknown = np.zeros((len(boxes.low), len(inequality.pattern[0])), complex)
        starts, kinds = Scalings(unknown, unknown), np.full(len(boxes.low), -1)
        all_axes, all_cuts, found = [], [], []
        for _ in range(LEVELS):
            batch = inequality.encloser.batch
            parts = [slice(start, start + batch) for start in range(0, len(kinds), batch)]
            results = [self._fitted(boxes.pick(each), starts.pick(each), kinds[each]) for each in parts]
            L, G, kinds, axes, excess, guesses = map(np.concatenate, zip(*results, strict=True))
            failed = axes != LEAF
            all_axes.append(axes)
            found.append((L[~failed], G[~failed]))
            if not failed.any():
                scalings = Scalings(*map(np.concatenate, zip(*found, strict=True)))
                axes, cuts = np.concatenate(all_axes), np.concatenate([np.zeros(0), *all_cuts])
                return Outcome(Tiling(edges, axes, cuts, self.groups, scalings))
            boxes, axes = boxes.pick(failed), axes[failed]
            cuts = _cuts(boxes, axes)
            stuck = bool(np.isnan(cuts).any())
            self._climb(boxes, guesses[failed], excess[failed], (axes != 0) | stuck)
            if stuck or (self.witness and self.witness.breaks):
                return Outcome(None, self.witness)
            all_cuts.append(cuts)
            every = np.concatenate(all_axes)
            if len(every) > BOXES * share**2 or (every > 0).sum() > CUTS * share**2:
                break
            twice = np.flatnonzero(failed).repeat(2)
            boxes, starts, kinds = boxes.halves(axes, cuts), Scalings(L, G).pick(twice), kinds[twice]
        return Outcome(None, self.witness, exhausted=True)

    def _fitted(self, boxes: Boxes, starts: Scalings, kinds: Array) -> tuple[Array, ...]:
        """Return each box's L, G, kind, axis to cut, top eigenvalue at the centre, and worst theta."""
        self.pause()
        inequality, triangles = self.inequality, self.inequality.triangles(boxes)
        start, own = inequality.unpacked(starts), np.where(triangles.known, triangles.real.sum(axis=1), -1)
        fresh = (own != kinds) | (own < 0)
        start.L[fresh], start.G[fresh] = self.scaler.start(triangles.pick(fresh))
        fit = self.scaler.fit(triangles, start)
        failed, excess = fit.top > DONE, np.full(len(own), -np.inf)
        if (doubtful := failed & triangles.known).any():
            centres = _centres(boxes.pick(doubtful))
            at_centres = inequality.triangles(centres)
            # A disc that the width has caused is no fault of the centre.
            alike = (at_centres.real == triangles.real[doubtful]).all(axis=1)
            excess[doubtful] = np.where(alike, tops(at_centres, fit.scalings.pick(doubtful)), -np.inf)
        axes = np.where(excess < BLAME * fit.top, 0, 1 + self._weightiest(boxes, fit))
        low, high, ports = boxes.low[:, 1:], boxes.high[:, 1:], self.blocks.size
        guesses = np.where(fit.pushes[:, :ports] @ self.owned > 0, high, low)
        return *inequality.packed(fit.scalings), own, np.where(failed, axes, LEAF), excess, guesses

    def _weightiest(self, boxes: Boxes, fit: Fit) -> Array | int:
        """Return the parameter that each box owes most to. With none, a cut along it is refused later."""
        if not self.blocks.parameters:
            return 0
        widths = (boxes.high - boxes.low)[:, 1:]
        weights = (fit.weights[:, : self.blocks.size] + 1e-3) @ abs(self.owned)
        return (weights * widths**0.25).argmax(axis=1)

    def _climb(self, boxes: Boxes, guesses: Array, excess: Array, suspect: Array) -> None:
        """Look for a witness from the suspect boxes, and those whose worst plant is past the limit."""
        inequality, centres = self.inequality, _centres(boxes)
        low, high = boxes.low[:, 0], boxes.high[:, 0]
        frequencies = np.where(np.isinf(high), low, centres.low[:, 0])
        counted = inequality.in_band(low, high) & bool(inequality.gain) & np.isfinite(excess)
        ranks = excess.copy()
        if (doubtful := counted & (excess > 0)).any():
            ranks[doubtful] = levels(inequality, guesses[doubtful], frequencies[doubtful])
            suspect = suspect | (doubtful & (ranks > 1))
        for of_gain in True, False:
            chosen = np.flatnonzero(suspect & (counted == of_gain))
            chosen = chosen[np.argsort(-ranks[chosen])[:STARTS]]
            if not len(chosen) or (self.witness and self.witness.breaks):
                continue
            theta, near = (
                np.vstack([guesses[chosen], centres.low[chosen, 1:]]),
                np.tile(frequencies[chosen], 2),
            )
            if of_gain:
                widths = np.tile(np.where(np.isinf(high), low, high - low)[chosen], 2)
                self.witness = highest_gain(inequality, theta, near, widths, self.pause)
            elif self.blocks.parameters:
                self.witness = outermost_pole(inequality, theta, near, self.pause)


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
