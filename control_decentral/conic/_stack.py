"""The problem as the solvers see it: one long vector of rows, sorted by cone and equilibrated.

This module does the scaling, and undoes it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._base.arrays import Array
from ._cones import Cone, PSDCone, ZeroCone, matrix_shape
from ._problem import ConicProblem, Constraint, stored_matrix

#: Rows, columns, the cost and the offset are rescaled only until their size is within this factor of 1.
WELL_SCALED = 16.0
#: Where rows and columns both need more than that, each one's sizes hide the other's. These passes follow.
BALANCING_PASSES = 10
#: Random vectors from which the sizes of rows and columns are estimated.
PROBES = 4
#: A map with at most this many entries is cached as a matrix: one product then replaces many small ones.
SMALL = 40_000
#: Caching also takes an identity matrix and a dense Gram matrix, so the unknowns must be few too.
SMALL_UNKNOWNS = 1000


@dataclass
class StackedConstraint:
    """A constraint, its place in the problem's list, and its rows of the stack."""

    index: int
    constraint: Constraint
    rows: slice


@dataclass
class Segment:
    """Constraints whose rows are adjacent and whose cones are handled in one batch."""

    cone: Cone
    rows: slice
    members: list[StackedConstraint]


class _Part(NamedTuple):
    """Some rows of the map, before scaling."""

    rows: slice
    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]


class Stack:
    """min c'x subject to G x + h in the cones, with G = diag(row_scale) operator diag(column_scale)."""

    def __init__(self, problem: ConicProblem) -> None:
        self.segments = _segments(problem.constraints)
        self.members = [member for segment in self.segments for member in segment.members]
        self.size, self.unknowns = self.segments[-1].rows.stop, problem.cost.size
        self._lengths = [constraint.cone.size for constraint in problem.constraints]
        self.row_scale, self.column_scale = np.ones(self.size), np.ones(self.unknowns)
        #: G' as a dense array, if it is small.
        self.columns: Array | None = None
        if self.size * self.unknowns <= SMALL and self.unknowns <= SMALL_UNKNOWNS:
            identity = np.eye(self.unknowns)
            self.columns = np.hstack([m.constraint.operator.matmat(identity).T for m in self.members])
        self._parts = [] if self.columns is not None else _parts(self.members)
        within = self._equilibrate()
        h = self.row_scale * np.concatenate([member.constraint.offset for member in self.members])
        c = self.column_scale * problem.cost
        self._primal_unit, self._dual_unit = (1 / _correction(abs(v).max(), within) for v in (h, c))
        self.h, self.c = h / self._primal_unit, c / self._dual_unit
        #: What a slack of 1 and an objective of 1 have shrunk to. One huge entry of h or c shrinks them all.
        self.unit_slack = min(1.0, float(1 / self._primal_unit))
        self.unit_objective = float(1 / self._primal_unit / self._dual_unit) if c.any() else 1.0

    def forward(self, x: Array) -> Array:
        """Return G x."""
        if self.columns is not None:
            return x @ self.columns
        x = self.column_scale * x
        return self.row_scale * np.concatenate([part.forward(x) for part in self._parts])

    def adjoint(self, v: Array) -> Array:
        """Return G* v."""
        if self.columns is not None:
            return self.columns @ v
        v = self.row_scale * v
        return self.column_scale * sum(part.adjoint(v[part.rows]) for part in self._parts)

    def distance(self, v: Array) -> float:
        """Return the distance from v to the cones."""
        total = 0.0
        for segment in self.segments:
            part, shape = v[segment.rows], matrix_shape(segment.cone)
            if shape:
                outside = np.minimum(np.linalg.eigvalsh(part.reshape(*shape, -1)), 0).ravel()
            else:
                outside = part - segment.cone.project(part.copy())
            total += outside @ outside
        return float(np.sqrt(total))

    def project_dual(self, v: Array) -> Array:
        """Project onto the dual cones."""
        return np.concatenate([segment.cone.project_dual(v[segment.rows]) for segment in self.segments])

    def objective(self, x: Array) -> float:
        """Return the cost in the user's units."""
        return float(self.c @ x * self._primal_unit * self._dual_unit)

    def to_user(self, x: Array, z: Array) -> tuple[Array, list[Array]]:
        """Undo the scaling and the sorting."""
        z = z * self.row_scale * self._dual_unit
        multipliers = [np.zeros(length) for length in self._lengths]
        for member in self.members:
            multipliers[member.index] = z[member.rows]
        return x * self.column_scale * self._primal_unit, multipliers

    def from_user(self, x: Array, multipliers: list[Array]) -> tuple[Array, Array]:
        """Invert `to_user`."""
        z = np.concatenate([multipliers[member.index] for member in self.members])
        return x / self.column_scale / self._primal_unit, z / self.row_scale / self._dual_unit

    def _equilibrate(self) -> float:
        """Scale the rows and columns, and return the factor within which their sizes now are of 1."""
        self._balance(WELL_SCALED)
        if any(scale.max() <= WELL_SCALED * scale.min() for scale in (self.row_scale, self.column_scale)):
            return WELL_SCALED
        for _ in range(BALANCING_PASSES):
            self._balance(1.0)
        return 1.0

    def _balance(self, within: float) -> None:
        """Bring the size of each block of rows, and then of each column, within a factor of 1."""
        row_sizes = self._squared_norms(rows=True)
        if not np.isfinite(row_sizes).all():
            raise ValueError("the operators of constraints must have finite entries, below 1e150 in size")
        factors = []
        for segment in self.segments:
            count, order = matrix_shape(segment.cone) or (1, 1)
            if type(segment.cone) is ZeroCone:
                count = segment.cone.size
            blocks = row_sizes[segment.rows].reshape(count, -1)
            sizes = np.sqrt(blocks.sum(axis=1) / order**2)
            factors.append(np.repeat(_correction(sizes, within), blocks.shape[1]))
        rows = np.concatenate(factors)
        self.row_scale *= rows
        if self.columns is not None:
            self.columns *= rows
        columns = _correction(np.sqrt(self._squared_norms(rows=False)), within)
        self.column_scale *= columns
        if self.columns is not None:
            self.columns *= columns[:, None]

    def _squared_norms(self, rows: bool) -> Array:
        """Return the squared norms of G's rows or columns, estimated unless G is at hand."""
        if self.columns is not None:
            return (self.columns**2).sum(axis=0 if rows else 1)
        product, length = (self.forward, self.unknowns) if rows else (self.adjoint, self.size)
        rng = np.random.default_rng(0)
        return 3 * np.mean([product(rng.uniform(-1, 1, length)) ** 2 for _ in range(PROBES)], axis=0)


