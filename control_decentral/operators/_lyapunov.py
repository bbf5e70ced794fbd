"""The Lyapunov inequalities of all vertices, as one batched operator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, Matrix, diagonal, join, zeros
from ..conic._problem import real_array
from ._batched import BatchedOperator
from ._packing import Packing
from ._restricted import RestrictedLyapunov
from ._selector import Embedding
from ._terms import Terms


def plant_rows(A: Matrix, B2: Matrix) -> tuple[Matrix, Matrix]:
    """Return F = [A, -B2] and V = [I, 0]."""
    n, m = B2.shape[-2:]
    return join([[A, -B2]]), join([[diagonal(np.ones(n), A), zeros(n, m, A)]])


def lyapunov_factors(F: Matrix, V: Matrix, discrete: bool) -> tuple[Matrix, Matrix]:
    """Return U and T such that the Lyapunov inequality's linear part is U W T' + T W U'."""
    return ((V - F) / 2, V + F) if discrete else (-F, V)


class VertexLyapunov(BatchedOperator):
    """The linear part of the Lyapunov inequality at each vertex.

    With ``F_i = [A_i, -B2_i]`` and ``V = [I, 0]``, it maps W, shaped (p, p) with p = n + m, to the stack
    (M, n, n) of ``-(F_i W V' + V W F_i')``, or of ``V W V' - F_i W F_i'`` in discrete time. Its product with
    the adjoint of a `SparsitySelector` keeps the structured Gram matrix that makes the solvers fast.

    Parameters
    ----------
    A : array_like
        The vertices' state matrices, shaped (M, n, n), or (n, n) for one.
    B2 : array_like
        Their input matrices, shaped (M, n, m), or (n, m) if they share one.
    discrete : bool, optional
        Whether time is discrete.

    Examples
    --------
    >>> VertexLyapunov([[-1.0]], [[1.0]]) @ np.array([[1.0, 0.5], [0.5, 9.0]])
    array([[[3.]]])
    """

    def __init__(self, A: ArrayLike, B2: ArrayLike, discrete: bool = False) -> None:
        A, B2 = _stack(A, "A"), _stack(B2, "B2")
        if A.shape[1] != A.shape[2] or not A.size:
            raise ValueError(f"A must be a stack of square matrices, but its shape is {A.shape}")
        if B2.shape[1] != A.shape[1] or len(B2) not in (1, len(A)):
            raise ValueError(f"B2 must be shaped ({len(A)}, {A.shape[1]}, m) to match A, not {B2.shape}")
        if not isinstance(discrete, bool | np.bool_):
            raise TypeError(f"discrete must be True or False, not {discrete!r}")
        self._terms = Terms([lyapunov_factors(*plant_rows(A, B2), discrete)])
        super().__init__((self._terms.order,) * 2, self._terms.shape, "L")

    def _forward(self, x: Array) -> Array:
        return self._terms.forward(x)

    def _backward(self, y: Array) -> Array:
        return self._terms.adjoint(y)

    def dot(self, x: Any) -> Any:
        """Multiply by an array or an operator, as any pylops operator does."""
        if isinstance(x, Embedding) and x.dimsd == self.dims:
            return RestrictedLyapunov(self._terms, x.packing)
        return super().dot(x)

    def weighted_gram(self, M: Array) -> Array:
        """Return the Gram matrix in a metric, which spares the solver from probing the operator.

        Parameters
        ----------
        M : ndarray
            One symmetric weight for each vertex, shaped (vertices, n, n).

        Returns
        -------
        ndarray
            The matrix of ``W -> L.H @ (M_i (L @ W)_i M_i)``, where L is this operator.
        """
        everything = Packing.of_pattern(np.ones(self.dims, bool))
        gram = RestrictedLyapunov(self._terms, everything).weighted_gram(M)
        return everything.unpack(everything.unpack(gram).T)


def _stack(values: ArrayLike, name: str) -> Array:
    array = real_array(values, name)
    if array.ndim not in (2, 3):
        raise ValueError(f"{name} must be a matrix or a stack of matrices, but its shape is {array.shape}")
    return array if array.ndim == 3 else array[None]
