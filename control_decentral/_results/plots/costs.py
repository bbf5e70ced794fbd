"""Costs against their bounds: the samples of an analysis, and the trade of a sparsity path."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..._base.arrays import Array
from ..._base.axes import checked_axes
from ..._base.tables import rounded_up
from ..._design.assessment import Assessment

#: A cost axis is logarithmic if its values span more than this factor.
WIDE = 20


def plot_costs(facts: Assessment, verdict: str, ax: Any) -> Axes:
    """Draw the sampled costs in ascending order, between the lines that enclose them."""
    ax, bound = checked_axes(ax), facts.verified.bound if facts.verified else np.inf
    costs = np.concatenate([facts.corners, facts.interior])
    places = np.empty(len(costs))
    places[np.argsort(costs, kind="stable")] = 100 * (np.arange(len(costs)) + 0.5) / len(costs)
    stable, vertex = costs < np.inf, np.arange(len(costs)) < len(facts.corners)
    levels = [
        (f"guaranteed: {rounded_up(bound)}", bound, "C3", "-"),
        (f"worst found: {facts.worst_cost:.6g}", facts.worst_cost, "C1", "--"),
        (f"nominal: {facts.nominal_cost:.6g}", facts.nominal_cost, "black", ":"),
        (f"LQR of the worst plant: {facts.centralized_cost:.6g}", facts.centralized_cost, "C2", "-."),
    ]
    levels = [level for level in levels if np.isfinite(level[1])]
    for label, cost, colour, style in levels:
        ax.axhline(cost, color=colour, linestyle=style, label=label)
    for label, chosen, marker, colour in (
        ("interior", ~vertex, ".", "C9"),
        ("vertices", vertex, "+", "navy"),
    ):
        if (shown := chosen & stable).any():
            ax.plot(places[shown], costs[shown], marker, color=colour, label=f"{label} ({shown.sum():,})")
    if not stable.all():
        ax.axvspan(100 * stable.mean(), 100, color="C3", alpha=0.2, label=f"not stable ({(~stable).sum():,})")
    _frame(ax, np.r_[costs[stable], [level[1] for level in levels]])
    ax.set(xlim=(0, 100), xlabel="sampled plants in the order of their cost (%)", ylabel="squared H2 norm")
    ax.set_title(verdict[0].upper() + verdict[1:])
    ax.grid(alpha=0.3)
    ax.legend(loc="upper center", ncols=2, fontsize="small")
    return ax


def plot_path(links: Sequence[int], bounds: Sequence[float], ax: Any) -> Axes:
    """Draw the guaranteed cost against the number of links."""
    ax = checked_axes(ax)
    ax.plot(links, bounds, "o-")
    ax.set(xlabel="links", ylabel="guaranteed cost (squared H2 norm)", title="Sparsity path")
    if _is_wide(np.array(bounds)):
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.grid(alpha=0.3)
    return ax


def _is_wide(costs: Array) -> bool:
    return bool(len(costs) and costs.max() > WIDE * costs.min() > 0)


def _frame(ax: Axes, costs: Array) -> None:
    """Keep the top of the axes free for the legend."""
    if not len(costs):
        ax.set_yticks([])
        return
    wide = _is_wide(costs)
    low, high = (np.log(end) if wide else end for end in (costs.min(), costs.max()))
    span = max(high - low, 1e-3 * abs(high)) or 1.0
    limits = np.array([high - 1.07 * span, high + 0.4 * span])
    ax.set(yscale="log" if wide else "linear", ylim=np.exp(limits) if wide else limits)
