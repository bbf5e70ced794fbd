"""The search for a Lyapunov matrix that is affine in the plant, for a fixed gain.

A plant has a few *features* f_k, linear in its point, and W = W_0 + the sum of f_k W_k. The unknown X holds
these matrices and the cost on its diagonal, and the slack off it, so the inequality is again U X T' + T X U'.
"""

import numpy as np
import pylops
from scipy.linalg import block_diag

from .._base.arrays import Array, join, plus_transpose, row_norms, scaled
from .._check.proof import Dependence, Proof
from .._lmi.program import Candidate, Padding
from .._lmi.scale import Scale
from .._model.condition import cost_condition
from .._model.sets import BoxSet, PlantSet, shifted
from .._model.task import Task
from ..conic import ConicProblem, Constraint, NonnegativeCone, PSDCone, Settings, Solution
from ..conic._normal import GRAM_COPIES, ROW_COPIES
from ..conic._settings import require_memory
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


def can_depend(plants: PlantSet) -> bool:
    """Whether the set has vertices to tell apart, and is small enough."""
    few = isinstance(plants, BoxSet) or plants.count <= VERTICES
    return few and plants.count > 1 and not plants.relaxed and feature_count(plants.A.shape[-1]) > 0


class DependentProgram:
    """Minimizes the largest cost over the vertices."""

    minimizes_cost = True

    def __init__(self, task: Task, gain: Array, scale: Scale, padding: Padding, settings: Settings) -> None:
        self.task, self.cost_unit, self.padded = task, scale.cost, bool(padding.cost)
        self._gain, self._scale, self._settings = gain, scale, settings
        self._K, self._plants = task.plant.state_gain(gain), shifted(task.plants, task.plant.discrete)
        t, n = scale.states, len(scale.states)
        self._pad = np.diag(padding.cost * scale.pad / t**2)
        self._output = (task.plant.C - task.plant.D @ self._K) * t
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
        require_memory(floats, self._settings, "A parameter-dependent Lyapunov matrix")
        A, self._B2, B1 = self._plants.take(vertices)
        X, B1, identity = scaled(A - self._B2 @ self._K, 1 / t, t), scaled(B1, 1 / t), np.eye(n)
        weights = np.c_[np.ones(len(vertices)), self._plants.corners(vertices) @ self._features]
        U, T = np.zeros((2, len(vertices), 2 * n, order))
        U[..., : self._size] = np.kron(
            weights[:, None, :], np.kron([[-1], [-self.task.plant.discrete / 2]], identity)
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
        return Candidate(self._gain, [Proof(cost_condition(self.task.plant), W, None, dependence)])

    def sizes(self, x: Array) -> tuple[Array, Array]:
        """Return the standard deviations of the states at the mean plant, and the scale's for the inputs."""
        return self._scale.states * np.sqrt(abs(self._split(x)[0][0].diagonal())), self._scale.inputs

    def gradient(self, solution: Solution) -> Array:
        """Return the derivative of the last problem's optimum by the state gain, in the user's units."""
        t, n, (matrices, slack) = self._scale.states, len(self._pad), self._split(solution.x)
        worst = np.tensordot(solution.multipliers[0] @ self._extremes, matrices, 1)
        Z = scaled(solution.multipliers[1].reshape(-1, 2 * n, 2 * n), self._rows, self._rows)
        pull = (scaled(self._B2, 1 / t).mT @ Z[:, :n]).sum(axis=0) @ slack
        return 2 * (self.cost_unit * pull - self.task.plant.D.T @ self._output @ worst) * t

    def _split(self, x: Array) -> tuple[Array, Array]:
        n, size = len(self._pad), self._size
        X = self._packing.matrix(x)
        matrices = np.einsum("kikj->kij", X[:size, :size].reshape(size // n, n, size // n, n))
        return matrices, scaled(X[size : -n - 1, -n - 1 : -1], self._slack_rows)

    def _choose_features(self) -> tuple[Array, Array]:
        """Return the map from points to features, and the rows [1, features] that can be the costliest.

        A box gives the parameters that move the loop most, and a polytope the principal axes of its vertices.
        """
        plants, t, most = self._plants, self._scale.states, feature_count(len(self._pad))
        A, B2, B1 = (
            each - centre
            for each, centre in zip(
                plants.at(np.eye(len(plants.centre))), plants.at(plants.centre[None]), strict=True
            )
        )
        rates = self._scale.rates
        moves = join([[scaled(A - B2 @ self._K, 1 / t / rates, t), scaled(B1, 1 / t / rates**0.5)]])
        moves = moves.reshape(len(moves), -1)
        if isinstance(plants, BoxSet):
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
