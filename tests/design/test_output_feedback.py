"""Gains that read measurements."""

from dataclasses import replace

import control as ct
import numpy as np
import oracles
import pytest
from generated import both_time_bases, feasible, few, seeds
from hypothesis import given

import control_decentral as cd


def measuring(case, Cy):
    """Return the case's system with the measurements Cy x after its other outputs."""
    sys = case.sys
    return ct.ss(sys.A, sys.B, np.vstack([sys.C, Cy]), np.pad(sys.D, ((0, len(Cy)), (0, 0))), sys.dt)


@both_time_bases
@few
@given(seeds)
def test_measurements_that_pick_out_states_give_the_state_feedback_design(discrete, seed):
    case = feasible(seed, discrete, states=3)
    Cy = np.array([[0, 0, -2], [1e3, 0, 0], [0, 0.1, 0], [5, 0, 0]])
    K = cd.decentralized_h2(measuring(case, Cy), case.mask @ (Cy != 0).T, case.uncertainty, nmeas=4)
    assert K.cost_bound == pytest.approx(case.design().cost_bound, rel=1e-4)
    oracles.assert_lyapunov(case, K.gain @ Cy, K.certificate.lyapunov, K.cost_bound)


@both_time_bases
@few
@given(seeds)
def test_measurements_that_mix_states_go_through_refinement(discrete, seed):
    # The known gain is among those that the measurements allow.
    case = feasible(seed, discrete, states=3, moves=1)
    Cy = np.vstack([case.known, np.ones(3)])
    mask = np.eye(len(case.known), len(Cy), dtype=bool) | (np.arange(len(Cy)) == len(case.known))
    arguments = measuring(case, Cy), mask, case.uncertainty
    with pytest.raises(ValueError, match="refine=True"):
        cd.decentralized_h2(*arguments, nmeas=len(Cy))
    K = cd.decentralized_h2(*arguments, nmeas=len(Cy), refine=True)
    assert not K.gain[~mask].any() and K.certificate.verify()
    oracles.assert_lyapunov(case, K.gain @ Cy, K.certificate.lyapunov, K.cost_bound)
    report = cd.analyze(arguments[0], K, case.uncertainty)
    assert report.nominal_cost == pytest.approx(oracles.cost(case, K.gain @ Cy, case.nominal))
    np.testing.assert_allclose(K.closed_loop().A, case.A - case.B2 @ K.gain @ Cy)


@both_time_bases
def test_as_many_independent_measurements_as_states_give_the_lqr(discrete):
    case, Cy = feasible(3, discrete, "none", states=3), np.tri(3)
    K = cd.decentralized_h2(measuring(case, Cy), np.ones(case.mask.shape), nmeas=3, refine=True)
    np.testing.assert_allclose(K.gain @ Cy, oracles.lqr(case, case.nominal), atol=1e-2)


def test_a_requirement_holds_under_output_feedback():
    case, Cy = feasible(3, states=3, moves=1), np.tri(3)
    case = replace(case, mask=np.ones(case.mask.shape, bool))
    rate = case.requirement(cd.DecayRate)
    K = cd.decentralized_h2(
        measuring(case, Cy), case.mask, case.uncertainty, nmeas=3, refine=True, requirements=rate
    )
    assert oracles.meets(case, K.gain @ Cy, rate)


def test_a_mode_that_no_measurement_shows_is_reported():
    sys = ct.ss(np.diag([-1, -2, 3]), np.ones((3, 1)), [[1, 1, 0]], 0)
    with pytest.raises(cd.InfeasibleError, match=r"not detectable.*s = 3.*a sensor that shows it"):
        cd.decentralized_h2(sys, [[1]], Q=1, R=1, nmeas=1, refine=True)


def test_a_feedthrough_into_the_measurements_changes_only_the_gain():
    sys, best = ct.ss(1, 1, 1, 0.1), 1 + 2**0.5
    with pytest.raises(ValueError, match=r"feedthrough.*refine=True"):
        cd.decentralized_h2(sys, [[1]], Q=1, R=1, nmeas=1)
    K = cd.decentralized_h2(sys, [[1]], Q=1, R=1, nmeas=1, refine=True)
    assert K.cost_bound == pytest.approx(best, rel=1e-5)
    assert K.gain.item() / (1 + 0.1 * K.gain.item()) == pytest.approx(best, rel=1e-2)
