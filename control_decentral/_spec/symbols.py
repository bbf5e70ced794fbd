"""What a model is written with: parameters, the variable s, dead times, state space and block matrices."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from control import ControlDimension

from .._base.checks import counted, listing, numbers
from .._loop.realization import Parameter
from .._realize.models import expression as ex
from .._realize.models.expression import DeadTime, Symbol
from .model import Model, Parts, as_model, described, joined, parts_of, real_number, transfer

#: The Laplace variable.
s = Model(Parts(ex.scalar([(ex.VARIABLE, 1)]), {}, 0))


class _Named(Model):
    """A model that is one parameter."""

    def __init__(self, name: str, nominal: float, ends: tuple[float, float], tunable: bool) -> None:
        (low, high), word = ends, "start" if tunable else "nominal value"
        if not low <= nominal <= high:
            raise ValueError(f"the {word} of {name!r} is {nominal:g}, outside its range ({low:g}, {high:g})")
        is_bounded = np.isfinite(ends).all()
        centre, radius = (
            ((low + high) / 2, (high - low) / 2) if is_bounded else (nominal, abs(nominal) or 1.0)
        )
        parameter = Parameter(name, nominal, low, high, centre, radius, tunable)
        node = ex.scalar([(Symbol(parameter), 1)]) if radius else ex.constant(nominal)
        super().__init__(Parts(node, {name: parameter}))

    @property
    def name(self) -> str:
        """The parameter's name."""
        return self._parameter.name

    @property
    def nominal(self) -> float:
        """The value at which a model is evaluated."""
        return self._parameter.nominal

    @property
    def range(self) -> tuple[float, float]:
        """The ends."""
        return self._parameter.low, self._parameter.high

    @property
    def _parameter(self) -> Parameter:
        (parameter,) = self._parts.parameters.values()
        return parameter

    def __repr__(self) -> str:
        return described(self._parameter)


class Uncertain(_Named):
    """A constant real parameter that is known only within a range.

    Parameters
    ----------
    name : str
        Within a model, one name is one parameter.
    nominal : float
        The value that is believed. It need not be the middle of the range.
    range : (float, float), optional
        The lowest and the highest value.
    percent : float, optional
        In place of `range`: how far the value may be from the nominal one, to either side.

    Examples
    --------
    >>> Uncertain("lag", 5, percent=20)
    Uncertain('lag', 5, (4, 6))
    """

    def __init__(
        self,
        name: str,
        nominal: float,
        range: tuple[float, float] | None = None,
        *,
        percent: float | None = None,
    ) -> None:
        nominal = real_number(nominal, f"the nominal value of {_name(name)!r}")
        if (range is None) == (percent is None):
            raise ValueError(f"give {name!r} either a range=(low, high) or a percent")
        if percent is not None:
            percent = real_number(percent, f"the percent of {name!r}")
            if percent < 0:
                raise ValueError(f"the percent of {name!r} must be at least 0, but is {percent:g}")
            if percent and not nominal:
                raise ValueError(
                    f"the nominal value of {name!r} is 0, so a percent of it is too; give a range"
                )
            spread = abs(nominal) * (percent / 100)
            range = (nominal - spread, nominal + spread)
        ends = _ends(range, name)
        if not np.isfinite(ends).all():
            raise ValueError(f"the range of {name!r} must have finite ends, but is {range}")
        super().__init__(name, nominal, ends, tunable=False)


class Tunable(_Named):
    """A number of a controller that the design chooses.

    Parameters
    ----------
    name : str
        Within a model, one name is one number.
    start : float
        Where the search starts. It is also the nominal value.
    range : (float, float), optional
        The lowest and the highest value; an end may be None or infinite. A divisor's range must exclude zero.

    Examples
    --------
    >>> pi = Tunable("kp", 1) * (1 + 1 / (Tunable("ti", 10, (2, 50)) * s))
    >>> pi.ranges
    {'kp': (-inf, inf), 'ti': (2.0, 50.0)}
    """

    def __init__(
        self, name: str, start: float, range: tuple[float | None, float | None] | None = None
    ) -> None:
        start = real_number(start, f"the start of {_name(name)!r}")
        super().__init__(name, start, _ends((None, None) if range is None else range, name), tunable=True)

    @property
    def start(self) -> float:
        """Where the search starts."""
        return self.nominal


