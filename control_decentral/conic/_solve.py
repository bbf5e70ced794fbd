"""The driver: checks its arguments, picks the methods, and reports in the user's terms."""

import logging
import math
from time import perf_counter

import numpy as np

from .._base.arrays import Array
from .._base.memory import require_memory
from .._base.numerics import quiet
from ._budget import DeadlineError
from ._checks import check_extensions
from ._cones import ZeroCone
from ._flat import with_flat_operators
from ._interior import run_interior
from ._monitor import Callback, Monitor
from ._nesterov_todd import is_supported
from ._normal import ROW_COPIES, NormalEquations
from ._problem import ConicProblem, check_problem, real_vector
from ._settings import Settings, checked_settings
from ._sgs import run_sgs
from ._solution import Solution, Status
from ._stack import Stack
from ._sweep import run_sweep
from ._symmetry import SymmetricProblem

logger = logging.getLogger(__name__)

#: "auto" hands over once sGS, at its recent rate, would need more than this many iterations in all.
SGS_BUDGET = 250
#: The iterations over which that rate is measured.
RATE_WINDOW = 40
#: Past this many rows, a hundred sGS iterations cost clearly more than the whole finish, so it starts there.
SGS_ROWS = 1500


def solve(
    problem: ConicProblem,
    settings: Settings | None = None,
    warm_start: Solution | None = None,
    callback: Callback | None = None,
) -> Solution:
    """Solve a conic problem.

    Parameters
    ----------
    problem : ConicProblem
        What to solve.
    settings : Settings, optional
        The method, its tolerance and its limits.
    warm_start : Solution, optional
        The solution of a similar problem, to start from. The problem may have gained constraints at the
        end of its list.
    callback : callable, optional
        Called with the `Residuals` of each convergence test. If it returns True, the solve stops.

    Returns
    -------
    Solution
        Its `status` says whether the problem was solved; a failure is no exception here.

    Raises
    ------
    ValueError
        If the problem would exceed ``settings.memory_limit``, if the chosen method cannot handle it, or
        if an operator's adjoint or a cone's projection fails a spot check.

    Examples
    --------
    The lowest point of the unit disc:

    >>> import numpy as np, pylops
    >>> from control_decentral.conic import ConicProblem, Constraint, SecondOrderCone
    >>> disc = Constraint(pylops.MatrixMult(np.eye(3, 2, -1)), SecondOrderCone(3), [1, 0, 0])
    >>> solution = solve(ConicProblem([3, 4], [disc]))
    >>> solution.status.name, round(solution.objective, 4)
    ('SOLVED', -5.0)
    """
    if not isinstance(problem, ConicProblem):
        raise TypeError(f"problem must be a ConicProblem, not {type(problem).__name__}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be callable, not {callback!r}")
    check_problem(problem)
    settings = checked_settings(settings)
    start, monitor = _starting_point(problem, warm_start), Monitor(settings, callback)
    with quiet():
        problem = with_flat_operators(problem)
        check_extensions(problem)
        status, x, multipliers = _run(problem, settings, monitor, start)
        if status is Status.UNBOUNDED:
            status, x, multipliers = _confirm_unbounded(problem, settings, monitor, x, multipliers)
        objective = float(problem.cost @ x)
    objective = {Status.INFEASIBLE: math.inf, Status.UNBOUNDED: -math.inf}.get(status, objective)
    logger.info("%s ended with %s after %d iterations", monitor.method, status.name, monitor.iterations)
    elapsed = perf_counter() - monitor.started
    return Solution(
        status, x, multipliers, objective, monitor.iterations, monitor.method, monitor.history, elapsed
    )


def _starting_point(problem: ConicProblem, warm_start: Solution | None) -> tuple[Array, list[Array]] | None:
    if warm_start is None:
        return None
    if not isinstance(warm_start, Solution):
        raise TypeError(f"warm_start must be a Solution, not {type(warm_start).__name__}")
    x = real_vector(warm_start.x, "warm_start.x")
    multipliers = [real_vector(multiplier, "warm_start.multipliers") for multiplier in warm_start.multipliers]
    sizes = [constraint.cone.size for constraint in problem.constraints]
    if x.size != problem.cost.size or [z.size for z in multipliers] != sizes[: len(multipliers)]:
        raise ValueError(
            f"warm_start has {x.size} unknowns and constraints of sizes {[z.size for z in multipliers]}, "
            f"but the problem has {problem.cost.size} and {sizes}"
        )
    if warm_start.status in (Status.INFEASIBLE, Status.UNBOUNDED):
        return None
    return x, multipliers + [np.zeros(size) for size in sizes[len(multipliers) :]]


