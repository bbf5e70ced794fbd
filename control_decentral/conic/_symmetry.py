"""Makes explicit what `PSDCone` implies: a matrix in it is symmetric."""

from typing import Any

import numpy as np
import pylops
from scipy import sparse

from .._base.arrays import Array
from ._cones import PSDCone, ZeroCone
from ._problem import ConicProblem, Constraint, stored_matrix

#: Relative to a constraint's largest entry, less asymmetry than the first is left alone, and less than the
#: second is averaged away. It is rounding error, and as an equation it would cut off the solution.
EXACT, NEARLY_SYMMETRIC = 1e-12, 1e-7


class SymmetricProblem:
    """The same problem, with each asymmetric matrix split into its symmetric part and equations."""

    def __init__(self, problem: ConicProblem) -> None:
        constraints = list(problem.constraints)
        self._splits: list[tuple[int, Any]] = []
        for index, constraint in enumerate(problem.constraints):
            cone = constraint.cone
            if type(cone) is not PSDCone or cone.order == 1:
                continue
            shape = cone.count, cone.order, cone.order
            linear = _asymmetry(_sample(constraint.operator, shape), shape)
            constant = _asymmetry(constraint.offset, shape)
            if max(linear.max(), constant.max()) <= EXACT:
                continue
            places = np.arange(cone.size).reshape(shape)
            identity = sparse.eye_array(cone.size, format="csr")
            flip = identity[places.mT.ravel()]
            mean, operator = (identity + flip) / 2, constraint.operator
            constraints[index] = Constraint(
                _mapped(mean, operator) if linear.max() > EXACT else operator, cone, mean @ constraint.offset
            )
            rows = places[(places < places.mT) & (np.maximum(linear, constant) > NEARLY_SYMMETRIC)]
            if rows.size:
                skew = (identity - flip)[rows] / np.sqrt(2)
                moving = (
                    sparse.diags_array(1.0 * (np.broadcast_to(linear, shape).flat[rows] > NEARLY_SYMMETRIC))
                    @ skew
                )
                equations = _mapped(moving, operator)
                constraints.append(Constraint(equations, ZeroCone(rows.size), skew @ constraint.offset))
                self._splits.append((index, skew))
        self._count = len(problem.constraints)
        self.problem = (
            problem if constraints == problem.constraints else ConicProblem(problem.cost, constraints)
        )

    def split(self, multipliers: list[Array]) -> list[Array]:
        """Convert the original problem's multipliers."""
        multipliers = list(multipliers)
        for index, skew in self._splits:
            multipliers.append(skew @ multipliers[index])
            multipliers[index] = multipliers[index] - skew.T @ multipliers[-1]
        return multipliers

    def merge(self, multipliers: list[Array]) -> list[Array]:
        """Invert `split`."""
        merged = multipliers[: self._count]
        for (index, skew), multiplier in zip(self._splits, multipliers[self._count :], strict=True):
            merged[index] = merged[index] + skew.T @ multiplier
        return merged


def _sample(operator: Any, shape: tuple[int, int, int]) -> Array | None:
    """Return an image to which all unknowns contribute alike; None if the operator is known to symmetrize."""
    if hasattr(operator, "weighted_gram") and tuple(operator.dimsd) in {shape, operator.shape[:1]}:
        return None
    rng = np.random.default_rng(0)
    sizes = np.hypot(*(operator.rmatvec(v) for v in rng.uniform(-1, 1, (2, operator.shape[0]))))
    # A column that is only rounding error must stay small.
    return operator.matvec(
        rng.uniform(1, 2, len(sizes)) / np.maximum(sizes, NEARLY_SYMMETRIC * sizes.max() or 1.0)
    )


def _asymmetry(v: Array | None, shape: tuple[int, int, int]) -> Array:
    """Return |Z - Z'| over the largest entry, shaped to broadcast."""
    if v is None or not v.any():
        return np.zeros(1)
    matrices = v.reshape(shape)
    return abs(matrices - matrices.mT) / abs(v).max()


def _mapped(rows: Any, operator: Any) -> Any:
    matrix = stored_matrix(operator)
    return pylops.MatrixMult(rows) @ operator if matrix is None else pylops.MatrixMult(rows @ matrix)
