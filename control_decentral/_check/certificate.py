"""The certificate, and the one function that issues it."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from .._base.arrays import Array, to_dense
from .._base.numerics import quiet
from .._base.workers import checked_executor, results
from .._model.condition import cost_condition
from .._model.plant import Plant
from .._model.sets import BoxSet, PlantSet
from .corners import CornerPass
from .inequality import Inequality
from .proof import Proof


class Certificate:
    """A checked proof that a gain stabilizes every plant of a set, within a cost and any requirements.

    It holds its own copy of the plant, the set and the gain. It comes with a `Controller` or an
    `Analysis`, and is not built directly.
    """

    def __init__(
        self, plant: Plant, plants: PlantSet, gain: Array, proofs: Sequence[Proof], bound: float
    ) -> None:
        self._plant, self._plants, self._gain = plant, plants, gain
        self._proofs, self._bound = tuple(proofs), bound

    @property
    def cost_bound(self) -> float:
        """The squared H2 norm that no plant of the set exceeds."""
        return self._bound

    @property
    def kind(self) -> str:
        """How the cost is proved.

        ``"vertices"``: one Lyapunov matrix, checked at every vertex. ``"relaxation"``: one Lyapunov matrix
        and multipliers, which cover a box with too many corners to visit. ``"parameter-dependent"``: a
        Lyapunov matrix that is affine in the parameters, checked at every vertex.
        """
        proof = self._proofs[0]
        return "parameter-dependent" if proof.dependence else "relaxation" if proof.relaxation else "vertices"

    @property
    def lyapunov(self) -> Array | None:
        """A copy of W1, which bounds the state's covariance; None if it depends on the parameters."""
        proof = self._proofs[0]
        return None if proof.dependence else np.array(to_dense(proof.W))

    @property
    def guarantee(self) -> str:
        """What is proved, in words."""
        plants, others = self._plants, [proof.condition.name for proof in self._proofs[1:]]
        claim = f"the loop is stable, and its squared H2 norm is at most {rounded_up(self._bound)}"
        if plants.count == 1:
            text = f"For the nominal plant alone, {claim}."
        else:
            extent = f"the hull of {plants.count:,} vertices"
            if isinstance(plants, BoxSet):
                count = f"2^{len(plants.names)}" if plants.count > 2**20 else f"{plants.count:,}"
                extent = f"a box of {count} corners"
            text = f"For every plant in {extent}, {claim}. " + _SCOPE[self.kind]
        return text + (f" Proved for each such plant too: {', '.join(others)}." if others else "")

    def verify(self, executor: Any = None) -> bool:
        """Check the proof again, from the stored plant, gain and matrices. No solver takes part.

        Parameters
        ----------
        executor : concurrent.futures.Executor or distributed.Client, optional
            Where to check the vertices, in chunks.

        Returns
        -------
        bool
            Whether every inequality holds by more than its rounding error, and gives the stated bound.
        """
        executor = checked_executor(executor)
        with quiet():
            outcome = certify(self._plant, self._plants, self._gain, self._proofs, executor)
        # Another machine may round the same trace differently.
        return isinstance(outcome, Certificate) and outcome.cost_bound <= self._bound * (1 + 1e-12)

    def __repr__(self) -> str:
        return f"<Certificate ({self.kind}): cost at most {rounded_up(self._bound)}>"


_SCOPE = {
    "vertices": "One Lyapunov matrix serves all of them, so the plant may also vary in time, at any speed.",
    "relaxation": (
        "A relaxation with multipliers covers all the corners at once, and the plant may also vary in time, "
        "at any speed."
    ),
    "parameter-dependent": "The Lyapunov matrix depends on the parameters, so they must be constant in time.",
}


def rounded_up(bound: float) -> str:
    """Print six digits of a bound, without lowering it."""
    text = f"{bound:.6g}"
    return text if float(text) >= bound else f"{float(text) + 10.0 ** (np.floor(np.log10(bound)) - 5):.6g}"


def certify(
    plant: Plant,
    plants: PlantSet,
    gain: Array,
    proofs: Sequence[Proof],
    executor: Any = None,
    report: Callable[[int, int], None] = lambda done, total: None,
) -> Certificate | tuple[Inequality, Array]:
    """Check the proofs at every vertex. The bound is finite only if the first is that of the cost.

    Return the certificate, or else the inequality that failed with some vertices at which it did.
    `report` is told how many vertices are done, and may raise to give up.
    """
    inequalities = [Inequality(plant, plants, gain, proof) for proof in proofs]
    for inequality in inequalities:
        if (failed := _failures(inequality, executor, report)) is not None:
            return inequality, failed
    bound = inequalities[0].cost_bound() if proofs[0].condition == cost_condition(plant) else np.inf
    return Certificate(plant, plants, gain.copy(), proofs, bound)


def joined(first: Certificate, others: Sequence[Certificate]) -> Certificate:
    """Add to a certificate what others, for the same gain and set, prove besides the cost."""
    assert all(each._plants is first._plants and np.array_equal(each._gain, first._gain) for each in others)
    proofs = [
        *first._proofs,
        *(proof for each in others for proof in each._proofs if not proof.condition.is_cost),
    ]
    return Certificate(first._plant, first._plants, first._gain, proofs, first._bound)


def _failures(inequality: Inequality, executor: Any, report: Callable[[int, int], None]) -> Array | None:
    """Return None if the inequality holds everywhere, and otherwise the vertices seen to fail."""
    if not inequality.admissible:
        return np.zeros(0, int)
    work, done, found = CornerPass(inequality), 0, []
    with closing(results(work, work.chunks, executor, lambda: report(done, inequality.count))) as chunks:
        for failed in chunks:
            done = min(done + work.chunks.step, inequality.count)
            report(done, inequality.count)
            found.append(failed)
            # From a few corners of a box, a local search finds the worst.
            if len(failed) and inequality.pencil is not None:
                break
    failed = np.concatenate(found)
    return None if done == inequality.count and not len(failed) else failed
