"""What to tell the user when a search has found no controller that it could prove."""

from collections.abc import Sequence

import numpy as np

from .._base.adi import FAST_STEPS, ritz_values
from .._base.arrays import Matrix, in_form
from .._call.errors import InfeasibleError, MissingWeightError
from .._call.run import OutOfTimeError
from .._lmi.balance import balance
from .._model.channels import COST, Poles
from .._model.loops import LoopSet
from .._model.regions import loops_over, nominal_place, own_regions
from .._model.requirements import Goal
from .._model.sets import ScenarioSet, hulls
from .._model.weights import missing_weight
from .._tune.objective import limits_of
from .._tune.tuner import Optimum
from ..conic import Solution
from .diagnosis import (
    UNRELAXED,
    advice,
    lost_control,
    names_of,
    nearly_stuck,
    place_name,
    slow_mode,
    wider_set,
)
from .refinement import Refinement, Trial
from .verdicts import Reached, worst_figure

CONSTANT_SEARCH = 'for constant parameters try lyapunov="parameter-dependent"'
LOCAL = "It is a local search, so a controller may still exist."
RINGING = (
    "At this size it estimates the cost, and cannot tell a very lightly damped loop from an unstable one."
)
#: Without a weight on the controls, a gain has run away if it makes the loop this much faster than the plant,
#: once a descent has settled to the second.
RUNAWAY, SETTLED = 1e4, 1e-10


def without_runaways(refinement: Refinement, candidates: Sequence[Optimum]) -> Sequence[Optimum]:
    """Drop the candidates whose gain grows without bound for want of a weight.

    Raise if that is all of them.
    """
    task, problem = refinement.problem.task, refinement.problem
    R = task.layout.weights.get("R") if task.layout.weighs_states else None
    if (
        not candidates
        or task.discrete
        or (fault := missing_weight(task.plant.D12, R, task.labels.controls)) is None
    ):
        return candidates
    region, kept, ratio = nominal_place(problem).region, [], 0.0
    sketched = refinement.search.is_sketched
    rate = (
        balance(task.plant.map(abs)).rates.max()
        if sketched
        else refinement.search.starts(refinement.form).rate
    )
    fastest = max(_fastest_pole(in_form(task.plant.A, sketched)), rate)
    for candidate in candidates:
        end = (
            refinement.search.polished(refinement.form, candidate.parameters, refinement.limits, SETTLED)
            or candidate
        )
        X = loops_over(region, refinement.form.controller(end.parameters), Poles()).mean(sketched).X
        speed = _fastest_pole(X) / fastest
        ratio = max(ratio, speed)
        kept += [candidate] if speed < RUNAWAY else []
    if not kept:
        raise MissingWeightError(
            f"The gain kept growing, until the loop was {ratio:.0e} times as fast as the plant, and the "
            f"search was stopped. A control weight is missing: there is {fault}; or limit the gain by a "
            "requirement, such as MaxFrequency."
        )
    return kept


def _fastest_pole(X: Matrix) -> float:
    """Return the size of the fastest pole; of a sparse matrix, roughly."""
    if isinstance(X, np.ndarray):
        return float(abs(np.linalg.eigvals(X)).max())
    return float(
        abs(ritz_values(X.dot, np.random.default_rng(0).standard_normal(X.shape[0]), FAST_STEPS)).max()
    )


