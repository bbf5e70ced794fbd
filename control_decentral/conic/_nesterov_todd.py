"""Each cone's part in the interior-point method.

The frame P is the Nesterov-Todd scaling: P s and P^-* z are one vector, `point`. All arguments here are
in that frame, and "o" is the cone's Jordan product.
"""

from typing import TypeAlias

import numpy as np

from .._base.arrays import Array
from ._cones import Cone, SecondOrderCone, ZeroCone, matrix_shape
from ._frames import Boost, Congruence, Multiple

#: From this many blocks on, cheap bounds pick those that can hold the smallest eigenvalue.
SCREENED_BLOCKS = 32
#: Equations are solved exactly. This weight only helps them to condition the Gram matrix.
EQUATION_WEIGHT = 1.0


class MatrixScaling:
    """A batch of PSD blocks, whose scaled point is diagonal."""

    def __init__(self, count: int, order: int) -> None:
        self.degree, self._shape = count * order, (count, order, order)
        self._identity = np.eye(order)
        self.frame = Congruence(np.broadcast_to(self._identity, self._shape).copy())
        self._set(np.ones((count, order)))

    def start(self, slack: Array, multiplier: Array, mu: float) -> None:
        """Begin at the s and z with s o z = mu e whose difference is that of the given pair."""
        values, vectors = np.linalg.eigh((slack - multiplier).reshape(self._shape))
        self.frame = Congruence((vectors * (mu**0.5 / _smoothed(values, mu))[:, None, :] ** 0.5).mT)
        self._set(np.full(values.shape, mu**0.5))

    def target(self, centre: float, ds: Array, dz: Array) -> Array:
        """Solve point o q = centre e - point o point - ds o dz for q."""
        product = ds.reshape(self._shape) @ dz.reshape(self._shape)
        sums = self._values[:, :, None] + self._values[:, None, :]
        return ((2 * centre * self._identity - product - product.mT) / sums).ravel() - self.point

    def shrinkage(self, ds: Array, dz: Array, affine: bool) -> float:
        """Return 1 / t for the longest step t that stays in the cone; `affine` says ds + dz = -point."""
        relative = ds.reshape(self._shape) * self._relative
        if affine and len(relative) < SCREENED_BLOCKS:
            values = np.linalg.eigvalsh(relative)
            return max(-values.min(), 1 + values.max())
        return -_smallest_eigenvalue(np.concatenate([relative, dz.reshape(self._shape) * self._relative]))

    def move(self, ds: Array, dz: Array) -> None:
        """Take a step, and rescale."""
        root = np.linalg.cholesky((self.point + ds).reshape(self._shape))
        half = root.mT @ (self.point + dz).reshape(self._shape)
        squares, vectors = np.linalg.eigh(half @ root)
        if not squares.min() > 0:
            raise np.linalg.LinAlgError("the step left the cone")
        # With root' z root = V D^2 V', the change of frame D^(1/2) V' inv(root) is D^(-3/2) V' root' z.
        self.frame = Congruence((vectors * squares[:, None, :] ** -0.75).mT @ half @ self.frame.P)
        self._set(np.sqrt(squares))

    def _set(self, values: Array) -> None:
        self._values, root = values, values**-0.5
        self._relative = root[:, :, None] * root[:, None, :]
        self.point = (values[:, :, None] * self._identity).ravel()


def _smoothed(values: Array, mu: float) -> Array:
    """Return the positive s with s - mu / s = values."""
    larger = (abs(values) + np.sqrt(values**2 + 4 * mu)) / 2
    return np.where(values > 0, larger, mu / larger)


def _smallest_eigenvalue(blocks: Array) -> float:
    count, order, _ = blocks.shape
    if count >= SCREENED_BLOCKS:
        # The mean and the deviation of a block's eigenvalues bound the smallest (Wolkowicz and Styan).
        mean = np.einsum("kii->k", blocks) / order
        variance = np.maximum(np.einsum("kij,kij->k", blocks, blocks) / order - mean**2, 0)
        lower = mean - np.sqrt(variance * (order - 1))
        likely = np.argpartition(lower, 8)[:8]
        upper = np.linalg.eigvalsh(blocks[likely]).min()
        return float(np.linalg.eigvalsh(blocks[lower < upper]).min(initial=upper))
    return float(np.linalg.eigvalsh(blocks).min())


