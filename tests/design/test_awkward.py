"""Plants that are valid, but hard on a semidefinite solver."""

from dataclasses import replace

import control as ct
import numpy as np
import oracles
import pytest
import scipy.linalg
from generated import from_matrices

import control_decentral as cd

DOUBLE, FORCE, BOTH = [[0, 1], [0, 0]], [[0], [1]], [[1, 1]]
CARTS, LOCAL = np.array([[1, 0.5], [0.5, 2]]), np.eye(2)
LAGS = np.array([[1, 0], [0, -1]])
#: A full mask, so that the LQR is the answer.
CENTRALIZED = {
    "singular noise": from_matrices([[0, 1], [2, -1]], FORCE, BOTH, B1=FORCE),
    "singular weight": from_matrices([[0, 1], [2, -1]], FORCE, BOTH, Q=[1, 0]),
    "a stable mode without noise": from_matrices(LAGS, [[1], [1]], BOTH, B1=[[1], [0]]),
    "an unstable mode without noise": from_matrices(LAGS, [[1], [1]], BOTH, B1=FORCE),
    "a stable mode without cost": from_matrices(LAGS, [[1], [1]], BOTH, Q=[1, 0]),
    "an unstable mode without cost": from_matrices(LAGS, [[1], [1]], BOTH, Q=[0, 1]),
    "integrators": from_matrices(DOUBLE, FORCE, BOTH),
    "damping of 1e-7": from_matrices([[0, 1], [-1, -2e-7]], FORCE, BOTH),
    "very cheap control": from_matrices(DOUBLE, FORCE, BOTH, effort=1e-8),
    "very dear control": from_matrices(CARTS, FORCE, BOTH, effort=1e8),
    "very fast sampling": from_matrices(np.eye(2) + 1e-6 * CARTS, 1e-6 * LOCAL, BOTH * 2, dt=1e-6),
    "nilpotent": from_matrices(np.eye(3, k=1), [[0], [0], [1]], [[1, 1, 1]], dt=True),
    "one state": from_matrices([[1]], [[1]], [[1]]),
    "stiff": from_matrices([[-1e4, 1], [1, 1e-2]], [[1], [1]], BOTH),
}
STRUCTURED = {
    "an input that reads nothing": from_matrices(CARTS, LOCAL, [[1, 1], [0, 0]], spread=0.05),
    "a state that nobody reads": from_matrices([[1, 0.5], [0.5, -2]], LOCAL, [[1, 0], [1, 0]], spread=0.1),
    "an empty mask": from_matrices(-CARTS, LOCAL, 0 * LOCAL, spread=0.1),
    "overlapping rows": from_matrices(np.ones((3, 3)), np.eye(3), np.tri(3), spread=0.1),
    "A of zero": from_matrices(0 * CARTS, LOCAL, LOCAL),
}


@pytest.mark.parametrize("method", ["auto", "interior"])
@pytest.mark.parametrize("name", CENTRALIZED)
def test_the_lqr_cost_is_reached(name, method):
    case = CENTRALIZED[name]
    K = case.design(settings=cd.Settings(method))
    oracles.check(case, K)
    expected = oracles.cost(case, oracles.lqr(case, case.nominal), case.nominal)
    assert K.cost_bound == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", CENTRALIZED)
def test_with_uncertainty_and_refinement(name):
    case = CENTRALIZED[name]
    move = 0.02 * np.hstack([case.A - bool(case.dt) * np.eye(len(case.A)), 0 * case.B1, -case.B2])
    case = replace(case, kind="box", moves=move[None])
    convex, refined = case.design(), case.design(refine=True)
    oracles.check(case, convex)
    oracles.check(case, refined)
    assert refined.cost_bound <= convex.cost_bound


@pytest.mark.parametrize("name", STRUCTURED)
def test_awkward_masks(name):
    case = STRUCTURED[name]
    K = case.design()
    oracles.check(case, K)
    assert K.cost_bound == pytest.approx(oracles.convex_optimum(case), rel=1e-4)


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("missing", [{"B1": np.zeros((2, 1))}, {"Q": [0, 0]}], ids=["noise", "weight"])
def test_with_no_noise_or_no_weight_on_the_states_it_still_stabilizes(missing, refine):
    case = from_matrices(CARTS, LOCAL, LOCAL, spread=0.1, **missing)
    oracles.check(case, case.design(refine=refine))


def test_a_design_that_is_feasible_only_on_the_boundary():
    # The integrator is alone in its group and has no control, so its entry of the inequality is zero.
    case = from_matrices([[0, 1], [-1, -1]], FORCE, [[0, 1]], B1=FORCE)
    K = case.design()
    oracles.check(case, K)
    assert K.cost_bound == pytest.approx(np.sqrt(3) - 1, rel=1e-3)


def test_duplicate_vertices_change_nothing():
    sys, stack = ct.ss(CARTS, LOCAL, LOCAL, 0), [0.9 * CARTS, 1.1 * CARTS]
    once, often = (cd.decentralized_h2(sys, LOCAL, cd.Polytope(k * stack), Q=1, R=1) for k in (1, 7))
    assert often.cost_bound == pytest.approx(once.cost_bound, rel=1e-9)


@pytest.mark.parametrize("dtype", [int, np.float32])
def test_integer_and_single_precision_arrays(dtype):
    def bound(kind):
        A, identity = np.array([[[1, 1], [1, 2]], [[2, 1], [0, 2]]], kind), np.eye(2, dtype=kind)
        sys = ct.ss(A[0], identity, identity, 0)
        return cd.decentralized_h2(sys, identity, cd.Polytope(A), Q=identity, R=identity).cost_bound

    assert bound(dtype) == pytest.approx(bound(float), rel=1e-9)


