"""The gains that requirements limit, against frequency, over sampled plants."""

import textwrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..._base.arrays import Array
from ..._base.axes import checked_axes
from ..._base.checks import listing
from ..._base.numerics import quiet
from ..._design.assessment import Assessment
from ..._loop.channels import Between
from ..._loop.condition import Condition, PeakGain
from ..._loop.feedback import Feedback, Loop
from ..._loop.task import Task
from ..record import Record
from ..samples import Samples
from .frequencies import frequency_label, frequency_response
from .margins import plotted_loops, sampled_gains

#: The axis of the gain reaches down to this share of the highest limit at most.
DEPTH = 1e-5
#: The characters in a line of the legend. A longer one would squeeze the axes.
LEGEND_WIDTH = 48


def plot_gains(record: Record | Assessment, requirement: Any, ax: Any) -> Axes:
    """Draw the gain of each condition that has one, or of those of one requirement, under its limit."""
    task, (controller, samples) = record.task, plotted_loops(record)
    if isinstance(record, Assessment):
        conditions = [condition for each in record.verdicts for condition in each.conditions]
    else:
        conditions = [each.condition for each in record.verified.proofs]
    limited = [each for each in conditions if isinstance(each.measure, PeakGain)]
    chosen = [each for each in limited if requirement is None or each.name.startswith(repr(requirement))]
    if not limited:
        raise ValueError(
            "no requirement here limits a gain; plot_gains draws Sensitivity, MaxGain, HinfBound, Margins "
            "and Unmodelled"
        )
    if not chosen:
        raise ValueError(
            f"requirement is {requirement!r}, but must be one of {listing(each.name for each in limited)}"
        )
    ax, unstable = checked_axes(ax), 0
    with quiet():
        for index, condition in enumerate(chosen):
            unstable = _draw(task, controller, samples, condition, ax, f"C{index}")
    title = ["Gains under their limits (dashed)", samples.caption]
    if unstable:
        title.append(
            f"not stable, and so not drawn: {unstable} of {len(samples.models or samples.plants)} loops"
        )
    ax.set_title("\n".join(title), fontsize="medium")
    is_mu = [len(each.blocks) > 1 for each in chosen]
    label = "mu" if all(is_mu) else "gain, or mu" if any(is_mu) else "gain"
    ax.set(xscale="log", yscale="log", xlabel=frequency_label(task.plants.dt), ylabel=label)
    ax.margins(x=0)
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(bottom, DEPTH * top), top)
    ax.grid(alpha=0.3)
    ax.legend(loc="best", fontsize="small")
    return ax


def _draw(
    task: Task, controller: Feedback, samples: Samples, condition: Condition, ax: Axes, color: str
) -> int:
    """Draw one condition, and return how many of the loops are not stable."""
    assert isinstance(condition.measure, PeakGain)
    (limit, blocks, band), channel, period = condition.measure, condition.channel, float(task.plants.dt or 1)
    low, high = band[0] / period, band[1] / period
    # The weight of a plain gain is shown as its limit. Those of several blocks stay a part of mu.
    weighted = channel if isinstance(channel, Between) and not blocks else None
    shown = Between.of(weighted.inputs, weighted.outputs) if weighted else channel
    ends = [each for each in (low, high) if 0 < each < np.inf]
    frequencies, gains, stable = sampled_gains(task, controller, samples, shown, blocks, ends)
    limits = limit / (_weight(weighted, frequencies, task) if weighted else np.ones(len(frequencies)))
    inside = (frequencies >= low) & (frequencies <= high)
    ax.plot(frequencies[inside], limits[inside], color=color, linestyle="--")
    label = textwrap.fill(condition.claim, LEGEND_WIDTH)
    ax.plot(frequencies, np.where(stable[0], gains[0], np.nan), color=color, label=label)
    if len(gains) > 1 and stable.any():
        lowest, highest = gains[stable].min(axis=0), gains[stable].max(axis=0)
        ax.fill_between(frequencies, lowest, highest, color=color, alpha=0.25, linewidth=0)
    return int((~stable).sum())


def _weight(channel: Between, frequencies: Array, task: Task) -> Array:
    """Return the magnitude of the weight that all outputs share."""
    dt = task.plants.dt
    points = np.expm1(1j * frequencies * dt) if dt else 1j * frequencies
    stable = frequency_response(Loop(*channel.weight), frequencies, dt)[:, 0, 0]
    return abs(stable + channel.integrals[0].sum() / points)
