"""Closed convex cones, each known by its projection."""

from abc import ABC, abstractmethod
from numbers import Integral

import numpy as np

from .._base.arrays import Array


def positive_integer(value: object, name: str, least: int = 1) -> int:
    """Return `value` as an int, or raise an error that names it."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


class Cone(ABC):
    """A closed convex cone of vectors.

    A subclass sets `size` and writes `project`; the dual cone follows from Moreau's identity.

    Attributes
    ----------
    size : int
        The length of the cone's vectors.
    """

    size: int

    @abstractmethod
    def project(self, v: Array) -> Array:
        """Project onto the cone.

        Parameters
        ----------
        v : ndarray
            A vector of length `size`, which must be left as it is.

        Returns
        -------
        ndarray
            The point of the cone that is nearest to `v`.
        """

    def project_dual(self, v: Array) -> Array:
        """Return the point of the dual cone that is nearest to `v`."""
        v = np.asarray(v, float)
        return v + self.project(-v)


class _SizedCone(Cone):
    def __init__(self, size: int) -> None:
        self.size = positive_integer(size, "size", least=0)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.size})"


class ZeroCone(_SizedCone):
    """The origin alone, for equality constraints.

    Parameters
    ----------
    size : int
        The number of equations.
    """

    def project(self, v: Array) -> Array:
        """Return zeros."""
        return np.zeros(np.shape(v))


class NonnegativeCone(_SizedCone):
    """Vectors with no negative entry.

    Parameters
    ----------
    size : int
        The number of inequalities.
    """

    def project(self, v: Array) -> Array:
        """Set the negative entries to zero."""
        return np.maximum(v, 0.0)


class SecondOrderCone(_SizedCone):
    """Vectors with ``v[0] >= norm(v[1:])``.

    Parameters
    ----------
    size : int
        The length of `v`, the bound included.
    """

    def __init__(self, size: int) -> None:
        super().__init__(positive_integer(size, "size"))

    def project(self, v: Array) -> Array:
        """Return the point of the cone that is nearest to `v`."""
        v = np.array(v, float)
        radius = np.linalg.norm(v[1:])
        if radius <= v[0]:
            return v
        if radius <= -v[0]:
            return np.zeros_like(v)
        v[0] = (v[0] + radius) / 2
        v[1:] *= v[0] / radius
        return v


class PSDCone(Cone):
    """Symmetric positive semidefinite matrices, stored whole and flattened from (count, order, order).

    Parameters
    ----------
    order : int
        The number of rows of each matrix.
    count : int, optional
        The number of matrices.
    """

    def __init__(self, order: int, count: int = 1) -> None:
        self.order = positive_integer(order, "order")
        self.count = positive_integer(count, "count")
        self.size = self.count * self.order**2

    def __repr__(self) -> str:
        return f"PSDCone({self.order}, count={self.count})"

    def project(self, v: Array) -> Array:
        """Take each matrix's symmetric part, and set its negative eigenvalues to zero."""
        blocks = np.reshape(v, (self.count, self.order, self.order))
        return positive_part(*np.linalg.eigh((blocks + blocks.mT) / 2)).reshape(np.shape(v))


def positive_part(values: Array, vectors: Array) -> Array:
    """Rebuild stacked matrices from their nonnegative eigenvalues."""
    return (vectors * np.maximum(values, 0.0)[:, None, :]) @ vectors.mT


def matrix_shape(cone: Cone) -> tuple[int, int] | None:
    """Return (count, order) for a cone of matrices; a nonnegative number is one of order 1.

    A subclass may project differently, so it counts as a user's cone.
    """
    if type(cone) is PSDCone:
        return cone.count, cone.order
    return (cone.size, 1) if type(cone) is NonnegativeCone else None
