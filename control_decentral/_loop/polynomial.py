"""The loops of a box, a polytope or a patch as an LFT. Each is a polynomial in some theta in [-1, 1]^q."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from .._base.arrays import Array, stacked
from .._base.numerics import EPS
from .bernstein import as_monomials
from .feedback import Loop
from .lft import Blocks, Lft
from .loops import HullLoops, LoopSet
from .response import system_matrix

#: A set is not written as an LFT past this many ports, vertices of a polytope, or numbers in its
#: coefficients.
MOST_PORTS, MOST_VERTICES, MOST_NUMBERS = 64, 16, 4e6
#: A row gets no port of its own if it is this near to a sum of others. The difference joins the errors.
DEPENDENT = 1e-9
#: The next port is the first row with this share of the largest. Rounding could tip a choice of the largest.
PIVOT = 0.37


class PieceLft(NamedTuple):
    """An LFT that holds the loops of one piece of a set, and the piece's `point` for each theta."""

    lft: Lft
    point: Callable[[Array], Array] = np.asarray


class _Polynomial(NamedTuple):
    """Matrices within `errors` of the sum of `terms` times theta to the `powers`. The constant is first."""

    powers: Array
    terms: Array
    errors: Array

    def transposed(self) -> "_Polynomial":
        return _Polynomial(self.powers, self.terms.mT, self.errors.T)


class _Ported(NamedTuple):
    """A matrix whose first rows and columns are ports of these `owners`, and the errors of the rest."""

    whole: Array
    owners: Array
    errors: Array


def piece_lfts(loops: LoopSet) -> list[PieceLft] | None:
    """Return an LFT for each of the loops' pieces, or None if one would be too large."""
    if loops.lfts is not None:
        return [*map(PieceLft, loops.lfts)]
    found = []
    for piece in loops.pieces:
        if loops.is_rational or (own := _piece_lft(piece)) is None:
            return None
        found.append(own)
    return found


def _piece_lft(piece: Any) -> PieceLft | None:
    is_box, shape = isinstance(piece, HullLoops) and piece.is_box, piece.shape
    count = len(shape) + 1 if is_box else np.prod([max(each**2 / 2, degree + 1) for each, degree in shape])
    is_curved = any(vertices > MOST_VERTICES or (vertices > 2 and degree > 1) for vertices, degree in shape)
    if is_curved or len(shape) > MOST_PORTS or count * piece.order**2 > MOST_NUMBERS:
        return None
    sizes = system_matrix(piece.sizes(False))
    form, point = _of_box(piece, sizes) if is_box else _of_net(piece, sizes)
    rows, columns = _equilibrium(sizes)
    ported = _ported(form, rows, columns, MOST_PORTS)
    dual = _ported(form.transposed(), columns, rows, len(ported.owners) - 1 if ported else MOST_PORTS)
    if dual:
        ported = _Ported(dual.whole.T, dual.owners, dual.errors.T)
    if ported is None:
        return None
    n, ports = piece.order, len(ported.owners)
    rows, columns = (np.r_[ports : ports + n, :ports, ports + n : size] for size in ported.whole.shape)
    errors = np.pad(ported.errors, (ports, 0))
    loop, bounds = (
        Loop(each[:n, :n], each[:n, n:], each[n:, :n], each[n:, n:])
        for each in (ported.whole[np.ix_(rows, columns)], errors[np.ix_(rows, columns)])
    )
    return PieceLft(
        Lft(loop, Blocks(form.powers.shape[1], ported.owners), piece.discrete, bounds, 1.0), point
    )


def _of_box(box: HullLoops, sizes: Array) -> tuple[_Polynomial, Callable[[Array], Array]]:
    q = len(box.centre)
    powers = np.eye(q + 1, q, -1, dtype=int)
    terms = _matrices(box.at(powers.astype(float)), q + 1)
    terms[1:] -= terms[0]
    return _Polynomial(powers, terms, (2 * q + 1) * (box.roundings + 1) * EPS * sizes), np.asarray


def _of_net(piece: Any, sizes: Array) -> tuple[_Polynomial, Callable[[Array], Array]]:
    net = piece.net()

    def weights(shape: Any) -> tuple[Array, Array]:
        """Return the powers of the monomials, and their share of each Bernstein coefficient."""
        factors = [_interval(degree) if vertices == 2 else _simplex(vertices) for vertices, degree in shape]
        return reduce(_product, factors, (np.zeros((1, 0), int), np.ones((1, 1))))

    powers, shares = weights(net.shape)
    rounding = abs(shares).sum() * (shares.shape[1] + 8 * len(net.shape)) * EPS
    errors = (net.error + rounding) * sizes + (system_matrix(net.slack) if net.slack else 0)
    terms = np.tensordot(shares, _matrices(net.loops, shares.shape[1]), 1)

    def point(theta: Array) -> Array:
        corner_powers, corner_shares = weights([(vertices, 1) for vertices, _ in net.shape])
        return np.maximum((theta**corner_powers).prod(axis=1) @ corner_shares, 0) @ net.points

    return _Polynomial(powers, terms, errors), point


