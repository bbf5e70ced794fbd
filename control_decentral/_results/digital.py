"""What `Controller.discretize` returns."""

import os
import re
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from control import NonlinearIOSystem, StateSpace

from .._base.arrays import Array, to_dense
from .._base.files import checked_path, replacing
from .._base.numerics import quiet
from .._base.wrapper import Wrapper, unwrapped
from .._call.errors import SynthesisError
from .._call.run import running
from .._design.sampled_loop import review_sampled
from .._loop.feedback import Feedback
from ..conic import Settings
from .analysis import Analysis
from .export.c_code import Names, c_files
from .export.law import LARGEST, assembled, laws
from .record import Record, named_stations
from .text.review import verdict_lines

SATURATION = "No guarantee covers a loop while a control is at its limit; simulate that."


class Deployment(NamedTuple):
    """A design, and the arguments of `discretize`. `limits` has a row for each control."""

    design: Record
    names: Names
    dt: float | bool
    method: str
    limits: Array
    settings: Settings | None = None


class Digital(StateSpace, Wrapper[Deployment]):
    """A controller as a computer runs it. `Controller.discretize` returns it; it is not built directly.

    As a discrete `StateSpace` it is the linear law, in positive feedback. The design's guarantee does not
    carry over to it: see `review`. No guarantee covers saturation.
    """

    def __init__(self, record: Deployment) -> None:
        self._record, (title, inputs, outputs, states) = record, record.names
        with quiet():
            self._laws = laws(record.design, record.dt, record.method, record.limits)
        self._matrices = assembled(self._laws, len(states), len(inputs), len(outputs))
        names = {"inputs": list(inputs), "outputs": list(outputs), "states": list(states)}
        matrices = map(np.array, self._matrices[:4])
        super().__init__(*matrices, dt=record.dt, name=title, **names, remove_useless_states=False)

    @cached_property
    def review(self) -> Analysis:
        """The analysis of the sampled loop behind a zero-order hold, over the design's set and requirements.

        Nothing is borrowed from the continuous proof, so a verdict may be None; the summary says why. It is
        computed when first read, and raises ValueError for a plant with a dead time inside a loop of its own.
        """
        record = self._record
        design, (A, B, C, D, _) = record.design, self._matrices
        controller = Feedback(A, B, C, D, to_dense(design.verified.controller.penalty))
        with running(record.settings, None, None) as run:
            return Analysis(review_sampled(design.reviewed, controller, record.dt, run))

    @property
    def stations(self) -> list[StateSpace]:
        """One discrete system for each station of the design, with only its own signals."""
        return named_stations(self, ((law.station, law[1:5]) for law in self._laws), self._record.dt)

    @property
    def saturated(self) -> NonlinearIOSystem:
        """The controller with its limits and anti-windup, for simulation. Within the limits it is linear.

        A measurement that is NaN or infinite counts as zero.
        """
        (A, B, C, D, L), (low, high) = self._matrices, self._record.limits.T

        def signals(x: Array, y: Array) -> tuple[Array, Array, Array]:
            y = np.where(abs(y) < LARGEST, y, 0.0)
            wanted = C @ x + D @ y
            return y, wanted, np.clip(wanted, low, high)

        def update(t: float, x: Array, y: Array, params: Any) -> Array:
            y, wanted, u = signals(x, y)
            return A @ x + B @ y + L @ (u - wanted)

        return NonlinearIOSystem(
            update if len(A) else None,
            lambda t, x, y, params: signals(x if len(A) else np.zeros(0), y)[2],
            inputs=self.input_labels,
            outputs=self.output_labels,
            states=self.state_labels if len(A) else None,
            dt=self._record.dt,
            name=f"{self.name}_saturated",
        )

    def to_c(self, path: str | os.PathLike[str]) -> None:
        """Write ``path.h`` and ``path.c``, which compute what `saturated` does: C99, without heap or globals.

        With ``name`` the path's last part, they offer the struct ``name_state``, and the functions
        ``name_reset(state)`` and ``name_step(state, y, u)``. Each station has the same three, named after
        its first control. The header gives the sample time and the verdicts of `review`.

        Parameters
        ----------
        path : str or path-like
            Without a suffix. Its last part must be a C identifier that starts with a letter.
        """
        path = checked_path(path)
        if not re.fullmatch("[A-Za-z][A-Za-z0-9_]*", path.name):
            raise ValueError(
                f"path ends in {path.name!r}, which names the C functions; use a letter and then only "
                "letters, digits and underscores, without a suffix"
            )
        if not all(map(np.array_equal, (self.A, self.B, self.C, self.D), self._matrices)):
            raise ValueError("The matrices were changed after discretize, so the review is not theirs.")
        names = Names(f"The controller {self.name}", self.input_labels, self.output_labels, self.state_labels)
        with replacing(path.with_suffix(".h")) as header, replacing(path.with_suffix(".c")) as source:
            for file, text in zip(
                (header, source), c_files(path.name, self._laws, names, self._facts()), strict=True
            ):
                file.write(text.encode("ascii"))

    def _facts(self) -> list[str]:
        design, _, dt, method, limits, _ = self._record
        period = "one step of the design's plant" if dt is True else f"{dt!r}, in the plant's unit of time"
        how = "" if design.task.discrete else f" Sampled by the method {method}."
        try:
            verdicts = verdict_lines(unwrapped(self.review))
        except (SynthesisError, ValueError) as error:
            verdicts = [f"Nothing is proved, since the review failed: {error}"]
        ends = [
            f"  {name}: {low!r} to {high!r}"
            for name, (low, high) in zip(self.output_labels, limits.tolist(), strict=True)
            if np.isfinite([low, high]).any()
        ]
        review = [
            "Review of the sampled loop, behind a zero-order hold:",
            *(f"  {each}" for each in verdicts),
        ]
        return [
            f"Sample time: {period}.{how}",
            "",
            *review,
            "",
            *["Limits, with anti-windup:"] * bool(ends),
            *ends,
            SATURATION,
        ]
