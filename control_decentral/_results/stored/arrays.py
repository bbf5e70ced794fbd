"""Numbers, matrices and systems as plain data, and the checks of what is loaded."""

import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from ..._base.arrays import Array, Matrix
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


def expect(holds: Any, what: str) -> None:
    """Refuse stored data of which something does not hold."""
    if not holds:
        raise ValueError(f"expected {what}")


def load_array(data: Any, *shape: int | None, dtype: Any = np.float64, finite: bool = True) -> Array:
    """Return a stored array that has this shape, in which None stands for any length.

    The type matters, since the check's allowance for rounding is that of doubles.
    """
    expect(type(data) is np.ndarray and np.issubdtype(data.dtype, dtype), f"an array of {dtype.__name__}")
    _expect_shape(data.shape, shape)
    expect(not finite or not data.size or np.isfinite([data.min(), data.max()]).all(), "finite entries")
    return data


def load_indices(data: Any, stop: float, length: int | None = None) -> Array:
    """Return a stored vector of integers from 0 up to, but without, `stop`."""
    indices = load_array(data, length, dtype=np.integer)
    expect(((indices >= 0) & (indices < stop)).all(), f"indices from 0 to {stop - 1}")
    return indices


def load_names(data: Any, length: int | None = None) -> tuple[str, ...]:
    """Return a stored list of strings."""
    expect(isinstance(data, list) and all(isinstance(each, str) for each in data), "a list of names")
    _expect_shape([len(data)], [length])
    return tuple(data)


def load_matrix(data: Any, rows: int | None = None, columns: int | None = None) -> Matrix:
    """Undo `dump_matrix`. scipy's compiled loops follow a sparse matrix's indices without a check."""
    if not isinstance(data, dict):
        return load_array(data, rows, columns)
    shape = tuple(map(operator.index, data["shape"]))
    _expect_shape(shape, [rows, columns])
    values = load_array(data["data"], None)
    starts = load_indices(data["indptr"], len(values) + 1, shape[0] + 1)
    expect(starts[0] == 0 and (starts[1:] >= starts[:-1]).all(), "the rows of a sparse matrix in order")
    return sparse.csr_array((values, load_indices(data["indices"], shape[1], len(values)), starts), shape)


def load_matrices(data: Any, shapes: str, **known: int) -> list[Matrix]:
    """Undo `dump_matrices`. `shapes` is like "nn nm pn pm": each letter is one length, `known` or not."""
    matrices = []
    for each, letters in zip(data, shapes.split(), strict=True):
        matrices.append(load_matrix(each))
        shape = matrices[-1].shape
        _expect_shape(shape, [*map(known.setdefault, letters, shape)])
    return matrices


def _expect_shape(shape: Sequence[int], wanted: Sequence[int | None]) -> None:
    fits = len(shape) == len(wanted) and all(b in (a, None) for a, b in zip(shape, wanted, strict=True))
    expect(fits, f"the shape {tuple(wanted)}, and found {tuple(shape)}".replace("None", "any"))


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
    A, B, C, D = load_matrices(data["matrices"], "nn nm pn pm")
    return System(A, B, C, D, dict(data["keywords"]))
