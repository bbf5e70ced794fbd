"""Controllers with a low worst cost over a set. Nothing here is proved.

The descents work on a few plants. After each, the set is searched for a worse one, which joins them.
"""

import logging
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.arrays import Array
from .._base.workers import results
from .._call.run import OutOfTimeError, Run
from .._loop.condition import Condition, cost_condition
from .._loop.lft import Blocks
from .._loop.plant import LARGE, Plant
from .._loop.sets import PADE_ORDERS, ModelSet, Ported, hulls
from .._measure.regions import Place, loops_over, proved_regions
from .._measure.worst import WorstPlantSearch, sample_points
from .._read.problem import Problem
from .forms import Form
from .limits import Limit
from .local_search import REGULARIZATION, LocalSearch, Optimum, ranked
from .reference import Reference

logger = logging.getLogger(__name__)

#: Up to this many states every start is tried, and otherwise only until one has been stabilized.
FEW_STATES = 40
#: Up to this many states in the loop, a form with local minima still gets this many starts.
SOME_STATES, SOME_STARTS = 120, 5
#: The random starts: for free stations always, and for gains if no other start can be stabilized.
RANDOM_STARTS = 8
#: The working set starts with this many corners, or scenarios, and grows at most this many times in a
#: descent.
CORNERS, SCENARIOS, ROUNDS = 4, 12, 12
#: The share of a full search for the worst plant that is made after each descent.
EFFORT = 1 / 8
#: A start's first descent ends when the cost's logarithm settles to the first, or after so many values. The
#: descents of the best go on to the last.
ROUGH, ROUGH_VALUES, TOLERANCE = 1e-4, 400, 1e-6
#: Costs whose logarithms are this close count as the same.
SAME = 2e-4
#: No further start is tried once this many have led this near the lowest cost: for fixed states, and for free
#: ones. A small nonlinear form needs one more.
AGREEMENT = (2, 5 * SAME), (4, SAME)
#: Padé approximants of two orders agree if the logarithms of their costs and levels differ by less than this.
PADE_AGREEMENT = 1e-3
#: A gain may peak where a dead time has turned many times. Past this order, true delays are cheaper.
PADE_FOR_GAINS = 5
#: Finer approximants are no help to a controller that breaks a limit by this much, in its logarithm.
HOPELESS = 0.5