class SecondOrderScaling:
    """One second-order cone."""

    degree = 1

    def __init__(self, size: int) -> None:
        self._signs = np.r_[1.0, -np.ones(size - 1)]
        self._unit = np.eye(1, size)[0]
        self.point, self.frame = self._unit, Boost(self._unit, 1.0)

    def start(self, slack: Array, multiplier: Array, mu: float) -> None:
        """Begin at the s and z with s o z = mu e whose difference is that of the given pair."""
        y = slack - multiplier
        radius = float(np.linalg.norm(y[1:]))
        high, low = _smoothed(y[0] + np.array([radius, -radius]), mu)
        s = np.r_[high + low, (high - low) * y[1:] / (radius or 1)] / 2
        self.move(s - self.point, mu * self._signs * s / (high * low) - self.point)

    def target(self, centre: float, ds: Array, dz: Array) -> Array:
        """Solve point o q = centre e - point o point - ds o dz for q."""
        point = self.point
        right = np.r_[centre - ds @ dz, -ds[0] * dz[1:] - dz[0] * ds[1:]]
        head = self._inner(point, right) / self._inner(point, point)
        return np.r_[head, (right[1:] - head * point[1:]) / point[0]] - point

    def shrinkage(self, ds: Array, dz: Array, affine: bool) -> float:
        """Return 1 / t for the longest step t that stays in the cone."""
        steps, size = np.array([ds, dz]), self._inner(self.point, self.point)
        along, squares = steps @ (self._signs * self.point) / size, steps**2 @ self._signs / size
        return float((np.sqrt(np.maximum(along**2 - squares, 0)) - along).max())

    def move(self, ds: Array, dz: Array) -> None:
        """Take a step, and rescale."""
        s = Boost(self._signs * self.frame.w, 1 / self.frame.scale).apply(self.point + ds)
        z = self.frame.apply(self.point + dz)
        s_size, z_size = np.sqrt([self._inner(s, s), self._inner(z, z)])
        if not s_size * z_size > 0:
            raise np.linalg.LinAlgError("the step left the cone")
        w = (z / z_size + self._signs * s / s_size) / np.sqrt(2 + 2 * (s @ z) / (s_size * z_size))
        self.frame = Boost((w + self._unit) / np.sqrt(2 * w[0] + 2), np.sqrt(z_size / s_size))
        self.point = self.frame.apply(s)

    def _inner(self, u: Array, v: Array) -> float:
        return float(u @ (self._signs * v))


class EquationScaling:
    """Equations, which have no slack and a free multiplier."""

    degree = 0

    def __init__(self, size: int) -> None:
        self.point, self.multiplier = np.zeros(size), np.zeros(size)
        self.frame = Multiple(EQUATION_WEIGHT)

    def start(self, slack: Array, multiplier: Array, mu: float) -> None:
        """Begin at the given multiplier."""
        self.multiplier = multiplier / EQUATION_WEIGHT

    def target(self, centre: float, ds: Array, dz: Array) -> Array:
        """Return zeros: there is no complementarity to meet."""
        return self.point

    def shrinkage(self, ds: Array, dz: Array, affine: bool) -> float:
        """Return 0: any step is allowed."""
        return 0.0

    def move(self, ds: Array, dz: Array) -> None:
        """Take a step."""
        self.multiplier = self.multiplier + dz


Scaling: TypeAlias = MatrixScaling | SecondOrderScaling | EquationScaling


def is_supported(cone: Cone) -> bool:
    """Whether the interior-point method knows this cone."""
    return matrix_shape(cone) is not None or type(cone) in (SecondOrderCone, ZeroCone)


def scaling_for(cone: Cone) -> Scaling:
    """Return a cone's scaling at the starting point s = z = e."""
    if shape := matrix_shape(cone):
        return MatrixScaling(*shape)
    return SecondOrderScaling(cone.size) if type(cone) is SecondOrderCone else EquationScaling(cone.size)
