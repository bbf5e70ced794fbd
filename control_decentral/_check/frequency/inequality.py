"""The inequality that rules out a pole, or a gain past its limit, on a box of frequencies and parameters.

Let M be closed by blocks of size 1 at most, real or complex. No such loop is singular if

    U* U + j (G U - U* G) - I < 0,        U = L M inv(L),

for an invertible L and a Hermitian G that commute with the blocks, with G zero off the real ones (Fan, Tits
and Doyle, 1991). The left side is convex in M, and M's series lies in a triangle, so its three corners are
tested.
"""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._base.numerics import BATCH, EPS
from ..._loop.condition import PeakGain, PoleRegion, stable_region
from ..._loop.lft import Lft
from ..._loop.response import solved
from ..witness import sure_gains
from .contour import Contour
from .enclosure import Boxes, Encloser
from .stability import ports_alone


class Triangles(NamedTuple):
    """On each box M is within `rest` of the hull of its `corners`, shaped (count, 3, size, size).

    `real` tells which of its blocks are real, row by row. Nothing is `known` where M may have a pole.
    """

    corners: Array
    rest: Array
    real: Array
    known: Array

    def pick(self, index: Array) -> "Triangles":
        """Return those of some boxes."""
        return Triangles(*(each[index] for each in self))


class Scalings(NamedTuple):
    """L and G for some boxes: whole matrices, or only the entries that `Inequality.pattern` lists."""

    L: Array
    G: Array

    def pick(self, index: Array | slice) -> "Scalings":
        """Return those of some boxes."""
        return Scalings(self.L[index], self.G[index])


