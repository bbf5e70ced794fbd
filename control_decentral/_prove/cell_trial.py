"""How much padding one cell can afford, and how much it needs."""

from collections.abc import Iterator

import numpy as np

from .._base.arrays import Array, plus_transpose
from .._base.numerics import BATCH
from .._check.cells import Cell, CellInequality, traces
from .._loop import bernstein
from .._loop.bernstein import Edge, Shape
from .._loop.condition import Condition
from .._loop.net import Net
from .paddings import CornerMatrices, CornerPadding

#: The most edges along which a piece may be halved.
EDGES = 200
#: A variance that is zero may be bounded by this.
TINY = 1e-130
#: A defect of the sign that helps the test counts for this much.
HELPFUL = 0.1


def can_halve(shape: Shape) -> bool:
    """Whether a cell has edges, and few enough to choose from."""
    return 0 < sum(vertices * (vertices - 1) // 2 for vertices, _ in shape) <= EDGES


class CellTest:
    """One cell under one padding: how much of it a target allows, and how much each edge needs."""

    def __init__(
        self, net: Net, condition: Condition, discrete: bool, padding: CornerPadding, fit: CornerMatrices
    ) -> None:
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
        is_even = room.max() < 100 * room.min() or self.shortfall(target) < 1
        for shape in [np.ones(count)] * bool(is_even) + [room] * (count > 1):
            added = self._rule.mixing @ (self._prices * shape[self._rule.right])
            if (factor := ((target + TINY - self._floor) / added).min()) > 0:
                yield (1 - 1e-4) * factor * shape

    def shortfall(self, target: float) -> float:
        """Return about how many times as much padding as it can have the cell needs."""
        if not can_halve(self._net.shape):
            return float(self.needs(target).max() / self._allowed(target))
        return float(np.nan_to_num(self.needs(target).sum() / self._allowed(target), nan=np.inf))

    def outlook(self, target: float) -> float:
        """Return about the bound that the cell could have as it is; without a variance, its shortfall."""
        if not self._condition.bounds_variance:
            return self.shortfall(target)
        return float((self.costs + self.needs(target).max() * self._own_prices).max())

    def needs(self, target: float) -> Array:
        """Return the e that makes up for each edge: for the changes in X times W's, and for any bend."""
        if target not in self._needs:
            shape, W = self._net.shape, self.fit.base + self._allowed(target) * self.fit.spare
            edges = (
                bernstein.edges(shape)
                if can_halve(shape)
                else [(0, 0, k) for k in range(1, min(shape[0][0], 20))]
            )
            degrees, needs = np.array([shape[edge[0]][1] for edge in edges]), np.zeros(len(edges))
            for degree in np.unique(degrees):
                alike = np.flatnonzero(degrees == degree)
                for chosen in np.array_split(alike, min(len(alike), 1 + len(alike) * W.size // BATCH)):
                    needs[chosen] = self._needs_along([edges[index] for index in chosen], W)
            self._needs[target] = needs
        return self._needs[target]

    def _defects(self, edges: list[Edge], W: Array) -> list[Array]:
        """Return the changes in X times W's along edges of one degree, and any bend in X W and in B B'.

        Arrays are (edges, parallel lines, ...).
        """
        shape = self._net.shape
        X, W = self.fit.drift[_along(shape, edges)], W[_along(bernstein.linear(shape), edges)]
        cross = (X[:, :, -1] - X[:, :, 0]) @ (W[:, :, 1] - W[:, :, 0]) / 2
        if X.shape[2] == 2:
            return [cross]
        defects = [cross, _bulge(X)[:, :, 1:-1] @ W.mean(axis=2, keepdims=True)]
        if self._condition.noisy and self.fit.noise.ndim == 3:
            B = self.fit.noise[_along(shape, edges)]
            defects.append(_bulge(B @ B.mT)[:, :, 1:-1] / 2)
        return defects

    def _needs_along(self, edges: list[Edge], W: Array) -> Array:
        """Return the needs of edges of one degree."""
        cross, *bends = self._defects(edges, W)
        lowest, highest = self._extremes(cross)
        needs = np.maximum(-lowest, HELPFUL * highest)
        for lowest, highest in map(self._extremes, bends):
            needs += np.maximum(-lowest, highest)
        if self._condition.bounds_variance and not self._net.loops.C.ndim == self._net.loops.D.ndim == 2:
            needs += (
                abs(_bulge(self._floor[_along(self._rule.shape, edges)])).max(axis=(1, 2))
                / self._own_prices.mean()
            )
        return needs

    def _extremes(self, products: Array) -> tuple[Array, Array]:
        """Return the extreme eigenvalues of each edge's largest defect, in units of E."""
        T = self.padding.whitening
        defects = plus_transpose(T @ products.reshape(len(products), -1, *T.shape) @ T.T)
        largest = defects[np.arange(len(defects)), (defects * defects).sum(axis=(2, 3)).argmax(axis=1)]
        values = np.linalg.eigvalsh(np.nan_to_num(largest))
        return values[:, 0], values[:, -1]

    def _room(self, target: float) -> Array:
        """Return the e that each corner can afford on its own."""
        return (target + TINY - self.costs) / self._own_prices

    def _allowed(self, target: float) -> float:
        if self._condition.bounds_variance:
            return float(self._room(target).min())
        return 1.0 if self.fit.reach == np.inf else self.fit.reach / 2


def _along(shape: Shape, edges: list[Edge]) -> Array:
    return np.array([bernstein.lines(shape, edge) for edge in edges])


def _bulge(lines: Array) -> Array:
    """Return how far the coefficients of lines, on the third axis, are from their chords."""
    return lines - np.linspace(lines[:, :, 0], lines[:, :, -1], lines.shape[2], axis=2)
