"""The form of a model in `Tunable`s. Its stack is a linear fractional transformation of their values."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.optimize import least_squares
from scipy.sparse.csgraph import connected_components

from .._base.arrays import Array, Matrix, in_form
from .._base.checks import listing
from .._loop.realization import Realization
from .._loop.stations import Architecture, Setting, Station
from .._loop.task import Task
from .._read.integrators import integrals
from .._read.tunables import links_of, matched_realization, paths
from .._spec.dynamics import Tunables, Weights, weights_of
from .._spec.model import parts_of
from .axes import Axes
from .forms import Form, tie_labels
from .jacobian import Entries, Jacobian
from .reference import Reference

#: The curvature that a descent first assumes of the cost's logarithm, by that of a tunable.
CURVATURE = 0.1
#: To fit the model to a controller, this many random starts are tried, until the errors are this small.
FITS, FITTED = 8, 1e-9


class Transformation:
    """The stack K + L theta inv(I - N theta) R of a realization, with one theta for each port."""

    def __init__(self, model: Realization) -> None:
        (A, B, C, D, *_), n = model, model.order
        self._K, self._N = np.block([[D, C[:, :n]], [B[:n], A[:n, :n]]]), A[n:, n:]
        self._L, self._R = np.vstack([C[:, n:], A[:n, n:]]), np.hstack([B[n:], A[n:, :n]])
        self._centres, self._radii = np.array([each[4:6] for each in model.parameters]).T
        self._owners = model.blocks.owners
        #: Which entries can be other than zero.
        self.pattern = (self._K != 0) | (self._L != 0) @ paths(self._N != 0) @ (self._R != 0)

    def stack(self, values: Array) -> Array:
        """Return the stack at some values of the tunables."""
        thetas, around = self._ports(values)
        return self.pattern * (self._K + (self._L * thetas) @ np.linalg.solve(around, self._R))

    def slopes(self, values: Array) -> Array:
        """Return the stack's derivative by each value."""
        thetas, around = self._ports(values)
        inverse = np.linalg.inv(around)
        left, right = self._L + (self._L * thetas) @ inverse @ self._N, inverse @ self._R
        ports = (self._owners == np.arange(len(values))[:, None]) / self._radii[:, None]
        return self.pattern * ((left * ports[:, None]) @ right)

    def _ports(self, values: Array) -> tuple[Array, Array]:
        thetas = ((values - self._centres) / self._radii)[self._owners]
        return thetas, np.eye(len(thetas)) - self._N * thetas


