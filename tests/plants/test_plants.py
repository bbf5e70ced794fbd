import dataclasses
import pickle
import tracemalloc

import control as ct
import numpy as np
import pytest
from generated import described
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse import csgraph, linalg

from control_decentral import decentralized_h2, plants

SCALABLE = [plants.power_network, plants.platoon, plants.mass_spring_chain]


def describe(example):
    return described(example.sys, example.structure, example.uncertainty).task


def corners(task):
    return task.plants.take(np.arange(task.plants.count))


def rates(sys, **values):
    """Return the nonzero derivatives by name, at the given states and inputs."""
    x, u = (
        np.array([values.pop(name, 0.0) for name in each]) for each in (sys.state_labels, sys.input_labels)
    )
    assert not values
    return {name: rate for name, rate in zip(sys.state_labels, sys.A @ x + sys.B @ u, strict=True) if rate}


@pytest.mark.parametrize("build", [plants.ma_example, plants.quadruple_tank, *SCALABLE])
def test_examples_are_valid_and_named(build):
    example = build()
    task = describe(example)
    assert task.plants.count > 1 and example.sys.name == build.__name__ and example.sys.dt == 0
    names = [*example.sys.state_labels, *example.sys.input_labels, *example.sys.output_labels]
    assert len(set(names)) == len(names) and not any("[" in name for name in names)
    with pytest.raises(dataclasses.FrozenInstanceError):
        example.sys = None


@pytest.mark.parametrize("vertices", [2, 16, 512])
def test_ma_vertices(vertices):
    task = describe(plants.ma_example(vertices))
    change = abs(corners(task).A / task.plant.A - 1)
    order = round(np.log2(vertices) ** 0.5)
    assert len(change) == vertices
    assert_allclose(change[:, :order, :order], 0.05)


def test_ma_gain_of_the_paper_has_its_known_worst_cost():
    task, gain = describe(plants.ma_example()), np.array([[0.2913, 1.9626, 0], [0, 0, 3.0040]])
    output = task.plant.C1 - task.plant.D12 @ gain
    gramians = [ct.lyap(A - task.plant.B2 @ gain, task.plant.B1 @ task.plant.B1.T) for A in corners(task).A]
    assert max(np.trace(output @ each @ output.T) for each in gramians) == pytest.approx(8.6355, abs=1e-4)
    assert_array_equal(task.mask, gain != 0)


@pytest.mark.parametrize("minimum_phase, lags", [(True, [62, 90, 23, 30]), (False, [63, 91, 39, 56])])
def test_tank_has_the_published_time_constants_and_phase(minimum_phase, lags):
    task = describe(plants.quadruple_tank(minimum_phase=minimum_phase))
    A, B2 = task.plant.A, task.plant.B2
    assert_allclose(-1 / A.diagonal(), lags, atol=1)
    assert (ct.ss(A, B2, np.eye(2, 4), 0).zeros().real.max() < 0) == minimum_phase
    assert_array_equal(task.mask, B2.T != 0)
    assert_allclose([28, 32, 28, 32] @ A[:, 2:], 0, atol=1e-15)  # no water is lost between tanks
    assert "16 corners" in task.coverage


def test_power_equations():
    sys = plants.power_network(6).sys
    assert rates(sys, angle2=1) == pytest.approx(
        {"frequency1": 4 / 24, "frequency2": -6 / 20, "frequency3": 2 / 16}
    )
    assert rates(sys, frequency5=1) == pytest.approx({"angle5": 1, "frequency5": -0.7 / 24, "valve5": -200})
    assert rates(sys, power2=1) == pytest.approx({"frequency2": 1 / 20, "power2": -2.5})
    assert rates(sys, valve2=1) == pytest.approx({"power2": 2.5, "valve2": -10})
    assert rates(sys, load3=1, setpoint6=1) == pytest.approx({"frequency3": -1 / 16, "valve6": 10})


