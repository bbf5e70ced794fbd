"""Sets of plants as arrays: a hull of vertices, a box, a polynomial patch, and separate scenarios.

A plant of a hull or a box is addressed by a *point*: convex weights of the vertices, or theta in [-1, 1]^q.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
from scipy import sparse
from scipy.special import comb

from .._base.arrays import Array, Matrix, in_form, stacked, to_dense, to_sparse
from .plant import Plant, TimeBase

#: The name of the nominal plant as a vertex.
NOMINAL = "the nominal plant"


@dataclass(frozen=True, eq=False)
class _Set:
    """What all sets have: the nominal plant, which also gives the blocks that do not vary."""

    nominal: Plant
    dt: TimeBase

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
        weights = np.ones((len(values), 1))
        for k in np.flatnonzero(self.degrees):
            share = (values[:, k, None] - self.low[k]) / (self.high[k] - self.low[k])
            powers = np.arange(self.degrees[k] + 1)
            own = comb(self.degrees[k], powers) * share**powers * (1 - share) ** powers[::-1]
            weights = (weights[:, :, None] * own[:, None]).reshape(len(values), -1)
        return self._with(
            {name: np.tensordot(weights, each, 1) for name, each in self.stacks.items()}, len(values)
        )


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

    def shrunk(self, fraction: float) -> "VertexSet":
        """Return the set contracted towards the nominal plant."""
        centres = {name: to_dense(getattr(self.nominal, name)) for name in self.stacks}
        stacks = {
            name: centres[name] + fraction * (each - centres[name]) for name, each in self.stacks.items()
        }
        return replace(self, stacks=stacks, patches=())


@dataclass(frozen=True, eq=False)
class BoxSet(_Set):
    """[A, B2] plus the sum of theta_k [dA_k, dB_k]. Bit k of a corner's index is set where theta_k = 1.

    Row k of the sparse `directions`, shaped (q, n * (n + m)), is [dA_k, dB_k] flattened by rows; none is
    zero. `names` has one entry a parameter. A `relaxed` box has too many corners to visit.
    """

    directions: Matrix
    names: tuple[str, ...]
    relaxed: bool

    @property
    def count(self) -> int:
        """The number of corners."""
        return 2 ** len(self.names)

    @property
    def centre(self) -> Array:
        """The point of the mean plant."""
        return np.zeros(len(self.names))

    def corners(self, indices: Array) -> Array:
        """Return the points of some corners."""
        return box_corners(indices, len(self.names))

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
class ScenarioSet(_Set):
    """Separate plants, with nothing between them. The first is the nominal one."""

    plants: tuple[Plant, ...]
    names: tuple[str, ...]

    @property
    def count(self) -> int:
        """The number of plants."""
        return len(self.plants)

    @cached_property
    def members(self) -> tuple[VertexSet, ...]:
        """Each plant as a set of its own."""
        return tuple(
            single(plant, self.dt, name) for plant, name in zip(self.plants, self.names, strict=True)
        )


#: A set that is the hull of its vertices.
Hull: TypeAlias = VertexSet | BoxSet
PlantSet: TypeAlias = Hull | ScenarioSet


def single(plant: Plant, dt: TimeBase, name: str = NOMINAL) -> VertexSet:
    """Return the set that holds one plant."""
    return VertexSet(plant, dt, {}, (name,))


def hulls(plants: PlantSet) -> tuple[Hull, ...]:
    """Return the connected parts of a set."""
    return plants.members if isinstance(plants, ScenarioSet) else (plants,)


def pieces(plants: PlantSet) -> tuple[Hull | Patch, ...]:
    """Return the closest cover of the user's plants by connected parts."""
    return plants.patches if isinstance(plants, VertexSet) and plants.patches else hulls(plants)


def box_corners(indices: Array, parameters: int) -> Array:
    """Return corners of [-1, 1]^q. Bit k of an index is set where coordinate k is 1."""
    return (indices[:, None] >> np.arange(parameters) & 1) * 2.0 - 1