def delay(time: float | Model) -> Model:
    """Return an exact dead time, exp(-time s).

    Parameters
    ----------
    time : float or Model
        A number, or a constant plus a multiple of one `Uncertain`. It may reach zero. Beside a discrete
        system it must be a whole number of sampling periods; with ``dt=True`` it counts samples.

    Examples
    --------
    >>> delay(2 * Uncertain("dead", 1, (0, 2)) + 1) / (5 * s + 1)
    <Model: 'u[0]' -> 'y[0]'; parameters 'dead'; 1 dead time>
    """
    model = as_model(time, "time")
    parameters = parts_of(model).parameters
    if model.shape != (1, 1):
        raise ControlDimension(
            f"time has shape {model.shape}; give one number, or use with_delays for a matrix"
        )
    node = transfer(model)
    assert isinstance(node, ex.Table)
    terms = {monomial: entries[0, 0] for monomial, entries in node.terms.items()}
    atom = DeadTime(terms.pop((), 0.0))
    if terms:
        monomial, slope = terms.popitem()
        factor, power = monomial[0]
        if (
            terms
            or len(monomial) > 1
            or power != 1
            or not isinstance(factor, Symbol)
            or factor.parameter.tunable
        ):
            raise ValueError(
                "time must be a number, or a constant plus a multiple of one Uncertain, but is another "
                f"expression in {listing(parameters) if parameters else 's'}; give the delay its own "
                "parameter, or write a sum as a product of delays"
            )
        atom = DeadTime(atom.time, slope, factor.parameter)
    if atom.shortest < 0:
        where = f" within the range of {atom.parameter.name!r}" if atom.parameter else ""
        raise ValueError(f"time is {atom.shortest:g}{where}, but a delay must be at least 0")
    return Model(Parts(ex.scalar([(atom, 1)] if atom.time or atom.slope else []), parameters))


def ss(A: Any, B: Any, C: Any, D: Any, dt: Any = 0, **names: Any) -> Model:
    """Return a model in state space, whose entries may be expressions in parameters.

    As a plant it counts as a StateSpace: its states keep their order and their names.

    Parameters
    ----------
    A, B, C, D : array_like or Model
        The matrices, as for `control.ss`: arrays or nested lists of numbers and scalar models, or models such
        as ``A0 + k * A1``. `D` may be 0. In continuous time an entry may also hold a `delay`.
    dt : float, True or None, optional
        The time base, as in python-control.
    **names
        `inputs`, `outputs` and `states`, as for `control.ss`.

    Examples
    --------
    >>> mass = Uncertain("mass", 2, percent=10)
    >>> ss([[0, 1], [-3 / mass, 0]], [[0], [1 / mass]], [[1, 0]], 0, inputs="force")
    <Model: 'force' -> 'y[0]'; 2 states; parameters 'mass'>
    """
    if unknown := names.keys() - {"inputs", "outputs", "states", "name"}:
        raise TypeError(
            f"ss takes the names of inputs, outputs and states, but not {listing(sorted(unknown))}"
        )
    if not (dt is None or dt is True or real_number(dt, "dt") >= 0):
        raise ValueError(f"dt must be 0, a sampling period, True or None, but is {dt}")
    given = {"A": A, "B": B, "C": C, "D": D}
    a, b, c, d = (_matrix(value, name, dt) for name, value in given.items())
    n = a.noutputs
    if b.noutputs == 1 and b.ninputs == n > 1:
        b = _matrix([[b[0, k]] for k in range(n)], "B", dt)
    shape = (c.noutputs, b.ninputs)
    if d.shape == (1, 1) and transfer(d) == ex.ZERO:
        d = d * np.zeros(shape)
    wanted = ((n, n), (n, shape[1]), (shape[0], n), shape)
    for name, each, size in zip(given, (a, b, c, d), wanted, strict=True):
        if each.shape != size:
            raise ControlDimension(f"{name} has shape {each.shape}, but the other matrices need {size}")
    corners = zip((0, 0, n, n), (0, n, 0, n), map(transfer, (a, b, c, d)), strict=True)
    parts = parts_of(joined(ex.assembled((n + shape[0], n + shape[1]), corners), (a, b, c, d)))
    inputs, outputs = (
        _labels(names.get("inputs"), shape[1], "inputs"),
        _labels(names.get("outputs"), shape[0], "outputs"),
    )
    states = _labels(names.get("states"), n, "states") or tuple(f"x[{k}]" for k in range(n))
    return Model(parts._replace(dt=dt, inputs=inputs, outputs=outputs, states=states))


