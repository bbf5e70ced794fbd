"""An inequality's operator in fewer unknowns, which knows its Gram matrix."""

from .._base.arrays import Array, Matrix
from ._batched import BatchedOperator
from ._restricted import RestrictedLyapunov


class Substituted(BatchedOperator):
    """y -> operator(substitution y), for a sparse substitution."""

    def __init__(self, operator: RestrictedLyapunov, substitution: Matrix) -> None:
        self._operator, self._substitution, self._transpose = operator, substitution, substitution.T.tocsr()
        super().__init__((substitution.shape[1],), operator.dimsd, "G")

    def _forward(self, x: Array) -> Array:
        whole = self._substitution @ x.T
        return self._operator.matvec(whole) if x.ndim == 1 else self._operator.matmat(whole).T

    def _backward(self, y: Array) -> Array:
        whole = self._operator.rmatvec(y) if y.ndim == 1 else self._operator.rmatmat(y.T)
        return (self._transpose @ whole).T

    def weighted_gram(self, M: Array) -> Array:
        """Return the matrix of y -> G*(M (G y) M)."""
        return self._transpose @ (self._transpose @ self._operator.weighted_gram(M)).T
