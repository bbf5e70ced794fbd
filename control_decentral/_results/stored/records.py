"""The records of a controller and of an analysis as plain data."""

from ..._design.assessment import Assessment, Verdict
from ..._loop.feedback import Feedback
from ..._loop.stations import Anatomy, Station
from ...conic import Residuals, Solution, Status
from ..record import Record
from .arrays import Data, dump_matrices, dump_matrix, dump_system, load_matrix, load_system
from .plants import dump_set, dump_task, load_set, load_task
from .proofs import dump_claim, dump_requirement, load_claim, load_requirement


def dump_record(record: Record) -> Data:
    """Return a controller's record as plain data."""
    anatomy = record.anatomy
    return {
        "task": dump_task(record.task),
        "controller": dump_matrices(record.verified.controller),
        "claim": dump_claim(record.verified),
        "form": anatomy.kind,
        "stations": [[each.controls, each.reads, each.states] for each in anatomy.stations],
        "states": list(anatomy.states),
        "terms": {name: dump_matrix(gain) for name, gain in anatomy.terms.items()},
        "lags": dict(anatomy.lags),
        "solution": record.solution and _dump_solution(record.solution),
        "refined": record.refined,
        "seconds": float(record.seconds),
        "notes": list(record.notes),
    }


def load_record(data: Data) -> Record:
    """Undo `dump_record`."""
    task, stations = load_task(data["task"]), tuple(Station(*each) for each in data["stations"])
    verified = load_claim(data["claim"], task, Feedback(*map(load_matrix, data["controller"])))
    terms = {name: load_matrix(gain) for name, gain in data["terms"].items()}
    anatomy = Anatomy(data["form"], stations, tuple(data["states"]), terms, data["lags"])
    solution = data["solution"] and _load_solution(data["solution"])
    return Record(task, verified, anatomy, solution, data["refined"], data["seconds"], tuple(data["notes"]))


def dump_assessment(facts: Assessment) -> Data:
    """Return the facts of an analysis as plain data."""
    return {
        "task": dump_task(facts.task),
        "controller": dump_matrices(facts.controller),
        "claim": facts.verified and dump_claim(facts.verified),
        "worst": dump_system(facts.worst),
        "parameters": dict(facts.parameters),
        "costs": [float(facts.worst_cost), float(facts.nominal_cost), float(facts.centralized_cost)],
        "corners": facts.corners,
        "interior": facts.interior,
        "verdicts": [
            [dump_requirement(each.requirement), each.met, each.limit, each.worst, each.where]
            for each in facts.verdicts
        ],
        "samples": facts.samples and dump_set(facts.samples),
        "notes": list(facts.notes),
        "doubtful": facts.doubtful,
    }


def load_assessment(data: Data) -> Assessment:
    """Undo `dump_assessment`."""
    task, controller = load_task(data["task"]), Feedback(*map(load_matrix, data["controller"]))
    worst, nominal, centralized = data["costs"]
    samples = data["samples"] and load_set(data["samples"], task.plant, task.plants.dt)
    return Assessment(
        task=task,
        controller=controller,
        verified=data["claim"] and load_claim(data["claim"], task, controller),
        worst=load_system(data["worst"]),
        parameters=data["parameters"],
        worst_cost=worst,
        nominal_cost=nominal,
        centralized_cost=centralized,
        corners=data["corners"],
        interior=data["interior"],
        verdicts=tuple(Verdict(load_requirement(first), *rest) for first, *rest in data["verdicts"]),
        samples=samples,
        notes=tuple(data["notes"]),
        doubtful=data.get("doubtful", False),
    )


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
