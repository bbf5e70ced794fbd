"""The user's `start`, as parameters of the form."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.checks import listing
from .._call.run import Run
from .._loop.feedback import Feedback
from .._tune.forms import Form
from .._tune.reference import Reference

#: Two responses are equal within this share of their size, and the second share of that entry's largest.
CLOSE, FAINT = 1e-5, 1e-8


class Start(NamedTuple):
    """A controller between the task's signals, the `values` of its tunables, or both."""

    controller: Feedback | None
    values: dict[str, float]


def start_parameters(form: Form, start: Start, reference: Reference, run: Run) -> Array:
    """Return the parameters of a start within the form's bounds, or refuse one of another form."""
    named, labels = form.with_values(start.values), form.task.labels
    if start.controller is None:
        if named is None:
            raise ValueError(
                f"start gives values to {listing(start.values)}, but those are not all Tunables of dynamics"
            )
        return named
    stack = form.stack_of(start.controller)
    if named is not None and not len(_differences(form, named, stack)):
        return named
    parameters = form.nearest(stack, reference)
    if len(differences := _differences(form, parameters, stack)):
        if named is not None:
            run.note("The search started from the values of start, within the ranges of dynamics.")
            return named
        control, signal = differences[0]
        fault = "no controller of that form" + " within its ranges" * (form.architecture.kind == "Model")
        raise ValueError(
            f"start must have the form that structure and dynamics ask for, but {fault} was found with its "
            f"response from {labels.measurements[signal]!r} to {labels.controls[control]!r}; check its "
            "links, ties, order and time constants, or leave start out"
        )
    clipped = form.clipped(parameters)
    if not np.allclose(clipped, parameters, rtol=CLOSE, atol=0):
        run.note("start lies outside the bounds, so the search started from a near controller within them.")
    return clipped


def _differences(form: Form, parameters: Array, stack: Array) -> Array:
    """Return the controls and measurements between which some parameters differ from a controller."""
    try:
        own = form.stack(parameters)
    except np.linalg.LinAlgError:
        return np.argwhere(form.mask)
    ours, theirs = (form.responses(each, form.telling_points(own, stack)) for each in (own, stack))
    sizes = abs(ours) + abs(theirs)
    # What another realization leaves off the structure is rounding of the entries beside it.
    beside = np.sqrt(sizes.max(axis=1, keepdims=True) * sizes.max(axis=2, keepdims=True))
    allowed = CLOSE * sizes + FAINT * (np.median(sizes, axis=0) + beside)
    return np.argwhere((abs(ours - theirs) > allowed).any(axis=0))
