"""The review of a sampled controller, on the design's plants behind a zero-order hold.

Sampling is not rational in a plant's parameters. So a few parameters are covered anew, as a black box's are.
With more, or with a dead time that varies, some plants are only searched, and nothing is proved.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from control import StateSpace

from .._base.arrays import Array
from .._call.run import Run
from .._check.verify import Verified
from .._loop.condition import Variance
from .._loop.feedback import Feedback
from .._loop.layout import System
from .._loop.lft import Blocks
from .._loop.plant import Plant
from .._loop.ports import Ports
from .._loop.sets import NOMINAL, ModelSet, Ported, ScenarioSet, VertexSet, patched_plant, single
from .._loop.stations import Station
from .._loop.task import Task
from .._measure.regions import loops_over
from .._measure.worst import WorstPlantSearch, sample_points
from .._read.family import Family
from .._read.problem import Problem
from .._read.reader import Reader
from .._realize.hold import held
from .._spec.parameters import Parameters, point_name
from .._spec.requirements import Goal, Requirement, for_stations, read_requirements
from .assessment import Assessment, assess

#: Up to this many parameters are covered, within this much work, as 3 to their count times n^3.
PARAMETERS, WORK = 6, 1e8
#: Without a cover, this many corners are tried beside the worst ones of the continuous loop. The search for
#: those takes this share of the usual effort.
CORNERS, EFFORT = 8, 1 / 8
NOISE = (
    "The disturbances have unit variance and are held over each sample, so costs are about dt times the "
    "continuous ones. MaxRMS is judged under the design's own intensity of noise."
)
HULL = "The design keeps only a hull around its black box, so a plant named here may lie outside the model."
SEARCHED = (
    "Nothing is proved for the sampled set: {}. The figures are the worst of {} plants. Sampling costs some "
    "phase, so a continuous design needs room in its margins."
)


class Reviewed(NamedTuple):
    """What a review needs of a design. `system` lends the names, and the outputs that weights have replaced.

    It is None without `requirements`, and those are None if an earlier release has stored the design.
    """

    task: Task
    verified: Verified
    stations: Sequence[Station]
    requirements: Sequence[Requirement] | None
    system: System | None


def review_sampled(design: Reviewed, controller: Feedback, dt: float | bool, run: Run) -> Assessment:
    """Analyse a discrete controller on the design's set, which is sampled unless it is discrete already."""
    task = design.task
    if design.requirements is None and len(design.verified.proofs) > 1:
        run.note("The stored design has no list of its requirements, so judge those with analyze.")
    run.note("" if task.discrete else NOISE)
    parts, places = [_SampledPart(each, dt) for each in task.plants.parts], dict[str, dict[str, float]]()
    is_patched = any(each.patches for each in parts)
    run.note(HULL if task.coverage and not is_patched else "")
    if task.discrete and not is_patched:
        problem = _problem(design, task.plants, run)
    elif not any(each.ranges for each in parts):
        plants = [each.nominal for each in parts]
        is_listed = isinstance(task.plants, ScenarioSet)
        problem = _problem(
            design, ScenarioSet.of(plants, task.plants.names, dt) if is_listed else single(plants[0], dt), run
        )
    else:
        problem, places = _covered(design, parts, run) or _searched(design, parts, run)
    goals = _goals(design, problem, 0.0 if task.discrete else dt)
    known = design.verified.proofs if task.discrete else ()
    facts = assess(problem, controller.in_form(problem.task.plant.is_sparse), goals, known, run)
    return facts._replace(parameters=places.get(next(iter(facts.parameters), ""), facts.parameters))


class _SampledPart:
    """A connected part of the design's set, as sampled plants over theta in [-1, 1]^q."""

    def __init__(self, plants: Any, dt: float | bool) -> None:
        self.plants, self.dt, self.patches = plants, dt, getattr(plants, "patches", ())
        if isinstance(plants, VertexSet):
            count = max(len(each.low) for each in self.patches) if self.patches else plants.count - 1
            self.ranges = {f"position {k}": (-1.0, 1.0) for k in range(count)}
        else:
            low, high = (plants.named(np.full(len(plants.names), end)) for end in (-1.0, 1.0))
            self.ranges = {name: (low[name], high[name]) for name in plants.names}

    @property
    def nominal(self) -> Plant:
        """The nominal plant."""
        if isinstance(self.plants, ModelSet):
            return self.at(self.plants.nominal_point)
        return self._sampled(Ported(self.plants.nominal, Blocks()))

    def at(self, theta: Array) -> Plant:
        """Return one plant. In a hull, each coordinate moves from the mix so far to one more vertex."""
        if isinstance(self.plants, ModelSet):
            return self._sampled(self.plants.fixed(theta).ported)
        if self.patches:
            return self._sampled(Ported(patched_plant(self.patches, theta), Blocks()))
        if isinstance(self.plants, VertexSet):
            shares = np.r_[1, (1 + theta) / 2]
            theta = shares * np.r_[np.cumprod(1 - shares[:0:-1])[::-1], 1]
        return self._sampled(Ported(self.plants.at(theta[None]).pick(0), Blocks()))

    def suspects(self, verified: Verified, run: Run) -> list[tuple[dict[str, float], Plant]]:
        """Return some corners, and the plants at which the continuous loop fares worst, with their places."""
        if self.patches:
            points = np.random.default_rng(0).choice([-1.0, 1.0], (CORNERS, len(self.ranges)))
            return [(dict(zip(self.ranges, each.tolist(), strict=True)), self.at(each)) for each in points]
        region, found = self.plants.hull, [*sample_points(self.plants, CORNERS, 0)[0]]
        for condition in (each.condition.aim or each.condition for each in verified.proofs):
            loops = loops_over(region, verified.controller, condition.channel)
            found.append(WorstPlantSearch(region, loops, condition).search(EFFORT, run.remaining).worst)
        if isinstance(region, VertexSet):
            return [
                (region.named(each), self._sampled(Ported(region.at(each[None]).pick(0), Blocks())))
                for each in np.unique(found, axis=0)
            ]
        return [(self.plants.named(each), self.at(each)) for each in np.unique(found, axis=0)]

    def _sampled(self, ported: Ported) -> Plant:
        plant = ported.plant.in_form(False)
        if self.plants.discrete:
            return plant
        A, B, C, D = held(*plant.joined(), ported.blocks.times(np.zeros(0)), self.dt)
        return Plant.split(A, B, C, D, plant)


