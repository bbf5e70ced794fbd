"""A condition as a linear matrix inequality in X: the sum of U X T' + T X U', plus an offset, is >= 0.

The same formulas serve a dense stack of vertices and one sparse vertex.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix, diagonal, join, row_norms, scaled, to_dense, transpose, zeros
from .._loop.condition import Condition
from .._loop.plant import Plant
from .relaxation import Dyads

#: A design in discrete time keeps its poles this far from z = 1, since A is only known to its rounding.
CLEARANCE = 2e-13


class Lmi(NamedTuple):
    """The terms (U, T), the offset, and for an H-infinity bound the matrix that its scalar multiplies."""

    terms: list[tuple[Matrix, Matrix]]
    offset: Matrix
    column: Matrix | None


class Slack(NamedTuple):
    """`pad` is taken off the diagonal of the state rows, and `strictness` times their size off the others.

    `sizes` are those of the state rows.
    """

    pad: Array
    strictness: float
    sizes: Array


@dataclass(eq=False)
class LmiBuilder:
    """Writes one condition at given plants, which come with A - I for A in discrete time.

    `lift` has all the columns of X. The condition's own scalars stand on X's diagonal at `scalars`: the
    relaxation's multipliers, in the units `multiplier_units`, and then that of an H-infinity bound.
    """

    condition: Condition
    discrete: bool
    outputs: int
    lift: Matrix
    scalars: Array
    factors: Dyads | None
    margins: Slack
    equilibrate: bool

    def __post_init__(self) -> None:
        n = len(self.margins.sizes)
        self._states, self._inputs = self.lift[:n], self.lift[n:]
        self._outputs = 0 if self.condition.gamma is None else self.outputs
        #: Of the last inequality that was written.
        self.multiplier_units = self.row_scale = np.zeros(0)

    def __call__(self, plants: Plant) -> Lmi:
        """Return the inequality, with each row scaled to unit size."""
        condition, V = self.condition, self._states
        clearance = CLEARANCE * (self.discrete and self._inputs.shape[0] > 0)
        F = (
            plants.shifted(condition.region.shift - self.discrete - clearance).A @ V
            - plants.B2 @ self._inputs
        )
        if self._outputs:
            F = join([[F], [plants.C1 @ V - plants.D12 @ self._inputs]])
            V = self._placed(V, 0, F.shape[-2])
        terms = self._relaxed_terms(F, V, self.factors) if self.factors else self._terms(F, V)
        order = terms[0][0].shape[-2]
        border = self.margins.strictness * self._border_sizes(self.factors) if self.factors else np.zeros(0)
        pad = np.r_[np.tile(self.margins.pad, len(condition.region.M)), np.zeros(self._outputs), border]
        outputs = self._output_sizes(order)
        offset, column = diagonal(-pad - self.margins.strictness * outputs, V), None
        if condition.noisy:
            noise = self._placed(join([[plants.B1], [plants.D11]]) if self._outputs else plants.B1, 0, order)
            if self._outputs:
                column = diagonal(outputs, V) - noise @ transpose(noise)
            else:
                offset = offset - noise @ transpose(noise)
        self.row_scale = rows = self._row_scale(terms) if self.equilibrate else np.ones(order)
        terms = [(scaled(U, rows), scaled(T, rows)) for U, T in terms]
        return Lmi(terms, scaled(offset, rows, rows), None if column is None else scaled(column, rows, rows))

    def _terms(self, F: Matrix, V: Matrix) -> list[tuple[Matrix, Matrix]]:
        """Return one term for each row of M. W3 stands in for K W1 K', so the quadratic part is linear."""
        M, curvature = self.condition.region.M, self.condition.region.curvature
        units = [_stacked(unit, F) for unit in np.eye(len(M))]
        return [
            (-unit, _stacked(row, V) + curvature / 2 * unit if curvature else _stacked(row, V))
            for row, unit in zip(M, units, strict=True)
        ]

    def _relaxed_terms(self, F: Matrix, V: Matrix, factors: Dyads) -> list[tuple[Matrix, Matrix]]:
        """Border the inequality with rows for the quadratic part, and with one for each multiplier."""
        M, curvature, states = self.condition.region.M, self.condition.region.curvature, self._states
        F = F[0] if F.ndim == 3 else F
        n, count = states.shape[0], len(factors.owners)
        top = len(M) * V.shape[0]
        border = top + len(M) * n * bool(curvature)
        order = border + len(M) * count
        sensed = factors.c[:n].T @ states - factors.c[n:].T @ self._inputs
        terms, corners = [], []
        for index, (row, unit) in enumerate(zip(M, np.eye(len(M)), strict=True)):
            T = self._placed(_stacked(row, V), 0, order)
            if curvature:
                corner = self._placed(states, top + index * n, order)
                T = T + curvature**0.5 * corner
                corners.append((corner / 2, corner))
            terms.append((self._placed(_stacked(-unit, F), 0, order), T))
        # A multiplier's unit makes l b b' and g g' / l equally large, in the scaled rows.
        rows = self._row_scale(terms + corners)
        sizes = row_norms(scaled(factors.b, rows[:n]).T), row_norms(sensed @ scaled(terms[0][1], rows).T)
        units = np.tile(np.where(sizes[1] > 0, sizes[1], 1 / sizes[0]) / sizes[0], len(M))
        self.multiplier_units = units
        places = np.arange(len(units)), self.scalars[: len(units)]
        pick = sparse.csr_array((np.sqrt(units), places), shape=(len(units), states.shape[1]))
        moved = sparse.block_diag([factors.b] * len(M), "csr") @ pick
        moved, pick = (each if sparse.issparse(V) else to_dense(each) for each in (moved, pick))
        moved, pick = self._placed(moved, 0, order), self._placed(pick, border, order)
        terms = [(U + self._placed(sensed, border + i * count, order), T) for i, (U, T) in enumerate(terms)]
        # The multipliers are in blocks of X of their own, so they can share the first term.
        terms[0] = terms[0][0] + (pick - moved) / 2, terms[0][1] + pick + moved
        return terms + corners

    def _border_sizes(self, factors: Dyads) -> Array:
        """Return sizes for the relaxation's rows. No noise reaches them, so they are padded to be strict."""
        count, corners = len(self.condition.region.M), row_norms(self._states) ** 2
        multipliers = row_norms(scaled(factors.b, self.margins.sizes**-0.5).T) ** -2 * min(
            1, len(corners) / max(len(factors.owners), 1)
        )
        return np.r_[
            np.tile(corners, count * bool(self.condition.region.curvature)), np.tile(multipliers, count)
        ]

    def _row_scale(self, terms: list[tuple[Matrix, Matrix]]) -> Array:
        sizes = sum(row_norms(U) * row_norms(T) for U, T in terms) + self._output_sizes(terms[0][0].shape[-2])
        # A state that nothing moves has a row of zeros.
        fallback = sum(row_norms(T) ** 2 for _, T in terms)
        return np.where(sizes > 0, sizes, np.where(fallback > 0, fallback, 1.0)) ** -0.5

    def _output_sizes(self, order: int) -> Array:
        sizes = np.zeros(order)
        sizes[self._states.shape[0] :][: self._outputs] = (self.condition.gamma or 0) ** 2
        return sizes

    @staticmethod
    def _placed(matrix: Matrix, start: int, order: int) -> Matrix:
        """Put rows of zeros above and below."""
        height, width = matrix.shape[-2:]
        if height == order:
            return matrix
        return join([[zeros(start, width, matrix)], [matrix], [zeros(order - start - height, width, matrix)]])


def scalar_count(condition: Condition, factors: Dyads | None) -> int:
    """Return how many scalar unknowns a condition brings."""
    if condition.variance is not None:
        return 0
    return len(condition.region.M) * (len(factors.owners) if factors else 0) + (condition.gamma is not None)


def _stacked(weights: Iterable[float], matrix: Matrix) -> Matrix:
    return join([[weight * matrix] for weight in weights])
