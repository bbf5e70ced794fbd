"""Frequency responses of stacks of loops. In discrete time a frequency is that of the bilinear transform."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from .._base.arrays import Array, stacked
from .._base.numerics import BATCH
from .._check.witness import poles_of
from .._loop.feedback import Loop

#: Unit eigenvectors whose inverse has a larger entry are too nearly dependent to give frequency responses.
DEFECTIVE = 1e7


class Responses:
    """The frequency responses of a stack of loops, from their eigenvectors.

    Where those are defective, as in a string of identical vehicles, each response takes a linear solve.
    """

    def __init__(self, loops: Loop, discrete: bool) -> None:
        self._loops, self._discrete, self._D = loops, discrete, stacked(loops.D, len(loops.X))
        self._poles, self._right = np.linalg.eig(loops.X)
        self._left = inverse(self._right)
        self._defective = not abs(self._left).max() < DEFECTIVE
        self._B, self._C = self._left @ loops.B, loops.C @ self._right
        if self._defective:
            self._poles = np.array([poles_of(X) for X in loops.X])
        #: The poles of the bilinear transform, which is a loop in continuous time with the same gains.
        self.poles = self._poles / (1 + discrete * self._poles / 2)

    def __call__(self, frequencies: Array) -> Array:
        """Return the responses at frequencies shaped (loops, count), as (loops, count, outputs, inputs)."""
        if self._defective:
            return _direct_responses(self._loops, frequencies, self._discrete) * self._pattern
        weighted = self._C[:, None] * self._resolvent(frequencies, slice(None))[:, :, None, :]
        count, points, outputs, n = weighted.shape
        return (weighted.reshape(count, -1, n) @ self._B).reshape(count, points, outputs, -1) + self._D[
            :, None
        ]

    @cached_property
    def _pattern(self) -> Array:
        """Which inputs reach which outputs. Rounding would turn a cascade into a ring."""
        X, B, C, D = (stacked(each, len(self._D)).any(axis=0) for each in self._loops)
        return C @ (shortest_path(X, unweighted=True) < np.inf) @ B | D

    def batches(self, count: int) -> list[slice]:
        """Cut so many frequencies into runs whose responses fit in one batch."""
        step = max(1, 5 * BATCH // max(self._C.size, self._D.size))
        return [slice(start, start + step) for start in range(0, count, step)]

    def gradients(self, loops: Array, frequencies: Array, slopes: Callable[[Array], Array]) -> Loop:
        """Return the gradient of a function of the response M, for some loops at one frequency each.

        `slopes(M)` gives the G for which the function changes by the sum of Re(G * dM).
        """
        RB, CR = self._sides(loops, frequencies[:, None])
        G = slopes(np.nan_to_num(self._loops.pick(loops).C @ RB + self._D[loops]))
        behind = CR.mT @ G
        return Loop(behind @ RB.mT, behind, G @ RB.mT, G).map(np.real)

    def _sides(self, loops: Array, frequencies: Array) -> tuple[Array, Array]:
        """Return R B and C R, where R is the resolvent at one frequency for each loop."""
        if self._defective:
            X, B, C, _ = self._loops.pick(loops)
            R = inverse(resolvent_points(frequencies, self._discrete)[:, None] * np.eye(X.shape[-1]) - X)
            return R @ B, C @ R
        modes = self._resolvent(frequencies, loops)
        return self._right[loops] @ (modes.mT * self._B[loops]), (self._C[loops] * modes) @ self._left[loops]

    def _resolvent(self, frequencies: Array, loops: Array | slice) -> Array:
        return 1 / (
            resolvent_points(frequencies, self._discrete)[:, :, None] - self._poles[loops][:, None, :]
        )


class DeadTimes(NamedTuple):
    """Some "states" of a stack of loops, from the `first` on, are ports of `times`, one row a loop."""

    first: int
    times: Array


class DelayedResponses(Responses):
    """The responses of loops with true dead times, by linear solves. They tell nothing of the poles."""

    def __init__(self, loops: Loop, dead_times: DeadTimes) -> None:
        self._loops, self._dead_times = loops.map(lambda each: stacked(each, len(loops.X))), dead_times
        self._D, self.poles = self._loops.D, np.zeros((len(loops.X), 0), complex)

    def __call__(self, frequencies: Array) -> Array:
        """Return what `Responses` does."""
        _, B, C, D = (each[:, None] for each in self._loops)
        return C @ _solved(self._pencils(slice(None), frequencies), B + 0j) + D

    def batches(self, count: int) -> list[slice]:
        """Cut so many frequencies into runs whose pencils fit in one batch."""
        step = max(1, 5 * BATCH // self._loops.X.size)
        return [slice(start, start + step) for start in range(0, count, step)]

    def _sides(self, loops: Array, frequencies: Array) -> tuple[Array, Array]:
        (_, B, C, _), R = self._loops.pick(loops), inverse(self._pencils(loops, frequencies)[:, 0])
        return R @ B, C @ R

    def _pencils(self, loops: Array | slice, frequencies: Array) -> Array:
        """Return E - X, where the diagonal E has s for a state, and exp(s time) for a port."""
        X, (first, times), s = self._loops.X[loops], self._dead_times, 1j * frequencies[..., None]
        diagonals = np.repeat(s, X.shape[-1], axis=2)
        diagonals[..., first : first + times.shape[1]] = np.exp(s * times[loops][:, None])
        return diagonals[..., None] * np.eye(X.shape[-1]) - X[:, None]


def _direct_responses(loops: Loop, frequencies: Array, discrete: bool) -> Array:
    """Return what `Responses` does, by linear solves, which stay accurate where poles are repeated."""
    X, B, C, D = (stacked(each, len(loops.X))[:, None] for each in loops)
    points, step = resolvent_points(frequencies, discrete)[..., None, None], max(1, 5 * BATCH // X.size)
    shifted = (points[:, k : k + step] * np.eye(X.shape[-1]) - X for k in range(0, points.shape[1], step))
    return np.hstack([C @ _solved(each, B + 0j) + D for each in shifted])


def resolvent_points(frequencies: Array, discrete: bool) -> Array:
    """Return where the resolvent of X is taken for some frequencies."""
    return 1j * frequencies / (1 - discrete * 0.5j * frequencies)


def _solved(matrices: Array, right: Array) -> Array:
    """Solve a stack of systems. A matrix that is exactly singular counts as nearly so."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        U, values, V = np.linalg.svd(matrices)
        floor = 1e-16 * values[..., :1] + 1e-300
        return V.conj().mT @ (U.conj().mT @ right / np.maximum(values, floor)[..., None])


def inverse(matrices: Array) -> Array:
    """Invert a stack of matrices, likewise."""
    return _solved(matrices, np.eye(matrices.shape[-1]))
