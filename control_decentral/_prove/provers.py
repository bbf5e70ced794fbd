"""The provers, in the order in which they are tried, and the one loop that tries them."""

import math
from collections.abc import Sequence
from dataclasses import replace

from .._call.run import OutOfTimeError
from .expansion import Expansions
from .frequency.prover import FrequencyIntervals
from .integral.prover import Integrals
from .lyapunov_provers import AffineMatrix, Cells, CommonMatrix, KnownMatrix, SparseCell
from .prover import Finding, Prover, Request

#: Cells are tight, but from this many parameters on an expansion or frequency intervals are far quicker.
MANY = 7
PROVERS: list[Prover] = [
    KnownMatrix(),
    Expansions(MANY, math.inf),
    FrequencyIntervals(MANY, math.inf),
    SparseCell(),
    Cells(),
    FrequencyIntervals(0, MANY - 1),
    Integrals(),
    Expansions(1, MANY - 1),
    CommonMatrix(),
    AffineMatrix(),
]

#: Once there is a proof, the search for a better one leaves this share of the time for what follows.
SPARE = 0.2
CUT_SHORT = "The time limit stopped the search for a proof, so the bound may be well above the worst cost."
TOO_LARGE = (
    "The set has too many parameters or states for a tight proof, so the bound may be well above the worst "
    "cost."
)


def prove(request: Request, provers: Sequence[Prover] = PROVERS) -> Finding:
    """Try each prover that applies, until a requirement is proved, a cost is tight, or a plant refutes."""
    found, is_cost = Finding(), request.condition.is_cost
    for prover in provers:
        if not prover.applies(request, found):
            continue
        try:
            with request.run.keeping(SPARE if found.verified else 0.0):
                found = found.joined(prover.prove(request))
        except OutOfTimeError:
            if found.verified is None:
                raise
            return found._replace(note=found.note or CUT_SHORT)
        if found.refuted or (found.verified and (found.tight or not is_cost)):
            return found
        if found.worst:
            request = replace(request, highest=max(request.highest, found.worst.cost))
    if not (request.constant and is_cost):
        return found
    return found._replace(note=(found.note or TOO_LARGE) + _beside_worst(found, request.highest))


def _beside_worst(found: Finding, highest: float) -> str:
    if found.verified is None or not 0 < highest < found.bound:
        return ""
    return f" The worst cost found is {highest:.6g}, and the bound is {found.bound / highest:.3g} times that."
