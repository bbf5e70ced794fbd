"""Two ways to find vertices around a model whose corners miss some of its plants."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.memory import reserve_vertices
from .._loop import bernstein
from .hull import excesses, extreme, principal_axes
from .patches import FittedPatch, misfits, tiling
from .probing import FEWER
from .survey import Survey

_MOST_VERTICES = 2048
#: For a hull of control points: the misfit to aim at and the most points, each tried if the one before fails.
_AIMS = ((1e-5, 150), (1e-4, 400), (1e-3, 1300), (1e-2, 1900))
#: Patches are halved, which draws their control points towards the model, while they have no more than this.
_FEW_POINTS = 96
#: They are halved further while one is beyond all probes by this share of an entry's spread.
_OVERSHOOT = 0.05
#: The misfit that such a hull holds is this many times the worst that was probed.
_SAFETY = 2
#: The probes in each round, and each round's stretch of a growing hull about its centre.
_ROUND_PROBES = 256
_MARGINS = (0.02, 0.02, 0.02, 0.04, 0.04, 0.08, 0.08, 0.16, 0.16, 0.16, 0.32, 0.32, 0.32)
#: The lines along each curved parameter in a round, if the model is rough.
_ROUND_LINES = 6


class Enlargement(NamedTuple):
    """Vertices, none of which is a plant of the model, and words for where they lie."""

    rows: Array
    names: list[str]
    where: str


def control_hull(survey: Survey) -> Enlargement | None:
    """Return a hull around the control points of patches, with room for their misfit, if they are few.

    With c the centre, p on a patch and r its misfit, p + r is a mean of c + (1 + s)(p - c) and
    c + (1 + s) r / s. So the control points are stretched by s, and a few vertices near c hold the misfits.
    """
    found = next(filter(None, (tiling(survey, aim, most) for aim, most in _AIMS)), None)
    if found is None:
        return None
    model, gauge = survey.model, survey.gauge
    survey.probe(model.draw(survey.rng, _ROUND_PROBES, at_ends=0.3))
    misfit = misfits(survey, found, survey.points, survey.rows) / gauge.unit
    axes = principal_axes(misfit)
    # The misfits lie in a cross-polytope. Radii that go as the roots of the widths have the least sum.
    widths = abs(misfit @ axes.T)
    radii = np.sqrt(widths.max(axis=0))
    radii *= _SAFETY * (widths / radii).sum(axis=1).max()
    reach = np.vstack([axes, -axes]) * np.tile(radii, 2)[:, None] * gauge.unit
    # This stretch is as large, beside the spread, as the vertices that it leaves near the centre.
    stretch = np.sqrt((abs(reach) / (gauge.spread + gauge.unit)).max(initial=0))
    net = _refined(survey, found) if stretch <= _MARGINS[-1] else None
    if net is None:
        return None
    centre = net[0] + (net - net[0]).mean(axis=0)
    rows = np.vstack([net + stretch * (net - centre), centre + (1 + stretch) * reach / max(stretch, 1e-300)])
    # In many dimensions nearly every control point is extreme, so that pruning does not pay.
    if len(principal_axes(gauge(rows))) ** 2 < len(rows):
        rows = rows[extreme(gauge(rows), model.pause)]
    some = slice(None, None, len(survey.rows) // _MOST_VERTICES + 1)
    nearest = _nearest(gauge(survey.rows[some]), gauge(rows))
    names = [f"near {model.name(point)}" for point in survey.points[some][nearest]]
    return Enlargement(rows, names, "around a polynomial fit to the plants probed")


def grown_hull(survey: Survey, curved: Array) -> Enlargement | None:
    """Grow the hull of the corners by the probes that it misses, and stretch it by a margin.

    It is done when a round of fresh probes needs only half of that margin.
    """
    model, gauge = survey.model, survey.gauge
    reserve_vertices(_MOST_VERTICES + len(survey.rows), len(model.nominal), survey.memory_limit, FEWER)
    plain = survey.rows[: len(survey.scattered)]
    centre = plain[0] + (plain - plain[0]).mean(axis=0)
    rows = np.vstack([survey.corner_rows, centre])
    names = [*map(model.name, survey.corners), "the centre of the ranges"]

    def outside(probes: Array, margin: float) -> Array:
        # Few probes fall on a narrow ridge, so more of the margin is left for what lies between them.
        used = margin / 4 if survey.rough and curved.sum() > 1 else margin / 2
        return excesses(gauge(centre + (1 + used) * (rows - centre)), gauge(probes), model.pause)

    def hold(index: int, margin: float) -> None:
        nonlocal rows
        # The straight parameters are at their worst at their ends. If that fails, the probe itself is added.
        for added in model.corners(survey.points[index], model.free & ~curved), survey.points[index, None]:
            if len(rows) > _MOST_VERTICES or outside(survey.rows[index, None], margin)[0] <= 1:
                return
            rows = np.vstack([rows, model.rows(added)])
            names.extend(map(model.name, added))

    tested = 0
    for attempt, margin in enumerate(_MARGINS):
        if len(rows) > _MOST_VERTICES:
            break
        _probe_afresh(survey, curved)
        excess = outside(survey.rows[tested:], margin)
        if attempt and excess.max() <= 1:
            rows = centre + (1 + margin) * (rows - centre)
            keep = np.flatnonzero(extreme(gauge(rows), model.pause))
            where = f"{margin:.0%} beyond the plants probed"
            return Enlargement(rows[keep], [f"near {names[index]}" for index in keep], where)
        # After the worst they come in random order, since neighbours in turn would each add a vertex.
        missed = np.argsort(-excess)[: np.count_nonzero(excess > 1)]
        missed = tested + np.r_[missed[:1], survey.rng.permutation(missed[1:])]
        for batch in np.array_split(missed, len(missed) // _ROUND_PROBES + 1) if len(missed) else ():
            for index in batch[outside(survey.rows[batch], margin) > 1]:
                hold(index, margin)
        tested = len(survey.rows)
    return None


def _refined(survey: Survey, patches: list[FittedPatch]) -> Array | None:
    """Return the control points of the patches, halved where they bend most, or None if they stay far out."""
    gauge = survey.gauge
    least, most = survey.rows.min(axis=0), survey.rows.max(axis=0)

    def rated(net: Array) -> tuple[bool, float, int, Array]:
        bends = [abs(np.diff(net, 2, axis) / gauge.unit).max(initial=0) for axis in range(net.ndim - 1)]
        overshoots = abs(net - net.clip(least, most)) > _OVERSHOOT * gauge.spread + gauge.unit
        return bool(overshoots.any()), max(bends), int(np.argmax(bends)), net

    nets = [rated(patch.rows.reshape(*(degree + 1 for degree in patch.degrees), -1)) for patch in patches]
    while True:
        survey.model.pause()
        nets.sort(key=lambda each: each[:2])
        overshoots, bend, axis, net = nets[-1]
        count = (net.size + sum(each[-1].size for each in nets)) // len(least)
        if bend <= 1 or (count > _FEW_POINTS and not overshoots):
            return np.unique(np.vstack([each[-1].reshape(-1, len(least)) for each in nets]), axis=0)
        if count > _MOST_VERTICES:
            return None
        halves = bernstein.halves(tuple((2, size - 1) for size in net.shape[:-1]), (axis, 0, 1))
        nets[-1:] = [rated((each @ net.reshape(-1, len(least))).reshape(net.shape)) for each in halves]


def _nearest(points: Array, others: Array) -> Array:
    return ((points**2).sum(axis=1) - 2 * others @ points.T).argmin(axis=1)


def _probe_afresh(survey: Survey, curved: Array) -> None:
    at_ends = np.where(curved, 0.5 - 0.5 / curved.sum(), 1)
    survey.probe(survey.model.draw(survey.rng, _ROUND_PROBES // (1 if curved.sum() > 1 else 4), at_ends))
    if survey.rough and curved.sum() > 1:  # random points would miss a narrow ridge, but lines cross it
        for k in np.flatnonzero(curved).tolist():
            for base in survey.model.draw(survey.rng, _ROUND_LINES, at_ends=~curved):
                survey.line(base, k)
