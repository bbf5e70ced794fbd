"""Limits on the closed loop's gain between named signals, at each frequency."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from control import LTI
from scipy.linalg import block_diag

from .._base.wrapper import Wrapper, unwrapped
from .._loop.channels import Between, Filter, Inputs, Outputs, padded
from .._loop.condition import Condition, PeakGain
from .._loop.ports import Ports
from .envelope import EVERYWHERE, Band, Envelope, read_band, read_envelope
from .model import Model
from .requirements import Goal, Requirement
from .signals import breaks, breaks_at, joined, named_inputs, named_outputs, read_names, shown_names
from .system import require_time_base


class Gain(NamedTuple):
    """What a user has written. A sensitivity has no `outputs`, and by default no `inputs` either."""

    limit: Envelope
    band: Band
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


class GainLimit(Requirement, Wrapper[Gain]):
    """The largest singular value between some signals is within a limit."""

    def _read(self, limit: Any, band: Any, inputs: tuple[str, ...], outputs: tuple[str, ...]) -> None:
        owner = type(self).__name__
        self._record = Gain(
            read_envelope(limit, f"limit of {owner}"), read_band(band, f"band of {owner}"), inputs, outputs
        )

    @abstractmethod
    def _signals(self, ports: Ports, beside: Inputs | None = None) -> tuple[Inputs, Outputs]:
        """Return the channel's signals. The outputs also feel the inputs `beside`, which follow its own."""

    def _goals(self, ports: Ports) -> list[Goal]:
        limit, (inputs, outputs) = self._record.limit, self._signals(ports)
        # A number stays the limit of a channel without a weight, so that its figure is the gain itself.
        unit = limit.gain if limit.is_number else 1.0
        condition = weighted_condition(self, ports, inputs, outputs, unit)
        show = "{:.{}g}".format if limit.is_number else "{:.{}g} times the limit".format
        return [Goal(self, condition, np.asarray, unit, show=show)]

    def _shown(self, arguments: Sequence[str]) -> str:
        band = self._record.band
        last = [] if band == EVERYWHERE else ["band=({:.6g}, {:.6g})".format(*band)]
        return f"{type(self).__name__}({', '.join([*arguments, *last])})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, GainLimit) and self._record == unwrapped(other)

    def __hash__(self) -> int:
        return hash(self._record)


class Sensitivity(GainLimit):
    """The largest singular value of the sensitivity S is within a limit, at each frequency.

    S leads from a signal that is added where the loop is opened to the sum. For one name it is that loop's
    sensitivity with the others closed, whose peak is Ms.

    Parameters
    ----------
    limit : float or SISO system
        A system's magnitude is the limit at each frequency. It may be zero at s = 0 for measurements that
        the controller integrates, or where `band` leaves that out.
    signals : str or list of str, optional
        Some measurements, or some controls. The default is all the measurements.
    band : (float, float), optional
        The frequencies at which the limit holds, in rad/s, or in rad/sample if ``dt=True``.

    Examples
    --------
    >>> Sensitivity(1.6, "top")
    Sensitivity(limit=1.6, signals='top')

    A peak of 2, and a bandwidth of about 0.1 rad/s:

    >>> import control as ct
    >>> Sensitivity(ct.tf([2, 0], [1, 0.2]))
    Sensitivity(limit=[2, 0] / [1, 0.2])
    """

    def __init__(
        self,
        limit: float | LTI | Model,
        signals: str | Sequence[str] | None = None,
        *,
        band: Band | None = None,
    ) -> None:
        self._read(limit, band, () if signals is None else read_names(signals, "signals of Sensitivity"), ())

    def _signals(self, ports: Ports, beside: Inputs | None = None) -> tuple[Inputs, Outputs]:
        if not (names := self._record.inputs):
            noise = np.eye(len(ports.task.labels.measurements))
            return breaks_at(noise[:, :0], noise, 1.0)
        inputs, outputs = breaks(names, ports, "signals of Sensitivity", 1.0)
        if inputs.loads.any() and inputs.noise.any():
            raise ValueError(
                f"signals of Sensitivity must be all measurements or all controls, but is {list(names)}; "
                "give one requirement for each kind"
            )
        return inputs, outputs

    def __repr__(self) -> str:
        limit, _, names, _ = self._record
        return self._shown([f"limit={limit}", *([f"signals={shown_names(names)}"] if names else [])])


