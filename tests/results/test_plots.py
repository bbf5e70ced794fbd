"""Each plot draws the right numbers."""

import control as ct
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.contour import ContourSet
from numpy.testing import assert_allclose, assert_array_equal

import control_decentral as cd

WEIGHTS = {"Q": 1, "R": 1}

pytestmark = pytest.mark.usefixtures("drawn_and_closed")


def spring(dt, stiffness=1.0):
    A, B = np.array([[0, 1], [-stiffness, -0.2]]), np.array([[0, 0.3, 0], [1, 0, 1]])
    step = 0.2 if dt else 0
    A, B = (np.eye(2) + step * A, step * B) if dt else (A, B)
    D = [[0.5 * bool(dt), 0, 0], [0, 0, 0], [0, 0, 1]]
    names = {"states": ["x", "v"], "inputs": ["push", "slip", "force"], "outputs": ["zx", "zv", "zu"]}
    return ct.ss(A, B, np.eye(3, 2), D, dt=dt, **names)


def design(dt=0, **options):
    return cd.decentralized_h2(spring(dt), [[1, 1]], [spring(dt, 0.7), spring(dt, 1.3)], **options)


def line(ax, label):
    (found,) = (each for each in ax.lines if each.get_label().startswith(label))
    return found


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_every_plot_takes_and_returns_axes():
    K = design()
    path = cd.sparsity_path(spring(0), [[1, 1]])
    for plot in (
        K.plot,
        K.plot_poles,
        K.plot_response,
        K.plot_margins,
        K.plot_network,
        cd.analyze(spring(0), K).plot_margins,
        K.solution.plot,
        cd.analyze(spring(0), K).plot,
        cd.Structure([[1, 0]]).plot,
        path.plot,
    ):
        ax, before = plt.subplots()[1], len(plt.get_fignums())
        assert plot(ax=ax) is ax
        assert ax.has_data()
        with pytest.raises(TypeError, match="ax must be one matplotlib Axes"):
            plot(ax=ax.figure)
        assert len(plt.get_fignums()) == before
        assert plot().figure is not ax.figure
        plt.close(ax.figure)
    assert_array_equal(path.plot().lines[0].get_data(), [path.links, path.cost_bounds])


def test_a_forbidden_entry_differs_from_a_small_one():
    sys = ct.ss(-np.eye(2), np.eye(2), np.eye(2), 0, states=["$a^$", "_b"], inputs=["f", "g"])
    K = cd.decentralized_h2(sys, [[1, 1], [0, 1]], **WEIGHTS)
    ax = K.plot()
    values = ax.images[0].get_array()
    assert_array_equal(values.mask, [[0, 0], [1, 0]])
    assert_array_equal(values.filled(0), K.gain)
    colours = ax.images[0].to_rgba(values)
    assert abs(K.gain[0, 1]) < 1e-3
    assert (colours[0, 1, :3] - colours[1, 0, :3] > 0.2).all()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["f", "g"]
    assert legend(K.plot_response(signals=["$a^$", "_b"])) == [r"\$a^\$", "_b"]


def test_a_large_structure_loses_no_entry():
    mask = np.eye(1000, 2000, dtype=bool)
    mask[3, 1999] = True
    ax = cd.Structure(mask).plot()
    shown = ~ax.images[0].get_array().mask
    assert max(shown.shape) <= 120
    assert shown.any(axis=1).all()
    assert np.flatnonzero(shown[:, -1]).tolist() == [0]
    assert len(ax.get_xticks()) <= 24


@pytest.mark.parametrize("dt", [0, 0.2])
def test_poles_lie_in_the_shaded_region(dt):
    K = design(dt, requirements=[cd.DecayRate(0.5), cd.HinfBound(50)])
    ax = K.plot_poles()
    nominal, sampled = (line(ax, label).get_xydata() @ [1, 1j] for label in ("nominal", "sampled"))
    assert_allclose(np.sort(nominal), np.sort(K.closed_loop().poles()))
    for pole in K.closed_loop(spring(dt, 1.3)).poles():
        assert abs(sampled - pole).min() < 1e-9
    (region,) = (each.get_paths()[0] for each in ax.collections if isinstance(each, ContourSet))
    assert region.contains_points(np.c_[sampled.real, sampled.imag]).all()
    assert region.vertices[:, 0].max() == pytest.approx(np.exp(-0.5 * dt) if dt else -0.5, abs=0.005)
    boundary = line(ax, "stability").get_xydata()
    assert_allclose(np.hypot(*boundary.T) if dt else boundary[:, 0], bool(dt))
    assert "required region" not in legend(design(dt, requirements=cd.HinfBound(50)).plot_poles())


def test_the_view_suits_stiff_and_finely_sampled_loops():
    stiff = cd.decentralized_h2(ct.ss(np.diag([-0.01, -1e3]), [[0], [1]], np.eye(2), 0), [[0, 1]], **WEIGHTS)
    assert stiff.plot_poles().get_xscale() == "symlog"
    fine = cd.decentralized_h2(spring(0).sample(1e-4), [[1, 1]])
    assert 0.999 < fine.plot_poles().get_xlim()[0] < fine.closed_loop().poles().real.min()
    assert 3 < fine.plot_response().get_xlim()[1] < 30


