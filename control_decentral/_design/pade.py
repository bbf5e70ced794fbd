"""Whether the true dead times break what holds for their Padé approximants."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .._loop.feedback import Feedback
from .._loop.sets import ModelSet
from .._measure.regions import Place
from .._read.describe import describe_like
from .._read.model_gain import ModelGain, extended_problem
from .._read.problem import Problem
from .._spec.requirements import Damping, Goal, MaxFrequency
from .dead_times import resolved, stability_at
from .verdicts import is_broken, worst_figure

#: A larger plant is not checked, since that would no longer be quick.
_MOST_STATES = 300


def broken_by_true_delays(problem: Problem, gain: Feedback | ModelGain, goals: Sequence[Goal]) -> str:
    """Say what the true delays are found to break, of stability and some goals; else nothing."""
    # With a delay there are poles beyond any frequency, so those two are about the approximant alone.
    goals, findings = [each for each in goals if not isinstance(each.requirement, Damping | MaxFrequency)], []
    for name, model in problem.true_plants if problem.task.plant.order <= _MOST_STATES else ():
        try:
            plants = describe_like(problem.task, model)[0]
        except ValueError:
            # Delays that cancel an integrator have an approximant, and no exact realization.
            continue
        if not isinstance(plants, ModelSet):
            continue
        exact = replace(problem, task=replace(problem.task, plants=plants), family=None, models=(model,))
        plants, controller, own_goals = _closed(exact, gain, goals)
        if stability_at(Place(plants, plants.centre), controller, bool) is False:
            findings = [f"the loop of {name} is unstable"]
            break
        for goal in () if findings else own_goals:
            reached = worst_figure(goal, controller, [plants], bool)
            if is_broken(reached, controller, bool):
                figure = f", with {goal.shown(reached.figure)}" * goal.condition.noisy
                findings.append(f"the loop of {name} breaks {goal.requirement}{figure}")
    if not findings:
        return ""
    return (
        f"With the true dead times, not their Padé approximants, {'; '.join(dict.fromkeys(findings))}. "
        "Use with_delays(..., order=None), which keeps the delays exact."
    )


def _closed(
    problem: Problem, gain: Feedback | ModelGain, goals: Sequence[Goal]
) -> tuple[Any, Feedback, Sequence[Goal]]:
    """Return the set of one true plant, and the controller and the goals as they apply to it."""
    if isinstance(gain, ModelGain):
        problem, gain, goals = extended_problem(problem, gain, goals, None)
    gain = gain.in_form(False)
    return resolved(problem, gain).task.plants, gain, goals
