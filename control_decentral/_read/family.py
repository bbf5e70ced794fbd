"""The user's parametrized model as plants, and the set of plants that covers it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from .._base.arrays import Array, to_dense
from .._cover.cover import cover, misses
from .._cover.patches import patches, patches_miss
from .._cover.probing import BlackBox
from .._loop.plant import Plant
from .._loop.sets import NOMINAL, Patch, VertexSet
from .._spec.parameters import Parameters
from .._spec.system import require_alike
from .reader import Reader
from .vertices import vertex_set, without_steady_outputs

#: The relative rounding of a difference quotient, by which the user may have linearized the outputs.
_OUTPUT_TOLERANCE = 1e-9
#: Within this of the nominal plant's, measurements that are each one state still count as state feedback.
_SENSOR_TOLERANCE = 1e-6
#: The most calls of the model, for each parameter, in the search for the values that give a plant.
_LOCATING_CALLS = 20


class Family:
    """A model that is read like the nominal plant. `realize(system, name)` makes each a StateSpace."""

    def __init__(
        self,
        parameters: Parameters,
        reader: Reader,
        nominal: Plant,
        realize: Callable[[Any, str], Any],
        pause: Callable[[], object],
    ) -> None:
        self._reader, self._realize, self._nominal = reader, realize, nominal
        self._shapes = {name: getattr(nominal, name).shape for name in reader.layout.variable}
        row = self._row(nominal)
        origin = np.zeros(len(row))
        origin[: nominal.order**2 : nominal.order + 1] = bool(reader.sys.dt)
        self._model = BlackBox(parameters, self._read, row, origin, pause)
        self.names, self.low, self.high = self._model.names, self._model.low, self._model.high
        self._found: Array = np.zeros((0, len(self.names)))

    def at(self, values: Array) -> Plant:
        """Return the plants at some values of the parameters, shaped (count, parameters)."""
        return self._nominal.in_form(False)._replace(**self._stacks(self._model.rows(values)))

    def covered(self, constant: bool, memory_limit: float) -> tuple[VertexSet, str]:
        """Return a set that holds the model and the nominal plant, and a sentence on how it was made.

        For `constant` parameters it has patches too, if any are found.
        """
        also, dt = self._found if len(self._found) else None, self._reader.sys.dt
        # They share their probes, so the cover also holds whatever the search for patches has found.
        self._patches = patches(self._model, memory_limit, also) if constant else None
        self._cover = cover(self._model, memory_limit, also)
        stacks = without_steady_outputs(self._stacks(self._cover.rows), self._nominal, _OUTPUT_TOLERANCE)
        if is_rounded := self._reads_states(stacks):
            del stacks["C2"]
        vertices = vertex_set(stacks, self._nominal, dt, self._cover.names)
        self._patches = self._patches if vertices.count > 1 else None
        how = f"{NOMINAL} and {self._cover.how}" if vertices.names[-1] == NOMINAL else self._cover.how
        coverage = (
            f"The set is the hull of {how}. That it covers the model was probed at {self._model.calls} "
            "points, not proved."
        )
        if is_rounded:
            coverage += (
                f" The sensors' gains are taken as the nominal ones, which are within {_SENSOR_TOLERANCE:g} "
                "of the model's."
            )
        pieces = [self._patch(each, {"A", *vertices.stacks}) for each in self._patches or ()]
        if pieces:
            pieces.append(Patch(self._nominal, dt, {}, (), {}, np.zeros(0), np.zeros(0)))
        return replace(vertices, probed=True, patches=tuple(pieces)), coverage

    def is_missed(self, values: Array) -> bool:
        """Whether the last cover misses the plant at some of these values. If so, the next will hold them."""
        outside = misses(self._model, self._cover, values)
        if self._patches:
            outside = outside | patches_miss(self._model, self._patches, values)
        self._found = np.vstack([self._found, values[outside]])
        return bool(outside.any())

    def located(self, plant: Plant, start: Array) -> Array:
        """Return the values of the parameters whose plant is nearest to a given one, from `start` on."""
        target, free = self._row(plant), self.low < self.high
        spread = np.ptp(self._cover.rows, axis=0)

        def values(shares: Array) -> Array:
            point = self.low.copy()
            point[free] += shares * (self.high - self.low)[free]
            return np.minimum(point, self.high)

        def distance(shares: Array) -> Array:
            return (self._model.rows(values(shares)) - target)[spread > 0] / spread[spread > 0]

        first = np.clip((start - self.low)[free] / (self.high - self.low)[free], 0, 1)
        if not free.any() or abs(distance(first)).max(initial=0) < 1e-12:
            return start
        return values(least_squares(distance, first, bounds=(0, 1), xtol=1e-12, max_nfev=_LOCATING_CALLS).x)

    def _reads_states(self, stacks: dict[str, Array]) -> bool:
        """Whether C2 differs by no more than a linearization's error, and has no terms that could cancel."""
        C2 = to_dense(self._nominal.C2)
        if "C2" not in stacks or (np.count_nonzero(C2, axis=1) > 1).any():
            return False
        return np.allclose(stacks["C2"], C2, _SENSOR_TOLERANCE, 0)

    def _patch(self, found: Any, varying: set[str]) -> Patch:
        stacks = {name: each for name, each in self._stacks(found.rows).items() if name in varying}
        slack = {
            name: each[0]
            for name, each in self._stacks(found.slack[None]).items()
            if name in varying and each.any()
        }
        return Patch(
            self._nominal,
            self._reader.sys.dt,
            stacks,
            tuple(map(int, found.degrees)),
            slack,
            found.low,
            found.high,
        )

    def _read(self, system: Any, name: str) -> Array:
        system = self._realize(system, name)
        require_alike(system, self._reader.sys, name)
        return self._row(self._reader.plant(system, name, dense=True))

    def _row(self, plant: Plant) -> Array:
        return np.concatenate([to_dense(getattr(plant, name)) for name in self._shapes], axis=None)

    def _stacks(self, rows: Array) -> dict[str, Array]:
        ends = np.cumsum([height * width for height, width in self._shapes.values()])
        parts = zip(self._shapes.items(), np.split(rows, ends[:-1], axis=1), strict=True)
        return {name: part.reshape(len(rows), *shape) for (name, shape), part in parts}

    def systems(self, count: int) -> list[Any]:
        """Return the model's systems at the lowest and highest values, and at a fixed draw of others."""
        points = np.vstack([self.low, self.high, self._model.draw(np.random.default_rng(0), count)])
        values = (dict(zip(self.names, point, strict=True)) for point in points.tolist())
        return [self._realize(self._model.systems.at(each), "the model") for each in values]
