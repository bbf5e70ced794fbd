"""Proves the cost and the requirements of a problem's controllers."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._base.arrays import Array, nonzeros, to_sparse
from .._call.errors import ConvergenceError
from .._call.run import Run
from .._check.verify import AnyProof, Verified
from .._lmi.unknowns import state_groups
from .._loop.condition import Condition, cost_condition, stability_condition
from .._loop.loops import LoopSet
from .._loop.sets import VertexSet
from .._measure.regions import loops_over, proved_regions
from .._measure.worst import sample_points
from .._prove.common import DENSE_STATES
from .._prove.frequency.prover import FrequencyIntervals, is_within_reach
from .._prove.prover import ActiveVertices, Finding, Prover, Request
from .._prove.provers import PROVERS, prove
from .._read.problem import Problem
from .._tune.scaling import best_scaling

#: A requirement's scaling is chosen at this many corners of each region, and half as many interior points.
SCALING_CORNERS = 16
HULL = (
    "No polynomials follow the model closely, so the proof is for its hull, and the bound may be well "
    "above the worst cost."
)


def has_feedthrough(loops: LoopSet) -> bool:
    """Whether white noise may reach the outputs directly in continuous time, which costs inf."""
    if loops.discrete:
        return False
    if not loops.has_vertices:
        return any(each.has_feedthrough for each in loops.lfts or ())
    return any(nonzeros(each.sizes(each.is_sparse).D) for each in loops.hulls)


class Proofs:
    """The provers, with what they cannot see: the blocks of a large gain, and a scaling at the controls."""

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run, self.active = problem, run, ActiveVertices()

    @cached_property
    def by_frequency(self) -> bool:
        """Whether a proof can confine a gain to its band, and vary its scaling with the frequency."""
        task = self._problem.task
        return (self._problem.constant or task.is_finite) and is_within_reach(task.plants)

    def cost(self, loops: LoopSet, known: Sequence[AnyProof] = (), highest: float = 0.0) -> Finding:
        """Prove the cost. `known` proofs of similar loops may help, and so may a cost that some plant has.

        Where a feedthrough makes the cost infinite, prove stability, with the bound inf.
        """
        if has_feedthrough(loops):
            return self._prove(loops, stability_condition(loops.discrete), known)
        found = self._prove(loops, cost_condition(loops.discrete), known, highest)
        plants = loops.plants
        if (
            self._problem.constant
            and isinstance(plants, VertexSet)
            and plants.probed
            and plants.count > 1
            and not plants.patches
        ):
            return found._replace(note=found.note or HULL)
        return found

    def requirement(self, loops: LoopSet, condition: Condition, known: Sequence[AnyProof] = ()) -> Finding:
        """Prove a requirement.

        A Lyapunov matrix serves all frequencies, so it takes one scaling for blocks and knows of no band. For
        those it is only the fallback, and a scaling that is not chosen yet is chosen first.
        """
        provers = PROVERS
        if (len(condition.blocks) > 1 or condition.unbanded) and self.by_frequency:
            found = self._prove(loops, condition, known, provers=[FrequencyIntervals()])
            if found.verified or found.refuted or not loops.has_vertices:
                return found
            provers = [each for each in PROVERS if not isinstance(each, FrequencyIntervals)]
        if len(condition.scaling) > 1 and (condition.scaling == 1).all():
            stacks = [
                loops_over(region, loops.controller, (condition.unbanded or condition).channel).at(
                    np.vstack(sample_points(region, SCALING_CORNERS, SCALING_CORNERS // 2))
                )
                for region in proved_regions(self._problem)
            ]
            condition = best_scaling(stacks, condition, loops.discrete, self._run.remaining)
        return self._prove(loops, condition.unbanded or condition, known, provers=provers)

    def extended(
        self, verified: Verified, requirements: Sequence[Condition], known: Sequence[AnyProof] = ()
    ) -> tuple[Verified, list[Condition]]:
        """Add a proof of each requirement that has one, and return also those that have none."""
        found = [
            self.requirement(verified.loops, each, [*known, *verified.proofs]).verified
            for each in requirements
        ]
        failed = [each for each, proof in zip(requirements, found, strict=True) if proof is None]
        return verified.joined([*filter(None, found)]), failed

    def on_own_set(self, verified: Verified) -> Verified:
        """Turn what is proved of the hull of some scenarios into an exact proof for each."""
        plants = self._problem.task.plants
        if verified.loops.plants is plants:
            return verified
        loops = LoopSet(plants, verified.controller)
        exact = self.cost(loops).verified
        complete, failed = (
            self.extended(exact, [each.condition for each in verified.proofs[1:]]) if exact else (None, [])
        )
        if complete is None or failed:
            raise ConvergenceError(
                "The gain was proved for the scenarios' hull, but rounding kept it from being proved for "
                "each one. Pass the scenarios as a list, or try refine=True."
            )
        return complete

    def _prove(
        self,
        loops: LoopSet,
        condition: Condition,
        known: Sequence[AnyProof],
        highest: float = 0.0,
        provers: Sequence[Prover] = PROVERS,
    ) -> Finding:
        if self._problem.is_sample:
            return Finding()
        constant = self._problem.constant or all(hull.plant_count == 1 for hull in loops.hulls)
        groups = self._groups(loops)
        return prove(
            Request(loops, condition, self._run, constant, highest, known, groups, self.active), provers
        )

    def _groups(self, loops: LoopSet) -> Array | None:
        """Take the user's groups. Else join the states that one control reads, unless that joins too many."""
        task, controller = self._problem.task, loops.controller
        if task.plant.order <= DENSE_STATES or controller.order or task.groups is not None:
            return None if controller.order else task.groups
        reads = sparse.csr_array(
            (abs(to_sparse(controller.D)) @ abs(to_sparse(task.plant.C2))) != 0, dtype=float
        )
        groups = connected_components(reads.T @ reads, directed=False)[1]
        groups[reads.sum(axis=0) == 0] = -1
        groups = np.unique(groups, return_inverse=True)[1]
        return (
            groups
            if np.bincount(groups).max() <= DENSE_STATES // 2
            else state_groups(reads.astype(bool).toarray())
        )
