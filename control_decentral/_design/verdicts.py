"""A requirement's worst value among the user's own plants, and whether that surely breaks it."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._base.arrays import Array, to_dense
from .._base.numerics import EPS
from .._check.witness import (
    has_growing_mode,
    has_pole_outside,
    least_gains,
    parts_of,
    poles_of,
)
from .._loop.basis import unstiffened
from .._loop.channels import COST, Channel, Outage
from .._loop.closing import Closing
from .._loop.condition import Condition, PeakGain, stable_region
from .._loop.feedback import Feedback, Loop
from .._measure.exact import DOUBLING_ORDER, DOUBTFUL, exact_cost, units_of
from .._measure.gains import GainMeter
from .._measure.regions import Place, Region, loops_over
from .._measure.responses import resolvent_points
from .._measure.worst import WorstPlantSearch, sample_points
from .._spec.gains import GainLimit
from .._spec.requirements import Goal
from .._spec.robustness import Margins, disk_condition
from .dead_times import exceeds_variance, peak_near, stability_at, variance_at

#: The share of a full search for the worst plant that each requirement gets.
EFFORT = 1 / 4
#: The figure is read at the plant found, and at as many corners as this much work allows, up to a count.
WORK, CORNERS = 3e6, 32
#: A figure breaks its limit if it is past it by this share, which is more than its last rounding.
BEYOND = 1e-8
#: A gain equals its limit if it is within this share of it.
TOUCH = 1e-7
#: A variance by quadrature breaks its limit if it is past it by this share, a hundred times its error.
QUADRATURE = 1e-4
#: A variance is computed again for this many loops, whose entries are moved by this share of their terms.
SHAKES, SHAKE = 2, 64 * EPS
#: It must be past its limit by this many times the largest change.
CHANGES = 4
#: Up to this order, a sparse loop in which Arnoldi's method finds no unstable pole gets a Schur form.
DENSE_ORDER = 3000


class Reached(NamedTuple):
    """A requirement's worst figure, as it was computed, and where it was found."""

    goal: Goal
    figure: float
    place: Place

    @property
    def is_past(self) -> bool:
        """Whether the figure is on the wrong side of the limit."""
        return bool(_is_past(self.goal, self.figure))


