"""The set of closed loops that a set of plants and a controller make.

Finding a proof and checking it see only this, and nothing of the controller's form.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix, join, nonzeros, to_dense, to_sparse, zeros
from .._base.numerics import BATCH, EPS
from . import bernstein
from .channels import COST, Channel
from .closing import Closing, products
from .feedback import Feedback, Loop
from .lft import Lft
from .net import Net, mixed, sparse_stack
from .plant import Plant
from .ported_loops import ModelLoops, PortedLoop
from .sets import BoxSet, Hull, Patch, PlantSet, VertexSet, hulls, pieces


class _Connected:
    """The loops of a connected set."""

    def __init__(self, plants: Any, controller: Feedback, channel: Channel) -> None:
        self.discrete, self.is_sparse = plants.discrete, plants.nominal.is_sparse
        self._plants = plants.shifted(plants.discrete)
        self._close = Closing(plants.nominal, controller, channel, plants.discrete)
        self._sizes: dict[bool, Loop] = {}
        varying = set(getattr(plants, "stacks", ()))
        #: With a direct term between sensors and actuators that both vary, the vertices do not cover the set.
        self.is_quadratic = bool(
            varying & {"C2", "D21"} and varying & {"B2", "D12", "D22"} and nonzeros(controller.D)
        )
        (m, p), summands = controller.D.shape, len(plants.names) if isinstance(plants, BoxSet) else 0
        #: The longest chain of roundings behind an entry of a loop.
        self.roundings = (
            m + p + summands + 8 + 4 * (m + p) * bool(nonzeros(plants.nominal.D22) or "D22" in varying)
        )

    @property
    def order(self) -> int:
        """The number of states."""
        return self.sizes(self.is_sparse).X.shape[0]

    def sizes(self, as_sparse: bool) -> Loop:
        """Return bounds on the sum of the magnitudes of each entry's terms, over the whole set."""
        if as_sparse not in self._sizes:
            self._sizes[as_sparse] = self._close.bound(self._plants.sizes(as_sparse))
        return self._sizes[as_sparse]

    def mean(self, as_sparse: bool) -> Loop:
        """Return the loop of the plant in the middle."""
        return self._close(self._plants.mean(as_sparse))

    @property
    def shape(self) -> bernstein.Shape:
        """The domain and the degrees of `net`."""
        return tuple((vertices, degree * (1 + self.is_quadratic)) for vertices, degree in self._shape)

    def net(self, as_sparse: bool = False) -> Net:
        """Return the loops as a polynomial."""
        if self.is_quadratic:
            rule, plants = bernstein.product(self._shape, self._shape), self._plants
            loops, as_sparse = (
                mixed(rule.mixing, self._close(plants.take(rule.left), plants.take(rule.right))),
                False,
            )
        elif as_sparse:
            loops = _sparse_loops(
                [self._close(self._plants.take_sparse(k)) for k in range(self._plants.count)]
            )
        else:
            loops = self._close(self._plants.take(np.arange(self._plants.count)))
        roundings = self.roundings + self.is_quadratic * (bernstein.size(self._shape) + 4 * len(self._shape))
        error = roundings * EPS
        return Net(self.shape, loops, self._points, self.sizes(as_sparse), error, self._slack(as_sparse))

    @property
    def _shape(self) -> bernstein.Shape:
        raise NotImplementedError

    @property
    def _points(self) -> Array:
        raise NotImplementedError

    def _slack(self, as_sparse: bool) -> Loop | None:
        return None


