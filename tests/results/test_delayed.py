"""Results for plants with true dead times."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
from lfts import delayed_integrator, lft_of

import control_decentral as cd
from control_decentral._loop.lft import Delay
from control_decentral._results.plots.delayed import delayed_response

s = cd.s


@pytest.fixture(scope="module")
def tank():
    gain, dead = cd.Uncertain("gain", 2, percent=10), cd.Uncertain("dead", 3, (2, 3.5))
    G = cd.block([[gain * cd.delay(dead) / (9 * s + 1)]], inputs=["valve"], outputs=["level"])
    return G, cd.decentralized_h2(G, [[1]], Q=1, R=1, dynamics=cd.PI(), requirements=cd.Margins(4, 25))


def test_the_step_response_follows_the_method_of_steps():
    times, outputs = delayed_response([delayed_integrator(0.7)], True, 2.9)
    late, later = np.maximum(times - 1, 0), np.maximum(times - 2, 0)
    assert np.allclose(outputs[:, 0, 0], times - 0.7 * late**2 / 2 + 0.49 * later**3 / 6, atol=1e-6)


@pytest.mark.parametrize("time", [0.0, 1e-5, 0.5, 1.2345, 9.0])
def test_a_delayed_step_arrives_on_time(time):
    times, outputs = delayed_response(
        [lft_of([[-1, 1, 0], [0, 0, 1], [1, 0, 0]], 1, (), [Delay(time)])], True, 3
    )
    assert np.allclose(outputs[:, 0, 0], 1 - np.exp(-np.maximum(times - time, 0)), atol=1e-3)
    assert not outputs[times < time - 1e-9].any()


def test_nothing_is_plotted_before_the_shortest_dead_time(tank):
    ax = tank[1].plot_response("valve", "level", kind="step")
    times, level = ax.lines[0].get_data()
    assert not level[times < 2.9].any() and level[times > 3.2].max() > 0.3
    assert "Padé" in tank[1].plot_poles().get_title()
    plt.close("all")


def test_the_closed_loop_is_a_model_with_the_plants_parameters(tank):
    (G, K), z = tank, 0.3j
    loop, other = K.closed_loop(), G.at(gain=2.1, dead=2.5)
    assert loop.ranges == G.ranges and loop.output_labels[:2] == ["level", "valve"]
    expected = other(z) / (1 - other(z) * K(z))
    assert loop.at(gain=2.1, dead=2.5)[0, 0](z) == pytest.approx(expected)
    assert K.closed_loop(other)[0, 0](z) == pytest.approx(expected)


def test_results_keep_their_dead_times_when_stored(tank):
    G, K = tank
    back, report = pickle.loads(pickle.dumps((K, cd.analyze(G, K))))
    assert back.certificate.kind == "frequency" and back.certificate.verify() and report.certificate.verify()
    assert "true dead times" in back.certificate.guarantee and back.summary() == K.summary()
    assert report.worst_parameters == {"gain": pytest.approx(2.2), "dead": 3.5}
    assert report.worst_plant(0.4j) == pytest.approx(G.at(gain=2.2, dead=3.5)(0.4j))
