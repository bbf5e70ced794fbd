"""The search for a Lyapunov matrix that is affine in the plant, where cells would be too many.

A plant has a few *features* f_k, linear in its point, and W = W_0 + the sum of f_k W_k. The unknown X holds
these matrices and the cost on its diagonal, and the slack off it, so the inequality is again U X T' + T X U'.
"""

import numpy as np
import pylops
from scipy.linalg import block_diag

from .._base.arrays import Array, join, plus_transpose, row_norms, scaled, stacked
from .._base.memory import require_memory
from .._check.proof import Dependence, Proof
from .._lmi.program import Candidate, Padding
from .._lmi.scale import Scale
from .._lmi.subject import ClosedLoops
from .._loop.condition import Condition
from .._loop.loops import HullLoops
from ..conic import ConicProblem, Constraint, NonnegativeCone, PSDCone, Settings
from ..conic._normal import GRAM_COPIES, ROW_COPIES
from ..operators._packing import Packing
from ..operators._restricted import RestrictedLyapunov
from ..operators._terms import Terms

#: The most unknowns, features and listed vertices.
UNKNOWNS, FEATURES, VERTICES = 5000, 10, 4096
#: Features beyond the second are used only while the unknowns stay under this.
COMFORTABLE = 2500


def feature_count(n: int) -> int:
    """Return how many matrices W_k are affordable."""
    fitting = [int((limit - 2 * n**2) / (n * (n + 1) / 2)) - 1 for limit in (COMFORTABLE, UNKNOWNS)]
    return min(max(fitting[0], min(fitting[1], 2)), FEATURES)


def can_depend(loops: HullLoops) -> bool:
    """Whether the set has vertices to tell apart and one output, and is small enough."""
    few = loops.count > 1 and (loops.is_box or loops.count <= VERTICES) and not loops.relaxed
    return few and feature_count(loops.order) > 0 and not (loops.is_quadratic or loops.varying - {"B"})


