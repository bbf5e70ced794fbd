"""Chooses how to prove a condition of fixed closed loops: by cells, by one matrix, or by an affine one."""

from collections.abc import Sequence
from typing import NamedTuple

from .._base.arrays import Array
from .._call.run import OutOfTimeError, Run
from .._check.ledger import Ledger
from .._check.verify import AnyProof, Verified
from .._loop.condition import Condition
from .._loop.loops import LoopSet
from .affine import can_depend
from .cells import GOAL, CellSearch, Corner, Tiling, is_affordable
from .common import CommonSearch
from .large import LargeSearch, fits, is_large

#: Under a time limit, this share of what is left is kept for checking the cells that were found.
RESERVE = 0.5
#: Where a known proof serves, the search for a better one leaves this share of the time for what follows.
SPARE = 0.2
CUT_SHORT = "The time limit stopped the search for a proof, so the bound may be well above the worst cost."
#: Semidefinite programs seldom beat cells that have come within this factor of the worst cost.
NEAR = 1.5
#: Up to this many states and vertices, an affine matrix is tried too, unless cells are this near the worst
#: cost.
RIVAL_STATES, RIVAL_VERTICES, SETTLED = 16, 32, 1e-6


class Finding(NamedTuple):
    """The verified proof, if any, and the worst corner that a search by cells came upon.

    It is `refuted` if that corner breaks the condition, and `tight` if cells have reached their goal. `note`
    tells the user of the route, where that was not the one asked for or fell short.
    """

    verified: Verified | None
    worst: Corner | None = None
    refuted: bool = False
    tight: bool = False
    note: str = ""
    #: Whether cells were tried, and were stopped by the loop itself: by rounding, or by a mode at the edge.
    is_marginal: bool = False


class Prover:
    """Proves conditions of loops over one set. With `constant`, Lyapunov matrices may vary with the plant.

    It keeps the vertices that were active, to start the next search from.
    """

    def __init__(self, run: Run, constant: bool) -> None:
        self.run, self.constant = run, constant
        self.working: Array | None = None

    def prove(
        self,
        loops: LoopSet,
        condition: Condition,
        known: Sequence[AnyProof] = (),
        groups: Array | None = None,
        highest: float = 0.0,
        rival: bool = False,
    ) -> Finding:
        """Return the best proof that is found.

        `known` proofs of similar loops may help, and so may `highest`, a cost that some plant has. `groups`
        are as in `CommonSearch`. With `rival`, an affine matrix may compete with cells that have reached
        their goal.
        """
        reused = None
        if known and self.run.settings.time_limit and len(loops.hulls) == 1:
            reused = CommonSearch(loops, condition, self.run, self.working, groups).reused(known)
        try:
            with self.run.keeping(SPARE if reused else 0.0):
                return self._searched(loops, condition, known, groups, highest, rival)
        except OutOfTimeError:
            if reused is None:
                raise
            return Finding(reused, note=CUT_SHORT if condition.is_cost else "")

    def _searched(
        self,
        loops: LoopSet,
        condition: Condition,
        known: Sequence[AnyProof],
        groups: Array | None,
        highest: float,
        rival: bool,
    ) -> Finding:
        own, finding = loops.of(condition.channel), Finding(None)
        separate = all(hull.plant_count == 1 for hull in own.hulls)
        if self.constant or separate:
            finding = self._by_cells(loops, condition, highest)
            highest = max(highest, finding.worst.cost if finding.worst else 0.0)
            if (
                finding.refuted
                or len(own.hulls) > 1
                or (finding.verified and is_large(own))
                or (_is_near(finding, highest) and own.controller.order > 0)
                or (finding.tight and not (rival and _has_rival(own, finding, highest)))
            ):
                return finding
        search, found = CommonSearch(loops, condition, self.run, self.working, groups), [finding.verified]
        try:
            if not finding.tight:
                found.append(search.common(known))
            is_dear = own.controller.order and any(found) and len(search.working) > RIVAL_VERTICES
            if self.constant and not separate and not is_dear:
                found.append(search.affine())
        except OutOfTimeError:
            if not any(found):
                raise
        self.working = search.working
        best = min(filter(None, found), key=lambda each: each.bound, default=None)
        if best and self.constant and condition.is_cost and best.bound <= highest * (1 + GOAL):
            return finding._replace(verified=best, tight=True, note="", is_marginal=False)
        return finding._replace(verified=best)

    def _by_cells(self, loops: LoopSet, condition: Condition, highest: float) -> Finding:
        own, run = loops.of(condition.channel), self.run
        large = Finding(None)
        if condition.is_cost and is_large(own) and fits(own, run.settings.memory_limit):
            search = LargeSearch(own, condition, run, highest)
            large = self._checked(loops, search.search(), False, search.ledger)
        if large.tight or large.refuted:
            return large
        if not is_affordable(own, run.settings.memory_limit):
            note = (
                "The set has too many parameters or states for a proof by cells, so the bound may be well "
                "above the worst cost."
            )
            return large if large.note else Finding(None, note=note)
        try:
            with run.keeping(RESERVE):
                tiling, cut = CellSearch(own, condition, run, highest).search(), run.expired
            dense = self._checked(loops, tiling, cut)
        except OutOfTimeError:
            if large.verified is None:
                raise
            return large
        is_worse = large.verified and not (dense.verified and dense.verified.bound < large.verified.bound)
        return large if is_worse else dense

    def _checked(self, loops: LoopSet, tiling: Tiling, cut: bool, ledger: Ledger | None = None) -> Finding:
        outcome = tiling.proof and self.run.verify(loops, [tiling.proof], ledger)
        verified = outcome if isinstance(outcome, Verified) else None
        tight = tiling.tight and verified is not None
        return Finding(
            verified,
            tiling.worst,
            tiling.refuted,
            tight,
            _note(tiling, tight, cut),
            not (tight or cut or tiling.exhausted),
        )


def _is_near(finding: Finding, highest: float) -> bool:
    return finding.verified is not None and finding.verified.bound < NEAR * highest


def _has_rival(loops: LoopSet, finding: Finding, highest: float) -> bool:
    """Whether a quick search for an affine Lyapunov matrix could lower a bound that cells have left."""
    verified, (hull,) = finding.verified, loops.hulls
    if (
        verified is None
        or not verified.proofs[0].condition.is_cost
        or verified.bound <= highest * (1 + SETTLED)
    ):
        return False
    return hull.order <= RIVAL_STATES and hull.count <= RIVAL_VERTICES and can_depend(hull)


def _note(tiling: Tiling, tight: bool, cut: bool) -> str:
    if tight or tiling.refuted:
        return ""
    limit = "the time limit" if cut else "its limit on work" if tiling.exhausted else "rounding"
    return f"The proof by cells was stopped by {limit}, so the bound may be well above the worst cost."