class Inequality:
    """The inequality of one measure of one LFT.

    The rows of M are the ports, and then the gain's blocks, each made square with zeros. The ports of one
    parameter share full blocks of L and G wherever they have the same label in `groups`.
    """

    def __init__(self, lft: Lft, measure: PoleRegion | PeakGain, groups: Array) -> None:
        self.gain, ports = measure if isinstance(measure, PeakGain) else None, lft.blocks.size
        self.region = measure if isinstance(measure, PoleRegion) else stable_region(lft.discrete)
        self.lft, self.contour = lft, Contour.around(self.region, lft.discrete)
        self.encloser = Encloser(lft if self.gain else ports_alone(lft), self.contour)
        outputs, inputs = np.subtract(lft.loop.D.shape, ports).tolist()
        blocks = (self.gain.blocks or ((outputs, inputs),)) if self.gain else ()
        shapes = np.array([(1, 1)] * ports + list(blocks), int).reshape(-1, 2)
        #: The block of each row of M. On each, L is a multiple of I, but for a repeated parameter.
        self.labels = np.repeat(np.arange(len(shapes)), shapes.max(axis=1, initial=1))
        self.size = len(self.labels)
        #: How many boxes to take at once.
        self.batch = int(np.clip(BATCH // (1 + 3 * self.size**2), 1, self.encloser.batch))
        within = np.arange(self.size) - np.searchsorted(self.labels, self.labels)
        #: Where the LFT's outputs and inputs stand in M.
        self.rows, self.columns = (np.flatnonzero(within < count[self.labels]) for count in shapes.T)
        owners, shared = lft.blocks.owners, np.eye(len(shapes), dtype=bool)
        shared[: len(owners), : len(owners)] = (owners[:, None] == owners) & (groups[:, None] == groups)
        #: The pairs of blocks at which L and G have an entry.
        self.pattern = np.nonzero(shared)

    @property
    def needs_boxes(self) -> bool:
        """Whether there is more to prove than the place of one plant's poles, which their count tells."""
        return bool(self.gain or (self.lft.blocks.parameters and self.size))

    def in_band(self, low: Array, high: Array) -> Array:
        """Tell on which intervals the gain counts. One that only touches the band leaves that to the next."""
        first, last = np.minimum(self.gain.band if self.gain else (0, 0), self.contour.end)
        return (high > first) & (low < last) if first < last else (high >= last) & (low <= first)

    def triangles(self, boxes: Boxes) -> Triangles:
        """Enclose M, with the gain over its limit."""
        enclosure, count, ports = self.encloser(boxes), len(boxes.low), self.lft.blocks.size
        value, slope, curve, rest = enclosure.M
        parts = np.stack([value + curve - slope, value - curve, value + curve + slope, rest], axis=1)
        whole = np.zeros((count, 4, self.size, self.size), complex)
        whole[:, :, self.rows[:, None], self.columns] = parts
        if self.gain:
            whole[:, :, ports:] /= self.gain.limit
            outside = ~self.in_band(boxes.low[:, 0], boxes.high[:, 0])
            whole[outside, :, ports:] = whole[outside, :, :, ports:] = 0
        real = np.tile(np.arange(self.size) < ports, (count, 1))
        real[:, len(self.lft.blocks.owners) : ports] = ~enclosure.disc
        return Triangles(whole[:, :3], whole[:, 3].real, real, enclosure.known)

    def is_exceeded(self, theta: Array, frequency: float) -> bool:
        """Whether one plant's gain at a frequency of the band is past the limit by more than rounding."""
        assert self.gain
        point, ports = np.r_[frequency, theta][None], self.lft.blocks.size
        M, disc, *_ = self.encloser(Boxes(point, point))
        (gain,) = sure_gains(M.value[:, ports:, ports:], M.reach[:, ports:, ports:], self.gain.blocks)
        return bool(gain > self.gain.limit and not disc.any())

    def unpacked(self, entries: Scalings) -> Scalings:
        """Return whole matrices that commute with the blocks, whatever the entries are."""
        count, order = len(entries.L), self.labels.max(initial=-1) + 1
        both = np.zeros((2, count, order, order), complex)
        both[:, :, self.pattern[0], self.pattern[1]] = entries
        distinct = (self.labels[:, None] != self.labels) | np.eye(self.size, dtype=bool)
        return Scalings(*both[:, :, self.labels[:, None], self.labels] * distinct)

    def packed(self, scalings: Scalings) -> Scalings:
        """Return the entries of whole matrices."""
        rows, columns = np.searchsorted(self.labels, self.pattern)
        return Scalings(*(each[:, rows, columns] for each in scalings))


def left_sides(triangles: Triangles, scalings: Scalings) -> tuple[Array, Array, Array]:
    """Return the left side at each corner, U, and the left sides' diagonal part that covers every error.

    A left side is I where nothing is known.
    """
    (corners, rest, real, known), (L, G), size = triangles, scalings, triangles.rest.shape[-1]
    identity, inverse = np.eye(size), solved(L, np.eye(size))
    G = ((G + G.conj().mT) / 2 * (real[:, :, None] & real[:, None]))[:, None]
    U = L[:, None] @ corners @ inverse[:, None]
    # An error E of U adds E* Y + Y* E + E* E, which Gershgorin's discs bound.
    rounding, Y = 4 * (size + 2) * EPS, U - 1j * G
    E = (abs(L) @ (rest + rounding * abs(corners).max(axis=1)) @ abs(inverse))[:, None]
    mismatch = abs(L @ inverse - identity) + rounding * abs(L) @ abs(inverse)
    mismatch = mismatch.sum(axis=(1, 2))[:, None, None, None]
    reach, sums = abs(Y), E.sum(axis=3)[:, :, None]
    discs = (reach.sum(axis=3)[:, :, None] + sums) @ E + sums @ reach
    norms = [np.linalg.norm(each, axis=(2, 3), keepdims=True) for each in (U, E, G)]
    magnitude = 1 + norms[0] + norms[1]
    discs += 4 * (mismatch + size * rounding) * magnitude * (magnitude + 2 * norms[2])
    half = (U.conj().mT / 2 + 1j * G) @ U
    sides = half + half.conj().mT + (discs - 1) * identity
    sides[~(known & np.isfinite(sides).all(axis=(1, 2, 3)))] = identity
    return sides, U, discs[:, :, 0]
