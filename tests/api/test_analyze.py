"""`analyze`: what it finds, against scipy, cvxpy and worst cases that are known."""

import control as ct
import numpy as np
import oracles
import pytest
from generated import both_time_bases, each_kind, feasible, few, from_matrices, paper, seeds
from hypothesis import given

import control_decentral as cd

NO_GAIN = np.zeros((1, 2))


def coupled(up, down):
    """It is stable exactly if up * down < 1."""
    return ct.ss([[-1, up], [down, -1]], [[1], [0]], np.eye(2), 0)


@both_time_bases
@each_kind
@few
@given(seeds)
def test_each_figure_agrees_with_scipy(discrete, kind, seed):
    case = feasible(seed, discrete, kind)
    report = case.analyze(case.known)
    worst = np.hstack([report.worst_plant.A, report.worst_plant.B])
    assert report.stable is True and report.certificate.verify()
    assert report.nominal_cost == pytest.approx(oracles.cost(case, case.known, case.nominal))
    assert report.worst_cost == pytest.approx(oracles.cost(case, case.known, worst))
    assert report.centralized_cost == pytest.approx(oracles.cost(case, oracles.lqr(case, worst), worst))
    assert oracles.worst_cost(case, case.known) * (1 - 1e-9) <= report.worst_cost <= report.cost_bound


@both_time_bases
@pytest.mark.parametrize("kind", ["none", "box", "systems"])
def test_the_bound_is_the_lowest_that_a_common_matrix_proves(discrete, kind):
    case = feasible(2, discrete, kind)
    expected = oracles.common_bound(case, case.known)
    assert case.analyze(case.known).cost_bound == pytest.approx(expected, rel=1e-4)


@both_time_bases
@pytest.mark.parametrize("kind", ["box", "systems"])
@few
@given(seeds)
def test_a_parameter_dependent_bound_lies_between_the_worst_cost_and_the_common_one(discrete, kind, seed):
    case = feasible(seed, discrete, kind, states=3)
    report = case.analyze(case.known, lyapunov="parameter-dependent")
    assert oracles.worst_cost(case, case.known) <= report.cost_bound <= case.analyze(case.known).cost_bound
    assert report.worst_cost <= report.cost_bound


def test_the_gain_that_the_paper_prints():
    sys, _, box = paper(512)
    report = cd.analyze(sys, [[0.2913, 1.9626, 0], [0, 0, 3.0040]], box)
    assert report.worst_cost == pytest.approx(8.6355, abs=1e-4)
    assert report.cost_bound == pytest.approx(9.1501, abs=2e-4)


@pytest.mark.parametrize("listed", [False, True])
def test_the_worst_plant_may_lie_inside(listed):
    box = cd.Box(A=[[[0, 0.9], [-0.9, 0]]])
    uncertainty = [coupled(1.8, 0), coupled(0, 1.8)] if listed else box
    report = cd.analyze(coupled(1.8, 0) if listed else coupled(0.9, 0.9), NO_GAIN, uncertainty, Q=[1, 3], R=1)
    costs = [
        np.trace(ct.lyap(coupled(up, 1.8 - up).A, np.eye(2)) * [1, 3]) for up in np.linspace(0, 1.8, 1001)
    ]
    assert 0 < np.argmax(costs) < 1000
    assert report.worst_cost == pytest.approx(max(costs), rel=1e-3)
    assert max(costs) <= report.cost_bound < np.inf


@pytest.mark.parametrize("lyapunov", ["common", "parameter-dependent"])
def test_stable_vertices_do_not_make_a_stable_hull(lyapunov):
    vertices = [coupled(3, 0), coupled(0, 3)]
    report = cd.analyze(vertices[0], NO_GAIN, vertices, Q=1, R=1, lyapunov=lyapunov)
    assert report.stable is False and report.certificate is None
    assert report.nominal_cost < report.worst_cost == report.cost_bound == np.inf
    assert report.worst_plant.poles().real.max() >= 0


