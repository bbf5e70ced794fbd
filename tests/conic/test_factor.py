"""The sparse factorizations against dense solves, and the limits that they keep."""

import math
import tracemalloc
from itertools import count

import numpy as np
import pytest
from conic.problems import assemble, symmetrized
from scipy import sparse

from control_decentral._base.memory import TooLargeError
from control_decentral.conic import NonnegativeCone, PSDCone, Settings, Status, _factor, _ordering, solve
from control_decentral.conic._budget import Budget
from control_decentral.conic._frames import Congruence
from control_decentral.conic._local import LocalGram, local_batches


@pytest.fixture(autouse=True)
def no_band(monkeypatch):
    monkeypatch.setattr(_factor, "BAND_SLOWNESS", math.inf)


def budget():
    return Budget(Settings(), math.inf, "A test")


def summed(terms, unknowns):
    gram = np.zeros((unknowns, unknowns))
    for places, values in terms:
        np.add.at(gram, (places[:, :, None], places[:, None, :]), values)
    return gram


@pytest.mark.parametrize(("front_cost", "most_pivots"), [(0, 1000), (0, 2), (3e4, 7), (1e9, 1000)])
@pytest.mark.parametrize("seed", range(8))
def test_fronts_solve_what_a_dense_factor_does(seed, front_cost, most_pivots, monkeypatch):
    """The elements repeat unknowns, and at some seeds fall into unconnected parts."""
    monkeypatch.setattr(_ordering, "FRONT_COST", front_cost)
    monkeypatch.setattr("control_decentral.conic._multifrontal.MOST_PIVOTS", most_pivots)
    monkeypatch.setattr("control_decentral.conic._multifrontal.STRIP", 5)
    rng, d = np.random.default_rng(seed), 90
    places = [np.arange(d).reshape(-1, 1 + seed % 3)]
    places += [rng.integers(d, size=(rng.integers(1, 2 + 3 * seed), width)) for width in (2, 3, 9)]
    factorization = _factor.SparseFactorization(places, d, budget())
    for _ in range(2):
        roots = [rng.standard_normal((*each.shape, each.shape[1] + 3)) for each in places]
        terms = [LocalGram(each, root @ root.mT) for each, root in zip(places, roots, strict=True)]
        right = rng.standard_normal(d)
        np.testing.assert_allclose(summed(terms, d) @ factorization(terms.copy)(right), right, atol=1e-9)


@pytest.mark.parametrize("rank", [9, 23])
@pytest.mark.parametrize("order", [20, 23])
def test_a_dense_factor_in_steps(order, rank, monkeypatch):
    monkeypatch.setattr(_factor, "AT_ONCE", 0)
    monkeypatch.setattr(_factor, "MOST_PIVOTS", 5)
    root, looks = np.random.default_rng(0).standard_normal((order, rank)), count()
    gram, right = root @ root.T, root[:, 0]
    np.testing.assert_allclose(
        gram @ _factor.factor_dense(gram.copy(), looks.__next__)(right), right, atol=1e-6
    )
    assert next(looks) >= order / 5


@pytest.mark.parametrize("batch", [1, 300, 10**6])
@pytest.mark.parametrize("order", [1, 2, 5])
def test_local_gram_matrices_match_their_definition(order, batch, monkeypatch):
    monkeypatch.setattr("control_decentral.conic._local.CACHE_BATCH", batch)
    rng, cone, d = np.random.default_rng(order), PSDCone(order, 9), 14
    G = symmetrized(cone, rng.standard_normal((cone.size, d)) * (rng.random((cone.size, d)) < 0.3 / order**2))
    G[: order**2] = 0
    frame = Congruence(rng.standard_normal((9, order, order)))
    terms = [each(frame) for each in local_batches(sparse.csr_array(G), 9, order, budget())]
    images = frame.apply(G.T.copy())
    np.testing.assert_allclose(summed(terms, d), images @ images.T, atol=1e-10)


def test_large_blocks_with_few_unknowns_need_little_memory():
    order, d = 120, 8
    diagonals = np.random.default_rng(0).uniform(1, 2, (2 * order, d))
    rows = np.flatnonzero(np.tile(np.eye(order).ravel(), 2))
    G = sparse.eye_array(2 * order**2, format="csc")[:, rows] @ sparse.csr_array(diagonals)
    problem = assemble(diagonals.sum(axis=0), [G], [PSDCone(order, 2)], [-(G @ np.ones(d))])
    solution = solve(problem, Settings("interior", memory_limit=3e7))
    assert solution.objective == pytest.approx(diagonals.sum(), rel=1e-5)


def test_the_leaves_of_a_star_make_steps_of_a_moderate_size():
    places = np.c_[np.arange(3000), np.full(3000, 3000)]
    fronts = _ordering.Groups([places], 3001).fronts(lambda front: None)
    assert sum(front.width for front in fronts) == 3001
    assert len(fronts) < 60 and max(front.width for front in fronts) < 400


def tangle(unknowns):
    """Bounds on the differences along a random graph, whose factor is nearly dense."""
    rng, identity = np.random.default_rng(0), sparse.eye_array(unknowns, format="csr")
    edges = identity[np.arange(4 * unknowns) // 4] - identity[rng.integers(unknowns, size=4 * unknowns)]
    G = sparse.vstack([edges, identity, -identity], "csr")
    return assemble(rng.standard_normal(unknowns), [G], [NonnegativeCone(G.shape[0])], [np.ones(G.shape[0])])


def test_fill_is_refused_before_it_is_stored():
    problem, limit = tangle(4000), 2e7
    tracemalloc.start()
    try:
        with pytest.raises(TooLargeError, match=r"4000 unknowns.*memory_limit"):
            solve(problem, Settings("interior", memory_limit=limit))
        assert tracemalloc.get_traced_memory()[1] < 2 * limit
    finally:
        tracemalloc.stop()


def test_the_time_limit_holds_in_the_set_up_and_inside_an_iteration(monkeypatch):
    problem, ticks = tangle(500), count()
    monkeypatch.setattr("control_decentral.conic._budget.perf_counter", lambda: next(ticks) * 0.0)
    solve(problem, Settings("interior", max_iterations=1))
    looks = next(ticks)
    for last in 0, looks // 2, looks - 1:
        clock = iter([0.0] * last + [math.inf])
        monkeypatch.setattr("control_decentral.conic._budget.perf_counter", clock.__next__)
        solution = solve(problem, Settings("interior", time_limit=1e6))
        assert (solution.status, solution.iterations) == (Status.TIME_LIMIT, 0)
