"""What a controller, an analysis and a sparsity path say about themselves."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._base.tables import grid
from .._check.certificate import rounded_up
from .._model.checks import counted
from .._model.sets import BoxSet
from .._model.system import implied_disturbances
from .._model.task import Task
from ..conic import Solution, Status
from .report import Report

if TYPE_CHECKING:
    from .._api.analyze import Analysis
    from .._api.path import SparsityPath
    from .controller import Controller

#: A list of names is cut off after this many.
LISTED = 8


def controller_report(controller: "Controller") -> Report:
    """Return the gain, what is proved of it, and how it was found."""
    task, certificate, solution, refined, seconds = controller._record
    gain, mask, read = controller.gain, task.mask, _read(task)
    table = grid(
        controller.output_labels,
        controller.input_labels,
        lambda i, j: f"{gain[i, j]:.4g}" if mask[i, j] else ".",
    )
    changed = "D was changed after the design. Everything here holds for the gain above, not for that D."
    facts = {
        "Warning": "" if np.array_equal(controller.D, -gain) else changed,
        "Cost bound": f"{_bound(controller.cost_bound)}, certificate: {certificate.kind}",
        "Guarantee": certificate.guarantee,
        "Coverage": task.coverage,
        **_signals(task),
        "Solver": _solver(task, solution, refined),
        "Refinement": "Local descent: the gain is a local optimum at best, and a better one may exist."
        * refined,
        "Time": f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s",
        "Sign": f"u = -K {read} as in control.lqr; this system's D is -K: control.feedback needs sign=1.",
    }
    title = f"Controller {controller.name}: K in u = -K {read}, {mask.sum():,} of {mask.size:,} entries free"
    return Report(f"{title}, {_time_base(task)}", table, facts)


def analysis_report(analysis: "Analysis") -> Report:
    """Return the verdict, and the costs from the highest to the lowest."""
    task, certificate = analysis._task, analysis.certificate
    if certificate:
        bound = f"{_bound(analysis.cost_bound)}, certificate: {certificate.kind}"
    elif analysis.stable is None:
        bound = "None. No unstable plant was found either, but that proves nothing."
    else:
        bound = "None, since the loop is unstable at the worst plant."
    where = _names([f"{name} = {value:.4g}" for name, value in analysis.worst_parameters.items()])
    if where and isinstance(task.plants, BoxSet):
        where += ". These are positions in the box, where -1 and 1 are the ends of a range."
    centralized = f"{analysis.centralized_cost:.6g}, by the worst plant's own LQR, which no controller beats"
    if math.isnan(analysis.centralized_cost):
        centralized = "not computed, since some control has no weight"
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
    }
    return Report(f"Analysis of u = -K {_read(task)}: {verdict(analysis)}", [], facts)


def path_report(path: "SparsityPath") -> Report:
    """Return one row for each controller."""
    table, bounds = [["index", "links", "entries", "cost bound", "over the first"]], path.cost_bounds
    for index, (controller, links, bound) in enumerate(zip(path, path.links, bounds, strict=True)):
        rise = f"{100 * (bound / bounds[0] - 1):+.1f} %" if bounds[0] else ""
        table.append(
            [str(index), str(links), str(np.count_nonzero(controller.gain)), rounded_up(bound), rise]
        )
    return Report(f"SparsityPath of {counted(len(path), 'certified controller')}", table, {})


def verdict(analysis: "Analysis") -> str:
    """Say `Analysis.stable` in words."""
    return {
        True: "certified stable",
        False: "an unstable plant was found",
        None: "stability is neither certified nor refuted",
    }[analysis.stable]


def _bound(cost: float) -> str:
    return f"{rounded_up(cost)} (H2 norm {rounded_up(math.sqrt(cost))})"


def _cost(cost: float) -> str:
    return f"{cost:.6g}" if cost < math.inf else "inf (unstable)"


def _read(task: Task) -> str:
    return "x" if task.plant.Cy is None else "y"


def _time_base(task: Task) -> str:
    return f"discrete time (dt={task.plant.dt})" if task.plant.discrete else "continuous time"


def _names(names: Sequence[str]) -> str:
    rest = len(names) - LISTED
    return ", ".join(names[:LISTED]) + (f" and {rest:,} more" if rest > 0 else "")


def _signals(task: Task) -> dict[str, str]:
    labels, B1 = task.labels, task.plant.B1
    everywhere = (
        labels.disturbances == implied_disturbances(len(B1))
        and np.count_nonzero(B1) == len(B1)
        and (B1.diagonal() == 1).all()
    )
    return {
        "Disturbances w": "one on every state (B1 = I)" if everywhere else _names(labels.disturbances),
        "Controls u": _names(labels.controls),
        "Outputs z": f"given by the weights {_names([*task.weights])}"
        if task.weights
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
