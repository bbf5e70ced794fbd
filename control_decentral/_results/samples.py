"""The closed loops that a plot shows: as many plants of the set as it can afford."""

import numpy as np

from .._model.channels import Channel
from .._model.feedback import Feedback, Loop
from .._model.loops import HullLoops
from .._model.sets import PlantSet, hulls, single
from .._prove.worst import sample_points

#: Vertices and interior plants are each sampled for this much work, as a count times n^3, up to a count.
WORK, MOST = 5e7, 100


def sampled_loops(plants: PlantSet, controller: Feedback, channel: Channel) -> list[Loop]:
    """Close the loop of the nominal plant, and of a fixed draw of at least two vertices."""
    found = [HullLoops(single(plants.nominal, plants.dt), controller, channel).at(np.ones((1, 1))).pick(0)]
    for hull in hulls(plants)[len(hulls(plants)) > 1 :] if plants.count > 1 else ():
        loops = HullLoops(hull, controller, channel)
        count = int(min(WORK / loops.order**3, MOST))
        corners, inside = sample_points(hull, max(count, 2), count)
        stack = loops.at(np.vstack([corners, inside[1:]]))
        found += map(stack.pick, range(len(stack.X)))
    return found


def caption(loops: list[Loop]) -> str:
    """Say which plants some sampled loops are."""
    return f"{len(loops) - 1} sampled plants" if len(loops) > 1 else "the nominal plant"
