"""Limits on the closed loop's poles and on its H-infinity norm. Each becomes one `Condition`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from .condition import Condition, cost_condition
from .plant import Plant

#: In discrete time, the disc of `MaxFrequency` is cut off at this right end, far outside the unit circle.
FAR_END = 10.0
#: A decay of more than exp(-this) in one sample is below rounding.
FASTEST_DECAY = 30.0


class Requirement(ABC):
    """What `requirements=` takes."""

    @abstractmethod
    def _condition(self, plant: Plant) -> Condition:
        """Return the inequality in the plant's time base."""

    def _check(self, name: str, valid: str, low: float = 0.0, high: float = math.inf) -> None:
        """Store the field as a float that lies strictly between two ends."""
        value, owner = getattr(self, name), type(self).__name__
        if isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError(f"{name} of {owner} must be a real number, but is {value!r}")
        if not low < float(value) < high:
            raise ValueError(f"{name} of {owner} must be {valid}, but is {value}")
        object.__setattr__(self, name, float(value))

    def _period(self, plant: Plant) -> float:
        if plant.dt is True:
            raise ValueError(
                f"requirements holds {self}, which needs a sample period, but sys has dt=True; "
                "give sys its period in seconds"
            )
        return float(plant.dt or 0)

    def _disc(self, left: float, right: float) -> Condition:
        return Condition(repr(self), right, 2 / (right - left))


@dataclass(frozen=True)
class DecayRate(Requirement):
    """Every closed-loop mode decays at least as fast as ``exp(-rate t)``.

    Parameters
    ----------
    rate : float
        In 1/s. Poles have a real part below ``-rate``, or in discrete time a modulus below
        ``exp(-rate dt)``.

    Examples
    --------
    >>> DecayRate(0.5)
    DecayRate(rate=0.5)
    """

    rate: float

    def __post_init__(self) -> None:
        self._check("rate", "finite and not negative", low=-math.ulp(0))

    def _condition(self, plant: Plant) -> Condition:
        if not plant.discrete:
            return Condition(repr(self), -self.rate, 0.0)
        decay = self.rate * self._period(plant)
        if decay > FASTEST_DECAY:
            raise ValueError(
                f"requirements holds {self}, which at dt={plant.dt} asks for poles within rounding of zero; "
                f"keep rate * dt under {FASTEST_DECAY:g}"
            )
        return self._disc(-math.exp(-decay), math.exp(-decay))


@dataclass(frozen=True)
class Damping(Requirement):
    """Every closed-loop pole has at least this damping ratio.

    In discrete time the exact region is bounded by two spirals and is not convex. The poles are put into
    the lens inside it that touches the spirals at z = 1 and ends where they meet.

    Parameters
    ----------
    ratio : float
        At least 0 and below 1.

    Examples
    --------
    >>> Damping(0.7)
    Damping(ratio=0.7)
    """

    ratio: float

    def __post_init__(self) -> None:
        self._check("ratio", "at least 0 and below 1", low=-math.ulp(0), high=1)

    def _condition(self, plant: Plant) -> Condition:
        cosine, sine = self.ratio, math.sqrt(1 - self.ratio**2)
        sector = ((sine, cosine), (-cosine, sine))
        if not plant.discrete:
            return Condition(repr(self), 0.0, 0.0, sector)
        return Condition(repr(self), 1.0, 2 * sine / (1 + math.exp(-math.pi * cosine / sine)), sector)


@dataclass(frozen=True)
class MaxFrequency(Requirement):
    """No closed-loop pole has a natural frequency above this.

    In discrete time the exact region, ``abs(log(z)) <= rad_per_s dt``, need not be convex. The poles are put
    into the disc inside it that has the same two ends on the positive real axis.

    Parameters
    ----------
    rad_per_s : float
        The largest modulus of a pole, in rad/s.

    Examples
    --------
    >>> MaxFrequency(8)
    MaxFrequency(rad_per_s=8.0)
    """

    rad_per_s: float

    def __post_init__(self) -> None:
        self._check("rad_per_s", "positive and finite")

    def _condition(self, plant: Plant) -> Condition:
        if not plant.discrete:
            return self._disc(-self.rad_per_s, self.rad_per_s)
        angle = self.rad_per_s * self._period(plant)
        right = max(math.exp(min(angle, math.log(FAR_END))), math.nextafter(1, 2))
        return self._disc(math.exp(-angle), right)


@dataclass(frozen=True)
class HinfBound(Requirement):
    """The closed loop's H-infinity norm from w to z is below `gamma`.

    Parameters
    ----------
    gamma : float
        The limit on the norm itself, not on its square.

    Examples
    --------
    >>> HinfBound(3)
    HinfBound(gamma=3.0)
    """

    gamma: float

    def __post_init__(self) -> None:
        self._check("gamma", "positive, and small enough to square", high=1e150)

    def _condition(self, plant: Plant) -> Condition:
        return replace(cost_condition(plant), name=repr(self), gamma=self.gamma)


def read_requirements(requirements: Any, plant: Plant) -> list[Condition]:
    """Check the `requirements` argument, one or several, and return their distinct conditions."""
    if requirements is None:
        return []
    several = isinstance(requirements, Iterable) and not isinstance(requirements, str)
    given = list(requirements) if several else [requirements]
    for each in given:
        if not isinstance(each, Requirement):
            raise TypeError(
                "requirements must hold instances of DecayRate, Damping, MaxFrequency or HinfBound, such as "
                f"[DecayRate(0.5)], but holds {each!r}"
            )
    return [each._condition(plant) for each in dict.fromkeys(given)]
