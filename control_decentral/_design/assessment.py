"""The facts of an analysis: the worst plant found, the certificate, the verdicts and other costs."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, groupby
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, to_dense
from .._base.memory import require_memory
from .._call.errors import ConvergenceError
from .._call.run import Run
from .._check.verify import AnyProof, Verified
from .._loop.channels import COST, Outage
from .._loop.condition import Condition, cost_condition
from .._loop.feedback import Feedback
from .._loop.layout import System, laid_out
from .._loop.loops import LoopSet
from .._loop.plant import Plant
from .._loop.sets import ScenarioSet, hulls
from .._loop.task import Task
from .._measure.exact import DOUBLING_ORDER, exact_cost
from .._measure.regions import (
    ParameterBox,
    Place,
    Region,
    loops_over,
    nominal_place,
    own_place,
    own_regions,
    place_in_piece,
)
from .._measure.sketched_worst import SketchedWorstPlantSearch
from .._measure.worst import WorstPlantSearch, sample_points
from .._prove.prover import Finding
from .._prove.sparse_cells import is_large
from .._read.describe import describe_like
from .._read.models import system_at
from .._read.problem import Problem
from .._spec.requirements import Goal, Requirement, read_requirements
from .._spec.robustness import Margins
from .centralized import QUICK_STATES, STATES, centralized_cost
from .dead_times import resolved, variance_at
from .explain.coefficients import require_telling_coefficients
from .explain.diagnosis import place_name
from .large import numbers_held
from .proofs import Proofs, has_feedthrough
from .steps import WIDENINGS, unsettled_cover
from .verdicts import Reached, is_broken, is_unstable, loop_at, touched_end, touching_advice, worst_figure

#: An analysis holds about this many numbers for each entry of the closed loop's A.
COPIES = 60
#: Of a parametrized model, this many corners and half as many other plants are kept, at a cost of at most
#: this many numbers.
KEPT, KEPT_NUMBERS = 32, 1e6
#: Of a large sparse set, as many corners are solved as this much work allows, as a count times n^3.
EXACT_WORK = 1e9
#: The work, as a count times n^3, that looks for a loop that is unstable beyond rounding.
SURE_WORK = 3e7
#: An exact cost may pass a proved bound by this share, which is its own rounding.
COST_ROUNDING = 1e-7


class Verdict(NamedTuple):
    """Whether a requirement is proved (True), broken (False) or neither, with its figures as text.

    `conditions` are the requirement's own, for plots.
    """

    requirement: Requirement
    met: bool | None
    limit: str
    worst: str
    where: str
    level: float | None = None
    conditions: tuple[Condition, ...] = ()


class Assessment(NamedTuple):
    """`parameters` locate the `worst` plant, and `corners` and `interior` are the costs of sampled ones.

    `samples` are some plants of a parametrized model, which is not kept itself. The analysis is `doubtful` if
    the worst loop is within rounding of the stability boundary, so that its cost counts as infinite.
    """

    task: Task
    controller: Feedback
    verified: Verified | None
    worst: System
    parameters: dict[str, float]
    worst_cost: float
    nominal_cost: float
    centralized_cost: float
    corners: Array
    interior: Array
    verdicts: tuple[Verdict, ...] = ()
    samples: ScenarioSet | None = None
    notes: tuple[str, ...] = ()
    doubtful: bool = False
    #: The dead times that close the last "states" of `worst`.
    worst_delays: tuple[float, ...] = ()

    @property
    def has_feedthrough(self) -> bool:
        """Whether white noise reaches z directly, so that even a stable loop costs inf."""
        return self.worst_cost == np.inf and has_feedthrough(LoopSet(self.task.plants, self.controller))

    @property
    def stable(self) -> bool | None:
        """True if stability is proved, False if a plant refutes it, and else None."""
        return True if self.verified else False if self.worst_cost == np.inf and not self.doubtful else None


class _Cost(NamedTuple):
    """The exact cost at one plant."""

    cost: float
    place: Place


class _Judged(NamedTuple):
    """What is known of one goal."""

    reached: Reached
    is_broken: bool
    verified: Verified | None


def assess(
    problem: Problem, controller: Feedback, goals: Sequence[Goal], known: Sequence[AnyProof], run: Run
) -> Assessment:
    """Search the user's own plants, and try to prove the cost and each requirement."""
    n = max(part.nominal.order for part in problem.task.plants.parts) + controller.order
    _require_well_posed(problem.task, controller)
    is_lean = not goals and problem.has_own_matrices and _is_sketched(problem, controller)
    numbers = numbers_held(problem.task, n) if is_lean else COPIES * n**2
    require_memory(numbers, run.settings.memory_limit, f"The analysis of {n} states")
    for _ in range(WIDENINGS + 1):
        facts, places = _assess(resolved(problem, controller), controller, goals, known, run)
        values = [
            place.region.values(place.point) for place in places if isinstance(place.region, ParameterBox)
        ]
        if not (problem.family and values and problem.family.is_missed(np.array(values))):
            # The order of the approximants was only for the search.
            verified = facts.verified and replace(
                facts.verified, loops=LoopSet(problem.task.plants, controller)
            )
            return _consistent(facts._replace(task=problem.task, verified=verified))
        problem = problem.covered_again()
    raise unsettled_cover(problem)


