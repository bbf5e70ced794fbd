"""Polynomials on [0, 1]: fitted at Chebyshev nodes, and kept in Bernstein form."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from .._base.arrays import Array
from .._loop.bernstein import basis


def nodes(degree: int) -> Array:
    """Return the extrema of a Chebyshev polynomial, rising from 0 to 1."""
    return (1 - np.cos(np.pi * np.arange(degree + 1) / max(degree, 1))) / 2


def chebyshev(shares: Array, degree: int) -> Array:
    """Return the Chebyshev polynomials at some places, shaped (places, degree + 1)."""
    return chebvander(2 * shares - 1, degree)


@cache
def to_chebyshev(degree: int) -> Array:
    """Return the map from the values at the nodes to Chebyshev coefficients."""
    return np.linalg.inv(chebyshev(nodes(degree), degree))


def control_points(values: Array, degrees: Sequence[int]) -> Array:
    """Return the control points of the tensor product with these values at its nodes, both in C order."""
    net = values.reshape(*(degree + 1 for degree in degrees), -1)
    for axis, degree in enumerate(degrees):
        if degree > 1:
            inverse = np.linalg.inv(basis(nodes(degree)[:, None], [degree]))
            inverse[[0, -1]] = np.eye(degree + 1)[[0, -1]]
            net = np.moveaxis(np.tensordot(inverse, net, (1, axis)), 0, axis)
    return np.where((values == values[0]).all(axis=0), values, net.reshape(values.shape))
