"""Numbers, matrices and systems as plain data."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ..._base.arrays import Matrix
from ..._loop.layout import System

Data: TypeAlias = dict[str, Any]


def plain(value: Any) -> Any:
    """Return a numpy scalar as Python's own, and anything else as it is."""
    return value.item() if isinstance(value, np.generic) else value


def dump_matrix(matrix: Matrix) -> Any:
    """Return a dense matrix as it is, and a sparse one as its compressed rows."""
    if isinstance(matrix, np.ndarray):
        return matrix
    rows = matrix.tocsr()
    return {
        "shape": [*map(int, rows.shape)],
        "data": rows.data,
        "indices": rows.indices,
        "indptr": rows.indptr,
    }


def load_matrix(data: Any) -> Matrix:
    """Undo `dump_matrix`."""
    if isinstance(data, np.ndarray):
        return data
    return sparse.csr_array((data["data"], data["indices"], data["indptr"]), shape=tuple(data["shape"]))


def dump_matrices(matrices: Any) -> list[Any]:
    """Return some matrices as a list."""
    return [*map(dump_matrix, matrices)]


def dump_system(system: System) -> Data:
    """Return the matrices and the names of a system."""
    return {
        "matrices": dump_matrices(system[:4]),
        "keywords": {key: plain(each) for key, each in system.keywords.items()},
    }


def load_system(data: Data) -> System:
    """Undo `dump_system`."""
    A, B, C, D = map(load_matrix, data["matrices"])
    return System(A, B, C, D, data["keywords"])
