"""One proof's matrix at each vertex of a set, less a bound on its rounding error."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix, diagonal, diagonal_of, join, plus_transpose, to_sparse
from .._model.plant import Plant
from .._model.sets import BoxSet, Plants, PlantSet, shifted
from .definite import EPS, definite
from .proof import Block, Loop, Proof, Relaxation, noise_blocks


class Inequality:
    """linear + noise > 0 at each of `count` vertices; a relaxation has the box's centre as its only one.

    Dense matrices come in stacks. If the proof's W is sparse, all are sparse and come one at a time.
    """

    def __init__(self, plant: Plant, plants: PlantSet, gain: Matrix, proof: Proof) -> None:
        self.plants = shifted(plants, proof.condition.shift)
        self.proof, self.sparse = proof, sparse.issparse(proof.W)
        self.count = 1 if proof.relaxation else plants.count
        n = len(plant.A)
        data = plant.sparse if self.sparse else plant
        gain = to_sparse(gain) if self.sparse and isinstance(gain, np.ndarray) else gain
        self._identity, self._Dw = diagonal(np.ones(n), proof.W), data.Dw
        self._sizes = proof.sizes(len(plant.C))
        self.order = sum(self._sizes)
        self._gain = data.state_gain(gain)
        self._gain_size = abs(gain) if data.Cy is None else abs(gain) @ abs(data.Cy)
        self._output = data.C - data.D @ self._gain
        self._output_size = abs(data.C) + abs(data.D) @ self._gain_size
        # The longest chain of roundings behind one entry.
        sums = 2 * n + sum(gain.shape) + plant.B1.shape[1] + 10
        if proof.relaxation:
            sums = 2 * sums + len(proof.relaxation.owners)
        elif isinstance(plants, BoxSet):
            sums *= len(plants.names) + 1
        self._error = sums * EPS

    @property
    def admissible(self) -> bool:
        """Whether the proof is of the right kind. Only then does the inequality mean anything.

        A parameter-dependent W is tested at one plant: the inequality keeps its inertia over the set.
        """
        condition, W, plants = self.proof.condition, self.proof.W, self.plants
        relaxation, dependence, box = self.proof.relaxation, self.proof.dependence, isinstance(plants, BoxSet)
        if not np.isfinite(self._gain_size.sum()):
            return False
        if relaxation:
            if dependence or not box or not (relaxation.multipliers > 0).all():
                return False
        elif plants.relaxed:
            # The pass over its corners would not end.
            return False
        if dependence:
            slopes = dependence.slopes
            if self.sparse or not condition.is_cost or len(slopes) != len(plants.centre):
                return False
            if not np.array_equal(slopes, slopes.mT):
                return False
            W = W if box else W + slopes[0]
        return not abs(W - W.T).max() and bool(definite(W if self.sparse else W[None])[0])

    def parts(self, indices: Array, caution: float = 1.0) -> tuple[Matrix, Matrix]:
        """Return the linear part and the noise at some vertices, each less `caution` rounding errors."""
        if self.pencil is not None:
            slopes = self.pencil[1:].reshape(len(self.pencil) - 1, -1)
            linear = self.pencil[0] + (self.plants.corners(indices) @ slopes).reshape(
                -1, self.order, self.order
            )
            noise = self._centre[1]
        elif self.proof.relaxation:
            linear, noise = self._centre
        else:
            dependence = self.proof.dependence
            plants = self.plants.take_sparse(int(indices[0])) if self.sparse else self.plants.take(indices)
            linear, noise = self._evaluate(plants, dependence and dependence.slopes[indices])
        return linear - caution * self._margins[0], noise - caution * self._margins[1]

    def centre(self) -> Matrix:
        """Return the whole matrix, less its rounding error, at the centre of a box."""
        return self._centre[0] + self._centre[1] - sum(self._margins)

    @cached_property
    def pencil(self) -> Array | None:
        """For the corners of a dense box: the linear part at the centre, then its slope in each parameter."""
        if not isinstance(self.plants, BoxSet) or self.sparse or self.proof.relaxation:
            return None
        dependence, steps = self.proof.dependence, self.plants.at(np.eye(len(self.plants.names)))
        slopes = self._linear(steps, dependence and dependence.slopes) - self._centre[0]
        return np.concatenate([self._centre[0], slopes])

    @cached_property
    def unit(self) -> Array:
        """Factors for rows and columns that give the linear part a diagonal near 1."""
        size = abs(diagonal_of(self._centre[0])).ravel()
        if self.proof.condition.gamma is not None:
            size += abs(diagonal_of(self._centre[1])).ravel()
        return np.where(size > 0, size, 1.0) ** -0.5

    def cost_bound(self) -> float:
        """Return the largest trace((C - D K) W (C - D K)') over the set plus |Dw|^2, rounded up."""
        output, size, dependence = self._output, self._output_size, self.proof.dependence
        error = self._error + output.shape[0] * EPS
        bound = ((output @ self.proof.W) * output).sum() + (self._Dw * self._Dw).sum() * (1 + error)
        if dependence:
            changes = np.tensordot(dependence.slopes, output.T @ output, 2)
            bound += abs(changes).sum() if isinstance(self.plants, BoxSet) else changes.max()
        rounding = (((abs(output) + error * size) @ self.proof.magnitudes().W) * size).sum()
        bound += 3 * error * rounding
        return float(bound) if np.isfinite(bound) else np.inf

    @cached_property
    def _centre(self) -> tuple[Matrix, Matrix]:
        """Both parts at the centre of a box, or at the first of listed vertices."""
        plants, dependence = self.plants, self.proof.dependence
        if isinstance(plants, BoxSet):
            centre = Plants(plants.A[None], plants.B2[None], plants.B1[None])
            return self._evaluate(plants.sparse_centre if self.sparse else centre, None)
        first = plants.take_sparse(0) if self.sparse else plants.take(np.zeros(1, int))
        return self._evaluate(first, dependence and dependence.slopes[:1])

    def _evaluate(self, plants: Plants, change: Array | None) -> tuple[Matrix, Matrix]:
        return self._linear(plants, change), self._sum(
            noise_blocks(self.proof.condition, plants.B1, self._Dw)
        )

    def _linear(self, plants: Plants, change: Array | None) -> Matrix:
        loop = Loop(plants.A - plants.B2 @ self._gain, self._output, self._feedback(-self._gain))
        return self._sum(self.proof.blocks(loop, self.proof.W if change is None else self.proof.W + change))

    def _feedback(self, lower: Matrix) -> Matrix:
        return join([[self._identity], [lower]]) if self.proof.relaxation else None

    @cached_property
    def _margins(self) -> list[Matrix]:
        """Diagonal matrices that exceed the rounding errors of the two parts."""
        sizes, proof = self.plants.sizes(self.sparse), self.proof.magnitudes()
        feedback, closed = self._feedback(self._gain_size), sizes.A + sizes.B2 @ self._gain_size
        if self.proof.relaxation and isinstance(self.plants, BoxSet):
            # What the factors miss of the directions is charged as an error in the plant.
            closed = closed + _factor_errors(self.plants, self.proof.relaxation, self._error) @ feedback
        loop = Loop(closed, self._output_size, feedback)
        margins = []
        for blocks in (proof.blocks(loop, proof.W), noise_blocks(proof.condition, sizes.B1, abs(self._Dw))):
            errors = self._sum(Block(row, column, abs(value)) for row, column, value in blocks)
            # A symmetric matrix with entries under E is under diag(E d / d), for any positive d.
            margins.append(diagonal(self._error * (errors @ self.unit).ravel() / self.unit, self._identity))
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


def _factor_errors(box: BoxSet, relaxation: Relaxation, error: float) -> Matrix:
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
