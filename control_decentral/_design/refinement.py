"""Refinement: descend on the worst cost, then on the certified bound, and keep the best certificate."""

import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._base.arrays import Array
from .._call.run import OutOfTimeError, Run
from .._check.certificate import Certificate
from .._check.proof import Proof
from .._lmi.balance import Balance
from .._model.condition import Condition, cost_condition
from .._model.task import Task
from .._prove.prover import Prover
from .._tune.descent import MEMORY, Descent, Objective, follow
from .._tune.objectives import Bound
from .._tune.search import LocalSearch, Optimum
from ..conic._settings import TooLargeError, require_memory

logger = logging.getLogger(__name__)

#: Refinement holds about this many numbers for each entry of A, and for each entry of a row's Hessian.
COPIES, ROW_COPIES = 100, 6
#: Under a time limit, this share of it is kept for certifying what the descents have reached.
RESERVE = 0.3
#: If no other start can be stabilized, this many random ones are tried.
SCATTERED = 8
#: A bound within this of the worst cost, in logarithm, is not worth descending on.
TIGHT = 2e-4
#: A descent on the bound ends when its logarithm settles to this.
TOLERANCE = 1e-4
#: It may take this much work, in the units of `Refinement._budget`, within these counts of values.
WORK, FEWEST, MOST = 3000.0, 6, 150
#: The powers of the requirements' barrier, in turn. The bound ends within about the last of its optimum.
POWERS = (3e-2, 3e-3)
#: Halvings of the way from a certified gain to a better one that has no certificate.
HALVINGS = 3


