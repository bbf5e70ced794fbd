"""Where a search looks for plants: the connected parts of a set, or the user's own parametrized model."""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Array
from .._loop.channels import Channel
from .._loop.feedback import Feedback, Loop
from .._loop.loops import HullLoops, connected_loops
from .._loop.plant import Plant, TimeBase
from .._loop.ported_loops import differenced
from .._loop.sets import (
    BoxSet,
    Hull,
    ModelSet,
    Patch,
    ScenarioSet,
    UnitBox,
    VertexSet,
    hulls,
    pieces,
    single,
)
from .._read.family import Family
from .._read.problem import Problem


@dataclass(frozen=True, eq=False)
class ParameterBox(UnitBox):
    """The user's model or a patch of it, with each parameter's range mapped to [-1, 1]. `cover` holds it."""

    names: tuple[str, ...]
    family: Family | Patch
    cover: VertexSet | Patch
    shift: float = 0.0

    relaxed = has_delays = False

    @property
    def nominal(self) -> Plant:
        """The nominal plant."""
        return self.cover.nominal

    @property
    def dt(self) -> TimeBase:
        """The time base."""
        return self.cover.dt

    @property
    def discrete(self) -> bool:
        """Whether time is discrete."""
        return self.cover.discrete

    def sizes(self, as_sparse: bool) -> Plant:
        """Return the largest magnitude of each entry over the cover."""
        return self.cover.sizes(as_sparse)

    def mean(self, as_sparse: bool) -> Plant:
        """Return the plant in the middle of the cover."""
        return self.cover.mean(as_sparse)

    def values(self, points: Array) -> Array:
        """Return the parameters' values at some points."""
        low, high = self.family.low, self.family.high
        return np.clip((low * (1 - points) + high * (1 + points)) / 2, low, high)

    def named(self, point: Array) -> dict[str, float]:
        """Return the parameters' values by name."""
        return dict(zip(self.names, self.values(point).tolist(), strict=True))

    def point(self, values: Array) -> Array:
        """Return the point with these values."""
        low, high = self.family.low, self.family.high
        return np.clip((2 * values - low - high) / np.where(low < high, high - low, 1), -1, 1)

    def at(self, points: Array) -> Plant:
        """Return the plants at some points."""
        return self.family.at(self.values(points)).shifted(self.shift)

    def approximated(self, order: int) -> "ParameterBox":
        """Return the box itself, whose plants have no dead times."""
        return self

    def shifted(self, shift: float) -> "ParameterBox":
        """Return the model with A - shift I for A."""
        return replace(self, cover=self.cover.shifted(shift), shift=self.shift + shift)


Region: TypeAlias = Hull | ModelSet | ParameterBox


class Place(NamedTuple):
    """One plant, as a point of a region."""

    region: Region
    point: Array

    @property
    def plant(self) -> Plant:
        """Its matrices, which are sparse if the region's are."""
        region = self.region
        if isinstance(region, BoxSet) and region.nominal.is_sparse:
            return region.at_sparse(self.point)
        if isinstance(region, VertexSet) and region.count == 1:
            return (
                region.take_sparse(0) if region.nominal.is_sparse else region.take(np.zeros(1, int)).pick(0)
            )
        return region.at(self.point[None]).pick(0).in_form(region.nominal.is_sparse)

    @property
    def parameters(self) -> dict[str, float]:
        """Where it lies, by name. That is nowhere for a nominal plant that stands apart."""
        return self.region.named(self.point)


def nominal_place(problem: Problem) -> Place:
    """Return the nominal plant, apart from its set."""
    first = problem.task.plants.parts[0]
    if first.has_delays:
        return Place(first.fixed(first.nominal_point), np.zeros(0))
    is_alone = isinstance(problem.task.plants, ScenarioSet) and first.has_vertices
    return Place(first if is_alone else single(first.nominal, first.dt), np.ones(1))


def own_regions(problem: Problem) -> list[Region]:
    """Return the regions whose plants are all the user's own, and not those of a cover."""
    plants = problem.task.plants
    if problem.family is None:
        return list(hulls(plants))
    assert isinstance(plants, VertexSet)
    return [ParameterBox(problem.family.names, problem.family, plants), nominal_place(problem).region]


def proved_regions(problem: Problem) -> list[Region]:
    """Return the regions that a proof has to cover: one for each of the set's `pieces`."""
    names, nominal = problem.family.names if problem.family else (), nominal_place(problem).region
    return [
        part if not isinstance(part, Patch) else ParameterBox(names, part, part) if part.degrees else nominal
        for part in pieces(problem.task.plants)
    ]


def place_in_piece(problem: Problem, piece: int, point: Array) -> Place:
    """Return the place of a corner of a cell."""
    region = proved_regions(problem)[piece]
    return Place(
        region,
        region.point(point) if isinstance(region, ParameterBox) else point if len(point) else region.centre,
    )


def own_place(problem: Problem, place: Place) -> Place | None:
    """Return the user's own plant that is nearest to a place of a patch; None for one of a cover's hull."""
    region, model = place.region, own_regions(problem)[0]
    if problem.family is None or region.count == 1:
        return place
    if not (isinstance(region, ParameterBox) and isinstance(model, ParameterBox)):
        return None
    return Place(model, model.point(problem.family.located(place.plant, region.values(place.point))))


class ParameterLoops(HullLoops):
    """The loops of the user's own model. They have no vertices."""

    def slopes(self, point: Array, gradient: Loop) -> Array:
        """Return the product of a gradient with the loop's derivative by each parameter."""
        return differenced(self.at, point, gradient)


def loops_over(region: Region, controller: Feedback, channel: Channel) -> HullLoops:
    """Return the closed loops of a region."""
    closed = ParameterLoops if isinstance(region, ParameterBox) else connected_loops
    return closed(region, controller, channel)  # type: ignore[arg-type]
