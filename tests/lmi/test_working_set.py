"""A working set of vertices gives the answer of all of them."""

import numpy as np
import oracles
import pytest
from generated import both_time_bases, feasible, few, seeds
from hypothesis import given

import control_decentral as cd
from control_decentral import conic


@both_time_bases
@pytest.mark.parametrize(("kind", "moves"), [("box", 7), ("systems", 100)])
@few
@given(seeds)
def test_it_reaches_the_optimum_over_all_vertices(discrete, kind, moves, seed):
    case = feasible(seed, discrete, kind, states=4, moves=moves)
    K = case.design()
    whole = conic.solve(cd.design_problem(case.sys, case.mask, case.uncertainty), cd.Settings("interior"))
    oracles.check(case, K)
    assert K.cost_bound == pytest.approx(whole.objective + (case.Dw**2).sum(), rel=1e-4)
    assert len(K.solution.multipliers[-1]) < len(whole.multipliers[-1])


def test_one_bad_vertex_among_thousands_decides_the_design():
    case = feasible(1, kind="polytope", states=3, moves=3000)
    case.moves[:] *= 0.01
    case.moves[1234, :, :3] = 0.35 * np.eye(3)
    K = case.design()
    assert oracles.cost(case, K.gain, case.nominal + case.moves[1234]) <= K.cost_bound
    oracles.assert_lyapunov(case, K.gain, K.certificate.lyapunov, K.cost_bound)


def test_a_million_corners_are_covered_without_being_stored():
    case = feasible(3, states=4, moves=20)
    K = case.design(settings=cd.Settings(memory_limit=2e7))
    assert K.certificate.kind == "vertices"
    theta = np.random.default_rng(0).choice([-1, 1], (20_000, 20))
    A, B1, _ = oracles.loop(case, K.gain, case.nominal + np.tensordot(theta, case.moves, 1))
    change = A @ K.certificate.lyapunov
    assert np.linalg.eigvalsh(change + change.mT + B1 @ B1.mT).max() < 0