def _assess(
    problem: Problem, controller: Feedback, goals: Sequence[Goal], known: Sequence[AnyProof], run: Run
) -> tuple[Assessment, list[Place]]:
    """Return the facts, and the plants at which the cost and each requirement were worst."""
    task, proofs, loops = problem.task, Proofs(problem, run), LoopSet(problem.task.plants, controller)
    worst, corners, interior = _costliest(problem, controller, run)
    lone = task.plants.count == 1 and problem.family is None
    nominal = worst if lone else _exact(nominal_place(problem), controller, run)
    worst = (
        nominal
        if nominal.cost > worst.cost * (1 + 1e-9)
        else worst._replace(cost=max(worst.cost, nominal.cost))
    )
    may_be_stable = worst.cost < np.inf or has_feedthrough(loops)
    finding = proofs.cost(loops, known, worst.cost) if may_be_stable else Finding()
    witnesses = [place for place in _witnesses(problem, finding) if not _is_same(place, worst.place)]
    others = [_exact(place, controller, run) for place in witnesses]
    if finding.verified is None and max([worst.cost, *(each.cost for each in others)]) < np.inf:
        others.append(_costliest(problem, controller, run, regularized=1.0)[0])
    worst = max([worst, *others], key=lambda each: each.cost)
    doubtful = False
    if worst.cost == np.inf and not (finding.verified and finding.bound == np.inf):
        unstable = _surely_unstable(problem, controller, [worst.place, *witnesses], run)
        worst, doubtful = worst._replace(place=unstable or worst.place), unstable is None
        if unstable:
            require_telling_coefficients(problem, controller, unstable)
    if doubtful and nominal.cost == np.inf:
        # The search's quick costs cannot tell a pole on the boundary from one beside it.
        corners, interior = np.full(len(corners), np.inf), np.full(len(interior), np.inf)
    verified, verdicts, places = finding.verified, [], [worst.place]
    for _, group in groupby(goals, lambda goal: goal.requirement):
        judged = [_judged(problem, goal, loops, proofs, worst.place, known, run) for goal in group]
        verdict, place = _verdict(judged, controller, run)
        verdicts.append(verdict)
        places.append(place)
        if verified and verdict.met:
            verified = verified.joined([each.verified for each in judged if each.verified])
    if problem.family and worst.cost < np.inf:
        # The black box is not kept, so the plant with the least margins is found now, and joins the samples.
        (margins,) = read_requirements(Margins(6), problem.ports)
        places.append(worst_figure(margins, controller, own_regions(problem)[:1], run.remaining).place)
    run.note(finding.note if verified else "")
    plant, (system, delays) = worst.place.plant, _system_at(problem, worst.place)
    facts = Assessment(
        task,
        controller,
        verified,
        system,
        worst.place.parameters,
        worst.cost,
        nominal.cost,
        centralized_cost(plant, task.discrete) if plant.order <= QUICK_STATES and not delays else np.nan,
        corners,
        interior,
        tuple(verdicts),
        _samples(problem, places),
        tuple(run.notes),
        doubtful,
        delays,
    )
    return facts, places


