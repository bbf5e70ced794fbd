"""A parametrized model is covered by a set of vertices, and the cover is probed.

If every line along a parameter maps into the segment between its two ends, then by induction over the
parameters the corners cover the family. A parameter for which that fails is *curved*. The vertices then come
from the control points of polynomial patches, or from a hull that grows by the probes that it misses.
"""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.checks import counted, listing
from .._base.memory import reserve_vertices
from .enlarge import control_hull, grown_hull
from .hull import excesses, principal_axes
from .probing import FEWER, BlackBox
from .survey import Survey, with_survey

#: Up to this many dimensions a hull of probes has few vertices, and is tighter than that of control points.
_FEW_DIMENSIONS = 2
#: With more corners than this, lines alone decide whether they cover the model.
_MOST_CORNERS = 2048
#: Probes are tested against the corners in batches of this size, so that a miss ends the test early.
_BATCH = 32


class Cover(NamedTuple):
    """Vertices whose hull holds the model, and words for how they were found."""

    rows: Array
    names: list[str]
    how: str


def cover(model: BlackBox, memory_limit: float, also: Array | None = None) -> Cover:
    """Return vertices whose hull holds every probe of the model, and its plants at `also`."""
    found = with_survey(model, _cover, memory_limit, also)
    reserve_vertices(len(found.rows), len(model.nominal), memory_limit, FEWER)
    return found._replace(rows=model.survey.model.whole(found.rows))


def misses(model: BlackBox, cover: Cover, points: Array) -> Array:
    """Return which of these parameter values give a plant outside the cover."""
    survey: Survey = model.survey
    rows, entries = model.rows(points), survey.model.entries
    outside = excesses(survey.gauge(cover.rows[:, entries]), survey.gauge(rows[:, entries]), model.pause) > 1
    return outside | (rows != cover.rows[0])[:, ~entries].any(axis=1)


def _cover(survey: Survey) -> Cover:
    model = survey.model
    if survey.multi_affine or _corners_suffice(survey):
        rows, names = survey.gauge.steadied(survey.corner_rows), list(map(model.name, survey.corners))
        return Cover(rows, names, f"the {counted(len(rows), 'corner')} of the parameter ranges")

    curved = survey.curved if survey.curved.any() else model.free
    blamed = listing(name for name, bent in zip(model.names, curved, strict=True) if bent)
    dimensions = len(principal_axes(survey.gauge(survey.rows)))
    hull = control_hull(survey) if dimensions > _FEW_DIMENSIONS else None
    hull = hull or grown_hull(survey, curved)
    if hull is None:
        raise ValueError(
            f"the corners of uncertainty miss plants inside the range of {blamed}, and no small enlargement "
            "covers them; narrow the ranges, or make each nonlinear term a parameter of its own"
        )
    how = f"{len(hull.rows)} vertices, {hull.where}, because the corners miss the interior of {blamed}"
    return Cover(survey.gauge.steadied(hull.rows), hull.names, how)


def _corners_suffice(survey: Survey) -> bool:
    # Beside the spread of a range of many decades, a peak at its low end would pass for tolerance.
    beyond = survey.rows - survey.rows.clip(survey.corner_rows.min(axis=0), survey.corner_rows.max(axis=0))
    if (abs(beyond) > survey.gauge.tolerance(abs(survey.rows - survey.model.origin))).any():
        return False
    if len(survey.corners) > _MOST_CORNERS:
        return not survey.curved.any()
    corners, probes = survey.gauge(survey.corner_rows), survey.gauge(survey.rows)
    batches = np.array_split(probes, len(probes) // _BATCH)
    return all(excesses(corners, batch, survey.model.pause).max() <= 1 for batch in batches)
