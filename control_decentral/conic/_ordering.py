"""Plans a sparse Cholesky factorization: which unknowns to eliminate together, and in which order.

The matrix is a sum of dense *elements*, each on a few unknowns. Unknowns that lie in the same elements form
a *group*, and are never parted. Eliminating a group replaces its elements by one, on their other unknowns.
"""

import heapq
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._base.arrays import Array

#: What a front costs besides its arithmetic, in floating-point operations that take as long: for being there,
#: for each entry of the factor, and for each entry of the update that it hands on.
FRONT_COST, FACTOR_ENTRY_COST, UPDATE_ENTRY_COST = 2e6, 200.0, 150.0
#: Narrow fronts are expected to end up in steps of about this many pivots.
SHARED_WIDTH = 32
#: A group in more elements than this goes last. Keeping its score up to date would take quadratic time.
HUB = 200


@dataclass(eq=False)
class Front:
    """Groups that one dense step eliminates, those that it updates, and the steps that it waits for."""

    pivots: list[int]
    boundary: set[int]
    children: list["Front"]
    #: The unknowns among the pivots, and in the boundary.
    width: int
    height: int

    @property
    def cost(self) -> float:
        """The time that the step takes, in floating-point operations."""
        return _cost(self.width, self.height)


def _cost(width: int, height: int) -> float:
    arithmetic = width**3 / 3 + width * height * (width + height)
    entries = FACTOR_ENTRY_COST * width * (width + height) + UPDATE_ENTRY_COST * height**2 / 2
    return FRONT_COST + arithmetic + entries


def _saved(front: Front, siblings: int) -> float:
    """Return the time that merging a front away saves. Narrow siblings could have shared one step anyway."""
    share = min(1.0, max(front.width / SHARED_WIDTH, 1 / siblings))
    return front.cost - (1 - share) * FRONT_COST


class Groups:
    """The pattern of a sum of elements, whose unknowns are the rows of the arrays in `places`."""

    def __init__(self, places: list[Array], unknowns: int) -> None:
        lengths = np.concatenate([np.full(len(each), each.shape[1]) for each in places])
        elements = np.repeat(np.arange(len(lengths)), lengths)
        members = np.concatenate([each.ravel() for each in places])
        incidence = _pattern(members, elements, (unknowns, len(lengths)))
        # Equal sums of random numbers mean equal elements. A coincidence would only cost some fill.
        marks = incidence @ np.random.default_rng(0).random(len(lengths))
        _, first, labels = np.unique(marks, return_index=True, return_inverse=True)
        #: Each unknown's group, numbered by their first unknowns, and each group's count of unknowns.
        self.labels = np.argsort(np.argsort(first))[labels]
        self.sizes = np.bincount(self.labels)
        self._elements = _pattern(elements, self.labels[members], (len(lengths), len(first)))
        self._neighbours = sparse.csr_matrix(self._elements.T @ self._elements, dtype=bool)

    def unknowns_in(self, order: Array) -> Array:
        """Return the unknowns, given an order of the groups."""
        return np.argsort(np.argsort(order)[self.labels], kind="stable")

    def band_order(self) -> Array:
        """Return the unknowns in an order that keeps the matrix close to its diagonal."""
        return self.unknowns_in(reverse_cuthill_mckee(self._neighbours, symmetric_mode=True))

    def fronts(self, watch: Callable[[Front], None]) -> list[Front]:
        """Return the fronts, each after its children. `watch` sees each step, and may raise to give up."""
        elimination = _Elimination(self._elements, self.sizes, self._neighbours @ self.sizes)
        pending, fronts = elimination.roots(watch), []
        while pending:
            fronts.append(pending.pop())
            pending += fronts[-1].children
        return fronts[::-1]


def _pattern(rows: Array, columns: Array, shape: tuple[int, int]) -> sparse.csr_array:
    matrix = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
    matrix.data[:] = 1.0
    return matrix


def _row_sets(matrix: sparse.csr_array) -> list[set[int]]:
    columns = matrix.indices.tolist()
    return [set(columns[start:stop]) for start, stop in pairwise(matrix.indptr.tolist())]


