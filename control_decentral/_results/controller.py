"""The StateSpace that a design returns."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from control import StateSpace, TransferFunction

from .._base.arrays import Array, to_dense
from .._base.wrapper import Wrapper
from .._check.certificate import Certificate
from .._model.channels import COST
from .._model.describe import describe_like
from .._model.loops import Closing
from .._model.system import signal_names
from ..conic import Solution
from .record import Record
from .summaries import controller_report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def checked_name(name: Any) -> str | None:
    """Return the `name` argument, or refuse it as python-control would, but before the solve."""
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a string, but is {name!r}")
    if name and "." in name:
        raise ValueError(f"name must not contain '.', which python-control reserves, but is {name!r}")
    return name


class Controller(StateSpace, Wrapper[Record]):
    """A controller with a certificate. `decentralized_h2` returns it; it is not built directly.

    As a `StateSpace` it maps the states (or the measurements) to the controls in positive
    feedback, so its ``D`` is ``-gain``, and `control.feedback` needs ``sign=1``.
    It copies and pickles, and a pickle opens in every later
    release. Arithmetic on it gives a plain `StateSpace`, which carries no guarantee.

    Examples
    --------
    >>> import control as ct
    >>> import control_decentral as cd
    >>> plant = ct.ss(0, 1, 1, 0)
    >>> K = cd.decentralized_h2(plant, [[1]], Q=4, R=1)
    >>> K.gain.round(3), K.D.round(3)
    (array([[2.]]), array([[-2.]]))
    >>> ct.feedback(plant, K, sign=1).A.round(3)
    array([[-2.]])
    """

    def __init__(self, record: Record, name: str | None = None) -> None:
        self._record, self._certificate, labels = record, Certificate(record.verified), record.task.labels
        super().__init__(
            *(np.array(to_dense(each)) for each in record.verified.controller[:4]),
            dt=record.task.plants.dt,
            inputs=signal_names(labels.measurements),
            outputs=list(labels.controls),
            states=list(record.anatomy.states),
            name=name,
            remove_useless_states=False,
        )

    @property
    def gain(self) -> Array:
        """A copy of K in ``u = -K x``, as `control.lqr` returns it; exactly zero off the structure.

        For a controller with states, it is the direct term alone.
        """
        return self._record.verified.controller.gain

    @property
    def terms(self) -> dict[str, Array]:
        """For `PI` and `PID`: copies of "kp", "ki" and "kd", each shaped like the structure.

        Else it is empty.
        """
        return {name: np.array(to_dense(gain)) for name, gain in self._record.anatomy.terms.items()}

    @property
    def stations(self) -> list[StateSpace]:
        """One system for each set of controls that read the same signals, with only those signals.

        These are what gets deployed. They are in positive feedback, and bear this controller's signal names.
        """
        (A, B, C, D), found = map(to_dense, self._record.verified.controller[:4]), []
        inputs, outputs, states = (
            np.array(each, object) for each in (self.input_labels, self.output_labels, self.state_labels)
        )
        for controls, reads, own in self._record.anatomy.stations:
            matrices = (
                A[np.ix_(own, own)],
                B[np.ix_(own, reads)],
                C[np.ix_(controls, own)],
                D[np.ix_(controls, reads)],
            )
            names = {"inputs": [*inputs[reads]], "outputs": [*outputs[controls]], "states": [*states[own]]}
            name = f"{self.name}_{outputs[controls[0]]}"
            found.append(
                StateSpace(
                    *matrices, dt=self._record.task.plants.dt, name=name, remove_useless_states=False, **names
                )
            )
        return found

    @property
    def cost_bound(self) -> float:
        """The squared H2 norm from w to z that no plant of the set exceeds."""
        return self._record.verified.bound

    @property
    def h2_bound(self) -> float:
        """The H2 norm that no plant of the set exceeds: the root of `cost_bound`."""
        return math.sqrt(self.cost_bound)

    @property
    def certificate(self) -> Certificate:
        """The checked proof of the bound and of the requirements."""
        return self._certificate

    @property
    def solution(self) -> Solution | None:
        """The solver's result for the convex design; None if that needed no solver or had no solution.

        Its objective is in the user's units. Its `x` and multipliers are those of the scaled problem.
        """
        return self._record.solution

    def closed_loop(self, plant: StateSpace | TransferFunction | None = None) -> StateSpace:
        """Return the closed loop from the disturbances w to the performance outputs z.

        Parameters
        ----------
        plant : control.StateSpace or control.TransferFunction, optional
            A system laid out like the one of the design, which is the default. The guarantee holds only
            if it lies in the set.

        Returns
        -------
        control.StateSpace
            With the design's signal names, and the plant's states before the controller's. Its squared H2
            norm is the cost, so the weighted integrators of `PI` and `PID` are its last outputs.
        """
        task, controller, own = (
            self._record.task,
            self._record.verified.controller,
            self._record.anatomy.states,
        )
        data, states = (task.plant, task.labels.states) if plant is None else describe_like(task, plant)
        X, B, C, D = Closing(data, controller, COST, task.discrete)(data.shifted(task.discrete)).map(to_dense)
        return StateSpace(
            X + task.discrete * np.eye(len(X)),
            B,
            C,
            D,
            dt=task.plants.dt,
            states=[*states, *own],
            inputs=list(task.labels.disturbances)
            if B.shape[1] == len(task.labels.disturbances)
            else B.shape[1],
            outputs=signal_names([*task.labels.outputs, *(own[k] for k in controller.penalty.nonzero()[1])])
            if len(states) == task.plant.order or not task.layout.weighs_states
            else len(C),
            remove_useless_states=False,
        )

    def summary(self) -> str:
        """Describe the gain, what is guaranteed, and how it was found. `print` shows the same text.

        Returns
        -------
        str
            Bounds in it are rounded up. A dot stands for an entry that the structure forbids, and a large
            gain is shown by its corners.
        """
        return controller_report(self._record, self).text()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the gain with its signal names. Entries that the structure forbids are grey.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .._base.plot_pattern import plot_gain

        task = self._record.task
        read = "measurement" if task.layout.nmeas else "state"
        return plot_gain(self.gain, task.mask, self.output_labels, self.input_labels, read, ax)

    def plot_poles(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the closed-loop poles of sampled plants, the stability boundary and any required region.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .plot_poles import plot_poles

        return plot_poles(self._record, ax)

    def plot_response(
        self,
        disturbance: str | int = 0,
        signals: str | Sequence[str] | None = None,
        *,
        kind: Literal["impulse", "step"] = "impulse",
        duration: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the nominal closed loop's response to a disturbance, inside the range of sampled plants.

        The range is no guarantee: a plant that was not sampled may leave it.

        Parameters
        ----------
        disturbance : str or int, optional
            Its name, or its position among the disturbances; the first by default.
        signals : str or sequence of str, optional
            Names of the plant's states, controls, performance outputs or measurements, looked up in that
            order. By default, the four performance outputs with the highest peaks, or the four such states
            if the design had weights Q and R.
        kind : {"impulse", "step"}, optional
            The shape of the disturbance. An impulse has unit area, as in `control.impulse_response`.
        duration : float, optional
            In the plant's unit of time, or in samples for ``dt=True``. By default, until the nominal
            response has settled.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .plot_response import plot_response

        return plot_response(self._record, disturbance, signals, kind, duration, ax)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return self.summary() if self._repr_format is None else super().__repr__()

    def _repr_html_(self) -> str:
        # python-control's Markdown form is this one too, and it has no LaTeX form.
        return controller_report(self._record, self).html()
