"""What `dynamics=` takes: the forms that a controller with states can have."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from control import ControlDimension

from .._base.arrays import Array
from .._base.checks import counted, listing, suggestion, whole_number
from .model import Model, parts_of

Signals: TypeAlias = str | Sequence[str] | Mapping[str, str | Sequence[str]] | None
Weights: TypeAlias = float | Sequence[float] | Mapping[str, float]
TermBounds: TypeAlias = Mapping[str, tuple[Any, Any]]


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
    weight : float, sequence of float, or dict from signals to floats, optional
        This times the integrators' squares joins the cost. That term is the integrated squared error after a
        unit step in each channel of w, summed over the channels; in discrete time, dt times that. A higher
        weight removes an offset faster. A sequence has one for each integrated signal, in the order of
        `signals`, or else of the measurements. A signal that a dict leaves out has 1.
    rolloff : float, optional
        The time constant of a lag on the proportional term. White noise on a measurement needs one.
    bounds : dict, optional
        From "kp", "ki" and "ti", which is kp / ki, to (low, high). Each end is a number, one for each
        control, or None. They hold for every entry of that control's row. ``{"ti": (0, None)}`` keeps the
        integral times positive.

    Examples
    --------
    >>> PI(["level"], rolloff=2)
    PI(signals=('level',), weight=1.0, rolloff=2.0)
    """

    signals: Signals = None
    _: KW_ONLY
    weight: Weights = 1.0
    rolloff: float | None = None
    bounds: TermBounds | None = field(default=None, repr=False)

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
    weight, rolloff, bounds : optional
        As in `PI`. `bounds` also takes "kd", and "td", which is kd / kp.

    Examples
    --------
    >>> PID(filter=0.5)
    PID(signals=None, filter=0.5, weight=1.0, rolloff=None)
    """

    signals: Signals = None
    _: KW_ONLY
    filter: float
    weight: Weights = 1.0
    rolloff: float | None = None
    bounds: TermBounds | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        _check(self)


@dataclass(frozen=True)
class Tunables:
    """A model in `Tunable`s, with the weights on the signals that it integrates."""

    model: Model
    weight: Weights | None


Dynamics: TypeAlias = Order | PI | PID | Tunables | None


def checked_dynamics(dynamics: Any, integral_weight: Any = None) -> Dynamics:
    """Return the `dynamics` argument, or refuse it."""
    if isinstance(dynamics, Model):
        parameters = parts_of(dynamics).parameters.values()
        if uncertain := [each.name for each in parameters if not each.tunable]:
            raise ValueError(
                f"dynamics holds the Uncertain {listing(uncertain)}, but a controller is known; write Tunable"
            )
        if not any(each.radius for each in parameters):
            raise ValueError("dynamics has no Tunable to choose; to check a fixed controller, call analyze")
        if integral_weight is None:
            return Tunables(dynamics, None)
        return Tunables(dynamics, checked_weights(integral_weight, "integral_weight", may_vanish=True))
    if not (dynamics is None or isinstance(dynamics, Order | PI | PID)):
        raise TypeError(
            "dynamics must be None, Order(k), PI(), PID(filter=...) or a Model in Tunables, but is "
            f"{dynamics!r}"
        )
    if integral_weight is not None:
        raise ValueError("integral_weight is for a Model as dynamics; PI and PID take a weight of their own")
    return dynamics


def checked_weights(weight: Any, subject: str, may_vanish: bool) -> Weights:
    """Return a copy of one weight, of several, or of a dict of them, or refuse it."""
    if hasattr(weight, "items"):
        if not all(isinstance(name, str) for name, _ in weight.items()):
            raise TypeError(f"the keys of {subject} must be the names of signals, but it is {weight!r}")
        return {name: _number(each, subject, may_vanish) for name, each in weight.items()}
    if isinstance(weight, list | tuple) or (isinstance(weight, np.ndarray) and weight.ndim):
        return tuple(_number(each, subject, may_vanish) for each in weight)
    return _number(weight, subject, may_vanish)


def weights_of(weight: Weights, signals: Sequence[str], subject: str) -> Array:
    """Return the weight of each of the signals that are integrated."""
    if isinstance(weight, Mapping):
        if others := [name for name in weight if name not in signals]:
            hint = suggestion(others[0], signals)
            raise ValueError(f"{subject} names {others[0]!r}, which is not integrated. {hint}")
        return np.array([weight.get(name, 1.0) for name in signals])
    if isinstance(weight, Sequence) and len(weight) != len(signals):
        raise ControlDimension(
            f"{subject} has {counted(len(weight), 'number')}, but the integrated signals are "
            f"{listing(signals)}; give one for all, one for each, or a dict"
        )
    return np.full(len(signals), weight)


def _number(value: Any, subject: str, may_vanish: bool = False) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{subject} must be a real number, but is {value!r}")
    if may_vanish and not 0 <= float(value) < math.inf:
        raise ValueError(f"{subject} must be finite and not negative, but is {value}")
    if not (may_vanish or 0 < float(value) < math.inf):
        reason = "; without it, the best integral gain is zero" * ("weight" in subject and not value)
        raise ValueError(f"{subject} must be positive and finite, but is {value}{reason}")
    return float(value)


def _bounds(bounds: Any, owner: str) -> TermBounds:
    """Return the ends of each term as numbers or tuples of them, with the widest end for None."""
    subject, terms = f"bounds of {owner}", ["kp", "ki", "ti"] + ["kd", "td"] * (owner == "PID")
    if not isinstance(bounds, Mapping):
        raise TypeError(f"{subject} must be a dict such as {{'kp': (0, 5)}}, but is {bounds!r}")
    found = {}
    for term, ends in bounds.items():
        if term not in terms:
            raise ValueError(f"{subject} names {term!r}, but its terms are {listing(terms)}")
        is_time = term in ("ti", "td")
        try:
            given = zip(ends, (0.0 if is_time else -np.inf, np.inf), strict=True)
            low, high = np.broadcast_arrays(*(_end(end, widest) for end, widest in given))
        except (TypeError, ValueError):
            raise ValueError(
                f"{subject} must give {term!r} a pair (low, high), each a number, None, or a list with one "
                f"for each control, but gives {ends!r}"
            ) from None
        if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
            raise ValueError(f"{subject} leaves {term!r} no value: it must have low <= high, but is {ends!r}")
        if is_time and ((low < 0).any() or (term == "ti" and not high.all())):
            raise ValueError(f"{subject} gives the time {term!r} the ends {ends!r}; times are positive")
        found[term] = (tuple(low.tolist()), tuple(high.tolist())) if low.ndim else (low.item(), high.item())
    return found


def _end(end: Any, widest: float) -> Array:
    if np.ndim(end) > 1 or hasattr(end, "items") or isinstance(end, str):
        raise TypeError(end)
    numbers = [widest if each is None else float(each) for each in (end if np.ndim(end) else [end])]
    return np.reshape(numbers, np.shape(end))


def _check(form: PI | PID) -> None:
    """Store the numbers as floats, and the names as tuples."""
    owner, signals = type(form).__name__, form.signals
    for name in [*["filter"] * isinstance(form, PID), *["rolloff"] * (form.rolloff is not None)]:
        object.__setattr__(form, name, _number(getattr(form, name), f"{name} of {owner}"))
    object.__setattr__(form, "weight", checked_weights(form.weight, f"weight of {owner}", may_vanish=False))
    if form.bounds is not None:
        object.__setattr__(form, "bounds", _bounds(form.bounds, owner))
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
