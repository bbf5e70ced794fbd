"""The prover of variances by an integral over the frequency."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ..._call.run import OutOfTimeError, Run
from ..._check.frequency.proof import FrequencyProof
from ..._check.frequency.tiling import Tiling
from ..._check.integral.bound import Integrator
from ..._check.integral_proof import Integral, IntegralProof, variance_of
from ..._check.ledger import Ledger
from ..._check.verify import Verified
from ..._loop.condition import stability_condition, stable_region
from ..._measure.delayed_cost import Costliest, costliest
from ..cells import Corner
from ..frequency.intervals import prove
from ..frequency.prover import MOST_ROWS, NUMBERS, PREFERRED_ROWS
from ..prover import Finding, Request
from .bands import bands_over
from .cells import coupled_edges, search, work_for

#: The bound aims at this share above the worst cost: with up to a `DOZEN` parameters, and with more.
GOAL, MANY_GOAL, DOZEN = 0.01, 0.05, 12
#: Past this many ports, a proof that is only loose is not worth the search for another.
MOST_PORTS = 40
#: The search leaves this share of the time for the check.
CHECK_SHARE = 0.3
#: The full search stays within this many bytes. Under a lower limit it does less work.
MEMORY = 5e8
#: Peak gains are tried where the cells end above this multiple of the worst cost.
LOOSE = 4.0

SHORT = "The search for a bound on the cost reached its limit on work, so the bound is above its goal."
CUT_SHORT = "The time limit stopped the search for a bound on the cost, so the bound is above its goal."
UNBOUNDED = "The loop is proved stable, but no finite bound on its cost was found."


class Integrals:
    """Stability by frequency intervals, and a bound on the integral of the response's squared norm."""

    def applies(self, request: Request, found: Finding) -> bool:
        """To the variances of a model that has no vertices, unless it is too large."""
        loops = request.own
        if not (request.constant and request.condition.bounds_variance) or loops.has_vertices:
            return False
        if not (lfts := loops.lfts):
            return False
        rows = max(lft.loop.X.shape[0] + max(lft.loop.D.shape) for lft in lfts)
        if found.verified and (rows > PREFERRED_ROWS or max(lft.blocks.size for lft in lfts) > MOST_PORTS):
            return False
        return bool(rows <= MOST_ROWS and 8 * NUMBERS * rows**2 <= request.run.settings.memory_limit)

    def prove(self, request: Request) -> Finding:
        """Prove each part stable, find its costliest plant, and bound its integral."""
        lfts, run, limit = request.own.lfts or [], request.run, request.condition.variance
        tilings = []
        for index, lft in enumerate(lfts):
            tiling, witness, exhausted = prove(lft, stable_region(lft.discrete), run.remaining)
            if tiling is None:
                refuted = witness is not None and witness.breaks
                unstable = witness and Corner(index, witness.theta)
                return Finding(None, unstable, refuted, is_marginal=not (refuted or exhausted))
            tilings.append(tiling)

        found = [costliest(lft, None, run.remaining) for lft in lfts]
        goal = GOAL if max(lft.blocks.parameters for lft in lfts) <= DOZEN else MANY_GOAL

        def highest() -> float:
            return max(each.cost for each in found)

        def target(cost: float) -> float:
            return max(cost, highest()) * (1 + goal) if limit is None else limit

        integrals, is_cut_short, ledger = [], False, Ledger()
        for index, (lft, tiling) in enumerate(zip(lfts, tilings, strict=True)):
            if highest() == np.inf or highest() > target(0.0):
                break
            with run.keeping(1 - (1 - CHECK_SHARE) / (len(lfts) - index)):
                integral, found[index] = _integral(ledger.integrator(lft), tiling, found[index], target, run)
                is_cut_short |= run.expired
            if integral is None:
                break
            integrals.append(integral)

        index = int(np.argmax([each.cost for each in found]))
        worst, proof = Corner(index, *found[index]), IntegralProof(request.condition, tuple(integrals))
        outcome = len(integrals) == len(lfts) and run.verify(request.loops, [proof], ledger)
        verified = outcome if isinstance(outcome, Verified) else None
        if limit is not None:
            return Finding(verified, worst, refuted=worst.cost > limit)
        if verified:
            tight = verified.bound <= target(0.0)
            return Finding(
                verified, worst, tight=tight, note="" if tight else CUT_SHORT if is_cut_short else SHORT
            )
        stable = request.verified(FrequencyProof(stability_condition(lfts[0].discrete), tuple(tilings)))
        is_infinite = any(lft.has_feedthrough for lft in lfts)
        return Finding(stable, worst, tight=is_infinite, note="" if is_infinite else UNBOUNDED)


def _integral(
    integrator: Integrator, stability: Tiling, worst: Costliest, target: Callable[[float], float], run: Run
) -> tuple[Integral | None, Costliest]:
    """Return the best integral that the work allows, if any, and the costliest plant that was met."""
    lft = integrator.lft
    work = work_for(lft) * min(1.0, run.settings.memory_limit / MEMORY)
    partition, worst = search(integrator, worst, target, run.remaining, work)
    integral = partition and Integral(stability, (), partition)
    is_good = partition and partition.bound <= max(LOOSE * worst.cost, target(worst.cost))
    if is_good or worst.cost > target(worst.cost) or not lft.blocks.parameters:
        return integral, worst
    with suppress(*[OutOfTimeError] * bool(integral)):
        edges = coupled_edges(integrator)
        if len(edges) > 1 and (bands := bands_over(lft, edges, worst.point, run.remaining)):
            rest = search(
                integrator, worst, lambda cost: 2 * cost, run.remaining, work / 4, edges[-1]
            ).partition
            other = rest and Integral(stability, bands, rest)
            if other and (not integral or variance_of(lft, other) < variance_of(lft, integral)):
                return other, worst
    return integral, worst
