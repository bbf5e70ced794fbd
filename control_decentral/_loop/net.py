"""The closed loops over one cell of a set, as a polynomial in Bernstein form."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix, diagonal, transpose
from .._base.numerics import EPS
from . import bernstein
from .basis import in_basis, largest
from .bernstein import Edge, Shape
from .condition import Condition
from .feedback import Loop


@dataclass(frozen=True, eq=False)
class Net:
    """Each loop of the cell is in the hull of the `loops`, up to `error` times `sizes`, plus `slack`.

    A matrix that varies is a dense stack, or an object array of sparse matrices; X always is. `points`
    locate the corners in the set.
    """

    shape: Shape
    loops: Loop
    points: Array
    sizes: Loop
    error: float
    slack: Loop | None
    #: Whether the states are those of a balanced Schur basis.
    is_split: bool = False

    @property
    def order(self) -> int:
        """The number of states."""
        return self.sizes.X.shape[0]

    @property
    def is_sparse(self) -> bool:
        """Whether the matrices are sparse."""
        return sparse.issparse(self.sizes.X)

    def pick(self, index: Any) -> Loop:
        """Return one coefficient, or several."""
        return self.loops.map(lambda matrix: matrix if matrix.ndim == 2 else matrix[index])

    def halves(self, edge: Edge) -> tuple["Net", "Net"]:
        """Return the nets of the two cells that tile this one."""
        error = self.error + (self.shape[edge[0]][1] + 2) * EPS
        maps = zip(
            bernstein.halves(self.shape, edge),
            bernstein.halves(bernstein.linear(self.shape), edge),
            strict=True,
        )
        first, second = (
            replace(self, loops=mixed(weights, self.loops), points=corners @ self.points, error=error)
            for weights, corners in maps
        )
        return first, second

    def transposed(self) -> "Net":
        """Return the net of the dual loops."""
        X, B, C, D = self.loops.map(lambda matrix: each(transpose, matrix))
        slack = self.slack and self.slack.transposed()
        return replace(self, loops=Loop(X, C, B, D), sizes=self.sizes.transposed(), slack=slack)

    def in_basis(self, T: Array | None) -> "Net":
        """Return a dense net in the states z, where x = T z. Its errors so far become slack."""
        if T is None:
            return self
        errors = self.sizes.map(lambda size: self.error * size)
        errors = Loop(*map(np.add, errors, self.slack)) if self.slack else errors
        loops, slack = in_basis(self.loops, errors, T)
        return replace(
            self,
            loops=loops,
            sizes=largest(loops),
            is_split=True,
            error=EPS,
            slack=slack,
        )

    def centred(self, condition: Condition, discrete: bool) -> "Net":
        """Return the net whose X meets the condition's inequality without a shift or a rotation.

        A sector is a rotated half-plane. That doubles the order, since the matrices stay real.
        """
        offset, M = condition.region.shift - discrete, np.array(condition.region.M)
        if not offset and len(M) == 1:
            return self
        shift = diagonal(np.full(self.order, offset), self.sizes.X)
        kron = (lambda a, b: sparse.kron(a, b, "csr")) if self.is_sparse else np.kron

        def turned(loop: Loop, X: Matrix, weights: Array) -> Loop:
            if len(M) == 1:
                return loop._replace(X=X)
            B, C = kron(np.ones((2, 1)), loop.B), kron(np.ones((1, 2)), loop.C)
            return Loop(each(lambda matrix: kron(weights, matrix), X), B, C, loop.D)

        return replace(
            self,
            loops=turned(self.loops, each(lambda X: X - shift, self.loops.X), M),
            sizes=turned(self.sizes, self.sizes.X + abs(shift), abs(M)),
            slack=self.slack and turned(self.slack, self.slack.X, abs(M)),
        )


def sparse_stack(matrices: list[Matrix]) -> Array:
    """Return sparse matrices as an object array."""
    stack = np.empty(len(matrices), object)
    for index, matrix in enumerate(matrices):
        stack[index] = matrix
    return stack


def each(function: Any, matrices: Matrix) -> Matrix:
    """Apply a function that takes one sparse matrix, or a whole dense stack."""
    return sparse_stack([*map(function, matrices)]) if matrices.ndim == 1 else function(matrices)


def combined(weights: Matrix, stack: Matrix) -> Matrix:
    """Return the convex combinations of a stack that the rows of a sparse matrix give."""
    if stack.ndim == 2:
        return stack
    if stack.ndim == 3:
        return (weights @ stack.reshape(len(stack), -1)).reshape(weights.shape[0], *stack.shape[1:])
    rows = map(slice, weights.indptr[:-1], weights.indptr[1:])
    return sparse_stack([(stack[weights.indices[row]] * weights.data[row]).sum() for row in rows])


def mixed(weights: Matrix, loops: Loop) -> Loop:
    """Return convex combinations of loops."""
    return loops.map(lambda stack: combined(weights, stack))
