"""A Model as the plant, against responses that are written out here."""

import itertools

import control as ct
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov

import control_decentral as cd

s, W = cd.s, np.geomspace(1e-5, 1e3, 40_000)


def process(gain, lag, dead, s=s):
    return gain * (cd.delay(dead) if s is cd.s else np.exp(-dead * s)) / (lag * s + 1)


def loop_cost(K, *values, unit=1.0):
    """The cost of a PI or PID loop with Q = R = 1, by quadrature."""
    w = W / unit
    G, C = process(*values, 1j * w), K(1j * w)
    density = abs(G / (1 - G * C)) ** 2 * (1 + w**-2 + abs(C) ** 2)
    return (np.trapezoid(density, w) + density[0] * w[0] + density[-1] * w[-1]) / np.pi


@pytest.mark.parametrize("unit", [1e-3, 1e4])
def test_the_bound_is_tight_for_the_true_delay_in_any_unit_of_time(unit):
    ranges = {"gain": (1.5, 2.5), "lag": (4 * unit, 6 * unit), "dead": (2 * unit, 3 * unit)}
    G = process(*(cd.Uncertain(name, ends[0], ends) for name, ends in ranges.items()))
    K = cd.decentralized_h2(G, [[1]], Q=1, R=1, dynamics=cd.PI())
    worst = max(loop_cost(K, *corner, unit=unit) for corner in itertools.product(*ranges.values()))
    assert 0.9995 * worst <= K.cost_bound <= 1.012 * worst


def test_the_search_does_not_exploit_its_approximants():
    K = cd.decentralized_h2(process(1, 20, 10), [[1]], Q=1, R=1e-6, dynamics=cd.PID(filter=0.05))
    G = process(1, 20, 10, 1j * W)
    phase = np.unwrap(np.angle((1 - G * K(1j * W)) * 1j * W / (1j * W + 1)))
    assert abs(phase[-1] - phase[0]) < 1 and K.certificate.verify()


@pytest.mark.parametrize("share, met", [(1.01, True), (0.999, False)])
def test_two_paths_with_nearly_one_dead_time_are_judged_rightly(share, met):
    G = cd.block(
        [[(cd.delay(1) + cd.delay(1.1)) / (s + 1), 1 / (s + 1)], [0, 1 / (s + 1)]], outputs=["z", "y"]
    )
    cost = 1 + np.exp(-0.1)
    limit = cd.MaxRMS("z", share * cost**0.5)
    report = cd.analyze(G, [[0.0]], nmeas=1, requirements=limit)
    assert report.worst_cost == pytest.approx(cost, rel=1e-5) and report.met == {limit: met}


def test_noise_that_the_gain_cancels_breaks_no_limit():
    lag, late = 1 / (s + 1), process(1, 1, 1)
    G = cd.block([[lag, 0, late], [lag, 1, late], [0, 1, 0]], inputs=["w", "noise", "u"])
    limit = cd.MaxRMS("u", 10)
    assert cd.analyze(G, [[0.5, -0.5]], nmeas=2, requirements=limit).met[limit] is not False


def spring(k, mass=1.0):
    return [[0, 1], [-k / mass, -0.1 / mass]], [[0], [1 / mass]]


@pytest.mark.parametrize("heaviest", [1.0, 1.5])
def test_a_state_space_model_is_fed_back_by_its_states(heaviest):
    k, mass = cd.Uncertain("k", 1, (0.5, 2)), cd.Uncertain("mass", 1, (1, heaviest))
    G = cd.ss(*spring(k, mass), np.eye(2), 0, states=["x", "v"], inputs=["force"])
    K = cd.decentralized_h2(G, {"force": ["v"]}, Q=1, R=1, requirements=cd.Damping(0.3))
    costs = {}
    for corner in itertools.product((0.5, 2), (1, heaviest)):
        A, B = map(np.array, spring(*corner))
        closed = A - B @ K.gain
        assert -np.cos(np.angle(np.linalg.eigvals(closed))).max() >= 0.3
        costs[corner] = np.trace(
            solve_continuous_lyapunov(closed, -np.eye(2)) @ (np.eye(2) + K.gain.T @ K.gain)
        )
    report = cd.analyze(G, K)
    assert max(costs.values()) <= K.cost_bound <= 1.011 * max(costs.values())
    assert report.worst_cost == pytest.approx(max(costs.values()))
    assert report.worst_parameters["k"] == max(costs, key=costs.get)[0]
    assert np.allclose(K.closed_loop().A, np.array(spring(1)[0]) - np.array(spring(1)[1]) @ K.gain)


