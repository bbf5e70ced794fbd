"""A signal's name becomes the channel from w to it."""

import numpy as np

from .._base.checks import finite, suggestion
from .._loop.channels import Channel, Output, Signal
from .._loop.ports import Ports
from .._loop.sets import hulls

#: An output that the weights have replaced is compared at this many plants of a parametrized model.
_COMPARED = 16


def signal_channel(name: str, ports: Ports) -> Channel:
    """Return the channel of a control, a state or an output of the user's system, looked up in that order."""
    task, sys, nothing = ports.task, ports.systems[0], np.zeros(0)
    labels, layout = task.labels, task.layout
    states = () if layout.transfer else labels.states
    if name in labels.controls:
        return Signal(nothing, nothing, np.eye(labels.controls.index(name) + 1)[-1])
    if name in states:
        if any(each.nstates != sys.nstates for each in ports.systems):
            raise ValueError(
                f"signal of MaxRMS is the state {name!r}, but the scenarios differ in order; name an output"
            )
        return Signal(np.r_[np.zeros(states.index(name)), 1.0], nothing, nothing)
    if name not in sys.output_index:
        choices = list(dict.fromkeys([*labels.controls, *states, *sys.output_labels]))
        raise ValueError(
            f"signal of MaxRMS is {name!r}, which is no control, state or output. {suggestion(name, choices)}"
        )
    index, first = sys.output_index[name], sys.noutputs - layout.nmeas
    channel = (
        _replaced_output(name, ports)
        if layout.weights and index < first
        else Output(index - first * (index >= first), index >= first)
    )
    if not task.discrete and any(
        abs(channel.apply(each.sizes(False)).D11).any() for each in hulls(task.plants)
    ):
        raise ValueError(
            f"signal of MaxRMS is {name!r}, which carries white noise, so its RMS is infinite in "
            "continuous time; limit a state, or an output without the noise"
        )
    return channel


def _replaced_output(name: str, ports: Ports) -> Signal:
    """Return an output that Q and R have replaced.

    The set holds it only if it is the same for every plant.
    """
    sys, layout = ports.systems[0], ports.task.layout
    others = [*ports.systems, *ports.sampled(_COMPARED)]
    index = sys.output_index[name]
    rows = [finite(np.r_[each.C[index], each.D[index]], "sys.C and sys.D") for each in others]
    if not all(row.shape == rows[0].shape and np.allclose(row, rows[0], rtol=1e-9, atol=0) for row in rows):
        raise ValueError(
            f"signal of MaxRMS is the output {name!r}, whose row of C or D varies over the set, and the "
            "weights Q and R replace the outputs; write the cost as outputs of sys, and leave the weights out"
        )
    states, direct = np.split(rows[0], [sys.nstates])
    return Signal(states, direct[list(layout.disturbances)], direct[list(layout.controls)])
