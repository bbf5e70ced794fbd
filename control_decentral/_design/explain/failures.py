"""What to tell the user when a search has found no controller that it could prove."""

from collections.abc import Sequence

import numpy as np

from ..._base.adi import FAST_STEPS, ritz_values
from ..._base.arrays import Array, Matrix, in_form
from ..._call.errors import InfeasibleError, MissingWeightError
from ..._call.run import OutOfTimeError
from ..._lmi.balance import balance
from ..._loop.channels import COST, Poles
from ..._loop.loops import LoopSet
from ..._loop.sets import ScenarioSet
from ..._measure.regions import loops_over, nominal_place, own_regions
from ..._spec.requirements import Goal
from ..._tune.local_search import Optimum
from ...conic import Solution
from ..refinement import Refinement, Trial
from ..verdicts import Reached, touched_end, touching_advice, worst_figure
from .diagnosis import (
    UNRELAXED,
    advice,
    lost_control,
    names_of,
    nearly_stuck,
    place_name,
    slow_mode,
    unweighted,
    wider_set,
)
from .integral import zero_near_origin

CONSTANT_SEARCH = 'for constant parameters try lyapunov="parameter-dependent"'
LOCAL = "It is a local search, so a controller may still exist."
RINGING = (
    "At this size it estimates the cost, and cannot tell a very lightly damped loop from an unstable one."
)
#: Without a weight on the controls, a gain has run away if it makes the loop this much faster than the plant,
#: once a descent has settled to the second.
RUNAWAY, SETTLED = 1e4, 1e-10
#: A figure within this share of its limit is given by its distance, since a few digits could not show that.
CLOSE = 5e-3


def without_runaways(refinement: Refinement, candidates: Sequence[Optimum]) -> Sequence[Optimum]:
    """Drop the candidates whose gain grows without bound for want of a weight.

    Raise if that is all of them.
    """
    task = refinement.problem.task
    if task.discrete or not candidates:
        return candidates
    if (fault := unweighted(task)) is None:
        return candidates
    kept = []
    for candidate in candidates:
        end = refinement.search.polished(refinement.form, candidate.parameters, refinement.limits, SETTLED)
        if not has_run_away(refinement, (end or candidate).parameters):
            kept.append(candidate)
    if not kept:
        raise MissingWeightError(
            f"The gain kept growing, until the loop was over {RUNAWAY:,.0f} times as fast as the plant, and "
            f"the search was stopped. A control weight is missing: there is {fault}; or limit the gain by a "
            "requirement, such as MaxFrequency."
        )
    return kept


def has_run_away(refinement: Refinement, parameters: Array) -> bool:
    """Whether a controller makes the loop far faster than the plant, and than its LQR."""
    plant, search, region = (
        refinement.problem.task.plant,
        refinement.search,
        nominal_place(refinement.problem).region,
    )
    rate = balance(plant.map(abs)).rates.max() if search.is_sketched else search.reference().band[1] / 2
    fastest = max(_fastest_pole(in_form(plant.A, search.is_sketched)), rate)
    X = loops_over(region, refinement.form.controller(parameters), Poles()).mean(search.is_sketched).X
    return not _fastest_pole(X) < RUNAWAY * fastest


def _fastest_pole(X: Matrix) -> float:
    """Return the size of the fastest pole; of a sparse matrix, roughly."""
    if isinstance(X, np.ndarray):
        return float(abs(np.linalg.eigvals(X)).max())
    start = np.random.default_rng(0).standard_normal(X.shape[0])
    return float(abs(ritz_values(X.dot, start, FAST_STEPS)).max())


def search_failure(
    refinement: Refinement,
    goals: Sequence[Goal],
    candidates: Sequence[Optimum],
    trials: Sequence[Trial],
    solution: Solution | None,
) -> InfeasibleError:
    """Return the error that says how far a refinement got."""
    if not candidates:
        sentences = _unstabilized(refinement)
    elif goals and not candidates[0].keeps_limits:
        sentences = _unmet(refinement, goals, candidates[0])
    else:
        sentences = _unproved(refinement, candidates[0], trials)
    return InfeasibleError(" ".join(filter(None, sentences)).strip(), solution)


def _unstabilized(refinement: Refinement) -> list[str]:
    problem = refinement.problem
    failure = (
        f"The search found no {_noun(refinement)} within the structure that stabilizes all the plants it "
        "tried."
    )
    if cause := _hard_plant(refinement):
        return [failure, cause]
    wider = wider_set(problem)
    remedies = [CONSTANT_SEARCH] if wider and not problem.constant else []
    ringing = RINGING if refinement.search.is_sketched else ""
    return [failure, wider, ringing, LOCAL, _remedies(refinement, *remedies)]


def _unmet(refinement: Refinement, goals: Sequence[Goal], closest: Optimum) -> list[str]:
    if touched := _touched(refinement, goals, closest):
        return touched
    cause = slow_mode(refinement.problem, refinement.run, refinement.requirements)
    remedies = _remedies(refinement, "relax a little further than that")
    rest = [cause] if cause else [wider_set(refinement.problem), LOCAL, remedies]
    return [_conflict(refinement, goals, closest), *rest]


def _touched(refinement: Refinement, goals: Sequence[Goal], closest: Optimum) -> list[str]:
    """Name a limit that the gain equals at an end of the frequency axis, also if the controller changes."""
    place, parameters = nominal_place(refinement.problem), closest.parameters
    changed = parameters * np.random.default_rng(0).uniform(0.99, 1.01, len(parameters))
    for goal in goals:
        ends = {touched_end(goal, place, refinement.form.controller(each)) for each in (parameters, changed)}
        if len(ends) == 1 and (end := ends.pop()):
            fault = (
                f"The loop must touch the limit of {goal.condition.name}: at {end} its gain equals that "
                "limit, and no change of the controller's numbers moves it."
            )
            return [fault, touching_advice(goal, end)]
    return []


