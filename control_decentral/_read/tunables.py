"""A model in `Tunable`s is matched to the signals of a system: by its own names, and else by position."""

from collections.abc import Sequence

import numpy as np
from control import ControlDimension, StateSpace
from scipy import sparse
from scipy.sparse.csgraph import shortest_path

from .._base.arrays import Array
from .._base.checks import counted, listing, suggestion
from .._loop.realization import Realization
from .._loop.task import Task
from .._spec.model import Model, parts_of, realization
from .._spec.system import measurement_names, require_time_base, signal_names


def links_by_name(model: Model, sys: StateSpace, nmeas: int) -> dict[str, list[str]]:
    """Return what each control of a model reads."""
    parts, reads = parts_of(model), measurement_names(sys, nmeas)
    last = sys.input_labels[max(sys.ninputs - model.noutputs, 0) :]
    is_named = set(parts.outputs or ()) & set(sys.input_labels)
    inputs = sys.input_labels if is_named else last
    rows = _positions(parts.outputs, model.noutputs, inputs, "output", "input")
    columns = _positions(parts.inputs, model.ninputs, reads, "input", "measurement" if nmeas else "state")
    links = zip(rows, links_of(realization(model, "dynamics")), strict=True)
    return {inputs[row]: [reads[k] for k in columns[read]] for row, read in links}


def matched_realization(model: Model, task: Task) -> Realization:
    """Return a model between all of a task's measurements and controls, with A - I in discrete time."""
    found, parts, labels = realization(model, "dynamics"), parts_of(model), task.labels
    if found.blocks.delays:
        raise ValueError(
            "dynamics has a dead time, which no StateSpace holds; write an approximant, such as "
            "delay(2).pade(3), in its place"
        )
    if found.order or model.dt:
        require_time_base(model.dt, task.plants.dt, "dynamics")
    kind = "measurement" if task.layout.nmeas else "state"
    rows = _positions(parts.outputs, model.noutputs, labels.controls, "output", "control")
    columns = _positions(parts.inputs, model.ninputs, labels.measurements, "input", kind)
    out, into = np.eye(len(labels.controls))[:, rows], np.eye(len(labels.measurements))[columns]
    shift = np.diag(task.discrete * (np.arange(len(found.A)) < found.order))
    return found._replace(A=found.A - shift, B=found.B @ into, C=out @ found.C, D=out @ found.D @ into)


def links_of(model: Realization) -> Array:
    """Return from which inputs a path leads to which outputs."""
    return (model.D != 0) | (model.C != 0) @ paths(model.A != 0) @ (model.B != 0)


def paths(links: Array) -> Array:
    """Return between which nodes of a directed graph there is a path, of any length from zero on."""
    return shortest_path(sparse.csr_array(links), unweighted=True) < np.inf if len(links) else links


def _positions(names: Sequence[str] | None, count: int, known: Sequence[str], own: str, kind: str) -> Array:
    """Return where each of the model's signals stands among the system's."""
    place = {name: k for labels in (signal_names(known), known) for k, name in enumerate(labels)}
    if names and place.keys() & set(names):
        if unknown := [name for name in names if name not in place]:
            hint = suggestion(unknown[0], known)
            raise ValueError(f"dynamics has the {own} {unknown[0]!r}, which is no {kind} of sys. {hint}")
        return np.array([place[name] for name in names])
    if count != len(known):
        remedy = f", or set nmeas={count} to feed back the last outputs of sys" * (kind == "state")
        raise ControlDimension(
            f"dynamics has {counted(count, own)}, but the {kind}s of sys are {listing(known)}; give it one "
            f"for each, or name its {own}s with block{remedy}"
        )
    return np.arange(count)
