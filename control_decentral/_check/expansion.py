"""A proof for many constant parameters: a Lyapunov matrix that follows the Gramian to first order.

The loop is [[X, B], [C, D]] plus the sum of theta[owner] [b; e] [c; f]'. With A = I + curvature X, and L(W)
the left side of the Lyapunov inequality at the centre, the matrix is W plus the sum of theta[k] W_k, where

    L(W_k) + the sum over k's terms of (b g' + g b') = 0,    g = A W c + B f.

The terms of first order then cancel. Those of second order are theta[j] theta[k] (b v' + v b'), for each b of
parameter j and v = A W_k c + k's b (curvature c' W c + f' f) / 2. Each is at most l b b' + v v' / l, for any
l > 0. Such bounds add up to the *padding* Z, and the proof holds if W > 0 and L(W) + B B' + Z < 0. The strict
inequality keeps the matrix from being singular anywhere in the box.

The W_k are too many to store, so the check makes them anew, as U' Y + Y' U for thin ADI factors of b and g.
It takes nothing on trust from that iteration: what the factors leave of the equation joins the padding.
"""

from collections.abc import Callable
from contextlib import closing
from functools import cached_property
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from .._base.adi import pencil_of, recurrence
from .._base.arrays import Array, Matrix, fingerprint, in_form, nonzeros, plus_transpose, to_dense
from .._base.numerics import EPS
from .._base.workers import results
from .._loop.affine import AffineLoop, Dyads
from .._loop.condition import Condition
from .definite import overwritten_definite

#: The numbers in one batch of factors, and the most pieces of work that an executor gets.
BATCH, PIECES = 300_000, 16
#: Up to this order the loop's matrices are dense.
DENSE_ORDER = 100
#: Up to this many terms for each state, each product c' W_k c is formed.
TERMS_A_STATE = 4
#: No v counts as shorter than this share of its terms, so that no multiplier magnifies their rounding.
SHORTEST = 1e-4


class Expansion(NamedTuple):
    """The proof on one cell. The `dyads` factor the directions of its affine loops.

    The rest is for the loops that `prepared` returns: the matrix W, the pivots of the ADI iteration, and a
    `metric` M whose norm |M v| / |M b| gives each multiplier. Any pivots and any metric are sound.
    """

    dyads: Dyads
    transposed: bool
    units: Array
    W: Array
    pivots: Array
    metric: Array


class Remainder(NamedTuple):
    """What some parameters leave beyond first order. The fields of several add up.

    `padding` lacks the terms b b', which have the `multipliers`. For each parameter, `slopes` is
    trace(C W_k C'), and `shares` its part of the padding, in the metric. `spread` is the sum of |c' W_k c|,
    or of |W_k|; `crossed` that of |2 e' C W_k c|; and `size` that of the norms of the W_k. `error` bounds
    the norm of all that the padding leaves out.
    """

    padding: Any
    multipliers: Array
    spread: Array
    slopes: Array
    shares: Array
    crossed: float
    size: float
    error: float

    def plus(self, other: "Remainder") -> "Remainder":
        """Return the remainder of both."""
        return Remainder(*map(add, self, other))


class ExpandedCell(NamedTuple):
    """Whether the inequality `holds`, and the variance that it then proves. The rest is as in `Remainder`."""

    holds: bool
    variance: float
    padding: Array
    slopes: Array
    shares: Array


def prepared(loops: AffineLoop, condition: Condition, cell: Expansion) -> AffineLoop:
    """Return the loops in the form that a cell's matrices are for."""
    loops = loops.refactored(cell.dyads).centred(condition, condition.discrete)
    return (loops.transposed() if cell.transposed else loops).in_units(cell.units)


