"""A common Lyapunov matrix from Gramians, which take cubic work where a dense search takes far more."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pylops

from .._base.arrays import Array, plus_transpose, scaled, to_dense
from .._base.lyapunov import Lyapunov, change
from .._base.memory import require_memory
from .._check.proof import Proof, Relaxation
from .._lmi.program import Candidate, Padding
from .._lmi.relaxation import rank_one_factors
from .._lmi.scale import Scale
from .._lmi.subject import ClosedLoops
from .._loop.condition import Condition
from .._loop.feedback import Loop
from ..conic import ConicProblem, Constraint, PSDCone, Settings

#: The paddings that are tried for a relaxed box, and the most steps of its iteration.
RELAXED_PADS, RELAXED_STEPS = (1e-5, 1e-3, 1e-1), 80
#: A span holds the Gramians of this many vertices, and this many steps towards a common matrix.
GRAMIANS, STEPS = 4, 10


def relaxed_floats(box: ClosedLoops) -> float:
    """Return about the numbers that `relaxed_proofs` holds. A direction has no more factors than rows."""
    parameter, row, _, _ = box.entries
    factors = len(np.unique(parameter * box.order + row))
    return 10.0 * box.order * (factors + 2 * box.order) + 2.0 * box.discrete * factors**2


def relaxed_proofs(
    box: ClosedLoops, condition: Condition, scale: Scale, pause: Callable[[], object]
) -> Iterator[Proof]:
    """Yield proposals for the cost over a relaxed box, with more and more padding.

    They are limits of W <- the Gramian for the noise B1 B1' + b L b' + g inv(L) g'. Each multiplier in L
    balances its two terms' prices under the cost-to-go P. `pause` may raise to give up.
    """
    t, n, discrete, factors = scale.states, box.order, box.discrete, rank_one_factors(box, scale)
    X, B1, output, _ = box.hull.mean(False).in_units(t)
    if not (loop := Lyapunov(X, discrete)).stable:
        return
    b, c = scaled(to_dense(factors.b), 1 / t), scaled(to_dense(factors.c), t)
    ahead = np.eye(n) + discrete * X
    weight = output.T @ output + RELAXED_PADS[0] * scale.cost / n * np.eye(n)
    for pad in RELAXED_PADS:
        noise = B1 @ B1.T + np.diag(pad * scale.pad / t**2)
        W, P, step = loop.covariance(noise), loop.cost_to_go(weight), np.inf
        for _ in range(RELAXED_STEPS):
            pause()
            g = ahead @ W @ c
            sizes, Pg = np.sqrt(abs(((P @ b) * b).sum(axis=0))), P @ g
            own = np.sqrt(abs((Pg * g).sum(axis=0)) + (pad * sizes**2) ** 2 / np.trace(P @ W)) / sizes
            # In discrete time the multipliers must also exceed c' W c.
            multipliers = own + (abs(c.T @ W @ c) @ sizes / sizes if discrete else 0)
            if not step > 1e-2 * pad:
                break
            following = loop.covariance(noise + (b * multipliers) @ b.T + (g / own) @ g.T)
            W, step = following, abs(following - W).max() / abs(W).max()
            P = loop.cost_to_go(weight + plus_transpose((c / own) @ Pg.T @ ahead))
        if not step < 1e-2:
            return
        relaxation = Relaxation(*factors, multipliers[None])
        yield Proof(condition, plus_transpose(scaled(W, t, t)) / 2, relaxation)


class SpanProgram:
    """Minimizes the cost's bound over the combinations of a few matrices.

    They are the Gramians of some vertices, the matrices of `known` proofs, and steps of the iteration
    W <- the mean plant's Gramian for a noise that covers what each vertex adds at W. Its limit is a proof.
    """

    minimizes_cost = True

    def __init__(
        self,
        subject: ClosedLoops,
        condition: Condition,
        known: Sequence[Proof],
        scale: Scale,
        padding: Padding,
        settings: Settings,
    ) -> None:
        self.subject, self.cost_unit, self.padded = subject, scale.cost, bool(padding.cost)
        self._condition, self._scale, self._settings, t = condition, scale, settings, scale.states
        self._pad, self._rows = np.diag(padding.cost * scale.pad / t**2), scale.rates**-0.5
        _, _, self._output, direct = subject.hull.mean(False).in_units(t)
        self.cost_offset = float((direct**2).sum())
        self._basis = np.array([scaled(to_dense(proof.W), 1 / t, 1 / t) for proof in known]).reshape(
            -1, len(t), len(t)
        )

    def problem(self, vertices: Array) -> ConicProblem:
        """Return the problem at some vertices, with a span that has grown to suit them."""
        n, count = len(self._rows), len(self._basis) + GRAMIANS + STEPS
        require_memory(
            (8.0 * count + 40) * len(vertices) * n**2, self._settings.memory_limit, "The span of Gramians"
        )
        X, noise = self._loops(self.subject.hull.take(vertices))
        matrices = np.concatenate([self._basis, self._proposals(X, noise)])
        self._basis = _orthonormal(matrices)
        columns = scaled(-change(X, self._basis[:, None], self.subject.discrete), self._rows, self._rows)
        offset = np.broadcast_to(-scaled(noise, self._rows, self._rows), X.shape)
        cost = np.tensordot(self._basis, self._output.T @ self._output, 2) / self.cost_unit
        operator = pylops.MatrixMult(columns.reshape(len(columns), -1).T)
        return ConicProblem(cost, [Constraint(operator, PSDCone(n, len(X)), offset)])

    def read(self, x: Array) -> Candidate:
        """Return the proof in the user's units."""
        W = scaled(np.tensordot(x, self._basis, 1), self._scale.states, self._scale.states)
        return Candidate(self.subject.loops, [Proof(self._condition, plus_transpose(W) / 2)])

    def sizes(self, x: Array) -> tuple[Array, Array]:
        """Return the scale's own sizes: the span does not depend on them much."""
        return self._scale.states, self._scale.inputs

    def _loops(self, loops: Loop) -> tuple[Array, Array]:
        X, B, _, _ = loops.in_units(self._scale.states)
        return X, B @ B.mT + self._pad

    def _proposals(self, X: Array, noise: Array) -> Array:
        discrete, rows, noise = self.subject.discrete, self._rows, np.broadcast_to(noise, X.shape)
        loops = [(Lyapunov(X[index], discrete), noise[index]) for index in range(len(X))[-GRAMIANS:]]
        matrices = [loop.covariance(own) for loop, own in loops if loop.stable]
        centre, cover = self._loops(self.subject.hull.mean(False))
        mean = Lyapunov(centre, discrete)
        for _ in range(STEPS):
            matrices.append(mean.covariance(cover))
            added = scaled(change(X, matrices[-1], discrete) + noise + cover, rows, rows)
            cover = scaled(_upper_bound(added), 1 / rows, 1 / rows)
        return np.array(matrices)


def _upper_bound(matrices: Array) -> Array:
    """Return a matrix above all of a stack: max(P, Q) is (P + Q + |P - Q|) / 2, taken in pairs."""
    while len(matrices) > 1:
        half = len(matrices) // 2
        first, second = matrices[:half], matrices[half : 2 * half]
        values, vectors = np.linalg.eigh(np.nan_to_num(first - second))
        above = (first + second + (vectors * abs(values)[:, None, :]) @ vectors.mT) / 2
        matrices = np.concatenate([above, matrices[2 * half :]])
    return matrices[0]


def _orthonormal(matrices: Array) -> Array:
    """Return an orthonormal basis of the span of the finite ones."""
    flat = matrices.reshape(len(matrices), -1)
    flat = flat / np.linalg.norm(flat, axis=1, keepdims=True)
    _, singular, basis = np.linalg.svd(flat[np.isfinite(flat).all(axis=1)], full_matrices=False)
    return plus_transpose(basis[singular > 1e-9].reshape(-1, *matrices.shape[1:])) / 2
