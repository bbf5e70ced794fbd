"""The probes that show what kind of model this is. The cover and the patches share them.

Most models are multi-affine after a monotone change of each parameter, which random probes confirm. Any other
is resolved along lines: on edges of the ranges, and on walks that turn to the next parameter where a line was
roughest, and so close in on a peak that only its tails gave away.
"""

import math
from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import TypeVar

import numpy as np

from .._base.arrays import Array
from .._base.memory import require_memory, reserve_vertices
from .._loop.bernstein import evaluate
from .axes import LINEAR, AxisScale, Measured, scales_for
from .gauge import Gauge
from .hull import on_segment
from .lines import Line, resolve
from .moving import EntryMovedError, Moving
from .polynomials import chebyshev
from .probing import FEWER, BlackBox

#: The random probes, and the chance of a parameter to be at an end of its range in a quarter of them.
_SCATTERED, _AT_ENDS = 192, 0.5
#: The first pieces of one close look along each parameter, shared among the parameters.
_CLOSE_PIECES = 16
#: The lines on edges for each parameter, the walks, and the most turns of a walk through all parameters.
_EDGE_LINES, _WALKS, _MOST_SWEEPS = 4, 3, 20
#: A walk goes on while each turn through the parameters finds the model this many times rougher.
_SHARPER = 4
#: The changes of variable are compared by the misfit of a polynomial of this degree.
_TRIAL_DEGREE = 4
#: How many copies of the probes exist at once.
_COPIES = 6
#: After so many entries that seemed fixed have moved, none is taken for fixed.
_MOST_RESTARTS = 3

Result = TypeVar("Result")


