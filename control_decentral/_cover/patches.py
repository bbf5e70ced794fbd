"""A parametrized model is covered by polynomial patches in Bernstein form.

Lines through a box of parameters show the degree that each needs, and the box is halved if one needs too
much. The patch interpolates the model at Chebyshev nodes. Its slack comes from a search for the worst misfit,
among all probes so far and new ones. Where that misfit is too large, a further line passes through its place.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._loop.bernstein import evaluate
from .axes import line_points, scales_for
from .gauge import FORMULA_ERROR
from .moving import EntryMovedError
from .polynomials import control_points, nodes, to_chebyshev
from .probing import BlackBox
from .survey import Survey, with_survey

#: The misfits that are aimed at, as fractions of an entry's spread, each if the one before costs too much.
_AIMS = (5e-7, 1e-5, 2e-4)
#: The slack is this many times the worst misfit found.
_SAFETY = 4
#: The most patches, and the most control points of all of them together.
_MOST_PATCHES, _MOST_POINTS = 96, 6000
#: How many copies of the control points exist at once.
_COPIES = 3
#: The degree at which a line is probed, and the highest of a patch.
_PROBED, _HIGHEST = 16, 10
#: Where the highest degree gains little on this one there is a kink, which gets the loosest aim.
_KINK_DEGREE = 2
#: The widest ratio of a curved parameter's ends on one patch, so that its small entries get a small slack.
_WIDEST = 1e3
#: The search for the worst misfit: random probes for each parameter, then rounds of probes near the worst.
_RANDOM_PROBES, _NEAR_PROBES, _RADII = 24, 8, (0.1, 0.03, 0.01)
#: The fits that a box gets before it is halved.
_MOST_FITS = 3


class FittedPatch(NamedTuple):
    """A tensor-product polynomial on [0, 1]^q, which stands for the parameters from `low` to `high`.

    `rows` are its control points in C order. Each plant is within `slack`, entrywise, of a point of the
    patch.
    """

    rows: Array
    degrees: tuple[int, ...]
    slack: Array
    low: Array
    high: Array


@dataclass
class _Box:
    """A part of the ranges. `through` is the point whose lines are to set its degrees."""

    low: Array
    high: Array
    through: Array
    degrees: Array
    aim: float
    fits: int = 0


def patches(model: BlackBox, memory_limit: float, also: Array | None = None) -> list[FittedPatch] | None:
    """Return patches that tile the ranges and hold the plants at `also`, or None if they cost too much."""
    most_points = min(_MOST_POINTS, int(memory_limit / (8 * _COPIES * len(model.nominal))))
    found = with_survey(model, lambda survey: _patches(survey, most_points), memory_limit, also)
    if found is None:
        return None
    whole, none = model.survey.model.whole, np.zeros(len(model.nominal))
    return [each._replace(rows=whole(each.rows), slack=whole(each.slack[None], none)[0]) for each in found]


def patches_miss(model: BlackBox, patches: list[FittedPatch], points: Array) -> Array:
    """Return which of these parameter values give a plant further from its patch than the slack."""
    survey: Survey = model.survey
    rows, missed = model.rows(points), np.ones(len(points), dtype=bool)
    rounding = FORMULA_ERROR * abs(rows).max(axis=0, initial=0)
    rounding[survey.model.entries] = survey.gauge.rounding
    for patch in patches:
        inside = _inside(patch, points)
        try:
            misfit = abs(_misfit(survey, patch, points[inside], rows[inside]))
        except EntryMovedError:  # a measured scale has met a plant that the survey did not foresee
            continue
        missed[inside] &= (misfit > patch.slack + _SAFETY * rounding).any(axis=1)
    return missed


def misfits(survey: Survey, patches: list[FittedPatch], points: Array, rows: Array) -> Array:
    """Return the way from the patches to the plants at some points."""
    found = np.zeros(rows.shape)
    for patch in patches:
        inside = _inside(patch, points)
        found[inside] = _misfit(survey, patch, points[inside], rows[inside])
    return found


def tiling(survey: Survey, aim: float, most_points: int) -> list[FittedPatch] | None:
    """Return patches with a misfit near `aim` of the spread, or None if they need more control points."""
    model = survey.model
    if survey.jumps or survey.affine.all():  # no higher degree would mend either
        return None
    # The probes that test a patch take room too, and the survey holds them several times.
    room = survey.memory_limit / (64 * len(model.nominal)) - len(survey.rows)
    tests = (_RANDOM_PROBES + len(_RADII) * _NEAR_PROBES) * int(model.free.sum())
    unplanned = [_Box(model.low, model.high, survey.scattered[0], np.where(survey.idle, 0, 1), aim)]
    planned: list[_Box] = []
    done: list[FittedPatch] = []
    while unplanned or planned:
        count = len(unplanned) + len(planned) + len(done)
        points = sum(len(patch.rows) for patch in done)
        points += sum(math.prod((box.degrees + 1).tolist()) for box in planned + unplanned)
        if count > _MOST_PATCHES or points > most_points or points + _MOST_FITS * count * tests > room:
            return None
        # Lines are cheap, so all boxes are planned before any grid is paid for.
        if unplanned:
            box = unplanned.pop()
            k = _plan(survey, box)
            if k is None:
                planned.append(box)
            else:
                unplanned += _halves(box, k, aim)
            continue
        box = planned.pop()
        patch, worst = _fit(survey, box)
        if worst is None:
            done.append(patch)
        else:
            box.through, box.fits = worst, box.fits + 1
            unplanned.append(box)
    return done


def _patches(survey: Survey, most_points: int) -> list[FittedPatch] | None:
    if survey.multi_affine:
        return [_corner_patch(survey)]
    return next(filter(None, (tiling(survey, aim, most_points) for aim in _AIMS)), None)


def _corner_patch(survey: Survey) -> FittedPatch:
    model, degrees = survey.model, tuple(np.where(survey.idle, 0, 1).tolist())
    # Reversing the axes of the corners puts them in C order.
    net = survey.corner_rows.T.reshape(-1, *(model.free[::-1] + 1)).T
    rows = net[tuple(slice(degree + 1) for degree in degrees)].reshape(-1, len(model.nominal))
    patch = FittedPatch(survey.gauge.steadied(rows), degrees, np.zeros(0), model.low, model.high)
    return patch._replace(slack=_slack(survey, _misfit(survey, patch, survey.points, survey.rows)))


def _plan(survey: Survey, box: _Box) -> int | None:
    """Raise the degrees of a box to what its lines need. Return a parameter along which to halve it."""
    model, gauge = survey.model, survey.gauge
    bent = np.flatnonzero(~survey.affine).tolist()
    excess, before = np.zeros(len(box.low)), box.degrees.copy()
    for k in bent:
        ends = box.low[k], box.high[k]
        if min(abs(ends[0]), abs(ends[1])) * _WIDEST < max(map(abs, ends)) and len(scales_for(*ends)) > 1:
            return k
        rows = model.rows(line_points(box.through, k, survey.scales[k].values(nodes(_PROBED), *ends)))
        gauge.see(rows)
        terms = abs(to_chebyshev(_PROBED) @ (rows - rows[0]))
        # Entry d of the tails bounds what a polynomial of degree d leaves out.
        left_out = np.cumsum(terms[:0:-1], axis=0)[::-1]
        stubborn = (left_out[_HIGHEST] > _allowed(survey, rows, box.aim / len(bent))).any()
        if stubborn and (left_out[_KINK_DEGREE] <= _allowed(survey, rows, _AIMS[-1] / len(bent))).all():
            box.aim = max(box.aim, _AIMS[-1])
        tails = left_out / _allowed(survey, rows, box.aim / len(bent))
        box.degrees[k] = max(box.degrees[k], np.count_nonzero(tails.max(axis=1) > 1))
        excess[k] = tails[min(box.degrees[k], _HIGHEST)].max()
    if box.fits and (box.degrees == before).all():
        box.degrees[excess.argmax() if excess.any() else bent[0]] += 1
    if box.degrees.max() > _HIGHEST or box.fits >= _MOST_FITS:
        return max(bent, key=lambda k: (min(box.degrees[k], _HIGHEST + 1), excess[k]))
    return None


def _halves(box: _Box, k: int, aim: float) -> list[_Box]:
    ends = box.low[k], box.high[k]
    first_high, second_low = box.high.copy(), box.low.copy()
    first_high[k] = second_low[k] = scales_for(*ends)[-1].values(np.array(0.5), *ends)
    halves, degrees = ((box.low, first_high), (second_low, box.high)), np.minimum(box.degrees, 1)
    return [_Box(low, high, box.through.clip(low, high), degrees.copy(), aim) for low, high in halves]


def _allowed(survey: Survey, rows: Array, aim: float) -> Array:
    """Return the misfit allowed near some rows. It is less where an entry is small, but not at a zero."""
    return survey.gauge.tolerance(np.maximum(survey.gauge.size_of(rows), survey.gauge.small), aim)


def _fit(survey: Survey, box: _Box) -> tuple[FittedPatch, Array | None]:
    """Return the patch of a box, and the place of its worst misfit if that is too large."""
    gauge, rng, degrees = survey.gauge, survey.rng, tuple(box.degrees.tolist())
    columns = list(zip(survey.scales, box.low, box.high, strict=True))
    axes = [scale.values(nodes(d), low, high) for (scale, low, high), d in zip(columns, degrees, strict=True)]
    values = survey.model.rows(np.array(list(product(*axes))))
    gauge.see(values)
    rows = gauge.steadied(control_points(values, degrees))
    patch = FittedPatch(rows, degrees, np.zeros(0), box.low, box.high)
    # Interpolation errs by up to twice the tail that was left out, and it magnifies noise.
    allowed = 2 * _allowed(survey, values, box.aim)

    inside = _inside(patch, survey.points)
    points = survey.points[inside]
    misfit = _misfit(survey, patch, points, survey.rows[inside])
    count = int(survey.model.free.sum())
    for radius in (None, *_RADII):
        badness = (abs(misfit) / allowed).max(axis=1)
        if badness.max(initial=0) > 1:
            break
        if radius is None:
            # Places crowd towards the faces, as the peaks of an interpolation's error do.
            shares = (1 - np.cos(np.pi * rng.random((_RANDOM_PROBES * count, len(degrees))))) / 2
        else:
            worst = points[badness.argmax(), None]
            shares = survey.shares(worst, box.low, box.high)
            shares = shares + radius * rng.standard_normal((_NEAR_PROBES * count, len(degrees)))
        pairs = zip(columns, shares.clip(0, 1).T, strict=True)
        new = np.transpose([scale.values(own, low, high) for (scale, low, high), own in pairs])
        points = np.vstack([points, new])
        misfit = np.vstack([misfit, _misfit(survey, patch, new, survey.probe(new))])
    badness = (abs(misfit) / allowed).max(axis=1)
    failed = points[badness.argmax()] if badness.max() > 1 else None
    return patch._replace(slack=_slack(survey, misfit)), failed


def _inside(patch: FittedPatch, points: Array) -> Array:
    return np.asarray(((patch.low <= points) & (points <= patch.high)).all(axis=1))


def _misfit(survey: Survey, patch: FittedPatch, points: Array, rows: Array) -> Array:
    return rows - evaluate(patch.rows, patch.degrees, survey.shares(points, patch.low, patch.high))


def _slack(survey: Survey, misfit: Array) -> Array:
    worst = abs(misfit).max(axis=0)
    return np.where(worst <= survey.gauge.rounding, 0, _SAFETY * worst)
