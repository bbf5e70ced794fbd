"""Which control may read which state."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from control import ControlDimension
from numpy.typing import ArrayLike
from scipy.sparse import csgraph, csr_array

from .._base import tables
from .._base.arrays import Array, Matrix
from .._base.checks import counted, entries, finite, listing, numbers, whole_number
from .._base.labelled import (
    Names,
    aligned,
    all_labels_of,
    is_positional,
    labels_of,
    order,
    read_names,
    require_distinct,
)
from .._base.wrapper import Wrapper, unwrapped, wrapped
from .ties import equal_blocks, joined, on_entries, read_ties, renumbered

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Nodes(NamedTuple):
    """The node of each control and of each state, both ascending."""

    rows: Array
    columns: Array


class Pattern(NamedTuple):
    """What a `Structure` holds."""

    mask: Array
    groups: tuple[tuple[int, ...], ...] | None = None
    nodes: Nodes | None = None
    #: A label for each free entry, row by row.
    ties: Array | None = None
    #: The labels of the rows and of the columns, where the mask came from a table.
    names: tuple[Names, Names] = (None, None)
    #: For each axis, whether a part without labels was laid over it, so that it cannot be reordered.
    pinned: tuple[bool, bool] = (False, False)


class Structure(Wrapper[Pattern]):
    """The pattern of a gain: which control may read which state, or which measurement.

    Parameters
    ----------
    mask : array_like or sparse matrix
        0/1 or booleans, with a row for each control and a column for each state (for each measurement,
        with ``nmeas``). Any pattern is allowed, also with empty rows or columns. The labels of a pandas
        table are matched to the plant's signals, and those of its rows say which inputs are the controls.
    lyapunov_groups : sequence of sequences of int, optional
        A partition of the state indices into the diagonal blocks of the Lyapunov matrix. In the convex
        design a control reads a group only if the mask allows all of its states. By default, states
        with equal columns of the mask form a group.
    ties : array_like or sparse matrix, optional
        Integer labels, shaped like the mask. Entries with the same positive label are exactly equal in
        the gain, and 0 leaves an entry on its own. `sparsity_path` treats tied entries as one link.

    Notes
    -----
    ``a | b`` allows what either structure allows, and ``a & b`` what both allow. The ties of both hold
    among the entries that remain. Two structures are equal if their masks, their labels and their Lyapunov
    groups are, and they tie the same entries.

    Examples
    --------
    >>> print(Structure.blocks(states=[2, 1], inputs=[1, 1]) | [[0, 0, 0], [1, 0, 0]])
    Structure: 4 of 6 entries free
         x[0] x[1] x[2]
    u[0]    x    x    .
    u[1]    x    .    x
    >>> print(Structure([[1, 1], [0, 1]], ties=[[1, 0], [0, 1]]))
    Structure: 3 of 4 entries free; those with the same number are equal
         x[0] x[1]
    u[0]    1    x
    u[1]    .    1
    """

    # These make numpy and pandas leave `array | structure` to this class.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __init__(
        self,
        mask: ArrayLike,
        lyapunov_groups: Iterable[Iterable[int]] | None = None,
        *,
        ties: ArrayLike | None = None,
    ) -> None:
        groups = None if lyapunov_groups is None else _read_groups(lyapunov_groups)
        pattern = Pattern(_read_mask(mask), groups, names=read_names(mask, "structure"))
        self._record = pattern if ties is None else _with_ties(pattern, ties)

    @property
    def mask(self) -> Array:
        """The pattern as a read-only boolean array, shaped (controls, states)."""
        view = self._record.mask.view()
        view.flags.writeable = False
        return view

    @property
    def lyapunov_groups(self) -> tuple[tuple[int, ...], ...] | None:
        """The groups of state indices, sorted, or None if they follow from the mask."""
        return self._record.groups

    @property
    def ties(self) -> Array | None:
        """The labels of the ties as a read-only integer array shaped like the mask, or None without any."""
        mask, labels = self._record.mask, self._record.ties
        if labels is None:
            return None
        ties = _spread(labels, mask, np.int64)
        ties.flags.writeable = False
        return ties

    @classmethod
    def blocks(
        cls, states: int | Sequence[int], inputs: int | Sequence[int], *, shared: bool = False
    ) -> "Structure":
        """Return the fully decentralized structure: each node reads its own states.

        Parameters
        ----------
        states, inputs : sequence of int, or int
            How many states and controls each node has, in the plant's order. One of the two may be a
            single number that holds for every node.
        shared : bool, optional
            Whether blocks of the same shape are tied, so that their nodes all run the same controller.

        Returns
        -------
        Structure
            A block-diagonal pattern. `sparsity_path` treats each block as one link.
        """
        if not isinstance(shared, bool | np.bool_):
            raise TypeError(f"shared must be True or False, but is {shared!r}; for other ties, give ties=")
        count = max(numbers(states, "states").size, numbers(inputs, "inputs").size)
        names = labels_of(states)[0] or labels_of(inputs)[0]
        mask, nodes = _of_nodes(np.eye(count, dtype=bool), names, states, inputs)
        return wrapped(cls, Pattern(mask, nodes=nodes, ties=equal_blocks(*nodes, mask) if shared else None))

    @classmethod
    def from_graph(
        cls, adjacency: Any, states: int | Sequence[int], inputs: int | Sequence[int], hops: int = 1
    ) -> "Structure":
        """Return the structure in which each node reads itself and the nodes within some hops.

        Parameters
        ----------
        adjacency : array_like, sparse matrix or networkx graph
            A nonzero ``adjacency[i, j]``, or an edge from i to j, means that node i reads node j. An
            undirected edge goes both ways. The nodes of a graph count in the order of ``graph.nodes``,
            and those of a pandas table in the order of its rows.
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
        edges, names = _read_edges(adjacency)
        distance = csgraph.dijkstra(edges, unweighted=True, limit=limit)
        mask, nodes = _of_nodes(np.isfinite(distance), names, states, inputs)
        return wrapped(cls, Pattern(mask, nodes=nodes))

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

        return plot_structure(self._record.mask, *self._names(), ax)

    def __or__(self, other: "Structure | ArrayLike") -> "Structure":
        return self._combine(other, np.logical_or)

    def __and__(self, other: "Structure | ArrayLike") -> "Structure":
        return self._combine(other, np.logical_and)

    __ror__ = __or__
    __rand__ = __and__

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Structure):
            return NotImplemented
        return _key(self._record) == _key(unwrapped(other))

    def __hash__(self) -> int:
        return hash(_key(self._record))

    def __repr__(self) -> str:
        mask, groups, ties = self._record.mask, self._record.groups, self.ties

        def cell(i: int, j: int) -> str:
            return str(ties[i, j]) if ties is not None and ties[i, j] else ".x"[int(mask[i, j])]

        title = f"Structure: {np.count_nonzero(mask)} of {mask.size} entries free"
        if ties is not None:
            title += "; those with the same number are equal"
        lines = [title, tables.aligned(tables.grid(*self._names(), cell), " ")]
        if groups is not None:
            lines.append(f"Lyapunov groups: {listing(map(list, groups))}")
        return "\n".join(lines)

    def _names(self) -> tuple[list[str], list[str]]:
        (height, width), (rows, columns) = self._record.mask.shape, self._record.names
        return (
            [str(name) for name in rows] if rows else [f"u[{i}]" for i in range(height)],
            [str(name) for name in columns] if columns else [f"x[{j}]" for j in range(width)],
        )

    def _combine(self, other: "Structure | ArrayLike", operation: Callable[..., Array]) -> "Structure":
        other = other if isinstance(other, Structure) else Structure(other)
        return wrapped(Structure, _combined(self._record, unwrapped(other), operation))


