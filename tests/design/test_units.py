"""Units, the time scale, the weights' common factor and the order of signals change nothing.

Each is drawn from twelve decades. Nor do weights that ask for almost no control change a verdict.
"""

from dataclasses import dataclass, replace

import control as ct
import numpy as np
import oracles
import pytest
from generated import both_time_bases, chain, each_kind, feasible, few, fewest, from_matrices, seeds
from hypothesis import given

import control_decentral as cd

each_route = pytest.mark.parametrize(
    "options",
    [{}, {"refine": True}, {"refine": True, "lyapunov": "parameter-dependent"}],
    ids=["convex", "common", "constant"],
)
small_weights = pytest.mark.parametrize("Q", [0, 1e-12, 1e-5])
LAG = ct.ss(-1, 1, 1, 0)


def units(rng, size):
    """A matrix that rescales and reorders some signals."""
    return rng.permutation(np.diag(10 ** rng.uniform(-6, 6, size)))


def in_other_units(case, seed):
    """Return the case rescaled and reordered, its cost's unit, and a gain's way back."""
    rng = np.random.default_rng(seed)
    inputs, states = (units(rng, size) for size in case.mask.shape)
    cost, time, noise = 10 ** rng.uniform(-6, 6, 3)
    other = case.transformed(states, inputs, cost, 1 if case.dt else time)
    dA, dB1, dB2 = other.split(other.moves)
    moves = np.concatenate([dA, noise * dB1, dB2], axis=-1)
    other = replace(other, B1=noise * other.B1, Dw=noise * other.Dw, moves=moves)
    return other, cost * noise**2, lambda gain: np.linalg.inv(inputs) @ gain @ states


@both_time_bases
@each_kind
@few
@given(seeds)
def test_the_convex_design(discrete, kind, seed):
    case = feasible(seed, discrete, kind)
    other, cost, back = in_other_units(case, seed)
    K, converted = case.design(), other.design()
    assert converted.cost_bound == pytest.approx(cost * K.cost_bound, rel=1e-4)
    np.testing.assert_allclose(back(converted.gain), K.gain, atol=1e-2 * (1 + abs(K.gain).max()))


@both_time_bases
@pytest.mark.parametrize("lyapunov", ["common", "parameter-dependent"])
@fewest
@given(seeds)
def test_refinement(discrete, lyapunov, seed):
    case = feasible(seed, discrete, states=3, moves=2)
    other, cost, _ = in_other_units(case, seed)
    first, second = (each.design(refine=True, lyapunov=lyapunov).cost_bound for each in (case, other))
    assert second == pytest.approx(cost * first, rel=2e-3 if lyapunov == "common" else 1e-2)


@both_time_bases
@few
@given(seeds)
def test_analysis(discrete, seed):
    case = feasible(seed, discrete)
    other, cost, _ = in_other_units(case, seed)
    report, converted = case.analyze(case.known), other.analyze(other.known)
    for figure in ("cost_bound", "worst_cost", "nominal_cost", "centralized_cost"):
        assert getattr(converted, figure) == pytest.approx(cost * getattr(report, figure), rel=1e-4)


@both_time_bases
@pytest.mark.parametrize("seed", range(2))
def test_the_share_of_too_much_uncertainty_that_can_be_certified(discrete, seed):
    case = feasible(seed, discrete, states=2, moves=2)
    drift = np.hstack([np.eye(2), 0 * case.B1, 0 * case.B2])
    lost = np.hstack([0 * case.A, 0 * case.B1, case.B2])
    case = replace(case, moves=np.array([20 * drift, 1.3 * lost]))
    verdicts = []
    for each in (case, in_other_units(case, seed)[0], replace(case, C=1e-6 * case.C)):
        with pytest.raises(cd.InfeasibleError) as caught:
            each.design()
        verdicts.append(str(caught.value).partition(".")[0].partition(" stabilize")[0])
    assert len(set(verdicts)) == 1


