"""A parametrized model is covered by polynomial patches in Bernstein form."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .probing import Model


class Patch(NamedTuple):
    """A tensor-product polynomial on [0, 1]^q, which stands for the parameters from `low` to `high`.

    `rows` are its control points in C order. Each plant is within `slack`, entrywise, of a point of the
    patch. If `exact`, each point of the patch is also a plant of the model.
    """

    rows: Array
    degrees: tuple[int, ...]
    slack: Array
    low: Array
    high: Array
    exact: bool


def patches(model: Model, memory_limit: float, also: Array | None = None) -> list[Patch] | None:
    """Return patches that tile the ranges, or None if none were found."""
    return None


def patches_miss(model: Model, patches: list[Patch], points: Array) -> Array:
    """Return which of these parameter values give a plant that is not known to be on the patches."""
    return np.ones(len(points), dtype=bool)
