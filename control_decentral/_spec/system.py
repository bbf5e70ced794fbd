"""The checks that a system passes before it is read, alone and beside the nominal one."""

import math
from collections.abc import Sequence
from typing import Any

from control import ControlDimension, NonlinearIOSystem, StateSpace

from .._base.checks import counted, listing, whole_number


def require_system(sys: Any, name: str) -> None:
    """Refuse anything but a StateSpace with states, inputs and distinct signal names."""
    if not isinstance(sys, StateSpace):
        remedy = "build one with control.ss, in the coordinates that the structure refers to"
        if isinstance(sys, NonlinearIOSystem):
            remedy = "linearize it first, with control.linearize(..., copy_names=True)"
        kinds = "a control.StateSpace" + " or a TransferFunction" * (name == "sys")
        raise TypeError(f"{name} must be {kinds}, but is of type {type(sys).__name__}; {remedy}")
    if sys.nstates == 0 or sys.ninputs == 0:
        raise ControlDimension(
            f"{name} has {counted(sys.nstates, 'state')} and {counted(sys.ninputs, 'input')}; "
            "give a plant with at least one of each"
        )
    for kind, index, count in (
        ("states", sys.state_index, sys.nstates),
        ("inputs", sys.input_index, sys.ninputs),
        ("outputs", sys.output_index, sys.noutputs),
    ):
        if len(index) != count:
            raise ValueError(
                f"{name} has {count} {kind} but {counted(len(index), 'name')} for them; make each distinct"
            )


def require_alike(other: Any, sys: StateSpace, name: str, any_order: bool = False) -> None:
    """Refuse a system that is not laid out like `sys`. With `any_order`, its states are its own."""
    require_system(other, name)
    found, wanted = ((each.nstates, each.ninputs, each.noutputs) for each in (other, sys))
    if found[any_order:] != wanted[any_order:]:
        raise ControlDimension(
            f"{name} has (states, inputs, outputs) = {found}, but sys has {wanted}; lay it out like sys"
        )
    require_time_base(other.dt, sys.dt, name)
    for kind, theirs, ours in (
        ("states", other.state_index, sys.state_index),
        ("inputs", other.input_index, sys.input_index),
        ("outputs", other.output_index, sys.output_index),
    ):
        if theirs != ours and not (any_order and kind == "states") and theirs.keys() == ours.keys():
            raise ValueError(
                f"{name} has its {kind} in the order {listing(theirs)}, but sys has {listing(ours)}; "
                "put them in the same order"
            )


def require_time_base(found: Any, wanted: Any, name: str) -> None:
    """Refuse another time base. None counts as continuous time, and True goes with any period."""
    unspecified = found is True or wanted is True
    if bool(found) != bool(wanted) or (found and not unspecified and not math.isclose(found, wanted)):
        raise ValueError(f"{name} has dt={found}, but sys has dt={wanted}; use one time base for both")


def measurement_names(sys: StateSpace, nmeas: Any) -> list[str]:
    """Return the names of what the gain reads."""
    if whole_number(nmeas, "nmeas") > sys.noutputs:
        raise ControlDimension(
            f"nmeas is {nmeas}, but sys has only {counted(sys.noutputs, 'output')}; "
            "the measurements are its last outputs"
        )
    return sys.output_labels[sys.noutputs - nmeas :] if nmeas else sys.state_labels


def implied_disturbances(states: int) -> tuple[str, ...]:
    """Return the names of the disturbances that enter every state of a system that declares none."""
    return tuple(f"w[{index}]" for index in range(states))


def control_names(sys: StateSpace, controls: tuple[int, ...]) -> tuple[str, ...]:
    """Return the names of the inputs at these positions."""
    inputs = sys.input_labels
    return tuple(inputs[index] for index in controls)


def signal_names(names: Sequence[str]) -> list[str]:
    """Return distinct names for inputs or outputs.

    Those may hold no dot, although the names of states may.
    """
    taken, result = set(names), []
    for name in names:
        if "." in name:
            name = name.replace(".", "_")
            while name in taken:
                name += "_"
            taken.add(name)
        result.append(name)
    return result
