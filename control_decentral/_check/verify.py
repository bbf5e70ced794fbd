"""The one function that turns proofs into a verified claim."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._loop.condition import Condition
from .._loop.feedback import Feedback
from .._loop.loops import LoopSet
from .cells import CellProof
from .checking import HERE, REJECTED, Checking, Rejection
from .expansion_cells import ExpansionProof, check_expansions
from .frequency.proof import FrequencyProof, check_frequency
from .integral_proof import IntegralProof, check_integrals
from .lyapunov_checks import check_cells, check_common
from .proof import Proof


class AnyProof(Protocol):
    """What every kind of proof has."""

    @property
    def condition(self) -> Condition:
        """What it proves."""


#: The check of each kind of proof. It takes the loops of the condition's channel, the proof and a `Checking`.
#: It returns the proved variance, which is inf for any other measure, or else a `Rejection`.
CHECKS: dict[type, Callable[[LoopSet, Any, Checking], float | Rejection]] = {
    Proof: check_common,
    CellProof: check_cells,
    IntegralProof: check_integrals,
    ExpansionProof: check_expansions,
    FrequencyProof: check_frequency,
}


@dataclass(frozen=True, eq=False)
class Verified:
    """Proofs that have passed the check.

    `bound` is the variance that the first proves; inf if it has none.
    """

    loops: LoopSet
    proofs: tuple[AnyProof, ...]
    bound: float

    @property
    def controller(self) -> Feedback:
        """The controller that closes the loops."""
        return self.loops.controller

    def joined(self, others: Sequence["Verified"]) -> "Verified":
        """Add what others, for the same loops, prove besides the cost."""
        assert all(
            each.controller is self.controller and each.loops.plants is self.loops.plants for each in others
        )
        more = [proof for each in others for proof in each.proofs if not proof.condition.is_cost]
        return Verified(self.loops, (*self.proofs, *more), self.bound)


def verify(loops: LoopSet, proofs: Sequence[AnyProof], checking: Checking = HERE) -> Verified | Rejection:
    """Check each proof over the whole set, with an allowance for rounding."""
    if loops.is_rational:
        return REJECTED
    variances = []
    for proof in proofs:
        condition, own = proof.condition, loops.of(proof.condition.channel)
        if not _is_meaningful(condition, loops.discrete):
            return REJECTED
        outcome = CHECKS[type(proof)](own, proof, checking)
        if isinstance(outcome, Rejection):
            return outcome
        highest = np.finfo(float).max if condition.variance is None else condition.variance
        if condition.bounds_variance and not outcome <= highest:
            return REJECTED
        variances.append(outcome)
    return Verified(loops, tuple(proofs), variances[0])


def _is_meaningful(condition: Condition, discrete: bool) -> bool:
    """Whether the condition says what it is taken to say: it must be in the loops' own time base."""
    if condition.discrete != discrete:
        return False
    return bool(np.isfinite(condition.scaling).all() and (condition.scaling > 0).all())
