"""The worst value of a requirement that a search of the user's own plants finds."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._model.channels import Controls
from .._model.condition import Condition
from .._model.feedback import Feedback, Loop
from .._model.regions import Place, Region, loops_over
from .._model.requirements import Goal
from .._model.robustness import Margins, disk_condition
from .._prove.exact import exact_cost, units_of
from .._prove.measures import PeakGain, band_edges
from .._prove.structured import direct_responses, structured_peaks
from .._prove.worst import Landscape, sample_points

#: The share of a full search for the worst plant that each requirement gets.
EFFORT = 1 / 4
#: The figure is read at the plant found, and at as many corners as this much work allows, up to a count.
WORK, CORNERS = 3e6, 32
#: A figure breaks its limit if it is past it by this share, which is more than its rounding.
BEYOND = 1e-8


class Reached(NamedTuple):
    """A requirement's worst figure, and where it was found."""

    goal: Goal
    figure: float
    place: Place

    @property
    def is_broken(self) -> bool:
        """Whether the plant breaks the requirement."""
        goal = self.goal
        return (
            self.figure < goal.limit * (1 - BEYOND)
            if goal.at_least
            else self.figure > goal.limit * (1 + BEYOND)
        )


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
        worst = Landscape(region, loops, condition).search(EFFORT, pause).worst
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
        found.append(Reached(goal, float(figures[index]), Place(region, points[index])))
    return (min if goal.at_least else max)(found, key=lambda each: each.figure)


def _quantity(condition: Condition, loops: Loop, discrete: bool, period: float) -> Array:
    """Return what a condition is about at each loop: poles in continuous time, a variance or a peak."""
    if not condition.noisy:
        poles = np.linalg.eigvals(loops.X) + 0j
        return np.log(np.where(poles == -1, 1e-300, poles + 1)) / period if discrete else poles
    if condition.gamma is None:
        return np.array([exact_cost(loops.pick(index), discrete) for index in range(len(loops.X))])
    if isinstance(condition.channel, Controls):
        return structured_peaks(loops, discrete)
    peaks = PeakGain(discrete, 1.0, band_edges(loops.X[0], discrete))(loops)
    frequencies = np.take_along_axis(peaks.frequencies, peaks.values.argmax(axis=1)[:, None], 1)
    if not peaks.values.max() < np.inf:
        return np.exp(peaks.values.max(axis=1))
    return np.linalg.norm(direct_responses(loops, frequencies, discrete)[:, 0], 2, axis=(1, 2))


def smallest_disk(controller: Feedback, regions: Sequence[Region]) -> float:
    """Return the size of the smallest balanced disk at the controls found to hold an unstable loop."""
    condition = disk_condition("the margins", 1.0, controller.D.shape[0], regions[0].discrete)
    return worst_figure(
        Goal(Margins(), condition, np.reciprocal, 1.0, at_least=True), controller, regions, bool
    ).figure
