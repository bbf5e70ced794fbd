"""Why a design failed, in the user's own terms."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array, to_dense
from ..._base.checks import listing
from ..._base.memory import TooLargeError
from ..._call.errors import ConvergenceError, InfeasibleError, SynthesisError
from ..._call.run import OutOfTimeError, Run
from ..._lmi.forcing import least_decay, least_strain
from ..._loop.condition import Condition
from ..._loop.plant import LARGE, Plant
from ..._loop.sets import NOMINAL, BoxSet, ScenarioSet, VertexSet
from ..._loop.task import Task
from ..._measure.regions import Place, nominal_place, own_regions
from ..._measure.worst import sample_points
from ..._prove.expansion import has_many_parameters
from ..._read.problem import Problem
from ..._read.weights import missing_weight
from ...conic import Solution, Status
from ..convex import ConvexDesign, Outcome
from .coefficients import loose_coefficients
from .fixed_modes import FIXED, NEARLY, Mode, RandomLoops, pole_name

#: Modes are examined at as many vertices as this much work allows, as a count times n^3, up to the second.
WORK, VERTICES = 3e8, 64
#: The solves that look for the share of the uncertainty that can be certified.
BISECTIONS = 5
#: A plant is nearly uncontrollable if a mild LQR adds terms to A that are this many times its size.
STRAINED = 1e4
#: On the way to one corner, this many of the places where an entry of B is zero are examined.
CROSSINGS = 3

REFINE = "try refine=True, which searches for a gain directly and certifies it with a dense Lyapunov matrix"
CONSTANT = 'if the parameters are constant, try refine=True with lyapunov="parameter-dependent"'
UNRELAXED = (
    "The box has too many corners to visit, and its relaxation does not cover a B2 that varies where "
    "margins, unmodelled dynamics or sensor noise enter through it. Raise max_corners of the Box, or keep "
    "B2 fixed, and cover the controls' errors with Unmodelled."
)


class FixedMode(NamedTuple):
    """A mode that feedback cannot move at one of the user's plants.

    The `fault` is "controls" if none of them reaches it, "measurements" if none shows it, and else
    "structure".
    """

    mode: Mode
    plant: str
    fault: str


def obstacle(problem: Problem, run: Run, solution: Solution | None) -> InfeasibleError | None:
    """Return the error for a mode that rules out every controller, if one is found in time."""
    if (fixed := _fixed_mode(problem, run, FIXED)) is None:
        return None
    if fixed.fault != "structure" and (text := loose_coefficients(problem)):
        return InfeasibleError(
            f"No controller can stabilize {fixed.plant} as it is written. {text}", solution
        )
    verdict = {
        "controls": f"No controller can stabilize {fixed.plant}: it is not stabilizable.",
        "measurements": f"No controller can stabilize {fixed.plant}: it is not detectable.",
        "structure": f"The structure has a fixed mode at {fixed.plant}.",
    }[fixed.fault]
    mode, (cause, remedy) = _described(fixed.mode, problem.task), _cause(fixed, problem.task)
    return InfeasibleError(f"{verdict} {mode} is not stable, and {cause}. {remedy}", solution)


def slow_mode(problem: Problem, run: Run, requirements: Sequence[Condition]) -> str:
    """Say which mode rules out a decay rate among the requirements; nothing if none is found."""
    task = problem.task
    for each in requirements:
        decay = least_decay(task.discrete, [each])
        if decay > 0 and (fixed := _fixed_mode(problem, run, FIXED, decay)):
            cause, remedy = _cause(fixed, task)
            return (
                f"No controller within the structure meets {each.name} at {fixed.plant}. "
                f"{_described(fixed.mode, task)} is too slow, and {cause}. Lower the rate below that mode's. "
                f"Or: {remedy[0].lower()}{remedy[1:]}"
            )
    return ""


def nearly_stuck(problem: Problem, run: Run) -> str:
    """Say which mode feedback can barely move; nothing if none is found.

    That explains, but proves nothing.
    """
    if text := loose_coefficients(problem):
        return text
    if (fixed := _fixed_mode(problem, run, NEARLY)) is None:
        return _ill_conditioned(problem.task)
    how = {
        "controls": "uncontrollable",
        "measurements": "unobservable",
        "structure": "fixed by the structure",
    }
    return (
        f"{_described(fixed.mode, problem.task)} is not stable at {fixed.plant}, and is nearly "
        f"{how[fixed.fault]}: it takes a gain so large or so exact that rounding may defeat it. "
        f"{_cause(fixed, problem.task)[1]}"
    )


def lost_control(problem: Problem, run: Run) -> str:
    """Name a plant inside the set where the controls cannot move an unstable mode, if one is found."""
    task = problem.task
    count = int(min(WORK / task.plant.order**3, VERTICES))
    with suppress(OutOfTimeError, np.linalg.LinAlgError):
        for place, plant in islice(_zero_crossings(problem, count), count):
            run.remaining()
            if mode := RandomLoops(plant, task.discrete, task.mask).mode():
                return (
                    f"No controller within the structure can stabilize {place_name(place)}, where an entry "
                    f"of B passes through zero. {_described(mode, task)} is not stable there, and no gain "
                    "moves it. Reduce the uncertainty so that the controls keep their signs."
                )
    return ""


def convex_failure(
    problem: Problem, design: ConvexDesign, outcome: Outcome, asked: Sequence[Condition], run: Run
) -> SynthesisError:
    """Return the error for a convex design that has no certificate."""
    solution, shared = outcome.solution, outcome.shared
    if outcome.missed:
        box = problem.task.plants
        remedy = "Try refine=True, which searches for a gain that does."
        if isinstance(box, BoxSet) and box.relaxed and box.moves_controls:
            remedy = UNRELAXED
        return InfeasibleError(
            f"The convex design cannot aim at {names_of(outcome.missed)}, and its gain was not proved to "
            f"meet that. {remedy}",
            solution,
        )
    assert solution is not None
    if not shared and (error := obstacle(problem, run, solution)):
        return error
    if text := slow_mode(problem, run, shared):
        return InfeasibleError(text, solution)
    if solution.status is Status.MAX_ITERATIONS:
        remedies = ["raise it with settings=Settings(max_iterations=...)"]
        remedies += ['use method="auto"'] * (run.settings.method in ("sgs", "sweep"))
        return ConvergenceError(
            f"The solver reached its limit of iterations after {solution.iterations}, before a gain was "
            f"certified. {advice(remedies)}",
            solution,
        )
    if not shared and (text := nearly_stuck(problem, run)) and _fails_alone(design):
        return InfeasibleError(f"The convex design found no gain that it could certify. {text}", solution)
    refuted, subject = False, f"The convex design{f' with {names_of(shared)}' if shared else ''}"
    try:
        if refuted := design.feasibility(shared).refuted:
            text = (
                _requirements_text(problem, design, shared)
                if shared
                else _infeasible_text(problem, design, asked, run)
            )
            return InfeasibleError(text, solution)
    except (OutOfTimeError, TooLargeError) as limit:
        name = "time_limit" if isinstance(limit, OutOfTimeError) else "memory_limit"
        return (InfeasibleError if refuted else ConvergenceError)(
            f"{subject} {'is infeasible' if refuted else 'found no gain that it could certify'}, and the "
            f"{name.replace('_', ' ')} left no room to find out why. A controller may still exist. "
            f"{advice([f'raise the limit with settings=Settings({name}=...)', REFINE])}",
            solution,
        )
    return ConvergenceError(
        f"{subject} found no gain that passed the check, in several scalings, but it was not shown to have "
        "no "
        f"solution either: the problem is close to having none, or badly conditioned. {advice([REFINE])}",
        solution,
    )


def advice(remedies: Sequence[str]) -> str:
    """Join some remedies into one sentence."""
    if not remedies:
        return ""
    comma = "; " if any("," in each for each in remedies) else ", "
    sentence = comma.join(remedies[:-1]) + f"{comma}or " * (len(remedies) > 1) + remedies[-1]
    return f"{sentence[0].upper()}{sentence[1:]}."


def unweighted(task: Task) -> str | None:
    """Say which weight on the controls is missing, if one is."""
    D12, controls, R = task.plant.D12, task.labels.controls, task.layout.weights.get("R")
    # The outputs of a transfer function may weigh a control through its feedthrough, although R does not.
    if task.layout.transfer and missing_weight(D12, None, controls) is None:
        return None
    return missing_weight(D12, R, controls)


def wider_set(problem: Problem) -> str:
    """Say that a proof has to cover more than the user's model, where that is so."""
    plants = problem.task.plants
    if problem.family is None or not isinstance(plants, VertexSet) or plants.count == 1:
        return ""
    return (
        "The proof has to hold on a cover of the model, which can hold plants that the model never gives, "
        "so the cover may be at fault."
    )


