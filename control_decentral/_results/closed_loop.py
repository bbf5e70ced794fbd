"""A design's closed loop as a system with named signals."""

from typing import Any

import numpy as np
from control import StateSpace

from .._base.arrays import to_dense
from .._loop.channels import COST
from .._loop.plant import Plant
from .._loop.ported_loops import PortedLoop
from .._loop.realization import Realization
from .._read.describe import describe_like
from .._spec.model import Model, from_realization
from .._spec.system import signal_names
from .record import Record
from .samples import closed


def closed_loop(record: Record, system: Any) -> StateSpace | Model:
    """Return the loop around a system, or around the nominal plant of the design."""
    task, controller, own = record.task, record.verified.controller, record.architecture.states
    labels = task.labels
    plant, states = (task.plants.parts[0], labels.states) if system is None else describe_like(task, system)
    integrators = (own[k] for k in controller.penalty.nonzero()[1])
    outputs = signal_names([*labels.outputs, *integrators])
    if not isinstance(plant, Plant) and plant.has_delays:
        loop = PortedLoop(plant.ported, controller.in_form(False), COST, False).loop
        realized = Realization(*loop, plant.blocks, plant.parameters)
        return from_realization(realized, task.plants.dt, labels.disturbances, outputs)
    nominal = plant if isinstance(plant, Plant) else plant.nominal
    X, B, C, D = closed(nominal, controller, COST, task.discrete).map(to_dense)
    # Where w or z has an entry for each state, a plant of another order has other ones, which are numbered.
    return StateSpace(
        X + task.discrete * np.eye(len(X)),
        B,
        C,
        D,
        dt=task.plants.dt,
        states=[*states, *own],
        inputs=list(labels.disturbances) if len(labels.disturbances) == B.shape[1] else B.shape[1],
        outputs=outputs if len(outputs) == len(C) else len(C),
        remove_useless_states=False,
    )
