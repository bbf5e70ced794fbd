"""Refinement: descend on the worst cost from several starts, prove the best, add any plant that refutes."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._call.run import OutOfTimeError, Run
from .._check.verify import AnyProof, Verified
from .._loop.condition import Condition
from .._loop.loops import LoopSet
from .._measure.regions import place_in_piece
from .._prove.lyapunov_provers import NEAR
from .._prove.prover import Finding
from .._read.problem import Problem
from .._tune.forms import Form
from .._tune.limits import Limit, limits_of
from .._tune.local_search import REGULARIZATION, Optimum, ranked
from .._tune.search import TOLERANCE, Search, informed_starts, with_scalings
from .proofs import Proofs

#: Under a time limit, this share of it is kept for proving what the descents have reached.
RESERVE = 0.4
#: The ends of this many rough descents are polished at most, and only those within the second of the best, in
#: the logarithm of the cost. Forms with local minima converge slowly, so for them it is the third.
CANDIDATES, BEHIND, FAR_BEHIND = 4, 1e-3, 0.03
#: Where the requirements raise the cost's logarithm by more than this, its own optimum may lie in the wrong
#: basin, such as one of high gain.
DISPLACED = 1.2
#: The share by which the search stays inside a limit: at separate plants, and where cells must fill the gaps.
EXACT_SLACK, SLACK = 3e-4, 4e-3
#: Where there is no room for that, it stays half as far inside as it can, if that is more than this.
TOUCHING = 1e-6
#: Where it cannot keep the margin that it aims at, it tries these shares of that.
AIM_SHARES = (0.3, 0.02)
#: A controller goes back to the search at most this often.
RETURNS = 5
#: If a requirement had no proof, its slack grows by the first factor. If the cost had no tight one, a mode
#: has drifted to the edge of stability, and the noise and weight on every state grow by the second, up to the
#: third.
MORE_SLACK, MORE_REGULARIZATION, MOST_REGULARIZATION = 4.0, 100.0, 1e-3
#: A corner that a proof comes upon joins the working plants if its cost's logarithm is this much higher.
MISSED = 1e-3


class Trial(NamedTuple):
    """Some parameters, with what was proved of them: the cost, and all that was asked if `unmet` is empty."""

    parameters: Array
    verified: Verified | None
    unmet: Sequence[Condition] = ()
    tight: bool = False
    note: str = ""

    @property
    def bound(self) -> float:
        """The proved cost of a controller that meets the requirements; else inf."""
        return np.inf if self.verified is None or self.unmet else self.verified.bound


@dataclass(frozen=True, eq=False)
class Refinement:
    """What the steps of one refinement share. `known` proofs of similar controllers may help.

    `slacks` holds those of the requirements for which the search has found no room for the usual one.
    """

    problem: Problem
    form: Form
    requirements: Sequence[Condition]
    run: Run
    search: Search
    proofs: Proofs
    known: Sequence[AnyProof] = field(default=())
    slacks: dict[Condition, float] = field(default_factory=dict)
    #: The parameters of the user's own start.
    start: Array | None = None
    #: The best end of a rough descent, until it has been proved.
    unpolished: list[Optimum] = field(default_factory=list)

    @property
    def limits(self) -> list[Limit]:
        """The requirements, with the slack that the search first gives them."""
        return self.limits_for(self.requirements)

    def limits_for(self, conditions: Sequence[Condition]) -> list[Limit]:
        """Return what `limits` does, for any conditions."""
        slack = EXACT_SLACK if self.problem.task.is_finite else SLACK
        limits = limits_of(self.form.size, conditions, slack, self.proofs.by_frequency)
        return [each._replace(slack=self.slacks.get(each.condition, slack)) for each in limits]

    def candidates(self, ends: Sequence[Optimum]) -> list[Optimum]:
        """Polish the promising ends of rough descents, under the requirements. The best come first."""
        found, behind = list[Optimum](), FAR_BEHIND if self.form.has_local_minima else BEHIND
        self.unpolished[:] = [] if self.requirements else ends[:1]
        for end in ends:
            kept = [each.log for each in found if each.keeps_limits]
            is_behind = not end.keeps_limits or end.log > min(kept, default=np.inf) + behind
            if self.run.expired or (kept and (len(found) >= CANDIDATES or is_behind)):
                break
            if polished := self.search.polished(self.form, end.parameters, self.limits):
                found.append(polished)
        if found and found[0].keeps_limits and min(each.log for each in found) > ends[0].log + DISPLACED:
            found += self._from_low_gain()
        if self.start is not None and self.requirements:
            # A rough descent ignores the requirements, which the user's start may well meet.
            found += filter(None, [self.search.polished(self.form, self.start, self.limits)])
        if self.run.expired:
            self.run.note("The time limit cut the descent short, so more time may give a lower cost.")
        return ranked(found or ends[: self.run.expired])

    def _from_low_gain(self) -> list[Optimum]:
        """Polish the start with the least gain that is not zero, if the loop is small."""
        if not (self.requirements and self.search.is_small) or self.run.expired:
            return []
        starts = informed_starts(self.form, self.search.reference(self.requirements))
        lowest = sorted(filter(np.any, starts), key=np.linalg.norm)[:1]
        return [*filter(None, (self.search.polished(self.form, each, self.limits) for each in lowest))]

    def from_cautious_starts(self, known: Sequence[Array], candidates: Sequence[Optimum]) -> list[Optimum]:
        """Meet the requirements from the starts themselves, where the cost's optima are too far off."""
        if not (found := list(candidates)) or not self.search.is_small:
            return found
        starts = informed_starts(self.form, self.search.reference(self.requirements))
        for start in [*known, *reversed(starts)]:
            if self.run.expired or any(each.keeps_limits for each in found):
                break
            found += filter(None, [self.search.polished(self.form, start, self.limits)])
        return ranked(found)

    def with_less_room(self, candidates: Sequence[Optimum]) -> list[Optimum]:
        """Give up the aims, and then the slacks, that the closest candidate cannot keep."""
        found, aims = list(candidates), [each for each in self.requirements if each.aim]
        for share in (*(AIM_SHARES if aims else ()), None):
            # The value of an aim passes 1 where its loop is unstable.
            if not found or found[0].keeps_limits or found[0].excess > 1 or self.run.expired:
                break
            closest = found[0].parameters
            if share:
                self.slacks.update(dict.fromkeys(aims, share - 1))
            else:
                values = self.search.local_search(self.form, self.limits).objective(closest).excesses(closest)
                short = [each.condition for each in self.limits if values[each.condition] + each.slack > 0]
                if any(values[each] > -TOUCHING for each in short):
                    break
                self.slacks.update({each: -values[each] / 2 for each in short})
            found = ranked([*filter(None, [self.search.polished(self.form, closest, self.limits)]), *found])
        return found

    def trials(self, candidates: Sequence[Optimum], bound: float) -> Iterator[Trial]:
        """Prove each candidate in turn, for as long as one could come under the lowest bound."""
        for candidate in candidates:
            if not candidate.keeps_limits or np.log(bound) < candidate.log:
                return
            for trial in self._settled(candidate):
                bound = min(bound, trial.bound)
                yield trial
            if trial.bound == bound < np.inf and (trial.tight or self.is_near(trial, candidate)):
                return

    def from_start(self, best: Trial | None) -> Iterator[Trial]:
        """Prove the user's start itself, unless it is unstable or costs more than the best bound."""
        highest = np.log(best.bound) + MISSED if best else np.inf
        if self.start is not None and self.search.local_search(self.form).log_at(self.start) < highest:
            yield self.proved(self.start)[0]

    def is_near(self, trial: Trial, candidate: Optimum) -> bool:
        """Whether cells have come so near a candidate's cost that other proofs are not worth their time."""
        return self.problem.constant and self.form.order > 0 and np.log(trial.bound / NEAR) < candidate.log

    def proved(self, parameters: Array, limits: Sequence[Limit] = ()) -> tuple[Trial, list[Finding]]:
        """Prove the cost of some parameters, and then each requirement.

        Return also what each search found.
        """
        loops = LoopSet(self.problem.task.plants, self.form.controller(parameters))
        cost = self.proofs.cost(loops, self.known)
        findings = [cost]
        if cost.verified is None:
            return Trial(parameters, None, note=cost.note), findings
        conditions = [each.to_prove(parameters) for each in limits] or self.requirements
        findings += [self.proofs.requirement(loops, each, self.known) for each in conditions]
        unmet = [
            each
            for each, found in zip(self.requirements, findings[1:], strict=True)
            if found.verified is None
        ]
        verified = cost.verified.joined([each.verified for each in findings[1:] if each.verified])
        return Trial(parameters, verified, unmet, cost.tight, cost.note), findings

    def _settled(self, candidate: Optimum) -> Iterator[Trial]:
        """Prove a candidate. If that shows a worse plant, or something too close to prove, descend again."""
        limits, found, regularization = self.limits, candidate, REGULARIZATION
        for _ in range(RETURNS):
            parameters = with_scalings(self.form, found.parameters, limits)
            trial, (cost, *others) = self.proved(parameters, limits)
            yield trial
            # A sketch's own error is larger than what the search may have missed.
            log = np.inf if self.search.is_sketched and not limits else found.log
            learned = [self.learned(cost, log), *(self.learned(each, np.inf) for each in others)]
            if trial.unmet and self._is_by_cells and not any(learned):
                limits = [
                    each._replace(slack=MORE_SLACK * each.slack) if each.condition in trial.unmet else each
                    for each in limits
                ]
            elif cost.is_marginal and regularization < MOST_REGULARIZATION and not any(learned):
                regularization *= MORE_REGULARIZATION
                # Polishing can chase the rounding of its own costs into gains too stiff for any proof.
                if self.unpolished:
                    yield self.proved(self.unpolished.pop().parameters)[0]
            elif not any(learned):
                return
            if (again := self.again(parameters, limits, regularization)) is None:
                return
            found = again

    def again(
        self,
        parameters: Array,
        limits: Sequence[Limit],
        regularization: float = REGULARIZATION,
        tolerance: float = TOLERANCE,
    ) -> Optimum | None:
        """Descend once more, if there is time for that and for another proof."""
        with suppress(OutOfTimeError), self.run.keeping(RESERVE):
            found = self.search.polished(self.form, parameters, limits, tolerance, regularization)
            if found and found.keeps_limits and not self.run.expired:
                return found
        return None

    @property
    def _is_by_cells(self) -> bool:
        return self.problem.constant or self.problem.task.is_finite

    def learned(self, finding: Finding, log: float) -> bool:
        """Add a proof's worst corner to the working plants, if it refutes or costs more.

        Say whether it is new.
        """
        if finding.worst is None or not (finding.refuted or np.log(finding.worst.cost) > log + MISSED):
            return False
        return self.search.add(place_in_piece(self.problem, finding.worst.piece, finding.worst.point))
