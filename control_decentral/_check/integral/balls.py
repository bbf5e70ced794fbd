"""Stacks of complex matrices with a bound on each entry's error (Rump, "Verification methods", 2010).

NaN or inf stands for a matrix about which nothing is known.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._base.arrays import Array
from ..._base.numerics import EPS
from ..._loop.response import solved

#: A Neumann series is given up after this many squarings. It is summed once its blocks shrink by the second.
SQUARINGS, SHRINKING = 6, 0.3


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
        k, g = gains.centre.shape[1], gains.centre[:, None]
        through = self.centre[..., :k] * g
        top = solved(np.eye(k) - through[:, :k], self.centre[..., :k, :] + np.zeros((len(g), 1, 1)))
        centre = self.centre + through @ top
        residual, centre[:, :k] = abs(centre[:, :k] - top), top
        # With the true numbers, H + through top is within `errors` of the centre.
        slack, largest = self.radius + _rounding(k) * self.modulus, self.largest[..., :k]
        spread, size = largest * gains.radius[:, None], gains.modulus[:, None]
        errors = slack + (slack[..., :k] * size + spread) @ abs(top)
        errors[:, :k] += residual
        # So the true I - through, times I + top g, is within `defect` of I.
        defect, inverse = errors[:, :k, :k] * size + spread[:, :k], np.eye(k) + top[:, :, :k] * g
        moved = (abs(inverse) + _rounding(k) * np.eye(k)) @ _amplified(defect, errors[:, :k])
        errors[:, :k] = moved
        errors[:, k:] += (largest[..., k:, :] * size + spread[:, k:]) @ moved
        return Ball(centre, errors)


def _amplified(E: Array, right: Array) -> Array:
    """Bound inv(I - E) right. Where E is mere rounding, norms do."""
    sums = E @ np.ones((E.shape[-1], 1))
    result = right + 2 * sums * (np.ones((1, E.shape[-1])) @ right)
    if (large := ~(sums < 1e-8).all(axis=(1, 2))).any():
        result[large] = right[large] + neumann_sum(E[large]) @ right[large]
    return result


def neumann_sum(E: Array) -> Array:
    """Bound E + E^2 + ... for a nonnegative stack; not finite unless that shows a spectral radius under 1.

    Let S be the sum of the powers below P, with I. If P S <= k S, the rest is at most P S / (1 - k). Nothing
    is subtracted, so the smallest entries keep their digits, whatever the units.
    """
    result, left, identity = np.full(E.shape, np.nan), np.arange(len(E)), np.eye(E.shape[-1])
    power = E @ E
    total, power = E + power + power @ E, power @ power
    for _ in range(SQUARINGS):
        block = power + power @ total
        done = (block <= SHRINKING * (total + identity)).all(axis=(1, 2))
        summed = total + block / (1 - SHRINKING)
        if len(left) == len(E) and done.all():
            return summed
        result[left[done]] = summed[done]
        going = ~done & (power.diagonal(0, 1, 2) < 1).all(axis=1)
        if not going.any():
            break
        left, total, power = left[going], (total + block)[going], power[going]
        power = power @ power
    return result


def _rounding(terms: int) -> float:
    """Bound the error of a complex sum of products, as a share of the sum of their moduli."""
    return (terms + 4) * EPS