def _fails_alone(design: ConvexDesign) -> bool:
    """Whether the uncertainty is not to blame, as far as the limits let that be found out."""
    with suppress(OutOfTimeError, TooLargeError):
        return design.hull.count == 1 or design.feasibility(fraction=0.0).verified is None
    return False


def _infeasible_text(problem: Problem, design: ConvexDesign, asked: Sequence[Condition], run: Run) -> str:
    """Explain a convex design that was refuted without requirements."""
    task, hull = problem.task, design.hull
    nominal = design.feasibility(fraction=0.0 if hull.count > 1 else 1.0)
    if nominal.verified:
        return _uncertainty_text(problem, design, asked, run)
    if design.is_exact:
        return (
            "The convex design found no gain that it could certify, even at the nominal plant. Nothing "
            "restricts the gain, so that plant is nearly uncontrollable, or badly conditioned in its "
            "coordinates. Add an actuator, or give sys a better scaled realization."
        )
    tied = bool(task.ties.any())
    remedies = [REFINE, *["allow more links"] * (not task.mask.all()), *["remove the ties"] * tied]
    remedies += ["choose other lyapunov_groups"] * (not task.layout.nmeas and task.plant.order > 1)
    where = ", even at the nominal plant" * (nominal.refuted and hull.count > 1)
    blocks = "block diagonal like the structure" + ", with equal blocks where they are tied" * tied
    return (
        f"The convex design is infeasible for this structure{where}. It is conservative: it needs a Lyapunov "
        f"matrix that is {blocks}, so a controller may well exist. {advice(remedies)}"
    )


