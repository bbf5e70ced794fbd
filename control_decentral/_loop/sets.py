"""Sets of plants as arrays: a hull of vertices, a box, a polynomial patch, a model, and separate scenarios.

A plant of a connected set is addressed by a *point*: convex weights of the vertices, or theta in [-1, 1]^q.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix, in_form, stacked, to_dense, to_sparse
from .bernstein import evaluate
from .lft import Blocks
from .plant import LARGE, Plant, TimeBase
from .realization import Parameter, closed_ports, fixed_parameters, physical_values

#: The name of the nominal plant as a vertex.
NOMINAL = "the nominal plant"
#: By default a box is relaxed past `CORNERS` corners. A corner costs about n^3, so above `STATES` states
#: that count falls in proportion, down to `FEWEST_CORNERS`.
CORNERS, STATES, FEWEST_CORNERS = 2**20, 32, 2**8
#: The orders of the Padé approximants that may stand for a model's dead times. A set starts at the first.
PADE_ORDERS = (3, 5, 8, 12, 18)


class UnitBox:
    """The points theta in [-1, 1]^q of a set that has `names` for its q parameters."""

    @property
    def count(self: Any) -> int:
        """The number of corners."""
        return 2 ** len(self.names)

    @property
    def centre(self: Any) -> Array:
        """The point in the middle of the ranges."""
        return np.zeros(len(self.names))

    def corners(self: Any, indices: Array) -> Array:
        """Return the points of some corners."""
        return box_corners(indices, len(self.names))


class Ported(NamedTuple):
    """A plant whose last "states" are ports, and the blocks that close them."""

    plant: Plant
    blocks: Blocks


@dataclass(frozen=True, eq=False)
class _Set:
    """What all sets have: the nominal plant, which also gives the blocks that do not vary."""

    nominal: Plant
    dt: TimeBase
    #: What a guarantee must add, where the plants only stand for the user's.
    caveat: str = field(default="", kw_only=True)

    #: Whether the set lies in the hull of some plants, as a proof by Lyapunov matrices at vertices needs.
    has_vertices = True

    @property
    def parts(self) -> tuple[Any, ...]:
        """The connected parts."""
        return (self,)

    @property
    def hull(self) -> Any:
        """The same plants, in the form that most proofs can take."""
        return self

    @property
    def ported(self) -> Ported | None:
        """A connected set as one plant in feedback with blocks; None if it cannot be written so."""
        return None

    @property
    def has_delays(self) -> bool:
        """Whether the plants have dead times, so that any matrices are only those of approximants."""
        return False

    def approximated(self, order: int) -> Self:
        """Return the set whose matrices hold Padé approximants of this order for any dead times."""
        return self

    @property
    def discrete(self) -> bool:
        """Whether time is discrete; an unspecified time base counts as continuous."""
        return bool(self.dt)

    def base(self, as_sparse: bool) -> Plant:
        """Return the nominal plant in sparse or in dense matrices."""
        return self.nominal if as_sparse == self.nominal.is_sparse else self._converted

    @cached_property
    def _converted(self) -> Plant:
        return self.nominal.in_form(not self.nominal.is_sparse)


@dataclass(frozen=True, eq=False)
class _Stacked(_Set):
    """A set inside the hull of some plants. `stacks` holds the blocks in which those differ, by name."""

    stacks: dict[str, Array]

    @property
    def count(self) -> int:
        """The number of those plants."""
        return max(map(len, self.stacks.values()), default=1)

    def take(self, indices: Array) -> Plant:
        """Return some of them."""
        return self._with({name: stack[indices] for name, stack in self.stacks.items()}, len(indices))

    def take_sparse(self, index: int) -> Plant:
        """Return one of them as sparse matrices."""
        return self.base(True)._replace(
            **{name: to_sparse(each[index]) for name, each in self.stacks.items()}
        )

    def mean(self, as_sparse: bool) -> Plant:
        """Return the plant in the middle."""
        means = {name: in_form(stack.mean(axis=0), as_sparse) for name, stack in self.stacks.items()}
        return self.base(as_sparse)._replace(**means)

    def sizes(self, as_sparse: bool) -> Plant:
        """Return the largest magnitude of each entry over the set."""
        sizes = {name: np.maximum(each.max(axis=0), -each.min(axis=0)) for name, each in self.stacks.items()}
        return self.base(as_sparse).map(abs)._replace(**{k: in_form(v, as_sparse) for k, v in sizes.items()})

    def shifted(self, shift: float) -> Self:
        """Return the set with A - shift I for A."""
        if not shift:
            return self
        stacks = dict(self.stacks)
        if "A" in stacks:
            stacks["A"] = stacks["A"] - shift * np.eye(self.nominal.order)
        return replace(self, nominal=self.nominal.shifted(shift), stacks=stacks)

    def _with(self, blocks: dict[str, Array], count: int) -> Plant:
        plants = self.base(False)._replace(**blocks)
        return plants._replace(A=stacked(plants.A, count))


@dataclass(frozen=True, eq=False)
class Patch(_Stacked):
    """Plants within `slack`, entry by entry, of a polynomial whose Bernstein coefficients are the stacks.

    It stands for the user's model with its parameters between `low` and `high`, and has one of the
    `degrees` in each. Those two are empty where it is the nominal plant alone.
    """

    degrees: tuple[int, ...]
    slack: dict[str, Array]
    low: Array
    high: Array

    def at(self, values: Array) -> Plant:
        """Return the polynomial's plants at values of its variables, which run from `low` to `high`."""
        shares = (values - self.low) / np.where(self.low < self.high, self.high - self.low, 1)
        stacks = {name: evaluate(each, self.degrees, shares) for name, each in self.stacks.items()}
        return self._with(stacks, len(values))


