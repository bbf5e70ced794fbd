"""The checks of the proofs by Lyapunov matrices: one for a whole hull, or some for each cell."""

from contextlib import closing
from functools import partial

import numpy as np

from .._base.workers import results
from .._loop.loops import LoopSet
from .cells import CellInequality, CellProof, leaves
from .checking import REJECTED, Checking, Rejection
from .corners import CornerPass
from .inequality import VertexInequality
from .proof import Proof


def check_common(loops: LoopSet, proof: Proof, checking: Checking) -> float | Rejection:
    """Test the inequality at every vertex."""
    if len(loops.hulls) != 1 or not loops.has_vertices:
        return REJECTED
    inequality = VertexInequality(loops.hulls[0], proof)
    if not inequality.admissible:
        return REJECTED
    work, done, found = CornerPass(inequality), 0, []
    passes = results(work, work.chunks, checking.executor, lambda: checking.report(done, inequality.count))
    with closing(passes) as chunks:
        for failed in chunks:
            done = min(done + work.chunks.step, inequality.count)
            found.append(failed)
            # From a few corners of a box, a local search finds the worst.
            if len(failed) and inequality.pencil is not None:
                break
    failed = np.concatenate(found)
    if done < inequality.count or len(failed):
        return Rejection(inequality, failed)
    return inequality.variance() if proof.condition.bounds_variance else np.inf


def check_cells(loops: LoopSet, proof: CellProof, checking: Checking) -> float | Rejection:
    """See that the cells tile the set, and test each one's coefficients."""
    cells = leaves(loops, proof) if loops.has_vertices else None
    if cells is None:
        return REJECTED
    unchecked = [cell for cell in cells if checking.ledger is None or cell not in checking.ledger]
    if not all(cell.admissible for cell in unchecked):
        return REJECTED
    items = [(index, chunk) for index, cell in enumerate(unchecked) for chunk in cell.chunks]
    if not checking.all_pass(partial(_holds, unchecked), items):
        return REJECTED
    return max(float(cell.variances().max()) for cell in cells) if proof.condition.bounds_variance else np.inf


def _holds(cells: list[CellInequality], item: tuple[int, range]) -> bool:
    return cells[item[0]].holds(item[1])
