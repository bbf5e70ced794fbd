"""The search for the costliest corner of a region of large sparse plants. Sketches compare the corners."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from .._base.arrays import Array
from .._loop.channels import COST
from .._loop.closing import Closing
from .._loop.feedback import Feedback, Loop
from .._loop.sets import BoxSet
from .exact import units_of
from .regions import Place, Region, loops_over
from .sketch import MIXTURES, Estimate, sketch_for
from .worst import sample_points

#: The corners that are sampled. In a box that has more, ascent takes at most the second count of steps.
CORNERS, STEPS = 16, 6


class SketchedWorstPlantSearch:
    """The logarithm of the cost as a function of the plant; inf where a response does not die out."""

    def __init__(self, region: Region, controller: Feedback, count: int = MIXTURES) -> None:
        self._region, self._loops = region, loops_over(region, controller, COST)
        self._close = Closing(region.nominal, controller, COST, region.discrete)
        self._units = units_of(self._loops.sizes(True))
        middle = self._loops.mean(True).in_units(self._units.states)
        self._sketch = sketch_for(middle, self._units.rates, region.discrete, count)

    def search(self, pause: Callable[[], object]) -> tuple[Array, Array]:
        """Return the points that were tried and their values, the worst first."""
        region, tried = self._region, dict[bytes, tuple[float, Array]]()
        ascends = isinstance(region, BoxSet) and region.count > CORNERS // 2
        pending = list(sample_points(region, 2 if ascends else CORNERS, 0)[0])
        for _ in range(STEPS):
            best = None
            for point in pending:
                pause()
                response = self._response(point)
                value = np.log(response.cost) if response else np.inf
                if all(value > other for other, _ in tried.values()):
                    best = response
                tried[point.tobytes()] = value, point
                if response is None:
                    break
            if best is None or not ascends or (corner := self._uphill(best)).tobytes() in tried:
                break
            pending = [corner]
        ranked = sorted(tried.values(), key=lambda each: -each[0])
        return np.array([point for _, point in ranked]), np.array([value for value, _ in ranked])

    def _response(self, point: Array) -> Estimate | None:
        loop: Loop = self._close(Place(self._region, point).plant.shifted(self._region.discrete))
        if response := self._sketch(loop.in_units(self._units.states)):
            self._sketch = replace(self._sketch, plan=response.factors.plan)
        return response

    def _uphill(self, response: Estimate) -> Array:
        """Return the corner of a box that the cost's gradient points to."""
        (parameter, row, column, value), t = self._loops.entries, self._units.states
        left, right = (sparse.eye_array(len(t), size, format="csr") for size in response.shape)
        slopes = response.slopes(left[row], right[column]) * value * t[column] / t[row]
        return np.where(np.bincount(parameter, slopes, len(self._region.centre)) < 0, -1.0, 1.0)
