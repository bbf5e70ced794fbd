"""Array types, and the few operations that read the same on dense stacks and on sparse matrices."""

import hashlib
from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
#: A dense matrix, a dense stack shaped (count, rows, columns), or one scipy sparse array.
Matrix: TypeAlias = Any


def transpose(matrix: Matrix) -> Matrix:
    """Swap the last two axes."""
    return matrix.mT if isinstance(matrix, np.ndarray) else matrix.T


def plus_transpose(matrix: Matrix) -> Matrix:
    """Return X + X'."""
    return matrix + transpose(matrix)


def to_sparse(matrix: Matrix) -> Matrix:
    """Convert to CSR; several times faster than scipy's constructor on a large, nearly empty matrix."""
    if not isinstance(matrix, np.ndarray):
        return sparse.csr_array(matrix)
    rows, columns = np.divmod(np.flatnonzero(matrix != 0), max(matrix.shape[1], 1))
    return sparse.csr_array((matrix[rows, columns], (rows, columns)), shape=matrix.shape)


def to_dense(matrix: Matrix) -> Array:
    """Return a numpy array, without copying one."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def in_form(matrix: Matrix, as_sparse: bool) -> Matrix:
    """Return a sparse or a dense matrix, as asked."""
    return to_sparse(matrix) if as_sparse else to_dense(matrix)


def nonzeros(matrix: Matrix) -> int:
    """Return the number of entries that are not zero."""
    return int(np.count_nonzero(matrix if isinstance(matrix, np.ndarray) else matrix.data))


def stacked(matrix: Array, count: int) -> Array:
    """Return a stack of `count` matrices, as a view where they are all the same."""
    return np.broadcast_to(matrix, (count, *matrix.shape[-2:]))


def picked(matrix: Array, index: Any) -> Array:
    """Index a stack. A plain matrix is shared by the whole stack, and stays as it is."""
    return matrix[index] if matrix.ndim == 3 else matrix


def diagonal(values: Array, like: Matrix) -> Matrix:
    """Return diag(values), sparse if `like` is."""
    if isinstance(like, np.ndarray):
        return values[..., None] * np.eye(values.shape[-1])
    return sparse.diags_array(values, format="csr")


def diagonal_of(matrix: Matrix) -> Array:
    """Return the diagonal of a matrix, or of each matrix in a stack."""
    return matrix.diagonal(0, -2, -1) if isinstance(matrix, np.ndarray) else matrix.diagonal()


def zeros(rows: int, columns: int, like: Matrix) -> Matrix:
    """Return a zero matrix, sparse if `like` is."""
    return np.zeros((rows, columns)) if isinstance(like, np.ndarray) else sparse.csr_array((rows, columns))


def scaled(matrix: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """Return diag(rows) @ matrix @ diag(columns)."""
    if rows is not None:
        matrix = matrix * rows[..., :, None]
    if columns is not None:
        matrix = matrix * columns[..., None, :]
    return matrix if isinstance(matrix, np.ndarray) else matrix.tocsr()


def row_norms(matrix: Matrix) -> Array:
    """Return the Euclidean norm of each row."""
    return np.sqrt((matrix * matrix).sum(axis=-1))


def fingerprint(numbers: tuple[Any, ...], matrices: Iterable[Matrix]) -> bytes:
    """Return a digest of some plain values and of some dense or sparse matrices."""
    result = hashlib.sha256(repr(numbers).encode())
    for matrix in matrices:
        for array in [matrix] if isinstance(matrix, np.ndarray) else sparse.find(matrix):
            result.update(repr((matrix.shape, array.shape, array.dtype)).encode())
            result.update(np.ascontiguousarray(array).data)
    return result.digest()


def khatri_rao(left: Matrix, right: Matrix) -> Matrix:
    """Return the sparse matrix whose column k is the flattened outer product of the two columns k."""
    left, right = sparse.csc_array(left), sparse.csc_array(right)
    widths = np.diff(right.indptr)
    counts = np.diff(left.indptr) * widths
    starts, column = np.r_[0, np.cumsum(counts)], np.repeat(np.arange(len(counts)), counts)
    down, across = np.divmod(np.arange(len(column)) - starts[column], widths[column])
    i, j = left.indptr[column] + down, right.indptr[column] + across
    rows = left.indices[i].astype(np.int64) * right.shape[0] + right.indices[j]
    return sparse.csc_array(
        (left.data[i] * right.data[j], rows, starts), (left.shape[0] * right.shape[0], len(counts))
    )


def join(blocks: Sequence[Sequence[Matrix]]) -> Matrix:
    """Assemble a block matrix. Dense blocks are broadcast along their leading axis."""
    if len(blocks) == len(blocks[0]) == 1:
        return blocks[0][0]
    if not isinstance(blocks[0][0], np.ndarray):
        return sparse.block_array(blocks, format="csr")
    batch = max((block.shape[:-2] for row in blocks for block in row), key=lambda shape: (len(shape), shape))
    height, width = sum(row[0].shape[-2] for row in blocks), sum(block.shape[-1] for block in blocks[0])
    whole, top = np.empty((*batch, height, width)), 0
    for row in blocks:
        left = 0
        for block in row:
            whole[..., top : top + block.shape[-2], left : left + block.shape[-1]] = block
            left += block.shape[-1]
        top += row[0].shape[-2]
    return whole
