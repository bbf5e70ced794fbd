"""The Lyapunov matrices at the corners of a large sparse cell, from one Gramian for each corner.

The Gramian of a loop whose poles are moved to the right by a leaves the loop itself 2 a W to spare. A noise E
on every state leaves E. Sketches choose both, so that together they add a given share to the cost.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._base.arrays import Array, row_norms
from .._base.squaring import UnstableError, gramian
from .._loop.feedback import Loop
from .._measure.sketch import Estimate, Sketch

#: The most sketches that look for a shift, and how close to its share they bring the cost.
SHIFT_TRIALS, SHIFT_ACCURACY = 12, 0.02
#: No state counts as cheaper than this share of the mean, in balanced units.
CHEAPEST = 1e-3
#: The share of the padding that the residual of a Gramian may take, in single and in double precision.
RESIDUAL, PRECISE_RESIDUAL = 0.15, 1e-3
#: Single precision holds variances between this and its inverse.
SINGLE_RANGE = 1e25


class Recipe(NamedTuple):
    """Whether to prove the dual loop, and the part of the padding that is a shift."""

    transposed: bool
    shifting: float


@dataclass(frozen=True, eq=False)
class ShiftedPadding:
    """The shift and the diagonal of E, in `units`. They raise the cost by the factor `growth`, by estimate.

    It pickles, so that other machines can each solve a corner.
    """

    discrete: bool
    transposed: bool
    units: Array
    shift: float
    E: Array
    growth: float
    precise: bool

    @classmethod
    def adding(
        cls, share: float, recipe: Recipe, loop: Loop, units: Array, sketch: Sketch, precise: bool
    ) -> "ShiftedPadding | None":
        """Return the padding that adds about a share to the cost of a loop, which the sketch must suit.

        The loop is the dual of the one to be proved, in `units`: its variances are the prices of E.
        """
        if (plain := sketch(loop)) is None:
            return None
        sketch = replace(sketch, plan=plain.factors.plan)
        shift, shifted = _shift_for(recipe.shifting * share, plain, loop, sketch)
        # What the shift could not take goes to E.
        rest = (1 + share) * plain.cost - shifted.cost
        prices = shifted.variances + CHEAPEST * shifted.variances.mean()
        E = max(rest, 0.01 * share * plain.cost) / len(prices) / prices
        growth = float(shifted.cost + E @ shifted.variances) / plain.cost
        return cls(sketch.discrete, recipe.transposed, 1 / units, shift, E, growth, precise)

    def solve(self, loop: Loop, pause: Callable[[], object] = bool) -> Array | None:
        """Return the matrix of a corner of a centred net; None if the shift makes that loop unstable."""
        X, B, _, _ = (loop.transposed() if self.transposed else loop).in_units(self.units)
        # In discrete time, A grows by the factor 1 + shift.
        X = sparse.csr_array(
            X * (1 + self.discrete * self.shift) + self.shift * sparse.eye_array(len(self.E))
        )
        level = float(np.mean(row_norms(B) ** 2 + self.E))
        residual = PRECISE_RESIDUAL if self.precise else RESIDUAL
        allowed, dtype = (
            (residual * 2 * self.shift, residual * self.E / level),
            float if self.precise else "f",
        )
        try:
            W = gramian(X, float(self.discrete), B / level**0.5, self.E / level, allowed, dtype, pause)
        except UnstableError:
            return None
        # The units are powers of two, so the matrix stays symmetric.
        sizes = W.diagonal() * level * self.units**2
        if not 1 / SINGLE_RANGE < sizes.min() <= sizes.max() < SINGLE_RANGE:
            return W * self.units * self.units[:, None] * level
        middle = 2.0 ** np.round(np.log2(level) / 2)
        units = (self.units * middle).astype(W.dtype)
        W *= level / middle**2
        W *= units
        W *= units[:, None]
        return W

    def sketched(self, sketch: Sketch) -> Sketch:
        """Return a sketch with the shift."""
        return _shifted(sketch, self.shift)

    def spare(self, W: Array) -> Array:
        """Return what a corner's matrix leaves to spare."""
        spare = 2 * self.shift * W
        spare[np.diag_indices(len(W))] += self.E * self.units**2
        return spare


def _shifted(sketch: Sketch, shift: float) -> Sketch:
    """Move the poles to the right.

    A sketch's own shift moves them left, and divides a discrete A by 1 + shift.
    """
    return replace(sketch, shift=-shift / (1 + sketch.discrete * shift))


def _shift_for(share: float, plain: Estimate, loop: Loop, sketch: Sketch) -> tuple[float, Estimate]:
    """Return a shift that adds a share to the cost, or less if a pole is in the way, and its response."""
    best, low, high = plain, 0.0, np.inf
    shift = share / 2 / plain.duration
    for _ in range(SHIFT_TRIALS if share else 0):
        response = _shifted(sketch, shift)(loop)
        added = (response.cost / plain.cost - 1) / share if response else np.inf
        if response and added <= 1:
            best, low = response, shift
        else:
            high = shift
        if 1 - 2 * SHIFT_ACCURACY <= added <= 1 or low > 0.7 * high:
            break
        shift *= (1 - SHIFT_ACCURACY) / np.clip(added, 0.1, 4)
        shift = shift if low < shift < high else (low + high) / 2
    return low, best
