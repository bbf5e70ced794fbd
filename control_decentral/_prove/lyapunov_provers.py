"""The provers that look for Lyapunov matrices: on cells of the set, or one for all of it."""

from .._call.run import SHORT_OF_MEMORY
from .._check.ledger import Ledger
from .._check.verify import Verified
from .cells import GOAL, CellOutcome, CellSearch, is_affordable
from .common import CommonSearch
from .expansion import has_many_parameters
from .prover import Finding, Request
from .sparse_cells import LargeSearch, fits, is_large

#: Under a time limit, this share of what is left is kept for checking the cells that were found.
CHECKING_SHARE = 0.5
#: Semidefinite programs seldom beat a proof that has come within this factor of the worst cost.
NEAR = 1.5
#: Around a controller with states, an affine matrix is too slow a gamble past this many active vertices.
AFFINE_VERTICES = 32


class KnownMatrix:
    """A multiple of the matrix that proved a similar loop. It takes no search, so a time limit spares it."""

    def applies(self, request: Request, found: Finding) -> bool:
        """Under a time limit."""
        return bool(request.known and request.run.settings.time_limit) and _is_one_hull(request)

    def prove(self, request: Request) -> Finding:
        """Return the first known proof that passes."""
        return Finding(_common_search(request).reused(request.known))


class SparseCell:
    """Few cells with single-precision Gramians."""

    def applies(self, request: Request, found: Finding) -> bool:
        """To the cost of large sparse loops with few constant parameters."""
        if not (request.constant and request.condition.is_cost and request.loops.has_vertices):
            return False
        return is_large(request.own) and fits(request.own, request.run.settings.memory_limit)

    def prove(self, request: Request) -> Finding:
        """Search for the cells."""
        search = LargeSearch(request.own, request.condition, request.run, request.highest)
        return _checked(request, search.search(), search.ledger)


class Cells:
    """Cells with a Lyapunov matrix at each corner."""

    def applies(self, request: Request, found: Finding) -> bool:
        """To any condition, with few constant parameters."""
        if not (request.constant and request.loops.has_vertices):
            return False
        has_room = is_affordable(request.own, request.run.settings.memory_limit)
        request.run.note(SHORT_OF_MEMORY if not has_room and is_affordable(request.own) else "")
        return has_room

    def prove(self, request: Request) -> Finding:
        """Search for the cells."""
        run = request.run
        with run.keeping(CHECKING_SHARE):
            tiling = CellSearch(request.own, request.condition, run, request.highest).search()
        return _checked(request, tiling)


class CommonMatrix:
    """One Lyapunov matrix for a whole hull. It alone covers parameters that vary in time."""

    def applies(self, request: Request, found: Finding) -> bool:
        """To one hull, unless a proof for constant parameters has left it little chance."""
        if not _is_one_hull(request):
            return False
        if not (request.constant and found.verified):
            return True
        is_near = found.bound < NEAR * request.highest and request.loops.controller.order > 0
        return not (is_near or has_many_parameters(request.loops.plants) or is_large(request.own))

    def prove(self, request: Request) -> Finding:
        """Solve a semidefinite program."""
        search = _common_search(request)
        verified = search.common(request.known)
        request.active.indices = search.working
        return _judged(request, verified)


class AffineMatrix(CommonMatrix):
    """A Lyapunov matrix that is affine in the plant. It serves polytopes, whose cells are slow to shrink."""

    def applies(self, request: Request, found: Finding) -> bool:
        """To the cost, where the parameters are constant and one matrix was worth a try."""
        active = request.active.indices
        is_slow = request.loops.controller.order and active is not None and len(active) > AFFINE_VERTICES
        if not (request.constant and request.condition.is_cost) or (found.verified and is_slow):
            return False
        return super().applies(request, found)

    def prove(self, request: Request) -> Finding:
        """Solve a semidefinite program."""
        return _judged(request, _common_search(request).affine())


def _is_one_hull(request: Request) -> bool:
    return request.loops.has_vertices and len(request.loops.plants.parts) == 1


def _common_search(request: Request) -> CommonSearch:
    return CommonSearch(request.loops, request.condition, request.run, request.active.indices, request.groups)


def _judged(request: Request, verified: Verified | None) -> Finding:
    is_near = verified is not None and verified.bound <= request.highest * (1 + GOAL)
    return Finding(verified, tight=request.constant and is_near)


def _checked(request: Request, tiling: CellOutcome, ledger: Ledger | None = None) -> Finding:
    outcome = tiling.proof and request.run.verify(request.loops, [tiling.proof], ledger)
    verified = outcome if isinstance(outcome, Verified) else None
    if tiling.refuted or (tiling.tight and verified):
        return Finding(verified, tiling.worst, tiling.refuted, tight=verified is not None)
    limit = tiling.limit or "rounding"
    note = f"The proof by cells was stopped by {limit}, so the bound may be well above the worst cost."
    return Finding(verified, tiling.worst, note=note, is_marginal=not tiling.limit)
