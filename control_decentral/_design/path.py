"""Removes communication links in the order of their effect on the cost, and refines what is left."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from .._base.arrays import Array, to_dense
from .._call.errors import InfeasibleError, MissingWeightError
from .._call.run import Run
from .._loop.feedback import Feedback
from .._loop.stations import Architecture, stations_of
from .._loop.task import Task
from .._read.problem import Problem
from .._spec.dynamics import PI, PID, Dynamics, Order
from .._spec.requirements import Goal, for_stations
from .._tune.forms import Form
from .._tune.gains import Gains, integral_weights
from .._tune.metric import Metric
from .._tune.search import Search, informed_starts
from .._tune.standard_forms import build_form
from .convex import Outcome
from .explain.fixed_modes import RandomLoops
from .proofs import Proofs
from .refinement import Refinement
from .routes import Route
from .steps import Design
from .trials import best_trial

#: A step removes up to this share of the links, and as many as would raise the cost by this share of itself.
SHARE, RISE = 0.3, 0.05
#: It removes at least this share, so that the path of a large plant has few points.
LEAST_SHARE = 0.08
#: Where links go one at a time, this many are tried in a small plant, or until one costs under the second.
ALTERNATIVES, NEGLIGIBLE = 4, 0.005
#: The path ends when this many single links leave no stabilizing controller, or the second no certificate.
UNSTABLE, UNCERTIFIED = 12, 4


class _Guide(NamedTuple):
    """A controller that is designed with some noise on every state, and its worst cost's logarithm."""

    form: Form
    parameters: Array
    log: float


def links_in_use(task: Task, controller: Feedback, architecture: Architecture) -> Array:
    """Return the labels of the links that carry a signal."""
    used = np.zeros(task.mask.shape, bool) if controller.order else controller.gain != 0
    for station in architecture.stations if controller.order else ():
        used[np.ix_(station.controls, station.reads)] = True
    return np.unique(task.links[used[task.mask]])


def sparser(
    problem: Problem, dynamics: Dynamics, goals: Sequence[Goal], design: Design, run: Run
) -> Iterator[Design]:
    """Yield verified controllers with fewer and fewer links.

    A state that the noise barely reaches would make its links look free. So the patterns are chosen for a
    guide.
    """
    problem = replace(problem, task=design.task)
    task, pruner, search, proofs = (
        problem.task,
        _Pruner(problem, dynamics, run),
        Search(problem, run),
        Proofs(problem, run),
    )
    guide = pruner.guide(
        links_in_use(task, design.verified.controller, design.architecture),
        design.verified.controller,
        design.architecture,
    )
    while guide is not None:
        for proposal in pruner.proposals(guide):
            refinement = Refinement(
                problem,
                proposal.form,
                [goal.condition for goal in for_stations(goals, problem.ports, proposal.form.stations)],
                run,
                search,
                proofs,
                design.verified.proofs,
            )
            with suppress(InfeasibleError, MissingWeightError):
                trial = best_trial(refinement, (), Outcome(None, None), [proposal.parameters])
                assert trial.verified is not None
                run.note(trial.note)
                design, guide = (
                    Design(
                        task, trial.verified, proposal.form.described(trial.parameters), None, Route.SEARCH
                    ),
                    proposal,
                )
                yield design
                break
        else:
            return


