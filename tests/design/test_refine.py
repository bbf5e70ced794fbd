"""Refinement lowers the certified bound, and finds gains that the convex design misses."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
import scipy.optimize
from generated import both_time_bases, chain, feasible, fewest, from_matrices, paper, seeds
from hypothesis import given
from hypothesis import strategies as st

import control_decentral as cd
from control_decentral._prove.common import DENSE_STATES


@both_time_bases
@pytest.mark.parametrize("kind", ["none", "box", "relaxed", "systems"])
@fewest
@given(seeds, st.booleans())
def test_the_bound_lies_between_the_worst_cost_and_the_convex_bound(discrete, kind, seed, singular):
    case = feasible(seed, discrete, kind, states=3, moves=2, singular=singular)
    K = case.design(refine=True)
    oracles.check(case, K)
    assert case.analyze(K).worst_cost <= K.cost_bound <= case.design().cost_bound


@pytest.mark.parametrize(("vertices", "bound"), [(2, 7.6404), (16, 8.0424), (512, 8.8312)])
def test_the_papers_example(vertices, bound):
    assert cd.decentralized_h2(*paper(vertices), refine=True).cost_bound == pytest.approx(bound, rel=1e-3)


@both_time_bases
def test_for_one_plant_no_nearby_gain_is_better(discrete):
    case = feasible(6, discrete, "none", states=4)
    K = case.design(refine=True)

    def cost(entries):
        gain = np.zeros(case.mask.shape)
        gain[case.mask] = entries
        return oracles.cost(case, gain, case.nominal)

    nearby = scipy.optimize.minimize(cost, K.gain[case.mask], method="Nelder-Mead")
    assert K.cost_bound == pytest.approx(nearby.fun, rel=1e-4)
    assert K.cost_bound < case.design().cost_bound


@both_time_bases
def test_constant_parameters_give_a_lower_bound(discrete):
    case = feasible(5, discrete, "systems", states=3, moves=3)
    K = case.design(refine=True, lyapunov="parameter-dependent")
    oracles.check(case, K)
    assert K.certificate.kind == "parameter-dependent"
    assert K.cost_bound < case.design(refine=True).cost_bound


def test_it_is_reproducible_and_draws_nothing_from_numpys_global_generator():
    case, state = feasible(8, states=3, moves=7), np.random.get_bit_generator().state
    first, second = case.design(refine=True), case.design(refine=True)
    assert (first.gain == second.gain).all() and first.cost_bound == second.cost_bound
    np.testing.assert_equal(np.random.get_bit_generator().state, state)


@both_time_bases
@pytest.mark.parametrize("spread", [0, 0.05])
def test_it_stabilizes_where_the_convex_design_is_infeasible(discrete, spread):
    step = 0.1 if discrete else 1
    A = discrete * np.eye(3) + step * np.array([[0, 1, 0], [0, 0, 1], [1, -2, -3]])
    case = from_matrices(A, [[0], [0], [step]], [[1, 0, 0]], dt=0.1 * discrete, spread=spread)
    with pytest.raises(cd.InfeasibleError):
        case.design()
    K = case.design(refine=True)
    oracles.check(case, K)
    assert K.solution is None


@pytest.mark.parametrize(("discrete", "kind"), [(False, "box"), (True, "box"), (False, "none")])
def test_a_plant_too_large_for_a_dense_lyapunov_matrix(discrete, kind):
    case = chain(DENSE_STATES + 2, discrete, kind, moves=1)
    case = replace(case, D=3 * case.D)
    K = case.design(refine=True)
    oracles.check(case, K)
    assert K.cost_bound < 0.99 * case.design().cost_bound