@pytest.mark.parametrize("rounding", [[[0, 1e-15], [0, 0]], [[0, 0], [0, -1e-15]]])
def test_weights_that_are_asymmetric_or_indefinite_by_rounding(rounding):
    sys, Q = ct.ss(CARTS, LOCAL, LOCAL, 0), np.ones((2, 2))
    exact, rounded = (cd.decentralized_h2(sys, LOCAL, Q=each, R=1) for each in (Q, Q + rounding))
    assert rounded.cost_bound == pytest.approx(exact.cost_bound, rel=1e-5)


@pytest.mark.parametrize(("pole", "dt"), [(-0.5, 1), (-0.5, 0)])
def test_a_cost_that_falls_to_zero_with_the_gain(pole, dt):
    case = from_matrices([[pole]], [[0, 0]], [[1], [1]], Q=[0], dt=dt)
    case = replace(case, kind="box", moves=np.array([[[0, 0, 0.1, 0]]]))
    K = case.design(refine=True)
    assert K.cost_bound < 1e-6 and K.certificate.verify()


@pytest.mark.parametrize(("hertz", "rate"), [(9000, 250), (30000, 400), (100000, 150)])
def test_resonators_that_are_sampled_fast_and_must_decay(hertz, rate):
    def filtered(load):
        resonators = [[[0, 314.0 * k], [-314.0 * k, 0]] for k in (1, 3, 5)]
        A = scipy.linalg.block_diag([[-150, -1200], [4e4, -4e4 / load]], *resonators)
        A[3::2, 1] = -1
        return ct.ss(A, 1200 * np.eye(8, 1), np.eye(8), 0).sample(1 / hertz)

    loads = [filtered(8), filtered(1e8)]
    K = cd.decentralized_h2(loads[0], np.ones((1, 8)), loads, Q=1, R=1, requirements=cd.DecayRate(rate))
    assert all(abs(K.closed_loop(each).poles()).max() < np.exp(-rate / hertz) for each in loads)


def test_a_design_on_the_boundary_does_not_depend_on_a_small_weight():
    case = from_matrices([[0, 1], [-1, 1]], FORCE, [[0, 1]], B1=FORCE, Q=[1e-12, 1e-12])
    assert case.design().cost_bound == pytest.approx(2, rel=1e-3)


def laplacian(seed, nodes=4):
    links = np.triu(np.random.default_rng(seed).random((nodes, nodes)), 1)
    return np.diag((links + links.T).sum(axis=1)) - links - links.T


def agents(L, period, order):
    """Integrators or masses that are coupled by L, and a gain that reads only their differences."""
    one = np.eye(len(L))
    A, B = (-L, one) if order == 1 else (np.block([[0 * L, one], [-L, -0.1 * L]]), np.vstack([0 * L, one]))
    sys = ct.ss(A, B, np.eye(len(A)), 0)
    return sys.sample(period) if period else sys, np.hstack([0.3 * L] * order)


each_period = pytest.mark.parametrize("period", [0, 0.1, 1e-3, 1e-6])


@each_period
@pytest.mark.parametrize("order", [1, 2])
def test_a_pole_on_the_boundary_gets_no_cost_no_proof_and_no_verdict(period, order):
    for seed in range(6):
        report = cd.analyze(*agents(laplacian(seed), period, order), Q=1, R=1)
        assert report.stable is None and report.nominal_cost == report.cost_bound == np.inf
        assert "within rounding" in str(report.summary())


def test_nor_does_one_that_a_large_gain_leaves_there():
    for seed in range(6):
        B, gain = np.random.default_rng(seed).normal(size=(2, 4, 4))
        report = cd.analyze(ct.ss(1e4 * B @ gain - laplacian(seed), B, np.eye(4), 0), 1e4 * gain, Q=1, R=1)
        assert report.stable is None and report.nominal_cost == np.inf


@each_period
def test_controls_that_cannot_move_the_mean_of_agents_are_told_so(period):
    sys = ct.ss(-laplacian(1), np.diff(np.eye(4)), np.eye(4), 0)
    with pytest.raises(cd.InfeasibleError, match="not stabilizable"):
        cd.decentralized_h2(sys.sample(period) if period else sys, np.ones((3, 4)), Q=1, R=1)


@each_period
@pytest.mark.parametrize("refine", [False, True])
def test_an_optimum_on_the_boundary_is_approached_from_inside(period, refine):
    sys, _ = agents(laplacian(2, 3), period, 1)
    K = cd.decentralized_h2(sys, np.eye(3), Q=0, R=1, refine=refine)
    brisk = cd.analyze(sys, np.eye(3), Q=0, R=1)
    assert K.cost_bound < 1e-3 * brisk.nominal_cost and brisk.centralized_cost == 0
    assert cd.analyze(sys, K, Q=0, R=1).nominal_cost < np.inf


@pytest.mark.parametrize("R", [1e-16, 1e-8, 1, 1e8, 1e16])
@pytest.mark.parametrize("discrete", [False, True])
def test_the_centralized_cost_of_consensus_at_any_price_of_control(discrete, R):
    # Each of the three modes of disagreement is an integrator with a unit weight, and the mean is free.
    sys = ct.ss(discrete * np.eye(4), np.eye(4), np.eye(4), 0, discrete)
    each = (1 + np.sqrt(1 + 4 * R)) / 2 if discrete else np.sqrt(R)
    report = cd.analyze(sys, 0.1 * laplacian(0), Q=np.eye(4) - 1 / 4, R=R)
    assert report.centralized_cost == pytest.approx(3 * each, rel=1e-6)
