"""Linear models with named parameters and exact dead times, and their arithmetic."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, wraps
from numbers import Number, Real
from typing import Any, NamedTuple

import numpy as np
from control import ControlDimension, StateSpace, TransferFunction, common_timebase
from numpy.typing import ArrayLike
from scipy import sparse

from .._base.arrays import Array
from .._base.checks import counted, finite, listing, suggestion, whole_number
from .._base.numerics import quiet
from .._loop.realization import Parameter, Realization, closed_ports
from .._realize.models import expression as ex
from .._realize.models.diagram import RealizationError, zero_division
from .._realize.models.expression import DeadTime, Node, Symbol
from .._realize.models.realize import (
    Response,
    at_values,
    expression_of,
    realized,
    realized_samples,
    realized_with_states,
)
from .._realize.models.wiring import degree
from .._realize.poles import not_stable
from .._realize.transfer import realized as realized_transfer

#: Past this order, the rounding of a Pade approximant's coefficients outweighs what the order adds.
_HIGHEST_ORDER = 20
#: A pole this much nearer to an integrator's than the fastest is, and yet not at it, has come of rounding.
_BLURRED = 1e-9
_OPERATORS = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.matmul: operator.mul,
    np.divide: operator.truediv,
}


class Parts(NamedTuple):
    """What a model holds. Signals without names of their own have None.

    A model that counts as a StateSpace has `states`, and its `node` is then the matrix [[A, B], [C, D]].
    """

    node: Node
    parameters: dict[str, Parameter]
    dt: Any = None
    inputs: tuple[str, ...] | None = None
    outputs: tuple[str, ...] | None = None
    states: tuple[str, ...] | None = None


def _binary(method: Callable[["Model", "Model"], "Model"]) -> Callable[["Model", Any], "Model"]:
    """Let an operator take whatever can stand for a model."""

    @wraps(method)
    def converting(self: "Model", other: Any) -> "Model":
        kinds = Model | Number | list | tuple | StateSpace | TransferFunction
        if not (isinstance(other, kinds) or hasattr(other, "__array__") or sparse.issparse(other)):
            return NotImplemented
        return method(self, as_model(other, "the other operand"))

    return converting


class Model:
    """A linear system with named parameters and exact dead times.

    Write one with `s`, `Uncertain`, `Tunable`, `delay`, `ss` and `block`. The operators ``+``, ``-``, ``*``,
    ``/`` and whole powers combine these with numbers, arrays and python-control's systems. As in
    python-control, ``*`` is the product of matrices, and a scalar acts on each entry. Only a finished plant
    must be proper. A model never changes.

    Attributes
    ----------
    ninputs, noutputs : int
    input_labels, output_labels : list of str
    dt : float, True or None
        The time base, as in python-control.
    ranges : dict
        The ends of each parameter, by its name.

    Examples
    --------
    >>> from control_decentral import Uncertain, delay, s
    >>> G = Uncertain("gain", 2, percent=10) * delay(1) / (5 * s + 1)
    >>> G.ranges
    {'gain': (1.8, 2.2)}
    >>> print(round(G.at(gain=2.1)(0).real, 6))
    2.1
    """

    # A model is one object, to numpy and to pandas: it has indices, but it is no sequence.
    __iter__, __pandas_priority__ = None, 10_000

    def __init__(self, parts: Parts) -> None:
        if not isinstance(parts, Parts):
            raise TypeError("a Model is not made directly; write it with s, Uncertain, delay, ss and block")
        self._parts = parts

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        (rows, columns), order = self._parts.node.shape, len(self._parts.states or ())
        return rows - order, columns - order

    @property
    def noutputs(self) -> int:
        """The number of outputs."""
        return self.shape[0]

    @property
    def ninputs(self) -> int:
        """The number of inputs."""
        return self.shape[1]

    @property
    def input_labels(self) -> list[str]:
        """The names of the inputs."""
        return list(self._parts.inputs or (f"u[{k}]" for k in range(self.ninputs)))

    @property
    def output_labels(self) -> list[str]:
        """The names of the outputs."""
        return list(self._parts.outputs or (f"y[{k}]" for k in range(self.noutputs)))

    @property
    def state_labels(self) -> list[str] | None:
        """The names of the states of a model from `ss`, and None for any other."""
        return None if self._parts.states is None else list(self._parts.states)

    @property
    def dt(self) -> Any:
        """The time base. A delay is in continuous time, unless it is combined with a discrete system."""
        if self._parts.dt is None and any(isinstance(each, DeadTime) for each in self._parts.node.atoms):
            return 0
        return self._parts.dt

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        """The ends of each parameter, by its name."""
        return {name: (each.low, each.high) for name, each in self._parts.parameters.items()}

    def __call__(self, x: ArrayLike, squeeze: bool | None = None) -> Any:
        """Return the value at a complex point, or at several, for the nominal parameters.

        As in python-control, the shape is (outputs, inputs) followed by that of `x`. A scalar model has
        only the latter, unless `squeeze` is False; True drops every axis of length 1.
        """
        points = np.asarray(x, dtype=complex)
        if points.ndim > 1:
            raise ValueError(f"x must be a number or a list of numbers, but has shape {points.shape}")
        with refusals("the model"):
            values = self._response(points.ravel()).reshape(self.shape + points.shape)
        if squeeze:
            return values.squeeze()[()]
        return values[0, 0] if squeeze is None and self.shape == (1, 1) else values

    def __getitem__(self, key: Any) -> "Model":
        """Return some outputs and inputs, each given by a position, a name, a slice or a list."""
        if not isinstance(key, tuple) or len(key) != 2:
            raise TypeError(f"a Model takes two indices, as in G[outputs, inputs], but got {key!r}")
        outputs, inputs, order = self.output_labels, self.input_labels, len(self._parts.states or ())
        rows, columns = _positions(key[0], outputs, "output"), _positions(key[1], inputs, "input")
        kept = ([*range(order), *(order + k for k in each)] for each in (rows, columns))
        return Model(
            self._parts._replace(
                node=ex.picked(self._parts.node, *kept),
                inputs=_distinct([inputs[k] for k in columns]),
                outputs=_distinct([outputs[k] for k in rows]),
            )
        )

    def at(self, /, **values: float) -> "Model":
        """Return the model with some parameters fixed. A value may lie outside its range."""
        known, numbers = self._parts.parameters, {}
        for name, value in values.items():
            if name not in known:
                raise ValueError(f"the model has no parameter {name!r}. {suggestion(name, list(known))}")
            numbers[name] = real_number(value, name)
        rest = {name: each for name, each in known.items() if name not in values}
        try:
            return Model(self._parts._replace(node=at_values(self._parts.node, numbers), parameters=rest))
        except ZeroDivisionError:
            raise ValueError(f"the model divides by zero at these values of {listing(values)}") from None

    def feedback(self, other: Any = 1, sign: float = -1) -> "Model":
        """Return the loop in which the outputs return through `other`, and add to the inputs with `sign`.

        A scalar `other` acts on each signal.
        """
        back = real_number(sign, "sign") * as_model(other, "other")
        (rows, columns), forward = self.shape, transfer(self)
        if back.shape == (1, 1) and rows == columns:
            back = back * np.eye(rows)
        if back.shape != (columns, rows):
            raise ControlDimension(
                f"other has (outputs, inputs) = {back.shape}, but the loop needs {(columns, rows)}"
            )
        with refusals("the loop"):
            is_improper = self.shape == (1, 1) and degree(transfer(self * back), {}) > 0
        if is_improper:
            node = transfer(self / (1 - self * back))
        else:
            node = ex.closed(ex.picked(forward, [*range(rows)] * 2, [*range(columns)] * 2), transfer(back))
        return joined(node, [self, back], self._parts.inputs, self._parts.outputs)

    def pade(self, order: int = 3) -> StateSpace:
        """Return a StateSpace at the nominal values, with a Padé approximant of this order for each delay."""
        require_order(order)
        nominal = realization(self._nominal, "the model")
        try:
            matrices = [each[0] for each in closed_ports(*nominal[:5], np.zeros((1, 0)), order)]
        except np.linalg.LinAlgError:
            raise ValueError(
                f"with approximants of order {order}, a loop has a direct gain of 1; try the next order"
            ) from None
        added = [f"pade[{k}]" for k in range(len(matrices[0]) - nominal.order)]
        return self._state_space(matrices, self.dt, self.state_labels and self.state_labels + added)

    def sample(self, dt: float) -> StateSpace:
        """Return a StateSpace at the nominal values, behind a zero-order hold.

        It is exact for delays that lie outside any loop, whether or not they are whole sampling periods.
        Each period of a delay becomes a state. A delay inside a loop is refused.
        """
        if self.dt:
            raise ValueError(f"the model is already in discrete time, with dt={self.dt}")
        if dt is True or real_number(dt, "dt") <= 0:
            raise ValueError(f"dt must be a positive sampling period, but is {dt}")
        nominal, dt = realization(self._nominal, "the model"), real_number(dt, "dt")
        if not nominal.blocks.delays:
            held = StateSpace(*nominal[:4], 0, remove_useless_states=False).sample(dt)
            return self._state_space([held.A, held.B, held.C, held.D], dt, self.state_labels)
        with refusals("the model"):
            return self._state_space(realized_samples(nominal, dt)[:4], dt, None)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        """Serve an array on the left of an operator. An array of objects may take the result in place."""
        (target,) = options.pop("out", [None])
        if ufunc not in _OPERATORS or method != "__call__" or options:
            raise TypeError(f"a Model is rational in its parameters, so it has no {ufunc.__name__}")
        left, right = (as_model(each, "the other operand") for each in operands)
        result = _OPERATORS[ufunc](left, right)
        if target is None:
            return result
        if target.dtype != object or np.atleast_2d(target).shape != result.shape:
            raise TypeError("this array cannot hold the Model; write A = A + ..., or give it dtype=object")
        entries, view = ex.split(transfer(result)), np.atleast_2d(target)
        view[...] = 0
        for position, node in entries.items():
            view[position] = joined(node, [result])
        return target

    def __neg__(self) -> "Model":
        return -1 * self

    def __pos__(self) -> "Model":
        return self

    @_binary
    def __add__(self, other: "Model") -> "Model":
        terms = [self, other]
        shape = other.shape if self.shape == (1, 1) else self.shape
        if other.shape not in (shape, (1, 1)):
            raise ControlDimension(
                f"models with (outputs, inputs) = {shape} and {other.shape} cannot be added"
            )
        # A scalar adds to each entry. The 0 with which a sum starts must not fill a matrix for that.
        nodes = [transfer(each) for each in terms if each.shape == shape]
        scalars = [transfer(each) for each in terms if each.shape != shape]
        nodes += [ex.multiplied(each, ex.constant(np.ones(shape))) for each in scalars if each != ex.ZERO]
        named = [parts_of(each) for each in terms if each.shape == shape]
        inputs, outputs = named[0].inputs or named[-1].inputs, named[0].outputs or named[-1].outputs
        return joined(ex.added(nodes), terms, inputs, outputs)

    @_binary
    def __radd__(self, other: "Model") -> "Model":
        return other + self

    @_binary
    def __sub__(self, other: "Model") -> "Model":
        return self + -other

    @_binary
    def __rsub__(self, other: "Model") -> "Model":
        return other + -self

    @_binary
    def __mul__(self, other: "Model") -> "Model":
        if (1, 1) not in (self.shape, other.shape) and self.ninputs != other.noutputs:
            raise ControlDimension(
                f"a model with {counted(self.ninputs, 'input')} cannot multiply one with "
                f"{counted(other.noutputs, 'output')}"
            )
        node = ex.multiplied(transfer(self), transfer(other))
        # A scalar that has no names leaves those of the other factor.
        inputs = [parts_of(each).inputs for each in (other, self) if each.ninputs == node.shape[1]]
        outputs = [parts_of(each).outputs for each in (self, other) if each.noutputs == node.shape[0]]
        return joined(
            node,
            [self, other],
            inputs[0] or (inputs[-1] if other.shape == (1, 1) else None),
            outputs[0] or (outputs[-1] if self.shape == (1, 1) else None),
        )

    @_binary
    def __rmul__(self, other: "Model") -> "Model":
        return other * self

    __matmul__, __rmatmul__ = __mul__, __rmul__

    @_binary
    def __truediv__(self, other: "Model") -> "Model":
        if other.shape != (1, 1):
            return self * other**-1
        if self.shape != (1, 1):
            return self * (1 / other)
        # One product, so that a delay below is taken from a longer one above.
        (top, above), (bottom, below) = ex.factored(transfer(self)), ex.factored(transfer(other))
        _require_nonzero(bottom, below)
        node = ex.scalar([*above, *((factor, -power) for factor, power in below)], top / bottom)
        return joined(node, [self, other], self._parts.inputs, self._parts.outputs)

    @_binary
    def __rtruediv__(self, other: "Model") -> "Model":
        return other / self

    def __pow__(self, power: int) -> "Model":
        if not isinstance(power, Real) or not float(power).is_integer():
            raise ValueError(f"a Model has only whole powers, but the power is {power!r}")
        power, size, node = int(power), self.ninputs, transfer(self)
        if self.shape == (1, 1):
            if power < 0:
                _require_nonzero(*ex.factored(node))
            return joined(node if power == 1 else ex.raised(node, power), [self])
        if self.noutputs != size:
            raise ControlDimension(f"only a square model has powers, but (outputs, inputs) = {self.shape}")
        if power < 0:
            node = ex.Inverse(node)
        result: Node = ex.constant(np.eye(size))
        for digit in f"{abs(power):b}":
            result = ex.multiplied(result, result)
            result = ex.multiplied(result, node) if digit == "1" else result
        return joined(result, [self])

    def __repr__(self) -> str:
        facts = [f"{listing(self.input_labels)} -> {listing(self.output_labels)}"]
        if self._parts.states is not None:
            facts.append(counted(len(self._parts.states), "state"))
        if self._parts.parameters:
            facts.append(f"parameters {listing(self._parts.parameters)}")
        if delays := sum(isinstance(each, DeadTime) for each in self._parts.node.atoms):
            facts.append(counted(delays, "dead time"))
        if self.dt:
            facts.append(f"dt={self.dt}")
        return f"<Model: {'; '.join(facts)}>"

    def __getstate__(self) -> dict[str, Any]:
        return {"_parts": self._parts}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Model":
        return self

    @cached_property
    def _transfer(self) -> Node:
        node, order = self._parts.node, len(self._parts.states or ())
        return ex.closed(node, ex.diagonal([ex.scalar([(ex.VARIABLE, -1)])] * order)) if order else node

    @cached_property
    def _realization(self) -> Realization:
        node, parameters, dt, _, _, states = self._parts
        varying = [each for each in parameters.values() if each.radius]
        if states is None:
            return realized(node, varying, dt)
        return realized_with_states(node, len(states), varying)

    @cached_property
    def _nominal(self) -> "Model":
        values = {name: each.nominal for name, each in self._parts.parameters.items()}
        return self.at(**values) if values else self

    @cached_property
    def _response(self) -> Response:
        return Response(transfer(self._nominal), self.dt)

    def _state_space(self, matrices: Sequence[Array], dt: Any, states: list[str] | None) -> StateSpace:
        names = {"inputs": self.input_labels, "outputs": self.output_labels}
        names |= {"states": states} if states else {}
        return StateSpace(*matrices, dt, **names, remove_useless_states=False)


def realization(model: Model, name: str) -> Realization:
    """Return a model in state space. Its matrices are shared, and so read-only.

    It lists all the model's parameters whose range is more than a point, even those that cancel.
    """
    with refusals(name):
        return model._realization  # noqa: SLF001


def from_realization(
    realization: Realization,
    dt: Any,
    inputs: Sequence[str],
    outputs: Sequence[str],
    states: Sequence[str] | None = None,
) -> Model:
    """Return the model that has this realization. With `states`, it counts as a StateSpace."""
    node = expression_of(realization, open_states=states is not None)
    parameters = {each.name: each for each in realization.parameters}
    model = Model(
        Parts(node, parameters, dt, tuple(inputs), tuple(outputs), None if states is None else tuple(states))
    )
    vars(model)["_realization"] = realization
    return model


def parts_of(model: Model) -> Parts:
    """Return what a model holds."""
    return model._parts  # noqa: SLF001


def transfer(model: Model) -> Node:
    """Return the expression from a model's inputs to its outputs."""
    return model._transfer  # noqa: SLF001


