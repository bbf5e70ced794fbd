"""How far a stack of closed loops is from meeting a condition, with gradients by the loops' matrices.

A measure has one or more *parts* for each loop, each smooth, and the condition is about the largest. The
loops should be balanced. The values are good enough to steer a search, and prove nothing.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np

from .._base.arrays import Array
from .._base.lyapunov import SchurForms, middle_rate, quickest_solver
from .._loop.channels import Outage
from .._loop.condition import Condition, PeakGain, PoleRegion, pole_condition
from .._loop.feedback import Loop
from .gains import NOTHING, GainMeter, Peaks
from .responses import inverse


class Reading(Protocol):
    """`values`, shaped (loops, parts), are inf where a loop is unstable, and below 0 within a limit."""

    values: Array

    def gradients(self, loops: Array, parts: Array) -> Loop:
        """Return the gradients of some values, as a stack."""


@dataclass(frozen=True, eq=False)
class VarianceMeter:
    """The logarithm of the output's variance, over a `unit`.

    `noise` and `weight` are added to the diagonals of B B' and C'C, so that no mode can drift to the edge of
    stability unnoticed. With `shift`, all poles count as that much more stable. With `by_schur`, a reading
    can also give the poles.
    """

    discrete: bool
    rate: float
    unit: float = 1.0
    noise: Array | float = 0.0
    weight: Array | float = 0.0
    shift: float = 0.0
    by_schur: bool = False

    def __call__(self, loops: Loop) -> "Gramians":
        """Read a stack of loops."""
        return Gramians(self, loops)


class Gramians:
    """The reading of a `VarianceMeter`."""

    def __init__(self, measure: VarianceMeter, loops: Loop) -> None:
        self._measure, self._loops, identity = measure, loops, np.eye(loops.X.shape[-1])
        self._shrinking = 1 + measure.shift * measure.discrete
        self._X = (loops.X - measure.shift * identity) / self._shrinking if measure.shift else loops.X
        self._equations = (
            SchurForms(self._X, measure.discrete)
            if measure.by_schur
            else quickest_solver(self._X, measure.discrete, measure.rate)
        )
        self._weight = loops.C.mT @ loops.C + measure.weight * identity
        self.covariance = self._equations.covariance(loops.B @ loops.B.mT + measure.noise * identity)
        costs = (self.covariance * self._weight).sum(axis=(1, 2)) + (loops.D * loops.D).sum(axis=(-2, -1))
        self.costs = np.where(self._equations.stable & (costs < np.inf), np.maximum(costs, 0), np.inf)
        self.values = np.maximum(np.log(self.costs / measure.unit), NOTHING)[:, None]

    @property
    def poles(self) -> Array:
        """The poles of stable loops."""
        assert isinstance(self._equations, SchurForms)
        return (
            np.array([each.poles for each in self._equations.members]) * self._shrinking + self._measure.shift
        )

    def eigenvectors(self, loops: Array, chosen: Array) -> tuple[Array, Array]:
        """Return the left and the right eigenvectors of one pole for each of some loops, as rows."""
        assert isinstance(self._equations, SchurForms)
        left, right = np.zeros((2, len(loops), self._X.shape[-1]), complex)
        for loop in np.unique(loops):
            own = loops == loop
            left[own], right[own] = self._equations.members[loop].eigenvectors(chosen[own])
        return left, right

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

    def __call__(self, loops: Loop, known: Gramians | None = None) -> "Spectrum":
        """Read a stack of loops, whose poles may be `known` from their cost."""
        return Spectrum(self, loops, known or _Modes(loops.X))

    def excess(self, poles: Array) -> Array:
        """Return the value of some poles of X."""
        offset, curvature = self.condition.region.shift - self.discrete, self.condition.region.curvature
        x, (along, *across) = poles - offset, self.condition.region.M[0]
        distance = self.condition.region.distance(poles, self.discrete)
        if not offset:
            return distance / (abs(x) + 1e-300) / max(min(along, abs(sum(across))), 1e-3)
        return distance / min(abs(offset), 1 / curvature if curvature else np.inf)


class _Modes:
    """The poles and eigenvectors of a stack, as `Gramians` gives them."""

    def __init__(self, X: Array) -> None:
        self._X, (self.poles, self._vectors) = X, np.linalg.eig(X)

    def eigenvectors(self, loops: Array, chosen: Array) -> tuple[Array, Array]:
        """A step of inverse iteration gives the left vectors, also where other poles are defective."""
        right, near = self._vectors[loops, :, chosen] + 0j, (1 + 1e-12) * self.poles[loops, chosen]
        shifted = self._X[loops] - (near[:, None, None] + 0j) * np.eye(right.shape[1])
        left = (right.conj()[:, None] @ inverse(shifted))[:, 0]
        return left / (left * right).sum(axis=1, keepdims=True), right


class Spectrum:
    """The reading of a `PoleMeter`."""

    def __init__(self, measure: PoleMeter, loops: Loop, modes: Gramians | _Modes) -> None:
        self._measure, self._loops, self._modes, self._poles = measure, loops, modes, modes.poles
        excess = np.where(self._poles.imag < 0, -np.inf, measure.excess(self._poles))
        # In the order of frequency, a part stays the same pole while several take turns to be the worst.
        self._ranks = np.lexsort((-self._poles.real, -self._poles.imag))
        self.values = np.take_along_axis(excess, self._ranks, 1)

    def gradients(self, loops: Array, parts: Array) -> Loop:
        """Return the gradients of some values, as a stack."""
        left, right = self.factors(loops, parts)
        X = (left[:, :, None] * right[:, None, :]).real
        return Loop(X, *(np.zeros((len(loops), *each.shape[-2:])) for each in self._loops[1:]))

    def factors(self, loops: Array, parts: Array) -> tuple[Array, Array]:
        """Return rows l and r, for which the gradient of each of some values by X is Re(l' r)."""
        chosen, excess = self._ranks[loops, parts], self._measure.excess
        poles, step = self._poles[loops, chosen] + 0j, 1e-7 * abs(self._poles[loops, chosen]) + 1e-300
        real, imaginary = (
            (excess(poles + way * step) - excess(poles - way * step)) / (2 * step) for way in (1, 1j)
        )
        left, right = self._modes.eigenvectors(loops, chosen)
        return (real - 1j * imaginary)[:, None] * left, right


@dataclass(frozen=True, eq=False)
class MarginMeter:
    """How far loops that need not be stable are from having a margin.

    A stable loop's values are 1 - limit / gain, which rise to 1 at the edge of stability. Those of the
    `poles` go on from there, so a search can also find its way in from outside.
    """

    gains: GainMeter
    poles: PoleMeter

    def __call__(self, loops: Loop) -> "Outlook":
        """Read a stack of loops."""
        return Outlook(self.gains(loops), self.poles(loops))


class Outlook:
    """The reading of a `MarginMeter`. The parts of the gain come before those of the poles."""

    def __init__(self, peaks: Peaks, spectrum: Spectrum) -> None:
        self._peaks, self._spectrum, stable = peaks, spectrum, peaks.stable[:, None]
        margins = np.where(stable, -np.expm1(-np.maximum(peaks.values, -10)), NOTHING)
        self.values = np.hstack([margins, np.where(stable, NOTHING, np.maximum(spectrum.values, NOTHING))])

    def gradients(self, loops: Array, parts: Array) -> Loop:
        """Return the gradients of some values, as a stack."""
        bands, values = self._peaks.values.shape[1], self.values[loops, parts][:, None, None]
        gains = self._peaks.gradients(loops, np.minimum(parts, bands - 1))
        poles = self._spectrum.gradients(loops, np.maximum(parts - bands, 0))
        is_gain = (parts < bands)[:, None, None]
        pairs = zip(gains, poles, strict=True)
        return Loop(
            *(np.where(values > NOTHING, np.where(is_gain, (1 - values) * a, b), 0) for a, b in pairs)
        )


Meter: TypeAlias = VarianceMeter | PoleMeter | GainMeter | MarginMeter


def meter_for(condition: Condition, discrete: bool, X: Array) -> Meter:
    """Return the measure of a condition, for loops whose poles are about those of X."""
    if not condition.noisy:
        return PoleMeter(condition, discrete)
    if not isinstance(condition.measure, PeakGain):
        return VarianceMeter(discrete, middle_rate(X, discrete), condition.variance or 1.0)
    gains = GainMeter.around(X, discrete, condition.measure)
    if not isinstance(condition.channel, Outage):
        return gains
    # The values of this region are 1 at the boundary of stability.
    rate = float(np.sqrt(gains.edges[0] * gains.edges[-1]))
    radius = 1 - min(rate, 0.5)
    region = PoleRegion(radius, 1 / radius) if discrete else PoleRegion(-rate, 0.0)
    return MarginMeter(gains, PoleMeter(pole_condition("", region, discrete), discrete))
