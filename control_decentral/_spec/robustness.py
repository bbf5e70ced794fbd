"""Requirements on what the loop tolerates: disk margins, unmodelled dynamics, and the loss of stations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from control import LTI, ControlDimension, StateSpace, TransferFunction
from scipy.linalg import block_diag

from .._base.arrays import Array
from .._base.checks import counted, finite, whole_number
from .._base.wrapper import Wrapper, unwrapped
from .._loop.channels import Between, Filter, Inputs, Outage, Outputs, Poles
from .._loop.condition import Condition, PeakGain, stability_condition
from .._loop.layout import System
from .._loop.ports import Ports
from .._loop.stations import stations_of
from .._realize.transfer import realized
from .envelope import fixed_system, shown_ratio
from .gains import GainLimit, kept_condition
from .model import Model
from .requirements import STRICTEST, Goal, Requirement
from .signals import breaks, breaks_at, read_names, shown_names
from .system import require_time_base

#: No margins at all are asked for as a disk of this size.
SMALLEST_DISK = 1e-6
#: The gain margin in dB that a search leaves the loops of an outage, and the most outages that are taken.
OUTAGE_MARGIN, MOST_OUTAGES = 1.0, 1000


@dataclass(frozen=True)
class Margins(Requirement):
    """Gain and phase may change at several signals at once, at each on its own, within a balanced disk.

    The disk is the smallest that holds both the gain change and the phase change. Its size is the larger of
    ``2 (g - 1) / (g + 1)``, with ``g = 10**(gain_db / 20)``, and ``2 tan(phase / 2)``.

    Parameters
    ----------
    gain_db : float, optional
        The gain may rise or fall by this many dB.
    phase_deg : float, optional
        The phase may lead or lag by this many degrees, below 180.
    at : str or list of str, optional
        The controls and measurements at which they change. The default is all the controls.

    Examples
    --------
    >>> Margins(6, 35)
    Margins(gain_db=6.0, phase_deg=35.0)
    """

    gain_db: float = 0.0
    phase_deg: float = 0.0
    at: str | Sequence[str] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._check("gain_db", "finite and not negative", low=-math.ulp(0))
        self._check("phase_deg", "at least 0 and below 180", low=-math.ulp(0), high=180)
        if self.at is not None:
            object.__setattr__(self, "at", read_names(self.at, "at of Margins"))

    def _goals(self, ports: Ports) -> list[Goal]:
        size, task = disk_size(self), ports.task
        signals = breaks(self.at or task.labels.controls, ports, "at of Margins", 0.5)
        condition = _disk(repr(self), max(size, SMALLEST_DISK), signals, task.discrete)
        return [Goal(self, condition, np.reciprocal, size, at_least=True, show=_show_disk)]

    def __repr__(self) -> str:
        where = f", at={shown_names(self.at)}" if self.at else ""
        return f"Margins(gain_db={self.gain_db}, phase_deg={self.phase_deg}{where})"


def disk_size(margins: Margins) -> float:
    """Return the size of the smallest balanced disk that holds both margins."""
    gain, phase = margins.gain_db * math.log(10) / 40, math.radians(margins.phase_deg) / 2
    return 2 * max(math.tanh(gain), math.tan(phase))


def disk_condition(name: str, size: float, controls: int, discrete: bool) -> Condition:
    """Return the condition of a disk margin at all the controls."""
    return _disk(name, size, breaks_at(np.eye(controls), np.zeros((controls, 0)), 0.5), discrete)


def _disk(name: str, size: float, signals: tuple[Inputs, Outputs], discrete: bool) -> Condition:
    """Return size mu(S - I / 2) < 1, where S is the sensitivity at the signals."""
    blocks = ((1, 1),) * len(signals[0].loads)
    return Condition(name, Between.of(*signals), PeakGain(1 / size, blocks), discrete)


def disk_margins(size: float) -> tuple[float, float]:
    """Return the gain in dB and the phase in degrees that a balanced disk allows."""
    gain = 20 * math.log10((2 + size) / (2 - size)) if size < 2 else math.inf
    return gain, math.degrees(2 * math.atan(size / 2))


def _show_disk(size: float, digits: int) -> str:
    gain, phase = disk_margins(size)
    return f"{gain:.{digits - 1}g} dB, {phase:.{digits - 1}g} deg"


class Errors(NamedTuple):
    """The arguments of `Unmodelled`."""

    weights: tuple[System, ...]
    keeps: GainLimit | None = None


class Unmodelled(Requirement, Wrapper[Errors]):
    """The loop stays stable if each control is multiplied by its own ``1 + weight(s) delta(s)``.

    Each delta is any stable system whose H-infinity norm is at most 1. So the weight's magnitude is the
    relative error of the model at each frequency.

    Parameters
    ----------
    weight : float, SISO system, or a sequence with one of these for each control
        A system must be stable and proper, and in the plant's time base.
    keeps : Sensitivity or MaxGain, optional
        A limit that must hold for each of those perturbed plants too: robust performance.

    Examples
    --------
    An error of 20 % at low frequencies, which passes 100 % near 1 rad/s:

    >>> import control as ct
    >>> Unmodelled(ct.tf([1, 0.2], [0.5, 1]))
    Unmodelled(weight=[2, 0.4] / [1, 2])
    """

    def __init__(
        self, weight: float | LTI | Model | Sequence[float | LTI | Model], *, keeps: GainLimit | None = None
    ) -> None:
        if not (keeps is None or isinstance(keeps, GainLimit)):
            raise TypeError(f"keeps of Unmodelled must be one Sensitivity or MaxGain, but is {keeps!r}")
        several = isinstance(weight, list | tuple) or (isinstance(weight, np.ndarray) and weight.ndim == 1)
        self._record = Errors(tuple(map(_read_weight, weight if several else [weight])), keeps)  # type: ignore[arg-type]
        if not self._record.weights:
            raise ValueError("weight of Unmodelled is empty; give one weight, or one for each control")

    def _goals(self, ports: Ports) -> list[Goal]:
        task, (weights, keeps), count = ports.task, self._record, len(ports.task.mask)
        if len(weights) not in (1, count):
            raise ControlDimension(
                f"weight of Unmodelled has {len(weights)} entries, but the structure has "
                f"{counted(count, 'control')}; give one for all, or one for each"
            )
        if ports.resampled:
            weights = tuple(_sampled(weight, task.plants.dt) for weight in weights)
        for weight in weights:
            if len(weight.A):
                require_time_base(weight.keywords["dt"], task.plants.dt, "weight of Unmodelled")
        A, B, C, D = (
            block_diag(*[weight[k] for weight in weights] * (count // len(weights))) for k in range(4)
        )
        errors = Filter(A - task.discrete * np.eye(len(A)), B, C, D)
        channel = Between.of(*breaks_at(np.eye(count), np.zeros((count, 0)), 0.0), errors)
        conditions = [Condition(self._shown(None), channel, PeakGain(1.0, ((1, 1),) * count), task.discrete)]
        if keeps:
            kept = kept_condition(keeps, ports, errors, repr(self))
            # Robust performance implies robust stability, but only within its band.
            conditions = [kept, *conditions] if kept.unbanded else [kept]
        return [Goal(self, each, np.asarray, 1.0) for each in conditions]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unmodelled) and _key(self) == _key(other)

    def __hash__(self) -> int:
        return hash(_key(self))

    def __repr__(self) -> str:
        return self._shown(self._record.keeps)

    def _shown(self, keeps: GainLimit | None) -> str:
        shown = [_show_weight(weight) for weight in self._record.weights]
        weight = shown[0] if len(shown) == 1 else f"({', '.join(shown)})"
        return f"Unmodelled(weight={weight}{f', keeps={keeps}' if keeps else ''})"


def _key(requirement: Unmodelled) -> tuple[Any, ...]:
    weights, keeps = unwrapped(requirement)
    return keeps, *((*(matrix.tobytes() for matrix in each[:4]), each.keywords["dt"]) for each in weights)


def _sampled(weight: System, dt: Any) -> System:
    """Return what Tustin's rule makes of a weight in continuous time."""
    if not len(weight.A) or weight.keywords["dt"]:
        return weight
    system = weight.state_space().sample(dt, "bilinear")
    return System(system.A, system.B, system.C, system.D, {"dt": dt})


