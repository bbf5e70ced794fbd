"""The search for the worst plant of a region: corners, random interior points, and ascent from the worst."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.numerics import BATCH
from .._loop.condition import Condition
from .._loop.feedback import Loop
from .._loop.loops import HullLoops
from .._loop.sets import VertexSet
from .exact import exact_cost, units_of
from .measures import Meter, VarianceMeter, meter_for
from .regions import Region

#: The corners that are sampled: this much work, as a count times n^3, within these counts.
WORK, FEWEST, MOST = 3e7, 4, 4096
#: For each corner, this many interior points are sampled, up to the second in all.
INTERIOR_SHARE, MOST_INTERIOR = 0.5, 300
#: The ascent starts from this many samples, and takes this many steps.
STARTS, STEPS = 3, 12
#: The step lengths that are tried. In a box, the last one reaches a corner.
LENGTHS = np.r_[2.0 ** np.arange(-7, 2), 1e9]


class Ascent(NamedTuple):
    """The worst point found and its value, and the values of the sampled corners and interior points."""

    worst: Array
    value: float
    corners: Array
    interior: Array


def sample_points(region: Region, corners: int, interior: int) -> tuple[Array, Array]:
    """Return all corners or a fixed draw of them, and the centre with a draw of other points."""
    rng, size = np.random.default_rng(0), len(region.centre)
    if region.count == 1:
        return region.centre[None], np.zeros((0, size))
    if isinstance(region, VertexSet):
        # Most points mix only a few vertices: in a large hull, a mix of all is always near the centre.
        inside, rows = np.zeros((interior, size)), np.arange(interior)[:, None]
        weights = rng.dirichlet(np.ones(3), interior)
        weights[::2, 2] = 0
        np.add.at(
            inside, (rows, rng.integers(size, size=(interior, 3))), weights / weights.sum(axis=1)[:, None]
        )
        chosen = np.sort(rng.permutation(size)[: min(corners, 50 * BATCH // size + 1)])
        return region.corners(chosen), np.vstack([region.centre, inside])
    inside = rng.uniform(-1, 1, (interior, size))
    inside[::2] = np.clip(2 * inside[::2], -1, 1)
    if region.count <= corners:
        outside = region.corners(np.arange(region.count))
    else:
        outside = np.vstack([np.ones(size), -np.ones(size), rng.choice([-1.0, 1.0], (corners - 2, size))])
    return outside, np.vstack([region.centre, inside])


class WorstPlantSearch:
    """A condition's measure as a function of the plant.

    If `regularized`, a variance has noise and weight on every state. A mode that the user's own miss gives no
    warning on its way to instability.
    """

    def __init__(
        self, region: Region, loops: HullLoops, condition: Condition, regularized: float = 0.0
    ) -> None:
        self._region, self._loops = region, loops
        units = units_of(loops.sizes(loops.is_sparse))
        self._units, middle = units.states, loops.mean(False).in_units(units.states)
        self._measure: Meter = meter_for(condition, loops.discrete, middle.X)
        if regularized and isinstance(self._measure, VarianceMeter):
            noise, weight = (
                regularized * units.rates * (float(np.mean(squares / units.rates)) or 1.0)
                for squares in ((middle.B**2).sum(axis=1), (middle.C**2).sum(axis=0))
            )
            self._measure = VarianceMeter(
                loops.discrete, self._measure.rate, self._measure.unit, noise, weight
            )

    def search(self, effort: float = 1.0, pause: Callable[[], object] = bool, start: Any = None) -> Ascent:
        """Return the worst point that a share of the usual effort finds. `pause` may raise to give up."""
        affordable = effort * WORK / self._loops.order**3
        corners = int(np.clip(affordable, FEWEST, max(effort * MOST, FEWEST)))
        outside, inside = sample_points(
            self._region, corners, int(min(INTERIOR_SHARE * corners, effort * MOST_INTERIOR))
        )
        points = np.vstack([outside, inside, *([] if start is None else [start])])
        values, fine = self.values(points), affordable > FEWEST
        best, highest = points[np.argmax(values)], values.max()
        for first in np.argsort(-values)[: STARTS if fine else 1]:
            if highest == np.inf or self._region.count == 1:
                break
            pause()
            point, value = self._ascend(points[first], values[first], fine)
            if value > highest:
                best, highest = point, value
        return Ascent(best, highest, values[: len(outside)], values[len(outside) :][: len(inside)])

    def values(self, points: Array) -> Array:
        """Return the largest part of the measure at each point."""
        step, found = max(1, BATCH // self._loops.order**2), []
        for start in range(0, len(points), step):
            loops = self._loops.at(points[start : start + step]).in_units(self._units)
            values = np.nan_to_num(self._measure(loops).values.max(axis=1), nan=np.inf, posinf=np.inf)
            if isinstance(self._measure, VarianceMeter):
                self._second_opinion(loops, values, self._measure.unit)
            found.append(values)
        return np.concatenate(found)

    def _second_opinion(self, loops: Loop, values: Array, unit: float) -> None:
        """Doubling gives up on a loop that is barely stable. The Schur form has the last word."""
        for index in np.flatnonzero(values == np.inf):
            values[index] = np.log(exact_cost(loops.pick(index), self._loops.discrete) / unit)
            if values[index] == np.inf:
                break

    def _ascend(self, point: Array, value: float, fine: bool) -> tuple[Array, float]:
        lengths, region = LENGTHS if fine else LENGTHS[-1:], self._region
        for _ in range(STEPS):
            reading = self._measure(self._loops.at(point[None]).in_units(self._units))
            if not reading.values.max() < np.inf:
                break
            gradient = reading.gradients(np.zeros(1, int), reading.values.argmax(axis=1))
            slopes = self._loops.slopes(point, gradient.pick(0).in_units(self._units))
            if isinstance(region, VertexSet):
                # Move weight to the best vertex: from all the others, or from the worst one in use.
                target, source = np.argmax(slopes), np.argmin(np.where(point > 0, slopes, np.inf))
                ends = region.corners(np.array([target, source]))
                moves = np.array([ends[0] - point, point[source] * (ends[0] - ends[1])])
                trials = (point + np.minimum(lengths, 1)[:, None, None] * moves).reshape(-1, len(point))
            else:
                slopes = np.where((abs(point) == 1) & (slopes * point > 0), 0, slopes)
                trials = np.clip(point + lengths[:, None] * slopes / (abs(slopes).max() or 1), -1, 1)
            trials = np.unique(
                trials[(trials != point).any(axis=1) & np.isfinite(trials).all(axis=1)], axis=0
            )
            if not len(trials) or (values := self.values(trials)).max() <= value + 1e-9:
                break
            point, value = trials[np.argmax(values)], values.max()
        return point, value