def _unproved(refinement: Refinement, best: Optimum, trials: Sequence[Trial]) -> list[str]:
    problem, noun = refinement.problem, _noun(refinement)
    if unmet := min((each.unmet for each in trials if each.verified), key=len, default=()):
        failure = (
            f"The search found no {noun} for which it could prove {names_of(unmet)}, although one meets that "
            "at the plants it tried."
        )
    else:
        failure = (
            f"The search found a {noun} that stabilizes the plants it tried, but no proof that covers the "
            "whole set."
        )
    # A note goes on to speak of the bound, and here there is none.
    notes = dict.fromkeys(each.note.partition(", so")[0] + "." for each in trials if each.note)
    loops = LoopSet(problem.task.plants, refinement.form.controller(best.parameters))
    parts = [loops.of(channel).hulls[0] for channel in [each.channel for each in unmet] or [COST]]
    if any(part.relaxed and part.varying for part in parts):
        return [failure, *notes, UNRELAXED]
    if not unmet and (cause := _hard_plant(refinement)):
        return [failure, *notes, cause]
    remedies = [CONSTANT_SEARCH] * (not problem.has_own_matrices) + ["relax the requirement"] * bool(unmet)
    return [failure, *notes, wider_set(problem), LOCAL, _remedies(refinement, *remedies)]


def _noun(refinement: Refinement) -> str:
    return "controller" if refinement.form.order else "gain"


def _hard_plant(refinement: Refinement) -> str:
    """Name a plant of the set that this form of controller can hardly stabilize, if one is found."""
    problem, run = refinement.problem, refinement.run
    slow_zero = zero_near_origin(problem, refinement.form) if len(refinement.form.integrated) else ""
    return slow_zero or lost_control(problem, run) or nearly_stuck(problem, run)


def _remedies(refinement: Refinement, *first: str) -> str:
    """Return the sentence with the remedies that apply to this call."""
    task, form, remedies = refinement.problem.task, refinement.form, list(first)
    remedies += ["allow more links in the structure"] * (not task.mask.all())
    remedies += ["remove the ties"] * bool(task.ties.any())
    remedies += ["widen the bounds in dynamics"] * (form.bounds is not None)
    if task.plants.count > 1:
        scenarios = isinstance(task.plants, ScenarioSet)
        remedies.append("leave out a scenario" if scenarios else "reduce the uncertainty")
    # Stations of a plant's order can do all that any linear controller can, at one plant.
    orders = [len(station.states) for station in form.architecture.stations]
    is_full = (
        form.has_free_states and task.plants.count == 1 and len(orders) == 1 and orders[0] >= task.plant.order
    )
    sees_all = task.state_mask is not None and task.state_mask.all()
    if task.mask.any() and not (sees_all or is_full):
        remedies.append(f"give the controller {'more ' * form.has_free_states}states with dynamics=Order(k)")
    return advice(remedies)


def _conflict(refinement: Refinement, goals: Sequence[Goal], closest: Optimum) -> str:
    """Name the requirements that fail alone, or else those that fail together, with the values reached."""
    form, search, run = refinement.form, refinement.search, refinement.run

    def reached(goal: Goal, found: Optimum) -> Reached:
        goal = goal._replace(figure=goal.reach or goal.figure)
        return worst_figure(
            goal, form.controller(found.parameters), own_regions(refinement.problem), run.remaining
        )

    try:
        excesses = (
            search.local_search(form, refinement.limits)
            .objective(closest.parameters)
            .excesses(closest.parameters)
        )
        broken = [
            goal
            for goal, limit in zip(goals, refinement.limits, strict=True)
            if excesses[goal.condition] + limit.slack > closest.excess / 2
        ]
        alone = []
        for goal in broken if len(goals) > 1 else ():
            found = search.polished(
                form, closest.parameters[: form.size], refinement.limits_for([goal.condition])
            )
            if found and not found.keeps_limits and not run.expired:
                alone.append(reached(goal, found))
        listed = alone or [reached(goal, closest) for goal in broken]
    except OutOfTimeError:
        return (
            f"The search did not meet {names_of(refinement.requirements)}, and the time limit left no room "
            "to find out why."
        )
    is_met = not any(each.is_past for each in listed)
    if alone and not is_met:
        listed = [each for each in alone if each.is_past]
    together = len(listed) > 1 and not alone
    values = "; ".join(
        f"{each.goal.condition.name}: {_figure(each)}"
        + f" at {place_name(each.place)}" * (refinement.problem.task.plants.count > 1)
        for each in listed
    )
    how = (
        "What the closest controller reached"
        if together
        else "The best that it reached" + " for each alone" * (len(listed) > 1)
    )
    inner = (
        " In discrete time, that counts the convex region that is proved, which lies inside the exact one."
    )
    names = names_of([each.goal.condition for each in listed]) + " together" * together
    failure = f"The search did not meet {names}."
    if is_met:
        failure = f"The search met {names} at the plants it tried, but with less room than a proof needs."
    return (
        f"{failure} {how}, in the worst case, is {values}."
        f"{inner * any(each.goal.reach is not None for each in listed)}"
    )


def _figure(reached: Reached) -> str:
    goal = reached.goal
    distance = abs(reached.figure - goal.limit)
    if not distance < CLOSE * abs(goal.limit):
        return goal.shown(reached.figure)
    side = "past" if reached.is_past else "inside"
    return f"{goal.shown(reached.figure)}, which is {100 * distance / abs(goal.limit):.2g} % {side} the limit"
