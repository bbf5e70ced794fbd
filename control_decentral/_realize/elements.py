"""The elements of a transfer matrix as checked polynomials, and the rounding errors that they may hold.

A polynomial is the array of its coefficients, with the highest power first.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from control import TransferFunction

from .._base.arrays import Array
from .._base.checks import finite

#: The error of a coefficient that counts as rounding, relative to its `envelope`.
COEFFICIENT_ERROR = 1e-13
#: The error that `control.tf` of a StateSpace leaves in a root, relative to the largest.
_CONVERSION = 1e-14
#: A high gain multiplies that error in the zeros. No more than this factor is put down to rounding.
_MOST_AMPLIFIED = 1e4


class Element(NamedTuple):
    """A proper fraction. Both polynomials have the same length, and the denominator starts with 1."""

    numerator: Array
    denominator: Array


#: An output and an input.
Position: TypeAlias = tuple[int, int]
#: The elements that are not zero.
Elements: TypeAlias = dict[Position, Element]


def read_elements(G: Any, name: str) -> Elements:
    """Check that each element is real, finite and proper."""
    if not isinstance(G, TransferFunction):
        raise TypeError(f"{name} must be a control.TransferFunction, but is of type {type(G).__name__}")
    elements = {}
    for place, given in np.ndenumerate(G.num_array):
        label = element_name(G, (place[0], place[1]), name)
        top, bottom = finite(given, label), finite(G.den_array[place], label)
        if not top.any():
            continue
        if len(top) > len(bottom):
            raise ValueError(
                f"{label} is improper: its numerator has degree {len(top) - 1} and its denominator "
                f"{len(bottom) - 1}, so it has no state-space form; add a fast lag to it"
            )
        both = np.zeros((2, len(bottom)))
        both[0, -len(top) :], both[1] = top, bottom
        with np.errstate(over="ignore"):
            both /= bottom[0]
        elements[place[0], place[1]] = Element(*finite(both, label))
    return elements


def element_name(G: TransferFunction, place: Position, name: str) -> str:
    """Return what a message calls an element."""
    if G.num_array.size == 1:
        return name
    return f"the element of {name} from {G.input_labels[place[1]]!r} to {G.output_labels[place[0]]!r}"


def envelope(polynomial: Array) -> Array:
    """Return the size that each coefficient would have if its terms had not cancelled.

    That is the least log-concave sequence above the magnitudes, so it follows any change of units.
    """
    powers = np.flatnonzero(polynomial).tolist()
    sizes = np.zeros(len(polynomial))
    if not powers:
        return sizes
    hull: list[tuple[int, float]] = []
    for power, height in zip(powers, np.log(abs(polynomial[powers])).tolist(), strict=True):
        while len(hull) > 1:
            (first, low), (second, high) = hull[-2:]
            if (high - low) * (power - first) > (height - low) * (second - first):
                break
            hull.pop()
        hull.append((power, height))
    span = np.arange(powers[0], powers[-1] + 1)
    sizes[span] = np.exp(np.interp(span, *np.transpose(hull)))
    return sizes


def cleaned(
    elements: Elements, rounding: float = COEFFICIENT_ERROR
) -> tuple[Elements, dict[Position, Array]]:
    """Put the roots that are zero but for rounding at zero. Return also each numerator's possible error.

    `control.tf` of a StateSpace gives all elements one denominator, and finds each numerator as the
    difference of two characteristic polynomials. Its error is then relative to those, and not to itself.
    """
    converted = is_converted(elements)
    subtracted = converted and _are_differences(elements)
    clean, errors, root_error = {}, {}, _CONVERSION * min(rounding / COEFFICIENT_ERROR, 1)
    for place, (top, bottom) in elements.items():
        reach = fastest = _reach(bottom)
        sizes = envelope(top)
        error = rounding * sizes
        if converted:
            reach = max(reach, _reach(top + (1 - top[0]) * bottom))
            error[1:] += root_error * min(reach, _MOST_AMPLIFIED * fastest) * sizes[:-1]
        bottom = _without_residue(bottom, len(bottom), fastest, fastest)
        if subtracted:
            terms = envelope(bottom)
            for _ in range(2):  # A chain of integrators carries the error on to the last coefficients.
                terms[1:] = np.where(terms[1:] > 0, terms[1:], fastest * terms[:-1])
            error[1:] += root_error * fastest * terms[:-1]
        top = _without_residue(top, zero_roots(bottom), reach, max(fastest, _CONVERSION * reach))
        top = np.where((abs(top) <= error) & (bottom == 0), 0, top)
        clean[place], errors[place] = Element(top * (abs(top) > error).any(), bottom), error
    return clean, errors


def without_padding(elements: Elements) -> Elements:
    """Undo what `control.tf` of a StateSpace adds where slycot is installed.

    Each row's polynomials are multiplied by a power of s, and an element that is zero may be left as noise.
    """
    short, kept = {}, {}
    for place, (top, bottom) in elements.items():
        length = len(bottom) - min(zero_roots(top), zero_roots(bottom))
        short[place] = Element(top[:length], bottom[:length])
    for place, (top, bottom) in elements.items():
        row = [each for other, each in elements.items() if other[0] == place[0] and other != place]
        beside = [each.numerator for each in row if np.array_equal(each.denominator, bottom)]
        reach = _reach(bottom)
        poles = np.roots(_without_residue(bottom, len(bottom), reach, reach)) if beside else np.zeros(0)
        rates = abs(poles[poles != 0]) if poles.any() else np.ones(1)
        size = np.polyval(abs(top), rates)
        if not any((size < COEFFICIENT_ERROR * np.polyval(abs(each), rates)).all() for each in beside):
            kept[place] = short[place]
    return kept


def is_converted(elements: Elements) -> bool:
    """Return whether several elements have one denominator, as after `control.tf` of a StateSpace.

    Where slycot is installed, each row has its own, and they agree only to rounding.
    """
    if len(elements) < 2:
        return False
    first, *others = (each.denominator for each in elements.values())
    distinct = {(row, each.denominator.tobytes()) for (row, _), each in elements.items()}
    error = np.zeros(len(first))
    if len(distinct) == len({row for row, _ in elements}) < len(elements):
        error = _CONVERSION * (_MOST_AMPLIFIED * abs(first) + _reach(first) * np.r_[0, abs(first[:-1])])
    return all(len(each) == len(first) and (abs(each - first) <= error).all() for each in others)


def zero_roots(polynomial: Array) -> int:
    """Count the roots that are exactly zero."""
    return int((polynomial[::-1] != 0).argmax())


def _are_differences(elements: Elements) -> bool:
    """Return whether the numerators have small coefficients, and these lack the digits that cancelled."""
    top, bottom = (abs(np.array(each)[:, 1:]) for each in zip(*elements.values(), strict=True))
    small = (top > 0) & (16 * top < bottom)
    return bool(small.any() and not np.fmod(4 * top[small], np.spacing(bottom[small])).any())


def _reach(monic: Array) -> float:
    """Return the size of the largest root, roughly."""
    return float((abs(monic[1:]) ** (1 / np.arange(1, len(monic)))).max(initial=0))


def _without_residue(polynomial: Array, most: int, reach: float, growth: float) -> Array:
    """Zero up to `most` last coefficients, if they are what rounding leaves of roots at zero."""
    for last in range(max(len(polynomial) - 1 - most, 0), len(polynomial) - 1):
        tail = abs(polynomial[last + 1 :])
        with np.errstate(over="ignore", invalid="ignore"):
            noise = _CONVERSION * abs(polynomial[last]) * reach * growth ** np.arange(len(tail))
        if (tail <= noise).all():
            return np.r_[polynomial[: last + 1], np.zeros(len(tail))]
    return polynomial
