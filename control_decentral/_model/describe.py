"""The arguments of a design or an analysis become a checked `Task`."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from control import ControlDimension, InputOutputSystem

from .._base.arrays import Array
from .checks import counted
from .family import covered
from .parameters import Parameters
from .pattern import group_labels, read_gain, read_structure
from .plant import Labels, Plant
from .sets import Plants, PlantSet, single
from .structure import Structure, link_labels
from .system import (
    Layout,
    control_names,
    implied_disturbances,
    read_labels,
    read_plant,
    require_system,
    require_time_base,
)
from .task import Family, Task
from .uncertainty import Box, Polytope, box_set, polytope_stacks
from .vertices import reserve_vertices, stack_systems, vertex_set
from .weights import missing_weight, read_cost


def describe_design(
    sys: Any,
    structure: Any,
    uncertainty: Any,
    *,
    Q: Any,
    R: Any,
    N: Any,
    ncon: int | None,
    nmeas: int,
    memory_limit: float,
) -> Task:
    """Check the arguments of a design. `memory_limit` is in bytes."""
    require_system(sys, "sys")
    pattern, controls = read_structure(structure, sys, ncon, nmeas)
    return _describe(sys, pattern, controls, uncertainty, (Q, R, N), nmeas, memory_limit, design=True)[0]


def describe_analysis(
    sys: Any,
    gain: Any,
    uncertainty: Any,
    *,
    Q: Any,
    R: Any,
    N: Any,
    nmeas: int,
    control_inputs: tuple[int, ...] | None,
    memory_limit: float,
) -> tuple[Task, Array, Family | None]:
    """Check the arguments of an analysis. Return also a copy of the gain, and the model of `Parameters`."""
    require_system(sys, "sys")
    matrix, controls = read_gain(gain, sys, nmeas, control_inputs)
    pattern = Structure(matrix != 0)
    task, family = _describe(
        sys, pattern, controls, uncertainty, (Q, R, N), nmeas, memory_limit, design=False
    )
    return task, matrix, family


def describe_like(task: Task, sys: Any) -> Plant:
    """Read another system with the weights, measurements and control positions of a task."""
    require_system(sys, "plant")
    labels, (n, m) = task.labels, task.plant.B2.shape
    nmeas = 0 if task.plant.Cy is None else len(task.plant.Cy)
    # Where the design's system had no disturbance inputs, B1 = I stood in for them under default names.
    implied = (
        max(task.control_inputs) < m
        and labels.disturbances == implied_disturbances(n)
        and labels.disturbances != tuple(sys.input_labels[m:])
        and np.array_equal(task.plant.B1, np.eye(n))
    )
    inputs = m if implied else m + len(labels.disturbances)
    outputs_fit = sys.noutputs >= nmeas if task.weights else sys.noutputs == len(labels.outputs) + nmeas
    if sys.nstates != n or sys.ninputs != inputs or not outputs_fit:
        raise ControlDimension(
            f"plant has (states, inputs, outputs) = {(sys.nstates, sys.ninputs, sys.noutputs)}; lay it "
            f"out like the system of the design, which has {counted(n, 'state')}, "
            f"{counted(inputs, 'input')} and "
            + (
                counted(nmeas, "measurement")
                if task.weights
                else counted(len(labels.outputs) + nmeas, "output")
            )
        )
    require_time_base(sys.dt, task.plant.dt, "plant")
    for kind, found, wanted in (
        ("states", tuple(sys.state_labels), labels.states),
        ("controls", control_names(sys, task.control_inputs), labels.controls),
    ):
        if found != wanted and set(found) == set(wanted):
            raise ValueError(
                f"plant has its {kind} in another order than the system of the design; reorder them"
            )
    Q, R, N = map(task.weights.get, "QRN")
    cost = read_cost(Q, R, N, labels.states, labels.controls)
    return read_plant(Layout(sys, task.control_inputs, nmeas, weighted=cost is not None), cost, "plant")


def _describe(
    sys: Any,
    structure: Structure,
    controls: tuple[int, ...],
    uncertainty: Any,
    weights: tuple[Any, Any, Any],
    nmeas: int,
    memory_limit: float,
    *,
    design: bool,
) -> tuple[Task, Family | None]:
    groups = group_labels(structure, sys.nstates)
    cost = read_cost(*weights, sys.state_labels, control_names(sys, controls))
    given = {} if cost is None else cost.weights
    layout = Layout(sys, controls, int(nmeas), weighted=cost is not None)
    plant, labels = read_plant(layout, cost, "sys"), read_labels(layout, cost)
    if design and (fault := missing_weight(plant.D, given.get("R"), labels.controls)):
        raise ValueError(fault)
    plants: PlantSet
    if isinstance(uncertainty, Parameters):
        plants, family, coverage = covered(uncertainty, layout, plant, memory_limit)
    else:
        plants, family, coverage = _plant_set(uncertainty, layout, plant, labels, memory_limit), None, ""
    mask, links = structure.mask.copy(), link_labels(structure)
    return Task(plant, labels, plants, mask, groups, links, controls, given, coverage), family


def _plant_set(
    uncertainty: Any, layout: Layout, plant: Plant, labels: Labels, memory_limit: float
) -> PlantSet:
    if uncertainty is None:
        return single(plant)
    if isinstance(uncertainty, Box):
        return box_set(uncertainty, plant, labels, memory_limit)
    if isinstance(uncertainty, Polytope):
        A, B2 = polytope_stacks(uncertainty, plant)
        reserve_vertices(len(A), plant.A.size + plant.B2.size, memory_limit)
        return vertex_set(Plants(A, B2, plant.B1[None]), plant)
    if isinstance(uncertainty, Iterable) and not isinstance(uncertainty, np.ndarray | Mapping | str):
        return vertex_set(stack_systems(list(uncertainty), layout, plant, memory_limit), plant)
    remedy = "for 5 % on every entry of A, pass Box.relative(A=0.05)"
    if isinstance(uncertainty, InputOutputSystem):
        remedy = "put a single vertex into a list"
    elif isinstance(uncertainty, Mapping):
        remedy = "for ranges of named parameters, pass Parameters(model, ranges)"
    elif isinstance(uncertainty, np.ndarray):
        remedy = "for stacked vertex matrices, pass Polytope(A, B2)"
    raise TypeError(
        "uncertainty must be None, a list of StateSpace vertices, a Polytope, a Box or Parameters, but is of "
        f"type {type(uncertainty).__name__}; {remedy}"
    )
