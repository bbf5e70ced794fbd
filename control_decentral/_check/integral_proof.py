"""The proof of a variance of a whole set of loops, with their true dead times."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._loop.condition import Condition, PeakGain, stable_region
from .._loop.lft import Lft
from .._loop.loops import LoopSet
from .checking import REJECTED, Checking, Rejection
from .frequency.tiling import Tiling, holds
from .integral.bound import Integrator, Partition, bounds_integral
from .integral.expansion import SUM_ROUNDING


class Band(NamedTuple):
    """The gain is below `limit` from the end of the last band, or from zero, up to the frequency `end`."""

    end: float
    limit: float
    tiling: Tiling


class Integral(NamedTuple):
    """For one LFT: its stability, peak gains at the lowest frequencies if needed, and the rest's integral."""

    stability: Tiling
    bands: tuple[Band, ...]
    partition: Partition


@dataclass(frozen=True, eq=False)
class IntegralProof:
    """A variance, with an integral for each connected part of the set."""

    condition: Condition
    integrals: tuple[Integral, ...]


def check_integrals(loops: LoopSet, proof: IntegralProof, checking: Checking) -> float | Rejection:
    """Return the highest variance of any part."""
    lfts = loops.lfts
    if not lfts or len(lfts) != len(proof.integrals) or not proof.condition.bounds_variance:
        return REJECTED
    for done, (lft, integral) in enumerate(zip(lfts, proof.integrals, strict=True)):
        integrator = checking.ledger.integrator(lft) if checking.ledger else Integrator(lft)
        if not is_proved(integrator, integral, partial(checking.report, done, len(lfts))):
            return REJECTED
    return max(map(variance_of, lfts, proof.integrals))


def is_proved(integrator: Integrator, integral: Integral, pause: Callable[[], object] = bool) -> bool:
    """Whether all the plants of an LFT are stable, and within `variance_of` this integral."""
    lft, start = integrator.lft, 0.0
    for end, limit, tiling in integral.bands:
        if not (start < end and holds(lft, PeakGain(limit, band=(start, end)), tiling, pause)):
            return False
        start = end
    is_stable = holds(lft, stable_region(lft.discrete), integral.stability, pause)
    return is_stable and bounds_integral(integrator, integral.partition, start, pause)


def variance_of(lft: Lft, integral: Integral) -> float:
    """Return the variance that an integral claims. |T|^2 is at most T's rank times its squared gain."""
    rank = min(lft.loop.D.shape) - lft.blocks.size
    widths = np.diff([0.0, *(each.end for each in integral.bands)])
    peaks = np.square([each.limit for each in integral.bands]) @ widths
    return float(integral.partition.bound + (1 + SUM_ROUNDING) * rank * peaks / np.pi)
