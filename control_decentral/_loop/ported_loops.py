"""The closed loops of a plant with ports: exactly, as an `Lft`, and as matrices for a search."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._base.arrays import Array, diagonal, join, nonzeros
from .._base.numerics import BATCH, EPS
from .channels import Channel
from .closing import Closing, products
from .feedback import Feedback, Loop
from .lft import Lft
from .realization import closed_ports
from .sets import ModelSet, Ported, generic_points

#: The step of a finite difference by a parameter, in half-ranges.
DIFFERENCE = 1e-5


class PortedLoop:
    """A closed loop with its ports open. They are the last "states" of `loop`, and of the bounds `sizes`."""

    def __init__(self, ported: Ported, controller: Feedback, channel: Channel, discrete: bool) -> None:
        (plant, self.blocks), self.discrete = ported, discrete
        n = plant.order - self.blocks.size
        shift = diagonal(float(discrete) * (np.arange(plant.order) < n), plant.A)
        plant = plant._replace(A=plant.A - shift)
        close = Closing(plant, controller, channel, discrete)
        loop, sizes = close(plant), close.bound(plant.map(abs))
        order = np.r_[:n, plant.order : loop.X.shape[0], n : plant.order]
        self.loop, self.sizes = (
            Loop(X[order][:, order], B[order], C[:, order], D) for X, B, C, D in (loop, sizes)
        )
        signals = sum(controller.D.shape)
        self._roundings = signals + 8 + 4 * signals * bool(nonzeros(plant.D22))

    @property
    def lft(self) -> Lft:
        """The same with the ports as the first inputs and outputs."""
        n = self.loop.X.shape[0] - self.blocks.size
        loop, sizes = (
            Loop(
                X[:n, :n],
                join([[X[:n, n:], B[:n]]]),
                join([[X[n:, :n]], [C[:, :n]]]),
                join([[X[n:, n:], B[n:]], [C[:, n:], D]]),
            )
            for X, B, C, D in (self.loop, self.sizes)
        )
        return Lft(loop, self.blocks, self.discrete, sizes, self._roundings * EPS)


class ModelLoops:
    """The loops of a model, with its Padé approximants. They can steer a search, and have no vertices."""

    is_sparse = is_quadratic = relaxed = False

    def __init__(self, plants: ModelSet, controller: Feedback, channel: Channel) -> None:
        self._plants, self.discrete, self.plant_count = plants, plants.discrete, plants.count
        self._open = PortedLoop(plants.ported, controller, channel, plants.discrete).loop

    @property
    def order(self) -> int:
        """The number of states."""
        blocks = self._plants.blocks
        return len(self._open.X) - blocks.size + self._plants.pade * len(blocks.delays)

    def at(self, points: Array) -> Loop:
        """Return the loops at some points."""
        return Loop(*closed_ports(*self._open, self._plants.blocks, points, self._plants.pade))

    def mean(self, as_sparse: bool) -> Loop:
        """Return the loop of the plant in the middle."""
        return self.at(self._plants.centre[None]).pick(0)

    def sizes(self, as_sparse: bool) -> Loop:
        """Return the largest magnitude of each entry over a few loops."""
        return self._sizes

    def slopes(self, point: Array, gradient: Loop) -> Array:
        """Return the product of a gradient with the loop's derivative by each parameter."""
        return differenced(self.at, point, gradient)

    @cached_property
    def _sizes(self) -> Loop:
        return self.at(generic_points(len(self._plants.centre))).map(lambda each: abs(each).max(axis=0))


def differenced(loops_at: Callable[[Array], Loop], point: Array, gradient: Loop) -> Array:
    """Return the product of a gradient with a loop's finite difference by each coordinate of a point."""
    steps = np.where(point > 0, -DIFFERENCE, DIFFERENCE)
    points = np.vstack([point, point + np.diag(steps)])
    batches = np.array_split(points, min(len(points), 1 + len(points) * gradient.X.size // BATCH))
    values = np.concatenate([products(loops_at(each), gradient) for each in batches])
    return (values[1:] - values[0]) / steps
