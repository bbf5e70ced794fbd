"""The Lyapunov inequalities of all vertices, as one batched operator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.arrays import Array, Matrix, diagonal, join, zeros
from ..conic._problem import real_array
from ._batched import BatchedOperator
from ._blockwise import BlockwiseProducts
from ._gram import StructuredGram
from ._selector import Embedding, SparsitySelector

#: From this order of W on, a product with a selector's adjoint works on W's diagonal blocks.
BLOCKWISE_ORDER = 48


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
        self._set_terms([lyapunov_factors(*plant_rows(A, B2), discrete)])

    @classmethod
    def _of_terms(cls, terms: list[tuple[Array, Array]]) -> "VertexLyapunov":
        """Return W -> the sum of U W T' + T W U' over the terms (U, T), each shaped ([M,] rows, p).

        Scaled and closed-loop inequalities, pole regions and the relaxation all have this form.
        """
        self = cls.__new__(cls)
        self._set_terms(terms)
        return self

    def _set_terms(self, terms: list[tuple[Array, Array]]) -> None:
        factors = np.broadcast_arrays(
            *(f if f.ndim == 3 else f[None] for side in zip(*terms, strict=True) for f in side)
        )
        count, rows, p = factors[0].shape
        # The terms stand side by side: (M, rows, terms * p).
        self._U, self._T = (
            np.concatenate(factors[: len(terms)], axis=2),
            np.concatenate(factors[len(terms) :], axis=2),
        )
        super().__init__((p, p), (count, rows, rows), "L")

    def _matvec(self, x: Array) -> Array:
        W = x.reshape(*x.shape[:-1], *self.dims)
        left = self._U.reshape(-1, self.dims[0]) @ ((W + W.mT) / 2)
        half = left.reshape(x.shape[:-1] + self._U.shape) @ self._T.mT
        return (half + half.mT).reshape(*x.shape[:-1], -1)

    def _rmatvec(self, y: Array) -> Array:
        Z, p = y.reshape(*y.shape[:-1], *self.dimsd), self.dims[0]
        half = self._U.reshape(-1, p).T @ ((Z + Z.mT) @ self._T).reshape(*y.shape[:-1], -1, p)
        return ((half + half.mT) / 2).reshape(*y.shape[:-1], -1)

    def dot(self, x: Any) -> Any:
        """Multiply by an array or an operator, as any pylops operator does."""
        if isinstance(x, Embedding) and x.dimsd == self.dims:
            return RestrictedLyapunov(self, x.selector)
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
        everything = SparsitySelector(np.ones(self.dims, bool))
        gram = RestrictedLyapunov(self, everything).weighted_gram(M)
        return everything._rmatvec(everything._rmatvec(gram).T)


class RestrictedLyapunov(BatchedOperator):
    """``lyapunov @ selector.H``, which knows its Gram matrix."""

    def __init__(self, lyapunov: VertexLyapunov, selector: SparsitySelector) -> None:
        self.lyapunov, self.selector = lyapunov, selector
        self._gram: StructuredGram | None = None
        large = lyapunov.dims[0] >= BLOCKWISE_ORDER and sum(map(len, selector._blocks)) > 1
        self._blockwise = BlockwiseProducts(lyapunov._U, lyapunov._T, selector) if large else None
        super().__init__(selector.dimsd, lyapunov.dimsd, "G")

    def _matvec(self, x: Array) -> Array:
        if self._blockwise and x.ndim == 1 and np.isrealobj(x):
            return self._blockwise.forward(x)
        return self.lyapunov._matvec(self.selector._rmatvec(x))

    def _rmatvec(self, y: Array) -> Array:
        if self._blockwise and y.ndim == 1 and np.isrealobj(y):
            return self._blockwise.adjoint(y)
        return self.selector._matvec(self.lyapunov._rmatvec(y))

    def weighted_gram(self, M: Array) -> Array:
        """Return the matrix of x -> G*(M (G x) M)."""
        self._gram = self._gram or StructuredGram(self.lyapunov._U, self.lyapunov._T, self.selector)
        return self._gram(M)


def _stack(values: ArrayLike, name: str) -> Array:
    array = real_array(values, name)
    if array.ndim not in (2, 3):
        raise ValueError(f"{name} must be a matrix or a stack of matrices, but its shape is {array.shape}")
    return array if array.ndim == 3 else array[None]