def link_labels(structure: Structure) -> Array:
    """Label the free entries 0, 1, ... by link, and the rest -1.

    A link is a block, or one entry where there are no blocks. Links with tied entries count as one.
    """
    pattern = unwrapped(structure)
    mask, nodes = pattern.mask, pattern.nodes
    free = np.flatnonzero(mask)
    labels = np.arange(len(free))
    if nodes is not None:
        rows, columns = np.divmod(free, mask.shape[1])
        pairs = nodes.rows[rows] * (nodes.columns[-1] + 1) + nodes.columns[columns]
        labels = np.unique(pairs, return_inverse=True)[1]
    if pattern.ties is not None:
        labels = joined([1 + labels, pattern.ties])
    links = np.full(mask.shape, -1, dtype=np.int32)
    links.flat[free] = labels
    return links


def tie_labels(structure: Structure) -> Array | None:
    """Label each set of two or more tied entries 1, 2, ..., and the rest 0. None if nothing is tied."""
    pattern = unwrapped(structure)
    labels = renumbered(pattern.ties)
    return None if labels is None else _spread(labels, pattern.mask, np.int32)


def in_order(structure: Structure, rows: Sequence[str], columns: Sequence[str]) -> Structure:
    """Return the structure with its labelled rows and columns in the order of these signals."""
    pattern = unwrapped(structure)
    if pattern.names == (None, None):
        return structure
    return wrapped(Structure, _reordered(pattern, (tuple(rows), tuple(columns))))