def _covered(design: Reviewed, parts: list[_SampledPart], run: Run) -> tuple[Problem, dict[str, Any]] | None:
    """Cover the sampled plants of one part, if that is affordable and can be done."""
    if _obstacle(parts):
        return None
    (part,), nominal = parts, parts[0].nominal
    (low, high), (w, m) = np.array([*part.ranges.values()]).T, (nominal.B1.shape[1], nominal.B2.shape[1])

    def system(plant: Plant) -> StateSpace:
        return System(*plant.joined(), {"dt": part.dt}).state_space()

    def model(**values: float) -> StateSpace:
        return system(
            part.at((2 * np.array([values[name] for name in part.ranges]) - low - high) / (high - low))
        )

    reader = Reader(system(nominal), tuple(range(w, w + m)), len(nominal.C2), (None, None, None), False)
    with suppress(ValueError):
        family = Family(
            Parameters(model, part.ranges), reader, nominal, lambda each, name: each, run.remaining
        )
        plants, coverage = family.covered(True, run.settings.memory_limit)
        problem = _problem(design, plants, run)
        return replace(problem, task=replace(problem.task, coverage=coverage), family=family), {}
    return None


def _obstacle(parts: list[_SampledPart]) -> str:
    """Say why the sampled plants are not covered, if that is plain beforehand."""
    plants, count = parts[0].plants, len(parts[0].ranges)
    if len(parts) > 1:
        return "its scenarios have parameters of their own"
    if plants.has_delays and any(each.slope for each in plants.blocks.delays):
        return "a dead time varies, and with it the order of the sampled plant"
    if count > PARAMETERS or 3**count * parts[0].nominal.order ** 3 > WORK:
        return "it has too many parameters for the order of the sampled plant"
    return ""


def _searched(design: Reviewed, parts: list[_SampledPart], run: Run) -> tuple[Problem, dict[str, Any]]:
    """Return some plants as scenarios that stand for more, and where each lies."""
    plants, places = {NOMINAL: parts[0].nominal}, {}
    for part, scenario in zip(parts, design.task.plants.names if len(parts) > 1 else [""], strict=True):
        for values, plant in part.suspects(design.verified, run):
            name = " with ".join(
                filter(None, [scenario, point_name({k: v for k, v in values.items() if k != scenario})])
            )
            plants[name], places[name] = plant, values
    run.note(SEARCHED.format(_obstacle(parts) or "no cover of it was found", len(plants)))
    problem = _problem(design, ScenarioSet.of([*plants.values()], [*plants], parts[0].dt), run)
    return replace(problem, is_sample=True), places


def _problem(design: Reviewed, plants: Any, run: Run) -> Problem:
    """Return the design's task on other plants, which may have more states for their dead times."""
    task, plants = design.task, replace(plants, caveat=design.task.plants.caveat)
    systems = tuple(_system_like(design, each.nominal, plants.dt) for each in plants.parts)
    labels = replace(task.labels, states=tuple(systems[0].state_labels))
    task = replace(task, plants=plants, labels=labels, groups=None if task.layout.transfer else task.groups)
    return Problem(task, systems, None, True, run.limits, (None,) * len(systems))


def _system_like(design: Reviewed, plant: Plant, dt: Any) -> StateSpace:
    """Return a system with the user's signals and the plant's order. Only replaced outputs have rows."""
    labels, layout, n = design.task.labels, design.task.layout, plant.order
    has_states = n == len(labels.states) and not layout.transfer
    if design.system is not None and has_states:
        return design.system._replace(keywords=design.system.keywords | {"dt": dt}).state_space()
    names = dict(zip(layout.controls, labels.controls, strict=True))
    names |= zip(layout.disturbances, labels.disturbances, strict=False)
    outputs = [*labels.outputs * (not layout.weights), *labels.measurements * bool(layout.nmeas)]
    keywords = {"inputs": [names[k] for k in range(layout.inputs)], "outputs": outputs or 1, "dt": dt}
    keywords |= {"states": list(labels.states)} if has_states else {}
    m, p = layout.inputs, len(outputs) or 1
    return System(
        np.zeros((n, n)), np.zeros((n, m)), np.zeros((p, n)), np.zeros((p, m)), keywords
    ).state_space()


def _goals(design: Reviewed, problem: Problem, period: float) -> list[Goal]:
    """Return the requirements for the sampled plants. `period` is 0 if the design was discrete already."""
    ports = Ports(problem.task, problem.systems, lambda count: (), resampled=bool(period))
    goals = for_stations(read_requirements(design.requirements, ports), ports, design.stations)
    return [
        _at_design_intensity(each, period) if period and each.condition.variance else each for each in goals
    ]


def _at_design_intensity(goal: Goal, period: float) -> Goal:
    """White noise of unit intensity has the variance 1 / period once it is averaged over each sample."""
    condition = replace(goal.condition, measure=Variance(goal.limit**2 * period))
    return goal._replace(condition=condition, figure=lambda variance: np.sqrt(variance / period))
