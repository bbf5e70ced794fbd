"""Why a design failed, in the user's own terms."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._base.arrays import Array
from .._call.errors import ConvergenceError, InfeasibleError, SynthesisError
from .._call.run import OutOfTimeError, Run
from .._lmi.balance import balance
from .._model.checks import listing
from .._model.condition import Condition
from .._model.describe import Problem
from .._model.regions import Place, nominal_place, own_regions
from .._model.sets import NOMINAL, BoxSet, VertexSet
from .._model.task import Task
from .._prove.worst import sample_points
from ..conic import Solution, Status
from ..conic._settings import TooLargeError
from .convex import ConvexDesign, Outcome
from .fixed_modes import Mode, fixed_mode

#: Modes are examined at as many vertices as this much work allows, as a count times n^3, up to the second.
WORK, VERTICES = 3e8, 64
#: The solves that look for the share of the uncertainty that can be certified.
BISECTIONS = 5

REFINE = "Try refine=True, which searches for a gain directly and certifies it with a dense Lyapunov matrix"


def obstacle(problem: Problem, run: Run, solution: Solution | None) -> InfeasibleError | None:
    """Return the error for a mode that rules out every controller, if one is found in time."""
    task = problem.task
    with suppress(OutOfTimeError, np.linalg.LinAlgError):
        for place in _own_plants(problem):
            run.remaining()
            plant, name = place.plant.in_form(False), place_name(place)
            units = balance(plant.shifted(task.discrete).map(abs))
            if (mode := fixed_mode(plant, task.discrete, task.mask, units)) is None:
                continue
            everything = np.ones(plant.B2.T.shape, bool)
            if beyond := fixed_mode(plant._replace(C2=np.eye(plant.order)), task.discrete, everything, units):
                message = (
                    f"No controller can stabilize {name}: it is not stabilizable. {_described(beyond, task)} "
                    f"is uncontrollable from the controls {listing(task.labels.controls)}. Add an actuator "
                    "that reaches it, or check B and which inputs the structure names as controls."
                )
            else:
                message = (
                    f"The structure has a fixed mode at {name}. {_described(mode, task)} stays where it is "
                    "under every gain that the structure allows. Let a control that acts on that mode read "
                    f"{'one of its states' if not task.layout.nmeas else 'a measurement that shows it'}."
                )
            return InfeasibleError(message, solution)
    return None


def convex_failure(problem: Problem, design: ConvexDesign, outcome: Outcome, run: Run) -> SynthesisError:
    """Return the error for a convex design that has no certificate."""
    solution = outcome.solution
    if outcome.missed:
        return InfeasibleError(
            f"The convex design cannot aim at {names_of(outcome.missed)}, and its gain was not proved to "
            "meet "
            "that. Try refine=True, which searches for a gain that does.",
            solution,
        )
    assert solution is not None
    if solution.status is Status.MAX_ITERATIONS:
        return ConvergenceError(
            f"The solver reached its limit of iterations after {solution.iterations}, before a gain was "
            'certified. Raise it with settings=Settings(max_iterations=...), or use method="auto".',
            solution,
        )
    if not outcome.shared and (error := obstacle(problem, run, solution)):
        return error
    refuted = solution.status is Status.INFEASIBLE
    with suppress(OutOfTimeError, TooLargeError):
        refuted = refuted or not design.is_feasible(outcome.shared)
        if refuted and outcome.shared:
            return InfeasibleError(_requirements_text(design, outcome.shared), solution)
        if refuted:
            return InfeasibleError(_infeasible_text(design), solution)
    if refuted:
        subject = f" with {names_of(outcome.shared)}" if outcome.shared else ""
        return InfeasibleError(
            f"The convex design{subject} is infeasible, and the time limit left no room to find out why. "
            f"A controller may still exist. {REFINE}.",
            solution,
        )
    return ConvergenceError(
        f"The solver ended with {solution.status.name}, and its gain failed the check: the problem is too "
        f"close to infeasible, or too badly conditioned. {REFINE}.",
        solution,
    )


def _infeasible_text(design: ConvexDesign) -> str:
    if design.hull.count == 1 or not design.is_feasible(fraction=0.0):
        return (
            "The convex design is infeasible for this structure, even at the nominal plant. It is "
            "conservative: it needs a Lyapunov matrix that is block diagonal like the structure, so a "
            f"controller may well exist. {REFINE}; or allow more links, or choose other lyapunov_groups."
        )
    low, high = 0.0, 1.0
    with suppress(OutOfTimeError):
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if design.is_feasible(fraction=middle) else (low, middle)
    share = f"about {int(100 * low)} %" if low else f"less than {np.ceil(100 * high):.0f} %"
    return (
        f"The nominal design works, but the uncertainty is too large: the convex design can certify "
        f"{share} of it. Reduce the uncertainty, or try refine=True, with "
        'lyapunov="parameter-dependent" if the parameters are constant.'
    )


def _requirements_text(design: ConvexDesign, shared: Sequence[Condition]) -> str:
    alone = []
    with suppress(OutOfTimeError):
        for each in shared if len(shared) > 1 else ():
            if not design.is_feasible([each]):
                alone.append(each)
    together = " together" if len(shared) > 1 and not alone else ""
    return (
        f"The convex design could not certify {names_of(alone or shared)}{together}, although it works "
        "without requirements. That design is conservative, so a suitable controller may still exist. Try "
        "refine=True, which searches further, or relax the requirement."
    )


def _own_plants(problem: Problem) -> list[Place]:
    """Return the nominal plant, and some corners that are the user's own."""
    count, places = int(min(WORK / problem.task.plant.order**3, VERTICES)), [nominal_place(problem)]
    for region in own_regions(problem) if count >= 3 else ():
        places += [Place(region, point) for point in sample_points(region, count - 1, 0)[0]]
    return places[:count]


def place_name(place: Place) -> str:
    """Return how the user would refer to a plant."""
    region, parameters = place.region, place.parameters
    if isinstance(region, VertexSet) and len(parameters) <= 1:
        return next(iter(parameters), NOMINAL)
    if isinstance(region, BoxSet) and (abs(place.point) == 1).all():
        return _corner_name(region.names, place.point)
    values = [f"{name}={value:.6g}" for name, value in parameters.items()]
    kind = "the mix of" if isinstance(region, VertexSet) else "the plant with"
    return f"{kind} {', '.join(values[:8])}{', ...' * (len(values) > 8)}"


def _corner_name(names: Sequence[str], point: Array) -> str:
    ends = [f"{name} {'high' if theta > 0 else 'low'}" for name, theta in zip(names, point, strict=True)]
    return f"the corner with {', '.join(ends[:8])}{', ...' * (len(ends) > 8)}"


def _described(mode: Mode, task: Task) -> str:
    pole = f"{mode.pole.real:.4g}" + (f" +/- {mode.pole.imag:.4g}j" if mode.pole.imag else "")
    named = not task.layout.transfer and mode.states.max() < len(task.labels.states)
    where = f", mainly in {listing(task.labels.states[index] for index in mode.states)}," if named else ""
    return f"The mode at {'z' if task.discrete else 's'} = {pole}{where} is not stable, and"


def names_of(conditions: Sequence[Condition]) -> str:
    """Join the names of some requirements."""
    return " and ".join(condition.name for condition in conditions)
