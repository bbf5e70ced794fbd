"""The convex design: the gain with the lowest bound that a block-diagonal Lyapunov matrix can prove."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.memory import require_memory
from .._call.run import Run
from .._check.proof import Proof
from .._check.verify import Verified
from .._lmi.balance import balance, neutral_balance
from .._lmi.chordal import is_worthwhile
from .._lmi.forcing import WEAK, forced_regulator, high_gain_regulator, neutral_scale, paced
from .._lmi.program import Candidate, CommonProgram, Padding
from .._lmi.retries import LOST, first_padding, in_units, solve_accurately
from .._lmi.scale import RIDGES, MeanPlant, Scale, rough_scale, unit_scale
from .._lmi.sharing import shared_blocks
from .._lmi.subject import OpenLoops
from .._lmi.unknowns import Lift, block_lift, lyapunov_groups, readers
from .._lmi.working_set import Attempt, continued, first_vertices, least_multiple, screen
from .._loop.condition import Condition, cost_condition, stability_condition
from .._loop.feedback import Feedback
from .._loop.plant import LARGE
from .._loop.sets import Hull, ModelSet, ScenarioSet, single
from .._measure.exact import exact_cost
from .._read.problem import Problem
from .._read.vertices import scenario_hull
from ..conic import Solution, Status
from ..conic._settings import for_method
from .proofs import Proofs

logger = logging.getLogger(__name__)

#: On the boundary, up to this many vertices are all used, and otherwise this many working sets are tried.
BOUNDARY_VERTICES, BOUNDARY_ROUNDS = 64, 4
#: A search for any solution that stalls is repeated this often, in the sizes at which it ended.
RESIZINGS = 2
#: Two bounds within this share of each other count as the same.
SAME = 1e-3
#: The Riccati route holds about this many numbers for each entry of A.
RICCATI_COPIES = 60


class Outcome(NamedTuple):
    """A verified gain, or the lack of one.

    `shared` are the requirements that had to share the cost's Lyapunov matrix. `missed` are those that
    cannot, and that the gain was not proved to meet. `closest` is the last gain that had a bound.
    """

    verified: Verified | None
    solution: Solution | None
    shared: Sequence[Condition] = ()
    missed: Sequence[Condition] = ()
    closest: Feedback | None = None


class Feasibility(NamedTuple):
    """Whether the convex design has any solution: `verified` is one, and `refuted` says that there is none.

    With neither, the solver stalled. `scale` holds the sizes at the solution.
    """

    verified: Verified | None
    refuted: bool = False
    scale: Scale | None = None


class ConvexDesign:
    """The convex design of a problem whose gain reads states. Scenarios count as their hull."""

    def __init__(self, problem: Problem, run: Run) -> None:
        task = self.task = problem.task
        assert task.state_mask is not None
        self._problem, self._mask, self._run = problem, task.state_mask, run
        hull = scenario_hull(task.plants) if isinstance(task.plants, ScenarioSet) else task.plants.hull
        assert not isinstance(hull, ModelSet)
        self.hull: Hull = hull
        self._subject, self._cost = OpenLoops(task, self.hull), cost_condition(task.discrete)
        self._sizes = self._subject.sizes(task.plant.order >= LARGE)
        self._units, self._groups = balance(self._sizes), lyapunov_groups(task)
        self._sharing = shared_blocks(task) if task.ties.any() else None
        self._known: dict[tuple[object, ...], Feasibility] = {}
        self._published = run.settings.method == "sweep"
        self._sparse = not self._published and is_worthwhile(self._subject, self._mask, self._groups)
        self._rough = self._sparse or self._subject.order >= LARGE

    def solve(self, requirements: Sequence[Condition]) -> Outcome:
        """Design for the cost alone, and then again with each requirement that the gain fails.

        Sharing the Lyapunov matrix is conservative, so a requirement first tries a proof of its own.
        """
        shared, total, closest = list[Condition](), None, None
        while True:
            verified, solution = self._solve_shared(shared)
            total = solution and continued(total, solution)
            if verified is None:
                return Outcome(None, total, shared, (), closest)
            proofs, closest = Proofs(self._problem, self._run), verified.controller
            complete, failed = proofs.extended(
                proofs.on_own_set(verified), [each for each in requirements if each not in shared]
            )
            if not (joining := [each for each in failed if each.is_convex]):
                return Outcome(None if failed else complete, total, shared, failed, closest)
            shared += joining

    def feasibility(self, requirements: Sequence[Condition] = (), fraction: float = 1.0) -> Feasibility:
        """Find out whether some gain has a proof, on a share of the uncertainty.

        A solver refutes only the solutions that are not huge in its units. So it is believed only in units
        that do not shrink with the weights, and only if no other units give a solution.
        """
        key, plants = (fraction, *requirements), self.hull
        if key not in self._known:
            if fraction < 1:
                plants = plants.shrunk(fraction) if fraction else single(plants.nominal, plants.dt)
            subject = OpenLoops(self.task, plants)
            found = self._any_solution(subject, requirements, self._neutral_scale(requirements))
            if not found.verified and (not found.refuted or any(each.noisy for each in requirements)):
                second = self._any_solution(subject, requirements, self._scale(requirements))
                found = second if second.verified else found
            self._known[key] = found
        return self._known[key]

    @property
    def is_exact(self) -> bool:
        """Whether nothing restricts the gain or the Lyapunov matrix, so that no common matrix proves less."""
        return bool(self._mask.all() and not self._groups.any() and not self.task.ties.any())

    def whole(self, requirements: Sequence[Condition]) -> tuple[CommonProgram, Array]:
        """Return the program in which all requirements are shared, and all the vertices."""
        scale, padding, _ = self._start(self._scale(requirements))
        program = self._program([self._cost, *requirements], scale, padding)
        return program, self._all_vertices()

    def _program(self, conditions: Sequence[Condition], scale: Scale, padding: Padding) -> CommonProgram:
        """Return the semidefinite program. The paper's algorithm gets it in the paper's form."""
        scale, settings = self._evened(scale), self._run.settings
        return CommonProgram(
            self._subject,
            conditions,
            self._lift(scale),
            scale,
            padding,
            settings,
            self._published,
            self._sharing,
        )

    def _lift(self, scale: Scale) -> Lift:
        return block_lift(self._mask, self._groups, scale, self._sparse)

    def _evened(self, scale: Scale) -> Scale:
        """Give blocks that share their unknowns one scaling."""
        if self._sharing is None:
            return scale
        copied, inputs = readers(self._mask, self._groups)[0], scale.inputs.copy()
        sizes = self._sharing.evened(np.r_[scale.states, inputs[copied]])
        np.maximum.at(inputs, copied, sizes[len(scale.states) :])
        return replace(scale, states=sizes[: len(scale.states)], inputs=inputs)

    def _scale(self, requirements: Sequence[Condition]) -> Scale:
        """Return the sizes under a centralized gain that serves some vertices, or rough ones if large."""
        subject, discrete = self._subject, self.task.discrete
        if self._rough:
            sizes = paced(self._sizes, discrete, requirements)
            return rough_scale(self.task.plant, self._units if sizes is self._sizes else balance(sizes))
        others = subject.take(first_vertices(subject))
        return forced_regulator(subject.mean(False), others, discrete, self._units, requirements).scale

    def _neutral_scale(self, requirements: Sequence[Condition]) -> Scale:
        """Return sizes under controls that act at the plant's own rates, whatever the weights are."""
        discrete, plant = self.task.discrete, self._subject.mean(self._sizes.is_sparse)
        sizes = paced(self._sizes, discrete, requirements)
        if not any(each.noisy for each in requirements):
            return neutral_scale(plant, sizes, discrete, self._rough)
        if self._rough:
            return rough_scale(plant, neutral_balance(sizes))
        return high_gain_regulator(plant, sizes, discrete).scale

    def _any_solution(
        self, subject: OpenLoops, requirements: Sequence[Condition], scale: Scale
    ) -> Feasibility:
        """Solve for any gain with a proof. The noise counts only for a variance."""
        noisy, settings = (
            any(each.variance for each in requirements),
            for_method(self._run.settings, "interior"),
        )
        conditions = [self._cost if noisy else stability_condition(subject.discrete), *requirements]
        working = first_vertices(subject)
        for _ in range(RESIZINGS + 1):
            scale = self._evened(scale)
            padding = first_padding(subject, scale) if noisy else Padding(0.0, 1.0)
            program = CommonProgram(
                subject, conditions, self._lift(scale), scale, padding, settings, sharing=self._sharing
            )
            attempt = screen(program, settings, self._run, working)
            if attempt.residual == np.inf:
                return Feasibility(None, attempt.solution.status is Status.INFEASIBLE)
            states, inputs = program.sizes(attempt.solution.x)
            if not (np.isfinite(np.r_[states, inputs]).all() and states.any()):
                break
            scale, working = scale.resized(states, inputs, scale.cost), attempt.working
            if attempt.verified:
                return Feasibility(attempt.verified, scale=scale)
        return Feasibility(None)

    def _solve_shared(self, shared: Sequence[Condition]) -> tuple[Verified | None, Solution | None]:
        may_skip = not shared and self._run.settings.method == "auto"
        if may_skip and (verified := self._idle() or self._riccati()):
            return verified, None
        with self._run.showing("convex design"):
            scale, padding, _ = start = self._start(self._scale(shared))
            attempt = self._optimum(shared, *start)
            if attempt.verified or attempt.solution.status is Status.MAX_ITERATIONS:
                return attempt.verified, attempt.solution
            if not self._published and (found := self._from_any_solution(shared, attempt)):
                return found
            if not padding.cost:
                return None, attempt.solution
            unpadded = partial(self._program, [self._cost, *shared], padding=padding._replace(cost=0.0))
            verified, solution = self._on_boundary(unpadded(scale), attempt, shared)
            if verified or self._rough or self._published:
                return verified, solution
            high_gain = high_gain_regulator(self._subject.mean(False), self._sizes, self.task.discrete).scale
            is_idle = scale.cost < WEAK * high_gain.cost
            return self._on_boundary(unpadded(high_gain), attempt, shared) if is_idle else (None, solution)

    def _optimum(
        self, shared: Sequence[Condition], scale: Scale, padding: Padding, working: Array
    ) -> Attempt:
        build, run = partial(self._program, [self._cost, *shared]), self._run
        return solve_accurately(
            build, scale, padding, run.settings, run, working, lambda: not self.feasibility(shared).refuted
        )

    def _from_any_solution(
        self, shared: Sequence[Condition], failed: Attempt
    ) -> tuple[Verified, Solution] | None:
        """Solve again, in the sizes of a solution that was found without regard to the cost.

        The structure can force a gain that no centralized design foresees.
        """
        feasible, _, scale = self.feasibility(shared)
        if feasible is None or scale is None:
            return None
        stable, *others = feasible.proofs
        assert isinstance(stable, Proof)
        candidate = Candidate(feasible.loops, [replace(stable, condition=self._cost)])
        first = least_multiple(candidate, failed.working, self._run)
        if first is None or not isinstance(proof := first.proofs[0], Proof):
            return None
        factor = float(proof.W.diagonal()[0] / stable.W.diagonal()[0])
        states, inputs = factor**0.5 * scale.states, factor**0.5 * scale.inputs
        scale = Scale(states, inputs, first.bound or scale.cost, scale.rates, factor * scale.pad)
        attempt = self._optimum(shared, *self._start(scale))
        total = continued(failed.solution, attempt.solution)
        if attempt.verified and attempt.bound <= first.bound * (1 + SAME):
            return attempt.verified, total
        outcome = self._run.verify(feasible.loops, [proof, *others])
        stalled = replace(total, status=Status.STALLED, objective=first.bound)
        return (outcome, stalled) if isinstance(outcome, Verified) else None

    def _start(self, scale: Scale) -> tuple[Scale, Padding, Array]:
        """Return the first scale, padding and working set. The paper neither scales nor screens."""
        padding = first_padding(self._subject, scale)
        if self._published:
            return unit_scale(scale), padding, self._all_vertices()
        return scale, padding, first_vertices(self._subject)

    def _all_vertices(self) -> Array:
        count, n = 1 if self.hull.relaxed else self.hull.count, self._subject.order
        floats = count * (2000.0 if self._sparse else 40.0 * n) * n
        require_memory(
            floats, self._run.settings.memory_limit, f"A problem that holds all {count:,} vertices"
        )
        return np.arange(count)

    def _idle(self) -> Verified | None:
        """With no weight on the states, nothing costs less than no gain, if the plants are stable."""
        if abs(self._sizes.C1).sum() or self._rough:
            return None
        return self._proved(np.zeros(self._mask.shape))

    def _proved(self, gain: Array) -> Verified | None:
        """Prove a given gain, unless it leaves a pole within rounding of the boundary."""
        loops = self._subject.closed(gain)
        if not self._rough and exact_cost(loops.hulls[0].mean(False), loops.discrete) == np.inf:
            return None
        return Proofs(self._problem, self._run).cost(loops).verified

    def _riccati(self) -> Verified | None:
        """With one plant and no structure, the optimum is the LQR."""
        if self.hull.count > 1 or not self.is_exact:
            return None
        n = self._subject.order
        require_memory(
            RICCATI_COPIES * n**2, self._run.settings.memory_limit, f"The Riccati equation for {n} states"
        )
        mean = MeanPlant(self._subject.mean(False), self.task.discrete, self._units)
        for ridge in RIDGES:
            self._run.remaining()
            gain = mean.regulator(ridge)
            if gain is not None and (verified := self._proved(gain)):
                return verified
        return None

    def _on_boundary(
        self, program: CommonProgram, padded: Attempt, shared: Sequence[Condition]
    ) -> tuple[Verified | None, Solution]:
        """Solve without the padding, and prove that gain with a dense Lyapunov matrix.

        A state that the noise misses may leave the block-diagonal inequality no interior.
        """
        plants, run = self.hull, self._run
        settings = replace(run.settings, tol=min(run.settings.tol, 1e-7))
        working = np.arange(plants.count) if plants.count <= BOUNDARY_VERTICES else padded.working
        best, total = None, padded.solution
        for _ in range(BOUNDARY_ROUNDS):
            attempt = Attempt.of(run.solve(program.problem(working), settings), working)
            if not attempt.residual < LOST:
                break
            proofs = Proofs(self._problem, run)
            verified = proofs.cost(program.read(attempt.solution.x).loops).verified
            verified, failed = proofs.extended(verified, shared) if verified else (None, [])
            total = continued(total, in_units(attempt.solution, program))
            logger.info("unpadded: optimum %.8g, bound %s", total.objective, verified and verified.bound)
            if verified and not failed:
                best = verified, total
            known, active = len(working), proofs.active.indices
            working = working if active is None else np.union1d(working, active)
            if len(working) == known:
                break
        return best or (None, padded.solution)