def joined(
    node: Node,
    operands: Iterable[Model],
    inputs: tuple[str, ...] | None = None,
    outputs: tuple[str, ...] | None = None,
) -> Model:
    """Return the model of an expression, with the parameters and the time base of its operands."""
    parameters: dict[str, Parameter] = {}
    dt = None
    for parts in map(parts_of, operands):
        for name in parameters.keys() & parts.parameters.keys():
            if parameters[name] != parts.parameters[name]:
                first, second = (described(each[name]) for each in (parameters, parts.parameters))
                raise ValueError(
                    f"the name {name!r} has two definitions, {first} and {second}; give each its own name"
                )
        parameters |= parts.parameters
        try:
            dt = common_timebase(dt, parts.dt)
        except ValueError:
            raise ValueError(
                f"a model with dt={dt} cannot be combined with one with dt={parts.dt}; use one time base. "
                "In discrete time, write control.tf('z') in place of s"
            ) from None
    return Model(Parts(node, parameters, dt, inputs, outputs))


def as_model(value: Any, name: str) -> Model:
    """Return a number, an array of numbers or of scalar models, or a python-control system as a model."""
    if isinstance(value, Model):
        return value
    if isinstance(value, StateSpace | TransferFunction):
        return _from_system(value, name)
    if isinstance(value, float | int):
        return Model(Parts(ex.scalar([], real_number(value, name)), {}))
    symbolic = {}
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        value, kinds = _rows(value, name), (Model, StateSpace, TransferFunction)
        for i, row in enumerate(value):
            for j in [j for j, entry in enumerate(row) if isinstance(entry, kinds)]:
                symbolic[i, j], row[j] = as_model(row[j], name), 0
        if any(each.shape != (1, 1) for each in symbolic.values()):
            raise ControlDimension(f"{name} has an entry that is a matrix; join matrices with block")
    numbers = np.atleast_2d(finite(value, name))
    if numbers.ndim > 2:
        raise ControlDimension(f"{name} has shape {numbers.shape}; give a matrix")
    placed = [(0, 0, ex.constant(numbers)), *((*at, transfer(each)) for at, each in symbolic.items())]
    return joined(ex.assembled((numbers.shape[0], numbers.shape[1]), placed), symbolic.values())