def test_power_network_defeats_the_cut_down_lqr_gain():
    task = describe(plants.power_network())
    A, B2, C, D = task.plant.A, task.plant.B2, task.plant.C1, task.plant.D12
    gain = ct.lqr(A, B2, C.T @ C, D.T @ D)[0] * task.mask
    assert np.linalg.eigvals(A - B2 @ gain).real.max() < 0
    assert np.linalg.eigvals(corners(task).A - B2 @ gain).real.max() > 1e-4


def test_platoon_equations():
    example = plants.platoon(3, spread=0.25)
    assert rates(example.sys, speed2=1) == {"gap2": -1, "gap3": 1}
    assert rates(example.sys, acceleration1=1) == {"speed1": 1, "acceleration1": -2}
    assert rates(example.sys, gust2=1, command3=1) == {"speed2": 1, "acceleration3": 2}
    A, _, B2, *_ = corners(describe(example))
    assert_array_equal(-A[:, 2::3, 2::3], B2[:, 2::3])  # the lag varies, and the steady-state gain does not
    assert set(B2[:, 2, 0]) == {1.5, 2.5}


def test_mass_spring_chain_has_the_modes_of_a_string():
    task = describe(plants.mass_spring_chain(7))
    modes = 2 * np.sin(np.arange(1, 8) * np.pi / 16)
    for A, stiffness in zip(corners(task).A[[0, -1]], (0.8, 1.2), strict=True):
        assert_allclose(np.sort(np.linalg.eigvals(A).imag)[7:], np.sqrt(stiffness) * modes)
    assert_allclose(task.plant.D12.T @ task.plant.D12, 10 * np.eye(7))


