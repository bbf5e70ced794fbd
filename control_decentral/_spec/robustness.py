"""Requirements on what the loop tolerates at its controls: disk margins, and unmodelled dynamics."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from control import LTI, ControlDimension, StateSpace, TransferFunction
from scipy.linalg import block_diag

from .._base.checks import counted, finite
from .._base.wrapper import Wrapper, unwrapped
from .._loop.channels import Controls, Filter
from .._loop.condition import Condition, PeakGain, stability_condition
from .._loop.layout import System
from .._loop.ports import Ports
from .._realize.transfer import realized
from .requirements import Goal, Requirement
from .system import require_time_base

#: No margins at all are asked for as a disk of this size.
SMALLEST_DISK = 1e-6


@dataclass(frozen=True)
class Margins(Requirement):
    """Gain and phase may change at all the controls at once, each on its own, within a balanced disk.

    The disk is the smallest that holds both the gain change and the phase change. Its size is the larger of
    ``2 (g - 1) / (g + 1)``, with ``g = 10**(gain_db / 20)``, and ``2 tan(phase / 2)``.

    Parameters
    ----------
    gain_db : float, optional
        The gain may rise or fall by this many dB.
    phase_deg : float, optional
        The phase may lead or lag by this many degrees, below 180.

    Examples
    --------
    >>> Margins(6, 35)
    Margins(gain_db=6.0, phase_deg=35.0)
    """

    gain_db: float = 0.0
    phase_deg: float = 0.0

    def __post_init__(self) -> None:
        self._check("gain_db", "finite and not negative", low=-math.ulp(0))
        self._check("phase_deg", "at least 0 and below 180", low=-math.ulp(0), high=180)

    def _goal(self, ports: Ports) -> Goal:
        size = disk_size(self)
        condition = disk_condition(
            repr(self), max(size, SMALLEST_DISK), len(ports.task.mask), ports.task.discrete
        )
        return Goal(self, condition, np.reciprocal, size, at_least=True, show=_show_disk)


def disk_size(margins: Margins) -> float:
    """Return the size of the smallest balanced disk that holds both margins."""
    gain, phase = margins.gain_db * math.log(10) / 40, math.radians(margins.phase_deg) / 2
    return 2 * max(math.tanh(gain), math.tan(phase))


def disk_condition(name: str, size: float, controls: int, discrete: bool) -> Condition:
    """Return size |S - I / 2| < 1, where S is the sensitivity at the controls."""
    unity = Filter(np.zeros((0, 0)), np.zeros((0, controls)), np.zeros((controls, 0)), np.eye(controls))
    channel = Controls(unity, 0.5, np.ones(controls))
    return Condition(name, channel, PeakGain(1 / size, ((1, 1),) * controls), discrete)


def disk_margins(size: float) -> tuple[float, float]:
    """Return the gain in dB and the phase in degrees that a balanced disk allows."""
    gain = 20 * math.log10((2 + size) / (2 - size)) if size < 2 else math.inf
    return gain, math.degrees(2 * math.atan(size / 2))


def _show_disk(size: float) -> str:
    return "{:.3g} dB, {:.3g} deg".format(*disk_margins(size))


class Unmodelled(Requirement, Wrapper[tuple[System, ...]]):
    """The loop stays stable if each control is multiplied by its own ``1 + weight(s) delta(s)``.

    Each delta is any stable system whose H-infinity norm is at most 1. So the weight's magnitude is the
    relative error of the model at each frequency.

    Parameters
    ----------
    weight : float, SISO system, or a sequence with one of these for each control
        A system must be stable and proper, and in the plant's time base.

    Examples
    --------
    An error of 20 % at low frequencies, which passes 100 % near 1 rad/s:

    >>> import control as ct
    >>> Unmodelled(ct.tf([1, 0.2], [0.5, 1]))
    Unmodelled(weight=[2, 0.4] / [1, 2])
    """

    def __init__(self, weight: float | LTI | Sequence[float | LTI]) -> None:
        several = isinstance(weight, list | tuple) or (isinstance(weight, np.ndarray) and weight.ndim == 1)
        self._record = tuple(map(_read_weight, weight if several else [weight]))  # type: ignore[arg-type]
        if not self._record:
            raise ValueError("weight of Unmodelled is empty; give one weight, or one for each control")

    def _goal(self, ports: Ports) -> Goal:
        task, weights, count = ports.task, self._record, len(ports.task.mask)
        if len(weights) not in (1, count):
            raise ControlDimension(
                f"weight of Unmodelled has {len(weights)} entries, but the structure has "
                f"{counted(count, 'control')}; give one for all, or one for each"
            )
        for weight in weights:
            if len(weight.A):
                require_time_base(weight.keywords["dt"], task.plants.dt, "weight of Unmodelled")
        A, B, C, D = (
            block_diag(*[weight[k] for weight in weights] * (count // len(weights))) for k in range(4)
        )
        channel = Controls(Filter(A - task.discrete * np.eye(len(A)), B, C, D), 0.0, np.ones(count))
        condition = Condition(repr(self), channel, PeakGain(1.0, ((1, 1),) * count), task.discrete)
        return Goal(self, condition, np.asarray, 1.0)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Unmodelled) and _key(self) == _key(other)

    def __hash__(self) -> int:
        return hash(_key(self))

    def __repr__(self) -> str:
        shown = [_show_weight(weight) for weight in self._record]
        return f"Unmodelled(weight={shown[0] if len(shown) == 1 else '(' + ', '.join(shown) + ')'})"


def _key(requirement: Unmodelled) -> tuple[Any, ...]:
    return tuple(
        (*(matrix.tobytes() for matrix in each[:4]), each.keywords["dt"]) for each in unwrapped(requirement)
    )


def _read_weight(weight: Any) -> System:
    name = "weight of Unmodelled"
    if isinstance(weight, Real) and not isinstance(weight, bool):
        if not 0 <= float(weight) < math.inf:
            raise ValueError(f"{name} must be finite and not negative, but is {weight}")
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
    return " / ".join(
        f"[{', '.join(f'{value:.6g}' for value in np.trim_zeros(each, 'f'))}]"
        for each in (numerator, denominator)
    )
