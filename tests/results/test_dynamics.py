"""Controllers with states: what they say and draw, and how they join python-control."""

import copy
import re

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import control_decentral as cd

WEIGHTS = {"Q": 1, "R": 1}
LAGS = np.array([[2.0, 5.0], [4.0, 3.0]])
GAINS = np.array([[2.0, 0.5], [0.4, -1.0]])

pytestmark = pytest.mark.usefixtures("drawn_and_closed")


def mixer(dt=0, feedthrough=0.0):
    """Two loops that interact, with a lag in each element."""
    A, B = np.diag(-1 / LAGS.ravel()), np.tile(np.eye(2), (2, 1))
    C = np.kron(np.eye(2), [1, 1]) * (GAINS / LAGS).ravel()
    sys = ct.ss(A, B, C, feedthrough * np.eye(2), inputs=["hot", "cold"], outputs=["heat", "level"])
    return ct.tf(sys.sample(dt) if dt else sys, inputs=sys.input_labels, outputs=sys.output_labels), (
        sys.sample(dt) if dt else sys
    )


def lag(gain, *lags):
    return ct.tf(
        [gain], np.prod(lags) * np.poly([-1 / each for each in lags]), inputs="valve", outputs="level"
    )


def words(result):
    return " ".join(result.summary().split())


def rows(result):
    return [re.split(r"\s{2,}", line.strip()) for line in result.summary().split("\n\n")[1].splitlines()]


def band(ax, k=0):
    """Return the times, and the lower and upper edge of a band."""
    points = ax.collections[k].get_paths()[0].vertices
    times = np.unique(points[:, 0])
    return times, *(np.array([f(points[points[:, 0] == t, 1]) for t in times]) for f in (min, max))


@pytest.fixture(scope="module", params=[0, 0.5])
def pid(request):
    G, sys = mixer(request.param, 0.1 * bool(request.param))
    return sys, cd.decentralized_h2(G, np.eye(2), dynamics=cd.PID(filter=0.7, rolloff=0.3), **WEIGHTS)


@pytest.fixture(scope="module")
def scenarios():
    plants = {"fouled": lag(1.4, 5, 2, 1), "clean": lag(0.8, 4)}
    K = cd.decentralized_h2(lag(1, 5, 1), [[1]], cd.Scenarios(plants), dynamics=cd.PI(weight=0.1), **WEIGHTS)
    return [lag(1, 5, 1), *plants.values()], K


@pytest.fixture(scope="module")
def order():
    masses = cd.plants.two_masses()
    return cd.decentralized_h2(masses.sys, masses.structure, dynamics=cd.Order(2), **masses.options)


def test_the_printed_law_is_the_controller(pid):
    _, K = pid
    assert "u = kp [(1 + Td s / (0.7 s + 1)) / (0.3 s + 1) + 1 / (Ti s)] e" in words(K)
    assert ("1 / s stands for 0.5 / (z - 1)" in words(K)) == bool(K.dt)
    point = np.exp(0.4j) if K.dt else 0.8j
    integral = 0.5 / (point - 1) if K.dt else 1 / point

    def lagged(T):
        return (1 - np.exp(-0.5 / T)) / (point - np.exp(-0.5 / T)) if K.dt else 1 / (T * point + 1)

    assert [row[:2] for row in rows(K)[1:]] == [["hot", "heat"], ["cold", "level"]]
    for k, row in enumerate(rows(K)[1:]):
        kp, Ti, Td, ki, kd = map(float, row[2:])
        law = kp * ((1 + Td * (1 - lagged(0.7)) / 0.7) * lagged(0.3) + integral / Ti)
        assert -K(point)[k, k] == pytest.approx(law, rel=5e-3)
        assert_allclose([ki, kd], [kp / Ti, kp * Td], rtol=2e-3)


