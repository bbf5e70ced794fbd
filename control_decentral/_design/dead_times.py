"""What one plant's loop does with its true dead times. Padé approximants only say where to look."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._check.frequency.inequality import Inequality
from .._check.frequency.stability import is_stable_at
from .._loop.channels import COST, Channel
from .._loop.condition import Condition, PeakGain, PoleRegion
from .._loop.feedback import Feedback
from .._loop.lft import Lft
from .._loop.ported_loops import ModelLoops, PortedLoop
from .._loop.sets import PADE_ORDERS, ModelSet, generic_points
from .._measure.delayed_cost import Cost, delayed_cost
from .._measure.exact import exact_cost
from .._measure.regions import Place
from .._prove.frequency.climb import highest_gain, levels
from .._read.problem import Problem

#: Approximants of two orders agree if their costs differ by less than this share.
AGREEMENT = 1e-3
#: No higher order is taken that gives a loop more states than this.
MOST_STATES = 150
#: A peak is sought at this many frequencies a decade, from a decade below the poles to one above them. The
#: climbs start from this many of those.
DENSITY, STARTS = 30, 4


def resolved(problem: Problem, controller: Feedback) -> Problem:
    """Return the problem with approximants that follow the dead times over this loop's bandwidth."""
    last = np.zeros(0)
    for order in PADE_ORDERS if problem.task.plants.has_delays else ():
        finer = problem.approximated(order)
        if len(last) and finer.task.plant.order + controller.order > MOST_STATES:
            break
        parts = [each for each in finer.task.plants.parts if each.has_delays]
        problem, costs = finer, np.concatenate([_costs(each, controller) for each in parts])
        if len(last) and np.allclose(costs, last, rtol=AGREEMENT, atol=0):
            break
        last = costs
    return problem


def stability_at(
    place: Place,
    controller: Feedback,
    pause: Callable[[], Any],
    channel: Channel = COST,
    region: PoleRegion | None = None,
) -> bool | None:
    """Tell whether the poles lie in a region, by default the stable one; None if rounding hides that."""
    return is_stable_at(_lft(place, controller, channel), place.point, region, pause)


def variance_at(
    place: Place, controller: Feedback, pause: Callable[[], Any], channel: Channel = COST
) -> float:
    """Return a channel's variance; inf unless the loop is stable."""
    if not stability_at(place, controller, pause):
        return np.inf
    return float(delayed_cost(_lft(place, controller, channel), place.point[None])[0])


def exceeds_variance(place: Place, controller: Feedback, channel: Channel, limit: float) -> bool:
    """Whether a channel of a stable loop surely has a variance above a limit."""
    return Cost(_lft(place, controller, channel)).exceeds(place.point, limit)


def peak_near(
    place: Place, controller: Feedback, condition: Condition, pause: Callable[[], Any]
) -> tuple[float, Place, bool]:
    """Climb from a plant to a peak gain. Return it, its plant, and whether it surely breaks the limit."""
    assert isinstance(condition.measure, PeakGain)
    if not (stable := stability_at(place, controller, pause)):
        return np.inf, place, stable is False
    lft, measure = _lft(place, controller, condition.channel), condition.measure
    inequality = Inequality(lft, measure, np.zeros(len(lft.blocks.owners), int))
    poles = np.linalg.eigvals(
        ModelLoops(_model(place), controller, condition.channel).at(place.point[None]).X[0]
    )
    low, high = max(abs(poles).min(), 1e-14 * abs(poles).max()) / 10, 10 * abs(poles).max()
    grid = np.geomspace(low, high, int(DENSITY * np.log10(high / low)))
    frequencies = np.unique(
        np.clip(np.r_[low / 1e4, grid, poles.imag[poles.imag > 0], 1e3 * high], *measure.band)
    )
    points = np.tile(place.point, (len(frequencies), 1))
    best = np.argsort(-levels(inequality, points, frequencies))[:STARTS]
    witness = highest_gain(inequality, points[best], frequencies[best], frequencies[best] / DENSITY, pause)
    (level,) = levels(inequality, witness.theta[None], np.array([witness.frequency]))
    return float(level) * measure.limit, Place(place.region, witness.theta), witness.breaks


def _model(place: Place) -> ModelSet:
    assert isinstance(place.region, ModelSet)
    return place.region


def _lft(place: Place, controller: Feedback, channel: Channel) -> Lft:
    return PortedLoop(_model(place).ported, controller, channel, False).lft


def _costs(plants: Any, controller: Feedback) -> Array:
    """Return the costs at the centre and two corners, without any feedthrough."""
    loops = ModelLoops(plants, controller, COST).at(generic_points(len(plants.centre))[:3])
    loops = loops._replace(D=0 * loops.D)
    return np.array([exact_cost(loops.pick(index), False) for index in range(len(loops.X))])
