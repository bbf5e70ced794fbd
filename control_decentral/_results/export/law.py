"""A design's stations as difference equations, with limits and anti-windup."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy.signal import cont2discrete

from ..._base.arrays import Array
from ..._base.checks import numbers, suggestion
from ..._loop.stations import Station
from ..record import Record, station_matrices
from .anti_windup import tracking_gain

#: The methods of sampling, by python-control's names, and scipy's for them.
METHODS = {name: name for name in ("bilinear", "zoh", "foh", "euler", "backward_diff")} | {
    "tustin": "bilinear"
}
#: A measurement that is NaN, or not below this in size, counts as zero. Products of the others stay finite.
LARGEST = 1e150


class Law(NamedTuple):
    """One station: v = C x + D y, u = v within `limits` (low, high), and next x = A x + B y + L (u - v)."""

    station: Station
    A: Array
    B: Array
    C: Array
    D: Array
    L: Array
    limits: Array


def laws(record: Record, dt: float | bool, method: str, limits: Array) -> list[Law]:
    """Sample each station by itself, so that the structure is kept exactly."""
    found, stations = [], record.architecture.stations
    for station, matrices in zip(stations, station_matrices(record, stations), strict=True):
        A, B, C, D = matrices if record.task.discrete else _sampled(*matrices, dt=dt, method=method)
        own, L = limits[station.controls], np.zeros(C.T.shape)
        limited = np.isfinite(own).any(axis=1)
        L[:, limited] = tracking_gain(A, B, C[limited], D[limited])
        found.append(Law(station, A, B, C, D, L, own))
    return found


def assembled(stations: Sequence[Law], states: int, measurements: int, controls: int) -> list[Array]:
    """Return A, B, C, D and L of the whole controller."""
    shapes = (states, states), (states, measurements), (controls, states), (controls, measurements)
    matrices = [np.zeros(shape) for shape in (*shapes, (states, controls))]
    for law in stations:
        u, y, x = law.station
        for whole, part, places in zip(
            matrices, law[1:6], ((x, x), (x, y), (u, x), (u, y), (x, u)), strict=True
        ):
            whole[np.ix_(*places)] = part
    return matrices


def read_period(dt: Any, own: Any) -> float | bool:
    """Check the `dt` argument, for a design with the time base `own`."""
    if dt is None or (dt is True and own is True):
        if not own:
            raise ValueError("dt is missing: a design in continuous time needs a sampling period")
        return own
    if isinstance(dt, bool) or not isinstance(dt, Real):
        raise TypeError(f"dt must be a sampling period, but is {dt!r}")
    if not 0 < float(dt) < np.inf:
        raise ValueError(f"dt must be positive and finite, but is {dt}")
    if own and own is not True and not np.isclose(float(dt), own, rtol=1e-9, atol=0):
        raise ValueError(
            f"dt is {dt}, but the design is for dt={own}; leave it out, or design for that period"
        )
    return float(dt)


def read_method(method: Any) -> str:
    """Check the `method` argument."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method is {method!r}, which is not known. {suggestion(method, list(METHODS))}")
    return method


def read_limits(limits: Any, controls: Sequence[str]) -> Array:
    """Return the `limits` argument as a row (low, high) for each control."""
    found, place = (
        np.tile([-np.inf, np.inf], (len(controls), 1)),
        {name: k for k, name in enumerate(controls)},
    )
    if not (limits is None or isinstance(limits, Mapping)):
        raise TypeError(f"limits must be a dict from controls to (low, high), but is {limits!r}")
    for name, ends in (limits or {}).items():
        if name not in place:
            raise ValueError(f"limits names {name!r}, which is no control. {suggestion(name, controls)}")
        pair = numbers(ends, f"limits[{name!r}]")
        if pair.shape != (2,) or not (pair[0] <= 0 <= pair[1] and pair[0] < pair[1]):
            raise ValueError(
                f"limits[{name!r}] is {ends!r}, but must be (low, high) around 0, as deviations from the "
                "operating point; use inf for a side without a limit"
            )
        found[place[name]] = pair
    return found


def _sampled(*matrices: Array, dt: float, method: str) -> tuple[Array, ...]:
    if not (len(matrices[0]) and matrices[1].shape[1]):
        return np.eye(len(matrices[0])), *matrices[1:]
    try:
        found = cont2discrete(matrices, dt, METHODS[method])[:4]
    except np.linalg.LinAlgError:
        found = np.full(1, np.nan)
    if not all(np.isfinite(each).all() for each in found):
        raise ValueError(f"dt is {dt}, too long for an unstable pole of the controller; choose a shorter one")
    return found
