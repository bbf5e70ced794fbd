"""Encloses the response of an LFT over boxes, each an interval of frequencies times a cell of the parameters.

Each parameter and each dead time is closed at its centre, and what is left of it becomes a block of size 1.
The response M around those blocks is a series in the frequency. Its error is bounded entry by entry from the
series' residual, so that no choice of units matters.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._base.arrays import Array
from ..._base.numerics import BATCH, EPS
from ..._loop.lft import Lft
from ..._loop.response import solved, system_matrix
from .contour import Contour, TaylorSeries

#: A dead time is taken for a disc if an interval turns its phase by more than `SWEEP` each way, or its range
#: by more than `ARC`. Stored proofs depend on both.
SWEEP, ARC = 0.6, 1.5
#: A Neumann series is summed to 2^SQUARINGS terms, each raised by `MARGIN` to make up for the others.
SQUARINGS, MARGIN = 5, 1.05


class Boxes(NamedTuple):
    """The ends of some boxes, each shaped (count, 1 + parameters): the frequency, and then theta.

    A box whose frequency ends at inf is a *tail*. It stands for all points that are outside the region, and
    no nearer to zero than the height of its first point.
    """

    low: Array
    high: Array

    def pick(self, index: Array | slice) -> "Boxes":
        """Return some of the boxes."""
        return Boxes(self.low[index], self.high[index])

    def halves(self, axes: Array, cuts: Array) -> "Boxes":
        """Cut each box across one axis. The two parts of a box stay side by side."""
        low, high, rows = self.low.repeat(2, axis=0), self.high.repeat(2, axis=0), 2 * np.arange(len(axes))
        high[rows, axes] = low[rows + 1, axes] = cuts
        return Boxes(low, high)


class Delays(NamedTuple):
    """What the dead times are on some boxes. Each array is shaped (count, delays).

    Where `disc` is set, a dead time is `size` times a complex number of modulus 1 at most, and `gain` is
    zero. Elsewhere it is `gain` (1 - `size` d) / (1 + `size` d), for a real d in [-1, 1].
    """

    gain: TaylorSeries
    size: Array
    disc: Array


class Enclosure(NamedTuple):
    """On each box, the loop is `M` from [p; w] to [q; z], closed by p = d q with |d| <= 1 at each port.

    At a parameter's port, d is its theta on the cell's own scale. At a dead time's port d is complex if
    `disc` is set, and else a real number of its own. `rest` is inf where a pole of M could not be ruled out.

    `inverse` is near that of the pencil at the box's centre. Times the pencil anywhere on the interval, it is
    within `drift` of I, entry by entry.
    """

    M: TaylorSeries
    disc: Array
    inverse: Array
    drift: Array

    @property
    def known(self) -> Array:
        """Where M has no pole."""
        return np.all(np.isfinite(self.drift), axis=(1, 2))


class Encloser:
    """Encloses one LFT along one contour. With `fixed`, the cells are points, and M has no ports for them."""

    def __init__(self, lft: Lft, contour: Contour, fixed: bool = False) -> None:
        self.contour, self.blocks, self.order = contour, lft.blocks, lft.loop.X.shape[0]
        self.whole, self.size = system_matrix(lft.loop), self.order + lft.blocks.size
        self.inner = self.whole[: self.size, : self.size]
        #: How many boxes to take at once.
        self.batch = max(1, BATCH // max(self.whole.size, 1))
        self._first = self.order + fixed * len(lft.blocks.owners)
        self._rounding = 2 * (self.size + 8) * EPS
        self._errors = lft.error * system_matrix(lft.sizes) + self._rounding * abs(self.whole)
        units = lapack.dgebal(self.inner, scale=1, permute=0)[3] if self.size else np.ones(0)
        self._balance = units / units[:, None]

    def __call__(self, boxes: Boxes) -> Enclosure:
        """Solve a v = g y + E u, where y = `whole` v + B u, for v = [x; p] and the inputs u of M.

        a is s in the row of a state, and g is the gain of a port. On a tail a state has a = 1 and g = 1 / s.
        """
        n, size, first, errors = self.order, self.size, self._first, self._errors
        tail = np.isinf(boxes.high[:, 0])
        s = self.contour.over(boxes.low[:, 0], np.where(tail, boxes.low[:, 0], boxes.high[:, 0]))
        delays = self._delays(boxes, s, tail)
        centres, radii = (each[:, self.blocks.owners] for each in _cells(boxes))
        (a, g, change), live = self._rows(s, tail, centres, delays), np.outer(~tail, np.arange(size) < n)
        # A dead time with an arc has p = gain (q - 2 u), and its output is size (q - u).
        arcs = np.hstack([np.zeros_like(radii), ~delays.disc])[:, first - n :]
        ports, own = np.arange(first, size), np.arange(size - first)
        B = np.zeros((len(tail), len(self.whole), self.whole.shape[1] - first))
        E = np.zeros((len(tail), size, B.shape[2]))
        B[:, :, len(own) :], B[:, ports, own], E[:, ports, own] = self.whole[:, size:], -2 * arcs, 1 - arcs

        def sensed(v: Array, y: Array) -> Array:
            """Return what the change of each row multiplies."""
            return np.where(live[:, :, None], -v, y[:, :size])

        pencil = a * np.eye(size) - g * self.inner
        inverse = solved(pencil * self._balance, np.eye(size)) / self._balance
        sources, outputs, signals = g * B[:, :size] + E, list[Array](), list[Array]()
        residual = states = np.zeros(E.shape)
        for power in range(3):
            if power:
                sources = change.slope * signals[-1] + (power == 2) * change.curve * signals[0]
            v = inverse @ sources
            outputs.append(self.whole[:, :size] @ v + (0 if power else B))
            signals.append(sensed(v, outputs[-1]))
            residual, states = residual + abs(pencil @ v - sources), states + abs(v)

        constant, linear, square = map(abs, signals)
        slack = errors[:, :size] @ states + self._rounding * abs(B)
        slack[:, :, len(own) :] += errors[:, size:]
        through = abs(g) + change.reach * ~live[:, :, None]
        direct = self._rounding * (abs(a) + change.reach * live[:, :, None])
        residual += abs(change.slope) * square + abs(change.curve) * (linear + square)
        residual += change.rest * (constant + linear + square) + through * slack[:, :size] + direct * states
        seen, unseen = self.whole[:, :size] @ inverse, errors[:, :size] @ abs(inverse)
        drift = abs(np.eye(size) - pencil @ inverse) + change.reach * abs(sensed(inverse, seen))
        drift += through * unseen[:, :size] + direct * abs(inverse)
        spread, bounded = _neumann_bound(drift, residual)
        rest = (abs(seen) + unseen)[:, first:] @ spread + slack[:, first:]

        value, slope, curve = (each[:, first:] for each in outputs)
        value[:, own, own] += arcs
        scales = np.hstack([radii, delays.size, np.ones((len(tail), len(self.whole) - size))])
        scales = scales[:, first - n :, None]
        M = TaylorSeries(scales * value, scales * slope, scales * curve, abs(scales) * rest)
        rest = M.rest + 4 * EPS * (abs(M.value) + M.reach)
        known = (bounded & np.isfinite(rest).all(axis=(1, 2)))[:, None, None]
        value, slope, curve = (np.where(known, each, 0) for each in M[:3])
        M = TaylorSeries(value, slope, curve, np.where(known, rest, np.inf))
        return Enclosure(M, delays.disc, inverse, np.where(known, drift, np.inf))

    def _rows(
        self, s: TaylorSeries, tail: Array, centres: Array, delays: Delays
    ) -> tuple[Array, Array, TaylorSeries]:
        """Return a and g at the centre, and the series of the one that varies, as stacks of columns."""

        def rows(states: Array, parameters: Array | float, others: Array | float) -> Array:
            result = np.empty((len(tail), self.size), np.result_type(states, others))
            middle = self.size - len(self.blocks.delays)
            result[:, : self.order], result[:, self.order : middle] = states[:, None], parameters
            result[:, middle:] = others
            return result[:, :, None]

        height, gain = np.maximum(s.value.imag - s.rest, 0), delays.gain
        a, g = rows(np.where(tail, 1, s.value), 1, 1), rows(~tail + 0j, centres, gain.value)
        rest = rows(np.where(tail, 1 / height, s.rest), 0, gain.rest)
        return (
            a,
            g,
            TaylorSeries(np.zeros(0), rows(s.slope, 0, gain.slope), rows(s.curve, 0, gain.curve), rest),
        )

    def _delays(self, boxes: Boxes, points: TaylorSeries, tail: Array) -> Delays:
        ends = self.blocks.times(boxes.low[:, 1:]), self.blocks.times(boxes.high[:, 1:])
        time, spread = (ends[0] + ends[1]) / 2, abs(ends[1] - ends[0]) / 2
        longest, s = time + spread, TaylorSeries(*(each[:, None] for each in points))
        sideways = s.reach * bool(self.contour.curvature)
        highest = abs(s.value.imag) + s.reach
        disc = (time * s.reach > SWEEP) | (spread * highest > ARC) | (tail[:, None] & (longest > 0))
        leftmost = s.value.real - sideways
        radius = np.exp(-leftmost * np.where(leftmost < 0, longest, time - spread))
        # The times themselves are rounded.
        terms = np.array([abs(each.time) + abs(each.slope) for each in self.blocks.delays]) * (longest > 0)
        radius *= np.exp(8 * EPS * (1 + terms * abs(leftmost)))

        # For the range's factor exp(-s spread theta), either follow the phase alone, and allow for the
        # modulus, or follow the line through the centre's s, which is better where a shift is as large as the
        # frequency.
        half = s.value * spread / 2
        off_arc = spread * (abs(s.value.real) + sideways)
        off_line = spread * s.reach + 2 * (np.arctanh(np.minimum(abs(half), 1)) - abs(half))
        size = np.where(off_arc <= off_line, 1j * np.tan(spread * highest / 2), half)
        off = np.minimum(off_arc, off_line) + 8 * EPS * (1 + terms * (abs(s.value) + s.reach))

        value, turn = np.where(disc, 0, np.exp(-time * s.value)), np.where(disc, 0, time * s.reach)
        slope, curve = -time * s.slope, (time * s.slope) ** 2 / 2 - time * s.curve
        rest = time * s.rest + (turn**2 - abs(slope) ** 2) / 2 + turn**3 / 6 * np.exp(turn)
        rest = np.where(disc, 0, abs(value) * (rest + np.exp(turn) * np.expm1(off)))
        return Delays(
            TaylorSeries(value, value * slope, value * curve, rest), np.where(disc, radius, size), disc
        )


def _cells(boxes: Boxes) -> tuple[Array, Array]:
    """Return the centres and the radii of the parameters."""
    low, high = boxes.low[:, 1:], boxes.high[:, 1:]
    return (low + high) / 2, (high - low) / 2 + 2 * EPS * (high > low)


def _neumann_bound(K: Array, right: Array) -> tuple[Array, Array]:
    """Bound inv(I - K) right, for nonnegative stacks. Tell which K have a spectral radius under 1.

    Nothing is subtracted, so even the smallest entries keep their digits.
    """
    right = np.concatenate([right, np.ones((*right.shape[:2], 1))], axis=2)
    power, total = MARGIN * K, MARGIN * right
    for _ in range(SQUARINGS):
        total, power = total + power @ total, power @ power
    holds = (total >= (1 + MARGIN) / 2 * (right + K @ total)) & (total < np.inf)
    return total[:, :, :-1], np.all(holds, axis=(1, 2))
