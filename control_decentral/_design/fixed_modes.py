"""Modes that no gain within a mask can move."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, row_norms, scaled
from .._lmi.balance import Balance
from .._model.plant import Plant

#: A mode is fixed if two random loops share it to this fraction of their size, in balanced units.
SHARED = 1e-12
#: Poles this close are candidates, of which so many are tested.
NEAR, CANDIDATES = 1e-3, 4
#: The error of a double pole, as a fraction of the loop's size.
ROUNDING = 1e-7
#: A state takes part in a mode if it has this share of the largest part.
SHARE = 0.2


class Mode(NamedTuple):
    """A pole, and the states that take part in it, the most involved first."""

    pole: complex
    states: Array


def fixed_mode(plant: Plant, discrete: bool, mask: Array, units: Balance) -> Mode | None:
    """Return a pole of a dense plant that is not stable, and that random gains in a mask leave in place."""
    t, n = units.states, plant.order
    X, B, C = scaled(plant.shifted(discrete).A, 1 / t, t), scaled(plant.B2, 1 / t), plant.C2 * t
    B, C = (scaled(each, 1 / np.where(each.any(axis=1), row_norms(each), 1)) for each in (B.T, C))
    size = np.linalg.norm(X, 1) or 1.0
    gains = mask * np.random.default_rng(0).normal(size=(2, *mask.shape))
    loops = X - B.T @ gains @ C * (size / np.sqrt(max(mask.sum(axis=1).max(), 1)))
    first, second = np.linalg.eigvals(loops)
    unstable = first[2 * first.real + discrete * abs(first) ** 2 >= -SHARED * size]
    unstable = unstable[unstable.imag >= 0]
    distances = abs(unstable[:, None] - second).min(axis=1)
    for index in np.argsort(distances)[:CANDIDATES]:
        if distances[index] > NEAR * size:
            break
        left, singular, right = np.linalg.svd(loops[1] - unstable[index] * np.eye(n))
        if singular[-1] <= SHARED * size:
            real, imag = (
                part * (abs(part) > ROUNDING * size) for part in (unstable[index].real, unstable[index].imag)
            )
            return Mode(complex(real, imag) + discrete, _participants(left[:, -1], right[-1]))
    return None


def _participants(left: Array, right: Array) -> Array:
    """Rank the states by participation factor. In a Jordan block those vanish, and the left vector serves."""
    parts = abs(left * right)
    parts = parts if parts.max() > 10 * ROUNDING else abs(left)
    return np.argsort(-parts)[: np.count_nonzero(parts >= SHARE * parts.max())]
