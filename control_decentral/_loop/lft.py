"""A linear system in feedback with parameters and dead times: a linear fractional transformation (LFT)."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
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