def search_failure(
    refinement: Refinement,
    goals: Sequence[Goal],
    candidates: Sequence[Optimum],
    trials: Sequence[Trial],
    solution: Solution | None,
) -> InfeasibleError:
    """Return the error that says how far a refinement got."""
    problem, noun = refinement.problem, "controller" if refinement.form.order else "gain"
    if not candidates:
        covered = [CONSTANT_SEARCH] * (bool(wider_set(problem)) and not problem.constant)
        others = [
            wider_set(problem),
            RINGING * refinement.search.is_sketched,
            LOCAL,
            _remedies(refinement, *covered),
        ]
        cause = lost_control(problem, refinement.run) or nearly_stuck(problem, refinement.run)
        cause = cause or " ".join(filter(None, others))
        text = (
            f"The search found no {noun} within the structure that stabilizes all the plants it tried. "
            f"{cause}"
        )
    elif goals and not candidates[0].keeps_limits:
        cause = slow_mode(problem, refinement.run, refinement.requirements)
        cause = cause or f"{LOCAL} {_remedies(refinement, 'relax that far')}"
        text = f"{_conflict(refinement, goals, candidates[0])} {cause}"
    else:
        unmet = min((each.unmet for each in trials if each.verified), key=len, default=())
        cause = f"found a {noun} that stabilizes the plants it tried, but no proof that covers the whole set"
        if unmet:
            cause = (
                f"found no {noun} for which it could prove {names_of(unmet)}, although one meets that at "
                "the plants it tried"
            )
        constant = (
            []
            if problem.constant or all(each.count == 1 for each in hulls(problem.task.plants))
            else [CONSTANT_SEARCH]
        )
        notes = " ".join(dict.fromkeys(each.note.partition(", so")[0] + "." for each in trials if each.note))
        remedies = _remedies(refinement, *constant, *["relax the requirement"] * bool(unmet))
        found = (
            "" if unmet else lost_control(problem, refinement.run) or nearly_stuck(problem, refinement.run)
        )
        loops = LoopSet(problem.task.plants, refinement.form.controller(candidates[0].parameters))
        parts = [loops.of(channel).hulls[0] for channel in [each.channel for each in unmet] or [COST]]
        if any(part.relaxed and part.varying for part in parts):
            found = UNRELAXED
        rest = [found] if found else [wider_set(problem), LOCAL, remedies]
        text = " ".join(filter(None, [f"The search {cause}.", notes, *rest]))
    return InfeasibleError(text.strip(), solution)


def _remedies(refinement: Refinement, *first: str) -> str:
    """Return the sentence with the remedies that apply to this call."""
    task, form, remedies = refinement.problem.task, refinement.form, list(first)
    remedies += ["allow more links in the structure"] * (not task.mask.all())
    remedies += ["remove the ties"] * bool(task.ties.any())
    if task.plants.count > 1:
        scenarios = isinstance(task.plants, ScenarioSet)
        remedies.append("leave out a scenario" if scenarios else "reduce the uncertainty")
    # Stations of a plant's order can do all that any linear controller can, at one plant.
    orders = [len(station.states) for station in form.anatomy.stations]
    is_full = not form.terms and task.plants.count == 1 and len(orders) == 1 and orders[0] >= task.plant.order
    sees_all = task.state_mask is not None and task.state_mask.all()
    if task.mask.any() and not (sees_all or is_full):
        remedies.append(f"give the controller {'more ' * (not form.terms)}states with dynamics=Order(k)")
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
        alone = []
        for goal, limit in zip(goals, refinement.limits, strict=True) if len(goals) > 1 else ():
            found = search.polished(
                form, closest.parameters[: form.size], limits_of(form, [goal.condition], limit.slack)
            )
            if found and not found.keeps_limits and not run.expired:
                alone.append(reached(goal, found))
        excesses = (
            search.tuner(form, refinement.limits).objective(closest.parameters).excesses(closest.parameters)
        )
        broken = [
            goal
            for goal, limit in zip(goals, refinement.limits, strict=True)
            if excesses[goal.condition] + limit.slack > closest.excess / 2
        ]
        listed = alone or [reached(goal, closest) for goal in broken]
    except OutOfTimeError:
        return (
            f"The search did not meet {names_of(refinement.requirements)}, and the time limit left no room "
            "to find out why."
        )
    together = len(listed) > 1 and not alone
    values = "; ".join(
        f"{each.goal.condition.name}: {each.goal.show(each.figure)}"
        + f" at {place_name(each.place)}" * (refinement.problem.task.plants.count > 1)
        for each in listed
    )
    how = (
        "The closest controller reached"
        if together
        else "The best that it reached" + " for each alone" * (len(listed) > 1)
    )
    inner = (
        " In discrete time, that counts the convex region that is proved, which lies inside the exact one."
    )
    return (
        "The search did not meet "
        f"{names_of([each.goal.condition for each in listed])}{' together' * together}. {how}, in the "
        f"worst case, is {values}.{inner * any(each.goal.reach is not None for each in listed)}"
    )
