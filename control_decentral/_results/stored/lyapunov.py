"""The proofs by Lyapunov matrices as plain data."""

import operator
from typing import Any

import numpy as np
from scipy import sparse

from ..._check.cells import Cell, CellProof
from ..._check.proof import Dependence, Proof, Relaxation
from ..._loop.condition import Condition
from ..._loop.loops import LoopSet
from .arrays import (
    Data,
    dump_matrices,
    dump_matrix,
    expect,
    load_array,
    load_indices,
    load_matrices,
    load_matrix,
)


def dump_common(proof: Proof) -> Data:
    """Return the matrix, with any multipliers or slopes."""
    extras = {"relaxation": proof.relaxation, "dependence": proof.dependence}
    return {"W": dump_matrix(proof.W)} | {key: each and dump_matrices(each) for key, each in extras.items()}


def load_common(data: Data, condition: Condition, loops: LoopSet) -> Proof:
    """Undo `dump_common`."""
    n = loops.hulls[0].order
    relaxation = dependence = None
    if data["relaxation"]:
        *factors, owners, multipliers = data["relaxation"]
        b, c = load_matrices(factors, "nk nk", n=n)
        expect(sparse.issparse(b) and sparse.issparse(c), "sparse factors")
        owners = load_indices(owners, len(loops.plants.names), b.shape[1])
        relaxation = Relaxation(b, c, owners, load_array(multipliers, len(condition.region.M), len(owners)))
    if data["dependence"]:
        slopes, slack = data["dependence"]
        dependence = Dependence(load_array(slopes, None, n, n), load_array(slack, 2 * n, n))
    return Proof(condition, load_matrix(data["W"], n, n), relaxation, dependence)


def dump_cells(proof: CellProof) -> Data:
    """Return the trees, and the bases of stiff pieces."""
    trees = [[*map(_dump_node, tree)] for tree in proof.trees]
    return {"trees": trees, "bases": [[index, T] for index, T in proof.bases.items()]}


def load_cells(data: Data, condition: Condition, loops: LoopSet) -> CellProof:
    """Undo `dump_cells`."""
    trees = tuple(tuple(map(_load_node, tree)) for tree in data["trees"])
    bases = {index: load_array(T, *[loops.pieces[index].order] * 2) for index, T in data.get("bases", [])}
    return CellProof(condition, trees, bases)


def _dump_node(node: Any) -> Any:
    return {"W": node.W, "transposed": node.transposed} if isinstance(node, Cell) else [*map(int, node)]


def _load_node(data: Any) -> Any:
    if isinstance(data, dict):
        # The matrices of a large cell are kept in single precision, and the check widens them.
        dtype = np.float32 if data["W"].dtype == np.float32 else np.float64
        return Cell(load_array(data["W"], None, None, None, dtype=dtype), bool(data["transposed"]))
    factor, first, last = map(operator.index, data)
    return factor, first, last
