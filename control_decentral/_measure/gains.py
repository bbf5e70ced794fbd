"""The sweep for the peaks of a gain over frequency. Its values steer a search, and prove nothing."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._base.arrays import Array
from .._loop.condition import PeakGain
from .._loop.feedback import Loop
from .responses import DeadTimes, DelayedResponses, Responses
from .structured import MuBound, spectral_norms

#: The frequency axis is cut into at most this many bands, each with this many points, and each is a part.
BANDS, BAND_POINTS = 14, 5
#: This far beyond the bands, in the frequency's logarithm, a gain has settled to its limit.
FAR = 12.0
#: The least damped poles whose frequencies are tried too.
RESONANCES = 24
#: A dead time makes the gain ripple. This many ripples of the longest are tried, each at this many points.
RIPPLES, RIPPLE_POINTS = 20, 8
#: In the bands that reach this share of the highest, up to this many steps close in on the peak, until it is
#: this sure.
NEAR, ZOOMS, SURE = 0.6, 10, 1e-7
#: Each value of mu takes a search, so its peaks need only be this sure.
SURE_OF_MU = 1e-4
#: Where mu is below this share of its highest value, balancing alone gives its scaling.
ROUGH = 0.8
#: The logarithm of a value that is zero.
NOTHING = -700.0


@dataclass(frozen=True, eq=False)
class GainMeter:
    """The logarithm of the highest gain in each band of frequencies, over the limit.

    The bands are parted by `edges`. With several blocks, each frequency has a scaling of its own.
    """

    discrete: bool
    measure: PeakGain
    edges: Array
    dead_times: DeadTimes | None = None
    #: Frequencies that are tried beside the grid, and the widths of their peaks in the logarithm.
    hints: tuple[Array, Array] = (np.zeros(0), np.zeros(0))

    @classmethod
    def around(cls, X: Array, discrete: bool, measure: PeakGain) -> "GainMeter":
        """Return a meter with bands from a decade below the slowest pole of X to one above the fastest."""
        poles, (first, last) = np.linalg.eigvals(X), _warped(measure, discrete)
        sizes = np.minimum(abs(poles / (1 + discrete * poles / 2)), 1e3 if discrete else 1e150)
        high = 10 * (sizes.max(initial=0) or 1.0)
        low = max(sizes.min(initial=high) / 10, 1e-14 * high)
        low, high = max(min(low, last / 10), first), min(max(high, 10 * first), last)
        return cls(
            discrete, measure, np.geomspace(low, high, int(np.clip(3 * np.log10(high / low), 4, BANDS)) + 1)
        )

    def with_dead_times(self, dead_times: DeadTimes, X: Array) -> "GainMeter":
        """Return the meter for loops with true dead times. An approximant's X lends its resonances."""
        poles, counts = np.linalg.eigvals(X), np.arange(1, RIPPLES * RIPPLE_POINTS)
        poles = poles[poles.imag > abs(poles.real)]
        ripples = 2 * np.pi * counts / (RIPPLE_POINTS * (dead_times.times.max() or 1.0))
        hints = np.r_[ripples, abs(poles)], np.r_[1 / counts, abs(poles.real / poles.imag)]
        return replace(self, dead_times=dead_times, hints=hints)

    def responses(self, loops: Loop, chosen: slice = slice(None)) -> Responses:
        """Return the responses of a stack of loops, or of a `chosen` part of it."""
        if self.dead_times is None:
            return Responses(loops, self.discrete)
        return DelayedResponses(loops, self.dead_times._replace(times=self.dead_times.times[chosen]))

    def __call__(self, loops: Loop) -> "Peaks":
        """Read a stack of loops."""
        return Peaks(self, loops)

    @cached_property
    def mu(self) -> MuBound | None:
        """The bound on the gain, unless that is the largest singular value."""
        return MuBound(self.measure.blocks) if len(self.measure.blocks) > 1 else None

    @cached_property
    def grid(self) -> tuple[Array, float]:
        """The logarithms of the frequencies that are tried first, with both ends, and their spacing."""
        (first, last), (low, high) = _warped(self.measure, self.discrete), np.log(self.edges[[0, -1]])
        grid, spacing = np.linspace(low, high, BAND_POINTS * (len(self.edges) - 1) + 1, retstep=True)
        ends = np.log(np.clip(np.exp([low - FAR, high + FAR]), first, last))
        return np.r_[ends[0], (grid[1:] + grid[:-1]) / 2, ends[1]], float(spacing)


