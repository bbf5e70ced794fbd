"""The prover for many constant parameters: one expansion, halved along the few parameters that matter."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, to_dense
from .._call.run import SHORT_OF_MEMORY, OutOfTimeError
from .._check.expansion import BATCH, ExpandedCell, Expansion, ExpansionInequality
from .._check.expansion_cells import ExpansionProof, halves, whole_box
from .._check.ledger import Ledger
from .._check.verify import Verified
from .._loop.affine import enclosure, loop_at, origins, undelayed_lfts
from .._loop.lft import Lft
from .._loop.sets import PlantSet, VertexSet
from .._measure.delayed_cost import costliest
from .._measure.exact import exact_cost
from .cells import GOAL, TIGHT_ORDER, Corner
from .expanding import Expanded, Expander
from .prover import Finding, Request

#: Cells take up to the first count of parameters. Up to the second, the bound aims as close as theirs does.
CELL_PARAMETERS, FEW_PARAMETERS = 10, 12
#: Beyond that, or with many states, it aims at this share above the worst cost.
WIDE_GOAL = 0.05
#: A parameter is worth halving if it has this share of a cell's padding.
MATTERS = 1 / 16
#: Twice as many cells must leave at most this share of a bound's excess: with few parameters, and with more.
PROGRESS = 0.95, 0.85
#: Work is counted in operations. This is what a cell and a round cost whatever their size.
CELL_WORK, ROUND_WORK = 5e8, 5e7
#: Halving may take the first much work with few parameters, or for a cost that has no bound yet. Among
#: more parameters it gains little, and gets the second.
HALVING_WORK = 6e10, 1.5e10
#: The dense matrices of the loop's order that the rounds hold, and the factors that a term is taken to have.
COPIES, FACTORS = 18, 60
#: Under a time limit, halving leaves this share of the time for the check.
CHECKING_SHARE = 0.3


class Expansions(NamedTuple):
    """The prover, for sets whose count of parameters is in a range."""

    fewest: float
    most: float

    def applies(self, request: Request, found: Finding) -> bool:
        """To variances and poles, for a box or a model without delays."""
        if not request.constant or request.condition.gamma is not None:
            return False
        lfts = undelayed_lfts(request.own)
        if not lfts or not self.fewest <= max(lft.blocks.parameters for lft in lfts) <= self.most:
            return False
        if not all(lft.loop.X.shape[0] for lft in lfts):
            return False
        has_room = 8 * max(_numbers_held(lft, request) for lft in lfts) <= request.run.settings.memory_limit
        request.run.note("" if has_room else SHORT_OF_MEMORY)
        return has_room

    def prove(self, request: Request) -> Finding:
        """Search for the cells."""
        return _ExpansionSearch(request).finding()


def has_many_parameters(plants: PlantSet) -> bool:
    """Whether a box or a model has more parameters than a proof by cells can take."""
    return any(not isinstance(part, VertexSet) and len(part.names) > CELL_PARAMETERS for part in plants.parts)


def numbers_expanded(order: int, terms: int, rank: int, has_squares: bool) -> float:
    """Return the numbers that the rounds hold, for directions with these many terms in all and at most."""
    batch = max(BATCH, FACTORS * rank * max(order, terms))
    return COPIES * order**2 + 8 * batch + 5 * has_squares * terms**2


def _numbers_held(lft: Lft, request: Request) -> float:
    """Count a term for each port, which is never too few."""
    owners, region = lft.blocks.owners, request.condition.region
    has_squares = bool(region.curvature or abs(lft.loop.D).sum())
    sizes = lft.loop.X.shape[0], len(owners), np.bincount(owners).max(initial=0)
    order, terms, rank = (len(region.M) * int(each) for each in sizes)
    return numbers_expanded(order, terms, rank, has_squares)


@dataclass(eq=False)
class _Cell:
    """A part of one LFT's box. `shares` tell how much of its padding each parameter causes."""

    part: int
    ends: Array
    shares: Array
    expansion: Expansion | None = None
    bound: float = np.inf
    halved: int = 0
    children: list["_Cell"] = field(default_factory=list)

    def best(self) -> tuple[float, list[int | Expansion]]:
        """Return the lowest bound that this cell or its halves prove, and that tree."""
        parts = [child.best() for child in self.children]
        if parts and (bound := max(part[0] for part in parts)) < self.bound:
            return bound, [self.halved, *parts[0][1], *parts[1][1]]
        return self.bound, [self.expansion] if self.expansion else []


class _RefutedError(Exception):
    """A plant breaks the condition."""


