"""Local descent over a gain's free entries, and continuation towards gains at which it can start.

BFGS with a weak Wolfe search copes with the kinks of a maximum (Lewis and Overton). Its first metric is the
cost's Gauss-Newton Hessian, so the steps do not depend on the user's units.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Array
from .._call.run import OutOfTimeError, Run

#: The constants of the two Wolfe conditions, and the most trials in one line search.
DECREASE, FLATTENING, TRIALS = 1e-4, 0.9, 24
#: The metric starts afresh after this many steps, or when the logarithm has fallen by this much.
MEMORY, STALE = 150, 1.0
#: Progress is judged over this many steps.
WINDOW = 6
#: A continuation takes at most this many stages, and gives up after this many that gain under 2 %.
STAGES, IDLE_STAGES = 80, 5


class Value(NamedTuple):
    """The logarithm of a cost, and its gradient by the gain.

    Its Hessian along row i of the gain is about `weights[i]` times the `covariance` of what the gain reads.
    """

    log: float
    gradient: Array
    weights: Array
    covariance: Array


#: It returns None where the cost is infinite.
Objective: TypeAlias = Callable[[Array], Value | None]


class RowMetric:
    """The inverse of the Gauss-Newton Hessian on each row's free entries."""

    def __init__(self, mask: Array, weights: Array, covariance: Array) -> None:
        width = max(int(mask.sum(axis=1).max()), 1)
        #: Each row's free columns come first; `free` tells them from those that only fill the row up.
        self.columns = np.argsort(~mask, axis=1, kind="stable")[:, :width]
        self.free = np.take_along_axis(mask, self.columns, 1)
        both = self.free[:, :, None] & self.free[:, None, :]
        size = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
        blocks = (covariance / size / size[:, None])[self.columns[:, :, None], self.columns[:, None, :]]
        blocks = np.where(both, blocks, np.eye(width)) + 1e-9 * np.eye(width)
        size = size[self.columns] * np.sqrt(weights)[:, None]
        self.inverse = np.linalg.inv(blocks) / size[:, :, None] / size[:, None, :]

    def __call__(self, entries: Array) -> Array:
        """Apply it to the free entries, taken row by row."""
        rows = np.zeros(self.free.shape)
        rows[self.free] = entries
        return (self.inverse @ rows[..., None])[..., 0][self.free]


class Descent:
    """One run downhill. `gain` and `value` are the best so far; `value` is None if the start has none."""

    def __init__(self, objective: Objective, gain: Array, mask: Array, run: Run) -> None:
        self._objective, self._mask, self._run = objective, mask, run
        self.gain, self.value, self.evaluations = gain, objective(gain), 1

    def go(self, budget: int, tolerance: float) -> "Descent":
        """Descend until the logarithm settles to `tolerance`, or the budget of values or the time ends."""
        with suppress(OutOfTimeError):
            while self.value and self._mask.any():
                before = self.value.log
                self._round(self.value, budget, tolerance)
                if before - self.value.log < tolerance or self.evaluations >= budget:
                    break
        return self

    def _round(self, value: Value, budget: int, tolerance: float) -> None:
        """Run BFGS from a fresh metric. Its inverse is the first one plus the sum of a s' + s a'."""
        mask, metric, size = self._mask, RowMetric(self._mask, value.weights, value.covariance), 1.0
        steps, partners = np.zeros((2, MEMORY, int(mask.sum())))
        logs = [value.log]

        def inverse(v: Array, count: int) -> Array:
            return (
                size * metric(v)
                + (steps[:count] @ v) @ partners[:count]
                + (partners[:count] @ v) @ steps[:count]
            )

        for count in range(MEMORY):
            direction = -inverse(value.gradient[mask], count)
            found = self._line_search(value, direction, budget)
            if found is None:
                return
            step, following = found
            change, value = (following.gradient - value.gradient)[mask], following
            logs.append(value.log)
            settled = len(logs) > WINDOW and logs[-WINDOW - 1] - value.log < tolerance
            if settled or value.log <= logs[0] - STALE:
                return
            if (curvature := step @ change) > 0:
                image = inverse(change, count)
                if not count:
                    size = float(np.clip(curvature / (change @ image), 1e-6, 1e2))
                    image *= size
                steps[count] = step
                partners[count] = ((1 + change @ image / curvature) / 2 * step - image) / curvature

    def _line_search(self, start: Value, direction: Array, budget: int) -> tuple[Array, Value] | None:
        """Move to a point that is lower and flatter, or failing that to one that is lower."""
        mask, origin = self._mask, self.gain
        slope = float(start.gradient[mask] @ direction)
        if not slope < -1e-13:
            return None
        low, high, length, found = 0.0, np.inf, min(1.0, 2 / -slope), None
        for _ in range(min(TRIALS, budget - self.evaluations)):
            self._run.remaining()
            gain = origin.copy()
            gain[mask] += length * direction
            value = self._objective(gain)
            self.evaluations += 1
            self._run.count("refining")
            if value is None or not value.log <= start.log + DECREASE * length * slope:
                high = length
            else:
                low, found = length, (length * direction, value)
                self.gain, self.value = gain, value
                if value.gradient[mask] @ direction >= FLATTENING * slope:
                    break
            length = 3 * length if high == np.inf else (low + high) / 2 if low else high / 4
        return found


def follow(
    objective_at: Callable[[float], Objective], gain: Array, mask: Array, run: Run, budget: int
) -> Array | None:
    """Return a gain at which `objective_at(0)` is finite, if continuation finds one within the budget.

    A larger argument eases the problem. The objective grows without bound at the edge of its domain, so a
    descent near that edge pushes it back, and the easing can be reduced.
    """
    ease, idle = 1.0, 0
    while objective_at(ease)(gain) is None:
        run.remaining()
        ease *= 4
        if ease > 1e9:
            return None
    for _ in range(STAGES):
        run.remaining()
        if objective_at(0.0)(gain):
            return gain
        if budget <= 0 or idle >= IDLE_STAGES:
            return None
        low, high, trials = 0.0, ease, 0
        while trials < 12 and (high - low > 0.3 * (ease - high) or not low):
            middle, trials = (low + high) / 2 if low or trials < 2 else high / 8, trials + 1
            low, high = (low, middle) if objective_at(middle)(gain) else (middle, high)
        tighter = high + 0.1 * min(ease - high, high)
        idle, ease = idle + 1 if tighter > 0.98 * ease else 0, tighter
        descent = Descent(objective_at(ease), gain, mask, run).go(min(budget, 25 + 15 * idle), 1e-3)
        gain, budget = descent.gain, budget - descent.evaluations - trials
    return None
