"""Sets of plants as arrays: the hull of listed vertices, and a box whose corners are never stored.

A plant of a set is addressed by a *point*: convex weights of the vertices, or theta in [-1, 1]^q.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix, to_sparse
from .plant import Plant

#: The name of the nominal plant as a vertex.
NOMINAL = "the nominal plant"


class Plants(NamedTuple):
    """Some plants of a set: dense stacks (B1's has length 1 where it is shared), or one sparse plant."""

    A: Matrix
    B2: Matrix
    B1: Matrix


@dataclass(frozen=True, eq=False)
class VertexSet:
    """The convex hull of distinct vertices. `names` says how the user would refer to each."""

    A: Array
    B2: Array
    B1: Array
    names: tuple[str, ...]

    #: Whether the vertices are too many to visit.
    relaxed = False

    @property
    def count(self) -> int:
        """The number of vertices."""
        return len(self.A)

    @property
    def centre(self) -> Array:
        """The point of the mean plant."""
        return np.full(self.count, 1 / self.count)

    def corners(self, indices: Array) -> Array:
        """Return the points of some vertices."""
        return (indices[:, None] == np.arange(self.count)).astype(float)

    def at(self, points: Array) -> Plants:
        """Return the plants at some points."""
        B1 = self.B1 if len(self.B1) == 1 else np.tensordot(points, self.B1, 1)
        return Plants(np.tensordot(points, self.A, 1), np.tensordot(points, self.B2, 1), B1)

    def take(self, indices: Array) -> Plants:
        """Return some vertices."""
        return Plants(self.A[indices], self.B2[indices], self.B1 if len(self.B1) == 1 else self.B1[indices])

    def take_sparse(self, index: int) -> Plants:
        """Return one vertex as sparse matrices."""
        return Plants(*(to_sparse(stack[index % len(stack)]) for stack in (self.A, self.B2, self.B1)))

    def shrunk(self, fraction: float, plant: Plant) -> "VertexSet":
        """Return the set contracted towards the nominal plant."""
        A, B2, B1 = (
            nominal + fraction * (stack - nominal)
            for nominal, stack in ((plant.A, self.A), (plant.B2, self.B2), (plant.B1, self.B1))
        )
        return replace(self, A=A, B2=B2, B1=B1)

    def sizes(self, as_sparse: bool) -> Plants:
        """Return the largest magnitude of each entry over the set."""
        sizes = (np.maximum(stack.max(axis=0), -stack.min(axis=0)) for stack in (self.A, self.B2, self.B1))
        return Plants(*(map(to_sparse, sizes) if as_sparse else sizes))


@dataclass(frozen=True, eq=False)
class BoxSet:
    """[A, B2] plus the sum of theta_k [dA_k, dB_k]. Bit k of a corner's index is set where theta_k = 1.

    Row k of the sparse `directions`, shaped (q, n * (n + m)), is [dA_k, dB_k] flattened by rows; none is
    zero. `names` has one entry a parameter. A `relaxed` box has too many corners to visit.
    """

    A: Array
    B2: Array
    B1: Array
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
        return (indices[:, None] >> np.arange(len(self.names)) & 1) * 2.0 - 1

    def at(self, points: Array) -> Plants:
        """Return the plants at some points."""
        n, m = self.B2.shape
        change = (self._columns @ points.T).T.reshape(-1, n, n + m)
        return Plants(self.A + change[..., :n], self.B2 + change[..., n:], self.B1[None])

    def take(self, indices: Array) -> Plants:
        """Return some corners."""
        return self.at(self.corners(indices))

    def take_sparse(self, index: int) -> Plants:
        """Return one corner as sparse matrices."""
        A, B2, B1 = self.sparse_centre
        change = self.combination(self.corners(np.array([index]))[0])
        return Plants(A + change[:, : len(self.A)], B2 + change[:, len(self.A) :], B1)

    def shrunk(self, fraction: float, plant: Plant) -> "BoxSet":
        """Return the set contracted towards the nominal plant, which is its centre."""
        return replace(self, directions=fraction * self.directions)

    def sizes(self, as_sparse: bool) -> Plants:
        """Return the largest magnitude of each entry over the set."""
        (n, m), (_, row, column, value) = self.B2.shape, self.entries
        if as_sparse:
            A, B2, B1 = self.sparse_centre
            reach = sparse.csr_array((abs(value), (row, column)), shape=(n, n + m))
        else:
            A, B2, B1 = self.A, self.B2, self.B1
            reach = np.bincount(row * (n + m) + column, abs(value), n * (n + m)).reshape(n, -1)
        return Plants(abs(A) + reach[:, :n], abs(B2) + reach[:, n:], abs(B1))

    def combination(self, theta: Array) -> Matrix:
        """Return the sparse sum of theta_k [dA_k, dB_k]."""
        parameter, row, column, value = self.entries
        shape = (len(self.A), sum(self.B2.shape))
        return sparse.csr_array((theta[parameter] * value, (row, column)), shape=shape)

    @cached_property
    def entries(self) -> tuple[Array, Array, Array, Array]:
        """The parameter, row, column and value of each nonzero of the directions, sorted by parameter."""
        directions = self.directions
        parameter = np.repeat(np.arange(len(self.names)), np.diff(directions.indptr))
        row, column = np.divmod(directions.indices.astype(np.int64), sum(self.B2.shape))
        return parameter, row, column, directions.data

    @cached_property
    def sparse_centre(self) -> Plants:
        """The nominal plant as sparse matrices."""
        return Plants(to_sparse(self.A), to_sparse(self.B2), to_sparse(self.B1))

    @cached_property
    def _columns(self) -> Matrix:
        return self.directions.T


PlantSet: TypeAlias = VertexSet | BoxSet


def single(plant: Plant) -> VertexSet:
    """Return the set that holds the nominal plant alone."""
    return VertexSet(plant.A[None], plant.B2[None], plant.B1[None], (NOMINAL,))


def shifted(plants: PlantSet, shift: float) -> PlantSet:
    """Return the set with A - shift I for A. Taking I off first keeps a finely sampled plant's digits."""
    return replace(plants, A=plants.A - shift * np.eye(plants.A.shape[-1])) if shift else plants


def mean_plant(plants: PlantSet) -> Plants:
    """Return the matrices of the plant in the middle of a set."""
    return Plants(*(stack[0] for stack in plants.at(plants.centre[None])))
