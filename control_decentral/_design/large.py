"""Which route a large problem takes, and what a call that is too large is told."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from .._base.memory import TooLargeError, require_memory
from .._call.run import OutOfTimeError, Run
from .._loop.loops import LoopSet
from .._loop.sets import BoxSet, hulls
from .._loop.task import Task
from .._measure.sketch import is_worth_sketching
from .._prove.cells import is_affordable
from .._prove.expansion import numbers_expanded
from .._prove.sparse_cells import fits, is_large, numbers_needed
from .._read.problem import Problem
from .._tune.forms import Form
from .._tune.large import SketchedSearch, is_sketchable
from .._tune.search import Search
from .explain.diagnosis import obstacle
from .explain.integral import require_integral_action

#: Dense refinement holds about this many numbers for each entry of the closed loop's A.
COPIES = 100
#: A sketched search holds about this many numbers for each state.
SKETCH_NUMBERS = 15_000
#: Up to this many states, dense refinement takes over from a sketched search that has found nothing.
DENSE_ORDER = 1000
#: A set has few corners up to this many. A design is refused at once if a proof for those cannot fit.
FEW_CORNERS = 16


def search_for(problem: Problem, form: Form, has_requirements: bool, run: Run) -> Search:
    """Return the search that suits the size of the loops, or refuse those that are too large."""
    n, sketched = problem.task.plant.order + form.order, is_sketchable(form)
    if sketched and problem.has_own_matrices and not has_requirements:
        require_memory(numbers_held(problem.task, n), run.settings.memory_limit, f"The design for {n} states")
    else:
        reason = " with requirements" if sketched and has_requirements else ""
        require_dense(n, run, f"Refinement for {n} states{reason}")
    if not sketched:
        return Search(problem, run)
    return SketchedSearch(problem, run, partial(_may_be_dense, problem, form, run))


def require_dense(order: int, run: Run, what: str) -> None:
    """Refuse a search with dense matrices that cannot fit."""
    require_memory(COPIES * order**2, run.settings.memory_limit, what)


def _may_be_dense(problem: Problem, form: Form, run: Run) -> bool:
    """Say whether a dense search is affordable, or raise if the plant rules out every controller."""
    order = problem.task.plant.order + form.order
    if len(form.integrated):
        require_integral_action(problem, form, run)
    if error := obstacle(problem, run, None):
        raise error
    return order <= DENSE_ORDER and 8 * COPIES * order**2 <= run.settings.memory_limit


def can_prove_cells(problem: Problem, form: Form, run: Run) -> bool:
    """Whether the set is a box, which can be expanded, or has few enough corners for a proof by cells."""
    plants = problem.task.plants
    if isinstance(plants, BoxSet) or all(each.count <= FEW_CORNERS for each in hulls(plants)):
        return True
    loops = LoopSet(problem.task.plants, form.controller(np.ones(form.size)))
    limit = run.settings.memory_limit
    return is_affordable(loops, limit) or (is_large(loops) and fits(loops, limit))


def numbers_held(task: Task, order: int) -> float:
    """Return the numbers that the search or the proof for a large sparse loop holds, whichever is more."""
    if isinstance(task.plants, BoxSet) and task.plants.count > FEW_CORNERS:
        expanded = numbers_expanded(order, len(task.plants.names), 1, task.discrete)
        return max(expanded, SKETCH_NUMBERS * order)
    corners = sum(min(each.count, FEW_CORNERS) if each.count > 1 else 2 for each in hulls(task.plants))
    return max(numbers_needed(corners, order, task.discrete), SKETCH_NUMBERS * order)


@contextmanager
def naming_the_large_route(problem: Problem, refine: bool, run: Run) -> Iterator[None]:
    """Add the route for large sparse plants to an error at a limit, if the call did not take it and could."""
    try:
        yield
    except (TooLargeError, OutOfTimeError) as error:
        task, parts = problem.task, hulls(problem.task.plants)
        if refine and problem.has_own_matrices:
            raise
        is_provable = isinstance(task.plants, BoxSet) or max(each.count for each in parts) <= FEW_CORNERS
        if not (is_provable and task.plant.is_sparse):
            raise
        if is_worth_sketching(parts[0].sizes(True).A):
            needed = 8 * numbers_held(task, task.plant.order)
            more = f", with a memory_limit of {1.05 * needed:.3g}" * bool(needed > run.settings.memory_limit)
            condition = "" if problem.has_own_matrices else " if its parameters are constant,"
            error.args = (
                f"{error} The plant is large and sparse, so{condition} try refine=True, "
                'lyapunov="parameter-dependent"'
                f"{more}: that route solves no semidefinite program.",
            )
        raise
