"""The weighted Gram matrix (P G)* (P G) of each constraint, by the cheapest route its operator allows.

An operator into a `PSDCone` may offer ``weighted_gram(M)``: for M = P'P, shaped (count, order, order), it
returns the matrix of x -> G*(M (G x) M). Any other operator is read, or probed, as a matrix.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pylops
from scipy import sparse

from .._base.arrays import Array, Matrix, to_dense, to_sparse
from ._cones import PSDCone, SecondOrderCone, matrix_shape
from ._frames import Congruence, Frame
from ._stack import Member

#: An operator that offers only products is probed up to this many entries and unknowns.
PROBED_ENTRIES, PROBED_UNKNOWNS = 3e7, 4000
#: Columns probed in one call.
PROBE_BATCH = 256


class LocalGram(NamedTuple):
    """A sum of small matrices: `values` (count, k, k) stands at rows and columns `unknowns` (count, k)."""

    unknowns: Array
    values: Array


class Term(NamedTuple):
    """One constraint's share: how to compute it, and whether it is dense."""

    compute: Callable[[Frame], Array | LocalGram]
    dense: bool


def is_structured(member: Member) -> bool:
    """Whether the operator computes its own Gram matrix for this cone."""
    operator, cone = member.constraint.operator, member.constraint.cone
    return (
        hasattr(operator, "weighted_gram")
        and type(cone) is PSDCone
        and tuple(operator.dimsd) in {(cone.count, cone.order, cone.order), (cone.size,)}
    )


def stored_matrix(operator: Any) -> Matrix | None:
    """Return the matrix that an operator holds, if it does."""
    matrix = operator.A if type(operator) is pylops.MatrixMult else None
    # With `otherdims`, a MatrixMult holds only one diagonal block of its matrix.
    is_whole = getattr(matrix, "shape", None) == operator.shape
    return matrix if is_whole and (isinstance(matrix, np.ndarray) or sparse.issparse(matrix)) else None


def as_matrix(operator: Any) -> Matrix:
    """Return an operator's matrix, probing its columns if need be."""
    if (matrix := stored_matrix(operator)) is not None:
        return sparse.csr_array(matrix, dtype=float) if sparse.issparse(matrix) else np.asarray(matrix, float)
    d = operator.shape[1]
    batches = (np.eye(d, min(PROBE_BATCH, d - start), -start) for start in range(0, d, PROBE_BATCH))
    return np.hstack([operator.matmat(batch) for batch in batches]).astype(float, copy=False)


def can_probe(member: Member) -> bool:
    """Whether the constraint's Gram matrix can be formed at a reasonable cost."""
    operator = member.constraint.operator
    if is_structured(member) or stored_matrix(operator) is not None:
        return True
    return operator.shape[1] <= PROBED_UNKNOWNS and operator.shape[0] * operator.shape[1] <= PROBED_ENTRIES


def gram_term(member: Member, row_scale: Array, require: Callable[[float], None]) -> Term:
    """Prepare one constraint's share. `require` is told the memory needed, before it is taken."""
    operator, cone = member.constraint.operator, member.constraint.cone
    count, order = matrix_shape(cone) or (cone.size, 1)
    if is_structured(member):
        block_scale = row_scale[:: order**2, None, None]

        def structured(frame: Any) -> Array | LocalGram:
            return operator.weighted_gram(block_scale * (frame.P.mT @ frame.P))

        return Term(structured, not getattr(operator, "_local_gram", False))
    if not sparse.issparse(stored_matrix(operator)):
        require(4.0 * operator.shape[0] * operator.shape[1])
    matrix = as_matrix(operator)
    if count > 1 and type(cone) is not SecondOrderCone:
        if not sparse.issparse(matrix) and np.count_nonzero(matrix) < 0.05 * matrix.size:
            matrix = to_sparse(matrix)
        if sparse.issparse(matrix) and (local := _local_term(matrix, row_scale, count, order, require)):
            return local
    require(4.0 * operator.shape[0] * operator.shape[1])
    columns = np.ascontiguousarray(to_dense(matrix).T * row_scale)

    def dense(frame: Frame) -> Array:
        images = frame.apply(columns)
        return images @ images.T

    return Term(dense, True)


def _local_term(
    matrix: Matrix, row_scale: Array, count: int, order: int, require: Callable[[float], None]
) -> Term | None:
    """Keep, for each block of a sparse matrix, only the unknowns that it touches; None if they are many."""
    entries, d = matrix.tocoo(), matrix.shape[1]
    block, place = np.divmod(entries.row.astype(np.int64), order**2)
    pairs, pair = np.unique(block * d + entries.col, return_inverse=True)
    owner, unknown = np.divmod(pairs, d)
    slot = np.arange(len(pairs)) - np.searchsorted(owner, owner)
    width = int(slot.max(initial=0)) + 1
    if count * width**2 > 4 * d * (d + matrix.shape[0]) and width > 64:
        return None
    require(4.0 * count * width * (order**2 + width))
    # Unused slots repeat the block's first unknown with a zero column, so they add no fill.
    unknowns = np.zeros((count, width), np.int64)
    unknowns[owner[slot == 0]] = unknown[slot == 0, None]
    unknowns[owner, slot] = unknown
    basis = np.zeros((count, width, order**2))
    np.add.at(basis, (block, slot[pair], place), entries.data * row_scale[entries.row])

    def local(frame: Any) -> LocalGram:
        if isinstance(frame, Congruence):
            # Each Z is symmetric, so P Z P' = (Z P')' P', and all of a block's Z go through one product.
            half = basis.reshape(count, -1, order) @ frame.P.mT
            half = half.reshape(count, width, order, order).mT.reshape(count, -1, order)
            images = (half @ frame.P.mT).reshape(basis.shape)
        else:
            images = frame.scale * basis
        return LocalGram(unknowns, images @ images.mT)

    return Term(local, False)
