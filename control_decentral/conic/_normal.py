"""The map P G for given frames P, its adjoint, and solves with its Gram matrix."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._base.arrays import Array
from .._base.memory import TooLargeError
from ._budget import Budget
from ._factor import Solver, SparseFactorization, factor_dense
from ._frames import Congruence, Frame
from ._gram import Term, can_probe, gram_terms, is_structured
from ._local import LocalGram
from ._settings import Settings
from ._stack import Segment, Stack, StackedConstraint

#: A Gram matrix of local terms alone is still factored densely up to this order.
DENSE_ORDER = 300
#: Copies held at once of a dense Gram matrix, and of a vector of rows (Anderson's memory is most of them).
GRAM_COPIES, ROW_COPIES = 3.5, 40
#: Conjugate gradients solve only for a correction, so a loose tolerance is enough.
CG_TOLERANCE, CG_STEPS = 1e-3, 200
#: Their ridge. Where the cost leaves the range of G*, it turns a breakdown into a long step along a ray.
CG_RIDGE = 1e-12


class Framed(NamedTuple):
    """P G for one choice of the frames."""

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    solve: Solver
    #: The frames alone, v -> P v, and their adjoint.
    into: Callable[[Array], Array]
    out_of: Callable[[Array], Array]


class NormalEquations:
    """Builds `Framed` maps for one problem, by whichever route suits its operators."""

    def __init__(self, stack: Stack, settings: Settings, deadline: float) -> None:
        self._stack = stack
        self._budget = Budget(settings, deadline, f"A problem of {stack.unknowns} unknowns")
        self._sparse: SparseFactorization | None = None
        self.matrix_free = stack.columns is None and not all(map(can_probe, stack.members))
        if stack.columns is not None or self.matrix_free:
            return
        try:
            self._prepare()
        except TooLargeError:
            # Products alone still serve sGS. Structured operators need the full metric, so they are refused.
            if settings.method == "interior" or any(map(is_structured, stack.members)):
                raise
            self._terms: dict[int, list[Term]] = {}
            self.matrix_free = True

    def _prepare(self) -> None:
        stack, budget = self._stack, self._budget
        budget.take(ROW_COPIES * stack.size)
        self._terms = {
            member.index: gram_terms(member, stack.row_scale[member.rows], budget) for member in stack.members
        }
        terms = [term for terms in self._terms.values() for term in terms]
        places = [term.unknowns for term in terms if term.unknowns is not None]
        if stack.unknowns <= DENSE_ORDER or not places or len(places) < len(terms):
            budget.take(GRAM_COPIES * stack.unknowns**2)
        else:
            self._sparse = SparseFactorization(places, stack.unknowns, budget)

    def __call__(self, frames: list[Frame]) -> Framed:
        """Factor the Gram matrix for one frame a segment."""
        stack = self._stack
        pairs = [(frame, segment.rows) for frame, segment in zip(frames, stack.segments, strict=True)]

        def into(v: Array) -> Array:
            return np.concatenate([frame.apply(v[..., rows]) for frame, rows in pairs], axis=-1)

        def out_of(v: Array) -> Array:
            return np.concatenate([frame.adjoint(v[rows]) for frame, rows in pairs])

        if stack.columns is not None:
            columns = into(stack.columns)
            return Framed(columns.T.dot, columns.dot, factor_dense(columns @ columns.T), into, out_of)

        def forward(x: Array) -> Array:
            self._budget.check_time()
            return into(stack.forward(x))

        def adjoint(v: Array) -> Array:
            self._budget.check_time()
            return stack.adjoint(out_of(v))

        if self.matrix_free:
            gram = LinearOperator(
                (stack.unknowns,) * 2, lambda x: adjoint(forward(x)) + CG_RIDGE * x, dtype=float
            )
            return Framed(forward, adjoint, lambda b: _conjugate_gradients(gram, b), into, out_of)
        solve, scale = self._factor(frames), stack.column_scale
        return Framed(forward, adjoint, lambda right: solve(right / scale) / scale, into, out_of)

    def _factor(self, frames: list[Frame]) -> Solver:
        d = self._stack.unknowns
        if self._sparse:
            return self._sparse(lambda: self._shares(frames))
        gram = np.zeros((d, d))
        for share in self._shares(frames):
            if isinstance(share, LocalGram):
                places = share.unknowns[:, :, None] * d + share.unknowns[:, None, :]
                np.add.at(gram.ravel(), places.ravel(), share.values.ravel())
            else:
                gram += share
        return factor_dense(gram, self._budget.check_time)

    def _shares(self, frames: list[Frame]) -> Iterator[Any]:
        """Yield the parts of the Gram matrix one at a time, so that they are never all held."""
        for frame, segment in zip(frames, self._stack.segments, strict=True):
            for member in segment.members:
                own = _share(frame, segment, member)
                for term in self._terms[member.index]:
                    self._budget.check_time()
                    yield term.compute(own)


def _share(frame: Frame, segment: Segment, member: StackedConstraint) -> Frame:
    """Return the part of a segment's frame that acts on one member."""
    if not isinstance(frame, Congruence) or len(segment.members) == 1:
        return frame
    first, last = (
        (row - segment.rows.start) // frame.P[0].size for row in (member.rows.start, member.rows.stop)
    )
    return Congruence(frame.P[first:last])


def _conjugate_gradients(gram: LinearOperator, right: Array) -> Array:
    return cg(gram, right, rtol=CG_TOLERANCE, maxiter=CG_STEPS)[0]
