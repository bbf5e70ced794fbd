"""An expression becomes a block diagram.

The factors of a term commute, but the blocks of a diagram are merged only where they stand at the same end of
their terms. So a factor that a column shares goes to the input, and one that a row shares to the output.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Array
from .diagram import MOST_BLOCKS, Diagram, Signal, Unknown, combined, too_large
from .expression import (
    VARIABLE,
    Closure,
    DeadTime,
    Entries,
    Inverse,
    Monomial,
    Node,
    Parallel,
    Series,
    Symbol,
    Table,
    added,
    assembled,
    factored,
    multiplied,
    raised,
    scalar,
)
from .reduction import PortedSystem, Span, balanced, reduced


class WiringLayout(NamedTuple):
    """One of the ways to draw a diagram.

    A numerator always follows its denominator, which suits the poles that a column shares. The `transposed`
    expression serves the rows. With `poles_first`, no parameter or delay comes before a pole.
    """

    transposed: bool = False
    poles_first: bool = False


class _SignedFactor(NamedTuple):
    """A factor, or its reciprocal. A reciprocal may have a numerator whose factors occur in it too."""

    factor: Node
    sign: int
    numerator: Monomial = ()


def wired(node: Node, layout: WiringLayout, degrees: dict[Node, int]) -> PortedSystem:
    """Return the reduced system of an expression, or of its transpose. `degrees` is a cache."""
    diagram = Diagram(node.shape[0 if layout.transposed else 1])
    outputs = _Wiring(diagram, layout, degrees).apply(node, diagram.inputs)
    return balanced(reduced(balanced(diagram.finished(outputs))))


def highest_derivative(system: PortedSystem, inputs: int) -> int:
    """Return the order of the inputs' highest derivative that a system reads."""
    columns = system.matrix.nonzero()[1] - len(system.kinds)
    return int(columns.max(initial=0)) // inputs


def degree(node: Node, degrees: dict[Node, int]) -> int:
    """Return the power of s with which a scalar grows. `degrees` is a cache."""
    if node == VARIABLE or not node.is_dynamic:
        return int(node == VARIABLE)
    if node not in degrees:
        terms = node.terms if isinstance(node, Table) else ()
        each = [sum(power * degree(factor, degrees) for factor, power in term) for term in terms]
        is_plain = bool(each) and each.count(max(each)) == 1
        degrees[node] = max(each) if is_plain else _measured_degree(node, degrees)
    return degrees[node]


def _measured_degree(node: Node, degrees: dict[Node, int]) -> int:
    """Return the degree where leading terms may cancel: the power of s that leaves a feedthrough."""
    found = []
    for layout in WiringLayout(), WiringLayout(transposed=True):
        system = wired(node, layout, degrees)
        highest = highest_derivative(system, 1)
        for power in range(highest, -int(system.is_state.sum()) - 1, -1):
            diagram = Diagram(1)
            wiring, (signal,) = _Wiring(diagram, layout, degrees), diagram.inputs
            for _ in range(power):
                signal = diagram.add(VARIABLE, signal)
            (signal,) = wiring.apply(node, [signal])
            for _ in range(-power):
                signal = diagram.derivative(signal)
            whole = diagram.finished([signal])
            direct = reduced(whole.keeping(np.flatnonzero(~whole.is_state)))
            if direct.matrix[[-1]].count_nonzero():
                found.append(power)
                break
        if not highest:
            break
    return min(found, default=0)


