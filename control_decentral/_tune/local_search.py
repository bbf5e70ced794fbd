"""Descents at fixed working plants. A search pickles, so that other machines can each run a start."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._call.run import OutOfTimeError
from .._loop.plant import Plant
from .._loop.sets import Ported
from .continuation import follow
from .descent import KEPT, PRICE, Descent, without_cost
from .forms import Form
from .limits import Limit
from .objective import WorstCase

#: The extra noise and weight on every state: to rank links, while stabilizing, and in a descent.
RANKING_REGULARIZATION, STABILIZING_REGULARIZATION, REGULARIZATION = 0.1, 1e-2, 1e-7
#: One descent may take this much work, as values times plants times n^3, within these counts of values.
WORK, FEWEST, MOST = 2e10, 30, 2000
#: A nonlinear form starts without a Gauss-Newton Hessian, and so may always take this many.
NONLINEAR_VALUES = 300
#: The fewest and the most values that stabilizing one start may take.
STABILIZING_VALUES = 100, 600
#: A descent goes on in new units if it has lowered the cost by this factor, at most this often.
OUTGROWN, RESCALINGS = 30.0, 8
#: Once the limits are kept again, breaking them has this price.
RESTORED_PRICE = 400.0


class Optimum(NamedTuple):
    """Where a descent ended: the logarithm of the worst cost, and by how much the worst limit is broken."""

    parameters: Array
    log: float
    excess: float

    @property
    def keeps_limits(self) -> bool:
        """Whether no limit is broken."""
        return self.excess <= 2 * KEPT


def ranked(optima: Iterable[Optimum]) -> list[Optimum]:
    """Put those that keep the limits first, by their cost, and then the others by how far they break them."""
    return sorted(optima, key=lambda each: (0.0 if each.keeps_limits else each.excess, each.log))


@dataclass(frozen=True, eq=False)
class LocalSearch:
    """The plants come with A - I in discrete time.

    A `regularized` search puts much noise and weight on every state, and others the share `regularization`.
    """

    form: Form
    plants: tuple[Plant, ...]
    limits: tuple[Limit, ...] = ()
    regularized: bool = False
    regularization: float = REGULARIZATION
    #: The plants with their true dead times, where approximants cannot follow the gains.
    delayed: tuple[Ported, ...] = ()

    @property
    def budget(self) -> int:
        """The values that one descent may take."""
        work = sum((plant.order + self.form.order) ** 3 for plant in self.plants) * (
            1 + 10 * len(self.limits)
        )
        return int(np.clip(WORK / work, NONLINEAR_VALUES if self.form.is_nonlinear else FEWEST, MOST))

    def objective(self, near: Array) -> WorstCase:
        """Return the objective, in units that suit some stabilizing parameters."""
        if self.regularized:
            return WorstCase(
                self.form, self.plants, self.limits, 0 * near, RANKING_REGULARIZATION, rough=True
            )
        return WorstCase(self.form, self.plants, self.limits, near, self.regularization, delayed=self.delayed)

    def log_at(self, parameters: Array) -> float:
        """Return the logarithm of the worst cost; inf if a loop is unstable."""
        value = self.objective(parameters)(parameters)
        return value.log if value else np.inf

    def improved(
        self, start: Array, tolerance: float, budget: int, pause: Callable[[], object]
    ) -> Optimum | None:
        """Stabilize some parameters if need be, and descend. Return None if they could not be stabilized."""
        try:
            parameters = self._stabilized(self.form.clipped(start), pause)
            if parameters is None:
                return None
            found = self._descended(parameters, tolerance, budget, pause, PRICE)
            if found is None or found.keeps_limits:
                return found
            if (restored := self._restored(parameters, budget, pause)) is None:
                return found
            return self._descended(restored, tolerance, budget, pause, RESTORED_PRICE) or found
        except np.linalg.LinAlgError:
            return None

    def elsewhere(self, tolerance: float, budget: int, seconds: float, start: Array) -> Optimum | None:
        """Do what `improved` does, on a clock of its own."""
        deadline = perf_counter() + seconds

        def pause() -> None:
            if perf_counter() > deadline:
                raise OutOfTimeError("The time limit ran out.")

        return self.improved(start, tolerance, budget, pause)

    def _stabilized(self, start: Array, pause: Callable[[], object]) -> Array | None:
        """Shift the poles until the loops are stable, descend, and take the shift back in steps."""
        own, budget = start[: self.form.size], int(np.clip(self.budget, *STABILIZING_VALUES))
        if self._is_stable(own):
            return start
        objective = WorstCase(self.form, self.plants, (), own, STABILIZING_REGULARIZATION, settled=False)
        found = follow(lambda ease: partial(objective, shift=ease * objective.rate), own, budget, pause)
        return None if found is None else np.r_[found, start[self.form.size :]]

    def _is_stable(self, parameters: Array) -> bool:
        return (
            WorstCase(self.form, self.plants, (), parameters, REGULARIZATION, rough=True)(parameters)
            is not None
        )

    def _descended(
        self, parameters: Array, tolerance: float, budget: int, pause: Callable[[], object], price: float
    ) -> Optimum | None:
        found = None
        for _ in range(RESCALINGS):
            descent = Descent(self.objective(parameters), parameters, pause, price=price)
            first = descent.value
            if first is None or (value := descent.go(max(budget, FEWEST), tolerance).value) is None:
                break
            parameters, budget = descent.parameters, budget - descent.evaluations
            found = Optimum(parameters, value.log, value.excess)
            if self.regularized or budget <= 0 or first.log - value.log < np.log(OUTGROWN):
                break
        return found

    def _restored(self, parameters: Array, budget: int, pause: Callable[[], object]) -> Array | None:
        """Return parameters that keep the limits, from a descent that ignores the cost; None if it fails.

        Where the cost is so low that any control multiplies it, its logarithm is a pit that no price on a
        limit gets a descent out of.
        """
        for _ in range(RESCALINGS):
            objective = self.objective(parameters)
            descent = Descent(partial(without_cost, objective), parameters, pause)
            first, last = descent.value, descent.go(max(budget, FEWEST), KEPT).value
            if first is None or last is None:
                return None
            parameters, budget = descent.parameters, budget - descent.evaluations
            if last.excess <= KEPT:
                return parameters
            if budget <= 0 or last.excess > 0.9 * first.excess:
                return None
        return None
