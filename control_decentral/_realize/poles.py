"""The poles of a transfer matrix: which denominators have each, how often, and how many states it needs.

Every decision compares a number with the error that rounding of the coefficients can leave in that very
number, so none depends on the units of time, of the inputs or of the outputs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import comb

from .._base.arrays import Array
from .._base.numerics import SMALLEST
from .elements import COEFFICIENT_ERROR, Element, Position, envelope, zero_roots

#: A pole this close to the boundary of stability counts as marginal. Counting too many does no harm.
_MARGIN = 1e-5
#: Rounding scatters a repeated root. Roots this close, relative to their size, are tried as one.
_SCATTER = 0.3
#: The highest multiplicity that is recognized away from zero.
_MOST_REPEATS = 16


class Pole(NamedTuple):
    """A real pole or a complex pair, its multiplicity in each denominator, and the error of its value."""

    value: complex
    counts: Array
    error: float

    @property
    def roots(self) -> list[complex]:
        """The value, and its conjugate if that differs."""
        return [self.value, self.value.conjugate()] if self.value.imag else [self.value]


def not_stable(values: Array | complex, discrete: bool) -> Array:
    """Return which poles are unstable or marginal."""
    poles = np.asarray(values)
    return abs(poles) >= 1 - _MARGIN if discrete else poles.real >= -_MARGIN * abs(poles)


def find_poles(denominators: Sequence[Array], rounding: float) -> list[Pole]:
    """Return the distinct roots of some monic polynomials."""
    at_zero = np.array([zero_roots(each) for each in denominators], dtype=int)
    poles = [Pole(0j, at_zero, 0.0)] if at_zero.any() else []
    polynomials = [each[: len(each) - count] for each, count in zip(denominators, at_zero, strict=True)]
    roots = [np.roots(each).astype(complex) for each in polynomials]
    if not any(map(len, roots)):
        return poles
    values = np.unique(
        np.concatenate([_candidates(*pair, rounding) for pair in zip(polynomials, roots, strict=True)])
    )
    counts, errors = np.stack([multiplicities(each, values, rounding) for each in polynomials], axis=-1)
    counts, errors = counts.astype(int), errors.min(axis=1)
    # The value that explains the most roots takes them first. Each root belongs to one pole only.
    taken = [set[int]() for _ in roots]
    for index in np.lexsort((errors, values.imag != 0, -counts.sum(axis=1))):
        pole = Pole(complex(values[index]), counts[index], float(errors[index]))
        for owner in np.flatnonzero(pole.counts):
            nearest = [abs(roots[owner] - root).argsort()[: pole.counts[owner]] for root in pole.roots]
            free = set(np.concatenate(nearest).tolist()) - taken[owner]
            pole.counts[owner] = len(free) // len(nearest)
            if pole.counts[owner]:
                taken[owner] |= free
        if pole.counts.any():
            poles.append(pole)
    return poles


def multiplicities(polynomial: Array, values: Array, rounding: float = COEFFICIENT_ERROR) -> Array:
    """Return how many times each value is a root up to rounding, and how far that root may be off."""
    length = min(len(polynomial), _MOST_REPEATS + 1)
    terms = abs(_taylor(polynomial, values, length))
    noise = rounding * _taylor(envelope(polynomial), abs(values), length)
    counts, each = (terms < noise).argmin(axis=1), np.arange(len(values))
    with np.errstate(all="ignore"):
        errors = noise[each, counts - 1] / (counts * terms[each, counts])
    return np.array([counts, np.where(counts > 0, errors, np.inf)])


def degree(pole: Pole, parts: dict[Position, tuple[Element, Array, int]], rounding: float) -> int:
    """Return the McMillan degree at one root: the rank of the Hankel matrix of the Laurent coefficients.

    `parts` holds the elements that have the pole, each with its numerator's error and the multiplicity.
    """
    rows, columns = (np.unique(axis, return_inverse=True)[1] for axis in zip(*parts, strict=True))
    most = int(pole.counts.max())
    # The coefficients of 1 / (s - pole)^(k + 1), and their errors.
    series = np.zeros((2, 2 * most, rows.max() + 1, columns.max() + 1), dtype=complex)
    with np.errstate(all="ignore"):
        for row, column, (element, error, count) in zip(rows, columns, parts.values(), strict=True):
            series[:, :count, row, column] = _laurent(element, error, pole, count, rounding)[:, ::-1]
        if not np.isfinite(series).all():
            return int(pole.counts.sum())
        blocks = series[:, np.add.outer(range(most), range(most))]
        hankel, errors = blocks.swapaxes(2, 3).reshape(2, most * series.shape[2], -1)
        return _rank(hankel, errors.real)


def _taylor(polynomial: Array, values: Array, length: int) -> Array:
    """Return the first Taylor coefficients at each value, shaped (values, length)."""
    powers, orders = np.arange(len(polynomial))[:, None], np.arange(length)
    padded = np.concatenate([polynomial[::-1], np.zeros(length)])
    with np.errstate(all="ignore"):
        derivatives = comb(powers + orders, orders) * padded[powers + orders]
        return np.vander(values, len(polynomial), increasing=True) @ derivatives


def _candidates(polynomial: Array, roots: Array, rounding: float) -> Array:
    """Return the roots, and the centres of their clusters, in the closed upper half plane."""
    if not len(roots):
        return roots
    distances = abs(roots[:, None] - roots)
    nearest = distances.argsort(axis=1)[:, :_MOST_REPEATS]
    close = np.take_along_axis(distances, nearest, axis=1) <= _SCATTER * abs(roots[:, None])
    sizes = 1 + np.nonzero(close)[1]
    centres, each = roots[nearest].cumsum(axis=1)[close] / sizes, np.arange(len(sizes))
    # A k-fold root is a simple root of the derivative of order k - 1, where Newton's method finds it well.
    for _ in range(2):
        terms = _taylor(polynomial, centres, sizes.max() + 1)
        with np.errstate(all="ignore"):
            step = terms[each, sizes - 1] / (sizes * terms[each, sizes])
        centres = np.where(abs(step) < _SCATTER**4 * abs(centres), centres - step, centres)
    centres = np.where(abs(centres.imag) <= COEFFICIENT_ERROR * abs(centres), centres.real, centres)
    return centres[(centres.imag >= 0) & (multiplicities(polynomial, centres, rounding)[0] >= sizes)]


def _laurent(element: Element, error: Array, pole: Pole, count: int, rounding: float) -> Array:
    """Return the first Taylor coefficients of (s - pole)^count times the element, and their errors."""

    def expanded(polynomial: Array, noise: Array, skip: int) -> tuple[Array, Array]:
        at, length = np.array([pole.value]), skip + count
        terms = _taylor(polynomial, at, length + 1)[0]
        drift = pole.error * np.arange(1, length + 1) * abs(terms[1:])
        return terms[skip:-1], (_taylor(noise, abs(at), length)[0] + drift)[skip:]

    top, top_error = expanded(element.numerator, error, 0)
    bottom, bottom_error = expanded(element.denominator, rounding * envelope(element.denominator), count)
    inverse = np.zeros(count, dtype=complex)
    for k in range(count):
        inverse[k] = ((k == 0) - bottom[k:0:-1] @ inverse[:k]) / bottom[0]
    terms = np.convolve(top, inverse)[:count]
    errors = np.convolve(top_error + np.convolve(abs(terms), bottom_error)[:count], abs(inverse))
    return np.array([terms, errors[:count]])


def _rank(matrix: Array, errors: Array) -> int:
    """Eliminate on the best known entry until each one that is left is within its error."""
    for rank in range(min(matrix.shape)):
        sizes = abs(matrix)
        certainty = sizes / np.maximum(errors, SMALLEST)
        row, column = np.unravel_index(certainty.argmax(), matrix.shape)
        if certainty[row, column] <= 1:
            return rank
        down, across = sizes[:, column] / sizes[row, column], sizes[row] / sizes[row, column]
        through_pivot = errors[row] + errors[row, column] * across
        errors = errors + np.outer(down, through_pivot) + np.outer(errors[:, column], across)
        matrix = matrix - np.outer(matrix[:, column] / matrix[row, column], matrix[row])
        matrix[row], matrix[:, column] = 0, 0
    return min(matrix.shape)
