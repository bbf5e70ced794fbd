"""Anderson acceleration (type II) of a fixed-point iteration."""

import numpy as np
from scipy.linalg import lapack

from .._base.arrays import Array

MEMORY = 10
#: The ridge on the least-squares problem, as a fraction of its trace.
RIDGE = 1e-10
#: The memory is dropped when the residual grows by this factor in one step.
GROWTH = 2.0


class Anderson:
    """Extrapolates from the last few steps of y -> y + step."""

    def __init__(self, size: int) -> None:
        self._steps, self._images = np.zeros((2, MEMORY, size))
        self._gram = np.zeros((MEMORY, MEMORY))
        self.restart()

    def restart(self) -> None:
        """Forget the past steps."""
        self._count = 0
        self._last: tuple[Array, Array, float] | None = None

    def advance(self, y: Array, step: Array) -> Array:
        """Return the next iterate."""
        image, length = y + step, float(step @ step)
        last, self._last = self._last, (image, step, length)
        if last is None or length > GROWTH**2 * last[2]:
            self._count = 0
            return image
        slot, used = self._count % MEMORY, min(self._count + 1, MEMORY)
        self._count += 1
        np.subtract(image, last[0], out=self._images[slot])
        np.subtract(step, last[1], out=self._steps[slot])
        steps = self._steps[:used]
        self._gram[slot, :used] = self._gram[:used, slot] = steps @ steps[slot]
        gram = self._gram[:used, :used].copy()
        # The second term keeps the weights bounded when the steps stop changing, as on an infeasible problem.
        gram.flat[:: used + 1] += RIDGE * (gram.trace() + length)
        _, weights, failed = lapack.dposv(gram, steps @ step)
        return image if failed else image - weights @ self._images[:used]
