"""A block diagram under construction: integrators, parameters and delays, joined by sums."""

from collections import deque
from collections.abc import Iterable, Sequence
from graphlib import TopologicalSorter
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import matrix_balance
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from ..._base.arrays import Array, Matrix
from ..._base.checks import listing
from ..._base.memory import TooLargeError
from ..._base.numerics import CANCELLED
from .expression import VARIABLE, Node, collected, parameters_of
from .reduction import PortedSystem

#: The most states, parameters and delays of a model as it is written, before any is shared. Its dense matrix
#: then takes 200 MB.
MOST_BLOCKS = 5000
#: A signal that is differentiated more often than this lies in a loop whose gain is improper.
_MOST_DERIVATIVES = 100

#: A sum of the blocks' outputs, as the weight of each block.
Signal: TypeAlias = dict[int, float]


class RealizationError(ValueError):
    """An expression has no realization. The message continues a sentence that starts with its name."""


class Input(NamedTuple):
    """An input, or one of its derivatives."""

    column: int
    order: int = 0


class Unknown(NamedTuple):
    """A signal that is fixed by an equation: its feed is zero. It arose from the `source` node."""

    source: Node


class Diagram:
    """Blocks, each with one output and one feed. Any signal can be differentiated."""

    def __init__(self, inputs: int) -> None:
        self._inputs, self._count = inputs, 0
        self._kinds: list[Node | Input | Unknown] = [Input(column) for column in range(inputs)]
        self._feeds: list[Signal] = [{} for _ in range(inputs)]
        self._orders = [0] * inputs
        self._derivatives: dict[int, int] = {}
        self._unfed: deque[int] = deque()

    @property
    def inputs(self) -> list[Signal]:
        """The signals that enter."""
        return [{column: 1.0} for column in range(self._inputs)]

    def add(self, kind: Node | Input | Unknown, feed: Signal) -> Signal:
        """Add a block, and return its output."""
        self._count += isinstance(kind, Node)
        # Each block may bring a few unknowns, as the states of a StateSpace do.
        if self._count > MOST_BLOCKS or len(self._kinds) > self._inputs + 4 * MOST_BLOCKS:
            raise too_large()
        self._kinds.append(kind)
        self._feeds.append(feed)
        self._orders.append(0)
        return {len(self._kinds) - 1: 1.0}

    def require_zero(self, unknown: Signal, signal: Signal) -> None:
        """Give an unknown its equation."""
        (block,) = unknown
        self._feeds[block] = signal

    def derivative(self, signal: Signal) -> Signal:
        """Return s times a signal. A parameter or a delay commutes with s, so it is copied."""
        return combined((weight, self._derivative(block)) for block, weight in signal.items())

    def finished(self, outputs: Sequence[Signal]) -> PortedSystem:
        """Return the system. If the inputs' derivatives occur, they follow the inputs, order by order."""
        while self._unfed:
            block = self._unfed.popleft()
            self._feeds[self._derivatives[block]] = self.derivative(self._feeds[block])
        solved = self._solved()
        blocks = {k: kind for k, kind in enumerate(self._kinds) if isinstance(kind, Node)}
        columns = {block: column for column, block in enumerate(blocks)}
        for block, kind in enumerate(self._kinds):
            if isinstance(kind, Input):
                columns[block] = len(blocks) + kind.order * self._inputs + kind.column
        orders = 1 + max((kind.order for kind in self._kinds if isinstance(kind, Input)), default=0)
        rows = [_without(solved, signal) for signal in [*(self._feeds[k] for k in blocks), *outputs]]
        return PortedSystem(
            _matrix(rows, columns, len(blocks) + orders * self._inputs), tuple(blocks.values())
        )

    def _derivative(self, block: int) -> Signal:
        kind = self._kinds[block]
        if kind == VARIABLE:
            return self._feeds[block]
        if block not in self._derivatives:
            if self._orders[block] >= _MOST_DERIVATIVES:
                raise RealizationError("has a loop whose gain is improper; give its derivatives a filter")
            if isinstance(kind, Input):
                kind = Input(kind.column, kind.order + 1)
            (self._derivatives[block],) = self.add(kind, {})
            self._orders[-1] = self._orders[block] + 1
            # Inside a loop, the block's own feed may not be known yet.
            self._unfed.append(block)
        return {self._derivatives[block]: 1.0}

    def _solved(self) -> dict[int, Signal]:
        """Return each unknown as a sum of other blocks."""
        sources = {k: kind.source for k, kind in enumerate(self._kinds) if isinstance(kind, Unknown)}
        if not sources:
            return {}
        unknowns, position = list(sources), {block: k for k, block in enumerate(sources)}
        among = [{k: weight for k, weight in self._feeds[each].items() if k in position} for each in unknowns]
        graph = _matrix(among, position, len(unknowns))
        # The equation that fixes an unknown need not be its own, as in the inverse of a permutation.
        fixing = maximum_bipartite_matching(graph, perm_type="row")
        if (fixing < 0).any():
            unfixed = [sources[unknowns[k]] for k in np.flatnonzero(fixing < 0)]
            raise zero_division({each.name for source in unfixed for each in parameters_of(source)})
        solved: dict[int, Signal] = {}
        for group in strong_components(graph[fixing]):
            blocks = [unknowns[k] for k in group]
            equations = [_without(solved, self._feeds[unknowns[k]]) for k in fixing[group]]
            inverse = _inverse(np.array([[each.pop(k, 0.0) for k in blocks] for each in equations]))
            if inverse is None:
                raise zero_division({each.name for k in blocks for each in parameters_of(sources[k])})
            for block, weights in zip(blocks, (-inverse).tolist(), strict=True):
                solved[block] = combined(zip(weights, equations, strict=True))
        return solved