class PatchLoops(_Connected):
    """The loops of a patch. Its points are the values of the model's parameters."""

    @property
    def _shape(self) -> bernstein.Shape:
        return tuple((2, degree) for degree in self._plants.degrees if degree)

    @property
    def _points(self) -> Array:
        patch, moving = self._plants, np.flatnonzero(self._plants.degrees)
        points = np.tile(patch.low, (2 ** len(moving), 1))
        at_high = np.arange(len(points))[:, None] >> np.arange(len(moving))[::-1] & 1
        points[:, moving] = np.where(at_high, patch.high[moving], patch.low[moving])
        return points

    def _slack(self, as_sparse: bool) -> Loop | None:
        if not self._plants.slack:
            return None
        sizes = self._plants.sizes(False)
        wider = sizes._replace(
            **{name: getattr(sizes, name) + each for name, each in self._plants.slack.items()}
        )
        slack = Loop(*map(np.subtract, self._close.bound(wider), self.sizes(False))).map(abs)
        return slack.map(to_sparse) if as_sparse else slack


class HullLoops(_Connected):
    """The loops of a hull or a box. They lie in the hull of `count` vertices.

    Those are the loops of the plants' vertices, and then, if the loops are quadratic, those of their pairs.
    """

    def __init__(self, plants: Hull, controller: Feedback, channel: Channel) -> None:
        super().__init__(plants, controller, channel)
        self.is_box, self.relaxed, self.centre = (
            not isinstance(plants, VertexSet),
            plants.relaxed,
            plants.centre,
        )
        self.plant_count, self.corners = plants.count, plants.corners
        self.count = plants.count * (plants.count + 1) // 2 if self.is_quadratic else plants.count

    def at(self, points: Array) -> Loop:
        """Return the loops at some points."""
        return self._close(self._plants.at(points))

    def take(self, indices: Array) -> Loop:
        """Return some vertices."""
        if not self.is_quadratic:
            return self._close(self._plants.take(indices))
        left, right = self.sides(indices)
        pairs = zip(self._close(left, right), self._close(right, left), strict=True)
        return Loop(*((one + other) / 2 for one, other in pairs))

    def take_sparse(self, index: int) -> Loop:
        """Return one vertex as sparse matrices."""
        if self.is_quadratic:
            return self.take(np.array([index])).pick(0).map(to_sparse)
        return self._close(self._plants.take_sparse(index))

    def sides(self, indices: Array) -> tuple[Plant, Plant]:
        """Return the two plants behind each of some vertices, with A - I in discrete time."""
        left, right = np.array([indices, indices])
        if self.is_quadratic:
            paired = indices >= self.plant_count
            left[paired], right[paired] = (side[indices[paired] - self.plant_count] for side in self._pairs)
        return self._plants.take(left), self._plants.take(right)

    @cached_property
    def varying(self) -> set[str]:
        """Which of B, C and D differ between the vertices."""
        if self.is_box:
            alone = self._close.bound(self._plants.nominal.map(abs))
            return {"B"} if nonzeros(self.sizes(self.is_sparse).B - alone.B) else set()
        if not self._plants.stacks:
            return set()
        # What varies is a stack. No one vertex will do here, since a term that is zero there is left out.
        sizes = self._plants.sizes(False)
        stacks = {name: getattr(sizes, name)[None] for name in ("A", *self._plants.stacks)}
        loop = self._close.bound(sizes._replace(**stacks))
        return {name for name in "BCD" if getattr(loop, name).ndim == 3}

    @cached_property
    def entries(self) -> tuple[Array, Array, Array, Array]:
        """For a box: the parameter, row, column and value of each nonzero of the directions of X."""
        parameter, row, column, value = self._plants.entries
        plant, controller, order = self._plants.base(True), self._close.controller(True)[0], self.order
        n, m = plant.B2.shape
        between = order - n - controller.order
        # [x; u] as a function of the loop's state, in which the controller's states come last.
        signals = join(
            [
                [sparse.eye_array(n, order, format="csr")],
                [join([[controller.D @ plant.C2, zeros(m, between, plant.A), controller.C]])],
            ]
        )
        keys, places = np.unique(parameter * n + row, return_inverse=True)
        closed = (sparse.csr_array((value, (places, column)), (len(keys), n + m)) @ signals).tocoo()
        closed.eliminate_zeros()
        return *np.divmod(keys[closed.row], n), closed.col.astype(np.int64), closed.data

    def slopes(self, point: Array, gradient: Loop) -> Array:
        """Return the product of a gradient with each direction of a box, or with each vertex of a hull."""
        if self.is_box and not self.varying:
            parameter, row, column, value = self.entries
            return np.bincount(parameter, value * gradient.X[row, column], len(self.centre))
        step, slopes = max(1, BATCH // self.order**2), []
        for start in range(0, len(self.centre), step):
            indices = np.arange(start, min(start + step, len(self.centre)))
            if self.is_box:
                units = np.eye(len(indices), len(self.centre), start)
                slopes.append(products(self.at(units), gradient) - products(self.at(0 * units[:1]), gradient))
            else:
                slopes.append(products(self._close(self._plants.take(indices)), gradient))
        return np.concatenate(slopes)

    @cached_property
    def _pairs(self) -> tuple[Array, ...]:
        return np.triu_indices(self.plant_count, 1)

    @property
    def _shape(self) -> bernstein.Shape:
        if self.is_box:
            return ((2, 1),) * len(self.centre)
        return ((self.plant_count, 1),) if self.plant_count > 1 else ()

    @property
    def _points(self) -> Array:
        return self.corners(np.arange(self.plant_count))


class LoopSet:
    """All the closed loops of one channel, in each way in which a proof can cover them."""

    def __init__(self, plants: PlantSet, controller: Feedback, channel: Channel = COST) -> None:
        self.plants, self.controller, self._channel = plants, controller, channel
        self.discrete, self._others = plants.discrete, dict[Channel, LoopSet]()

    def of(self, channel: Channel) -> "LoopSet":
        """Return the loops of another channel."""
        if channel != self._channel and channel not in self._others:
            self._others[channel] = LoopSet(self.plants, self.controller, channel)
        return self._others.get(channel, self)

    @property
    def is_rational(self) -> bool:
        """Whether a direct term closes around a feedthrough that varies. Neither cover then holds."""
        if (stack := getattr(self.plants, "stacks", {}).get("D22")) is None:
            return False
        varies = (stack != to_dense(self.plants.nominal.D22)).any(axis=(0, 2))
        return bool(to_dense(self.controller.D)[:, varies].any())

    @property
    def has_vertices(self) -> bool:
        """Whether a proof may use the `hulls` and the `pieces`. Those of most models only steer a search."""
        return all(each.has_vertices for each in hulls(self.plants))

    @cached_property
    def lfts(self) -> list[Lft] | None:
        """The loops of each connected part, exactly; None unless all can be written with ports."""
        parts = [part.ported for part in self.plants.parts]
        if any(each is None for each in parts):
            return None
        return [PortedLoop(each, self.controller, self._channel, self.discrete).lft for each in parts]

    @cached_property
    def hulls(self) -> list[Any]:
        """One part, or one for each scenario."""
        return [connected_loops(each, self.controller, self._channel) for each in hulls(self.plants)]

    @cached_property
    def pieces(self) -> list[HullLoops] | list[PatchLoops]:
        """The closest cover by connected parts: a model's patches if it has any, and else the `hulls`."""
        parts = pieces(self.plants)
        if isinstance(parts[0], Patch):
            return [PatchLoops(each, self.controller, self._channel) for each in parts]
        return self.hulls


def connected_loops(plants: Any, controller: Feedback, channel: Channel) -> Any:
    """Return the loops of a hull, a box or a model."""
    return (HullLoops if plants.has_vertices else ModelLoops)(plants, controller, channel)


def _sparse_loops(loops: list[Loop]) -> Loop:
    """Stack sparse loops. A B, C or D that they share stays one matrix."""

    def gathered(matrices: tuple[Matrix, ...]) -> Matrix:
        same = not any(nonzeros(matrix - matrices[0]) for matrix in matrices[1:])
        return matrices[0] if same else sparse_stack(list(matrices))

    X, *others = zip(*loops, strict=True)
    return Loop(sparse_stack(list(X)), *map(gathered, others))
