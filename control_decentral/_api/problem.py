"""The convex design as a conic problem that the user can add to."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pylops
from control import StateSpace
from numpy.typing import ArrayLike

from .._base.arrays import Array
from .._call.errors import ConvergenceError, InfeasibleError
from .._call.run import running
from .._check.certificate import Certificate
from .._design.convex import ConvexDesign
from .._design.steps import require_state_feedback
from .._lmi.program import CommonProgram
from .._lmi.working_set import tightened
from .._model.describe import describe_design
from .._model.requirements import Requirement, read_requirements
from .._results.controller import Controller, Record, checked_name
from ..conic import ConicProblem, Settings, Solution, Status


class DesignProblem(ConicProblem):
    """A `conic.ConicProblem` whose solution is a controller. `design_problem` returns it.

    The unknowns are scaled, so write a constraint through `moments`. ``cost @ x`` is the bound on the H2
    cost, less any feedthrough from w to z.
    """

    _program: CommonProgram
    _vertices: Array
    _settings: Settings

    def __init__(self, program: CommonProgram, vertices: Array, settings: Settings) -> None:
        problem = program.problem(vertices)
        super().__init__(program.cost_unit * problem.cost, problem.constraints)
        vars(self).update(_program=program, _vertices=vertices, _settings=settings)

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
        name, task = checked_name(name), self._program.task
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
            candidate = tightened(task, self._program.read(solution.x), self._vertices, 1e-9)
            if candidate and isinstance(outcome := run.certify(task, *candidate), Certificate):
                return Controller(Record(task, outcome, solution, False, solution.time + run.elapsed), name)
        raise ConvergenceError(
            f"The solution, with status {solution.status.name}, failed the check. Solve again with a tighter "
            "tolerance, such as Settings(tol=1e-9).",
            solution,
        )


def design_problem(
    sys: StateSpace,
    structure: Any,
    uncertainty: Any = None,
    *,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    ncon: int | None = None,
    nmeas: int = 0,
    requirements: Iterable[Requirement] | Requirement = (),
    settings: Settings | None = None,
) -> DesignProblem:
    """Return the whole convex design as a conic problem, to add constraints to and solve.

    It holds every vertex, or the relaxation of a box with too many, and all requirements share the cost's
    Lyapunov matrix.

    Parameters
    ----------
    sys, structure, uncertainty, Q, R, N, ncon, nmeas, requirements
        As in `decentralized_h2`.
    settings : Settings, optional
        Its memory limit applies. With ``method="sweep"``, the problem has the paper's form: the unknown is
        the whole matrix W, unscaled, and selectors set its forbidden entries to zero.

    Returns
    -------
    DesignProblem
        Its ``operator`` is the stacked map G, and ``operator.H`` the adjoint A.

    Examples
    --------
    Keep the variance of the control under 2.1:

    >>> import control as ct, numpy as np, pylops
    >>> import control_decentral as cd
    >>> from control_decentral import conic
    >>> problem = cd.design_problem(ct.ss(1, 1, 1, 0), [[1]], Q=10, R=1)
    >>> variance = pylops.MatrixMult(np.array([[0.0, 0, 0, 1]])) @ problem.moments
    >>> problem.constraints.append(conic.Constraint(-variance, conic.NonnegativeCone(1), [2.1]))
    >>> problem.controller(conic.solve(problem)).gain.round(2)
    array([[2.56]])
    """
    with running(settings, False, None) as run:
        memory = run.settings.memory_limit
        task = describe_design(
            sys, structure, uncertainty, Q=Q, R=R, N=N, ncon=ncon, nmeas=nmeas, memory_limit=memory
        )
        conditions = read_requirements(requirements, task.plant)
        require_state_feedback(task)
        return DesignProblem(*ConvexDesign(task, run).whole(conditions), run.settings)
