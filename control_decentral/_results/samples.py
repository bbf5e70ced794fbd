"""The plants that a plot shows: as many of the set as it can afford."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array
from .._loop.channels import Channel
from .._loop.closing import Closing
from .._loop.feedback import Feedback, Loop
from .._loop.plant import Plant
from .._loop.sets import Hull, ModelSet, Patch, PlantSet, Ported, ScenarioSet, VertexSet, patched_plant
from .._measure.regions import ParameterBox, Place
from .._measure.worst import sample_points

#: Vertices and interior plants are each sampled for this much work, as a count times n^3, up to a count.
WORK, MOST = 5e7, 100
#: Of a set of scenarios, at least this many are shown.
FEWEST_SCENARIOS = 4
#: The order of the Padé approximants that stand for dead times where a plot needs matrices.
PLOTTED_ORDER = 8


class Samples(NamedTuple):
    """Some plants, the nominal one first, and the words that say which they are.

    Where the plants only approximate dead times, the words may be about `models` with the true ones.
    """

    plants: list[Plant]
    caption: str
    models: Sequence[Ported] = ()


def sampled(plants: PlantSet, controller: Feedback, effort: float = 1.0) -> Samples:
    """Return a fixed draw from a set, with at least two of its corners. `effort` scales the count."""
    plants = plants.approximated(PLOTTED_ORDER)
    count = int(effort * min(WORK / (plants.nominal.order + controller.order) ** 3, MOST))
    if plants.count == 1:
        return Samples([plants.nominal], "the nominal plant")
    if isinstance(plants, ScenarioSet):
        shown = evenly(plants.count, max(2 * count, FEWEST_SCENARIOS))
        share = "all" if len(shown) == plants.count else f"{len(shown)} of"
        return Samples([plants.plants[k] for k in shown], f"{share} {plants.count:,} scenarios")
    if isinstance(plants, VertexSet) and plants.patches:
        found, source = _from_patches(plants.patches, count), " within the parameter ranges"
    else:
        covers = isinstance(plants, VertexSet) and plants.probed
        found, source = _from_hull(plants, count), " of a hull around the model" if covers else ""
    return Samples([plants.nominal, *found], f"{len(found)} sampled plants{source}")


def sampled_models(plants: PlantSet, count: int) -> tuple[list[Ported], str]:
    """Return about so many plants with their true dead times, the nominal one first, and a caption."""
    found, each_count = [], max(count // len(plants.parts), 2)
    for part in plants.parts:
        if part.has_vertices:
            found.append(part.ported)
            continue
        points: Any = np.vstack(sample_points(part, each_count, each_count // 2)) if part.count > 1 else []
        found += [part.fixed(point).ported for point in (part.nominal_point, *points)]
    return found, f"{len(found) - 1} sampled plants"


def closed(plant: Plant, controller: Feedback, channel: Channel, discrete: bool) -> Loop:
    """Return the loop of one plant."""
    return Closing(plant, controller, channel, discrete)(plant.shifted(discrete))


def evenly(count: int, most: int) -> Array:
    """Return at most so many indices below `count`, at even steps from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _from_hull(hull: Hull | ModelSet, count: int) -> list[Plant]:
    corners, inside = sample_points(hull, max(count, 2), count)
    return [Place(hull, point).plant for point in np.vstack([corners, inside[1:]])]


def _from_patches(patches: tuple[Patch, ...], count: int) -> list[Plant]:
    """Sample the box that the patches tile."""
    tile = max(patches, key=lambda patch: len(patch.low))
    corners, inside = sample_points(ParameterBox(("",) * len(tile.low), tile, tile), max(count, 2), count)
    return [patched_plant(patches, point) for point in np.vstack([corners, inside[1:]])]
