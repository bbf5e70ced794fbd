"""The records of a controller and of an analysis as plain data."""

import math
from typing import Any

from ..._base.budget import reserve_dense
from ..._design.assessment import Assessment, Verdict
from ..._design.routes import Route
from ..._loop.feedback import Feedback
from ..._loop.stations import Architecture, Setting, Station
from ..._loop.task import Task
from ...conic import Residuals, Solution, Status
from ..record import Record
from .arrays import (
    Data,
    dump_matrices,
    dump_matrix,
    dump_system,
    expect,
    load_array,
    load_indices,
    load_matrices,
    load_matrix,
    load_names,
    load_system,
)
from .conditions import dump_condition, load_condition
from .plants import dump_set, dump_task, load_set, load_task
from .proofs import dump_claim, load_claim
from .requirements import dump_requirement, load_requirement


def dump_record(record: Record) -> Data:
    """Return a controller's record as plain data."""
    architecture = record.architecture
    return {
        "task": dump_task(record.task),
        "controller": dump_matrices(record.verified.controller),
        "claim": dump_claim(record.verified),
        "form": architecture.kind,
        "stations": [[each.controls, each.reads, each.states] for each in architecture.stations],
        "states": list(architecture.states),
        "terms": {name: dump_matrix(gain) for name, gain in architecture.terms.items()},
        "lags": dict(architecture.lags),
        "settings": [list(each) for each in architecture.settings],
        "solution": record.solution and _dump_solution(record.solution),
        "route": record.route.value,
        "seconds": float(record.seconds),
        "notes": list(record.notes),
        "requirements": None
        if record.requirements is None
        else [*map(dump_requirement, record.requirements)],
        "system": record.system and dump_system(record.system),
    }


def load_record(data: Data) -> Record:
    """Undo `dump_record`."""
    task = load_task(data["task"])
    controller = _load_feedback(data["controller"], task)
    k, (m, p) = controller.order, task.mask.shape
    reserve_dense(math.isqrt((m + k) * (p + k)), 2, 0, "Its controller")
    verified, sizes = load_claim(data["claim"], task, controller), (m, p, k)
    stations = tuple(Station(*map(load_indices, each, sizes)) for each in data["stations"])
    expect(all(len(each.controls) for each in stations), "a control in each station")
    terms = {name: load_matrix(gain, *task.mask.shape) for name, gain in data["terms"].items()}
    lags = {name: float(lag) for name, lag in data["lags"].items()}
    settings = tuple(Setting(str(name), *map(float, rest)) for name, *rest in data.get("settings", ()))
    architecture = Architecture(
        str(data["form"]), stations, load_names(data["states"], controller.order), terms, lags, settings
    )
    solution = _load_solution(data["solution"]) if data["solution"] else None
    route, seconds = _load_route(data), float(data["seconds"])
    record = Record(task, verified, architecture, solution, route, seconds, load_names(data["notes"]))
    if data.get("requirements") is None:
        return record
    system = load_system(data["system"]) if data["system"] else None
    return record._replace(requirements=tuple(map(load_requirement, data["requirements"])), system=system)


def _load_route(data: Data) -> Route:
    """Formats 1 and 2 say only whether the design was refined."""
    if "route" in data:
        return Route(data["route"])
    if not data["refined"]:
        return Route.CONVEX
    return Route.CONVEX_THEN_SEARCH if data["solution"] else Route.SEARCH


def _load_feedback(data: Any, task: Task) -> Feedback:
    m, p = task.mask.shape
    return Feedback(*load_matrices(data, "kk kp mk mp rk", m=m, p=p))


def dump_assessment(facts: Assessment) -> Data:
    """Return the facts of an analysis as plain data."""
    return {
        "task": dump_task(facts.task),
        "controller": dump_matrices(facts.controller),
        "claim": facts.verified and dump_claim(facts.verified),
        "worst": dump_system(facts.worst),
        "worst_delays": [*map(float, facts.worst_delays)],
        "parameters": dict(facts.parameters),
        "costs": [float(facts.worst_cost), float(facts.nominal_cost), float(facts.centralized_cost)],
        "corners": facts.corners,
        "interior": facts.interior,
        "verdicts": [
            [dump_requirement(each.requirement), each.met, each.limit, each.worst, each.where]
            for each in facts.verdicts
        ],
        "levels": [each.level for each in facts.verdicts],
        "gains": [[*map(dump_condition, each.conditions)] for each in facts.verdicts],
        "samples": facts.samples and dump_set(facts.samples),
        "notes": list(facts.notes),
        "doubtful": facts.doubtful,
    }


def load_assessment(data: Data) -> Assessment:
    """Undo `dump_assessment`."""
    task = load_task(data["task"])
    controller = _load_feedback(data["controller"], task)
    worst, nominal, centralized = map(float, data["costs"])
    samples = load_set(data["samples"], task.plant, task.plants.dt) if data["samples"] else None
    return Assessment(
        task=task,
        controller=controller,
        verified=load_claim(data["claim"], task, controller) if data["claim"] else None,
        worst=load_system(data["worst"]),
        parameters={name: float(value) for name, value in data["parameters"].items()},
        worst_cost=worst,
        nominal_cost=nominal,
        centralized_cost=centralized,
        corners=load_array(data["corners"], None, finite=False),
        interior=load_array(data["interior"], None, finite=False),
        verdicts=_load_verdicts(data, task.discrete),
        samples=samples,
        notes=load_names(data["notes"]),
        doubtful=data.get("doubtful", False),
        worst_delays=tuple(map(float, data.get("worst_delays", ()))),
    )


def _load_verdicts(data: Data, discrete: bool) -> tuple[Verdict, ...]:
    """Formats 1 and 2 have no levels, and no conditions to plot."""
    count, verdicts = len(data["verdicts"]), []
    rows = zip(
        data["verdicts"], data.get("levels", [None] * count), data.get("gains", [()] * count), strict=True
    )
    for (requirement, met, limit, worst, where), level, gains in rows:
        conditions = tuple(load_condition(each, discrete) for each in gains)
        level = None if level is None else float(level)
        verdicts.append(Verdict(load_requirement(requirement), met, limit, worst, where, level, conditions))
    return tuple(verdicts)


def _dump_solution(solution: Solution) -> Data:
    history = [
        [
            each.iteration,
            each.method,
            float(each.objective),
            {key: float(error) for key, error in each.errors.items()},
        ]
        for each in solution.history
    ]
    return {
        "status": solution.status.value,
        "x": solution.x,
        "multipliers": list(solution.multipliers),
        "objective": float(solution.objective),
        "iterations": int(solution.iterations),
        "method": solution.method,
        "history": history,
        "time": float(solution.time),
    }


def _load_solution(data: Data) -> Solution:
    history = [Residuals(*each) for each in data["history"]]
    return Solution(
        Status(data["status"]),
        data["x"],
        data["multipliers"],
        data["objective"],
        data["iterations"],
        data["method"],
        history,
        data["time"],
    )