def _interval(degree: int) -> tuple[Array, Array]:
    """Return the Bernstein polynomials on [-1, 1] as monomials."""
    return np.arange(degree + 1)[:, None], as_monomials(degree)


def _simplex(vertices: int) -> tuple[Array, Array]:
    """Return weights of some vertices that take all convex values. Each theta mixes two halves of a tree."""
    if vertices == 1:
        return np.zeros((1, 0), int), np.ones((1, 1))
    (first, left), (second, right) = _simplex(vertices // 2), _simplex(vertices - vertices // 2)
    powers = block_diag(first, second)
    shares = block_diag(left, right) / 2
    shares[0], keep = shares[0] + shares[len(first)], np.arange(len(powers)) != len(first)
    powers, shares, signs = powers[keep], shares[keep], np.where(np.arange(vertices) < vertices // 2, -1, 1)
    mixed = np.column_stack([np.repeat([0, 1], len(powers)), np.vstack([powers, powers])])
    return mixed, np.vstack([shares, signs * shares])


def _product(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
    powers = np.hstack([first[0].repeat(len(second[0]), axis=0), np.tile(second[0], (len(first[0]), 1))])
    return powers, np.kron(first[1], second[1])


def _matrices(loops: Loop, count: int) -> Array:
    X, B, C, D = (stacked(each, count) for each in loops)
    return np.block([[X, B], [C, D]])


def _equilibrium(sizes: Array) -> tuple[Array, Array]:
    """Return weights of the rows and the columns under which the largest entry of each is about 1."""
    rows, columns = np.ones(len(sizes)), np.ones(sizes.shape[1])
    for _ in range(12):
        weighted = sizes * rows[:, None] * columns
        largest = (weighted.max(axis=axis, initial=0) for axis in (1, 0))
        down, across = (np.sqrt(np.where(each > 0, each, 1)) for each in largest)
        rows, columns = rows / down, columns / across
    return rows, columns


def _ported(form: _Polynomial, rows: Array, columns: Array, most: int) -> _Ported | None:
    """Apply Horner's rule: P = P0 + the sum of U_k theta_k Q_k, and the Q_k are one degree lower."""
    (powers, terms, errors), (_, height, width) = form, form.terms.shape
    first = np.where(powers.any(axis=1), (powers > 0).argmax(axis=1), -1) if powers.size else np.array([-1])
    lowered = powers - (first[:, None] == np.arange(powers.shape[1]))
    lower, places = np.unique(lowered, axis=0, return_inverse=True)
    factors, quotients, owners, weights = list[Array](), list[Array](), list[int](), list[float]()
    for k in np.unique(first[first >= 0]):
        side_by_side = np.hstack(list(terms[first == k]))
        U, Q, pivots = _factored(side_by_side, rows, np.tile(columns, (first == k).sum()), most + 1)
        missed = abs(side_by_side - U @ Q) + (len(pivots) + 2) * EPS * (abs(U) @ abs(Q) + abs(side_by_side))
        errors = errors + missed.reshape(height, -1, width).sum(axis=1)
        quotient = np.zeros((len(lower), len(pivots), width))
        quotient[places.ravel()[first == k]] = Q.reshape(len(Q), (first == k).sum(), width).swapaxes(0, 1)
        factors, quotients = [*factors, U], [*quotients, quotient]
        owners, weights = owners + [k] * len(Q), [*weights, *rows[pivots]]
    if len(owners) > most:
        return None
    if not owners:
        return _Ported(terms[0], np.zeros(0, int), errors)
    rest = _Polynomial(lower, np.concatenate(quotients, axis=1), np.zeros((len(owners), width)))
    if (inner := _ported(rest, np.array(weights), columns, most - len(owners))) is None:
        return None
    U, deeper = np.hstack(factors), len(inner.owners)
    top = np.insert(inner.whole, [deeper] * len(owners), 0, axis=1)
    whole = np.vstack([top, np.hstack([np.zeros((height, deeper)), U, terms[0]])])
    return _Ported(whole, np.r_[inner.owners, owners], errors + abs(U) @ inner.errors)


def _factored(matrix: Array, rows: Array, columns: Array, most: int) -> tuple[Array, Array, list[int]]:
    """Return U and Q with U Q near the matrix, by Gram-Schmidt in weighted norms, and the pivots."""
    rest, U, Q, pivots = matrix.copy(), np.zeros((len(matrix), 0)), matrix[:0], list[int]()
    for _ in range(most):
        norms = rows * np.linalg.norm(rest * columns, axis=1)
        if not (norms > DEPENDENT).any():
            break
        pivots.append(int((norms >= PIVOT * norms.max()).argmax()))
        row = rest[pivots[-1]].copy()
        shares = rest @ (row * columns**2) / ((row * columns) ** 2).sum() * (norms > DEPENDENT)
        U, Q, rest = np.column_stack([U, shares]), np.vstack([Q, row]), rest - np.outer(shares, row)
    return U, Q, pivots
