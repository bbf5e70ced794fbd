"""The arguments of `plot_response` become closed loops from one input to some named signals."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._base.arrays import in_form, join, zeros
from ..._base.checks import suggestion, whole_number
from ..._loop.channels import Performance
from ..._loop.feedback import Feedback, Loop
from ..._loop.plant import Plant
from ..._loop.sets import hulls
from ..._loop.task import Task
from ..samples import closed


class Source(NamedTuple):
    """What moves: a "disturbance", a "load" that adds to a control, or the "setpoint" of a measurement."""

    kind: str
    position: int
    words: str


class Shown(NamedTuple):
    """A signal to draw. Its `group` is a field of `Labels`."""

    name: str
    group: str
    position: int


def read_source(disturbance: Any, setpoint: Any, task: Task) -> Source:
    """Check the arguments `disturbance` and `setpoint`."""
    labels, layout = task.labels, task.layout
    if setpoint is not None:
        if not (isinstance(disturbance, int) and disturbance == 0):
            raise ValueError("disturbance and setpoint are both given; plot one at a time")
        return _read_setpoint(setpoint, task)
    if not isinstance(disturbance, str):
        if (position := whole_number(disturbance, "disturbance")) >= len(labels.disturbances):
            raise ValueError(
                f"disturbance is {position}, but the plant has only {len(labels.disturbances)}, "
                "counted from 0"
            )
    elif disturbance in labels.disturbances:
        position = labels.disturbances.index(disturbance)
    elif disturbance in labels.controls:
        return Source("load", labels.controls.index(disturbance), f"a load at {disturbance}")
    else:
        choices = suggestion(disturbance, [*labels.disturbances, *labels.controls])
        raise ValueError(f"disturbance is {disturbance!r}, which the plant lacks. {choices}")
    if layout.transfer and not layout.disturbances:
        return Source("load", position, f"a load at {labels.controls[position]}")
    if any(position >= each.nominal.B1.shape[1] for each in hulls(task.plants)):
        raise ValueError(
            f"disturbance enters state {position}, which some scenarios lack; name a control, for a load "
            "there"
        )
    where = "" if layout.disturbances else f", which enters {labels.states[position]}"
    return Source("disturbance", position, labels.disturbances[position] + where)


def read_signals(signals: Any, source: Source, task: Task) -> list[Shown]:
    """Check the argument `signals`. For None, return those from which the largest are to be chosen."""
    groups = _groups(task)
    if signals is None:
        # Weights give outputs that bear the names of states or measurements, but not their values.
        group = "states" if task.layout.weights else "outputs"
        if source.kind == "setpoint" or group not in groups:
            group = "measurements"
        return [Shown(name, group, k) for k, name in enumerate(getattr(task.labels, group))]
    if not isinstance(signals, Iterable):
        raise TypeError(f"signals must be a name or a list of names, but is {signals!r}")
    names = [signals] if isinstance(signals, str) else list(signals)
    if not names:
        raise ValueError("signals is empty; name some states, controls or outputs, or leave it out")
    known = {
        name: Shown(name, group, k)
        for group in reversed(groups)
        for k, name in enumerate(getattr(task.labels, group))
    }
    for name in names:
        if isinstance(name, str) and name in known:
            continue
        if name in task.labels.states and not task.layout.transfer:
            raise ValueError(
                f"signals names the state {name!r}, but the scenarios differ in order; name an output"
            )
        raise ValueError(
            f"signals names {name!r}, which is no state, control, performance output or measurement. "
            + suggestion(name, list(known))
        )
    return [known[name] for name in names]


def experiment(
    plant: Plant, controller: Feedback, source: Source, shown: Sequence[Shown], discrete: bool
) -> Loop:
    """Return the closed loop from the source to the signals."""
    return closed(wired(plant, source, shown), controller, Performance(penalized=False), discrete)


def wired(plant: Plant, source: Source, shown: Sequence[Shown]) -> Plant:
    """Return the plant with the source for w, and the signals for z."""
    (n, m), p, like = plant.B2.shape, plant.C2.shape[0], plant.A
    column = slice(source.position, source.position + 1)
    if source.kind == "setpoint":
        B1, D11, D21 = zeros(n, 1, like), zeros(plant.C1.shape[0], 1, like), zeros(p, 1, like)
        read = -in_form(sparse.eye_array(p, 1, k=-source.position), plant.is_sparse)
    else:
        load = source.kind == "load"
        blocks = (plant.B2, plant.D12, plant.D22) if load else (plant.B1, plant.D11, plant.D21)
        B1, D11, D21 = (block[:, column] for block in blocks)
        read = D21
    # Each signal is a row on [x, the source, u].
    rows = {
        "states": sparse.eye_array(n, n + 1 + m, format="csr"),
        "controls": sparse.eye_array(m, n + 1 + m, k=n + 1, format="csr"),
        "outputs": sparse.csr_array(join([[plant.C1, D11, plant.D12]])),
        "measurements": sparse.csr_array(join([[plant.C2, D21, plant.D22]])),
    }
    starts = dict(zip(rows, np.cumsum([0, *(each.shape[0] for each in rows.values())]), strict=False))
    chosen = join([[each] for each in rows.values()])[[starts[each.group] + each.position for each in shown]]
    Z = in_form(chosen, plant.is_sparse)
    return plant._replace(B1=B1, C1=Z[:, :n], D11=Z[:, n : n + 1], D12=Z[:, n + 1 :], D21=read)


def _read_setpoint(setpoint: Any, task: Task) -> Source:
    if not isinstance(setpoint, str):
        raise TypeError(
            f"setpoint must be the name of a signal that the controller reads, but is {setpoint!r}"
        )
    read = [task.labels.measurements[k] for k in np.flatnonzero(task.mask.any(axis=0))]
    if setpoint not in read:
        raise ValueError(
            f"setpoint is {setpoint!r}, which the controller does not read. {suggestion(setpoint, read)}"
        )
    return Source("setpoint", task.labels.measurements.index(setpoint), f"the set point of {setpoint}")


def _groups(task: Task) -> list[str]:
    """Return the kinds of signal that mean the same for all plants, in the order of looking them up."""
    alike = len({each.nominal.order for each in hulls(task.plants)}) == 1
    if alike and not task.layout.transfer:
        return ["states", "controls", "outputs", "measurements"]
    return ["controls", "measurements"] if task.layout.weights else ["controls", "outputs", "measurements"]
