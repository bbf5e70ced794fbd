"""The controller as its users write it: a gain matrix, PI and PID loops, or stations with their poles."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._base.checks import counted
from ..._base.tables import Table, abridged, grid, names_in_brief
from ..record import Record, station_matrices

#: A table of loops or stations keeps this many rows at each end, and a cell this many names or poles.
ROWS, LISTED = 10, 3


class Tuning(NamedTuple):
    """The words of a summary's title, its table, and the facts that say how to read that."""

    title: str
    table: Table
    facts: dict[str, str]


def tuning(record: Record, controls: Sequence[str], reads: Sequence[str]) -> Tuning:
    """Describe a controller by its own signal names."""
    architecture = record.architecture
    if architecture.kind == "Model":
        return _tunables(record)
    describe = _loops if architecture.terms else _stations if architecture.states else _gain
    return describe(record, controls, reads)


def _gain(record: Record, controls: Sequence[str], reads: Sequence[str]) -> Tuning:
    D, mask = record.verified.controller.D, record.task.mask
    read = "y" if record.task.layout.nmeas else "x"
    table = grid(controls, reads, lambda i, j: f"{0.0 - D[i, j]:.4g}" if mask[i, j] else ".")
    title = f"K in u = -K {read}, {np.count_nonzero(mask):,} of {mask.size:,} entries free"
    sign = f"u = -K {read} as in control.lqr; this system's D is -K: control.feedback needs sign=1."
    return Tuning(title, table, {"Sign": sign})


def _tunables(record: Record) -> Tuning:
    settings, table = record.architecture.settings, [["tunable", "value", "low", "high", "at a bound"]]
    for row in abridged(len(settings), ROWS):
        if row is None:
            table.append(["...", *[""] * 4])
            continue
        name, value, low, high = settings[row]
        table.append([name, f"{value:.4g}", f"{low:.4g}", f"{high:.4g}", settings[row].side or "-"])
    facts = {
        "Bounds": _bounds(record),
        "Sign": "This system and its stations map the signals to u: control.feedback needs sign=1.",
    }
    return Tuning(f"{counted(len(settings), 'tunable')}, {_size(record)}", table, facts)


def _bounds(record: Record) -> str:
    """Name the numbers that sit at a bound."""
    found = []
    for side in "low", "high":
        if names := [each.name for each in record.architecture.settings if each.side == side]:
            found.append(f"At the {side} end: {names_in_brief(names)}.")
    return " ".join([*found, "Wider bounds may lower the cost."] if found else [])


def _loops(record: Record, controls: Sequence[str], reads: Sequence[str]) -> Tuning:
    architecture, derivative = record.architecture, record.architecture.kind == "PID"
    pairs = sorted((i, j) for each in architecture.stations for i in each.controls for j in each.reads)
    heading = ["control", "signal", "gain kp", "integral time Ti", "derivative time Td", "ki", "kd"]
    table, opposed = [heading], False
    for row in abridged(len(pairs), ROWS):
        if row is None:
            table.append(["...", *[""] * 6])
            continue
        i, j = pairs[row]
        kp, ki, kd = (float(architecture.terms[name][i, j]) for name in ("kp", "ki", "kd"))
        times = [f"{kp / ki:.4g}" if kp and ki else "-", f"{kd / kp:.4g}" if kp and kd else "-"]
        gains = [f"{each:.4g}" if each else "-" for each in (ki, kd)]
        table.append([controls[i], reads[j], f"{kp:.4g}", *times, *gains])
        opposed = opposed or min(kp * ki, kp * kd) < 0
    if not derivative:
        table = [[*row[:4], row[5]] for row in table]
    positive = "'ti': (0, None)" + ", 'td': (0, None)" * derivative
    reading = [
        "Each control is the sum of its rows." * (len(pairs) > len({i for i, _ in pairs})),
        "A dash is a term that the row lacks." * any("-" in row[2:] for row in table),
        "A negative time is a term whose sign is opposite to that of kp;" * opposed,
        f"{architecture.kind}(bounds={{{positive}}}) rules that out." * opposed,
    ]
    facts = {
        "Law": " ".join([*_law(record), *filter(None, reading)]),
        "Bounds": _bounds(record),
        "Sign": "This system maps the signals to u, with set points of zero: control.feedback needs sign=1.",
    }
    return Tuning(f"{architecture.kind}, {_size(record)}", table, facts)


def _law(record: Record) -> list[str]:
    """Return the formula of one row, and what its symbols mean."""
    lags, dt = record.architecture.lags, record.task.plants.dt
    fast = f"1 + Td s / ({lags['filter']:.6g} s + 1)" if "filter" in lags else "1"
    if "rolloff" in lags:
        fast = f"{f'({fast})' if 'filter' in lags else fast} / ({lags['rolloff']:.6g} s + 1)"
    terms = "ki = kp / Ti and kd = kp Td" if "filter" in lags else "and ki = kp / Ti"
    unit = "samples" if dt is True else "the plant's unit of time"
    sentences = [
        f"u = kp [{fast} + 1 / (Ti s)] e.",
        f"Here e = set point - signal, {terms}.",
        f"Times are in {unit}.",
    ]
    if dt:
        sentences.append(f"In discrete time, 1 / s stands for {float(dt):.6g} / (z - 1).")
    if dt and lags:
        sentences.append(f"A lag 1 / (T s + 1) is (1 - a) / (z - a), with a = exp(-{float(dt):.6g} / T).")
    if dt and "filter" in lags:
        sentences.append("The derivative s / (T s + 1) is (1 - that lag) / T.")
    return sentences


def _stations(record: Record, controls: Sequence[str], reads: Sequence[str]) -> Tuning:
    stations, discrete = record.architecture.stations, record.task.discrete
    matrices = list(station_matrices(record, stations))
    poles = [np.linalg.eigvals(each[0]) for each in matrices]
    table = [["controls", "signals", "order", "direct term", f"poles in {'z' if discrete else 's'}"]]
    for k in abridged(len(stations), ROWS):
        if k is None:
            table.append(["...", *[""] * 4])
            continue
        drives = names_in_brief([controls[i] for i in stations[k].controls], LISTED)
        signals = names_in_brief([reads[j] for j in stations[k].reads], LISTED)
        table.append(
            [drives, signals, str(len(poles[k])), "yes" if matrices[k][3].any() else "no", _poles(poles[k])]
        )
    unstable = [
        controls[station.controls[0]]
        for station, own in zip(stations, poles, strict=True)
        if (abs(own) > 1 if discrete else own.real > 0).any()
    ]
    caution = (
        f"Unstable on its own: the station of {names_in_brief(unstable)}. "
        "Its states grow while its loop is open, or its actuator saturates."
    )
    facts = {
        "Caution": caution if unstable else "",
        "Sign": "This system and its stations map the signals to u: control.feedback needs sign=1.",
    }
    return Tuning(f"fixed order, {_size(record)}", table, facts)


def _poles(poles: Array) -> str:
    """List the poles from the right to the left, with a complex pair as one."""
    upper = sorted(poles[poles.imag >= 0], key=lambda pole: -pole.real)
    words = [f"{pole.real:.4g}" + (f" +/- {pole.imag:.4g}j" if pole.imag else "") for pole in upper]
    return ", ".join(words[:LISTED]) + ", ..." * (len(words) > LISTED) or "-"


def _size(record: Record) -> str:
    stations, states = record.architecture.stations, record.architecture.states
    return f"{counted(len(stations), 'station')} with {counted(len(states), 'state')} in all"
