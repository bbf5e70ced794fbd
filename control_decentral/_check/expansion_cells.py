"""A proof by expansions: each part of the set is halved into a few cells, and each cell has its own."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from .._base.arrays import Array
from .._loop.affine import enclosure, undelayed_lfts
from .._loop.condition import Condition
from .._loop.lft import Lft
from .._loop.loops import LoopSet
from .checking import REJECTED, Checking, Rejection
from .expansion import Expansion, ExpansionInequality, fits, prepared
from .ledger import Ledger

#: In depth-first order: a parameter that is halved, the tree of its lower half, and that of its upper half.
Tree: TypeAlias = tuple[int | Expansion, ...]


@dataclass(frozen=True, eq=False)
class ExpansionProof:
    """One tree for each part of the set. The `variance` that it claims leaves room for another's rounding."""

    condition: Condition
    trees: tuple[Tree, ...]
    variance: float


def check_expansions(loops: LoopSet, proof: ExpansionProof, checking: Checking) -> float | Rejection:
    """See that the cells tile the set, and test each one's inequality."""
    lfts, condition, ledger = undelayed_lfts(loops), proof.condition, checking.ledger or Ledger()
    if not lfts or len(lfts) != len(proof.trees):
        return REJECTED
    for lft, tree in zip(lfts, proof.trees, strict=True):
        if (cells := _leaves(lft, tree)) is None:
            return REJECTED
        for ends, cell in cells:
            if (affine := enclosure(lft, *ends)) is None or not fits(affine, condition, cell):
                return REJECTED
            inequality = ExpansionInequality(prepared(affine, condition, cell), condition, cell)
            variance = ledger.variance(inequality, checking.executor, checking.report)
            if variance is None or not variance <= proof.variance:
                return REJECTED
    return proof.variance


def whole_box(lft: Lft) -> Array:
    """Return the lower and the upper ends of the parameters, as two rows."""
    return np.repeat([[-1.0], [1.0]], lft.blocks.parameters, axis=1)


def halves(ends: Array, parameter: int) -> list[Array]:
    """Return the ends of a cell's lower and upper half."""
    lower, upper = ends.copy(), ends.copy()
    lower[1, parameter] = upper[0, parameter] = ends[:, parameter].mean()
    return [lower, upper]


def _leaves(lft: Lft, tree: Tree) -> list[tuple[Array, Expansion]] | None:
    """Return the ends of each cell, or None unless they tile the box. A proof cannot name its own."""
    pending, found = [whole_box(lft)], []
    for node in tree:
        if not pending:
            return None
        if isinstance(node, Expansion):
            found.append((pending.pop(), node))
        elif 0 <= node < lft.blocks.parameters:
            pending += halves(pending.pop(), node)[::-1]
        else:
            return None
    return None if pending else found
