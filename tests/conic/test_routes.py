"""Each way of solving with the Gram matrix: dense, banded, sparse and matrix-free."""

import numpy as np
import pylops
import pytest
from conic.problems import FAMILIES, around, assemble, ingredients, products_only, solvable, verify
from scipy import sparse
from scipy.optimize import linprog

from control_decentral.conic import (
    ConicProblem,
    Constraint,
    NonnegativeCone,
    PSDCone,
    SecondOrderCone,
    Settings,
    Status,
    ZeroCone,
    solve,
)
from control_decentral.conic._factor import BandLayout
from control_decentral.conic._multifrontal import Multifrontal

N = 600


@pytest.fixture
def routes(monkeypatch):
    """The sparse factorizations that ran."""
    used = set()
    monkeypatch.setattr("control_decentral.conic._factor.SEARCH_COST", 0)
    for layout in BandLayout, Multifrontal:

        def spy(self, *args, original=layout.factor):
            used.add(type(self))
            return original(self, *args)

        monkeypatch.setattr(layout, "factor", spy)
    return used


def tree(children):
    """The differences along the edges of a tree; one child makes it a chain."""
    identity = sparse.eye_array(N, format="csr")
    return identity[1:] - identity[np.arange(N - 1) // children]


@pytest.mark.parametrize("method", ["sgs", "interior"])
@pytest.mark.parametrize(("children", "route"), [(1, BandLayout), (8, Multifrontal)])
def test_sparse_linear_programs(routes, method, children, route):
    edges, identity = tree(children), sparse.eye_array(N)
    G, equations = sparse.vstack([edges, -edges, identity, -identity], format="coo"), edges[::20]
    h, cost = np.r_[np.full(2 * N - 2, 0.3), np.ones(2 * N)], np.random.default_rng(0).standard_normal(N)
    problem = assemble(cost, [G, equations], [NonnegativeCone(len(h)), ZeroCone(30)], [h, None])
    solution = solve(problem, Settings(method))
    verify(problem, solution)
    assert routes == {route}
    optimum = linprog(cost, -G, h, equations, np.zeros(30), bounds=(None, None)).fun
    assert solution.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("method", ["sgs", "interior"])
@pytest.mark.parametrize("children", [1, 8])
def test_sparse_maps_with_a_null_space(method, children):
    G, cost = sparse.vstack([tree(children), -tree(children)]), np.random.default_rng(0).standard_normal(N)
    for shift, status in [(0, Status.UNBOUNDED), (cost.mean(), Status.SOLVED)]:
        problem = assemble(cost - shift, [G], [NonnegativeCone(G.shape[0])], [np.ones(G.shape[0])])
        verify(problem, solve(problem, Settings(method)), status)


@pytest.mark.parametrize("method", ["sgs", "interior"])
def test_a_chain_of_small_matrices(routes, method):
    rng, cones = np.random.default_rng(0), [PSDCone(4, 160)]
    (G,), slacks, multipliers = ingredients(rng, cones, 322)
    reach = np.arange(322) - 2 * (np.arange(len(G)) // 16)[:, None]
    G = sparse.csr_array(G * ((reach >= 0) & (reach < 4)))
    problem, optimum = around(rng.standard_normal(322), [G], cones, slacks, multipliers)
    solution = solve(problem, Settings(method))
    verify(problem, solution)
    assert routes == {BandLayout}
    assert solution.objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("method", ["sgs", "interior"])
def test_probed_operators(method):
    cones = [PSDCone(12, 2), SecondOrderCone(200), NonnegativeCone(300), ZeroCone(5)]
    problem, _ = solvable(0, cones, 60, wrap=products_only)
    verify(problem, solve(problem, Settings(method)))


def test_a_matrix_applied_along_one_axis():
    matrix = np.tril(np.ones((150, 150)))
    operator = pylops.MatrixMult(matrix, otherdims=2)
    problem = ConicProblem(
        operator.rmatvec(np.ones(300)), [Constraint(operator, NonnegativeCone(300), np.ones(300))]
    )
    assert solve(problem, Settings("interior")).objective == pytest.approx(-300, rel=1e-5)


@pytest.mark.parametrize(
    "operator",
    [pylops.Pad(20_000, (1, 0)), pylops.MatrixMult(sparse.eye_array(20_001, 20_000, k=-1, format="csr"))],
    ids=["too large to probe", "too large to factor"],
)
def test_matrix_free_ball(operator):
    problem = ConicProblem(
        np.ones(20_000), [Constraint(operator, SecondOrderCone(20_001), np.eye(1, 20_001))]
    )
    solution = solve(problem)
    verify(problem, solution)
    assert (solution.method, solution.objective) == ("sgs", pytest.approx(-(20_000**0.5), rel=1e-5))
    with pytest.raises(ValueError, match=r"too large to probe|memory_limit"):
        solve(problem, Settings("interior"))


@pytest.mark.parametrize("family", FAMILIES)
def test_matrix_free_on_every_cone(monkeypatch, family):
    monkeypatch.setattr("control_decentral.conic._stack.SMALL", 0)
    monkeypatch.setattr("control_decentral.conic._gram.PROBED_UNKNOWNS", 0)
    problem, _ = solvable(0, FAMILIES[family], wrap=products_only)
    verify(problem, solve(problem))


def test_matrix_free_with_an_unconstrained_unknown():
    problem = ConicProblem(
        np.ones(5000), [Constraint(pylops.Restriction(5000, np.arange(4990)), NonnegativeCone(4990))]
    )
    verify(problem, solve(problem), Status.UNBOUNDED)


def test_one_long_row_builds_no_square_matrix():
    problem = assemble(np.ones(40_000), [np.ones((1, 40_000))], [NonnegativeCone(1)], [[-1]])
    verify(problem, solve(problem))


@pytest.mark.parametrize("method", ["auto", "sgs", "interior", "sweep"])
def test_memory_refusal_says_what_to_do(method):
    with pytest.raises(ValueError, match=r"GB of memory.*memory_limit"):
        solve(solvable(0, FAMILIES["sdp"])[0], Settings(method, memory_limit=1000))
