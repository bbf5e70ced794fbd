"""Which control may read which state."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from control import ControlDimension
from numpy.typing import ArrayLike
from scipy.sparse import csgraph, csr_array

from .._base.arrays import Array
from .._base.tables import aligned, grid
from .checks import counted, finite, listing, numbers, whole_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Nodes(NamedTuple):
    """The node of each control and of each state, both ascending."""

    rows: Array
    columns: Array


class Structure:
    """The pattern of a gain: which control may read which state, or which measurement.

    Parameters
    ----------
    mask : array_like or sparse matrix
        0/1 or booleans, with a row for each control and a column for each state (for each measurement,
        with ``nmeas``). Any pattern is allowed, also with empty rows or columns.
    lyapunov_groups : sequence of sequences of int, optional
        A partition of the state indices into the diagonal blocks of the Lyapunov matrix. In the convex
        design a control reads a group only if the mask allows all of its states. By default, states
        with equal columns of the mask form a group.

    Notes
    -----
    ``a | b`` allows what either structure allows, and ``a & b`` what both allow. Two structures are equal
    if their masks and their Lyapunov groups are.

    Examples
    --------
    >>> print(Structure.blocks(states=[2, 1], inputs=[1, 1]) | [[0, 0, 0], [1, 0, 0]])
    Structure: 4 of 6 entries free
         x[0] x[1] x[2]
    u[0]    x    x    .
    u[1]    x    .    x
    """

    # Makes numpy leave `array | structure` to this class.
    __array_ufunc__ = None

    def __init__(self, mask: ArrayLike, lyapunov_groups: Iterable[Iterable[int]] | None = None) -> None:
        self._mask = _read_mask(mask)
        self._groups = None if lyapunov_groups is None else _read_groups(lyapunov_groups)
        self._nodes: _Nodes | None = None

    @property
    def mask(self) -> Array:
        """The pattern as a read-only boolean array, shaped (controls, states)."""
        view = self._mask.view()
        view.flags.writeable = False
        return view

    @property
    def lyapunov_groups(self) -> tuple[tuple[int, ...], ...] | None:
        """The groups of state indices, sorted, or None if they follow from the mask."""
        return self._groups

    @classmethod
    def blocks(cls, states: int | Sequence[int], inputs: int | Sequence[int]) -> "Structure":
        """Return the fully decentralized structure: each node reads its own states.

        Parameters
        ----------
        states, inputs : sequence of int, or int
            How many states and controls each node has, in the plant's order. One of the two may be a
            single number that holds for every node.

        Returns
        -------
        Structure
            A block-diagonal pattern. `sparsity_path` treats each block as one link.
        """
        count = max(numbers(states, "states").size, numbers(inputs, "inputs").size)
        return cls._of_nodes(np.eye(count, dtype=bool), states, inputs)

    @classmethod
    def from_graph(
        cls, adjacency: Any, states: int | Sequence[int], inputs: int | Sequence[int], hops: int = 1
    ) -> "Structure":
        """Return the structure in which each node reads itself and the nodes within some hops.

        Parameters
        ----------
        adjacency : array_like, sparse matrix or networkx graph
            A nonzero ``adjacency[i, j]``, or an edge from i to j, means that node i reads node j. An
            undirected edge goes both ways. The nodes of a graph count in the order of ``graph.nodes``.
        states, inputs : sequence of int, or int
            How many states and controls each node has, in the plant's order, or one number for all.
        hops : int, optional
            How many edges a reading may cross. With 0, each node reads only itself.

        Returns
        -------
        Structure
            A pattern of whole blocks. `sparsity_path` treats each block as one link.

        Examples
        --------
        >>> Structure.from_graph([[0, 0], [1, 0]], states=2, inputs=1).mask.astype(int)
        array([[1, 1, 0, 0],
               [1, 1, 1, 1]])
        """
        limit = whole_number(hops, "hops")
        distance = csgraph.dijkstra(csr_array(_read_edges(adjacency)), unweighted=True, limit=limit)
        return cls._of_nodes(np.isfinite(distance), states, inputs)

    @classmethod
    def _of_nodes(cls, reads: Array, states: Any, inputs: Any) -> "Structure":
        nodes = _Nodes(_owners(inputs, "inputs", len(reads)), _owners(states, "states", len(reads)))
        structure = cls(reads[nodes.rows][:, nodes.columns])
        structure._nodes = nodes
        return structure

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the pattern. `Controller.plot` shows it with the plant's signal names.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .._base.plot_pattern import plot_structure

        return plot_structure(self._mask, *self._names(), ax)

    def __or__(self, other: "Structure | ArrayLike") -> "Structure":
        return self._combine(other, np.logical_or)

    def __and__(self, other: "Structure | ArrayLike") -> "Structure":
        return self._combine(other, np.logical_and)

    __ror__ = __or__
    __rand__ = __and__

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Structure):
            return NotImplemented
        return np.array_equal(self._mask, other._mask) and self._groups == other._groups

    def __hash__(self) -> int:
        return hash((self._mask.shape, self._mask.tobytes(), self._groups))

    def __repr__(self) -> str:
        table = grid(*self._names(), lambda i, j: ".x"[int(self._mask[i, j])])
        lines = [f"Structure: {np.count_nonzero(self._mask)} of {self._mask.size} entries free"]
        lines.append(aligned(table, " "))
        if self._groups is not None:
            lines.append(f"Lyapunov groups: {listing(map(list, self._groups))}")
        return "\n".join(lines)

    def _names(self) -> tuple[list[str], list[str]]:
        height, width = self._mask.shape
        return [f"u[{i}]" for i in range(height)], [f"x[{j}]" for j in range(width)]

    def _combine(self, other: "Structure | ArrayLike", operation: Callable[..., Array]) -> "Structure":
        other = other if isinstance(other, Structure) else Structure(other)
        if other._mask.shape != self._mask.shape:
            raise ControlDimension(
                f"cannot combine structures of shapes {self._mask.shape} and {other._mask.shape}; "
                "both must describe the same controls and states"
            )
        if self._groups and other._groups and self._groups != other._groups:
            raise ValueError(
                "cannot combine structures with different lyapunov_groups; combine their masks, and "
                "choose the groups with Structure(mask, lyapunov_groups=...)"
            )
        result = Structure(operation(self._mask, other._mask), self._groups or other._groups)
        known = [nodes for nodes in (self._nodes, other._nodes) if nodes is not None]
        if known and all(map(np.array_equal, known[0], known[-1])):
            rows, columns = (np.searchsorted(owners, owners) for owners in known[0])  # each node's first
            if np.array_equal(result._mask, result._mask[rows][:, columns]):
                result._nodes = known[0]
        return result


def link_labels(structure: Structure) -> Array:
    """Label the free entries 0, 1, ... by block, or one by one where there are no blocks; the rest -1."""
    mask, nodes = structure._mask, structure._nodes
    free = np.flatnonzero(mask)
    links = np.full(mask.shape, -1, dtype=np.int32)
    if nodes is None:
        links.flat[free] = np.arange(len(free))
    else:
        rows, columns = np.divmod(free, mask.shape[1])
        pairs = nodes.rows[rows] * (nodes.columns[-1] + 1) + nodes.columns[columns]
        links.flat[free] = np.unique(pairs, return_inverse=True)[1]
    return links


def _read_mask(mask: Any) -> Array:
    if isinstance(mask, Mapping):
        raise TypeError(
            "a Structure needs a 0/1 matrix, but was given a dict; signal names need a plant, so pass the "
            "dict itself as the structure of a design"
        )
    array = np.atleast_2d(numbers(mask, "structure"))
    if array.ndim != 2 or array.size == 0:
        raise ControlDimension(
            f"structure has shape {array.shape}; give a matrix with a row for each control and a column "
            "for each state"
        )
    allowed = array.astype(bool, order="C")
    if array.dtype != bool and (array[allowed] != 1).any():
        row, column = np.argwhere(allowed & (array != 1))[0]
        raise ValueError(
            f"structure must hold only 0 and 1, but entry ({row}, {column}) is {array[row, column]}; "
            "for the pattern of a matrix K, pass K != 0"
        )
    return allowed


def _read_groups(groups: Any) -> tuple[tuple[int, ...], ...]:
    try:
        members = [list(group) for group in groups]
    except TypeError:
        raise TypeError(
            f"lyapunov_groups must be lists of state indices, such as [[0, 1], [2]], but is {groups!r}"
        ) from None
    indices = [sorted(whole_number(i, "each index in lyapunov_groups") for i in group) for group in members]
    if not indices or not all(indices):
        raise ValueError("lyapunov_groups has an empty group, or none; put each state into exactly one group")
    for expected, state in enumerate(sorted(state for group in indices for state in group)):
        if state != expected:
            fault = f"lists state {state} twice" if state < expected else f"leaves out state {expected}"
            raise ValueError(f"lyapunov_groups {fault}; put each state into exactly one group")
    return tuple(sorted(map(tuple, indices)))


def _read_edges(adjacency: Any) -> Array:
    if hasattr(adjacency, "nodes") and hasattr(adjacency, "adj"):
        position = {node: index for index, node in enumerate(adjacency.nodes)}
        edges = np.zeros((len(position), len(position)), dtype=bool)
        for node, index in position.items():
            edges[index, [position[neighbour] for neighbour in adjacency.adj[node]]] = True
    else:
        edges = finite(adjacency, "adjacency") != 0
    if edges.ndim != 2 or edges.shape[0] != edges.shape[1] or edges.size == 0:
        raise ControlDimension(f"adjacency has shape {edges.shape}; give a square matrix with a row a node")
    return edges


def _owners(counts: Any, name: str, nodes: int) -> Array:
    """Return the node of each signal, from the number of signals at each node."""
    array = numbers(counts, name)
    if array.shape not in ((), (nodes,)):
        raise ControlDimension(
            f"{name} has shape {array.shape}, but the structure has {counted(nodes, 'node')}; "
            "give one count a node, or one for all"
        )
    if array.dtype.kind not in "iu" or array.min(initial=0) < 0 or not array.any():
        raise ValueError(
            f"{name} must be counts: integers, none negative and not all zero, but is {counts!r}"
        )
    return np.repeat(np.arange(nodes), array.astype(int))
