"""A condition, with its channel, as plain data."""

import operator
from typing import Any

import numpy as np

from ..._loop.channels import (
    Between,
    Channel,
    Filter,
    Inputs,
    Outage,
    Output,
    Outputs,
    Performance,
    Poles,
    Signal,
)
from ..._loop.condition import Condition, Measure, PeakGain, PoleRegion, Variance
from ..._spec.envelope import read_band
from ..._spec.signals import breaks_at
from .arrays import Data, expect, load_array, load_indices, load_matrices, plain


def dump_condition(condition: Condition) -> Data:
    """Return what a condition claims. What only helps to search or to prove is left out."""
    numbers = *condition.region[:2], condition.noisy, condition.gamma, condition.variance
    data = {
        "name": condition.name,
        "numbers": [*map(plain, numbers)],
        "M": np.array(condition.region.M),
        "channel": _dump_channel(condition.channel),
        "level": condition.level,
    }
    if isinstance(condition.measure, PeakGain):
        _, blocks, band = condition.measure
        data |= {"blocks": [*map(list, blocks)], "band": [*map(float, band)], "scaling": condition.scaling}
    return data


def load_condition(data: Data, discrete: bool) -> Condition:
    """Undo `dump_condition`."""
    shift, curvature, noisy, *limits = data["numbers"]
    gamma, variance, level = (None if each is None else float(each) for each in (*limits, data.get("level")))
    channel, M = _load_channel(data["channel"]), load_array(data["M"], None, None).tolist()
    is_unit = abs(np.linalg.norm(M[0]) - 1) < 1e-12
    expect(M == [[1]] or (is_unit and M[1] == [-M[0][1], M[0][0]]), "a rotation")
    region = PoleRegion(float(shift), float(curvature), tuple(map(tuple, M)))
    expect(region.curvature >= 0 and len(M) == len(M[0]) <= 2, "a convex region")
    if gamma is None:
        measure: Measure = Variance(variance) if noisy else region
        return Condition(str(data["name"]), channel, measure, discrete, level=level)
    # Format 2 has blocks only at the controls, whose channel ends with the scaling.
    scaling = data["channel"][-1] if data["channel"][0] == "controls" else data.get("scaling", np.zeros(0))
    blocks = tuple(
        (operator.index(a), operator.index(b)) for a, b in data.get("blocks", [(1, 1)] * len(scaling))
    )
    if blocks:
        fits = isinstance(channel, Between) and tuple(np.sum(blocks, axis=0)) == channel.outputs.direct.shape
        expect(fits and np.min(blocks) > 0, "blocks that fit their channel")
    measure = PeakGain(gamma, blocks, read_band(data.get("band"), "a band"))
    return Condition(str(data["name"]), channel, measure, discrete, level=level).scaled(
        load_array(scaling, len(blocks))
    )


def _dump_channel(channel: Channel) -> list[Any]:
    match channel:
        case Performance():
            return ["performance", channel.penalized]
        case Output():
            return ["output", int(channel.index), bool(channel.measured)]
        case Signal():
            return ["signal", channel.states, channel.noise, channel.controls]
        case Between(inputs, outputs, weight, integrals):
            return ["between", *inputs, *outputs, *weight, integrals]
        case Outage(lost):
            return ["outage", np.array(lost, int)]
    return ["poles"]


def _load_channel(data: list[Any]) -> Channel:
    match data:
        case ["between", *matrices]:
            parts = load_matrices(matrices, "ia ib ic od oe of og oi kk ko rk ro rh")
            parts = [load_array(each, None, None) for each in parts]
            return Between.of(Inputs(*parts[:3]), Outputs(*parts[3:8]), Filter(*parts[8:12]), parts[12])
        case ["controls", matrices, offset, _]:
            weight = Filter(*load_matrices(matrices, "kk km mk mm"))
            loads = np.eye(len(weight.D))
            expect(
                not offset or (np.array_equal(weight.D, loads) and not len(weight.X)), "a weight or an offset"
            )
            return Between.of(*breaks_at(loads, loads[:, :0], float(offset)), weight)
        case ["outage", lost]:
            return Outage(tuple(load_indices(lost, np.inf).tolist()), Poles())
        case ["signal", *rows]:
            return Signal(*(load_array(each, None) for each in rows))
    return {"performance": Performance, "output": Output, "poles": Poles}[data[0]](*data[1:])
