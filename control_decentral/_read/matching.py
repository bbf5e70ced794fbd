"""A controller that is to be analysed is matched to the signals of a system."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from control import ControlDimension, StateSpace, TransferFunction

from .._base.arrays import Array, Matrix, to_dense
from .._base.checks import counted, finite, listing
from .._loop.feedback import Feedback
from .._loop.task import Task
from .._realize.transfer import integrated_inputs, realized
from .._spec.model import Model
from .._spec.system import measurement_names, require_system, require_time_base, signal_names
from .models import is_transfer


class Matched(NamedTuple):
    """A controller in the order of a system's signals, and the positions of the inputs that it drives.

    `integrated` marks the measurements that it integrates, where a transfer function's coefficients tell.
    """

    controller: Feedback
    controls: tuple[int, ...]
    integrated: Array | None = None


def own_weights(
    design: Task, names: tuple[Sequence[str], Sequence[str]], sys: Any, given: tuple[Any, ...]
) -> Any:
    """Fill in the Q, R and N that are not given with those of a design, in the order of the system's signals.

    Its controller now reads `names[0]` and drives `names[1]`.
    """
    if not isinstance(sys, TransferFunction | Model):
        require_system(sys, "sys")
    weights, layout = dict(zip("QRN", given, strict=True)), design.layout
    if not layout.weights or not (weights["Q"] is None or weights["R"] is None):
        return given
    if layout.transfer != is_transfer(sys):
        kinds = "outputs" if layout.transfer else "states"
        raise ValueError(
            f"gain was designed with weights on the {kinds} of another kind of system than sys; give Q and R"
        )
    if layout.transfer:
        weighted = _order(names[0], sys.output_labels, "measurements")
    else:
        weighted = _order(design.labels.states if layout.nmeas else names[0], sys.state_labels, "states")
    rows = np.argsort(_positions(names[1], sys))
    for name, axes in (("Q", (weighted, weighted)), ("R", (rows, rows)), ("N", (weighted, rows))):
        if weights[name] is None and (weight := layout.weights.get(name)) is not None:
            weights[name] = _permuted(weight, *axes)
    return tuple(weights.values())


def by_name(system: StateSpace, penalty: Matrix, sys: StateSpace, nmeas: int) -> Matched:
    """Match a controller whose signals must have the names of the system's."""
    require_time_base(system.dt, sys.dt, "gain")
    columns = _order(
        system.input_labels, measurement_names(sys, nmeas), "measurements" if nmeas else "states"
    )
    return _matched(system, columns, _positions(system.output_labels, sys), to_dense(penalty))


def from_elsewhere(system: StateSpace | TransferFunction, sys: StateSpace, nmeas: int) -> Matched:
    """Match any linear controller: by the names that its user has given it, and else by position."""
    integrated = None
    if isinstance(system, TransferFunction):
        system, integrated = realized(system, "gain", minimal=True), integrated_inputs(system)
    if system.nstates or system.dt:
        require_time_base(system.dt, sys.dt, "gain")
    columns, positions = signal_order(system, sys, nmeas)
    matched = _matched(system, columns, positions, np.zeros((0, system.nstates)))
    return matched if integrated is None else matched._replace(integrated=integrated[columns])


def signal_order(system: StateSpace | Model, sys: StateSpace, nmeas: int) -> tuple[Array, Array]:
    """Return the controller's input for each measurement, and the input of `sys` that each output drives."""
    reads, kind = measurement_names(sys, nmeas), "measurement" if nmeas else "state"
    if system.ninputs != len(reads) or not 0 < system.noutputs <= sys.ninputs:
        remedy = f"set nmeas={system.ninputs} to feed back the last outputs of sys, or " * (
            not nmeas and system.ninputs <= sys.noutputs
        )
        raise ControlDimension(
            f"gain has {counted(system.ninputs, 'input')} and {counted(system.noutputs, 'output')}, but "
            f"sys has {counted(len(reads), kind)} and {counted(sys.ninputs, 'input')}; {remedy}give a "
            f"system from each {kind} to the controls"
        )
    columns, positions = np.arange(len(reads)), np.arange(sys.ninputs - system.noutputs, sys.ninputs)
    if _is_named(system.input_labels, "u") and set(system.input_labels) & set(reads):
        columns = _order(system.input_labels, reads, f"{kind}s")
    if _is_named(system.output_labels, "y") and set(system.output_labels) & set(sys.input_labels):
        positions = _positions(system.output_labels, sys)
    return columns, positions


def _matched(system: StateSpace, columns: Array, positions: Array, penalty: Array) -> Matched:
    (A, B, C, D), rows = (finite(getattr(system, key), "gain") for key in "ABCD"), np.argsort(positions)
    controller = Feedback(A, B[:, columns], C[rows], D[np.ix_(rows, columns)], penalty)
    return Matched(controller, tuple(positions[rows].tolist()))


def _is_named(labels: Sequence[str], prefix: str) -> bool:
    return list(labels) != [f"{prefix}[{index}]" for index in range(len(labels))]


def _positions(drives: Sequence[str], sys: Any) -> Array:
    place = {name: index for index, name in enumerate(sys.input_labels)}
    if missing := [name for name in drives if name not in place]:
        raise ValueError(
            f"gain drives {listing(missing)}, but the inputs of sys are {listing(sys.input_labels)}; give "
            "them the same names, or pass the matrix gain.gain for the last inputs of sys"
        )
    return np.array([place[name] for name in drives])


def _order(ours: Sequence[str], theirs: Sequence[str], kind: str) -> Array:
    """Return where each of the system's names stands among the controller's."""
    ours, theirs = signal_names(ours), signal_names(theirs)
    if set(ours) != set(theirs):
        raise (ValueError if len(ours) == len(theirs) else ControlDimension)(
            f"gain was designed for the {kind} {listing(ours)}, but those of sys are {listing(theirs)}; give "
            "them the same names, or pass the matrix gain.gain to match them by position"
        )
    place = {name: index for index, name in enumerate(ours)}
    return np.array([place[name] for name in theirs])


def _permuted(weight: Array, rows: Array, columns: Array) -> Array:
    if weight.ndim == 2:
        return weight[np.ix_(rows, columns)]
    return weight[rows if len(weight) == len(rows) else columns] if weight.ndim else weight
