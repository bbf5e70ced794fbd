"""A model in state space. Its parameters and dead times stand beside its integrators, as further blocks."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .lft import Blocks, Delay

#: A Padé approximant stands for at least this share of its delay's longest time, and so keeps finite poles.
SHORTEST = 1e-4


class Parameter(NamedTuple):
    """A named number, `centre + radius theta`. Where the ends are finite, they are at theta = -1 and 1."""

    name: str
    nominal: float
    low: float
    high: float
    centre: float
    radius: float
    tunable: bool = False


class Realization(NamedTuple):
    """[dx; q] = A [x; p] + B u and y = C [x; p] + D u, with dense matrices.

    x has `order` states, and the `blocks` close the ports p and q. In discrete time dx is the next state.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    blocks: Blocks
    parameters: tuple[Parameter, ...]

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.A) - self.blocks.size

    @property
    def nominal(self) -> Array:
        """The theta of the nominal values."""
        return np.array([(each.nominal - each.centre) / each.radius for each in self.parameters])


def physical_values(parameters: Sequence[Parameter], point: Array) -> dict[str, float]:
    """Return the values at a theta, by name. The ends of a range are exact."""
    return {
        each.name: (each.low * (1 - theta) + each.high * (1 + theta)) / 2
        for each, theta in zip(parameters, point.tolist(), strict=True)
    }


def fixed_parameters(A: Array, B: Array, C: Array, D: Array, blocks: Blocks, point: Array) -> Realization:
    """Return the system at one theta. Only its delays remain as ports."""
    n, real = len(A) - blocks.size, len(blocks.owners)
    order = np.r_[:n, n + real : len(A), n : n + real]
    stacks = closed_ports(
        A[np.ix_(order, order)], B[order], C[:, order], D, blocks._replace(delays=()), point[None], 1
    )
    A, B, C, D = (each[0] for each in stacks)
    return Realization(A, B, C, D, Blocks(delays=tuple(map(Delay, blocks.times(point).tolist()))), ())


def closed_ports(
    A: Array, B: Array, C: Array, D: Array, blocks: Blocks, points: Array, order: int
) -> list[Array]:
    """Return stacks of A, B, C and D at points shaped (count, parameters). The ports are the last "states".

    Each delay becomes its Padé approximant of this order, whose states follow the others.
    """
    count, delays, n = len(points), len(blocks.delays), len(A) - blocks.size
    (a, b, c, d), added = pade_approximant(order), delays * order
    longest = np.array([each.time + abs(each.slope) for each in blocks.delays])
    rates = np.repeat(1 / np.maximum(blocks.times(points), SHORTEST * longest), order, axis=1)[:, :, None]
    # With the approximants' states v, the ports obey p = gains q + memory v, and dv = rates (a v + b q).
    gains = np.hstack([points[:, blocks.owners], np.full((count, delays), d)])[:, :, None]
    place = np.eye(delays, blocks.size, len(blocks.owners))
    memory, total = np.kron(place.T, c), n + added
    whole = np.insert(np.block([[A, B], [C, D]]), [len(A)] * added, 0, axis=0)
    whole = np.insert(whole, [len(A)] * added, 0, axis=1)
    ports, others = np.arange(n, len(A)), np.r_[:n, len(A) : len(whole)]
    columns = np.r_[:n, len(A) : whole.shape[1]]
    sources = gains * whole[np.ix_(ports, columns)]
    sources[:, :, n:total] += memory
    p = np.linalg.solve(np.eye(blocks.size) - gains * A[n:, n:], sources)
    closed = whole[np.ix_(others, columns)] + whole[np.ix_(others, ports)] @ p
    if added:
        q = whole[np.ix_(ports, columns)] + A[n:, n:] @ p
        closed[:, n:total] = rates * (np.kron(place, b) @ q)
        closed[:, n:total, n:total] += rates * np.kron(np.eye(delays), a)
    return [
        closed[:, :total, :total],
        closed[:, :total, total:],
        closed[:, total:, :total],
        closed[:, total:, total:],
    ]


@cache
def pade_approximant(order: int) -> tuple[Array, Array, Array, float]:
    """Return a balanced realization of the Padé approximant of exp(-s).

    Lambert's continued fraction for tanh(s / 2) gives 1 - s e' inv(I + s E) e, with a tridiagonal E.
    """
    couplings = 0.5 / np.sqrt(4.0 * np.arange(1, order) ** 2 - 1)
    E = (np.diag(couplings, 1) - np.diag(couplings, -1))[:order, :order]
    E[:1, :1] = 0.5
    inverse = np.linalg.inv(E)
    return -inverse, inverse[:, :1], inverse[:1], (-1.0) ** order
