"""What `design_problem` returns."""

from dataclasses import replace

import pylops

from .._base.arrays import Array
from .._call.errors import ConvergenceError, InfeasibleError
from .._call.run import running
from .._check.verify import Verified
from .._design.proofs import Proofs
from .._design.routes import Route
from .._design.steps import static_architecture
from .._lmi.program import CommonProgram
from .._lmi.working_set import tightened
from .._read.problem import Problem
from ..conic import ConicProblem, Settings, Solution, Status
from .controller import Controller, checked_name
from .record import Record


class DesignProblem(ConicProblem):
    """A `conic.ConicProblem` whose solution is a controller. `design_problem` returns it.

    The unknowns are scaled, so write a constraint through `moments`. ``cost @ x`` is the bound on the H2
    cost, less any feedthrough from w to z.
    """

    _problem: Problem
    _program: CommonProgram
    _vertices: Array
    _settings: Settings

    def __init__(self, problem: Problem, program: CommonProgram, vertices: Array, settings: Settings) -> None:
        whole = program.problem(vertices)
        super().__init__(program.cost_unit * whole.cost, whole.constraints)
        vars(self).update(_problem=problem, _program=program, _vertices=vertices, _settings=settings)

    @property
    def moments(self) -> pylops.LinearOperator:
        """The operator from x to the matrix W = [[W1, W2], [W2', W3]] of order n + m, flattened by rows.

        It is in the user's units. W1 bounds the covariance of the states, W3 that of the controls, and the
        gain is W2' inv(W1).
        """
        return pylops.MatrixMult(self._program.moments(len(self.cost)))

    def controller(self, solution: Solution, name: str | None = None) -> Controller:
        """Check the gain of a solution, and return it as a controller.

        The certificate covers stability, the cost and the requirements. Constraints that you have added
        hold only to the solver's tolerance.

        Parameters
        ----------
        solution : conic.Solution
            What `conic.solve` returned for this problem.
        name : str, optional
            The controller's system name.

        Returns
        -------
        Controller

        Raises
        ------
        InfeasibleError
            If the solver found the problem infeasible.
        ConvergenceError
            If the solution is not accurate enough to pass the check.
        """
        name, task = checked_name(name), self._problem.task
        if not isinstance(solution, Solution):
            raise TypeError(f"solution must be a conic.Solution, but is of type {type(solution).__name__}")
        if len(solution.x) != len(self.cost):
            raise ValueError(
                f"solution has {len(solution.x)} unknowns, but this problem has {len(self.cost)}; "
                "solve this one"
            )
        if solution.status is Status.INFEASIBLE:
            raise InfeasibleError(
                "The problem is infeasible. Loosen the constraints that you added; if it has none, "
                "decentralized_h2 says why.",
                solution,
            )
        with running(replace(self._settings, time_limit=None), False, None) as run:
            candidate = tightened(self._program.read(solution.x), self._vertices, 1e-9)
            if candidate and isinstance(outcome := run.verify(*candidate), Verified):
                verified, seconds = (
                    Proofs(self._problem, run).on_own_set(outcome),
                    solution.time + run.elapsed,
                )
                return Controller(
                    Record(task, verified, static_architecture(task.mask), solution, Route.CONVEX, seconds),
                    name,
                )
        raise ConvergenceError(
            f"The solution, with status {solution.status.name}, failed the check. Solve again with a tighter "
            "tolerance, such as Settings(tol=1e-9).",
            solution,
        )
