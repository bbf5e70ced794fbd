"""Why a design failed, in the user's own terms."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .._base.arrays import Array
from .._call.errors import ConvergenceError, InfeasibleError, SynthesisError
from .._call.run import OutOfTimeError, Run
from .._lmi.balance import Balance
from .._model.checks import listing
from .._model.condition import Condition
from .._model.sets import BoxSet, Plants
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


def obstacle(task: Task, units: Balance, run: Run, solution: Solution | None) -> InfeasibleError | None:
    """Return the error for a mode that rules out every gain, if one is found in the time that is left."""
    plant, everything = task.plant, np.ones(task.plant.B2.T.shape, bool)
    with suppress(OutOfTimeError, np.linalg.LinAlgError):
        for name, vertex in _vertices(task):
            run.remaining()
            if (mode := fixed_mode(plant, vertex, task.mask, plant.Cy, units)) is None:
                continue
            if beyond := fixed_mode(plant, vertex, everything, None, units):
                message = (
                    f"No controller can stabilize {name}: it is not stabilizable. {_described(beyond, task)} "
                    f"is uncontrollable from the controls {listing(task.labels.controls)}. Add an actuator "
                    "that reaches it, or check B and which inputs the structure names as controls."
                )
            else:
                message = (
                    f"The structure has a fixed mode at {name}. {_described(mode, task)} stays where it is "
                    "under every gain that the structure allows. Let a control that acts on that mode read "
                    f"{'one of its states' if plant.Cy is None else 'a measurement that shows it'}."
                )
            return InfeasibleError(message, solution)
    return None


def convex_failure(design: ConvexDesign, outcome: Outcome, run: Run) -> SynthesisError:
    """Return the error for a convex design that has no certificate."""
    task, solution = design.task, outcome.solution
    assert solution is not None
    if solution.status is Status.MAX_ITERATIONS:
        return ConvergenceError(
            f"The solver reached its limit of iterations after {solution.iterations}, before a gain was "
            'certified. Raise it with settings=Settings(max_iterations=...), or use method="auto".',
            solution,
        )
    if not outcome.shared and (error := obstacle(task, design.units, run, solution)):
        return error
    refuted = solution.status is Status.INFEASIBLE
    with suppress(OutOfTimeError, TooLargeError):
        refuted = refuted or not design.is_feasible(outcome.shared)
        if refuted and outcome.shared:
            return InfeasibleError(_requirements_text(design, outcome.shared), solution)
        if refuted:
            return InfeasibleError(_infeasible_text(design), solution)
    if refuted:
        subject = f" with {_names(outcome.shared)}" if outcome.shared else ""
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


def search_failure(
    stabilized: bool, unmet: Sequence[Condition], solution: Solution | None
) -> InfeasibleError:
    """Return the error for a refinement that found nothing."""
    if unmet:
        cause = f"found no gain for which it could prove {_names(unmet)}"
        remedy = "Relax that, reduce the uncertainty, or allow more links in the structure"
    elif stabilized:
        cause = "found a gain that stabilizes the plants it tried, but no proof that covers the whole set"
        remedy = 'Reduce the uncertainty, or for constant parameters try lyapunov="parameter-dependent"'
    else:
        cause = "found no gain within the structure that stabilizes all the plants it tried"
        remedy = "Allow more links in the structure, or reduce the uncertainty"
    return InfeasibleError(
        f"The search {cause}. It is a local search, so a controller may still exist. {remedy}.", solution
    )


def _infeasible_text(design: ConvexDesign) -> str:
    if design.task.plants.count == 1 or not design.is_feasible(fraction=0.0):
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
        f"The convex design could not certify {_names(alone or shared)}{together}, although it works without "
        "requirements. That design is conservative, so a suitable controller may still exist. Try "
        "refine=True, which searches further, or relax the requirement."
    )


def _vertices(task: Task) -> list[tuple[str, Plants]]:
    """Return the nominal plant and some vertices, each with its name."""
    plant, plants = task.plant, task.plants
    count = int(min(WORK / len(plant.A) ** 3, VERTICES, plants.count + 1))
    named = [("the nominal plant", Plants(plant.A, plant.B2, plant.B1))][:count]
    if plants.count == 1 or count < 3:
        return named
    if isinstance(plants, BoxSet):
        points = sample_points(plants, count - 1, 0)[0]
        names = [_corner_name(plants.names, point) for point in points]
        A, B2, _ = plants.at(points)
    else:
        names, A, B2 = list(plants.names[: count - 1]), plants.A, plants.B2
    return named + [(name, Plants(a, b, plant.B1)) for name, a, b in zip(names, A, B2, strict=False)]


def _corner_name(names: Sequence[str], point: Array) -> str:
    ends = [f"{name} {'high' if theta > 0 else 'low'}" for name, theta in zip(names, point, strict=True)]
    return f"the corner with {', '.join(ends[:8])}{', ...' * (len(ends) > 8)}"


def _described(mode: Mode, task: Task) -> str:
    pole = f"{mode.pole.real:.4g}" + (f" +/- {mode.pole.imag:.4g}j" if mode.pole.imag else "")
    states = listing(task.labels.states[index] for index in mode.states)
    return (
        f"The mode at {'z' if task.plant.discrete else 's'} = {pole}, mainly in {states}, is not stable, and"
    )


def _names(conditions: Sequence[Condition]) -> str:
    return " and ".join(condition.name for condition in conditions)
