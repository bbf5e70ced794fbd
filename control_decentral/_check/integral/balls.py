"""Stacks of complex matrices with a bound on each entry's error (Rump, "Verification methods", 2010).

NaN stands for a matrix about which nothing is known.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._loop.response import solved
from ..definite import EPS

#: A Neumann series is given up after this many squarings. It is summed once its blocks shrink by the second.
SQUARINGS, SHRINKING = 7, 0.3


@dataclass(frozen=True)
class Ball:
    """Each entry is within `radius` of that of `centre`. The operators allow for their own rounding."""

    centre: Array
    radius: Array

    @classmethod
    def rounded(cls, centre: Array) -> "Ball":
        """Return numbers that a few operations have rounded."""
        return cls(centre, 8 * EPS * abs(centre))

    @cached_property
    def modulus(self) -> Array:
        """The modulus of each entry of the centre."""
        return abs(self.centre)

    @property
    def largest(self) -> Array:
        """The largest modulus that each entry can have."""
        return self.modulus + self.radius

    def __getitem__(self, index: Any) -> "Ball":
        return Ball(self.centre[index], self.radius[index])

    def __add__(self, other: "Ball") -> "Ball":
        centre = self.centre + other.centre
        return Ball(centre, self.radius + other.radius + EPS * abs(centre))

    def __mul__(self, other: "Ball") -> "Ball":
        radius = self.modulus * (other.radius + 2 * EPS * other.modulus) + self.radius * other.largest
        return Ball(self.centre * other.centre, radius)

    def __matmul__(self, other: "Ball") -> "Ball":
        rounding = _rounding(self.centre.shape[-1]) * other.modulus
        radius = self.modulus @ (other.radius + rounding) + self.radius @ other.largest
        return Ball(self.centre @ other.centre, radius)

    def closed(self, gains: "Ball") -> "Ball":
        """Close the first inputs and outputs by p = gain q + u, for `gains` shaped (count, ports).

        The result has the same outputs, and u in the place of p.
        """
        ports = gains.centre.shape[1]
        through, identity = self[..., :ports] * gains[:, None], np.eye(ports)
        difference = identity - through.centre[:, :ports]
        inverse = solved(difference, identity)
        size, error = abs(inverse), through.radius[:, :ports] + _rounding(ports) * abs(difference)
        defect = abs(identity - inverse @ difference) + size @ error
        top = Ball(inverse, neumann_sum(defect) @ size) @ self[..., :ports, :]
        bottom = self[..., ports:, :] + through[:, ports:] @ top
        return Ball(np.hstack([top.centre, bottom.centre]), np.hstack([top.radius, bottom.radius]))


def neumann_sum(E: Array) -> Array:
    """Bound E + E^2 + ... for a nonnegative stack; NaN unless that shows a spectral radius under 1.

    Let S be the sum of the powers below P, with I. If P S <= k S, the rest is at most P S / (1 - k). Nothing
    is subtracted, so the smallest entries keep their digits, whatever the units.
    """
    result, left = np.full(E.shape, np.nan), np.arange(len(E))
    total, power, identity = E, E @ E, np.eye(E.shape[-1])
    for _ in range(SQUARINGS):
        block = power + power @ total
        done = (block <= SHRINKING * (total + identity)).all(axis=(1, 2))
        result[left[done]] = (total + block / (1 - SHRINKING))[done]
        going = ~done & (power.diagonal(0, 1, 2) < 1).all(axis=1)
        if not going.any():
            break
        left, total, power = left[going], (total + block)[going], power[going]
        power = power @ power
    return np.where(result < np.inf, result, np.nan)


def _rounding(terms: int) -> float:
    """Bound the error of a complex sum of products, as a share of the sum of their moduli."""
    return (terms + 4) * EPS
