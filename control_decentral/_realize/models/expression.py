"""The expression that a user wrote, as a graph of immutable nodes, and its arithmetic.

Products of scalars stay in factors. Those commute, so equal ones cancel exactly, and a realization is free to
put them in the order that lets terms share them.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import blake2b
from math import isfinite
from typing import TypeAlias, TypeVar

import numpy as np

from ..._base.arrays import Array
from ..._base.numerics import CANCELLED
from ..._loop.realization import Parameter

#: Two tables are multiplied out only if that makes at most this many terms.
_MOST_PRODUCTS = 1000

Key = TypeVar("Key")
#: The nonzero entries of a constant matrix, by row and column.
Entries: TypeAlias = dict[tuple[int, int], float]
#: Scalar factors with their whole powers, in the order of their keys.
Monomial: TypeAlias = tuple[tuple["Node", int], ...]


class Node:
    """An expression. Two nodes are equal if they were built alike."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return 1, 1

    @property
    def children(self) -> Sequence["Node"]:
        """The nodes that this one is made of."""
        return ()

    @cached_property
    def key(self) -> str:
        """A text that stands for the expression, and is the same in every process."""
        return blake2b(repr(self._contents()).encode(), digest_size=16).hexdigest()

    @cached_property
    def atoms(self) -> frozenset["Node"]:
        """The variable, the parameters and the delays that occur."""
        return frozenset().union(*(each.atoms for each in self.children))

    @property
    def is_dynamic(self) -> bool:
        """Whether s occurs, other than in a delay."""
        return VARIABLE in self.atoms

    def _contents(self) -> object:
        return type(self).__name__, [each.key for each in self.children]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)


class Atom(Node):
    """A node without children."""

    @property
    def atoms(self) -> frozenset[Node]:
        """The node itself."""
        return frozenset([self])


class Variable(Atom):
    """The variable s, or z in discrete time."""

    key = "s"


@dataclass(frozen=True, eq=False)
class Symbol(Atom):
    """A parameter."""

    parameter: Parameter

    @cached_property
    def key(self) -> str:
        """The name comes first, so that factors are sorted by it."""
        return f"parameter {tuple(self.parameter)}"


@dataclass(frozen=True, eq=False)
class DeadTime(Atom):
    """exp(-(time + slope value) s), where the value is the parameter's, if there is one."""

    time: float
    slope: float = 0.0
    parameter: Parameter | None = None

    @property
    def shortest(self) -> float:
        """The least time within the parameter's range."""
        ends = (self.parameter.low, self.parameter.high) if self.parameter else (0.0,)
        return min(total([self.time, self.slope * end]) for end in ends)

    def _contents(self) -> object:
        return "delay", self.time, self.slope, self.parameter


@dataclass(frozen=True, eq=False)
class Table(Node):
    """A sum of monomials, each times a constant matrix. Every scalar expression is a table."""

    size: tuple[int, int]
    terms: Mapping[Monomial, Entries]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self.size

    @property
    def children(self) -> Sequence[Node]:
        """The factors of the monomials."""
        return [factor for monomial in self.terms for factor, _ in monomial]

    @property
    def is_constant(self) -> bool:
        """Whether the table is a matrix of numbers."""
        return not any(self.terms)

    def _contents(self) -> object:
        terms = [(_keys(monomial), sorted(entries.items())) for monomial, entries in self.terms.items()]
        return self.size, sorted(terms)


@dataclass(frozen=True, eq=False)
class Series(Node):
    """The product of matrices."""

    left: Node
    right: Node

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self.left.shape[0], self.right.shape[1]

    @property
    def children(self) -> Sequence[Node]:
        """The two factors."""
        return self.left, self.right


@dataclass(frozen=True, eq=False)
class Parallel(Node):
    """The sum of matrices that are not all tables."""

    parts: tuple[Node, ...]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self.parts[0].shape

    @property
    def children(self) -> Sequence[Node]:
        """The terms."""
        return self.parts


