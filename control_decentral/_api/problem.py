"""The convex design as a conic problem that the user can add to."""

from collections.abc import Iterable
from typing import Any

from control import StateSpace
from numpy.typing import ArrayLike

from .._call.run import running
from .._design.convex import ConvexDesign
from .._design.explain.diagnosis import names_of
from .._design.steps import require_convex
from .._read.describe import describe_design
from .._read.models import has_models
from .._results.problem import DesignProblem
from .._spec.requirements import Requirement, read_requirements
from ..conic import Settings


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
    has_models(sys, uncertainty, "common")
    with running(settings, False, None) as run:
        problem = describe_design(sys, structure, uncertainty, (Q, R, N), ncon, nmeas, False, run.limits)
        conditions = [goal.condition for goal in read_requirements(requirements, problem.ports)]
        require_convex(problem.task)
        if others := [each for each in conditions if not each.is_convex]:
            raise ValueError(
                f"requirements holds {names_of(others)}, which no convex design can take; call "
                "decentralized_h2 with refine=True"
            )
        return DesignProblem(problem, *ConvexDesign(problem, run).whole(conditions), run.settings)
