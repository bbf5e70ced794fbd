"""From an expression to a Realization and back, and to its response."""

from collections.abc import Iterator, Sequence
from itertools import chain, product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._base.arrays import Array
from ..._loop.lft import FIXED, Blocks, Delay
from ..._loop.realization import Parameter, Realization
from .diagram import MOST_BLOCKS, RealizationError, too_large
from .expression import (
    VARIABLE,
    DeadTime,
    Node,
    Symbol,
    added,
    closed,
    constant,
    diagonal,
    scalar,
    substituted,
    total,
)
from .factoring import with_roots_as_factors
from .hidden import hidden_pole
from .posedness import require_well_posed
from .reduction import PortedSystem
from .sampling import sampled
from .wiring import WiringLayout, highest_derivative, wired

#: Up to this many blocks, all layouts are compared. A larger model takes the first that serves.
_MOST_COMPARED = 200
#: How far a number of samples may be from a whole one, relative to its size.
_WHOLE = 1e-9
#: Up to this many blocks, a response is found by dense solves.
_MOST_DENSE = 60


class ImproperError(RealizationError):
    """An expression needs derivatives of its inputs."""


def realized(node: Node, parameters: Sequence[Parameter], dt: Any) -> Realization:
    """Return a realization with few blocks, in which no unstable or marginal mode is redundant."""
    pole = None
    for system in chain.from_iterable(map(_candidates, _forms(_in_samples(node, dt), bool(dt)))):
        result = _realization(system, parameters, 0)
        require_well_posed(result)
        pole = hidden_pole(result, bool(dt))
        if pole is None:
            return result
    if pole is None:
        cause = "its output would come before its input; delay it" if dt else "give each derivative a filter"
        raise ImproperError(f"is improper: {cause}")
    raise _redundant(pole)


def realized_with_derivatives(node: Node) -> Realization:
    """Return a realization of a continuous expression without parameters, which may be improper.

    If it is, the inputs are followed by their first derivatives, and so on. Where it can be done, the delays
    come last, so that the integrators are those of the inputs themselves.
    """
    systems = (wired(node, WiringLayout(poles_first=each), {}) for each in (True, False))
    system = min(systems, key=lambda each: (highest_derivative(each, node.shape[1]), len(each.kinds)))
    width = len(system.kinds) + node.shape[1] * (1 + highest_derivative(system, node.shape[1]))
    result = _realization(PortedSystem(system.matrix[:, :width], system.kinds), (), 0)
    pole = hidden_pole(result, False)
    if pole is None and result.B.shape[1] == node.shape[1]:
        return result
    try:
        return realized(node, (), 0)
    except ImproperError:
        if pole is None:
            return result
        raise _redundant(pole) from None


def realized_samples(realization: Realization, dt: float) -> Realization:
    """Return the exact samples of a realization without parameters, behind a zero-order hold."""
    return _realization(next(_candidates(sampled(realization, dt))), (), 0)


def realized_with_states(matrix: Node, order: int, parameters: Sequence[Parameter]) -> Realization:
    """Return the realization of [[A, B], [C, D]], whose first `order` rows and columns stay its states."""
    result = _realization(next(_candidates(matrix)), parameters, order)
    require_well_posed(result)
    return result


def expression_of(realization: Realization, open_states: bool) -> Node:
    """Return the expression that a realization stands for, or with `open_states` its [[A, B], [C, D]]."""
    (A, B, C, D, blocks, parameters), order = realization, realization.order
    whole = np.block([[A, B], [C, D]])
    ports_first = (np.r_[order : len(A), :order, len(A) : end] for end in whole.shape)
    matrix = constant(whole[np.ix_(*ports_first)])
    closers: list[Node] = []
    for each in (parameters[owner] for owner in blocks.owners):
        closers.append(
            added([scalar([(Symbol(each), 1)], 1 / each.radius), constant(-each.centre / each.radius)])
        )
    for time, slope, owner in blocks.delays:
        if owner == FIXED or not slope:
            closers.append(scalar([(DeadTime(float(time)), 1)] if time else []))
        else:
            each = parameters[owner]
            rate = float(slope / each.radius)
            closers.append(scalar([(DeadTime(float(time - rate * each.centre), rate, each), 1)]))
    closers += [] if open_states else [scalar([(VARIABLE, -1)])] * order
    return closed(matrix, diagonal(closers)) if closers else matrix


def at_values(node: Node, values: dict[str, float]) -> Node:
    """Return the expression with some parameters fixed."""
    replacements: dict[Node, Node] = {}
    for atom in node.atoms:
        if isinstance(atom, Symbol) and atom.parameter.name in values:
            replacements[atom] = constant(values[atom.parameter.name])
        elif isinstance(atom, DeadTime) and atom.parameter and atom.parameter.name in values:
            time = total([atom.time, atom.slope * values[atom.parameter.name]])
            if time < 0:
                raise ValueError(f"{atom.parameter.name} makes a delay {time:g}, but it must be at least 0")
            replacements[atom] = scalar([(DeadTime(time), 1)] if time else [])
    return substituted(node, replacements)


