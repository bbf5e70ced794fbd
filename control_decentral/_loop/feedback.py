"""A controller's matrices, and the loop that they close around a plant."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import (
    Array,
    Matrix,
    diagonal,
    in_form,
    join,
    nonzeros,
    picked,
    scaled,
    to_dense,
    to_sparse,
    transpose,
    zeros,
)
from .._base.numerics import EPS
from .plant import Plant


class Feedback(NamedTuple):
    """dk = A k + B y and u = C k + D y. The squares of `penalty` @ k join the cost. Dense or sparse."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    penalty: Matrix

    @classmethod
    def static(cls, gain: Matrix) -> "Feedback":
        """Return the controller u = -gain y."""
        m, p = gain.shape
        D = 0.0 - gain if isinstance(gain, np.ndarray) else -gain
        return cls(zeros(0, 0, gain), zeros(0, p, gain), zeros(m, 0, gain), D, zeros(0, 0, gain))

    @property
    def order(self) -> int:
        """The number of states."""
        return self.A.shape[0]

    @property
    def gain(self) -> Array:
        """A dense copy of -D."""
        return 0.0 - to_dense(self.D)

    def in_form(self, as_sparse: bool) -> "Feedback":
        """Return the controller in sparse or in dense matrices."""
        return Feedback(*(in_form(block, as_sparse) for block in self))


class Loop(NamedTuple):
    """A closed loop. X is its A, or A - I in discrete time, which keeps a finely sampled plant's digits.

    Several loops are held as dense stacks, in which a B, C or D that they share is one plain matrix.
    """

    X: Matrix
    B: Matrix
    C: Matrix
    D: Matrix

    def map(self, function: Callable[[Matrix], Matrix]) -> "Loop":
        """Apply a function to each matrix."""
        return Loop(*map(function, self))

    def pick(self, index: Any) -> "Loop":
        """Return some loops of a stack."""
        return self.map(lambda matrix: picked(matrix, index))

    def transposed(self) -> "Loop":
        """Return the dual loop, which has the same poles and norms."""
        return Loop(*map(transpose, (self.X, self.C, self.B, self.D)))

    def in_units(self, states: Array) -> "Loop":
        """Return the loop with each state divided by its unit."""
        X, B, C = scaled(self.X, 1 / states, states), scaled(self.B, 1 / states), scaled(self.C, None, states)
        return Loop(X, B, C, self.D)


def dependence(controller: Feedback) -> Array:
    """Tell which control depends on which measurement, directly or through the controller's states."""
    A, B, C, D = (to_sparse(abs(each)) for each in controller[:4])
    reached = C.sign()
    while (further := (reached + reached @ A).sign()).nnz > reached.nnz:
        reached = further
    return to_dense(reached @ B + D) > 0


def without_feedthrough(controller: Feedback, D22: Matrix) -> tuple[Feedback, Feedback]:
    """Solve u = C k + D (y0 + D22 u) for u. Return the C and D that act on y0, and bounds on their terms."""
    sizes, around = Feedback(*map(abs, controller)), controller.D @ D22
    if not nonzeros(abs(controller.D) @ abs(D22)):
        return controller, sizes
    identity = diagonal(np.ones(around.shape[0]), around)
    difference, terms = identity - around, identity + sizes.D @ abs(D22)
    inverse = in_form(np.linalg.inv(to_dense(difference)), not isinstance(around, np.ndarray))

    def solved(block: Matrix) -> tuple[Matrix, Matrix]:
        """The error of a solution is the inverse times its residual, which is itself rounded."""
        value = inverse @ block
        value = value + inverse @ (block - difference @ value)
        residual = abs(block - difference @ value) / EPS
        return value, abs(inverse) @ (terms @ abs(value) + abs(block) + residual)

    (C, C_size), (D, D_size) = solved(controller.C), solved(controller.D)
    return controller._replace(C=C, D=D), sizes._replace(C=C_size, D=D_size)


def close(left: Plant, right: Plant, controller: Feedback) -> Loop:
    """Return the loop in which the direct term reads the sensors of `right`, and all else is `left`.

    It is affine in each, and a plant's own loop has that plant for both. The controller comes from
    `without_feedthrough`. Both A are in the form of `Loop.X`. Nothing is subtracted, so bounds on the
    arguments' entries give bounds on the result's.
    """
    from_states, from_noise = controller.D @ right.C2, controller.D @ right.D21
    X, C, B, D = left.A + left.B2 @ from_states, left.C1 + left.D12 @ from_states, left.B1, left.D11
    if noisy := nonzeros(from_noise):
        B, D = B + left.B2 @ from_noise, D + left.D12 @ from_noise
    if not controller.order:
        return Loop(X, B, C, D)
    through, rows = controller.B @ left.D22, controller.penalty.shape[0]
    sensed = [controller.B @ left.C2 + through @ from_states, controller.A + through @ controller.C]
    heard = controller.B @ left.D21 + through @ from_noise if noisy else controller.B @ left.D21
    return Loop(
        join([[X, left.B2 @ controller.C], sensed]),
        join([[B], [heard]]),
        join([[C, left.D12 @ controller.C], [zeros(rows, left.order, X), controller.penalty]]),
        join([[D], [zeros(rows, D.shape[-1], X)]]),
    )
