"""The arguments of a design or an analysis become a checked `Task`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from control import ControlDimension, InputOutputSystem, StateSpace, TransferFunction

from .._base.checks import counted, whole_number
from .._base.memory import Limits, reserve_vertices
from .._base.wrapper import unwrapped
from .._loop.layout import Layout
from .._loop.plant import Plant
from .._loop.sets import NOMINAL, ModelSet, PlantSet, ScenarioSet, single
from .._loop.task import Task
from .._realize.transfer import Realizer, realized
from .._spec.delays import is_approximant, with_true_delays
from .._spec.dynamics import Dynamics, Tunables
from .._spec.model import Model
from .._spec.parameters import Parameters, Systems
from .._spec.scenarios import Scenarios
from .._spec.structure import Structure, link_labels, tie_labels
from .._spec.system import control_names, require_alike, require_system, require_time_base
from .._spec.uncertainty import Box, Polytope
from .boxes import box_set, polytope_stacks
from .family import Family
from .models import approximant, is_transfer, read_model
from .pattern import group_labels, read_structure
from .problem import Problem
from .reader import Reader
from .tunables import links_by_name
from .vertices import stack_systems, vertex_set

#: What the guarantee adds for a plant of `with_delays`.
PADE = "The plant has Padé approximants for its delays, and nothing is proved for the delays themselves."
#: So many plants of a set are tried with their true dead times too.
_MOST_CHECKED = 8


class Nominal(NamedTuple):
    """The user's `sys` as a StateSpace, with its weights Q, R and N, and the count of its measurements.

    `realize(system, name)` puts other systems into its coordinates, if it was a transfer function. If it
    was a `model`, `sys` is its approximant at the nominal values.
    """

    sys: StateSpace
    weights: tuple[Any, Any, Any]
    nmeas: int
    transfer: bool
    realize: Callable[[Any, str], Any]
    model: Model | None = None
    #: The Padé approximants among some plants of the set, by name.
    approximants: tuple[tuple[str, Any], ...] = ()


def read_nominal(sys: Any, uncertainty: Any, weights: tuple[Any, Any, Any], nmeas: Any) -> Nominal:
    """Check `sys`, and realize it if it is a transfer function."""
    nmeas = whole_number(nmeas, "nmeas")
    model = sys if isinstance(sys, Model) else None
    if model and not (uncertainty is None or isinstance(uncertainty, Scenarios)):
        raise TypeError(
            "sys is a Model, which brings its own set, so uncertainty must be left out, or be Scenarios of "
            "further models; write each number that is not known exactly as an Uncertain"
        )
    given = {NOMINAL: sys} | (dict(unwrapped(uncertainty)) if isinstance(uncertainty, Scenarios) else {})
    if not is_transfer(sys):
        system = approximant(model, "sys") if model else sys
        require_system(system, "sys")
        return Nominal(
            system, weights, nmeas, False, lambda system, name: system, model, _approximants(given)
        )
    if not (uncertainty is None or isinstance(uncertainty, Parameters | Scenarios)):
        raise TypeError(
            "sys is a TransferFunction, so uncertainty must be Parameters or Scenarios: a Box, a Polytope "
            "or a list would depend on the realization. For those, give sys as a control.StateSpace"
        )
    if any(weight is not None for weight in weights):
        if nmeas not in (0, sys.noutputs):
            raise ControlDimension(
                f"nmeas is {nmeas}, but with Q and R all {sys.noutputs} outputs of a TransferFunction are "
                "measurements; leave nmeas out"
            )
        nmeas = sys.noutputs
    elif not nmeas:
        raise ValueError(
            "sys is a TransferFunction, which has no states to feed back; give the weights Q and R, so "
            "that its outputs are the measurements, or say with nmeas how many of its last outputs are"
        )
    ends = _ends(uncertainty) if isinstance(uncertainty, Parameters) else []
    realize = Realizer(sys, ends) if ends else _realized
    given |= dict(
        zip((f"the plant with each parameter {end}" for end in ("low", "high")), ends, strict=False)
    )
    system = realize(sys, "sys")
    require_system(system, "sys")
    return Nominal(system, weights, nmeas, True, realize, model, _approximants(given))


def describe(
    nominal: Nominal,
    structure: Structure,
    controls: tuple[int, ...],
    uncertainty: Any,
    constant: bool,
    limits: Limits,
    finite_cost: bool = True,
) -> Problem:
    """Read the plant and its uncertainty. `controls` are the positions of the structure's rows in `sys`.

    With `finite_cost`, a plant whose cost is infinite under every controller is refused.
    """
    sys, mask = nominal.sys, structure.mask.copy()
    reader = Reader(sys, controls, nominal.nmeas, nominal.weights, nominal.transfer, finite_cost)
    plant, groups = reader.plant(sys, "sys"), group_labels(structure, sys.nstates)
    family, coverage, systems = None, "", [sys]
    plants: PlantSet
    own = read_model(nominal.model, reader, "sys") if nominal.model else plant
    models = [nominal.model]
    if isinstance(uncertainty, Parameters):
        family = Family(uncertainty, reader, plant, nominal.realize, limits.pause)
        plants, coverage = family.covered(constant, limits.memory)
    elif isinstance(uncertainty, Scenarios):
        plants, systems = _scenario_set(uncertainty, reader, own)
        models += [each if isinstance(each, Model) else None for each in unwrapped(uncertainty).values()]
    elif isinstance(own, ModelSet):
        plants = own
    else:
        plants = _hull(uncertainty, reader, plant, systems, limits.memory)
    if nominal.approximants:
        plants = replace(plants, caveat=PADE)
    ties = tie_labels(structure)
    ties = np.zeros(mask.sum(), int) if ties is None else ties[mask]
    task = Task(
        plants,
        reader.labels,
        reader.layout,
        mask,
        groups,
        link_labels(structure)[mask],
        ties,
        coverage,
        finite_cost,
    )
    true_plants = tuple((name, with_true_delays(each)) for name, each in nominal.approximants[:_MOST_CHECKED])
    return Problem(task, tuple(systems), family, constant, limits, tuple(models), true_plants=true_plants)


def describe_design(
    sys: Any,
    structure: Any,
    uncertainty: Any,
    weights: tuple[Any, Any, Any],
    ncon: Any,
    nmeas: Any,
    constant: bool,
    limits: Limits,
    finite_cost: bool = True,
    dynamics: Dynamics = None,
) -> Problem:
    """Check the arguments of a design."""
    nominal = read_nominal(sys, uncertainty, weights, nmeas)
    if structure is None and isinstance(dynamics, Tunables):
        structure = links_by_name(dynamics.model, nominal.sys, nominal.nmeas)
    return describe(
        nominal,
        *read_structure(structure, nominal.sys, ncon, nominal.nmeas),
        uncertainty,
        constant,
        limits,
        finite_cost,
    )


def describe_like(task: Task, given: Any) -> tuple[Plant | ModelSet, tuple[str, ...]]:
    """Read another system with the weights, measurements and controls of a task.

    Return its states' names too.
    """
    layout, labels = task.layout, task.labels
    sys = _member(given, layout, "plant")
    require_system(sys, "plant")
    outputs = layout.nmeas if layout.weights else len(labels.outputs) + layout.nmeas
    outputs_fit = sys.noutputs >= outputs if layout.weighs_states else sys.noutputs == outputs
    free_order = layout.nmeas and (layout.transfer or isinstance(task.plants, ScenarioSet))
    if (
        (sys.nstates != task.plant.order and not free_order)
        or sys.ninputs != layout.inputs
        or not outputs_fit
    ):
        raise ControlDimension(
            f"plant has (states, inputs, outputs) = {(sys.nstates, sys.ninputs, sys.noutputs)}; lay it out "
            f"like the system of the design, which has {counted(task.plant.order, 'state')}, "
            f"{counted(layout.inputs, 'input')} and "
            f"{counted(outputs, 'measurement' if layout.weights else 'output')}"
        )
    require_time_base(sys.dt, task.plants.dt, "plant")
    for kind, found, wanted in (
        ("states", tuple(sys.state_labels), labels.states),
        ("controls", control_names(sys, layout.controls), labels.controls),
        ("measurements", tuple(sys.output_labels[sys.noutputs - layout.nmeas :]), labels.measurements),
    ):
        if found != wanted and set(found) == set(wanted):
            raise ValueError(
                f"plant has its {kind} in another order than the system of the design; reorder them"
            )
    return _read(given, sys, _reader_like(layout, sys, False), "plant"), tuple(sys.state_labels)


def _approximants(given: dict[str, Any]) -> tuple[tuple[str, Any], ...]:
    return tuple((name, each) for name, each in given.items() if is_approximant(each))


def _reader_like(layout: Layout, sys: StateSpace, finite_cost: bool) -> Reader:
    weights = tuple(map(layout.weights.get, "QRN"))
    return Reader(sys, layout.controls, layout.nmeas, weights, layout.transfer, finite_cost)


def _realized(system: Any, name: str) -> Any:
    if isinstance(system, Model):
        return approximant(system, name)
    return realized(system, name) if isinstance(system, TransferFunction) else system


def _member(given: Any, layout: Layout, name: str) -> Any:
    """Realize a further system, unless it lacks the states that are fed back or weighed."""
    needs_states = layout.weighs_states or not layout.nmeas
    return given if needs_states and is_transfer(given) else _realized(given, name)


def _read(given: Any, system: StateSpace, reader: Reader, name: str) -> Plant | ModelSet:
    return read_model(given, reader, name) if isinstance(given, Model) else reader.plant(system, name)


def _ends(parameters: Parameters) -> list[Any]:
    """Return the model at both ends of each range, and of all at once, which a realization must fit."""
    names, (low, high) = list(parameters.ranges), np.array(list(parameters.ranges.values())).T
    middle, alone = low + 0.43 * (high - low), np.eye(len(names), dtype=bool)
    points = np.vstack([low, high, np.where(alone, low, middle), np.where(alone, high, middle)])
    systems = Systems(unwrapped(parameters))
    return [systems.at(dict(zip(names, point, strict=True))) for point in points.tolist()]


def _scenario_set(
    scenarios: Scenarios, reader: Reader, nominal: Plant | ModelSet
) -> tuple[ScenarioSet, list[StateSpace]]:
    layout, plants, names, systems = reader.layout, [nominal], [NOMINAL], [reader.sys]
    for name, given in unwrapped(scenarios).items():
        subject = f"{name} of uncertainty"
        system = _member(given, layout, subject)
        if layout.nmeas and isinstance(system, StateSpace) and not system.nstates:
            given = system = _with_idle_state(system, reader.sys)
        require_alike(system, reader.sys, subject, any_order=bool(layout.nmeas))
        is_alike = system.nstates == reader.sys.nstates
        own = reader if is_alike else _reader_like(layout, system, reader.finite_cost)
        plants.append(_read(given, system, own, subject))
        names.append(name)
        systems.append(system)
    return ScenarioSet.of(plants, names, reader.sys.dt), systems


def _with_idle_state(gain: StateSpace, nominal: StateSpace) -> StateSpace:
    """Give a plant without states, such as 0 * G, one that no signal touches, since every loop needs one.

    It is stable, and lies among the nominal poles, so it breaks no requirement that those keep.
    """
    size = float(np.median(abs(nominal.poles())))
    pole = (size if size < 1 else 0.5) if nominal.dt else -(size or 1.0)
    B, C = np.zeros((1, gain.ninputs)), np.zeros((gain.noutputs, 1))
    names = {"inputs": gain.input_labels, "outputs": gain.output_labels}
    return StateSpace(pole, B, C, gain.D, gain.dt or nominal.dt, **names, remove_useless_states=False)


def _hull(
    uncertainty: Any, reader: Reader, plant: Plant, systems: list[StateSpace], memory_limit: float
) -> PlantSet:
    """Return the set of a box, a polytope or a list. The members of a list are added to `systems`."""
    dt = reader.sys.dt
    if uncertainty is None:
        return single(plant, dt)
    if isinstance(uncertainty, Box):
        return box_set(uncertainty, plant, dt, reader.labels, memory_limit)
    if isinstance(uncertainty, Polytope):
        stacks = polytope_stacks(uncertainty, plant, reader.labels)
        reserve_vertices(len(stacks["A"]), plant.order * sum(plant.B2.shape), memory_limit)
        return vertex_set(stacks, plant, dt)
    if isinstance(uncertainty, Iterable) and not isinstance(uncertainty, np.ndarray | Mapping | str):
        systems += uncertainty
        return vertex_set(stack_systems(systems[1:], reader, plant, memory_limit), plant, dt)
    remedy = "for 5 % on every entry of A, pass Box.relative(A=0.05)"
    if isinstance(uncertainty, InputOutputSystem):
        remedy = "put a single vertex into a list"
    elif isinstance(uncertainty, Mapping):
        remedy = "for ranges of named parameters, pass Parameters(model, ranges)"
    elif isinstance(uncertainty, np.ndarray):
        remedy = "for stacked vertex matrices, pass Polytope(A, B2)"
    raise TypeError(
        "uncertainty must be None, a list of StateSpace vertices, a Polytope, a Box, Parameters or "
        f"Scenarios, but is of type {type(uncertainty).__name__}; {remedy}"
    )
