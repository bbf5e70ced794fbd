"""The base of operators that treat a vector as a batch of one."""

from abc import abstractmethod

import numpy as np
import pylops

from .._base.arrays import Array


class BatchedOperator(pylops.LinearOperator):
    """A real operator whose two directions act on the last axis, so that probing it takes one call."""

    def __init__(self, dims: tuple[int, ...], dimsd: tuple[int, ...], name: str) -> None:
        super().__init__(dtype=np.float64, dims=dims, dimsd=dimsd, name=name)

    @abstractmethod
    def _matvec(self, x: Array) -> Array: ...

    @abstractmethod
    def _rmatvec(self, y: Array) -> Array: ...

    def _matmat(self, X: Array, pool: object = None) -> Array:
        return self._matvec(_rows(X)).T

    def _rmatmat(self, X: Array, pool: object = None) -> Array:
        return self._rmatvec(_rows(X)).T


def _rows(X: Array) -> Array:
    return np.ascontiguousarray((X.toarray() if hasattr(X, "toarray") else X).T)
