"""W -> the sum of U W T' + T W U'.

Scaled and closed-loop Lyapunov inequalities, pole regions and the relaxation all have this form.
"""

import numpy as np

from .._base.arrays import Array


class Terms:
    """Takes the terms (U, T), each shaped ([vertices,] rows, order), where W is (order, order).

    Both directions act on flat matrices in the last axis.
    """

    def __init__(self, terms: list[tuple[Array, Array]]) -> None:
        sides = zip(*terms, strict=True)
        factors = np.broadcast_arrays(*(f if f.ndim == 3 else f[None] for side in sides for f in side))
        count, rows, self.order = factors[0].shape
        #: The shape of the image.
        self.shape = count, rows, rows
        #: The terms stand side by side: (vertices, rows, terms * order).
        self.U = np.concatenate(factors[: len(terms)], axis=2)
        self.T = np.concatenate(factors[len(terms) :], axis=2)

    def forward(self, x: Array) -> Array:
        """Return the image of W's symmetric part."""
        batch, p = x.shape[:-1], self.order
        W = x.reshape(*batch, p, p)
        left = self.U.reshape(-1, p) @ ((W + W.mT) / 2)
        half = left.reshape(batch + self.U.shape) @ self.T.mT
        return (half + half.mT).reshape(*batch, -1)

    def adjoint(self, y: Array) -> Array:
        """Return the symmetric part of the sum of U' (Z + Z') T."""
        batch, p = y.shape[:-1], self.order
        Z = y.reshape(*batch, *self.shape)
        half = self.U.reshape(-1, p).T @ ((Z + Z.mT) @ self.T).reshape(*batch, -1, p)
        return ((half + half.mT) / 2).reshape(*batch, -1)
