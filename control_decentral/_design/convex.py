"""The convex design: the gain with the lowest bound that a block-diagonal Lyapunov matrix can prove."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._call.run import Run
from .._check.verify import Verified
from .._lmi.balance import balance
from .._lmi.chordal import is_worthwhile
from .._lmi.program import CommonProgram, Padding
from .._lmi.retries import LOST, first_padding, in_units, solve_accurately
from .._lmi.scale import CARES, MeanPlant, Scale, rough_scale, unit_scale
from .._lmi.subject import OpenLoops
from .._lmi.unknowns import Lift, block_lift, state_groups
from .._lmi.working_set import Attempt, continued, first_vertices, screen
from .._model.channels import Controls
from .._model.condition import Condition, cost_condition, stability_condition
from .._model.describe import Problem
from .._model.plant import LARGE
from .._model.sets import ScenarioSet, single
from .._model.vertices import scenario_hull
from ..conic import Solution, Status
from ..conic._settings import for_method, require_memory
from .proofs import Proofs

logger = logging.getLogger(__name__)

#: On the boundary, up to this many vertices are all used, and otherwise this many working sets are tried.
BOUNDARY_VERTICES, BOUNDARY_ROUNDS = 64, 4
#: The Riccati route holds about this many numbers for each entry of A.
RICCATI_COPIES = 60


class Outcome(NamedTuple):
    """A verified gain, or the lack of one.

    `shared` are the requirements that had to share the cost's Lyapunov matrix. `missed` are those that
    cannot, and that the gain was not proved to meet.
    """

    verified: Verified | None
    solution: Solution | None
    shared: Sequence[Condition] = ()
    missed: Sequence[Condition] = ()


class ConvexDesign:
    """The convex design of a problem whose gain reads states. Scenarios count as their hull."""

    def __init__(self, problem: Problem, run: Run) -> None:
        task = self.task = problem.task
        assert task.state_mask is not None
        self._problem, self._mask, self._run = problem, task.state_mask, run
        self.hull = scenario_hull(task.plants) if isinstance(task.plants, ScenarioSet) else task.plants
        self._subject, self._cost = OpenLoops(task, self.hull), cost_condition(task.discrete)
        self._units = balance(self._subject.sizes(task.plant.order >= LARGE))
        self._groups = state_groups(self._mask) if task.groups is None else task.groups
        self._feasible: dict[tuple[object, ...], bool] = {}
        self._published = run.settings.method == "sweep"
        self._sparse = not self._published and is_worthwhile(self._subject, self._mask, self._groups)

    def solve(self, requirements: Sequence[Condition]) -> Outcome:
        """Design for the cost alone, and then again with each requirement that the gain fails.

        Sharing the Lyapunov matrix is conservative, so a requirement first tries a proof of its own.
        """
        shared, total = list[Condition](), None
        while True:
            verified, solution = self._solve_shared(shared)
            total = solution and continued(total, solution)
            if verified is None:
                return Outcome(None, total, shared)
            proofs = Proofs(self._problem, self._run)
            complete, failed = proofs.extended(
                proofs.on_own_set(verified), [each for each in requirements if each not in shared]
            )
            if not (joining := [each for each in failed if not isinstance(each.channel, Controls)]):
                return Outcome(None if failed else complete, total, shared, failed)
            shared += joining

    def is_feasible(self, requirements: Sequence[Condition] = (), fraction: float = 1.0) -> bool:
        """Whether some gain has a proof, on a share of the uncertainty.

        The noise counts only for a variance.
        """
        key, plants, scale = (fraction, *requirements), self.hull, self._scale
        if key not in self._feasible:
            if fraction < 1:
                plants = plants.shrunk(fraction) if fraction else single(plants.nominal, plants.dt)
            subject, noisy = OpenLoops(self.task, plants), any(each.variance for each in requirements)
            conditions = [self._cost if noisy else stability_condition(plants.discrete), *requirements]
            settings, padding = (
                for_method(self._run.settings, "interior"),
                first_padding(subject, scale) if noisy else Padding(0.0, 1.0),
            )
            program = CommonProgram(subject, conditions, self._lift(scale), scale, padding, settings)
            self._feasible[key] = (
                screen(program, settings, self._run, first_vertices(subject)).verified is not None
            )
        return self._feasible[key]

    @property
    def is_exact(self) -> bool:
        """Whether nothing restricts the gain or the Lyapunov matrix, so that no common matrix proves less."""
        return bool(self._mask.all() and not self._groups.any() and not self.task.ties.any())

    def whole(self, requirements: Sequence[Condition]) -> tuple[CommonProgram, Array]:
        """Return the program in which all requirements are shared, and all the vertices."""
        scale, padding, _ = self._start()
        program = self._program([self._cost, *requirements], scale, padding)
        return program, self._all_vertices()

    def _program(self, conditions: Sequence[Condition], scale: Scale, padding: Padding) -> CommonProgram:
        """Return the semidefinite program. The paper's algorithm gets it in the paper's form."""
        lift, settings = self._lift(scale), self._run.settings
        return CommonProgram(self._subject, conditions, lift, scale, padding, settings, self._published)

    def _lift(self, scale: Scale) -> Lift:
        return block_lift(self._mask, self._groups, scale, self._sparse)

    @cached_property
    def _scale(self) -> Scale:
        """The sizes under the centralized LQR, or rough ones where that would cost too much."""
        scale = None
        if not self._sparse and self._subject.order < LARGE:
            gain = self._mean.regulator()
            scale = None if gain is None else self._mean.scale(gain)
        return scale or rough_scale(self.task.plant, self._units)

    @cached_property
    def _mean(self) -> MeanPlant:
        return MeanPlant(self._subject.mean(False), self.task.discrete, self._units)

    def _solve_shared(self, shared: Sequence[Condition]) -> tuple[Verified | None, Solution | None]:
        settings = self._run.settings
        centralized = self.hull.count == 1 and self.is_exact
        if centralized and not shared and settings.method == "auto" and (verified := self._riccati()):
            return verified, None
        conditions, (scale, padding, working) = [self._cost, *shared], self._start()
        with self._run.showing("convex design"):
            attempt = solve_accurately(
                partial(self._program, conditions),
                scale,
                padding,
                settings,
                self._run,
                working,
                partial(self.is_feasible, shared),
            )
            gave_up = attempt.solution.status is Status.MAX_ITERATIONS
            if attempt.verified or gave_up or not padding.cost:
                return attempt.verified, attempt.solution
            return self._on_boundary(
                self._program(conditions, scale, padding._replace(cost=0.0)), attempt, shared
            )

    def _start(self) -> tuple[Scale, Padding, Array]:
        """Return the first scale, padding and working set. The paper neither scales nor screens."""
        padding = first_padding(self._subject, self._scale)
        if self._published:
            return unit_scale(self._scale), padding, self._all_vertices()
        return self._scale, padding, first_vertices(self._subject)

    def _all_vertices(self) -> Array:
        count, n = 1 if self.hull.relaxed else self.hull.count, self._subject.order
        floats = count * (2000.0 if self._sparse else 40.0 * n) * n
        require_memory(floats, self._run.settings, f"A problem that holds all {count:,} vertices")
        return np.arange(count)

    def _riccati(self) -> Verified | None:
        """With one plant and no structure, the optimum is the LQR."""
        n, proofs = self._subject.order, Proofs(self._problem, self._run)
        require_memory(RICCATI_COPIES * n**2, self._run.settings, f"The Riccati equation for {n} states")
        for care in CARES:
            self._run.remaining()
            gain = self._mean.regulator(care)
            if gain is not None and (verified := proofs.cost(self._subject.closed(gain)).verified):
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
            known, active = len(working), proofs.prover.working
            working = working if active is None else np.union1d(working, active)
            if len(working) == known:
                break
        return best or (None, padded.solution)