def _uncertainty_text(problem: Problem, design: ConvexDesign, asked: Sequence[Condition], run: Run) -> str:
    """Explain a convex design that stabilizes the nominal plant, and is refuted on the whole set."""
    start = "Without the requirements the nominal design works" if asked else "The nominal design works"
    if isinstance(problem.task.plants, ScenarioSet):
        return (
            f"{start}, but the convex design has to cover the scenarios' whole hull, and cannot. Try "
            "refine=True, which treats each scenario alone."
        )
    if cover := wider_set(problem):
        # A share of the cover is no share of the ranges, so none is offered.
        remedies = ["narrow the ranges", *_refinements(problem, design)]
        return f"{start}, but the convex design cannot certify the whole set. {cover} {advice(remedies)}"
    remedies, how = ["reduce the uncertainty", *_refinements(problem, design)], "the convex design"
    if design.hull.relaxed:
        how += ", with its conservative relaxation of a box whose corners are too many to visit,"
    return (
        f"{start}, but the uncertainty is too large: {how} {_share(design, asked)}. "
        f"{lost_control(problem, run) or advice(remedies)}"
    )


def _share(design: ConvexDesign, asked: Sequence[Condition]) -> str:
    """Say how much of the uncertainty can be certified, with all the requirements."""
    if not all(each.is_convex for each in asked):
        return "cannot certify all of it even without them"
    low, high, refuted = 0.0, 1.0, 1.0
    with suppress(OutOfTimeError):
        for _ in range(BISECTIONS):
            found = design.feasibility(asked, (middle := (low + high) / 2))
            low, high = (middle, high) if found.verified else (low, middle)
            refuted = middle if found.refuted else refuted
    # A requirement that cannot share the cost's Lyapunov matrix may still have a proof of its own.
    if asked and low:
        return f"can certify, with them, at least {int(100 * low)} % of it"
    if asked or (not low and refuted == 1):
        return "cannot certify all of it" + " even without them" * bool(asked)
    if not low:
        return f"cannot certify even {np.ceil(100 * refuted):.0f} %"
    is_close = refuted - low <= 2.0 ** (1 - BISECTIONS)
    return f"can certify {'about' if is_close else 'at least'} {int(100 * low)} % of it"


def _refinements(problem: Problem, design: ConvexDesign) -> list[str]:
    """Return the ways of refining that can prove more than this convex design, without requirements."""
    if problem.constant:
        return ["try refine=True"]
    if design.is_exact:
        return [CONSTANT]
    return ['try refine=True, with lyapunov="parameter-dependent" if the parameters are constant']


def _requirements_text(problem: Problem, design: ConvexDesign, shared: Sequence[Condition]) -> str:
    """Explain a convex design that has a verified gain without the requirements, and is refuted with them."""
    each_alone = [design.feasibility([each]) for each in shared]
    alone = [each for each, found in zip(shared, each_alone, strict=True) if found.refuted]
    together = " together" * (len(shared) > 1 and not alone)
    sentences = [
        f"The convex design could not certify {names_of(alone or shared)}{together}, although it works "
        "without "
        "requirements. That design is conservative, so a suitable controller may still exist.",
        wider_set(problem),
        "Try refine=True, which searches further, or relax the requirement.",
    ]
    return " ".join(filter(None, sentences))


def _fixed_mode(problem: Problem, run: Run, tolerance: float, decay: float = 0.0) -> FixedMode | None:
    """Look at the user's own plants for a mode that is too slow and stays put, for as long as time allows."""
    task = problem.task
    with suppress(OutOfTimeError, np.linalg.LinAlgError):
        for place in _own_plants(problem):
            run.remaining()
            plant = place.plant.in_form(False)
            if mode := RandomLoops(plant, task.discrete, task.mask).mode(tolerance, decay):
                return FixedMode(mode, place_name(place), _fault(plant, task.discrete, mode, tolerance))
    return None


