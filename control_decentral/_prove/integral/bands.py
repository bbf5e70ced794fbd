"""The fallback where cells cannot follow the parameters: each band of frequencies has its own worst plant."""

from collections.abc import Callable

import numpy as np

from ..._base.arrays import Array
from ..._check.frequency.inequality import Inequality
from ..._check.integral_proof import Band
from ..._loop.condition import PeakGain
from ..._loop.lft import Lft
from ..._loop.response import responses
from ..frequency.climb import Witness, highest_gain
from ..frequency.intervals import prove

#: The limits that are tried, as multiples of the highest gain found.
MARGINS = (1.3, 4.0, 100.0, 1e5)
#: The frequencies of a band that are sampled, and the most bands.
SAMPLES, MOST_BANDS = 12, 6


def bands_over(lft: Lft, edges: Array, point: Array, pause: Callable[[], object]) -> tuple[Band, ...] | None:
    """Bound the gain between frequencies that start at zero. The search starts from the plant at `point`."""
    edges = np.unique(np.r_[0, edges[:: -int(np.ceil(len(edges) / MOST_BANDS))]])
    bands = []
    for band in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
        frequencies, points = np.linspace(*band, SAMPLES + 1)[1:], np.array([point, 0 * point, -point])
        gains = np.linalg.norm(responses(lft, points[:, None], frequencies), axis=(2, 3))
        inequality = Inequality(
            lft, PeakGain(gains.max() or 1.0, band=band), np.arange(len(lft.blocks.owners))
        )
        widths = np.full(len(points), (band[1] - band[0]) / SAMPLES)
        witness: Witness | None
        witness = highest_gain(inequality, points, frequencies[gains.argmax(axis=1)], widths, pause)
        peak = 1e-100
        for margin in MARGINS:
            if witness and np.isfinite(witness.frequency):
                peak = max(
                    peak, float(np.linalg.norm(responses(lft, witness.theta, np.array(witness.frequency)), 2))
                )
            tiling, witness, _ = prove(lft, PeakGain(margin * peak, band=band), pause)
            if tiling:
                bands.append(Band(band[1], margin * peak, tiling))
                break
        else:
            return None
    return tuple(bands)
