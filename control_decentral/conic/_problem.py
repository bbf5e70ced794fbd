"""The statement of a conic problem."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pylops
from numpy.typing import ArrayLike
from scipy import sparse

from .._base.arrays import Array, Matrix
from ._cones import Cone, positive_integer


def real_array(values: ArrayLike, name: str) -> Array:
    """Return a finite float copy, or raise an error that names the argument."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array, but its rows differ in length") from None
    if array.dtype.kind not in "biuf":
        found = array.dtype if array.ndim else type(values).__name__
        raise TypeError(f"{name} must be a dense array of real numbers, not {found}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but it holds NaN or inf")
    return array.astype(float)


def real_vector(values: ArrayLike, name: str) -> Array:
    """Return `real_array`, flattened."""
    return real_array(values, name).ravel()


def stored_matrix(operator: Any) -> Matrix | None:
    """Return the matrix that an operator holds, if it does."""
    matrix = operator.A if type(operator) is pylops.MatrixMult else None
    # With `otherdims`, a MatrixMult holds only one diagonal block of its matrix.
    is_whole = getattr(matrix, "shape", None) == operator.shape
    return matrix if is_whole and (isinstance(matrix, np.ndarray) or sparse.issparse(matrix)) else None


@dataclass(frozen=True, eq=False, init=False)
class Constraint:
    """The condition that ``operator @ x + offset`` lies in `cone`.

    Parameters
    ----------
    operator : pylops.LinearOperator
        A real linear map with ``cone.size`` rows.
    cone : Cone
        Where the result must lie.
    offset : array_like, optional
        ``cone.size`` numbers; zero by default.

    Notes
    -----
    If an operator into a `PSDCone` can give an asymmetric matrix, the solver adds the equations that make it
    symmetric. Asymmetry under 1e-7 of the largest entry counts as rounding.

    Such an operator G is not probed if it offers ``weighted_gram(M)``, which returns the dense matrix of
    ``x -> G*(M (G x) M)``. M holds a positive definite weight for each matrix, and is shaped (count, order,
    order), like the operator's ``dimsd``. The operator must then return symmetric matrices, and its adjoint
    must symmetrize its argument; neither is checked. Very small problems, and the sweep, never call it.

    Examples
    --------
    The least diagonal matrix above a matrix of ones:

    >>> import numpy as np, pylops
    >>> from control_decentral import conic
    >>> class OnDiagonal(pylops.LinearOperator):
    ...     def _matvec(self, x):
    ...         return np.diag(x).ravel()
    ...
    ...     def _rmatvec(self, y):
    ...         return y[:: self.shape[1] + 1].copy()
    ...
    ...     def weighted_gram(self, M):
    ...         return M[0] ** 2
    >>> operator = OnDiagonal(dtype=float, dims=(50,), dimsd=(1, 50, 50))
    >>> above = conic.Constraint(operator, conic.PSDCone(50), -np.ones((50, 50)))
    >>> round(conic.solve(conic.ConicProblem(np.ones(50), [above])).objective)
    2500
    """

    operator: Any
    cone: Cone
    offset: Array

    def __init__(self, operator: pylops.LinearOperator, cone: Cone, offset: ArrayLike | None = None) -> None:
        if not isinstance(operator, pylops.LinearOperator):
            raise TypeError(
                f"operator must be a pylops LinearOperator, not {type(operator).__name__}; "
                "wrap a matrix in pylops.MatrixMult"
            )
        if np.dtype(operator.dtype).kind != "f":
            raise TypeError(f"operator must be real with a float dtype, not {operator.dtype}")
        if not isinstance(cone, Cone):
            raise TypeError(f"cone must be an instance of a Cone subclass, not {cone!r}")
        size = positive_integer(getattr(cone, "size", None), "cone.size", least=0)
        if operator.shape[0] != size:
            raise ValueError(f"operator has {operator.shape[0]} rows, but cone has size {size}")
        offset = np.zeros(size) if offset is None else real_vector(offset, "offset")
        if offset.size != size:
            raise ValueError(f"offset has {offset.size} entries, but cone has size {size}")
        vars(self).update(operator=operator, cone=cone, offset=offset)


@dataclass(frozen=True, eq=False, init=False)
class ConicProblem:
    """Minimize ``cost @ x`` subject to a list of constraints.

    Parameters
    ----------
    cost : array_like
        One coefficient for each unknown.
    constraints : iterable of Constraint
        Kept as a list, to which more may be appended.
    """

    cost: Array
    constraints: list[Constraint]

    def __init__(self, cost: ArrayLike, constraints: Iterable[Constraint]) -> None:
        if not isinstance(constraints, Iterable):
            raise TypeError(f"constraints must be a list of Constraint, not {type(constraints).__name__}")
        vars(self).update(cost=real_vector(cost, "cost"), constraints=list(constraints))
        check_problem(self)

    @property
    def operator(self) -> pylops.LinearOperator:
        """The map G, all the constraints' operators stacked. Its adjoint is ``operator.H``."""
        return pylops.VStack([constraint.operator for constraint in self.constraints], dtype=float)


def check_problem(problem: ConicProblem) -> None:
    """Raise an error unless the constraints, which the user may have added to, fit the cost."""
    for index, constraint in enumerate(problem.constraints):
        if not isinstance(constraint, Constraint):
            raise TypeError(f"constraints[{index}] must be a Constraint, not {type(constraint).__name__}")
        if constraint.operator.shape[1] != problem.cost.size:
            raise ValueError(
                f"constraints[{index}] acts on {constraint.operator.shape[1]} unknowns, "
                f"but cost has {problem.cost.size} entries"
            )
    if not problem.cost.size:
        raise ValueError("cost is empty; a problem needs at least one unknown")
    if not any(constraint.cone.size for constraint in problem.constraints):
        raise ValueError("constraints is empty; a problem needs at least one constraint")
