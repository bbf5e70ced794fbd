"""The search for a cell proof: pad the corners' matrices, test the cell, and halve it if the test fails.

A cell that is far from the worst plant can afford much padding, so only those near it get small.
"""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._call.run import SHORT_OF_MEMORY, Run
from .._check.cells import Cell, CellInequality, CellProof, holds_sparse
from .._loop import bernstein
from .._loop.basis import stiff_basis
from .._loop.bernstein import Edge, Shape
from .._loop.condition import Condition
from .._loop.loops import LoopSet
from .._loop.net import Net
from .cell_trial import CellTest, can_halve
from .paddings import CornerPadding, UnfitCornerError, middle, paddings

#: The bound is to be within the first share of the worst cost up to `TIGHT_ORDER` states, and the second
#: above.
GOAL, LARGE_GOAL, TIGHT_ORDER = 0.0095, 0.045, 300
#: While it is cheap, the bound is then brought within each of these in turn; the second are for lone plants.
CLOSER, EXACT = (1e-3, 1e-4, 1e-5, 3e-7, 1e-8), (1e-4, 1e-6, 1e-8)
#: A cell that may not be halved any more is tried with these.
LOOSER = (0.02, 0.045, 0.1, 0.3, 1.0, 3.0, 10.0, 100.0)
#: Work is counted in operations. The search may take as much as this many cells do, within these limits.
CELLS, LEAST_WORK, MOST_WORK = 400, 1e12, 2e12
#: A search that this limit stops may go on to this many times the limit, to have a bound at all.
SETTLING = 2.5
#: Coming closer than the goal may take this much, plus this share of what reaching the goal took.
CLOSER_WORK, CLOSER_SHARE = 16e9, 0.25
#: What a cell costs whatever its size, each of its products, and each of its corners.
CELL_WORK, PRODUCT_WORK, CORNER_WORK = 1e8, 4e3, 1e7
#: The most products in one cell.
PRODUCTS = 1_500_000
#: A cell is halved at most this often along each edge, on average.
DEPTH = 24
#: Up to this order, the padding is chosen anew after this many halvings along each edge.
SMALL_ORDER, RENEWAL = 64, 2
#: The search wants this many times the room for rounding that the check does.
CAUTION = 1.5
#: What may stop a search.
TIME, MEMORY, WORK = "the time limit", "the memory limit", "its limit on work"


class Corner(NamedTuple):
    """A point of one of the set's pieces, and the variance there; inf if it breaks the condition."""

    piece: int
    point: Array
    cost: float = np.inf


class CellOutcome(NamedTuple):
    """A proof if one was found, and the worst corner: the costliest, or one that is `refuted`.

    It is `tight` if the search reached its goal. `limit` names the limit that came first, if one did.
    """

    proof: CellProof | None
    worst: Corner | None
    refuted: bool = False
    tight: bool = False
    limit: str = ""


@dataclass(eq=False)
class _Node:
    """A cell. It has its own matrices once a test has passed, and two children once it is halved."""

    piece: int
    net: Net
    depth: int
    padding: CornerPadding | None = None
    #: About the bound that the parent could have had.
    outlook: float = np.inf
    cell: Cell | None = None
    bound: float = np.inf
    edge: Edge | None = None
    children: tuple["_Node", ...] = ()

    def __lt__(self, other: "_Node") -> bool:
        return self.outlook > other.outlook

    def best(self) -> tuple[float, list[Edge | Cell]]:
        """Return the lowest bound that this cell or its parts prove, and that tree."""
        parts = [child.best() for child in self.children]
        bound = max((part[0] for part in parts), default=np.inf)
        if self.edge is not None and bound < self.bound:
            return bound, [self.edge, *parts[0][1], *parts[1][1]]
        return self.bound, [] if self.cell is None else [self.cell]

    def halved(self, edge: Edge, outlook: float) -> tuple["_Node", ...]:
        """Give the cell its two children, and return them."""
        self.edge = edge
        self.children = tuple(
            _Node(self.piece, net, self.depth + 1, self.padding, outlook) for net in self.net.halves(edge)
        )
        return self.children

    def leaves(self) -> Iterator["_Node"]:
        """Yield the cells that are not halved."""
        if not self.children:
            yield self
        for child in self.children:
            yield from child.leaves()


def cell_work(shape: Shape, order: int) -> float:
    """Return the work of one test of a cell; inf if it has too many products."""
    corners = bernstein.size(bernstein.linear(shape))
    products, coefficients = (
        corners * bernstein.size(shape),
        bernstein.size(tuple((v, d + 1) for v, d in shape)),
    )
    if products > PRODUCTS:
        return np.inf
    return CELL_WORK + products * (PRODUCT_WORK + 2.0 * order**3 + 40 * order**2) + coefficients * order**3