class _ExpansionSearch:
    """Always halves the cell with the highest bound. A cell of a pole region has the bound 0 once proved."""

    def __init__(self, request: Request) -> None:
        self._request, self._condition, self._run = request, request.condition, request.run
        self._lfts, self._ledger = undelayed_lfts(request.own) or [], Ledger()
        is_small = all(
            lft.blocks.parameters <= FEW_PARAMETERS and lft.loop.X.shape[0] <= TIGHT_ORDER
            for lft in self._lfts
        )
        self._goal, self._highest = GOAL if is_small else WIDE_GOAL, request.highest
        self._progress, self._most_work = PROGRESS[not is_small], HALVING_WORK[not is_small]
        self._worst: Corner | None = None
        self._work, self._held = 0.0, 0

    def finding(self) -> Finding:
        """Return the best proof that the work and the time allow."""
        try:
            roots = [self._expanded(part, whole_box(lft)) for part, lft in enumerate(self._lfts)]
            limit = self._halve(roots)
        except _RefutedError:
            return Finding(None, self._worst, refuted=True)
        bounds, trees = zip(*(root.best() for root in roots), strict=True)
        verified = None
        if (bound := max(bounds)) < np.inf:
            variance = bound * (1 + 1e-9) if self._condition.bounds_variance else np.inf
            proof = ExpansionProof(self._condition, tuple(map(tuple, trees)), variance)
            outcome = self._run.verify(self._request.loops, [proof], self._ledger)
            verified = outcome if isinstance(outcome, Verified) else None
        if verified and bound <= self._target:
            return Finding(verified, self._worst, tight=True)
        note = (
            f"The proof by expansion was stopped by {limit}, so the bound may be well above the worst cost."
        )
        return Finding(verified, self._worst, note=note)

    @property
    def _target(self) -> float:
        return self._condition.variance or self._highest * (1 + self._goal)

    def _halve(self, roots: list[_Cell]) -> str:
        """Halve until all cells are within the target. Return what stopped that."""
        leaves, work_of_one, self._work = list(roots), self._work / len(roots), 0.0
        earlier, milestone = np.inf, len(leaves)
        while (cell := max(leaves, key=lambda each: each.bound)).bound > self._target:
            if not cell.shares.any():
                return "rounding"
            is_stalled = False
            if self._condition.bounds_variance and len(leaves) >= milestone:
                is_stalled = cell.bound - self._highest > self._progress * (earlier - self._highest)
                earlier, milestone = cell.bound, 2 * max(len(leaves), 2)
            if is_stalled or cell.shares.max() <= MATTERS * cell.shares.sum():
                return "the number of parameters that matter"
            is_needed = self._condition.is_cost and max(root.best()[0] for root in roots) == np.inf
            if self._work + 2 * work_of_one > (HALVING_WORK[0] if is_needed else self._most_work):
                return "its limit on work"
            if 4 * self._held > self._run.settings.memory_limit:
                return "the memory limit"
            cell.halved = int(np.argmax(cell.shares))
            try:
                with self._run.keeping(CHECKING_SHARE):
                    cell.children = [
                        self._expanded(cell.part, ends) for ends in halves(cell.ends, cell.halved)
                    ]
            except OutOfTimeError:
                return "the time limit"
            leaves = [each for each in leaves if each is not cell] + cell.children
        return "rounding"

    def _expanded(self, part: int, ends: Array) -> _Cell:
        """Expand one cell, and look at the corner that its slopes point to."""
        lft, found = self._lfts[part], None
        self._run.remaining()
        self._work += CELL_WORK + 60.0 * lft.loop.X.shape[0] ** 3
        if affine := enclosure(lft, *ends):
            found = Expander(affine, self._condition).expanded(self._tested, self._run.remaining)
        cell = _Cell(part, ends, ends[1] - ends[0])
        if found is None:
            self._look_at(part, ends.mean(axis=0))
            return cell
        outcome, q = found.outcome, lft.blocks.parameters
        own = found.parameters < q
        slopes = np.bincount(found.parameters[own], outcome.slopes[own], q)
        if np.isfinite(outcome.shares).all():
            cell.shares = _shares(lft, found)
        if outcome.holds:
            cell.expansion = found.cell
            cell.bound = outcome.variance if self._condition.bounds_variance else 0.0
            self._held += found.cell.W.nbytes
        corner = np.where(slopes < 0, ends[0], ends[1])
        if cell.bound > self._target:
            self._look_at(part, corner)
        can_climb = self._condition.noisy and len(found.cell.W) <= TIGHT_ORDER and (abs(ends) == 1).all()
        if cell.bound > self._target and can_climb:
            self._look_at(part, costliest(lft, corner[None], self._run.remaining).point)
        return cell

    def _tested(self, inequality: ExpansionInequality) -> ExpandedCell:
        n, terms = inequality.loops.order, len(inequality.loops.dyads.owners)
        self._work += ROUND_WORK + 30.0 * n**3 + FACTORS * terms * n * (n + terms + 1000.0)
        return self._ledger.expanded(inequality, self._run.executor, self._report)

    def _look_at(self, part: int, point: Array) -> None:
        """Keep the costliest plant, and raise if one breaks the condition."""
        condition, loop = self._condition, loop_at(self._lfts[part], point)
        if condition.bounds_variance:
            cost = exact_cost(loop, condition.discrete, self._run.remaining)
        else:
            poles = np.linalg.eigvals(to_dense(loop.X)) + condition.discrete
            cost = 0.0 if condition.contains(poles).all() else np.inf
        if cost > self._highest or cost >= (condition.variance or np.inf):
            self._highest, self._worst = cost, Corner(part, point, cost)
        if cost >= (condition.variance or np.inf):
            raise _RefutedError

    def _report(self, done: int, total: int) -> None:
        self._run.remaining()
        self._run.progress.show(f"proving {self._condition.name}", done, total)


def _shares(lft: Lft, found: Expanded) -> Array:
    """Return how much each parameter loosens a bound: by its padding, and by the slopes of its products."""
    q = lft.blocks.parameters
    losses = found.outcome.shares + (found.parameters >= q) * abs(found.outcome.slopes)
    return np.bincount(origins(lft, found.parameters).ravel(), np.tile(losses, 2), q)
