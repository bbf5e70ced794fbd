"""The stored form of results, which every later release must open.

It is plain data: dicts with the keys that are spelt out here, lists, numbers, strings and numpy arrays. So a
class or a field may be renamed freely. Whoever changes a key, or what it means, must raise `VERSION`, add a
module like `format_1` that upgrades the older data, and add a stored file to the tests.
"""

import sys
from dataclasses import astuple
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from .._base.arrays import Matrix
from .._base.wrapper import unwrapped, wrapped
from .._check.cells import Cell, CellProof
from .._check.proof import Dependence, Proof, Relaxation
from .._check.verify import AnyProof, Verified
from .._design.assessment import Assessment, Verdict
from .._model.channels import Channel, Controls, Filter, Output, Performance, Poles, Signal
from .._model.condition import Condition
from .._model.feedback import Feedback
from .._model.layout import Layout, System
from .._model.loops import LoopSet
from .._model.plant import Labels, Plant
from .._model.requirements import Damping, DecayRate, HinfBound, MaxFrequency, MaxRMS
from .._model.robustness import Margins, Unmodelled
from .._model.sets import BoxSet, Patch, PlantSet, ScenarioSet, VertexSet
from .._model.stations import Anatomy, Station
from .._model.task import Task
from ..conic import Residuals, Solution, Status
from .record import Record

VERSION = 2

Data: TypeAlias = dict[str, Any]

_BLOCKS = ("A", "B1", "B2", "C1", "D11", "D12", "C2", "D21", "D22")
_SIGNALS = ("states", "disturbances", "controls", "outputs", "measurements")
_REQUIREMENTS = {
    "decay": DecayRate,
    "damping": Damping,
    "frequency": MaxFrequency,
    "hinf": HinfBound,
    "rms": MaxRMS,
    "margins": Margins,
}


def reduced(kind: str, state: Data) -> tuple[Any, ...]:
    """Return what `__reduce__` returns.

    The function that opens it stands above the results, so it is looked up.
    """
    return sys.modules["control_decentral._storage"].restore, (VERSION, kind, state)


def dump_record(record: Record) -> Data:
    """Return a controller's record as plain data."""
    anatomy = record.anatomy
    return {
        "task": _dump_task(record.task),
        "controller": _dump_matrices(record.verified.controller),
        "claim": _dump_claim(record.verified),
        "form": anatomy.kind,
        "stations": [[each.controls, each.reads, each.states] for each in anatomy.stations],
        "states": list(anatomy.states),
        "terms": {name: _dump_matrix(gain) for name, gain in anatomy.terms.items()},
        "lags": dict(anatomy.lags),
        "solution": record.solution and _dump_solution(record.solution),
        "refined": record.refined,
        "seconds": float(record.seconds),
        "notes": list(record.notes),
    }


def load_record(data: Data) -> Record:
    """Undo `dump_record`."""
    task, stations = _load_task(data["task"]), tuple(Station(*each) for each in data["stations"])
    verified = _load_claim(data["claim"], task, Feedback(*map(_load_matrix, data["controller"])))
    terms = {name: _load_matrix(gain) for name, gain in data["terms"].items()}
    anatomy = Anatomy(data["form"], stations, tuple(data["states"]), terms, data["lags"])
    solution = data["solution"] and _load_solution(data["solution"])
    return Record(task, verified, anatomy, solution, data["refined"], data["seconds"], tuple(data["notes"]))


def dump_assessment(facts: Assessment) -> Data:
    """Return the facts of an analysis as plain data."""
    return {
        "task": _dump_task(facts.task),
        "controller": _dump_matrices(facts.controller),
        "claim": facts.verified and _dump_claim(facts.verified),
        "worst": _dump_system(facts.worst),
        "parameters": dict(facts.parameters),
        "costs": [float(facts.worst_cost), float(facts.nominal_cost), float(facts.centralized_cost)],
        "corners": facts.corners,
        "interior": facts.interior,
        "verdicts": [
            [_dump_requirement(each.requirement), each.met, each.limit, each.worst, each.where]
            for each in facts.verdicts
        ],
        "samples": facts.samples and _dump_set(facts.samples),
        "notes": list(facts.notes),
    }


