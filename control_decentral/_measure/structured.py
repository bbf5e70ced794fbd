"""An upper bound on the structured singular value mu of complex blocks, with its gradient.

The bound is the least norm of D M inv(D) over one positive factor in D for each block. It is convex in the
factors' logarithms. Osborne's balancing comes close, and Newton's method goes on from there. For that, the
norm is a Schatten norm of a high order, which is smooth where singular values meet.
"""

from functools import cached_property
from typing import Any

import numpy as np

from .._base.arrays import Array

#: The smooth norm is above the largest singular value by at most this share.
SMOOTHING = 2.5e-3
#: Newton's method starts at this order of the norm, and raises it by this factor.
FIRST_ORDER, RAISE = 24.0, 5.0
#: It takes at most this many steps, and ends when one promises less than this, in the norm's logarithm.
STEPS, SETTLED = 40, 1e-8
#: With more blocks than this it takes few steps: in a cascade the best scaling is infinite, and none settle.
MANY_BLOCKS, FEW_STEPS = 12, 8
#: One step may take this many products for a stack, or else it is for this many matrices.
WORK, FEWEST = 1e6, 3
#: Balancing takes this many sweeps for each block after the second, up to a count.
SWEEPS, MOST_SWEEPS = 5, 80
#: An entry whose square is below this share of the diagonal's counts as zero.
FAINT = 1e-16


class MuBound:
    """The bound for the blocks of a `PeakGain`. A *scaling* holds the logarithm of each one's factor."""

    def __init__(self, blocks: tuple[tuple[int, int], ...]) -> None:
        self._count, identity = len(blocks), np.eye(len(blocks))
        self._rows, self._columns = (np.repeat(identity, each, axis=1) for each in zip(*blocks, strict=True))
        self._size = max(self._rows.shape[1], self._columns.shape[1])
        #: For how many matrices at once the best scaling is worth its work.
        self.affordable = max(FEWEST, int(WORK / (self._count * self._size) ** 2))
        #: Balancing alone is exact for two scalars.
        self.is_balanced = self._size <= 2

    @cached_property
    def order(self) -> float:
        """The order of the smooth norm."""
        return float(np.log(self._size) / SMOOTHING)

    def factors(self, scalings: Array) -> Array:
        """Return what each entry of M is multiplied by."""
        return np.exp((scalings @ self._rows)[..., :, None] - (scalings @ self._columns)[..., None, :])

    def balancing(self, M: Array) -> Array:
        """Return scalings that about minimize the Frobenius norms of some matrices."""
        count = self._count
        squares = self._rows @ (M.real**2 + M.imag**2) @ self._columns.T
        floor = FAINT * squares.diagonal(0, -2, -1).max(axis=-1, keepdims=True) + 1e-200
        squares, units = squares * (1 - np.eye(count)), np.ones((*M.shape[:-2], count))
        for _ in range(min(1 + SWEEPS * (count - 2), MOST_SWEEPS)):
            rows = units * np.einsum("...ij,...j->...i", squares, 1 / units)
            columns = np.einsum("...ij,...i->...j", squares, units) / units
            # All blocks move at once, so each goes only part of its way.
            units = units * ((columns + floor) / (rows + floor)) ** (1 / 4 if count == 2 else 1 / 3)
            units = units.clip(1e-120, 1e120)
        return np.log(units) / 2

    def norms(self, M: Array, scalings: Array) -> Array:
        """Return the smooth norms under some scalings."""
        scaled = M * self.factors(scalings)
        if self.is_balanced:
            return spectral_norms(scaled)
        squares = np.linalg.eigvalsh(np.nan_to_num(scaled.conj().mT @ scaled, posinf=1e150, neginf=-1e150))
        return np.exp(_log_norms(np.sqrt(abs(squares[..., ::-1])), self.order))

    def slopes(self, M: Array, scalings: Array) -> Array:
        """Return the G for which the logarithm of the norm changes by the sum of Re(G * dM)."""
        factors = self.factors(scalings)
        U, values, V = np.linalg.svd(np.nan_to_num(M * factors), full_matrices=False)
        values = np.maximum(values, 1e-300)
        shares = _shares(values, np.inf if self.is_balanced else self.order)
        return ((U * (shares / values)[:, None]) @ V).conj() * factors

    def best(self, M: Array, scalings: Array, is_close: bool = False) -> Array:
        """Return the best scalings of a stack, from others. Those are close if they suit similar matrices."""
        if self.is_balanced or not len(M):
            return scalings
        found, active, lengths = scalings.copy(), np.arange(len(M)), np.ones(len(M))
        orders = np.full(len(M), self.order if is_close else FIRST_ORDER)
        U, values, V = self._decomposed(M, found)
        for _ in range(STEPS if self._count <= MANY_BLOCKS else FEW_STEPS):
            # Where the largest singular value stands alone, the order makes no difference.
            orders[(values[:, 1] / values[:, 0]) ** orders < 1e-3] = self.order
            steps, promises = self._newton(U, values, V, orders)
            going = (orders < self.order) | (lengths * promises > SETTLED)
            if not going.any():
                break
            state: tuple[Any, ...] = active, lengths, orders, U, values, V, steps, promises
            active, lengths, orders, U, values, V, steps, promises = (each[going] for each in state)
            trials = found[active] + lengths[:, None] * steps
            tried = self._decomposed(M[active], trials)
            lower = _log_norms(tried[1], orders) <= _log_norms(values, orders)
            found[active[lower]] = trials[lower]
            for old, new in zip((U, values, V), tried, strict=True):
                old[lower] = new[lower]
            lengths = np.where(lower, np.minimum(3 * lengths, 1), lengths / 4)
            orders = np.where(orders * promises < 0.05, np.minimum(RAISE * orders, self.order), orders)
        return found

    def _decomposed(self, M: Array, scalings: Array) -> tuple[Array, Array, Array]:
        """Return the singular vectors, as columns, and values of the scaled matrices, padded to squares."""
        square = np.zeros((len(M), self._size, self._size), complex)
        square[:, : M.shape[1], : M.shape[2]] = np.nan_to_num(M * self.factors(scalings))
        U, values, V = np.linalg.svd(square)
        values = np.maximum(values, 1e-30 * values[:, :1] + 1e-300)
        return U[:, : M.shape[1]], values, V.conj().mT[:, : M.shape[2]]

    def _newton(self, U: Array, values: Array, V: Array, orders: Array) -> tuple[Array, Array]:
        """Return Newton's steps, none longer than 1, and the falls that they promise to first order.

        With a = U* P U for the projection P on a block's outputs, b the same for its inputs, the shares w of
        the singular values and their logarithms' differences d, the Hessian's form is the sum over all
        entries of (w_i - w_j) ((|a|^2 + |b|^2) coth d - 2 Re(a conj b) / sinh d), less order slope^2.
        """
        count, size, p = len(U), self._size, orders[:, None, None]
        a, b = (
            members @ (each.conj()[..., None] * each[:, :, None]).reshape(count, -1, size * size)
            for members, each in ((self._rows, U), (self._columns, V))
        )
        shares, logs = _shares(values, orders[:, None]), np.log(values)
        slopes = (a - b)[..., :: size + 1].real @ shares[..., None]
        gaps = np.maximum(abs(logs[:, :, None] - logs[:, None]), 1e-12)
        spread = np.maximum(shares[:, :, None], shares[:, None]) * -np.expm1(-p * gaps)
        # The same form, as a sum of squares.
        apart, together = ((spread * np.tanh(gaps / 2) ** sign / 2).reshape(count, 1, -1) for sign in (-1, 1))
        hessians = ((a - b) * apart) @ (a - b).conj().mT + ((a + b) * together) @ (a + b).conj().mT
        hessians = hessians.real - p * slopes * slopes.mT + 1e-9 * p * np.eye(self._count)
        steps = -np.linalg.solve(hessians, slopes)[..., 0]
        steps /= np.maximum(abs(steps).max(axis=1, keepdims=True), 1)
        return steps, -(steps * slopes[..., 0]).sum(axis=1)


