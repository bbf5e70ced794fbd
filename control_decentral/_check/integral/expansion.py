"""Bounds a weighted sum of |T|^2 over some nodes by a quadratic in the parameters of a cell.

With D = diag(d), the response is T + C X B, where X = D inv(I - M D). Let N = B T* C, P = C* C and Q = B B*.
Then |T + C X B|^2 = |T|^2 + 2 Re trace(N X) + trace(X* P X Q). Its coefficients up to the fourth degree are
summed over the nodes, where they largely cancel. The rest is bounded node by node.
"""

from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._base.numerics import SMALLEST
from .balls import neumann_sum
from .panels import PanelResponse, ParameterCell

#: The allowance for rounding in all that follows, as a share of the sum of the terms' moduli. It covers sums
#: of 100,000 terms.
SUM_ROUNDING = 1e-10
#: Past this many ports, the terms of the fourth degree are too many to sum, and belong to the rest.
QUARTIC = 28


class Quadratic(NamedTuple):
    """constant + slopes' t + t' curvature t, with a symmetric curvature. Each may have a leading axis."""

    constant: Array
    slopes: Array
    curvature: Array

    def within(self, cell: ParameterCell, part: ParameterCell) -> "Quadratic":
        """Return the same function in the t of a part of its cell, or of a stack of parts."""
        offset, ratio = (part.centre - cell.centre) / cell.radius, part.radius / cell.radius
        pull = (self.curvature @ offset[..., None])[..., 0]
        return Quadratic(
            self.constant + ((self.slopes + pull) * offset).sum(axis=-1),
            ratio * (self.slopes + 2 * pull),
            self.curvature * ratio[..., None] * ratio[..., None, :],
        )

    def corner(self) -> Array:
        """Return a corner at which the value is about the highest."""
        others = self.curvature * (1 - np.eye(self.slopes.shape[-1]))
        # The bias keeps a slope that is zero but for rounding from deciding.
        slopes, corner = self.slopes + SUM_ROUNDING * self.constant[..., None], np.zeros(self.slopes.shape)
        for _ in range(3):
            corner = np.where(slopes + 2 * (others @ corner[..., None])[..., 0] > 0, 1.0, -1.0)
        return corner

    def highest(self) -> Array:
        """Bound the value on the box.

        Put t = corner (1 - 2 u), with u in [0, 1]. Each product u_j u_k is at most any weighted mean of its
        factors, and is charged mostly to the one that lowers the value more. That leaves separate parabolas.
        """
        corner, identity = self.corner(), np.eye(self.slopes.shape[-1])
        pull = (self.curvature @ corner[..., None])[..., 0]
        value = self.constant + ((self.slopes + pull) * corner).sum(axis=-1)
        slopes, own = -2 * corner * (self.slopes + 2 * pull), 4 * self.curvature.diagonal(0, -2, -1)
        products = np.maximum(
            4 * self.curvature * corner[..., None] * corner[..., None, :] * (1 - identity), 0
        )
        room = np.maximum(-slopes - np.maximum(own, 0), 1e-6 * self.constant[..., None] + SMALLEST)
        slopes = slopes + 2 * (products * (room[..., None] / (room[..., None] + room[..., None, :]))).sum(
            axis=-1
        )
        u = np.where(own < 0, np.clip(slopes / np.where(own < 0, -2 * own, 1), 0, 1), slopes + own > 0)
        highest = value + (u * (slopes + own * u)).sum(axis=-1)
        return np.where(highest < np.inf, highest, np.inf)


class IntegralExpansion(NamedTuple):
    """What each node adds, with its weight. M, B, T* C and P are kept for the higher degrees.

    `errors` covers the radius of the response, the mismatch and the rounding. The terms that are not summed
    are at most `rest` @ t^2. `cubic` is a loose bound on those of the third degree, as a guide for a search.
    """

    value: Array
    errors: Array
    slopes: Array
    curvature: Array
    rest: Array
    cubic: Array
    M: Array
    B: Array
    TC: Array
    P: Array

    def pick(self, index: Array) -> "IntegralExpansion":
        """Return some of the nodes."""
        return IntegralExpansion(*(each[index] for each in self))

    def summed(self, owned: Array) -> tuple[Quadratic, Array]:
        """Return the bound, and what each parameter adds to its rest. `owned` marks whose each port is."""
        # With the nodes last, left[b, a] = TC_a M_ab + conj(B_a) P_ab, and right[b, c] = conj(M_bc B_c).
        stacks = self.M, self.B.conj(), self.TC.mT, self.P.mT
        M, B, TC, P = (np.moveaxis(each, 0, -1).copy() for each in stacks)
        left = np.multiply(M.swapaxes(0, 1)[:, :, None], TC, order="C")
        left += P[:, :, None] * B
        right = M.conj()[:, :, None] * B
        # A term of degree 3 or more is at most its coefficient's modulus times the mean of its factors' t^2.
        rest = _cubic(left, right, owned) + self.rest.sum(axis=0) @ owned
        if len(M) <= QUARTIC:
            rest += _quartic(left, right, M, P) @ owned
        curvature = owned.T @ self.curvature.sum(axis=0) @ owned
        constant, slopes = np.array((self.value + self.errors).sum()), self.slopes.sum(axis=0) @ owned
        return Quadratic(constant, slopes, (curvature + curvature.T) / 2 + np.diag(rest)), rest


