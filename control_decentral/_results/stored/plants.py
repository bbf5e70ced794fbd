"""A task, with its set of plants, as plain data."""

import math
import operator
from dataclasses import astuple
from typing import Any

import numpy as np

from ..._loop.layout import Layout
from ..._loop.plant import Labels, Plant
from ..._loop.sets import BoxSet, Patch, PlantSet, ScenarioSet, VertexSet
from ..._loop.task import Task
from .arrays import (
    Data,
    dump_matrices,
    dump_matrix,
    expect,
    load_array,
    load_indices,
    load_matrices,
    load_matrix,
    load_names,
    plain,
)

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
    labels = Labels(*(load_names(data["labels"][key]) for key in _SIGNALS))
    n, w, m, z, p = map(len, astuple(labels))
    inputs, nmeas, dt = operator.index(data["inputs"]), operator.index(data["nmeas"]), data["dt"]
    controls = tuple(load_indices(np.array(data["controls"]), inputs, m).tolist())
    expect(inputs <= m + w and nmeas in (0, p), "a count of the inputs and one of the measurements")
    expect(dt is None or 0 <= dt < math.inf, "a time base")
    layout = Layout(inputs, controls, nmeas, dict(data["weights"]), bool(data["transfer"]))
    mask = np.zeros((m, p), bool)
    mask.flat[load_indices(data["free"], mask.size)] = True
    links, ties = (load_array(data[key], int(mask.sum()), dtype=np.integer) for key in ("links", "ties"))
    groups = None if data["groups"] is None else load_array(data["groups"], n, dtype=np.integer)
    plants = load_set(data["set"], _load_plant(data["plant"], n=n, w=w, m=m, z=z, p=p), dt)
    return Task(plants, labels, layout, mask, groups, links, ties, str(data["coverage"]))


def _load_plant(data: Any, **known: int) -> Plant:
    plant = Plant(*load_matrices(data, "nn nw nm zn zw zm pn pw pm", **known))
    expect(len({*map(type, plant)}) == 1, "a plant that is all dense or all sparse")
    return plant


def _dump_blocks(blocks: dict[str, Any]) -> Data:
    return {_BLOCKS[Plant._fields.index(name)]: each for name, each in blocks.items()}


def _load_blocks(data: Data, nominal: Plant, *count: int) -> dict[str, Any]:
    """Return blocks shaped like the nominal plant's, or stacks of `count` of them."""
    places = {_BLOCKS.index(key): each for key, each in data.items()}
    return {Plant._fields[k]: load_array(each, *count, *nominal[k].shape) for k, each in places.items()}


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
    names, (n, m), p = load_names(data["names"]), nominal.B2.shape, nominal.C2.shape[0]
    expect(names, "a set that is not empty")
    if data["kind"] == "box":
        expect(isinstance(data["directions"], dict), "sparse directions")
        directions = load_matrix(data["directions"], len(names), n * (n + m))
        return BoxSet(nominal, dt, directions, names, bool(data["relaxed"]))
    if data["kind"] == "scenarios":
        plants = tuple(_load_plant(each, m=m, p=p) for each in data["plants"])
        expect(len(plants) == len(names), "one name for each scenario")
        return ScenarioSet(nominal, dt, plants, names)
    patches = tuple(_load_patch(each, nominal, dt) for each in data["patches"])
    # A proof for patches says nothing of the hull, so the guarantee must speak of the model.
    expect(data["kind"] == "hull" and (data["probed"] or not patches), "a hull, or the cover of a model")
    stacks = _load_blocks(data["stacks"], nominal, len(names))
    expect(stacks or len(names) == 1, "one name for each vertex")
    return VertexSet(nominal, dt, stacks, names, bool(data["probed"]), patches)


def _load_patch(data: list[Any], nominal: Plant, dt: Any) -> Patch:
    stacks, degrees, slack, low, high = data
    degrees, slack = tuple(map(operator.index, degrees)), _load_blocks(slack, nominal)
    stacks = _load_blocks(stacks, nominal, math.prod(degree + 1 for degree in degrees))
    expect(all(degree >= 0 for degree in degrees) and (stacks or not any(degrees)), "a polynomial")
    expect(all((each >= 0).all() for each in slack.values()), "slack that is not negative")
    low, high = (load_array(each, len(degrees)) for each in (low, high))
    return Patch(nominal, dt, stacks, degrees, slack, low, high)