@dataclass(frozen=True, eq=False)
class TunableModel(Form):
    """The parameters are a point on the `axes`.

    The `model` may hold the integrals of the signals `held` only in combinations of its states that vary
    with the tunables. So the form's states differ from those: its `integrators` are the integrals themselves.
    """

    model: Transformation
    axes: Axes
    held: Array
    integrators: Array

    is_nonlinear = True

    @property
    def size(self) -> int:
        """The number of tunables that can move."""
        return len(self.axes.start)

    @property
    def integrated(self) -> Array:
        """The measurements that every stabilizing controller of the form holds at zero."""
        return self.held

    def stack(self, parameters: Array, as_sparse: bool = False) -> Matrix:
        """Return the stack. It raises LinAlgError where the model is ill-posed, or has lost an integrator."""
        K = self.model.stack(self.axes.values(parameters))
        if len(self.held):
            (m, p), T = self.mask.shape, self._change_of_states(K)[0]
            K[m:] = T @ K[m:]
            K[:, p:] = K[:, p:] @ np.linalg.inv(T)
            K[m + self.integrators] = self._integrating
        return in_form(K, as_sparse)

    def jacobian(self, parameters: Array) -> Jacobian:
        """Return the stack's derivative."""
        values, (m, p) = self.axes.values(parameters), self.mask.shape
        slopes = self.axes.slopes(parameters)[:, None, None] * self.model.slopes(values)
        if len(self.held):
            K = self.model.stack(values)
            T, inverse = self._change_of_states(K)
            dT, back = np.zeros((self.size, *T.shape)), np.linalg.inv(T)
            dT[:, self.integrators] = -T[self.integrators] @ slopes[:, m:] @ inverse
            slopes[:, m:] = T @ slopes[:, m:] + dT @ K[m:]
            K[m:] = T @ K[m:]
            slopes[:, :, p:] = (slopes[:, :, p:] - K[:, p:] @ back @ dT) @ back
            slopes[:, m + self.integrators] = 0
        owners, rows, columns = np.nonzero(slopes)
        entries = Entries(rows, columns, owners, slopes[owners, rows, columns])
        return Jacobian(entries, self.size, CURVATURE * self.axes.has_scale)

    def described(self, parameters: Array) -> Architecture:
        """Return the architecture of one controller."""
        values = iter(self.axes.values(parameters).tolist())
        settings = [
            each._replace(value=next(values)) if each.low < each.high else each
            for each in self.architecture.settings
        ]
        return self.architecture._replace(settings=tuple(settings))

    def with_values(self, values: Mapping[str, float]) -> Array | None:
        """Return the parameters with some named values, within the ranges. The others are at their starts."""
        settings = self.architecture.settings
        if not values or not values.keys() <= {each.name for each in settings}:
            return None
        moving = [each for each in settings if each.low < each.high]
        numbers = [min(max(values.get(each.name, each.value), each.low), each.high) for each in moving]
        return self.axes.point(np.array(numbers))

    def weighting(self, weight: Array) -> Array:
        """Return a regularizing weight on the loop's states. A gain of zero leaves a filter undriven."""
        weighed = np.ones(len(weight), bool)
        weighed[len(weight) - self.order :] = np.isin(np.arange(self.order), self.integrators)
        return weight * weighed

    def plain_starts(self) -> Iterator[Array]:
        """Yield the start that was written. A zero is moved a little, since it may remove an integrator."""
        start = self.axes.start
        is_moved = (self.axes.values(start) == 0) & (len(self.held) > 0)
        yield start + 1e-6 * is_moved * (self.axes.random_points(1)[0] - start)

    def starts(self, reference: Reference) -> Iterator[Array]:
        """Yield the start that was written."""
        return self.plain_starts()

    def random_starts(self, reference: Reference, count: int) -> list[Array]:
        """Return starts across the ranges."""
        return list(self.axes.random_points(count))

    def nearest(self, stack: Array, reference: Reference) -> Array:
        """Return the parameters whose responses fit those of another controller best, entry by entry."""
        starts, fits = [*self.plain_starts(), *self.axes.random_points(FITS)], []
        points, ends = self.telling_points(stack), (self.axes.bounds.low, self.axes.bounds.high)

        def responses(parameters: Array) -> Array:
            return self.responses(self.model.stack(self.axes.values(parameters)), points)[:, self.mask]

        wanted = self.responses(stack, points)[:, self.mask]
        sizes = np.where(wanted.any(axis=0), abs(wanted), abs(responses(starts[1]))) + 1e-300

        def errors(parameters: Array) -> Array:
            reference.remaining()
            return np.arcsinh(((responses(parameters) - wanted) / sizes).ravel().view(float))

        for start in starts:
            fits.append(least_squares(errors, start, bounds=ends, method="dogbox", gtol=None, max_nfev=100))
            if abs(fits[-1].fun).max() < FITTED:
                break
        return min(fits, key=lambda each: each.cost).x

    def _change_of_states(self, K: Array) -> tuple[Array, Array]:
        """Return T, whose row r for a signal j solves r [B, A] = [dt e_j, 0], and an inverse of [B, A]."""
        (m, p), T = self.mask.shape, np.eye(self.order)
        sizes = np.linalg.norm(K[m:], axis=0)
        sizes[:p] *= np.isin(np.arange(p), self.held)
        weights = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        Q, R = np.linalg.qr((K[m:] * weights).T)
        inverse = weights[:, None] * np.linalg.solve(R, Q.T).T
        T[self.integrators] = self._integrating @ inverse * self._in_station
        return T, inverse

    @cached_property
    def _integrating(self) -> Array:
        """The integrators' rows of the stack."""
        return float(self.task.plants.dt or 1) * np.eye(self.shape[1])[self.held]

    @cached_property
    def _in_station(self) -> Array:
        """Which states belong to the station of each integrator."""
        owners = np.zeros(self.order, int)
        for index, station in enumerate(self.stations):
            owners[station.states] = index
        return owners[self.integrators, None] == owners


