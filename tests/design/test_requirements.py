"""Each requirement, on the closed loop's poles or frequency response."""

from dataclasses import replace

import control as ct
import numpy as np
import oracles
import pytest
from generated import (
    REQUIREMENTS,
    both_time_bases,
    each_requirement,
    feasible,
    few,
    fewest,
    from_matrices,
    seeds,
)
from hypothesis import given
from hypothesis import strategies as st

import control_decentral as cd
from control_decentral._spec.requirements import read_requirements

SCALAR = ct.ss(1, 1, 1, 0)


def oscillator(limit, discrete, kind="box", moves=2):
    """Return an uncertain oscillator, and a requirement that its plain design misses."""
    step, effort = 0.1 if discrete else 1, 0.01 if limit is cd.MaxFrequency else 10
    A, B = discrete * np.eye(2) + step * np.array([[0, 1], [-4, -0.2]]), step * np.array([[0], [1]])
    case = from_matrices(A, B, [[1, 1]], B1=step * np.eye(2), effort=effort, dt=0.1 * discrete)
    changes = np.random.default_rng(0).normal(size=(moves, 2, 5)) * [1, 1, 0, 0, 0.3] * step * 0.04 / moves
    case = replace(case, kind=kind, moves=changes)
    values = {cd.DecayRate: 1, cd.Damping: 0.6, cd.MaxFrequency: 4}
    return case, limit(values.get(limit) or 1.1 * oracles.least_gamma(replace(case, moves=changes[:3])))


@both_time_bases
@each_requirement
@few
@given(seeds, st.sampled_from(["none", "box", "relaxed", "systems"]), st.booleans())
def test_it_holds_over_the_set(discrete, limit, seed, kind, singular):
    case = feasible(seed, discrete, kind, singular=singular)
    requirements = [case.requirement(limit)]
    oracles.check(case, case.design(requirements=requirements), requirements)


@both_time_bases
@pytest.mark.parametrize("refine", [False, True])
@fewest
@given(seeds)
def test_all_pole_regions_hold_at_once(discrete, refine, seed):
    case = feasible(seed, discrete, states=2, moves=1)
    requirements = [case.requirement(limit) for limit in REQUIREMENTS[:3]]
    K = case.design(requirements=requirements, refine=refine)
    oracles.check(case, K, requirements)
    assert all(repr(each) in K.certificate.guarantee for each in requirements)


@both_time_bases
@each_requirement
@pytest.mark.parametrize(("kind", "moves"), [("box", 7), ("relaxed", 2)], ids=["screened", "relaxed"])
def test_it_changes_a_design_that_misses_it(discrete, limit, kind, moves):
    case, requirement = oscillator(limit, discrete, kind, moves)
    plain, K = case.design(), case.design(requirements=requirement)
    assert not oracles.meets(case, plain.gain, requirement)
    oracles.check(case, K, [requirement])
    assert K.cost_bound > plain.cost_bound


@both_time_bases
@each_requirement
def test_it_still_holds_after_refinement_which_lowers_the_bound(discrete, limit):
    case, requirement = oscillator(limit, discrete)
    K = case.design(requirements=requirement, refine=True)
    oracles.check(case, K, [requirement])
    assert K.cost_bound < case.design(requirements=requirement).cost_bound


@each_requirement
def test_very_fast_sampling_gives_the_continuous_design(limit):
    (case, requirement), dt = oscillator(limit, False), 1e-6
    sampled = replace(
        case, A=np.eye(2) + dt * case.A, B1=dt * case.B1, B2=dt * case.B2, moves=dt * case.moves, dt=dt
    )
    K = sampled.design(requirements=requirement)
    assert oracles.meets(sampled, K.gain, requirement)
    assert K.cost_bound == pytest.approx(dt * case.design(requirements=requirement).cost_bound, rel=1e-3)


@pytest.mark.parametrize("refine", [False, True])
def test_it_survives_a_parameter_dependent_proof_of_the_cost(refine):
    case, requirement = oscillator(cd.Damping, False)
    K = case.design(requirements=requirement, refine=refine, lyapunov="parameter-dependent")
    oracles.check(case, K, [requirement])
    assert K.certificate.kind == "parameter-dependent" and repr(requirement) in K.certificate.guarantee


