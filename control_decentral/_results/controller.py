"""The StateSpace that a design returns."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from control import StateSpace, TransferFunction

from .._base.arrays import Array, to_dense
from .._base.wrapper import Wrapper
from .._check.certificate import Certificate
from .._spec.model import Model
from .._spec.system import signal_names
from ..conic import Settings, Solution
from ..conic._settings import checked_settings
from .closed_loop import closed_loop
from .digital import Deployment, Digital
from .export.c_code import Names
from .export.law import read_limits, read_method, read_period
from .frequency_plots import FrequencyPlots
from .record import Record, changed_matrices, named_stations, station_matrices
from .text.summaries import controller_report

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike


def checked_name(name: Any) -> str | None:
    """Return the `name` argument, or refuse it as python-control would, but before the solve."""
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be a string, but is {name!r}")
    if name and "." in name:
        raise ValueError(f"name must not contain '.', which python-control reserves, but is {name!r}")
    return name


class Controller(StateSpace, Wrapper[Record], FrequencyPlots):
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
            states=list(record.architecture.states),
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
        return {name: np.array(to_dense(gain)) for name, gain in self._record.architecture.terms.items()}

    @property
    def values(self) -> dict[str, float]:
        """For a `Model` as `dynamics`: the number chosen for each `Tunable`, by name. Else it is empty."""
        architecture = self._record.architecture
        return {each.name: each.value for each in architecture.settings if architecture.kind == "Model"}

    @property
    def stations(self) -> list[StateSpace]:
        """One system for each set of controls that read the same signals, with only those signals.

        For a `Model`, they are its parts that share no signal.
        These are what gets deployed. They are in positive feedback, and bear this controller's signal names.
        """
        record, stations = self._record, self._record.architecture.stations
        matrices = station_matrices(record, stations)
        return named_stations(self, zip(stations, matrices, strict=True), record.task.plants.dt)

    @property
    def cost_bound(self) -> float:
        """The squared H2 norm from w to z that no plant of the set exceeds."""
        return self._record.verified.bound

    @property
    def h2_bound(self) -> float:
        """The H2 norm that no plant of the set exceeds: the root of `cost_bound`."""
        return math.sqrt(self.cost_bound)

    @property
    def level(self) -> float | None:
        """The proved level of the requirement that was minimized, which may be above 1; else None."""
        return self._record.level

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

    def closed_loop(self, plant: StateSpace | TransferFunction | Model | None = None) -> StateSpace | Model:
        """Return the closed loop from the disturbances w to the performance outputs z.

        Parameters
        ----------
        plant : control.StateSpace, control.TransferFunction or Model, optional
            A system laid out like the one of the design, which is the default. The guarantee holds only
            if it lies in the set.

        Returns
        -------
        control.StateSpace or Model
            With the design's signal names, and the plant's states before the controller's. Its squared H2
            norm is the cost, so the weighted integrators of `PI` and `PID` are its last outputs. With dead
            times it is a `Model`, which keeps the plant's parameters.
        """
        return closed_loop(self._record, plant)

    def discretize(
        self,
        dt: float | None = None,
        *,
        limits: Mapping[str, tuple[float, float]] | None = None,
        method: str = "tustin",
        settings: Settings | None = None,
    ) -> Digital:
        """Return the controller as a computer runs it, with a review, anti-windup and C code.

        Parameters
        ----------
        dt : float, optional
            The sampling period. For a discrete design it may be left out.
        limits : dict, optional
            From controls to (low, high), as deviations from the operating point. Each station then gets
            anti-windup. No guarantee covers a loop while a control is at its limit.
        method : {"tustin", "zoh", "foh", "euler", "backward_diff"}, optional
            As in `control.sample_system`. Tustin's rule loses the least phase.
        settings : Settings, optional
            Limits on the time and the memory of the review.

        Returns
        -------
        Digital

        Examples
        --------
        >>> import control as ct
        >>> import control_decentral as cd
        >>> K = cd.decentralized_h2(ct.tf(1, [5, 1]), [[1]], Q=1, R=1, dynamics=cd.PI())
        >>> K.discretize(0.1).review.stable
        True
        """
        record = self._record
        if changed := changed_matrices(record, self):
            raise ValueError(
                f"{', '.join(changed)} of this controller changed after the design; design it again"
            )
        names = Names(self.name, self.input_labels, self.output_labels, self.state_labels)
        period, ends = read_period(dt, record.task.plants.dt), read_limits(limits, self.output_labels)
        return Digital(
            Deployment(record, names, period, read_method(method), ends, checked_settings(settings))
        )

    def summary(self) -> str:
        """Describe the controller, what is guaranteed, and how it was found. `print` shows the same text.

        Returns
        -------
        str
            Bounds in it are rounded up. A dot stands for an entry that the structure forbids, and a large
            gain is shown by its corners. `PI` and `PID` are shown as gains, integral times and derivative
            times, and `Order` as its stations with their poles.
        """
        return controller_report(self._record, self).text()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the gain, or the terms of `PI` and `PID`, by signal name.

        Entries that are not allowed are grey. Small gains show their values, and in a very large one each
        cell shows the largest entry of a block.

        For `Order`, plot the magnitude of the frequency response from each signal to each control.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .plots.controller import plot_controller

        return plot_controller(self._record, self.output_labels, self.input_labels, ax)

    def plot_network(
        self, positions: "Mapping[str, ArrayLike] | ArrayLike | None" = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Plot the stations on the graph of the nominal plant, each coloured by its largest gain.

        A state belongs to the station whose controls reach it first. A grey line joins two stations that the
        plant couples, and a dotted one two that share a signal. The gain is the largest magnitude in K, in kp
        for `PI` and `PID`, and over frequency for `Order`.

        Parameters
        ----------
        positions : array_like or dict, optional
            The (x, y) of each of the `stations`, or a dict with those of one control of each, by name. By
            default, distances follow the number of lines between stations.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .plots.network import plot_network

        return plot_network(self._record, self.output_labels, positions, ax)

    def plot_poles(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the closed-loop poles of sampled plants, the stability boundary and any required region.

        Of a sparse loop with more than 1,000 states, only the 30 nearest s = 0 (or z = 1) are shown. If
        they lie too close together to be found that way, all are computed, which is slow. The axes turn
        logarithmic where the poles' sizes differ by more than a factor of 200. In discrete time, the region
        drawn is the inner one that is proved.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .plots.poles import plot_poles

        return plot_poles(self._record, ax)

    def plot_response(
        self,
        disturbance: str | int = 0,
        signals: str | Sequence[str] | None = None,
        *,
        kind: Literal["impulse", "step"] = "impulse",
        setpoint: str | None = None,
        duration: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Plot the nominal closed loop's response to a disturbance or a set point, in a sampled band.

        The band is no guarantee: a plant that was not sampled may leave it. A sparse loop of more than 400
        states is simulated to about 0.2 % of the highest peak, and any other exactly.

        Parameters
        ----------
        disturbance : str or int, optional
            Its name, or its position among the disturbances; the first by default. The name of a control
            stands for a load that adds to that control.
        signals : str or sequence of str, optional
            Names of the plant's states, controls, performance outputs or measurements, looked up in that
            order. By default, the four performance outputs with the highest peaks. With the weights Q and R
            they are states, or a transfer function's own outputs; with `setpoint` they are measurements.
        kind : {"impulse", "step"}, optional
            The shape of the disturbance. An impulse has unit area, as in `control.impulse_response`.
        setpoint : str, optional
            The name of a measurement, or of a state that is fed back. In place of a disturbance, its set
            point takes a unit step, and every station reads the signal less that set point.
        duration : float, optional
            In the plant's unit of time, or in samples for ``dt=True``. By default, until the signals
            have settled to 1 %.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .plots.response import plot_response

        return plot_response(self._record, disturbance, signals, kind, setpoint, duration, ax)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        return self.summary() if self._repr_format is None else super().__repr__()

    def _repr_html_(self) -> str:
        # python-control's Markdown form is this one too, and it has no LaTeX form.
        return controller_report(self._record, self).html()