def fits(loops: AffineLoop, condition: Condition, cell: Expansion) -> bool:
    """Whether a cell has the shapes and signs that the check takes for granted."""
    (b, c, owners), n = cell.dyads, loops.order * len(condition.region.M)
    shapes = (b.shape, c.shape, cell.units.shape, cell.W.shape, cell.metric.shape[1:])
    if shapes != (*((size, len(owners)) for size in loops.centre.shape), (n,), (n, n), (n,)):
        return False
    is_exact = (np.frexp(cell.units)[0] == 0.5).all() and np.array_equal(cell.W, cell.W.T)
    has_pivots = cell.pivots.ndim == 1 and len(cell.pivots) and (cell.pivots.real > 0).all()
    return bool(is_exact and has_pivots and condition.gamma is None and condition.region.curvature >= 0)


class ExpansionInequality:
    """The inequality of `prepared` loops. It pickles, so that other machines can each expand some terms."""

    def __init__(self, loops: AffineLoop, condition: Condition, cell: Expansion) -> None:
        self.loops, self.condition, self.cell = loops, condition, cell
        n, (left, right, owners) = loops.order, loops.dyads
        self._n, self._curvature, is_sparse = n, condition.region.curvature, n > DENSE_ORDER
        self._loop = loops.blocks(in_form(loops.centre, is_sparse))
        # Each term is a row of these.
        left, right = in_form(left.T, is_sparse), in_form(right.T, is_sparse)
        self._b, self._e, self._c, self._f = left[:, :n], left[:, n:], right[:, :n], right[:, n:]
        self.parameters, self._owners, self._ranks = np.unique(owners, False, True, True)
        self._pencil, self._pivots = pencil_of(self._loop.X, self._curvature), cell.pivots.tolist()
        self._S, self._h = recurrence(self._pivots)
        self._sizes, self._slack = (
            loops.blocks(in_form(each, is_sparse)) for each in (loops.sizes, loops.slack)
        )
        # The longest chain of roundings, with room for the few terms that each bound stands for.
        self._rounding = 4 * (max(loops.centre.shape) + len(owners) * (2 * len(self._h) + 2) + 16) * EPS
        self._b_lengths = np.maximum(_lengths(self._b @ cell.metric.T), 1e-100)
        self._has_squares = bool(self._curvature or nonzeros(self._e))
        # Far more terms than states, as where each entry varies, share the bound |c|' |W_k| |c|.
        self._by_entry = len(owners) > TERMS_A_STATE * n
        self._square_order = (n if self._by_entry else len(owners)) * self._has_squares

    @cached_property
    def batches(self) -> list[Array]:
        """The terms, in arrays shaped (parameters, rank)."""
        terms, found = np.argsort(self._owners, kind="stable"), []
        for rank in np.unique(self._ranks):
            own = terms[self._ranks[self._owners[terms]] == rank].reshape(-1, rank)
            numbers = max(max(self._n, len(terms)) * 2 * rank * len(self._h), self._square_order**2)
            found += np.array_split(own, min(len(own), 1 + len(own) * numbers // BATCH))
        return found

    def digest(self) -> bytes:
        """Return a fingerprint of all that the outcome depends on."""
        (order, centre, dyads, slack), condition = self.loops, self.condition
        numbers = order, self._curvature, condition.discrete, condition.bounds_variance
        return fingerprint(numbers, [centre, *dyads, slack, self.cell.W, self.cell.pivots, self.cell.metric])

    def outcome(self, executor: Any, report: Callable[[int, int], None]) -> ExpandedCell:
        """Expand all parameters, and test the inequality with an allowance for rounding."""
        batches, total, done = self.batches, self._nothing(), 0
        count = min(len(batches), PIECES)
        pieces, executor = [batches[k::count] for k in range(count)], executor if count > 1 else None
        with closing(results(self.remainder, pieces, executor, lambda: report(done, count))) as parts:
            for part in parts:
                total, done = total.plus(part), done + 1
        Z, (X, B, *_), W = self.padding(total), self._loop, self.cell.W
        product = X @ W
        if self._curvature:
            product += self._curvature / 2 * (X @ product.T)
        Z[np.diag_indices(self._n)] += self._allowance(total)
        decrease = -(plus_transpose(product) + to_dense(B @ B.T) + Z)
        holds = overwritten_definite(decrease) and overwritten_definite(W.astype(float))
        slopes, variance = self._variance(total)
        return ExpandedCell(holds, variance, Z, slopes, total.shares)

    def sample(self, count: int) -> float:
        """Return the mean share in the padding of some parameters, which are spread over all."""
        batches = self.batches[:: 1 + len(self.parameters) // count]
        batches = [batch[:: 1 + sum(map(len, batches)) // count] for batch in batches]
        return float(self.remainder(batches).shares.sum()) / sum(map(len, batches)) if batches else 0.0

    def padding(self, remainder: Remainder) -> Array:
        """Return Z. The terms of third order, curvature b (c' W_k c) b', are bounded by weighted row sums."""
        multipliers, lengths = remainder.multipliers, self._b_lengths
        if self._curvature:
            multipliers = multipliers + self._curvature * self._spread_times(remainder, lengths) / lengths
        return remainder.padding + to_dense(self._b.T @ (self._b * multipliers[:, None]))

    def _spread_times(self, remainder: Remainder, right: Matrix) -> Array:
        """Return the product of a bound on the sum of |c' W_k c| with a vector or a matrix."""
        if not self._by_entry:
            return np.asarray(remainder.spread @ right)
        return np.asarray(abs(self._c) @ (remainder.spread @ (abs(self._c).T @ right)))

    def remainder(self, batches: list[Array]) -> Remainder:
        """Expand the parameters of some batches."""
        total, upper, own = self._nothing(), np.zeros((self._n,) * 2, order="F"), []
        for batch in batches:
            part, rows, own_v = self._expanded(batch)
            total, upper = total.plus(part), blas.dsyrk(1.0, rows.T, 1.0, upper, overwrite_c=True)
            own.append(own_v)
        error = total.error + self._rounding * upper.trace()
        upper[np.diag_indices(self._n)] /= 2
        # Since theta^2 is not negative, half of such a term and half its bound cover it.
        upper += self._b[np.concatenate(batches, axis=None)].T @ (np.vstack(own) / 2)
        return total._replace(padding=plus_transpose(upper), error=error)

    def _nothing(self) -> Remainder:
        terms, (slopes, shares) = len(self._owners), np.zeros((2, len(self.parameters)))
        spread = np.zeros((self._square_order,) * 2)
        return Remainder(0.0, np.zeros(terms), spread, slopes, shares, 0.0, 0.0, 0.0)

    def _expanded(self, batch: Array) -> tuple[Remainder, Array, Array]:
        """Expand some parameters of one rank.

        Return their remainder without its padding, rows R whose R'R is part of that, and each term's own v.
        """
        (count, rank), terms, (X, B, C, _), n = batch.shape, batch.ravel(), self._loop, self._n
        b, f, Wc = to_dense(self._b[terms]), to_dense(self._f[terms]), (self._c[terms] @ self.cell.W).T
        g = Wc + self._curvature * (X @ Wc) + B @ f.T
        factors, images, leftovers, norms, error = self._factored(np.stack([b.T, g], axis=2).reshape(n, -1))
        # W_k is F H', where F has the factors of k's terms, and H is F with each U and its Y swapped.
        Fc = _by_parameter(_times(self._c, factors), count)
        Hc, spread = _swapped(Fc, rank), np.zeros((0, 0))
        if self._has_squares:
            F = _by_parameter(factors, count) if self._by_entry else Fc
            spread = abs(F.mT @ _swapped(F, rank)).sum(axis=0)
        # For each parameter, the v of term j is column j of basis' weights.
        basis, weights = _by_parameter(images, count), Hc
        if self._curvature or f.any():
            direct = self._curvature * (self._c @ Wc) + self._f @ f.T
            basis = np.concatenate([basis, b.reshape(count, rank, n)], axis=1)
            weights = np.concatenate([weights, direct.T.reshape(count, rank, -1) / 2], axis=1)
        if basis.shape[1] > n:
            basis, weights = np.broadcast_to(np.eye(n), (count, n, n)), basis.mT @ weights
        own, seen = self._owners[batch[:, 0]], _times(C, factors)
        halves = np.where(own[:, None] == self._owners, 0.5, 1.0)
        rows, lengths, size = self._bounded(basis, weights, halves)
        shares, traces = (
            halves * lengths * self._b_lengths,
            np.einsum("imk,imk->k", seen[..., ::2], seen[..., 1::2]),
        )
        crossed = 0.0
        if nonzeros(self._e):
            crossed = 2 * abs((_by_parameter(_times(self._e, seen), count) * Hc).sum(axis=1)).sum()
        remainder = Remainder(
            0.0,
            (halves * lengths).sum(axis=0) / self._b_lengths,
            spread,
            2 * np.bincount(self._owners[terms], traces, len(self.parameters)),
            np.bincount(np.r_[own, self._owners], np.r_[shares.sum(axis=1), shares.sum(axis=0)]),
            crossed,
            2 * norms[::2] @ norms[1::2],
            error + self._rounding * size,
        )
        own_v = np.take_along_axis(weights, batch[:, None], axis=2).mT @ basis
        return remainder, np.vstack([rows, self._balanced(leftovers)]), own_v.reshape(-1, n)

    def _factored(self, starts: Array) -> tuple[Array, Array, Array, Array, float]:
        """Take the columns b, g, b, g... through the ADI iteration.

        Return the factors, their images under A, the leftovers, the factors' norms, and an error's norm.
        With E = I + curvature X / 2, the factors U of b satisfy X U = E U S - b h' + a defect, and likewise
        Y for g. So L(U Y') + b g' is (b - E U h) (g - E Y h)', plus each defect times the other's E U or E Y.
        """
        S, h, factors = self._S, self._h, self._pencil.factors(self._pivots, starts)
        XU, lifted, images = _times(self._loop.X, factors), factors, factors
        if self._curvature:
            lifted, images = factors + self._curvature / 2 * XU, factors + self._curvature * XU
        # The last row of `mixing` gives the leftovers, and its last column takes in the starts.
        mixing = np.block([[S.T, -h[:, None]], [-h, 1.0]])
        mixed = mixing @ np.concatenate([lifted, starts[:, None]], axis=1)
        XU -= mixed[:, :-1]
        norms, defects = (np.sqrt(np.einsum("imk,imk->k", each, each)) for each in (factors, XU))
        X = self._norms[0]
        lengths = (1 + self._curvature * X) * norms
        terms = _lengths(starts.T) + (X + np.linalg.norm(S) + h @ h) ** 0.5 * lengths
        error = defects[::2] @ lengths[1::2] + lengths[::2] @ defects[1::2]
        return factors, images, mixed[:, -1], norms, 2 * (error + self._rounding * terms[::2] @ terms[1::2])

    def _bounded(self, basis: Array, weights: Array, halves: Array) -> tuple[Array, Array, float]:
        """Return rows R with R'R above the sum of halves v v' / l, each |M v|, and the size of its terms."""
        seen = basis @ self.cell.metric.T
        terms = np.sqrt(_lengths(seen)[:, None] ** 2 @ weights**2)[:, 0]
        lengths = _lengths(weights.mT @ seen) + SHORTEST * terms + 1e-200
        root = (weights * np.sqrt(halves * self._b_lengths / lengths)[:, None]).mT
        size = float(((_lengths(basis) * _lengths(root.mT)).sum(axis=1) ** 2).sum())
        if root.shape[1] > root.shape[2]:
            # Fewer rows have the same product, but for a raised diagonal.
            square, index = root.mT @ root, np.arange(root.shape[2])
            square[:, index, index] *= 1 + len(index) * self._rounding
            square[:, index, index] += 1e-200
            root = np.linalg.cholesky(square).mT
        return (root @ basis).reshape(-1, self._n), lengths, size

    def _balanced(self, columns: Array) -> Array:
        """Return rows R with R'R above the sum of x y' + y x', for the columns x, y, x, y..."""
        lengths = np.sqrt(_lengths(columns.T @ self.cell.metric.T) + 1e-100).reshape(-1, 2)
        return (columns * (lengths[:, ::-1] / lengths).ravel()).T

    @cached_property
    def _norms(self) -> list[float]:
        """Bounds on the norms of X, B and C over the box, on those of their slack, and on that of W."""
        return [_norm(each) for each in (*self._sizes[:3], *self._slack[:3], abs(self.cell.W))]

    def _allowance(self, total: Remainder) -> float:
        """Bound the norm of what rounding and the slack may add to the inequality."""
        X, B, _, X_slack, B_slack, _, W = self._norms
        X_slack, B_slack = X_slack + self._rounding * X, B_slack + self._rounding * B
        squares = (total.multipliers * (self._b * self._b).sum(axis=1)).sum()
        model = 2 * X_slack * (1 + self._curvature * X) * (W + total.size) + 2 * B_slack * B
        return float(1.01 * (model + total.error + self._rounding * squares))

    def _variance(self, total: Remainder) -> tuple[Array, float]:
        """Return the slopes of trace(C W C') + |D|^2 at the centre, and its bound on the box."""
        (_, _, C, D), W, c, e, f = self._loop, self.cell.W, self._c, self._e, self._f
        if not self.condition.bounds_variance:
            return total.slopes, np.inf
        if nonzeros(self._sizes.D) and not self.condition.discrete:
            return total.slopes, np.inf
        variance, slopes = float((C * (C @ W)).sum() + (D * D).sum()) + total.crossed, total.slopes
        if nonzeros(e):
            cW = c @ W
            squares, first = c @ cW.T, ((e @ C) * cW).sum(axis=1)
            if self.condition.discrete:
                squares, first = squares + to_dense(f @ f.T), first + ((e @ D) * f).sum(axis=1)
            slopes = slopes + 2 * np.bincount(self._owners, first)
            weights = abs(to_dense(e @ e.T))
            variance += np.vdot(weights, abs(squares)) + self._spread_times(total, weights).trace()
        C_error, D_error = (
            (_frobenius(slack) + self._rounding * _frobenius(size)) * _frobenius(size)
            for slack, size in zip(self._slack[2:], self._sizes[2:], strict=True)
        )
        variance += abs(slopes).sum() + 2.02 * (C_error * (self._norms[-1] + total.size) + D_error)
        return slopes, float(variance) if np.isfinite(variance) else np.inf


def _times(matrix: Matrix, factors: Array) -> Array:
    """Return the product of a dense or sparse matrix with each factor of each column."""
    return (matrix @ factors.reshape(len(factors), np.prod(factors.shape[1:]))).reshape(
        -1, *factors.shape[1:]
    )


def _by_parameter(factors: Array, count: int) -> Array:
    """Turn the shape (n, factors, columns) into (parameters, each column's factors, n)."""
    return np.ascontiguousarray(factors.T).reshape(count, -1, len(factors))


def _swapped(F: Array, rank: int) -> Array:
    """Swap each term's U and Y, in an array from `_by_parameter`."""
    return F.reshape(len(F) * rank, 2, -1)[:, ::-1].reshape(F.shape)


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i->...", rows, rows))


def _frobenius(matrix: Matrix) -> float:
    return float((matrix * matrix).sum()) ** 0.5


def _norm(sizes: Matrix) -> float:
    """Bound the largest singular value of any matrix whose entries are within some sizes."""
    return float(np.sqrt(sizes.sum(axis=0).max(initial=0) * sizes.sum(axis=1).max(initial=0)))
