"""Unstable poles that a transfer function may owe to the rounding of its coefficients."""

from contextlib import suppress

import numpy as np

from ..._base.arrays import Array, to_dense
from ..._loop.feedback import Feedback
from ..._loop.plant import LARGE
from ..._loop.sets import ScenarioSet
from ..._measure.regions import Place, nominal_place
from ..._read.problem import Problem
from ..._realize.poles import multiplicities, not_stable
from ..verdicts import loop_at
from .fixed_modes import RandomLoops, pole_name

#: Coefficients may have been typed with four digits. Poles that they set this far apart may be one.
TYPED, APART = 1e-3, 3e-2
#: A sampled pole is not resolved if the first error of the coefficients moves it by the second share of its
#: distance from the unit circle. Within the third of that circle it counts as marginal.
COMPUTED, RESOLUTION, MARGINAL = 1e-14, 1e-2, 1e-6
REMEDY = "Give the plant as a control.StateSpace, or write each pole that elements share exactly alike."


def loose_coefficients(problem: Problem) -> str:
    """Say which unstable pole the coefficients leave open; nothing if there is none."""
    plants = problem.task.plants
    regions = plants.members if isinstance(plants, ScenarioSet) else [nominal_place(problem).region]
    doubts = (_doubt(problem, Place(region, region.centre)) for region in regions)
    return next((f"{text} {REMEDY}" for text in doubts if text), "")


def require_telling_coefficients(problem: Problem, controller: Feedback, place: Place) -> None:
    """Refuse to call a loop unstable if poles that the coefficients leave open account for that."""
    if not (text := _doubt(problem, place)):
        return
    discrete, poles = problem.task.discrete, np.linalg.eigvals(to_dense(place.plant.A))
    own = poles[not_stable(poles, discrete)] - discrete
    closed = np.linalg.eigvals(to_dense(loop_at(place, controller)[0].X))
    unstable = closed[not_stable(closed + discrete, discrete)]
    # A copy stays where it is, while feedback moves the pole itself.
    stayed = abs(unstable[:, None] - own).min(axis=1) <= 2 * abs(own).max()
    if stayed.all() and (len(unstable) < len(own) or _unresolved(problem, place, poles)):
        raise ValueError(f"The coefficients of sys cannot tell whether the loop is stable. {text} {REMEDY}")


def _doubt(problem: Problem, place: Place) -> str:
    task = problem.task
    if not task.layout.transfer or place.plant.order >= LARGE:
        return ""
    plant = place.plant.in_form(False)
    poles = np.linalg.eigvals(plant.A)
    if unresolved := _unresolved(problem, place, poles):
        return (
            "The sampled poles crowd so closely that the rounding of the coefficients decides where the one "
            f"at {pole_name(unresolved[0], task.discrete)} lies."
        )
    with suppress(np.linalg.LinAlgError):
        mode = RandomLoops(plant, task.discrete, np.ones(task.mask.shape, bool)).mode(TYPED)
        if mode and (abs(poles - mode.pole) <= APART * abs(mode.pole - task.discrete)).sum() > 1:
            return (
                f"The transfer function has the pole at {pole_name(mode.pole, task.discrete)} more than "
                "once, and feedback can hardly move the copy. Rounded coefficients make such a copy of a "
                "pole that several elements share."
            )
    return ""


def _unresolved(problem: Problem, place: Place, poles: Array) -> list[complex]:
    """Return the unstable poles of a sampled plant that its denominators do not fix."""
    plants = problem.task.plants
    if not plants.discrete:
        return []
    is_member = isinstance(plants, ScenarioSet) and place.region in plants.members
    system = problem.systems[plants.members.index(place.region) if is_member else 0]  # type: ignore[union-attr]
    poles = poles[abs(poles) > 1 + MARGINAL]
    beside = poles - RESOLUTION * (poles - poles / abs(poles))
    is_root = np.zeros(len(poles), bool)
    for denominator in getattr(system, "denominators", ()) if len(poles) else ():
        is_root |= multiplicities(denominator, beside, COMPUTED)[0] > 0
    return [complex(each) for each in poles[is_root]]