def _ill_conditioned(task: Task) -> str:
    """Say that several modes together leave the nominal plant nearly uncontrollable, where that is so."""
    if task.plant.order >= LARGE:
        return ""
    plant = task.plant.in_form(False).shifted(task.discrete)
    if (strain := least_strain(plant, task.discrete)) < STRAINED:
        return ""
    how = "no LQR could be computed for it"
    if strain < np.inf:
        how = f"its LQR needs terms {strain:.0e} times the size of the plant's own, which must cancel"
    check = (
        "check whether zeros almost cancel its poles" if task.layout.transfer else "choose other coordinates"
    )
    return (
        "The nominal plant is nearly uncontrollable, or its coordinates are badly conditioned: even with "
        f"every state read, {how}. Add an actuator, or {check}."
    )


def _zero_crossings(problem: Problem, count: int) -> Iterator[tuple[Place, Plant]]:
    """Yield the plants between a set's centre and its corners at which an entry of B2 is zero."""
    for region in own_regions(problem) if count else ():
        if not isinstance(region, BoxSet | VertexSet):
            continue
        start = to_dense(Place(region, region.centre).plant.B2)
        for corner in sample_points(region, max(count, 2), 0)[0]:
            end = to_dense(Place(region, corner).plant.B2)
            shares = np.where((start * end <= 0) & (start != end), start / (start - end), np.nan)
            for share in np.unique(shares[np.isfinite(shares)].round(12))[::-1][:CROSSINGS]:
                place = Place(region, region.centre + share * (corner - region.centre))
                plant = place.plant.in_form(False)
                yield place, plant._replace(B2=np.where(abs(shares - share) < 1e-12, 0.0, plant.B2))


def _fault(plant: Plant, discrete: bool, mode: Mode, tolerance: float) -> str:
    """Tell whether a mode stays put even if all states are read, or even if all states are driven."""
    (n, m), p = plant.B2.shape, len(plant.C2)
    wider = {
        "controls": plant._replace(C2=np.eye(n), D22=np.zeros((n, m))),
        "measurements": plant._replace(B2=np.eye(n), D12=np.zeros((0, n)), D22=np.zeros((p, n))),
    }
    for fault, each in wider.items():
        if RandomLoops(each, discrete, np.ones(each.D22.T.shape, bool)).has(mode.pole, tolerance):
            return fault
    return "structure"


def _cause(fixed: FixedMode, task: Task) -> tuple[str, str]:
    """Return why a mode stays put, as the end of a sentence, and the sentence with the remedy."""
    labels, cancelled = task.labels, "check whether a zero cancels it"
    if fixed.fault == "controls":
        check = (
            cancelled if task.layout.transfer else "check B and which inputs the structure names as controls"
        )
        cause = f"is uncontrollable from the controls {listing(labels.controls)}"
        return cause, f"Add an actuator that reaches it, or {check}."
    if fixed.fault == "measurements":
        check = cancelled if task.layout.transfer else "check C and nmeas"
        cause = f"is unobservable from the measurements {listing(labels.measurements)}"
        return cause, f"Add a sensor that shows it, or {check}."
    signal = "a measurement that shows it" if task.layout.nmeas else "one of its states"
    return (
        "stays where it is under every time-invariant linear controller that the structure allows",
        f"Let a control that acts on that mode read {signal}.",
    )


def _own_plants(problem: Problem) -> list[Place]:
    """Return the nominal plant, and some corners that are the user's own."""
    count, places = int(min(WORK / problem.task.plant.order**3, VERTICES)), [nominal_place(problem)]
    if problem.constant and has_many_parameters(problem.task.plants):
        # A few dozen of so many corners tell no more than the lowest and the highest.
        count = min(count, 3)
    for region in own_regions(problem) if count >= 3 else ():
        places += [Place(region, point) for point in sample_points(region, count - 1, 0)[0]]
    return places[:count]


def place_name(place: Place) -> str:
    """Return how the user would refer to a plant."""
    region, parameters = place.region, place.parameters
    if (isinstance(region, VertexSet) or region.count == 1) and len(parameters) <= 1:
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
    named = not task.layout.transfer and mode.states.max() < len(task.labels.states)
    where = f", mainly in {listing(task.labels.states[index] for index in mode.states)}," if named else ""
    return f"The mode at {pole_name(mode.pole, task.discrete)}{where}"


def names_of(conditions: Sequence[Condition]) -> str:
    """Join the names of some requirements."""
    return " and ".join(condition.name for condition in conditions)