def test_the_integrators_share_is_that_of_the_last_outputs(pid):
    closed = pid[1].closed_loop()
    assert closed.output_labels[-2:] == ["hot_heat_integral", "cold_level_integral"]
    solve = ct.dlyap if closed.dt else ct.lyap
    parts = np.diag(closed.C @ solve(closed.A, closed.B @ closed.B.T) @ closed.C.T + closed.D @ closed.D.T)
    share = float(re.search(r"they make (\S+) %", words(pid[1]))[1])
    assert share == pytest.approx(100 * parts[-2:].sum() / parts.sum(), rel=5e-3)


def test_proportional_entries_and_ties_are_told():
    sys = ct.ss([[-1, 0.3], [0.3, -1]], np.eye(2), np.eye(2), 0, states=["a.x", "b.x"], inputs=["f", "g"])
    structure = cd.Structure(np.ones((2, 2)) - [[0, 0], [1, 0]], ties=np.eye(2, dtype=int))
    K = cd.decentralized_h2(sys, structure, dynamics=cd.PI({"f": "a.x", "g": "b.x"}), **WEIGHTS)
    first, cross, second = rows(K)[1:]
    assert (cross[:2], cross[3:], first[2:]) == (["f", "b_x"], ["-", "-"], second[2:])
    for phrase in ("sum of its rows", "A dash is", "2 entries are tied in 1 group"):
        assert phrase in words(K)
    assert K.closed_loop().state_labels[:2] == ["a.x", "b.x"]
    assert copy.deepcopy(K).state_labels == K.state_labels
    assert [each.input_labels for each in K.stations] == [["a_x", "b_x"], ["b_x"]]
    assert K.plot_response(setpoint="a.x", duration=200).lines[0].get_ydata()[-1] == pytest.approx(1)


def test_a_station_is_listed_with_its_poles(order):
    controls, signals, count, direct, poles = rows(order)[1]
    assert (controls, signals, count, direct) == ("force", "sensor", "2", "no")
    listed = [complex(each.replace(" +/- ", "+")) for each in poles.split(", ")]
    assert_allclose(np.sort(listed), np.sort([p for p in order.poles() if p.imag >= 0]), rtol=1e-3)
    assert ("Unstable on its own" in words(order)) == (order.poles().real.max() > 0)
    assert "u = -K" not in words(order)
    frequencies, magnitudes = order.plot().lines[0].get_data()
    assert_allclose(magnitudes, abs(order(1j * frequencies)))
    nominal = order.plot_poles().lines[0].get_xydata() @ [1, 1j]
    assert_allclose(np.sort(nominal), np.sort(order.closed_loop().poles()))


def test_a_station_that_must_be_unstable_is_pointed_out():
    # A pole between two zeros on the positive real axis admits no stable controller.
    K = cd.decentralized_h2(ct.tf([1, -1], [1, -1, -6]), [[1]], dynamics=cd.Order(2), **WEIGHTS)
    assert "Unstable on its own: the station of u[0]" in words(K)


@pytest.mark.parametrize("matrix", "ABCD")
def test_any_changed_matrix_is_warned_of_and_copied(order, matrix):
    K = order.copy()
    getattr(K, matrix)[0, 0] += 1
    assert f"{matrix} was changed" in words(copy.copy(K))
    assert "changed" not in words(order)


def test_the_terms_are_drawn_side_by_side(pid):
    ax = pid[1].plot()
    expected = [f"{pid[1].terms[name][k, k]:.3g}" for name in ("kp", "ki", "kd") for k in range(2)]
    assert [text.get_text() for text in ax.texts] == expected


def test_stations_interconnect_and_sample(pid):
    sys, K = pid
    wired = ct.interconnect([sys, *K.stations], inputs=sys.input_labels, outputs=sys.output_labels)
    assert_allclose(np.poly(wired.A), np.poly(K.closed_loop(sys).A), rtol=1e-5, atol=1e-9)
    for k, station in enumerate([] if K.dt else K.stations):
        sampled = station.sample(0.01, "bilinear")
        assert (sampled.input_labels, sampled.output_labels) == (
            K.input_labels[k : k + 1],
            K.output_labels[k : k + 1],
        )
        assert sampled(np.exp(0.01j)) == pytest.approx(K(1j)[k, k], rel=1e-3)


