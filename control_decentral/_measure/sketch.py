"""The cost of a large sparse loop, estimated from its response to a few mixtures of the noises.

The estimate is smooth in the loop, and off by a few percent at most. It steers searches, and proves nothing.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._base.adi import Factors, Pencil, Plan, factored
from .._base.arrays import Array, Matrix, nonzeros, to_dense
from .._loop.feedback import Loop

#: The mixtures of the loop's own noises, and of the faint noise that every state gets.
MIXTURES, FAINT_MIXTURES = 32, 2
#: These are enough to compare loops that are much alike.
FEW_MIXTURES = 6
#: The size of that noise, and of a weight on every state, beside the loop's own.
FAINT = 1e-9
#: A response has died out at this share of its start, over the order. One mode holds about 1 / order of it.
DIED_OUT = 1e-2
#: A loop whose response takes more solves than this counts as unstable.
STEPS = 150
#: The cost of a deadbeat loop counts as arising after this many samples.
SOONEST = 0.05
#: A sketch takes about as long for each entry of an LU factor as dense Gramians take for this much of n^3.
ENTRY_WORK = 1000


def is_worth_sketching(pattern: Matrix) -> bool:
    """Whether loops whose X has this pattern are quicker to sketch than to solve."""
    n = pattern.shape[0]
    if not sparse.issparse(pattern) or ENTRY_WORK * nonzeros(pattern) > n**3:
        return False
    ones = sparse.csr_array(pattern != 0, dtype=float)
    return bool(ENTRY_WORK * factored(ones + 2 * n * sparse.eye_array(n)).nnz <= n**3)


def mixing(X: Matrix, B: Matrix, count: int = MIXTURES) -> Matrix:
    """Return a matrix Z with one random sign in each row, so that B Z Z' B' is B B' on average.

    The error comes from noises that share a column, so those are dealt to be far apart in the graph of X.
    """
    (n, noises), entries = B.shape, B.tocoo()
    place, entering = np.argsort(reverse_cuthill_mckee(sparse.csr_array(abs(X)))), np.full(noises, n)
    np.minimum.at(entering, entries.col, place[entries.row])
    columns = np.argsort(np.argsort(entering, kind="stable")) % count
    signs = np.random.default_rng(0).choice([-1.0, 1.0], noises)
    return sparse.csr_array((signs, (np.arange(noises), columns)), (noises, min(count, noises)))


@dataclass(frozen=True, eq=False)
class Sketch:
    """How to estimate the cost of balanced loops. The other fields are as in `VarianceMeter`.

    The `plan` of a similar loop saves choosing pivots, and makes the two estimates err alike.
    """

    discrete: bool
    mixing: Matrix
    noise: Array
    weight: Array
    shift: float = 0.0
    steps: int = STEPS
    plan: Plan | None = None

    def __call__(self, loop: Loop) -> "Estimate | None":
        """Return a loop's response; None if it is unstable, or dies out too slowly to follow."""
        with suppress(np.linalg.LinAlgError):
            response = Estimate(self, loop)
            if response.factors.settled and response.cost < np.inf:
                return response
        return None

    def dual(self, loop: Loop, count: int) -> "Estimate | None":
        """Return the response of the dual loop to some mixtures."""
        X, B, C, D = loop.transposed().map(sparse.csr_array)
        sketch = replace(self, mixing=mixing(X, B, count), noise=self.weight, weight=self.noise)
        return sketch(Loop(X, B, C, D))


def sketch_for(loop: Loop, rates: Array, discrete: bool, count: int = MIXTURES) -> Sketch:
    """Return the sketch for loops like a balanced one, whose states have these rates."""
    noise, weight = (
        FAINT * rates * (float(np.mean((matrix * matrix).sum(axis=axis) / rates)) or 1.0)
        for matrix, axis in ((loop.B, 1), (loop.C, 0))
    )
    return Sketch(discrete, mixing(loop.X, loop.B, count), noise, weight)


class Estimate:
    """The reading of a `Sketch`. `shape` is that of [[X, B], [C, D]]."""

    def __init__(self, sketch: Sketch, loop: Loop) -> None:
        self._sketch, self._loop, n = sketch, loop, loop.X.shape[0]
        self.shape = n + loop.C.shape[0], n + loop.B.shape[1]
        self._shrinking = 1 + sketch.shift * sketch.discrete
        X = (loop.X - sketch.shift * sparse.eye_array(n)) / self._shrinking if sketch.shift else loop.X
        signs = np.random.default_rng(1).choice([-1.0, 1.0], (n, FAINT_MIXTURES))
        noise = np.hstack(
            [to_dense(loop.B @ sketch.mixing), signs * np.sqrt(sketch.noise / FAINT_MIXTURES)[:, None]]
        )
        groups = (np.arange(noise.shape[1]) >= sketch.mixing.shape[1]).astype(int)
        pencil = Pencil(sparse.csr_array(X), float(sketch.discrete))
        self.factors = Factors(pencil, noise, groups, DIED_OUT / n, sketch.steps, sketch.plan)

    @cached_property
    def cost(self) -> float:
        """The estimate."""
        direct = float((self._loop.D.data**2).sum())
        seen = sum(float(np.vdot(each, each)) for each in self._outputs)
        return max(seen + direct + float(self._sketch.weight @ self.variances), 1e-300)

    @cached_property
    def variances(self) -> Array:
        """The variance of each state."""
        return np.sum([_row_products(Y, Y) for Y in self.factors], axis=0)

    @cached_property
    def duration(self) -> float:
        """The time at which the cost arises, on average, in seconds or in samples."""
        pairs = ((U, Y) for U, Y in self.factors.backward(self._pulls()) if len(Y))
        # It is half the cost's slope as the poles move right, or in discrete time, outwards.
        slope = sum(np.vdot(U, Y + self._loop.X @ Y if self._sketch.discrete else Y) for U, Y in pairs)
        return max(float(slope) / self.cost, SOONEST if self._sketch.discrete else 1e-300)

    def covariances(self, first: Matrix, second: Matrix) -> Array:
        """Return the covariance of each row of one map of the states with the same row of another."""
        return np.sum([_row_products(first @ Y, second @ Y) for Y in self.factors], axis=0)

    def slopes(self, left: Matrix, right: Matrix) -> Array:
        """Return the slopes of the cost's logarithm as [[X, B], [C, D]] moves by each left[k]' right[k]."""
        D, n, sketch = self._loop.D, self._loop.X.shape[0], self._sketch
        into, out, states, noises = left[:, :n], left[:, n:], right[:, :n], right[:, n:]
        outputs = list(self._outputs)
        total, into_shifted = ((out @ D) * noises).sum(axis=1), into / self._shrinking
        for U, Y in self.factors.backward(self._pulls()):
            if len(Y):
                total += _row_products(into_shifted @ U + out @ outputs.pop(), states @ Y)
            elif noises.nnz:
                total += _row_products(
                    into @ U[:, : sketch.mixing.shape[1]], to_dense(noises @ sketch.mixing)
                )
        return 2 * total / self.cost

    def _pulls(self) -> list[Array]:
        """Return half the cost's gradient by each factor."""
        back, weight = sparse.csr_array(self._loop.C.T), self._sketch.weight[:, None]
        return [back @ z + weight * Y for z, Y in zip(self._outputs, self.factors, strict=True)]

    @cached_property
    def _outputs(self) -> list[Array]:
        return [self._loop.C @ Y for Y in self.factors]


def _row_products(first: Array, second: Array) -> Array:
    return np.einsum("ij,ij->i", first, second)