@dataclass(frozen=True, eq=False)
class VertexSet(_Stacked):
    """The convex hull of distinct vertices. `names` says how the user would refer to each.

    If it is `probed`, it covers a model of the user's, as far as probes could tell. `patches`, if there are
    any, cover that model more closely.
    """

    names: tuple[str, ...]
    probed: bool = False
    patches: tuple[Patch, ...] = ()

    #: Whether the vertices are too many to visit.
    relaxed = False

    @property
    def centre(self) -> Array:
        """The point of the mean plant."""
        return np.full(self.count, 1 / self.count)

    def corners(self, indices: Array) -> Array:
        """Return the points of some vertices."""
        return (indices[:, None] == np.arange(self.count)).astype(float)

    def at(self, points: Array) -> Plant:
        """Return the plants at some points."""
        blocks = {name: np.tensordot(points, stack, 1) for name, stack in self.stacks.items()}
        return self._with(blocks, len(points))

    @property
    def ported(self) -> Ported | None:
        """One plant needs no blocks."""
        return Ported(self.nominal, Blocks()) if self.count == 1 else None

    def named(self, point: Array) -> dict[str, float]:
        """Return the weights of a point by name; none for a nominal plant that stands apart."""
        if self.names == (NOMINAL,):
            return {}
        return {self.names[index]: float(point[index]) for index in np.flatnonzero(point > 0)}

    def shrunk(self, fraction: float) -> "VertexSet":
        """Return the set contracted towards the nominal plant."""
        centres = {name: to_dense(getattr(self.nominal, name)) for name in self.stacks}
        stacks = {
            name: centres[name] + fraction * (each - centres[name]) for name, each in self.stacks.items()
        }
        return replace(self, stacks=stacks, patches=())


@dataclass(frozen=True, eq=False)
class BoxSet(_Set, UnitBox):
    """[A, B2] plus the sum of theta_k [dA_k, dB_k]. Bit k of a corner's index is set where theta_k = 1.

    Row k of the sparse `directions`, shaped (q, n * (n + m)), is [dA_k, dB_k] flattened by rows; none is
    zero. `names` has one entry a parameter. A `relaxed` box has too many corners to visit. A box that
    stands for a model has that model's `parameters`.
    """

    directions: Matrix
    names: tuple[str, ...]
    relaxed: bool
    parameters: tuple[Parameter, ...] = ()

    def named(self, point: Array) -> dict[str, float]:
        """Return a point by name: as a model's values, or else as theta."""
        if self.parameters:
            return physical_values(self.parameters, point)
        return dict(zip(self.names, point.tolist(), strict=True))

    def at(self, points: Array) -> Plant:
        """Return the plants at some points."""
        centre, (n, m) = self.base(False), self.nominal.B2.shape
        change = (self._columns @ points.T).T.reshape(-1, n, n + m)
        B2 = centre.B2 + change[..., n:] if self.moves_controls else centre.B2
        return centre._replace(A=centre.A + change[..., :n], B2=B2)

    def at_sparse(self, point: Array) -> Plant:
        """Return the plant at one point as sparse matrices."""
        return self._moved(self.base(True), point[self.entries[0]] * self.entries[3])

    def take(self, indices: Array) -> Plant:
        """Return some corners."""
        return self.at(self.corners(indices))

    def take_sparse(self, index: int) -> Plant:
        """Return one corner as sparse matrices."""
        return self.at_sparse(self.corners(np.array([index]))[0])

    def mean(self, as_sparse: bool) -> Plant:
        """Return the plant in the middle."""
        return self.base(as_sparse)

    def sizes(self, as_sparse: bool) -> Plant:
        """Return the largest magnitude of each entry over the set."""
        return self._moved(self.base(as_sparse).map(abs), abs(self.entries[3]))

    def shifted(self, shift: float) -> "BoxSet":
        """Return the set with A - shift I for A."""
        return replace(self, nominal=self.nominal.shifted(shift)) if shift else self

    def shrunk(self, fraction: float) -> "BoxSet":
        """Return the set contracted towards the nominal plant, which is its centre."""
        return replace(self, directions=fraction * self.directions)

    @cached_property
    def entries(self) -> tuple[Array, Array, Array, Array]:
        """The parameter, row, column and value of each nonzero of the directions, sorted by parameter."""
        directions = self.directions
        parameter = np.repeat(np.arange(len(self.names)), np.diff(directions.indptr))
        row, column = np.divmod(directions.indices.astype(np.int64), sum(self.nominal.B2.shape))
        return parameter, row, column, directions.data

    @cached_property
    def moves_controls(self) -> bool:
        """Whether B2 varies."""
        return bool((self.entries[2] >= self.nominal.order).any())

    @cached_property
    def _columns(self) -> Matrix:
        return self.directions.T

    def _moved(self, plant: Plant, values: Array) -> Plant:
        """Add a value for each of the `entries` to [A, B2]."""
        (n, m), (_, row, column, _) = plant.B2.shape, self.entries
        if plant.is_sparse:
            change = sparse.csr_array((values, (row, column)), shape=(n, n + m))
        else:
            change = np.bincount(row * (n + m) + column, values, n * (n + m)).reshape(n, -1)
        return plant._replace(A=plant.A + change[:, :n], B2=plant.B2 + change[:, n:])