def test_each_scenario_has_its_own_parameters():
    fouled = process(cd.Uncertain("gain", 1, (0.5, 3)), 5, 2)
    others = cd.Scenarios({"fouled": fouled, "clean": ct.tf(1, [2, 1])})
    K = cd.decentralized_h2(process(1, 5, 1), [[1]], others, Q=1, R=1, dynamics=cd.PI())
    report = cd.analyze(process(1, 5, 1), K, others)
    worst = max(loop_cost(K, gain, 5, 2) for gain in (0.5, 3))
    assert report.worst_cost == pytest.approx(worst, rel=1e-3) and K.cost_bound <= 1.011 * worst
    assert report.worst_parameters.keys() == {"fouled", "gain"} and "fouled" in K.summary()


@pytest.mark.parametrize("dead", [0, 1])
@pytest.mark.parametrize("gain, stable", [(0.5, True), (-1.5, False)])
def test_a_biproper_plant_is_analysed_with_an_infinite_cost(dead, gain, stable):
    G = ct.tf([0.5, 1], [1, 1])
    report = cd.analyze(cd.delay(dead) * G if dead else G, [[gain]], Q=1, R=1, requirements=cd.Margins(1))
    assert (report.stable, report.cost_bound) == (stable, np.inf) and report.met == {cd.Margins(1): stable}
    assert ("reaches z directly" in report.summary()) == stable
    assert not stable or report.certificate.verify()


@pytest.mark.parametrize(
    "G, options, error, words",
    [
        (process(1, 2, 1), {"lyapunov": "common"}, ValueError, "Box"),
        (process(1, 2, 1), {"uncertainty": cd.Box.relative(A=0.1)}, TypeError, "own set"),
        (process(1, 2, 1), {"requirements": cd.Damping(0.3)}, ValueError, "DecayRate"),
        (process(1, 2, 1), {"requirements": cd.MaxFrequency(3)}, ValueError, "DecayRate"),
        (process(cd.Tunable("free", 1), 2, 1), {}, ValueError, "free"),
        (cd.delay(1) * (s + 2) / (s + 1), {}, ValueError, "feedthrough"),
    ],
)
def test_what_a_model_cannot_take_is_refused(G, options, error, words):
    with pytest.raises(error, match=words):
        cd.decentralized_h2(G, [[1]], Q=1, R=1, **options)


def test_margins_hold_where_a_fast_loop_sees_another_loops_long_dead_time():
    """The peak lies where the dead time has turned many times, which no affordable approximant follows."""
    gains, lags, deads = np.array([[[1, 0.9], [0.9, 1]], [[3, 3], [3, 1]], [[10, 20], [15, 0]]])
    G = cd.block(
        [
            [process(*each) for each in zip(*rows, strict=True)]
            for rows in zip(gains, lags, deads, strict=True)
        ]
    )
    limit = cd.Sensitivity(1.5)
    K = cd.decentralized_h2(G, np.eye(2), Q=1, R=1, dynamics=cd.PID(filter=0.5), requirements=limit)
    L = process(gains, lags, deads, 1j * W[:, None, None]) @ K(1j * W).transpose(2, 0, 1)
    assert 1.495 < np.linalg.norm(np.linalg.inv(np.eye(2) - L), 2, axis=(1, 2)).max() <= 1.5
