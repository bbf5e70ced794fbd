"""Large sparse inequalities, split over cliques.

A matrix with a chordal pattern is positive semidefinite exactly if it is a sum of such matrices on the
cliques. The entries that two cliques share become extra unknowns.
"""

import numpy as np
import pylops
from scipy import sparse

from .._base.arrays import Array, khatri_rao
from .._base.memory import require_memory
from ..conic import Constraint, PSDCone, Settings
from ..conic._local import INDEX_COPIES
from ..conic._normal import ROW_COPIES
from ..operators._packing import Packing
from .cliques import Cliques
from .inequalities import Lmi
from .subject import Subject
from .unknowns import readers

#: Below this many states, or above this share of nonzeros, the dense path is the faster.
FEW_STATES, DENSE_SHARE = 48, 0.25


def is_worthwhile(subject: Subject, mask: Array, groups: Array) -> bool:
    """Whether the cliques of the Lyapunov inequality promise less work than its dense form."""
    n, count = len(groups), groups.max() + 1
    if n < FEW_STATES:
        return False
    A, B1, B2 = subject.sizes(True)[:3]
    if A.nnz > DENSE_SHARE * n**2:
        return False
    members = sparse.csr_array((np.ones(n), (np.arange(n), groups)), shape=(n, count))
    inputs, read = readers(mask, groups)
    moved = (
        A @ members
        + members
        + B2 @ sparse.csr_array((np.ones(len(read)), (inputs, read)), (len(mask), count))
    )
    pattern = moved @ (moved if subject.discrete else members).T + B1 @ B1.T
    if pattern.nnz > DENSE_SHARE * n**2:
        return False
    unknowns = float(((np.bincount(groups) + np.bincount(read, minlength=count)) ** 2).sum()) / 2
    return _saves_work([Cliques(pattern)], [n], unknowns)


def _saves_work(cliques: list[Cliques], orders: list[int], unknowns: float) -> bool:
    """Compare rough operation counts of one interior-point iteration. A clique has about size^2 unknowns."""
    dense = sum(100.0 * order**3 + 100 * unknowns**2 for order in orders) + unknowns**3 / 12
    return bool(sum((each.sizes.astype(float) ** 6).sum() for each in cliques) < dense)


def split_over_cliques(
    conditions: list[tuple[list[Lmi], int]], packing: Packing, settings: Settings
) -> tuple[list[Constraint], int] | None:
    """Return the constraints and the count of their unknowns, the packing's first.

    Each condition is its inequality at each vertex, and the place of the unknown that its column multiplies.
    Return None if a requirement or a relaxation has made the cliques dearer than the dense form.
    """
    d, orders = packing.size, [lmis[0].offset.shape[0] for lmis, _ in conditions]
    all_entries = [[_entries(lmi, packing, place) for lmi in lmis] for lmis, place in conditions]
    all_cliques, pieces = [], []
    for entries, order in zip(all_entries, orders, strict=True):
        rows, columns = (np.concatenate([each[k] for each in entries]) for k in (0, 1))
        all_cliques.append(Cliques(sparse.csr_array((np.ones(len(rows)), (rows, columns)), (order, order))))
    if not _saves_work(all_cliques, orders, d):
        return None
    floats = sum(len(entries) * _floats(each) for entries, each in zip(all_entries, all_cliques, strict=True))
    largest = max(each.sizes.max() for each in all_cliques)
    require_memory(
        floats, settings.memory_limit, f"The design over cliques of up to {largest} rows", at_least=True
    )
    for entries, cliques in zip(all_entries, all_cliques, strict=True):
        overlaps = cliques.overlaps()
        for rows, columns, unknowns, values in entries:
            slots = np.r_[cliques.slots(rows, columns), cliques.slots(columns, rows)]
            matrix = sparse.csr_array(
                (np.tile(values, 2), (slots, np.tile(unknowns, 2))), (cliques.total, d + 1)
            )
            pieces.append((cliques, matrix, overlaps))
    matrix = sparse.vstack([matrix for _, matrix, _ in pieces], "csr")
    offset = matrix[:, [d]].toarray().ravel()
    matrix = sparse.hstack([matrix[:, :d], sparse.block_diag([each for *_, each in pieces], "csr")], "csr")
    by_size: dict[int, list[Array]] = {}
    start = 0
    for cliques, *_ in pieces:
        for size, _, slots in cliques.batches():
            by_size.setdefault(size, []).append(np.arange(start + slots.start, start + slots.stop))
        start += cliques.total
    batches = [(size, np.concatenate(slots)) for size, slots in by_size.items()]
    return [
        Constraint(pylops.MatrixMult(matrix[slots]), PSDCone(size, len(slots) // size**2), offset[slots])
        for size, slots in batches
    ], matrix.shape[1]


def _floats(cliques: Cliques) -> float:
    """Return the numbers that the solver holds for one vertex, before any fill."""
    pairs = cliques.sizes * (cliques.sizes + 1.0) / 2
    return float(ROW_COPIES * cliques.total + INDEX_COPIES * pairs @ pairs)


def _entries(lmi: Lmi, packing: Packing, place: int) -> list[Array]:
    """Return the row, column, unknown and value of each entry of H, where the inequality is H + H' >= 0.

    The offset counts as one more unknown, after the packing's.
    """
    d = packing.size
    # Unknown k stands for weight * (e_i e_j' + e_j e_i'), so each term gives U[:, i] T[:, j]' both ways.
    i, j = np.r_[packing.rows, packing.columns], np.r_[packing.columns, packing.rows]
    parts = []
    for U, T in lmi.terms:
        outer = khatri_rao(sparse.csc_array(U)[:, i], sparse.csc_array(T)[:, j]).tocoo()
        unknowns = outer.col % d
        parts.append((*np.divmod(outer.row, T.shape[0]), unknowns, outer.data * packing.weights[unknowns]))
    for matrix, unknown in ((lmi.offset, d), (lmi.column, place)):
        if matrix is not None:
            constant = matrix.tocoo()
            parts.append((constant.row, constant.col, np.full(constant.nnz, unknown), constant.data / 2))
    *indices, values = map(np.concatenate, zip(*parts, strict=True))
    return [each[values != 0] for each in (*indices, values)]
