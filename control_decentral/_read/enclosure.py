"""Any set of plants as models, which can take a controller's dead times and derivatives as further blocks."""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.numerics import flushed
from .._loop.bernstein import as_monomials
from .._loop.layout import laid_out
from .._loop.plant import Plant
from .._loop.realization import Parameter
from .._loop.sets import NOMINAL, PADE_ORDERS, BoxSet, ModelSet, Patch, Ported, VertexSet, model_set, pieces
from .._realize.models import expression as ex
from .._realize.models.realize import realized_with_states
from .._spec.model import Model, Parts, refusals
from .problem import Problem

#: The start of the name of a polytope's parameter.
_TOWARDS = "step towards "


class Member(NamedTuple):
    """A connected part of a set with its name, and a model laid out like the user's system."""

    name: str
    plants: ModelSet
    model: Model


#: A sum of plants, each times a scalar expression, and the parameters of those.
_Sum = tuple[list[tuple[ex.Node, Plant]], list[Parameter]]


def members_of(problem: Problem) -> list[Member]:
    """Return the parts of a set. For a black box they are its nominal plant and the pieces of its cover."""
    plants = problem.task.plants
    if problem.family is None:
        names = plants.names if len(plants.parts) > 1 else [NOMINAL]
        parts = zip(names, plants.parts, problem.models, problem.systems, strict=False)
        return [
            Member(name, part, model)
            if model and isinstance(part, ModelSet)
            else _member(name, _sum(part), system, problem)
            for name, part, model, system in parts
        ]
    cover = [each for each in pieces(plants) if not isinstance(each, Patch) or each.degrees]
    sums: dict[str, _Sum] = {NOMINAL: ([(ex.constant(1.0), plants.nominal)], [])}
    sums |= {
        f"piece {k + 1} of the cover": _of_patch(each, problem.family.names)
        if isinstance(each, Patch)
        else _sum(each)
        for k, each in enumerate(cover)
    }
    return [_member(name, each, problem.systems[0], problem) for name, each in sums.items()]


def weights_of_vertices(steps: dict[str, float]) -> dict[str, float]:
    """Turn the values of a polytope's parameters into the weights of its vertices."""
    reached = np.cumprod([1.0, *steps.values(), 0.0])
    weights = zip([NOMINAL, *steps], (reached[:-1] - reached[1:]).tolist(), strict=True)
    return {name.removeprefix(_TOWARDS): weight for name, weight in weights if weight > 0}


def _sum(part: Any) -> _Sum:
    one, nominal = ex.constant(1.0), part.nominal.in_form(False)
    if isinstance(part, BoxSet):
        parameters = [Parameter(name, 0.0, -1.0, 1.0, 0.0, 1.0) for name in part.names]
        (n, m), zero = nominal.B2.shape, nominal.map(np.zeros_like)
        directions = (part.directions[[k]].toarray().reshape(n, n + m) for k in range(len(parameters)))
        moves = [zero._replace(A=each[:, :n], B2=each[:, n:]) for each in directions]
        return [(one, nominal), *zip(map(_symbol, parameters), moves, strict=True)], parameters
    assert isinstance(part, VertexSet)
    # V0 + t1 (V1 - V0 + t2 (V2 - V1 + ...)) runs through the hull as each t runs from 0 to 1.
    others = [k for k, name in enumerate(part.names) if name != NOMINAL] if part.count > 1 else []
    parameters = [Parameter(_TOWARDS + part.names[k], 0.0, 0.0, 1.0, 0.5, 0.5) for k in others]
    vertices = [nominal, *(part.take(np.array([k])).pick(0) for k in others)]
    terms: list[tuple[ex.Node, Plant]] = [(one, nominal)]
    for parameter, (before, after) in zip(parameters, pairwise(vertices), strict=True):
        terms.append(
            (ex.multiplied(terms[-1][0], _symbol(parameter)), Plant(*map(np.subtract, after, before)))
        )
    return terms, parameters


def _of_patch(patch: Patch, names: Sequence[str]) -> _Sum:
    """Return a patch's polynomial in monomials, and a further parameter for the slack of each entry."""
    moving, nominal = np.flatnonzero(patch.degrees).tolist(), patch.nominal.in_form(False)
    parameters = [Parameter(f"share of {names[k]}", 0.0, -1.0, 1.0, 0.0, 1.0) for k in moving]
    degrees, zero = [patch.degrees[k] for k in moving], nominal.map(np.zeros_like)
    change = reduce(np.kron, map(as_monomials, degrees))
    stacks = {name: _combined(change, each) for name, each in patch.stacks.items()}
    terms = list[tuple[ex.Node, Plant]]()
    for k, powers in enumerate(product(*(range(degree + 1) for degree in degrees))):
        monomial = ex.scalar(zip(map(ex.Symbol, parameters), powers, strict=True))
        terms.append(
            (monomial, (zero if k else nominal)._replace(**{name: each[k] for name, each in stacks.items()}))
        )
    for name, slack in patch.slack.items():
        for i, j in zip(*slack.nonzero(), strict=True):
            parameters.append(Parameter(f"slack of {name}[{i}, {j}]", 0.0, -1.0, 1.0, 0.0, 1.0))
            entry = np.zeros_like(slack)
            entry[i, j] = slack[i, j]
            terms.append((_symbol(parameters[-1]), zero._replace(**{name: entry})))
    return terms, parameters


def _combined(weights: Array, stack: Array) -> Array:
    """Return weighted sums of a stack, without what rounding leaves of terms that cancel."""
    return flushed(np.tensordot(weights, stack, 1), np.tensordot(abs(weights), abs(stack), 1))


def _symbol(parameter: Parameter) -> ex.Node:
    return ex.scalar([(ex.Symbol(parameter), 1)])


def _member(name: str, given: _Sum, system: Any, problem: Problem) -> Member:
    (terms, parameters), task = given, problem.task
    plants = [plant.in_form(False) for _, plant in terms]

    def total(matrices: Sequence[Array]) -> ex.Node:
        return ex.added(
            [ex.multiplied(each, ex.constant(M)) for (each, _), M in zip(terms, matrices, strict=True)]
        )

    with refusals("uncertainty"):
        found = realized_with_states(
            total([_whole(each.joined()) for each in plants]), plants[0].order, parameters
        )
    ported = Ported(Plant.split(*found[:4], plants[0]), found.blocks)
    # A layout keeps some of the system's own entries, which belong to the constant term alone.
    own, *moved = (_whole(laid_out(each, system, task.layout)[:4]) for each in plants)
    kept = _whole(laid_out(plants[0].map(np.zeros_like), system, task.layout)[:4])
    names = (tuple(each) for each in (system.input_labels, system.output_labels, system.state_labels))
    by_name = {each.name: each for each in parameters}
    model = Model(Parts(total([own, *(each - kept for each in moved)]), by_name, system.dt, *names))
    return Member(name, model_set(ported, tuple(parameters), task.plants.dt, PADE_ORDERS[0]), model)


def _whole(matrices: Sequence[Array]) -> Array:
    A, B, C, D = matrices
    return np.block([[A, B], [C, D]])