def block(
    rows: Sequence[Sequence[Any]],
    inputs: str | Sequence[str] | None = None,
    outputs: str | Sequence[str] | None = None,
) -> Model:
    """Return a matrix of models, python-control systems, arrays and numbers.

    Parameters
    ----------
    rows : list of lists
        The blocks, row by row. Those of a row have equally many outputs, and those of a column equally many
        inputs. The number 0 takes the size that is needed.
    inputs, outputs : list of str, optional
        The names of the signals. By default they are those of the blocks, where these agree and are distinct.

    Examples
    --------
    >>> block([[delay(1) / (s + 1), 0], [2, 1 / s]], inputs=["fuel", "air"])
    <Model: 'fuel', 'air' -> 'y[0]', 'y[1]'; 1 dead time>
    """
    lists = list | tuple | np.ndarray
    if not isinstance(rows, lists) or not all(isinstance(row, lists) for row in rows):
        raise TypeError("rows must be a list of lists, as in block([[g11, g12], [g21, g22]])")
    if not len(rows) or not len(rows[0]) or any(len(row) != len(rows[0]) for row in rows):
        raise ControlDimension("rows must hold at least one block, and equally many in each row")
    models = {
        (i, j): as_model(entry, f"rows[{i}][{j}]")
        for i, row in enumerate(rows)
        for j, entry in enumerate(row)
        if not (isinstance(entry, int | float) and entry == 0)
    }
    heights, widths = ({at[axis]: each.shape[axis] for at, each in models.items()} for axis in (0, 1))
    for (i, j), each in models.items():
        if each.shape != (heights[i], widths[j]):
            raise ControlDimension(
                f"rows[{i}][{j}] has (outputs, inputs) = {each.shape}, but its row and its column need "
                f"{(heights[i], widths[j])}"
            )
    tops = [0, *accumulate(heights.get(i, 1) for i in range(len(rows)))]
    lefts = [0, *accumulate(widths.get(j, 1) for j in range(len(rows[0])))]
    placed = [(tops[i], lefts[j], transfer(each)) for (i, j), each in models.items()]
    own_inputs = _agreed([(j, parts_of(each).inputs) for (_, j), each in models.items()], len(rows[0]))
    own_outputs = _agreed([(i, parts_of(each).outputs) for (i, _), each in models.items()], len(rows))
    return joined(
        ex.assembled((tops[-1], lefts[-1]), placed),
        models.values(),
        _labels(inputs, lefts[-1], "inputs") or own_inputs,
        _labels(outputs, tops[-1], "outputs") or own_outputs,
    )


def _name(name: Any) -> str:
    if not isinstance(name, str) or not name:
        raise TypeError(f"name must be a string that is not empty, but is {name!r}; it comes first")
    return name


def _ends(given: Any, name: str) -> tuple[float, float]:
    label = f"the range of {name!r}"
    if not isinstance(given, list | tuple | np.ndarray) or np.shape(given) != (2,):
        raise TypeError(f"{label} must be a pair (low, high), but is {given!r}")
    filled = [default if end is None else end for end, default in zip(given, (-np.inf, np.inf), strict=True)]
    low, high = numbers(filled, label).astype(float).tolist()
    if not low <= high:
        raise ValueError(f"{label} must be (low, high), in that order, but is {given!r}")
    return low, high


def _matrix(value: Any, name: str, dt: Any) -> Model:
    model = as_model(value, name)
    atoms = transfer(model).atoms
    if ex.VARIABLE in atoms:
        raise ValueError(f"{name} has an entry with s in it; give numbers and expressions in parameters")
    if dt and any(isinstance(each, DeadTime) for each in atoms):
        raise ValueError(f"{name} has a delay, which in discrete time needs states; multiply the model by it")
    return model


def _labels(given: Any, count: int, kind: str) -> tuple[str, ...] | None:
    """Read the names of signals or states as python-control does."""
    if given is None or (isinstance(given, int) and given == count):
        return None
    labels = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not all(isinstance(label, str) for label in labels):
        raise TypeError(f"{kind} must be a list of {counted(count, 'name')}, but is {given!r}")
    if len(labels) != count or len(set(labels)) != count:
        raise ControlDimension(f"{kind} must be {counted(count, 'distinct name')}, but is {listing(labels)}")
    if kind != "states" and any("." in label for label in labels):
        raise ValueError(f"{kind} has a name with a dot, which python-control does not allow")
    return tuple(map(str, labels))


def _agreed(names: list[tuple[int, tuple[str, ...] | None]], count: int) -> tuple[str, ...] | None:
    """Return the names that blocks give their rows or columns, if each has one set and all are distinct."""
    given = dict.fromkeys(item for item in names if item[1])
    if sorted(line for line, _ in given) != list(range(count)):
        return None
    labels = tuple(label for _, each in sorted(given) for label in each or ())
    return labels if len(set(labels)) == len(labels) else None
