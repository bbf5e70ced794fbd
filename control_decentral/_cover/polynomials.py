"""Polynomials on [0, 1]: fitted at Chebyshev nodes, and kept in Bernstein form."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.special import comb

from .._base.arrays import Array

#: The most weights that are held at once while a tensor product is evaluated.
_WEIGHTS_AT_ONCE = 2**20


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


def bernstein(shares: Array, degree: int) -> Array:
    """Return the Bernstein polynomials at some places, shaped (places, degree + 1)."""
    power, t = np.arange(degree + 1), shares[:, None]
    return comb(degree, power) * t**power * (1 - t) ** (degree - power)


def control_points(values: Array, degrees: Sequence[int]) -> Array:
    """Return the control points of the tensor product with these values at its nodes, both in C order."""
    net = values.reshape(*(degree + 1 for degree in degrees), -1)
    for axis, degree in enumerate(degrees):
        if degree > 1:
            inverse = np.linalg.inv(bernstein(nodes(degree), degree))
            inverse[[0, -1]] = np.eye(degree + 1)[[0, -1]]
            net = _along(inverse, net, axis)
    return np.where((values == values[0]).all(axis=0), values, net.reshape(values.shape))


def evaluate(rows: Array, degrees: Sequence[int], shares: Array) -> Array:
    """Return the tensor product with these control points at places shaped (places, variables)."""
    found, step = np.empty((len(shares), rows.shape[1])), max(1, _WEIGHTS_AT_ONCE // len(rows))
    for start in range(0, len(shares), step):
        some = shares[start : start + step]
        weights = np.ones((len(some), 1))
        for column, degree in zip(some.T, degrees, strict=True):
            weights = (weights[:, :, None] * bernstein(column, degree)[:, None]).reshape(len(some), -1)
        found[start : start + step] = weights @ rows
    return found


def halved(net: Array, axis: int) -> tuple[Array, Array]:
    """Return the control points of both halves of a tensor product, whose last axis holds the entries."""
    order = np.arange(net.shape[axis])
    first = comb(order[:, None], order) / 2.0 ** order[:, None]
    return _along(first, net, axis), _along(first[::-1, ::-1], net, axis)


def _along(matrix: Array, net: Array, axis: int) -> Array:
    return np.moveaxis(np.tensordot(matrix, net, (1, axis)), 0, axis)
