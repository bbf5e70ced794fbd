"""A Gramian of a large sparse loop as a sum of thin factors, by the alternating-direction iteration (ADI).

The equation is that of `lyapunov`, with the noise x x' for a few columns x. With E = I + curvature X / 2,
a step at the pivot p solves (p E - X) V = x, adds 2 p V V' to the Gramian, and leaves x - 2 p E V for the
next. A complex pivot stands for its conjugate too, and the sums stay real (Benner, Kuerschner and Saak).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .arrays import Array, Matrix

#: The steps of Arnoldi's iteration towards the fastest poles, and towards the slowest.
FAST_STEPS, SLOW_STEPS = 12, 8
#: Pivots are used in cycles of at most this many, and fewer if those shrink every mode seen to the second.
CYCLE, SHRUNK = 5, 0.03
#: They are chosen anew after a cycle that leaves more than this share of the noise.
STALLED = 0.4
#: A pivot counts as real if its imaginary part is under this share of its real part.
NEARLY_REAL = 0.5
#: When this share of the noise is left, each group of its columns is merged to so many.
LITTLE, MERGED = 1e-2, 2
#: The loop is unstable once the noise has grown by this factor.
BLOWN_UP = 1e8


def factored(matrix: Matrix, is_ordered: bool = False) -> Any:
    """Return a sparse LU factorization with little fill, or raise LinAlgError."""
    order = "NATURAL" if is_ordered else "MMD_AT_PLUS_A"
    try:
        return splu(matrix.tocsc(), order, 0.01, relax=1, panel_size=1, options={"Equil": False})
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from None


class Pencil:
    """Solves with p E - X, for any pivots p.

    It keeps the factorizations, which share one order of the states.
    """

    def __init__(self, X: Matrix, curvature: float) -> None:
        self.X, self.curvature, self._factors = X, curvature, dict[complex, Any]()
        # Both on one pattern, so that a pivot's matrix is a sum of two vectors.
        both = sparse.csc_array(X + 1j * sparse.eye_array(X.shape[0]))
        self._matrix = sparse.csc_array((1 + X.shape[0] * both.data.imag, both.indices, both.indptr), X.shape)
        self._places = factored(self._matrix).perm_c
        self._order = np.argsort(self._places)
        self._matrix = both[self._order][:, self._order]
        self._matrix.sort_indices()
        self._own, self._identity = self._matrix.data.real, self._matrix.data.imag

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the factorizations, which do not pickle."""
        return self.__dict__ | {"_factors": {}}

    def solve(self, pivot: complex, right: Array, adjoint: bool = False) -> Array:
        """Apply the inverse, or its conjugate transpose."""
        if pivot not in self._factors:
            data = pivot * self._identity + (pivot * self.curvature / 2 - 1) * self._own
            matrix = sparse.csc_array((data, self._matrix.indices, self._matrix.indptr), self.X.shape)
            self._factors[pivot] = factored(matrix, is_ordered=True)
        solved = self._factors[pivot].solve(right.take(self._order, axis=0), "H" if adjoint else "N")
        return solved.take(self._places, axis=0)

    def lifted(self, columns: Array, adjoint: bool = False) -> Array:
        """Apply E, or its transpose."""
        if not self.curvature:
            return columns
        return columns + self.curvature / 2 * ((self.X.T if adjoint else self.X) @ columns)

    def step(self, pivot: complex, noise: Array) -> tuple[list[Array], Array]:
        """Return the one or two factors that a pivot adds, and the noise that is left."""
        (scale, ratio, stretch), V = _coefficients(pivot), self.solve(pivot, noise)
        factors = [scale * (V.real + ratio * V.imag if pivot.imag else V)]
        if pivot.imag:
            factors.append(scale * stretch * V.imag)
        return factors, noise - scale * self.lifted(factors[0])

    def factors(self, pivots: list[complex], noise: Array) -> Array:
        """Return the factors of some columns of noise, shaped (n, factors, columns)."""
        found = list[Array]()
        for pivot in pivots:
            factors, noise = self.step(pivot if pivot.imag else pivot.real, noise)
            found += factors
        return np.stack(found, axis=1)

    def poles(self, start: Array) -> Array:
        """Return rough values of some poles of inv(E) X that a vector excites, mirrored to the right."""
        fast = ritz_values(self.X.dot, start, FAST_STEPS)
        near = 1e-9 * float(abs(fast).max() or 1.0)
        slow = near - 1 / ritz_values(lambda vector: self.solve(near, vector), start, SLOW_STEPS)
        poles = np.r_[fast / (1 + self.curvature * fast / 2), slow]
        poles = poles[np.isfinite(poles) & (poles != 0)]
        return np.maximum(abs(poles.real), 1e-3 * abs(poles)) + 1j * abs(poles.imag)

    def pivots(self, start: Array) -> list[complex]:
        """Return a cycle of pivots, each at the pole that those before it shrink least (Penzl)."""
        if not len(poles := self.poles(start)):
            raise np.linalg.LinAlgError("the loop has no poles to go by")
        chosen, left = list[complex](), np.ones(len(poles))
        pivot: complex = real_pivot(poles)
        while len(chosen) < CYCLE and left.max() > SHRUNK:
            chosen.append(pivot)
            for each in {pivot, pivot.conjugate()}:
                left *= abs((poles - each) / (poles + each.conjugate())) ** 2
            pole = poles[np.argmax(left)]
            pivot = complex(pole) if pole.imag > NEARLY_REAL * pole.real else float(abs(pole))
        return chosen


