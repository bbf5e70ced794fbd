"""A structure or a gain is matched to the signals of a system."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from control import ControlDimension, InputOutputSystem, StateSpace

from .._base.arrays import Array
from .._base.checks import counted, finite, listing, suggestion, whole_number
from .._base.labelled import Names, is_positional, order, read_names
from .._base.wrapper import unwrapped
from .._spec.structure import Structure, in_order
from .._spec.system import measurement_names


def read_structure(
    structure: Any, sys: StateSpace, ncon: Any, nmeas: int
) -> tuple[Structure, tuple[int, ...]]:
    """Return the structure in any of its forms as a `Structure`, and the positions of its controls."""
    if isinstance(structure, Mapping):
        structure, controls = _from_names(structure, sys, nmeas)
    else:
        if structure is None or isinstance(structure, str):
            raise TypeError(
                "structure must be a 0/1 matrix, a dict of signal names or a Structure, but is "
                f"{structure!r}; a matrix of ones lets every control read every state"
            )
        structure = structure if isinstance(structure, Structure) else Structure(structure)
        names = unwrapped(structure).names
        controls = _controls(structure.mask.shape, names, sys, nmeas, "structure")
        structure = in_order(structure, _input_names(sys, controls), measurement_names(sys, nmeas))
    if ncon is not None and whole_number(ncon, "ncon") != len(controls):
        raise ControlDimension(
            f"ncon is {ncon}, but structure describes {counted(len(controls), 'control')}; "
            "make them agree, or leave ncon out"
        )
    return structure, controls


def read_gain(gain: Any, sys: StateSpace, nmeas: int) -> tuple[Array, tuple[int, ...]]:
    """Return a copy of the gain, and the positions of its controls."""
    if isinstance(gain, InputOutputSystem):
        raise TypeError(
            "gain must be a matrix, a StateSpace or a TransferFunction, but is of type "
            f"{type(gain).__name__}; pass a linear controller"
        )
    matrix = np.atleast_2d(finite(gain, "gain"))
    rows, columns = read_names(gain, "gain")
    controls = _controls(matrix.shape, (rows, columns), sys, nmeas, "gain")
    matrix = matrix[order(rows, _input_names(sys, controls), "gain", "row")]
    matrix = matrix[:, order(columns, measurement_names(sys, nmeas), "gain", "column")]
    return np.ascontiguousarray(matrix), controls


def group_labels(structure: Structure, states: int) -> Array | None:
    """Return the user's Lyapunov groups as one label a state."""
    groups = structure.lyapunov_groups
    if groups is None:
        return None
    members = np.concatenate(groups)
    if len(members) != states:
        raise ControlDimension(
            f"the lyapunov_groups of structure hold {counted(len(members), 'state')}, but sys has {states}; "
            "put each state into exactly one group"
        )
    labels = np.empty(states, dtype=int)
    labels[members] = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    return labels


def _controls(
    shape: tuple[int, ...], names: tuple[Names, Names], sys: StateSpace, nmeas: int, name: str
) -> tuple[int, ...]:
    """Return the positions of the inputs that the rows name, or of the last inputs if they have no labels."""
    rows, columns = names
    if rows and columns and set(columns) <= set(sys.input_labels) and not set(rows) & set(sys.input_labels):
        raise ValueError(
            f"{name} looks transposed, as its columns are named after inputs; pass its transpose"
        )
    signals = measurement_names(sys, nmeas)
    rows = None if is_positional(rows, sys.input_labels) else rows
    controls = _positions(rows or (), sys.input_index, "an input", sys, name)
    if columns and not is_positional(columns, signals):
        _positions(columns, dict.fromkeys(signals, 0), "a measurement" if nmeas else "a state", sys, name)
        order(columns, signals, name, "column")
    last = _last_inputs(shape, sys, nmeas, name)
    return tuple(sorted(controls)) or last


def _input_names(sys: StateSpace, positions: tuple[int, ...]) -> list[str]:
    names = sys.input_labels
    return [names[position] for position in positions]


def _last_inputs(shape: tuple[int, ...], sys: StateSpace, nmeas: int, name: str) -> tuple[int, ...]:
    width, kind = len(measurement_names(sys, nmeas)), "measurement" if nmeas else "state"
    if len(shape) == 2 and shape[1] == width and 0 < shape[0] <= sys.ninputs:
        return tuple(range(sys.ninputs - shape[0], sys.ninputs))
    remedy = f"give a matrix with {counted(width, 'column')} and at most {counted(sys.ninputs, 'row')}"
    if len(shape) == 2 and shape[0] == width and 0 < shape[1] <= sys.ninputs:
        remedy = "it looks transposed: pass its transpose"
    elif not nmeas and shape[-1] != width and 0 < shape[-1] <= sys.noutputs:
        remedy += f", or set nmeas={shape[-1]} to feed back the last outputs of sys"
    raise ControlDimension(
        f"{name} has shape {shape}, but needs a row for each control and a column for each {kind}, and sys "
        f"has {counted(sys.ninputs, 'input')} and {counted(width, kind)}; {remedy}"
    )


def _from_names(reads: Mapping[Any, Any], sys: StateSpace, nmeas: int) -> tuple[Structure, tuple[int, ...]]:
    if not reads:
        raise ValueError(
            f"structure is empty; name each control among the inputs {listing(sys.input_labels)}"
        )
    kind = "a measurement" if nmeas else "a state"
    column = {name: index for index, name in enumerate(measurement_names(sys, nmeas))}
    controls = sorted(zip(_positions(reads, sys.input_index, "an input", sys), reads.values(), strict=True))
    mask = np.zeros((len(controls), len(column)), dtype=bool)
    for row, (position, names) in enumerate(controls):
        if not isinstance(names, Iterable):
            raise TypeError(
                f"structure[{sys.input_labels[position]!r}] must be a list of signal names, but is "
                f"{names!r}; use [] for a control that reads nothing"
            )
        mask[row, _positions([names] if isinstance(names, str) else names, column, kind, sys)] = True
    return Structure(mask), tuple(position for position, _ in controls)


def _positions(
    names: Iterable[Any], known: Mapping[str, int], kind: str, sys: StateSpace, argument: str = "structure"
) -> Sequence[int]:
    positions = []
    for name in names:
        if not isinstance(name, str) or name not in known:
            advice = _other_role(name, kind, sys) or suggestion(name, list(known))
            raise ValueError(f"{argument} names {name!r}, which is not {kind} of sys. {advice}")
        positions.append(known[name])
    return positions


def _other_role(name: Any, kind: str, sys: StateSpace) -> str:
    """Return the remedy for a name that is no misspelling, or nothing."""
    if not isinstance(name, str):
        return ""
    if kind == "an input":
        if name in sys.state_index or name in sys.output_index:
            return (
                f"Each key is a control, among {listing(sys.input_labels)}, and its value lists what "
                "that control reads."
            )
        if sys.input_labels == [f"u[{index}]" for index in range(sys.ninputs)] and not name.startswith("u"):
            return (
                f"Its inputs have the default names {listing(sys.input_labels)}: give control.ss inputs= "
                "and states=, or control.linearize copy_names=True."
            )
    elif name in sys.output_index:
        return (
            "It is an output, and only the last nmeas outputs are measurements: "
            f"nmeas={sys.noutputs - sys.output_index[name]} is the least that includes it."
        )
    elif name in sys.state_index:
        return "It is a state: leave nmeas out to read states, or name one of the last nmeas outputs."
    return ""