class MaxGain(GainLimit):
    """The closed loop's largest singular value between some signals is within a limit, at each frequency.

    The weights Q and R play no part. ``MaxGain(y, y, ...)`` bounds the complementary sensitivity T, and
    ``MaxGain(y, u, ...)`` bounds K S.

    Parameters
    ----------
    inputs : str or list of str
        Disturbances, controls or measurements. A control's name stands for a load that is added to it, and a
        measurement's for noise that is added to it.
    outputs : str or list of str
        Controls, states, outputs or measurements, each before any such addition.
    limit : float or SISO system
        As in `Sensitivity`.
    band : (float, float), optional
        As in `Sensitivity`.

    Examples
    --------
    >>> MaxGain("ahead", "acceleration", 1.02)
    MaxGain(inputs='ahead', outputs='acceleration', limit=1.02)
    """

    def __init__(
        self,
        inputs: str | Sequence[str],
        outputs: str | Sequence[str],
        limit: float | LTI | Model,
        *,
        band: Band | None = None,
    ) -> None:
        self._read(
            limit, band, read_names(inputs, "inputs of MaxGain"), read_names(outputs, "outputs of MaxGain")
        )

    def _signals(self, ports: Ports, beside: Inputs | None = None) -> tuple[Inputs, Outputs]:
        inputs = named_inputs(self._record.inputs, ports, "inputs of MaxGain")
        felt = joined([inputs, beside]) if beside else inputs
        return inputs, named_outputs(self._record.outputs, felt, ports, "outputs of MaxGain")

    def __repr__(self) -> str:
        limit, _, inputs, outputs = self._record
        return self._shown(
            [f"inputs={shown_names(inputs)}", f"outputs={shown_names(outputs)}", f"limit={limit}"]
        )


def kept_condition(kept: GainLimit, ports: Ports, errors: Filter, name: str) -> Condition:
    """Return robust performance: the limit holds with a relative error at each control, of these sizes.

    The limit is one more block of the structured singular value (Doyle's main loop theorem).
    """
    count = len(errors.D)
    into, out = breaks_at(np.eye(count), np.zeros((count, 0)), 0.0)
    inputs, outputs = kept._signals(ports, into)  # noqa: SLF001
    # A load is added to the control before the actuator, so its error is as large as that of the control.
    out = out._replace(direct=padded(inputs.loads, count).T)
    condition = weighted_condition(kept, ports, inputs, outputs, 1.0)

    def perturbed(own: Condition) -> Condition:
        assert isinstance(own.channel, Between)
        assert isinstance(own.measure, PeakGain)
        weight, integrals = Filter(*map(block_diag, own.channel.weight, errors)), own.channel.integrals
        integrals = np.vstack([integrals, np.zeros((count, integrals.shape[1]))])
        channel = Between.of(joined([inputs, into]), joined([outputs, out]), weight, integrals)
        blocks = ((len(outputs.direct), len(inputs.loads)), *[(1, 1)] * count)
        measure, unbanded = own.measure._replace(blocks=blocks), own.unbanded and perturbed(own.unbanded)
        return replace(own, name=name, channel=channel, measure=measure, unbanded=unbanded)

    return perturbed(condition)


def weighted_condition(
    requirement: GainLimit, ports: Ports, inputs: Inputs, outputs: Outputs, unit: float
) -> Condition:
    """Return the condition that the outputs, weighted by `unit` over the limit, have a gain below `unit`."""
    (limit, band), discrete = _in_time_base(requirement, ports), ports.task.discrete
    subject, identity = f"limit of {type(requirement).__name__}", np.eye(len(outputs.direct))

    def channel(envelope: Envelope) -> Between:
        stable, integral = envelope._replace(gain=envelope.gain / unit).weight(band, discrete, subject)
        if integral and not _are_read(inputs, outputs):
            raise ValueError(
                f"{subject} is zero at zero frequency, which a loop is proved to be only at measurements "
                "that its controller integrates; give a band that starts above zero, such as band=(1e-3, inf)"
            )
        weight = Filter(*(np.kron(identity, each) for each in stable))
        return Between.of(inputs, outputs, weight, integral * outputs.measurements)

    name, unbanded = repr(requirement), None
    if band != EVERYWHERE:
        unbanded = Condition(name, channel(limit.confined(band, discrete)), PeakGain(unit), discrete)
    return Condition(name, channel(limit), PeakGain(unit, (), band), discrete, unbanded=unbanded)


def _in_time_base(requirement: GainLimit, ports: Ports) -> tuple[Envelope, Band]:
    """Return the limit and the band, which in discrete time is in rad/sample."""
    (limit, (low, high), *_), dt, owner = (
        unwrapped(requirement),
        ports.task.plants.dt,
        type(requirement).__name__,
    )
    if ports.resampled and not (limit.is_number or limit.dt):
        limit = limit.sampled(float(dt or 1))
    if not limit.is_number:
        require_time_base(limit.dt or 0, dt, f"limit of {owner}")
    if not dt:
        return limit, (low, high)
    if low * dt >= math.pi:
        raise ValueError(
            f"band of {owner} starts at {low:.6g}, but the highest frequency at dt={dt} is {math.pi / dt:.6g}"
        )
    return limit, (low * dt, high * dt if high * dt < math.pi else math.inf)


def _are_read(inputs: Inputs, outputs: Outputs) -> bool:
    """Whether the outputs are just what the controller reads: measurements, with any noise added."""
    if any(each.any() for each in outputs[:3]):
        return False
    width, count = max(inputs.noise.shape[1], outputs.measurements.shape[1]), len(inputs.noise)
    added = padded(outputs.measurements, width) @ padded(inputs.noise, width).T
    return np.array_equal(added, padded(outputs.direct[:, :count], count))
