"""A parametrized model is covered by a set of vertices, and the cover is probed.

If every line along a parameter maps into the segment between its two ends, then by induction over the
parameters the corners cover the family. That holds for matrices that are multi-affine after a monotone change
of each parameter. A parameter for which it fails is *curved*. The hull then grows by the probes that it
misses and is stretched by a margin, until a whole round of fresh probes needs only half of that margin.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .checks import counted, listing
from .hull import excess, extreme, on_segment
from .parameters import undeclared_names
from .probing import Model
from .vertices import reserve_vertices

#: For each parameter: lines through corners, lines through the interior, and probes inside each line.
_EDGE_LINES, _INNER_LINES, _LINE_PROBES = 4, 3, 12
#: Probes in each round of enlargement, and each round's stretch of the hull about its centre.
_ROUND_PROBES = 256
_MARGINS = (0.02, 0.02, 0.04, 0.04, 0.08, 0.08, 0.16, 0.16, 0.16, 0.32, 0.32, 0.32)
_MOST_VERTICES = 2048
#: An entry may miss the hull by its noise, plus these fractions of its spread and of its size.
_SPREAD_TOLERANCE, _SIZE_TOLERANCE = 1e-7, 1e-14
#: The relative error of `linearize`. It is the tolerance on the size of an entry that we linearize, and on
#: the output matrices, which the user may have linearized.
_LINEARIZE_TOLERANCE = 1e-6
#: Noise is measured at this many places, with steps of this fraction of a range or, if less, of the value.
_NOISE_PLACES, _NOISE_STEP = 6, 1e-7
#: Bisections that look for a pole on a line.
_BISECTIONS = 40


class Cover(NamedTuple):
    """Vertices whose hull holds the model. `points` has the parameter values of each, NaN if it has none."""

    rows: Array
    names: list[str]
    points: Array
    how: str


class _Gauge:
    """Measures each entry in units of its own tolerance, so that no verdict depends on physical units."""

    def __init__(self, model: Model, rows: Array, noise: Array) -> None:
        self.model, self.noise, self.origin = model, noise, rows[0]
        size = np.maximum(abs(rows).max(axis=0), abs(model.nominal))
        # The rounding of `linearize`'s own step jumps at powers of two, which `noise` is too local to see.
        exactness = _LINEARIZE_TOLERANCE if model.derived else _SIZE_TOLERANCE
        self.unit = noise + _SPREAD_TOLERANCE * np.ptp(rows, axis=0) + exactness * size
        self.unit[self.unit == 0] = 1e-100  # an entry that has always been zero must stay so

    def __call__(self, rows: Array) -> Array:
        return (rows - self.origin) / self.unit


def cover(model: Model, memory_limit: float, also: Array | None = None) -> Cover:
    """Return vertices whose hull holds every probe of the model, and its plants at `also`."""
    rng = np.random.default_rng(0)
    free = model.low < model.high
    line_probes = len(free) * (_EDGE_LINES + _INNER_LINES) * (_LINE_PROBES + 2)
    reserve_vertices(2 ** int(free.sum()) + line_probes, len(model.nominal), memory_limit)
    points = model.corners(model.low, free)
    rows, names = model.rows(points), [model.name(point) for point in points]
    line_points = _lines(model, rng)
    lines = model.rows(line_points)
    probes = np.vstack([rows, lines.reshape(-1, rows.shape[1])])
    gauge = _Gauge(model, probes, _noise(model, rng))
    _require_sound_lines(gauge, lines)

    curved = np.array([not all(map(on_segment, gauge(own))) for own in lines])
    how = f"the {counted(len(points), 'corner')} of the parameter ranges"
    if also is not None and len(also):
        curved = free
    if curved.any():
        reserve_vertices(_MOST_VERTICES + 2 * _ROUND_PROBES + len(probes), len(model.nominal), memory_limit)
        found = [_bisect(gauge, k, line_points[k], lines[k]) for k in np.flatnonzero(curved).tolist()]
        found += [] if also is None else [also]
        rows, names, margin = _enlarge(gauge, curved, rows, names, np.vstack(found), rng)
        if margin:
            points = np.full((len(rows), len(free)), np.nan)
            how = (
                f"{len(rows)} vertices, {margin:.0%} beyond the plants probed, because the corners miss the "
                f"interior of {_curved_names(model, curved)}"
            )
    return Cover(rows, names, points, how)


def misses(model: Model, cover: Cover, points: Array) -> Array:
    """Return which of these parameter values give a plant outside the cover."""
    gauge = _Gauge(model, cover.rows, _noise(model, np.random.default_rng(0)))
    return np.array([excess(gauge(cover.rows), row) > 1 for row in gauge(model.rows(points))], dtype=bool)


def _lines(model: Model, rng: np.random.Generator) -> Array:
    """Return points shaped (parameter that moves, line, position along it, parameter), with both ends."""
    count = len(model.names)
    lines = np.empty((count, _EDGE_LINES + _INNER_LINES, _LINE_PROBES + 2, count))
    for k, own in enumerate(lines):
        mixed = model.draw(rng, _EDGE_LINES - 2, at_ends=1)
        own[:] = np.vstack([model.low, model.high, mixed, model.draw(rng, _INNER_LINES)])[:, None]
        along = np.sort(model.draw(rng, len(own) * _LINE_PROBES)[:, k])
        own[:, 1:-1, k] = along.reshape(_LINE_PROBES, len(own)).T
        own[:, 0, k], own[:, -1, k] = model.low[k], model.high[k]
    return lines


def _noise(model: Model, rng: np.random.Generator) -> Array:
    """Return a bound on each entry's rounding noise, which a numerical linearization makes large.

    Over so short a stretch the fourth difference of a smooth function vanishes, and only noise is left.
    """
    starts = model.draw(rng, _NOISE_PLACES)
    # On a range of many decades, a step that is short for the range is long for 1 / p at its low end.
    length = np.minimum(model.high - model.low, abs(starts))
    inward = np.where(starts < (model.low + model.high) / 2, length, -length)
    points = starts + _NOISE_STEP * np.arange(5)[:, None, None] * inward
    return 4 * abs(np.diff(model.rows(points), n=4, axis=0)).max(axis=(0, 1))


def _require_sound_lines(gauge: _Gauge, lines: Array) -> None:
    """Refuse a parameter that the model appears to ignore."""
    model = gauge.model
    for name, own, width in zip(model.names, lines, model.high - model.low, strict=True):
        if width and name in undeclared_names(model.parameters) and (own == own[:, :1]).all():
            raise ValueError(f"ranges names {name!r}, which has no effect on the model; check its spelling")


def _bisect(gauge: _Gauge, k: int, line_points: Array, lines: Array) -> Array:
    """Probe where the plant changes fastest along parameter k. Refuse a pole; return all points probed."""
    model = gauge.model
    steepest = abs(np.diff(gauge(lines), axis=1)).max(axis=(1, 2)).argmax()
    points, rows, reach = line_points[steepest], lines[steepest], []
    for _ in range(_BISECTIONS):
        gap = int(abs(np.diff(gauge(rows), axis=0)).max(axis=1).argmax()) + 1
        middle = (points[gap - 1] + points[gap]) / 2
        points = np.insert(points, gap, middle, axis=0)
        rows = np.insert(rows, gap, model.rows(middle), axis=0)
        reach.append(np.ptp(gauge(rows), axis=0).max())
    if reach[-1] > 2 * reach[_BISECTIONS // 2]:
        raise ValueError(
            f"the model of uncertainty appears unbounded near {model.names[k]}={middle[k]:.3g}, so no set of "
            f"vertices covers it; narrow the range of {model.names[k]!r}"
        )
    return np.vstack([points, line_points.reshape(-1, len(model.names))])


def _enlarge(
    gauge: _Gauge, curved: Array, rows: Array, names: list[str], points: Array, rng: np.random.Generator
) -> tuple[Array, list[str], float]:
    """Grow the hull of the corners. Return its rows, their names and its margin, 0 if the corners suffice."""
    model = gauge.model
    straight = ~curved & (model.low < model.high)

    def fresh() -> tuple[Array, Array]:
        # The straight parameters are at their worst at their ends; the curved ones may be anywhere.
        drawn = model.draw(rng, _ROUND_PROBES, at_ends=np.where(curved, 0.5 - 0.5 / curved.sum(), 1))
        found = model.rows(drawn)
        return drawn, found

    def misses(probes: Array, stretch: float) -> Array:
        vertices, scaled = gauge(centre + stretch * (rows - centre)), gauge(probes)
        moving = vertices.any(axis=0) | scaled.any(axis=0)
        return np.array([excess(vertices[:, moving], probe) for probe in scaled[:, moving]])

    drawn, found = fresh()
    points, probes = np.vstack([points, drawn]), np.vstack([model.rows(points), found])
    centre = rows[0] + (probes - rows[0]).mean(axis=0)
    if len(rows) <= _MOST_VERTICES and misses(probes, 1).max() <= 1:
        return rows, names, 0.0
    rows, names = np.vstack([rows, centre]), [*names, "the centre of the ranges"]
    for attempt, margin in enumerate(_MARGINS):
        if len(rows) > _MOST_VERTICES:
            break
        outside = misses(probes, 1 + margin / 2)
        if attempt and outside.max() <= 1:
            rows = centre + (1 + margin) * (rows - centre)
            scaled = gauge(rows)
            keep = np.flatnonzero(extreme(scaled[:, scaled.any(axis=0)]))
            return rows[keep], [f"near {names[index]}" for index in keep], margin
        for index in np.argsort(-outside)[: np.count_nonzero(outside > 1)]:
            if len(rows) <= _MOST_VERTICES and misses(probes[index, None], 1 + margin / 2)[0] > 1:
                added = model.corners(points[index], straight)
                rows, names = np.vstack([rows, model.rows(added)]), [*names, *map(model.name, added)]
        points, probes = fresh()
    raise ValueError(
        f"the corners of uncertainty miss plants inside the range of {_curved_names(model, curved)}, and no "
        "small enlargement covers them; narrow the ranges, or make each nonlinear term a parameter of its own"
    )


def _curved_names(model: Model, curved: Array) -> str:
    return listing(name for name, bent in zip(model.names, curved, strict=True) if bent)
