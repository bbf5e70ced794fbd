"""A verified claim, and the requirements that it is about, as plain data."""

import operator
from dataclasses import astuple
from typing import Any

import numpy as np
from scipy import sparse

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
    load_system,
    plain,
)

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
    loops = LoopSet(task.plants, controller)
    proofs = tuple(_load_proof(each, loops) for each in data["proofs"])
    expect(proofs, "a proof")
    return Verified(loops, proofs, float(data["bound"]))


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
    shift, curvature, noisy, *limits = data["numbers"]
    gamma, variance = (None if each is None else float(each) for each in limits)
    channel, M = _load_channel(data["channel"]), load_array(data["M"], None, None).tolist()
    expect(M == [[1]] or M[1] == [-M[0][1], M[0][0]], "a rotation")
    region = PoleRegion(float(shift), float(curvature), tuple(map(tuple, M)))
    expect(region.curvature >= 0 and len(M) == len(M[0]) <= 2, "a convex region")
    measure: Measure = Variance(variance) if noisy else region
    if gamma is not None:
        measure = PeakGain(gamma, ((1, 1),) * len(channel.scaling) if isinstance(channel, Controls) else ())
    return Condition(str(data["name"]), channel, measure, discrete)


def _load_proof(data: Data, loops: LoopSet) -> AnyProof:
    condition = _load_condition(data, loops.discrete)
    # Closing the loops also shows that the channel fits the plants.
    sizes = [hull.sizes(hull.is_sparse) for hull in loops.of(condition.channel).hulls]
    outputs, n = sizes[0].C.shape
    expect(outputs == 1 or not isinstance(condition.channel, Output), "an output of the plant")
    if "trees" in data:
        return CellProof(condition, tuple(tuple(map(_load_node, tree)) for tree in data["trees"]))
    relaxation = dependence = None
    if data["relaxation"]:
        *factors, owners, multipliers = data["relaxation"]
        b, c = load_matrices(factors, "nk nk", n=n)
        expect(sparse.issparse(b) and sparse.issparse(c), "sparse factors")
        owners = load_indices(owners, len(loops.plants.names), b.shape[1])
        relaxation = Relaxation(b, c, owners, load_array(multipliers, len(condition.region.M), len(owners)))
    if data["dependence"]:
        slopes, slack = data["dependence"]
        dependence = Dependence(load_array(slopes, None, n, n), load_array(slack, 2 * n, n))
    return Proof(condition, load_matrix(data["W"], n, n), relaxation, dependence)


def _load_node(data: Any) -> Any:
    if isinstance(data, dict):
        # The matrices of a large cell are kept in single precision, and the check widens them.
        dtype = np.float32 if data["W"].dtype == np.float32 else np.float64
        return Cell(load_array(data["W"], None, None, None, dtype=dtype), bool(data["transposed"]))
    factor, first, last = map(operator.index, data)
    return factor, first, last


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
        weight, offset, scaling = fields
        weight = Filter(*load_matrices(weight, "kk km mk mm"))
        return Controls(weight, float(offset), load_array(scaling, weight.D.shape[0]))
    if kind == "signal":
        return Signal(*(load_array(each, None) for each in fields))
    return {"performance": Performance, "output": Output, "poles": Poles}[kind](*fields)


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
