"""The steps of each route, from a checked problem to a verified controller or an error that says why.

The convex design needs state feedback. Refinement starts from its gain where there is one, and never ends
above its bound.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from .._base.arrays import Array
from .._base.checks import listing
from .._base.memory import TooLargeError
from .._call.run import OutOfTimeError, Run
from .._check.verify import Verified
from .._loop.channels import COST
from .._loop.condition import Condition, cost_condition
from .._loop.sets import ScenarioSet
from .._loop.stations import Architecture, stations_of
from .._loop.task import Task
from .._measure.regions import ParameterBox, loops_over, own_regions
from .._measure.worst import WorstPlantSearch
from .._read.problem import Problem
from .._spec.dynamics import Dynamics
from .._spec.requirements import Goal, for_stations
from .._tune.standard_forms import build_form
from ..conic import Solution
from .convex import ConvexDesign, Outcome
from .explain.closest import attach_controller
from .explain.diagnosis import convex_failure, obstacle
from .explain.integral import require_integral_action, require_integrity
from .large import search_for
from .lowest import lowest_trial
from .proofs import Proofs
from .refinement import Refinement
from .routes import Route, convex_obstacle, ends_at_convex, refinement_route
from .start import Start, start_parameters
from .trials import best_trial

#: A model's cover is widened at most this often, and this share of a full search looks for a plant outside
#: it.
WIDENINGS, EFFORT = 3, 1 / 16


class Design(NamedTuple):
    """A verified controller, the task that it was proved for, and any solution of the convex design."""

    task: Task
    verified: Verified
    architecture: Architecture
    solution: Solution | None
    route: Route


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
        error = convex_failure(problem, design, outcome, [goal.condition for goal in goals], run)
        raise attach_controller(error, problem, goals, outcome.closest, run.remaining)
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
    return Design(task, verified, static_architecture(task.mask), outcome.solution, Route.CONVEX)


def static_architecture(mask: Array) -> Architecture:
    """Return the architecture of a gain within a mask."""
    return Architecture("static", tuple(stations_of(mask)), (), {}, {})


def refined_design(
    problem: Problem,
    dynamics: Dynamics,
    goals: Sequence[Goal],
    run: Run,
    start: Start | None = None,
    lowered: Sequence[Goal] = (),
) -> Design:
    """Return the best verified controller that refinement finds: for the cost, or for a `lowered` level."""
    task = problem.task
    form = build_form(task, dynamics, run.settings.memory_limit)
    goals = for_stations(goals, problem.ports, form.stations)
    requirements = [goal.condition for goal in goals]
    route, convex = refinement_route(problem, form, run), Outcome(None, None)
    if len(form.integrated) and route is not Route.SKETCHED_SEARCH:
        require_integral_action(problem, form, run)
        require_integrity(problem, form, requirements)
    if route is Route.CONVEX_THEN_SEARCH and lowered:
        route = Route.SEARCH
    if route is Route.CONVEX_THEN_SEARCH:
        convex, is_final = _convex_start(problem, requirements, run)
        if convex.verified and is_final and start is None:
            return Design(task, convex.verified, form.architecture, convex.solution, Route.CONVEX)
    search = search_for(problem, form, bool(goals or lowered), run)
    given = start and start_parameters(form, start, search.reference(), run)
    is_stabilizable = convex.verified or convex.shared or convex.missed
    if not (is_stabilizable or search.is_sketched) and (error := obstacle(problem, run, convex.solution)):
        raise error
    known = convex.verified.proofs if convex.verified else ()
    refinement = Refinement(
        problem, form, requirements, run, search, Proofs(problem, run), known, start=given
    )
    best = lowest_trial(refinement, goals, lowered) if lowered else best_trial(refinement, goals, convex)
    assert best.verified is not None
    run.note(best.note)
    solution = convex.solution if convex.verified else None
    return Design(task, best.verified, form.described(best.parameters), solution, route)


def _convex_start(problem: Problem, requirements: Sequence[Condition], run: Run) -> tuple[Outcome, bool]:
    """Return the convex design if it fits in memory, and whether it leaves a search nothing to gain."""
    # Where proofs are tight, the search meets the requirements for less than the convex design does.
    asked = [] if problem.constant else requirements
    with suppress(TooLargeError):
        design = ConvexDesign(problem, run)
        outcome = design.solve(asked)
        return outcome, len(asked) == len(requirements) and ends_at_convex(
            problem, outcome, design.is_exact, run
        )
    return Outcome(None, None), False
