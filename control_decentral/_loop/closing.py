"""A controller closes one channel of some plants."""

import numpy as np

from .._base.arrays import Array, diagonal, in_form, stacked
from .channels import COST, Channel, magnitudes, running_part
from .feedback import Feedback, Loop, close, without_feedthrough
from .plant import Plant
from .taps import integral_taps


class Closing:
    """Closes a channel of plants with one controller. The plants come with A - I in discrete time."""

    def __init__(self, nominal: Plant, controller: Feedback, channel: Channel, discrete: bool) -> None:
        self.channel, self._forms = channel, dict[bool, tuple[Feedback, Feedback]]()
        controller = controller.in_form(nominal.is_sparse)
        A = controller.A - diagonal(np.full(controller.order, float(discrete)), controller.A)
        controller = controller._replace(A=A)
        self._taps = integral_taps(channel, controller)
        self._forms[nominal.is_sparse] = without_feedthrough(
            controller if channel == COST else running_part(channel, controller), nominal.D22
        )

    def controller(self, as_sparse: bool) -> tuple[Feedback, Feedback]:
        """Return what `without_feedthrough` does."""
        if as_sparse not in self._forms:
            values, sizes = self._forms[not as_sparse]
            self._forms[as_sparse] = values.in_form(as_sparse), sizes.in_form(as_sparse)
        return self._forms[as_sparse]

    def __call__(self, left: Plant, right: Plant | None = None) -> Loop:
        """Return the loops of some plants, or of pairs as in `close`."""
        left = self.channel.apply(left)
        right = left if right is None else self.channel.apply(right)
        return _tapped(
            close(left, right, self.controller(left.is_sparse)[0]), self._taps.values if self._taps else None
        )

    def bound(self, sizes: Plant) -> Loop:
        """Turn bounds on a plant's entries into bounds on all the terms of its loop's entries."""
        sizes = magnitudes(self.channel).apply(sizes)
        loop = close(sizes, sizes, self.controller(sizes.is_sparse)[1])
        return _tapped(loop, self._taps.sizes if self._taps else None)


def _tapped(loop: Loop, taps: Array | None) -> Loop:
    """Add to the outputs what they take from the controller's states, which come last."""
    if taps is None:
        return loop
    whole = np.pad(taps, ((0, 0), (loop.X.shape[-1] - taps.shape[1], 0)))
    return loop._replace(C=loop.C + in_form(whole, not isinstance(loop.C, np.ndarray)))


def products(loops: Loop, gradient: Loop) -> Array:
    """Return the inner product of each loop of a stack with one gradient."""
    count = len(loops.X)
    return np.sum([np.tensordot(stacked(a, count), b) for a, b in zip(loops, gradient, strict=True)], axis=0)
