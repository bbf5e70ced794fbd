"""A designed gain is matched to another system by the names of its signals."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from control import ControlDimension

from .._base.arrays import Array
from .checks import listing
from .system import measurement_names, require_system, require_time_base
from .task import Task


class Arguments(NamedTuple):
    """What an analysis needs to know of a gain."""

    gain: Any
    Q: Any
    R: Any
    N: Any
    nmeas: int
    control_inputs: tuple[int, ...] | None


def matched(
    design: Task,
    gain: Array,
    names: tuple[Sequence[str], Sequence[str]],
    sys: Any,
    weights: tuple[Any, Any, Any],
    nmeas: int | None,
) -> Arguments:
    """Put a gain that reads `names[0]` and drives `names[1]`, and its weights, in the order of sys."""
    require_system(sys, "sys")
    require_time_base(design.plant.dt, sys.dt, "gain")
    reads, drives = names
    if nmeas is None:
        nmeas = 0 if design.plant.Cy is None else len(reads)
    columns = _order(reads, measurement_names(sys, nmeas), "measurements" if nmeas else "states")
    if missing := [name for name in drives if name not in sys.input_index]:
        raise ValueError(
            f"gain drives {listing(missing)}, but the inputs of sys are {listing(sys.input_labels)}; give "
            "them the same names, or pass the matrix gain.gain for the last inputs of sys"
        )
    positions = np.array([sys.input_index[name] for name in drives])
    rows, given = np.argsort(positions), dict(zip("QRN", weights, strict=True))
    if design.weights and (given["Q"] is None or given["R"] is None):
        own = design.labels.states if design.plant.Cy is not None else reads
        states = _order(own, sys.state_labels, "states")
        for name, axes in (("Q", (states, states)), ("R", (rows, rows)), ("N", (states, rows))):
            if given[name] is None and (weight := design.weights.get(name)) is not None:
                given[name] = _permuted(weight, *axes)
    return Arguments(
        gain[np.ix_(rows, columns)], **given, nmeas=nmeas, control_inputs=tuple(positions[rows].tolist())
    )


def _order(ours: Sequence[str], theirs: Sequence[str], kind: str) -> Array:
    """Return where each of the system's names stands among the controller's."""
    if set(ours) != set(theirs):
        raise (ValueError if len(ours) == len(theirs) else ControlDimension)(
            f"gain was designed for the {kind} {listing(ours)}, but those of sys are {listing(theirs)}; give "
            "them the same names, or pass the matrix gain.gain to match them by position"
        )
    place = {name: index for index, name in enumerate(ours)}
    return np.array([place[name] for name in theirs])


def _permuted(weight: Array, rows: Array, columns: Array) -> Array:
    if weight.ndim == 2:
        return weight[np.ix_(rows, columns)]
    return weight[rows if len(weight) == len(rows) else columns] if weight.ndim else weight
