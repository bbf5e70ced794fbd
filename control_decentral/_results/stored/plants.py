"""A task, with its set of plants, as plain data."""

from dataclasses import astuple
from typing import Any

import numpy as np

from ..._loop.layout import Layout
from ..._loop.plant import Labels, Plant
from ..._loop.sets import BoxSet, Patch, PlantSet, ScenarioSet, VertexSet
from ..._loop.task import Task
from .arrays import Data, dump_matrices, dump_matrix, load_matrix, plain

_BLOCKS = ("A", "B1", "B2", "C1", "D11", "D12", "C2", "D21", "D22")


_SIGNALS = ("states", "disturbances", "controls", "outputs", "measurements")


def dump_task(task: Task) -> Data:
    """Return the set, the names, the layout and the structure."""
    layout = task.layout
    return {
        "plant": dump_matrices(task.plant),
        "dt": plain(task.plants.dt),
        "set": dump_set(task.plants),
        "labels": {
            key: [*map(str, names)] for key, names in zip(_SIGNALS, astuple(task.labels), strict=True)
        },
        "inputs": int(layout.inputs),
        "controls": [*map(int, layout.controls)],
        "nmeas": int(layout.nmeas),
        "weights": dict(layout.weights),
        "transfer": layout.transfer,
        "free": np.flatnonzero(task.mask),
        "groups": task.groups,
        "links": task.links,
        "ties": task.ties,
        "coverage": task.coverage,
    }


def load_task(data: Data) -> Task:
    """Undo `dump_task`."""
    labels = Labels(*(tuple(data["labels"][key]) for key in _SIGNALS))
    layout = Layout(data["inputs"], tuple(data["controls"]), data["nmeas"], data["weights"], data["transfer"])
    mask = np.zeros((len(labels.controls), len(labels.measurements)), bool)
    mask.flat[data["free"]] = True
    plants = load_set(data["set"], Plant(*map(load_matrix, data["plant"])), data["dt"])
    return Task(plants, labels, layout, mask, data["groups"], data["links"], data["ties"], data["coverage"])


def _dump_blocks(blocks: dict[str, Any]) -> Data:
    return {_BLOCKS[Plant._fields.index(name)]: each for name, each in blocks.items()}


def _load_blocks(data: Data) -> dict[str, Any]:
    return {Plant._fields[_BLOCKS.index(key)]: each for key, each in data.items()}


def dump_set(plants: PlantSet) -> Data:
    """Return a set without its nominal plant and its time base."""
    names = [*map(str, plants.names)]
    if isinstance(plants, BoxSet):
        return {
            "kind": "box",
            "names": names,
            "directions": dump_matrix(plants.directions),
            "relaxed": bool(plants.relaxed),
        }
    if isinstance(plants, ScenarioSet):
        return {"kind": "scenarios", "names": names, "plants": [*map(dump_matrices, plants.plants)]}
    patches = [
        [_dump_blocks(each.stacks), list(each.degrees), _dump_blocks(each.slack), each.low, each.high]
        for each in plants.patches
    ]
    return {
        "kind": "hull",
        "names": names,
        "stacks": _dump_blocks(plants.stacks),
        "probed": plants.probed,
        "patches": patches,
    }


def load_set(data: Data, nominal: Plant, dt: Any) -> Any:
    """Undo `dump_set`."""
    names = tuple(data["names"])
    if data["kind"] == "box":
        return BoxSet(nominal, dt, load_matrix(data["directions"]), names, data["relaxed"])
    if data["kind"] == "scenarios":
        return ScenarioSet(
            nominal, dt, tuple(Plant(*map(load_matrix, each)) for each in data["plants"]), names
        )
    patches = tuple(
        Patch(nominal, dt, _load_blocks(stacks), tuple(degrees), _load_blocks(slack), low, high)
        for stacks, degrees, slack, low, high in data["patches"]
    )
    return VertexSet(nominal, dt, _load_blocks(data["stacks"]), names, data["probed"], patches)
