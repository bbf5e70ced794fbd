"""Matrices that are affine in some parameters, held as lists of summands."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix

FIXED = -1


class Entries(NamedTuple):
    """Summands of a matrix: each is a factor times a parameter, or the factor alone if that is `FIXED`."""

    rows: Array
    columns: Array
    parameters: Array
    factors: Array

    @classmethod
    def of(cls, rows: Any, columns: Any, parameters: Any, factors: Any) -> "Entries":
        """Broadcast the four against each other."""
        return cls(*(each.ravel() for each in np.broadcast_arrays(rows, columns, parameters, factors)))

    @classmethod
    def joined(cls, parts: Sequence["Entries"]) -> "Entries":
        """Return the summands of a sum."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def matrix(self, parameters: Array, shape: tuple[int, ...], as_sparse: bool) -> Matrix:
        """Return the sum."""
        values = self.factors * np.append(parameters, 1.0)[self.parameters]
        if as_sparse:
            return sparse.csr_array((values, (self.rows, self.columns)), shape)
        flat = np.bincount(self.rows * shape[1] + self.columns, values, shape[0] * shape[1])
        return flat.reshape(shape).astype(float, copy=False)


class Jacobian:
    """The derivative of a matrix by `size` parameters, given as the summands of its differential.

    Where `curvature` is not zero, a parameter has a scale of its own, and a descent starts with that Hessian.
    """

    def __init__(self, entries: Entries, size: int, curvature: Array | float = 0.0) -> None:
        self.curvature = curvature
        self.rows, self.columns, self.parameters, self.factors = entries
        self.size, count = size, len(self.rows)
        self._adjoint = sparse.csr_array((self.factors, (self.parameters, np.arange(count))), (size, count))

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """All pairs of summands in one row."""
        count = len(self.rows)
        shape = count, self.rows.max(initial=0) + 1
        member = sparse.csr_array((np.ones(count), (np.arange(count), self.rows)), shape)
        return (member @ member.T).nonzero()

    def pulled_back(self, gradients: Array) -> Array:
        """Turn gradients by the summands' entries, one a row, into gradients by the parameters."""
        return (self._adjoint @ gradients.T).T

    def pulled_back_from(self, gradients: Array) -> Array:
        """Turn a stack of gradients by the whole matrix into gradients by the parameters."""
        return self.pulled_back(gradients[:, self.rows, self.columns])