def spectral_norms(matrices: Array) -> Array:
    """Return the highest singular value of each matrix in a stack."""
    matrices = matrices if matrices.shape[-1] <= matrices.shape[-2] else matrices.mT
    squares = (matrices.real**2 + matrices.imag**2).sum(axis=-2)
    if squares.shape[-1] == 1:
        return np.sqrt(squares[..., 0])
    if squares.shape[-1] == 2:
        first, second = squares[..., 0], squares[..., 1]
        cross = (matrices[..., 0].conj() * matrices[..., 1]).sum(axis=-1)
        return np.sqrt((first + second) / 2 + np.hypot((first - second) / 2, abs(cross)))
    products = np.nan_to_num(matrices.conj().mT @ matrices, posinf=1e150, neginf=-1e150)
    return np.sqrt(abs(np.linalg.eigvalsh(products)[..., -1]))


def _shares(values: Array, order: Array | float) -> Array:
    """Return how much each of some falling singular values counts in the norm of an order."""
    powers = (values / values[..., :1]) ** order
    return powers / powers.sum(axis=-1, keepdims=True)


def _log_norms(values: Array, orders: Array | float) -> Array:
    highest = values[..., :1] + 1e-300
    powers = (values / highest) ** np.expand_dims(orders, -1)
    return np.log(highest[..., 0]) + np.log(np.maximum(powers.sum(axis=-1), 1)) / orders
