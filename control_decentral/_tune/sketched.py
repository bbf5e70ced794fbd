"""The objective of a search on large sparse plants: their costs, as sketches estimate them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix, row_norms
from .._lmi.balance import balance
from .._lmi.scale import rough_scale
from .._loop.channels import COST
from .._loop.plant import Plant
from .._measure.sketch import STEPS, Estimate, Sketch, mixing
from .descent import Value
from .forms import Form
from .interconnection import Interconnection
from .jacobian import Jacobian
from .metric import Metric

#: The mixtures from which the metric learns what a change of each state costs.
DUAL_MIXTURES = 4
#: A control's effect on the states counts for this much in the metric, beside its own weight.
STATE_SHARE = 0.3
#: A state of the controller counts for at least this share of a typical state's part in the cost.
LEAST_STAKE = 0.3
#: The sketches make new plans when the cost's logarithm has fallen by this much.
REPLANNED = 0.01


class SketchedCosts:
    """What `WorstCase` is, for sparse plants and without limits, from `count` mixtures of the noises."""

    def __init__(
        self, form: Form, plants: Sequence[Plant], near: Array, regularization: float, count: int
    ) -> None:
        self._form, K, mixed = form, form.stack(near, as_sparse=True), mixtures(form, count)
        self._loops, self._sketches = list[Interconnection](), list[Sketch]()
        self._planned_at = np.inf
        for plant in plants:
            whole = Interconnection(form, plant, COST).as_plants(K)
            scale = rough_scale(whole, balance(whole.map(abs)))
            t, self.rate = scale.states, float(np.median(scale.rates))
            noise, weight = (
                form.padding(regularization * scale.pad / t**2),
                form.weighting(np.full(len(t), regularization * scale.cost / len(t))),
            )
            self._loops.append(Interconnection(form, plant, COST, t))
            self._sketches.append(Sketch(form.task.discrete, mixed, noise, weight))

    def __call__(
        self, parameters: Array, shift: float = 0.0, state_weight: float = 1.0, steps: int = STEPS
    ) -> Value | None:
        """Return the value at some parameters. `shift` and `steps` are those of a `Sketch`.

        `state_weight` multiplies the weight on every state.
        """
        K, responses = self._form.stack(parameters, as_sparse=True), list[Estimate]()
        sketches = [replace(each, shift=shift, weight=state_weight * each.weight) for each in self._sketches]
        for loops, sketch in zip(self._loops, sketches, strict=True):
            try:
                response = replace(sketch, steps=steps)(loops.loops(K))
            except np.linalg.LinAlgError:
                return None
            if response is None:
                return None
            responses.append(response)
        costs = np.log([each.cost for each in responses])
        if not shift:
            self._keep_plans(responses, costs.max())
        worst = int(np.argmax(costs))
        jacobian = self._form.jacobian(parameters)
        gradients = partial(self._gradients, K, jacobian, responses, {})
        metric = partial(self._metric, K, jacobian, worst, responses[worst], sketches[worst])
        return Value(costs, np.zeros(0), gradients, metric, self._form.bounds)

    def _keep_plans(self, responses: list[Estimate], log: float) -> None:
        """Follow the same plans while the cost changes little, which keeps the objective smooth."""
        if log < self._planned_at - REPLANNED:
            self._planned_at = log if self._planned_at == np.inf else np.inf
            plans = [each.factors.plan if self._planned_at < np.inf else None for each in responses]
            self._sketches = [replace(a, plan=b) for a, b in zip(self._sketches, plans, strict=True)]

    def _gradients(
        self, K: Matrix, jacobian: Jacobian, responses: list[Estimate], known: dict[int, Array], parts: Array
    ) -> Array:
        for part in set(parts.tolist()) - set(known):
            left, right = self._loops[part].sides(K)
            left, right = sparse.csr_array(left.T)[jacobian.rows], right[jacobian.columns]
            known[part] = responses[part].slopes(left, right)
        return jacobian.pulled_back(np.array([known[part] for part in parts.tolist()]))

    def _metric(self, K: Matrix, jacobian: Jacobian, part: int, response: Estimate, sketch: Sketch) -> Metric:
        """Return the Gauss-Newton Hessian, as `WorstCase` has it."""
        form, loops, discrete = self._form, self._loops[part], self._form.task.discrete
        (left, right), n = loops.sides(K), len(response.variances)
        sketch = replace(sketch, plan=response.factors.plan)
        into, own = sparse.csr_array(left[:n].T), row_norms(left[n:].T) ** 2
        if dual := sketch.dual(loops.loops(K), DUAL_MIXTURES):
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
        first, second = (right[jacobian.columns[each]] for each in jacobian.pairs)
        covariances = response.covariances(first[:, :n], second[:, :n])
        covariances += (first[:, n:] * second[:, n:]).sum(axis=1) / (1 if discrete else duration)
        return Metric(jacobian, 2 * (own + share * through_states) / response.cost, covariances)


def mixtures(form: Form, count: int) -> Matrix:
    """Return the mixing of the noises. All plants of a set share it, so that their estimates err alike."""
    return mixing(form.task.plant.A, form.task.plant.B1, count)
