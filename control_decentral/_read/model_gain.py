"""A controller with dead times or derivatives is analysed as a rational one on an extended plant."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from control import StateSpace, TransferFunction

from .._base.checks import listing
from .._loop.channels import COST, Between, Channel, Outage, Poles, running_states
from .._loop.closing import Closing
from .._loop.condition import Condition
from .._loop.extension import Extension, ImproperLoopError, extended, with_noise_sources
from .._loop.feedback import Feedback
from .._loop.layout import Layout
from .._loop.lft import Delay
from .._loop.plant import Labels
from .._loop.ported_loops import PortedLoop
from .._loop.sets import PADE_ORDERS, ModelSet, PlantSet, ScenarioSet, model_set, single
from .._loop.task import Task
from .._realize.models.realize import realized_with_derivatives
from .._spec.model import Model, as_model, parts_of, realization, refusals, transfer
from .._spec.requirements import Goal
from .._spec.system import require_time_base
from .describe import Nominal
from .enclosure import members_of
from .integrators import integrals, with_integrals
from .matching import signal_order
from .problem import Problem

_FILTER = "give the derivative a filter, as in kd * s / (kd * s / (10 * kp) + 1)"


class ModelGain(NamedTuple):
    """A controller in the order of a plant's signals, and the positions of the inputs that it drives.

    The last "states" of `ported` are the ports of the `delays`. It reads the measurements, then all their
    first derivatives, and so on up to the highest.
    """

    ported: Feedback
    delays: tuple[Delay, ...]
    measurements: int
    controls: tuple[int, ...]

    @property
    def orders(self) -> list[int]:
        """The highest derivative that is taken of each measurement."""
        is_read = np.vstack([self.ported.B, self.ported.D]).any(axis=0).reshape(-1, self.measurements)
        return (is_read * np.arange(len(is_read))[:, None]).max(axis=0).tolist()

    @property
    def links(self) -> Feedback:
        """A controller with the same paths from the measurements to the controls."""
        A, B, C, D, penalty = self.ported
        B, D = (
            abs(each).reshape(len(each), D.shape[1] // self.measurements, self.measurements)
            for each in (B, D)
        )
        return Feedback(A, B.sum(axis=1), C, D.sum(axis=1), penalty)


def read_model_gain(gain: Any, nominal: Nominal, lyapunov: Any) -> Any:
    """Return a `ModelGain` for a controller with dead times or derivatives, and else an ordinary one."""
    if isinstance(gain, TransferFunction):
        pairs = zip(gain.num_array.flat, gain.den_array.flat, strict=True)
        if all(len(top) <= len(bottom) for top, bottom in pairs) or nominal.sys.dt:
            return gain
    elif not isinstance(gain, Model):
        return gain
    model, sys = _at_start(as_model(gain, "gain"), nominal.sys), nominal.sys
    columns, positions = signal_order(model, sys, nominal.nmeas)
    rows = np.argsort(positions)
    with refusals("gain"):
        found = None if sys.dt else realized_with_derivatives(transfer(model[rows, columns]))
    if found is None or (not found.blocks.delays and found.B.shape[1] == model.ninputs):
        realization(model, "gain")
        return model.pade()
    if isinstance(lyapunov, str) and lyapunov == "common":
        raise ValueError(
            'gain has dead times or derivatives, which need constant parameters; leave out lyapunov="common"'
        )
    ported = Feedback(*found[:4], np.zeros((0, len(found.A))))
    return ModelGain(ported, found.blocks.delays, model.ninputs, tuple(positions[rows].tolist()))


def extended_problem(
    problem: Problem, gain: ModelGain, goals: Sequence[Goal], weight: Any
) -> tuple[Problem, Feedback, list[Goal]]:
    """Return the problem, the rational controller and the goals that stand for those of a `ModelGain`."""
    task, orders, (m, p) = problem.task, gain.orders, problem.task.mask.shape
    channels = [each.channel for goal in goals for each in _variants(goal.condition)]
    noisy = [each for each in map(_inner, channels) if _is_differentiated(each, orders)]
    for goal in goals:
        _require_proper(goal, orders)
    sources = {i for each in noisy for i in np.flatnonzero(each.inputs.noise.any(axis=0)).tolist()}
    read = {i for each in noisy for i in np.flatnonzero(each.outputs.measurements.any(axis=0)).tolist()}
    highest = [max(orders) if i in read else order for i, order in enumerate(orders)]
    derivatives = tuple((i, k + 1) for i, order in enumerate(highest) for k in range(order))
    members, extension = members_of(problem), Extension(derivatives, gain.delays)
    if sources:
        extension = extension._replace(
            noisy=tuple(sorted(sources)), rate=_rate(members[0].plants, gain, extension, task)
        )
    controller = _weighted(_rational(gain, extension), weight, task)
    parts = [_extended(each.plants, extension, controller, goals, task) for each in members]
    plants: PlantSet
    if len(parts) > 1 or isinstance(task.plants, ScenarioSet):
        plants = ScenarioSet.of(parts, [each.name for each in members], task.plants.dt)
    else:
        plants = parts[0] if isinstance(parts[0], ModelSet) else single(parts[0], task.plants.dt)
    plants = replace(plants, caveat=task.plants.caveat)

    def rewritten(channel: Channel) -> Any:
        if isinstance(channel, Outage):
            running, first = running_states(channel, gain.ported), gain.ported.order - len(gain.delays)
            lines = [m + k for k in range(len(gain.delays)) if first + k not in running]
            return Outage((*channel.lost, *lines), rewritten(channel.channel))
        is_noisy = isinstance(channel, Between) and _is_differentiated(channel, orders)
        return with_noise_sources(channel, extension, m, p) if is_noisy else channel  # type: ignore[arg-type]

    def moved(condition: Condition | None) -> Any:
        return condition and replace(
            condition,
            channel=rewritten(condition.channel),
            aim=moved(condition.aim),
            unbanded=moved(condition.unbanded),
        )

    models = tuple(each.model for each in members)
    problem = replace(problem, task=_task(task, plants, extension), family=None, constant=True, models=models)
    return problem, controller, [goal._replace(condition=moved(goal.condition)) for goal in goals]


def _at_start(model: Model, sys: StateSpace) -> Model:
    """Fix a controller's tunables at their starts, and give it the plant's time base."""
    parts = parts_of(model)
    if uncertain := [name for name, each in parts.parameters.items() if not each.tunable]:
        raise ValueError(
            f"gain holds the Uncertain {listing(uncertain)}, but a controller is known exactly; fix the "
            "value with .at(...)"
        )
    if parts.dt is not None:
        require_time_base(parts.dt, sys.dt, "gain")
    starts = {name: each.nominal for name, each in parts.parameters.items()}
    return Model(parts._replace(dt=sys.dt or 0)).at(**starts)


def _variants(condition: Condition) -> list[Condition]:
    others = [each for each in (condition.aim, condition.unbanded) if each]
    return [condition, *(variant for each in others for variant in _variants(each))]


def _inner(channel: Channel) -> Any:
    return channel.channel if isinstance(channel, Outage) else channel


def _is_differentiated(channel: Channel, orders: Sequence[int]) -> bool:
    """Whether a channel adds noise to a measurement whose derivative is taken."""
    return isinstance(channel, Between) and any(orders[i] for i in channel.inputs.noise.nonzero()[1].tolist())


def _require_proper(goal: Goal, orders: Sequence[int]) -> None:
    channel = _inner(goal.condition.channel)
    if _is_differentiated(channel, orders) and any(
        each.any() for each in (*channel.inputs[:2], *channel.outputs[:3])
    ):
        raise ValueError(
            f"{goal.requirement} adds noise to a measurement that gain differentiates, and the controls then "
            f"grow without bound with the frequency. Only a gain from measurements to measurements can be "
            f"judged there; for this one, {_FILTER}"
        )


def _rational(gain: ModelGain, extension: Extension) -> Feedback:
    """Return the controller with its ports as further signals."""
    A, B, C, D, _ = gain.ported
    n, p, (m, inputs) = len(A) - len(gain.delays), gain.measurements, D.shape
    # A last row and a last column of zeros serve the signals that the controller does not have.
    whole = np.pad(np.block([[A, B], [C, D]]), (0, 1))
    derivatives = [len(A) + k * p + i if k * p < inputs else -1 for i, k in extension.derivatives]
    reads = [*range(len(A), len(A) + p), *derivatives, *range(n, len(A))]
    drives = [*range(len(A), len(A) + m), *range(n, len(A)), *[-1] * len(extension.noisy)]
    return Feedback(
        whole[:n, :n], whole[:n, reads], whole[drives, :n], whole[np.ix_(drives, reads)], A[:0, :n]
    )


def _weighted(controller: Feedback, weight: Any, task: Task) -> Feedback:
    names = task.labels.measurements
    if weight is not None and (integrals(controller, 0, None, "gain")[0] >= len(names)).any():
        raise ValueError(
            "integral_weight is given, but gain integrates a delayed signal, and not just its measurements; "
            "leave it out"
        )
    return with_integrals(controller, weight, 0, None, names)


def _extended(
    plants: ModelSet, extension: Extension, controller: Feedback, goals: Sequence[Goal], task: Task
) -> Any:
    """Return a part of the set with the added signals: one plant if it has no blocks."""
    try:
        ported, needs_rate_of_w = extended(plants.ported, extension)
    except ImproperLoopError as error:
        raise ValueError(
            f"gain is improper, and so is the loop's gain: sys has too few lags before the measurement "
            f"{task.labels.measurements[error.args[0]]!r} for its derivatives; {_FILTER}"
        ) from None
    if needs_rate_of_w:
        channels = [_inner(goal.condition.channel) for goal in goals]
        is_deaf = (
            each == Poles() or (isinstance(each, Between) and not each.inputs[0].any()) for each in channels
        )
        if not (all(is_deaf) and PortedLoop(ported, controller, COST, False).lft.has_feedthrough):
            raise ValueError(
                "gain differentiates a measurement that carries white noise. Then only stability and the "
                f"requirements without w can be judged, with a cost that weighs the controls; {_FILTER}"
            )
    if not ported.blocks.size and not plants.parameters:
        return ported.plant
    return model_set(ported, plants.parameters, plants.dt, PADE_ORDERS[0])


def _rate(plants: ModelSet, gain: ModelGain, extension: Extension, task: Task) -> float:
    """Return a rate among the nominal loop's poles. A further pole there breaks no region that they keep."""
    controller = _rational(gain, extension)
    part = _extended(plants, extension, controller, [], task)
    plant = part.nominal if isinstance(part, ModelSet) else part
    with suppress(np.linalg.LinAlgError):
        poles = abs(np.linalg.eigvals(Closing(plant, controller, Poles(), False)(plant).X))
        if poles.any():
            return float(np.exp(np.log(poles[poles > 0]).mean()))
    return 1.0


def _task(task: Task, plants: Any, extension: Extension) -> Task:
    """Return the task with names for what was added."""
    labels, layout, (n, m) = task.labels, task.layout, plants.nominal.B2.shape
    lines = [f"dead time {k + 1}" for k in range(len(extension.delays))]
    controls = (*labels.controls, *lines, *(f"noise on {labels.measurements[i]}" for i in extension.noisy))
    derivatives = [labels.measurements[i] + "'" * order for i, order in extension.derivatives]
    measurements, added = (*labels.measurements, *derivatives, *lines), m - len(labels.controls)
    states = (*labels.states, *(f"added[{k}]" for k in range(n - len(labels.states))))
    mask, positions = np.ones((m, len(measurements)), bool), range(layout.inputs, layout.inputs + added)
    return replace(
        task,
        plants=plants,
        labels=Labels(states, labels.disturbances, controls, labels.outputs, measurements),
        layout=Layout(
            layout.inputs + added,
            (*layout.controls, *positions),
            len(measurements),
            layout.weights,
            layout.transfer,
        ),
        mask=mask,
        groups=None,
        links=np.arange(mask.size),
        ties=np.zeros(mask.size, int),
        added=(added, len(measurements) - len(labels.measurements)),
    )
