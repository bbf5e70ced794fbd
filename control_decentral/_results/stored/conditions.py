"""Requirements, and the conditions and channels that they state, as plain data."""

from dataclasses import astuple
from typing import Any

import numpy as np

from ..._base.wrapper import unwrapped, wrapped
from ..._loop.channels import Channel, Controls, Filter, Output, Performance, Poles, Signal
from ..._loop.condition import Condition, Measure, PeakGain, PoleRegion, Variance
from ..._spec.requirements import Damping, DecayRate, HinfBound, MaxFrequency, MaxRMS
from ..._spec.robustness import Margins, Unmodelled
from .arrays import (
    Data,
    dump_system,
    expect,
    load_array,
    load_matrices,
    load_system,
    plain,
)

_REQUIREMENTS = {
    "decay": DecayRate,
    "damping": Damping,
    "frequency": MaxFrequency,
    "hinf": HinfBound,
    "rms": MaxRMS,
    "margins": Margins,
}


def dump_condition(condition: Condition) -> Data:
    """Return the name, the measure and the channel."""
    region = condition.region
    numbers = region.shift, region.curvature, condition.noisy, condition.gamma, condition.variance
    return {
        "name": condition.name,
        "numbers": [*map(plain, numbers)],
        "M": np.array(region.M),
        "channel": _dump_channel(condition.channel),
    }


def load_condition(data: Data, discrete: bool) -> Condition:
    """Undo `dump_condition`."""
    shift, curvature, noisy, *limits = data["numbers"]
    gamma, variance = (None if each is None else float(each) for each in limits)
    channel, M = _load_channel(data["channel"]), load_array(data["M"], None, None).tolist()
    expect(M == [[1]] or M[1] == [-M[0][1], M[0][0]], "a rotation")
    region = PoleRegion(float(shift), float(curvature), tuple(map(tuple, M)))
    expect(region.curvature >= 0 and len(M) == len(M[0]) <= 2, "a convex region")
    measure: Measure = Variance(variance) if noisy else region
    if gamma is not None:
        measure = PeakGain(gamma, ((1, 1),) * len(channel.scaling) if isinstance(channel, Controls) else ())
    return Condition(str(data["name"]), channel, measure, discrete)


def _dump_channel(channel: Channel) -> list[Any]:
    match channel:
        case Performance():
            return ["performance", channel.penalized]
        case Output():
            return ["output", int(channel.index), bool(channel.measured)]
        case Signal():
            return ["signal", channel.states, channel.noise, channel.controls]
        case Controls():
            return ["controls", list(channel.weight), channel.offset, channel.scaling]
    return ["poles"]


def _load_channel(data: list[Any]) -> Channel:
    kind, *fields = data
    if kind == "controls":
        weight, offset, scaling = fields
        weight = Filter(*load_matrices(weight, "kk km mk mm"))
        return Controls(weight, float(offset), load_array(scaling, weight.D.shape[0]))
    if kind == "signal":
        return Signal(*(load_array(each, None) for each in fields))
    return {"performance": Performance, "output": Output, "poles": Poles}[kind](*fields)


def dump_requirement(requirement: Any) -> list[Any]:
    """Return its kind, and then its fields."""
    if isinstance(requirement, Unmodelled):
        return ["unmodelled", *map(dump_system, unwrapped(requirement))]
    return [
        next(key for key, kind in _REQUIREMENTS.items() if isinstance(requirement, kind)),
        *astuple(requirement),
    ]


def load_requirement(data: list[Any]) -> Any:
    """Undo `dump_requirement`."""
    kind, *fields = data
    return (
        wrapped(Unmodelled, tuple(map(load_system, fields)))
        if kind == "unmodelled"
        else _REQUIREMENTS[kind](*fields)
    )