def _key(pattern: Pattern) -> tuple[Any, ...]:
    """Return what equal structures have in common."""
    mask, ties = pattern.mask, renumbered(pattern.ties)
    tied = None if ties is None else ties.tobytes()
    return mask.shape, np.packbits(mask).tobytes(), pattern.groups, tied, pattern.names


def _spread(labels: Array, mask: Array, dtype: type) -> Array:
    """Return the matrix with these labels on the free entries, and 0 elsewhere."""
    matrix: Array = np.zeros(mask.shape, dtype)
    matrix[mask] = labels
    return matrix


def _reordered(pattern: Pattern, names: tuple[Names, Names]) -> Pattern:
    """Put each axis that has labels into the order of `names`, where those are given."""
    mask = pattern.mask
    ties = None if pattern.ties is None else _spread(pattern.ties, mask, np.int64)
    found = list(pattern.names)
    for axis, kind in enumerate(("row", "column")):
        own, wanted = pattern.names[axis], names[axis]
        if own is None or wanted is None or own == wanted or is_positional(own, wanted):
            continue
        positions = np.asarray(order(own, wanted, "structure", kind))
        if pattern.pinned[axis]:
            raise ValueError(
                f"structure combines a table whose {kind}s are {listing(own)} with a part that has no "
                f"labels, and so is taken in the order {listing(wanted)}; label both parts, or put the "
                "table into that order"
            )
        mask, found[axis] = mask.take(positions, axis), wanted
        ties = None if ties is None else ties.take(positions, axis)
    return pattern._replace(mask=mask, ties=None if ties is None else ties[mask], names=(found[0], found[1]))


def _with_ties(pattern: Pattern, ties: Any) -> Pattern:
    """Add ties. Without labels they are laid out like the mask, and with labels they are matched to it."""
    (rows, columns), (down, across) = pattern.names, read_names(ties, "ties")
    if down or across:
        ties = np.atleast_2d(numbers(ties, "ties"))
        if down and rows:
            ties = ties[order(down, rows, "ties", "row")]
        if across and columns:
            ties = ties[:, order(across, columns, "ties", "column")]
    return pattern._replace(
        ties=read_ties(ties, pattern.mask),
        names=(rows or down, columns or across),
        pinned=(bool(down and not rows), bool(across and not columns)),
    )


def _combined(first: Pattern, second: Pattern, operation: Callable[..., Array]) -> Pattern:
    if first.mask.shape != second.mask.shape:
        raise ControlDimension(
            f"cannot combine structures of shapes {first.mask.shape} and {second.mask.shape}; "
            "both must describe the same controls and states"
        )
    if first.groups and second.groups and first.groups != second.groups:
        raise ValueError(
            "cannot combine structures with different lyapunov_groups; combine their masks, and "
            "choose the groups with Structure(mask, lyapunov_groups=...)"
        )
    if any(second.pinned):
        first, second = second, first
    second = _reordered(second, first.names)
    mask = operation(first.mask, second.mask)
    rows, columns = (first.names[axis] or second.names[axis] for axis in (0, 1))
    rows_pinned, columns_pinned = (
        first.pinned[axis] or second.pinned[axis] or bool(first.names[axis]) != bool(second.names[axis])
        for axis in (0, 1)
    )
    return Pattern(
        mask,
        first.groups or second.groups,
        _common_nodes(first.nodes, second.nodes, mask),
        _common_ties(first, second, mask),
        (rows, columns),
        (rows_pinned, columns_pinned),
    )


