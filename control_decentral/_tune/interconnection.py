"""Closed loops as a function of the controller's stack K, and gradients pulled back through them."""

import numpy as np

from .._base.arrays import Array, join, picked, scaled, stacked, to_dense
from .._loop.channels import COST, Channel
from .._loop.feedback import Loop
from .._loop.plant import Plant
from .forms import Form


class Interconnection:
    """[[X, B], [C, D]] = open + left K inv(I - D22 K) right, for a dense stack of plants.

    The plants come with A - I in discrete time. With `sensed`, the controller reads the sensors of those
    plants instead. The states are divided by `units`.
    """

    def __init__(
        self,
        form: Form,
        plants: Plant,
        channel: Channel,
        units: Array | None = None,
        sensed: Plant | None = None,
    ) -> None:
        P, k = channel.apply(plants), form.order
        R = P if sensed is None else channel.apply(sensed)
        penalty = to_dense(form.penalty) if channel == COST else np.zeros((0, k))
        (n, m), p, w, z, e = P.B2.shape[-2:], P.C2.shape[-2], P.B1.shape[-1], P.C1.shape[-2], len(penalty)
        self._form, self.order, zeros, one = form, n + k, lambda *shape: np.zeros(shape), np.eye(k)
        self.open = join(
            [
                [P.A, zeros(n, k), P.B1],
                [zeros(k, n + k + w)],
                [P.C1, zeros(z, k), P.D11],
                [zeros(e, n), penalty, zeros(e, w)],
            ]
        )
        self.left = join([[P.B2, zeros(n, k)], [zeros(k, m), one], [P.D12, zeros(z, k)], [zeros(e, m + k)]])
        self.right = join([[R.C2, zeros(p, k), R.D21], [zeros(k, n), one, zeros(k, w)]])
        self._D22 = join([[P.D22, zeros(p, k)], [zeros(k, m + k)]]) if P.D22.any() else None
        if units is not None:
            rows, columns = np.r_[1 / units, np.ones(z + e)], np.r_[units, np.ones(w)]
            self.open, self.left, self.right = (
                scaled(self.open, rows, columns),
                scaled(self.left, rows),
                scaled(self.right, None, columns),
            )

    def loops(self, K: Array) -> Loop:
        """Return the closed loops. It raises LinAlgError if one is ill-posed."""
        if self._D22 is not None:
            K = np.linalg.solve(np.eye(len(K)) - K @ self._D22, stacked(K, len(self.open)))
        S, n = self.open + self.left @ (K @ self.right), self.order
        return Loop(S[:, :n, :n], S[:, :n, n:], S[:, n:, :n], S[:, n:, n:])

    def sides(self, K: Array, chosen: Array) -> tuple[Array, Array]:
        """Return the two factors of the derivative by K, left dK right, for some of the plants."""
        left, right = picked(self.left, chosen), picked(self.right, chosen)
        if self._D22 is not None:
            D22 = picked(self._D22, chosen)
            left, right = (
                left @ np.linalg.inv(np.eye(len(K)) - K @ D22),
                np.linalg.inv(np.eye(K.shape[1]) - D22 @ K) @ right,
            )
        return left, right

    def pulled_back(self, K: Array, chosen: Array, gradients: Loop) -> Array:
        """Turn a gradient by each of some loops into one by the form's parameters."""
        (left, right), n, (X, B, C, D) = self.sides(K, chosen), self.order, gradients
        top, bottom = left[..., :n, :].mT, left[..., n:, :].mT
        by_stack = (top @ X + bottom @ C) @ right[..., :n].mT + (top @ B + bottom @ D) @ right[..., n:].mT
        return self._form.pulled_back(by_stack[:, self._form.free.rows, self._form.free.columns])

    def as_plants(self, K: Array) -> Plant:
        """Return the loops with inputs that add to the controls, and the stack's columns for y."""
        (X, B, C, D), n, m = self.loops(K), self.order, len(self._form.mask)
        left, right = self.sides(K, np.arange(len(X)))
        B2, D12, D22 = left[..., :n, :m], left[..., n:, :m], np.zeros((right.shape[-2], m))
        return Plant(X, B, B2, C, D, D12, right[..., :n], right[..., n:], D22)
