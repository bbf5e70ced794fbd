"""Finds certificates for a fixed gain, by the tightest route that the problem's size allows."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._base.arrays import Array
from .._call.run import Run
from .._check.certificate import Certificate, joined
from .._check.proof import Proof
from .._lmi.balance import Balance
from .._lmi.chordal import is_worthwhile
from .._lmi.program import Candidate, CommonProgram, Padding, Program
from .._lmi.retries import first_padding, solve_accurately
from .._lmi.scale import MeanPlant, Scale, rough_scale
from .._lmi.unknowns import fixed_gain, state_groups
from .._lmi.working_set import first_vertices, tightened
from .._model.condition import Condition, cost_condition
from .._model.sets import BoxSet
from .._model.task import Task
from ..conic._settings import TooLargeError, for_method
from .affine import DependentProgram, can_depend
from .span import SpanProgram, lone_proofs, relaxed_proofs

logger = logging.getLogger(__name__)

#: A dense Lyapunov matrix is searched for up to this many states: the work grows with the sixth power.
DENSE_STATES = 64
#: Past that, a block-diagonal one is, up to this many unknowns unless the problem is sparse.
BLOCK_UNKNOWNS = 3000
#: Gramians take cubic work. They are used up to this many states for a lone plant, and the second for a set.
LONE_STATES, SET_STATES = 2000, 600
#: A span leaves the inequalities little room, so it gets this much more padding and tolerance.
SPAN_EASE = 30.0
#: The slack that a proof is given over its least multiple.
SLACK = 1e-9


class Prover:
    """Proves conditions for gains of one task. With `dependent`, the cost's matrix may vary with the plant.

    It keeps the vertices that were active, to start the next search from.
    """

    def __init__(self, task: Task, run: Run, units: Balance, dependent: bool = False) -> None:
        self.task, self.run, self.units = task, run, units
        self.settings = for_method(run.settings, "interior")
        self.working = first_vertices(task.plants)
        self.dense = len(task.plant.A) <= DENSE_STATES
        #: Whether any route gives more than a block-diagonal matrix.
        self.has_room = len(task.plant.A) <= (LONE_STATES if task.plants.count == 1 else SET_STATES)
        self.dependent = dependent and can_depend(task.plants)

    def for_task(self, task: Task) -> "Prover":
        """Return a prover for a variant of the task whose vertices are numbered alike."""
        prover = Prover(task, self.run, self.units, self.dependent)
        prover.working = self.working
        return prover

    def cost(self, gain: Array, known: Sequence[Proof] = ()) -> Certificate | None:
        """Return the certificate with the lowest bound. `known` proofs of similar gains may help."""
        return self._prove(gain, cost_condition(self.task.plant), known)

    def extended(
        self, certificate: Certificate, requirements: Sequence[Condition], known: Sequence[Proof] = ()
    ) -> tuple[Certificate, list[Condition]]:
        """Add a proof of each requirement that has one, and return also those that have none."""
        known = [*known, *certificate._proofs]
        found = {each: self._prove(certificate._gain, each, known) for each in requirements}
        proved = [each for each in found.values() if each]
        return joined(certificate, proved), [each for each in requirements if not found[each]]

    def scale(self, gain: Array) -> Scale | None:
        """Return the sizes of the signals under a gain; None if it does not stabilize the mean plant."""
        if not self.has_room:
            return rough_scale(self.task.plant, self.units)
        return self._mean.scale(self.task.plant.state_gain(gain), fixed=True)

    def is_plausible(self, gain: Array, condition: Condition) -> bool:
        """Whether the poles of the working vertices lie in the condition's region, as they must."""
        plants = self.task.plants
        if not np.isfinite(gain).all():
            return False
        if len(self.units.states) > SET_STATES:
            return True
        A, B2, _ = plants.at(plants.centre[None]) if plants.relaxed else plants.take(self.working)
        closed = A - B2 @ self.task.plant.state_gain(gain)
        return bool(np.isfinite(closed).all() and condition.contains(np.linalg.eigvals(closed)).all())

    def common(self, gain: Array, condition: Condition, scale: Scale, padding: Padding) -> CommonProgram:
        """Return the search for one Lyapunov matrix: dense if that is affordable, else block diagonal."""
        task, state_gain = self.task, self.task.plant.state_gain(gain)
        groups, as_sparse = np.zeros(len(scale.states), int), False
        if not self.dense:
            groups = self._groups(state_gain)
            as_sparse = is_worthwhile(task.plant, task.plants, state_gain != 0, groups)
            if not as_sparse and (np.bincount(groups) ** 2).sum() > 2 * BLOCK_UNKNOWNS:
                raise TooLargeError("the blocks of the Lyapunov matrix are too large")
        lift = fixed_gain(gain, state_gain, groups, scale, as_sparse)
        return CommonProgram(task, [condition], lift, scale, padding, self.settings)

    def _prove(self, gain: Array, condition: Condition, known: Sequence[Proof]) -> Certificate | None:
        if not self.is_plausible(gain, condition):
            return None
        best = None
        for certificate in self._certificates(gain, condition, known):
            if certificate and not condition.is_cost:
                return certificate
            if certificate and (best is None or certificate.cost_bound < best.cost_bound):
                best = certificate
        return best

    def _certificates(
        self, gain: Array, condition: Condition, known: Sequence[Proof]
    ) -> Iterator[Certificate | None]:
        """Try each route that applies, the cheapest first."""
        task, plants = self.task, self.task.plants
        for proof in known:
            if proof.condition == condition:
                yield self._checked(gain, proof)
        if (scale := self.scale(gain)) is None:
            return
        if plants.count == 1 and self.has_room:
            yield (lone := self._best(gain, lone_proofs(task.plant, gain, condition, scale)))
            if lone:
                return
        yield (common := self._solved(partial(self.common, gain, condition), scale))
        if not condition.is_cost or plants.count == 1:
            return
        gramians = self.has_room and not self.dense
        if gramians and isinstance(plants, BoxSet) and plants.relaxed:
            yield self._best(gain, relaxed_proofs(task.plant, plants, gain, scale, self.run.remaining))
        elif gramians:
            proofs = [*known, *(common._proofs if common else ())]
            yield self._solved(
                partial(SpanProgram, task, gain, proofs, settings=self.settings), scale, SPAN_EASE
            )
        if self.dependent:
            yield self._solved(partial(DependentProgram, task, gain, settings=self.settings), scale)

    def _best(self, gain: Array, proofs: Iterable[Proof]) -> Certificate | None:
        """Try proofs with more and more padding, for as long as that could lower the bound."""
        best = None
        for proof in proofs:
            self.run.remaining()
            certificate = self._checked(gain, proof)
            if best and not (certificate and certificate.cost_bound < best.cost_bound):
                break
            best = certificate
            if best and (proof.relaxation or not proof.condition.is_cost):
                break
        return best

    def _checked(self, gain: Array, proof: Proof) -> Certificate | None:
        """Certify the least multiple of a given proof, if there is one."""
        vertices = self.working
        while candidate := tightened(self.task, Candidate(gain, [proof]), vertices, SLACK):
            outcome = self.run.certify(self.task, *candidate)
            if isinstance(outcome, Certificate):
                return outcome
            if not len(np.setdiff1d(outcome[1], vertices)) or len(vertices) > 16 * len(self.working):
                break
            vertices = np.union1d(vertices, outcome[1])
        return None

    def _solved(
        self, build: Callable[[Scale, Padding], Program], scale: Scale, ease: float = 1.0
    ) -> Certificate | None:
        with suppress(TooLargeError), self.run.showing("certificate"):
            padding, settings = (
                first_padding(self.task, scale),
                replace(self.settings, tol=ease * self.settings.tol),
            )
            attempt = solve_accurately(
                build, scale, padding._replace(cost=ease * padding.cost), settings, self.run, self.working
            )
            self.working = attempt.working
            return attempt.certificate
        logger.info("a search for a certificate was left out for its size")
        return None

    def _groups(self, state_gain: Array) -> Array:
        """Take the user's groups. Else join the states that one control reads, unless that joins too many."""
        if self.task.groups is not None:
            return self.task.groups
        reads = sparse.csr_array(state_gain != 0, dtype=float)
        groups = connected_components(reads.T @ reads, directed=False)[1]
        groups[~state_gain.any(axis=0)] = -1
        groups = np.unique(groups, return_inverse=True)[1]
        return groups if np.bincount(groups).max() <= DENSE_STATES // 2 else state_groups(state_gain != 0)

    @cached_property
    def _mean(self) -> MeanPlant:
        return MeanPlant(self.task.plant, self.task.plants, self.units)
