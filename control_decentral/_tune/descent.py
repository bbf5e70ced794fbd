"""Local descent on the largest of some costs, under limits: sequential quadratic programming with BFGS.

With one cost and no limit it is BFGS with a weak Wolfe search, which also copes with kinks that it is not
told of (Lewis and Overton). A limit that is broken joins the cost at a price, which rises until the limit is
kept.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Array
from .._call.run import OutOfTimeError
from .bounds import Bounds
from .step import multipliers

#: The constants of the two Wolfe conditions, and the most trials in one line search.
DECREASE, FLATTENING, TRIALS = 1e-4, 0.9, 20
#: The metric starts afresh when its steps hold this many numbers, within these counts of steps.
MEMORY, FEWEST_STEPS, MOST_STEPS = 2e6, 30, 500
#: It does so too when the cost's logarithm has fallen by this much.
STALE = 1.5
#: Progress is a fall by the tolerance, plus this share of what broken limits cost. A step that promises less
#: than the second share of that is not taken.
BROKEN, NEGLIGIBLE = 1e-3, 1e-2
#: Progress is judged over this many steps.
WINDOW = 6
#: The parts that are within this of the largest cost, or of the largest limit, shape a step, up to a count.
NEAR_COST, NEAR_LIMIT, PARTS = 0.3, 0.7, 48
#: With more parts than this, their numbers do not tell them apart.
MANY_PARTS = 100
#: The first and the highest price of a broken limit, and the excess that counts as none.
PRICE, HIGHEST_PRICE, KEPT = 4.0, 4e3, 5e-5
#: A parameter with less than this share of the steepest slope has no effect. It is tried at these shares of
#: its range.
IDLE, IDLE_SHARES = 1e-9, (1.0, 0.0, 0.5)


class Value(NamedTuple):
    """The logarithms of some costs, and some limits, which are kept where they are not positive.

    Together, in that order, they are the *parts*. `gradients` gives those of some parts, one a row, and
    `metric` a function that applies an inverse Hessian to rows. No step leaves the `bounds`.
    """

    costs: Array
    limits: Array
    gradients: Callable[[Array], Array]
    metric: Callable[[], Callable[[Array], Array]]
    bounds: Bounds | None = None

    @property
    def log(self) -> float:
        """The logarithm of the largest cost."""
        return float(self.costs.max())

    @property
    def excess(self) -> float:
        """By how much the worst limit is broken."""
        return float(self.limits.max(initial=0.0))

    @property
    def parts(self) -> Array:
        """All the values."""
        return np.concatenate([self.costs, self.limits])


#: It returns None where the cost is infinite.
Objective: TypeAlias = Callable[[Array], Value | None]


class _Model(NamedTuple):
    """The parts that matter at one point, by number, and their gradients."""

    parts: Array
    gradients: Array


class _Curvature:
    """An inverse Hessian: a multiple of the first metric, plus the sum of a s' + s a' over the steps s."""

    def __init__(self, first: Callable[[Array], Array], size: int) -> None:
        self.memory = int(np.clip(MEMORY / size, FEWEST_STEPS, MOST_STEPS))
        self._first, self._multiple, self._count = first, 1.0, 0
        self._steps, self._partners = np.empty((2, self.memory, size))

    def __call__(self, rows: Array) -> Array:
        steps, partners = self._steps[: self._count], self._partners[: self._count]
        return self._multiple * self._first(rows) + (rows @ steps.T) @ partners + (rows @ partners.T) @ steps

    def update(self, step: Array, change: Array, expected: Array) -> None:
        """Learn from the gradient's change over a step.

        Where that shows too little curvature, Powell damps it.
        """
        curvature, assumed = step @ change, step @ expected
        if curvature < 0.05 * assumed:
            share = 0.8 * assumed / (assumed - curvature)
            change = share * change + (1 - share) * expected
            curvature = step @ change
        if not 0 < curvature < np.inf:
            return
        image = self(change[None])[0]
        if not self._count:
            self._multiple = float(np.clip(curvature / (change @ image), 1e-6, 1e2))
            image *= self._multiple
        self._steps[self._count] = step
        self._partners[self._count] = ((1 + change @ image / curvature) / 2 * step - image) / curvature
        self._count += 1


class Descent:
    """One run downhill. `parameters` and `value` are the best so far; `value` is None if the start has none.

    `pause` is called before each value, and may raise to end the run. No step is taken that promises less
    than the share `negligible` of the tolerance.
    """

    def __init__(
        self,
        objective: Objective,
        parameters: Array,
        pause: Callable[[], object],
        negligible: float = NEGLIGIBLE,
        price: float = PRICE,
    ) -> None:
        self._objective, self._pause, self._price, self._negligible = objective, pause, price, negligible
        self.parameters, self.value, self.evaluations = parameters, objective(parameters), 1

    def go(self, budget: int, tolerance: float) -> "Descent":
        """Descend until the logarithm settles to `tolerance`, or the budget of values or the time ends."""
        with suppress(OutOfTimeError):
            while self.value and len(self.parameters) and self.evaluations < budget:
                if self._progressed(self.value, budget, tolerance) or self._revived(budget, tolerance):
                    continue
                if self.value.excess <= KEPT or self._price >= HIGHEST_PRICE:
                    break
                self._price *= 10
        return self

    def _progressed(self, value: Value, budget: int, tolerance: float) -> bool:
        """Take a round of steps, and say whether it was worth while."""
        self._round(value, budget, tolerance)
        return self._merit(value) - self._merit(self.value) >= self._slack(self.value or value, tolerance)

    def _revived(self, budget: int, tolerance: float) -> bool:
        """Move the parameters that have no effect across their bounds, until the descent can go on.

        A lead behind a gain of zero has no gradient, yet it decides whether raising that gain would help.
        """
        if self.value is None or (bounds := self.value.bounds) is None:
            return False
        slopes = abs(_linearized(self.value).gradients).max(axis=0)[: len(bounds.low)]
        idle = np.flatnonzero((slopes <= IDLE * slopes.max()) & (bounds.high - bounds.low < np.inf))
        before = self.parameters, self.value
        for share in IDLE_SHARES if len(idle) else ():
            point = self.parameters.copy()
            point[idle] = bounds.low[idle] + share * (bounds.high - bounds.low)[idle]
            value = self._evaluate(point := bounds.clipped(point))
            if value and self._merit(value) <= self._merit(self.value) + NEGLIGIBLE * tolerance:
                self.parameters, self.value = point, value
                if self._progressed(value, budget, tolerance):
                    return True
                self.parameters, self.value = before
        return False

    def _merit(self, value: Value | None) -> float:
        return np.inf if value is None else value.log + self._price * value.excess

    def _slack(self, value: Value, tolerance: float) -> float:
        """Return the fall in merit that counts as progress.

        A broken limit need not be known to many digits.
        """
        return tolerance + BROKEN * self._price * value.excess

    def _round(self, value: Value, budget: int, tolerance: float) -> None:
        """Take steps from a fresh metric, until they settle or the metric is out of date."""
        inverse, model = _Curvature(value.metric(), len(self.parameters)), _linearized(value)
        merits, first = [self._merit(value)], value.log
        for _ in range(inverse.memory):
            if not np.isfinite(model.gradients).all():
                return
            found = self._line_search(value, model, inverse, budget, tolerance)
            if found is None:
                return
            value, model = found
            merits.append(self._merit(value))
            settled = len(merits) > WINDOW and merits[-WINDOW - 1] - merits[-1] < self._slack(
                value, tolerance
            )
            if settled or abs(value.log - first) >= STALE:
                return

    def _line_search(
        self, start: Value, model: _Model, inverse: _Curvature, budget: int, tolerance: float
    ) -> tuple[Value, _Model] | None:
        """Move to a point that is lower and flatter, or else just lower, and learn from the step."""
        origin, merit = self.parameters, self._merit(start)
        normals, gaps = _edges(start.bounds, origin, inverse)
        gradients, values = np.vstack([model.gradients, normals]), np.r_[start.parts[model.parts], gaps]
        images, costs = inverse(gradients), int(np.count_nonzero(model.parts < len(start.costs)))
        products, count = gradients @ images.T, len(model.parts)
        weights = multipliers(products, values, costs, self._price, len(gaps))
        predicted = (values - products @ weights)[:count]
        gain = merit - predicted[:costs].max() - self._price * predicted[costs:].max(initial=0.0)
        if not gain > (least := self._negligible * self._slack(start, tolerance)):
            return None
        active, smooth = np.flatnonzero(weights[:count]), np.count_nonzero(weights) == 1
        inside = start.bounds.clipped if start.bounds else np.asarray
        low, high, length, found = 0.0, np.inf, min(1.0, (2 + self._price * start.excess) / gain), None
        for trial in range(min(TRIALS, budget - self.evaluations)):
            if length * gain < least:
                break
            mix = length * weights
            value = self._evaluate(point := inside(origin - mix @ images))
            wanted = merit - DECREASE * length * gain
            if value and not (trial or smooth or length < 1) and self._merit(value) > wanted:
                # The parts curve away from their tangents. Aim again, from where they are seen to be.
                bent = np.nan_to_num(value.parts[model.parts] + (products @ weights)[:count], neginf=-1e3)
                mix = multipliers(products, np.r_[bent, gaps], costs, self._price, len(gaps))
                value = self._evaluate(point := inside(origin - mix @ images))
            if value is None or not self._merit(value) <= wanted:
                high = length
            else:
                following = _linearized(value, model.parts[active])
                slope = weights[active] @ _followed(model, active, following, value)
                low, found = length, (value, following, mix, slope)
                self.parameters, self.value = point, value
                is_flat = slope @ (weights @ images) <= FLATTENING * (weights @ products @ weights)
                if not smooth or is_flat or (point != origin - mix @ images).any():
                    break
            length = 3 * length if high == np.inf else (low + high) / 2 if low else high / 4
        if found is None:
            return None
        value, following, mix, slope = found
        change = slope - weights[:count] @ model.gradients
        inverse.update(self.parameters - origin, change, -mix @ gradients / max(low, 1))
        return value, following

    def _evaluate(self, parameters: Array) -> Value | None:
        self._pause()
        self.evaluations += 1
        return self._objective(parameters)


def without_cost(objective: Objective, parameters: Array) -> Value | None:
    """Return an objective's value with a constant for its costs, so that a descent only keeps the limits."""
    if (value := objective(parameters)) is None:
        return None
    count = len(value.costs)

    def gradients(parts: Array) -> Array:
        return value.gradients(parts + count - 1) * (parts > 0)[:, None]

    def metric() -> Callable[[Array], Array]:
        """The cost's metric, in which a unit step changes the worst limit by 1."""
        inverse, slope = value.metric(), value.gradients(count + np.argmax(value.limits, keepdims=True))
        size = np.vdot(slope, inverse(slope)) or 1.0
        return lambda rows: inverse(rows) / size

    return value._replace(costs=np.zeros(1), gradients=gradients, metric=metric)