def worst_figure(
    goal: Goal,
    controller: Feedback,
    regions: Sequence[Region],
    pause: Callable[[], object],
    also: Sequence[Place] = (),
) -> Reached:
    """Search some regions, and some other places, for the plant at which a requirement fares worst."""
    condition, found, samples = goal.condition, [], [(place.region, place.point[None]) for place in also]
    for region in regions:
        loops = loops_over(region, controller, condition.channel)
        aim = condition.aim or condition
        search = WorstPlantSearch(region, loops_over(region, controller, aim.channel), aim)
        worst = search.search(EFFORT, pause).worst
        count = int(np.clip(WORK / loops.order**3, 2, CORNERS))
        samples.append(
            (region, np.unique(np.vstack([worst, *sample_points(region, count, count // 4)]), axis=0))
        )
    for region, points in samples:
        pause()
        loops = loops_over(region, controller, condition.channel)
        stack = loops.at(points).in_units(units_of(loops.sizes(loops.is_sparse)).states)
        figures = goal.figure(_quantity(condition, stack, loops.discrete, float(region.dt or 1)))
        index = int(np.argmin(figures) if goal.at_least else np.argmax(figures))
        reached = Reached(goal, float(figures[index]), Place(region, points[index]))
        found.append(_with_true_delays(reached, controller, pause) if region.has_delays else reached)
    return (min if goal.at_least else max)(found, key=lambda each: each.figure)


def is_broken(reached: Reached, controller: Feedback, pause: Callable[[], object]) -> bool:
    """Whether the plant breaks the requirement, and not just rounding."""
    goal, figure, place = reached
    if place.region.has_delays:
        return _is_broken_with_delays(reached, controller, pause)
    if isinstance(goal.condition.channel, Outage):
        return is_unstable(place, controller, pause, goal.condition.channel)
    if not reached.is_past:
        return False
    condition, discrete, period = goal.condition, place.region.discrete, float(place.region.dt or 1)
    # A region that reaches further right, like that of MaxFrequency, may hold unstable poles.
    if condition.region.shift <= discrete and is_unstable(place, controller, pause):
        return True
    loop, terms = (each.map(to_dense) for each in loop_at(place, controller, condition.channel))
    if condition.bounds_variance and not discrete and (abs(loop.D) > SHAKE * terms.D).any():
        return True
    units = units_of(terms).states
    loop, terms = _split(loop.in_units(units), terms.in_units(units), discrete)
    pause()
    if not condition.noisy:

        def is_outside(poles: Array) -> Array:
            return _is_past(goal, goal.figure(_continuous(poles, discrete, period)[:, None]))

        return has_pole_outside(loop.X, terms.X, condition.region, discrete, is_outside)
    # A loop that only seems unstable has an infinite norm, and no margin.
    if not 0 < figure < np.inf:
        return False
    if condition.gamma is not None:
        (peak,) = _least_peaks(condition, *(each.map(lambda matrix: matrix[None]) for each in (loop, terms)))
        return bool(_is_past(goal, goal.figure(peak)))
    figures = goal.figure(_quantity(condition, _shaken(loop, terms), discrete, period))
    return bool(CHANGES * abs(figures - figure).max() < abs(figure - goal.limit))


def touched_end(goal: Goal, place: Place, controller: Feedback) -> str:
    """Name the end of the frequency axis at which a plant's gain equals the limit, if there is one."""
    condition = goal.condition
    if not isinstance(condition.measure, PeakGain):
        return ""
    (limit, blocks, (low, high)), discrete = condition.measure, condition.discrete
    loop, terms = (each.map(to_dense) for each in loop_at(place, controller, condition.channel))
    units = units_of(terms).states
    loop, terms = loop.in_units(units), terms.in_units(units)
    points = np.array([0j, -2.0 if discrete else 1e12j * abs(loop.X).max()])
    at_zero, at_end = abs(least_gains(loop, terms, points, discrete, blocks) / limit - 1) < TOUCH
    if at_zero and not low:
        return "zero frequency"
    return "the highest frequencies" if at_end and high == np.inf else ""


def touching_advice(goal: Goal, end: str) -> str:
    """Say what to do about a limit that the gain equals at one end of the frequency axis."""
    remedies = "ask for a limit a little higher, such as 1 % higher"
    if isinstance(goal.requirement, GainLimit):
        remedies += ", or give a band that leaves that end out"
    return f"A proof needs the gain to stay strictly below its limit, so {remedies}."


def is_unstable(
    place: Place, controller: Feedback, pause: Callable[[], object], channel: Channel = COST
) -> bool:
    """Whether a plant's loop is unstable beyond rounding.

    Each part that feeds back to itself is tested alone, since a stable cascade can amplify without limit.
    """
    if place.region.has_delays:
        return stability_at(place, controller, pause, channel) is False
    (loop, terms), discrete = loop_at(place, controller, channel), place.region.discrete
    if not np.isfinite(abs(loop.X).sum()):
        return True
    parts = ((_part(loop, members), _part(terms, members)) for members in parts_of(loop.X))
    return any(_is_unstable_part(*each, discrete, pause) for each in parts)


def loop_at(place: Place, controller: Feedback, channel: Channel = COST) -> tuple[Loop, Loop]:
    """Return the loop of one plant, and bounds on the terms of its entries."""
    plant, discrete = place.plant, place.region.discrete
    close, plant = Closing(plant, controller, channel, discrete), plant.shifted(discrete)
    return close(plant), close.bound(plant.map(abs))


def _with_true_delays(reached: Reached, controller: Feedback, pause: Callable[[], object]) -> Reached:
    """Replace an approximant's gain or variance by the plant's own. Its slowest poles are near enough."""
    (goal, _, place), condition = reached, reached.goal.condition
    if condition.bounds_variance:
        quantity = variance_at(place, controller, pause, condition.channel)
    elif condition.gamma is not None:
        quantity, place, _ = peak_near(place, controller, condition, pause)
    else:
        return reached
    return Reached(goal, float(goal.figure(np.array(quantity))), place)


def _is_broken_with_delays(reached: Reached, controller: Feedback, pause: Callable[[], object]) -> bool:
    place, condition = reached.place, reached.goal.condition
    if not condition.noisy:
        return stability_at(place, controller, pause, condition.channel, condition.region) is False
    if condition.gamma is not None:
        return reached.is_past and peak_near(place, controller, condition, pause)[2]
    if not (stable := stability_at(place, controller, pause)):
        return stable is False
    assert condition.variance is not None
    limit = condition.variance * (1 + QUADRATURE)
    return reached.is_past and exceeds_variance(place, controller, condition.channel, limit)


def _is_past(goal: Goal, figures: Array | float) -> Array:
    if goal.at_least:
        return np.less(figures, goal.limit * (1 - BEYOND))
    return np.greater(figures, goal.limit * (1 + BEYOND))


def _part(loop: Loop, members: Array) -> Loop:
    return Loop(loop.X[members][:, members], loop.B[members], loop.C[:, members], loop.D)


def _split(loop: Loop, terms: Loop, discrete: bool) -> tuple[Loop, Loop]:
    """Return a dense loop with its time scales split. A sampled A was rounded before I was taken off."""
    split = unstiffened(loop, terms._replace(X=terms.X + discrete * np.eye(len(loop.X))))
    return (loop, terms) if split[0] is loop else split


def _is_unstable_part(loop: Loop, terms: Loop, discrete: bool, pause: Callable[[], object]) -> bool:
    # The smallest parts can be known to have a pole on the boundary, which no allowance would leave there.
    if (order := loop.X.shape[0]) == 1:
        return bool(_is_unstable(loop.X.diagonal(), discrete)[0])
    if order == 2 and not (discrete or loop.X.diagonal().any()):
        return True
    if order > 2 and not sparse.issparse(loop.X):
        loop, terms = _split(loop, terms, discrete)
    units = units_of(terms)
    X, sizes = (each.in_units(units.states).X for each in (loop, terms))
    if sparse.issparse(X) and order >= DOUBLING_ORDER:
        if has_growing_mode(X, sizes, discrete, float(np.exp(np.log(units.rates).mean()))):
            return True
        # A Schur form is slow, and futile if the loop is stable once its poles are moved a little way in.
        shift = DOUBTFUL * units.rates.max()
        moved = (loop.X - shift * sparse.eye_array(order)) / (1 + discrete * shift)
        if (
            order > DENSE_ORDER
            or exact_cost(Loop(moved, loop.B, loop.C, 0 * loop.D), discrete, pause) < np.inf
        ):
            return False
    pause()
    is_outside = partial(_is_unstable, discrete=discrete)
    return has_pole_outside(to_dense(X), to_dense(sizes), stable_region(discrete), discrete, is_outside)


def _is_unstable(poles: Array, discrete: bool) -> Array:
    return 2 * poles.real + discrete * abs(poles) ** 2 >= 0


def _shaken(loop: Loop, terms: Loop) -> Loop:
    """Return a stack of loops that differ from one by some times its rounding."""
    rng = np.random.default_rng(0)
    moved = (
        matrix + SHAKE * size * (matrix != 0) * rng.uniform(-1, 1, (SHAKES, *matrix.shape))
        for matrix, size in zip(loop, terms, strict=True)
    )
    return Loop(*moved)


def _quantity(condition: Condition, loops: Loop, discrete: bool, period: float) -> Array:
    """Return what a condition is about at each loop: poles in continuous time, a variance or a peak."""
    if not condition.noisy:
        return _continuous(np.array([poles_of(X) for X in loops.X]), discrete, period)
    if condition.gamma is None:
        return np.array([exact_cost(loops.pick(index), discrete) for index in range(len(loops.X))])
    return _least_peaks(condition, loops, loops.map(abs))


def _least_peaks(condition: Condition, loops: Loop, terms: Loop) -> Array:
    """Return a lower bound on each loop's peak gain, by linear solves at the peaks that a sweep finds."""
    assert isinstance(condition.measure, PeakGain)
    discrete, found = condition.discrete, np.full(len(loops.X), np.inf)
    peaks = GainMeter.around(loops.X[0], discrete, condition.measure)(loops)
    for index in np.flatnonzero(peaks.values.max(axis=1) < np.inf):
        points = resolvent_points(peaks.frequencies[index], discrete)
        found[index] = least_gains(
            loops.pick(index), terms.pick(index), points, discrete, condition.blocks
        ).max()
    return found


def _continuous(poles: Array, discrete: bool, period: float) -> Array:
    """Return the poles in continuous time that those of X stand for."""
    return np.log(np.where(poles == -1, 1e-300, poles + 1)) / period if discrete else poles


def smallest_disk(controller: Feedback, regions: Sequence[Region], controls: int) -> float:
    """Return the size of the smallest balanced disk at the controls found to hold an unstable loop."""
    condition = disk_condition("the margins", 1.0, controls, regions[0].discrete)
    return worst_figure(
        Goal(Margins(), condition, np.reciprocal, 1.0, at_least=True), controller, regions, bool
    ).figure
