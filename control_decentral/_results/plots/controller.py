"""A picture of the controller itself: its gain, its terms, or its links' frequency responses."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._base.axes import checked_axes, literal
from ..._base.plot_pattern import plot_gain, plot_terms
from ..record import Record, station_systems
from ..samples import evenly
from .frequencies import frequency_axis, frequency_label, frequency_response

#: At most this many links are drawn, at this many frequencies.
LINKS, POINTS = 8, 300


def plot_controller(record: Record, controls: Sequence[str], reads: Sequence[str], ax: Any) -> Axes:
    """Draw what suits the controller's form."""
    task, architecture = record.task, record.architecture
    read = "measurement" if task.layout.nmeas else "state"
    if architecture.terms:
        kp, ki, kd = (architecture.terms[name] for name in ("kp", "ki", "kd"))
        terms = {"kp": (kp, task.mask), "ki": (ki, ki != 0)}
        if architecture.kind == "PID":
            terms["kd"] = (kd, ki != 0)
        return plot_terms(terms, controls, reads, read, ax)
    if architecture.states:
        return _plot_links(record, controls, reads, checked_axes(ax))
    return plot_gain(-record.verified.controller.D, task.mask, controls, reads, read, ax)


def _plot_links(record: Record, controls: Sequence[str], reads: Sequence[str], ax: Axes) -> Axes:
    """Draw the magnitude from signals to controls, which, unlike the matrices, no change of states alters."""
    stations, dt = record.architecture.stations, record.task.plants.dt
    links = [
        (k, i, j)
        for k, each in enumerate(stations)
        for i, j in np.ndindex(len(each.controls), len(each.reads))
    ]
    shown = [links[k] for k in evenly(len(links), LINKS)]
    systems = station_systems(record, [stations[k] for k, _, _ in shown])
    frequencies = frequency_axis(np.concatenate([np.linalg.eigvals(each.X) for each in systems]), dt, POINTS)
    lines, names = [], []
    for (k, i, j), system in zip(shown, systems, strict=True):
        lines += ax.loglog(frequencies, abs(frequency_response(system, frequencies, dt)[:, i, j]))
        names.append(literal(f"{reads[stations[k].reads[j]]} to {controls[stations[k].controls[i]]}"))
    share = f"\n{len(shown)} of {len(links):,} links, evenly chosen" if len(shown) < len(links) else ""
    ax.set(xlim=frequencies[[0, -1]], xlabel=frequency_label(dt), ylabel="magnitude")
    ax.set_title(f"Frequency response of the controller{share}")
    ax.grid(alpha=0.3)
    ax.legend(lines, names, fontsize="small")
    return ax