def is_affordable(loops: LoopSet, memory_limit: float = np.inf) -> bool:
    """Whether each piece of the set can be tested as one cell."""
    is_quick = all(cell_work(piece.shape, piece.order) <= MOST_WORK / 4 for piece in loops.pieces)
    return is_quick and 8 * _least_floats(loops) <= memory_limit


def _least_floats(loops: LoopSet, copies: int = 1) -> float:
    """Return the numbers that the pieces and the test of one hold. A sector has two `copies` of a state."""
    held, testing = 0.0, 0.0
    for piece in loops.pieces:
        corners, n = bernstein.size(bernstein.linear(piece.shape)), copies * piece.order
        held += _cell_floats(piece.shape, n)
        testing = max(testing, corners * (24.0 * n**2 + 6 * bernstein.size(piece.shape)))
    return held + testing


def _cell_floats(shape: Shape, order: int) -> float:
    """Return the numbers that a cell adds to the search, or to the check: loops, noises and errors."""
    return (4.0 * bernstein.size(shape) + 8) * order**2


class CellSearch:
    """Proves one condition of its channel's loops. `highest` is a cost that some plant is known to have."""

    def __init__(self, loops: LoopSet, condition: Condition, run: Run, highest: float = 0.0) -> None:
        self._condition, self._run, self._discrete = condition, run, loops.discrete
        nets = [piece.net(holds_sparse(loops)) for piece in loops.pieces]
        bases = [] if holds_sparse(loops) else [stiff_basis(middle(net), net.sizes) for net in nets]
        self._bases = {index: T for index, T in enumerate(bases) if T is not None}
        nets = [
            net.in_basis(self._bases.get(k)).centred(condition, loops.discrete) for k, net in enumerate(nets)
        ]
        self._roots = [_Node(index, net, 0) for index, net in enumerate(nets)]
        self._highest, self._lone = highest, all(not net.shape for net in nets)
        self._worst: Corner | None = None
        self._work, self._proved, self._tests = 0.0, 0.0, 0
        #: The numbers that further cells may take.
        self._room = run.settings.memory_limit / 8 - _least_floats(loops, len(condition.region.M))
        self._goal = GOAL if nets[0].order <= TIGHT_ORDER or self._lone else LARGE_GOAL
        typical = max(cell_work(net.shape, net.order) for net in nets)
        self._limit = float(np.clip(CELLS * typical, LEAST_WORK, MOST_WORK))

    def search(self) -> CellOutcome:
        """Return the best proof that the work and the time allow."""
        try:
            tight = self._reach(self._goal, self._limit)
            if self._condition.is_cost and not tight:
                self._settle()
            elif self._condition.is_cost:
                budget = np.inf if self._lone else self._work * (1 + CLOSER_SHARE) + CLOSER_WORK
                all(self._reach(share, budget) for share in (EXACT if self._lone else CLOSER))
        except UnfitCornerError:
            return CellOutcome(None, self._worst, refuted=True)
        bounds, trees = zip(*(root.best() for root in self._roots), strict=True)
        proof = (
            CellProof(self._condition, tuple(map(tuple, trees)), self._bases)
            if max(bounds) < np.inf
            else None
        )
        limit = "" if tight else self._reached(self._limit)
        self._run.note(SHORT_OF_MEMORY if limit == MEMORY else "")
        return CellOutcome(proof, self._worst, tight=tight, limit=limit)

    def _reached(self, budget: float) -> str:
        """Name the limit that has been reached, if any."""
        return (
            TIME if self._run.expired else MEMORY if self._room < 0 else WORK if self._work > budget else ""
        )

    def _halved(self, node: _Node, edge: Edge, outlook: float) -> tuple[_Node, ...]:
        self._room -= _cell_floats(node.net.shape, node.net.order)
        return node.halved(edge, outlook)

    def _reach(self, share: float, budget: float) -> bool:
        """Bring every cell within a share of the worst cost, and say whether that worked.

        The cells that seem to have the highest bounds come first, so that a search cut short has done its
        best.
        """
        queue, complete = [leaf for root in self._roots for leaf in root.leaves()], True
        heapq.heapify(queue)
        while queue:
            node = heapq.heappop(queue)
            if self._is_within(node, share):
                continue
            if self._tests and self._reached(budget):
                return False
            trial = self._chosen(node, share)
            closest = (EXACT if self._lone else CLOSER)[-1]
            shares = dict.fromkeys([closest, share] if share < self._goal else [share])
            if self._is_within(node, share) or any(self._test(node, trial, each) for each in shares):
                self._proved += 0.5**node.depth / len(self._roots) * (share == self._goal)
                self._run.progress.show(f"proving {self._condition.name}", round(100 * self._proved), 100)
            elif (edge := self._weakest(node, trial, share)) is not None:
                for child in self._halved(node, edge, trial.outlook(self._target(share))):
                    heapq.heappush(queue, child)
            elif share < self._goal or not self._condition.is_cost:
                return False
            else:
                complete = False
        return complete

    def _settle(self) -> None:
        """Give each open cell the lowest bound that it can have, and halve it only if it has none."""
        pending = [leaf for root in self._roots for leaf in root.leaves() if leaf.cell is None]
        while pending and not self._reached(SETTLING * self._limit):
            node = pending.pop()
            trial = self._chosen(node, self._goal)
            if any(self._test(node, trial, share) for share in (self._goal, *LOOSER)):
                continue
            if (edge := self._weakest(node, trial, LOOSER[0])) is None:
                return
            pending.extend(self._halved(node, edge, node.outlook))

    def _target(self, share: float) -> float:
        if not self._condition.bounds_variance:
            return np.inf
        return self._condition.variance or self._highest * (1 + share)

    def _is_within(self, node: _Node, share: float) -> bool:
        return node.cell is not None and node.bound <= self._target(share) * (1 + 1e-9)

    def _chosen(self, node: _Node, share: float) -> CellTest:
        """Return the cell's matrices, under the padding that it inherits or the most promising new one."""
        net, edges = (
            node.net,
            max(len(bernstein.edges(node.net.shape)), 1) if can_halve(node.net.shape) else 1,
        )
        renewed = (
            net.order <= SMALL_ORDER
            and node.depth % (RENEWAL * edges) == 0
            and (node.cell is None or (self._lone and net.is_split))
        )
        if node.padding is not None and not renewed:
            return self._trial(node, node.padding)
        trials = list[CellTest]()
        for padding in paddings(net, self._condition):
            # Each trial may raise the highest cost, and so the target.
            trials.append(trial := self._trial(node, padding))
            if trial.shortfall(self._target(share)) < 1 if net.shape else self._test(node, trial, share):
                break
        else:
            trial = (
                min(trials, key=lambda each: each.shortfall(self._target(share))) if net.shape else trials[0]
            )
        node.padding = trial.padding
        return trial

    def _trial(self, node: _Node, padding: CornerPadding) -> CellTest:
        solves, order = padding.solves, node.net.order
        try:
            trial = CellTest(node.net, self._condition, self._discrete, padding, padding.fit(node.net))
        except UnfitCornerError as error:
            self._worst = Corner(node.piece, error.point)
            raise
        self._work += CELL_WORK + (padding.solves - solves) * (100.0 * order**3 + CORNER_WORK)
        self._room -= (2 * (padding.solves - solves) + 4 * (solves == 0)) * order**2
        if self._condition.bounds_variance:
            costliest = int(np.argmax(trial.costs))
            cost = float(trial.costs[costliest])
            if cost > self._highest:
                self._highest, self._worst = cost, Corner(node.piece, node.net.points[costliest], cost)
            if cost >= (self._condition.variance or np.inf):
                raise UnfitCornerError(node.net.points[costliest])
        return trial

    def _test(self, node: _Node, trial: CellTest, share: float) -> bool:
        """Try the paddings that a target allows.

        Keep the matrices if they pass, and lower the cell's bound.
        """
        for amounts in trial.amounts(self._target(share)):
            cell = Cell(trial.fit.base + amounts[:, None, None] * trial.fit.spare, trial.padding.transposed)
            inequality = CellInequality(node.net, self._condition, cell, self._discrete)
            self._work, self._tests = self._work + cell_work(node.net.shape, node.net.order), self._tests + 1
            if self._holds(inequality):
                bound = float(inequality.variances().max()) if self._condition.bounds_variance else 0.0
                if bound < min(node.bound, self._condition.variance or np.inf):
                    node.cell, node.bound, self._room = cell, bound, self._room - cell.W.size
                    return True
        return False

    def _holds(self, inequality: CellInequality) -> bool:
        """Test a cell, unless time runs out between its batches."""
        first, *others = inequality.chunks
        if not inequality.holds(first, CAUTION):
            return False
        passes = (not self._run.expired and inequality.holds(chunk, CAUTION) for chunk in others)
        return all(passes) and inequality.admissible

    def _weakest(self, node: _Node, trial: CellTest, share: float) -> Edge | None:
        """Return the edge along which to halve a cell, or None if that would not help."""
        shape, target = node.net.shape, self._target(share)
        if not can_halve(shape) or node.depth >= DEPTH * len(bernstein.edges(shape)):
            return None
        # A test that fails with this much to spare fails for rounding, or for the slack of a patch.
        if trial.shortfall(target) < 1e-3:
            return None
        return bernstein.edges(shape)[int(np.argmax(trial.needs(target)))]
