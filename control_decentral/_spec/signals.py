"""The user's names for signals become the inputs and the outputs of a channel."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from .._base.arrays import Array
from .._base.checks import finite, suggestion
from .._loop.channels import Channel, Inputs, Output, Outputs, Signal, padded
from .._loop.ports import Ports
from .._loop.sets import hulls

#: An output that the weights have replaced is compared at this many plants of a parametrized model.
_COMPARED = 16

Rows = TypeVar("Rows", Inputs, Outputs)


def read_names(names: Any, subject: str) -> tuple[str, ...]:
    """Check one name, or several."""
    found = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if not all(isinstance(each, str) for each in found):
        raise TypeError(f"{subject} must be a name or a list of names, but is {names!r}")
    if not found or len(set(found)) < len(found):
        raise ValueError(f"{subject} must name at least one signal, and none twice, but is {names!r}")
    return tuple(map(str, found))


def shown_names(names: Sequence[str]) -> str:
    """Show names as a user would write them."""
    return repr(names[0] if len(names) == 1 else list(names))


def breaks(names: Sequence[str], ports: Ports, subject: str, offset: float) -> tuple[Inputs, Outputs]:
    """Open the loop at some controls and measurements. Each output takes `offset` times its own input too."""
    labels = ports.task.labels
    for name in names:
        _require_among(name, [*labels.controls, *labels.measurements], subject, "control or measurement")
    loads = _selection(names, labels.controls)
    return breaks_at(
        loads, _selection(names, labels.measurements) * ~loads.any(axis=1, keepdims=True), offset
    )


def breaks_at(loads: Array, noise: Array, offset: float) -> tuple[Inputs, Outputs]:
    """Do what `breaks` does, for rows that select the controls and the measurements."""
    none = loads[:, :0]
    return Inputs(none, loads, noise), Outputs(none, loads, none, noise, offset * np.eye(len(loads)))


def named_inputs(names: Sequence[str], ports: Ports, subject: str) -> Inputs:
    """Return the inputs at some disturbances, controls and measurements, looked up in that order."""
    labels, found = ports.task.labels, list[Array]()
    kinds = labels.disturbances, labels.controls, labels.measurements
    for name in names:
        _require_among(
            name, [each for kind in kinds for each in kind], subject, "disturbance, control or measurement"
        )
    for kind in kinds:
        found.append(_selection(names, kind))
        names = ["" if name in kind else name for name in names]
    if found[0].any() and not (ports.task.layout.disturbances or ports.task.layout.transfer):
        _require_one_order(ports, f"{subject} names a disturbance that enters a state")
    return Inputs(*found)


def named_outputs(names: Sequence[str], inputs: Inputs, ports: Ports, subject: str) -> Outputs:
    """Return some controls, states, outputs and measurements, looked up in that order.

    A measurement comes before a state of its name where it is the same signal, or is one of the `inputs`.
    """
    labels, rows, none = ports.task.labels, [], np.zeros((1, 0))
    noisy = {labels.measurements[index] for index in np.flatnonzero(inputs.noise.any(axis=0))}
    for name in names:
        row = Outputs(none, none, none, none, none)
        if name in labels.controls:
            row = row._replace(controls=_selection([name], labels.controls))
        elif name in (noisy if ports.task.layout.nmeas else labels.measurements):
            row = row._replace(measurements=_selection([name], labels.measurements))
        elif isinstance(found := _named_signal(name, ports, subject), Output):
            unit = np.eye(1, found.index + 1, found.index)
            row = row._replace(measurements=unit) if found.measured else row._replace(performance=unit)
        else:
            # An output of the plant feels the loads that are added to the controls.
            direct = _product(found.noise, inputs.disturbances) + _product(found.controls, inputs.loads)
            row = row._replace(states=found.states[None], controls=found.controls[None], direct=direct[None])
        rows.append(row)
    return joined(rows)


def joined(parts: Sequence[Rows]) -> Rows:
    """Put the rows of several inputs, or of several outputs, below each other."""
    stacks = []
    for blocks in zip(*parts, strict=True):
        width = max(each.shape[1] for each in blocks)
        stacks.append(np.vstack([padded(each, width) for each in blocks]))
    return type(parts[0])(*stacks)


def signal_channel(name: str, ports: Ports) -> Channel:
    """Return the channel from w to a control, a state or an output, looked up in that order."""
    task, nothing = ports.task, np.zeros(0)
    if name in task.labels.controls:
        return Signal(nothing, nothing, _selection([name], task.labels.controls)[0])
    channel = _named_signal(name, ports, "signal of MaxRMS")
    if not task.discrete and any(
        abs(channel.apply(each.sizes(False)).D11).any() for each in hulls(task.plants)
    ):
        raise ValueError(
            f"signal of MaxRMS is {name!r}, which carries white noise, so its RMS is infinite in "
            "continuous time; limit a state, or an output without the noise"
        )
    return channel


def _named_signal(name: str, ports: Ports, subject: str) -> Output | Signal:
    """Return a state or an output of the user's system, looked up in that order."""
    sys, labels, layout = ports.systems[0], ports.task.labels, ports.task.layout
    states = () if layout.transfer else labels.states
    _require_among(name, [*labels.controls, *states, *sys.output_labels], subject, "control, state or output")
    if name in states:
        _require_one_order(ports, f"{subject} is the state {name!r}")
        return Signal(np.r_[np.zeros(states.index(name)), 1.0], np.zeros(0), np.zeros(0))
    index, first = sys.output_index[name], sys.noutputs - layout.nmeas
    if layout.weights and index < first:
        return _replaced_output(name, ports, subject)
    return Output(index - first * (index >= first), index >= first)


def _require_among(name: str, known: Sequence[str], subject: str, kinds: str) -> None:
    if name not in known:
        choices = list(dict.fromkeys(known))
        raise ValueError(f"{subject} is {name!r}, which is no {kinds}. {suggestion(name, choices)}")


def _require_one_order(ports: Ports, fault: str) -> None:
    if len({each.nstates for each in ports.systems}) > 1:
        raise ValueError(f"{fault}, but the scenarios differ in order; name an output")


def _selection(names: Sequence[str], known: Sequence[str]) -> Array:
    """Return a row for each name, with a 1 where it stands among the known ones."""
    return (np.array(names, str)[:, None] == np.array(known, str)).astype(float)


def _product(row: Array, inputs: Array) -> Array:
    width = min(len(row), inputs.shape[1])
    return inputs[:, :width] @ row[:width]


def _replaced_output(name: str, ports: Ports, subject: str) -> Signal:
    """Return an output that Q and R have replaced.

    The set holds it only if it is the same for every plant.
    """
    sys, layout = ports.systems[0], ports.task.layout
    others = [*ports.systems, *ports.sampled(_COMPARED)]
    index = sys.output_index[name]
    rows = [finite(np.r_[each.C[index], each.D[index]], "sys.C and sys.D") for each in others]
    if not all(row.shape == rows[0].shape and np.allclose(row, rows[0], rtol=1e-9, atol=0) for row in rows):
        raise ValueError(
            f"{subject} is the output {name!r}, whose row of C or D varies over the set, and the "
            "weights Q and R replace the outputs; write the cost as outputs of sys, and leave the weights out"
        )
    states, direct = np.split(rows[0], [sys.nstates])
    return Signal(states, direct[list(layout.disturbances)], direct[list(layout.controls)])
