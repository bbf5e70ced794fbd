"""The one function that turns proofs into a verified claim."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Array
from .._base.workers import results
from .._loop.condition import Condition
from .._loop.feedback import Feedback
from .._loop.loops import LoopSet
from .cells import CellInequality, CellProof, leaves
from .corners import CornerPass
from .inequality import Inequality
from .ledger import Ledger
from .proof import Proof

AnyProof: TypeAlias = Proof | CellProof
#: It is told how many steps of how many are done, and may raise to give up.
Report: TypeAlias = Callable[[int, int], None]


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


class Rejection(NamedTuple):
    """A proof that failed. For one matrix: its inequality, and some vertices at which that does not hold."""

    inequality: Inequality | None
    vertices: Array


_REJECTED = Rejection(None, np.zeros(0, int))


def verify(
    loops: LoopSet,
    proofs: Sequence[AnyProof],
    executor: Any = None,
    report: Report = lambda done, total: None,
    ledger: Ledger | None = None,
) -> Verified | Rejection:
    """Check each proof over the whole set, with an allowance for rounding. A `ledger` saves repeats."""
    if loops.is_rational:
        return _REJECTED
    variances = []
    for proof in proofs:
        condition, own = proof.condition, loops.of(proof.condition.channel)
        if not _is_meaningful(condition, loops.discrete):
            return _REJECTED
        if isinstance(proof, CellProof):
            outcome = _check_cells(own, proof, executor, report, ledger)
        else:
            outcome = _check_common(own, proof, executor, report)
        if isinstance(outcome, Rejection):
            return outcome
        highest = np.finfo(float).max if condition.variance is None else condition.variance
        if condition.bounds_variance and not outcome <= highest:
            return _REJECTED
        variances.append(outcome)
    return Verified(loops, tuple(proofs), variances[0])


def _is_meaningful(condition: Condition, discrete: bool) -> bool:
    """Whether the condition says what it is taken to say: it must be in the loops' own time base."""
    if condition.discrete != discrete:
        return False
    return bool(np.isfinite(condition.scaling).all() and (condition.scaling > 0).all())


def _check_common(loops: LoopSet, proof: Any, executor: Any, report: Report) -> float | Rejection:
    if len(loops.hulls) != 1 or not (inequality := Inequality(loops.hulls[0], proof)).admissible:
        return _REJECTED
    work, done, found = CornerPass(inequality), 0, []
    with closing(results(work, work.chunks, executor, lambda: report(done, inequality.count))) as chunks:
        for failed in chunks:
            done = min(done + work.chunks.step, inequality.count)
            found.append(failed)
            # From a few corners of a box, a local search finds the worst.
            if len(failed) and inequality.pencil is not None:
                break
    failed = np.concatenate(found)
    if done < inequality.count or len(failed):
        return Rejection(inequality, failed)
    return inequality.variance() if proof.condition.bounds_variance else np.inf


@dataclass(frozen=True)
class _CellPass:
    """Tests some coefficients of one cell. It pickles, so that other machines can run it."""

    cells: list[CellInequality]

    def __call__(self, item: tuple[int, range]) -> bool:
        return self.cells[item[0]].holds(item[1])


def _check_cells(
    loops: LoopSet, proof: CellProof, executor: Any, report: Report, ledger: Ledger | None
) -> float | Rejection:
    if (cells := leaves(loops, proof)) is None:
        return _REJECTED
    unchecked = [cell for cell in cells if ledger is None or cell not in ledger]
    if not all(cell.admissible for cell in unchecked):
        return _REJECTED
    items, done = [(index, chunk) for index, cell in enumerate(unchecked) for chunk in cell.chunks], 0
    with closing(results(_CellPass(unchecked), items, executor, lambda: report(done, len(items)))) as answers:
        for passed in answers:
            if passed is not True:
                break
            done += 1
    if done < len(items):
        return _REJECTED
    return max(float(cell.variances().max()) for cell in cells) if proof.condition.bounds_variance else np.inf
