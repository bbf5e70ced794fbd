"""Pickles and copies of results. Every pickle names `restore` in this module, so neither may be renamed.

The results' classes know nothing of this: importing the module registers how each is taken apart.
"""

import copyreg
from typing import Any

import numpy as np

from ._base.memory import TooLargeError
from ._base.numerics import quiet
from ._base.wrapper import unwrapped, wrapped
from ._results import stored
from ._results.analysis import Analysis
from ._results.controller import Controller
from ._results.digital import Deployment, Digital
from ._results.export.c_code import Names
from ._results.export.law import read_limits, read_method, read_period
from ._results.path import SparsityPath
from ._results.record import changed_matrices
from ._results.stored import format_1, records
from ._results.stored.arrays import Data, expect, load_array, load_names, plain


def restore(version: int, kind: str, state: Any) -> Any:
    """Rebuild a result from its stored form, or raise ValueError."""
    if isinstance(version, int) and version > stored.VERSION:
        raise ValueError(
            f"This {kind} was stored in format {version} by a later release of control-decentral, and this "
            f"release reads formats up to {stored.VERSION}; upgrade the package to open it"
        )
    try:
        with quiet():
            return _load(version, kind, state)
    except TooLargeError:
        raise
    except (ArithmeticError, AttributeError, LookupError, MemoryError, TypeError, ValueError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"This stored {kind} is damaged: {reason}") from error


def _load(version: int, kind: str, state: Any) -> Any:
    expect(version in range(1, stored.VERSION + 1), "the number of a format")
    expect(kind in ("Controller", "Analysis", "SparsityPath", "Digital"), "a kind of result")
    if version == 1:
        state = format_1.upgraded(kind, state)
    if kind == "Analysis":
        return wrapped(Analysis, records.load_assessment(state))
    if kind == "SparsityPath":
        return SparsityPath(map(_load_controller, state["controllers"]))
    return _load_digital(state) if kind == "Digital" else _load_controller(state)


def stored_form(result: Any) -> tuple[int, str, Data]:
    """Return the arguments from which `restore` rebuilds a result."""
    match result:
        case Controller():
            return stored.VERSION, "Controller", _dump_controller(result)
        case Analysis():
            return stored.VERSION, "Analysis", records.dump_assessment(unwrapped(result))
        case SparsityPath():
            return stored.VERSION, "SparsityPath", {"controllers": [*map(_dump_controller, result)]}
        case Digital():
            return stored.VERSION, "Digital", _dump_digital(result)
    raise TypeError(
        "result must be a Controller, an Analysis, a SparsityPath or a Digital, but is of type "
        f"{type(result).__name__}"
    )


def _dump_digital(digital: Digital) -> Data:
    """Return the design and the arguments of `discretize`. The review is made again when it is read."""
    design, _, dt, method, limits, _ = unwrapped(digital)
    names = digital.input_labels, digital.output_labels, digital.state_labels
    arguments = {"dt": plain(dt), "method": method, "limits": limits}
    return {"record": records.dump_record(design), "name": digital.name, "signals": list(names), **arguments}


def _load_digital(state: Data) -> Digital:
    design = records.load_record(state["record"])
    counts = (*design.task.mask.T.shape, design.verified.controller.order)
    names = Names(str(state["name"]), *map(load_names, state["signals"], counts))
    ends = load_array(state["limits"], counts[1], 2, finite=False)
    limits = read_limits(dict(zip(names.controls, ends, strict=True)), names.controls)
    dt = read_period(state["dt"], design.task.plants.dt)
    return Digital(Deployment(design, names, dt, read_method(state["method"]), limits))


def _dump_controller(controller: Controller) -> Data:
    """Return the record, and what a user can change on any StateSpace."""
    record = unwrapped(controller)
    return {
        "record": records.dump_record(record),
        "name": controller.name,
        "inputs": controller.input_labels,
        "outputs": controller.output_labels,
        "states": controller.state_labels,
        "changed": {key: np.array(getattr(controller, key)) for key in changed_matrices(record, controller)},
        "dt": plain(controller.dt),
        "repr_format": vars(controller)["_repr_format"],
        "params": dict(controller.params),
    }


def _load_controller(state: Data) -> Controller:
    controller = Controller(records.load_record(state["record"]), "restored")
    inputs, outputs = (list(load_names(state[key])) for key in ("inputs", "outputs"))
    controller.update_names(name=state["name"], inputs=inputs, outputs=outputs)
    # Unlike update_names, this allows dots.
    controller.set_states(list(load_names(state["states"], controller.nstates)))
    expect(set(state["changed"]) <= set("ABCD"), "changes to A, B, C or D alone")
    controller.__dict__.update(
        state["changed"], dt=state["dt"], params=dict(state["params"]), _repr_format=state["repr_format"]
    )
    return controller


for _kind in Controller, Analysis, SparsityPath, Digital:
    copyreg.pickle(_kind, lambda result: (restore, stored_form(result)))
