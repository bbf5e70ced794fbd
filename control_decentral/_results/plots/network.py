"""The stations' gains, drawn on the graph of the plant."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from scipy import sparse

from ..._base.arrays import Array, to_sparse
from ..._base.axes import checked_axes, literal
from ..._base.checks import counted, finite, listing
from ..._loop.stations import Station
from ..record import Record, station_systems
from .frequencies import frequency_axis, frequency_response
from .graph import network_of
from .placement import placed

#: Up to this many stations are named.
NAMED = 30
#: The colours are logarithmic if the gains span more than this factor, and then span at most the second.
WIDE, WIDEST = 20, 1e4
#: The frequencies at which a station's peak gain is sought.
POINTS = 40


def plot_network(record: Record, controls: Sequence[str], positions: Any, ax: Any) -> Axes:
    """Draw each station as a dot, coloured by its largest gain."""
    stations = record.architecture.stations
    if not stations:
        raise ValueError("the controller reads nothing, so it has no stations to draw")
    network = network_of(record)
    if positions is None:
        points = placed(network.coupling if network.coupling.nnz else network.communication)
    else:
        points = _read_positions(positions, stations, controls)
    ax, (gains, meaning), thin = checked_axes(ax), _gains(record), len(stations) > 300
    for edges, label, colour, style in (
        (network.coupling, "coupled by the plant", "0.65", "-"),
        (network.communication, "shared signals", "C3", ":"),
    ):
        if edges.nnz:
            ends = points[np.column_stack(sparse.triu(edges).nonzero())]
            look: dict[str, Any] = {"colors": colour, "linestyles": style, "linewidths": 0.4 if thin else 1.2}
            ax.add_collection(LineCollection(list(ends), label=label, zorder=1, **look))
    # The highest gains are drawn last, so that they stay in sight.
    order, size = np.argsort(gains), np.clip(8_000 / len(stations), 5, 160)
    dots = ax.scatter(*points[order].T, s=size, c=gains[order], norm=_scale(gains), linewidths=0, zorder=2)
    ax.figure.colorbar(dots, ax=ax, label=meaning)
    if len(stations) <= NAMED:
        for station, point in zip(stations, points, strict=True):
            name = literal(controls[station.controls[0]]) + ", ..." * (len(station.controls) > 1)
            ax.annotate(name, point, (0, 8), textcoords="offset points", ha="center", fontsize="x-small")
    ax.set(title=f"Gains of {counted(len(stations), 'station')}", xticks=[], yticks=[])
    ax.margins(0.08)
    ax.set_aspect("equal", "datalim")
    if network.coupling.nnz or network.communication.nnz:
        ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, fontsize="small", frameon=False)
    return ax


def _gains(record: Record) -> tuple[Array, str]:
    """Return one number for each station, and what it means."""
    architecture, dt = record.architecture, record.task.plants.dt
    if architecture.states and not architecture.terms:
        peaks = [
            abs(frequency_response(each, frequency_axis(np.linalg.eigvals(each.X), dt, POINTS), dt)).max()
            for each in station_systems(record, architecture.stations)
        ]
        return np.array(peaks), "largest gain found over frequency"
    gain = architecture.terms["kp"] if architecture.terms else record.verified.controller.D
    rows = abs(to_sparse(gain)).max(axis=1).toarray().ravel()
    largest = np.array([rows[each.controls].max() for each in architecture.stations])
    return largest, f"largest magnitude in {'kp' if architecture.terms else 'K'}"


def _scale(gains: Array) -> Normalize:
    """Gains that differ only by the solver's tolerance get one colour."""
    low, high = gains.min(), gains.max()
    if high > WIDE * low > 0:
        return LogNorm(max(low, high / WIDEST), high)
    return Normalize(min(low, 0.9 * high), high or 1.0)


def _read_positions(positions: Any, stations: Sequence[Station], controls: Sequence[str]) -> Array:
    if isinstance(positions, Mapping):
        named = [[controls[k] for k in each.controls if controls[k] in positions] for each in stations]
        if missing := [
            controls[each.controls[0]] for each, own in zip(stations, named, strict=True) if not own
        ]:
            raise ValueError(
                f"positions lacks {listing(missing)}; give (x, y) for one control of each station"
            )
        positions = [positions[own[0]] for own in named]
    points = finite(positions, "positions")
    if points.shape != (len(stations), 2):
        raise ValueError(
            f"positions must hold (x, y) for each of {counted(len(stations), 'station')}, but has the shape "
            f"{points.shape}"
        )
    return points
