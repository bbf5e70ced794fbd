"""Sets of plants as the user states them: listed vertices, and boxes."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from control import ControlDimension
from numpy.typing import ArrayLike
from scipy import sparse

from .._base.arrays import Array, Matrix, to_sparse
from .._base.checks import counted, finite, numbers, whole_number
from .._base.labelled import Names, labels_of
from .._base.wrapper import Wrapper, unwrapped, wrapped

#: Corners are addressed by integers, and a pass over more than this many would not end.
_MOST_CORNERS = 2**40
_AS_LIST = "pass a list with one matrix a parameter, or use Box.absolute({0}=...) or Box.relative({0}=...)"

#: The row and column labels of matrices, by "A" or "B2" and the place in the list.
TableLabels: TypeAlias = dict[tuple[str, int], tuple[Names, Names]]


class _Stacks(NamedTuple):
    """The matrices of a polytope, and the labels of any that came as tables, by key and vertex."""

    blocks: dict[str, Array]
    tables: TableLabels


class Polytope(Wrapper[_Stacks]):
    """The convex hull of listed plants.

    Parameters
    ----------
    A : array_like, shape (M, n, n)
        The state matrix of each vertex.
    B2 : array_like, shape (M, n, m), optional
        The matrix of the controls at each vertex. By default all share the plant's.

    Notes
    -----
    Repeated vertices count once, and the nominal plant always belongs to the set.

    Examples
    --------
    >>> Polytope([[[0, 1], [-1, 0]], [[0, 1], [-2, 0]]])
    <Polytope: 2 vertices, 2 states>
    """

    def __init__(self, A: ArrayLike, B2: ArrayLike | None = None) -> None:
        given = {key: each for key, each in (("A", A), ("B2", B2)) if key == "A" or each is not None}
        blocks = {key: _read_stack(each, key) for key, each in given.items()}
        count, rows, columns = shape = blocks["A"].shape
        if rows != columns:
            raise ControlDimension(f"Polytope A has shape {shape}; stack square matrices, as (M, n, n)")
        if B2 is not None and blocks["B2"].shape[:2] != (count, rows):
            raise ControlDimension(
                f"Polytope B2 has shape {blocks['B2'].shape}, but A has {shape}; give one matrix with "
                f"{counted(rows, 'row')} for each vertex, {count} in all"
            )
        self._record = _Stacks(blocks, _tables(given))

    def __repr__(self) -> str:
        count, states, _ = self._record.blocks["A"].shape
        return f"<Polytope: {counted(count, 'vertex', 'vertices')}, {counted(states, 'state')}>"


class _Directions(NamedTuple):
    """The nonzeros of a list of matrices: for each its matrix, its position by rows and its value."""

    length: int
    shape: tuple[int, ...]
    parameter: Array
    position: Array
    value: Array


class BoxRecord(NamedTuple):
    """A box as listed directions, or else as a radius for each entry."""

    directions: dict[str, _Directions]
    radii: dict[str, Matrix]
    relative: bool
    max_corners: int | None
    tables: TableLabels


class Box(Wrapper[BoxRecord]):
    """The plant plus the sum of ``theta[k] * (A[k], B2[k])``, with each ``theta[k]`` in [-1, 1].

    Parameters
    ----------
    A : sequence of (n, n) matrices, optional
        How far each parameter moves the state matrix. The matrices may be dense or scipy-sparse.
    B2 : sequence of (n, m) matrices, optional
        How far each parameter moves the matrix of the controls. If both lists are given, they have the
        same length, and ``A[k]`` and ``B2[k]`` move together.
    max_corners : int, optional
        The most corners to check one by one, at most ``2**40``. A box with more is covered by a relaxation,
        which is as safe and may give a higher bound. The default is ``2**20`` up to 32 states, and
        ``max(2**8, 2**20 * (32 / n)**3)`` above.

    Notes
    -----
    The corners are never stored. A parameter that moves nothing is left out.

    Examples
    --------
    A stiffness that varies by 0.2, and every entry of A within 5 % of its value:

    >>> Box(A=[[[0, 0], [0.2, 0]]])
    <Box: 1 parameter>
    >>> Box.relative(A=0.05)
    <Box: relative, entry by entry>
    """

    def __init__(
        self,
        A: Iterable[ArrayLike] | None = None,
        B2: Iterable[ArrayLike] | None = None,
        *,
        max_corners: int | None = None,
    ) -> None:
        if A is None and B2 is None:
            raise ValueError(
                "Box needs a list of directions, A or B2; with no uncertainty, pass None instead"
            )
        most = None if max_corners is None else whole_number(max_corners, "max_corners", least=1)
        if (most or 0) > _MOST_CORNERS:
            raise ValueError(f"max_corners is {max_corners}, too many to visit; give at most 2**40")
        given = {key: _listed_matrices(each, key) for key, each in (("A", A), ("B2", B2)) if each is not None}
        directions = {key: _read_directions(each, key) for key, each in given.items()}
        self._record = BoxRecord(directions, {}, False, most, _tables(given))
        lengths = [each.length for each in directions.values()]
        if lengths[0] != lengths[-1]:
            raise ControlDimension(
                f"Box has {counted(lengths[0], 'direction')} in A and {lengths[1]} in B2; the k-th of each "
                "belong to one parameter, so fill the lists up with zero matrices"
            )

    @classmethod
    def relative(cls, A: ArrayLike = 0, B2: ArrayLike = 0, *, max_corners: int | None = None) -> "Box":
        """Return the box in which each entry varies on its own, by a fraction of its value.

        Parameters
        ----------
        A, B2 : float, array_like or sparse matrix, optional
            The fraction (0.05 for 5 %): one for the whole matrix, or one for each entry. Entries that are
            zero in the plant stay zero.
        max_corners : int, optional
            As in `Box`.

        Returns
        -------
        Box
            One parameter for each entry that can move.
        """
        return wrapped(cls, unwrapped(cls.absolute(A, B2, max_corners=max_corners))._replace(relative=True))

    @classmethod
    def absolute(cls, A: ArrayLike = 0, B2: ArrayLike = 0, *, max_corners: int | None = None) -> "Box":
        """Return the box in which each entry varies on its own, by a given amount either way.

        Parameters
        ----------
        A, B2 : float, array_like or sparse matrix, optional
            The amount: one for every entry of the matrix, zeros included, or one for each entry.
        max_corners : int, optional
            As in `Box`.

        Returns
        -------
        Box
            One parameter for each entry that can move.
        """
        radii = {"A": _read_radius(A, "A"), "B2": _read_radius(B2, "B2")}
        empty = unwrapped(cls(A=[], max_corners=max_corners))
        return wrapped(cls, empty._replace(radii=radii, tables=_tables({"A": [A], "B2": [B2]})))

    def __repr__(self) -> str:
        box = self._record
        if box.radii:
            return f"<Box: {'relative' if box.relative else 'absolute'}, entry by entry>"
        return f"<Box: {counted(max(each.length for each in box.directions.values()), 'parameter')}>"


def _tables(given: dict[str, Any]) -> TableLabels:
    """Return the labels of the matrices that are tables."""
    lists = {key: each for key, each in given.items() if isinstance(each, list | tuple)}
    found = {(key, k): labels_of(matrix) for key, each in lists.items() for k, matrix in enumerate(each)}
    return {place: names for place, names in found.items() if any(names)}


def _read_stack(stack: Any, key: str) -> Array:
    if isinstance(stack, list | tuple):
        stack = [each.toarray() if sparse.issparse(each) else each for each in stack]
    array = finite(stack, f"Polytope {key}")
    if array.ndim != 3 or array.size == 0:
        raise ControlDimension(
            f"Polytope {key} has shape {array.shape}; stack one matrix a vertex along the first axis, "
            "with at least one vertex"
        )
    return array


def _listed_matrices(matrices: Any, key: str) -> list[Any]:
    if sparse.issparse(matrices) or hasattr(matrices, "columns") or not np.iterable(matrices):
        kind = type(matrices).__name__
        raise TypeError(
            f"Box {key} must be a list of matrices, but is of type {kind}; {_AS_LIST.format(key)}"
        )
    return list(matrices)


def _read_directions(matrices: list[Any], key: str) -> _Directions:
    remedy = _AS_LIST.format(key)
    shape: tuple[int, ...] = ()
    positions, values = [np.empty(0, dtype=np.int64)], [np.empty(0)]
    for index, given in enumerate(matrices):
        matrix = given if sparse.issparse(given) else numbers(given, f"Box {key}[{index}]")
        if matrix.ndim != 2:
            raise ControlDimension(
                f"Box {key}[{index}] has shape {matrix.shape}, so it is no matrix; {remedy}"
            )
        if shape and matrix.shape != shape:
            raise ControlDimension(
                f"Box {key}[{index}] has shape {matrix.shape}, but {key}[0] has {shape}; "
                "give all the same shape"
            )
        shape = matrix.shape
        position, value = _nonzeros(matrix)
        positions.append(position)
        values.append(value)
    length = len(positions) - 1
    parameter = np.repeat(np.arange(length), np.array([len(each) for each in positions[1:]], dtype=int))
    value = finite(np.concatenate(values), f"Box {key}")
    return _Directions(length, shape, parameter, np.concatenate(positions), value)


def _nonzeros(matrix: Matrix) -> tuple[Array, Array]:
    """Return the positions, counted by rows, and the values of the nonzeros."""
    if isinstance(matrix, np.ndarray):
        position = (matrix != 0).ravel().nonzero()[0]
        return position, matrix.flat[position]
    entries = matrix.tocoo(copy=True)
    entries.sum_duplicates()
    entries.eliminate_zeros()
    return entries.row.astype(np.int64) * matrix.shape[1] + entries.col, entries.data


def _read_radius(radius: Any, key: str) -> Matrix:
    """Return a 0-d array or a sparse matrix."""
    name = f"the range of {key} in Box"
    given = radius if sparse.issparse(radius) else numbers(radius, name)
    if given.ndim not in (0, 2):
        raise ControlDimension(
            f"{name} has shape {given.shape}; give a scalar, or a matrix shaped like {key}"
        )
    if given.ndim == 0:
        result = values = finite(given, name)
    else:
        result = sparse.csr_array(given, copy=True) if sparse.issparse(given) else to_sparse(given)
        result.data = values = finite(result.data, name)
    if (values < 0).any():
        raise ValueError(
            f"{name} is negative ({values.min():.3g}); entries vary both ways, so pass its abs()"
        )
    return result
