"""One proof's matrix at each vertex of a set, less a bound on its rounding error."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix, diagonal, diagonal_of, nonzeros, plus_transpose
from .._base.numerics import BATCH, EPS
from .._loop.feedback import Loop
from .._loop.loops import HullLoops
from .definite import definite
from .proof import Block, Proof, Relaxation, noise_blocks


class VertexInequality:
    """linear + noise > 0 at each of `count` vertices; a relaxation has the box's centre as its only one.

    Dense matrices come in stacks. If the proof's W is sparse, all are sparse and come one at a time.
    """

    def __init__(self, loops: HullLoops, proof: Proof) -> None:
        self.loops, self.proof, self.sparse = loops, proof, sparse.issparse(proof.W)
        self.count = 1 if proof.relaxation else loops.count
        self._magnitudes = loops.sizes(self.sparse)
        (outputs, n), noises = self._magnitudes.C.shape, self._magnitudes.B.shape[1]
        self._shift = diagonal(np.full(n, proof.condition.region.shift - loops.discrete), proof.W)
        self._sizes = proof.sizes(outputs)
        self.order = sum(self._sizes)
        # The longest chain of roundings behind one entry.
        sums = 2 * n + noises + loops.roundings + 4
        if proof.relaxation:
            sums = 2 * sums + len(proof.relaxation.owners)
        elif loops.is_box:
            sums *= len(loops.centre) + 1
        self._error = sums * EPS

    @property
    def admissible(self) -> bool:
        """Whether the proof is of the right kind. Only then does the inequality mean anything.

        A parameter-dependent W is tested at one plant: the inequality keeps its inertia over the set.
        """
        condition, W, loops = self.proof.condition, self.proof.W, self.loops
        relaxation, dependence = self.proof.relaxation, self.proof.dependence
        if W.shape != self._shift.shape or not np.isfinite(self._magnitudes.X.sum()):
            return False
        if relaxation:
            if dependence or not loops.is_box or loops.varying or not (relaxation.multipliers > 0).all():
                return False
        elif loops.relaxed:
            # The pass over its corners would not end.
            return False
        if dependence:
            slopes = dependence.slopes
            if self.sparse or not condition.is_cost or len(slopes) != len(loops.centre):
                return False
            if loops.is_quadratic or loops.varying - {"B"} or not np.array_equal(slopes, slopes.mT):
                return False
            W = W if loops.is_box else W + slopes[0]
        return not abs(W - W.T).max() and bool(definite(W if self.sparse else W[None])[0])

    def parts(self, indices: Array, caution: float = 1.0) -> tuple[Matrix, Matrix]:
        """Return the linear part and the noise at some vertices, each less `caution` rounding errors."""
        if self.pencil is not None:
            slopes = self.pencil[1:].reshape(len(self.pencil) - 1, -1)
            linear = self.pencil[0] + (self.loops.corners(indices) @ slopes).reshape(
                -1, *self.pencil.shape[1:]
            )
            noise = self._centre[1]
        elif self.proof.relaxation:
            linear, noise = self._centre
        else:
            linear, noise = self._at_vertices(indices)
        return linear - caution * self._margins[0], noise - caution * self._margins[1]

    def centre(self) -> Matrix:
        """Return the whole matrix, less its rounding error, at the centre of a box."""
        return self._centre[0] + self._centre[1] - sum(self._margins)

    @cached_property
    def pencil(self) -> Array | None:
        """For a dense box with one B: the linear part at the centre, then its slope in each parameter."""
        if not self.loops.is_box or self.sparse or self.proof.relaxation or self.loops.varying:
            return None
        dependence, steps = self.proof.dependence, self.loops.at(np.eye(len(self.loops.centre)))
        slopes = self._linear(steps, dependence and dependence.slopes) - self._centre[0]
        return np.concatenate([self._centre[0], slopes])

    @cached_property
    def unit(self) -> Array:
        """Factors for rows and columns that give the linear part a diagonal near 1."""
        size = abs(diagonal_of(self._centre[0])).ravel()
        if self.proof.condition.gamma is not None:
            size += abs(diagonal_of(self._centre[1])).ravel()
        return np.where(size > 0, size, 1.0) ** -0.5

    def variance(self) -> float:
        """Return the largest trace(C W C') + |D|^2 over the set, rounded up."""
        (_, _, size, direct), dependence = self._magnitudes, self.proof.dependence
        if nonzeros(direct) and not self.loops.discrete:
            return np.inf
        error, reach, highest = self._error + size.shape[0] * EPS, self.proof.magnitudes().W, -np.inf
        for C, D in self._outputs():
            bound = _totals((C @ self.proof.W) * C) + _totals(D * D) + 3 * error * (direct * direct).sum()
            bound = bound + 3 * error * _totals(((abs(C) + error * size) @ reach) * size)
            if dependence:
                changes = np.tensordot(dependence.slopes, C.T @ C, 2)
                bound += abs(changes).sum() if self.loops.is_box else changes.max()
            highest = np.maximum(highest, np.max(bound))
        return float(highest) if np.isfinite(highest) else np.inf

    def _outputs(self) -> Iterator[tuple[Matrix, Matrix]]:
        """Yield C and D of all the vertices, in batches. The variance is convex in them."""
        loops, step = self.loops, 1 if self.sparse else max(1, BATCH // self.order**2)
        if not loops.varying - {"B"}:
            yield loops.mean(self.sparse)[2:]
            return
        for start in range(0, loops.count, step):
            indices = np.arange(start, min(start + step, loops.count))
            yield (loops.take_sparse(start) if self.sparse else loops.take(indices))[2:]

    @cached_property
    def _centre(self) -> tuple[Matrix, Matrix]:
        """Both parts at the centre of a box, or at the first of listed vertices."""
        if self.loops.is_box:
            return self._evaluate(self.loops.mean(self.sparse), None)
        return self._at_vertices(np.zeros(1, int))

    def _at_vertices(self, indices: Array) -> tuple[Matrix, Matrix]:
        loops, change = self.loops, None
        if dependence := self.proof.dependence:
            slopes = dependence.slopes
            change = np.tensordot(loops.corners(indices), slopes, 1) if loops.is_box else slopes[indices]
        return self._evaluate(
            loops.take_sparse(int(indices[0])) if self.sparse else loops.take(indices), change
        )

    def _evaluate(self, loop: Loop, change: Array | None) -> tuple[Matrix, Matrix]:
        return self._linear(loop, change), self._sum(noise_blocks(self.proof.condition, loop.B, loop.D))

    def _linear(self, loop: Loop, change: Array | None) -> Matrix:
        W = self.proof.W if change is None else self.proof.W + change
        return self._sum(self.proof.blocks(loop._replace(X=loop.X - self._shift), W))

    @cached_property
    def _margins(self) -> list[Matrix]:
        """Diagonal matrices that exceed the rounding errors of the two parts."""
        sizes, proof = self._magnitudes, self.proof.magnitudes()
        X = sizes.X + abs(self._shift)
        if self.proof.relaxation:
            # What the factors miss of the directions is charged as an error in the loop.
            X = X + _factor_errors(self.loops, self.proof.relaxation, self._error)
        linear, noise = (
            proof.blocks(sizes._replace(X=X), proof.W),
            noise_blocks(proof.condition, sizes.B, sizes.D),
        )
        margins = []
        for blocks in (linear, noise):
            errors = self._sum(Block(row, column, abs(value)) for row, column, value in blocks)
            # A symmetric matrix with entries under E is under diag(E d / d), for any positive d.
            margins.append(diagonal(self._error * (errors @ self.unit).ravel() / self.unit, self._shift))
        return margins

    def _sum(self, given: Iterable[Block]) -> Matrix:
        """Return H + H'."""
        blocks, starts = list(given), np.cumsum([0, *self._sizes]).tolist()
        if self.sparse:
            half = sparse.csr_array((self.order, self.order))
            for row, column, value in blocks:
                entries = value.tocoo()
                half += sparse.csr_array(
                    (entries.data, (entries.row + starts[row], entries.col + starts[column])), half.shape
                )
            return plus_transpose(half)
        count = max((len(block.value) for block in blocks if block.value.ndim == 3), default=1)
        half = np.zeros((count, self.order, self.order))
        for row, column, value in blocks:
            half[:, starts[row] : starts[row + 1], starts[column] : starts[column + 1]] += value
        return plus_transpose(half)


def _totals(matrices: Matrix) -> Array:
    """Return the sum of the entries of a matrix, or of each in a stack."""
    return matrices.sum(axis=(-2, -1)) if isinstance(matrices, np.ndarray) else matrices.sum()


def _factor_errors(box: HullLoops, relaxation: Relaxation, error: float) -> Matrix:
    """Return a matrix that, times `error`, bounds the sum of |direction - the product of its factors|."""
    b, c, owners, _ = relaxation
    n, p = b.shape[0], c.shape[0]
    # Row (parameter, i) of `spread` is row i of b within that parameter's columns.
    entries, (parameter, row, column, value) = b.tocoo(), box.entries
    keys, places = np.unique(
        np.r_[owners[entries.col].astype(np.int64) * n + entries.row, parameter * n + row],
        return_inverse=True,
    )
    spread = sparse.csr_array((entries.data, (places[: entries.nnz], entries.col)), (len(keys), len(owners)))
    directions = sparse.csr_array((value, (places[entries.nnz :], column)), (len(keys), p))
    bound = (abs(directions - spread @ c.T) * (2 / error) + abs(spread) @ abs(c).T).tocoo()
    return sparse.csr_array((bound.data, (keys[bound.row] % n, bound.col)), (n, p))
