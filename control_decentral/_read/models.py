"""A `Model` as the plant: it brings its own set."""

from typing import Any

import numpy as np
from control import StateSpace, TransferFunction

from .._base.arrays import Array
from .._base.checks import listing
from .._base.wrapper import unwrapped
from .._loop.layout import System
from .._loop.plant import Plant
from .._loop.realization import closed_ports, fixed_parameters
from .._loop.sets import PADE_ORDERS, ModelSet, Ported, model_set
from .._spec.model import Model, realization
from .._spec.scenarios import Scenarios
from .reader import Reader


def has_models(sys: Any, uncertainty: Any, lyapunov: Any) -> bool:
    """Whether the plant or one of its scenarios is a `Model`. If so, refuse one common Lyapunov matrix."""
    others = unwrapped(uncertainty).values() if isinstance(uncertainty, Scenarios) else ()
    found = any(isinstance(each, Model) for each in (sys, *others))
    if found and isinstance(lyapunov, str) and lyapunov == "common":
        raise ValueError(
            "a Model has constant parameters, so it takes neither the convex design nor one common Lyapunov "
            'matrix. Call decentralized_h2 without lyapunov="common"; for parameters that vary in time, give '
            "a StateSpace and a Box"
        )
    return found


def is_transfer(sys: Any) -> bool:
    """Whether a system has no states of the user's."""
    return isinstance(sys, TransferFunction) or (isinstance(sys, Model) and sys.state_labels is None)


def approximant(model: Model, name: str, point: Array | None = None) -> StateSpace:
    """Return a system with the model's signals, at a theta or else at the nominal values."""
    found = realization(model, name)
    if tunables := [each.name for each in found.parameters if each.tunable]:
        raise ValueError(
            f"{name} holds the Tunable {listing(tunables)}, but only a controller is tuned; fix the value "
            "with .at(...), or make it an Uncertain"
        )
    point = found.nominal if point is None else point
    matrices = closed_ports(found.A, found.B, found.C, found.D, found.blocks, point[None], PADE_ORDERS[0])
    return System(*(each[0] for each in matrices), _keywords(model)).state_space()  # type: ignore[call-arg]


def read_model(model: Model, reader: Reader, name: str) -> ModelSet | Plant:
    """Return the set of a model, or its one plant if it has no blocks. `reader` has read its approximant."""
    A, B, C, D, blocks, parameters = realization(model, name)
    system = System(A, B, C, D, {"dt": model.dt}).state_space()
    if not blocks.size and not parameters:
        return reader.plant(system, name)
    plant = reader.plant(system, name, dense=True, ports=blocks.size)
    plants = model_set(Ported(plant, blocks), parameters, reader.sys.dt, PADE_ORDERS[0])
    reader.require_finite_cost(plants.sizes(False), name)
    return plants


def system_at(model: Model, point: Array | None) -> tuple[System, tuple[float, ...]]:
    """Return a model at a theta or else the nominal one, and the dead times that close its last "states"."""
    found = realization(model, "sys")
    A, B, C, D, blocks, _ = fixed_parameters(*found[:5], found.nominal if point is None else point)
    return System(A, B, C, D, _keywords(model)), tuple(each.time for each in blocks.delays)


def sampled_systems(model: Model, count: int) -> list[StateSpace]:
    """Return approximants at a fixed draw of the parameters."""
    points = np.random.default_rng(0).uniform(-1, 1, (count, len(realization(model, "sys").parameters)))
    return [approximant(model, "sys", point) for point in points]


def _keywords(model: Model) -> dict[str, Any]:
    names = {"inputs": model.input_labels, "outputs": model.output_labels, "states": model.state_labels}
    return {"dt": model.dt or 0} | {key: each for key, each in names.items() if each}
