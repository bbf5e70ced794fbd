"""What a search descends on: the costs and the requirements' measures at a few working plants."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.lyapunov import SCHUR_ORDER
from .._lmi.balance import balance
from .._lmi.forcing import forced_regulator
from .._lmi.inequalities import CLEARANCE
from .._lmi.scale import MeanPlant, Scale, rough_scale
from .._lmi.subject import as_plant
from .._loop.channels import COST, Poles
from .._loop.condition import Condition, cost_condition
from .._loop.feedback import Loop
from .._loop.plant import LARGE, Plant
from .._loop.sets import Ported
from .._measure.exact import units_of
from .._measure.gains import GainMeter, Peaks
from .._measure.measures import Gramians, PoleMeter, Reading, Spectrum, meter_for
from .._measure.responses import DeadTimes
from .descent import Value
from .forms import Form
from .interconnection import Interconnection
from .limits import Limit
from .metric import DENSE, Metric

#: A control's effect on the states counts for this much in the metric, beside its own weight.
STATE_SHARE = 1e-2
#: This share of the cost's logarithm joins that of a level that is lowered. It keeps the gains finite and the
#: poles off the boundary, where the level alone would not.
COST_SHARE = 1e-3


class _Term(NamedTuple):
    """One condition at the plants of one order."""

    loops: Interconnection
    measure: Any
    limit: Limit
    units: Array
    #: For a region of the poles, which cost's reading has them already, if any.
    source: int | None = None


def by_order(plants: Sequence[Plant]) -> list[Plant]:
    """Stack the plants of each order. The blocks that they share stay plain matrices, apart from A."""
    stacks = []
    for _, group in groupby(sorted(plants, key=lambda plant: plant.order), lambda plant: plant.order):
        blocks = [np.array(each) for each in zip(*(plant.in_form(False) for plant in group), strict=True)]
        stacks.append(
            Plant(blocks[0], *(each[0] if (each == each[0]).all() else each for each in blocks[1:]))
        )
    return stacks


class WorstCase:
    """The objective near some parameters, in units that suit their loops.

    Every state gets `regularization` times a typical noise and weight, so that no mode can drift to the
    edge of stability unnoticed. Those are typical of the loop if it is `settled` and stable, else of an LQR
    that stabilizes the plants, and with `rough` of the balanced plant. The plants come with A - I in
    discrete time. If they are also given as `delayed`, gains are read with their true dead times.
    """

    def __init__(
        self,
        form: Form,
        plants: Sequence[Plant],
        limits: Sequence[Limit],
        near: Array,
        regularization: float,
        settled: bool = True,
        rough: bool = False,
        delayed: Sequence[Ported] = (),
    ) -> None:
        self._form, self._discrete, K = form, form.task.discrete, form.stack(near)
        self._costs, self._limits, self.rate = list[_Term](), list[_Term](), 0.0
        condition, stacks = cost_condition(self._discrete), by_order(plants)
        cost = Limit(condition, condition)
        has_regions = any(isinstance(each.steering.channel, Poles) for each in limits)
        for stack in stacks:
            scale = _scale(Interconnection(form, stack, COST), K, self._discrete, settled, rough)
            t, self.rate = scale.states, float(np.median(scale.rates))
            term = self._term(stack, cost, t, K)
            noise = form.padding(regularization * scale.pad / t**2)
            weight = form.weighting(np.full(len(t), regularization * scale.cost / len(t)))
            # A large model in tunables is as a rule too lightly damped for doubling to be quick.
            by_schur = (has_regions and len(t) > SCHUR_ORDER) or (form.is_nonlinear and len(t) >= LARGE)
            measure = replace(
                term.measure, noise=noise, weight=weight, shift=-CLEARANCE * self._discrete, by_schur=by_schur
            )
            self._costs.append(term._replace(measure=measure))
        for limit in sorted(limits, key=lambda each: not each.lowered):
            # Only the approximants can tell whether the loop of an outage is stable.
            if delayed and limit.steering.gamma is not None and not limit.condition.aim:
                self._limits += self._delayed_terms(delayed, stacks[0], limit, K)
                continue
            for index, (stack, term) in enumerate(zip(stacks, self._costs, strict=True)):
                if term.measure.by_schur and isinstance(limit.steering.channel, Poles):
                    meter = PoleMeter(limit.steering, self._discrete)
                    self._limits.append(term._replace(measure=meter, limit=limit, source=index))
                    continue
                sizes = (
                    Interconnection(form, stack, limit.steering.channel)
                    .loops(K)
                    .map(lambda each: abs(each).max(axis=0))
                )
                self._limits.append(self._term(stack, limit, units_of(sizes).states, K))

    def __call__(self, parameters: Array, shift: float = 0.0) -> Value | None:
        """Return the value at some parameters. With `shift`, all poles count as that much more stable."""
        readings = list[tuple[_Term, Loop, Reading]]()
        try:
            K = self._form.stack(parameters)
            for term in (*self._costs, *self._limits):
                if term.source is None:
                    loops = term.limit.scaled(term.loops.loops(K), parameters)
                    reading = (replace(term.measure, shift=shift) if shift else term.measure)(loops)
                else:
                    _, loops, known = readings[term.source]
                    reading = term.measure(loops, known)
                if not reading.values.max() < np.inf:
                    return None
                readings.append((term, loops, reading))
        except np.linalg.LinAlgError:
            return None
        values = [reading.values.ravel() + term.limit.slack for term, _, reading in readings]
        ends = len(self._costs), len(self._costs) + sum(term.limit.lowered for term in self._limits)
        costs, levels, limits = (
            np.concatenate([[], *each])
            for each in (values[: ends[0]], values[slice(*ends)], values[ends[1] :])
        )
        gradients = partial(self._gradients, parameters, K, readings)
        metric = partial(self._metric, parameters, K, readings)
        value = Value(costs, limits, gradients, metric, self._form.bounds)
        return _with_levels(value, levels) if len(levels) else value

    def excesses(self, parameters: Array) -> dict[Condition, float]:
        """Return the largest value of each limit's measure, without its slack."""
        K, found = self._form.stack(parameters), dict[Condition, float]()
        for term in self._limits:
            value = term.measure(term.limit.scaled(term.loops.loops(K), parameters)).values.max()
            found[term.limit.condition] = max(found.get(term.limit.condition, -np.inf), value)
        return found

    def _term(self, stack: Plant, limit: Limit, units: Array, K: Array) -> _Term:
        loops = Interconnection(self._form, stack, limit.steering.channel, units)
        return _Term(loops, meter_for(limit.steering, self._discrete, loops.loops(K).X[0]), limit, units)

    def _delayed_terms(
        self, plants: Sequence[Ported], approximants: Plant, limit: Limit, K: Array
    ) -> list[_Term]:
        channel, terms = limit.steering.channel, []
        X = Interconnection(self._form, approximants, channel).loops(K).X[0]
        meter = meter_for(limit.steering, self._discrete, X)
        assert isinstance(meter, GainMeter)
        for order, ports in sorted({(plant.order, blocks.size) for plant, blocks in plants}):
            alike = [each for each in plants if (each.plant.order, each.blocks.size) == (order, ports)]
            (stack,) = by_order([each.plant for each in alike])
            sizes = (
                Interconnection(self._form, stack, channel).loops(K).map(lambda each: abs(each).max(axis=0))
            )
            units, times = (
                units_of(sizes).states,
                np.array([each.blocks.times(np.zeros(0)) for each in alike]),
            )
            own = meter.with_dead_times(DeadTimes(order - ports, times), X) if ports else meter
            terms.append(_Term(Interconnection(self._form, stack, channel, units), own, limit, units))
        return terms

    def _gradients(
        self, parameters: Array, K: Array, readings: list[tuple[_Term, Loop, Reading]], parts: Array
    ) -> Array:
        result, start, jacobian = np.zeros((len(parts), len(parameters))), 0, self._form.jacobian(parameters)
        for term, loops, reading in readings:
            own = (parts >= start) & (parts < start + reading.values.size)
            if own.any():
                chosen, within = np.divmod(parts[own] - start, reading.values.shape[1])
                if isinstance(reading, Spectrum):
                    by_stack = term.loops.outer_pulled_back(K, chosen, *reading.factors(chosen, within))
                else:
                    gradients, limit = reading.gradients(chosen, within), term.limit
                    if len(parameters[limit.scaling]):
                        result[own, limit.scaling] = limit.by_scaling(gradients, loops.pick(chosen))
                    by_stack = term.loops.pulled_back(K, chosen, limit.scaled(gradients, parameters))
                result[own, : jacobian.size] = jacobian.pulled_back_from(by_stack)
            start += reading.values.size
        return result

    def _metric(self, parameters: Array, K: Array, readings: list[tuple[_Term, Loop, Reading]]) -> Metric:
        """Return the Gauss-Newton Hessian of the cost's logarithm at the costliest plant.

        Where a gain is lowered, it is that of the gain's response, which weighs all decades alike.
        """
        jacobian = self._form.jacobian(parameters)
        for term, _, reading in readings:
            if term.limit.lowered and isinstance(reading, Peaks) and len(jacobian.rows) <= DENSE:
                worst = int(reading.values.max(axis=1).argmax())
                return Metric.of_response(jacobian, *reading.sides(worst, *term.loops.sides(K, worst)))
        term, _, reading = max(readings[: len(self._costs)], key=lambda each: each[2].values.max())
        assert isinstance(reading, Gramians)
        worst, n = int(np.argmax(reading.costs)), len(term.units)
        L, P, cost = reading.covariance[worst], reading.cost_to_go[worst], max(reading.costs[worst], 1e-300)
        left, right = term.loops.sides(K, worst)
        # A change of K acts like a noise that lasts about as long as the loop's own responses.
        duration, own = np.vdot(L, P) / cost, (left[n:] ** 2).sum(axis=0)
        through_states = ((P @ left[:n]) * left[:n]).sum(axis=0)
        share = np.where(own > 0, STATE_SHARE, 1.0) * duration + self._discrete
        covariance = right[:, :n] @ L @ right[:, :n].T + right[:, n:] @ right[:, n:].T / (
            1 if self._discrete else duration
        )
        weights = 2 * (own + share * through_states) / cost
        return Metric.of(jacobian, weights, covariance)


