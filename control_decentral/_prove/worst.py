"""The search for the costliest plant of a set: corners, random interior points, and ascent from the worst."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Array, scaled
from .._model.sets import BoxSet, Plants, PlantSet, VertexSet
from .._model.task import Family
from .landscape import BATCH, Landscape, Response

#: The corners that are sampled: this much work, as a count times n^3, within these counts.
WORK, FEWEST, MOST = 3e7, 4, 4096
#: For each corner, this many interior points are sampled, up to the second in all.
INTERIOR_SHARE, MOST_INTERIOR = 0.5, 300
#: The ascent starts from this many samples, and takes this many steps.
STARTS, STEPS = 3, 12
#: The step lengths that are tried. In a box, the last one reaches a corner.
LENGTHS = np.r_[2.0 ** np.arange(-7, 2), 1e9]
#: The step of a finite difference of the user's model, in half-ranges.
DIFFERENCE = 1e-5


class FamilyBox:
    """The user's own model, with each parameter's range mapped to [-1, 1]."""

    def __init__(self, family: Family) -> None:
        self.names, self._family = family.names, family
        self.centre, self.count = np.zeros(len(family.names)), 2 ** len(family.names)

    corners = BoxSet.corners

    def values(self, points: Array) -> Array:
        """Return the parameters' values at some points."""
        low, high = self._family.low, self._family.high
        return np.clip((low * (1 - points) + high * (1 + points)) / 2, low, high)

    def at(self, points: Array) -> Plants:
        """Return the plants at some points."""
        return self._family.at(self.values(points))


Domain: TypeAlias = PlantSet | FamilyBox


class Search(NamedTuple):
    """The worst point found, and the costs of the sampled corners and interior points."""

    worst: Array
    corners: Array
    interior: Array


def sample_points(domain: Domain, corners: int, interior: int) -> tuple[Array, Array]:
    """Return all corners or a fixed draw of them, and the centre with a draw of other points."""
    rng, size = np.random.default_rng(0), len(domain.centre)
    if domain.count == 1:
        return domain.centre[None], np.zeros((0, size))
    if isinstance(domain, VertexSet):
        # Most points mix only a few vertices: in a large hull, a mix of all is always near the centre.
        inside, rows = np.zeros((interior, size)), np.arange(interior)[:, None]
        weights = rng.dirichlet(np.ones(3), interior)
        weights[::2, 2] = 0
        np.add.at(
            inside, (rows, rng.integers(size, size=(interior, 3))), weights / weights.sum(axis=1)[:, None]
        )
        chosen = np.sort(rng.permutation(size)[: min(corners, 50 * BATCH // size + 1)])
        return domain.corners(chosen), np.vstack([domain.centre, inside])
    inside = rng.uniform(-1, 1, (interior, size))
    inside[::2] = np.clip(2 * inside[::2], -1, 1)
    if domain.count <= corners:
        outside = domain.corners(np.arange(domain.count))  # type: ignore[misc]
    else:
        outside = np.vstack([np.ones(size), -np.ones(size), rng.choice([-1.0, 1.0], (corners - 2, size))])
    return outside, np.vstack([domain.centre, inside])


def search(
    landscape: Landscape, domain: Domain, effort: float = 1.0, pause: Callable[[], object] = bool
) -> Search:
    """Return the worst point that a share of the usual effort finds. `pause` may raise to give up."""
    affordable = effort * WORK / len(landscape.states) ** 3
    corners = int(np.clip(affordable, FEWEST, effort * MOST))
    interior = int(min(INTERIOR_SHARE * corners, effort * MOST_INTERIOR))
    outside, inside = sample_points(domain, corners, interior)
    points = np.vstack([outside, inside])
    costs = _costs(landscape, domain, points)
    best, highest = points[np.argmax(costs)], costs.max()
    for start in np.argsort(-costs)[: STARTS if affordable > FEWEST else 1]:
        if highest == np.inf or domain.count == 1:
            break
        pause()
        point, cost = _ascend(landscape, domain, points[start], costs[start], affordable > FEWEST)
        if cost > highest:
            best, highest = point, cost
    return Search(best, costs[: len(outside)], costs[len(outside) :])


def plant_at(domain: Domain, point: Array) -> Plants:
    """Return the matrices of one plant."""
    return Plants(*(stack[0] for stack in domain.at(point[None])))


def _costs(landscape: Landscape, domain: Domain, points: Array) -> Array:
    step = max(1, BATCH // len(landscape.states) ** 2)
    costs = np.concatenate(
        [landscape.costs(domain.at(points[k : k + step])) for k in range(0, len(points), step)]
    )
    # Doubling gives up on a loop that is barely stable. The Schur form has the last word.
    for index in np.flatnonzero(~(costs < np.inf)):
        response = landscape.response(plant_at(domain, points[index]))
        costs[index] = np.inf if response is None else response.cost
        if response is None:
            break
    return np.nan_to_num(costs, nan=np.inf, posinf=np.inf)


def _ascend(
    landscape: Landscape, domain: Domain, point: Array, cost: float, fine: bool
) -> tuple[Array, float]:
    lengths = LENGTHS if fine else LENGTHS[-1:]
    for _ in range(STEPS):
        plant = plant_at(domain, point)
        if (response := landscape.response(plant)) is None:
            return point, np.inf
        slopes = _slopes(landscape, domain, point, plant, response)
        if isinstance(domain, VertexSet):
            # Move weight to the best vertex: from all the others, or from the worst one in use.
            target, source = np.argmax(slopes), np.argmin(np.where(point > 0, slopes, np.inf))
            ends = domain.corners(np.array([target, source]))
            moves = np.array([ends[0] - point, point[source] * (ends[0] - ends[1])])
            trials = (point + np.minimum(lengths, 1)[:, None, None] * moves).reshape(-1, len(point))
        else:
            slopes = np.where((abs(point) == 1) & (slopes * point > 0), 0, slopes)
            trials = np.clip(point + lengths[:, None] * slopes / (abs(slopes).max() or 1), -1, 1)
        trials = np.unique(trials[(trials != point).any(axis=1) & np.isfinite(trials).all(axis=1)], axis=0)
        if not len(trials) or (costs := _costs(landscape, domain, trials)).max() <= cost * (1 + 1e-9):
            break
        point, cost = trials[np.argmax(costs)], costs.max()
    return point, cost


def _slopes(landscape: Landscape, domain: Domain, point: Array, plant: Plants, response: Response) -> Array:
    """Return half the cost's derivative by each coordinate of the point."""
    t = landscape.states
    by_A = scaled(response.slope, 1 / t, t)
    gradients = by_A, -by_A @ landscape.gain.T, scaled(response.cost_to_go, 1 / t, 1 / t) @ plant.B1
    if isinstance(domain, BoxSet):
        return domain.directions @ np.hstack(gradients[:2]).ravel()
    if isinstance(domain, VertexSet):
        return _products(Plants(domain.A, domain.B2, domain.B1), gradients)
    steps = np.where(point > 0, -DIFFERENCE, DIFFERENCE)
    values = _products(domain.at(np.vstack([point, point + np.diag(steps)])), gradients)
    return (values[1:] - values[0]) / steps


def _products(plants: Plants, gradients: tuple[Array, ...]) -> Array:
    return np.sum(np.broadcast_arrays(*map(np.tensordot, plants, gradients)), axis=0)
