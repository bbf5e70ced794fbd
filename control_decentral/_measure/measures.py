"""How far a stack of closed loops is from meeting a condition, with gradients by the loops' matrices.

A measure has one or more *parts* for each loop, each smooth, and the condition is about the largest. The
loops should be balanced. The values are good enough to steer a search, and prove nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol, TypeAlias

import numpy as np
from scipy.sparse.csgraph import shortest_path

from .._base.arrays import Array, stacked
from .._base.lyapunov import middle_rate, quickest_solver
from .._check.witness import poles_of
from .._loop.condition import Condition
from .._loop.feedback import Loop

#: The poles of one loop that count as parts.
POLES = 6
#: The frequency axis is cut into at most this many bands, each with this many points, and each is a part.
BANDS, BAND_POINTS = 14, 5
#: The least damped poles whose frequencies are tried too.
RESONANCES = 24
#: In the bands that reach this share of the highest, up to this many steps close in on the peak, until it is
#: this sure.
NEAR, ZOOMS, SURE = 0.6, 10, 1e-7
#: Numbers in one batch of frequency responses.
BATCH = 1_000_000
#: Unit eigenvectors whose inverse has a larger entry are too nearly dependent to give frequency responses.
DEFECTIVE = 1e7
#: The logarithm of a value that is zero.
NOTHING = -700.0


class Reading(Protocol):
    """`values`, shaped (loops, parts), are inf where a loop is unstable, and below 0 within a limit."""

    values: Array

    def gradients(self, loops: Array, parts: Array) -> Loop:
        """Return the gradients of some values, as a stack."""


@dataclass(frozen=True, eq=False)
class VarianceMeter:
    """The logarithm of the output's variance, over a `unit`.

    `noise` and `weight` are added to the diagonals of B B' and C'C, so that no mode can drift to the edge of
    stability unnoticed. With `shift`, all poles count as that much more stable.
    """

    discrete: bool
    rate: float
    unit: float = 1.0
    noise: Array | float = 0.0
    weight: Array | float = 0.0
    shift: float = 0.0

    def __call__(self, loops: Loop) -> "Gramians":
        """Read a stack of loops."""
        return Gramians(self, loops)


class Gramians:
    """The reading of a `VarianceMeter`."""

    def __init__(self, measure: VarianceMeter, loops: Loop) -> None:
        self._measure, self._loops, identity = measure, loops, np.eye(loops.X.shape[-1])
        self._shrinking = 1 + measure.shift * measure.discrete
        self._X = (loops.X - measure.shift * identity) / self._shrinking if measure.shift else loops.X
        self._equations = quickest_solver(self._X, measure.discrete, measure.rate)
        self._weight = loops.C.mT @ loops.C + measure.weight * identity
        self.covariance = self._equations.covariance(loops.B @ loops.B.mT + measure.noise * identity)
        costs = (self.covariance * self._weight).sum(axis=(1, 2)) + (loops.D * loops.D).sum(axis=(-2, -1))
        self.costs = np.where(self._equations.stable & (costs < np.inf), np.maximum(costs, 0), np.inf)
        self.values = np.maximum(np.log(self.costs / measure.unit), NOTHING)[:, None]

    @cached_property
    def cost_to_go(self) -> Array:
        """The observability Gramians."""
        return self._equations.cost_to_go(self._weight)

    def gradients(self, loops: Array, parts: Array) -> Loop:
        """Return the gradients of some values, as a stack."""
        (_, B, C, D), L = self._loops.pick(loops), self.covariance[loops]
        factor = 2 / np.maximum(self.costs[loops], 1e-300)[:, None, None]
        P = factor * self.cost_to_go[loops]
        ahead = (P + P @ self._X[loops]) / self._shrinking if self._measure.discrete else P
        return Loop(ahead @ L, P @ B, factor * C @ L, factor * D)


@dataclass(frozen=True, eq=False)
class PoleMeter:
    """How far each pole lies outside a region, as a share of the region's distance from mere stability."""

    condition: Condition
    discrete: bool

    def __call__(self, loops: Loop) -> "Spectrum":
        """Read a stack of loops."""
        return Spectrum(self, loops)

    def excess(self, poles: Array) -> Array:
        """Return the value of some poles of X."""
        offset, curvature = self.condition.region.shift - self.discrete, self.condition.region.curvature
        x, (along, *across) = poles - offset, self.condition.region.M[0]
        turned = (along - 1j * abs(sum(across))) * (x.real + 1j * abs(x.imag))
        # The signed distance from the circle 2 Re(turned) + curvature |turned|^2 = 0, or from that line.
        distance = (2 * turned.real + curvature * abs(turned) ** 2) / (1 + abs(1 + curvature * turned))
        if not offset:
            return distance / (abs(x) + 1e-300) / max(min(along, abs(sum(across))), 1e-3)
        return distance / min(abs(offset), 1 / curvature if curvature else np.inf)


