"""Sampling, its review, anti-windup, and the C code, which runs compiled where there is a compiler."""

import ctypes
import pickle
import shutil
import subprocess

import control as ct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_lyapunov

import control_decentral as cd
from control_decentral._realize.hold import held
from control_decentral._results.export.anti_windup import tracking_gain
from control_decentral._spec.model import realization

s, MARGINS = cd.s, cd.Margins(9, 50)
LIMITS = {"steam valve": (-0.4, 0.25), "feed": (-np.inf, 0.1)}
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")


def heater(gain=2.0, lag=4.0, dead=0.7):
    return gain * cd.delay(dead) / (lag * s + 1)


@pytest.fixture(scope="module")
def plant():
    rows = [[heater(), 0.4 / (3 * s + 1)], [0.5 / (6 * s + 1), heater(1.5, 2, 0.3)]]
    return cd.block(rows, inputs=list(LIMITS), outputs=["T */ ??/", "int"])


@pytest.fixture(scope="module")
def K(plant):
    return cd.decentralized_h2(plant, np.eye(2), Q=1, R=1, dynamics=cd.PID(filter=0.3), requirements=MARGINS)


def compiled(digital, folder, name="law", outputs=None):
    """Return a function that runs one sample of the whole law, or of one station."""
    digital.to_c(folder / "law")
    flags = "-std=c99 -Wall -Wextra -Wshadow -Wconversion -Werror -pedantic -O2 -shared -fPIC"
    subprocess.run(["cc", *flags.split(), "law.c", "-o", f"{name}.so"], cwd=folder, check=True)
    library, state = ctypes.CDLL(str(folder / f"{name}.so")), ctypes.create_string_buffer(b"\xff" * 4096)
    getattr(library, f"{name}_reset")(state)

    def step(y):
        y, u = np.array(y, float), np.zeros(outputs or digital.noutputs)
        getattr(library, f"{name}_step")(state, *(each.ctypes.data_as(ctypes.c_void_p) for each in (y, u)))
        return u

    return step


@pytest.mark.parametrize("method", ["tustin", "zoh", "foh", "euler", "backward_diff"])
def test_each_method_is_python_controls(K, method):
    digital, z = K.discretize(0.1, method=method), np.exp(0.3j)
    assert np.allclose(digital(z), ct.ss(*ct.ssdata(K)).sample(0.1, method)(z)) and digital(z)[0, 1] == 0
    assert digital.stations[1](z) == pytest.approx(digital(z)[1, 1])


def test_the_held_plant_is_the_models_own_sample(plant):
    G, z = plant * cd.block([[1, 0, 1], [0, 1, 0]]) * cd.delay(0.15) + 0.1, np.exp(0.4j)
    A, B, C, D, blocks, _ = realization(G, "G")
    assert np.allclose(ct.ss(*held(A, B, C, D, blocks.times(np.zeros(0)), 0.25), 0.25)(z), G.sample(0.25)(z))


def test_the_review_is_of_the_sampled_loop(plant, K):
    digital = K.discretize(0.25)
    own = cd.analyze(
        cd.block([[plant.sample(0.25)]]), ct.ss(*ct.ssdata(digital), 0.25), Q=1, R=1, integral_weight=1
    )
    assert digital.review.cost_bound == pytest.approx(own.cost_bound, rel=1e-3)
    assert digital.review.margins == pytest.approx(own.margins, rel=1e-3) and own.margins[0] < 9
    assert digital.review.met == {MARGINS: False} and digital.review.certificate.verify()
    assert K.discretize(5).review.stable is False


@pytest.mark.parametrize("kind", ["box", "vertices", "black box", "model"])
def test_a_few_parameters_are_covered_anew(kind):
    def cart(k=1.0):
        return (cd.ss if kind == "model" else ct.ss)([[0, 1], [-k, -0.1]], [[0], [1]], np.eye(2), 0)

    G = cart(cd.Uncertain("k", 1, (0.5, 1.5))) if kind == "model" else cart()
    ranges = {
        "box": cd.Box(A=[[[0, 0], [0.5, 0]]]),
        "vertices": [cart(0.5), cart(1.5)],
        "black box": cd.Parameters(cart, {"k": (0.5, 1.5)}),
    }.get(kind)
    limit = cd.MaxRMS("x[0]", 1.6)
    options = {"refine": True, "lyapunov": "parameter-dependent", "requirements": limit}
    K = cd.decentralized_h2(G, [[1, 1]], ranges, Q=1, R=1, **options)
    review, variances = K.discretize(0.1).review, []
    for k in np.linspace(0.5, 1.5, 5):
        P = ct.ss([[0, 1], [-k, -0.1]], [[1, 0, 0], [0, 1, 1]], np.eye(2), 0).sample(0.1)
        variances.append(solve_discrete_lyapunov(P.A - P.B[:, 2:] @ K.gain, P.B[:, :2] @ P.B[:, :2].T))
    worst = max(np.trace(W) + (K.gain @ W @ K.gain.T).item() for W in variances)
    assert worst <= review.cost_bound <= 1.011 * worst and review.met == {limit: True}
    assert review.levels[limit] == pytest.approx(
        np.sqrt(max(W[0, 0] for W in variances) / 0.1) / 1.6, rel=1e-3
    )


