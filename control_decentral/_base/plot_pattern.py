"""Pictures of a structure, of a gain, and of the terms of PI and PID loops."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.image import AxesImage

from .arrays import Array, Matrix
from .axes import checked_axes, literal

#: A side has at most this many cells, so that each is a few pixels wide, and this many names.
CELLS, NAMES = 120, 24
#: Values are written into the cells of a gain with at most this many rows and columns.
WRITTEN = 10
FORBIDDEN = "0.72"


class _Entries(NamedTuple):
    """The entries of a matrix that are allowed, and so get a colour."""

    rows: Array
    columns: Array
    values: Array


def plot_structure(mask: Array, rows: Sequence[str], columns: Sequence[str], ax: Any) -> Axes:
    """Draw the free entries in colour."""
    ax, title = checked_axes(ax), f"Structure: {mask.sum():,} of {mask.size:,} entries free"
    _draw(ax, _entries(mask, mask), rows, columns, ListedColormap(["C0"]), title)
    ax.set_xlabel("state or measurement")
    return ax


def plot_gain(
    gain: Matrix, mask: Array, rows: Sequence[str], columns: Sequence[str], read: str, ax: Any
) -> Axes:
    """Colour the free entries by value. `read` is what a column stands for."""
    ax, entries = checked_axes(ax), _entries(gain, mask)
    image = _draw(ax, entries, rows, columns, colormaps["RdBu_r"], "Gain K")
    image.set_clim(-_largest(entries), _largest(entries))
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.035, 1)))
    ax.set_xlabel(read)
    if max(mask.shape) <= WRITTEN:
        _write(ax, entries, len(columns))
    return ax


def plot_terms(
    terms: dict[str, tuple[Matrix, Matrix]], rows: Sequence[str], columns: Sequence[str], read: str, ax: Any
) -> Axes:
    """Draw gains, each with its mask, side by side. Their units differ, so each has its own scale."""
    ax, width, parts = checked_axes(ax), len(columns), [_entries(*each) for each in terms.values()]
    parts = [each._replace(columns=each.columns + k * width) for k, each in enumerate(parts)]
    shares = [each._replace(values=each.values / _largest(each)) for each in parts]
    joined = _Entries(*map(np.concatenate, zip(*shares, strict=True)))
    image = _draw(ax, joined, rows, [*columns] * len(terms), colormaps["RdBu_r"], "Terms")
    image.set_clim(-1, 1)
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.035, 1)), label="share of the term's largest")
    ax.set_xlabel(read)
    starts = width * np.arange(len(terms)) - 0.5
    ax.vlines(starts[1:], -0.5, len(rows) - 0.5, color="black", linewidth=2.5)
    headings = ax.secondary_xaxis("top")
    headings.set_ticks(starts + width / 2, list(terms))
    headings.tick_params(length=0)
    if max(len(rows), width * len(terms)) <= WRITTEN:
        for each in parts:
            _write(ax, each, width * len(terms))
    return ax


def _entries(matrix: Matrix, mask: Matrix) -> _Entries:
    rows, columns = mask.nonzero()
    return _Entries(rows, columns, np.asarray(matrix[rows, columns], float) if len(rows) else np.zeros(0))


def _largest(entries: _Entries) -> float:
    return abs(entries.values).max(initial=0) or 1.0


def _write(ax: Axes, entries: _Entries, width: int) -> None:
    """Write values into their cells, in white where the colour is dark."""
    size, dark = "medium" if width <= 6 else "x-small", 0.6 * _largest(entries)
    for i, j, value in zip(*entries, strict=True):
        colour = "white" if abs(value) > dark else "black"
        ax.text(j, i, f"{value:z.3g}", ha="center", va="center", color=colour, fontsize=size)


def _draw(
    ax: Axes, entries: _Entries, rows: Sequence[str], columns: Sequence[str], colours: Any, title: str
) -> AxesImage:
    """Draw a matrix with names on its sides."""
    height, width = len(rows), len(columns)
    cells, down, across = _pooled(entries, height, width)
    image = ax.imshow(
        cells,
        cmap=colours.with_extremes(bad=FORBIDDEN),
        interpolation="nearest",
        aspect="auto",
        extent=(-0.5, across * cells.shape[1] - 0.5, down * len(cells) - 0.5, -0.5),
    )
    title += " (grey: not allowed)" if len(entries.values) < height * width else ""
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


def _pooled(entries: _Entries, height: int, width: int) -> tuple[Array, int, int]:
    """Keep the entry of largest magnitude in each block, or NaN.

    Plain resampling would lose a narrow band.
    """
    down, across = -(-height // CELLS), -(-width // CELLS)
    cells, rising = (
        np.full((-(-height // down), -(-width // across)), np.nan),
        np.argsort(abs(entries.values)),
    )
    # Of several values for one cell, the last is kept.
    cells[entries.rows[rising] // down, entries.columns[rising] // across] = entries.values[rising]
    return cells, down, across
