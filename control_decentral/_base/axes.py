"""The `ax` argument of every plot."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes


def checked_axes(ax: Any) -> Axes:
    """Return the caller's axes, or those of a new figure for None."""
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise TypeError(
            f"ax must be one matplotlib Axes, but is of type {type(ax).__name__}; "
            "leave it out for a new figure"
        )
    return ax


def literal(name: str) -> str:
    """Keep matplotlib from reading a signal's name as mathematics."""
    return name.replace("$", r"\$")
