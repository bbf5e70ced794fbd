"""A `Box` or a `Polytope` is laid over a plant, and becomes arrays in the order of its signals."""

import numpy as np
from control import ControlDimension
from scipy import sparse

from .._base.arrays import Array, to_dense
from .._base.labelled import order
from .._base.memory import require_memory
from .._base.wrapper import unwrapped
from .._loop.plant import Labels, Plant, TimeBase
from .._loop.sets import BoxSet, Hull, single
from .._spec.uncertainty import Box, BoxRecord, Polytope, TableLabels

#: By default a box is relaxed past `_CORNERS` corners. A corner costs about n^3, so above `_STATES` states
#: that count falls in proportion, down to `_FEWEST_CORNERS`.
_CORNERS, _STATES, _FEWEST_CORNERS = 2**20, 32, 2**8
#: The name, the indices and the value of an entry that varies on its own.
_BYTES_AN_ENTRY = 200


def polytope_stacks(polytope: Polytope, plant: Plant, labels: Labels) -> dict[str, Array]:
    """Return the stacks of A and of any B2, checked against the plant."""
    blocks, tables = unwrapped(polytope)
    for key, stack in blocks.items():
        _require_shape(stack.shape[1:], key, plant)
    blocks = {key: stack.copy() if tables else stack for key, stack in blocks.items()}
    for key, index in tables:
        rows, columns = _orders(tables, key, index, labels)
        blocks[key][index] = blocks[key][index][rows][:, columns]
    return blocks


def box_set(uncertainty: Box, plant: Plant, dt: TimeBase, labels: Labels, memory_limit: float) -> Hull:
    """Return the box around a plant, without the parameters that move nothing."""
    box, (n, m) = unwrapped(uncertainty), plant.B2.shape
    parameter, row, column, value, names = (
        _entrywise(box, plant, labels, memory_limit) if box.radii else _listed(box, plant, labels)
    )
    if not names:
        return single(plant, dt)
    position = row * (n + m) + column
    ranks = np.lexsort((position, parameter))
    starts = np.searchsorted(parameter[ranks], np.arange(len(names) + 1))
    directions = sparse.csr_array((value[ranks], position[ranks], starts), shape=(len(names), n * (n + m)))
    most = box.max_corners or max(_FEWEST_CORNERS, _CORNERS * min(1, _STATES / n) ** 3)
    return BoxSet(plant, dt, directions, names, relaxed=2 ** len(names) > most)


def _orders(tables: TableLabels, key: str, index: int, labels: Labels) -> tuple[Array, Array]:
    """Return where each state, and each state or control, stands among a matrix's rows and columns."""
    down, across = tables.get((key, index), (None, None))
    signals, name = labels.states if key == "A" else labels.controls, f"{key} of uncertainty"
    rows = np.arange(len(labels.states))[order(down, labels.states, name, "row")]
    return rows, np.arange(len(signals))[order(across, signals, name, "column")]


def _listed(
    box: BoxRecord, plant: Plant, labels: Labels
) -> tuple[Array, Array, Array, Array, tuple[str, ...]]:
    """Return the parameter, row, column in [A, B2] and value of each nonzero, and the parameters' names."""
    parts = []
    for key, directions in box.directions.items():
        if directions.length:
            _require_shape(directions.shape, key, plant)
        row, column = np.divmod(directions.position, getattr(plant, key).shape[1])
        for place in (place for kind, place in box.tables if kind == key):
            own, (rows, columns) = directions.parameter == place, _orders(box.tables, key, place, labels)
            row[own], column[own] = np.argsort(rows)[row[own]], np.argsort(columns)[column[own]]
        parts.append((directions.parameter, row, column + (key == "B2") * plant.order, directions.value))
    index, row, column, value = map(np.concatenate, zip(*parts, strict=True))
    moving = np.flatnonzero(np.bincount(index))
    return np.searchsorted(moving, index), row, column, value, tuple(f"theta[{k}]" for k in moving.tolist())


def _entrywise(
    box: BoxRecord, plant: Plant, labels: Labels, memory_limit: float
) -> tuple[Array, Array, Array, Array, tuple[str, ...]]:
    """Return the same as `_listed`, with one parameter an entry."""
    parts, names = [], list[str]()
    for key, signals in (("A", labels.states), ("B2", labels.controls)):
        radius, nominal = box.radii[key], to_dense(getattr(plant, key))
        if sparse.issparse(radius):
            _require_shape(radius.shape, key, plant)
            rows, columns = _orders(box.tables, key, 0, labels)
            radius = radius[rows][:, columns]
            moves = np.zeros(nominal.shape, dtype=bool)
            moves[radius.nonzero()] = True
        else:
            moves = np.broadcast_to(radius != 0, nominal.shape)
        if box.relative and radius.sum():
            moves = moves & (nominal != 0)
        count = len(names) + int(np.count_nonzero(moves))
        what = f"the {count} parameters of uncertainty"
        require_memory(count * _BYTES_AN_ENTRY / 8, memory_limit, what, "let fewer entries vary")
        row, column = np.divmod(np.flatnonzero(moves), nominal.shape[1])
        value = (
            radius[row, column] if sparse.issparse(radius) and len(row) else np.full(len(row), radius.sum())
        )
        if box.relative:
            value = value * abs(nominal[row, column])
        parts.append((row, column + (key == "B2") * plant.order, value))
        pairs = zip(row.tolist(), column.tolist(), strict=True)
        names += [f"{key}[{labels.states[i]}, {signals[j]}]" for i, j in pairs]
    row, column, value = map(np.concatenate, zip(*parts, strict=True))
    return np.arange(len(names)), row, column, value, tuple(names)


def _require_shape(shape: tuple[int, ...], key: str, plant: Plant) -> None:
    wanted = getattr(plant, key).shape
    if shape != wanted:
        remedy = "give matrices of that shape" if key == "A" else "B2 has a column for each control only"
        if shape == wanted[::-1]:
            remedy = "it looks transposed"
        raise ControlDimension(
            f"uncertainty gives {key} the shape {shape}, but the plant's is {wanted}; {remedy}"
        )