@dataclass(frozen=True)
class Measured:
    """A stable plant with two sensors beside its two actuators, in units of one's choice."""

    seed: int
    discrete: bool
    changed: bool = False

    def cost(self, dynamics, Q=1.0, decay=None):
        """The bound of a design, in the original units. `decay` is a multiple of the plant's own rate."""
        rng = np.random.default_rng(self.seed)
        turn, B2, B1 = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), rng.normal(size=(3, 3))
        A = 0.7 * (turn - turn.T) - np.diag(rng.uniform(0.3, 1.5, 3))
        x, u, y = (units(rng, size) if self.changed else np.eye(size) for size in (3, 2, 2))
        cost, time, noise, level = 10 ** rng.uniform(-6, 6, 4) if self.changed else np.ones(4)
        if dynamics is cd.PI:
            # One weight serves all integrators, so the sensors keep one unit.
            y = level * (y > 0)
        time, step = (1, 0.1) if self.discrete else (time, time)
        back, undo = np.linalg.inv(x), np.linalg.inv(u)
        B = np.hstack([noise * step**0.5 * x @ B1, step * x @ B2 @ undo])
        C = np.vstack([(cost * Q) ** 0.5 * back, np.zeros((2, 3)), y @ B2.T @ back])
        D = np.zeros((7, 5))
        D[3:5, 3:] = cost**0.5 * undo
        sys = ct.ss(self.discrete * np.eye(3) + step * x @ A @ back, B, C, D, 0.1 * self.discrete)
        form = cd.PI(weight=cost * (time / level) ** 2) if dynamics is cd.PI else dynamics
        limits = [cd.DecayRate(-decay * time * np.linalg.eigvals(A).real.max())] if decay else []
        K = cd.decentralized_h2(
            sys, (u > 0) @ (y > 0).T, nmeas=2, refine=True, dynamics=form, requirements=limits
        )
        return K.cost_bound / (cost * noise**2)


@both_time_bases
@pytest.mark.parametrize("dynamics", [None, cd.PI, cd.Order(1)], ids=["static", "PI", "Order"])
@pytest.mark.parametrize("seed", range(2))
def test_output_feedback(discrete, dynamics, seed):
    first, second = (Measured(seed, discrete, changed).cost(dynamics) for changed in (False, True))
    assert second == pytest.approx(first, rel=2e-3)


@both_time_bases
@pytest.mark.parametrize("dynamics", [None, cd.Order(1)], ids=["static", "Order"])
def test_output_feedback_meets_a_limit_that_the_weights_do_not_ask_for(discrete, dynamics):
    plant = Measured(0, discrete)
    assert 0 < plant.cost(dynamics, Q=0, decay=1.1) <= plant.cost(dynamics, Q=1e-3, decay=1.1)


@each_route
@small_weights
def test_a_vertex_forces_the_gain(Q, options):
    # At the pole +1, the cost k^2 / (2 (k - 1)) is least for k = 2.
    K = cd.decentralized_h2(LAG, [[1]], cd.Box.absolute(A=2), Q=Q, R=1, **options)
    assert K.cost_bound == pytest.approx(2, rel=1e-2)


@each_route
@small_weights
@pytest.mark.parametrize(
    ("requirement", "gain"),
    [(cd.DecayRate(2), 1), (cd.DecayRate(1.05), 0.05), (cd.MaxRMS("x[0]", 0.01), 4999)],
)
def test_a_requirement_forces_the_gain(Q, options, requirement, gain):
    K = cd.decentralized_h2(LAG, [[1]], Q=Q, R=1, requirements=requirement, **options)
    assert K.cost_bound == pytest.approx((Q + gain**2) / (2 + 2 * gain), rel=2e-2)


@both_time_bases
@small_weights
def test_the_structure_forces_the_gain(discrete, Q):
    # The plant is stable, but no diagonal Lyapunov matrix shows it.
    step = 0.1 if discrete else 1
    A = discrete * np.eye(2) + step * np.array([[1, 3], [-2, -3]])
    case = from_matrices(A, step * np.eye(2), np.eye(2), Q=[Q, Q], dt=step * discrete)
    K = case.design(settings=cd.Settings("interior"))
    oracles.check(case, K)
    assert K.cost_bound == pytest.approx(oracles.convex_optimum(case), rel=1e-3)


def test_a_requirement_forces_the_gain_of_a_large_sparse_plant():
    case = chain(50)
    case = replace(case, A=case.A - 3 * np.eye(50))
    faint, small = (
        replace(case, C=root * case.C).design(requirements=cd.DecayRate(4)) for root in (1e-7, 1e-2)
    )
    assert faint.cost_bound == pytest.approx(small.cost_bound, rel=1e-3)
