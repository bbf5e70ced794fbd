"""Whether one plant's loop is stable, with its true dead times, by the argument principle.

The characteristic function is the determinant of the pencil. On each interval it is a constant times
det(I - K) det(I - Delta M), where Delta holds the dead times that are taken for discs. K and Delta M have
their eigenvalues inside the unit circle all along, so the phase that it gains follows from the two ends.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..._base.arrays import Array, to_dense
from ..._loop.condition import PoleRegion, stable_region
from ..._loop.feedback import Loop
from ..._loop.lft import Lft
from ..._loop.response import pencils, port_gains, solved
from .contour import Contour
from .enclosure import Boxes, Encloser, Enclosure

#: A count is given up after this many rounds of halving, or this many intervals.
ROUNDS, INTERVALS = 60, 20_000
#: The trace of K must tell the phase of det(I - K) to within this, which is less than pi.
PHASE = 3.0
#: An interval that starts at zero, or a tail, is cut at this ratio from its other end.
LEAP = 4.0
#: A frequency that is beyond the dynamics of any loop.
FAR = 1e100
#: The sweeps that balance a matrix.
SWEEPS = 12


def is_stable_at(
    lft: Lft, theta: Array, region: PoleRegion | None = None, pause: Callable[[], object] = lambda: None
) -> bool | None:
    """Tell whether all the poles of one plant's loop lie in a region, which by default means stability.

    Both answers allow for rounding. None is for a pole on the edge, and for a neutral loop that the least
    change of its dead times could make unstable. With dead times the region must be a half-plane. `pause` is
    called now and then, and may raise to give up.
    """
    contour = Contour.around(region or stable_region(lft.discrete), lft.discrete)
    if lft.blocks.delays and (contour.curvature or contour.angle):
        raise ValueError("A loop with dead times has poles without end, so its region must be a half-plane.")
    # A port that is closed by zero changes no pole.
    lft, n = ports_alone(lft, theta[lft.blocks.owners] != 0), lft.loop.X.shape[0]
    rates = typical_rates(lft, theta)
    for path in contour, _widened(contour, rates):
        turns = _half_turns(Encloser(lft, path, fixed=True), theta, rates, pause)
        if turns is not None and turns != n * bool(path.curvature):
            return False
        if turns is not None:
            return True if path is contour else None
    if lft.blocks.delays:
        for path in _discs(contour, lft.blocks.times(theta).max()):
            if _half_turns(Encloser(lft, path, fixed=True), theta, rates, pause):
                return False
    return None


def ports_alone(lft: Lft, kept: Array | bool = True) -> Lft:
    """Return the LFT without w and z, and without the ports of parameters that are not `kept`."""
    owners, size = lft.blocks.owners, lft.blocks.size
    chosen = np.flatnonzero(np.broadcast_to(kept, owners.shape))
    ports = np.r_[chosen, len(owners) : size]
    loop, sizes = (Loop(X, B[:, ports], C[ports], D[ports][:, ports]) for X, B, C, D in (lft.loop, lft.sizes))
    return lft._replace(loop=loop, sizes=sizes, blocks=lft.blocks._replace(owners=owners[chosen]))


def typical_rates(lft: Lft, theta: Array) -> Array:
    """Return the sizes of the poles that a plant has without its dead times, and the inverses of those."""
    X, B, C, D = ports_alone(lft).loop.map(to_dense)
    gains = port_gains(lft.blocks, theta[None], np.zeros(1)).T
    closed = X + B @ solved((np.eye(len(D)) - gains * D)[None], gains * C)[0]
    poles = abs(np.linalg.eigvals(closed if np.isfinite(closed).all() else X))
    times = lft.blocks.times(theta)
    rates = np.r_[poles[poles > 1e-14 * poles.max(initial=0)], 1 / times[times > 0]]
    return rates if len(rates) else np.ones(1)


def first_edges(contour: Contour, rates: Array) -> Array:
    """Return frequencies that cut the contour into octaves, over the range of some rates."""
    lowest, highest = np.array([rates.min() / 4, 4 * rates.max()]) * (contour.curvature or 1)
    inner = lowest * 2.0 ** np.arange(np.log2(highest / lowest) + 1)
    return np.r_[0, inner[inner < contour.end], contour.end]


def middles(low: Array, high: Array) -> Array:
    """Return the frequencies at which to cut some intervals."""
    return np.where(np.isinf(high), LEAP * low, np.where(low > 0, np.sqrt(low * high), high / LEAP))


def balancing(sizes: Array) -> Array:
    """Return the d that about minimize the norm of d_i sizes_ij / d_j, for a stack (Osborne, 1960).

    Where an entry lies on no cycle, they make it small and stop.
    """
    squares, d = (sizes * (1 - np.eye(sizes.shape[-1]))) ** 2, np.ones(sizes.shape[:-1])
    floor = 1e-4 / max(sizes.shape[-1], 1)
    for _ in range(SWEEPS):
        rows, columns = d * (squares @ (1 / d)[..., None])[..., 0], (d[..., None, :] @ squares)[..., 0, :] / d
        d = d * ((columns + floor) / (rows + floor)) ** 0.35
    return np.sqrt(d)


def _widened(contour: Contour, rates: Array) -> Contour:
    """Return the edge of a slightly larger region, which steps around a pole on the edge."""
    step = 1e-6 * max(rates.min(), 1e-6 * rates.max())
    shrink = 1 + contour.curvature * step / np.cos(contour.angle)
    return contour._replace(origin=contour.origin + step, curvature=contour.curvature / shrink)


def _discs(contour: Contour, time: float) -> Iterator[Contour]:
    """Yield ever larger circles outside a half-plane. They catch the chains of poles of a neutral loop."""
    for radius in 100.0 ** np.arange(1, 4) / time if time else ():
        yield Contour(contour.origin + (2 + 1e-10) * radius, 1 / radius)


def _half_turns(encloser: Encloser, theta: Array, rates: Array, pause: Callable[[], object]) -> int | None:
    """Count the poles inside a closed contour, or outside one that runs to infinity."""

    def boxes_of(edges: Array) -> Boxes:
        points = np.column_stack([edges, np.tile(theta, (len(edges), 1))])
        return Boxes(points[:-1], points[1:])

    contour, phase, count = encloser.contour, 0.0, 0
    if not contour.curvature and not _is_regular(encloser(boxes_of(np.array([FAR, np.inf]))))[0]:
        return None
    boxes = boxes_of(first_edges(contour, rates))
    for _ in range(ROUNDS):
        failed = []
        for start in range(0, len(boxes.low), encloser.batch):
            pause()
            some = boxes.pick(slice(start, start + encloser.batch))
            enclosure = encloser(some)
            passed = _is_regular(enclosure)
            phase += _gained(encloser, some.pick(passed), enclosure.disc[passed], enclosure.inverse[passed])
            failed.append(~passed)
        count, boxes = count + len(boxes.low), boxes.pick(np.concatenate(failed))
        if not len(boxes.low):
            turns = (phase if contour.curvature else -phase) / np.pi
            return round(turns) if abs(turns - np.rint(turns)) < 0.1 else None
        low, high = boxes.low[:, 0], boxes.high[:, 0]
        if count > INTERVALS or (low > (1 - 1e-14) * high).any():
            return None
        boxes = boxes.halves(np.zeros(len(low), int), middles(low, high))
    return None


def _is_regular(enclosure: Enclosure) -> Array:
    """Tell on which intervals both factors of the characteristic function have a phase that can be told."""
    (M, disc, _, K), known = enclosure, enclosure.known
    K = np.where(known[:, None, None], K, 0)
    # Beyond its first term, the series of log det(I - K) is bounded by that of the entries' moduli.
    regular = known & (-np.linalg.slogdet(np.eye(K.shape[1]) - K)[1] - np.trace(K, 0, 1, 2) < PHASE)
    if (tested := regular & disc.any(axis=1)).any():
        among = (disc[:, :, None] & disc[:, None, :])[tested]
        value, reach = M.value[tested] * among, M.reach[tested] * among
        d = balancing(abs(value) + reach)
        norms = (np.linalg.norm(each * d[:, :, None] / d[:, None], 2, (1, 2)) for each in (value, reach))
        regular[tested] = sum(norms) < 1 - 1e-9
    return regular


def _gained(encloser: Encloser, boxes: Boxes, disc: Array, inverse: Array) -> float:
    """Return the phase that some regular intervals gain. A tail's path ends on the positive real axis."""
    n, size, tail = encloser.order, encloser.size, np.isinf(boxes.high[:, 0])
    which = np.r_[np.arange(len(tail)), np.flatnonzero(~tail)]
    ends, signs = (
        np.vstack([boxes.low, boxes.high[~tail]]),
        np.where(np.arange(len(which)) < len(tail), -1, 1),
    )
    tail, disc, inverse, first = tail[which], disc[which], inverse[which], size - disc.shape[1]
    s = encloser.contour.at(ends[:, 0])
    gains = port_gains(encloser.blocks, ends[:, 1:], s)
    Delta = gains[:, first - n :] * disc
    gains[:, first - n :] -= Delta
    pencil = pencils(encloser.inner, s, gains)
    pencil[tail, :n] /= s[tail, None, None]
    near_identity = pencil @ inverse
    guess = np.trace(near_identity, 0, 1, 2).imag
    phases = guess + np.angle(np.linalg.slogdet(near_identity)[0] * np.exp(-1j * guess))
    phases += n * np.angle(s) * tail
    if (some := disc.any(axis=1)).any():
        M = encloser.inner[first:] @ inverse[some] @ solved(near_identity[some], np.eye(size)[:, first:])
        phases[some] += np.angle(1 - np.linalg.eigvals(Delta[some, :, None] * M)).sum(axis=1)
    return float(signs @ phases)