class Survey:
    """All probes of a model so far, and what they show.

    A parameter is `curved` if some line along it leaves the segment between its ends. It is `affine` if all
    its lines are of degree 1 in its `scales`, and `idle` if it has no effect. `rough` says that some line
    needed more than its first pieces, and `jumps` that one was not continuous.
    """

    def __init__(self, model: Moving, memory_limit: float) -> None:
        self.model, self.memory_limit, self.rng = model, memory_limit, np.random.default_rng(0)
        self._free = np.flatnonzero(model.free).tolist()
        self.points, self.rows = np.empty((0, len(model.names))), np.empty((0, len(model.nominal)))
        self._reserve(_SCATTERED)
        self.corners = model.corners(model.low, model.free)
        self.corner_rows = model.rows(self.corners)
        inner = model.draw(self.rng, 3 * _SCATTERED // 4)
        self.scattered = np.vstack([inner, model.draw(self.rng, _SCATTERED // 4, _AT_ENDS)])
        self.points, self.rows = self.scattered, model.rows(self.scattered)
        first = np.vstack([self.corners, self.points]), np.vstack([self.corner_rows, self.rows])
        self.gauge = Gauge(model, *first, self.rng)

        self._lines: list[Line] = []
        self.included: list[Array] = []
        self.curved, self.rough, self.jumps = np.zeros_like(model.free), False, bool(self.gauge.steps.any())
        self.affine, self.idle = np.ones_like(model.free), ~model.free
        self.scales: list[AxisScale] = [LINEAR for _ in model.names]
        for k in self._free:
            self.scales[k] = self._best_scale(self.line(inner[0], k))
        if any(isinstance(scale, Measured) for scale in self.scales) or not self._is_multi_affine():
            for k in self._free:
                self.line(inner[0], k, max(1, _CLOSE_PIECES // len(self._free)))
        self.multi_affine = self._is_multi_affine()
        if not self.multi_affine:
            self._explore()
        self._judge_parameters()
        for name, ignored in zip(model.names, self.idle & model.free, strict=True):
            if ignored and name in model.undeclared:
                raise ValueError(
                    f"ranges names {name!r}, which has no effect on the model; check its spelling"
                )

    def probe(self, points: Array) -> Array:
        """Evaluate the model, and keep the probes."""
        self._reserve(len(points))
        rows = self.model.rows(points)
        self._keep(points, rows)
        return rows

    def line(self, base: Array, k: int, pieces: int = 1) -> Line:
        """Resolve a line, and keep its probes."""
        line = resolve(self.model, self.gauge, base, k, pieces)
        self._reserve(len(line.rows))
        self._keep(line.points, line.rows)
        self._lines.append(line)
        self.curved[k] |= not on_segment((line.rows - line.rows[0]) / self._tolerance(line.rows))
        self.rough |= line.finest < 1
        self.jumps |= line.jumps
        return line

    def include(self, points: Array) -> None:
        """Probe at some points, and around them unless they fit a multi-affine model."""
        points = np.array([p for p in points if not any((p == each).all() for each in self.included)])
        if not len(points):
            return
        self.included += list(points)
        self.probe(points)
        if self.multi_affine and self._is_multi_affine():
            return
        for point in points:
            self._walk(point)
        if self.multi_affine:
            self.multi_affine = False
            self._explore()
        self._judge_parameters()

    def shares(self, points: Array, low: Array, high: Array) -> Array:
        """Return where points lie in a box, with each parameter on its scale."""
        columns = zip(self.scales, points.T, low, high, strict=True)
        return np.transpose([scale.shares(values, start, end) for scale, values, start, end in columns])

    def _reserve(self, count: int) -> None:
        count += len(self.rows)
        size = 8 * _COPIES * count * self.rows.shape[1]
        require_memory(size / 8, self.memory_limit, f"the {count} probes of uncertainty", "narrow the ranges")

    def _keep(self, points: Array, rows: Array) -> None:
        self.points, self.rows = np.vstack([self.points, points]), np.vstack([self.rows, rows])
        self.gauge.see(rows)

    def _tolerance(self, rows: Array) -> Array:
        return self.gauge.tolerance(self.gauge.size_of(rows))

    def _departures(self, rows: Array, expected: Array) -> Array:
        """Return how far each row is from what was expected. Up to 1 is within the tolerance."""
        return (abs(rows - expected) / self.gauge.tolerance(abs(rows - self.model.origin))).max(axis=1)

    def _is_affine(self, line: Line, scale: AxisScale) -> bool:
        values = line.points[:, line.k]
        shares = scale.shares(values, values[0], values[-1])[:, None]
        return bool(self._departures(line.rows, evaluate(line.rows[[0, -1]], [1], shares)).max() <= 1)

    def _best_scale(self, line: Line) -> AxisScale:
        formulas = scales_for(*line.points[[0, -1], line.k])
        for scale in [*formulas, Measured(self.model, self.gauge, line.points[0], line.k)]:
            if self._is_affine(line, scale):
                return scale
        return self._best_formula(line)

    def _best_formula(self, line: Line) -> AxisScale:
        values, rows = line.points[:, line.k], self.gauge(line.rows)

        def misfit(scale: AxisScale) -> float:
            basis = chebyshev(scale.shares(values, values[0], values[-1]), _TRIAL_DEGREE)
            return max(1.0, abs(_residual(basis, rows)).max())

        return min(scales_for(values[0], values[-1]), key=misfit)

    def _multi_affine_departures(self) -> Array:
        # The first parameter changes fastest among the corners, so it is the last axis of their tensor.
        shares = self.shares(self.points, self.model.low, self.model.high)[:, self._free[::-1]]
        return self._departures(self.rows, evaluate(self.corner_rows, [1] * len(self._free), shares))

    def _is_multi_affine(self) -> bool:
        return not self.curved.any() and bool(self._multi_affine_departures().max() <= 1)

    def _explore(self) -> None:
        """Resolve a model that is not multi-affine."""
        model = self.model
        for k in self._free if len(self._free) > 1 else ():
            for base in [model.low, model.high, *model.draw(self.rng, _EDGE_LINES - 2, at_ends=1)]:
                self.line(base, k)
        for start in self._oddest():
            self._walk(start)

    def _oddest(self) -> Array:
        """Return the random probes that a polynomial through all of them fits worst, and a plain one."""
        count, free = len(self.scattered), self._free
        degree = max(d for d in range(17) if math.comb(len(free) + d, d) <= count // 3)
        ends = zip(self.scattered.T[free], self.model.low[free], self.model.high[free], strict=True)
        factors = [chebyshev(scales_for(a, b)[-1].shares(values, a, b), degree) for values, a, b in ends]
        # Each term of the polynomial picks `degree` factors among the parameters and the constant.
        picks = combinations_with_replacement(range(len(free) + 1), degree)
        terms = [math.prod(each[:, pick.count(k)] for k, each in enumerate(factors)) for pick in picks]
        misfit = abs(_residual(np.array(terms).T, self.gauge(self.rows[:count]))).max(axis=1)
        return self.scattered[[*np.argsort(-misfit)[: _WALKS - 1], 1]]

    def _walk(self, point: Array) -> None:
        roughness = 0.0
        for _ in range(_MOST_SWEEPS):
            before = roughness
            for k in self._free:
                line = self.line(point, k)
                point, roughness = line.roughest, max(roughness, line.roughness)
            if roughness <= _SHARPER * before or len(self._free) == 1:
                return
        raise ValueError(
            f"the model of uncertainty does not settle near {self.model.name(point)}: it grows sharper the "
            "closer it is probed, so its plants there are not known; leave that point out of the ranges"
        )

    def _judge_parameters(self) -> None:
        for k in self._free:
            lines = [line for line in self._lines if line.k == k]
            self.affine[k] = all(self._is_affine(line, self.scales[k]) for line in lines)
            if not self.affine[k]:
                self.scales[k] = self._best_formula(lines[0])
            ends = self.corner_rows.reshape(-1, 2, 2 ** self._free.index(k), self.rows.shape[1])
            moves = [ends[:, 1] - ends[:, 0], *(line.rows - line.rows[0] for line in lines)]
            self.idle[k] = all((abs(move) <= self.gauge.rounding).all() for move in moves)


def with_survey(
    model: BlackBox, work: Callable[[Survey], Result], memory_limit: float, also: Array | None = None
) -> Result:
    """Do some work on the survey of a model, which is made once, with the points `also` among its probes."""
    reserve_vertices(2 ** int(model.free.sum()), len(model.nominal), memory_limit, FEWER)
    extra = np.empty((0, len(model.names))) if also is None else also
    restarts = 0
    while True:
        try:
            if model.survey is None:
                model.survey = Survey(Moving(model, extra, restarts >= _MOST_RESTARTS), memory_limit)
            if len(extra):
                model.survey.include(extra)
            return work(model.survey)
        except EntryMovedError as moved:
            earlier = [] if model.survey is None else model.survey.included
            extra, model.survey, restarts = np.vstack([*earlier, extra, moved.point]), None, restarts + 1


def _residual(basis: Array, rows: Array) -> Array:
    span = np.linalg.qr(basis)[0]
    return rows - span @ (span.T @ rows)