def real_number(value: Any, name: str) -> float:
    """Return one finite real number."""
    array = finite(value, name)
    if array.size != 1:
        raise TypeError(f"{name} must be one number, but has shape {array.shape}")
    return array.item()


def require_order(order: Any) -> None:
    """Refuse an order that no Padé approximant should have."""
    if whole_number(order, "order", least=1) > _HIGHEST_ORDER:
        raise ValueError(f"order must be at most {_HIGHEST_ORDER}, but is {order}; 3 to 5 usually suffices")


def described(parameter: Parameter) -> str:
    """Return the call that defines a parameter."""
    name, nominal, low, high = parameter[:4]
    ends = "" if (low, high) == (-np.inf, np.inf) else f", ({low:.15g}, {high:.15g})"
    return f"{'Tunable' if parameter.tunable else 'Uncertain'}({name!r}, {nominal:.15g}{ends})"


@contextmanager
def refusals(name: str) -> Iterator[None]:
    """Run the numerics of a model, and name it in their refusals."""
    try:
        with quiet():
            yield
    except RealizationError as error:
        raise ValueError(f"{name} {error}") from None
    except RecursionError:
        raise ValueError(f"{name} is nested too deeply; write it with ss, or with fewer brackets") from None


def _require_nonzero(coefficient: float, factors: ex.Monomial) -> None:
    """Refuse a divisor with a factor that can be zero. One with s in it is judged in the finished model."""
    if not coefficient:
        raise ValueError("the model divides by zero")
    for factor, power in factors:
        if power < 0 or factor.is_dynamic or isinstance(factor, DeadTime):
            continue
        if isinstance(factor, Symbol):
            if factor.parameter.low <= 0 <= factor.parameter.high:
                raise ValueError(f"the model {zero_division([factor.parameter.name])}")
        elif not any(isinstance(each, DeadTime) for each in factor.atoms):
            with refusals("the model"):
                realized(ex.scalar([(factor, -1)]), sorted(ex.parameters_of(factor)), None)


