"""Proofs by one Lyapunov matrix for a whole hull, by the tightest route that the problem's size allows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.arrays import Array, scaled
from .._base.lyapunov import Lyapunov, change
from .._base.memory import TooLargeError
from .._call.run import SHORT_OF_MEMORY, Run
from .._check.proof import Proof
from .._check.verify import AnyProof, Verified
from .._lmi.chordal import is_worthwhile
from .._lmi.program import Candidate, CommonProgram, Padding, Program
from .._lmi.retries import first_padding, solve_accurately
from .._lmi.scale import MeanPlant, Scale, rough_scale
from .._lmi.subject import ClosedLoops
from .._lmi.unknowns import block_lift
from .._lmi.working_set import first_vertices, least_multiple
from .._loop.condition import Condition, Variance, cost_condition
from .._loop.loops import LoopSet
from .._measure.exact import units_of
from ..conic._settings import for_method
from .affine import AffineProgram, can_depend
from .span import SpanProgram, relaxed_floats, relaxed_proofs

#: A dense Lyapunov matrix is searched for up to this many states: the work grows with the sixth power.
DENSE_STATES = 64
#: Past that, a block-diagonal one is, up to this many unknowns unless the problem is sparse.
BLOCK_UNKNOWNS = 3000
#: Gramians take cubic work. They are used up to this many states.
GRAMIAN_STATES = 600
#: A span leaves the inequalities little room, so it gets this much more padding and tolerance.
SPAN_EASE = 30.0


class TooManyUnknownsError(TooLargeError):
    """A semidefinite program would take too long, however much memory there is."""


class CommonSearch:
    """Searches for proofs of one condition.

    `working` are the vertices that were active, here or in an earlier search. `groups` label the states by
    the blocks of a Lyapunov matrix that is too large to be dense.
    """

    def __init__(
        self, loops: LoopSet, condition: Condition, run: Run, working: Array | None, groups: Array | None
    ) -> None:
        self._loops, self._wanted, self._run, self._groups = loops, condition, run, groups
        # A limit on a variance is proved by making that variance's bound as low as it goes.
        self.condition = replace(condition, measure=Variance()) if condition.bounds_variance else condition
        self.subject, self.settings = ClosedLoops(loops, condition), for_method(run.settings, "interior")
        fits = working is not None and working.max() < self.subject.count and not self.subject.relaxed
        self.working = working if fits and working is not None else first_vertices(self.subject)

    def common(self, known: Sequence[AnyProof]) -> Verified | None:
        """Return the proof with the lowest bound, or the first of a condition that has none."""
        if (self.subject.relaxed and self.subject.hull.varying) or not self.is_plausible():
            return None
        best = None
        for found in self._proofs([each for each in known if self._may_serve(each)]):
            if found and not self._wanted.is_cost:
                return found
            if found and (best is None or found.bound < best.bound):
                best = found
        return best

    def reused(self, known: Sequence[AnyProof]) -> Verified | None:
        """Return the first known proof of which a multiple passes. That takes no search."""
        if self.subject.relaxed and self.subject.hull.varying:
            return None
        given = (each for each in known if isinstance(each, Proof) and self._may_serve(each))
        return next(filter(None, map(self._checked, given)), None)

    def affine(self) -> Verified | None:
        """Return a proof of a variance by a matrix that is affine in the parameters."""
        if not (self._wanted.is_cost and can_depend(self.subject.hull) and self.is_plausible()):
            return None
        if (scale := self.scale()) is None:
            return None
        return self._solved(
            partial(AffineProgram, self.subject, self.condition, settings=self.settings), scale
        )

    def scale(self) -> Scale | None:
        """Return the sizes of the signals; None if the loop in the middle is unstable."""
        subject = (
            self.subject
            if self.condition.noisy
            else ClosedLoops(self._loops, cost_condition(self._loops.discrete))
        )
        large = subject.order > GRAMIAN_STATES
        units = units_of(subject.hull.sizes(large or subject.hull.is_sparse))
        if large:
            return rough_scale(subject.mean(True), units)
        return MeanPlant(subject.mean(False), subject.discrete, units).scale()

    def is_plausible(self) -> bool:
        """Whether the poles of the working vertices lie in the condition's region, as they must."""
        subject = self.subject
        if subject.order > GRAMIAN_STATES:
            return bool(np.isfinite(subject.hull.sizes(True).X.sum()))
        X = subject.mean(False).A if subject.relaxed else subject.take(self.working).A
        return bool(
            np.isfinite(X).all() and self.condition.contains(np.linalg.eigvals(X) + subject.discrete).all()
        )

    def program(self, scale: Scale, padding: Padding) -> CommonProgram:
        """Return the search for one Lyapunov matrix: dense if that is affordable, else block diagonal."""
        n = self.subject.order
        groups, as_sparse, unread = np.zeros(n, int), False, np.zeros((0, n), bool)
        if n > DENSE_STATES:
            if self._groups is None or len(self._groups) != n:
                raise TooManyUnknownsError(
                    "the loop is too large for a dense Lyapunov matrix, and has no blocks"
                )
            groups, as_sparse = self._groups, is_worthwhile(self.subject, unread, self._groups)
            if not as_sparse and (np.bincount(groups) ** 2).sum() > 2 * BLOCK_UNKNOWNS:
                raise TooManyUnknownsError("the blocks of the Lyapunov matrix are too large")
        lift = block_lift(unread, groups, scale, as_sparse)
        return CommonProgram(self.subject, [self.condition], lift, scale, padding, self.settings)

    def _may_serve(self, proof: AnyProof) -> bool:
        """Whether the proof of a similar loop is of the kind that is wanted here."""
        if not isinstance(proof, Proof) or proof.dependence or proof.W.shape[0] != self.subject.order:
            return False
        return proof.condition.name == self.condition.name and bool(proof.relaxation) == self.subject.relaxed

    def _proofs(self, known: list[AnyProof]) -> Iterator[Verified | None]:
        """Try each route that applies, the cheapest first."""
        subject, given = (
            self.subject,
            [replace(each, condition=self.condition) for each in known if isinstance(each, Proof)],
        )
        yield from map(self._checked, given)
        if (scale := self.scale()) is None:
            return
        if subject.count == 1 and self.condition.is_cost and subject.order <= GRAMIAN_STATES:
            yield self._checked(self._gramian(scale))
        yield (solved := self._solved(self.program, scale))
        if not (self.condition.is_cost and DENSE_STATES < subject.order <= GRAMIAN_STATES):
            return
        if subject.relaxed and 8 * relaxed_floats(subject) > self.settings.memory_limit:
            self._run.note(SHORT_OF_MEMORY)
        elif subject.relaxed:
            proofs = relaxed_proofs(subject, self.condition, scale, self._run.remaining)
            yield next(filter(None, map(self._checked, proofs)), None)
        else:
            span = [*given, *(each for each in (solved.proofs if solved else ()) if isinstance(each, Proof))]
            yield self._solved(
                partial(SpanProgram, subject, self.condition, span, settings=self.settings), scale, SPAN_EASE
            )

    def _gramian(self, scale: Scale) -> Proof:
        """Return a lone loop's Gramian, of which a multiple may pass where rounding has stopped the cells."""
        (X, B, *_), t = self.subject.mean(False), scale.states
        X, B = scaled(X, 1 / t, t), scaled(B, 1 / t)
        equations = Lyapunov(X, self.subject.discrete)
        if not equations.stable:
            return Proof(self.condition, np.zeros(X.shape))
        W = equations.covariance(B @ B.T)
        W += equations.covariance(change(X, W, self.subject.discrete) + B @ B.T)
        return Proof(self.condition, W * np.outer(t, t))

    def _checked(self, proof: Proof) -> Verified | None:
        """Verify the least multiple of a given proof, if there is one."""
        candidate = Candidate(self._loops, [replace(proof, condition=self._wanted)])
        return least_multiple(candidate, self.working, self._run)

    def _solved(
        self, build: Callable[[Scale, Padding], Program], scale: Scale, ease: float = 1.0
    ) -> Verified | None:
        padding, settings = (
            first_padding(self.subject, scale),
            replace(self.settings, tol=ease * self.settings.tol),
        )
        try:
            with self._run.showing("certificate"):
                attempt = solve_accurately(
                    build,
                    scale,
                    padding._replace(cost=ease * padding.cost),
                    settings,
                    self._run,
                    self.working,
                )
        except TooLargeError as error:
            if not isinstance(error, TooManyUnknownsError):
                self._run.note(SHORT_OF_MEMORY)
            return None
        self.working, found = attempt.working, attempt.verified
        if found and self._wanted.variance is not None:
            (proof,) = found.proofs
            assert isinstance(proof, Proof)
            outcome = self._run.verify(self._loops, [replace(proof, condition=self._wanted)])
            return outcome if isinstance(outcome, Verified) else None
        return found
