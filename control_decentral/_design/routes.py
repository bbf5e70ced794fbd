"""Which route a design takes, and why."""

from enum import Enum
from typing import Any

from .._call.run import Run
from .._lmi.sharing import shared_blocks
from .._loop.plant import LARGE
from .._loop.task import Task
from .._prove.common import GRAMIAN_STATES
from .._prove.expansion import has_many_parameters
from .._read.problem import Problem
from .._tune.forms import Form
from .._tune.large import is_sketchable
from ..conic import Status
from .convex import Outcome
from .explain.diagnosis import unweighted
from .large import can_prove_cells


class Route(Enum):
    """How a controller was found. A stored result keeps the value."""

    CONVEX = "convex design"
    CONVEX_THEN_SEARCH = "convex design, then search"
    SEARCH = "search"
    SKETCHED_SEARCH = "sketched search"


def refinement_route(problem: Problem, form: Form, run: Run) -> Route:
    """Choose the route of a call with `refine` or `dynamics`. Any other call takes `Route.CONVEX`."""
    task = problem.task
    search = Route.SKETCHED_SEARCH if is_sketchable(form) else Route.SEARCH
    if form.architecture.kind != "static" or convex_obstacle(task):
        return search
    is_lqr = task.plants.count == 1 and task.mask.all()
    is_large = task.plant.order >= LARGE and not is_lqr
    is_wide = problem.constant and has_many_parameters(task.plants)
    if is_wide or (is_large and problem.has_own_matrices and can_prove_cells(problem, form, run)):
        run.note(
            "The convex design was left out: at this size it is slower than the search, and much more "
            "conservative."
        )
        return search
    return Route.CONVEX_THEN_SEARCH


def ends_at_convex(problem: Problem, outcome: Outcome, is_exact: bool, run: Run) -> bool:
    """Whether the convex design, which may be free of conservatism, has left a search nothing to gain."""
    if outcome.verified is None:
        return False
    if problem.task.plant.order > GRAMIAN_STATES and not problem.has_own_matrices:
        run.note(
            f"Past {GRAMIAN_STATES} states only a block-diagonal Lyapunov matrix serves all plants, "
            "and the convex design is the best for that. "
            'For constant parameters, lyapunov="parameter-dependent" refines at any size.'
        )
        return True
    if outcome.solution is None:
        return is_exact
    # Where proofs are tight, a search is cheap, and takes off the solver's padding and tolerance.
    is_solved = outcome.solution.status is Status.SOLVED and not outcome.shared
    return is_exact and is_solved and not problem.has_own_matrices


def is_constant(lyapunov: Any, default: bool) -> bool:
    """Check the `lyapunov` argument, and say whether the parameters count as constant."""
    if lyapunov is None:
        return default
    if not isinstance(lyapunov, str) or lyapunov not in ("common", "parameter-dependent"):
        raise ValueError(f'lyapunov must be "common" or "parameter-dependent", but is {lyapunov!r}')
    return lyapunov != "common"


def convex_obstacle(task: Task) -> str | None:
    """Say why the convex design does not apply to a task, unless it does."""
    if not all(part.has_vertices for part in task.plants.parts):
        return "The convex design takes no Model"
    if task.state_mask is None:
        fault = (
            "a TransferFunction has no states to feed back"
            if task.layout.transfer
            else (
                f"with nmeas={task.mask.shape[1]}, some measurements mix several states, or carry noise, a "
                "feedthrough or uncertainty"
            )
        )
        return (
            f"The convex design needs state feedback, but {fault}; call decentralized_h2 with refine=True "
            "for static output feedback, or with dynamics="
        )
    if task.ties.any() and shared_blocks(task) is None:
        return (
            "The convex design can tie only whole blocks, as Structure.blocks(..., shared=True) does; for "
            "the ties of this structure, call decentralized_h2 with refine=True"
        )
    return unweighted(task)
