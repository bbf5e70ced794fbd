"""A proof for constant parameters: the set is halved into cells, and each has its own Lyapunov matrices.

On a cell, W interpolates matrices at the corners, and the loop is a polynomial in Bernstein form. A
condition's matrix is linear in W and concave in the loop. So it is no less than a convex combination of the
*coefficients* below, each of which mixes that matrix over pairs of one loop and one corner.
"""

from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import matmul
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix, fingerprint, join, nonzeros, to_dense, transpose, zeros
from .._base.numerics import BATCH, EPS
from .._loop import bernstein
from .._loop.bernstein import Edge
from .._loop.condition import Condition
from .._loop.feedback import Loop
from .._loop.loops import LoopSet
from .._loop.net import Net, combined
from .definite import definite, overwritten_definite

#: The order from which products are taken one at a time.
BATCHED_ORDER = 100
#: The dense matrices of a sparse loop's order that the check holds at once, in continuous and discrete time.
CHECK_COPIES = 2, 5
#: The columns of such a matrix that are worked on at a time, so that they fit the processor's cache.
STRIP = 128


class Cell(NamedTuple):
    """The Lyapunov matrix at each corner. If `transposed`, they are those of the dual loop."""

    W: Array
    transposed: bool


#: In depth-first order, each halving is followed by the tree of its first half, and then by its second's.
Tree: TypeAlias = tuple[Edge | Cell, ...]


@dataclass(frozen=True, eq=False)
class CellProof:
    """One tree for each piece of the set. A stiff piece has one of the `bases`, in which its matrices are."""

    condition: Condition
    trees: tuple[Tree, ...]
    bases: dict[int, Array] = field(default_factory=dict)


def holds_sparse(loops: LoopSet) -> bool:
    """Whether the nets of a set are best held sparse."""
    return all(piece.is_sparse for piece in loops.pieces)


def leaves(loops: LoopSet, proof: CellProof) -> list["CellInequality"] | None:
    """Return the inequality of each cell, or None unless the cells tile the set.

    The cells are made here, by halving the set as the trees say. A proof cannot name a cell of its own.
    """
    if len(proof.trees) != len(loops.pieces):
        return None
    found = []
    for index, (piece, tree) in enumerate(zip(loops.pieces, proof.trees, strict=True)):
        whole = piece.net(holds_sparse(loops) and not proof.bases).in_basis(proof.bases.get(index))
        pending = [whole.centred(proof.condition, loops.discrete)]
        for node in tree:
            if not pending:
                return None
            net = pending.pop()
            if isinstance(node, Cell):
                found.append(CellInequality(net, proof.condition, node, loops.discrete))
            elif _is_edge(node, net.shape):
                pending += net.halves(node)[::-1]
            else:
                return None
        if pending:
            return None
    return found


def _is_edge(edge: Edge, shape: bernstein.Shape) -> bool:
    factor, first, last = edge
    return 0 <= factor < len(shape) and 0 <= first < last < shape[factor][0]


