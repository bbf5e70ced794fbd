"""Modes that no gain within a mask can move.

Such a mode is a pole of every loop, the open one included. How nearly a number is a pole is measured entry by
entry, so that neither units nor a fast mode elsewhere in the plant can make it seem one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

from ..._base.arrays import Array, row_norms, scaled
from ..._lmi.balance import neutral_balance
from ..._loop.condition import stable_region
from ..._loop.plant import Plant

#: A mode is fixed if changing each entry of a loop by the first share can make it a pole, and nearly fixed if
#: the second can.
FIXED, NEARLY = 1e-13, 1e-5
#: In discrete time A was rounded by about this much before I was taken off it.
SAMPLING = 2e-15
#: The sizes of the random gains that are tried, where 1 moves each state at its own rate.
GAINS = (1.0, 0.0, 1e-2, 1e2, 1e-4, 1e4, 1e-7, 1e7)
#: Poles of two loops that are this close, beside the loops' size, are candidates. So many are tested.
NEAR, CANDIDATES = 1e-3, 6
#: The error of a multiple pole, as a fraction of the loop's size.
POLE_ERROR = 1e-5
#: A state takes part in a mode if it has this share of the largest part.
SHARE = 0.2
#: The steps of the power iteration that measures how nearly a matrix is singular.
POWER_STEPS = 12


class Mode(NamedTuple):
    """A pole, and the states that take part in it, the most involved first."""

    pole: complex
    states: Array


class RandomLoops:
    """A dense plant under random gains within a mask, in units that do not depend on the weights."""

    def __init__(self, plant: Plant, discrete: bool, mask: Array) -> None:
        plant, self._discrete = plant.shifted(discrete), discrete
        t, _, rates, _ = neutral_balance(plant.map(abs))
        B, C, root = scaled(plant.B2, 1 / t), plant.C2 * t, np.sqrt(rates)
        reach, sight = row_norms(B.T / root), row_norms(C / root)
        u, y = (1 / np.where(each > 0, each, 1) for each in (reach, sight))
        self._X, self._B, self._C = scaled(plant.A, 1 / t, t), B * u, scaled(C, y)
        self._D, self._size = scaled(plant.D22, y, u), float(rates.max())
        draws = mask * np.random.default_rng(0).normal(size=(2, *mask.shape))
        self._gains = draws / np.sqrt(max(mask.sum(axis=1).max(), 1))

    def mode(self, tolerance: float = FIXED, decay: float = 0.0) -> Mode | None:
        """Return a mode that all loops share within the tolerance, and that is less than `decay` inside."""
        first, second = (np.linalg.eigvals(self._X - self._feedback(gain)[0]) for gain in self._gains)
        slow = first[(self._depth(first) < decay + POLE_ERROR * self._size) & (first.imag >= 0)]
        distances = abs(slow[:, None] - second).min(axis=1)
        # Those that are too slow as they stand come first.
        order = np.lexsort((distances, self._depth(slow) > decay))
        near = order[distances[order] <= NEAR * self._size]
        ranked = np.r_[near[np.argsort(distances[near])[:CANDIDATES]], near[:CANDIDATES]]
        for index in dict.fromkeys(ranked.tolist()):
            for pole in self._readings(complex(slow[index]), decay):
                if self.has(pole + self._discrete, tolerance):
                    return Mode(pole + self._discrete, self._participants(pole))
        return None

    def has(self, pole: complex, tolerance: float = FIXED) -> bool:
        """Whether all loops have this pole, within the tolerance."""
        identity, pole = np.eye(len(self._X)), pole - self._discrete
        own = abs(pole) + self._discrete * SAMPLING / tolerance
        for size in GAINS:
            feedback, terms = self._feedback(size * self._gains[1])
            matrix, sizes = self._X - feedback - pole * identity, abs(self._X) + terms + own * identity
            if not distance_to_singular(matrix, sizes) <= tolerance:
                return False
        return True

    def _feedback(self, gain: Array) -> tuple[Array, Array]:
        """Return what a gain takes off A, and the sizes of the terms that this is the sum of."""
        if self._D.any():
            gain = np.linalg.solve(np.eye(len(gain)) + gain @ self._D, gain)
        return self._B @ gain @ self._C, abs(self._B) @ abs(gain) @ abs(self._C)

    def _depth(self, poles: Array) -> Array:
        """Return how far inside the boundary of stability some poles of X lie."""
        return -stable_region(self._discrete).distance(poles, self._discrete)

    def _readings(self, pole: complex, decay: float) -> Iterator[complex]:
        """Yield the numbers that are too slow, and that a computed pole may stand for, the plainest first."""
        error, depth = POLE_ERROR * self._size, float(self._depth(np.array(pole)))
        for each in [complex(pole.real)] * (0 < pole.imag <= error) + [pole]:
            if abs(each) <= error:
                yield 0j
            if abs(depth - decay) <= error:
                turn = np.exp(1j * np.angle(1 + each))
                yield (1 - decay) * turn - 1 if self._discrete else complex(-decay, each.imag)
            if depth <= decay:
                yield each

    def _participants(self, pole: complex) -> Array:
        """Rank the states by participation factor.

        In a Jordan block those vanish, and the left vector serves.
        """
        loop = self._X - self._feedback(self._gains[1])[0]
        left, _, right = np.linalg.svd(loop - pole * np.eye(len(loop)))
        parts = abs(left[:, -1] * right[-1])
        parts = parts if parts.max() > POLE_ERROR else abs(left[:, -1])
        return np.argsort(-parts)[: np.count_nonzero(parts >= SHARE * parts.max())]


def pole_name(pole: complex, discrete: bool) -> str:
    """Return a pole as a message gives it, with the digits that tell a sampled one from 1."""
    digits = 4 + int(np.clip(-np.log10(abs(pole - 1) or 1), 0, 8)) * discrete
    pair = f" +/- {abs(pole.imag):.4g}j" if pole.imag else ""
    return f"{'z' if discrete else 's'} = {pole.real:.{digits}g}{pair}"


def distance_to_singular(matrix: Array, sizes: Array) -> float:
    """Return about the share of `sizes` by which the entries must change to make a matrix singular.

    That is one over the spectral radius of |inv(matrix)| sizes (Bauer and Skeel), which no scaling changes.
    """
    # Elimination fills the zeros with rounding, and would invert a matrix that its pattern makes singular.
    if structural_rank(sparse.csr_matrix(matrix != 0)) < len(matrix):
        return 0.0
    try:
        inverse = abs(np.linalg.inv(matrix))
    except np.linalg.LinAlgError:
        return 0.0
    vector, radius = np.ones(len(matrix)), 1.0
    for _ in range(POWER_STEPS):
        vector = inverse @ (sizes @ (vector / radius))
        radius = float(vector.max())
    return 1 / radius if radius < np.inf else 0.0
