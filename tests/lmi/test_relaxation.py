"""The relaxation of a box, against its exact corners."""

from dataclasses import replace

import control as ct
import numpy as np
import oracles
import pytest
from generated import both_time_bases, feasible, few, paper, seeds
from hypothesis import given

import control_decentral as cd


@both_time_bases
@few
@given(seeds)
def test_its_matrix_holds_at_every_corner_and_its_bound_is_no_lower(discrete, seed):
    case = feasible(seed, discrete, "relaxed")
    K = case.design()
    assert K.certificate.kind == "relaxation"
    oracles.assert_lyapunov(case, K.gain, K.certificate.lyapunov, K.cost_bound)
    assert K.cost_bound >= replace(case, kind="box").design().cost_bound * (1 - 1e-4)


@both_time_bases
@few
@given(seeds)
def test_it_is_exact_for_one_direction_of_rank_one(discrete, seed):
    case = feasible(seed, discrete, "relaxed", moves=1)
    case.moves[0, 1:] = 0
    assert case.design().cost_bound == pytest.approx(oracles.convex_optimum(case), rel=1e-4)


@pytest.mark.parametrize(("pole", "radius"), [(0, 0.1), (0, 0.9), (0.01, 0.9), (0.3, 0.5)])
def test_the_discrete_form_counts_the_square_of_the_parameter(pole, radius):
    # Near a deadbeat loop, the square is all that the parameter adds to the cost.
    sys, gains = ct.ss(pole, 1, 1, 0, 1), np.linspace(0, pole, 10_001)
    K = cd.decentralized_h2(sys, [[1]], cd.Box(A=[[[radius]]], max_corners=1), Q=1, R=1)
    costs = (1 + gains**2) / (1 - (pole - gains + radius) ** 2)
    assert K.cost_bound == pytest.approx(costs.min(), rel=1e-4)


def test_the_papers_example():
    sys, structure, _ = paper(512)
    K = cd.decentralized_h2(sys, structure, cd.Box.relative(A=0.05, max_corners=1))
    assert K.cost_bound == pytest.approx(21.2160, rel=1e-4)


@both_time_bases
def test_it_takes_over_where_corners_cannot_be_counted(discrete):
    case = feasible(1, discrete, "none", states=9)
    radius = 0.02 * (case.dt or 1)
    K = cd.decentralized_h2(case.sys, case.mask, cd.Box.absolute(A=radius))
    assert K.certificate.kind == "relaxation" and "2^81 corners" in K.certificate.guarantee
    moves = np.zeros((200, *case.nominal.shape))
    moves[..., :9] = np.random.default_rng(0).choice([-radius, radius], (200, 9, 9))
    oracles.check(replace(case, kind="polytope", moves=moves), K)