def test_a_set_that_is_stable_only_for_constant_parameters_is_undecided_with_a_common_matrix():
    vertices = [ct.ss([[0, 1], [-k, -0.1]], [[0], [1]], np.eye(2), 0) for k in (1, 4)]
    common = cd.analyze(vertices[0], NO_GAIN, vertices, Q=1, R=1)
    assert common.stable is None and common.worst_cost < common.cost_bound == np.inf
    assert cd.analyze(vertices[0], NO_GAIN, vertices, Q=1, R=1, lyapunov="parameter-dependent").stable


@pytest.mark.parametrize(("pole", "dt"), [(0, 0), (0.5, 0), (1, 1), (-1, 1), (-1.5, 1)])
def test_an_unstable_mode_counts_although_noise_and_cost_miss_it(pole, dt):
    case = from_matrices(np.diag([-0.5, pole]), [[1], [0]], [[1, 0]], B1=[[1], [0]], Q=[1, 0], dt=dt)
    report = case.analyze(NO_GAIN)
    assert report.stable is False and report.nominal_cost == np.inf


def test_the_worst_case_of_parameters_is_reported_by_name():
    def cart(mass, friction):
        return ct.ss([[0, 1], [-1 / mass, -friction / mass]], [[0], [1 / mass]], np.eye(2), 0)

    ranges = cd.Parameters(cart, {"mass": (0.8, 1.2), "friction": (0.5, 1.5)})
    report = cd.analyze(cart(1, 1), [[1, 1]], ranges, Q=1, R=1)
    assert report.worst_parameters == pytest.approx({"mass": 1.2, "friction": 0.5})
    np.testing.assert_allclose(report.worst_plant.A, cart(1.2, 0.5).A)
    assert report.worst_cost == pytest.approx(cd.analyze(cart(1.2, 0.5), [[1, 1]], Q=1, R=1).nominal_cost)


def test_a_controller_brings_its_weights_and_is_matched_by_its_labels():
    A, B, states, inputs = np.array([[1, 0.5], [0.2, -2]]), np.diag([1.0, 3]), ["p", "q"], ["a", "b"]
    sys = ct.ss(A, B, np.eye(2), 0, states=states, inputs=inputs)
    mirrored = ct.ss(A[::-1, ::-1], B[::-1, ::-1], np.eye(2), 0, states=states[::-1], inputs=inputs[::-1])
    K = cd.decentralized_h2(sys, np.eye(2), Q=[1, 7], R=[2, 5])
    expected = cd.analyze(sys, K.gain, Q=[1, 7], R=[2, 5]).nominal_cost
    assert cd.analyze(mirrored, K).nominal_cost == pytest.approx(expected)
    assert cd.analyze(sys, K, Q=[2, 14], R=[4, 10]).nominal_cost == pytest.approx(2 * expected)
    with pytest.raises(ValueError, match="designed for the states"):
        cd.analyze(ct.ss(A, B, np.eye(2), 0, inputs=inputs), K)
    with pytest.raises(ValueError, match="gain drives"):
        cd.analyze(ct.ss(A, B, np.eye(2), 0, states=states), K)


def test_a_controllers_own_proof_is_not_tried_on_a_box_with_too_many_corners():
    # The proof holds at all 2^49 corners, so a pass over them would go on to the time limit.
    sys = ct.ss(0.1 - 3 * np.eye(7), np.eye(7), np.eye(7), 0)
    K = cd.decentralized_h2(sys, np.eye(7), Q=1, R=1)
    box = cd.Box(A=list(-0.01 * np.eye(49).reshape(49, 7, 7)))
    assert cd.analyze(sys, K, box, settings=cd.Settings(time_limit=30)).certificate.kind == "relaxation"


def test_the_margins_of_a_black_box_are_searched_for():
    def model(p=0.0):
        """The loop's gain peaks inside the ranges, and the cost, which it does not touch, at their edge."""
        gain = 3 + 3 * np.exp(-((p + 0.45) ** 2) / 0.002)
        A = np.diag([-1, -1, -1, p / 2 - 1]) + np.diag([1, 1, 0], -1)
        return ct.ss(A, np.eye(4)[:, [3, 0]] * [1, gain], np.eye(4)[[3, 2]], 0)

    found = cd.analyze(model(), [[1]], cd.Parameters(model, {"p": (-1, 1)}), nmeas=1).margins
    assert found == pytest.approx(cd.analyze(model(-0.45), [[1]], nmeas=1).margins, rel=0.01)
