"""The closed loops that a plot shows: as many plants of the set as it can afford."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._model.task import Task
from .._prove.worst import sample_points

#: Vertices and interior plants are each sampled for this much work, as a count times n^3, up to a count.
WORK, MOST = 5e7, 100


class Loops(NamedTuple):
    """Stacks of A - B2 K and of B1, with the nominal plant first."""

    A: Array
    B1: Array

    @property
    def caption(self) -> str:
        """Which plants these are."""
        return f"{len(self.A) - 1} sampled plants" if len(self.A) > 1 else "the nominal plant"


def sampled_loops(task: Task, gain: Array) -> Loops:
    """Close the loop of the nominal plant, and of a fixed draw of at least two vertices."""
    plant, K = task.plant, task.plant.state_gain(gain)
    A, B1 = (plant.A - plant.B2 @ K)[None], plant.B1[None]
    if task.plants.count == 1:
        return Loops(A, B1)
    count = int(min(WORK / len(plant.A) ** 3, MOST))
    corners, inside = sample_points(task.plants, max(count, 2), count)
    others = task.plants.at(np.vstack([corners, inside[1:]]))
    shape = (1 + len(others.A), *plant.B1.shape)
    B1 = np.concatenate([B1, others.B1]) if len(others.B1) > 1 else np.broadcast_to(B1, shape)
    return Loops(np.concatenate([A, others.A - others.B2 @ K]), B1)
