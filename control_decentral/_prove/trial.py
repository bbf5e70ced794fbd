"""How much padding one cell can afford, and how much it needs."""

from collections.abc import Iterator

import numpy as np

from .._base.arrays import Array, plus_transpose
from .._check.cells import Cell, CellInequality, traces
from .._model import bernstein
from .._model.bernstein import Edge, Shape
from .._model.condition import Condition
from .._model.net import Net
from .corners import Fit, Padding

#: The most edges along which a piece may be halved.
EDGES = 200
#: A variance that is zero may be bounded by this.
TINY = 1e-130


def can_halve(shape: Shape) -> bool:
    """Whether a cell has edges, and few enough to choose from."""
    return 0 < sum(vertices * (vertices - 1) // 2 for vertices, _ in shape) <= EDGES


class Trial:
    """One cell under one padding: how much of it a target allows, and how much each edge needs."""

    def __init__(self, net: Net, condition: Condition, discrete: bool, padding: Padding, fit: Fit) -> None:
        self.padding, self.fit, self._condition = padding, fit, condition
        self._net, self._needs = net.transposed() if padding.transposed else net, dict[float, Array]()
        if condition.bounds_variance:
            self._rule = bernstein.product(net.shape, bernstein.linear(net.shape))
            corners = bernstein.corners(self._rule.shape)
            self._floor = CellInequality(
                net, condition, Cell(fit.base, padding.transposed), discrete
            ).variances()
            self._floor = np.broadcast_to(self._floor, self._rule.mixing.shape[0])
            table = np.maximum(traces(self._net.loops.C, fit.spare), 1e-100)
            self._prices = table[self._rule.left % len(table), self._rule.right]
            #: The variance at each corner, and what one unit of padding adds to it.
            self.costs, self._own_prices = self._floor[corners], (self._rule.mixing @ self._prices)[corners]

    def amounts(self, target: float) -> Iterator[Array]:
        """Yield the e of each corner: first the same for all, and then as much as each can afford."""
        count = len(self.fit.base)
        if not self._condition.bounds_variance:
            reach = self.fit.reach
            yield from (np.full(count, each) for each in ([1.0] if reach == np.inf else [reach, reach / 4]))
            return
        room = self._room(target)
        for shape in [np.ones(count)] * bool(room.max() < 100 * room.min()) + [room] * (count > 1):
            added = self._rule.mixing @ (self._prices * shape[self._rule.right])
            if (factor := ((target + TINY - self._floor) / added).min()) > 0:
                yield (1 - 1e-4) * factor * shape

    def shortfall(self, target: float) -> float:
        """Return about how many times as much padding as it can have the cell needs."""
        if not can_halve(self._net.shape):
            return float(self.needs(target).max() / self._allowed(target))
        return float(np.nan_to_num(self.needs(target).sum() / self._allowed(target), nan=np.inf))

    def needs(self, target: float) -> Array:
        """Return the e that makes up for each edge: for the changes in X times W's, and for X's bend."""
        if target not in self._needs:
            shape, W = self._net.shape, self.fit.base + self._allowed(target) * self.fit.spare
            edges = (
                bernstein.edges(shape)
                if can_halve(shape)
                else [(0, 0, k) for k in range(1, min(shape[0][0], 20))]
            )
            self._needs[target] = np.array([self._need(edge, W) for edge in edges])
        return self._needs[target]

    def _need(self, edge: Edge, W: Array) -> float:
        shape, T = self._net.shape, self.padding.whitening
        X, W = self.fit.drift[bernstein.lines(shape, edge)], W[bernstein.lines(bernstein.linear(shape), edge)]
        terms = [(X[:, -1] - X[:, 0]) @ (W[:, 1] - W[:, 0]) / 2]
        if X.shape[1] > 2:
            chord = np.linspace(X[:, 0], X[:, -1], X.shape[1], axis=1)
            terms.append(((X - chord)[:, 1:-1] @ W.mean(axis=1, keepdims=True)).reshape(-1, *T.shape))
        need = 0.0
        for term in terms:
            defects = np.nan_to_num(plus_transpose(T @ term @ T.T))
            values = np.linalg.eigvalsh(defects[np.argmax((defects * defects).sum(axis=(1, 2)))])
            need += max(-values[0], values[-1] * (1.0 if term is not terms[0] else 0.1))
        if self._condition.bounds_variance and not self._net.loops.C.ndim == self._net.loops.D.ndim == 2:
            costs = self._floor[bernstein.lines(self._rule.shape, edge)]
            bulge = costs - np.linspace(costs[:, 0], costs[:, -1], costs.shape[1], axis=1)
            need += float(abs(bulge).max() / self._own_prices.mean())
        return need

    def _room(self, target: float) -> Array:
        """Return the e that each corner can afford on its own."""
        return (target + TINY - self.costs) / self._own_prices

    def _allowed(self, target: float) -> float:
        if self._condition.bounds_variance:
            return float(self._room(target).min())
        return 1.0 if self.fit.reach == np.inf else self.fit.reach / 2
