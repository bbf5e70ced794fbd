"""The envelope of the closed loop's time responses over sampled plants."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from scipy.linalg import expm

from .._base.arrays import Array
from .._base.axes import checked_axes, literal
from .._model.channels import COST
from .._model.checks import suggestion, whole_number
from .._model.task import Task
from .record import Record
from .samples import caption, sampled_loops

#: A response has this many time steps, or up to the second number where it oscillates.
STEPS, MOST_STEPS = 400, 3000
#: By default this many outputs are shown, until they stay within this share of their largest excursion,
#: but for at most this many periods of the slowest mode.
SHOWN, SETTLED, PERIODS = 4, 0.01, 25


class _Experiment(NamedTuple):
    """Closed loops whose last state is the disturbance, so that both responses are free motions.

    `dt` is 0 in continuous time.
    """

    A: Array
    start: Array
    dt: float

    def run(self, C: Array, duration: float, steps: int) -> tuple[Array, Array]:
        """Return the times, and the exact outputs shaped (times, plants, outputs)."""
        if self.dt:
            samples = max(round(duration / self.dt), 1)
            stride = -(-samples // steps)
            transition = np.linalg.matrix_power(self.A, stride)
            times = self.dt * stride * np.arange(samples // stride + 1.0)
        else:
            transition, times = expm(self.A * duration / steps), np.linspace(0, duration, steps + 1)
        # Entries this small change nothing, and their products are subnormal numbers, which are slow.
        transition[abs(transition) < 1e-150] = 0
        x, outputs = self.start[..., None], []
        for _ in times:
            outputs.append(x[..., 0] @ C.T)
            x = transition @ x
        return times, np.array(outputs)


def plot_response(record: Record, disturbance: Any, signals: Any, kind: Any, duration: Any, ax: Any) -> Axes:
    """Draw the nominal response of some signals, each inside the band of all sampled plants."""
    task, gain = record.task, record.verified.controller.gain
    column = _read_disturbance(disturbance, task.labels.disturbances)
    names, C = _read_signals(signals, task, gain, column)
    if not isinstance(kind, str) or kind not in ("impulse", "step"):
        raise ValueError(f'kind must be "impulse" or "step", but is {kind!r}')
    duration = None if duration is None else _read_duration(duration)
    ax, loops, dt = (
        checked_axes(ax),
        sampled_loops(task.plants, record.verified.controller, COST),
        float(task.plants.dt or 0),
    )

    A = np.array([loop.X for loop in loops]) + task.discrete * np.eye(len(loops[0].X))
    experiment = _experiment(A, np.array([loop.B[:, column] for loop in loops]), dt, kind == "step")
    nominal = _Experiment(experiment.A[:1], experiment.start[:1], dt)
    poles = np.linalg.eigvals(A[0]).astype(complex)
    poles = np.log(np.where(abs(poles) < 1e-3, 1e-3, poles)) / dt if dt else poles
    if duration is None or signals is None:
        span, response = _settled(nominal, C, poles) if duration is None else nominal.run(C, duration, STEPS)
        duration = float(span[-1]) if duration is None else duration
        if signals is None:
            largest = np.sort(np.argsort(-abs(response[:, 0]).max(axis=0), kind="stable")[:SHOWN])
            names, C = [names[k] for k in largest], C[largest]
    steps = int(np.clip(3 * duration * abs(poles.imag).max(), STEPS, MOST_STEPS))
    times, outputs = experiment.run(C, duration, MOST_STEPS if dt else steps)

    held, lines = bool(dt) and len(times) <= 100, []
    for values in outputs.transpose(2, 1, 0):
        lines += ax.plot(times, values[0], drawstyle="steps-post" if held else "default")
        if len(values) > 1:
            band: dict[str, Any] = {"color": lines[-1].get_color(), "alpha": 0.25, "linewidth": 0}
            ax.fill_between(
                times, values.min(axis=0), values.max(axis=0), step="post" if held else None, **band
            )
    title = f"{kind.capitalize()} response to {literal(task.labels.disturbances[column])}"
    title += f"\nbands: range of {caption(loops)}" if len(loops) > 1 else ""
    ax.set(xlabel="sample" if task.plants.dt is True else "time (s)", xlim=(0, times[-1]), title=title)
    ax.grid(alpha=0.3)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.08 * -(-len(names) // 2) * (high - low))
    ax.legend(lines, [literal(name) for name in names], loc="upper right", ncols=2, fontsize="small")
    return ax


def _experiment(A: Array, b: Array, dt: float, step: bool) -> _Experiment:
    """An impulse has unit area, as in `control.impulse_response`."""
    count, n = b.shape
    whole, start = np.zeros((count, n + 1, n + 1)), np.zeros((count, n + 1))
    whole[:, :n, :n], whole[:, :n, n], whole[:, n, n] = A, b, bool(dt) and step
    if step or dt:
        start[:, n] = 1 if step else 1 / dt
    else:
        start[:, :n] = b
    return _Experiment(whole, start, dt)


def _settled(nominal: _Experiment, C: Array, poles: Array) -> tuple[Array, Array]:
    """Return the nominal response until it has settled, which is sooner if it hardly shows the slow modes."""
    slowest, least = poles[np.argmax(poles.real)], 10 * nominal.dt
    duration = max(7 / max(-slowest.real, abs(slowest.imag) / PERIODS, 1e-12 * abs(poles).max()), least)
    while True:
        times, outputs = nominal.run(C, duration, STEPS)
        away = abs(outputs - outputs[-1]).max(axis=(1, 2))
        if not away.max() > 0:
            return times, outputs
        last = np.flatnonzero(away > SETTLED * away.max())[-1]
        duration = max(1.25 * times[last + 1], least)
        if last >= 10 or duration >= times[-1] / 2:
            end = np.searchsorted(times, duration) + 1
            return times[:end], outputs[:end]


def _read_duration(duration: Any) -> float:
    if isinstance(duration, bool) or not isinstance(duration, Real):
        raise TypeError(f"duration must be a number, but is {duration!r}")
    if not 0 < float(duration) < math.inf:
        raise ValueError(f"duration must be positive and finite, but is {duration}")
    return float(duration)


def _read_disturbance(disturbance: Any, names: Sequence[str]) -> int:
    if isinstance(disturbance, str):
        if disturbance not in names:
            raise ValueError(
                f"disturbance is {disturbance!r}, which the plant lacks. {suggestion(disturbance, names)}"
            )
        return names.index(disturbance)
    if (index := whole_number(disturbance, "disturbance")) >= len(names):
        raise ValueError(f"disturbance is {index}, but the plant has only {len(names)}, counted from 0")
    return index


def _read_signals(signals: Any, task: Task, gain: Array, column: int) -> tuple[list[str], Array]:
    """Return the names, and each signal's row on the states and the disturbance."""
    plant, labels = task.plant.in_form(False), task.labels
    K = gain @ plant.C2
    x = np.eye(len(plant.A), len(plant.A) + 1)
    z = np.column_stack([plant.C1 - plant.D12 @ K, plant.D11[:, column]])
    if signals is None:
        # Weights give outputs that bear the states' names but not their values.
        return (list(labels.states), x) if task.layout.weights else (list(labels.outputs), z)
    if not isinstance(signals, Iterable):
        raise TypeError(f"signals must be a name or a list of names, but is {signals!r}")
    names = [signals] if isinstance(signals, str) else list(signals)
    rows = dict(zip(labels.measurements, plant.C2 @ x, strict=True))
    rows.update(zip(labels.outputs, z, strict=True))
    rows.update(zip(labels.controls, np.pad(-K, ((0, 0), (0, 1))), strict=True))
    rows.update(zip(labels.states, x, strict=True))
    if not names:
        raise ValueError(
            "signals is empty; name some states, controls or performance outputs, or leave it out"
        )
    for name in names:
        if not isinstance(name, str) or name not in rows:
            raise ValueError(
                f"signals names {name!r}, which is no state, control, performance output or measurement. "
                + suggestion(name, list(rows))
            )
    return names, np.array([rows[name] for name in names])
