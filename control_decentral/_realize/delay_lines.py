"""A delay that varies over a family gets states of its own, in series with the rest of its element.

In one chain with the rest, the matrices would be of high degree in the delay, and hard to prove anything of.
In series they are affine in its reciprocal, the rate. A delay is known by its Pade approximant's poles, whose
mirror images are zeros.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from control import pade
from scipy.linalg import block_diag

from .._base.arrays import Array
from .chains import Matrices, quotient
from .elements import Element, Elements, Position, envelope

#: The highest order of an approximant that is looked for.
HIGHEST_ORDER = 10
#: The relative error with which an approximant must divide an element, and with which rates count as equal.
_ACCURACY = 1e-11


class LostDelayError(Exception):
    """A member does not have the delays that the samples of its family have."""


class _DelayLine(NamedTuple):
    """The delay that some elements of one input share."""

    places: list[Position]
    order: int


class DelayLines:
    """The delays that vary over some samples. Each feeds an input of its own, after the plant's inputs."""

    def __init__(self, samples: Sequence[Elements], inputs: int) -> None:
        self._inputs, self.lines = inputs, list[_DelayLine]()
        known: list[tuple[tuple[int, int], Array]] = []
        for place in samples[0]:
            order, rates = _varying_delay([sample[place] for sample in samples])
            if not order:
                continue
            alike = (key == (place[1], order) and _are_equal(rates, other) for key, other in known)
            if line := next((line for line, same in zip(self.lines, alike, strict=True) if same), None):
                line.places.append(place)
            else:
                self.lines.append(_DelayLine([place], order))
                known.append(((place[1], order), rates))

    def split(self, elements: Elements) -> tuple[Elements, Array]:
        """Return the elements without their delays, each at the input of its line, and the lines' rates."""
        rest, rates = dict(elements), np.zeros(len(self.lines))
        for index, (places, order) in enumerate(self.lines):
            found = [_rate(elements[place], order) for place in places if elements[place].numerator.any()]
            rate = next(iter(found), None) or _rate(elements[places[0]], order)
            for place in places:
                if rate is None or _misfit(elements[place], order, np.array([rate]))[0] > _ACCURACY:
                    raise LostDelayError
                rest[place[0], self._inputs + index] = _without_delay(rest.pop(place), order, rate)
            rates[index] = rate
        return rest, rates

    def joined(self, system: Matrices, D: Array, rates: Array) -> Matrices:
        """Return the realization of the split elements, which has the feedthrough D, behind its lines."""
        A, B, C = zip(*(_all_pass(line.order) for line in self.lines), strict=True)
        orders, own = np.array([line.order for line in self.lines]), self._inputs
        feeds = np.eye(own)[[line.places[0][1] for line in self.lines]]
        speeds = rates.repeat(orders)
        # With the rate on this side, a state's effect on a slow plant hardly depends on the delay.
        read = block_diag(*C) * speeds
        through = system.B[:, :own] + system.B[:, own:] * (-1.0) ** orders @ feeds
        whole = block_diag(system.A, block_diag(*A) * speeds)
        whole[: len(system.A), len(system.A) :] = system.B[:, own:] @ read
        return Matrices(
            whole, np.vstack([through, block_diag(*B) @ feeds]), np.c_[system.C, D[:, own:] @ read]
        )


@cache
def _all_pass(order: int) -> Matrices:
    """Return the approximant of a unit delay, with both Gramians equal to I. Its feedthrough is (-1)^order.

    It is (1 - T) / (1 + T), where T = 1 / (2 / s + 1 / (6 / s + ...)) is a lossless ladder in 1 / s.
    """
    steps = 4.0 * np.arange(1, order + 1) - 2
    ladder = np.diag((steps[:-1] * steps[1:]) ** -0.5, 1)
    ladder = ladder - ladder.T
    ladder[0, 0] = -0.5
    A = np.linalg.inv(ladder)
    return Matrices(A, A[:, :1], A[:1])


def _varying_delay(samples: Sequence[Element]) -> tuple[int, Array]:
    """Return the order of an element's delay, and its rate in each sample. A fixed delay has order 0."""
    # Without a numerator, any real pole passes for a delay of the first order.
    shown = np.array([each.numerator.any() for each in samples])
    for order in range(min(len(samples[0].denominator) - 1, HIGHEST_ORDER) * shown.any(), 0, -1):
        if _rate(samples[int(shown.argmax())], order) is None:
            continue
        rates = np.array([_rate(each, order) for each in samples], float)
        if np.isfinite(rates).all():
            return 0 if _are_equal(rates[shown], rates[shown][:1]) else order, rates
    return 0, np.zeros(0)


def _rate(element: Element, order: int) -> float | None:
    """Return the reciprocal of a delay whose approximant is a factor of the element, if there is one."""
    # A root that the rest of the element repeats is inaccurate, so every root offers a candidate.
    roots = abs(np.r_[np.roots(element.numerator), np.roots(element.denominator)])
    rates = np.outer(roots[roots > 0], 1 / abs(_poles(order))).ravel()
    misfits = _misfit(element, order, rates)
    return float(rates[misfits.argmin()]) if misfits.min(initial=np.inf) <= _ACCURACY else None


@cache
def _poles(order: int) -> Array:
    return np.linalg.eigvals(_all_pass(order).A)


def _misfit(element: Element, order: int, rates: Array) -> Array:
    """Return how far each rate's poles, and their mirror images, are from being the element's."""
    poles, misfits = np.outer(rates, _poles(order)), np.zeros(len(rates))
    with np.errstate(all="ignore"):
        for polynomial, points in (element.numerator, -poles), (element.denominator, poles):
            if polynomial.any():
                errors = abs(np.polyval(polynomial, points)) / np.polyval(envelope(polynomial), abs(points))
                misfits = np.maximum(misfits, errors.max(axis=1))
    return np.nan_to_num(misfits, nan=np.inf)


def _without_delay(element: Element, order: int, rate: float) -> Element:
    top, bottom = map(np.array, pade(1 / rate, order))
    denominator, numerator = quotient(element.denominator, bottom), np.trim_zeros(element.numerator, "f")
    rest = quotient(numerator, top / top[0]) / top[0] if len(numerator) else numerator
    return Element(np.pad(rest, (len(denominator) - len(rest), 0)), np.r_[1.0, denominator[1:]])


def _are_equal(first: Array, second: Array) -> bool:
    return np.allclose(first, second, rtol=_ACCURACY, atol=0)