@dataclass(frozen=True, eq=False)
class ModelSet(_Set, UnitBox):
    """The plants of a model: `open`, with `blocks` around its ports. Build one by `model_set`.

    Proofs are for exactly those. Where matrices are asked for, as by a search, each dead time becomes a Padé
    approximant of the order `pade`, and A has `shift` I taken off. `scenario` is its name among others.
    """

    open: Plant
    blocks: Blocks
    parameters: tuple[Parameter, ...]
    pade: int
    scenario: str = ""
    shift: float = 0.0

    has_vertices = relaxed = False

    @property
    def ported(self) -> Ported:
        """The model itself."""
        return Ported(self.open, self.blocks)

    @property
    def has_delays(self) -> bool:
        """Whether the model has dead times."""
        return bool(self.blocks.delays)

    @cached_property
    def hull(self) -> "ModelSet | BoxSet":
        """The model as a box, if its parameters enter only A and B2, and those affinely."""
        P, n, owners = self.open, self.open.order - self.blocks.size, self.blocks.owners
        elsewhere = P.A[n:, n:], P.B1[n:], P.C1[:, n:], P.C2[:, n:]
        if self.has_delays or self.scenario or not len(owners) or any(each.any() for each in elsewhere):
            return self
        left, right = sparse.csc_array(P.A[:n, n:]), sparse.csr_array(np.hstack([P.A[n:, :n], P.B2[n:]]))
        products = (left[:, owners == k] @ right[owners == k] for k in range(len(self.parameters)))
        directions = sparse.vstack([each.reshape(1, -1) for each in products], format="csr")
        if not np.diff(directions.indptr).all():
            return self
        centre = self.mean(False).compact()
        return BoxSet(
            centre, self.dt, directions, self.names, self.count > visited_corners(n), self.parameters
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(each.name for each in self.parameters)

    @property
    def nominal_point(self) -> Array:
        """The point of the nominal values."""
        return _nominal_point(self.parameters)

    def named(self, point: Array) -> dict[str, float]:
        """Return the parameters' values by name, after the scenario's name with the value 1."""
        scenario = {} if self.scenario in ("", NOMINAL) else {self.scenario: 1.0}
        return scenario | physical_values(self.parameters, point)

    def at(self, points: Array) -> Plant:
        """Return the plants at some points."""
        return _approximants(self.open, self.blocks, points, self.pade).shifted(self.shift)

    def mean(self, as_sparse: bool) -> Plant:
        """Return the plant in the middle."""
        return self.at(self.centre[None]).pick(0).in_form(as_sparse)

    def sizes(self, as_sparse: bool) -> Plant:
        """Return the largest magnitude of each entry over a few plants. It is no bound, but has the zeros."""
        return self._sizes.in_form(as_sparse)

    def shifted(self, shift: float) -> "ModelSet":
        """Return the set with A - shift I for A."""
        return replace(self, nominal=self.nominal.shifted(shift), shift=self.shift + shift) if shift else self

    def approximated(self, order: int) -> "ModelSet":
        """Return the set whose matrices hold Padé approximants of this order."""
        if order == self.pade or not self.has_delays:
            return self
        return replace(
            model_set(self.ported, self.parameters, self.dt, order, self.scenario), caveat=self.caveat
        )

    def fixed(self, point: Array) -> "ModelSet":
        """Return the set that holds one plant, with its dead times."""
        A, B, C, D, blocks, _ = fixed_parameters(*self.open.joined(), self.blocks, point)
        return model_set(Ported(Plant.split(A, B, C, D, self.open), blocks), (), self.dt, self.pade)

    @cached_property
    def _sizes(self) -> Plant:
        return self.at(generic_points(len(self.parameters))).map(lambda each: abs(each).max(axis=0))


@dataclass(frozen=True, eq=False)
class ScenarioSet(_Set):
    """Separate plants or models, with nothing between them. The first is the nominal one."""

    members: "tuple[VertexSet | ModelSet, ...]"
    names: tuple[str, ...]

    @classmethod
    def of(cls, plants: "Sequence[Plant | ModelSet]", names: Sequence[str], dt: TimeBase) -> "ScenarioSet":
        """Return the set of some named plants or models."""
        members = tuple(
            single(each, dt, name) if isinstance(each, Plant) else replace(each, scenario=name)
            for each, name in zip(plants, names, strict=True)
        )
        return cls(members[0].nominal, dt, members, tuple(names))

    @property
    def count(self) -> int:
        """The number of scenarios."""
        return len(self.members)

    @property
    def plants(self) -> tuple[Plant, ...]:
        """The nominal plant of each."""
        return tuple(each.nominal for each in self.members)

    @property
    def parts(self) -> tuple[Any, ...]:
        """The members."""
        return self.members

    @property
    def has_delays(self) -> bool:
        """Whether any member has dead times."""
        return any(each.has_delays for each in self.members)

    def approximated(self, order: int) -> "ScenarioSet":
        """Return the set whose matrices hold Padé approximants of this order for any dead times."""
        members = tuple(each.approximated(order) for each in self.members)
        return replace(self, nominal=members[0].nominal, members=members) if self.has_delays else self


#: A set that is the hull of its vertices.
Hull: TypeAlias = VertexSet | BoxSet
PlantSet: TypeAlias = Hull | ModelSet | ScenarioSet


def model_set(
    ported: Ported, parameters: tuple[Parameter, ...], dt: TimeBase, pade: int, scenario: str = ""
) -> ModelSet:
    """Return the set of a model."""
    nominal = _approximants(*ported, _nominal_point(parameters)[None], pade).pick(0)
    model = ModelSet(nominal, dt, *ported, parameters, pade, scenario)
    is_network = nominal.order >= LARGE and model.hull.has_vertices
    return replace(model, nominal=nominal.compact()) if is_network else model


def patched_plant(patches: Sequence[Patch], point: Array) -> Plant:
    """Return the plant at a theta of the box that some patches tile."""
    tiles = [patch for patch in patches if len(patch.low)]
    lows, highs = np.array([each.low for each in tiles]), np.array([each.high for each in tiles])
    values = (lows.min(axis=0) * (1 - point) + highs.max(axis=0) * (1 + point)) / 2
    nearest = np.argmin(np.maximum(np.maximum(lows - values, values - highs), 0).sum(axis=1))
    return tiles[nearest].at(np.clip(values, lows[nearest], highs[nearest])[None]).pick(0)


def visited_corners(order: int) -> float:
    """Return how many corners a box of this order may have before it is relaxed, by default."""
    return max(FEWEST_CORNERS, CORNERS * min(1, STATES / order) ** 3)


def generic_points(parameters: int) -> Array:
    """Return the centre, two corners and two points at which no entry of a model is zero by chance."""
    inside = np.random.default_rng(0).uniform(-1, 1, (2, parameters))
    return np.vstack([np.outer([0, -1, 1], np.ones(parameters)), inside])[: 5 if parameters else 1]


def _nominal_point(parameters: tuple[Parameter, ...]) -> Array:
    return np.clip([(each.nominal - each.centre) / each.radius for each in parameters], -1.0, 1.0)


def _approximants(plant: Plant, blocks: Blocks, points: Array, order: int) -> Plant:
    A, B, C, D = closed_ports(*plant.joined(), blocks, points, order)
    return Plant.split(A, B, C, D, plant)


def single(plant: Plant, dt: TimeBase, name: str = NOMINAL) -> VertexSet:
    """Return the set that holds one plant."""
    return VertexSet(plant, dt, {}, (name,))


def hulls(plants: PlantSet) -> tuple[Any, ...]:
    """Return the connected parts of a set, each as its `hull`."""
    return tuple(part.hull for part in plants.parts)


def pieces(plants: PlantSet) -> tuple[Hull | Patch, ...]:
    """Return the closest cover of the user's plants by connected parts."""
    return plants.patches if isinstance(plants, VertexSet) and plants.patches else hulls(plants)


def box_corners(indices: Array, parameters: int) -> Array:
    """Return corners of [-1, 1]^q. Bit k of an index is set where coordinate k is 1."""
    return (indices[:, None] >> np.arange(parameters) & 1) * 2.0 - 1