class _Elimination:
    """Approximate minimum fill (Rothberg and Eisenstat): what joins the fewest new pairs goes first."""

    def __init__(self, elements: sparse.csr_array, sizes: Array, reach: Array) -> None:
        self._sizes: list[int] = sizes.tolist()
        self._members, self._elements_of = _row_sets(elements), _row_sets(elements.T.tocsr())
        #: The count of each element's unknowns.
        self._counts: list[int] = (elements @ sizes).astype(int).tolist()
        self._hubs = {group for group, own in enumerate(self._elements_of) if len(own) > HUB}
        #: The score of each group that is left. The queue also holds scores that are out of date.
        self._scores: dict[int, float] = {}
        self._queue: list[tuple[float, int]] = []
        for group, (size, around) in enumerate(zip(self._sizes, reach.tolist(), strict=True)):
            self._enqueue(group, size, around)
        #: The front that left each new element.
        self._makers: dict[int, Front] = {}

    def roots(self, watch: Callable[[Front], None]) -> list[Front]:
        """Eliminate all groups, and return the fronts that have no parent."""
        while self._scores:
            score, group = heapq.heappop(self._queue)
            if self._scores.get(group) == score:
                watch(self._eliminate(group))
        return self._joined(list(self._makers.values()))

    def _count(self, groups: Iterable[int]) -> int:
        return sum(map(self._sizes.__getitem__, groups))

    def _enqueue(self, group: int, width: int, around: int) -> None:
        """Score a group that would take `width` unknowns with it, in a front of `around` unknowns."""
        largest = max(map(self._counts.__getitem__, self._elements_of[group]), default=width)
        fill = (around - width) ** 2 - (largest - width) ** 2
        score = self._scores[group] = math.inf if group in self._hubs else fill / math.sqrt(width)
        heapq.heappush(self._queue, (score, group))

    def _eliminate(self, group: int) -> Front:
        """Eliminate a group, and with it all those that lie in no other element."""
        elements_of, element = self._elements_of, len(self._members)
        absorbed = elements_of[group]
        around = {group}.union(*(self._members[each] for each in absorbed))
        pivots = [each for each in around if elements_of[each] <= absorbed]
        boundary = around.difference(pivots)
        front = Front(pivots, boundary, [], self._count(pivots), self._count(boundary))
        for each in pivots:
            del self._scores[each]
        for each in boundary:
            elements_of[each] -= absorbed
            elements_of[each].add(element)
        for each in absorbed:
            self._members[each] = set()
        self._members.append(boundary)
        self._counts.append(front.height)
        self._rescore(boundary - self._hubs, element)
        self._adopt(front, [self._makers.pop(each) for each in absorbed if each in self._makers])
        self._makers[element] = front
        return front

    def _rescore(self, groups: set[int], element: int) -> None:
        """Score the groups of a new element. Their other elements are taken to meet only inside it."""
        alike = defaultdict(list)
        for group in groups:
            alike[frozenset(self._elements_of[group])].append(group)
        widths = list(map(self._count, alike.values()))
        inside: dict[int, int] = defaultdict(int)
        for elements, width in zip(alike, widths, strict=True):
            for each in elements:
                inside[each] += width
        outside = {each: self._counts[each] - count for each, count in inside.items()}
        outside[element] = self._counts[element]
        for (elements, (first, *others)), width in zip(alike.items(), widths, strict=True):
            self._enqueue(first, width, sum(map(outside.__getitem__, elements)))
            # The others will go with the first.
            self._scores.update(dict.fromkeys(others, math.nan))

    def _adopt(self, front: Front, children: list[Front]) -> None:
        """Merge each child into the front, if one large step is quicker than the two."""
        for child in sorted(children, key=lambda child: -child.height):
            if _cost(front.width + child.width, front.height) <= front.cost + _saved(child, len(children)):
                front.pivots += child.pivots
                front.width += child.width
                front.children += child.children
            else:
                front.children.append(child)
        front.children = self._joined(front.children)

    def _joined(self, siblings: list[Front]) -> list[Front]:
        """Merge fronts that have one parent, by the same rule."""
        kept: list[Front] = []
        for front in sorted(siblings, key=lambda front: front.cost):
            if kept:
                last = kept[-1]
                width, boundary = last.width + front.width, last.boundary | front.boundary
                if _cost(width, height := self._count(boundary)) <= last.cost + _saved(front, len(siblings)):
                    pivots, children = last.pivots + front.pivots, last.children + front.children
                    kept[-1] = Front(pivots, boundary, children, width, height)
                    continue
            kept.append(front)
        return kept
