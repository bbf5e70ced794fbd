"""What a prover is: it says whether it applies to a request, and then proves."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from .._base.arrays import Array
from .._call.run import Run
from .._check.verify import AnyProof, Verified
from .._loop.condition import Condition
from .._loop.loops import LoopSet
from .cells import Corner


@dataclass
class ActiveVertices:
    """The vertices that were active in the last semidefinite program. The next starts from them."""

    indices: Array | None = None


@dataclass(frozen=True, eq=False)
class Request:
    """One condition to prove of fixed closed loops.

    Attributes
    ----------
    loops, condition, run
        The loops of the cost's channel, what is to be proved, and the call's limits.
    constant
        Whether each plant may have a proof of its own: the parameters are constant, or the plants separate.
    highest
        A variance that some plant is known to have.
    known
        Proofs of similar loops, which may help.
    groups, active
        For one common matrix: its blocks if it is too large to be dense, and the vertices to start from.
    """

    loops: LoopSet
    condition: Condition
    run: Run
    constant: bool
    highest: float = 0.0
    known: Sequence[AnyProof] = ()
    groups: Array | None = None
    active: ActiveVertices = field(default_factory=ActiveVertices)

    @property
    def own(self) -> LoopSet:
        """The loops of the condition's channel."""
        return self.loops.of(self.condition.channel)

    def verified(self, proof: AnyProof | None) -> Verified | None:
        """Run the check on a proof, if there is one."""
        outcome = proof and self.run.verify(self.loops, [proof])
        return outcome if isinstance(outcome, Verified) else None


class Finding(NamedTuple):
    """The verified proof, if any, and the worst plant that the search for it came upon.

    It is `refuted` if that plant breaks the condition, `tight` if the bound is within the prover's goal of
    the worst cost, and `marginal` if the loop itself stopped the search: by rounding, or by a mode at the
    edge of stability. `note` tells the user why a search fell short.
    """

    verified: Verified | None = None
    worst: Corner | None = None
    refuted: bool = False
    tight: bool = False
    note: str = ""
    is_marginal: bool = False

    @property
    def bound(self) -> float:
        """The proved variance; inf without one."""
        return self.verified.bound if self.verified else np.inf

    def joined(self, later: "Finding") -> "Finding":
        """Return the better proof and the worse plant of two findings."""
        keeps = self.verified is not None and (later.verified is None or self.bound <= later.bound)
        plants = [each.worst for each in (later, self) if each.worst is not None]
        tight = self.tight or later.tight
        return Finding(
            self.verified if keeps else later.verified,
            later.worst if later.refuted else max(plants, key=lambda each: each.cost, default=None),
            later.refuted,
            tight,
            "" if tight else later.note or self.note,
            (self.is_marginal or later.is_marginal) and not tight,
        )


class Prover(Protocol):
    """One way to find a proof."""

    def applies(self, request: Request, found: Finding) -> bool:
        """Whether it can take the request within the limits, and is worth its work after what was `found`."""

    def prove(self, request: Request) -> Finding:
        """Search for a proof, and have it checked."""
