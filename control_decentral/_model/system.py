"""A StateSpace is split into the blocks of a generalized plant."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from control import ControlDimension, NonlinearIOSystem, StateSpace

from .._base.arrays import Array, to_dense
from .checks import counted, finite, listing, whole_number
from .plant import Labels, Plant
from .sets import Plants
from .weights import Cost


@dataclass(frozen=True, eq=False)
class Layout:
    """Which signals of a system play which part. `weighted` says that Q and R replace its outputs z."""

    sys: StateSpace
    controls: tuple[int, ...]
    nmeas: int
    weighted: bool

    @cached_property
    def disturbances(self) -> tuple[int, ...]:
        """Where the disturbances stand among the inputs."""
        return tuple(sorted(set(range(self.sys.ninputs)).difference(self.controls)))

    @property
    def performance(self) -> slice:
        """The outputs z."""
        return slice(0, self.sys.noutputs - self.nmeas)

    @property
    def measured(self) -> slice:
        """The outputs y."""
        return slice(self.sys.noutputs - self.nmeas, None)

    @property
    def counted(self) -> slice:
        """The outputs that matter to the design, and so must be the same for every plant of a set."""
        return self.measured if self.weighted else slice(None)

    def split(self, matrix: Array) -> tuple[Array, Array]:
        """Return the columns for w and for u, of a matrix or a stack, as views where that is possible."""
        return matrix[..., _selection(self.disturbances)], matrix[..., _selection(self.controls)]


class Blueprint(NamedTuple):
    """What it takes to write another plant as a system that is laid out like the user's. It pickles."""

    controls: list[int]
    disturbances: list[int]
    C: Array
    D: Array
    keywords: dict[str, Any]

    @classmethod
    def of(cls, sys: StateSpace, controls: tuple[int, ...]) -> "Blueprint":
        """Copy what is needed from a system."""
        others = [index for index in range(sys.ninputs) if index not in controls]
        names = {"states": sys.state_labels, "inputs": sys.input_labels, "outputs": sys.output_labels}
        return cls(list(controls), others, np.array(sys.C), np.array(sys.D), {**names, "dt": sys.dt})

    def system(self, plant: Plants) -> StateSpace:
        """Return the system with one plant's A and B."""
        B = np.empty((len(plant.A), self.D.shape[1]))
        B[:, self.controls], B[:, self.disturbances] = plant.B2, plant.B1[:, : len(self.disturbances)]
        return StateSpace(plant.A, B, self.C, self.D, **self.keywords)


def require_system(sys: Any, name: str) -> None:
    """Refuse anything but a StateSpace with states, inputs and distinct signal names."""
    if not isinstance(sys, StateSpace):
        remedy = "build one with control.ss, in the coordinates that the structure refers to"
        if isinstance(sys, NonlinearIOSystem):
            remedy = "linearize it first, with control.linearize(..., copy_names=True)"
        raise TypeError(f"{name} must be a control.StateSpace, but is of type {type(sys).__name__}; {remedy}")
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


def require_alike(other: Any, sys: StateSpace, name: str) -> None:
    """Refuse a system that is not laid out like `sys`."""
    require_system(other, name)
    found, wanted = ((each.nstates, each.ninputs, each.noutputs) for each in (other, sys))
    if found != wanted:
        raise ControlDimension(
            f"{name} has (states, inputs, outputs) = {found}, but sys has {wanted}; lay it out like sys"
        )
    require_time_base(other.dt, sys.dt, name)
    for kind, theirs, ours in (
        ("states", other.state_index, sys.state_index),
        ("inputs", other.input_index, sys.input_index),
        ("outputs", other.output_index, sys.output_index),
    ):
        if theirs != ours and theirs.keys() == ours.keys():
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


def read_plant(layout: Layout, cost: Cost | None, name: str) -> Plant:
    """Copy the blocks out of the system. `cost`, if there is one, replaces its outputs z."""
    sys = layout.sys
    A = finite(sys.A, f"{name}.A")
    B1, B2 = (finite(block, f"{name}.B") for block in layout.split(sys.B))
    if not layout.disturbances:
        B1 = np.eye(len(A))
    Cy = _measurement_matrix(layout, name) if layout.nmeas else None
    if cost is not None:
        C, D = to_dense(cost.C), to_dense(cost.D)
        return Plant(A, B1, B2, C, D, np.zeros((len(C), B1.shape[1])), Cy, sys.dt)

    if sys.noutputs == layout.nmeas:
        raise ValueError(
            f"{name} has no performance outputs z (it has {counted(sys.noutputs, 'output')}, and "
            f"nmeas={layout.nmeas}); add some, or give the weights Q and R"
        )
    C = finite(sys.C[layout.performance], f"{name}.C")
    Dw, D = layout.split(sys.D[layout.performance])
    D = finite(D, f"{name}.D")
    if not (Dw != 0).any():
        return Plant(A, B1, B2, C, D, np.zeros((len(C), B1.shape[1])), Cy, sys.dt)
    Dw = finite(Dw, f"{name}.D")
    if not sys.dt:
        output, column = np.argwhere(Dw)[0]
        raise ValueError(
            f"{name} has a feedthrough from the disturbance "
            f"{sys.input_labels[layout.disturbances[column]]!r} to the output {sys.output_labels[output]!r}, "
            "so its H2 norm is infinite in continuous time; set that entry of D to zero or filter the "
            "disturbance. The inputs taken as controls are "
            f"{listing(control_names(sys, layout.controls))}: if one is missing, add it to the structure"
        )
    return Plant(A, B1, B2, C, D, Dw, Cy, sys.dt)


def read_labels(layout: Layout, cost: Cost | None) -> Labels:
    """Collect the signal names."""
    sys, inputs = layout.sys, layout.sys.input_labels
    disturbances = [inputs[index] for index in layout.disturbances]
    return Labels(
        states=tuple(sys.state_labels),
        disturbances=tuple(disturbances) or implied_disturbances(sys.nstates),
        controls=control_names(sys, layout.controls),
        outputs=tuple(sys.output_labels[layout.performance]) if cost is None else cost.outputs,
        measurements=tuple(measurement_names(sys, layout.nmeas)),
    )


def implied_disturbances(states: int) -> tuple[str, ...]:
    """Return the names of the disturbances that enter every state of a system that declares none."""
    return tuple(f"w[{index}]" for index in range(states))


def control_names(sys: StateSpace, controls: tuple[int, ...]) -> tuple[str, ...]:
    """Return the names of the inputs at these positions."""
    inputs = sys.input_labels
    return tuple(inputs[index] for index in controls)


def _measurement_matrix(layout: Layout, name: str) -> Array:
    sys = layout.sys
    feedthrough = finite(sys.D[layout.measured], f"{name}.D")
    if feedthrough.any():
        output, column = np.argwhere(feedthrough)[0]
        raise ValueError(
            f"{name} has a feedthrough from the input {sys.input_labels[column]!r} to the measurement "
            f"{sys.output_labels[layout.measured][output]!r}, but with nmeas={layout.nmeas} the last outputs "
            "must depend on the states alone; set that entry of D to zero, or add a sensor filter as a state"
        )
    return finite(sys.C[layout.measured], f"{name}.C")


def _selection(positions: tuple[int, ...]) -> slice | list[int]:
    first = positions[0] if positions else 0
    run = range(first, first + len(positions))
    return slice(run.start, run.stop) if positions == tuple(run) else list(positions)