class Spectrum:
    """The reading of a `PoleMeter`."""

    def __init__(self, measure: PoleMeter, loops: Loop) -> None:
        self._measure, self._loops = measure, loops
        self._poles, self._vectors = np.linalg.eig(loops.X)
        excess = np.where(self._poles.imag < 0, -np.inf, measure.excess(self._poles))
        self._ranks = np.argsort(-excess, axis=1)[:, :POLES]
        self.values = np.take_along_axis(excess, self._ranks, 1)

    def gradients(self, loops: Array, parts: Array) -> Loop:
        """Return the gradients of some values, as a stack."""
        chosen, excess = self._ranks[loops, parts], self._measure.excess
        poles, step = self._poles[loops, chosen] + 0j, 1e-7 * abs(self._poles[loops, chosen]) + 1e-300
        real, imaginary = (
            (excess(poles + way * step) - excess(poles - way * step)) / (2 * step) for way in (1, 1j)
        )
        left, right = _inverse(self._vectors)[loops, chosen], self._vectors[loops, :, chosen]
        X = ((real - 1j * imaginary)[:, None, None] * left[:, :, None] * right[:, None, :]).real
        return Loop(X, *(np.zeros((len(loops), *each.shape[-2:])) for each in self._loops[1:]))


@dataclass(frozen=True, eq=False)
class GainMeter:
    """The logarithm of the highest singular value in each band of frequencies, over `gamma`.

    The bands are parted by `edges`. In discrete time a frequency is that of the bilinear transform. Another
    `size` of a stack of matrices may replace the singular value.
    """

    discrete: bool
    gamma: float
    edges: Array
    size: Callable[[Array], Array] | None = None

    def __call__(self, loops: Loop) -> "Peaks":
        """Read a stack of loops."""
        return Peaks(self, loops)


