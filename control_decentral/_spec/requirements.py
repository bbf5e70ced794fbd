"""What `requirements=` takes, and the limits on the closed loop's poles and norms.

A requirement is one small class. It states `Condition`s, from which the search takes its value and gradient
and the proof its inequality, and says how to read its own figure off a closed loop.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array
from .._loop.channels import Outage, Performance
from .._loop.condition import Condition, PeakGain, PoleRegion, Variance, pole_condition
from .._loop.ports import Ports
from .._loop.stations import Station
from .signals import signal_channel

#: In discrete time, the disc of `MaxFrequency` is cut off at this right end, far outside the unit circle.
FAR_END = 10.0
#: A decay of more than exp(-this) in one sample is below rounding.
FASTEST_DECAY = 30.0
#: A rate or a weight above this, or a limit below its reciprocal, would overflow in the products of a proof.
STRICTEST = 1e50
#: The halvings that find the strictest region around some poles.
BISECTIONS = 50


class Goal(NamedTuple):
    """One condition of a requirement, as it applies to one problem.

    `figure` turns what the condition is about (the poles in continuous time, or a peak gain, or a variance)
    into the number that must stay on its side of `limit`. `show` prints one to some digits. Where the
    condition's region is smaller than the requirement's, `reach` is the figure that could be asked for.
    """

    requirement: "Requirement"
    condition: Condition
    figure: Callable[[Array], Any]
    limit: float
    at_least: bool = False
    show: Callable[[float, int], str] = "{:.{}g}".format
    reach: Callable[[Array], Any] | None = None

    def shown(self, figure: float) -> str:
        """Print a figure, with as many digits as tell it from the limit."""
        for digits in range(4, 10):
            text, limit = self.show(figure, digits), self.show(self.limit, digits)
            # Margins are two numbers, and either may be the one that was asked for.
            if all(
                one != other or "inf" in one
                for one, other in zip(text.split(","), limit.split(","), strict=True)
            ):
                return text
        return self.show(figure, 4)

    def level(self, figure: float) -> float | None:
        """Return a figure over its limit, so that 1 is the edge. A region of poles has no level."""
        if not self.condition.noisy:
            return None
        over, under = (self.limit, figure) if self.at_least else (figure, self.limit)
        return float(over / under) if under else math.inf


class Requirement(ABC):
    """What `requirements=` takes."""

    @abstractmethod
    def _goals(self, ports: Ports) -> list[Goal]:
        """Return the requirement in the plant's time base and signals."""

    def _check(self, name: str, valid: str, low: float = 0.0, high: float = math.inf) -> None:
        """Store the field as a float that lies strictly between two ends."""
        value, owner = getattr(self, name), type(self).__name__
        if isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError(f"{name} of {owner} must be a real number, but is {value!r}")
        if not low < float(value) < high:
            raise ValueError(f"{name} of {owner} must be {valid}, but is {value}")
        object.__setattr__(self, name, float(value))

    def _period(self, ports: Ports) -> float:
        """Return the sample period, which is 0 in continuous time."""
        if (dt := ports.task.plants.dt) is True:
            raise ValueError(
                f"requirements holds {self}, which needs a sample period, but sys has dt=True; "
                "give sys its period in seconds"
            )
        return float(dt or 0)

    def _require_finite_order(self, ports: Ports) -> None:
        if ports.task.plants.has_delays:
            raise ValueError(
                f"requirements holds {self}, but a loop with a dead time has infinitely many poles, of ever "
                "higher frequency and lower damping; use DecayRate, Margins or Sensitivity"
            )

    def _disc(self, left: float, right: float, discrete: bool) -> Condition:
        return pole_condition(repr(self), PoleRegion(right, 2 / (right - left)), discrete)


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
        self._check("rate", f"at least 0 and below {STRICTEST:g}", -math.ulp(0), STRICTEST)

    def _goals(self, ports: Ports) -> list[Goal]:
        period = self._period(ports)
        if self.rate * period > FASTEST_DECAY:
            raise ValueError(
                f"requirements holds {self}, which at dt={period} asks for poles within rounding of zero; "
                f"keep rate * dt under {FASTEST_DECAY:g}"
            )
        radius = math.exp(-self.rate * period)
        half_plane = pole_condition(repr(self), PoleRegion(-self.rate, 0.0), False)
        condition = self._disc(-radius, radius, True) if period else half_plane
        return [Goal(self, condition, lambda poles: -poles.real.max(axis=-1), self.rate, at_least=True)]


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

    def _goals(self, ports: Ports) -> list[Goal]:
        self._require_finite_order(ports)
        period = float(ports.task.plants.dt or 0)
        goal = Goal(
            self,
            self._region(period, self.ratio),
            lambda poles: -np.cos(np.angle(poles)).max(axis=-1),
            self.ratio,
            at_least=True,
            reach=partial(_strictest, self._region, period, 0.0, 1.0) if period else None,
        )
        return [goal]

    def _region(self, period: float, cosine: float) -> Condition:
        sine = math.sqrt(1 - cosine**2)
        curvature = 2 * sine / (1 + math.exp(-math.pi * cosine / sine)) if period else 0.0
        region = PoleRegion(float(bool(period)), curvature, ((sine, cosine), (-cosine, sine)))
        return pole_condition(repr(self), region, bool(period))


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
        self._check("rad_per_s", f"finite and above {1 / STRICTEST:g}", low=1 / STRICTEST)

    def _goals(self, ports: Ports) -> list[Goal]:
        self._require_finite_order(ports)
        period = self._period(ports)
        goal = Goal(
            self,
            self._region(period, self.rad_per_s),
            lambda poles: abs(poles).max(axis=-1),
            self.rad_per_s,
            reach=partial(_strictest, self._region, period, math.inf, 0.0) if period else None,
        )
        return [goal]

    def _region(self, period: float, rad_per_s: float) -> Condition:
        if not (angle := rad_per_s * period):
            return self._disc(-rad_per_s, rad_per_s, bool(period))
        right = max(math.exp(min(angle, math.log(FAR_END))), math.nextafter(1, 2))
        return self._disc(math.exp(-angle), right, True)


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
        self._check("gamma", f"above {1 / STRICTEST:g}, and small enough to square", 1 / STRICTEST, 1e150)

    def _goals(self, ports: Ports) -> list[Goal]:
        channel = Performance(penalized=False)
        condition = Condition(repr(self), channel, PeakGain(self.gamma), ports.task.discrete)
        return [Goal(self, condition, np.asarray, self.gamma)]


