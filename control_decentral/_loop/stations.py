"""The parts of a controller that are deployed apart, and the terms of a PI or PID controller."""

import math
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, Matrix


class Station(NamedTuple):
    """The controls that one station drives, the measurements that it reads, and its states, as indices."""

    controls: Array
    reads: Array
    states: Array


class Setting(NamedTuple):
    """A number that a design has chosen, and the bounds that it had."""

    name: str
    value: float
    low: float
    high: float

    @property
    def side(self) -> str:
        """Which bound it sits at, if any: "low", "high", or "fixed" at both."""
        at_low, at_high = (math.isclose(self.value, end, rel_tol=1e-12) for end in (self.low, self.high))
        return "fixed" if at_low and at_high else "low" if at_low else "high" if at_high else ""


class Architecture(NamedTuple):
    """What a controller is made of, beyond its matrices.

    `kind` is "static", "Order", "Model", "PI" or "PID". For the last two, `terms` holds kp, ki and kd, and
    `lags` the time constants "rolloff" and "filter" that are in use. `settings` are the tunables of a model,
    or the terms that have bounds.
    """

    kind: str
    stations: tuple[Station, ...]
    states: tuple[str, ...]
    terms: dict[str, Matrix]
    lags: dict[str, float]
    settings: tuple[Setting, ...] = ()


def stations_of(mask: Array) -> list[Station]:
    """Group the controls whose rows are equal and not empty, in the order of their first.

    None has states yet.
    """
    groups: dict[bytes, list[int]] = {}
    for control, row in enumerate(np.packbits(mask, axis=1)):
        if row.any():
            groups.setdefault(row.tobytes(), []).append(control)
    return [
        Station(np.array(each), np.flatnonzero(mask[each[0]]), np.zeros(0, int)) for each in groups.values()
    ]
