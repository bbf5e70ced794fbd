"""Pictures of a structure, of a gain, and of the terms of PI and PID loops."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.image import AxesImage

from .arrays import Array
from .axes import checked_axes, literal

#: A side has at most this many cells, so that each is a few pixels wide, and this many names.
CELLS, NAMES = 120, 24
#: Values are written into the cells of a gain with at most this many rows and columns.
WRITTEN = 10
FORBIDDEN = "0.72"


def plot_structure(mask: Array, rows: Sequence[str], columns: Sequence[str], ax: Any) -> Axes:
    """Draw the free entries in colour."""
    ax, title = checked_axes(ax), f"Structure: {mask.sum():,} of {mask.size:,} entries free"
    _draw(ax, np.where(mask, 1.0, np.nan), rows, columns, ListedColormap(["C0"]), title)
    ax.set_xlabel("state or measurement")
    return ax


def plot_gain(
    gain: Array, mask: Array, rows: Sequence[str], columns: Sequence[str], read: str, ax: Any
) -> Axes:
    """Colour the free entries by value. `read` is what a column stands for."""
    ax, largest = checked_axes(ax), abs(gain).max() or 1.0
    image = _draw(ax, np.where(mask, gain, np.nan), rows, columns, colormaps["RdBu_r"], "Gain K")
    image.set_clim(-largest, largest)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.035, 1)))
    ax.set_xlabel(read)
    if max(gain.shape) <= WRITTEN:
        _write(ax, gain, gain / largest, mask)
    return ax


def plot_terms(
    terms: dict[str, Array],
    allowed: dict[str, Array],
    rows: Sequence[str],
    columns: Sequence[str],
    read: str,
    ax: Any,
) -> Axes:
    """Draw gains side by side. Their units differ, so each is coloured against its own largest entry."""
    ax, mask = checked_axes(ax), np.hstack(list(allowed.values()))
    shares = np.hstack([each / (abs(each).max() or 1.0) for each in terms.values()])
    names = [*columns] * len(terms)
    image = _draw(ax, np.where(mask, shares, np.nan), rows, names, colormaps["RdBu_r"], "Terms")
    image.set_clim(-1, 1)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label="share of the term's largest")
    ax.set_xlabel(read)
    starts = len(columns) * np.arange(len(terms)) - 0.5
    ax.vlines(starts[1:], -0.5, len(rows) - 0.5, color="black", linewidth=2.5)
    headings = ax.secondary_xaxis("top")
    headings.set_ticks(starts + len(columns) / 2, list(terms))
    headings.tick_params(length=0)
    if max(mask.shape) <= WRITTEN:
        _write(ax, np.hstack(list(terms.values())), shares, mask)
    return ax


def _write(ax: Axes, values: Array, shares: Array, mask: Array) -> None:
    """Write the free entries into their cells, in white where the colour is dark."""
    size = "medium" if values.shape[1] <= 5 else "x-small"
    for i, j in np.argwhere(mask):
        colour = "white" if abs(shares[i, j]) > 0.6 else "black"
        ax.text(j, i, f"{values[i, j]:.3g}", ha="center", va="center", color=colour, fontsize=size)


def _draw(
    ax: Axes, values: Array, rows: Sequence[str], columns: Sequence[str], colours: Any, title: str
) -> AxesImage:
    """Draw a matrix with names on its sides. NaN stands for a forbidden entry."""
    height, width = values.shape
    cells, down, across = _pooled(values)
    image = ax.imshow(
        cells,
        cmap=colours.with_extremes(bad=FORBIDDEN),
        interpolation="nearest",
        aspect="auto",
        extent=(-0.5, across * cells.shape[1] - 0.5, down * len(cells) - 0.5, -0.5),
    )
    title += " (grey: not allowed)" if np.isnan(values).any() else ""
    title += f"\neach cell shows the largest of {down} x {across} entries" if down * across > 1 else ""
    ax.set(xlim=(-0.5, width - 0.5), ylim=(height - 0.5, -0.5), ylabel="control", title=title)
    ax.set_box_aspect(float(np.clip(height / width, 0.4, 1.2)))
    for axis, names in ((ax.xaxis, columns), (ax.yaxis, rows)):
        named = range(0, len(names), -(-len(names) // (NAMES if axis is ax.xaxis else NAMES * 2 // 3)))
        axis.set_ticks(
            named, [literal(names[k]) for k in named], fontsize="small" if len(named) > 8 else None
        )
        if len(names) <= 2 * NAMES:
            axis.set_ticks(np.arange(len(names) - 1) + 0.5, minor=True)
    ax.grid(False)
    ax.grid(True, which="minor", color="0.45", linewidth=0.4)
    ax.tick_params(which="minor", length=0)
    if width * max(map(len, columns)) > 40:
        ax.tick_params(axis="x", labelrotation=90)
    return image


def _pooled(values: Array) -> tuple[Array, int, int]:
    """Keep the entry of largest magnitude in each block. Plain resampling would lose a narrow band."""
    down, across = (-(-side // CELLS) for side in values.shape)
    rows, columns = np.arange(0, values.shape[0], down), np.arange(0, values.shape[1], across)
    high, low = (f.reduceat(f.reduceat(values, columns, axis=1), rows) for f in (np.fmax, np.fmin))
    return np.where(high >= -low, high, low), down, across
