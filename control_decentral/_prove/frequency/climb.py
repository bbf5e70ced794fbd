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
    gain, encloser = inequality.gain, inequality.encloser
    assert gain
    first, last = np.minimum(gain.band, inequality.contour.end)

    def frequencies_of(points: Array) -> Array:
        return np.clip(frequencies[:, None] + widths[:, None] * points[..., 0], first, last)

    def level(points: Array) -> Array:
        pause()
        own = frequencies_of(points)
        M = _nearby_responses(encloser, points[..., 1:], inequality.contour.at(own[:, 0]))
        M[:, 1] = responses(inequality.lft, points[:, 1, 1:], own[:, 1])
        return found_gains(M.reshape(own.size, *M.shape[2:]), gain.blocks, GAIN_STEPS).reshape(own.shape)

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

    def excess(points: Array) -> Array:
        pause()
        for _ in range(POLE_STEPS):
            poles[:] = _nearer_poles(inequality.encloser, points[:, 0], poles)
        s = _nearby_poles(inequality.encloser, points, poles)
        y = (s.real + 1j * abs(s.imag) - contour.origin) * np.exp(-1j * contour.angle)
        return y.real + contour.curvature / 2 * abs(y) ** 2

    points, values = _climbed(excess, theta, np.ones(theta.shape[1]))
    best = int(values.argmax())
    verdict = is_stable_at(inequality.lft, points[best], inequality.region, pause)
    return Witness(points[best], float(frequencies[best]), verdict is False)


def _gains(encloser: Encloser, points: Array, s: Array) -> tuple[Array, Array]:
    """Return the ports' gains at the first point of each start, and how those at all points differ."""
    starts, count, q = points.shape
    gains = port_gains(encloser.blocks, points.reshape(starts * count, q), s.repeat(count))
    gains = gains.reshape(starts, count, encloser.blocks.size)
    return gains[:, 0], gains - gains[:, :1]


def _nearby_responses(encloser: Encloser, points: Array, s: Array) -> Array:
    """Return the responses at points shaped (starts, count, parameters), to first order about the first."""
    n, size, whole, (gains, changes) = (
        encloser.order,
        encloser.size,
        encloser.whole,
        _gains(encloser, points, s),
    )
    inverse, B = solved(pencils(encloser.inner, s, gains), np.eye(size)), whole[:, size:]
    sources = np.hstack([np.ones((len(s), n)), gains])[:, :, None] * B[:size]
    q, z = np.split((whole[:, :size] @ inverse @ sources + B)[:, n:], [size - n], axis=1)
    return (
        z[:, None] + ((whole[size:, :size] @ inverse[:, :, n:])[:, None] * changes[:, :, None]) @ q[:, None]
    )


def _tangents(encloser: Encloser, points: Array, s: Array) -> tuple[Array, Array]:
    """Return the pencils of some plants, and their derivatives by s."""
    n, first = encloser.order, encloser.size - len(encloser.blocks.delays)
    gains, slopes = port_gains(encloser.blocks, points, s), np.zeros((len(s), *encloser.inner.shape), complex)
    rates = encloser.blocks.times(points) * gains[:, first - n :]
    slopes[:, :n, :n], slopes[:, first:] = np.eye(n), rates[:, :, None] * encloser.inner[first:]
    return pencils(encloser.inner, s, gains), slopes


def _nearer_poles(encloser: Encloser, points: Array, s: Array) -> Array:
    """Step to the nearest pole of each pencil's tangent (Ruhe, 1973)."""
    values = np.linalg.eigvals(np.nan_to_num(solved(*_tangents(encloser, points, s)), posinf=0, neginf=0))
    nearest = values[np.arange(len(s)), abs(values).argmax(axis=1)]
    return s - np.where(nearest == 0, 0, 1 / nearest)


def _nearby_poles(encloser: Encloser, points: Array, poles: Array) -> Array:
    """Return where the poles of the first points move to at the others, to first order."""
    n, (pencil, slopes) = encloser.order, _tangents(encloser, points[:, 0], poles * (1 + 1e-9))
    inverse = solved(pencil, np.eye(encloser.size))
    # Next to a pole the inverse is nearly v u', for the null vectors v and u.
    shares = (encloser.inner @ inverse).diagonal(0, 1, 2)[:, n:] / np.trace(slopes @ inverse, 0, 1, 2)[
        :, None
    ]
    return poles[:, None] + (_gains(encloser, points, poles)[1] @ np.nan_to_num(shares)[:, :, None])[..., 0]


def _climbed(function: Callable[[Array], Array], points: Array, reach: Array) -> tuple[Array, Array]:
    """Return the highest point that each start climbs to within +-`reach`, and its value.

    Each coordinate has a stride of its own, which grows while its slope keeps its sign (Riedmiller and Braun,
    1993). So a corner is reached at once. `function` takes points shaped (starts, 1 + coordinates,
    coordinates): each point, and then a small step from it along each coordinate.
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