def _with_levels(value: Value, levels: Array) -> Value:
    """Put some levels in place of the costs. In `value.gradients`, their parts follow those of the costs."""

    def gradients(parts: Array) -> Array:
        rows = value.gradients(np.r_[value.costs.argmax(), parts + len(value.costs)])
        return rows[1:] + COST_SHARE * np.outer(parts < len(levels), rows[0])

    return value._replace(costs=levels + COST_SHARE * value.log, gradients=gradients)


def _scale(loops: Interconnection, K: Array, discrete: bool, settled: bool, rough: bool) -> Scale:
    """Return the sizes of the closed loop's states and cost."""
    if settled and not rough:
        closed = loops.loops(K)
        units, first = units_of(closed.map(lambda each: abs(each).max(axis=0))), as_plant(closed.pick(0))
        if scale := MeanPlant(first, discrete, units).scale():
            # Without noise of its own, a state that is barely excited would let its gain grow almost for
            # free.
            floor = rough_scale(first, units)
            return replace(scale, pad=np.maximum(scale.pad, floor.pad * min(1.0, scale.cost / floor.cost)))
    plants = loops.as_plants(K)
    plant = plants.pick(0)
    units = balance(plant.map(abs))
    if rough or plant.order >= LARGE:
        return rough_scale(plant, units)
    return forced_regulator(plant, plants, discrete, units).scale
