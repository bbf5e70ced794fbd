"""The objective of a search on large sparse plants: their costs, as sketches estimate them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix, join, row_norms, scaled, to_dense, to_sparse
from .._lmi.balance import balance
from .._lmi.scale import rough_scale
from .._loop.feedback import Loop
from .._loop.plant import Plant
from .._measure.sketch import STEPS, Response, Sketch, mixing
from .descent import Value
from .forms import Form
from .metric import Metric

#: The mixtures from which the metric learns what a change of each state costs.
DUAL_MIXTURES = 4
#: A control's effect on the states counts for this much in the metric, beside its own weight.
STATE_SHARE = 0.3
#: A state of the controller counts for at least this share of a typical state's part in the cost.
LEAST_STAKE = 0.3
#: The sketches make new plans when the cost's logarithm has fallen by this much.
REPLANNED = 0.01


class SparseInterconnection:
    """What `Interconnection` is, for the cost of one sparse plant."""

    def __init__(self, form: Form, P: Plant, units: Array | None = None) -> None:
        k, e = form.order, form.penalty.shape[0]
        (n, m), p, w, z = P.B2.shape, P.C2.shape[0], P.B1.shape[1], P.C1.shape[0]
        self.order, self._controls, one = n + k, m, sparse.eye_array(k)

        def zeros(*shape: int) -> Matrix:
            return sparse.csr_array(shape)

        states = np.ones(n + k) if units is None else units
        rows, columns = np.r_[1 / states, np.ones(z + e)], np.r_[states, np.ones(w)]
        whole = [
            [P.A, zeros(n, k), P.B1],
            [zeros(k, n), zeros(k, k), zeros(k, w)],
            [P.C1, zeros(z, k), P.D11],
            [zeros(e, n), form.penalty, zeros(e, w)],
        ]
        left = [[P.B2, zeros(n, k)], [zeros(k, m), one], [P.D12, zeros(z, k)], [zeros(e, m), zeros(e, k)]]
        right = [[P.C2, zeros(p, k), P.D21], [zeros(k, n), one, zeros(k, w)]]
        self._open = scaled(join(whole), rows, columns)
        self._left, self._right = scaled(join(left), rows), scaled(join(right), None, columns)
        self._D22 = join([[P.D22, zeros(p, k)], [zeros(k, m), zeros(k, k)]])

    def loop(self, K: Matrix) -> Loop:
        """Return the closed loop. It raises LinAlgError if that is ill-posed."""
        S, n = self._open + self.sides(K)[0] @ (K @ self._right), self.order
        top, bottom = S[:n], S[n:]
        return Loop(top[:, :n], top[:, n:], bottom[:, :n], bottom[:, n:])

    def sides(self, K: Matrix) -> tuple[Matrix, Matrix]:
        """Return the two factors of the derivative by K, left dK right."""
        if not self._D22.nnz:
            return self._left, self._right
        around = to_sparse(np.linalg.inv(np.eye(K.shape[0]) - to_dense(K @ self._D22)))
        return self._left @ around, self._right + self._D22 @ (around @ (K @ self._right))

    def as_plant(self, K: Matrix) -> Plant:
        """Return the loop with inputs that add to the controls, and the stack's columns for y."""
        (X, B, C, D), (left, right), n, m = self.loop(K), self.sides(K), self.order, self._controls
        direct = sparse.csr_array((right.shape[0], m))
        return Plant(X, B, left[:n, :m], C, D, left[n:, :m], right[:, :n], right[:, n:], direct)