class Response:
    """Evaluates an expression without parameters, which may be improper."""

    def __init__(self, node: Node, dt: Any) -> None:
        self._shape, self._system = node.shape, wired(_in_samples(node, dt), WiringLayout(), {})

    def __call__(self, points: Array) -> Array:
        """Return the values at complex points, shaped (outputs, inputs, points). A pole gives infinity."""
        (matrix, kinds), is_state = self._system, self._system.is_state
        n, (outputs, inputs) = len(kinds), self._shape
        times = np.array([each.time if isinstance(each, DeadTime) else 0.0 for each in kinds])
        A, B, C, D = matrix[:n, :n], matrix[:n, n:].toarray(), matrix[n:, :n], matrix[n:, n:].toarray()
        A, C = (A.toarray(), C.toarray()) if n <= _MOST_DENSE else (A, C)
        values = np.empty((outputs, inputs, len(points)), dtype=complex)
        for k, point in enumerate(points):
            # An integrator obeys s p = q, and a delay p = exp(-s time) q.
            left, right = np.where(is_state, point, 1), np.exp(-point * times)[:, None]
            try:
                if n <= _MOST_DENSE:
                    p = np.linalg.solve(np.diag(left) - right * A, right * B)
                else:
                    p = splu(sparse.csc_array(sparse.diags_array(left) - A * right)).solve(right * B)
            except (np.linalg.LinAlgError, RuntimeError):
                values[:, :, k] = complex(np.inf, np.nan)
                continue
            by_order = (C @ p + D).reshape(outputs, -1, inputs)
            values[:, :, k] = point ** np.arange(by_order.shape[1]) @ by_order
        return values


def whole_samples(time: float, dt: float) -> int | None:
    """Return how many sampling periods a time is, if that number is whole but for rounding."""
    samples = time / dt
    return round(samples) if abs(samples - round(samples)) <= _WHOLE * max(samples, 1) else None


def _redundant(pole: complex) -> RealizationError:
    shown = f"{pole.real:.6g}" if abs(pole.imag) <= 1e-6 * abs(pole) else f"{pole:.6g}"
    return RealizationError(
        f"has an unstable or marginal pole at {shown} that cancels, or that several terms share, in such a "
        "way that it cannot be realized once; factor it out, as in block([[delay(1), delay(2)]]) / s, or "
        "move it a little into the stable region"
    )


def _in_samples(node: Node, dt: Any) -> Node:
    """In discrete time, replace each delay by a power of z."""
    replacements: dict[Node, Node] = {}
    for atom in node.atoms if dt else ():
        if isinstance(atom, DeadTime):
            if atom.parameter:
                raise RealizationError(
                    f"is in discrete time, where each sample of a delay is a state, but the delay in "
                    f"{atom.parameter.name!r} varies; list its values as Scenarios"
                )
            samples = whole_samples(atom.time, dt)
            if samples is None:
                raise RealizationError(
                    f"has a delay of {atom.time:.12g}, which is {atom.time / dt:.12g} samples (dt={dt}); "
                    "round it to whole samples, or write the model in continuous time and call its sample()"
                )
            replacements[atom] = scalar([(VARIABLE, -samples)])
    return substituted(node, replacements) if replacements else node


def _forms(node: Node, discrete: bool) -> Iterator[Node]:
    """Yield an expression, and then other ways to write it, in which more factors may cancel or be shared."""
    yield node
    factored = with_roots_as_factors(node, discrete)
    expanded = substituted(factored, {VARIABLE: scalar([(VARIABLE, 1)])}, multiply_out=True)
    yield from (each for each in dict.fromkeys([factored, expanded]) if each != node)


def _candidates(node: Node) -> Iterator[PortedSystem]:
    """Yield the proper systems that the layouts give, the smallest first."""
    found, degrees = list[PortedSystem](), dict[Node, int]()
    is_mixed = node.is_dynamic and len(node.atoms) > 1
    for poles_first, transposed in product((False, True)[: 1 + is_mixed], (False, True)):
        try:
            system = wired(node, WiringLayout(transposed, poles_first), degrees)
        except RealizationError:
            # An inverse may be regular by its columns, and not by its rows.
            if transposed:
                continue
            raise
        inputs = node.shape[0 if transposed else 1]
        if not highest_derivative(system, inputs):
            system = PortedSystem(system.matrix[:, : len(system.kinds) + inputs], system.kinds)
            found.append(system.dual if transposed else system)
            if len(found) == 1 and len(system.kinds) > _MOST_COMPARED:
                yield found.pop()
    yield from sorted(found, key=lambda each: len(each.kinds))


def _realization(system: PortedSystem, parameters: Sequence[Parameter], order: int) -> Realization:
    """Sort the blocks. The first `order` inputs and outputs become states too."""
    kinds, index = system.kinds, {each.name: k for k, each in enumerate(parameters)}
    if len(kinds) + order > MOST_BLOCKS:
        raise too_large()
    ports = sorted(
        (index[kind.parameter.name], k) for k, kind in enumerate(kinds) if isinstance(kind, Symbol)
    )
    delays = {k: _delay(kind, index) for k, kind in enumerate(kinds) if isinstance(kind, DeadTime)}
    n = len(kinds) + order
    inner = [*range(len(kinds), n), *np.flatnonzero(system.is_state), *(k for _, k in ports), *delays]
    rows, columns = (np.r_[inner, n:end].astype(int) for end in system.matrix.shape)
    whole = system.matrix[rows][:, columns].toarray()
    blocks = Blocks(len(parameters), np.array([owner for owner, _ in ports], int), tuple(delays.values()))
    whole.setflags(write=False)
    return Realization(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:], blocks, tuple(parameters))


def _delay(atom: DeadTime, index: dict[str, int]) -> Delay:
    if atom.parameter is None:
        return Delay(atom.time)
    slope = atom.slope * atom.parameter.radius
    return Delay(atom.shortest + abs(slope), slope, index[atom.parameter.name])