class Search:
    """Descents over one problem's set, for any form. `plants` are the working ones."""

    def __init__(self, problem: Problem, run: Run, regularized: bool = False) -> None:
        self._run, self._regularized, self._discrete = run, regularized, problem.task.discrete
        self._plants = problem.task.plants
        self._regions, self.plants = proved_regions(problem), list[Plant]()
        self._places, self._pade = list[Place](), PADE_ORDERS[0]
        self._reads_true_gains = False
        self.is_small, self.is_sketched = problem.task.plant.order <= FEW_STATES, False
        for region in self._regions[:SCENARIOS]:
            count = CORNERS if len(self._regions) <= 2 else 2
            for point in sample_points(region, count, 0)[0] if len(self.plants) < SCENARIOS else ():
                self.add(Place(region, point))

    def add(self, place: Place) -> bool:
        """Add a working plant. Say whether it is new."""
        place = place._replace(region=place.region.approximated(self._pade))
        plant = place.plant.shifted(self._discrete)
        new = not any(_is_same(plant, other) for other in self.plants)
        self.plants += [plant] * new
        self._places += [place] * new
        return new

    def local_search(
        self, form: Form, limits: Sequence[Limit] = (), regularization: float = REGULARIZATION
    ) -> LocalSearch:
        """Return the descents at the present working plants."""
        delayed = tuple(map(_with_dead_times, self._places)) if self._reads_true_gains else ()
        return LocalSearch(
            form, tuple(self.plants), tuple(limits), self._regularized, regularization, delayed
        )

    def reference(self, conditions: Sequence[Condition] = ()) -> Reference:
        """Return the LQR of the plant in the middle of the set, with some conditions in mind."""
        plants = hulls(self._plants)[0]
        middle = plants.mean(plants.nominal.is_sparse).shifted(self._discrete)
        alike = [each.in_form(False) for each in (middle, *self.plants) if each.order == middle.order]
        stack = Plant(*map(np.array, zip(*alike[: 1 if middle.order >= LARGE else None], strict=True)))
        return Reference(stack, self._discrete, conditions, self._run.remaining)

    def explore(self, form: Form, known: Sequence[Array], limits: Sequence[Limit] = ()) -> list[Optimum]:
        """Return the distinct ends of rough descents from known starts and the usual ones, the best first.

        Only a nonlinear form heeds the limits this early, and only where several starts are compared.
        """
        is_heeding = form.is_nonlinear and form.task.plant.order + form.order <= SOME_STATES
        reference, limits = self.reference(), limits if is_heeding else ()
        first = [*known, *informed_starts(form, reference)]
        if form.has_local_minima:
            return self.rough(form, first + form.random_starts(reference, RANDOM_STARTS), limits)
        return self.rough(form, first) or self.rough(form, form.random_starts(reference, RANDOM_STARTS))

    def rough(self, form: Form, starts: Sequence[Array], limits: Sequence[Limit] = ()) -> list[Optimum]:
        """Return the distinct ends of rough descents from some starts in the time left, the best first."""
        local_search, run, ends = self.local_search(form, limits), self._run, list[Optimum]()
        if form.is_nonlinear and not self.is_small:
            local_search = replace(local_search, plants=local_search.plants[:1])
        budget, starts = (
            min(local_search.budget, ROUGH_VALUES),
            [with_scalings(form, each, limits) for each in starts],
        )
        with suppress(OutOfTimeError):
            work = partial(local_search.improved, tolerance=ROUGH, budget=budget, pause=self._pause)
            executor = run.executor if self.is_small and len(starts) > 1 else None
            if executor is not None:
                work = partial(local_search.elsewhere, ROUGH, budget, run.remaining())
            with closing(results(work, starts, executor, run.remaining)) as found:
                for end in filter(None, found):
                    logger.info("a start led to a worst cost of %.8g", np.exp(end.log))
                    ends.append(end)
                    if self._are_enough(form, ends):
                        break
        ends = ranked(ends)
        return [end for k, end in enumerate(ends) if not k or abs(end.log - ends[k - 1].log) > SAME]

    def polished(
        self,
        form: Form,
        start: Array,
        limits: Sequence[Limit] = (),
        tolerance: float = TOLERANCE,
        regularization: float = REGULARIZATION,
    ) -> Optimum | None:
        """Descend until no worse plant is found.

        Return None if the working plants could not be stabilized.
        """
        parameters, found = with_scalings(form, start, limits), None
        if limits and not self.is_small:
            # The limits' slack costs more than further digits would gain.
            tolerance = max(tolerance, ROUGH)
        with suppress(OutOfTimeError):
            for _ in range(ROUNDS):
                local_search = self.local_search(form, limits, regularization)
                if (
                    found := local_search.improved(parameters, tolerance, local_search.budget, self._pause)
                ) is None:
                    break
                parameters = found.parameters
                if self._run.expired:
                    break
                if not (
                    self._raise_pade_order(local_search, found) or self._add_worse_plants(form, found, limits)
                ):
                    break
        return found

    def _raise_pade_order(self, local_search: LocalSearch, found: Optimum) -> bool:
        """Go on with finer approximants of the dead times if those disagree: a descent exploits them."""
        if not self._plants.has_delays or self._pade == PADE_ORDERS[-1]:
            return False
        order = PADE_ORDERS[PADE_ORDERS.index(self._pade) + 1]
        places = [Place(region.approximated(order), point) for region, point in self._places]
        plants = [place.plant for place in places]
        value = replace(local_search, plants=tuple(plants)).objective(found.parameters)(found.parameters)
        if value and min(value.excess, found.excess) > HOPELESS:
            return False
        if value and abs(value.log - found.log) < PADE_AGREEMENT:
            proved = (each for each in local_search.limits if not (each.lowered or each.condition.aim))
            room = min([PADE_AGREEMENT, *(each.slack / 2 for each in proved)])
            if -PADE_AGREEMENT < max(value.excess, -room) - max(found.excess, -room) < room:
                return False
            if order > PADE_FOR_GAINS and not self._reads_true_gains:
                self._reads_true_gains = True
                return True
        self._pade, self._places, self.plants = order, places, plants
        self._regions = [region.approximated(order) for region in self._regions]
        return True

    def _are_enough(self, form: Form, ends: Sequence[Optimum]) -> bool:
        """Whether enough starts have agreed, or the loop is too large for more."""
        logs = [end.log for end in ends if end.keeps_limits]
        count, near = AGREEMENT[form.has_free_states]
        count += form.is_nonlinear and self.is_small
        if sum(log < min(logs) + near for log in logs) >= count:
            return True
        is_large = form.task.plant.order + form.order > SOME_STATES
        wants_more = form.has_local_minima and not (is_large and logs) and len(ends) < SOME_STARTS
        return not (self.is_small or wants_more)

    def _add_worse_plants(self, form: Form, found: Optimum, limits: Sequence[Limit]) -> bool:
        """Add the worst plant for the cost and for each limit, where it is worse than the working ones."""
        if sum(region.count for region in self._regions) == len(self._regions) <= len(self.plants):
            return False
        cost, controller = cost_condition(self._discrete), form.controller(found.parameters)
        levels = {cost: found.log + SAME}
        if any(limit.lowered for limit in limits):
            # The cost now matters only if it is infinite.
            values = self.local_search(form, limits).objective(found.parameters).excesses(found.parameters)
            highest = max(values[limit.condition] for limit in limits if limit.lowered)
            levels = {cost: np.finfo(float).max}
        for limit in limits:
            level = highest + 5 * SAME if limit.lowered else max(found.excess, 0) - 0.7 * limit.slack
            levels[limit.to_measure(found.parameters)] = level
        added = False
        for condition, level in levels.items():
            searches = [
                WorstPlantSearch(region, loops_over(region, controller, condition.channel), condition).search(
                    EFFORT, self._run.remaining
                )
                for region in self._regions
            ]
            worst = int(np.argmax([each.value for each in searches]))
            if searches[worst].value > level:
                added |= self.add(Place(self._regions[worst], searches[worst].worst))
            if searches[worst].value == np.inf:
                break
        return added

    def _pause(self) -> None:
        self._run.remaining()
        self._run.count("refining")


def informed_starts(form: Form, reference: Reference) -> list[Array]:
    """Return the distinct starts of a form that could be computed."""
    found: list[Array] = []
    with suppress(np.linalg.LinAlgError):
        found.extend(form.starts(reference))
    return list({np.float32(each).tobytes(): each for each in found if np.isfinite(each).all()}.values())


def with_scalings(form: Form, parameters: Array, limits: Sequence[Limit]) -> Array:
    """Return the form's parameters and those of the limits' scalings, which are zero if missing."""
    size = max([form.size, *(each.scaling.stop for each in limits)])
    return np.pad(parameters[:size], (0, max(size - len(parameters), 0)))


def _with_dead_times(place: Place) -> Ported:
    region = place.region
    return region.fixed(place.point).ported if isinstance(region, ModelSet) else Ported(place.plant, Blocks())


def _is_same(first: Plant, second: Plant) -> bool:
    return first.order == second.order and not any(
        abs(a - b).sum() for a, b in zip(first, second, strict=True)
    )
