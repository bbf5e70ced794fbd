"""The routes of a design, from a checked problem to a verified controller or an error that says why.

The convex design needs state feedback. Refinement starts from its gain where there is one, and never ends
above its bound. Each route that a user could not guess from the call leaves a note for the summary.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.checks import listing
from .._base.memory import TooLargeError
from .._call.run import OutOfTimeError, Run
from .._check.verify import Verified
from .._lmi.sharing import shared_blocks
from .._loop.channels import COST
from .._loop.condition import cost_condition
from .._loop.plant import LARGE
from .._loop.sets import ScenarioSet, hulls
from .._loop.stations import Anatomy, stations_of
from .._loop.task import Task
from .._measure.regions import ParameterBox, loops_over, own_regions
from .._measure.worst import WorstPlantSearch
from .._prove.common import GRAMIAN_STATES
from .._read.problem import Problem
from .._spec.dynamics import Dynamics
from .._spec.requirements import Goal
from .._tune.forms import Form
from .._tune.large import is_sketchable
from .._tune.standard_forms import build_form
from .._tune.tuner import Optimum
from ..conic import Solution, Status
from .common_bound import CommonBound, best_of
from .convex import ConvexDesign, Outcome
from .explain.diagnosis import convex_failure, obstacle, unweighted
from .explain.failures import search_failure, without_runaways
from .explain.integral import require_integral_action
from .large import can_prove_cells, search_for
from .proofs import Proofs
from .refinement import RESERVE, Refinement, Trial

#: A model's cover is widened at most this often, and this share of a full search looks for a plant outside
#: it.
WIDENINGS, EFFORT = 3, 1 / 16


class Design(NamedTuple):
    """A verified controller, the task that it was proved for, and any solution of the convex design."""

    task: Task
    verified: Verified
    anatomy: Anatomy
    solution: Solution | None


def is_constant(lyapunov: Any, default: bool) -> bool:
    """Check the `lyapunov` argument, and say whether the parameters count as constant."""
    if lyapunov is None:
        return default
    if not isinstance(lyapunov, str) or lyapunov not in ("common", "parameter-dependent"):
        raise ValueError(f'lyapunov must be "common" or "parameter-dependent", but is {lyapunov!r}')
    return lyapunov != "common"


def covering(problem: Problem, design: Callable[[Problem], Design]) -> Design:
    """Design, and then search the user's own model with that controller.

    A plant outside the cover widens it.
    """
    for _ in range(WIDENINGS + 1):
        found, model = design(problem), own_regions(problem)[0]
        if problem.family is None or not isinstance(model, ParameterBox):
            return found
        landscape = WorstPlantSearch(
            model, loops_over(model, found.verified.controller, COST), cost_condition(model.discrete)
        )
        worst = landscape.search(EFFORT)
        if not problem.family.is_missed(model.values(worst.worst[None])):
            return found
        problem = problem.covered_again()
    raise unsettled_cover(problem)


def unsettled_cover(problem: Problem) -> ValueError:
    """Return the error for a model whose cover has been widened too often."""
    names = listing(problem.family.names if problem.family else ())
    return ValueError(
        f"the model of uncertainty keeps giving plants outside its cover, within the ranges of {names}; "
        "narrow the ranges, or make each nonlinear term a parameter of its own"
    )


def convex_obstacle(task: Task) -> str | None:
    """Say why the convex design does not apply to a task, unless it does."""
    if task.state_mask is None:
        fault = (
            "a TransferFunction has no states to feed back"
            if task.layout.transfer
            else (
                f"with nmeas={task.mask.shape[1]}, some measurements mix several states, or carry noise, a "
                "feedthrough or uncertainty"
            )
        )
        return (
            f"The convex design needs state feedback, but {fault}; call decentralized_h2 with refine=True "
            "for static output feedback, or with dynamics="
        )
    if task.ties.any() and shared_blocks(task) is None:
        return (
            "The convex design can tie only whole blocks, as Structure.blocks(..., shared=True) does; for "
            "the ties of this structure, call decentralized_h2 with refine=True"
        )
    return unweighted(task)


def require_convex(task: Task) -> None:
    """Refuse a task that the convex design cannot take."""
    task.require_direct(task.mask, "a static gain")
    if fault := convex_obstacle(task):
        raise ValueError(fault)


def convex_design(problem: Problem, goals: Sequence[Goal], run: Run) -> Design:
    """Return the optimum of the convex design."""
    task = problem.task
    require_convex(task)
    design = ConvexDesign(problem, run)
    outcome = design.solve([goal.condition for goal in goals])
    if (verified := outcome.verified) is None:
        raise convex_failure(problem, design, outcome, run)
    if problem.constant and task.plants.count > 1 and not isinstance(task.plants, ScenarioSet):
        try:
            finding = Proofs(problem, run).cost(verified.loops, verified.proofs)
            if finding.verified and finding.verified.bound < verified.bound:
                verified = finding.verified.joined([verified])
            run.note(finding.note)
        except OutOfTimeError:
            run.note(
                "The time limit left no room for a proof for constant parameters, so the bound is the "
                "convex design's."
            )
    return Design(task, verified, static_anatomy(task.mask), outcome.solution)


def static_anatomy(mask: Array) -> Anatomy:
    """Return the anatomy of a gain within a mask."""
    return Anatomy("static", tuple(stations_of(mask)), (), {}, {})


def refined_design(problem: Problem, dynamics: Dynamics, goals: Sequence[Goal], run: Run) -> Design:
    """Return the best verified controller that refinement finds."""
    task, requirements = problem.task, [goal.condition for goal in goals]
    form = build_form(task, dynamics, run.settings.memory_limit)
    if "ki" in form.terms and not is_sketchable(form):
        require_integral_action(problem, form, run)
    outcome, final = _convex_start(problem, form, goals, run)
    if outcome.verified and final:
        return Design(task, outcome.verified, form.anatomy, outcome.solution)
    search = search_for(problem, form, bool(goals), run)
    if (
        outcome.verified is None
        and not (outcome.shared or outcome.missed or search.is_sketched)
        and (error := obstacle(problem, run, outcome.solution))
    ):
        raise error
    known = outcome.verified.proofs if outcome.verified else ()
    refinement = Refinement(problem, form, requirements, run, search, Proofs(problem, run), known)
    best = refined(refinement, goals, outcome)
    assert best.verified is not None
    run.note(best.note)
    return Design(
        task, best.verified, form.described(best.parameters), outcome.solution if outcome.verified else None
    )


def refined(
    refinement: Refinement, goals: Sequence[Goal], convex: Outcome, starts: Sequence[Array] = ()
) -> Trial:
    """Run the steps of refinement, from the given `starts` alone if there are any."""
    form, run, search, trials = refinement.form, refinement.run, refinement.search, list[Trial]()
    first = [form.with_terms(kp=convex.verified.controller.gain)] if convex.verified else []
    if convex.verified:
        proved = {proof.condition.name for proof in convex.verified.proofs}
        trials.append(
            Trial(
                first[0],
                convex.verified,
                [each for each in refinement.requirements if each.name not in proved],
            )
        )
    candidates: Sequence[Optimum] = []
    is_cut = False
    try:
        with run.keeping(RESERVE):
            ends = search.rough(form, starts) if starts else search.explore(form, first)
            candidates = refinement.candidates(ends)
            if refinement.requirements and not (candidates and candidates[0].keeps_limits):
                candidates = refinement.from_cautious_starts(first, candidates)
            candidates, is_cut = without_runaways(refinement, candidates), run.expired
        for trial in refinement.trials(candidates, trials[0].bound if trials else np.inf):
            trials.append(trial)
        best = best_of(trials)
        # The search stays a little inside each limit, so the convex design can beat even a tight proof.
        worthwhile = refinement.problem.constant and goals and (search.is_small or not (best and best.tight))
        if worthwhile and (rival := _convex_trial(refinement)):
            first = [rival.parameters]
            trials.append(rival)
        # For a large network, the semidefinite programs take far longer, and prove far less.
        if not (best and (best.tight or (search.is_sketched and refinement.problem.constant))):
            _fall_back(refinement, trials, candidates, first)
    except OutOfTimeError:
        if best_of(trials) is None:
            raise
        run.note("The time limit cut refinement short, so more time may give a lower bound.")
    if (best := best_of(trials)) is None:
        if is_cut or run.expired:
            raise run.out_of_time()
        raise search_failure(refinement, goals, candidates, trials, convex.solution)
    return best


def _convex_trial(refinement: Refinement) -> Trial | None:
    """Return the convex design with the requirements, where it applies and has a solution."""
    problem, form = refinement.problem, refinement.form
    if form.anatomy.kind != "static" or form.mask is not problem.task.mask or convex_obstacle(problem.task):
        return None
    with suppress(TooLargeError):
        if verified := ConvexDesign(problem, refinement.run).solve(refinement.requirements).verified:
            return Trial(form.with_terms(kp=verified.controller.gain), verified)
    return None


def _fall_back(
    refinement: Refinement,
    trials: list[Trial],
    candidates: Sequence[Optimum],
    first: Sequence[Array],
) -> None:
    """Add the trials that can help where no candidate has a tight proof."""
    problem = refinement.problem
    trials.extend(refinement.proved(each)[0] for each in first)
    best, parts = best_of(trials), hulls(problem.task.plants)
    if len(parts) > 1 or parts[0].count == 1 or (best and best.tight) or not (candidates or best):
        return
    if not (best or candidates[0].keeps_limits):
        return
    if best and candidates and refinement.is_near(best, candidates[0]):
        return
    lowest = (candidates[0].parameters, candidates[0].log) if candidates else (first[0], -np.inf)
    with suppress(TooLargeError):
        for trial in CommonBound(refinement, trials, *lowest).steps():
            trials.append(trial)


def _convex_start(problem: Problem, form: Form, goals: Sequence[Goal], run: Run) -> tuple[Outcome, bool]:
    """Return the convex design where refinement has a use for it, and whether it leaves nothing to gain."""
    task, nothing = problem.task, (Outcome(None, None), False)
    separate = all(each.count == 1 for each in hulls(task.plants))
    if form.anatomy.kind != "static" or convex_obstacle(task):
        return nothing
    if (
        (problem.constant or separate)
        and task.plant.order >= LARGE
        and not (task.plants.count == 1 and task.mask.all())
        and can_prove_cells(problem, form, run)
    ):
        run.note(
            "The convex design was left out: at this size it is slower than the search, and much more "
            "conservative."
        )
        return nothing
    with suppress(TooLargeError):
        design = ConvexDesign(problem, run)
        # Where proofs are tight, the search meets the requirements for less than the convex design does.
        asked = [] if problem.constant else [goal.condition for goal in goals]
        outcome = design.solve(asked)
        if (
            outcome.verified
            and task.plant.order > GRAMIAN_STATES
            and task.plants.count > 1
            and not (problem.constant or separate)
        ):
            run.note(
                f"Past {GRAMIAN_STATES} states only a block-diagonal Lyapunov matrix serves all plants, "
                "and the convex design is the best for that. "
                'For constant parameters, lyapunov="parameter-dependent" refines at any size.'
            )
            return outcome, True
        # For a lone plant, refinement is cheap, and takes off the solver's padding and tolerance.
        solved = outcome.solution is None or (
            outcome.solution.status is Status.SOLVED and not (separate or problem.constant or outcome.shared)
        )
        return outcome, design.is_exact and solved and len(asked) == len(goals)
    return nothing
