"""Uncertainty as ranges of named physical parameters."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from control import ControlDimension, InputOutputSystem, NonlinearIOSystem, OperatingPoint, StateSpace

from .._base.arrays import Array
from .._base.checks import finite, listing, suggestion
from .._base.wrapper import Wrapper
from .._realize.linearize import Linearizer


class Definition(NamedTuple):
    """What `Parameters` was given. `undeclared` names only reach ``**kwargs``, so they may be misspelt."""

    model: Any
    ranges: dict[str, tuple[float, float]]
    x0: Any
    u0: Any
    undeclared: list[str]


class Parameters(Wrapper[Definition]):
    """A model whose named parameters each lie in a range.

    Parameters
    ----------
    model : callable or control.NonlinearIOSystem
        Either ``model(**values)`` returns a `control.StateSpace` or `control.TransferFunction` laid out like
        the plant, or the names are among the ``params`` of a nonlinear system, which is then linearized.
    ranges : dict of str to (float, float)
        The lowest and highest value of each uncertain parameter.
    x0, u0 : array_like or callable, optional
        The operating point of a nonlinear system, zero by default. Each may be a function, called with the
        uncertain parameters as keywords. It must be an equilibrium for all their values.

    Notes
    -----
    The model is covered by the convex hull of its plants at the corners of the ranges, and for constant
    parameters more closely, by polynomials. The interior is probed, more closely wherever the model is not
    yet resolved. If the cover misses some of it, the cover is enlarged or the design refused. Coverage is
    therefore probed, not proved: a narrow resonance is found by its tails, but a narrow feature without tails
    can go unseen.

    Examples
    --------
    >>> import control as ct
    >>> def cart(mass=1.0, spring=1.0):
    ...     return ct.ss([[0, 1], [-spring / mass, 0]], [[0], [1 / mass]], [[1, 0]], 0)
    >>> Parameters(cart, {"mass": (0.5, 2), "spring": (0.8, 1.2)})
    <Parameters: mass in [0.5, 2], spring in [0.8, 1.2]>
    """

    def __init__(
        self,
        model: Callable[..., StateSpace] | NonlinearIOSystem,
        ranges: Mapping[str, tuple[float, float]],
        *,
        x0: Any = None,
        u0: Any = None,
    ) -> None:
        checked, undeclared = _read_ranges(ranges), []
        if isinstance(model, NonlinearIOSystem) and not isinstance(model, StateSpace):
            _require_known(checked, _declared_params(model), "among the params of the model")
            if isinstance(x0, OperatingPoint):
                x0, u0 = x0.states, x0.inputs if u0 is None else u0
            x0 = x0 if callable(x0) else _read_point(x0, "x0", model.nstates)
            u0 = u0 if callable(u0) else _read_point(u0, "u0", model.ninputs)
        elif isinstance(model, InputOutputSystem) or not callable(model):
            raise TypeError(
                "the model of Parameters must be a function that returns a StateSpace, or a "
                f"NonlinearIOSystem with params, but is of type {type(model).__name__}; "
                "pass the function that builds it"
            )
        elif x0 is not None or u0 is not None:
            raise ValueError(
                "x0 and u0 apply to a NonlinearIOSystem, but the model is a function; leave them out"
            )
        else:
            undeclared = _check_signature(model, checked)
        self._record = Definition(model, checked, x0, u0, undeclared)

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The lowest and highest value of each parameter."""
        return dict(self._record.ranges)

    def __repr__(self) -> str:
        spans = (f"{name} in [{low:g}, {high:g}]" for name, (low, high) in self._record.ranges.items())
        return f"<Parameters: {', '.join(spans)}>"


def point_name(values: Mapping[str, float]) -> str:
    """Return parameter values as the user would write them."""
    return ", ".join(f"{name}={value:.6g}" for name, value in values.items())


class Systems:
    """The systems of a model. Each user of a model makes its own, so that threads share no state."""

    def __init__(self, definition: Definition) -> None:
        self._definition = definition
        self.derived = isinstance(definition.model, NonlinearIOSystem)
        self._linearize = Linearizer(definition.model) if self.derived else None

    def at(self, values: dict[str, float]) -> Any:
        """Return what the model gives for these values, which is yet to be checked."""
        model, _, x0, u0, _ = self._definition
        try:
            with np.errstate(all="ignore"):
                if self._linearize is None:
                    return model(**values)
                x = _read_point(x0(**values), "x0", model.nstates) if callable(x0) else x0
                u = _read_point(u0(**values), "u0", model.ninputs) if callable(u0) else u0
                return self._linearize(x, u, values, point_name(values))
        except ArithmeticError as error:
            raise ValueError(
                f"the model of uncertainty fails at {point_name(values)} ({error}); narrow the ranges"
            ) from error
        except Exception as error:
            error.add_note(f"The model of uncertainty was evaluated at {point_name(values)}.")
            raise


def _read_ranges(ranges: Any) -> dict[str, tuple[float, float]]:
    example = "such as {'mass': (0.8, 1.2)}"
    if not isinstance(ranges, Mapping) or not all(isinstance(name, str) for name in ranges):
        raise TypeError(f"ranges must be a dict from names to (low, high), {example}, but is {ranges!r}")
    if not ranges:
        raise ValueError(f"ranges is empty; name at least one parameter, {example}")
    checked = {}
    for name, given in ranges.items():
        ends = finite(given, f"the range of {name!r}")
        if ends.shape != (2,):
            raise ValueError(f"the range of {name!r} must be a pair (low, high), but is {given!r}")
        low, high = ends.tolist()
        if low > high:
            raise ValueError(
                f"the range of {name!r} is reversed, ({low:g}, {high:g}); give it as (low, high)"
            )
        checked[name] = (low, high)
    return checked


def _read_point(point: Any, name: str, size: int | None) -> Array:
    if size is None:
        raise ValueError(f"the model does not declare the size of {name}; give it states= and inputs=")
    array = finite(0 if point is None else point, name).ravel()
    if array.size not in (1, size):
        raise ControlDimension(f"{name} has {array.size} entries, but the model needs {size}; give that many")
    return np.full(size, array)


def _declared_params(model: NonlinearIOSystem) -> list[str]:
    inner = (name for part in getattr(model, "syslist", ()) for name in _declared_params(part))
    return list(dict.fromkeys([*model.params, *inner]))


def _require_known(ranges: Mapping[str, Any], known: list[str], where: str) -> None:
    for name in ranges:
        if name not in known:
            raise ValueError(f"ranges names {name!r}, which is not {where}. {suggestion(name, known)}")


def _check_signature(model: Callable[..., Any], ranges: Mapping[str, Any]) -> list[str]:
    """Refuse names that do not fit the function, and return those that it takes without declaring them."""
    try:
        arguments = list(inspect.signature(model).parameters.values())
    except ValueError:
        return list(ranges)
    named = [each for each in arguments if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    known = [each.name for each in named]
    if not any(each.kind == each.VAR_KEYWORD for each in arguments):
        _require_known(ranges, known, "an argument of the model")
    if missing := [each.name for each in named if each.default is each.empty and each.name not in ranges]:
        raise ValueError(f"the model also needs {listing(missing)}; give each a range, or a default value")
    return [name for name in ranges if name not in known]
