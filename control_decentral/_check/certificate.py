"""The certificate: a verified claim, as its user sees it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arrays import Array, plus_transpose, to_dense
from .._base.checks import counted
from .._base.numerics import quiet
from .._base.tables import rounded_up
from .._base.workers import checked_executor
from .._base.wrapper import Wrapper
from .._loop.channels import COST, Outage
from .._loop.condition import Condition, Poles, stable_region
from .._loop.loops import LoopSet
from .._loop.sets import BoxSet, ModelSet, PlantSet, ScenarioSet, VertexSet
from .cells import Cell, CellProof
from .checking import Checking
from .proof import Proof
from .verify import AnyProof, Verified, verify

INTERVALS = "Intervals cover all frequencies, so nothing is sampled or approximated."


class Certificate(Wrapper[Verified]):
    """A checked proof that a controller stabilizes every plant of a set, within a cost and any requirements.

    It holds its own copy of the set and the controller. It comes with a `Controller` or an `Analysis`, and
    is not built directly.
    """

    def __init__(self, record: Verified) -> None:
        self._record = record

    @property
    def cost_bound(self) -> float:
        """The squared H2 norm that no plant of the set exceeds."""
        return self._record.bound

    @property
    def kind(self) -> str:
        """How the claims are proved.

        ``"vertices"``: one Lyapunov matrix, checked at every vertex. ``"relaxation"``: one Lyapunov matrix
        and multipliers, which cover a box with too many corners to visit. ``"parameter-dependent"``: Lyapunov
        matrices that vary with the parameters, which must then be constant. ``"scenarios"``: a Lyapunov
        matrix for each scenario. ``"frequency"``: intervals that cover all frequencies, for true dead times.
        Such intervals may also prove a requirement under any kind that takes the parameters as constant.
        """
        plants, proofs = self._record.loops.plants, self._record.proofs
        if plants.has_delays:
            return "frequency"
        if isinstance(plants, ScenarioSet):
            return "scenarios"
        if isinstance(plants, ModelSet):
            return "parameter-dependent"
        if plants.count > 1 and any(map(_varies, proofs)):
            return "parameter-dependent"
        return "relaxation" if plants.relaxed else "vertices"

    @property
    def lyapunov(self) -> Array | None:
        """A copy of the matrix that bounds the loop's state covariance; None if no one matrix does."""
        proof = self._record.proofs[0]
        if not proof.condition.is_cost:
            return None
        if isinstance(proof, Proof):
            return None if proof.dependence else np.array(to_dense(proof.W))
        if not isinstance(proof, CellProof):
            return None
        cell = proof.trees[0][0]
        if self._record.loops.plants.count > 1 or not isinstance(cell, Cell) or cell.transposed:
            return None
        W, T = np.array(cell.W[0], float), proof.bases.get(0)
        return W if T is None else plus_transpose(T @ W @ T.T) / 2

    @property
    def guarantee(self) -> str:
        """What is proved, in words."""
        plants, others = self._record.loops.plants, [proof.condition for proof in self._record.proofs[1:]]
        claim = "the loop is stable"
        if self.cost_bound < np.inf:
            claim += f", and its squared H2 norm is at most {rounded_up(self.cost_bound)}"
        sentences = [f"For {_extent(plants)}, {claim}.", *_scope(plants, self.kind)]
        sentences += [INTERVALS] * plants.has_delays
        sentences += [plants.caveat] * bool(plants.caveat)
        return " ".join(sentences + _requirements(others))

    def verify(self, executor: Any = None) -> bool:
        """Check the proof again, from the stored plants, controller and matrices. No solver takes part.

        Parameters
        ----------
        executor : concurrent.futures.Executor or distributed.Client, optional
            Where to do the check, in chunks.

        Returns
        -------
        bool
            Whether every inequality holds by more than its rounding error, and gives the stated bound.
        """
        executor, record = checked_executor(executor), self._record
        first = record.proofs[0].condition
        is_stability = first.measure == stable_region(first.discrete) and first.channel == Poles()
        if not (is_stability or (first.is_cost and first.channel == COST)):
            return False
        with quiet():
            outcome = verify(
                LoopSet(record.loops.plants, record.controller), record.proofs, Checking(executor)
            )
        # Another machine, or release, may round the same trace differently.
        return isinstance(outcome, Verified) and outcome.bound <= record.bound * (1 + 1e-12)

    def __repr__(self) -> str:
        return f"<Certificate ({self.kind}): cost at most {rounded_up(self.cost_bound)}>"


def _varies(proof: AnyProof) -> bool:
    return not isinstance(proof, Proof) or bool(proof.dependence)


def _requirements(conditions: Sequence[Condition]) -> list[str]:
    """Name what is proved besides the cost, and say what does not follow from it."""
    # The outages of one requirement are named together.
    claims = [
        each.claim.partition(" without ")[0] if isinstance(each.channel, Outage) else each.claim
        for each in conditions
    ]
    sentences = [f"Proved for each such plant too: {', '.join(dict.fromkeys(claims))}."] if claims else []
    errors = [each for each in claims if each.startswith("Unmodelled(")]
    gains = [each for each in conditions if each.gamma and not each.blocks]
    if errors and any(f"keeps={each.name}" not in " ".join(errors) for each in gains):
        sentences.append(
            "Unmodelled and the limit on a gain hold separately: with the unmodelled dynamics the gain may "
            "be far higher. To limit that, use Unmodelled(weight, keeps=...) with a Sensitivity or a MaxGain."
        )
    return sentences


def _extent(plants: PlantSet) -> str:
    if isinstance(plants, ModelSet):
        within = f"every plant within the ranges of {counted(len(plants.names), 'parameter')}"
        return (within if plants.names else "the plant") + ", with its true dead times" * plants.has_delays
    if isinstance(plants, VertexSet) and plants.probed:
        return "every plant in a cover of the model's parameter ranges"
    if plants.count == 1:
        return "the nominal plant alone"
    if isinstance(plants, ScenarioSet):
        return f"each of {plants.count:,} scenarios" + ", with their true dead times" * plants.has_delays
    if isinstance(plants, BoxSet):
        count = f"2^{len(plants.names)}" if plants.count > 2**20 else f"{plants.count:,}"
        return f"every plant in a box of {count} corners"
    return f"every plant in the hull of {plants.count:,} vertices"


def _scope(plants: PlantSet, kind: str) -> list[str]:
    """Say what the proof does and does not cover."""
    probed = isinstance(plants, VertexSet) and plants.probed
    sentences = ["That the cover holds the whole model was probed, not proved."] * probed
    if plants.count == 1:
        return sentences
    if isinstance(plants, ScenarioSet):
        ranges = ["Each may have any constant parameters within its ranges."] * any(
            each.count > 1 for each in plants.members
        )
        return [*ranges, "Nothing is claimed for plants between them, or for switching from one to another."]
    if isinstance(plants, ModelSet):
        return ["The parameters must be constant in time."]
    if kind == "parameter-dependent":
        return [
            *sentences,
            "The proof depends on the parameters, so they must be constant in time.",
        ]
    how = "One Lyapunov matrix serves all of them"
    if kind == "relaxation":
        how = "A relaxation with multipliers covers all the corners at once"
    if probed:
        reach = (
            "Where they come from linearizing or sampling, that does not carry over to the plant behind them."
        )
        return [*sentences, f"{how}, so the model's matrices may also change in time.", reach]
    if plants.discrete:
        reach = "That does not cover a continuous plant whose parameters move between samples."
        return [f"{how}, so the matrices may also change from one sample to the next.", reach]
    return [f"{how}, so the plant may also vary in time, at any speed."]
