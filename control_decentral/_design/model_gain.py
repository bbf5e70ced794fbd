"""The analysis of a controller with dead times or derivatives."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._call.run import Run
from .._loop.sets import NOMINAL, ScenarioSet, VertexSet
from .._measure.regions import ParameterBox, Place, own_regions
from .._measure.worst import sample_points
from .._read.enclosure import weights_of_vertices
from .._read.model_gain import ModelGain, extended_problem
from .._read.problem import Problem
from .._spec.requirements import Goal
from .assessment import COST_ROUNDING, Assessment, assess
from .explain.diagnosis import place_name
from .steps import WIDENINGS, unsettled_cover

#: A black box is tried at this many corners, and at half as many plants between them.
CORNERS = 16
_COVER = (
    "The scenarios are the nominal plant and a cover of the model's parameter ranges. That the cover holds "
    "the whole model was probed, not proved."
)


def assess_model_gain(
    problem: Problem, gain: ModelGain, goals: Sequence[Goal], weight: Any, run: Run
) -> Assessment:
    """Return what `assess` does. `weight` is that of the controller's integrals."""

    def assessed(each: Problem) -> Assessment:
        return assess(*extended_problem(each, gain, goals, weight), (), run)

    if problem.family is None:
        facts = assessed(problem)
        is_polytope = isinstance(problem.task.plants, VertexSet) and problem.task.plants.count > 1
        return facts._replace(parameters=weights_of_vertices(facts.parameters)) if is_polytope else facts
    box = own_regions(problem)[0]
    assert isinstance(box, ParameterBox)
    points = np.unique(np.vstack(sample_points(box, CORNERS, CORNERS // 2)), axis=0)
    for _ in range(WIDENINGS + 1):
        assert problem.family is not None
        if not problem.family.is_missed(box.values(points)):
            return _of_black_box(problem, box, points, assessed)
        problem = problem.covered_again()
    raise unsettled_cover(problem)


def _of_black_box(problem: Problem, box: ParameterBox, points: Array, assessed: Any) -> Assessment:
    """Take the proofs from the cover, and what is found to be broken from the user's own plants alone."""
    task, places = problem.task, {place_name(Place(box, point)): Place(box, point) for point in points}
    plants = [task.plant, *(each.plant for each in places.values())]
    scenarios = replace(task, plants=ScenarioSet.of(plants, [NOMINAL, *places], task.plants.dt))
    systems, models = problem.systems[:1] * len(plants), (None,) * len(plants)
    own = assessed(
        replace(problem, task=scenarios, family=None, systems=systems, models=models, is_sample=True)
    )
    worst = places.get(next(iter(own.parameters), NOMINAL))
    cover = replace(task.plants, caveat=f"{_COVER} {task.plants.caveat}".strip())
    proved = assessed(replace(problem, task=replace(task, plants=cover)))
    verified = proved.verified
    is_refuted = any(
        ours.met is False and theirs.met for ours, theirs in zip(own.verdicts, proved.verdicts, strict=True)
    )
    if verified and (
        is_refuted or own.stable is False or own.worst_cost > verified.bound * (1 + COST_ROUNDING)
    ):
        raise unsettled_cover(problem)
    verdicts = (
        ours._replace(met=False if ours.met is False else theirs.met or None)
        for ours, theirs in zip(own.verdicts, proved.verdicts, strict=True)
    )
    return own._replace(
        task=proved.task,
        verified=verified,
        parameters=worst.parameters if worst else {},
        worst_cost=min(own.worst_cost, verified.bound) if verified else own.worst_cost,
        verdicts=tuple(verdicts),
        samples=own.task.plants,
        doubtful=own.doubtful and not verified,
        notes=proved.notes,
    )