def _run(
    problem: ConicProblem, settings: Settings, monitor: Monitor, start: tuple[Array, list[Array]] | None
) -> tuple[Status, Array, list[Array]]:
    if settings.method != "sweep":
        return _solve_scaled(problem, settings, monitor, start)
    monitor.method = "sweep"
    return run_sweep(problem, settings, monitor, start)


def _confirm_unbounded(
    problem: ConicProblem, settings: Settings, monitor: Monitor, ray: Array, zeros: list[Array]
) -> tuple[Status, Array, list[Array]]:
    """Look for a feasible point. An infeasible problem may have a direction of descent too."""
    if status := monitor.limit():
        return status, np.zeros_like(ray), zeros
    monitor.restart()
    status, x, multipliers = _run(
        ConicProblem(0 * problem.cost, problem.constraints), settings, monitor, None
    )
    return (Status.UNBOUNDED, ray, zeros) if status is Status.SOLVED else (status, x, multipliers)


def _solve_scaled(
    problem: ConicProblem, settings: Settings, monitor: Monitor, start: tuple[Array, list[Array]] | None
) -> tuple[Status, Array, list[Array]]:
    rows = sum(constraint.cone.size for constraint in problem.constraints)
    require_memory(ROW_COPIES * rows, settings.memory_limit, f"A problem of {rows} rows")
    symmetric = SymmetricProblem(problem)
    stack = Stack(symmetric.problem)
    point = start and stack.from_user(start[0], symmetric.split(start[1]))
    monitor.method = "sgs" if settings.method == "sgs" else "interior"
    try:
        status = _run_methods(stack, settings, monitor, point)
    except DeadlineError:
        status = Status.TIME_LIMIT
    x, multipliers = stack.to_user(*(monitor.point or (np.zeros(stack.unknowns), np.zeros(stack.size))))
    return status, x, symmetric.merge(multipliers)


def _run_methods(
    stack: Stack, settings: Settings, monitor: Monitor, point: tuple[Array, Array] | None
) -> Status:
    """Run sGS, the interior-point method, or the one and then the other."""
    normal = NormalEquations(stack, settings, monitor.deadline)
    obstacle = _obstacle_to_interior(stack, normal, settings)
    if settings.method == "interior" and obstacle:
        raise ValueError(f'settings asks for method="interior", which cannot handle {obstacle}; use "sgs"')
    finish = settings.method != "sgs" and not obstacle
    status = Status.STALLED
    if not finish or (settings.method == "auto" and stack.size <= SGS_ROWS):
        monitor.method = "sgs"
        try:
            status = run_sgs(stack, normal, monitor, point, _too_slow if finish else lambda _: False)
        except np.linalg.LinAlgError as error:
            logger.info("sgs broke down: %s", error)
    if finish and status is Status.STALLED:
        monitor.method = "interior"
        try:
            status = run_interior(stack, normal, monitor, monitor.point or point)
        except np.linalg.LinAlgError as error:
            logger.info("interior broke down: %s", error)
    return status


def _obstacle_to_interior(stack: Stack, normal: NormalEquations, settings: Settings) -> str | None:
    for segment in stack.segments:
        if not is_supported(segment.cone):
            return f"the cone {type(segment.cone).__name__}"
        if type(segment.cone) is ZeroCone:
            count = segment.cone.size
            if 24 * count * (count + stack.unknowns) > settings.memory_limit:
                return f"{count} equations within the memory limit"
    return "an operator that is too large to probe" if normal.matrix_free else None


def _too_slow(monitor: Monitor) -> bool:
    """Predict from its recent progress whether sGS will overrun its budget."""
    done, last = monitor.iterations - monitor.restarted, monitor.iterations - RATE_WINDOW
    earlier = [
        max(entry.errors.values()) for entry in monitor.history if monitor.restarted < entry.iteration <= last
    ]
    if not earlier:
        return False
    rate = math.log(min(earlier) / monitor.error) / RATE_WINDOW
    budget = min(SGS_BUDGET, monitor.parameters.max_iterations - monitor.restarted - 30)
    return math.log(monitor.error / monitor.parameters.tol) > rate * (budget - done)