def tunable_form(task: Task, dynamics: Tunables) -> TunableModel:
    """Return the form of a model, or refuse one that does not obey the structure."""
    realization = matched_realization(dynamics.model, task)
    mask, (m, p), labels = links_of(realization), task.mask.shape, task.labels
    if len(extra := np.argwhere(mask & ~task.mask)):
        control, signal = labels.controls[extra[0, 0]], labels.measurements[extra[0, 1]]
        raise ValueError(
            f"dynamics lets {control!r} read {signal!r}, which structure does not allow; allow that link, or "
            "pass None for structure"
        )
    model, axes, none = Transformation(realization), Axes(realization.parameters), np.zeros(0, int)
    task.require_direct(model.pattern[:m, :p], "dynamics")
    stations, states = _stations(model.pattern, m, p), [f"state{k + 1}" for k in range(realization.order)]
    for station in stations:
        for count, state in enumerate(station.states):
            states[state] = f"{labels.controls[station.controls[0]]}_state{count + 1}"
    settings = tuple(Setting(*each[:4]) for each in parts_of(dynamics.model).parameters.values())
    architecture, penalty = (
        Architecture("Model", stations, tuple(states), {}, {}, settings),
        np.zeros((0, len(states))),
    )
    form = TunableModel(task, mask, penalty, architecture, model, axes, none, none, bounds=axes.bounds)
    _require_ties(form)
    return _with_integrators(form, dynamics.weight)


def _with_integrators(form: TunableModel, weight: Weights | None) -> TunableModel:
    """Give each signal that the model integrates a state of its own, and its weight."""
    task, typical = form.task, form.controller(form.axes.random_points(1)[0]).in_form(False)
    try:
        held, rows = integrals(typical, task.plants.dt, None, "dynamics")
    except ValueError:
        if weight not in (None, 0):
            raise
        return form
    if not len(held):
        if weight not in (None, 0):
            raise ValueError("integral_weight is given, but dynamics integrates no measurement; leave it out")
        return form
    # Each integral takes the place of the state that has most part in it.
    integrators = scipy.linalg.lu(rows.T / abs(rows).max(axis=1), p_indices=True)[0].argsort()[: len(held)]
    names, states = [task.labels.measurements[k] for k in held], list(form.architecture.states)
    for state, name in zip(integrators, names, strict=True):
        states[state] = f"{states[state].rpartition('_state')[0]}_{name}_integral"
    roots = np.sqrt(weights_of(0.0 if weight is None else weight, names, "integral_weight"))
    penalty = (roots[:, None] * np.eye(form.order)[integrators])[roots > 0]
    architecture = form.architecture._replace(states=tuple(states))
    return replace(form, penalty=penalty, architecture=architecture, held=held, integrators=integrators)


def _require_ties(form: TunableModel) -> None:
    """Refuse a model in which two entries that the structure ties can differ."""
    rows, columns = np.nonzero(form.task.mask)
    if not (ties := tie_labels(form.task, rows, columns)).any():
        return
    K = form.stack(form.axes.random_points(1)[0])
    responses = form.responses(K, form.telling_points(K))[:, rows, columns]
    _, first, place = np.unique(ties, return_index=True, return_inverse=True)
    differ = (ties > 0) & ~np.isclose(responses, responses[:, first[place]], rtol=1e-8, atol=0).all(axis=0)
    if differ.any():
        names = listing(form.task.labels.controls[k] for k in np.unique(rows[ties == ties[differ][0]]))
        raise ValueError(
            f"structure ties entries of {names}, but in dynamics they differ; write them with the same "
            "Tunables, or remove the ties"
        )


def _stations(pattern: Array, m: int, p: int) -> tuple[Station, ...]:
    """Return the parts of a stack that share no control, measurement or state."""
    k, (rows, columns) = len(pattern) - m, np.nonzero(pattern)
    # The nodes are the controls, the states and the measurements.
    links = np.ones(len(rows)), (rows, np.where(columns < p, m + k + columns, m + columns - p))
    parts = connected_components(sparse.csr_array(links, (m + k + p,) * 2), directed=False)[1]
    controls, states, reads = np.split(parts, [m, m + k])
    stations = (
        Station(*(np.flatnonzero(each == part) for each in (controls, reads, states)))
        for part in np.unique(controls)
    )
    return tuple(each for each in stations if len(each.reads))
