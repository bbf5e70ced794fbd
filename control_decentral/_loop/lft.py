"""A linear system in feedback with parameters and dead times: a linear fractional transformation (LFT)."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._base.arrays import Array, to_dense
from .feedback import Loop

#: The owner of a delay that does not vary.
FIXED = -1


class Delay(NamedTuple):
    """A dead time of `time + slope theta[owner]` seconds, which is never negative."""

    time: float
    slope: float = 0.0
    owner: int = FIXED


class Blocks(NamedTuple):
    """What closes the first inputs p and outputs q of a system, one scalar *port* each.

    `parameters` counts the constants theta, each in [-1, 1]. The first ports are p = theta[owner] q, one for
    each of the integer `owners`, so a parameter may have several. Each further port is one of the `delays`,
    p(t) = q(t - delay). A discrete system has none, since its delays are states.
    """

    parameters: int = 0
    owners: Array = np.zeros(0, int)
    delays: tuple[Delay, ...] = ()

    @property
    def size(self) -> int:
        """The number of ports."""
        return len(self.owners) + len(self.delays)

    def times(self, points: Array) -> Array:
        """Return the dead times at points shaped (..., parameters), as (..., delays)."""
        time, slope, owner = np.array(self.delays, float).reshape(-1, 3).T
        padded = np.concatenate([points, np.zeros((*points.shape[:-1], 1))], axis=-1)
        return time + slope * padded[..., owner.astype(int)]


class Lft(NamedTuple):
    """A closed loop from [p; w] to [q; z], whose `blocks` close p and q. The matrices are dense or sparse.

    With its ports open the loop need not be stable: an integrator behind a delay is open there. Each entry
    of `loop` is within `error` times that of `sizes` of its exact value.
    """

    loop: Loop
    blocks: Blocks
    discrete: bool
    sizes: Loop
    error: float

    @property
    def has_feedthrough(self) -> bool:
        """Whether w reaches z past every integrator, directly or through ports. The cost is then infinite."""
        ports, links = (
            self.blocks.size,
            (to_dense(self.loop.D) != 0) | (self.error * to_dense(self.sizes.D) > 0),
        )
        reached = np.arange(links.shape[1]) >= ports
        for _ in range(ports):
            reached[:ports] = links[:ports] @ reached
        return not self.discrete and bool((links[ports:] @ reached).any())

    def balanced(self) -> tuple[Array, Array]:
        """Return [[X, B], [C, D]] and bounds on its errors, with the states and ports in balanced units.

        The units are powers of 2, so nothing is rounded.
        """
        whole, sizes = (
            np.block([[to_dense(each.X), to_dense(each.B)], [to_dense(each.C), to_dense(each.D)]])
            for each in (self.loop, self.sizes)
        )
        size = self.loop.X.shape[0] + self.blocks.size
        # The inputs and outputs count as one more signal, which ties down those that lie on no loop.
        square = np.zeros((size + 1, size + 1))
        square[:size, :size] = abs(whole[:size, :size])
        square[:size, size], square[size, :size] = (
            abs(whole[:size, size:]).sum(1),
            abs(whole[size:, :size]).sum(0),
        )
        np.fill_diagonal(square, 0)
        scale = lapack.dgebal(square, scale=1, permute=0)[3]
        rows, columns = (np.r_[scale[:size] / scale[size], np.ones(count - size)] for count in whole.shape)
        factors = columns / rows[:, None]
        return factors * whole, factors * self.error * sizes