class AffineProgram:
    """Minimizes the largest cost over the vertices."""

    minimizes_cost = True

    def __init__(
        self, subject: ClosedLoops, condition: Condition, scale: Scale, padding: Padding, settings: Settings
    ) -> None:
        self.subject, self.cost_unit, self.padded = subject, scale.cost, bool(padding.cost)
        self._condition, self._scale, self._settings, self._loops = condition, scale, settings, subject.hull
        t, n = scale.states, len(scale.states)
        self._pad = np.diag(padding.cost * scale.pad / t**2)
        _, _, self._output, direct = self._loops.mean(False).in_units(t)
        self.cost_offset = float((direct**2).sum())
        self._features, self._extremes = self._choose_features()
        self._size = self._extremes.shape[1] * n
        slack = np.zeros((3 * n, 3 * n))
        slack[: 2 * n, 2 * n :] = 1
        self._packing = Packing.of_pattern(
            block_diag(*[np.ones((n, n))] * (self._size // n), slack + slack.T, 1)
        )
        # The second block row has the unit of time.
        self._rows = np.r_[scale.rates**-0.5, scale.rates**0.5]
        self._slack_rows = np.r_[np.ones(n), 1 / scale.rates]

    def problem(self, vertices: Array) -> ConicProblem:
        """Return the problem at some vertices. The cost is bounded at all of them."""
        t, n, packing = self._scale.states, len(self._pad), self._packing
        d, order = packing.size, packing.order
        floats = GRAM_COPIES * d**2 + 5 * d * len(self._extremes) + len(vertices) * ROW_COPIES * 2 * n * order
        require_memory(floats, self._settings.memory_limit, "A parameter-dependent Lyapunov matrix")
        (X, B1, _, _), identity = self._loops.take(vertices).in_units(t), np.eye(n)
        weights = np.c_[np.ones(len(vertices)), self._loops.corners(vertices) @ self._features]
        U, T = np.zeros((2, len(vertices), 2 * n, order))
        U[..., : self._size] = np.kron(
            weights[:, None, :], np.kron([[-1], [-self.subject.discrete / 2]], identity)
        )
        T[:, n:, : self._size] = np.tile(identity, self._size // n)
        U[..., self._size : -n - 1] = np.diag(self._slack_rows)
        T[..., -n - 1 : -1] = join([[X], [-identity]])
        offset = np.zeros((len(vertices), 2 * n, 2 * n))
        offset[:, :n, :n] = -B1 @ B1.mT - self._pad
        operator = RestrictedLyapunov(Terms([(scaled(U, self._rows), scaled(T, self._rows))]), packing)
        # Row e of `above` is the cost's unknown, less the cost at the extreme features e.
        rows, columns, cost = packing.rows, packing.columns, np.eye(1, d, d - 1)[0]
        prices = 2 * packing.weights * (self._output.T @ self._output)[rows % n, columns % n] / self.cost_unit
        above = cost - self._extremes[:, np.minimum(rows, self._size - 1) // n] * prices * (rows < self._size)
        return ConicProblem(
            cost,
            [
                Constraint(pylops.MatrixMult(above), NonnegativeCone(len(above))),
                Constraint(operator, PSDCone(2 * n, len(vertices)), scaled(offset, self._rows, self._rows)),
            ],
        )

    def read(self, x: Array) -> Candidate:
        """Return the proof in the user's units."""
        t, (matrices, slack) = self._scale.states, self._split(x)
        slopes = np.tensordot(self._features, matrices[1:], 1)
        W, slopes = (plus_transpose(scaled(each, t, t)) / 2 for each in (matrices[0], slopes))
        dependence = Dependence(slopes, scaled(slack, np.r_[t, t], t))
        return Candidate(self.subject.loops, [Proof(self._condition, W, None, dependence)])

    def sizes(self, x: Array) -> tuple[Array, Array]:
        """Return the standard deviations of the states at the mean plant, and the scale's for the inputs."""
        return self._scale.states * np.sqrt(abs(self._split(x)[0][0].diagonal())), self._scale.inputs

    def _split(self, x: Array) -> tuple[Array, Array]:
        n, size = len(self._pad), self._size
        X = self._packing.matrix(x)
        matrices = np.einsum("kikj->kij", X[:size, :size].reshape(size // n, n, size // n, n))
        return matrices, scaled(X[size : -n - 1, -n - 1 : -1], self._slack_rows)

    def _choose_features(self) -> tuple[Array, Array]:
        """Return the map from points to features, and the rows [1, features] that can be the costliest.

        A box gives the parameters that move the loop most, and a polytope the principal axes of its vertices.
        """
        plants, t, most, rates = (
            self._loops,
            self._scale.states,
            feature_count(len(self._pad)),
            self._scale.rates,
        )
        ends, centre = plants.at(np.eye(len(plants.centre))), plants.mean(False)
        X, B = scaled(ends.X - centre.X, 1 / t / rates, t), scaled(ends.B - centre.B, 1 / t / rates**0.5)
        moves = join([[X, stacked(B, len(X))]])
        moves = moves.reshape(len(moves), -1)
        if plants.is_box:
            features = np.eye(len(moves))[:, np.argsort(-row_norms(moves))[:most]]
            count = features.shape[1]
            extremes = (np.arange(2**count)[:, None] >> np.arange(count) & 1) * 2.0 - 1
        elif plants.count <= most + 1:
            features = extremes = (np.eye(plants.count) - 1 / plants.count)[:, 1:]
        else:
            axes, singular, _ = np.linalg.svd(moves, full_matrices=False)
            axes = axes[:, : np.clip(np.count_nonzero(singular > 1e-8 * singular[0]), 1, most)]
            features = extremes = axes / abs(axes).max(axis=0)
        return features, np.c_[np.ones(len(extremes)), extremes]
