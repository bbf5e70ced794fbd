"""A task, with its set of plants, as plain data."""

import math
import operator
from collections.abc import Sequence
from dataclasses import astuple, replace
from typing import Any

import numpy as np

from ..._base.budget import reserve_dense
from ..._loop.layout import Layout
from ..._loop.lft import FIXED, Blocks, Delay
from ..._loop.plant import Labels, Plant
from ..._loop.realization import Parameter
from ..._loop.sets import (
    PADE_ORDERS,
    BoxSet,
    ModelSet,
    Patch,
    PlantSet,
    Ported,
    ScenarioSet,
    VertexSet,
    model_set,
)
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
        "finite_cost": bool(task.finite_cost),
        "caveat": task.plants.caveat,
        "added": [*map(int, task.added)],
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
    reserve_dense(math.isqrt(m * p), 2, 0, "Its gain")
    mask = np.zeros((m, p), bool)
    mask.flat[load_indices(data["free"], mask.size)] = True
    links, ties = (load_array(data[key], int(mask.sum()), dtype=np.integer) for key in ("links", "ties"))
    groups = None if data["groups"] is None else load_array(data["groups"], n, dtype=np.integer)
    plants = load_set(data["set"], _load_plant(data["plant"], n=n, w=w, m=m, z=z, p=p), dt)
    plants = replace(plants, caveat=str(data.get("caveat", "")))
    added_controls, added_measurements = map(operator.index, data.get("added", (0, 0)))
    expect(0 <= added_controls < m and 0 <= added_measurements <= p, "signals of the user's")
    added, finite_cost = (added_controls, added_measurements), bool(data.get("finite_cost", True))
    return Task(plants, labels, layout, mask, groups, links, ties, str(data["coverage"]), finite_cost, added)


def _load_plant(data: Any, **known: int) -> Plant:
    plant = Plant(*load_matrices(data, "nn nw nm zn zw zm pn pw pm", **known))
    expect(len({*map(type, plant)}) == 1, "a plant that is all dense or all sparse")
    return plant


def _dump_stacks(blocks: dict[str, Any]) -> Data:
    return {_BLOCKS[Plant._fields.index(name)]: each for name, each in blocks.items()}


def _load_stacks(data: Data, nominal: Plant, *count: int) -> dict[str, Any]:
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
        members = [
            dump_matrices(each.nominal) if each.has_vertices else dump_set(each) for each in plants.members
        ]
        return {"kind": "scenarios", "names": names, "plants": members}
    if isinstance(plants, ModelSet):
        blocks = dump_blocks(plants.blocks, plants.parameters)
        return {"kind": "model", "open": dump_matrices(plants.open), "pade": plants.pade, **blocks}
    patches = [
        [_dump_stacks(each.stacks), list(each.degrees), _dump_stacks(each.slack), each.low, each.high]
        for each in plants.patches
    ]
    return {
        "kind": "hull",
        "names": names,
        "stacks": _dump_stacks(plants.stacks),
        "probed": plants.probed,
        "patches": patches,
    }


def load_set(data: Data, nominal: Plant, dt: Any) -> Any:
    """Undo `dump_set`."""
    (n, m), p = nominal.B2.shape, nominal.C2.shape[0]
    if data["kind"] == "model":
        model = _load_model(data, dt, m=m, p=p)
        expect(
            [each.shape for each in model.nominal] == [each.shape for each in nominal], "the model's plant"
        )
        return model
    names = load_names(data["names"])
    expect(names, "a set that is not empty")
    if data["kind"] == "box":
        expect(isinstance(data["directions"], dict), "sparse directions")
        directions = load_matrix(data["directions"], len(names), n * (n + m))
        return BoxSet(nominal, dt, directions, names, bool(data["relaxed"]))
    if data["kind"] == "scenarios":
        plants = [
            _load_model(each, dt, m=m, p=p) if isinstance(each, dict) else _load_plant(each, m=m, p=p)
            for each in data["plants"]
        ]
        expect(len(plants) == len(names), "one name for each scenario")
        return ScenarioSet.of(plants, names, dt)
    patches = tuple(_load_patch(each, nominal, dt) for each in data["patches"])
    # A proof for patches says nothing of the hull, so the guarantee must speak of the model.
    expect(data["kind"] == "hull" and (data["probed"] or not patches), "a hull, or the cover of a model")
    stacks = _load_stacks(data["stacks"], nominal, len(names))
    expect(stacks or len(names) == 1, "one name for each vertex")
    return VertexSet(nominal, dt, stacks, names, bool(data["probed"]), patches)


def _load_model(data: Data, dt: Any, **known: int) -> ModelSet:
    plant, order = _load_plant(data["open"], **known), operator.index(data["pade"])
    blocks, parameters = load_blocks(data, plant.order)
    expect(0 < order <= PADE_ORDERS[-1] and not plant.is_sparse and not (dt and blocks.delays), "a model")
    return model_set(Ported(plant, blocks), parameters, dt, order)


def dump_blocks(blocks: Blocks, parameters: Sequence[Parameter]) -> Data:
    """Return what closes a model's ports."""
    return {
        "owners": blocks.owners,
        "delays": [[float(time), float(slope), int(owner)] for time, slope, owner in blocks.delays],
        "parameters": [each.name for each in parameters],
        "ranges": np.array([[each.nominal, each.low, each.high] for each in parameters], float).reshape(
            -1, 3
        ),
    }


def load_blocks(data: Data, most_ports: int) -> tuple[Blocks, tuple[Parameter, ...]]:
    """Undo `dump_blocks`."""
    names = load_names(data["parameters"])
    parameters = tuple(
        Parameter(name, nominal, low, high, (low + high) / 2, (high - low) / 2)
        for name, (nominal, low, high) in zip(
            names, load_array(data["ranges"], len(names), 3).tolist(), strict=True
        )
    )
    expect(all(each.low <= each.nominal <= each.high and each.radius for each in parameters), "ranges")
    delays = tuple(
        Delay(float(time), float(slope), operator.index(owner)) for time, slope, owner in data["delays"]
    )
    for time, slope, owner in delays:
        is_owned = 0 <= owner < len(names) or (owner == FIXED and not slope)
        expect(is_owned and abs(slope) <= time * (1 + 1e-12) < math.inf, "dead times that are not negative")
    blocks = Blocks(len(names), load_indices(data["owners"], len(names)), delays)
    expect(blocks.size <= most_ports, "a port for each block")
    return blocks, parameters


def _load_patch(data: list[Any], nominal: Plant, dt: Any) -> Patch:
    stacks, degrees, slack, low, high = data
    degrees, slack = tuple(map(operator.index, degrees)), _load_stacks(slack, nominal)
    stacks = _load_stacks(stacks, nominal, math.prod(degree + 1 for degree in degrees))
    expect(all(degree >= 0 for degree in degrees) and (stacks or not any(degrees)), "a polynomial")
    expect(all((each >= 0).all() for each in slack.values()), "slack that is not negative")
    low, high = (load_array(each, len(degrees)) for each in (low, high))
    return Patch(nominal, dt, stacks, degrees, slack, low, high)
