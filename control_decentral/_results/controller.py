"""The StateSpace that a design returns."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
from control import StateSpace

from .._base.arrays import Array
from .._check.certificate import Certificate
from .._model.describe import describe_like
from .._model.task import Task
from .._storage import stored
from ..conic import Solution
from .summaries import controller_report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Record(NamedTuple):
    """What a controller was designed for, and how."""

    task: Task
    certificate: Certificate
    solution: Solution | None
    refined: bool
    seconds: float


def checked_name(name: Any) -> str | None:
    """Return the `name` argument, or refuse it as python-control would, but before the solve."""
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a string, but is {name!r}")
    if name and "." in name:
        raise ValueError(f"name must not contain '.', which python-control reserves, but is {name!r}")
    return name


class Controller(StateSpace):
    """A static controller with a certificate. `decentralized_h2` returns it; it is not built directly.

    As a `StateSpace` it maps the states (or the measurements) to the controls, so its ``D`` is ``-gain``,
    and `control.feedback` needs ``sign=1``. It copies and pickles, and a pickle opens in every later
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
        self._record = record
        gain, labels = record.certificate._gain, record.task.labels
        (m, p), dt = gain.shape, record.task.plant.dt
        matrices = np.zeros((0, 0)), np.zeros((0, p)), np.zeros((m, 0)), 0.0 - gain
        super().__init__(
            *matrices, dt=dt, inputs=list(labels.measurements), outputs=list(labels.controls), name=name
        )

    @property
    def gain(self) -> Array:
        """A copy of K in ``u = -K x``, as `control.lqr` returns it; exactly zero off the structure."""
        return self.certificate._gain + 0.0

    @property
    def cost_bound(self) -> float:
        """The squared H2 norm from w to z that no plant of the set exceeds."""
        return self.certificate.cost_bound

    @property
    def h2_bound(self) -> float:
        """The H2 norm that no plant of the set exceeds: the root of `cost_bound`."""
        return math.sqrt(self.cost_bound)

    @property
    def certificate(self) -> Certificate:
        """The checked proof of the bound and of the requirements."""
        return self._record.certificate

    @property
    def solution(self) -> Solution | None:
        """The solver's result for the convex design; None if that needed no solver or had no solution.

        Its objective is in the user's units. Its `x` and multipliers are those of the scaled problem.
        """
        return self._record.solution

    def closed_loop(self, plant: StateSpace | None = None) -> StateSpace:
        """Return the closed loop from the disturbances w to the performance outputs z.

        Parameters
        ----------
        plant : control.StateSpace, optional
            A system laid out like the one of the design, which is the default. The guarantee holds only
            if it lies in the set.

        Returns
        -------
        control.StateSpace
            With the design's signal names.
        """
        task = self._record.task
        data, labels = task.plant if plant is None else describe_like(task, plant), task.labels
        K = data.state_gain(self.gain)
        return StateSpace(
            data.A - data.B2 @ K,
            data.B1,
            data.C - data.D @ K,
            data.Dw,
            dt=data.dt,
            states=list(labels.states),
            inputs=list(labels.disturbances),
            outputs=list(labels.outputs),
        )

    def summary(self) -> str:
        """Describe the gain, what is guaranteed, and how it was found. `print` shows the same text.

        Returns
        -------
        str
            Bounds in it are rounded up. A dot stands for an entry that the structure forbids, and a large
            gain is shown by its corners.
        """
        return controller_report(self).text()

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
        read = "state" if task.plant.Cy is None else "measurement"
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

        conditions = [proof.condition for proof in self.certificate._proofs]
        return plot_poles(self._record.task, self.gain, conditions, ax)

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

        return plot_response(self._record.task, self.gain, disturbance, signals, kind, duration, ax)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return self.summary() if self._repr_format is None else super().__repr__()

    def _repr_html_(self) -> str:
        # python-control's Markdown form is this one too, and it has no LaTeX form.
        return controller_report(self).html()

    def __reduce__(self) -> tuple[Any, ...]:
        return stored("Controller", **self._state())

    def _state(self) -> dict[str, Any]:
        """Return the record, and what a user can change on any StateSpace. Copies are made from it too."""
        system = {"name": self.name, "inputs": self.input_labels, "outputs": self.output_labels}
        system |= {"D": np.array(self.D), "dt": self.dt, "repr_format": self._repr_format}
        return {"record": self._record._asdict(), **system}

    @classmethod
    def _restored(
        cls, record: dict[str, Any], D: Array, dt: Any, repr_format: str | None, **names: Any
    ) -> "Controller":
        controller = cls(Record(**record), "restored")
        controller.update_names(**names)
        controller.D, controller.dt, controller._repr_format = D, dt, repr_format
        return controller
