"""What a failed design leaves: the best controller that it met, and how near that came."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from control import StateSpace

from ..._base.arrays import to_dense
from ..._call.errors import SynthesisError
from ..._call.run import OutOfTimeError
from ..._loop.feedback import Feedback
from ..._measure.regions import own_regions
from ..._read.problem import Problem
from ..._spec.requirements import Goal, Requirement
from ..._spec.system import signal_names
from ..._tune.local_search import Optimum
from ..dead_times import resolved
from ..refinement import Refinement
from ..verdicts import Reached, worst_figure

Error = TypeVar("Error", bound=SynthesisError)


def attach_closest(
    error: Error, refinement: Refinement, goals: Sequence[Goal], candidates: Sequence[Optimum]
) -> Error:
    """Give an error the first of a search's candidates, if it has any."""
    controller = refinement.form.controller(candidates[0].parameters) if candidates else None
    return attach_controller(error, refinement.problem, goals, controller, refinement.run.remaining)


def attach_controller(
    error: Error,
    problem: Problem,
    goals: Sequence[Goal],
    controller: Feedback | None,
    pause: Callable[[], object],
) -> Error:
    """Give an error a controller, and the levels of that if there is time to find them."""
    if controller is None:
        return error
    labels, worst = problem.task.labels, dict[Requirement, tuple[float, Reached]]()
    error.closest = StateSpace(
        *(np.array(to_dense(each)) for each in controller[:4]),
        dt=problem.task.plants.dt,
        inputs=signal_names(labels.measurements),
        outputs=list(labels.controls),
        remove_useless_states=False,
    )
    try:
        for goal in (each for each in goals if each.condition.noisy):
            reached = worst_figure(goal, controller, own_regions(resolved(problem, controller)), pause)
            level = goal.level(reached.figure) or 0.0
            if goal.requirement not in worst or level > worst[goal.requirement][0]:
                worst[goal.requirement] = level, reached
    except OutOfTimeError:
        worst.clear()
    error.levels = {requirement: level for requirement, (level, _) in worst.items()}
    figures = [f"{requirement}: {each.goal.shown(each.figure)}" for requirement, (_, each) in worst.items()]
    untold = "; ".join(each for each in figures if each not in str(error))
    reaches = f" It reaches {untold}." if untold else ""
    error.args = (
        f"{error} The best controller that was met is this error's `closest`, and is not proved.{reaches}",
    )
    return error
