"""What a controller and a sparsity path say about themselves."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from control import StateSpace

from ..._base.arrays import nonzeros
from ..._base.checks import counted
from ..._base.numerics import quiet
from ..._base.tables import names_in_brief, rounded_up
from ..._check.certificate import Certificate
from ..._design.dead_times import variance_at
from ..._design.routes import Route
from ..._loop.channels import COST, Channel, Performance
from ..._loop.plant import Plant
from ..._loop.sets import ScenarioSet
from ..._measure.exact import exact_cost
from ..._measure.regions import Place
from ...conic import Status
from ..record import Record, changed_matrices
from ..samples import closed
from .facts import bound_fact, cells_fact, signal_facts
from .report import Report
from .tuning import tuning

#: A summary computes exact costs for at most this much work, as a count of plants times n^3.
WORK = 1.3e8


def controller_report(record: Record, controller: StateSpace) -> Report:
    """Return the controller, what is proved of it, and how it was found."""
    task, verified, seconds = record.task, record.verified, record.seconds
    title, table, reading = tuning(record, controller.output_labels, controller.input_labels)
    noun = "controller" if record.architecture.states else "gain"
    local = f"Local descent: the {noun} is a local optimum at best, and a better one may exist."
    facts = {
        "Warning": _changes(record, controller),
        **{name: fact for name, fact in reading.items() if name != "Sign"},
        "Ties": _ties(record),
        "Level": _level(record),
        "Cost bound": bound_fact(verified),
        "Integrators": _integrators(record),
        "Worst scenario": _worst_scenario(record),
        "Guarantee": Certificate(verified).guarantee,
        "Coverage": task.coverage,
        **signal_facts(task),
        "Solver": _solver(record, noun),
        "Refinement": "" if record.route is Route.CONVEX else local,
        "Proof": cells_fact(verified),
        "Notes": " ".join(record.notes),
        "Time": f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s",
        "Sign": reading["Sign"],
    }
    time_base = f"discrete time (dt={task.plants.dt})" if task.discrete else "continuous time"
    return Report(f"Controller {controller.name}: {title}, {time_base}", table, facts)


def path_report(path: Sequence[Record], links: Sequence[int]) -> Report:
    """Return one row for each controller."""
    dynamic = any(record.architecture.states for record in path)
    sizes = ["stations", "states"] if dynamic else ["entries"]
    table = [["index", "links", *sizes, "cost bound", "over the first"]]
    for index, (record, count) in enumerate(zip(path, links, strict=True)):
        bound, first, architecture = record.verified.bound, path[0].verified.bound, record.architecture
        counts = (
            [len(architecture.stations), len(architecture.states)]
            if dynamic
            else [nonzeros(record.verified.controller.D)]
        )
        rise = f"{100 * (bound / first - 1):+.1f} %" if first else ""
        table.append([str(index), str(count), *map(str, counts), rounded_up(bound), rise])
    form = {"PI": "PI ", "PID": "PID ", "Order": "fixed-order "}[path[0].architecture.kind] if dynamic else ""
    notes: dict[str, list[str]] = {}
    for index, record in enumerate(path):
        for note in record.notes:
            notes.setdefault(note, []).append(str(index))
    said = " ".join(f"At index {names_in_brief(indices)}: {note}" for note, indices in notes.items())
    return Report(
        f"SparsityPath of {counted(len(path), f'certified {form}controller')}", table, {"Notes": said}
    )


def _changes(record: Record, controller: StateSpace) -> str:
    changed = changed_matrices(record, controller) + ["dt"] * bool(controller.dt != record.task.plants.dt)
    if not changed:
        return ""
    return (
        f"{', '.join(changed)} {'were' if len(changed) > 1 else 'was'} changed after the design. "
        "Everything here holds for the controller as it was designed; analyze certifies a changed one."
    )


def _level(record: Record) -> str:
    names = [each.condition.name for each in record.verified.proofs if each.condition.level]
    if not (record.level and names):
        return ""
    verdict = "so it is met" if record.level <= 1 else "so it is not proved as it stands"
    return f"{record.level:.5g} for {names[0]}, which was minimized. The limit is at 1, {verdict}."


def _ties(record: Record) -> str:
    sizes = np.unique(record.task.ties[record.task.ties > 0], return_counts=True)[1]
    if not (sizes > 1).any():
        return ""
    if record.architecture.kind == "Order":
        return "Tied stations run the same controller."
    tied = f"{sizes[sizes > 1].sum():,} entries are tied in {counted(int((sizes > 1).sum()), 'group')}"
    return f"{tied}. Those of a group are exactly equal{', in each term' * bool(record.architecture.terms)}."


def _integrators(record: Record) -> str:
    """Say how much of the cost is the integrators' own, which the weights Q and R do not show."""
    penalty = record.verified.controller.penalty
    if not penalty.shape[0]:
        return ""
    weights = (penalty * penalty).sum(axis=1)
    low, high = f"{weights.min():.6g}", f"{weights.max():.6g}"
    weighed = f"the weight {high}" if low == high else f"weights from {low} to {high}"
    text = f"The cost includes their squares, with {weighed}."
    if not _is_affordable(record, [record.task.plant] * 2):
        return text
    whole, rest = (
        _cost(record, record.task.plants.parts[0], each) for each in (COST, Performance(penalized=False))
    )
    if not 0 < whole < math.inf:
        return text
    return f"{text} At the nominal plant they make {100 * (1 - rest / whole):.3g} % of the cost {whole:.6g}."


def _worst_scenario(record: Record) -> str:
    plants = record.task.plants
    if not isinstance(plants, ScenarioSet):
        return ""
    if not _is_affordable(record, plants.plants):
        return "Not sought for a summary at this size; analyze names it."
    costs = [_cost(record, plant, COST) for plant in plants.members]
    where = " at its nominal values" * any(each.count > 1 for each in plants.members)
    return f"{plants.names[np.argmax(costs)]}{where}, with the cost {max(costs):.6g}"


def _is_affordable(record: Record, plants: Sequence[Plant]) -> bool:
    return sum((plant.order + record.verified.controller.order) ** 3 for plant in plants) <= WORK


def _cost(record: Record, part: Any, channel: Channel) -> float:
    """Return the cost at the nominal plant of one part of the set."""
    controller, discrete = record.verified.controller, record.task.discrete
    with quiet():
        if part.has_delays:
            return variance_at(Place(part, part.nominal_point), controller, bool, channel)
        return exact_cost(closed(part.nominal, controller, channel, discrete), discrete)


def _solver(record: Record, noun: str) -> str:
    task, solution = record.task, record.solution
    if solution is None:
        is_lqr = task.plants.count == 1 and task.state_mask is not None and task.state_mask.all()
        return {
            Route.CONVEX: "None was needed: the gain comes from the Riccati equation.",
            Route.CONVEX_THEN_SEARCH: f"The gain comes from {'the Riccati equation, or from ' * bool(is_lqr)}"
            "a local search, without a solved convex design.",
            Route.SEARCH: f"The {noun} comes from a local search.",
            Route.SKETCHED_SEARCH: f"The {noun} comes from a local search on estimates of the cost.",
        }[record.route]
    methods = ", then ".join(dict.fromkeys([*(each.method for each in solution.history), solution.method]))
    steps = counted(solution.iterations, "iteration")
    if solution.status is Status.SOLVED:
        return f"{methods}: the convex design was solved in {steps}."
    return (
        f"{methods}: not converged, with the status {solution.status.name} after {steps}. "
        "The bound is proved all the same, but may be above the convex optimum."
    )