def _real(stack: Array) -> Array:
    """Join the last two axes, as real numbers. A product of two such gives Re(x . conj(y))."""
    return stack.reshape(*stack.shape[:2], stack.shape[2] * stack.shape[3]).view(float)


def _cubic(left: Array, right: Array, owned: Array) -> Array:
    """Return each parameter's share of the coefficients' moduli. That of d_a d_b d_c is 2 left . right."""
    terms = np.tensordot(owned, owned.T @ (_real(left) @ _real(right).mT) @ owned, (0, 0))
    terms = terms + terms.mT
    return abs(terms + terms.transpose(1, 0, 2) + terms.transpose(2, 1, 0)).sum(axis=(1, 2)) / 3


def _quartic(left: Array, right: Array, M: Array, P: Array) -> Array:
    """Return each port's share of the coefficients' moduli. `P` is transposed.

    That of d_a d_b d_c d_e is (2 left[b, a] M_bc + right[b, a] P_bc) . right[c, e].
    """
    k = len(M)
    terms, sources, sinks = np.empty((k, k, k, k)), _real(right).mT, np.empty_like(left)
    for c in range(k):
        np.multiply(left, 2 * M[:, c, None, None], out=sinks)
        sinks += right * P[c, :, None, None]
        terms[c] = (_real(sinks).reshape(k * k, -1) @ sources[c]).reshape(k, k, k)
    terms = terms + terms.swapaxes(0, 1)
    sizes = abs(terms + terms.mT).reshape(k * k, k * k) / 4
    pairs = (sizes.sum(axis=0) + sizes.sum(axis=1)).reshape(k, k)
    return (pairs.sum(axis=0) + pairs.sum(axis=1)) / 4


def expanded(response: PanelResponse, weights: Array) -> IntegralExpansion:
    """Expand |T|^2 at each node. All is NaN at one where the series was not shown to converge."""
    H, k, roots = response.H, response.mismatch.shape[1], np.sqrt(weights)[:, None, None]
    M, B, C, T = (
        H.centre[:, :k, :k],
        H.centre[:, :k, k:],
        roots * H.centre[:, k:, :k],
        roots * H.centre[:, k:, k:],
    )
    TC, P, Q = T.conj().mT @ C, C.conj().mT @ C, B @ B.conj().mT
    N = B @ TC

    # inv(I - M D) = inv(I - M D M D) (I + M D). With twice the radius, all this holds for the true M too.
    a = H.modulus[:, :k, :k] + 2 * H.radius[:, :k, :k]
    M_, N_, P_, Q_ = _Factor.of(M, a), *(_Factor.of(each, abs(each)) for each in (N, P, Q))
    W = M_.around(M_)
    third = neumann_sum(W)
    third += third @ a
    second = a + third
    # Past the third degree come 2 Re trace((N D M + Q D P) X3) and trace(X2* P X2 Q), where Xn is X from its
    # nth term on. Each term of entry (j, k) has the factor d_j d_k.
    Y = N_.around(M_) + Q_.around(P_)
    if k <= QUARTIC:
        # The fourth degree has the first terms of X3 and X2, whose bounds W and a drop out.
        terms = 2 * Y.mT * (third - W) + third * (P_.size @ (a + second) @ Q_.size)
    else:
        terms = 2 * Y.mT * third + second * (P_.size @ second @ Q_.size)
    rest = (terms.sum(axis=1) + terms.sum(axis=2)) / 2

    largest, radius = H.largest, H.radius
    sources, sinks = largest[:, :k, k:], largest[:, k:, :k]
    sources, sinks = sources + second @ sources, sinks + sinks @ second
    inner = radius[:, :k, k:] + radius[:, :k, :k] @ sources + response.mismatch[:, :, None] * sources
    error = radius[:, k:, k:] + radius[:, k:, :k] @ sources + sinks @ inner
    size = H.modulus[:, k:, k:] + H.modulus[:, k:, :k] @ sources
    errors = weights * (error * (2 * size + error) + SUM_ROUNDING * (size + error) ** 2).sum(axis=(1, 2))
    value, slopes = (abs(T) ** 2).sum(axis=(1, 2)), 2 * N.diagonal(0, 1, 2).real
    curvature = (P * Q.mT + 2 * M * N.mT).real
    return IntegralExpansion(
        value, errors, slopes, curvature, rest, 2 * (Y.mT * a).sum(axis=(1, 2)), M, B, TC, P
    )


class _Factor(NamedTuple):
    """Bounds on the moduli of a stack's entries, and those moduli with twice the entries' phases."""

    size: Array
    doubled: Array

    @classmethod
    def of(cls, matrices: Array, size: Array) -> "_Factor":
        return cls(size, matrices * (matrices * (1 / (size + SMALLEST))))

    def around(self, other: "_Factor") -> Array:
        """Bound each entry of this times D times the other, for a real diagonal D of size 1 at most.

        Along any direction, a sum of terms u d is at most the sum of |u| |cos|. By Cauchy's inequality, its
        square is at most s (s + |z|) / 2, where s sums the |u|, and z sums the u^2 / |u|.
        """
        sums = self.size @ other.size
        return np.sqrt(sums * (sums + abs(self.doubled @ other.doubled)) / 2)
