"""The generalized plant as checked arrays, and the names of its signals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Array, Matrix, diagonal, in_form, nonzeros, picked

#: python-control's `dt`: 0 or None in continuous time, and True or the period in discrete time.
TimeBase: TypeAlias = float | bool | None

#: A plant is *large* from this many states on. It is then held sparse, if A is below this share of nonzeros.
LARGE, SPARSE_SHARE = 200, 0.1


class Plant(NamedTuple):
    """dx = A x + B1 w + B2 u, z = C1 x + D11 w + D12 u, y = C2 x + D21 w + D22 u.

    Under state feedback, C2 is the identity. The blocks are all dense or all sparse. Several plants are held
    as dense stacks, in which a block that they share is one plain matrix.
    """

    A: Matrix
    B1: Matrix
    B2: Matrix
    C1: Matrix
    D11: Matrix
    D12: Matrix
    C2: Matrix
    D21: Matrix
    D22: Matrix

    @property
    def order(self) -> int:
        """The number of states."""
        return self.A.shape[-1]

    @property
    def is_sparse(self) -> bool:
        """Whether the blocks are sparse."""
        return not isinstance(self.A, np.ndarray)

    @classmethod
    def split(cls, A: Array, B: Array, C: Array, D: Array, like: "Plant") -> "Plant":
        """Undo `joined`, for a system or a stack with as many signals of each kind as another plant."""
        w, z = like.B1.shape[-1], like.C1.shape[-2]
        top, bottom = D[..., :z, :], D[..., z:, :]
        outputs = C[..., :z, :], top[..., :w], top[..., w:], C[..., z:, :], bottom[..., :w], bottom[..., w:]
        return cls(A, B[..., :w], B[..., w:], *outputs)

    def joined(self) -> tuple[Array, Array, Array, Array]:
        """Return A, B, C and D of one dense plant, from [w; u] to [z; y]."""
        D = np.block([[self.D11, self.D12], [self.D21, self.D22]])
        return self.A, np.hstack([self.B1, self.B2]), np.vstack([self.C1, self.C2]), D

    def map(self, function: Callable[[Matrix], Matrix]) -> "Plant":
        """Apply a function to each block."""
        return Plant(*map(function, self))

    def in_form(self, as_sparse: bool) -> "Plant":
        """Return the plant in sparse or in dense matrices."""
        return self.map(lambda block: in_form(block, as_sparse))

    def compact(self) -> "Plant":
        """Return the plant in the form in which it is best held."""
        return self.in_form(self.order >= LARGE and nonzeros(self.A) < SPARSE_SHARE * self.order**2)

    def pick(self, index: Any) -> "Plant":
        """Return some plants of a stack."""
        return self.map(lambda block: picked(block, index))

    def shifted(self, shift: float) -> "Plant":
        """Return the plant with A - shift I for A."""
        return (
            self._replace(A=self.A - diagonal(np.full(self.order, float(shift)), self.A)) if shift else self
        )


@dataclass(frozen=True)
class Labels:
    """The user's signal names. The `measurements` are the states, unless outputs are fed back."""

    states: tuple[str, ...]
    disturbances: tuple[str, ...]
    controls: tuple[str, ...]
    outputs: tuple[str, ...]
    measurements: tuple[str, ...]