def _parts(members: list[StackedConstraint]) -> list[_Part]:
    """Join each run of sparse matrices into one, which spares many small products."""
    parts = []
    for is_sparse, run in groupby(members, lambda m: sparse.issparse(stored_matrix(m.constraint.operator))):
        pairs = [(member.rows, member.constraint.operator) for member in run]
        if is_sparse:
            matrix = sparse.vstack([operator.A for _, operator in pairs], "csr", float)
            rows = slice(pairs[0][0].start, pairs[-1][0].stop)
            parts.append(_Part(rows, matrix.dot, matrix.T.tocsr().dot))
        else:
            parts += [_Part(rows, operator.matvec, operator.rmatvec) for rows, operator in pairs]
    return parts


def _correction(size: Array, within: float) -> Array:
    """Return the factor that brings a size within a factor of 1; 1 for a size of zero."""
    size = np.where(size > 0, size, 1.0)
    return np.clip(size, 1 / within, within) / size


def _segments(constraints: list[Constraint]) -> list[Segment]:
    """Gather matrices of one order into one cone, and all equations into one; other cones stand alone."""

    def kind(index: int) -> tuple[int, int]:
        cone = constraints[index].cone
        if shape := matrix_shape(cone):
            return 0, shape[1]
        return (2, 0) if type(cone) is ZeroCone else (1, index)

    segments, row = [], 0
    used = [index for index, constraint in enumerate(constraints) if constraint.cone.size]
    for (family, order), indices in groupby(sorted(used, key=kind), kind):
        start, members = row, []
        for index in indices:
            members.append(
                StackedConstraint(index, constraints[index], slice(row, row + constraints[index].cone.size))
            )
            row = members[-1].rows.stop
        cone = members[0].constraint.cone
        if family != 1:
            cone = PSDCone(order, (row - start) // order**2) if family == 0 else ZeroCone(row - start)
        segments.append(Segment(cone, slice(start, row), members))
    return segments