def _read_weight(weight: Any) -> System:
    name = "weight of Unmodelled"
    weight = fixed_system(weight, name) if isinstance(weight, Model) else weight
    if isinstance(weight, Real) and not isinstance(weight, bool):
        if not 0 <= float(weight) < STRICTEST:
            raise ValueError(f"{name} must be below {STRICTEST:g} and not negative, but is {weight}")
        return System(
            np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.full((1, 1), float(weight)), {"dt": None}
        )
    if not isinstance(weight, StateSpace | TransferFunction):
        raise TypeError(f"{name} must be a number, a TransferFunction or a StateSpace, but is {weight!r}")
    if not weight.issiso():
        raise ControlDimension(
            f"{name} must have one input and one output; give a list with one for each control"
        )
    system = realized(weight, name, minimal=True) if isinstance(weight, TransferFunction) else weight
    A, B, C, D = (finite(getattr(system, key), name) for key in "ABCD")
    if max(abs(each).max(initial=0) for each in (A, B, C, D)) >= STRICTEST**0.5:
        raise ValueError(f"{name} has a gain or a rate too large to compute with; check its units")
    poles = np.linalg.eigvals(A)
    if not (stable := stability_condition(bool(system.dt)).contains(poles)).all():
        raise ValueError(
            f"{name} must be stable, but has a pole at {poles[~stable][0]:.4g}; only its magnitude "
            "matters, so mirror that pole"
        )
    return System(A, B, C, D, {"dt": system.dt if len(A) else None})


