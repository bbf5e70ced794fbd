"""What a program is about: plants whose gain it chooses, or closed loops, which are plants with no controls.

Either gives its vertices with A - I for A in discrete time.
"""

from typing import TypeAlias

import numpy as np

from .._base.arrays import Array, in_form, zeros
from .._loop.condition import Condition
from .._loop.feedback import Feedback, Loop
from .._loop.loops import LoopSet
from .._loop.plant import Plant
from .._loop.sets import BoxSet, Hull
from .._loop.task import Task
from .sharing import equalized


class OpenLoops:
    """A hull of plants under state feedback. `task` says how a gain on the states reads the measurements."""

    def __init__(self, task: Task, plants: Hull) -> None:
        self._task, self._plants, shifted = task, plants, plants.shifted(plants.discrete)
        self.discrete, self.order = plants.discrete, plants.nominal.order
        self.count, self.relaxed = plants.count, plants.relaxed
        self.take, self.take_sparse, self.mean, self.sizes = (
            shifted.take,
            shifted.take_sparse,
            shifted.mean,
            shifted.sizes,
        )
        self.outputs_vary = not isinstance(plants, BoxSet) and bool({"C1", "D11", "D12"} & {*plants.stacks})
        self.noise_varies = not isinstance(plants, BoxSet) and "B1" in plants.stacks

    @property
    def entries(self) -> tuple[Array, Array, Array, Array]:
        """The nonzeros of a box's directions."""
        assert isinstance(self._plants, BoxSet)
        return self._plants.entries

    def seen_by(self, condition: Condition, plants: Plant) -> Plant:
        """Return some of these plants with the condition's w and z."""
        return condition.channel.apply(plants) if condition.noisy else plants

    def closed(self, gain: Array) -> LoopSet:
        """Return the loops that u = -gain x makes."""
        measured = self._task.measured_gain(gain)
        measured = equalized(self._task, measured) if self._task.ties.any() else measured
        return LoopSet(self._plants, Feedback.static(in_form(measured, self._plants.nominal.is_sparse)))


class ClosedLoops:
    """The loops of a connected set, in one condition's channel."""

    def __init__(self, loops: LoopSet, condition: Condition) -> None:
        self.loops, (self.hull,) = loops, loops.of(condition.channel).hulls
        self.discrete, self.order = loops.discrete, self.hull.order
        self.count, self.relaxed = self.hull.count, self.hull.relaxed
        self.outputs_vary, self.noise_varies = bool(self.hull.varying - {"B"}), "B" in self.hull.varying

    @property
    def entries(self) -> tuple[Array, Array, Array, Array]:
        """The nonzeros of a box's directions."""
        return self.hull.entries

    def take(self, indices: Array) -> Plant:
        """Return some vertices."""
        return as_plant(self.hull.take(indices))

    def take_sparse(self, index: int) -> Plant:
        """Return one vertex as sparse matrices."""
        return as_plant(self.hull.take_sparse(index))

    def mean(self, as_sparse: bool) -> Plant:
        """Return the loop in the middle."""
        return as_plant(self.hull.mean(as_sparse))

    def sizes(self, as_sparse: bool) -> Plant:
        """Return bounds on the entries."""
        return as_plant(self.hull.sizes(as_sparse))

    def seen_by(self, condition: Condition, plants: Plant) -> Plant:
        """Return the loops as they are."""
        return plants

    def closed(self, gain: Array) -> LoopSet:
        """Return the loops. The gain has no rows."""
        return self.loops


Subject: TypeAlias = OpenLoops | ClosedLoops


def as_plant(loop: Loop) -> Plant:
    """Return a loop as a plant with no controls and no measurements."""
    (n, noises), outputs, like = loop.B.shape[-2:], loop.C.shape[-2], loop.X
    B2, D12, C2, D21, D22 = (
        zeros(*shape, like) for shape in [(n, 0), (outputs, 0), (0, n), (0, noises), (0, 0)]
    )
    return Plant(loop.X, loop.B, B2, loop.C, loop.D, D12, C2, D21, D22)


def spread_vertices(subject: Subject, most: int) -> Array:
    """Return all the vertices, or as many as `most` at even steps."""
    return np.unique(np.linspace(0, subject.count - 1, min(subject.count, most)).astype(np.int64))
