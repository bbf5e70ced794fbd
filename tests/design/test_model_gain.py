"""Controllers with dead times or derivatives, and Padé plants, against frequency responses by hand."""

import pickle
import warnings

import control as ct
import numpy as np
import pytest

import control_decentral as cd
from control_decentral import block, delay, s

z = ct.tf("s")
W = np.geomspace(1e-4, 1e3, 60_000)
X = 1j * W
PID = -(0.5 + 0.3 / z + 0.4 * z)
SMITH = -(2 + 1 / s).feedback((1 - delay(2)) / (2 * s + 1))
SMITH_AT = -(2 + 1 / X) / (1 + (2 + 1 / X) * (1 - np.exp(-2 * X)) / (2 * X + 1))


def cost(G, K, weight=0):
    y = G / (1 - G * K)
    return np.trapezoid(abs(y) ** 2 * (1 + abs(K) ** 2 + weight / W**2), W) / np.pi


def reopened(report):
    again = pickle.loads(pickle.dumps(report))
    assert again.summary() == report.summary() and again.certificate.verify()
    return again


def test_an_ideal_pid_has_the_peaks_and_the_cost_of_its_frequency_response():
    G, K = np.exp(-X / 2) / (X + 1) ** 2, PID(X)
    S, limit = 1 / (1 - G * K), 2 * z / (z + 0.1)
    peaks = {
        cd.Sensitivity(1.5): abs(S).max() / 1.5,
        cd.Sensitivity(limit): abs(S / limit(X)).max(),
        cd.MaxGain("y", "y", 0.9): abs(1 - S).max() / 0.9,
        cd.MaxGain("u", "y", 2): abs(G * S).max() / 2,
        cd.Margins(phase_deg=90): 2 * abs(S - 0.5).max(),
    }
    plant = block([[delay(0.5) / (s + 1) ** 2]], inputs="u", outputs="y")
    report = reopened(cd.analyze(plant, PID, Q=1, R=1, integral_weight=2, requirements=list(peaks)))
    assert list(report.levels.values()) == pytest.approx(list(peaks.values()), rel=1e-3)
    assert list(report.met.values()) == [level < 1 for level in peaks.values()]
    assert report.worst_cost == pytest.approx(cost(G, K, 2), rel=1e-3)
    assert report.worst_cost <= report.cost_bound <= 1.02 * report.worst_cost
    assert report.margins[1] == pytest.approx(np.degrees(2 * np.arctan(0.5 / abs(S - 0.5).max())), rel=1e-3)


def lag(pole, gain):
    return ct.ss(-pole, gain, 1, 0)


KINDS = {
    "model": (cd.Uncertain("gain", 0.5, (0.4, 0.6)) / (s + 0.5), None),
    "box": (lag(0.5, 0.5), cd.Box(B2=[[[0.1]]])),
    "list": (lag(0.5, 0.5), [lag(0.5, 0.4), lag(0.5, 0.6)]),
    "scenarios": (0.5 / (z + 0.5), cd.Scenarios([0.4 / (z + 0.5), 0.6 / (z + 0.5)])),
    "black box": (0.5 / (z + 0.5), cd.Parameters(lambda a: a**2 / (z + 0.5), {"a": (0.4**0.5, 0.6**0.5)})),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_predictor_on_every_kind_of_set(kind):
    report = reopened(cd.analyze(KINDS[kind][0], SMITH, KINDS[kind][1], Q=1, R=1))
    # The noise of a StateSpace enters its state, and not its input, so there the lowest gain is the worst.
    gain, noise = (0.4, 1) if kind in ("box", "list") else (0.6, 0.6)
    expected = cost(gain / (X + 0.5), SMITH_AT) * (noise / gain) ** 2
    assert report.worst_cost == pytest.approx(expected, rel=2e-3)
    assert report.cost_bound <= 1.03 * report.worst_cost
    assert report.worst_plant(1j) == pytest.approx(gain / (1j + 0.5))


@pytest.mark.parametrize("kind", ["list", "black box"])
def test_a_derivative_against_a_gain_that_varies(kind):
    """With the wrong sign, it ends the loop's stability at 1 / 0.6."""
    for kd, stable in [(1.6, True), (1.7, False)]:
        report = cd.analyze(KINDS[kind][0], kd * s - 1, KINDS[kind][1], Q=1, R=1)
        assert report.stable is stable and report.cost_bound == np.inf


def test_a_lost_station_takes_its_predictor_along():
    G = block([[delay(2), 0.2], [0.1, delay(2)]]) / (2 * s + 1)
    report = cd.analyze(G, block([[SMITH, 0], [0, SMITH]]), Q=1, R=1, requirements=cd.Integrity())
    assert report.stable and report.met == {cd.Integrity(): True}


def test_a_derivative_of_noise_leaves_stability_to_be_decided():
    G = ct.ss(-1, [[1, 0, 1]], 1, [[0, 1, 0]])
    report = cd.analyze(G, PID, Q=1, R=1, nmeas=1, requirements=cd.Margins(3))
    assert report.stable and report.cost_bound == np.inf and report.met == {cd.Margins(3): True}


@pytest.mark.parametrize(
    "G, K, options, message",
    [
        ((z + 2) / (z + 1), PID, {}, "so is the loop's gain"),
        (1 / (z + 1), PID, {"requirements": cd.MaxGain("y[0]", "u[0]", 5)}, "without bound"),
        (1 / (z + 1), cd.Uncertain("k", 1, percent=5) * SMITH, {}, "Uncertain 'k'"),
        (1 / (z + 1), (1 - delay(1)) / s, {}, "gain has an unstable or marginal pole at 0"),
        (ct.tf(1, [1, -0.5], 1), SMITH, {}, "time base"),
    ],
)
def test_what_cannot_be_analysed_is_refused(G, K, options, message):
    with pytest.raises(ValueError, match=message):
        cd.analyze(G, K, Q=1, R=1, **options)


def test_a_pade_plant_says_so_and_warns_where_the_true_delay_breaks_it():
    """An integrator takes gains up to pi / 2 behind a delay of 1, and up to 2 behind its approximant."""
    G = cd.with_delays(1 / z, 1, order=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "Padé" in reopened(cd.analyze(G, [[1.5]], Q=1, R=1)).certificate.guarantee
        assert "Padé" not in cd.analyze(1 * G, [[1.8]], Q=1, R=1).certificate.guarantee
    with pytest.warns(UserWarning, match="nominal plant is unstable.*order=None") as caught:
        assert "order=None" in cd.analyze(G, [[1.8]], Q=1, R=1).summary()
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="nominal plant is unstable"):
        assert cd.analyze(G, -1.9 - 0.1 * z, Q=1, R=1).stable
    with pytest.warns(UserWarning, match="slow.* is unstable"):
        cd.analyze(G, [[1.2]], cd.Scenarios({"slow": cd.with_delays(1 / z, 1.4, order=1)}), Q=1, R=1)
    with pytest.warns(UserWarning, match=r"breaks Margins"):
        K = cd.decentralized_h2(G, [[1]], Q=1, R=1e-3, refine=True, requirements=cd.Margins(12))
    assert "Padé" in K.certificate.guarantee and "order=None" in K.summary()