def _followed(model: _Model, active: Array, following: _Model, value: Value) -> Array:
    """Return the gradients of some parts after a step.

    Among hundreds of poles, a step changes the numbers of many. A pole's gradient then tells which it is.
    """
    slopes = following.gradients[np.searchsorted(following.parts, model.parts[active])]
    costs = len(value.costs)
    if value.bounds and len(value.limits) > MANY_PARTS and following.parts[-1] >= costs:
        others, is_limit = following.gradients[following.parts >= costs], model.parts[active] >= costs
        distances = np.linalg.norm(model.gradients[active[is_limit], None] - others, axis=2)
        slopes[is_limit] = others[distances.argmin(axis=1)]
    return slopes


def _edges(bounds: Bounds | None, parameters: Array, inverse: _Curvature) -> tuple[Array, Array]:
    """Return the normals of the bounds, of unit length in the metric, and the signed distances from them."""
    if bounds is None:
        return np.zeros((0, len(parameters))), np.zeros(0)
    normals, gaps = bounds.inequalities(parameters)
    lengths = np.sqrt(abs((normals * inverse(normals)).sum(axis=1))) + 1e-300
    return normals / lengths[:, None], np.minimum(gaps, 0) / lengths


def _linearized(value: Value, also: Array | None = None) -> _Model:
    """Return the gradients of the parts that are near the largest, and of some others."""
    if len(value.costs) == 1 and not len(value.limits):
        parts = np.zeros(1, int)
    else:
        costs = np.argsort(-value.costs)[
            : min(np.count_nonzero(value.costs >= value.log - NEAR_COST), PARTS // 2)
        ]
        limits = np.argsort(-value.limits)[
            : min(np.count_nonzero(value.limits >= value.excess - NEAR_LIMIT), PARTS)
        ]
        parts = np.unique(
            np.concatenate([costs, len(value.costs) + limits, [] if also is None else also]).astype(int)
        )
    return _Model(parts, value.gradients(parts))