def _common_nodes(first: Nodes | None, second: Nodes | None, mask: Array) -> Nodes | None:
    """Return the nodes, if the two parts agree on them and the mask is still made of whole blocks."""
    known = [nodes for nodes in (first, second) if nodes is not None]
    if not known or not all(map(np.array_equal, known[0], known[-1])):
        return None
    rows, columns = (np.searchsorted(owners, owners) for owners in known[0])  # each node's first
    return known[0] if np.array_equal(mask, mask[rows][:, columns]) else None


def _common_ties(first: Pattern, second: Pattern, mask: Array) -> Array | None:
    """Return the ties of both parts, on the free entries of the mask."""
    parts = [(part.ties, np.flatnonzero(part.mask)) for part in (first, second) if part.ties is not None]
    if not parts:
        return None
    # Two entries that remain may be tied through one that does not.
    either = np.flatnonzero(first.mask | second.mask)
    classes = joined([on_entries(labels, places, either) for labels, places in parts])
    return renumbered(on_entries(1 + classes, either, np.flatnonzero(mask)))


def _read_mask(mask: Any) -> Array:
    if isinstance(mask, Mapping):
        raise TypeError(
            "a Structure needs a 0/1 matrix, but was given a dict; signal names need a plant, so pass the "
            "dict itself as the structure of a design"
        )
    shape, places, values = entries(mask, "structure")
    if len(shape) != 2 or 0 in shape:
        raise ControlDimension(
            f"structure has shape {shape}; give a matrix with a row for each control and a column "
            "for each state"
        )
    if (values != 1).any():
        first = (values != 1).argmax()
        raise ValueError(
            f"structure must hold only 0 and 1, but entry {divmod(int(places[first]), shape[1])} is "
            f"{values[first]}; for the pattern of a matrix K, pass K != 0"
        )
    allowed = np.zeros(shape, dtype=bool)
    allowed.flat[places] = True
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


def _read_edges(adjacency: Any) -> tuple[Matrix, Names]:
    """Return the edges as a sparse matrix, and the names of the nodes."""
    names: Names
    if hasattr(adjacency, "nodes") and hasattr(adjacency, "adj") and not hasattr(adjacency, "columns"):
        names = tuple(adjacency.nodes)
        position, count = {node: index for index, node in enumerate(names)}, len(names)
        shape: tuple[int, ...] = (count, count)
        pairs = [position[node] * count + position[other] for node in names for other in adjacency.adj[node]]
        places = np.array(pairs, dtype=int)
    else:
        rows, columns = all_labels_of(adjacency)
        if rows and columns and (all(labels_of(adjacency)) or set(rows) == set(columns)):
            require_distinct(rows, "adjacency", "row")
            adjacency, names = (
                numbers(adjacency, "adjacency")[:, order(columns, rows, "adjacency", "column")],
                rows,
            )
        else:
            names = labels_of(adjacency)[0] or labels_of(adjacency)[1]
        shape, places, values = entries(adjacency, "adjacency")
        finite(values, "adjacency")
    if len(shape) != 2 or shape[0] != shape[1] or 0 in shape:
        raise ControlDimension(f"adjacency has shape {shape}; give a square matrix with a row a node")
    rows_and_columns = tuple(part.astype(np.int32) for part in np.divmod(places, shape[0]))
    return csr_array((np.ones(len(places)), rows_and_columns), shape), names


def _of_nodes(reads: Array, names: Names, states: Any, inputs: Any) -> tuple[Array, Nodes]:
    """Return the mask in which each node's controls read the states of the nodes that it reads."""
    if names is not None:
        states, inputs = aligned(states, "states", names), aligned(inputs, "inputs", names)
    nodes = Nodes(_owners(inputs, "inputs", len(reads)), _owners(states, "states", len(reads)))
    return reads[nodes.rows].take(nodes.columns, axis=1), nodes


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
