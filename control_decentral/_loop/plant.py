"""The generalized plant as checked arrays, and the names of its signals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Matrix, diagonal, in_form, nonzeros, picked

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