class _Sweep(NamedTuple):
    """One solve, and the one or two factors that it adds."""

    pivot: complex
    factors: list[Array]


class Plan(NamedTuple):
    """The cycles of pivots that a loop took, and the step at which its columns merged.

    It suits similar loops.
    """

    cycles: list[list[complex]]
    merging: int


class Factors:
    """The Gramian for some columns of noise. It is `settled` if they have died out within `steps` solves.

    The columns of each of the `groups` must shrink to the share `tolerance` of their own squared norm. They
    should have random signs: once little is left, those of a group are added up to a few.
    """

    def __init__(
        self, pencil: Pencil, noise: Array, groups: Array, tolerance: float, steps: int, plan: Plan | None
    ) -> None:
        self._pencil, self._steps, self.settled = pencil, list[_Sweep](), False
        first = np.bincount(groups, np.einsum("ij,ij->j", noise, noise))
        inverse = 1 / np.where(first > 0, first, np.inf)
        kept, places = np.unique(groups * MERGED + np.arange(len(groups)) % MERGED, return_inverse=True)
        self._merger, weights = np.eye(len(kept))[places], inverse[groups]
        planned, self.plan = list(plan.cycles if plan else ()), Plan([], plan.merging if plan else steps)
        left, before = float(np.count_nonzero(first)), 0.0
        while len(self._steps) < steps:
            if left > STALLED * before:
                cycle = planned.pop(0) if planned else pencil.pivots(noise @ weights**0.5)
                self.plan.cycles.append(cycle)
            before = left
            for pivot in cycle:
                if (
                    plan is None
                    and left < LITTLE
                    and len(self.plan.cycles[0]) <= len(self._steps) < self.plan.merging
                ):
                    self.plan = self.plan._replace(merging=len(self._steps))
                if len(self._steps) == self.plan.merging:
                    noise, weights = noise @ self._merger, inverse[kept // MERGED]
                factors, noise = pencil.step(pivot, noise)
                self._steps.append(_Sweep(pivot, factors))
                left = float(np.einsum("ij,ij->j", noise, noise) @ weights)
                if not tolerance < left < BLOWN_UP:
                    self.settled = left <= tolerance
                    return

    def __iter__(self) -> Iterator[Array]:
        """Yield the factors Y. The Gramian is the sum of Y Y'."""
        return (factor for step in self._steps for factor in step.factors)

    def backward(self, pulls: list[Array]) -> Iterator[tuple[Array, Array]]:
        """Take the gradients of a number by the factors, and yield a pair (U, Y) for each, the last first.

        The gradient by X is the sum of U Y'. That by the noise follows as a last pair, with an empty Y.
        """
        pencil, later, pulls = self._pencil, np.zeros(pulls[-1].shape), list(pulls)
        half = pencil.curvature / 2
        for index, (pivot, factors) in reversed(list(enumerate(self._steps))):
            scale, ratio, stretch = _coefficients(pivot)
            own = pulls[-len(factors) :]
            del pulls[-len(factors) :]
            pull: Array = scale * (own[0] - scale * pencil.lifted(later, adjoint=True))
            if pivot.imag:
                pull = pull + 1j * (ratio * pull + scale * stretch * own[1])
            solved = pencil.solve(pivot, pull, adjoint=True)
            U = solved * ((1 - half * pivot.conjugate()) / scale)
            if pivot.imag:
                yield (U.imag - ratio * U.real) / stretch, factors[1]
            yield (U.real - half * scale * later if half else U.real), factors[0]
            later = later + solved.real
            if index == self.plan.merging:
                later = later @ self._merger.T
        yield later, later[:0]


class DensePencil(Pencil):
    """The same for a small X, by dense inverses."""

    def __init__(self, X: Array, curvature: float) -> None:
        self.X, self.curvature, self._factors = X, curvature, {}

    def solve(self, pivot: complex, right: Array, adjoint: bool = False) -> Array:
        """Apply the inverse, or its conjugate transpose."""
        if pivot not in self._factors:
            self._factors[pivot] = np.linalg.inv(pivot * self.lifted(np.eye(len(self.X))) - self.X)
        inverse = self._factors[pivot]
        return np.asarray((inverse.conj().T if adjoint else inverse) @ right)


def pencil_of(X: Matrix, curvature: float) -> Pencil:
    """Return the pencil that suits a dense or a sparse X."""
    return (DensePencil if isinstance(X, np.ndarray) else Pencil)(X, curvature)


def recurrence(pivots: list[complex]) -> tuple[Array, Array]:
    """Return S and h for which the factors of a noise x satisfy X U = E U S - x h'. S + S' is h h'."""
    h, turns = list[float](), list[float]()
    for pivot in pivots:
        h += [_coefficients(pivot)[0], 0.0] if pivot.imag else [_coefficients(pivot)[0]]
        turns += [np.copysign(abs(pivot), pivot.imag), 0.0] if pivot.imag else [0.0]
    square, turning = np.outer(h, h), np.diag(turns[:-1], 1)
    return np.triu(square, 1) + np.diag(square.diagonal() / 2) + turning - turning.T, np.array(h)


def real_pivot(poles: Array) -> float:
    """Return the real pivot under which the slowest of some poles to shrink does so fastest."""
    choices = np.geomspace(abs(poles).min(), abs(poles).max(), 41)[:, None]
    return float(choices[np.argmax((choices * poles.real / abs(choices + poles) ** 2).min(axis=1)), 0])


def _coefficients(pivot: complex) -> tuple[float, float, float]:
    """Return the numbers that turn a solve into factors."""
    if not pivot.imag:
        return (2 * pivot.real) ** 0.5, 0.0, 1.0
    return 2 * pivot.real**0.5, pivot.real / pivot.imag, abs(pivot / pivot.imag)


def ritz_values(apply: Any, start: Array, steps: int) -> Array:
    """Return the eigenvalues of an operator's projection on a Krylov space."""
    basis, projected = np.zeros((steps + 1, len(start))), np.zeros((steps + 1, steps))
    basis[0] = start / np.linalg.norm(start)
    for k in range(steps):
        image = apply(basis[k]).astype(float, copy=False)
        projected[: k + 1, k] = basis[: k + 1] @ image
        image -= projected[: k + 1, k] @ basis[: k + 1]
        projected[k + 1, k] = np.sqrt(image @ image)
        if not projected[k + 1, k] > 1e-7 * abs(projected[:, k]).max():
            break
        basis[k + 1] = image / projected[k + 1, k]
    return np.linalg.eigvals(projected[: k + 1, : k + 1]).astype(complex)