def _judged(
    problem: Problem,
    goal: Goal,
    loops: LoopSet,
    proofs: Proofs,
    costliest: Place,
    known: Sequence[AnyProof],
    run: Run,
) -> _Judged:
    """Look for a plant that breaks a goal, and else for a proof."""
    controller = loops.controller
    reached = worst_figure(goal, controller, own_regions(problem), run.remaining, [costliest])
    broken = is_broken(reached, controller, run.remaining)
    found = Finding(None) if broken else proofs.requirement(loops, goal.condition, known)
    if witnesses := _witnesses(problem, found) if found.refuted else []:
        reached = worst_figure(goal, controller, [], run.remaining, [reached.place, *witnesses])
        broken = is_broken(reached, controller, run.remaining)
    if found.verified and reached.is_past:
        # The proof allows for rounding, and the figure does not.
        reached = reached._replace(figure=goal.limit)
    return _Judged(reached, broken, found.verified)


def _verdict(judged: Sequence[_Judged], controller: Feedback, run: Run) -> tuple[Verdict, Place]:
    """Return the verdict on one requirement, which is that on its worst goal, and the plant of that."""

    def severity(each: _Judged) -> tuple[bool, bool, float]:
        goal, figure, _ = each.reached
        return each.is_broken, each.verified is None, -figure if goal.at_least else figure

    (goal, figure, place), broken, verified = max(judged, key=severity)
    met, where = True if verified else False if broken else None, place_name(place)
    if isinstance(goal.condition.channel, Outage):
        where += "," + goal.condition.name.removeprefix(repr(goal.requirement))
    if met is None and (end := touched_end(goal, place, controller)):
        run.note(f"At {end} the loop touches the limit of {goal.requirement}. {touching_advice(goal, end)}")
    limit = f"at {'least' if goal.at_least else 'most'} {goal.show(goal.limit, 4)}"
    conditions = tuple(each.reached.goal.condition for each in judged if each.reached.goal.condition.gamma)
    return Verdict(
        goal.requirement, met, limit, goal.shown(figure), where, goal.level(figure), conditions
    ), place


def _costliest(
    problem: Problem, controller: Feedback, run: Run, regularized: float = 0.0
) -> tuple[_Cost, Array, Array]:
    """Return the costliest plant found, and the costs of sampled corners and interior plants."""
    regions, cost = (
        own_regions(problem)[: 1 if problem.family else None],
        cost_condition(problem.task.discrete),
    )
    if _is_sketched(problem, controller) and (sketched := _costliest_corners(regions, controller, run)):
        return sketched
    found = [
        WorstPlantSearch(region, loops_over(region, controller, COST), cost, regularized).search(
            1.0, run.remaining
        )
        for region in regions
    ]
    worst = int(np.argmax([each.value for each in found]))
    corners, interior = (np.exp(np.concatenate([each[k] for each in found])) for k in (2, 3))
    return _exact(Place(regions[worst], found[worst].worst), controller, run), corners, interior


def _is_sketched(problem: Problem, controller: Feedback) -> bool:
    """Whether the loops are too large for dense searches, and sparse."""
    is_wide = problem.task.plant.order + controller.order >= DOUBLING_ORDER
    return is_wide and is_large(LoopSet(problem.task.plants, controller))


def _costliest_corners(
    regions: Sequence[Region], controller: Feedback, run: Run
) -> tuple[_Cost, Array, Array] | None:
    """Return what `_costliest` does, for the corners that sketches rank highest. The costs are exact.

    Return None if a stable loop could not be sketched, and dense matrices fit.
    """
    ranked = []
    for region in regions:
        points, values = SketchedWorstPlantSearch(region, controller).search(run.remaining)
        ranked += [(value, Place(region, point)) for value, point in zip(values, points, strict=True)]
    ranked.sort(key=lambda each: -each[0])
    n = regions[0].nominal.order + controller.order
    costs = [_exact(place, controller, run) for _, place in ranked[: max(1, int(EXACT_WORK / n**3))]]
    if costs[0].cost < ranked[0][0] == np.inf and 8 * COPIES * n**2 <= run.settings.memory_limit:
        return None
    run.note("The plant is large and sparse, so estimates of the cost chose which plants to solve exactly.")
    return max(costs, key=lambda each: each.cost), np.array([each.cost for each in costs]), np.zeros(0)


