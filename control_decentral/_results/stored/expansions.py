"""A proof by expansions as plain data."""

import operator
from typing import Any

import numpy as np
from scipy import sparse

from ..._check.expansion import Expansion
from ..._check.expansion_cells import ExpansionProof
from ..._loop.affine import Dyads
from ..._loop.condition import Condition
from ..._loop.loops import LoopSet
from .arrays import Data, dump_matrices, expect, load_array, load_indices, load_matrices


def dump_expansions(proof: ExpansionProof) -> Data:
    """Return the trees and the variance."""
    return {"trees": [[*map(_dump_node, tree)] for tree in proof.trees], "variance": float(proof.variance)}


def load_expansions(data: Data, condition: Condition, loops: LoopSet) -> ExpansionProof:
    """Undo `dump_expansions`."""
    trees = tuple(tuple(map(_load_node, tree)) for tree in data["trees"])
    return ExpansionProof(condition, trees, float(data["variance"]))


def _dump_node(node: int | Expansion) -> Any:
    if not isinstance(node, Expansion):
        return int(node)
    pivots = np.array([node.pivots.real, node.pivots.imag])
    return node._asdict() | {"dyads": dump_matrices(node.dyads), "pivots": pivots}


def _load_node(data: Any) -> int | Expansion:
    if not isinstance(data, dict):
        return operator.index(data)
    *factors, owners = data["dyads"]
    b, c = load_matrices(factors, "rk ck")
    expect(sparse.issparse(b) and sparse.issparse(c), "sparse factors")
    units, (real, imaginary) = load_array(data["units"], None), load_array(data["pivots"], 2, None)
    return Expansion(
        Dyads(b, c, load_indices(owners, np.inf, b.shape[1])),
        bool(data["transposed"]),
        units,
        load_array(data["W"], len(units), len(units)),
        real + 1j * imaginary,
        load_array(data["metric"], None, len(units)),
    )