@pytest.mark.parametrize(
    ("requirement", "gain"),
    [(cd.DecayRate(3), 4), (cd.MaxFrequency(1), 2), (cd.HinfBound(np.sqrt(17) / 3), 4)],
)
def test_the_optimum_of_a_scalar_plant_lies_on_the_limit(requirement, gain):
    # The pole is 1 - K, and the peak is sqrt(1 + K^2) / (K - 1).
    K = cd.decentralized_h2(SCALAR, [[1]], Q=1, R=1, requirements=requirement)
    assert K.gain.item() == pytest.approx(gain, rel=1e-3)


def test_one_that_the_plain_gain_meets_costs_nothing():
    case, _ = oscillator(cd.DecayRate, False)
    loose = [cd.DecayRate(0), cd.Damping(0), cd.MaxFrequency(1e3), cd.HinfBound(1e3)]
    assert case.design(requirements=loose).cost_bound == case.design().cost_bound


def poles_inside(requirement, dt):
    """Return as continuous poles the stable points, on a fine polar grid, of a discrete region."""
    (goal,) = read_requirements(requirement, from_matrices([[0]], [[1]], [[1]], dt=dt).problem())
    poles = np.add.outer(-np.geomspace(1e-5, 20, 300), 1j * np.geomspace(1e-6, np.pi, 300)).ravel()
    return poles[goal.condition.contains(np.exp(poles))] / dt


@pytest.mark.parametrize("ratio", [0, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
def test_the_discrete_lens_lies_inside_the_spirals_and_touches_them(ratio):
    poles = poles_inside(cd.Damping(ratio), 0.1)
    assert ratio <= (-poles.real / abs(poles)).min() < ratio + 1e-2


@pytest.mark.parametrize("limit", [0.01, 1, 10, 23, 31, 100])
def test_the_discrete_disc_lies_inside_the_frequency_limit_and_touches_it(limit):
    assert 0.94 * limit < abs(poles_inside(cd.MaxFrequency(limit), 0.1)).max() <= limit


@pytest.mark.parametrize("requirement", [cd.DecayRate(0.1), cd.MaxFrequency(1)])
def test_one_that_needs_a_sample_period_refuses_an_unknown_one(requirement):
    with pytest.raises(ValueError, match="dt=True"):
        cd.decentralized_h2(ct.ss(1, 1, 1, 0, True), [[1]], Q=1, R=1, requirements=requirement)


def test_the_others_need_no_sample_period():
    requirements = [cd.Damping(0.5), cd.HinfBound(5)]
    K = cd.decentralized_h2(ct.ss(1, 1, 1, 0, True), [[1]], Q=1, R=1, requirements=requirements)
    assert K.certificate.verify()


def test_a_decay_below_rounding_is_refused():
    with pytest.raises(ValueError, match="within rounding of zero"):
        cd.decentralized_h2(ct.ss(1, 1, 1, 0, 1), [[1]], Q=1, R=1, requirements=cd.DecayRate(100))


@each_requirement
def test_a_bad_value_is_refused(limit):
    for value in (-1, np.nan, np.inf, *{cd.DecayRate: [], cd.Damping: [1]}.get(limit, [0])):
        with pytest.raises(ValueError, match=limit.__name__):
            limit(value)
    for value in ("1", True, None, 1j, [0.5]):
        with pytest.raises(TypeError, match=limit.__name__):
            limit(value)


@pytest.mark.parametrize("requirements", [0.5, "DecayRate", [cd.DecayRate], {"rate": 1}])
def test_what_is_no_requirement_is_refused(requirements):
    with pytest.raises(TypeError, match="requirements must hold instances"):
        cd.decentralized_h2(SCALAR, [[1]], Q=1, R=1, requirements=requirements)


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (cd.DecayRate, [1e300]),
        (cd.MaxFrequency, [1e-300]),
        (cd.HinfBound, [1e-300]),
        (cd.MaxRMS, ["u[0]", 1e-140]),
        (cd.Unmodelled, [1e300]),
        (cd.Unmodelled, [ct.tf(1e300, [1, 1])]),
    ],
)
def test_a_requirement_that_would_overflow_is_refused_by_name(kind, arguments):
    with pytest.raises(ValueError, match=kind.__name__):
        kind(*arguments)
