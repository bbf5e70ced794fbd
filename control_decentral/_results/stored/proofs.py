"""A verified claim, and the requirements that it is about, as plain data."""

from dataclasses import astuple
from typing import Any

import numpy as np

from ..._base.wrapper import unwrapped, wrapped
from ..._check.cells import Cell, CellProof
from ..._check.proof import Dependence, Proof, Relaxation
from ..._check.verify import AnyProof, Verified
from ..._loop.channels import Channel, Controls, Filter, Output, Performance, Poles, Signal
from ..._loop.condition import Condition, Measure, PeakGain, PoleRegion, Variance
from ..._loop.feedback import Feedback
from ..._loop.loops import LoopSet
from ..._loop.task import Task
from ..._spec.requirements import Damping, DecayRate, HinfBound, MaxFrequency, MaxRMS
from ..._spec.robustness import Margins, Unmodelled
from .arrays import Data, dump_matrices, dump_matrix, dump_system, load_matrix, load_system, plain

_REQUIREMENTS = {
    "decay": DecayRate,
    "damping": Damping,
    "frequency": MaxFrequency,
    "hinf": HinfBound,
    "rms": MaxRMS,
    "margins": Margins,
}


def dump_claim(verified: Verified) -> Data:
    """Return the bound and its proofs, without the loops that they are about."""
    return {"bound": float(verified.bound), "proofs": [*map(_dump_proof, verified.proofs)]}


def load_claim(data: Data, task: Task, controller: Feedback) -> Verified:
    """Undo `dump_claim`."""
    return Verified(
        LoopSet(task.plants, controller),
        tuple(_load_proof(each, task.discrete) for each in data["proofs"]),
        data["bound"],
    )


def _dump_proof(proof: AnyProof) -> Data:
    own = proof.condition
    numbers = [plain(each) for each in (*own.region[:2], own.noisy, own.gamma, own.variance)]
    data = {
        "name": own.name,
        "numbers": numbers,
        "M": np.array(own.region.M),
        "channel": _dump_channel(own.channel),
    }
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
        | {"W": dump_matrix(proof.W)}
        | {key: each and dump_matrices(each) for key, each in extras.items()}
    )


def _load_condition(data: Data, discrete: bool) -> Condition:
    (shift, curvature, noisy, gamma, variance), M = data["numbers"], tuple(map(tuple, data["M"].tolist()))
    channel = _load_channel(data["channel"])
    measure: Measure = Variance(variance) if noisy else PoleRegion(shift, curvature, M)
    if gamma is not None:
        measure = PeakGain(gamma, ((1, 1),) * len(channel.scaling) if isinstance(channel, Controls) else ())
    return Condition(data["name"], channel, measure, discrete)


def _load_proof(data: Data, discrete: bool) -> AnyProof:
    condition = _load_condition(data, discrete)
    if "trees" in data:
        trees = (
            tuple(
                Cell(node["W"], node["transposed"]) if isinstance(node, dict) else tuple(node)
                for node in tree
            )
            for tree in data["trees"]
        )
        return CellProof(condition, tuple(trees))
    relaxation = data["relaxation"] and Relaxation(*map(load_matrix, data["relaxation"]))
    return Proof(
        condition, load_matrix(data["W"]), relaxation, data["dependence"] and Dependence(*data["dependence"])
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


def dump_requirement(requirement: Any) -> list[Any]:
    """Return its kind, and then its fields."""
    if isinstance(requirement, Unmodelled):
        return ["unmodelled", *map(dump_system, unwrapped(requirement))]
    return [
        next(key for key, kind in _REQUIREMENTS.items() if isinstance(requirement, kind)),
        *astuple(requirement),
    ]


def load_requirement(data: list[Any]) -> Any:
    """Undo `dump_requirement`."""
    kind, *fields = data
    return (
        wrapped(Unmodelled, tuple(map(load_system, fields)))
        if kind == "unmodelled"
        else _REQUIREMENTS[kind](*fields)
    )
