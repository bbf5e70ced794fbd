"""The envelope of the closed loop's time responses over sampled plants."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._base.arrays import to_dense
from ..._base.axes import checked_axes, literal
from ..._base.checks import listing
from ..._loop.channels import Performance
from ..._loop.feedback import Loop
from ..._loop.plant import Plant
from ..._loop.ported_loops import PortedLoop
from ..._loop.sets import Ported
from ..record import Record
from ..samples import sampled, sampled_models
from .delayed import delayed_response
from .experiment import Shown, Source, experiment, read_signals, read_source, wired
from .simulation import Dense, Sparse, TimeResponse, simulation

#: By default this many signals are shown.
SHOWN = 4
#: Up to this many samples are drawn as a staircase.
STAIRS = 100


def plot_response(
    record: Record, disturbance: Any, signals: Any, kind: Any, setpoint: Any, duration: Any, ax: Any
) -> Axes:
    """Draw the nominal response of some signals, each inside the band of all sampled plants."""
    task, controller = record.task, record.verified.controller
    source = read_source(disturbance, setpoint, task)
    shown, duration = read_signals(signals, source, task), _read_duration(duration)
    if not isinstance(kind, str) or kind not in ("impulse", "step"):
        raise ValueError(f'kind must be "impulse" or "step", but is {kind!r}')
    dt, step = float(task.plants.dt or 0), kind == "step" or source.kind == "setpoint"

    def loops_of(plants: Sequence[Plant]) -> list[Loop]:
        return [experiment(plant, controller, source, shown, task.discrete) for plant in plants]

    if signals is None and len(shown) > SHOWN:
        shown = _largest(shown, source, simulation(loops_of([task.plant]), dt, step), duration)
    samples = sampled(task.plants, controller)
    loops = loops_of(samples.plants)
    motion = simulation(loops, dt, step)
    duration, caption = duration or motion.settling_time(), samples.caption
    if task.plants.has_delays:
        models, caption = sampled_models(task.plants, len(loops) // 2)
        ported = (Ported(wired(plant.in_form(False), source, shown), blocks) for plant, blocks in models)
        exact = [
            PortedLoop(each, controller.in_form(False), Performance(False), False).lft for each in ported
        ]
        response = delayed_response(exact, step, duration)
    else:
        response = motion.response(duration)

    ax = checked_axes(ax)
    _draw(ax, response, shown, source, held=bool(dt) and len(response.times) <= STAIRS)
    title = [f"{'Step' if step else 'Impulse'} response to {source.words}"]
    if response.outputs.shape[1] > 1:
        title.append(f"bands: range of {caption}")
    direct = np.any([to_dense(loop.D)[:, 0] for loop in loops], axis=0)
    if direct.any() and not (step or dt):
        title.append(
            f"not drawn: the impulse itself, in {listing(shown[k].name for k in direct.nonzero()[0])}"
        )
    ax.set_title(literal("\n".join(title)), fontsize="medium")
    ax.set_xlabel("sample" if task.plants.dt is True else "time")
    ax.set_ylabel(literal(shown[0].name) if len(shown) == 1 else "each signal in its own unit")
    return ax


def _largest(
    shown: list[Shown], source: Source, nominal: Dense | Sparse, duration: float | None
) -> list[Shown]:
    """Return the signals with the highest peaks, and the one whose set point moves."""
    peaks = abs(nominal.outline(duration or nominal.settling_time()).outputs[:, 0]).max(axis=0)
    if source.kind == "setpoint":
        peaks[source.position] = np.inf
    return [shown[k] for k in np.sort(np.argsort(-peaks, kind="stable")[:SHOWN])]


def _draw(ax: Axes, response: TimeResponse, shown: Sequence[Shown], source: Source, held: bool) -> None:
    times, lines, names = response.times, [], [literal(each.name) for each in shown]
    for values in response.outputs.transpose(2, 1, 0):
        lines += ax.plot(times, values[0], drawstyle="steps-post" if held else "default")
        if len(values) > 1:
            band: dict[str, Any] = {"color": lines[-1].get_color(), "alpha": 0.25, "linewidth": 0}
            ax.fill_between(
                times, values.min(axis=0), values.max(axis=0), step="post" if held else None, **band
            )
    if source.kind == "setpoint":
        lines += ax.plot(times[[0, -1]], [1, 1], ":", color="black", linewidth=1)
        names.append("set point")
    low, high = ax.get_ylim()
    ax.set(xlim=(0, times[-1]), ylim=(low, high + 0.08 * -(-len(names) // 3) * (high - low)))
    ax.grid(alpha=0.3)
    ax.legend(lines, names, loc="upper right", ncols=3, fontsize="small")


def _read_duration(duration: Any) -> float | None:
    if duration is None:
        return None
    if isinstance(duration, bool) or not isinstance(duration, Real):
        raise TypeError(f"duration must be a number, but is {duration!r}")
    if not 0 < float(duration) < math.inf:
        raise ValueError(f"duration must be positive and finite, but is {duration}")
    return float(duration)