@dataclass(frozen=True, eq=False)
class Closure(Node):
    """A system whose first outputs return to its first inputs through `back`. The other signals are left."""

    system: Node
    back: Node

    @cached_property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self.system.shape[0] - self.back.shape[1], self.system.shape[1] - self.back.shape[0]

    @property
    def children(self) -> Sequence[Node]:
        """The system and the way back."""
        return self.system, self.back


@dataclass(frozen=True, eq=False)
class Inverse(Node):
    """The inverse of a square matrix, whose columns' leading coefficients must be independent."""

    matrix: Node

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self.matrix.shape

    @property
    def children(self) -> Sequence[Node]:
        """The matrix."""
        return (self.matrix,)


VARIABLE = Variable()
ZERO = Table((1, 1), {})


def total(terms: Sequence[float]) -> float:
    """Return the sum, or zero if nothing but rounding is left of it."""
    value = sum(terms)
    if not isfinite(value):
        raise ValueError("the model's numbers are too large for floats; rescale it")
    return value if abs(value) > CANCELLED * sum(map(abs, terms)) else 0.0


def collected(items: Iterable[tuple[Key, float]]) -> dict[Key, float]:
    """Add up the values of each key, and leave out the sums that are zero."""
    terms: dict[Key, list[float]] = defaultdict(list)
    for key, value in items:
        terms[key].append(value)
    sums = {key: total(values) for key, values in terms.items()}
    return {key: value for key, value in sums.items() if value}


def parameters_of(node: Node) -> set[Parameter]:
    """Return the parameters that occur, in delays too."""
    return {each.parameter for each in node.atoms if isinstance(each, Symbol | DeadTime) and each.parameter}


def constant(matrix: Array | float) -> Table:
    """Return a number or a matrix of numbers."""
    array = np.atleast_2d(matrix)
    rows, columns = np.nonzero(array)
    places = zip(rows.tolist(), columns.tolist(), strict=True)
    entries = dict(zip(places, array[rows, columns].astype(float).tolist(), strict=True))
    return _table((array.shape[0], array.shape[1]), [((), entries)])


def scalar(factors: Iterable[tuple[Node, int]], coefficient: float = 1.0) -> Table:
    """Return a coefficient times the powers of some factors."""
    return _table((1, 1), [(_monomial(factors), collected([((0, 0), coefficient)]))])


def polynomial(coefficients: Sequence[float]) -> Table:
    """Return a polynomial in the variable. The highest power comes first."""
    powers = enumerate(reversed(coefficients))
    return _table((1, 1), [(_monomial([(VARIABLE, k)]), {(0, 0): value}) for k, value in powers if value])


def selection(indices: Sequence[int], count: int) -> Table:
    """Return the matrix that picks these of `count` signals."""
    return _table((len(indices), count), [((), dict.fromkeys(enumerate(indices), 1.0))])


def placement(indices: Sequence[int], count: int) -> Table:
    """Return the matrix that puts signals at these of `count` places: the transpose of `selection`."""
    return _table((count, len(indices)), [((), {(i, j): 1.0 for j, i in enumerate(indices)})])


def added(parts: Sequence[Node]) -> Node:
    """Return the sum of nodes of one shape."""
    flat = [each for part in parts for each in (part.parts if isinstance(part, Parallel) else [part])]
    terms = [term for each in flat if isinstance(each, Table) for term in each.terms.items()]
    table, others = _table(parts[0].shape, terms), [each for each in flat if not isinstance(each, Table)]
    return Parallel((table, *others)) if others else table


def multiplied(left: Node, right: Node) -> Node:
    """Return the product. A scalar multiplies each entry of a matrix."""
    if left.shape == (1, 1):
        return _scaled(left, right)
    if right.shape == (1, 1):
        return _scaled(right, left)
    return _in_series(left, right)


def raised(node: Node, power: int) -> Table:
    """Return a whole power of a scalar."""
    coefficient, monomial = factored(node)
    if not coefficient and power < 0:
        raise ZeroDivisionError("division by a model that is zero")
    with np.errstate(over="ignore"):
        coefficient = float(np.float64(coefficient) ** power)
    return scalar([(factor, each * power) for factor, each in monomial], coefficient)


