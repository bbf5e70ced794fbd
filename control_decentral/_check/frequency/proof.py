"""The proof by frequency intervals of a whole set of loops."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..._loop.condition import Condition, Variance
from ..._loop.loops import LoopSet
from ..._loop.polynomial import piece_lfts
from ..checking import REJECTED, Checking, Rejection
from .tiling import Tiling, holds


@dataclass(frozen=True, eq=False)
class FrequencyProof:
    """A region of poles or a peak gain, with a tiling for each piece of the set."""

    condition: Condition
    tilings: tuple[Tiling, ...]


def check_frequency(loops: LoopSet, proof: FrequencyProof, checking: Checking) -> float | Rejection:
    """Check each tiling. No variance is proved."""
    pieces, measure = piece_lfts(loops), proof.condition.measure
    if not pieces or len(pieces) != len(proof.tilings) or isinstance(measure, Variance):
        return REJECTED
    for done, (piece, tiling) in enumerate(zip(pieces, proof.tilings, strict=True)):
        if not holds(piece.lft, measure, tiling, partial(checking.report, done, len(pieces))):
            return REJECTED
    return np.inf