class Responses:
    """The frequency responses of a stack of loops, from their eigenvectors.

    Where those are defective, as in a string of identical vehicles, each response takes a linear solve.
    """

    def __init__(self, loops: Loop, discrete: bool) -> None:
        self._loops, self._discrete, self._D = loops, discrete, stacked(loops.D, len(loops.X))
        self._poles, self._right = np.linalg.eig(loops.X)
        self._left = _inverse(self._right)
        self._defective = not abs(self._left).max() < DEFECTIVE
        self._B, self._C = self._left @ loops.B, loops.C @ self._right
        if self._defective:
            self._poles = np.array([poles_of(X) for X in loops.X])
        #: The poles of the bilinear transform, which is a loop in continuous time with the same gains.
        self.poles = self._poles / (1 + discrete * self._poles / 2)

    def __call__(self, frequencies: Array) -> Array:
        """Return the responses at frequencies shaped (loops, count), as (loops, count, outputs, inputs)."""
        if self._defective:
            return direct_responses(self._loops, frequencies, self._discrete) * self._pattern
        weighted = self._C[:, None] * self._resolvent(frequencies, slice(None))[:, :, None, :]
        count, points, outputs, n = weighted.shape
        return (weighted.reshape(count, -1, n) @ self._B).reshape(count, points, outputs, -1) + self._D[
            :, None
        ]

    @cached_property
    def _pattern(self) -> Array:
        """Which inputs reach which outputs. Rounding would turn a cascade into a ring."""
        X, B, C, D = (stacked(each, len(self._D)).any(axis=0) for each in self._loops)
        return C @ (shortest_path(X, unweighted=True) < np.inf) @ B | D

    def gains(self, frequencies: Array, size: Callable[[Array], Array]) -> Array:
        """Return the sizes of the responses there."""
        step = max(1, BATCH // self._C.size)
        return np.hstack(
            [size(self(frequencies[:, k : k + step])) for k in range(0, frequencies.shape[1], step)]
        )

    def gradients(self, loops: Array, frequencies: Array) -> Loop:
        """Return the gradient of the logarithm of the gain, for some loops at one frequency each."""
        RB, CR = self._sides(loops, frequencies[:, None])
        response = self._loops.pick(loops).C @ RB + self._D[loops]
        U, gains, V = np.linalg.svd(np.nan_to_num(response), full_matrices=False)
        # With the singular vectors u and v, the gain is the real part of u* (C R B + D) v.
        u, v = U[:, :, :1].conj() / np.maximum(gains[:, :1, None], 1e-300), V[:, :1].conj()
        ahead, behind = v @ RB.mT, CR.mT @ u
        return Loop(behind * ahead, behind * v, u * ahead, u * v).map(np.real)

    def _sides(self, loops: Array, frequencies: Array) -> tuple[Array, Array]:
        """Return R B and C R, where R is the resolvent at one frequency for each loop."""
        if self._defective:
            X, B, C, _ = self._loops.pick(loops)
            R = _inverse(resolvent_points(frequencies, self._discrete)[:, None] * np.eye(X.shape[-1]) - X)
            return R @ B, C @ R
        modes = self._resolvent(frequencies, loops)
        return self._right[loops] @ (modes.mT * self._B[loops]), (self._C[loops] * modes) @ self._left[loops]

    def _resolvent(self, frequencies: Array, loops: Array | slice) -> Array:
        return 1 / (
            resolvent_points(frequencies, self._discrete)[:, :, None] - self._poles[loops][:, None, :]
        )


def direct_responses(loops: Loop, frequencies: Array, discrete: bool) -> Array:
    """Return what `Responses` does, by linear solves, which stay accurate where poles are repeated."""
    X, B, C, D = (stacked(each, len(loops.X))[:, None] for each in loops)
    points, step = resolvent_points(frequencies, discrete)[..., None, None], max(1, BATCH // X.size)
    shifted = (points[:, k : k + step] * np.eye(X.shape[-1]) - X for k in range(0, points.shape[1], step))
    return np.hstack([C @ _solved(each, B + 0j) + D for each in shifted])


class Peaks:
    """The reading of a `GainMeter`. `frequencies` are those of the peaks."""

    def __init__(self, measure: GainMeter, loops: Loop) -> None:
        self._responses = responses = Responses(loops, measure.discrete)
        self._gains = partial(responses.gains, size=measure.size or _norms)
        count, edges, poles = len(loops.X), np.log(measure.edges), responses.poles
        grid = np.linspace(edges[0], edges[-1], BAND_POINTS * (len(edges) - 1) + 1)
        spacing, grid = grid[1] - grid[0], np.r_[grid[0] - 12, (grid[1:] + grid[:-1]) / 2, grid[-1] + 12]
        damping = np.where(poles.imag > 0, abs(poles.real / poles.imag), np.inf)
        sharpest = np.argsort(damping, axis=1)[:, : min(RESONANCES, poles.shape[1] // 2)]
        resonances = np.log(np.clip(abs(np.take_along_axis(poles, sharpest, 1)), 1e-300, 1e300))
        logs = np.hstack([stacked(grid[None], count)[:, 0], resonances])
        widths = np.hstack([np.full((count, len(grid)), spacing), np.take_along_axis(damping, sharpest, 1)])
        gains, bands = self._gains(np.exp(logs)), np.searchsorted(edges[1:-1], logs)
        best = np.where(bands[:, None] == np.arange(len(edges) - 1)[:, None], gains[:, None], -1).argmax(
            axis=2
        )
        logs, gains, widths = (np.take_along_axis(each, best, 1) for each in (logs, gains, widths))
        near = (gains >= NEAR * gains.max(axis=1, keepdims=True)).sum(axis=1).max(initial=1)
        top = np.arange(count)[:, None], np.argsort(-gains, axis=1)[:, :near]
        low, high = np.r_[grid[0], edges[1:-1]][top[1]], np.r_[edges[1:-1], grid[-1]][top[1]]
        logs[top], gains[top] = self._zoomed(
            logs[top], gains[top], np.minimum(widths[top], spacing), low, high
        )
        self.frequencies, stable = np.exp(logs), (poles.real < 0).all(axis=1, keepdims=True)
        self.values = np.where(
            stable & (gains < np.inf), np.maximum(np.log(gains / measure.gamma), NOTHING), np.inf
        )

    def gradients(self, loops: Array, parts: Array) -> Loop:
        """Return the gradients of some values, as a stack."""
        return self._responses.gradients(loops, self.frequencies[loops, parts])

    def _zoomed(
        self, logs: Array, gains: Array, widths: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        """Close in on the peaks by parabolas through three points, each within its band."""
        for step in range(ZOOMS):
            before, after = np.maximum(logs - widths, low), np.minimum(logs + widths, high)
            left, right = np.split(self._gains(np.exp(np.hstack([before, after]))), 2, axis=1)
            a, b = (logs - before) * (gains - right), (after - logs) * (gains - left)
            shift = ((after - logs) * b - (logs - before) * a) / (2 * (a + b))
            vertex = np.clip(logs + np.where(a + b > 0, shift, 0), before, after)
            trials = np.stack([gains, left, right, self._gains(np.exp(vertex))])
            best, previous = np.where(trials >= 0, trials, -1).argmax(axis=0), gains
            logs, gains = np.choose(best, [logs, before, after, vertex]), np.choose(best, trials)
            # Where an end was the highest, the peak lies further out.
            widths = widths * np.choose(best, [0.1, 2, 2, 0.15])
            if step and not (gains > previous * (1 + SURE)).any():
                break
        return logs, gains


Meter: TypeAlias = VarianceMeter | PoleMeter | GainMeter


def meter_for(condition: Condition, discrete: bool, X: Array) -> Meter:
    """Return the measure of a condition, for loops whose poles are about those of X."""
    if not condition.noisy:
        return PoleMeter(condition, discrete)
    if condition.gamma is None:
        return VarianceMeter(discrete, middle_rate(X, discrete), condition.variance or 1.0)
    return GainMeter(discrete, condition.gamma, band_edges(X, discrete))


def band_edges(X: Array, discrete: bool) -> Array:
    """Return frequencies at even steps, from a decade below the slowest pole to one above the fastest."""
    poles = np.linalg.eigvals(X)
    sizes = np.minimum(abs(poles / (1 + discrete * poles / 2)), 1e3 if discrete else 1e150)
    high = 10 * (sizes.max() or 1.0)
    low = max(sizes.min() / 10, 1e-14 * high)
    return np.geomspace(low, high, int(np.clip(3 * np.log10(high / low), 4, BANDS)) + 1)


def resolvent_points(frequencies: Array, discrete: bool) -> Array:
    """Return where the resolvent of X is taken for some frequencies."""
    return 1j * frequencies / (1 - discrete * 0.5j * frequencies)


def _solved(matrices: Array, right: Array) -> Array:
    """Solve a stack of systems. A matrix that is exactly singular counts as nearly so."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        U, values, V = np.linalg.svd(matrices)
        floor = 1e-16 * values[..., :1] + 1e-300
        return V.conj().mT @ (U.conj().mT @ right / np.maximum(values, floor)[..., None])


def _inverse(matrices: Array) -> Array:
    return _solved(matrices, np.eye(matrices.shape[-1]))


def _norms(matrices: Array) -> Array:
    """Return the highest singular value of each matrix in a stack."""
    matrices = matrices if matrices.shape[-1] <= matrices.shape[-2] else matrices.mT
    squares = (matrices.real**2 + matrices.imag**2).sum(axis=-2)
    if squares.shape[-1] == 1:
        return np.sqrt(squares[..., 0])
    if squares.shape[-1] == 2:
        first, second, cross = (
            squares[..., 0],
            squares[..., 1],
            (matrices[..., 0].conj() * matrices[..., 1]).sum(axis=-1),
        )
        return np.sqrt((first + second) / 2 + np.hypot((first - second) / 2, abs(cross)))
    return np.sqrt(
        abs(
            np.linalg.eigvalsh(np.nan_to_num(matrices.conj().mT @ matrices, posinf=1e150, neginf=-1e150))[
                ..., -1
            ]
        )
    )
