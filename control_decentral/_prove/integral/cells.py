"""Lowers the bound on an integral by branch and bound: the cell with the highest bound is halved next."""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._call.run import OutOfTimeError
from ..._check.frequency.contour import Contour
from ..._check.frequency.stability import first_edges, typical_rates
from ..._check.integral.bound import COARSE, THINNEST, Integrator, Partition, Piece, total
from ..._check.integral.expansion import Quadratic
from ..._check.integral.panels import ParameterCell
from ..._loop.condition import stable_region
from ..._loop.lft import Lft
from ..._measure.delayed_cost import Costliest, costliest
from .panels import STRONG, UNBOUNDED, Part, Refiner, node_counts, smallest, work_of

#: The limit on the work, in the units of `Refiner.work`, and the work of one halving.
WORK, HALVING = 1.6e7, 400
#: The limit is this many times higher while there is no finite bound, and covers this many nodes at least.
PATIENCE, FEWEST_NODES = 2, 1500
#: The panels' widths may lose this share of the gap between the worst cost and the target.
WIDTH_SHARE = 0.15
#: However small that gap is, the first panels may lose this share of the cost. Later, the gap counts as at
#: least the second share of what is left to gain.
FIRST_LOSS, NEXT_GAP = 1e-3, 0.1
#: A cell keeps those pieces of the cells around it that lose least, up to this share of all its losses.
KEPT_SHARE = 0.15
#: A parameter is worth halving if it has this share of the blame.
NOTABLE = 0.03
#: The stated bound is raised by this factor, since another machine rounds differently.
LEEWAY = 1 + 1e-8


class IntegralOutcome(NamedTuple):
    """The best partition, which has yet to be checked, and the costliest plant that was met."""

    partition: Partition | None
    worst: Costliest


class _Leaf(NamedTuple):
    """A cell, in the order of a heap. It is `stale` if pieces of its own would be better than its `parts`."""

    rank: float
    cell: int
    parts: list[Part]
    total: Quadratic
    stale: bool


def search(
    integrator: Integrator,
    worst: Costliest,
    target: Callable[[float], float],
    pause: Callable[[], object] = bool,
    work: float = WORK,
    start: float = 0.0,
) -> IntegralOutcome:
    """Search for a bound under the `target`, a function of the worst cost so far, or else for the lowest.

    It ends with what it has when the work is done, when a plant costs more than the target, or when `pause`
    raises an OutOfTimeError. The integral runs from the frequency `start`.
    """
    tree = _Tree(integrator, worst, target, pause, work, start)
    try:
        while tree.step():
            pause()
    except OutOfTimeError:
        if not tree.bound < np.inf:
            raise
    return IntegralOutcome(tree.partition() if tree.bound < np.inf else None, tree.worst)


def work_for(lft: Lft) -> float:
    """Return the limit on the work, which is higher for a loop with hundreds of states."""
    return max(WORK, work_of(FEWEST_NODES, lft.loop.X.shape[0] + max(lft.loop.D.shape)))


def coupled_edges(integrator: Integrator) -> Array:
    """Return octaves from zero up to where the parameters' ports hardly feed back any more."""
    lft, whole = integrator.lft, ParameterCell.whole(integrator.lft.blocks.parameters)
    ends = _first_piece(lft, whole.centre, 0.0).ends
    # The highest frequencies are left to the cells.
    edges = np.append(ends[:, 0], (ends[-1, 0] + np.pi) / 2) if lft.discrete else ends[:, 0]
    samples = np.linspace(edges[:-1], edges[1:], 9)[1:].T
    gains = Refiner(integrator, whole, bool).loop_gains(0, samples.ravel())[0].reshape(samples.shape)
    return edges[: 2 + np.flatnonzero(~(gains.max(axis=1) < STRONG)).max(initial=-1)]


def _first_piece(lft: Lft, point: Array, start: float) -> Piece:
    """Return octaves over the range of one plant's rates. They are fine while its dead times turn little."""
    edges = first_edges(Contour.around(stable_region(lft.discrete), lft.discrete), typical_rates(lft, point))
    edges = np.append(start, edges[edges > start])
    ends, longest = np.column_stack([edges[:-1], edges[1:]]), lft.blocks.times(point).max(initial=0.0)
    fine = (ends[:, 0] == 0) | (ends[:, 1] < (1 / longest if longest else np.inf))
    return Piece(0, ends, np.where(fine, UNBOUNDED, COARSE))


