"""The design with `minimize`: descend on the level of one requirement, and prove what is reached."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from .._base.arrays import Array, stacked
from .._call.run import OutOfTimeError
from .._check.verify import Verified
from .._loop.loops import LoopSet
from .._spec.requirements import Goal
from .._tune.limits import Limit
from .._tune.local_search import Optimum
from .._tune.search import RANDOM_STARTS, informed_starts
from .explain.closest import attach_closest
from .explain.failures import has_run_away, search_failure
from .refinement import MORE_SLACK, RESERVE, RETURNS, Refinement, Trial, ranked

#: A start's descent ends when the level's logarithm settles to the first, and that of the best at the second.
ROUGH, TOLERANCE = 3e-3, 1e-4
#: No further start is tried once this many have come this near the lowest level, or after the last count.
AGREEING, SAME, MOST_STARTS = 2, 1e-2, 6
#: The proof is tried at these multiples of the highest level found, and then between the last two.
FACTORS = (1.001, 1.005, 1.02, 1.06, 1.2, 1.6, 2.5, 6.0, 30.0)
#: A proved level is tight within this factor of one that is out of reach.
TIGHT = 1.021
#: The lowest level that is proved, which keeps the limit's square far from underflow.
LOWEST = 1e-12
RAN_AWAY = (
    "The level kept falling as the gain grew, and the loop is now far faster than the plant. To limit the "
    "gain, add a requirement such as a MaxGain to the controls, or Unmodelled."
)


def lowest_trial(refinement: Refinement, goals: Sequence[Goal], lowered: Sequence[Goal]) -> Trial:
    """Return a controller that meets the `goals`, with a proof of its level for the `lowered` ones."""
    run, trials = refinement.run, list[Trial]()
    limits = refinement.limits_for([each.condition for each in (*goals, *lowered)])
    limits[len(goals) :] = [each._replace(slack=0.0, lowered=True) for each in limits[len(goals) :]]
    with run.keeping(RESERVE):
        candidates, is_cut = _candidates(refinement, limits), run.expired
    if is_cut:
        run.note("The time limit cut the descent short, so more time may give a lower level.")
    with suppress(OutOfTimeError):
        for candidate in (each for each in candidates if each.keeps_limits):
            trials.append(_settled(refinement, limits, candidate))
            if trials[-1].verified and not trials[-1].unmet:
                run.note(RAN_AWAY if has_run_away(refinement, trials[-1].parameters) else "")
                return trials[-1]
    error = (
        run.out_of_time()
        if is_cut or run.expired
        else search_failure(refinement, goals, candidates, trials, None)
    )
    raise attach_closest(error, refinement, [*goals, *lowered], candidates)


def _candidates(refinement: Refinement, limits: Sequence[Limit]) -> list[Optimum]:
    """Descend from one start after another, until some agree. The best end comes first."""
    form, search, found = refinement.form, refinement.search, list[Optimum]()
    with suppress(OutOfTimeError):
        for start in _starts(refinement, limits[len(refinement.requirements)]):
            found = ranked([*found, *filter(None, [search.polished(form, start, limits, ROUGH)])])
            near = [each for each in found if each.keeps_limits and each.log < found[0].log + SAME]
            if refinement.run.expired or len(near) >= AGREEING or len(found) >= MOST_STARTS:
                break
    if found and (best := search.polished(form, found[0].parameters, limits, TOLERANCE)):
        found[0] = best
    return found


def _starts(refinement: Refinement, lowered: Limit) -> Iterator[Array]:
    """Yield the user's start, those that suit the variance of the lowered channel, and those of the cost."""
    form, search = refinement.form, refinement.search
    if refinement.start is not None:
        yield refinement.start
    if search.is_small:
        reference = search.reference(refinement.requirements)
        weighted = lowered.steering.channel.apply(reference.plants)
        weighted = weighted._replace(D11=0 * weighted.D11).map(lambda each: stacked(each, len(weighted.A)))
        yield from informed_starts(form, reference.of(weighted))[: 1 + form.has_free_states]
    yield from (each.parameters for each in search.explore(form, [])[:2])
    if search.is_small:
        yield from informed_starts(form, reference)
        yield from form.random_starts(reference, RANDOM_STARTS)


def _settled(refinement: Refinement, limits: Sequence[Limit], found: Optimum) -> Trial:
    """Prove a candidate. If that shows a worse plant, or a requirement too close to prove, descend again."""
    for attempt in range(RETURNS):
        trial, findings = refinement.proved(found.parameters, [each for each in limits if not each.lowered])
        learned = any([refinement.learned(each, np.inf) for each in findings])
        if trial.verified and not trial.unmet:
            verified, refuted = _with_level(
                refinement, limits, found.parameters, trial.verified, attempt < RETURNS - 1
            )
            if verified:
                return trial._replace(verified=verified)
            trial = trial._replace(unmet=[each.condition for each in limits if each.lowered])
            if not refuted:
                break
        elif not (learned or trial.unmet):
            break
        elif not learned:
            limits = [
                each._replace(slack=MORE_SLACK * each.slack) if each.condition in trial.unmet else each
                for each in limits
            ]
        if (again := refinement.again(found.parameters, limits, tolerance=TOLERANCE)) is None:
            break
        found = again
    return trial


def _with_level(
    refinement: Refinement, limits: Sequence[Limit], parameters: Array, verified: Verified, may_return: bool
) -> tuple[Verified | None, bool]:
    """Add the proof of the lowest level that has one.

    If the search `may_return`, give up as soon as a proof comes upon a worse plant, and say so.
    """
    lowered, best = [each for each in limits if each.lowered], None
    values = (
        refinement.search.local_search(refinement.form, limits).objective(parameters).excesses(parameters)
    )
    found = max(math.exp(values[each.condition] / (1 + each.condition.bounds_variance)) for each in lowered)
    low, high, factors = max(found, LOWEST), math.inf, iter(FACTORS)
    with suppress(OutOfTimeError):
        while high > TIGHT * low:
            level = math.sqrt(low * high) if best else max(found, LOWEST) * next(factors, math.inf)
            if level == math.inf:
                return None, False
            level = float(f"{level:.5g}")
            proofs, learned = _proofs_at(refinement, lowered, parameters, verified.loops, level)
            if learned and may_return and best is None:
                return None, True
            low, high, best = (low, level, verified.joined(proofs)) if proofs else (level, high, best)
    if best and high > TIGHT * max(found, LOWEST):
        refinement.run.note(f"The proof of the level is not tight: the highest level found is {found:.4g}.")
    return best, False


def _proofs_at(
    refinement: Refinement, lowered: Sequence[Limit], parameters: Array, loops: LoopSet, level: float
) -> tuple[list[Verified], bool]:
    """Return a proof of each condition at a level, or else none and whether a new plant has refuted one."""
    proofs = []
    for limit in lowered:
        finding = refinement.proofs.requirement(loops, limit.to_prove(parameters).at_level(level))
        if finding.verified is None:
            return [], refinement.learned(finding, np.inf)
        proofs.append(finding.verified)
    return proofs, False