class CellInequality:
    """The coefficients of one cell, which must all be positive definite. The net is centred already."""

    def __init__(self, net: Net, condition: Condition, cell: Cell, discrete: bool) -> None:
        self._net, self._W = net.transposed() if cell.transposed else net, cell.W
        self._condition, self._discrete = condition, discrete
        self._rows = net.order + self._net.sizes.C.shape[0] * (condition.gamma is not None)
        self._order = self._rows + net.order * bool(condition.region.curvature)
        corners = bernstein.linear(net.shape)
        self._rule, self._corners = bernstein.product(net.shape, corners), bernstein.size(corners)
        self._batched = self._order < BATCHED_ORDER and not net.is_sparse
        # The net's own error, that of the products, and that of mixing them.
        roundings = net.order + self._net.sizes.B.shape[1] + self._corners + 4 * len(net.shape) + 8
        self._error = net.error + roundings * EPS

    @property
    def admissible(self) -> bool:
        """Whether W fits, and is positive definite at one corner. The inequality keeps it so on the cell."""
        W, n = self._W, self._net.order
        if W.shape != (self._corners, n, n) or not np.array_equal(W, W.mT):
            return False
        return overwritten_definite(W[0].astype(float))

    @property
    def chunks(self) -> list[range]:
        """The coefficients, in batches."""
        count, terms = self._rule.mixing.shape
        step = max(1, BATCH * count // (terms * self._order**2)) if self._batched else 1
        return [range(start, min(start + step, count)) for start in range(0, count, step)]

    def holds(self, chunk: range, caution: float = 1.0) -> bool:
        """Whether some coefficients are positive definite by more than `caution` times their errors."""
        if self._net.is_sparse and self._condition.gamma is None:
            return all(self._holds_in_place(index, caution) for index in chunk)
        matrices, index = self._assembled(*self._mixed(chunk), -1.0), np.arange(self._order)
        diagonals = matrices[:, index, index]
        if not (diagonals > 0).all():
            return False
        # A symmetric matrix with entries under E is under diag(E d / d), for any positive d.
        unit = diagonals**-0.5
        matrices[:, index, index] -= caution * (unit @ self._errors) / unit
        return bool(definite(matrices).all())

    def variances(self) -> Array:
        """Return numbers whose largest bounds trace(C W C') + |D|^2 on the cell, each rounded up."""
        net, rule = self._net, self._rule
        (_, _, C, D), (_, _, size, direct) = net.loops, net.sizes
        miss, direct_miss = self._error * size, self._error * direct
        if net.slack:
            miss, direct_miss = miss + net.slack.C, direct_miss + net.slack.D
        if nonzeros(direct_miss) and not self._discrete:
            return np.full(1, np.inf)
        largest = _largest(C)
        # Entry (i, v) is the variance of loop i under the matrix of corner v.
        table = traces(C, self._W) + _squares(D)[:, None]
        rounding = (net.order**2 + size.shape[0]) * EPS
        error = _inner(transpose(2 * largest + miss) @ (miss + rounding * largest), self._largest[None])[0]
        error += ((2 * direct + direct_miss) * (direct_miss + rounding * direct)).sum()
        variances = rule.mixing @ table[rule.left % len(table), rule.right] + 2 * error
        return np.where(np.isfinite(variances), variances, np.inf)

    def digest(self) -> bytes:
        """Return a fingerprint of all that `admissible` and `holds` depend on."""
        net, condition = self._net, self._condition
        numbers = (
            net.shape,
            net.error,
            net.slack is None,
            condition.region.curvature,
            condition.noisy,
            condition.gamma,
        )
        stacks = (self._W, *net.loops, *net.sizes, *(net.slack or ()))
        matrices = (matrix for stack in stacks for matrix in (stack if stack.ndim == 1 else [stack]))
        return fingerprint((*numbers, *(stack.shape for stack in stacks)), matrices)

    def _holds_in_place(self, index: int, caution: float) -> bool:
        """Do what `holds` does for one coefficient of sparse loops, in one matrix's upper triangle."""
        rule, (F, G), n, curvature = (
            self._rule,
            self._factors,
            self._net.order,
            self._condition.region.curvature,
        )
        terms = slice(*rule.mixing.indptr[index : index + 2])
        left, right, weights = rule.left[terms], rule.right[terms], rule.mixing.data[terms]
        factors = [weight * F[loop] for loop, weight in zip(left, weights, strict=True)]
        matrix, strips = (
            np.zeros((self._order,) * 2),
            [slice(k, min(k + STRIP, n)) for k in range(0, n, STRIP)],
        )
        for strip in strips:
            W = self._W[right, :, strip].astype(float, copy=False)
            matrix[:n, strip] = FW = reduce(np.add, map(matmul, factors, W))
            if curvature:
                matrix[:n, n:][:, strip] = curvature**0.5 * FW
                matrix[n:, n:][:, strip] = np.tensordot(weights, W, 1)
        for strip in strips:
            rest = slice(strip.start, n)
            matrix[strip, rest] = -(matrix[strip, rest] + matrix[rest, strip].T)
        noise = sum(weight * G[loop] for loop, weight in zip(left, weights, strict=True))
        rows, columns, values = sparse.find(noise)
        matrix[rows, columns] -= values
        if not (matrix.diagonal() > 0).all():
            return False
        unit = matrix.diagonal() ** -0.5
        matrix[np.diag_indices(self._order)] -= caution * self._errors_times(unit) / unit
        return overwritten_definite(matrix)

    def _errors_times(self, vector: Array) -> Array:
        """Return the product of `_errors` with a vector, for a condition without gamma."""
        (F_miss, G, G_miss), n, curvature = self._misses, self._net.order, self._condition.region.curvature
        first, second = vector[:n], vector[n:] if curvature else np.zeros(n)
        columns = np.column_stack([first, F_miss.T @ first, second])
        own, back, lifted = np.vstack([self._largest[k : k + STRIP] @ columns for k in range(0, n, STRIP)]).T
        top = (
            F_miss @ (own + curvature**0.5 * lifted) + back + G @ (G_miss.T @ first) + G_miss @ (G.T @ first)
        )
        return np.r_[top, curvature**0.5 * back + self._error * lifted] if curvature else top

    def _mixed(self, chunk: range) -> tuple[Array, Array, Array]:
        """Return the mixtures of F W, of W and of G G' for some coefficients."""
        rule, (F, G) = self._rule, self._factors
        starts = rule.mixing.indptr[chunk.start : chunk.stop + 1]
        terms = slice(starts[0], starts[-1])
        left, right, weights = rule.left[terms], rule.right[terms], rule.mixing.data[terms]
        if self._batched:
            mixing = sparse.csr_array((weights, np.arange(len(left)), starts - starts[0]))
            W = self._W.take(right, axis=0)
            noise = combined(mixing, G.take(left, axis=0)) if G.ndim == 3 else G
            FW = combined(mixing, F.take(left, axis=0) @ W)
            return FW, combined(mixing, W) if self._condition.region.curvature else W[:0], noise
        FW, W = np.zeros((1, self._rows, self._net.order)), np.zeros((1, *self._W.shape[1:]))
        for loop, corner, weight in zip(left, right, weights, strict=True):
            FW += (weight * F[loop]) @ self._W[corner].astype(float, copy=False)
            if self._condition.region.curvature:
                W += weight * self._W[corner].astype(float, copy=False)
        noise = (
            G if G.ndim == 2 else sum(weight * G[loop] for loop, weight in zip(left, weights, strict=True))
        )
        return FW, W, to_dense(noise)

    @cached_property
    def _factors(self) -> tuple[Matrix, Matrix]:
        """F and G G' for each loop of the net; G G' is one matrix if they share it."""
        net = self._net
        if not net.is_sparse:
            F, G = self._bordered(net.loops)
            return F, G @ G.mT
        F, G = np.empty((2, len(net.loops.X)), object)
        for index in range(len(F)):
            F[index], noise = self._bordered(net.pick(index))
            G[index] = noise @ noise.T
        return F, G

    def _bordered(self, loop: Loop) -> tuple[Matrix, Matrix]:
        """Return F = [X; C] and G = [B; D], or as much of them as the condition has."""
        if self._condition.gamma is not None:
            return join([[loop.X], [loop.C]]), join([[loop.B], [loop.D]])
        return loop.X, loop.B if self._condition.noisy else zeros(self._net.order, 0, loop.X)

    @cached_property
    def _largest(self) -> Array:
        return _largest(self._W)

    @cached_property
    def _misses(self) -> tuple[Matrix, Matrix, Matrix]:
        """Bounds on the errors of F, on G plus half of its errors, and on those."""
        F, G = self._bordered(self._net.sizes)
        F_miss, G_miss = self._error * F, self._error * G
        if self._net.slack:
            F_slack, G_slack = self._bordered(self._net.slack)
            F_miss, G_miss = F_miss + F_slack, G_miss + G_slack
        return F_miss, G + G_miss / 2, G_miss

    @cached_property
    def _errors(self) -> Array:
        """Bounds on the errors of the coefficients' entries."""
        (F_miss, G, G_miss), largest = self._misses, self._largest.astype(float, copy=False)
        noise = to_dense(G @ G_miss.T)
        W = self._error * largest if self._condition.region.curvature else largest
        return self._assembled((F_miss @ largest)[None], W, noise + noise.T, 1.0, self._error)[0]

    def _assembled(self, FW: Array, W: Array, noise: Array, sign: float, share: float = 1.0) -> Array:
        """Return the condition's matrix. The term curvature F W F' enters as a Schur complement."""
        n, rows, condition = self._net.order, self._rows, self._condition
        matrices = np.zeros((len(FW), self._order, self._order))
        matrices[:, :rows, :n] = FW
        matrices[:, :n, :rows] += FW.mT
        matrices[:, :rows, :rows] += noise
        matrices *= sign
        if condition.gamma is not None:
            matrices[:, np.arange(n, rows), np.arange(n, rows)] += share * condition.gamma**2
        if condition.region.curvature:
            matrices[:, :rows, rows:] = condition.region.curvature**0.5 * FW
            matrices[:, rows:, :rows] = matrices[:, :rows, rows:].mT
            matrices[:, rows:, rows:] = W
        return matrices


def traces(C: Matrix, W: Array) -> Array:
    """Return trace(C W C') for each C of a net, or for its only one, and each W of a stack."""
    if C.ndim == 3:
        return np.tensordot(C.mT @ C, W, ((1, 2), (1, 2)))
    return np.array([_inner(each.T @ each, W) for each in (C if C.ndim == 1 else [C])])


def _inner(weight: Matrix, W: Array) -> Array:
    """Return the inner product of a matrix with each of a stack."""
    if isinstance(weight, np.ndarray):
        return np.tensordot(W, weight)
    entries = weight.tocoo()
    return W[:, entries.row, entries.col] @ entries.data


def _squares(D: Matrix) -> Array:
    if D.ndim == 3:
        return (D * D).sum(axis=(1, 2))
    return np.array([(each * each).sum() for each in (D if D.ndim == 1 else [D])])


def _largest(matrices: Matrix) -> Matrix:
    """Return the largest magnitude of each entry in a stack."""
    if matrices.ndim == 3:
        return np.maximum(matrices.max(axis=0), -matrices.min(axis=0))
    return abs(matrices) if matrices.ndim == 2 else reduce(lambda a, b: a.maximum(b), map(abs, matrices))