def combined(terms: Iterable[tuple[float, Signal]]) -> Signal:
    """Return a weighted sum of signals."""
    return collected((block, weight * each) for weight, signal in terms for block, each in signal.items())


def strong_components(graph: Matrix) -> list[Array]:
    """Return the sets of nodes that all reach each other. A row's set follows those of its columns."""
    if not graph.shape[0]:
        return []
    count, labels = connected_components(graph != 0, connection="strong")
    rows, columns = (labels[each].tolist() for each in graph.nonzero())
    earlier: dict[int, set[int]] = {label: set() for label in range(count)}
    for row, column in zip(rows, columns, strict=True):
        if row != column:
            earlier[row].add(column)
    groups = np.split(labels.argsort(kind="stable"), np.bincount(labels).cumsum()[:-1])
    return [groups[label] for label in TopologicalSorter(earlier).static_order()]


def too_large() -> TooLargeError:
    """Return the refusal of a model with too many blocks."""
    return TooLargeError(
        f"the model has more than {MOST_BLOCKS:,} blocks, which is the limit: each state, each delay and "
        "each occurrence of a parameter is one; simplify it, or fix some parameters"
    )


def zero_division(names: Iterable[str]) -> RealizationError:
    """Return the refusal of a divisor that vanishes, or of a loop without a solution."""
    if names := sorted(names):
        return RealizationError(
            f"divides by something that can be zero within the range of {listing(names)}, such as a "
            "denominator's first coefficient, or 1 minus a loop's direct gain; narrow the range"
        )
    return RealizationError(
        "divides by something that is zero or delayed, or has a loop whose direct gain is 1, so its output "
        "is not fixed by its past input"
    )


def _without(solved: dict[int, Signal], signal: Signal) -> Signal:
    """Return a copy of a signal, with the solved unknowns replaced."""
    if solved.keys().isdisjoint(signal):
        return dict(signal)
    return combined((weight, solved.get(block, {block: 1.0})) for block, weight in signal.items())


def _inverse(matrix: Array) -> Array | None:
    """Return the inverse, unless a rounding of the entries could make the matrix singular."""
    if len(matrix) == 1:
        return 1 / matrix if matrix.any() else None
    matrix, (scale, _) = matrix_balance(matrix, permute=False, separate=True)
    try:
        inverse = np.linalg.inv(matrix)
        condition = abs(np.linalg.eigvals(abs(inverse) @ abs(matrix))).max()
    except np.linalg.LinAlgError:
        return None
    return inverse * scale[:, None] / scale if CANCELLED * condition < 1 else None


def _matrix(rows: Sequence[Signal], columns: dict[int, int], width: int) -> Matrix:
    indices = np.array([columns[block] for row in rows for block in row], dtype=np.int32)
    values = np.array([weight for row in rows for weight in row.values()], dtype=float)
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    return sparse.csr_array((values, indices, starts), (len(rows), width))
