"""Tests of positive definiteness that rounding cannot pass."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from .._base.arrays import Array, Matrix, scaled
from .._base.numerics import EPS

#: Stacks of at least this many matrices, up to this order, are factored side by side.
MANY, SMALL_ORDER = 48, 48


def factorization_error(order: int) -> float:
    """Bound the backward error of a Cholesky factorization, as a fraction of the diagonal."""
    return order * (order + 1) * EPS


def definite(matrices: Matrix) -> Array:
    """Tell which matrices of a symmetric stack are positive definite. A sparse matrix is a stack of one."""
    if not isinstance(matrices, np.ndarray):
        return np.array([_sparse_definite(matrices)])
    count, order, _ = matrices.shape
    index, side_by_side = np.arange(order), count >= MANY and order <= SMALL_ORDER
    work = np.array(matrices.transpose(1, 2, 0), order="C" if side_by_side else "F")
    work[index, index] *= 1 - factorization_error(order)
    if side_by_side:
        # numpy's batched Cholesky fails as a whole. Here a bad pivot turns only its own matrix into NaN.
        for j in range(order):
            work[j:, j] -= np.einsum("ikb,kb->ib", work[j:, :j], work[j, :j])
            work[j:, j] /= np.sqrt(work[j, j])
        factored = np.ones(count, bool)
    else:
        factored = np.array([not lapack.dpotrf(each, 1, 0, 1)[1] for each in work.transpose(2, 0, 1)], bool)
    pivots = work[index, index]
    return factored & ((pivots > 0) & (pivots < np.inf)).all(axis=0)


def overwritten_definite(matrix: Array) -> bool:
    """Tell whether the upper triangle of one large matrix of doubles is positive definite.

    It is destroyed.
    """
    matrix[np.diag_indices(len(matrix))] *= 1 - factorization_error(len(matrix))
    factor, failed = lapack.dpotrf(matrix.T, 1, 0, 1)
    return not failed and bool(((factor.diagonal() > 0) & (factor.diagonal() < np.inf)).all())


def _sparse_definite(matrix: Matrix) -> bool:
    """Show that the matrix is L D L' with D > 0, plus a diagonally dominant rest."""
    order, diagonal = matrix.shape[0], matrix.diagonal()
    if not (diagonal > 0).all() or not np.isfinite(matrix.data).all():
        return False
    unit, error = scaled(matrix, diagonal**-0.5, diagonal**-0.5), factorization_error(order)
    try:
        shifted = sparse.csc_array(unit - 2 * error * sparse.eye_array(order))
        factor = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    pivots = factor.U.diagonal()
    if not (pivots > 0).all():
        return False
    L = sparse.csr_array(factor.L)[factor.perm_c]
    rest = unit - scaled(L, columns=pivots) @ L.T
    return bool((2 * rest.diagonal() - abs(rest).sum(axis=1) > error).all())
