"""The prover by frequency intervals."""

from dataclasses import dataclass

import numpy as np

from ..._check.frequency.proof import FrequencyProof
from ..._check.frequency.tiling import is_covered
from ..._loop.channels import Poles
from ..._loop.condition import Variance
from ..._loop.feedback import Feedback
from ..._loop.loops import LoopSet
from ..._loop.polynomial import PieceLft, piece_lfts
from ..._loop.sets import PlantSet, hulls
from ..cells import Corner
from ..prover import Finding, Request
from .intervals import prove

#: The most rows of a loop's system matrix where Lyapunov matrices could serve instead, and where none could.
PREFERRED_ROWS, MOST_ROWS = 200, 1000
#: The search holds this many real numbers for each entry of that matrix.
NUMBERS = 150
EXHAUSTED = "The proof by frequency intervals was stopped by its limit on work."


@dataclass(frozen=True)
class FrequencyIntervals:
    """Scalings that vary with frequency, where cells would have from `fewest` to `most` dimensions."""

    fewest: int = 0
    most: float = np.inf

    def applies(self, request: Request, found: Finding) -> bool:
        """To regions of poles and to peak gains, for constant parameters."""
        measure, loops = request.condition.measure, request.own
        if not request.constant or isinstance(measure, Variance):
            return False
        dimensions = max(len(each.shape) for each in loops.pieces) if loops.has_vertices else 0
        if not self.fewest <= dimensions <= self.most:
            return False
        affordable = (request.run.settings.memory_limit / (8 * NUMBERS)) ** 0.5
        pieces = _pieces(loops, min(PREFERRED_ROWS if loops.has_vertices else MOST_ROWS, affordable))
        return bool(pieces) and all(is_covered(each.lft, measure) for each in pieces)

    def prove(self, request: Request) -> Finding:
        """Tile the frequencies and parameters of each piece of the set."""
        measure, tilings = request.condition.measure, []
        assert not isinstance(measure, Variance)
        for index, (lft, point) in enumerate(piece_lfts(request.own) or ()):
            tiling, witness, exhausted = prove(lft, measure, request.run.remaining)
            if tiling is None:
                refuted = witness is not None and witness.breaks
                worst = witness and Corner(index, point(witness.theta))
                note = EXHAUSTED if exhausted else ""
                return Finding(None, worst, refuted, note=note, is_marginal=not (refuted or exhausted))
            tilings.append(tiling)
        return Finding(request.verified(FrequencyProof(request.condition, tuple(tilings))))


def is_within_reach(plants: PlantSet) -> bool:
    """Whether the prover will take a set's loops, with room for the states of a controller and of weights."""
    if not all(each.has_vertices for each in hulls(plants)):
        return True
    if plants.nominal.order > PREFERRED_ROWS / 2:
        return False
    gain = np.random.default_rng(0).standard_normal(plants.nominal.D22.shape[::-1])
    return bool(_pieces(LoopSet(plants, Feedback.static(gain), Poles()), PREFERRED_ROWS / 2))


def _pieces(loops: LoopSet, rows: float) -> list[PieceLft]:
    """Return the LFT of each piece, or nothing if the system matrix of one has more than some rows."""
    if loops.has_vertices and loops.plants.nominal.order > rows:
        return []
    pieces = piece_lfts(loops) or []
    fit = all(each.lft.loop.X.shape[0] + max(each.lft.loop.D.shape) <= rows for each in pieces)
    return pieces if fit else []
