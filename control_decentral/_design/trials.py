"""The controllers that refinement proves, in order, and the choice among them.

First come the convex design and the ends of the search. Only if none has a tight proof do others follow.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._base.arrays import Array
from .._base.memory import TooLargeError
from .._call.run import OutOfTimeError
from .._check.verify import Verified
from .._loop.sets import hulls
from .._prove.expansion import has_many_parameters
from .._spec.requirements import Goal
from .._tune.gains import Gains
from .._tune.local_search import Optimum
from .common_bound import CommonBound, best_of
from .convex import ConvexDesign, Outcome
from .explain.closest import attach_closest
from .explain.failures import search_failure, without_runaways
from .refinement import RESERVE, Refinement, Trial
from .routes import convex_obstacle


def best_trial(
    refinement: Refinement, goals: Sequence[Goal], convex: Outcome, starts: Sequence[Array] = ()
) -> Trial:
    """Return the trial with the lowest bound, or raise. Any `starts` replace the usual ones."""
    run, trials = refinement.run, [_trial_of(refinement, convex.verified)] if convex.verified else []
    known = [each.parameters for each in trials]
    candidates, is_cut = list[Optimum](), False
    try:
        with run.keeping(RESERVE):
            candidates, is_cut = _candidates(refinement, known, starts), run.expired
        for trial in refinement.trials(candidates, trials[0].bound if trials else np.inf):
            trials.append(trial)
        trials.extend(refinement.from_start(best_of(trials)))
        # With many parameters the search's own end stands, however loose its bound.
        is_wide = refinement.problem.constant and has_many_parameters(refinement.problem.task.plants)
        if is_wide and (best := best_of(trials)):
            return best
        if (goals or is_wide) and (constrained := _constrained_convex(refinement, _is_tight(trials))):
            trials.append(constrained)
            known = [constrained.parameters]
        _fall_back(refinement, trials, candidates, known)
    except OutOfTimeError as error:
        if best_of(trials) is None:
            raise attach_closest(error, refinement, goals, candidates) from None
        run.note("The time limit cut refinement short, so more time may give a lower bound.")
    if (best := best_of(trials)) is not None:
        return best
    if is_cut or run.expired:
        raise attach_closest(run.out_of_time(), refinement, goals, candidates)
    failure = search_failure(refinement, goals, candidates, trials, convex.solution)
    raise attach_closest(failure, refinement, goals, candidates)


def _candidates(refinement: Refinement, known: Sequence[Array], starts: Sequence[Array]) -> list[Optimum]:
    """Return the ends of the search, the best first."""
    form, search = refinement.form, refinement.search
    known = known if refinement.start is None else [refinement.start, *known]
    candidates = refinement.candidates(
        search.rough(form, starts) if starts else search.explore(form, known, refinement.limits)
    )
    if refinement.requirements and not (candidates and candidates[0].keeps_limits):
        candidates = refinement.with_less_room(refinement.from_cautious_starts(known, candidates))
    return list(without_runaways(refinement, candidates))


def _trial_of(refinement: Refinement, convex: Verified) -> Trial:
    proved = {proof.condition.name for proof in convex.proofs}
    unmet = [each for each in refinement.requirements if each.name not in proved]
    assert isinstance(refinement.form, Gains)
    return Trial(refinement.form.with_terms(kp=convex.controller.gain), convex, unmet)


def _is_tight(trials: Sequence[Trial]) -> bool:
    best = best_of(trials)
    return best is not None and best.tight


def _constrained_convex(refinement: Refinement, is_tight: bool) -> Trial | None:
    """Return the convex design with the requirements, which constant parameters did not start from.

    The search stays a little inside each limit, so on a small plant that design can beat even a tight proof.
    """
    problem, form = refinement.problem, refinement.form
    if not problem.constant or (is_tight and not refinement.search.is_small):
        return None
    if (
        form.architecture.kind != "static"
        or form.mask is not problem.task.mask
        or convex_obstacle(problem.task)
    ):
        return None
    with suppress(TooLargeError):
        if verified := ConvexDesign(problem, refinement.run).solve(refinement.requirements).verified:
            return _trial_of(refinement, verified)
    return None


def _fall_back(
    refinement: Refinement, trials: list[Trial], candidates: Sequence[Optimum], known: Sequence[Array]
) -> None:
    """Without a tight proof, prove the `known` gains anew, and then descend on the bound itself."""
    # For a large network, the semidefinite programs take far longer, and prove far less.
    is_network = refinement.search.is_sketched and refinement.problem.constant
    if _is_tight(trials) or (is_network and best_of(trials)):
        return
    trials.extend(refinement.proved(each)[0] for each in known)
    if _common_bound_may_help(refinement, best_of(trials), candidates):
        lowest = (candidates[0].parameters, candidates[0].log) if candidates else (known[0], -np.inf)
        with suppress(TooLargeError):
            for trial in CommonBound(refinement, trials, *lowest).steps():
                trials.append(trial)


def _common_bound_may_help(refinement: Refinement, best: Trial | None, candidates: Sequence[Optimum]) -> bool:
    parts = hulls(refinement.problem.task.plants)
    if len(parts) > 1 or parts[0].count == 1 or not parts[0].has_vertices:
        return False
    if best is None:
        return bool(candidates) and candidates[0].keeps_limits
    return not (best.tight or (candidates and refinement.is_near(best, candidates[0])))