@pytest.mark.parametrize("states", [0, 1])
def test_copies_keep_what_the_user_set(states, monkeypatch):
    monkeypatch.setitem(ct.config.defaults, "statesp.remove_useless_states", True)
    sys = ct.ss(np.diag([-1, -2]), [[1], [0]], np.eye(2), 0, remove_useless_states=False)
    K = cd.decentralized_h2(sys, [[1, 0]], dynamics=cd.PI() if states else None, **WEIGHTS)
    K.update_names(name="mine", inputs=["p", "q"], outputs=["r"], states=["sum"][:states])
    K.params["site"] = "north"
    for other in (copy.copy(K), copy.deepcopy(K), K.copy("mine")):
        assert (other.name, other.params, other.state_labels) == ("mine", {"site": "north"}, ["sum"][:states])
        (station,) = other.stations
        assert (station.input_labels, station.output_labels, station.nstates) == (["p"], ["r"], states)
        assert other.closed_loop().nstates == 2 + states


def test_set_point_and_load_steps_are_python_controls(pid):
    sys, K = pid
    loop = -sys * ct.ss(K)
    ax = K.plot_response(setpoint="level")
    times = ax.lines[0].get_xdata()
    expected = ct.step_response(ct.feedback(loop, np.eye(2)), times).outputs[:, 1]
    assert_allclose([line.get_ydata() for line in ax.lines[:2]], expected, atol=1e-7)
    assert_allclose(expected[:, -1], [0, 1], atol=0.02)
    assert abs(expected[:, len(times) // 3] - [0, 1]).max() > 1e-3
    assert (ax.get_xlabel(), [each.get_text() for each in ax.get_legend().texts]) == (
        "time",
        ["heat", "level", "set point"],
    )
    for load in (1, "cold"):
        ax = K.plot_response(load, ["heat", "cold"], kind="step", duration=20)
        times = ax.lines[0].get_xdata()
        plant = ct.feedback(sys, K, sign=1)
        expected = [ct.step_response(each, times).outputs[k, 1] for k, each in enumerate([plant, K * plant])]
        assert_allclose([line.get_ydata() for line in ax.lines], expected, atol=1e-7)


def test_scenarios_of_different_orders(scenarios):
    plants, K = scenarios
    times, low, high = band(K.plot_response(setpoint="level"))
    steps = [ct.step_response(ct.feedback(-ct.ss(G) * K, 1), times).outputs for G in plants]
    assert_allclose([low, high], [np.min(steps, axis=0), np.max(steps, axis=0)], atol=1e-7)
    closed = [K.closed_loop(G) for G in plants]
    assert [each.nstates for each in closed] == [3, 4, 2]
    assert all(each.output_labels == closed[0].output_labels for each in closed)
    costs = [np.trace(each.C @ ct.lyap(each.A, each.B @ each.B.T) @ each.C.T) for each in closed]
    assert np.argmax(costs) == 1
    assert f"Worst scenario fouled, with the cost {costs[1]:.6g}" in words(K)


def test_a_sensor_that_varies_and_an_impulse_that_cannot_be_drawn():
    def plant(c):
        return ct.ss(
            -1, [[1, 0, 1]], [[1], [0], [c]], [[0, 0, 0], [0, 0, 1], [0, 1, 0]], outputs=["zx", "zu", "y"]
        )

    K = cd.decentralized_h2(plant(1), [[1]], [plant(0.5), plant(2)], nmeas=1, dynamics=cd.Order(1))
    _, low, high = band(K.plot_response(0, "y"))
    assert (low[0], high[0]) == pytest.approx((0.5, 2))
    assert "not drawn: the impulse itself, in y" in K.plot_response(1, ["zx", "y"]).get_title().replace(
        "'", ""
    )


def test_parameters_are_sampled_within_the_model_and_not_its_hull():
    def plant(angle):
        return ct.ss(
            [[-2 + np.cos(angle), np.sin(angle)], [-np.sin(angle), -2 + np.cos(angle)]],
            [[1], [0]],
            np.eye(2),
            0,
        )

    family = cd.Parameters(plant, {"angle": (0.2, 2.5)})
    K = cd.decentralized_h2(plant(1), [[1, 0]], family, lyapunov="parameter-dependent", Q=1, R=1e4)
    ax = K.plot_poles()
    assert "within the parameter ranges" in ax.get_title()
    assert_allclose(abs(ax.lines[0].get_xydata() @ [1, 1j] + 2), 1, atol=0.02)
    assert (
        "a hull around" in cd.decentralized_h2(plant(1), [[1, 0]], family, **WEIGHTS).plot_poles().get_title()
    )


@pytest.mark.parametrize("dt", [0, 0.2])
def test_the_margins_of_one_loop_are_python_controls(dt):
    G = lag(1, 5, 1).sample(dt) if dt else lag(1, 5, 1)
    K = cd.decentralized_h2(G, [[1]], dynamics=cd.PI(), requirements=cd.Margins(6, 45), **WEIGHTS)
    nominal, lowest, required = K.plot_margins().lines
    frequencies, phases = nominal.get_data()
    expected = ct.disk_margins(-ct.ss(G) * K, frequencies[:-1], returnall=True)[2]
    assert_allclose(phases[:-1][phases[:-1] < 89], expected[phases[:-1] < 89], rtol=1e-6)
    assert lowest.get_ydata()[0] == phases.min() >= required.get_ydata()[0] == pytest.approx(45)


def test_the_review_names_the_scenario_that_breaks_a_limit(scenarios):
    plants, K = scenarios
    members = cd.Scenarios({"fouled": plants[1], "clean": plants[2]})
    report = cd.analyze(plants[0], K, members, requirements=[cd.Margins(20), cd.MaxRMS("valve", 50)])
    heading, margins, rms = rows(report)
    assert heading == ["requirement", "limit", "worst found", "where", "verdict"]
    assert (margins[3:], rms[1], rms[4]) == (["fouled", "BROKEN"], "at most 50", "proved")
    for phrase in (
        "a controller with 1 state",
        "1 of 2 requirements proved",
        "Worst scenario fouled Nominal",
    ):
        assert phrase in words(report)
    assert band(report.plot_margins())[1].min() == pytest.approx(report.margins[1], rel=0.01)
    failing = cd.analyze(plants[0], K, cd.Scenarios({"reversed": -plants[0]}))
    assert "without any margin: 1 of 2 loops" in failing.plot_margins().get_title()


def test_long_names_of_plants_go_under_the_table():
    name = "the feed is cold and the second pump has failed, with both heat exchangers fouled"
    report = cd.analyze(
        lag(1, 2), [[1]], cd.Scenarios({name: lag(3, 2)}), requirements=cd.HinfBound(0.1), **WEIGHTS
    )
    assert rows(report)[1][3] == "(1)"
    assert f"Where (1) {name}" in words(report)
    assert max(map(len, report.summary().splitlines())) <= 100


def test_a_pole_on_the_boundary_is_not_called_unstable():
    report = cd.analyze(ct.ss(0, 1, 1, 0), [[0]], **WEIGHTS)
    assert "a pole on or beyond the stability boundary" in words(report)
    assert "unstable" not in words(report)


def test_a_path_counts_stations_and_states():
    path = cd.sparsity_path(ct.ss(-1, [[1, 0.5]], 1, 0), [[1], [1]], ncon=2, dynamics=cd.PI(), **WEIGHTS)
    title, _, heading, *lines = repr(path).splitlines()
    assert "certified PI controller" in title
    assert heading.split()[:4] == ["index", "links", "stations", "states"]
    assert [line.split()[1:4] for line in lines] == [[str(links), "1", "1"] for links in path.links]