class _Tree:
    def __init__(
        self,
        integrator: Integrator,
        worst: Costliest,
        target: Callable[[float], float],
        pause: Callable[[], object],
        work: float,
        start: float,
    ) -> None:
        self.lft, self.worst, self._target, self._work = integrator.lft, worst, target, work
        self.refiner = Refiner(integrator, ParameterCell.whole(len(worst.point)), pause)
        self.cells, self.halvings = self.refiner.cells, list[tuple[int, int]]()
        self.heap: list[_Leaf] = []
        pieces, allowed = [_first_piece(self.lft, worst.point, start)], self.allowed
        if len(worst.point):
            # The panels that suit the worst plant are the start for all.
            at_worst = Refiner(integrator, ParameterCell(worst.point, 0 * worst.point), pause)
            allowed = max(allowed, FIRST_LOSS * worst.cost)
            ((piece, *_),) = at_worst.parts(0, pieces, allowed, work / 4)
            pieces = [Piece(0, piece.ends, np.where(piece.discs == COARSE, COARSE, UNBOUNDED))]
        self.heap = [self._leaf(0, self.refiner.parts(0, pieces, allowed, work))]

    @property
    def bound(self) -> float:
        return -self.heap[0].rank * LEEWAY

    @property
    def most_work(self) -> float:
        return self._work * (1 if self.bound < np.inf else PATIENCE)

    @property
    def target(self) -> float:
        return self._target(self.worst.cost)

    @property
    def allowed(self) -> float:
        """What the panels' widths may lose."""
        left = self.bound - self.worst.cost if self.heap and self.bound < np.inf else 0.0
        return WIDTH_SHARE * max(self.target - self.worst.cost, NEXT_GAP * left)

    def step(self) -> bool:
        """Improve the highest cell. Return False if the search is over."""
        leaf = self.heap[0]
        if not self.worst.cost <= self.target < self.bound or self.refiner.work > self.most_work:
            return False
        box, cells = self.cells[leaf.cell], self.cells
        blame = sum(each.blame / cells[each.piece.cell].radius for each in leaf.parts)
        blame = blame * box.radius * (box.radius > THINNEST)
        notable = blame > NOTABLE * blame.sum()
        # A half that the present pieces already settle comes for free.
        if (free := notable & self._settles_half(leaf.total)).any():
            self._halve(int(np.argmax(blame * free)))
        elif leaf.stale:
            heapq.heapreplace(self.heap, self._renewed(leaf))
        elif self._climb(leaf):
            pass
        elif blame.any() and (leaf.rank == -np.inf or blame.sum() > NOTABLE * (self.bound - self.target)):
            self._halve(int(np.argmax(blame)))
        else:
            return False
        return True

    def partition(self) -> Partition:
        leaves = sorted(self.heap, key=lambda each: each.cell)
        pieces = {id(part): part.piece for leaf in leaves for part in leaf.parts}
        numbers = {key: number for number, key in enumerate(pieces)}
        used = tuple(np.array([numbers[id(part)] for part in leaf.parts]) for leaf in leaves)
        return Partition(
            np.array(self.halvings, int).reshape(-1, 2), tuple(pieces.values()), used, self.bound
        )

    def _leaf(self, cell: int, parts: list[Part]) -> _Leaf:
        homes = [self.cells[each.piece.cell] for each in parts]
        summed = total(self.cells[cell], homes, [each.bound for each in parts])
        return _Leaf(-float(summed.highest()), cell, parts, summed, False)

    def _settles_half(self, total: Quadratic) -> Array:
        """Tell for each parameter whether the bound on its cheaper half is under the target."""
        count = len(total.slopes)
        halves = ParameterCell(-np.diag(total.corner()) / 2, 1 - np.eye(count) / 2)
        return total.within(ParameterCell.whole(count), halves).highest() * LEEWAY < self.target

    def _halve(self, parameter: int) -> None:
        leaf, first = heapq.heappop(self.heap), len(self.cells)
        halves = self.cells[leaf.cell].halves(parameter)
        self.cells += halves
        self.halvings.append((leaf.cell, parameter))
        self.refiner.work += HALVING
        totals = leaf.total.within(
            self.cells[leaf.cell], ParameterCell(*map(np.array, zip(*halves, strict=True)))
        )
        for side, bound in enumerate(totals.highest().tolist()):
            own = Quadratic(*(each[side] for each in totals))
            heapq.heappush(self.heap, _Leaf(-bound, first + side, leaf.parts, own, True))

    def _renewed(self, leaf: _Leaf) -> _Leaf:
        losses = np.array([each.loss for each in leaf.parts])
        counts = np.array([node_counts(each.piece.discs).sum() for each in leaf.parts])
        kept = smallest(losses, KEPT_SHARE * losses[losses < np.inf].sum(), counts)
        old = [each.piece for each, keep in zip(leaf.parts, kept, strict=True) if not keep]
        parts = [each for each, keep in zip(leaf.parts, kept, strict=True) if keep]
        parts += self.refiner.parts(leaf.cell, old, self.allowed, self.most_work) if old else []
        renewed = self._leaf(leaf.cell, parts)
        return renewed if renewed.rank > -np.inf or leaf.rank == -np.inf else leaf._replace(stale=False)

    def _climb(self, leaf: _Leaf) -> bool:
        """Climb from a cell's highest corner, if that promises a costlier plant. Tell if one is found."""
        (constant, slopes, curvature), corner = leaf.total, leaf.total.corner()
        least = (
            constant + (slopes + curvature @ corner) @ corner - 1.1 * sum(each.loss for each in leaf.parts)
        )
        if not (len(corner) and least > self.worst.cost + self.allowed):
            return False
        box, self.refiner.work = self.cells[leaf.cell], self.refiner.work + 50 * HALVING
        found = costliest(self.lft, (box.centre + box.radius * corner)[None], self.refiner.pause)
        is_worse = found.cost > self.worst.cost * (1 + 1e-5)
        self.worst = found if is_worse else self.worst
        return is_worse