def _from_system(system: StateSpace | TransferFunction, name: str) -> Model:
    shape = (system.noutputs, system.ninputs)
    inputs, outputs = _own_names(system.input_labels, "u"), _own_names(system.output_labels, "y")
    if isinstance(system, StateSpace):
        matrix = finite(np.block([[system.A, system.B], [system.C, system.D]]), name)
        states = tuple(f"x[{k}]" for k in range(system.nstates))
        return Model(Parts(ex.constant(matrix), {}, system.dt, inputs, outputs, states))
    elements = []
    for (i, j), numerator in np.ndenumerate(system.num_array):
        top, bottom = (
            ex.polynomial(finite(each, name).tolist()) for each in (numerator, system.den_array[i, j])
        )
        elements.append((i, j, ex.multiplied(top, ex.raised(bottom, -1))))
    node = ex.assembled(shape, elements)
    if shape != (1, 1) and _has_blurred_poles(system, node):
        with suppress(ValueError):
            return _from_system(realized_transfer(system, name, minimal=True), name)
    return Model(Parts(node, {}, system.dt, inputs, outputs))


def _has_blurred_poles(system: TransferFunction, node: Node) -> bool:
    """Whether rounding keeps the elements' unstable or marginal poles from merging, as after `control.tf`."""
    discrete, poles = bool(system.dt), [np.roots(each) for each in system.den_array.flat]
    offsets = [abs(each - discrete) for each in poles if len(each)]
    if any(((each > 0) & (each < _BLURRED * each.max())).any() for each in offsets):
        return True
    try:
        if sum(not_stable(each, discrete).any() for each in poles) > 1:
            with quiet():
                realized(node, (), system.dt)
    except RealizationError:
        return True
    return False