class Refinement:
    """Searches the gains of one task. `best` is the certificate, requirements and all, with the lowest bound.

    `unmet` are the requirements that the best gain with a proof of its cost had no proof of.
    """

    def __init__(
        self, task: Task, requirements: Sequence[Condition], dependent: bool, run: Run, units: Balance
    ) -> None:
        n, widest = len(task.plant.A), int(task.mask.sum(axis=1).max())
        floats = COPIES * n**2 + ROW_COPIES * len(task.mask) * widest**2 + 2.0 * MEMORY * task.mask.sum()
        require_memory(floats, run.settings, f"Refinement for {n} states")
        self._task, self._requirements, self._run, self.units = task, requirements, run, units
        self._prover = Prover(task, run, units, dependent)
        self._cost = cost_condition(task.plant)
        self._mask = task.mask
        self._known: Sequence[Proof] = ()
        self.best: Certificate | None = None
        self.unmet: Sequence[Condition] = ()
        self.stabilized = False
        #: The lowest bound, whatever the requirements.
        self._plain: Certificate | None = None

    @cached_property
    def _local(self) -> LocalSearch:
        """The descents on the worst cost."""
        return LocalSearch(self._task, self._run, self.units)

    def from_scratch(self, convex: Certificate | None) -> Certificate | None:
        """Refine the convex design, if there is one, and other starts."""
        if convex and not self._prover.has_room:
            return convex
        self.best, self._known = convex, convex._proofs if convex else ()
        first = [convex._gain] if convex else []
        return self._search(
            [*first, *self._local.starts(self._mask)], self._local.scattered(self._mask, SCATTERED)
        )

    def within(self, mask: Array, start: Array) -> Certificate | None:
        """Refine a gain under a narrower mask, apart from what was found before."""
        self._known = self.best._proofs if self.best else self._known
        self._mask, self.best, self._plain = mask, None, None
        return self._search([start], ())

    def _search(self, starts: Iterable[Array], last_resort: Iterable[Array]) -> Certificate | None:
        try:
            reserve, convex = RESERVE * min(self._run.remaining(), 1e100), self.best
            with self._run.keeping(reserve):
                found = self._local.optima(starts, self._mask) or self._local.optima(last_resort, self._mask)
            self.stabilized |= bool(found)
            for optimum in found:
                if not (self._plain and np.log(self._plain.cost_bound) < optimum.log):
                    self._offer(optimum.gain)
            if convex and (self.best is convex or not self._is_tight(found)):
                self._offer(convex._gain)
            with suppress(TooLargeError):
                self._finish(found, reserve / 2)
        except OutOfTimeError:
            if self.best is None:
                raise
        return self.best

    def _is_tight(self, found: Sequence[Optimum]) -> bool:
        """Whether the bound has met the lowest worst cost, which no certificate of that gain can beat."""
        if self._plain is None or not found:
            return False
        cost = self._plain.cost_bound - (self._task.plant.Dw**2).sum()
        return self._task.plants.count == 1 or bool(np.log(cost) < found[0].log + TIGHT)

    def _finish(self, found: Sequence[Optimum], reserve: float) -> None:
        """Descend on the bound, first without the requirements, and then with those as barriers."""
        if not self._budget(1):
            if found and self.best and not np.array_equal(self.best._gain, found[0].gain):
                self._approach(self.best._gain, found[0].gain)
            return
        if self._plain is None and found:
            self._continue(found[0].gain, [], reserve)
        if self._plain and not self._is_tight(found) and not (self.unmet and self.best):
            self._descend(self._plain._gain, [(self._cost, 1.0)], reserve)
        if self._plain is None or not self.unmet:
            return
        if self.best is None:
            self._continue(self._plain._gain, self._requirements, reserve)
        for power in POWERS if self.best else ():
            assert self.best is not None
            barriers = [(each, power) for each in self._requirements]
            self._descend(self.best._gain, [(self._cost, 1.0), *barriers], reserve)

    def _descend(self, gain: Array, powers: list[tuple[Condition, float]], reserve: float) -> None:
        if (scale := self._prover.scale(gain)) is not None:
            with self._run.keeping(reserve):
                descent = Descent(Bound(self._prover, scale, powers), gain, self._mask, self._run)
                descent.go(self._budget(len(powers)), TOLERANCE)
            logger.info("%d values of the bound", descent.evaluations)
            self._offer(descent.gain)

    def _continue(self, gain: Array, requirements: Sequence[Condition], reserve: float) -> None:
        """Reach a proof by continuation: in the requirements, or without any, in the size of the set."""
        task, prover, scale = self._task, self._prover, self._prover.scale(gain)
        if scale is None:
            return

        def objective_at(ease: float) -> Objective:
            fraction = 1 / (1 + ease)
            if requirements:
                eased = [(each.eased(fraction, task.plant), 1.0) for each in requirements]
                return Bound(prover, scale, [(self._cost, 0.3), *eased])
            smaller = replace(task, plants=task.plants.shrunk(fraction, task.plant))
            return Bound(prover.for_task(smaller), scale, [(self._cost, 1.0)])

        with self._run.keeping(reserve):
            reached = follow(
                objective_at, gain, self._mask, self._run, 2 * self._budget(1 + len(requirements))
            )
        if reached is not None:
            self._offer(reached)

    def _approach(self, certified: Array, better: Array) -> None:
        """Where the bound is too dear to descend on, try the gains between two."""
        for _ in range(HALVINGS):
            middle, before = (certified + better) / 2, self.best
            self._offer(middle)
            certified, better = (certified, middle) if self.best is before else (middle, better)

    def _offer(self, gain: Array) -> None:
        """Certify a gain, and keep it if its bound is the lowest."""
        certificate = self._prover.cost(gain, self._known)
        logger.info("offered a gain: %s", certificate)
        if certificate is None or (
            self._plain and self.best and certificate.cost_bound >= self.best.cost_bound
        ):
            return
        complete, unmet = self._prover.extended(certificate, self._requirements, self._known)
        if self._plain is None or certificate.cost_bound < self._plain.cost_bound:
            self._plain, self.unmet = certificate, unmet
        if not unmet and (self.best is None or complete.cost_bound < self.best.cost_bound):
            self.best = complete

    def _budget(self, solves: int) -> int:
        """Return how many values of the bound are affordable, each taking some solves; 0 if too few are."""
        n, vertices = len(self._task.plant.A), len(self._prover.working)
        unknowns = n * (n + 1) / 2 + (3 * n**2 if self._prover.dependent else 0)
        work = 1 + (unknowns / 60) ** 2 * (0.3 + vertices / 16) + (unknowns / 250) ** 3
        count = int(min(WORK / work / solves, MOST))
        return count if count >= FEWEST and self._prover.dense else 0