def is_deferred(facts: Assessment) -> bool:
    """Whether the centralized cost could be computed, but was left out for being slow."""
    is_missing = bool(np.isnan(facts.centralized_cost)) and not (facts.worst_delays or any(facts.task.added))
    return is_missing and QUICK_STATES < facts.task.plant.order <= STATES


def deferred_centralized_cost(facts: Assessment) -> float:
    """Compute that cost."""
    plant = describe_like(facts.task, facts.worst.state_space())[0]
    assert isinstance(plant, Plant)
    return _consistent(
        facts._replace(centralized_cost=centralized_cost(plant, facts.task.discrete))
    ).centralized_cost


def _is_same(first: Place, second: Place) -> bool:
    return first.region is second.region and np.array_equal(first.point, second.point)


def _exact(place: Place, controller: Feedback, run: Run) -> _Cost:
    if place.region.has_delays:
        return _Cost(variance_at(place, controller, run.remaining), place)
    loop, terms = loop_at(place, controller)
    return _Cost(exact_cost(loop, place.region.discrete, run.remaining, terms.X), place)


def _surely_unstable(
    problem: Problem, controller: Feedback, first: Sequence[Place], run: Run
) -> Place | None:
    """Return a plant whose loop is unstable beyond rounding: a given one, or else one of some others."""
    count = int(np.clip(SURE_WORK / problem.task.plant.order**3, 2, KEPT))
    others = (
        Place(region, point)
        for region in own_regions(problem)
        for point in np.vstack(sample_points(region, count, count // 2))
    )
    places = chain(first, others)
    return next((place for place in places if is_unstable(place, controller, run.remaining)), None)


def _witnesses(problem: Problem, finding: Finding) -> list[Place]:
    """Return the user's own plant at a proof's worst corner, if it has one."""
    place = finding.worst and own_place(
        problem, place_in_piece(problem, finding.worst.piece, finding.worst.point)
    )
    return [place] if place else []


def _system_at(problem: Problem, place: Place) -> tuple[System, tuple[float, ...]]:
    """Return a plant laid out like the user's system, and the dead times that close its last "states"."""
    parts = hulls(problem.task.plants)
    member = parts.index(place.region) if place.region in parts else 0
    if model := problem.models[member]:
        return system_at(model, place.point if place.region in parts else None)
    return laid_out(place.plant, problem.systems[member], problem.task.layout), ()


def _samples(problem: Problem, places: Sequence[Place]) -> ScenarioSet | None:
    model, task = own_regions(problem)[0], problem.task
    if not isinstance(model, ParameterBox):
        return None
    count = int(np.clip(KEPT_NUMBERS / (10 * task.plant.order**2), 2, KEPT))
    places = [
        nominal_place(problem),
        *places,
        *(Place(model, point) for point in np.vstack(sample_points(model, count, count // 2))),
    ]
    return ScenarioSet.of([place.plant for place in places], [*map(place_name, places)], task.plants.dt)


def _require_well_posed(task: Task, controller: Feedback) -> None:
    task.require_direct(controller.D, "gain")
    for plant in (each.nominal for each in hulls(task.plants)):
        around = (
            to_dense(controller.in_form(plant.is_sparse).D @ plant.D22)
            if abs(plant.D22).sum()
            else np.zeros((1, 1))
        )
        if abs(1 - np.linalg.eigvals(around)).min() < 1e-12:
            raise ValueError(
                "gain has a direct term that cancels the feedthrough of sys, so the loop has no solution; "
                "change either"
            )


def _consistent(facts: Assessment) -> Assessment:
    """Check that the costs stand in the order in which they must."""
    if facts.verified and not facts.worst_cost <= facts.verified.bound * (1 + COST_ROUNDING):
        raise ConvergenceError(
            f"The cost computed at one plant, {facts.worst_cost:.9g}, is above the proved bound "
            f"{facts.verified.bound:.9g}. The loop is too badly conditioned for its cost to be computed; "
            "give sys a better scaled realization."
        )
    worst = min(facts.worst_cost, facts.verified.bound) if facts.verified else facts.worst_cost
    # A centralized cost that a structured controller beats is a failure of the Riccati solver.
    central = (
        np.nan
        if facts.centralized_cost > worst * (1 + 1e-5)
        else float(np.minimum(facts.centralized_cost, worst))
    )
    return facts._replace(
        worst_cost=worst, nominal_cost=min(facts.nominal_cost, worst), centralized_cost=central
    )
