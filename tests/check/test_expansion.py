"""The affine enclosure of an LFT, and the inequality of an expansion, against the matrices themselves."""

import numpy as np
import pytest
from lfts import in_other_units, lft_of, lyapunov_cost, random_lft
from scipy.optimize import lsq_linear

from control_decentral._base.adi import pencil_of, recurrence
from control_decentral._base.numerics import quiet
from control_decentral._check.expansion import ExpansionInequality, prepared
from control_decentral._loop.affine import enclosure, loop_at
from control_decentral._loop.condition import cost_condition
from control_decentral._loop.response import system_matrix
from control_decentral._prove.expanding import Expander


@pytest.fixture(autouse=True)
def _quiet():
    with quiet():
        yield


def checked(inequality):
    return inequality.outcome(None, lambda done, total: None)


def whole_enclosure(lft):
    return enclosure(lft, *np.repeat([[-1.0], [1.0]], lft.blocks.parameters, axis=1))


def directions(loops):
    b, c, owners = loops.dyads
    b, c = b.toarray(), c.toarray()
    return np.array([b[:, owners == k] @ c[:, owners == k].T for k in np.unique(owners)])


def points(count, rng):
    return np.clip(rng.uniform(-2, 2, (24, count)), -1, 1)


@pytest.mark.parametrize("seed", range(8))
def test_the_enclosure_holds_each_loop_of_a_cell(seed):
    rng, lft = np.random.default_rng(seed), random_lft(seed, True, strength=1.2)
    low, high = np.sort(np.clip(rng.uniform(-2, 2, (2, lft.blocks.parameters)), [[-1], [0.1]], [[0], [1]]), 0)
    loops = enclosure(lft, low, high)
    columns = directions(loops).reshape(-1, np.prod(loops.centre.shape)).T
    assert loops.slack.max() < 1e-11
    for point in (high + low) / 2 + (high - low) / 2 * points(len(low), rng)[:8]:
        change = system_matrix(loop_at(lft, point)) - loops.centre
        assert abs(lsq_linear(columns, change.ravel(), (-1, 1), "bvls", 1e-14).fun).max() < 1e-9


def test_a_reciprocal_is_one_parameter_about_its_own_centre():
    """dx = -x / (1 + theta / 2), whose rate runs from 2 / 3 to 2."""
    loops = whole_enclosure(lft_of([[-1, 0.5], [1, -0.5]], 1, [0]))
    assert loops.centre.toarray() == pytest.approx(-4 / 3)
    assert abs(directions(loops)).sum() == pytest.approx(2 / 3)


def test_ports_that_can_be_singular_have_no_enclosure():
    assert whole_enclosure(lft_of([[-1, 1], [1, 1]], 1, [0])) is None
    assert whole_enclosure(lft_of([[-1, 1, 0], [1, 0, 2], [0, 0.6, 0]], 1, [0, 1])) is None


@pytest.mark.parametrize("curvature", [0.0, 1.0])
def test_the_recurrence_of_the_factors(curvature):
    rng, pivots = np.random.default_rng(0), [0.5 + 0j, 1 + 2j, 0.3 - 1j, 2 + 0j]
    X, noise = rng.normal(size=(5, 5)) / 5 - np.eye(5), rng.normal(size=(5, 1))
    pencil, (S, h) = pencil_of(X, curvature), recurrence(pivots)
    U = pencil.factors(pivots, noise)[..., 0]
    assert pytest.approx(pencil.lifted(U) @ S - noise * h) == X @ U
    assert pytest.approx(np.outer(h, h)) == S + S.T


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_the_padding_and_the_variance_cover_the_box_under_any_pivots_and_metric(seed, discrete, monkeypatch):
    monkeypatch.setattr("control_decentral._check.expansion.TERMS_A_STATE", 4 * (seed < 4))
    rng, condition = np.random.default_rng(seed), cost_condition(discrete)
    lft = random_lft(seed, discrete, 0, 0.6)
    (X, _, _, D), k = lft.loop, lft.blocks.size
    if not discrete:
        # Each port reads w or feeds z, so that w never reaches z directly.
        D[:k, :k], D[1:k:2, k:], D[k:, 1:k:2] = 0, 0, rng.normal(size=D[k:, 1:k:2].shape)
    lft = lft._replace(sizes=lft.loop.map(abs))
    affine = whole_enclosure(lft)
    cell = Expander(affine, condition).expanded(checked, bool).cell
    n, pivots = len(X), [0.7 + 0j, 1 + 1j][: 1 + seed % 2]
    if seed % 3:
        units = cell.units if cell.transposed else 1 / cell.units
        cell = cell._replace(transposed=not cell.transposed, units=units, metric=rng.normal(size=(2, n)))
    cell = cell._replace(pivots=np.array(pivots))
    loops = prepared(affine, condition, cell)
    outcome, centre = checked(ExpansionInequality(loops, condition, cell)), loops.centre.toarray()
    X, B, (b, c, owners) = centre[:n, :n], centre[:n, n:], loops.dyads
    b, c = b.toarray(), c.toarray()
    g = (np.eye(n) + discrete * X) @ cell.W @ c[:n] + B @ c[n:]
    U, Y = (pencil_of(X, discrete).factors(pivots, each) for each in (b[:n], g))
    slopes = np.array(
        [np.einsum("imk,jmk->ij", U[..., owners == k], Y[..., owners == k]) for k in np.unique(owners)]
    )

    def sides(point):
        whole = centre + np.tensordot(point, directions(loops), 1)
        (X, B), (C, D) = (np.hsplit(rows, [n]) for rows in np.vsplit(whole, [n]))
        W = cell.W + np.tensordot(point, slopes + slopes.mT, 1)
        return X @ W + W @ X.T + discrete * X @ W @ X.T + B @ B.T, np.trace(C @ W @ C.T) + (D * D).sum()

    for left, variance in map(sides, points(len(slopes), rng)):
        assert np.linalg.eigvalsh(outcome.padding + sides(np.zeros(len(slopes)))[0] - left).min() > 0
        assert variance <= outcome.variance < np.inf


@pytest.mark.parametrize("time", [1e-3, 1e4])
def test_the_bound_is_above_each_cost_and_near_the_worst_in_any_units(time):
    for seed in range(4):
        lft = random_lft(seed, delays=0, strength=0.05)
        costs = [
            lyapunov_cost(lft, point) for point in points(lft.blocks.parameters, np.random.default_rng(0))
        ]
        loops = whole_enclosure(in_other_units(lft, seed, time))
        outcome = Expander(loops, cost_condition(False)).expanded(checked, bool).outcome
        assert outcome.holds and max(costs) <= outcome.variance <= 1.02 * max(costs)


def test_a_matrix_without_its_padding_fails():
    affine, condition = whole_enclosure(random_lft(1, delays=0)), cost_condition(False)
    cell = Expander(affine, condition).expanded(checked, bool).cell
    loops = prepared(affine, condition, cell)
    for factor, holds in (1.0, True), (0.995, False), (-1.0, False):
        assert checked(ExpansionInequality(loops, condition, cell._replace(W=factor * cell.W))).holds is holds
