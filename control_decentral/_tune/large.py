"""The search on large sparse plants. It descends on sketched costs, and its starts need no Riccati equation.

Requirements have no sketch. Under them, and for loops that ring too long to sketch, it is the dense search.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from .._base.arrays import Array
from .._call.run import Run
from .._loop.channels import Poles
from .._loop.sets import hulls
from .._measure.regions import Place
from .._measure.sketch import FEW_MIXTURES, MIXTURES, is_worth_sketching
from .._measure.sketched_worst import SketchedWorstPlantSearch
from .._read.problem import Problem
from .continuation import follow
from .descent import Descent, Objective
from .forms import Form
from .interconnection import Interconnection
from .limits import Limit
from .local_search import REGULARIZATION, STABILIZING_REGULARIZATION, LocalSearch, Optimum
from .search import Search
from .sketched import SketchedCosts

logger = logging.getLogger(__name__)

#: While stabilizing, a response may take this many solves.
STAGE_STEPS = 100
#: The values that stabilizing may take: at the first shift, with the user's weights, and with cheap control.
OPENING_VALUES, FIRST_VALUES, MORE_VALUES = 4, 25, 600
#: Control is made cheap by the square of the order over this.
FEW_STATES = 8
#: The values that one descent may take, and the change in the cost's logarithm that a sketch can resolve.
VALUES, RESOLVED = 150, 3e-4
#: A step is not taken if it promises less than this share of that.
NEGLIGIBLE = 0.1


def is_sketchable(form: Form) -> bool:
    """Whether the loops that a form closes are large and sparse enough for sketches to pay."""
    parts = hulls(form.task.plants)
    if not all(each.nominal.is_sparse for each in parts):
        return False
    start = next(form.plain_starts())
    free = form.jacobian(start)
    K = sparse.csr_array((abs(free.factors), (free.rows, free.columns)), form.shape)
    K = K + abs(form.stack(start, as_sparse=True))
    sizes = parts[0].sizes(True)
    sizes = sizes._replace(D22=sparse.csr_array(sizes.D22.shape))
    return is_worth_sketching(Interconnection(form, sizes, Poles()).loops(K).X)


@dataclass(frozen=True, eq=False)
class SketchedLocalSearch(LocalSearch):
    """A search without limits whose values are estimates."""

    @property
    def budget(self) -> int:
        """The values that one descent may take."""
        return VALUES

    def improved(
        self, start: Array, tolerance: float, budget: int, pause: Callable[[], object]
    ) -> Optimum | None:
        """Stabilize some parameters if need be, and descend. Return None if they could not be stabilized."""
        descent = Descent(self._costs(start), start, pause, NEGLIGIBLE)
        if descent.value is None:
            if (found := self.stabilized(start, pause)) is None:
                return None
            descent = Descent(self._costs(found), found, pause, NEGLIGIBLE)
        value = descent.go(budget, max(tolerance, RESOLVED)).value
        logger.info("a sketched descent took %d values", descent.evaluations)
        return value and Optimum(descent.parameters, value.log, 0.0)

    def log_at(self, parameters: Array) -> float:
        """Return the logarithm of the worst cost; inf if a loop is unstable."""
        value = self._costs(parameters)(parameters)
        return value.log if value else np.inf

    def stabilized(self, parameters: Array, pause: Callable[[], object]) -> Array | None:
        """Shift the poles until the responses die out quickly, descend, and take the shift back in steps.

        An unstable mode that is spread over the network is a small part of the cost, yet every station must
        act to move it. So where the user's weights make slow progress, control is made cheap.
        """
        costs = SketchedCosts(self.form, self.plants, parameters, STABILIZING_REGULARIZATION, FEW_MIXTURES)

        def objective_at(weight: float, ease: float) -> Objective:
            return partial(costs, shift=ease * costs.rate / 4, state_weight=weight, steps=STAGE_STEPS)

        for weight, budget in (1.0, FIRST_VALUES), ((self.plants[0].order / FEW_STATES) ** 2, MORE_VALUES):
            # Near the edge a response's length decides what can be sketched, so first move away from it.
            start = (
                Descent(objective_at(weight, 1.0), parameters, pause).go(OPENING_VALUES, RESOLVED).parameters
            )
            if (found := follow(partial(objective_at, weight), start, budget, pause)) is not None:
                break
        return found

    def _costs(self, near: Array) -> SketchedCosts:
        return SketchedCosts(self.form, self.plants, near, self.regularization, MIXTURES)


class SketchedSearch(Search):
    """A search that works on few plants, since each costs much.

    If it finds nothing, `may_be_dense` is asked whether to go on with dense matrices.
    """

    def __init__(self, problem: Problem, run: Run, may_be_dense: Callable[[], bool]) -> None:
        super().__init__(problem, run)
        self._may_be_dense, self.is_sketched = may_be_dense, True
        self._corners = self.plants

    def local_search(
        self, form: Form, limits: Sequence[Limit] = (), regularization: float = REGULARIZATION
    ) -> LocalSearch:
        """Return the descents at the present working plants."""
        if limits or not self.is_sketched:
            return super().local_search(form, limits, regularization)
        return SketchedLocalSearch(form, tuple(self.plants), regularization=regularization)

    def explore(self, form: Form, known: Sequence[Array], limits: Sequence[Limit] = ()) -> list[Optimum]:
        """Stabilize the plant in the middle, and descend at the corner that is then the worst."""
        for start in [*known, *form.plain_starts()]:
            self.plants = []
            self.add(Place(self._regions[0], self._regions[0].centre))
            if (
                stable := SketchedLocalSearch(form, tuple(self.plants)).stabilized(
                    form.clipped(start), self._pause
                )
            ) is None:
                continue
            self.plants = []
            self.add(self._worst(form, stable))
            if found := self.rough(form, [stable]):
                self._run.note("The plant is large and sparse, so estimates of the cost steered the search.")
                return found
        if not self._may_be_dense():
            return []
        self._run.note(
            "The loops rang too long for estimates of the cost, so the search used dense matrices."
        )
        self.is_sketched, self.plants = False, self._corners
        return super().explore(form, known, limits)

    def _add_worse_plants(self, form: Form, found: Optimum, limits: Sequence[Limit]) -> bool:
        if limits or not self.is_sketched:
            return super()._add_worse_plants(form, found, limits)
        return self.add(self._worst(form, found.parameters))

    def _worst(self, form: Form, parameters: Array) -> Place:
        """Return the costliest corner."""
        if len(self._regions) == self._regions[0].count == 1:
            return Place(self._regions[0], self._regions[0].centre)
        controller, count = form.controller(parameters), FEW_MIXTURES
        found = [
            SketchedWorstPlantSearch(each, controller, count).search(self._pause) for each in self._regions
        ]
        worst = int(np.argmax([values[0] for _, values in found]))
        return Place(self._regions[worst], found[worst][0][0])