class _Wiring:
    """Adds the blocks of nodes to a diagram."""

    def __init__(self, diagram: Diagram, layout: WiringLayout, degrees: dict[Node, int]) -> None:
        self._diagram, self._layout, self._degrees = diagram, layout, degrees
        self._applied: dict[tuple[Node, tuple[Any, ...]], list[Signal]] = {}

    def apply(self, node: Node, signals: Sequence[Signal]) -> list[Signal]:
        """Return the outputs of a matrix, or of its transpose, for these inputs."""
        if isinstance(node, Table):
            return self._table(_transposed(node) if self._layout.transposed else node, signals)
        # The elements of one column of a system all apply it to the same signals.
        key = node, tuple(tuple(each.items()) for each in signals)
        if key not in self._applied:
            self._applied[key] = self._connected(node, signals)
        return self._applied[key]

    def _connected(self, node: Node, signals: Sequence[Signal]) -> list[Signal]:
        flipped = self._layout.transposed
        if isinstance(node, Series):
            first, second = (node.left, node.right) if flipped else (node.right, node.left)
            return self.apply(second, self.apply(first, signals))
        if isinstance(node, Parallel):
            outputs = zip(*[self.apply(part, signals) for part in node.parts], strict=True)
            return [combined((1.0, each) for each in terms) for terms in outputs]
        if isinstance(node, Closure):
            returning, leaving = node.back.shape[::-1] if flipped else node.back.shape
            unknowns = [self._diagram.add(Unknown(node), {}) for _ in range(returning)]
            results = self.apply(node.system, [*unknowns, *signals])
            for unknown, back in zip(unknowns, self.apply(node.back, results[:leaving]), strict=True):
                self._diagram.require_zero(unknown, combined([(1.0, back), (-1.0, unknown)]))
            return results[leaving:]
        assert isinstance(node, Inverse)
        return self._inverse(node, signals)

    def _inverse(self, node: Inverse, signals: Sequence[Signal]) -> list[Signal]:
        """Return the y for which matrix y = u. The unknowns are the highest derivatives taken of y."""
        system, size = wired(node.matrix, self._layout, self._degrees), len(signals)
        columns = np.unique(system.matrix.nonzero()[1]) - len(system.kinds)
        orders = {column % size: column // size for column in columns[columns >= 0].tolist()}
        pairs = [self._integrated_unknown(node, orders.get(k, 0)) for k in range(size)]
        unknowns, results = map(list, zip(*pairs, strict=True))
        for unknown, found, wanted in zip(unknowns, self.apply(node.matrix, results), signals, strict=True):
            self._diagram.require_zero(unknown, combined([(1.0, found), (-1.0, wanted)]))
        return results

    def _integrated_unknown(self, source: Node, order: int) -> tuple[Signal, Signal]:
        """Return a new unknown, and the signal of which it is the derivative of this order."""
        result = unknown = self._diagram.add(Unknown(source), {})
        for _ in range(order):
            result = self._diagram.add(VARIABLE, result)
        return unknown, result

    def _table(self, table: Table, signals: Sequence[Signal]) -> list[Signal]:
        rows: list[list[tuple[float, Signal]]] = [[] for _ in range(table.shape[0])]
        terms = []
        for monomial, entries in table.terms.items():
            if not monomial:
                for (i, j), value in entries.items():
                    rows[i].append((value, signals[j]))
                continue
            coefficient, monomial = self._cleared(monomial)
            terms += [(coefficient, monomial, *pair) for pair in _rank_ones(entries)]
        sharing = _Sharing([term[1:] for term in terms])
        for coefficient, monomial, column, row in terms:
            signal = combined((value, signals[j]) for j, value in row.items())
            for step in self._steps(monomial, sharing.of(column, row)):
                signal = self._step(step, signal)
            for i, value in column.items():
                rows[i].append((coefficient * value, signal))
        return [combined(each) for each in rows]

    def _cleared(self, monomial: Monomial) -> tuple[float, Monomial]:
        """Move the denominators out of a sum where a zero outside cancels them, or its inverse needs that."""
        powers = dict(monomial)
        for factor, power in monomial:
            if not isinstance(factor, Table) or not factor.is_dynamic:
                continue
            everything = power < 0 and degree(factor, self._degrees) < 0
            poles: dict[Node, int] = {}
            for inner, each in (item for term in factor.terms for item in term):
                if each < 0 and inner.is_dynamic and (everything or min(powers.get(inner, 0), power) > 0):
                    poles[inner] = max(poles.get(inner, 0), -each)
            if poles:
                parts = [scalar([*term, *poles.items()], each[0, 0]) for term, each in factor.terms.items()]
                outside = [(factor, -power), *((inner, -each * power) for inner, each in poles.items())]
                scale, rest = factored(multiplied(raised(added(parts), power), scalar([*monomial, *outside])))
                coefficient, rest = self._cleared(rest)
                return scale * coefficient, rest
        return 1.0, monomial

    def _steps(
        self, monomial: Monomial, sharing: Callable[[Node, int], tuple[int, int, int]]
    ) -> list[_SignedFactor]:
        """Return the factors of a term in their order, from the input to the output."""
        if sum(abs(power) for _, power in monomial) > MOST_BLOCKS:
            raise too_large()
        left, steps = dict(monomial), []
        for factor, power in monomial:
            if isinstance(factor, Table) and power < 0 and sharing(factor, -1)[2] == 1:
                while left[factor]:
                    left[factor] += 1
                    steps.append(_SignedFactor(factor, -1, self._taken(factor, left)))
        for factor, power in left.items():
            steps += [_SignedFactor(factor, 1 if power > 0 else -1)] * abs(power)
        growth = {step: self._growth(step) for step in steps}
        proper = [step for step in steps if growth[step] <= 0]
        proper.sort(key=lambda step: self._place(step, *sharing(step.factor, step.sign)))
        # A numerator comes as soon as the poles before it have made the signal smooth enough.
        for step in sorted((each for each in steps if growth[each] > 0), key=lambda each: -growth[each]):
            reserve = np.cumsum([0, *(-growth[each] for each in proper)])
            fits = np.flatnonzero(np.minimum.accumulate(reserve[::-1])[::-1] >= growth[step])
            last = max((k + 1 for k, each in enumerate(proper) if each.factor.is_dynamic), default=0)
            proper.insert(fits[0] if len(fits) else last, step)
        return proper

    def _taken(self, divisor: Table, left: dict[Node, int]) -> Monomial:
        """Take from `left` the proper factors that the divisor has too: L / (1 + L) needs L only once."""
        taken: dict[Node, int] = {}
        for factor, power in (item for term in divisor.terms for item in term):
            common = min(power, left.get(factor, 0), key=abs)
            is_proper = common * degree(factor, self._degrees) <= 0
            if power * left.get(factor, 0) > 0 and is_proper and abs(common) > abs(taken.get(factor, 0)):
                taken[factor] = common
        for factor, power in taken.items():
            left[factor] -= power
        return tuple(taken.items())

    def _growth(self, step: _SignedFactor) -> int:
        factors = [(step.factor, step.sign), *step.numerator]
        return sum(power * degree(factor, self._degrees) for factor, power in factors)

    def _place(self, step: _SignedFactor, down: int, across: int, terms: int) -> tuple[float, ...]:
        """Return the key by which a factor is sorted. The more it is shared, the further out it goes."""
        is_dynamic = step.factor.is_dynamic
        if is_dynamic and self._layout.poles_first:
            return -3, -terms
        if terms == 1 and isinstance(step.factor, Series):
            # An element of a system in state space shares its states with the others of its column.
            return -1, 0
        if terms == 1:
            return 0, is_dynamic, not isinstance(step.factor, DeadTime)
        side = 1 if across > down else -1
        return side * (1 + is_dynamic), side * max(across / down, down / across), side * terms

    def _step(self, step: _SignedFactor, signal: Signal) -> Signal:
        factor, diagram = step.factor, self._diagram
        if not signal:
            return signal
        if factor == VARIABLE:
            return diagram.derivative(signal) if step.sign > 0 else diagram.add(VARIABLE, signal)
        if step.sign < 0:
            return self._quotient(step.numerator, factor, signal)
        if isinstance(factor, Symbol):
            port = diagram.add(factor, signal)
            return combined([(factor.parameter.centre, signal), (factor.parameter.radius, port)])
        if isinstance(factor, DeadTime):
            return diagram.add(factor, signal)
        return self.apply(factor, [signal])[0]

    def _quotient(self, numerator: Monomial, divisor: Node, signal: Signal) -> Signal:
        """Return the y for which divisor y = numerator u. The unknown is its highest derivative."""
        diagram, order = self._diagram, degree(divisor, self._degrees)
        unknown, result = self._integrated_unknown(divisor, order)
        table = divisor if isinstance(divisor, Table) else scalar([(divisor, 1)])
        equation = assembled((1, 2), [(0, 0, table), (0, 1, scalar(numerator, -1.0))])
        assert isinstance(equation, Table)
        (residual,) = self._table(equation, [result, signal])
        for _ in range(-order):
            residual = diagram.derivative(residual)
        diagram.require_zero(unknown, residual)
        return result


class _Sharing:
    """Where in a table each factor occurs."""

    def __init__(self, terms: Sequence[tuple[Monomial, Signal, Signal]]) -> None:
        self._across: dict[tuple[Node, bool, int], set[int]] = defaultdict(set)
        self._down: dict[tuple[Node, bool, int], set[int]] = defaultdict(set)
        self._terms: Counter[tuple[Node, bool, int, int]] = Counter()
        for monomial, column, row in terms:
            for factor, power in monomial:
                for i in column:
                    self._across[factor, power > 0, i].update(row)
                for j in row:
                    self._down[factor, power > 0, j].update(column)
                self._terms.update((factor, power > 0, 0, i) for i in column)
                self._terms.update((factor, power > 0, 1, j) for j in row)

    def of(self, column: Signal, row: Signal) -> Callable[[Node, int], tuple[int, int, int]]:
        """Return a function that counts the rows, columns and terms with which a term shares a factor."""

        def counts(factor: Node, sign: int) -> tuple[int, int, int]:
            down = max(len(self._down[factor, sign > 0, j]) for j in row)
            across = max(len(self._across[factor, sign > 0, i]) for i in column)
            lines = [(0, i) for i in column] + [(1, j) for j in row]
            return down, across, max(self._terms[factor, sign > 0, *line] for line in lines)

        return counts


def _transposed(table: Table) -> Table:
    terms = {
        monomial: {(j, i): value for (i, j), value in entries.items()}
        for monomial, entries in table.terms.items()
    }
    return Table(table.shape[::-1], terms)


def _rank_ones(entries: Entries) -> list[tuple[Signal, Signal]]:
    """Return as few pairs of a column and a row as have the matrix for the sum of their products."""
    if len(entries) == 1:
        (((i, j), value),) = entries.items()
        return [({i: value}, {j: 1.0})]
    (rows, down), (columns, across) = (
        np.unique(axis, return_inverse=True) for axis in np.array([*entries]).T
    )
    matrix = np.zeros((len(rows), len(columns)))
    matrix[down, across] = list(entries.values())
    span = Span(len(rows), len(columns))
    for column in matrix.T:
        span.add(column, abs(column))
    if span.rank == len(columns):
        pairs = zip(matrix.T, np.eye(len(columns)), strict=True)
    else:
        pairs = zip(span.basis, matrix[span.pivots], strict=True)
    return [(_signal(rows, column), _signal(columns, row)) for column, row in pairs]


def _signal(places: Array, values: Array) -> Signal:
    return dict(zip(places[values != 0].tolist(), values[values != 0].tolist(), strict=True))
