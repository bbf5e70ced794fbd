"""Time the proof of a disk margin beside slycot's ab13md, and print a Markdown table.

The loop is Wood and Berry's column under Luyben's BLT tuning, with true dead times. Our side searches for a
proof of a disk 2 % inside the largest, at all frequencies, and checks it. ab13md is handed the same matrices
at 200 frequencies, and bounds mu at those alone. It needs `pip install slycot`.
"""

import statistics
import sys
from pathlib import Path
from time import process_time

import numpy as np
from report import machine, table
from slycot import ab13md

from control_decentral._base.numerics import quiet
from control_decentral._check.frequency.enclosure import Boxes
from control_decentral._check.frequency.inequality import Inequality
from control_decentral._check.frequency.tiling import holds
from control_decentral._loop.condition import PeakGain
from control_decentral._prove.frequency.climb import highest_gain, levels
from control_decentral._prove.frequency.intervals import prove

sys.path.append(str(Path(__file__).parents[1]))
from ported import BLT, WOOD_BERRY, margin_loop

SPREADS = {"gains": (0.1, 0, 0), "gains, lags and delays": (0.1, 0.1, 0.1)}
BLOCKS, SLACK, FREQUENCIES, REPEATS = ((1, 1), (1, 1)), 1.02, np.geomspace(1e-3, 2, 200), 5


def inequality_of(lft, limit):
    return Inequality(lft, PeakGain(limit, BLOCKS), np.zeros_like(lft.blocks.owners))


def peak_of(lft):
    """Return the highest structured gain that climbs from 20 frequencies find."""
    inequality, starts = inequality_of(lft, 1), FREQUENCIES[::10]
    found = highest_gain(inequality, np.zeros((len(starts), lft.blocks.parameters)), starts, starts / 3, bool)
    return levels(inequality, found.theta[None], np.array([found.frequency]))[0]


def ours(lft, limit):
    measure = PeakGain(limit, BLOCKS)
    tiling = prove(lft, measure).tiling
    assert holds(lft, measure, tiling)
    return len(tiling.scalings.L)


def matrices_of(lft, limit):
    """Return M at each frequency, without the ports of fixed delays, and the kinds of its blocks."""
    ones = np.ones((len(FREQUENCIES), lft.blocks.parameters))
    boxes = Boxes(np.column_stack([FREQUENCIES, -ones]), np.column_stack([FREQUENCIES, ones]))
    triangles = inequality_of(lft, limit).triangles(boxes)
    kept = triangles.corners.any(axis=(0, 1, 3))
    return triangles.corners[:, 0][:, kept][:, :, kept], np.where(triangles.real[:, kept], 1, 2)


def peer(matrices, kinds):
    return max(ab13md(M, np.ones_like(kind), kind)[0] for M, kind in zip(matrices, kinds, strict=True))


def timed(call, *arguments):
    times = []
    for _ in range(REPEATS):
        started, value = process_time(), call(*arguments)
        times.append(process_time() - started)
    return value, statistics.median(times)


def main():
    rows = []
    for name, spread in SPREADS.items():
        lft = margin_loop(WOOD_BERRY, *BLT, spread)
        limit = SLACK * peak_of(lft)
        (boxes, seconds), (mu, theirs) = timed(ours, lft, limit), timed(peer, *matrices_of(lft, limit))
        figures = f"{1 / limit:.4f}", f"{boxes}", f"{seconds:.2g} s", f"{mu:.3f}", f"{theirs:.2g} s"
        rows.append([f"{name} ({lft.blocks.parameters})", *figures, f"{theirs / seconds:.0f}x"])
    header = ["within 10 %", "proved disk", "intervals", "time", "ab13md's peak", "its time", "speed-up"]
    print(machine(), table(header, rows), sep="\n\n")


if __name__ == "__main__":
    with quiet():
        main()