def test_nothing_is_borrowed_where_a_dead_time_varies():
    G, loose = heater(dead=cd.Uncertain("dead", 0.7, (0.5, 1))), cd.Sensitivity(10)
    K = cd.decentralized_h2(G, [[1]], Q=1, R=1, dynamics=cd.PI(), requirements=[cd.Margins(8, 45), loose])
    review = K.discretize(0.2).review
    assert (review.stable, review.cost_bound) == (None, np.inf) and "Nothing is proved" in review.summary()
    assert review.met == {cd.Margins(8, 45): False, loose: None} and review.worst_parameters == {"dead": 1}


def test_a_discrete_design_keeps_its_period_and_its_bound():
    K = cd.decentralized_h2(ct.ss(1.1, 1, 1, 0, 0.5), [[1]], cd.Box.relative(B2=0.1), Q=1, R=1)
    digital = K.discretize()
    assert digital.dt == 0.5 and digital.D == K.D and digital.review.cost_bound <= K.cost_bound
    with pytest.raises(ValueError, match="but the design is for"):
        K.discretize(0.25)


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 2), st.integers(0, 2))
def test_any_saturated_controller_is_stable(seed, order, controls, integrators):
    rng, integrators = np.random.default_rng(seed), min(integrators, order, controls)
    A, B, C, D = (
        rng.normal(size=shape) for shape in [(order, order), (order, 2), (controls, order), (controls, 2)]
    )
    A[:integrators], units = 0, 10.0 ** rng.uniform(-3, 3, order)
    A = (np.eye(order) + 0.05 * A) * units / units[:, None]
    L = tracking_gain(A, B / units[:, None], C * units, D * (seed % 2))
    assert abs(np.linalg.eigvals(A - L @ (C * units))).max() < 1


def test_a_pi_loop_tracks_its_limit_at_its_integral_time():
    L = tracking_gain(*map(np.atleast_2d, (1.0, 0.01, 3 / 20, 3.0)))
    assert 0.01 / (L.item() * 3 / 20) == pytest.approx(20, rel=0.2)


@needs_compiler
def test_the_compiled_loop_recovers_from_saturation_and_faulty_readings(plant, K, tmp_path):
    digital, P = K.discretize(0.1, limits=LIMITS), plant.sample(0.1)
    step, x, read, sent = compiled(digital, tmp_path), np.zeros(P.nstates), [], []
    for k in range(1500):
        # The first set point is out of reach.
        error = P.C @ x - ([3, 0] if k < 1000 else [0.2, 0.1])
        read.append({500: [np.nan, 1e308], 1100: [-np.inf, np.nan]}.get(k, error))
        sent.append(step(read[-1]))
        x = P.A @ x + P.B @ sent[-1]
    assert sent[999][0] == 0.25 and sent[1010][0] < 0.25 and abs(error).max() < 1e-3
    saturated, state = digital.saturated, np.zeros(digital.nstates)
    station = compiled(digital, tmp_path, "law_steam_valve", 1)
    for y, u in zip(np.array(read), sent, strict=True):
        assert np.allclose(saturated.output(0, state, y), u, atol=1e-10) and station(y[:1]) == u[0]
        state = saturated.dynamics(0, state, y)
    header = (tmp_path / "law.h").read_text()
    assert "Sample time: 0.1," in header and "Margins(" in header and "No guarantee covers" in header


@needs_compiler
@pytest.mark.parametrize("mask", [[[1, 0], [0, 0]], [[1, 1], [1, 1]]])
def test_a_gain_compiles_whatever_it_reads(mask, tmp_path):
    G = ct.ss([[1, 0], [1, -1]], np.eye(2), np.eye(2), 0, inputs=["a b", "a-b"], states=["é\\", "1.x"])
    digital = cd.decentralized_h2(G, mask, Q=1, R=1).discretize(0.01, limits={"a b": (-1, 1)})
    expected = np.clip(digital.D @ [2, 3], [-1, -np.inf], [1, np.inf])
    assert np.array_equal(digital.saturated.output(0, [], np.array([2, 3.0])), expected)
    assert np.allclose(compiled(digital, tmp_path)([2, 3]), expected, rtol=1e-15)


def test_it_is_stored_with_its_limits_and_requirements(K):
    digital = K.discretize(0.25, limits=LIMITS)
    back, y = pickle.loads(pickle.dumps(digital)), np.array([-5.0, 5])
    assert back.review.met == {MARGINS: False} and back.input_labels == digital.input_labels
    assert np.array_equal(*(each.saturated.dynamics(0, np.ones(4), y) for each in (back, digital)))


@pytest.mark.parametrize(
    "arguments, words",
    [
        ({}, "dt is missing"),
        ({"dt": -1}, "dt must be positive"),
        ({"dt": "1"}, "dt must be a sampling period"),
        ({"dt": 1, "method": "tustine"}, "Did you mean 'tustin'"),
        ({"dt": 1, "limits": {"fed": (-1, 1)}}, "Did you mean 'feed'"),
        ({"dt": 1, "limits": {"feed": (20, 80)}}, "deviations"),
        ({"dt": 1, "limits": {"feed": (np.nan, 1)}}, "deviations"),
        ({"dt": 1, "limits": (-1, 1)}, "limits must be a dict"),
    ],
)
def test_bad_arguments_are_named(K, arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        K.discretize(**arguments)


def test_the_path_must_name_c_functions(K, tmp_path):
    with pytest.raises(ValueError, match="path ends in"):
        K.discretize(1).to_c(tmp_path / "law.c")
    assert not list(tmp_path.iterdir())
