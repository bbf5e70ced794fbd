"""Linear maps that keep a cone. sGS takes them as its metric, the interior-point method as its scaling.

Each acts on the last axis of its argument.
"""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._base.arrays import Array


class Congruence:
    """Z -> P Z P' for each matrix of a batch; `P` is (count, order, order)."""

    def __init__(self, P: Array) -> None:
        self.P = P
        self._transposed = np.ascontiguousarray(P.mT)

    def apply(self, v: Array) -> Array:
        """Return P Z P'."""
        return (self.P @ v.reshape(v.shape[:-1] + self.P.shape) @ self._transposed).reshape(v.shape)

    def adjoint(self, v: Array) -> Array:
        """Return P' Z P."""
        return (self._transposed @ v.reshape(self.P.shape) @ self.P).ravel()


@dataclass
class Multiple:
    """v -> scale v, which keeps any cone."""

    scale: float

    def apply(self, v: Array) -> Array:
        """Return scale v."""
        return self.scale * v

    adjoint = apply


@dataclass
class Boost:
    """v -> scale (2 w w' - J) v with J = diag(1, -1, ..., -1) and w'Jw = 1, for the second-order cone."""

    w: Array
    scale: float

    def apply(self, v: Array) -> Array:
        """Return the image of v. The map is symmetric."""
        image = 2 * (v @ self.w)[..., None] * self.w + v
        image[..., 0] -= 2 * v[..., 0]
        return self.scale * image

    adjoint = apply


Frame: TypeAlias = Congruence | Multiple | Boost
