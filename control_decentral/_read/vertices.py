"""Listed plants become a set of distinct vertices that holds the nominal plant."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arrays import Array, stacked, to_dense
from .._base.memory import reserve_vertices
from .._loop.plant import Plant, TimeBase
from .._loop.sets import NOMINAL, ScenarioSet, VertexSet, single
from .._spec.system import require_alike
from .reader import Reader

#: The relative difference of two entries that counts as rounding.
_SAME_ENTRY = 1e-14


def stack_systems(
    systems: Sequence[Any], reader: Reader, nominal: Plant, memory_limit: float
) -> dict[str, Array]:
    """Check a list of systems against the nominal one, and stack the blocks that can differ."""
    if not systems:
        raise ValueError("uncertainty is an empty list; give at least one vertex, or None for no uncertainty")
    for index, system in enumerate(systems):
        require_alike(system, reader.sys, f"uncertainty[{index}]")
    shapes = {name: getattr(nominal, name).shape for name in reader.layout.variable}
    reserve_vertices(len(systems), sum(rows * columns for rows, columns in shapes.values()), memory_limit)
    stacks = {name: np.empty((len(systems), *shape)) for name, shape in shapes.items()}
    for index, system in enumerate(systems):
        plant = reader.plant(system, f"uncertainty[{index}]")
        for name, stack in stacks.items():
            stack[index] = to_dense(getattr(plant, name))
    return without_steady_outputs(stacks, nominal, _SAME_ENTRY)


def without_steady_outputs(stacks: dict[str, Array], nominal: Plant, tolerance: float) -> dict[str, Array]:
    """Drop the blocks of C and D that are the nominal plant's, up to a relative error."""

    def is_steady(name: str) -> bool:
        return name[0] in "CD" and np.allclose(stacks[name], to_dense(getattr(nominal, name)), tolerance, 0)

    return {name: stack for name, stack in stacks.items() if not is_steady(name)}


def vertex_set(
    stacks: dict[str, Array], nominal: Plant, dt: TimeBase, names: Sequence[str] | None = None
) -> VertexSet:
    """Drop repeated vertices, and add the nominal plant unless it is a vertex or their mean."""
    centres = {name: to_dense(getattr(nominal, name)) for name in stacks}
    # Only the entries in which some vertex leaves the nominal plant matter.
    moves = {name: (stack != centres[name]).any(axis=0) for name, stack in stacks.items()}
    stacks = {name: stack for name, stack in stacks.items() if moves[name].any()}
    if not stacks:
        return single(nominal, dt)
    rows = np.hstack([stack[:, moves[name]] for name, stack in stacks.items()])
    kept = _first_of_each(rows)
    offsets = rows[kept] - np.concatenate([centres[name][moves[name]] for name in stacks])
    rounding = _SAME_ENTRY * abs(rows).max(axis=0)
    held = (abs(offsets) <= rounding).all(axis=1).any() or (abs(offsets.mean(axis=0)) <= rounding).all()
    added = 0 if held else 1
    stacks = {
        name: np.concatenate([stack[kept], stacked(centres[name], added)]) for name, stack in stacks.items()
    }
    labels = [f"vertex {index}" if names is None else names[index] for index in kept.tolist()]
    return VertexSet(nominal, dt, stacks, (*labels, *[NOMINAL] * added))


def scenario_hull(scenarios: ScenarioSet) -> VertexSet:
    """Return the convex hull of scenarios of one order."""
    blocks = zip(Plant._fields, zip(*scenarios.plants, strict=True), strict=True)
    stacks = {name: np.array([*map(to_dense, each)]) for name, each in blocks}
    return vertex_set(stacks, scenarios.nominal, scenarios.dt, scenarios.names)


def _first_of_each(rows: Array) -> Array:
    keys = np.ascontiguousarray(rows + 0.0)  # -0.0 becomes 0.0, so that equal rows have equal bytes
    return np.sort(np.unique(keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True)[1])
