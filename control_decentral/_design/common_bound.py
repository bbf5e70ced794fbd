"""The last stage of refinement where one Lyapunov matrix must serve: descend on the bound that it proves."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np

from .._base.arrays import Array
from .._loop.condition import Condition, cost_condition
from .._loop.sets import Hull, hulls
from .._prove.common import DENSE_STATES
from .._tune.bound import Bound, Memory
from .._tune.continuation import follow
from .._tune.descent import Descent, Objective
from .refinement import RESERVE, Refinement, Trial

logger = logging.getLogger(__name__)

#: A bound within this of the worst cost, in logarithm, is not worth descending on.
TIGHT = 2e-4
#: A descent on the bound ends when its logarithm settles to this.
TOLERANCE = 1e-4
#: It may take this much work, in the units of `_budget`, within these counts of values.
WORK, FEWEST, MOST = 3000.0, 6, 150
#: The powers of the requirements' barrier, in turn. The bound ends within about the last of its optimum.
POWERS = (3e-2, 3e-3)
#: Halvings of the way from a proved controller to a better one that has no proof.
HALVINGS = 3


def best_of(trials: Sequence[Trial]) -> Trial | None:
    """Return the trial with the lowest bound among those that meet the requirements."""
    return min((each for each in trials if each.bound < np.inf), key=lambda each: each.bound, default=None)


class CommonBound:
    """Yields further trials, given those so far, which the caller goes on adding to."""

    def __init__(self, refinement: Refinement, trials: Sequence[Trial], lowest: Array, log: float) -> None:
        self._refinement, self._trials, self._form, self._run = (
            refinement,
            trials,
            refinement.form,
            refinement.run,
        )
        self._lowest, self._log = lowest[: self._form.size], log
        (self._plants,), self._memory = hulls(refinement.problem.task.plants), Memory()
        self._memory.working, self._cost = (
            refinement.proofs.active.indices,
            cost_condition(self._plants.discrete),
        )

    def steps(self) -> Iterator[Trial]:
        """Descend on the bound, first without the requirements, and then with those as barriers."""
        if not self._budget(1):
            yield from self._between()
            return
        if self._plain() is None:
            yield from self._continued(self._lowest, ())
        plain, best = self._plain(), best_of(self._trials)
        if (
            plain
            and plain.verified
            and np.log(plain.verified.bound) > self._log + TIGHT
            and not (plain.unmet and best)
        ):
            yield from self._descended(plain, ())
        if (plain := self._plain()) is None or not plain.unmet:
            return
        if best_of(self._trials) is None:
            yield from self._continued(plain.parameters[: self._form.size], self._conditions(plain))
        for power in POWERS:
            if best := best_of(self._trials):
                yield from self._descended(best, [(each, power) for each in self._conditions(best)])

    def _plain(self) -> Trial | None:
        """Return the trial with the lowest bound, whatever the requirements."""
        proved = (each for each in self._trials if each.verified)
        return min(proved, key=lambda each: each.verified.bound if each.verified else np.inf, default=None)

    def _conditions(self, trial: Trial) -> list[Condition]:
        """Return the requirements, each with the scaling of a trial's proof of it if there is one."""
        proved = {
            each.condition.name: each.condition.scaling
            for each in (trial.verified.proofs if trial.verified else ())
        }
        plain = (each.unbanded or each for each in self._refinement.requirements)
        return [each.scaled(proved.get(each.name, each.scaling)) for each in plain]

    def _bound(
        self, near: Array, powers: Sequence[tuple[Condition, float]], plants: Hull | None = None
    ) -> Objective:
        worst = self._refinement.search.local_search(self._form).objective(near)
        return Bound(self._form, plants or self._plants, powers, worst, self._run, self._memory)

    def _descended(self, start: Trial, barriers: Sequence[tuple[Condition, float]]) -> Iterator[Trial]:
        parameters, self._memory.scales = start.parameters[: self._form.size], {}
        with self._run.keeping(RESERVE):
            descent = Descent(
                self._bound(parameters, [(self._cost, 1.0), *barriers]), parameters, self._pause
            )
            descent.go(self._budget(1 + len(barriers)), TOLERANCE)
            if self._run.expired:
                self._run.note("The time limit cut the descent short, so more time may give a lower cost.")
        logger.info("%d values of the bound", descent.evaluations)
        yield self._refinement.proved(descent.parameters)[0]

    def _continued(self, parameters: Array, requirements: Sequence[Condition]) -> Iterator[Trial]:
        """Reach a proof by continuation: in the requirements, or without any, in the size of the set."""
        self._memory.scales = {}

        def objective_at(ease: float) -> Objective:
            fraction = 1 / (1 + ease)
            if not requirements:
                return self._bound(parameters, [(self._cost, 1.0)], self._plants.shrunk(fraction))
            eased = [(each.eased(fraction), 1.0) for each in requirements]
            return self._bound(parameters, [(self._cost, 0.3), *eased])

        with self._run.keeping(RESERVE):
            reached = follow(objective_at, parameters, 2 * self._budget(1 + len(requirements)), self._pause)
        if reached is not None:
            yield self._refinement.proved(reached)[0]

    def _between(self) -> Iterator[Trial]:
        """Where the bound is too dear to descend on, try the controllers between two."""
        best, better = best_of(self._trials), self._lowest
        if best is None or np.array_equal(proved := best.parameters[: self._form.size], better):
            return
        for _ in range(HALVINGS):
            yield (trial := self._refinement.proved((proved + better) / 2)[0])
            proved, better = (
                (trial.parameters, better) if best_of(self._trials) is trial else (proved, trial.parameters)
            )

    def _budget(self, solves: int) -> int:
        """Return how many values of the bound are affordable, each taking some solves; 0 if too few are."""
        n, working = self._plants.nominal.order + self._form.order, self._memory.working
        unknowns, vertices = n * (n + 1) / 2, 4 if working is None else len(working)
        work = 1 + (unknowns / 60) ** 2 * (0.3 + vertices / 16) + (unknowns / 250) ** 3
        count = int(min(WORK / work / solves, MOST))
        return count if count >= FEWEST and n <= DENSE_STATES else 0

    def _pause(self) -> None:
        self._run.remaining()
        self._run.count("refining")
