"""What `dynamics=` takes: the forms that a controller with states can have."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from .._base.checks import whole_number

Signals: TypeAlias = str | Sequence[str] | Mapping[str, str | Sequence[str]] | None


@dataclass(frozen=True)
class Order:
    """Each station is a free linear system with some states of its own.

    A *station* is a set of controls whose rows of the structure are equal and not empty. It has a direct term
    from each measurement that allows one.

    Parameters
    ----------
    k : int or sequence of int
        The number of states of every station, or of each, in the order of their first controls.

    Examples
    --------
    >>> Order(2)
    Order(k=2)
    """

    k: int | Sequence[int]

    def __post_init__(self) -> None:
        several = isinstance(self.k, Iterable) and not isinstance(self.k, str) and np.ndim(self.k) > 0
        counts = tuple(whole_number(each, "k of Order") for each in (self.k if several else [self.k]))  # type: ignore[union-attr]
        object.__setattr__(self, "k", counts if several else counts[0])


@dataclass(frozen=True)
class PI:
    """Proportional and integral action: ``u = -(ki / s + kp / (rolloff s + 1)) y``.

    kp covers the whole structure, and ki its columns for the integrated signals. In discrete time the
    integrator is ``x+ = x + dt y``, and the lag has its pole at ``exp(-dt / rolloff)``.

    Parameters
    ----------
    signals : str, sequence of str, or dict from controls to these, optional
        The measurements (or states) that are integrated; by default all that are read. Each has one
        integrator. Where several stations read one, a dict says which control's station integrates it.
    weight : float, optional
        This times the integrators' squares joins the cost. That term is the integrated squared error after a
        unit step in each channel of w, summed over the channels; in discrete time, dt times that. A higher
        weight removes an offset faster.
    rolloff : float, optional
        The time constant of a lag on the proportional term. White noise on a measurement needs one.

    Examples
    --------
    >>> PI(["level"], rolloff=2)
    PI(signals=('level',), weight=1.0, rolloff=2.0)
    """

    signals: Signals = None
    _: KW_ONLY
    weight: float = 1.0
    rolloff: float | None = None

    def __post_init__(self) -> None:
        _check(self)


@dataclass(frozen=True)
class PID:
    """PI with a filtered derivative: ``u = -(ki / s + (kp + kd s / (filter s + 1)) / (rolloff s + 1)) y``.

    Parameters
    ----------
    signals : str, sequence of str, or dict from controls to these, optional
        As in `PI`. These signals are differentiated too.
    filter : float
        The time constant of the derivative's lag. In discrete time its pole is at ``exp(-dt / filter)``.
    weight, rolloff : float, optional
        As in `PI`.

    Examples
    --------
    >>> PID(filter=0.5)
    PID(signals=None, filter=0.5, weight=1.0, rolloff=None)
    """

    signals: Signals = None
    _: KW_ONLY
    filter: float
    weight: float = 1.0
    rolloff: float | None = None

    def __post_init__(self) -> None:
        _check(self)


Dynamics: TypeAlias = Order | PI | PID | None


def checked_dynamics(dynamics: Any) -> Dynamics:
    """Return the `dynamics` argument, or refuse it."""
    if not (dynamics is None or isinstance(dynamics, Order | PI | PID)):
        raise TypeError(f"dynamics must be None, Order(k), PI() or PID(filter=...), but is {dynamics!r}")
    return dynamics


def _check(form: PI | PID) -> None:
    """Store the numbers as floats, and the names as tuples."""
    owner, signals = type(form).__name__, form.signals
    for name in ["weight", *["filter"] * isinstance(form, PID), *["rolloff"] * (form.rolloff is not None)]:
        value = getattr(form, name)
        if isinstance(value, bool) or not isinstance(value, Real):
            raise TypeError(f"{name} of {owner} must be a real number, but is {value!r}")
        if not 0 < float(value) < math.inf:
            reason = "; without it, the best integral gain is zero" if name == "weight" and value == 0 else ""
            raise ValueError(f"{name} of {owner} must be positive and finite, but is {value}{reason}")
        object.__setattr__(form, name, float(value))
    if isinstance(signals, Mapping):
        pairs, signals = signals.items(), {}
        for controls, names in pairs:
            for control in _names(controls, owner):
                signals[control] = _names([*signals.get(control, ()), *_names(names, owner)], owner)
    elif signals is not None:
        signals = _names(signals, owner)
    if signals is not None and not any(signals.values() if isinstance(signals, Mapping) else [signals]):
        raise ValueError(f"signals of {owner} is empty; name what is to be integrated, or leave it out")
    object.__setattr__(form, "signals", signals)


def _names(names: Any, owner: str) -> tuple[str, ...]:
    listed = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(
            f"signals of {owner} must be names, or a dict from controls to names, but holds {names!r}"
        )
    return tuple(dict.fromkeys(map(str, listed)))