def _rows(value: Any, name: str) -> list[list[Any]]:
    """Return a copy of a matrix of objects as lists. A vector is one row."""
    rows, lists = value.tolist() if isinstance(value, np.ndarray) else value, (list, tuple, np.ndarray)
    if not isinstance(rows, lists):
        return [[rows]]
    if not any(isinstance(row, lists) for row in rows):
        return [list(rows)]
    if not all(isinstance(row, lists) for row in rows):
        raise ControlDimension(f"{name} has rows of different lengths; give a rectangular array")
    return [list(row) for row in rows]


def _own_names(labels: list[str], stem: str) -> tuple[str, ...] | None:
    return None if labels == [f"{stem}[{k}]" for k in range(len(labels))] else _distinct(labels)


def _distinct(labels: list[str]) -> tuple[str, ...] | None:
    return tuple(labels) if len(set(labels)) == len(labels) else None


def _positions(key: Any, labels: list[str], kind: str) -> list[int]:
    if isinstance(key, slice):
        found = list(range(len(labels))[key])
    elif isinstance(key, str):
        # As in python-control, the stem of numbered signals stands for them all.
        found = [k for k, label in enumerate(labels) if label == key or label.startswith(f"{key}[")]
        if not found:
            raise ValueError(f"the model has no {kind} {key!r}. {suggestion(key, labels)}")
    elif isinstance(key, Iterable):
        found = [k for each in key for k in _positions(each, labels, kind)]
    elif -len(labels) <= operator.index(key) < len(labels):
        found = [operator.index(key) % len(labels)]
    else:
        raise IndexError(f"the model has {counted(len(labels), kind)}, so none at {key}")
    if not found:
        raise IndexError(f"the index {key!r} selects no {kind}")
    return found