def load_assessment(data: Data) -> Assessment:
    """Undo `dump_assessment`."""
    task, controller = _load_task(data["task"]), Feedback(*map(_load_matrix, data["controller"]))
    worst, nominal, centralized = data["costs"]
    samples = data["samples"] and _load_set(data["samples"], task.plant, task.plants.dt)
    return Assessment(
        task=task,
        controller=controller,
        verified=data["claim"] and _load_claim(data["claim"], task, controller),
        worst=_load_system(data["worst"]),
        parameters=data["parameters"],
        worst_cost=worst,
        nominal_cost=nominal,
        centralized_cost=centralized,
        corners=data["corners"],
        interior=data["interior"],
        verdicts=tuple(Verdict(_load_requirement(first), *rest) for first, *rest in data["verdicts"]),
        samples=samples,
        notes=tuple(data["notes"]),
    )


def plain(value: Any) -> Any:
    """Return a numpy scalar as Python's own, and anything else as it is."""
    return value.item() if isinstance(value, np.generic) else value


def _dump_matrix(matrix: Matrix) -> Any:
    if isinstance(matrix, np.ndarray):
        return matrix
    rows = matrix.tocsr()
    return {
        "shape": [*map(int, rows.shape)],
        "data": rows.data,
        "indices": rows.indices,
        "indptr": rows.indptr,
    }


def _load_matrix(data: Any) -> Matrix:
    if isinstance(data, np.ndarray):
        return data
    return sparse.csr_array((data["data"], data["indices"], data["indptr"]), shape=tuple(data["shape"]))


def _dump_matrices(matrices: Any) -> list[Any]:
    return [*map(_dump_matrix, matrices)]


def _dump_system(system: System) -> Data:
    return {
        "matrices": _dump_matrices(system[:4]),
        "keywords": {key: plain(each) for key, each in system.keywords.items()},
    }


def _load_system(data: Data) -> System:
    A, B, C, D = map(_load_matrix, data["matrices"])
    return System(A, B, C, D, data["keywords"])


def _dump_task(task: Task) -> Data:
    layout = task.layout
    return {
        "plant": _dump_matrices(task.plant),
        "dt": plain(task.plants.dt),
        "set": _dump_set(task.plants),
        "labels": {
            key: [*map(str, names)] for key, names in zip(_SIGNALS, astuple(task.labels), strict=True)
        },
        "inputs": int(layout.inputs),
        "controls": [*map(int, layout.controls)],
        "nmeas": int(layout.nmeas),
        "weights": dict(layout.weights),
        "transfer": layout.transfer,
        "free": np.flatnonzero(task.mask),
        "groups": task.groups,
        "links": task.links,
        "ties": task.ties,
        "coverage": task.coverage,
    }


def _load_task(data: Data) -> Task:
    labels = Labels(*(tuple(data["labels"][key]) for key in _SIGNALS))
    layout = Layout(data["inputs"], tuple(data["controls"]), data["nmeas"], data["weights"], data["transfer"])
    mask = np.zeros((len(labels.controls), len(labels.measurements)), bool)
    mask.flat[data["free"]] = True
    plants = _load_set(data["set"], Plant(*map(_load_matrix, data["plant"])), data["dt"])
    return Task(plants, labels, layout, mask, data["groups"], data["links"], data["ties"], data["coverage"])


def _dump_blocks(blocks: dict[str, Any]) -> Data:
    return {_BLOCKS[Plant._fields.index(name)]: each for name, each in blocks.items()}


def _load_blocks(data: Data) -> dict[str, Any]:
    return {Plant._fields[_BLOCKS.index(key)]: each for key, each in data.items()}


def _dump_set(plants: PlantSet) -> Data:
    names = [*map(str, plants.names)]
    if isinstance(plants, BoxSet):
        return {
            "kind": "box",
            "names": names,
            "directions": _dump_matrix(plants.directions),
            "relaxed": bool(plants.relaxed),
        }
    if isinstance(plants, ScenarioSet):
        return {"kind": "scenarios", "names": names, "plants": [*map(_dump_matrices, plants.plants)]}
    patches = [
        [_dump_blocks(each.stacks), list(each.degrees), _dump_blocks(each.slack), each.low, each.high]
        for each in plants.patches
    ]
    return {
        "kind": "hull",
        "names": names,
        "stacks": _dump_blocks(plants.stacks),
        "probed": plants.probed,
        "patches": patches,
    }


