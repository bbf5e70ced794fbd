"""The weighted Gram matrix (P G)* (P G) of each constraint, by the cheapest route its operator allows.

An operator into a `PSDCone` may offer ``weighted_gram(M)``: for M = P'P, shaped (count, order, order), it
returns the matrix of x -> G*(M (G x) M). Any other operator is read, or probed, as a matrix.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix, scaled, to_dense, to_sparse
from ._budget import Budget
from ._cones import PSDCone, SecondOrderCone, matrix_shape
from ._frames import Frame
from ._local import LocalGram, local_batches
from ._problem import stored_matrix
from ._stack import StackedConstraint

#: An operator that offers only products is probed up to this many entries and unknowns.
PROBED_ENTRIES, PROBED_UNKNOWNS = 3e7, 4000
#: Columns probed in one call.
PROBE_BATCH = 256


class Term(NamedTuple):
    """A part of the Gram matrix: how to compute it, and the unknowns of its `LocalGram` (None if dense)."""

    compute: Callable[[Frame], Array | LocalGram]
    unknowns: Array | None


def is_structured(member: StackedConstraint) -> bool:
    """Whether the operator computes its own Gram matrix for this cone."""
    operator, cone = member.constraint.operator, member.constraint.cone
    return (
        hasattr(operator, "weighted_gram")
        and type(cone) is PSDCone
        and tuple(operator.dimsd) in {(cone.count, cone.order, cone.order), (cone.size,)}
    )


def as_matrix(operator: Any) -> Matrix:
    """Return an operator's matrix, probing its columns if need be."""
    if (matrix := stored_matrix(operator)) is not None:
        return sparse.csr_array(matrix, dtype=float) if sparse.issparse(matrix) else np.asarray(matrix, float)
    d = operator.shape[1]
    batches = (np.eye(d, min(PROBE_BATCH, d - start), -start) for start in range(0, d, PROBE_BATCH))
    return np.hstack([operator.matmat(batch) for batch in batches]).astype(float, copy=False)


def can_probe(member: StackedConstraint) -> bool:
    """Whether the constraint's Gram matrix can be formed at a reasonable cost."""
    operator = member.constraint.operator
    if is_structured(member) or stored_matrix(operator) is not None:
        return True
    return operator.shape[1] <= PROBED_UNKNOWNS and operator.shape[0] * operator.shape[1] <= PROBED_ENTRIES


def gram_terms(member: StackedConstraint, row_scale: Array, budget: Budget) -> list[Term]:
    """Prepare one constraint's share, in one part or several."""
    operator, cone = member.constraint.operator, member.constraint.cone
    count, order = matrix_shape(cone) or (cone.size, 1)
    if is_structured(member):
        block_scale = row_scale[:: order**2, None, None]

        def structured(frame: Any) -> Array:
            return operator.weighted_gram(block_scale * (frame.P.mT @ frame.P))

        return [Term(structured, None)]
    if not sparse.issparse(stored_matrix(operator)):
        budget.require(4.0 * operator.shape[0] * operator.shape[1])
    matrix = as_matrix(operator)
    if cone.size > 1 and type(cone) is not SecondOrderCone:
        if not sparse.issparse(matrix) and np.count_nonzero(matrix) < 0.05 * matrix.size:
            matrix = to_sparse(matrix)
        if sparse.issparse(matrix):
            batches = local_batches(scaled(matrix, row_scale), count, order, budget)
            if batches is not None:
                return [Term(batch, batch.unknowns) for batch in batches]
    budget.require(4.0 * operator.shape[0] * operator.shape[1])
    budget.take(operator.shape[0] * operator.shape[1])
    columns = np.ascontiguousarray(to_dense(matrix).T * row_scale)

    def dense(frame: Frame) -> Array:
        images = frame.apply(columns)
        return images @ images.T

    return [Term(dense, None)]
