"""The disk margin at all the controls at once, against frequency, over sampled plants."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._base.arrays import Array, to_dense
from ..._base.axes import checked_axes
from ..._base.numerics import quiet
from ..._check.witness import structured_radii
from ..._design.assessment import Assessment
from ..._loop.channels import Controls
from ..._loop.feedback import Feedback
from ..._loop.task import Task
from ..._measure.exact import units_of
from ..._spec.robustness import Margins, disk_condition, disk_margins, disk_size
from ..record import Record
from ..samples import Samples, closed, sampled
from .frequencies import frequency_axis, frequency_label, frequency_response

#: The largest loop that is drawn: each frequency of each plant takes dense factorizations of both orders.
MOST_STATES, MOST_CONTROLS = 200, 40
#: The frequencies, and the share of the usual count of plants; with more controls than the last, fewer.
POINTS, EFFORT, FEW_CONTROLS = 200, 0.2, 4
#: The gain margins that are marked, in dB.
GAINS = (0, 3, 6, 10, 15, 20)


def plot_design_margins(record: Record, ax: Any) -> Axes:
    """Draw the margins of a design, with those that it was proved to have."""
    conditions = [proof.condition for proof in record.verified.proofs]
    required = [
        1 / each.gamma
        for each in conditions
        if each.gamma and isinstance(each.channel, Controls) and each.channel.offset
    ]
    controller = record.verified.controller
    return _plot(record.task, controller, _samples(record.task, controller), required, ax)


def plot_analysis_margins(facts: Assessment, ax: Any) -> Axes:
    """Draw the margins of an analysis, with those that it asked about."""
    asked = [each.requirement for each in facts.verdicts]
    required = [disk_size(each) for each in asked if isinstance(each, Margins)]
    samples = _samples(facts.task, facts.controller)
    if facts.samples:
        # The nominal plant comes first, and then the worst for the cost, each requirement and the margins.
        plants = list(facts.samples.plants[: max(len(samples.plants), 3 + len(asked))])
        samples = Samples(plants, f"{len(plants) - 1} sampled plants of the model")
    return _plot(facts.task, facts.controller, samples, required, ax)


def _samples(task: Task, controller: Feedback) -> Samples:
    n, m = task.plant.order + controller.order, len(task.mask)
    if n > MOST_STATES or m > MOST_CONTROLS:
        raise ValueError(
            f"plot_margins takes loops of up to {MOST_STATES} states and {MOST_CONTROLS} controls, but this "
            f"one has {n:,} and {m:,}; for one loop at a time, use control.disk_margins"
        )
    return sampled(task.plants, controller, EFFORT * min(FEW_CONTROLS / m, 1) ** 2)


def _plot(task: Task, controller: Feedback, samples: Samples, required: Sequence[float], ax: Any) -> Axes:
    ax = checked_axes(ax)
    with quiet():
        frequencies, sizes, stable = _disks(task, controller, samples)
    phases = np.degrees(2 * np.arctan(sizes / 2))
    if stable[0]:
        ax.plot(frequencies, phases[0], color="C0", label="nominal plant")
    if stable.any():
        lowest, highest = phases[stable].min(axis=0), phases[stable].max(axis=0)
        if len(phases) > 1:
            label = "range over the plants" if stable.all() else "range over the stable loops"
            ax.fill_between(frequencies, lowest, highest, color="C0", alpha=0.25, linewidth=0, label=label)
        label = f"smallest drawn: {_words(sizes[stable].min())}"
        ax.plot(frequencies[lowest.argmin()], lowest.min(), "o", color="black", ms=4, label=label)
    for size in sorted(set(required)):
        ax.axhline(disk_margins(size)[1], color="C3", linestyle="--", label=f"required: {_words(size)}")

    title = ["Disk margins" + " at all the controls at once" * (len(task.mask) > 1), samples.caption]
    if not stable.all():
        title.append(f"not stable, and so without any margin: {(~stable).sum()} of {len(stable)} loops")
    ax.set_title("\n".join(title), fontsize="medium")
    ax.set(xscale="log", xlim=frequencies[[0, -1]], xlabel=frequency_label(task.plants.dt))
    highest_line = max([90, *(disk_margins(size)[1] for size in required)])
    ax.set(ylim=(0, highest_line + 30), ylabel="phase margin (degrees)")
    # A disk that allows 90 degrees allows any positive gain.
    gain_axis = ax.secondary_yaxis("right", ylabel="gain margin (dB)")
    ticks = [disk_margins(disk_size(Margins(gain)))[1] for gain in GAINS]
    gain_axis.set_ticks([*ticks, 90], [*map(str, GAINS), "inf"])
    ax.grid(alpha=0.3)
    if stable.any() or required:
        ax.legend(loc="upper center", ncols=2, fontsize="small")
    return ax


def _disks(task: Task, controller: Feedback, samples: Samples) -> tuple[Array, Array, Array]:
    """Return the frequencies, the disk's size for each plant at each, and which loops are stable."""
    dt, channel = task.plants.dt, disk_condition("", 1.0, len(task.mask), task.discrete).channel
    loops = [closed(plant, controller, channel, task.discrete).map(to_dense) for plant in samples.plants]
    loops = [loop.in_units(units_of(loop.map(abs)).states) for loop in loops]
    poles = [np.linalg.eigvals(loop.X) for loop in loops]
    stable = np.array([(2 * each.real + task.discrete * abs(each) ** 2 < 0).all() for each in poles])
    frequencies = frequency_axis(np.concatenate(poles), dt, POINTS)
    sizes = np.zeros((len(loops), len(frequencies)))
    for k in np.flatnonzero(stable):
        sizes[k] = 1 / structured_radii(frequency_response(loops[k], frequencies, dt))
    return frequencies, sizes, stable


def _words(size: float) -> str:
    return "{:.3g} dB, {:.3g}\N{DEGREE SIGN}".format(*disk_margins(size))
