"""Gains on the graph, and plots of loops that are too large for dense matrices."""

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import pdist, squareform

import control_decentral as cd
from control_decentral._results.plots import poles as plot_poles
from control_decentral._results.plots import simulation
from control_decentral._results.plots.placement import placed

pytestmark = pytest.mark.usefixtures("drawn_and_closed")


@pytest.fixture(scope="module")
def grid():
    example = cd.plants.power_grid(12)
    return example.sys, cd.decentralized_h2(example.sys, example.structure, **example.options)


@pytest.fixture(scope="module", params=[0, 0.1])
def chain(request):
    """A sparse loop of 200 states, whose masses differ so that its poles lie apart."""
    example, dt = cd.plants.mass_spring_chain(100), request.param
    A, B = example.sys.A - np.diag(np.geomspace(0.1, 5, 200)), example.sys.B
    sys = ct.ss(np.eye(200) + dt * A, dt * B, np.eye(200), 0, dt) if dt else ct.ss(A, B, np.eye(200), 0)
    return cd.decentralized_h2(sys, example.structure.mask, Q=1, R=1)


def pairs(collection):
    return {tuple(sorted(segment[:, 0].astype(int))) for segment in collection.get_segments()}


def test_the_edges_are_the_grids_lines_and_the_colours_its_gains(grid):
    sys, K = grid
    places = np.column_stack([np.arange(12), np.arange(12) ** 2])
    for positions in (places, dict(zip(K.output_labels, places, strict=True))):
        lines, dots = K.plot_network(positions).collections
        assert pairs(lines) == set(zip(*np.triu(sys.A[1::2, ::2], 1).nonzero(), strict=True))
        buses = dots.get_offsets()[:, 0].astype(int)
        assert_array_equal(dots.get_array(), abs(K.gain).max(axis=1)[buses])


def test_a_signal_that_is_shared_is_no_coupling():
    sys = ct.ss([[-1, 1, 0], [0, -1, 0], [0, 0, -1]], np.eye(3), np.eye(3), 0)
    K = cd.decentralized_h2(sys, [[1, 0, 1], [0, 1, 0], [0, 0, 1]], Q=1, R=1)
    coupling, shared, _ = K.plot_network([[0, 0], [1, 1], [2, 0]]).collections
    assert (pairs(coupling), pairs(shared)) == ({(0, 1)}, {(0, 2)})


@pytest.mark.parametrize(
    ("positions", "message"),
    [
        (np.zeros((3, 2)), "each of 12 stations"),
        ({"power1": (0, 0)}, "positions lacks"),
        (np.full((12, 2), np.nan), "positions"),
    ],
)
def test_bad_positions_are_refused(grid, positions, message):
    with pytest.raises(ValueError, match=message):
        grid[1].plot_network(positions)


def test_distances_in_the_plane_follow_those_in_the_graph():
    line = sparse.eye_array(15, k=1) + sparse.eye_array(15, k=-1)
    lattice = sparse.csr_array(sparse.kronsum(line, line))
    assert np.corrcoef(pdist(placed(lattice)), squareform(shortest_path(lattice.toarray())))[0, 1] > 0.95


@pytest.mark.parametrize(
    "edges",
    [[], [(0, 1)], [(0, k) for k in range(1, 6)], [(k, k - 1) for k in range(6)], [(0, 1), (2, 3), (4, 5)]],
)
def test_no_two_nodes_coincide(edges):
    pattern = np.zeros((6, 6), bool)
    for i, j in edges:
        pattern[i, j] = pattern[j, i] = True
    assert pdist(placed(sparse.csr_array(pattern))).min() > 0.3


@pytest.mark.parametrize("arguments", [{}, {"kind": "step"}, {"setpoint": "x[6]"}])
def test_a_sparse_response_is_the_dense_one(chain, arguments, monkeypatch):
    exact = chain.plot_response(signals=["x[1]", "x[6]", "u[100]"], **arguments).lines[0].get_xdata()[-1]
    monkeypatch.setattr(simulation, "DENSE_STATES", 100)
    monkeypatch.setattr(simulation, "Dense", None)
    lines = chain.plot_response(signals=["x[1]", "x[6]", "u[100]"], **arguments).lines
    times, closed = lines[0].get_xdata(), chain.closed_loop()
    assert times[-1] == pytest.approx(exact, rel=0.3)
    b = closed.B[:, :1]
    if "setpoint" in arguments:
        b = (chain.dt or 1) * cd.plants.mass_spring_chain(100).sys.B[:, 100:] @ chain.gain[:, 6:7]
    simulate = ct.step_response if arguments else ct.impulse_response
    expected = simulate(ct.ss(closed.A, b, np.eye(200)[[1, 6]], 0, chain.dt), times).outputs[:, 0]
    assert_allclose([each.get_ydata() for each in lines[:2]], expected, atol=2e-3 * abs(expected).max())


def test_sparse_poles_are_those_nearest_the_origin(chain, monkeypatch):
    monkeypatch.setattr(plot_poles, "DENSE_STATES", 100)
    ax = chain.plot_poles()
    drawn, poles = ax.lines[0].get_xydata() @ [1, 1j], chain.closed_loop().poles()
    assert ax.get_title().endswith(f"only the 30 nearest {'z = 1' if chain.dt else 's = 0'}, out of 200")
    assert_allclose(
        np.sort(abs(drawn - bool(chain.dt))), np.sort(abs(poles - bool(chain.dt)))[:30], rtol=1e-5
    )


def test_all_poles_are_drawn_where_the_slowest_are_not_found(chain, monkeypatch):
    def fail(*_, **__):
        raise plot_poles.ArpackNoConvergence("crowded", [], [])

    monkeypatch.setattr(plot_poles, "DENSE_STATES", 100)
    monkeypatch.setattr(plot_poles, "eigs", fail)
    ax = chain.plot_poles()
    assert len(ax.lines[0].get_xydata()) == 200 and "only" not in ax.get_title()


def test_what_is_too_large_is_refused(chain, monkeypatch):
    with pytest.raises(ValueError, match="up to 200 states and 40 controls"):
        chain.plot_margins()
    monkeypatch.setattr(simulation, "DENSE_STATES", 100)
    monkeypatch.setattr(simulation, "MOST_STEPS", 50)
    with pytest.raises(ValueError, match="give a shorter duration"):
        chain.plot_response(0, "x[1]", duration=1e4)


def test_sparse_stations_and_changes(chain):
    assert chain.plot().images[0].get_array().max() == chain.gain.max()
    for k, station in enumerate(chain.stations):
        assert_array_equal(station.D, chain.D[k : k + 1, 2 * k : 2 * k + 2])
    assert "changed" not in chain.summary()
    for column in (0, 199):
        changed = chain.copy()
        changed.D[0, column] += 1
        assert "D was changed" in changed.summary()
