"""Climbs from where a proof sticks to a plant that breaks the condition."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._check.frequency.enclosure import Encloser
from ..._check.frequency.inequality import Inequality
from ..._check.frequency.stability import is_stable_at
from ..._check.witness import found_gains
from ..._loop.response import pencils, port_gains, responses, solved

#: The steps of a climb, the step of its differences, and the stride at which it has settled.
STEPS, DIFFERENCE, SETTLED = 24, 1e-6, 2e-3
#: The steps of the power iteration for a gain, and of Newton's method for a pole.
GAIN_STEPS, POLE_STEPS = 12, 3


class Witness(NamedTuple):
    """The worst plant that a climb found, and its frequency. That it `breaks` a limit is checked."""

    theta: Array
    frequency: float
    breaks: bool


def levels(inequality: Inequality, theta: Array, frequencies: Array) -> Array:
    """Estimate the gain over its limit, for some plants at one frequency each."""
    assert inequality.gain
    M = responses(inequality.lft, theta, frequencies)
    return found_gains(M, inequality.gain.blocks, GAIN_STEPS) / inequality.gain.limit


def highest_gain(
    inequality: Inequality, theta: Array, frequencies: Array, widths: Array, pause: Callable[[], object]
) -> Witness:
    """Climb from some plants and frequencies. `widths` set the first strides in frequency."""
    assert inequality.gain
    first, last = np.minimum(inequality.gain.band, inequality.contour.end)

    def frequencies_of(points: Array) -> Array:
        return np.clip(frequencies[:, None] + widths[:, None] * points[..., 0], first, last)

    def level(points: Array) -> Array:
        pause()
        flat = points.reshape(-1, points.shape[2])[:, 1:]
        return levels(inequality, flat, frequencies_of(points).ravel()).reshape(points.shape[:2])

    reach = np.r_[np.inf, np.ones(theta.shape[1])]
    points, values = _climbed(level, np.column_stack([0 * frequencies, theta]), reach)
    best = int(values.argmax())
    point, frequency = points[best, 1:], float(frequencies_of(points[:, None])[best, 0])
    return Witness(point, frequency, inequality.is_exceeded(point, frequency))


def outermost_pole(
    inequality: Inequality, theta: Array, frequencies: Array, pause: Callable[[], object]
) -> Witness:
    """Climb from some plants, each following its pole that is nearest to a frequency on the region's edge."""
    contour, poles = inequality.contour, inequality.contour.at(frequencies)

    def turned(s: Array) -> Array:
        return (s.real + 1j * abs(s.imag) - contour.origin) * np.exp(-1j * contour.angle)

    def excess(points: Array) -> Array:
        pause()
        for _ in range(POLE_STEPS):
            poles[:] = _nearer_poles(inequality.encloser, points[:, 0], poles)
        flat, near = points.reshape(-1, points.shape[2]), poles.repeat(points.shape[1])
        y = turned(_nearer_poles(inequality.encloser, flat, near))
        return (y.real + contour.curvature / 2 * abs(y) ** 2).reshape(points.shape[:2])

    points, values = _climbed(excess, theta, np.ones(theta.shape[1]))
    best = int(values.argmax())
    verdict = is_stable_at(inequality.lft, points[best], inequality.region, pause)
    return Witness(points[best], float(frequencies[best]), verdict is False)


def _nearer_poles(encloser: Encloser, points: Array, s: Array) -> Array:
    """Step to the nearest pole of each pencil's tangent in s (Ruhe, 1973)."""
    n, first = encloser.order, encloser.size - len(encloser.blocks.delays)
    gains, slopes = port_gains(encloser.blocks, points, s), np.zeros((len(s), *encloser.inner.shape), complex)
    slopes[:, :n, :n] = np.eye(n)
    slopes[:, first:] = (encloser.blocks.times(points) * gains[:, first - n :])[:, :, None] * encloser.inner[
        first:
    ]
    ratios = np.nan_to_num(solved(pencils(encloser.inner, s, gains), slopes), posinf=0, neginf=0)
    values = np.linalg.eigvals(ratios)
    nearest = values[np.arange(len(s)), abs(values).argmax(axis=1)]
    return s - np.where(nearest == 0, 0, 1 / nearest)


def _climbed(function: Callable[[Array], Array], points: Array, reach: Array) -> tuple[Array, Array]:
    """Return the highest point that each start climbs to within +-`reach`, and its value.

    Each coordinate has a stride of its own, which grows while its slope keeps its sign (Riedmiller and Braun,
    1993). So a corner is reached at once. `function` takes points shaped (starts, count, coordinates).
    """
    probes = DIFFERENCE * np.eye(len(reach) + 1, len(reach), -1)
    strides, last = np.full(points.shape, 0.5), np.zeros(points.shape)
    best, highest = points.copy(), np.full(len(points), -np.inf)
    for _ in range(STEPS):
        inward = np.where(points > 0, -1, 1)
        values = function(points[:, None] + inward[:, None] * probes)
        better = values[:, 0] > highest
        best[better], highest[better] = points[better], values[better, 0]
        signs = inward * np.sign(np.nan_to_num(values[:, 1:] - values[:, :1]))
        strides *= np.where(signs * last < 0, 0.4, np.where(signs * last > 0, 1.3, 1))
        moved = np.clip(points + signs * strides, -reach, reach)
        if abs(moved - points).max(initial=0) < SETTLED:
            break
        points, last, strides = moved, signs * (moved != points), np.minimum(strides, reach)
    return best, highest
