"""A nonlinear system is linearized at an equilibrium, in any units and without touching the user's object."""

import copy
from functools import partial

import numpy as np
from control import NonlinearIOSystem, StateSpace

from .._base.arrays import Array
from .slopes import Section, Slopes, bending_length, slopes

#: A point is an equilibrium if its drift could come from moving each variable by these fractions of its value
#: and of the distance over which the model bends, or by the rounding of numbers near 1 where it never bends.
_VALUE_SHARE, _LENGTH_SHARE, _UNIT_ERROR = 1e-5, 1e-6, 1e-14
#: A jump of up to this fraction of the terms in an equation is their rounding.
_GAP_SHARE = 1e-11
#: A state's own rate is that of the shortest loop through it, if that has at most this many states.
_LONGEST_LOOP = 4


class Linearizer:
    """Linearizes one model for many values of its parameters, and remembers the steps that served."""

    def __init__(self, model: NonlinearIOSystem) -> None:
        self._model = _own_copy(model)
        self._searches: dict[int, Slopes] = {}
        self._lengths: Array | None = None

    def __call__(self, x: Array, u: Array, values: dict[str, float], place: str) -> StateSpace:
        """Return the linearization at x and u. `place` names the values in a refusal."""
        model, point, n = self._model, np.concatenate([x, u]), len(x)

        def evaluate(at: Array) -> Array:
            parts = (part(0, at[:n].copy(), at[n:].copy(), values) for part in (model.dynamics, model.output))
            return np.concatenate(list(parts), axis=None, dtype=float)

        def moved(column: int, to: float) -> Array:
            at = point.copy()
            at[column] = to
            try:
                return evaluate(at)
            except Exception:  # a trial step may leave the model's domain, and any error may say so
                return np.full(len(base), np.nan)

        base = evaluate(point)
        if not np.isfinite(base).all():
            raise ValueError(f"the model of uncertainty at {place} has NaN or infinite values at x0 and u0")
        # In discrete time the slopes are those of the change in one step, which may be far below 1.
        trend, jacobian = np.zeros((2, len(base), len(point)))
        trend[:n, :n] = bool(model.dt) * np.eye(n)
        sections = [Section(partial(moved, k), start, base, trend[:, k]) for k, start in enumerate(point)]
        for column, section in enumerate(sections):
            jacobian[:, column], self._searches[column] = slopes(section, self._searches.get(column))
        for column, search in self._searches.items():
            # Away from zero, a gap may be the rounding of terms that cancel.
            excused = _GAP_SHARE * abs(jacobian) @ abs(point) * (point[column] != 0)
            if not search.settled.all() or (search.gap > excused).any():
                label = [*model.state_labels, *model.input_labels][column]
                raise ValueError(
                    f"the model of uncertainty at {place} has no derivative with respect to {label!r} that "
                    "finite differences can find at x0 and u0; smooth the model there, or give a function "
                    "that returns its linearization"
                )
        self._require_equilibrium(sections, base[:n] - trend[:n] @ point, jacobian[:n], place)
        # Adding the trend back must not leave a trace of rounding where the entry is zero.
        full = np.where(abs(jacobian + trend) < _UNIT_ERROR * trend, 0, jacobian + trend)
        blocks = full[:n, :n], full[:n, n:], full[n:, :n], full[n:, n:]
        linear = StateSpace(*blocks, model.dt, remove_useless_states=False)
        linear.set_states(model.state_labels)
        linear.set_inputs(model.input_labels)
        return linear

    def _require_equilibrium(
        self, sections: list[Section], drift: Array, jacobian: Array, place: str
    ) -> None:
        point, discrete = np.array([section.start for section in sections]), bool(self._model.dt)
        lengths = self._lengths
        if lengths is None:
            lengths = np.array([search.length for search in self._searches.values()])
        drifting = _drifting(point, drift, jacobian, lengths, discrete)
        if drifting.any():  # the model may bend only beyond the steps that its slopes needed
            self._lengths = np.array([bending_length(section) for section in sections])
            drifting = _drifting(point, drift, jacobian, self._lengths, discrete)
        if drifting.any():
            state = int(drifting.argmax())
            raise ValueError(
                f"x0 and u0 are no equilibrium of the model at {place}: the state "
                f"{self._model.state_labels[state]!r} drifts by {drift[state]:.3g}; give an equilibrium, as "
                "functions of the parameters if it moves with them (control.find_operating_point finds one)"
            )


def _drifting(point: Array, drift: Array, jacobian: Array, lengths: Array, discrete: bool) -> Array:
    """Return the states whose drift is too large for an equilibrium."""
    n = len(drift)
    offsets = _VALUE_SHARE * abs(point) + np.where(lengths < np.inf, _LENGTH_SHARE * lengths, _UNIT_ERROR)
    drifting = abs(drift) > abs(jacobian) @ offsets + discrete * _UNIT_ERROR * abs(point[:n])
    if not drifting.any():
        return drifting
    # A speed that a solver left at 1e-12 has no size of its own: judge it by the position that it moves.
    loops, rates = np.eye(n), np.zeros(n)
    for length in range(1, _LONGEST_LOOP + 1):
        loops = loops @ abs(jacobian[:, :n])
        rates = np.where(rates > 0, rates, loops.diagonal() ** (1 / length))
    return drifting & (abs(drift) > rates * offsets[:n])


def _own_copy(model: NonlinearIOSystem) -> NonlinearIOSystem:
    """Copy a model and its parts, because python-control stores the parameters of a call on each of them."""
    own = copy.copy(model)
    if hasattr(model, "syslist"):
        own.syslist = [_own_copy(part) for part in model.syslist]
    return own