@pytest.mark.parametrize("dt", [0, True, 0.2])
@pytest.mark.parametrize(("kind", "simulate"), [("impulse", ct.impulse_response), ("step", ct.step_response)])
def test_the_response_is_python_controls_and_the_band_holds_the_vertices(dt, kind, simulate):
    K = design(dt)
    ax = K.plot_response("push", ["zx", "v", "force"], kind=kind, duration=12)
    times = ax.lines[0].get_xdata()
    assert times[-1] == pytest.approx(12)
    nominal = simulate(K.closed_loop(), times)
    expected = [nominal.outputs[0, 0], nominal.states[1, 0], -K.gain[0] @ nominal.states[:, 0]]
    assert_allclose([each.get_ydata() for each in ax.lines], expected, atol=1e-9)
    band = ax.collections[0].get_paths()[0].vertices
    for stiffness in (0.7, 1.3):
        end = simulate(K.closed_loop(spring(dt, stiffness)), times).outputs[0, 0, -1]
        edges = band[band[:, 0] == times[-1], 1]
        assert edges.min() - 1e-9 <= end <= edges.max() + 1e-9
    assert "sampled plants" in ax.get_title()


def test_the_default_duration_ignores_a_slow_mode_that_does_not_show():
    K = cd.decentralized_h2(ct.ss(np.diag([-1, -1e-4]), [[1], [0]], np.eye(2), 0), [[1, 0]], **WEIGHTS)
    assert 2 < K.plot_response(0, "x[0]").get_xlim()[1] < 10
    assert K.plot_response(1, "x[1]").get_xlim()[1] > 3e4
    assert not K.plot_response(1, "x[0]").lines[0].get_ydata().any()


def test_a_deadbeat_loop():
    K = cd.decentralized_h2(ct.ss(0, 1, 1, 0, dt=True), [[1]], **WEIGHTS)
    assert_allclose(K.plot_response().lines[0].get_ydata()[:4], [0, 1, 0, 0], atol=1e-6)
    assert K.plot_poles().get_xlim()[0] < -1


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"disturbance": "psuh"}, ValueError, "disturbance is 'psuh'.*Did you mean 'push'"),
        ({"disturbance": 2}, ValueError, "disturbance is 2"),
        ({"disturbance": 0.5}, TypeError, "disturbance"),
        ({"signals": ["x", "froce"]}, ValueError, "signals names 'froce'.*Did you mean 'force'"),
        ({"signals": []}, ValueError, "signals is empty"),
        ({"signals": 1}, TypeError, "signals must be"),
        ({"kind": "ramp"}, ValueError, "kind must be"),
        ({"setpoint": "zx"}, ValueError, "setpoint is 'zx', which the controller does not read"),
        ({"setpoint": 0}, TypeError, "setpoint must be the name"),
        ({"setpoint": "x", "disturbance": "slip"}, ValueError, "disturbance and setpoint"),
        ({"duration": "long"}, TypeError, "duration must be"),
        ({"duration": np.nan}, ValueError, "duration must be"),
    ],
)
def test_bad_arguments_are_refused_before_a_figure_opens(arguments, error, message):
    with pytest.raises(error, match=message):
        design().plot_response(**arguments)
    assert not plt.get_fignums()


def test_a_box_of_2_to_the_130_corners_is_sampled():
    sys = ct.ss(0.05 - np.eye(10), np.ones((10, 3)), np.eye(10), 0)
    box = cd.Box.relative(A=0.05, B2=0.05)
    K = cd.decentralized_h2(sys, np.eye(3, 10), box, **WEIGHTS)
    assert "2^130" in K.certificate.guarantee
    assert len(line(K.plot_poles(), "sampled").get_xdata()) == 200 * 10
    assert len(K.plot_response().lines) == 4


def test_the_analysis_plot_shows_the_samples_under_the_bound():
    report = cd.analyze(spring(0), design(), [spring(0, 0.7), spring(0, 1.3)])
    ax = report.plot()
    assert line(ax, "guaranteed").get_ydata()[0] == report.cost_bound < ax.get_ylim()[1]
    assert line(ax, "vertices").get_ydata().max() == pytest.approx(report.worst_cost)
    assert line(ax, "interior").get_ydata().max() <= report.cost_bound


@pytest.mark.parametrize(("gain", "share"), [(1.0, 0.5), (0.0, 1.0)])
def test_the_analysis_plot_shades_the_unstable_share(gain, share):
    ax = cd.analyze(ct.ss(1, 1, 1, 0), [[gain]], cd.Box.relative(A=0.5), **WEIGHTS).plot()
    assert ax.patches[0].get_width() == pytest.approx(100 * share, abs=10)
    assert "not stable" in ax.get_title()
    assert not any("guaranteed" in text for text in legend(ax))


def test_the_analysis_plot_of_an_uncertified_loop_has_no_bound():
    first, second = (ct.ss([[-0.1, a], [-b, -0.1]], [[0], [1]], np.eye(2), 0) for a, b in ((1, 4), (4, 1)))
    ax = cd.analyze(first, [[0, 0]], [second], **WEIGHTS).plot()
    assert "neither" in ax.get_title()
    assert not any("guaranteed" in text or "not stable" in text for text in legend(ax))


def test_a_measurement_can_be_plotted():
    sensed = ct.ss([[-1, 1], [0, -2]], np.ones((2, 2)), [[0, 3]], 0, states=["x", "v"], outputs=["sensor"])
    K = cd.decentralized_h2(sensed, [[1]], nmeas=1, **WEIGHTS)
    state, measured = K.plot_response(signals=["v", "sensor"]).lines
    assert_allclose(measured.get_ydata(), 3 * state.get_ydata())


def test_a_position_in_a_box_is_not_passed_off_as_an_entry():
    K = design()
    assert "positions in the box" in cd.analyze(spring(0), K, cd.Box.relative(B2=0.1)).summary()
    assert "positions in the box" not in cd.analyze(spring(0), K, [spring(0, 0.7)]).summary()
