"""Closed loops as a function of the controller's stack K, and gradients pulled back through them."""

import numpy as np

from .._base.arrays import Array, Matrix, diagonal, in_form, join, nonzeros, scaled, stacked, to_dense, zeros
from .._loop.channels import COST, Between, Channel, Outage, running_states
from .._loop.feedback import Feedback, Loop, close
from .._loop.plant import Plant
from .._loop.taps import integral_taps
from .forms import Form


class Interconnection:
    """The loops of a dense stack of plants, or of one sparse plant, with A - I in discrete time.

    With `sensed`, the controller reads the sensors of those plants. The states are divided by `units`.
    """

    def __init__(
        self,
        form: Form,
        plants: Plant,
        channel: Channel,
        units: Array | None = None,
        sensed: Plant | None = None,
    ) -> None:
        self._controls = len(form.mask)
        self._plants = _augmented(form, plants, channel, units)
        self._sensed = self._plants if sensed is None else _augmented(form, sensed, channel, units)
        self._has_feedthrough = bool(nonzeros(self._plants.D22))

    def loops(self, K: Matrix) -> Loop:
        """Return the closed loops. It raises LinAlgError if one is ill-posed."""
        if self._has_feedthrough:
            K = _around(K, self._plants.D22) @ K
        nothing = np.zeros((0, 0))
        loops = close(self._plants, self._sensed, Feedback(nothing, nothing, nothing, K, nothing))
        return loops if self._plants.is_sparse else loops.map(lambda each: stacked(each, len(loops.X)))

    def sides(self, K: Matrix, chosen: Array | int | None = None) -> tuple[Matrix, Matrix]:
        """Return the factors of the derivative of [[X, B], [C, D]], left dK right, for some of the plants."""
        P, R = (each if chosen is None else each.pick(chosen) for each in (self._plants, self._sensed))
        left, right = join([[P.B2], [P.D12]]), join([[R.C2, R.D21]])
        if not self._has_feedthrough:
            return left, right
        around = _around(K, P.D22)
        return left @ around, right + P.D22 @ (around @ (K @ right))

    def pulled_back(self, K: Array, chosen: Array, gradients: Loop) -> Array:
        """Turn a gradient by each of some loops into one by the stack."""
        (left, right), n, (X, B, C, D) = self.sides(K, chosen), self._plants.order, gradients
        top, bottom = left[..., :n, :].mT, left[..., n:, :].mT
        return (top @ X + bottom @ C) @ right[..., :n].mT + (top @ B + bottom @ D) @ right[..., n:].mT

    def outer_pulled_back(self, K: Array, chosen: Array, rows: Array, columns: Array) -> Array:
        """Do the same for gradients by X alone that are the real parts of outer products."""
        (left, right), n = self.sides(K, chosen), self._plants.order
        return ((rows[:, None] @ left[..., :n, :]).mT * (right[..., :n] @ columns[..., None]).mT).real

    def as_plants(self, K: Matrix) -> Plant:
        """Return the loops with inputs that add to the controls, and the stack's columns for y."""
        (X, B, C, D), (left, right), n, m = self.loops(K), self.sides(K), self._plants.order, self._controls
        B2, D12, D22 = left[..., :n, :m], left[..., n:, :m], zeros(right.shape[-2], m, X)
        return Plant(X, B, B2, C, D, D12, right[..., :n], right[..., n:], D22)


def _augmented(form: Form, plants: Plant, channel: Channel, units: Array | None) -> Plant:
    """Return the plants with an integrator for each state of the controller, on which K is a static gain."""
    P, k, like = channel.apply(plants), form.order, plants.A
    penalty = in_form(form.penalty if channel == COST else form.penalty[:0], P.is_sparse)
    running, taps = np.arange(k), None
    if isinstance(channel, Between | Outage):
        running, taps = running_states(channel, form.pattern), integral_taps(channel, form.pattern)
    one, j, e = diagonal(np.ones(k), like)[running], len(running), penalty.shape[0]
    corners = Plant(
        A=zeros(j, j, like),
        B1=zeros(j, 0, like),
        B2=one,
        C1=penalty[:, running],
        D11=zeros(e, 0, like),
        D12=zeros(e, k, like),
        C2=one.T,
        D21=zeros(k, 0, like),
        D22=zeros(k, k, like),
    )
    A, B1, B2, C1, D11, D12, C2, D21, D22 = map(_beside, P, corners)
    if taps is not None:
        C1 = join([[P.C1, in_form(taps.values, P.is_sparse)]])
    if units is not None:
        A, B1, B2 = scaled(A, 1 / units, units), scaled(B1, 1 / units), scaled(B2, 1 / units)
        C1, C2 = scaled(C1, None, units), scaled(C2, None, units)
    return Plant(A, B1, B2, C1, D11, D12, C2, D21, D22)


def _beside(first: Matrix, second: Matrix) -> Matrix:
    """Return the block diagonal matrix."""
    (a, b), (c, d) = first.shape[-2:], second.shape
    return join([[first, zeros(a, d, first)], [zeros(c, b, first), second]])


def _around(K: Matrix, D22: Matrix) -> Matrix:
    """Return inv(I - K D22)."""
    return in_form(np.linalg.inv(np.eye(K.shape[0]) - to_dense(K @ D22)), not isinstance(K, np.ndarray))
