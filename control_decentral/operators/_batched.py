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
    def _forward(self, x: Array) -> Array: ...

    @abstractmethod
    def _backward(self, y: Array) -> Array: ...

    # pylops and scipy pass a vector as (N,) or as (N, 1), and shape the result themselves.
    def _matvec(self, x: Array) -> Array:
        return self._forward(np.asarray(x).ravel())

    def _rmatvec(self, y: Array) -> Array:
        return self._backward(np.asarray(y).ravel())

    def _matmat(self, X: Array, pool: object = None) -> Array:
        return self._forward(_rows(X)).T

    def _rmatmat(self, X: Array, pool: object = None) -> Array:
        return self._backward(_rows(X)).T


def _rows(X: Array) -> Array:
    return np.ascontiguousarray((X.toarray() if hasattr(X, "toarray") else X).T)