@dataclass(frozen=True)
class MaxRMS(Requirement):
    """The root mean square of one signal, under the unit white noise w, is at most `limit`.

    Parameters
    ----------
    signal : str
        The name of a control, a state or an output, looked up in that order. Weights do not scale it.
    limit : float
        In the signal's own unit.

    Examples
    --------
    >>> MaxRMS("force", 1.2)
    MaxRMS(signal='force', limit=1.2)
    """

    signal: str
    limit: float

    def __post_init__(self) -> None:
        if not isinstance(self.signal, str):
            raise TypeError(f"signal of MaxRMS must be a name, but is {self.signal!r}")
        self._check("limit", f"above {1 / STRICTEST:g}, and small enough to square", 1 / STRICTEST, 1e150)

    def _goals(self, ports: Ports) -> list[Goal]:
        channel = signal_channel(self.signal, ports)
        condition = Condition(repr(self), channel, Variance(self.limit**2), ports.task.discrete)
        return [Goal(self, condition, np.sqrt, self.limit)]


def _strictest(
    region: Callable[[float, float], Condition], period: float, loose: float, strict: float, poles: Array
) -> Array:
    """Return for each row of poles the strictest limit whose discrete region holds them; else `loose`."""
    found = np.full(len(poles), loose)
    for index, points in enumerate(np.exp(poles * period)):
        holds, fails = min(loose, FASTEST_DECAY / period), strict
        for _ in range(BISECTIONS):
            middle = (holds + fails) / 2
            if region(period, middle).contains(points).all():
                found[index] = holds = middle
            else:
                fails = middle
    return found


def read_requirements(requirements: Any, ports: Ports) -> list[Goal]:
    """Check the `requirements` argument, one or several, and return the goals of the distinct ones."""
    distinct = listed_requirements(requirements)
    return [goal for each in distinct for goal in each._goals(ports)]  # noqa: SLF001


def read_minimized(requirement: Any, ports: Ports) -> list[Goal]:
    """Check the `minimize` argument, and return its goals."""
    if requirement is None:
        return []
    goals = read_requirements(requirement, ports) if isinstance(requirement, Requirement) else []
    if not (goals and all(each.condition.noisy for each in goals)):
        raise TypeError(
            "minimize must be one requirement that has a level: Sensitivity, MaxGain, Margins, Unmodelled, "
            f"HinfBound or MaxRMS, but is {requirement!r}"
        )
    if not goals[0].limit:
        raise ValueError(f"minimize is {requirement}, whose level is always zero; give a margin above zero")
    return goals


def for_stations(goals: Sequence[Goal], ports: Ports, stations: Sequence[Station]) -> list[Goal]:
    """Return the goals for a controller with these stations, which decide what an outage is."""
    if not any(isinstance(each.condition.channel, Outage) for each in goals):
        return list(goals)
    ports = ports._replace(stations=[each.controls for each in stations])
    return read_requirements([each.requirement for each in goals], ports)


def listed_requirements(requirements: Any) -> list[Requirement]:
    """Return the distinct requirements, or refuse the argument."""
    if requirements is None:
        return []
    several = isinstance(requirements, Iterable) and not isinstance(requirements, str)
    given = list(requirements) if several else [requirements]
    for each in given:
        if not isinstance(each, Requirement):
            raise TypeError(
                "requirements must hold instances of DecayRate, Damping, MaxFrequency, HinfBound, MaxRMS, "
                "Margins, Unmodelled, Sensitivity, MaxGain or Integrity, such as [DecayRate(0.5)], but "
                f"holds {each!r}"
            )
    return list(dict.fromkeys(given))