def _load_set(data: Data, nominal: Plant, dt: Any) -> Any:
    names = tuple(data["names"])
    if data["kind"] == "box":
        return BoxSet(nominal, dt, _load_matrix(data["directions"]), names, data["relaxed"])
    if data["kind"] == "scenarios":
        return ScenarioSet(
            nominal, dt, tuple(Plant(*map(_load_matrix, each)) for each in data["plants"]), names
        )
    patches = tuple(
        Patch(nominal, dt, _load_blocks(stacks), tuple(degrees), _load_blocks(slack), low, high)
        for stacks, degrees, slack, low, high in data["patches"]
    )
    return VertexSet(nominal, dt, _load_blocks(data["stacks"]), names, data["probed"], patches)


def _dump_claim(verified: Verified) -> Data:
    return {"bound": float(verified.bound), "proofs": [*map(_dump_proof, verified.proofs)]}


def _load_claim(data: Data, task: Task, controller: Feedback) -> Verified:
    return Verified(LoopSet(task.plants, controller), tuple(map(_load_proof, data["proofs"])), data["bound"])


def _dump_proof(proof: AnyProof) -> Data:
    own = proof.condition
    numbers = [plain(each) for each in (own.shift, own.curvature, own.noisy, own.gamma, own.variance)]
    data = {"name": own.name, "numbers": numbers, "M": np.array(own.M), "channel": _dump_channel(own.channel)}
    if isinstance(proof, CellProof):
        trees = [
            [
                {"W": node.W, "transposed": node.transposed} if isinstance(node, Cell) else [*map(int, node)]
                for node in tree
            ]
            for tree in proof.trees
        ]
        return data | {"trees": trees}
    extras = {"relaxation": proof.relaxation, "dependence": proof.dependence}
    return (
        data
        | {"W": _dump_matrix(proof.W)}
        | {key: each and _dump_matrices(each) for key, each in extras.items()}
    )


def _load_proof(data: Data) -> AnyProof:
    (shift, curvature, noisy, gamma, variance), M = data["numbers"], tuple(map(tuple, data["M"].tolist()))
    condition = Condition(
        data["name"], shift, curvature, M, noisy, gamma, variance, _load_channel(data["channel"])
    )
    if "trees" in data:
        trees = (
            tuple(
                Cell(node["W"], node["transposed"]) if isinstance(node, dict) else tuple(node)
                for node in tree
            )
            for tree in data["trees"]
        )
        return CellProof(condition, tuple(trees))
    relaxation = data["relaxation"] and Relaxation(*map(_load_matrix, data["relaxation"]))
    return Proof(
        condition, _load_matrix(data["W"]), relaxation, data["dependence"] and Dependence(*data["dependence"])
    )


def _dump_channel(channel: Channel) -> list[Any]:
    match channel:
        case Performance():
            return ["performance", channel.penalized]
        case Output():
            return ["output", int(channel.index), bool(channel.measured)]
        case Signal():
            return ["signal", channel.states, channel.noise, channel.controls]
        case Controls():
            return ["controls", list(channel.weight), channel.offset, channel.scaling]
    return ["poles"]


def _load_channel(data: list[Any]) -> Channel:
    kind, *fields = data
    if kind == "controls":
        return Controls(Filter(*fields[0]), *fields[1:])
    return {"performance": Performance, "output": Output, "signal": Signal, "poles": Poles}[kind](*fields)


def _dump_requirement(requirement: Any) -> list[Any]:
    if isinstance(requirement, Unmodelled):
        return ["unmodelled", *map(_dump_system, unwrapped(requirement))]
    return [
        next(key for key, kind in _REQUIREMENTS.items() if isinstance(requirement, kind)),
        *astuple(requirement),
    ]


def _load_requirement(data: list[Any]) -> Any:
    kind, *fields = data
    return (
        wrapped(Unmodelled, tuple(map(_load_system, fields)))
        if kind == "unmodelled"
        else _REQUIREMENTS[kind](*fields)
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