class Peaks:
    """The reading of a `GainMeter`. `frequencies` are those of the peaks."""

    def __init__(self, meter: GainMeter, loops: Loop) -> None:
        self._meter, self._loops = meter, loops
        self._responses, self._mu = meter.responses(loops), meter.mu
        (grid, spacing), edges, poles = meter.grid, np.log(meter.edges[1:-1]), self._responses.poles
        count, every = len(poles), np.arange(len(poles))[:, None]
        damping = np.where(poles.imag > 0, abs(poles.real / poles.imag), np.inf)
        sharpest = every, np.argsort(damping, axis=1)[:, : min(RESONANCES, poles.shape[1] // 2)]
        resonances = np.log(abs(poles[sharpest]) + 1e-300).clip(grid[0], grid[-1])
        shared = np.r_[grid, np.log(meter.hints[0]).clip(grid[0], grid[-1])]
        steps = np.r_[np.full(len(grid), spacing), meter.hints[1]]
        logs = np.hstack([np.tile(shared, (count, 1)), resonances])
        widths = np.minimum(np.hstack([np.tile(steps, (count, 1)), damping[sharpest]]), spacing)
        gains, offsets = self._read(logs, np.zeros((*logs.shape, len(meter.measure.blocks))))

        inside = np.searchsorted(edges, logs)[:, None] == np.arange(len(edges) + 1)[:, None]
        best = every, np.where(inside, gains[:, None], -1).argmax(axis=2)
        logs, gains, widths, offsets = (each[best] for each in (logs, gains, widths, offsets))
        near = (gains >= NEAR * gains.max(axis=1, keepdims=True)).sum(axis=1).max(initial=1)
        top = every, np.argsort(-gains, axis=1)[:, :near]
        ends = np.r_[grid[0], edges][top[1]], np.r_[edges, grid[-1]][top[1]]
        logs[top], gains[top], offsets[top] = self._zoomed(
            logs[top], gains[top], offsets[top], widths[top], *ends
        )

        self.frequencies, self._offsets = np.exp(logs), offsets
        self.stable = (poles.real < 0).all(axis=1)
        values = np.maximum(np.log(gains / meter.measure.limit), NOTHING)
        self.values = np.where(self.stable[:, None] & (gains < np.inf), values, np.inf)

    def gradients(self, loops: Array, parts: Array) -> Loop:
        """Return the gradients of some values, as a stack. At its best, a scaling's change does not count."""

        def slopes(M: Array) -> Array:
            if self._mu:
                return self._mu.slopes(M, self._mu.balancing(M) + self._offsets[loops, parts])
            U, gains, V = np.linalg.svd(M, full_matrices=False)
            return (U[:, :, :1] * V[:, :1]).conj() / np.maximum(gains[:, :1, None], 1e-300)

        return self._responses.gradients(loops, self.frequencies[loops, parts], slopes)

    def sides(self, index: int, left: Array, right: Array) -> tuple[Array, Array]:
        """Turn the factors of a change left dK right of one loop's [[X, B], [C, D]] into its response's.

        They are taken on the grid and at the peaks, balanced, and relative to the highest gain.
        """
        X, B, C, D = self._loops.pick(index)
        n, (rows, columns) = len(X), D.shape
        direct = np.block([[D, left[n:]], [right[:, n:], np.zeros((len(right), left.shape[1]))]])
        wider = Loop(X[None], np.hstack([B, left[:n]]), np.vstack([C, right[:, :n]])[None], direct)
        frequencies = np.r_[np.exp(self._meter.grid[0]), self.frequencies[index]]
        M = self._meter.responses(wider, slice(index, index + 1))(frequencies[None])[0]
        left, right = M[:, :rows, columns:], M[:, rows:, :columns]
        if self._mu:
            factors = self._mu.factors(self._mu.balancing(M[:, :rows, :columns]))
            left, right = left * factors[:, :, :1], right * factors[:, :1] / factors[:, :1, :1]
        return left / (self._meter.measure.limit * np.exp(self.values[index].max())), right

    def _read(self, logs: Array, offsets: Array) -> tuple[Array, Array]:
        """Return the gains at some frequencies, and by how much their scalings differ from balancing.

        That changes slowly with the frequency, so the search for each starts from the given `offsets`.
        """
        gains, offsets, mu = np.empty(logs.shape), offsets.copy(), self._mu
        for batch in self._responses.batches(logs.shape[1]):
            M, shifts = self._responses(np.exp(logs[:, batch])), offsets[:, batch]
            if mu is None:
                gains[:, batch] = spectral_norms(M)
                continue
            balancing = mu.balancing(M)
            gains[:, batch] = found = mu.norms(M, balancing + shifts)
            if not mu.is_balanced:
                highest = np.argsort(-found, axis=None)[: mu.affordable]
                high = np.isin(np.arange(found.size), highest).reshape(found.shape) & (
                    found >= ROUGH * found.max()
                )
                best = mu.best(M[high], (balancing + shifts)[high], is_close=bool(shifts.any()))
                gains[:, batch][high], shifts[high] = mu.norms(M[high], best), best - balancing[high]
        return gains, offsets

    def _zoomed(
        self, logs: Array, gains: Array, offsets: Array, widths: Array, low: Array, high: Array
    ) -> tuple[Array, Array, Array]:
        """Close in on the peaks by parabolas through three points, each within its band."""
        is_dear = self._mu and not self._mu.is_balanced
        for step in range(ZOOMS):
            before, after = np.maximum(logs - widths, low), np.minimum(logs + widths, high)
            sides = self._read(np.hstack([before, after]), np.hstack([offsets, offsets]))
            (left, right), shifts = (np.split(each, 2, axis=1) for each in sides)
            a, b = (logs - before) * (gains - right), (after - logs) * (gains - left)
            shift = ((after - logs) * b - (logs - before) * a) / (2 * (a + b))
            vertex = np.clip(logs + np.where(a + b > 0, shift, 0), before, after)
            middle, nearest = self._read(vertex, offsets)
            trials = np.stack([gains, left, right, middle])
            best, previous = np.where(trials >= 0, trials, -1).argmax(axis=0), gains
            logs, gains = np.choose(best, [logs, before, after, vertex]), np.choose(best, trials)
            offsets = np.choose(best[..., None], [offsets, *shifts, nearest])
            # Where an end was the highest, the peak lies further out.
            widths = widths * np.choose(best, [0.1, 2, 2, 0.15])
            if step and not (gains > previous * (1 + (SURE_OF_MU if is_dear else SURE))).any():
                break
        return logs, gains, offsets


def _warped(measure: PeakGain, discrete: bool) -> tuple[float, float]:
    """Return the ends of the band, in discrete time as frequencies of the bilinear transform."""
    low, high = (
        each if not discrete else 2 * np.tan(each / 2) if each < np.pi else np.inf for each in measure.band
    )
    return float(low), float(high)
