"""The unstable and marginal roots of an expression's polynomials become factors, which terms can share.

python-control multiplies its denominators out, so the copies of a pole agree only to rounding.
"""

import numpy as np

from ..._base.arrays import Array
from ..chains import quotient
from ..elements import COEFFICIENT_ERROR
from ..poles import find_poles, not_stable
from .expression import VARIABLE, Node, Table, multiplied, polynomial, raised, scalar, substituted


def with_roots_as_factors(node: Node, discrete: bool) -> Node:
    """Return the expression with one factor for each such root, wherever it occurs."""
    found = {each: coefficients for each in _nodes(node) if (coefficients := _coefficients(each)) is not None}
    poles = find_poles([each / each[0] for each in found.values()], COEFFICIENT_ERROR) if found else []
    poles = [pole for pole in poles if not_stable(pole.value, discrete) and pole.counts.sum() > 1]
    replacements: dict[Node, Node] = {VARIABLE: scalar([(VARIABLE, 1)])}
    for k, (each, rest) in enumerate(found.items()):
        shared: Node = scalar([])
        for pole in (pole for pole in poles if pole.counts[k]):
            factor, count = np.poly(pole.roots).real, int(pole.counts[k])
            shared = multiplied(shared, raised(polynomial(factor.tolist()), count))
            for _ in range(count):
                rest = quotient(rest, factor)
            replacements[each] = multiplied(shared, polynomial(rest.tolist()))
    return substituted(node, replacements) if poles else node


def _nodes(root: Node) -> list[Node]:
    """Return the nodes in which the variable occurs, each once."""
    found, waiting = dict[Node, None](), [root]
    while waiting:
        node = waiting.pop()
        if node.is_dynamic and node not in found:
            found[node] = None
            waiting += node.children
    return list(found)


def _coefficients(node: Node) -> Array | None:
    """Return those of a polynomial in the variable alone, with the highest power first; else None."""
    if not isinstance(node, Table) or node.shape != (1, 1) or set(node.children) != {VARIABLE}:
        return None
    terms = {dict(monomial).get(VARIABLE, 0): entries[0, 0] for monomial, entries in node.terms.items()}
    return np.array([terms.get(k, 0.0) for k in range(max(terms), -1, -1)]) if min(terms) >= 0 else None
