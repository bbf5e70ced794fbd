"""A verified claim as plain data."""

from typing import Any

from ..._check.cells import CellProof
from ..._check.expansion_cells import ExpansionProof
from ..._check.frequency.proof import FrequencyProof
from ..._check.integral_proof import IntegralProof
from ..._check.proof import Proof
from ..._check.verify import AnyProof, Verified
from ..._loop.channels import Output
from ..._loop.feedback import Feedback
from ..._loop.loops import LoopSet
from ..._loop.task import Task
from .arrays import (
    Data,
    expect,
)
from .conditions import dump_condition, load_condition
from .expansions import dump_expansions, load_expansions
from .frequency import dump_frequency, load_frequency
from .integrals import dump_integrals, load_integrals
from .lyapunov import dump_cells, dump_common, load_cells, load_common

#: For each kind of proof: its class, `dump(proof)`, and `load(data, condition, loops of its channel)`.
KINDS: dict[str, tuple[type, Any, Any]] = {
    "common": (Proof, dump_common, load_common),
    "cells": (CellProof, dump_cells, load_cells),
    "integrals": (IntegralProof, dump_integrals, load_integrals),
    "expansions": (ExpansionProof, dump_expansions, load_expansions),
    "frequency": (FrequencyProof, dump_frequency, load_frequency),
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
    kind, dump = next((kind, dump) for kind, (record, dump, _) in KINDS.items() if isinstance(proof, record))
    return {"kind": kind, **dump_condition(proof.condition), **dump(proof)}


def _load_proof(data: Data, loops: LoopSet) -> AnyProof:
    condition = load_condition(data, loops.discrete)
    own = loops.of(condition.channel)
    # Closing the loops also shows that the channel fits the plants.
    outputs = [hull.sizes(hull.is_sparse).C.shape[0] for hull in own.hulls]
    expect(outputs[0] == 1 or not isinstance(condition.channel, Output), "an output of the plant")
    # Formats 1 and 2 do not name the kind.
    _, _, load = KINDS[data.get("kind", "cells" if "trees" in data else "common")]
    return load(data, condition, own)