class _Pruner:
    """Proposes patterns. A link that cannot go on its own is noted as needed, and not tried again."""

    def __init__(self, problem: Problem, dynamics: Dynamics, run: Run) -> None:
        self._task, self._dynamics, self._run = problem.task, dynamics, run
        self._search, self._needed, self._plant = (
            Search(problem, run, regularized=True),
            set[int](),
            problem.task.plant.in_form(False),
        )

    def guide(self, links: Array, like: Feedback, architecture: Architecture) -> _Guide | None:
        """Return the guide on some links that starts from another controller; None if it stays unstable."""
        task, mask = self._task, np.zeros(self._task.mask.shape, bool)
        mask[task.mask] = np.isin(task.links, links)
        try:
            form = build_form(
                task, self._dynamics_for(mask, architecture), self._run.settings.memory_limit, mask
            )
        except ValueError:
            return None
        if RandomLoops(self._plant, task.discrete, mask).mode():
            return None
        reference = self._search.reference()
        starts = [form.nearest(form.stack_of(like), reference)]
        if form.has_local_minima:
            starts += informed_starts(form, reference)
        ends = self._search.rough(form, starts)
        found = self._search.polished(form, ends[0].parameters) if ends else None
        return found and _Guide(form, found.parameters, found.log)

    def proposals(self, guide: _Guide) -> Iterator[_Guide]:
        """Yield patterns with a stabilizing controller, the best first, until the caller takes one."""
        form, parameters, log = guide
        task, objective = self._task, self._search.local_search(form).objective(parameters)
        links = np.unique(task.links[form.mask[task.mask]])
        if (
            not len(spare := np.setdiff1d(links, list(self._needed)))
            or (value := objective(parameters)) is None
        ):
            return
        like = form.controller(parameters), form.described(parameters)

        def without(removed: Array | int) -> _Guide | None:
            return self.guide(np.setdiff1d(links, removed), *like)

        metric = value.metric()
        assert isinstance(metric, Metric)
        rises = (
            self._rises(form, parameters, metric)[spare]
            if isinstance(form, Gains)
            else np.full(len(spare), RISE)
        )
        spare, least = spare[np.argsort(rises, kind="stable")], LEAST_SHARE * len(links)
        count = int(np.clip(np.searchsorted(np.cumsum(np.sort(rises)), RISE), least, SHARE * len(links)))
        while count > 1:
            proposal = without(spare[:count])
            if proposal and (proposal.log < log + 2 * RISE or count <= least):
                yield proposal
            count //= 2
        untried, alternatives, unstable, uncertified = spare.tolist(), dict[int, _Guide](), 0, 0
        while (untried or alternatives) and uncertified < UNCERTIFIED:
            self._run.remaining()
            best = min(alternatives, key=lambda link: alternatives[link].log, default=None)
            enough = len(alternatives) >= (ALTERNATIVES if self._search.is_small else 1) or not untried
            if best is not None and (enough or alternatives[best].log < log + NEGLIGIBLE):
                yield alternatives.pop(best)
                self._needed.add(best)
                uncertified += 1
            elif proposal := without(link := untried.pop(0)):
                alternatives[link] = proposal
            else:
                self._needed.add(link)
                if (unstable := unstable + 1) >= UNSTABLE:
                    untried.clear()

    def _rises(self, form: Gains, parameters: Array, metric: Metric) -> Array:
        """Predict how much the cost's logarithm rises without each link."""
        links, owners = np.zeros(form.mask.shape, int), np.zeros(form.size, int)
        links[self._task.mask] = self._task.links
        for term in form.terms.values():
            owners[term.parameters] = links[term.rows, term.columns]
        return metric.removal_costs(parameters, owners)

    def _dynamics_for(self, mask: Array, architecture: Architecture) -> Dynamics:
        """Stations split as links go. Each integrator then stays with the control that leans on it most."""
        dynamics, labels = self._dynamics, self._task.labels
        if not isinstance(dynamics, PI | PID):
            is_listed = isinstance(dynamics, Order) and not isinstance(dynamics.k, int)
            return Order(_orders(mask, architecture)) if is_listed else dynamics
        ki = to_dense(architecture.terms["ki"])
        signals = np.flatnonzero(ki.any(axis=0))
        relative = ki[:, signals] * np.linalg.pinv(ki[:, signals]).T
        controls, chosen = linear_sum_assignment(np.where(mask[:, signals], relative, -1e9), maximize=True)
        return replace(
            dynamics,
            weight=integral_weights(dynamics, [labels.measurements[k] for k in signals]),
            signals={
                labels.controls[i]: labels.measurements[signals[j]]
                for i, j in zip(controls, chosen, strict=True)
            },
        )


def _orders(mask: Array, architecture: Architecture) -> list[int]:
    """Give each station the order of the one that its first control belonged to."""
    before = {
        control: len(each.states) for each in architecture.stations for control in each.controls.tolist()
    }
    return [before[each.controls[0]] for each in stations_of(mask)]
