"""Listed plants become a set of distinct vertices that holds the nominal plant."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arrays import Array
from .checks import finite, reserve
from .plant import Plant
from .sets import NOMINAL, Plants, VertexSet
from .system import Layout, require_alike

#: The relative difference of two entries that counts as rounding.
_ROUNDING = 1e-14
#: How many copies of the stacks exist at once while the set is built.
_COPIES = 3
#: A vertex's name, and its share of the index arrays.
_BYTES_A_NAME = 200


def reserve_vertices(count: int, entries: int, memory_limit: float) -> None:
    """Refuse `count` vertices with this many entries each, if they are past the limit."""
    size = count * (8 * _COPIES * entries + _BYTES_A_NAME)
    many = count if count < 2**40 else f"2**{count.bit_length() - 1}"
    reserve(size, memory_limit, f"the {many} vertices of uncertainty", "use fewer, or a Box")


def stack_systems(systems: Sequence[Any], layout: Layout, plant: Plant, memory_limit: float) -> Plants:
    """Check a list of systems against the nominal one, and stack their matrices."""
    if not systems:
        raise ValueError("uncertainty is an empty list; give at least one vertex, or None for no uncertainty")
    sys, rows = layout.sys, layout.counted
    for index, system in enumerate(systems):
        require_alike(system, sys, f"uncertainty[{index}]")
    reserve_vertices(len(systems), sys.A.size + sys.B.size, memory_limit)
    for key in "CD":
        wanted = getattr(sys, key)[rows]
        for index, system in enumerate(systems):
            found = getattr(system, key)[rows]
            if (found != wanted).any() and not np.allclose(found, wanted, rtol=_ROUNDING, atol=0):
                raise ValueError(
                    f"{key} of uncertainty[{index}] differs from that of sys; {fixed_outputs(layout)}"
                )
    A = finite([system.A for system in systems], "A of a vertex in uncertainty")
    B = finite([system.B for system in systems], "B of a vertex in uncertainty")
    return as_plants(A, B, layout, plant)


def fixed_outputs(layout: Layout) -> str:
    """Return the remedy for outputs that vary over a set."""
    if layout.weighted:
        return (
            "only A and B may vary, so choose states in which the measurements are the same for every plant"
        )
    return "only A and B may vary, so keep the outputs the same for every plant, or replace z by Q and R"


def as_plants(A: Array, B: Array, layout: Layout, plant: Plant) -> Plants:
    """Split a stack of input matrices into those of the controls and the disturbances."""
    B1, B2 = layout.split(B)
    shared = not layout.disturbances or (plant.B1 == B1).all()
    return Plants(A, B2, plant.B1[None] if shared else B1)


def vertex_set(plants: Plants, plant: Plant, names: Sequence[str] | None = None) -> VertexSet:
    """Drop repeated vertices, and add the nominal plant unless it is a vertex or their mean.

    A stack of length 1 is shared by all vertices.
    """
    nominal, count = Plants(plant.A, plant.B2, plant.B1), len(plants.A)
    # Only the entries in which some vertex leaves the nominal plant matter.
    moves = [(stack != centre).any(axis=0) for stack, centre in zip(plants, nominal, strict=True)]
    rows = np.hstack(
        [np.broadcast_to(stack[:, at], (count, at.sum())) for stack, at in zip(plants, moves, strict=True)]
    )
    kept = _first_of_each(rows)
    offsets = rows[kept] - np.concatenate([centre[at] for centre, at in zip(nominal, moves, strict=True)])
    rounding = _ROUNDING * abs(rows).max(axis=0)
    held = (abs(offsets) <= rounding).all(axis=1).any() or (abs(offsets.mean(axis=0)) <= rounding).all()

    def gather(stack: Array, centre: Array) -> Array:
        chosen = stack[kept % len(stack)]
        return chosen if held else np.concatenate([chosen, centre[None]])

    B1 = gather(plants.B1, plant.B1) if moves[2].any() else plant.B1[None]
    labels = [f"vertex {index}" if names is None else names[index] for index in kept.tolist()]
    labels += [] if held else [NOMINAL]
    return VertexSet(gather(plants.A, plant.A), gather(plants.B2, plant.B2), B1, tuple(labels))


def _first_of_each(rows: Array) -> Array:
    if rows.shape[1] == 0:
        return np.zeros(1, dtype=int)
    keys = np.ascontiguousarray(rows + 0.0)  # -0.0 becomes 0.0, so that equal rows have equal bytes
    return np.sort(np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True)[1])
