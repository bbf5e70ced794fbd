"""Reads the `start` of a design."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from control import StateSpace, TransferFunction

from .._design.start import Start
from .._loop.feedback import Feedback
from .._loop.task import Task
from .._read.matching import from_elsewhere
from .._read.pattern import read_gain
from .._results.controller import Controller
from .._spec.model import Model, parts_of, real_number, realization
from .._spec.system import signal_names


def read_start(start: Any, task: Task) -> Start | None:
    """Match a controller to the task's signals, as `analyze` does. A dict holds the values of tunables."""
    if start is None:
        return None
    if isinstance(start, Mapping):
        return Start(None, {name: real_number(each, f"start[{name!r}]") for name, each in start.items()})
    values = start.values if isinstance(start, Controller) else {}
    if isinstance(start, Model):
        if realization(start, "start").blocks.delays:
            raise ValueError("start has a dead time, which no form of controller has")
        values = {name: each.nominal for name, each in parts_of(start).parameters.items()}
        start = start.pade()
    (m, p), labels = task.mask.shape, task.labels
    names = {"inputs": list(labels.controls), "outputs": signal_names(labels.measurements)}
    ports = StateSpace([], [], [], np.zeros((p, m)), dt=task.plants.dt, **names)
    try:
        if isinstance(start, StateSpace | TransferFunction):
            controller = from_elsewhere(start, ports, p).controller
        else:
            controller = Feedback.static(read_gain(start, ports, p)[0])
    except (TypeError, ValueError) as error:
        raise type(error)(f"start is read like the gain of analyze, and {error}") from None
    if len(controller.D) != m:
        raise ValueError(f"start must drive all {m} controls, but drives {len(controller.D)}")
    return Start(controller, values)