@pytest.mark.parametrize("build", SCALABLE)
def test_size_range_and_groups(build):
    task = describe(build(60, hops=2, groups=3))
    near = abs(np.subtract.outer(range(60), range(60))) <= 2
    assert_array_equal(task.mask, np.repeat(near, task.plant.order // 60, axis=1))
    assert task.plants.count == 8


@pytest.mark.parametrize("build, size, parameters", list(zip(SCALABLE, [2, 1, 1], [1, 1, 2], strict=True)))
def test_smallest_sizes(build, size, parameters):
    assert describe(build(size)).plants.count == 2**parameters
    with pytest.raises(ValueError, match=f"at least {size}"):
        build(size - 1)


@pytest.mark.parametrize("build", [plants.quadruple_tank, *SCALABLE])
def test_spread(build):
    assert describe(build(spread=0)).plants.count == 1
    for spread in (-0.1, 1, np.nan):
        with pytest.raises(ValueError, match="spread"):
            build(spread=spread)
    with pytest.raises(TypeError, match="spread"):
        build(spread="5%")


@pytest.mark.parametrize(
    "build, arguments, error",
    [
        (plants.ma_example, {"vertices": 3}, ValueError),
        (plants.ma_example, {"vertices": 2.0}, TypeError),
        (plants.quadruple_tank, {"spread": 0.5}, ValueError),
        (plants.quadruple_tank, {"minimum_phase": "no"}, TypeError),
        (plants.platoon, {"vehicles": 2.5}, TypeError),
        (plants.platoon, {"hops": -1}, ValueError),
        (plants.power_network, {"groups": 0}, ValueError),
        (plants.power_grid, {"buses": 1}, ValueError),
        (plants.power_grid, {"buses": 10**6}, ValueError),
        (plants.power_grid, {"seed": -1, "buses": 5}, ValueError),
        (plants.wood_berry, {"spread": 1}, ValueError),
        (plants.wood_berry, {"order": 0}, ValueError),
    ],
)
def test_bad_arguments_are_named(build, arguments, error):
    with pytest.raises(error, match=next(iter(arguments))):
        build(**arguments)


def test_the_column_follows_its_equation():
    example = pickle.loads(pickle.dumps(plants.wood_berry()))
    G, s = example.sys, 0.05j
    gains, lags, delays = np.array(
        [[[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]]
    )
    assert_allclose(G(s), gains * np.exp(-delays * s) / (lags * s + 1))
    assert (G.name, G.input_labels, G.output_labels) == ("wood_berry", ["reflux", "steam"], ["top", "bottom"])
    assert example.options == {"Q": 1, "R": 1} and "2 outputs, 2 controls" in repr(example)
    assert example.uncertainty.ranges["k12"] == pytest.approx((-20.79, -17.01))


@pytest.mark.parametrize("spread, singular", [(0.17, False), (0.1706, True)])
def test_where_the_column_can_lose_its_steady_gain(spread, singular):
    k11, k12, k21, k22 = (
        np.abs(ends) for ends in plants.wood_berry(spread=spread).uncertainty.ranges.values()
    )
    assert (k11.min() * k22.min() <= k12.max() * k21.max()) == singular


def test_the_two_masses_follow_their_equations():
    example, s = plants.two_masses(), 0.7j
    pushed, forced = np.array([s**2 + 1, 1]) / (s**2 * (s**2 + 2))
    assert_allclose(example.sys(s), [[pushed, 0, forced], [0, 0, 1], [pushed, 0.1, forced]], atol=1e-14)
    assert dict(example.uncertainty.ranges) == {"k": (0.5, 2)}


def laplacian(example):
    return -example.sys.A[1::2, ::2] / example.sys.B[1::2].diagonal()[:, None]


@pytest.mark.parametrize("buses", [2, 3, 5, 40])
def test_the_grid_follows_the_swing_equation(buses):
    example = plants.power_grid(buses)
    L, A = laplacian(example), example.sys.A
    assert_allclose(L, L.T)
    assert_allclose(L.sum(axis=1), 0, atol=1e-13)
    assert np.linalg.eigvalsh(L)[1] > 1e-3 and (np.triu(L, 1) <= 0).all()
    assert_array_equal(A[::2], np.eye(2 * buses)[1::2])
    assert (A.diagonal()[1::2] < 0).all()
    assert_array_equal(A, plants.power_grid(buses).sys.A)
    assert not np.array_equal(A, plants.power_grid(buses, seed=1).sys.A)


def test_a_design_on_the_grid_holds_when_all_lines_change():
    example = plants.power_grid(6, spread=0.3)
    K = decentralized_h2(example.sys, example.structure, example.uncertainty, **example.options)
    for factor in 0.7, 1.3:
        A = example.sys.A - example.sys.B @ K.gain
        A[1::2, ::2] += (factor - 1) * example.sys.A[1::2, ::2]
        assert 0 < np.trace(ct.lyap(A.T, np.eye(12) + K.gain.T @ K.gain)) <= K.cost_bound


def test_a_large_grid_is_sparse_like_a_real_one_and_wastes_no_memory():
    tracemalloc.start()
    example = plants.power_grid(600)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.25 * 48 * 600**2
    L = sparse.csc_array(laplacian(example))
    strengths = -sparse.triu(L, 1).data
    assert len(strengths) == 870 and strengths.max() > 50 * strengths.min()
    assert csgraph.connected_components(L)[0] == 1
    assert linalg.splu(L + sparse.eye_array(600, format="csc"), "MMD_AT_PLUS_A").L.nnz < 4 * 600


def test_two_areas_swing_against_each_other_undamped_and_within_themselves_faster():
    sys = plants.two_area().sys
    poles, shapes = np.linalg.eig(sys.A)
    swings = np.flatnonzero(poles.imag > 2)
    between, *local = swings[np.argsort(poles.imag[swings])]
    assert 0.5 < poles[between].imag / (2 * np.pi) < 0.7 and abs(poles[between].real) < 0.02
    assert_allclose(poles[local].imag / (2 * np.pi), [1.1, 1.1], rtol=0.05)
    speeds = sys.C[-4:] @ shapes[:, between]
    assert_array_equal(np.sign((speeds / speeds[0]).real), [1, 1, -1, -1])
    # A steady torque on each machine is taken up by the governors' droop, and a little by the loads.
    assert sys.dcgain()[-1, :4].sum() == pytest.approx(1 / 25, rel=0.1)
