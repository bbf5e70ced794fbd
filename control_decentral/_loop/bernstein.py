"""Polynomials in Bernstein form over a product of simplices. A box is a product of segments.

Such a polynomial is a convex combination of its coefficients at every point, and equals one of them at each
corner. Multiplying two, or restricting one to half of its domain, takes only convex combinations too.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import combinations, combinations_with_replacement
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial.polynomial import polyfromroots
from scipy import sparse
from scipy.special import comb

from .._base.arrays import Array, Matrix

#: The most weights that are held at once while a polynomial is evaluated.
WEIGHTS_AT_ONCE = 2**20

#: The number of vertices and the degree of each factor. Coefficients are in C order over the factors.
Shape: TypeAlias = tuple[tuple[int, int], ...]
#: A factor, and two of its vertices.
Edge: TypeAlias = tuple[int, int, int]


class Product(NamedTuple):
    """Coefficient c of f g is the sum of weight * f[left] * g[right] over the terms of row c of `mixing`."""

    shape: Shape
    left: Array
    right: Array
    mixing: Matrix


def size(shape: Shape) -> int:
    """Return the number of coefficients."""
    return math.prod(_count(*factor) for factor in shape)


def linear(shape: Shape) -> Shape:
    """Return the shape of the polynomials that interpolate between the corners."""
    return tuple((vertices, 1) for vertices, _ in shape)


def basis(shares: Array, degrees: Sequence[int]) -> Array:
    """Return the weight of each coefficient at points of the unit box, shaped (points, coefficients)."""
    weights = np.ones((len(shares), 1))
    for share, degree in zip(shares.T[:, :, None], degrees, strict=True):
        power = np.arange(degree + 1)
        own = comb(degree, power) * share**power * (1 - share) ** (degree - power)
        weights = (weights[:, :, None] * own[:, None]).reshape(len(shares), weights.shape[1] * len(power))
    return weights


def evaluate(coefficients: Array, degrees: Sequence[int], shares: Array) -> Array:
    """Return a polynomial over the unit box at some points. The coefficients are arrays of any shape."""
    batches = np.array_split(shares, 1 + len(shares) * len(coefficients) // WEIGHTS_AT_ONCE)
    return np.concatenate([np.tensordot(basis(each, degrees), coefficients, 1) for each in batches])


def as_monomials(degree: int) -> Array:
    """Return the Bernstein polynomials on [-1, 1] as columns of coefficients, from the constant on."""
    columns = [
        comb(degree, k) * (-1) ** (degree - k) * polyfromroots([-1] * k + [1] * (degree - k))
        for k in range(degree + 1)
    ]
    return np.column_stack(columns) / 2**degree


def edges(shape: Shape) -> list[Edge]:
    """Return the directions along which the domain can be halved."""
    return [(k, *ends) for k, (vertices, _) in enumerate(shape) for ends in combinations(range(vertices), 2)]


@lru_cache(maxsize=32)
def corners(shape: Shape) -> Array:
    """Return the coefficients that are the values at the corners."""
    index = np.zeros(1, int)
    for vertices, degree in shape:
        own = _place(vertices, np.repeat(np.arange(vertices)[:, None], degree, axis=1))
        index = (index[:, None] * _count(vertices, degree) + own).ravel()
    return index


@lru_cache(maxsize=4096)
def lines(shape: Shape, edge: Edge) -> Array:
    """Return the coefficients along an edge, shaped (corners of the other factors, degree + 1)."""
    (k, first, last), (vertices, degree) = edge, shape[edge[0]]
    own = _place(
        vertices, np.where(np.arange(degree) >= degree - np.arange(degree + 1)[:, None], last, first)
    )
    outer = corners(shape[:k])[:, None, None] * _count(vertices, degree) + own
    return (outer * size(shape[k + 1 :]) + corners(shape[k + 1 :])[:, None]).reshape(-1, degree + 1)


@lru_cache(maxsize=8)
def product(first: Shape, second: Shape) -> Product:
    """Return the rule that multiplies two polynomials over one domain."""
    shape = tuple((vertices, a + b) for (vertices, a), (_, b) in zip(first, second, strict=True))
    left, right, result, weight = (*np.zeros((3, 1), np.int64), np.ones(1))
    for (vertices, a), (_, b) in zip(first, second, strict=True):
        i, j = np.divmod(np.arange(_count(vertices, a) * _count(vertices, b)), _count(vertices, b))
        joint = np.sort(np.hstack([_monomials(vertices, a)[i], _monomials(vertices, b)[j]]), axis=1)
        c, share = _place(vertices, joint), _orderings(vertices, a)[i] * _orderings(vertices, b)[j]
        left = (left[:, None] * _count(vertices, a) + i).ravel()
        right = (right[:, None] * _count(vertices, b) + j).ravel()
        result = (result[:, None] * _count(vertices, a + b) + c).ravel()
        weight = np.outer(weight, share / np.bincount(c, share)[c]).ravel()
    order = np.argsort(result, kind="stable")
    starts = np.searchsorted(result[order], np.arange(size(shape) + 1))
    mixing = sparse.csr_array((weight[order], np.arange(len(order)), starts), (size(shape), len(order)))
    return Product(shape, left[order], right[order], mixing)


@lru_cache(maxsize=256)
def halves(shape: Shape, edge: Edge) -> tuple[Matrix, Matrix]:
    """Return the maps to the coefficients on the two halves, by de Casteljau's rule.

    The first half keeps the edge's first vertex, and has the edge's midpoint for its last.
    """
    k, first, last = edge
    before, after = sparse.eye_array(size(shape[:k])), sparse.eye_array(size(shape[k + 1 :]))
    near, far = (
        sparse.csr_array(reduce(sparse.kron, [before, _half(*shape[k], kept, moved), after]))
        for kept, moved in ((first, last), (last, first))
    )
    return near, far


def _half(vertices: int, degree: int, kept: int, moved: int) -> Matrix:
    """Return the map for one simplex whose vertex `moved` goes halfway to `kept`."""
    monomials, result = _monomials(vertices, degree), 0
    is_moved = monomials == moved
    power, rank = is_moved.sum(axis=1), np.cumsum(is_moved, axis=1)
    for swaps in range(degree + 1):
        source = _place(vertices, np.sort(np.where(is_moved & (rank <= swaps), kept, monomials), axis=1))
        weights = comb(power, swaps) / 2.0**power
        result = result + sparse.csr_array((weights, (np.arange(len(source)), source)), (len(source),) * 2)
    return result


def _count(vertices: int, degree: int) -> int:
    return math.comb(vertices + degree - 1, degree)


@lru_cache(maxsize=32)
def _monomials(vertices: int, degree: int) -> Array:
    """Return each coefficient's monomial as its sorted vertices, in lexicographic order."""
    listed = list(combinations_with_replacement(range(vertices), degree))
    return np.array(listed, np.int64).reshape(len(listed), degree)


def _place(vertices: int, monomials: Array) -> Array:
    """Return where some monomials stand among all of their degree."""
    degree = monomials.shape[1]
    if vertices == 2:
        return monomials.sum(axis=1)
    digits = vertices ** np.arange(degree)[::-1]
    return np.searchsorted(_monomials(vertices, degree) @ digits, monomials @ digits)


def _orderings(vertices: int, degree: int) -> Array:
    """Return the multinomial coefficient of each monomial."""
    monomials = _monomials(vertices, degree)
    repeats = np.tril(monomials[:, :, None] == monomials[:, None, :]).sum(axis=2)
    return math.factorial(degree) / repeats.astype(float).prod(axis=1)
