"""The convex design: the gain with the lowest bound that a block-diagonal Lyapunov matrix can prove."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._call.run import Run
from .._check.certificate import Certificate
from .._lmi.balance import LARGE, Balance, balance
from .._lmi.chordal import is_worthwhile
from .._lmi.program import CommonProgram, Padding
from .._lmi.retries import LOST, first_padding, in_units, solve_accurately
from .._lmi.scale import CARES, MeanPlant, Scale, rough_scale, unit_scale
from .._lmi.unknowns import Lift, free_gain, state_groups
from .._lmi.working_set import Attempt, continued, first_vertices, screen
from .._model.condition import Condition, cost_condition, stability_condition
from .._model.sets import single
from .._model.task import Task
from .._prove.prover import Prover
from ..conic import Solution, Status
from ..conic._settings import for_method, require_memory

logger = logging.getLogger(__name__)

#: On the boundary, up to this many vertices are all used, and otherwise this many working sets are tried.
BOUNDARY_VERTICES, BOUNDARY_ROUNDS = 64, 4
#: The Riccati route holds about this many numbers for each entry of A.
RICCATI_COPIES = 60


class Outcome(NamedTuple):
    """A certificate, or the lack of one.

    `shared` are the requirements that had to share the cost's Lyapunov matrix.
    """

    certificate: Certificate | None
    solution: Solution | None
    shared: Sequence[Condition] = ()


class ConvexDesign:
    """The convex design of a task whose gain reads states."""

    def __init__(self, task: Task, run: Run, units: Balance | None = None) -> None:
        assert task.state_mask is not None
        self.task, self._mask, self._run = task, task.state_mask, run
        self.units = units or balance(task.plant, task.plants)
        self._groups = state_groups(self._mask) if task.groups is None else task.groups
        self._feasible: dict[tuple[object, ...], bool] = {}
        self._published = run.settings.method == "sweep"
        self._sparse = not self._published and is_worthwhile(
            task.plant, task.plants, self._mask, self._groups
        )

    def solve(self, requirements: Sequence[Condition]) -> Outcome:
        """Design for the cost alone, and then again with each requirement that the gain fails.

        Sharing the Lyapunov matrix is conservative, so a requirement first tries one of its own.
        """
        shared: list[Condition] = []
        total = None
        while True:
            certificate, solution = self._solve_shared(shared)
            total = solution and continued(total, solution)
            others = [each for each in requirements if each not in shared]
            if certificate is None or not others:
                return Outcome(certificate, total, shared)
            complete, failed = Prover(self.task, self._run, self.units).extended(certificate, others)
            if not failed:
                return Outcome(complete, total, shared)
            shared += failed

    def is_feasible(self, requirements: Sequence[Condition] = (), fraction: float = 1.0) -> bool:
        """Whether some gain has a proof, on a share of the uncertainty. The noise plays no part."""
        key, task, scale = (fraction, *requirements), self.task, self._scale
        if key not in self._feasible:
            if fraction < 1:
                plants = task.plants.shrunk(fraction, task.plant) if fraction else single(task.plant)
                task = replace(task, plants=plants)
            conditions = [stability_condition(task.plant), *requirements]
            settings = for_method(self._run.settings, "interior")
            program = CommonProgram(task, conditions, self._lift(scale), scale, Padding(0.0, 1.0), settings)
            attempt = screen(program, settings, self._run, first_vertices(task.plants))
            self._feasible[key] = attempt.certificate is not None
        return self._feasible[key]

    @property
    def is_exact(self) -> bool:
        """Whether nothing restricts the gain or the Lyapunov matrix, so that no common matrix proves less."""
        return bool(self._mask.all() and not self._groups.any())

    def whole(self, requirements: Sequence[Condition]) -> tuple[CommonProgram, Array]:
        """Return the program in which all requirements are shared, and all the vertices."""
        scale, padding, _ = self._start()
        program = self._program([cost_condition(self.task.plant), *requirements], scale, padding)
        return program, self._all_vertices()

    def _program(self, conditions: Sequence[Condition], scale: Scale, padding: Padding) -> CommonProgram:
        """Return the semidefinite program. The paper's algorithm gets it in the paper's form."""
        lift, settings = self._lift(scale), self._run.settings
        return CommonProgram(self.task, conditions, lift, scale, padding, settings, self._published)

    def _lift(self, scale: Scale) -> Lift:
        return free_gain(self._mask, self._groups, scale, self._sparse)

    @cached_property
    def _scale(self) -> Scale:
        """The sizes under the centralized LQR, or rough ones where that would cost too much."""
        plant, scale = self.task.plant, None
        if not self._sparse and len(plant.A) < LARGE:
            mean = MeanPlant(plant, self.task.plants, self.units)
            gain = mean.regulator()
            scale = None if gain is None else mean.scale(gain, fixed=False)
        return scale or rough_scale(plant, self.units)

    def _solve_shared(self, shared: Sequence[Condition]) -> tuple[Certificate | None, Solution | None]:
        task, settings = self.task, self._run.settings
        centralized = task.plants.count == 1 and self.is_exact
        if centralized and not shared and settings.method == "auto" and (certificate := self._riccati()):
            return certificate, None
        conditions, (scale, padding, working) = [cost_condition(task.plant), *shared], self._start()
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
            if attempt.certificate or gave_up or not padding.cost:
                return attempt.certificate, attempt.solution
            return self._on_boundary(
                self._program(conditions, scale, padding._replace(cost=0.0)), attempt, shared
            )

    def _start(self) -> tuple[Scale, Padding, Array]:
        """Return the first scale, padding and working set. The paper neither scales nor screens."""
        task, padding = self.task, first_padding(self.task, self._scale)
        if self._published:
            return unit_scale(task.plant, self._scale), padding, self._all_vertices()
        return self._scale, padding, first_vertices(task.plants)

    def _all_vertices(self) -> Array:
        plants = self.task.plants
        count = 1 if plants.relaxed else plants.count
        floats = count * (2000.0 if self._sparse else 40.0 * plants.A.shape[-1]) * plants.A.shape[-1]
        require_memory(floats, self._run.settings, f"A problem that holds all {count:,} vertices")
        return np.arange(count)

    def _riccati(self) -> Certificate | None:
        """With one plant and no structure, the optimum is the LQR."""
        task, n = self.task, len(self.task.plant.A)
        require_memory(RICCATI_COPIES * n**2, self._run.settings, f"The Riccati equation for {n} states")
        mean, prover = MeanPlant(task.plant, task.plants, self.units), Prover(task, self._run, self.units)
        for care in CARES:
            self._run.remaining()
            gain = mean.regulator(care)
            if gain is not None and (certificate := prover.cost(task.measured_gain(gain))):
                return certificate
        return None

    def _on_boundary(
        self, program: CommonProgram, padded: Attempt, shared: Sequence[Condition]
    ) -> tuple[Certificate | None, Solution]:
        """Solve without the padding, and prove that gain with a dense Lyapunov matrix.

        A state that the noise misses may leave the block-diagonal inequality no interior.
        """
        plants, run = self.task.plants, self._run
        settings = replace(run.settings, tol=min(run.settings.tol, 1e-7))
        working = np.arange(plants.count) if plants.count <= BOUNDARY_VERTICES else padded.working
        best, total = None, padded.solution
        for _ in range(BOUNDARY_ROUNDS):
            attempt = Attempt.of(run.solve(program.problem(working), settings), working)
            if not attempt.residual < LOST:
                break
            prover = Prover(self.task, run, self.units)
            certificate = prover.cost(program.read(attempt.solution.x).gain)
            certificate, failed = prover.extended(certificate, shared) if certificate else (None, [])
            total = continued(total, in_units(attempt.solution, program))
            logger.info("unpadded: optimum %.8g, certificate %s", total.objective, certificate)
            if certificate and not failed:
                best = certificate, total
            known, working = len(working), np.union1d(working, prover.working)
            if len(working) == known:
                break
        return best or (None, padded.solution)
