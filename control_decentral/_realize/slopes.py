"""Derivatives by finite differences, with steps that are found from the function and so suit any units.

The secant slopes on a ladder of ever shorter steps are extrapolated to a step of zero, a few rungs at a time.
Long steps suffer from curvature and short ones from rounding. Of the estimates that agree with all those from
shorter steps, the one with the least error wins. Steps go upward, as those of `control.linearize` do.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._base.arrays import Array
from .._base.numerics import EPS

#: The ratio of one step to the next. With a power of two, rounding errors would repeat and look like a limit.
_RATIO = 3.7
#: The rungs that make one estimate.
_WINDOW = 6
#: The ladder ends at this fraction of the variable, or at this step.
_SHORTEST_SHARE, _SHORTEST_STEP = 1e-13, 1e-30
#: It starts at the variable's size or at 1. While longer steps would help, it starts this much higher.
_EXTENSION, _MOST_EXTENSIONS = 1e3, 5
#: The relative error that is aimed at, and the largest that is accepted.
_AIM, _ACCEPTED = 1e-10, 1e-3
#: With this relative error, a slope is sure not to be zero.
_SURE = 1e-2
#: A slope that is not sure, and below this fraction of the secants of longer steps, is zero.
_VANISHING = 1e-6
#: An error may be this many times its estimate.
_SAFETY = 30
#: A step is tried for being lost in rounding at the end of the step that is this many rungs longer.
_RUNGS_APART = 7


def _extrapolation(first: int, count: int) -> Array:
    """Return the weights on a window that extrapolate `count` of its rungs to a step of zero."""
    weights = np.zeros(_WINDOW)
    weights[first : first + count] = np.linalg.inv(np.vander(_RATIO ** -np.arange(count)))[-1]
    return weights


_VALUE = _extrapolation(1, 4)
_ERRORS = np.transpose([_extrapolation(k, 4) - _extrapolation(k + 1, 3) for k in range(3)])


class Section(NamedTuple):
    """A function of one variable near `start`, where it has the value `base`.

    `at` returns NaN where the function fails. The slope of each entry is wanted less its `trend`.
    """

    at: Callable[[float], Array]
    start: float
    base: Array
    trend: Array

    def secants(self, steps: Array) -> tuple[Array, Array]:
        """Return the secant slopes and their rounding errors, shaped (steps, entries)."""
        ends = self.start + steps
        values, taken = np.array([self.at(end) for end in ends.tolist()]), (ends - self.start)[:, None]
        return (values - self.base) / taken - self.trend, EPS * (abs(values) + abs(self.base)) / taken


class Slopes(NamedTuple):
    """For each entry: its slope, the error, the longest step that gave it, and whether it has settled.

    `gap` is the change over the shortest step where the secants grow without end, and else zero.
    `length` is the distance over which some slope changes by its own size, at most the longest step,
    and infinite if none changes.
    `wants_longer` says that longer steps might do better.
    """

    value: Array
    error: Array
    step: Array
    settled: Array
    gap: Array
    length: float
    wants_longer: bool


def slopes(section: Section, earlier: Slopes | None) -> tuple[Array, Slopes]:
    """Return the slopes, and the search whose steps gave them. That is `earlier` if its steps still serve."""
    if earlier is not None:
        value = _repeat(section, earlier)
        if value is not None:
            return value, earlier
    longest = max(abs(section.start), 1.0)
    for extensions in range(_MOST_EXTENSIONS + 1):
        found = _search(section, longest * _EXTENSION**extensions)
        if not found.wants_longer:
            break
    return found.value, found


def bending_length(section: Section) -> float:
    """Return the distance over which some slope changes by its own size, however far that is."""
    for extensions in range(_MOST_EXTENSIONS):
        longest = max(abs(section.start), 1.0) * _EXTENSION**extensions
        length = _search(section, longest).length
        if length < longest:
            break
    return length


def _estimates(secants: Array, rounding: Array) -> tuple[Array, Array]:
    """Return the slope and its error for each window of rungs. A slope within its error of zero is zero."""
    windows = sliding_window_view(secants, _WINDOW, axis=0)
    value = windows @ _VALUE
    error = abs(windows @ _ERRORS).max(axis=-1) + 2 * rounding[_WINDOW - 2 : -1]
    failed = ~np.isfinite(value + error)
    return np.where(failed | (abs(value) <= 2 * error), 0, value), np.where(failed, np.inf, error)


def _repeat(section: Section, earlier: Slopes) -> Array | None:
    """Return the slopes from the steps of an earlier search, or None if they are less accurate now."""
    found = np.empty(len(section.base))
    for step in set(earlier.step.tolist()):
        secants, rounding = section.secants(step * _RATIO ** -np.arange(_WINDOW))
        (value,), (error,) = _estimates(secants, rounding)
        was_zero = earlier.value == 0
        share = np.where(was_zero, 0, _SAFETY * earlier.error / abs(earlier.value)).clip(_AIM, _ACCEPTED)
        still_zero = was_zero & ((abs(value) + error <= _SAFETY * earlier.error) | ~secants.any(axis=0))
        own = earlier.step == step
        if not (still_zero | (error < share * abs(value)))[own].all():
            return None
        found[own] = np.where(still_zero, 0, value)[own]
    return found


def _search(section: Section, longest: float) -> Slopes:
    shortest = max(_SHORTEST_SHARE * abs(section.start), _SHORTEST_STEP)
    steps = longest * _RATIO ** -np.arange(int(np.log(longest / shortest) / np.log(_RATIO)))
    secants, rounding = section.secants(steps)
    value, error, doubt, sure = _weighed(steps, *_estimates(secants, rounding))
    entries = np.arange(value.shape[1])

    # A slope vanishes if it is nothing beside the secants of longer steps, or if it never shows above noise.
    steepest = np.maximum.accumulate(abs(np.where(np.isfinite(secants), secants, 0)))[: len(value)]
    vanishes = ~sure & (abs(value) + error <= _VANISHING * steepest)
    vanishes |= ~sure.any(axis=0) & (abs(value) <= _SAFETY * error)
    vanishes |= (value == 0) & (error <= _SAFETY * rounding[_WINDOW - 2 : -1])
    settled = (vanishes | (error <= _ACCEPTED * abs(value))) & (error < np.inf)

    lost = _lost(section, steps, secants, rounding)
    trusted = np.where(~lost & _consistent(value, np.where(lost, np.inf, doubt)), error, np.inf)
    # A true jump further off looks like rounding too, but then the long steps give no sure slope.
    misread = ~(sure & ~lost).any(axis=0)
    trusted = np.where(misread, np.where(_consistent(value, doubt), error, np.inf), trusted)
    value = np.where(vanishes, 0, value)
    best = trusted.argmin(axis=0)
    slope, least = value[best, entries], trusted[best, entries]
    serves = (trusted <= np.maximum(4 * least, _AIM / 10 * abs(slope))) | ~secants.any(axis=0)
    # Entries share their steps where they can, which saves calls when the steps are used again.
    rung = np.where(serves, serves.sum(axis=1, keepdims=True), 0).argmax(axis=0)

    bend = abs(secants - slope)
    bent = (np.arange(len(steps))[:, None] <= best) & (bend > _SAFETY * (least + rounding)) & (slope != 0)
    length = (steps[:, None] * np.maximum(1, abs(slope) / bend))[bent].min(initial=np.inf)
    if bent.any():
        length = min(length, longest)
    coarse = ((best <= 1) & (least > _AIM * abs(slope))) | lost[_WINDOW]
    wants_longer = (coarse & secants.any(axis=0)).any()
    gap = np.where(_diverges(secants, rounding), abs(secants[-1]) * steps[-1], 0)
    return Slopes(slope, error[rung, entries], steps[rung], settled[best, entries], gap, length, wants_longer)


def _weighed(steps: Array, value: Array, error: Array) -> tuple[Array, Array, Array, Array]:
    """Return the estimates, their errors with noise, how far each may be off, and which are sure not zero."""
    longest = steps[: len(value), None]
    # The noise that shorter steps have shown is there at longer ones too, even where luck hides it.
    noise = np.maximum.accumulate(np.where(error < np.inf, error * longest, 0)[::-1])[::-1]
    error = np.maximum(error, noise / longest)
    doubt = _SAFETY * np.maximum(error, np.vstack([noise[:1], noise[:-1]]) / longest)
    sure = (error <= _SURE * abs(value)) & (value != 0)
    return value, error, np.where(sure, np.minimum(doubt, abs(value) / 2), doubt), sure


def _consistent(value: Array, doubt: Array) -> Array:
    """Return the windows up to which, from the shortest steps on, no estimates contradict each other."""
    low = np.maximum.accumulate((value - doubt)[::-1])[::-1]
    high = np.minimum.accumulate((value + doubt)[::-1])[::-1]
    return low <= high


def _diverges(secants: Array, rounding: Array) -> Array:
    """Return the entries whose secants grow over all the shortest steps, as for sign(x) or sqrt(x) at 0."""
    last = secants[-2 * _WINDOW :]
    return (last[1:] / last[:-1] > 1.1).all(axis=0) & (abs(last[-1]) > _SAFETY**2 * rounding[-1])


def _lost(section: Section, steps: Array, secants: Array, rounding: Array) -> Array:
    """Return the windows whose steps are so short that a term is rounded away, as in exp(x) - 1.

    Such a step finds the very same slope a long way off, although the secant of that way has another.
    """
    long, short = slice(None, -_RUNGS_APART), slice(_RUNGS_APART, None)
    starts = section.start + steps[long]
    ends = starts + steps[short]
    first, last = (np.array([section.at(x) for x in places.tolist()]) for places in (starts, ends))
    taken = (ends - starts)[:, None]
    far_off = (last - first) / taken - section.trend
    precision = rounding[short] + EPS * (abs(first) + abs(last)) / taken
    gap = abs(secants[long] - secants[short])
    flat = (abs(far_off - secants[short]) <= 1e-6 * gap + 4 * precision) & (gap > 100 * precision)
    lost = np.zeros(secants.shape, dtype=bool)
    lost[_RUNGS_APART:-1] = flat[:-1] & flat[1:]
    return np.logical_or.accumulate(lost)[_WINDOW - 1 :]