def closed(system: Node, back: Node) -> Node:
    """Return the system with its first outputs fed back to its first inputs."""
    return _as_table(Closure(system, back))


def assembled(shape: tuple[int, int], parts: Iterable[tuple[int, int, Node]]) -> Node:
    """Return a matrix that holds each part from a given row and column on, and zeros elsewhere."""
    placed: list[Node] = [Table(shape, {})]
    for top, left, node in parts:
        if isinstance(node, Table):
            terms = {
                monomial: {(top + i, left + j): value for (i, j), value in entries.items()}
                for monomial, entries in node.terms.items()
            }
            placed.append(Table(shape, terms))
        else:
            rows, columns = range(top, top + node.shape[0]), range(left, left + node.shape[1])
            placed.append(Series(placement(rows, shape[0]), Series(node, selection(columns, shape[1]))))
    return added(placed)


def diagonal(scalars: Sequence[Node]) -> Node:
    """Return the matrix with these scalars on its diagonal."""
    return assembled((len(scalars), len(scalars)), [(k, k, each) for k, each in enumerate(scalars)])


def picked(node: Node, rows: Sequence[int], columns: Sequence[int]) -> Node:
    """Return some rows and columns."""
    return _in_series(selection(rows, node.shape[0]), _in_series(node, placement(columns, node.shape[1])))


def split(node: Node) -> dict[tuple[int, int], Node]:
    """Return the scalars of a matrix by their rows and columns. Those that are zero may be left out."""
    if not isinstance(node, Table):
        return {(i, j): picked(node, [i], [j]) for i, j in np.ndindex(node.shape)}
    terms: dict[tuple[int, int], dict[Monomial, Entries]] = defaultdict(dict)
    for monomial, entries in node.terms.items():
        for place, value in entries.items():
            terms[place][monomial] = {(0, 0): value}
    return {place: Table((1, 1), each) for place, each in terms.items()}


def factored(node: Node) -> tuple[float, Monomial]:
    """Return a scalar as a coefficient and factors.

    A sum gives up the factors that all its terms have. What is left is scaled so that multiples are equal.
    """
    assert isinstance(node, Table)
    terms = [(dict(monomial), entries[0, 0]) for monomial, entries in node.terms.items()]
    if len(terms) < 2:
        return (terms[0][1], next(iter(node.terms))) if terms else (0.0, ())
    common = []
    for factor in terms[0][0]:
        powers = [each.get(factor, 0) for each, _ in terms]
        common.append((factor, max(min(powers), 0) + min(max(powers), 0)))
    inverse = [(factor, -power) for factor, power in common]
    rest = {_monomial([*powers.items(), *inverse]): value for powers, value in terms}
    scale = rest[max(rest, key=_keys)]
    remainder = Table((1, 1), {monomial: {(0, 0): value / scale} for monomial, value in rest.items()})
    return scale, _monomial([*common, (remainder, 1)])


def substituted(node: Node, replacements: dict[Node, Node], multiply_out: bool = False) -> Node:
    """Return the expression with some atoms replaced by scalars. The dict gains the nodes on the way.

    With `multiply_out`, the products of tables that hold those atoms become tables.
    """
    if node in replacements:
        return replacements[node]
    if node.atoms.isdisjoint(replacements):
        return scalar([(node, 1)]) if isinstance(node, Atom) else _as_table(node)
    if isinstance(node, Table):
        parts: list[Node] = [Table(node.shape, {})]
        for monomial, entries in node.terms.items():
            factor: Node = constant(1.0)
            for each, power in monomial:
                value = substituted(each, replacements, multiply_out)
                factor = multiplied(factor, value if power == 1 else raised(value, power))
            parts.append(multiplied(Table(node.shape, {(): entries}), factor))
        result = added(parts)
    else:
        children = [substituted(each, replacements, multiply_out) for each in node.children]
        if isinstance(node, Parallel):
            result = added(children)
        elif isinstance(node, Inverse):
            result = Inverse(*children)
        elif isinstance(node, Closure):
            result = closed(*children)
        else:
            result = _in_series(children[0], children[1], multiply_out)
    replacements[node] = result
    return result


