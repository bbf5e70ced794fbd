"""The convergence plot."""

from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from .._base.axes import checked_axes
from ._residuals import Residuals


def plot_history(history: list[Residuals], ax: Axes | None) -> Axes:
    """Draw each residual on a log scale, and mark where the method changes."""
    ax = checked_axes(ax)
    iterations = [entry.iteration for entry in history]
    for name in dict.fromkeys(name for entry in history for name in entry.errors):
        errors = np.array([entry.errors.get(name, np.nan) for entry in history])
        if (errors > 0).any():
            ax.semilogy(
                iterations, np.where(errors > 0, errors, np.nan), marker="." * (len(history) < 60), label=name
            )
    phases = [next(entries) for _, entries in groupby(history, lambda entry: entry.method)]
    for phase in phases[1:]:
        ax.axvline(phase.iteration, color="0.5", linestyle=":")
    ax.set(xlabel="iteration", ylabel="relative residual", title=", then ".join(p.method for p in phases))
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="best")
    return ax
