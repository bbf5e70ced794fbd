"""Makes a user's operators return flat arrays.

Some pass pylops' dot test and still return an `np.matrix`, or a wrong shape from `matmat`.
"""

from typing import Any

import numpy as np
import pylops

from .._base.arrays import Array
from ._problem import ConicProblem, Constraint, stored_matrix


def with_flat_operators(problem: ConicProblem) -> ConicProblem:
    """Return the same problem, with operators whose products are plain arrays of the right shape."""
    constraints = []
    for constraint in problem.constraints:
        operator, matrix = constraint.operator, stored_matrix(constraint.operator)
        if isinstance(matrix, np.matrix):
            operator = pylops.MatrixMult(np.asarray(matrix))
        elif matrix is None and not hasattr(operator, "weighted_gram"):
            operator = _Flat(operator)
        unchanged = operator is constraint.operator
        constraints.append(
            constraint if unchanged else Constraint(operator, constraint.cone, constraint.offset)
        )
    return ConicProblem(problem.cost, constraints)


class _Flat(pylops.LinearOperator):
    """Uses only `matvec` and `rmatvec`, on flat vectors."""

    def __init__(self, operator: Any) -> None:
        self._operator = operator
        super().__init__(dtype=np.float64, shape=operator.shape)

    # `np.array` copies, because an operator may hand out the same buffer each time.
    def _matvec(self, x: Array) -> Array:
        return np.array(self._operator.matvec(x.ravel())).ravel()

    def _rmatvec(self, y: Array) -> Array:
        return np.array(self._operator.rmatvec(y.ravel())).ravel()

    def _matmat(self, X: Array, pool: object = None) -> Array:
        return np.column_stack([self._matvec(x) for x in X.T.copy()])