def _scaled(factor: Node, node: Node) -> Node:
    """Return a scalar times any node."""
    assert isinstance(factor, Table)
    if not isinstance(node, Table):
        rows, columns = node.shape
        copies = diagonal([scalar(*factored(factor)[::-1])] * min(rows, columns))
        return Series(copies, node) if rows < columns else Series(node, copies)
    if node.shape == (1, 1) and not factor.is_constant:
        if node.is_constant:
            return _scaled(node, factor)
        node = scalar(*factored(node)[::-1])
    coefficient, common = factored(factor)
    terms = [
        (_monomial([*common, *monomial]), collected((at, coefficient * each) for at, each in entries.items()))
        for monomial, entries in node.terms.items()
    ]
    return _table(node.shape, terms)


def _in_series(left: Node, right: Node, multiply_out: bool = False) -> Node:
    """Return the product of matrices. Two tables give a table, if one is constant or that is asked for."""
    if not (isinstance(left, Table) and isinstance(right, Table)):
        return _as_table(Series(left, right))
    is_wanted = multiply_out and len(left.terms) * len(right.terms) <= _MOST_PRODUCTS
    if not (left.is_constant or right.is_constant or is_wanted):
        return _as_table(Series(left, right))
    terms = [
        (_monomial(first + second), _product(these, those))
        for first, these in left.terms.items()
        for second, those in right.terms.items()
    ]
    return _table((left.shape[0], right.shape[1]), terms)


def _product(left: Entries, right: Entries) -> Entries:
    rows = defaultdict(list)
    for (k, j), value in right.items():
        rows[k].append((j, value))
    return collected(((i, j), first * second) for (i, k), first in left.items() for j, second in rows[k])


def _as_table(node: Node) -> Node:
    """Make a scalar that came of matrices the only factor of a table."""
    return scalar([(node, 1)]) if node.shape == (1, 1) and not isinstance(node, Table) else node


def _table(shape: tuple[int, int], terms: Iterable[tuple[Monomial, Entries]]) -> Table:
    merged: dict[Monomial, list[Entries]] = defaultdict(list)
    for monomial, entries in terms:
        merged[monomial].append(entries)
    sums = {
        monomial: parts[0] if len(parts) == 1 else collected(item for each in parts for item in each.items())
        for monomial, parts in merged.items()
    }
    return Table(shape, {monomial: entries for monomial, entries in sums.items() if entries})


def _monomial(factors: Iterable[tuple[Node, int]]) -> Monomial:
    """Add the powers of equal factors, and join the delays."""
    powers: dict[Node, int] = defaultdict(int)
    delays = []
    for factor, power in factors:
        if isinstance(factor, DeadTime):
            delays.append((factor, power))
        else:
            powers[factor] += power
    if delays:
        powers.update(dict.fromkeys(_joined(delays), 1))
    return tuple(sorted(((factor, power) for factor, power in powers.items() if power), key=_key))


def _joined(delays: Sequence[tuple[DeadTime, int]]) -> list[DeadTime]:
    """Return a product of delays as one delay for each parameter, or as a constant one."""
    if len(delays) == 1 and delays[0][1] == 1:
        return [delays[0][0]]
    slopes = collected((each.parameter, power * each.slope) for each, power in delays if each.parameter)
    varying = [DeadTime(0.0, slope, parameter) for parameter, slope in sorted(slopes.items())]
    # All but the first start at zero, so that the first is negative only if the whole is.
    others = [DeadTime(0.0 - each.shortest, each.slope, each.parameter) for each in varying[1:]]
    time = total([power * each.time for each, power in delays] + [-each.time for each in others])
    first = DeadTime(time, varying[0].slope, varying[0].parameter) if varying else DeadTime(time)
    if first.shortest < 0:
        raise ValueError("a division by a delay would look into the future; subtract it from a longer one")
    return [first, *others] if varying or time else []


def _key(item: tuple[Node, int]) -> str:
    return item[0].key


def _keys(monomial: Monomial) -> list[tuple[str, int]]:
    return [(factor.key, power) for factor, power in monomial]