class SketchedCosts:
    """What `WorstCase` is, for sparse plants and without limits, from `count` mixtures of the noises."""

    def __init__(
        self, form: Form, plants: Sequence[Plant], near: Array, regularization: float, count: int
    ) -> None:
        self._form, K, mixed = form, form.stack(near, as_sparse=True), mixtures(form, count)
        self._loops, self._sketches = list[SparseInterconnection](), list[Sketch]()
        self._planned_at = np.inf
        for plant in plants:
            whole = SparseInterconnection(form, plant).as_plant(K)
            scale = rough_scale(whole, balance(whole.map(abs)))
            t, self.rate = scale.states, float(np.median(scale.rates))
            noise, weight = (
                form.padding(regularization * scale.pad / t**2),
                np.full(len(t), regularization * scale.cost / len(t)),
            )
            self._loops.append(SparseInterconnection(form, plant, t))
            self._sketches.append(Sketch(form.task.discrete, mixed, noise, weight))

    def __call__(
        self, parameters: Array, shift: float = 0.0, zeal: float = 1.0, steps: int = STEPS
    ) -> Value | None:
        """Return the value at some parameters. `shift` and `steps` are those of a `Sketch`.

        `zeal` multiplies the weight on every state.
        """
        K, responses = self._form.stack(parameters, as_sparse=True), list[Response]()
        sketches = [replace(each, shift=shift, weight=zeal * each.weight) for each in self._sketches]
        for loops, sketch in zip(self._loops, sketches, strict=True):
            try:
                response = replace(sketch, steps=steps)(loops.loop(K))
            except np.linalg.LinAlgError:
                return None
            if response is None:
                return None
            responses.append(response)
        costs = np.log([each.cost for each in responses])
        if not shift:
            self._keep_plans(responses, costs.max())
        worst = int(np.argmax(costs))
        gradients, metric = (
            partial(self._gradients, K, responses, {}),
            partial(self._metric, K, worst, responses[worst], sketches[worst]),
        )
        return Value(costs, np.zeros(0), gradients, metric)

    def _keep_plans(self, responses: list[Response], log: float) -> None:
        """Follow the same plans while the cost changes little, which keeps the objective smooth."""
        if log < self._planned_at - REPLANNED:
            self._planned_at = log if self._planned_at == np.inf else np.inf
            plans = [each.factors.plan if self._planned_at < np.inf else None for each in responses]
            self._sketches = [replace(a, plan=b) for a, b in zip(self._sketches, plans, strict=True)]

    def _gradients(
        self, K: Matrix, responses: list[Response], known: dict[int, Array], parts: Array
    ) -> Array:
        free = self._form.free
        for part in set(parts.tolist()) - set(known):
            left, right = self._loops[part].sides(K)
            known[part] = responses[part].slopes(sparse.csr_array(left.T)[free.rows], right[free.columns])
        return self._form.pulled_back(np.array([known[part] for part in parts.tolist()]))

    def _metric(self, K: Matrix, part: int, response: Response, sketch: Sketch) -> Metric:
        """Return the Gauss-Newton Hessian, as `WorstCase` has it."""
        form, loops, discrete = self._form, self._loops[part], self._form.task.discrete
        (left, right), n = loops.sides(K), loops.order
        sketch = replace(sketch, plan=response.factors.plan)
        into, own = sparse.csr_array(left[:n].T), row_norms(left[n:].T) ** 2
        if dual := sketch.dual(loops.loop(K), DUAL_MIXTURES):
            duration = float(dual.variances @ response.variances) / response.cost
            through_states = dual.covariances(into, into)
        else:
            duration = 1 / self.rate
            through_states = (into * into) @ (duration * response.cost / n / response.variances)
        # A state of the controller that hardly matters yet would get a huge step, which may unsettle its
        # loop.
        k, variances = form.order, response.variances
        if k:
            typical = duration * response.cost / n
            through_states[-k:] = np.maximum(through_states[-k:], LEAST_STAKE * typical / variances[-k:])
        share = np.where(own > 0, STATE_SHARE, 1.0) * duration + discrete
        first, second = (right[form.free.columns[each]] for each in form.pairs)
        covariances = response.covariances(first[:, :n], second[:, :n])
        covariances += (first[:, n:] * second[:, n:]).sum(axis=1) / (1 if discrete else duration)
        return Metric(form, 2 * (own + share * through_states) / response.cost, covariances)


def mixtures(form: Form, count: int) -> Matrix:
    """Return the mixing of the noises. All plants of a set share it, so that their estimates err alike."""
    return mixing(form.task.plant.A, form.task.plant.B1, count)
