"""The disk margin at all the controls at once, against frequency, over sampled plants."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._base.arrays import Array, to_dense
from ..._base.axes import checked_axes
from ..._base.numerics import quiet
from ..._check.frequency.stability import is_stable_at
from ..._check.witness import Shapes, found_gains
from ..._design.assessment import Assessment
from ..._loop.channels import Between, Channel
from ..._loop.feedback import Feedback
from ..._loop.ported_loops import PortedLoop
from ..._loop.response import responses
from ..._loop.task import Task
from ..._measure.exact import units_of
from ..._spec.robustness import Margins, disk_condition, disk_margins, disk_size
from ..record import Record
from ..samples import Samples, closed, sampled, sampled_models
from .frequencies import frequency_axis, frequency_label, frequency_response

#: The largest loop that is drawn: each frequency of each plant takes dense factorizations of both orders.
MOST_STATES, MOST_CONTROLS = 200, 40
#: The frequencies, and the share of the usual count of plants; with more controls than the last, fewer.
POINTS, EFFORT, FEW_CONTROLS = 200, 0.2, 4
#: The gain margins that are marked, in dB.
GAINS = (0, 3, 6, 10, 15, 20)


def _required_disks(record: Record | Assessment) -> list[float]:
    """Return the sizes of the disks at all the controls that a design has, or an analysis asked about."""
    if isinstance(record, Assessment):
        asked, everywhere = [each.requirement for each in record.verdicts], (None, record.task.own_controls)
        return [disk_size(each) for each in asked if isinstance(each, Margins) and each.at in everywhere]
    conditions, identity = [each.condition for each in record.verified.proofs], np.eye(len(record.task.mask))
    return [
        1 / each.gamma
        for each in conditions
        if each.gamma
        and isinstance(each.channel, Between)
        and np.array_equal(each.channel.inputs.loads, identity)
        and np.array_equal(each.channel.outputs.direct, identity / 2)
    ]


def plotted_loops(record: Record | Assessment) -> tuple[Feedback, Samples]:
    """Return the controller and the plants that a plot against frequency shows, or refuse a large loop."""
    task = record.task
    controller = record.controller if isinstance(record, Assessment) else record.verified.controller
    n, m = task.plant.order + controller.order, len(task.mask)
    if n > MOST_STATES or m > MOST_CONTROLS:
        raise ValueError(
            f"this plot takes loops of up to {MOST_STATES} states and {MOST_CONTROLS} controls, but this "
            f"one has {n:,} and {m:,}; for the margins of one loop at a time, use control.disk_margins"
        )
    samples = sampled(task.plants, controller, EFFORT * min(FEW_CONTROLS / m, 1) ** 2)
    if task.plants.has_delays:
        models, caption = sampled_models(task.plants, len(samples.plants) // 2)
        samples = Samples(samples.plants, caption if len(models) > 1 else samples.caption, models)
    if isinstance(record, Assessment) and record.samples:
        # The nominal plant comes first, and then the worst for the cost, each requirement and the margins.
        plants = list(record.samples.plants[: max(len(samples.plants), 3 + len(record.verdicts))])
        samples = Samples(plants, f"{len(plants) - 1} sampled plants of the model")
    return controller, samples


def plot_margins(record: Record | Assessment, ax: Any) -> Axes:
    """Draw the margins, with those that were required."""
    task, (controller, samples), required = record.task, plotted_loops(record), _required_disks(record)
    ax = checked_axes(ax)
    with quiet():
        disk = disk_condition("", 1.0, len(task.own_controls), task.discrete)
        frequencies, gains, stable = sampled_gains(task, controller, samples, disk.channel, disk.blocks)
        sizes = 1 / gains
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

    title = ["Disk margins" + " at all the controls at once" * (len(task.own_controls) > 1), samples.caption]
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


def sampled_gains(
    task: Task,
    controller: Feedback,
    samples: Samples,
    channel: Channel,
    blocks: Shapes,
    also: Sequence[float] = (),
) -> tuple[Array, Array, Array]:
    """Return the frequencies, with some given ones, each plant's gain at each, and which loops are stable."""
    dt = task.plants.dt
    loops = [closed(plant, controller, channel, task.discrete).map(to_dense) for plant in samples.plants]
    loops = [loop.in_units(units_of(loop.map(abs)).states) for loop in loops]
    poles = [np.linalg.eigvals(loop.X) for loop in loops]
    stable = np.array([(2 * each.real + task.discrete * abs(each) ** 2 < 0).all() for each in poles])
    frequencies = np.union1d(frequency_axis(np.concatenate(poles), dt, POINTS), also)
    lfts, fixed = [PortedLoop(each, controller, channel, False).lft for each in samples.models], np.zeros(0)
    if lfts:
        stable = np.array([bool(is_stable_at(each, fixed)) for each in lfts])
    gains = np.full((len(stable), len(frequencies)), np.inf)
    for k in np.flatnonzero(stable):
        M = responses(lfts[k], fixed, frequencies) if lfts else frequency_response(loops[k], frequencies, dt)
        gains[k] = found_gains(M, blocks)
    return frequencies, gains, stable


def _words(size: float) -> str:
    return "{:.3g} dB, {:.3g}\N{DEGREE SIGN}".format(*disk_margins(size))
