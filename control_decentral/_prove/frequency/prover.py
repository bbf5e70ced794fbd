"""The prover by frequency intervals."""

from ..._check.frequency.proof import FrequencyProof
from ..._check.frequency.tiling import is_covered
from ..._loop.condition import PeakGain, Variance
from ..._loop.lft import Lft
from ..._loop.loops import LoopSet
from ..._loop.polynomial import piece_lfts
from ..cells import Corner
from ..prover import Finding, Request
from .intervals import prove

#: The most rows of a loop's system matrix where Lyapunov matrices could serve instead, and where none could.
PREFERRED_ROWS, MOST_ROWS = 200, 1000
#: The search holds this many real numbers for each entry of that matrix.
NUMBERS = 150


class FrequencyIntervals:
    """Scalings that vary with frequency. As the `first` prover it takes only what it is best at."""

    def __init__(self, first: bool) -> None:
        self._first = first

    def applies(self, request: Request, found: Finding) -> bool:
        """To regions of poles and to peak gains, for constant parameters."""
        measure, loops = request.condition.measure, request.own
        if not request.constant or isinstance(measure, Variance):
            return False
        # A Lyapunov matrix serves all frequencies, so it has one scaling and knows of no band.
        is_lossy = isinstance(measure, PeakGain) and (
            len(measure.blocks) > 1 or measure.band != PeakGain(1).band
        )
        if self._first != (is_lossy or not loops.has_vertices):
            return False
        most = min(MOST_ROWS, (request.run.settings.memory_limit / (8 * NUMBERS)) ** 0.5)
        return is_within_reach(loops, min(most, PREFERRED_ROWS) if loops.has_vertices else most) and all(
            is_covered(each.lft, measure) for each in piece_lfts(loops) or ()
        )

    def prove(self, request: Request) -> Finding:
        """Tile the frequencies and parameters of each piece of the set."""
        measure, tilings = request.condition.measure, []
        assert not isinstance(measure, Variance)
        for index, (lft, point) in enumerate(piece_lfts(request.own) or ()):
            tiling, witness, exhausted = prove(lft, measure, request.run.remaining)
            if tiling is None:
                refuted = witness is not None and witness.breaks
                worst = witness and Corner(index, point(witness.theta))
                return Finding(None, worst, refuted, is_marginal=not (refuted or exhausted))
            tilings.append(tiling)
        return Finding(request.verified(FrequencyProof(request.condition, tuple(tilings))))


def is_within_reach(loops: LoopSet, rows: float = PREFERRED_ROWS) -> bool:
    """Whether each piece of some loops is an LFT whose system matrix has at most this many rows."""
    if loops.has_vertices and loops.plants.nominal.order > rows:
        return False
    pieces = piece_lfts(loops)
    return pieces is not None and all(_rows(each.lft) <= rows for each in pieces)


def _rows(lft: Lft) -> int:
    return int(lft.loop.X.shape[0] + max(lft.loop.D.shape))
