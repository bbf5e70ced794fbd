"""What a controller, an analysis and a sparsity path say about themselves."""

import math
from collections.abc import Sequence

import numpy as np
from control import StateSpace

from .._base.arrays import nonzeros
from .._base.tables import grid, rounded_up
from .._check.certificate import Certificate
from .._design.assessment import Assessment
from .._model.checks import counted
from .._model.sets import BoxSet
from .._model.task import Task
from ..conic import Solution, Status
from .record import Record
from .report import Report

#: A list of names is cut off after this many.
LISTED = 8


def controller_report(record: Record, controller: StateSpace) -> Report:
    """Return the gain, what is proved of it, and how it was found."""
    task, verified, _, solution, refined, seconds, notes = record
    gain, mask, read, certificate = verified.controller.gain, task.mask, _read(task), Certificate(verified)
    table = grid(
        controller.output_labels,
        controller.input_labels,
        lambda i, j: f"{gain[i, j]:.4g}" if mask[i, j] else ".",
    )
    changed = "D was changed after the design. Everything here holds for the gain above, not for that D."
    facts = {
        "Warning": "" if np.array_equal(controller.D, -gain) else changed,
        "Cost bound": f"{_bound(verified.bound)}, certificate: {certificate.kind}",
        "Guarantee": certificate.guarantee,
        "Coverage": task.coverage,
        **_signals(task),
        "Solver": _solver(task, solution, refined),
        "Refinement": "Local descent: the gain is a local optimum at best, and a better one may exist."
        * refined,
        "Notes": " ".join(notes),
        "Time": f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s",
        "Sign": f"u = -K {read} as in control.lqr; this system's D is -K: control.feedback needs sign=1.",
    }
    title = f"Controller {controller.name}: K in u = -K {read}, {mask.sum():,} of {mask.size:,} entries free"
    return Report(f"{title}, {_time_base(task)}", table, facts)


def analysis_report(analysis: Assessment) -> Report:
    """Return the verdict, and the costs from the highest to the lowest."""
    task, certificate = analysis.task, analysis.verified and Certificate(analysis.verified)
    if certificate:
        bound = f"{_bound(certificate.cost_bound)}, certificate: {certificate.kind}"
    elif analysis.worst_cost < math.inf:
        bound = "None. No unstable plant was found either, but that proves nothing."
    else:
        bound = "None, since the loop is unstable at the worst plant."
    where = _names([f"{name} = {value:.4g}" for name, value in analysis.parameters.items()])
    if where and isinstance(task.plants, BoxSet):
        where += ". These are positions in the box, where -1 and 1 are the ends of a range."
    centralized = f"{analysis.centralized_cost:.6g}, by the worst plant's own LQR, which no controller beats"
    if math.isnan(analysis.centralized_cost):
        centralized = (
            "not computed: some control has no weight, or the plant is too large or too badly conditioned"
        )
    elif math.isinf(analysis.centralized_cost):
        centralized = "no LQR was found that stabilizes the worst plant"
    facts = {
        "Cost bound": bound,
        "Worst cost found": _cost(analysis.worst_cost),
        "Worst plant": where or "the nominal plant",
        "Nominal cost": _cost(analysis.nominal_cost),
        "Centralized cost": centralized,
        "Guarantee": certificate.guarantee if certificate else "",
        "Coverage": task.coverage,
        **_signals(task),
        "Notes": " ".join(analysis.notes),
    }
    words = {True: "proved", False: "broken", None: "undecided"}
    rows = [[repr(each.requirement), each.limit, each.worst, words[each.met]] for each in analysis.verdicts]
    table = [["requirement", "limit", "worst found", "verdict"], *rows] if rows else []
    return Report(f"Analysis of u = -K {_read(task)}: {verdict(analysis)}", table, facts)


def path_report(path: Sequence[Record], counts: Sequence[int]) -> Report:
    """Return one row for each controller."""
    table, bounds = (
        [["index", "links", "entries", "cost bound", "over the first"]],
        [each.verified.bound for each in path],
    )
    for index, (record, links, bound) in enumerate(zip(path, counts, bounds, strict=True)):
        rise = f"{100 * (bound / bounds[0] - 1):+.1f} %" if bounds[0] else ""
        table.append(
            [str(index), str(links), str(nonzeros(record.verified.controller.D)), rounded_up(bound), rise]
        )
    return Report(f"SparsityPath of {counted(len(path), 'certified controller')}", table, {})


def verdict(analysis: Assessment) -> str:
    """Say `Analysis.stable` in words."""
    return {
        True: "certified stable",
        False: "an unstable plant was found",
        None: "stability is neither certified nor refuted",
    }[True if analysis.verified else False if analysis.worst_cost == math.inf else None]


def _bound(cost: float) -> str:
    return f"{rounded_up(cost)} (H2 norm {rounded_up(math.sqrt(cost))})"


def _cost(cost: float) -> str:
    return f"{cost:.6g}" if cost < math.inf else "inf (unstable)"


def _read(task: Task) -> str:
    return "y" if task.layout.nmeas else "x"


def _time_base(task: Task) -> str:
    return f"discrete time (dt={task.plants.dt})" if task.discrete else "continuous time"


def _names(names: Sequence[str]) -> str:
    rest = len(names) - LISTED
    return ", ".join(names[:LISTED]) + (f" and {rest:,} more" if rest > 0 else "")


def _signals(task: Task) -> dict[str, str]:
    labels, layout = task.labels, task.layout
    implied = "one on each control" if layout.transfer else "one on every state (B1 = I)"
    return {
        "Disturbances w": _names(labels.disturbances) if layout.disturbances else implied,
        "Controls u": _names(labels.controls),
        "Outputs z": f"given by the weights {_names([*layout.weights])}"
        if layout.weights
        else _names(labels.outputs),
    }


def _solver(task: Task, solution: Solution | None, refined: bool) -> str:
    if solution is None:
        if not refined:
            return "None was needed: the gain comes from the Riccati equation."
        search = "a local search, without a solved convex design"
        if task.plants.count == 1 and task.state_mask is not None and task.state_mask.all():
            search = f"the Riccati equation, or from {search}"
        return f"The gain comes from {search}."
    methods = ", then ".join(dict.fromkeys([*(each.method for each in solution.history), solution.method]))
    steps = counted(solution.iterations, "iteration")
    if solution.status is Status.SOLVED:
        return f"{methods}: the convex design was solved in {steps}."
    return (
        f"{methods}: not converged, with the status {solution.status.name} after {steps}. "
        "The bound is proved all the same, but may be above the convex optimum."
    )