def _show_weight(weight: System) -> str:
    A, B, C, D, _ = weight
    if not len(A):
        return f"{D.item():.6g}"
    denominator = np.poly(A).real
    numerator = np.poly(A - B @ C).real + (D.item() - 1) * denominator
    return shown_ratio(numerator, denominator)


@dataclass(frozen=True)
class Integrity(Requirement):
    """The loop stays stable with some stations switched off: their controls are zero, and their states gone.

    A station is a set of controls that read the same signals. The best cost usually lies on the edge of this
    requirement, so a search leaves the loops that remain a gain margin of 1 dB, where it can.

    Parameters
    ----------
    lost : int, optional
        Up to this many stations may be off at once.

    Examples
    --------
    >>> Integrity()
    Integrity(lost=1)
    """

    lost: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "lost", whole_number(self.lost, "lost of Integrity", 1))

    def _goals(self, ports: Ports) -> list[Goal]:
        stations = ports.stations or [each.controls for each in stations_of(ports.task.mask)]
        counts = range(1, min(self.lost, len(stations)) + 1)
        if (outages := sum(math.comb(len(stations), count) for count in counts)) > MOST_OUTAGES:
            raise ValueError(
                f"requirements holds {self}, which for {len(stations):,} stations makes {outages:,} loops to "
                f"prove, and the limit is {MOST_OUTAGES:,}; lower lost, or list some outages as Scenarios"
            )
        every = np.concatenate([np.zeros(0, int), *stations])
        losses = [np.concatenate(each) for count in counts for each in combinations(stations, count)]
        return [self._outage(np.sort(lost), np.setdiff1d(every, lost), ports) for lost in losses or [every]]

    def _outage(self, lost: Array, left: Array, ports: Ports) -> Goal:
        task, outage = ports.task, Outage(tuple(lost.tolist()), Poles())
        name = f"{self} without {', '.join(task.labels.controls[index] for index in lost) or 'any station'}"
        condition = replace(stability_condition(task.discrete), name=name, channel=outage)
        if len(left):
            signals = breaks_at(np.eye(len(task.mask))[left], np.zeros((len(left), 0)), 0.5)
            aim = _disk(name, disk_size(Margins(OUTAGE_MARGIN)), signals, task.discrete)
            condition = replace(condition, aim=replace(aim, channel=replace(outage, channel=aim.channel)))  # type: ignore[arg-type]
        show = "a decay rate of {:.{}g}".format
        return Goal(self, condition, lambda poles: 0.0 - poles.real.max(axis=-1), 0.0, True, show)
