"""The lines that the summaries of a controller and of an analysis share."""

import math

from ..._base.checks import counted
from ..._base.tables import names_in_brief, rounded_up
from ..._check.cells import Cell, CellProof
from ..._check.certificate import Certificate
from ..._check.verify import Verified
from ..._loop.task import Task


def bound_fact(verified: Verified) -> str:
    """Give the bound, rounded up, and the kind of its proof."""
    cost, norm = rounded_up(verified.bound), rounded_up(math.sqrt(verified.bound))
    return f"{cost} (H2 norm {norm}), certificate: {Certificate(verified).kind}"


def cells_fact(verified: Verified) -> str:
    """Say into how many cells the proofs cut the set, where they did."""
    if Certificate(verified).kind != "parameter-dependent":
        return ""
    parts = [
        f"{counted(sum(isinstance(node, Cell) for tree in proof.trees for node in tree), 'cell')} for "
        + proof.condition.name
        for proof in verified.proofs
        if isinstance(proof, CellProof)
    ]
    return f"The set is covered by {', '.join(parts)}." if parts else ""


def signal_facts(task: Task) -> dict[str, str]:
    """Say how the plant's inputs and outputs were read."""
    labels, layout = task.labels, task.layout
    implied = "one added to each control" if layout.transfer else "one on every state (B1 = I)"
    weights = f"given by the weights {', '.join(layout.weights)}"
    return {
        "Disturbances w": names_in_brief(labels.disturbances) if layout.disturbances else implied,
        "Controls u": names_in_brief(task.own_controls),
        "Outputs z": weights if layout.weights else names_in_brief(labels.outputs),
    }
