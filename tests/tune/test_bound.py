"""The bound of one Lyapunov matrix as an objective, against cvxpy and finite differences."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from generated import both_time_bases, each_requirement, feasible, fewest, seeds
from hypothesis import given
from sensed import BLOCKS, LOCAL, rig

import control_decentral as cd
from control_decentral._call.run import running
from control_decentral._loop.condition import cost_condition
from control_decentral._loop.loops import LoopSet
from control_decentral._spec.requirements import read_requirements
from control_decentral._tune.bound import Bound, Memory
from control_decentral._tune.standard_forms import build_form


@pytest.fixture
def run():
    with running(None, False, None) as run:
        yield run


def bound_of(problem, run, dynamics=None, requirements=()):
    """Return a form, and the product of its cost's bound and the requirements' barriers."""
    form = build_form(problem.task, dynamics, 1e9)
    powers = [(cost_condition(problem.task.discrete), 0.3 if requirements else 1.0)]
    powers += [(goal.condition, 1.0) for goal in read_requirements(requirements, problem.ports)]
    return form, Bound(form, problem.task.plants, powers, lambda parameters: None, run, Memory())


def in_rows(case):
    """Let direction k of a relaxed box move row k alone, so that its factor b does not depend on the gain."""
    if case.kind != "relaxed":
        return case
    return replace(case, moves=case.moves * np.eye(*case.moves.shape[:2])[:, :, None])


def assert_gradients(objective, point, step=1e-3, tolerance=5e-3):
    """Each part's slope lies between its two one-sided differences, also at a kink."""
    direction = np.random.default_rng(1).normal(size=len(point))
    direction /= np.linalg.norm(direction)
    here, behind, ahead = (objective(point + side * step * direction) for side in (0, -1, 1))
    low, high = np.sort([here.parts - behind.parts, ahead.parts - here.parts], axis=0) / step
    gradients = here.gradients(np.arange(len(here.parts)))
    slopes, slack = gradients @ direction, tolerance * np.linalg.norm(gradients, axis=1)
    assert (low - slack <= slopes).all() and (slopes <= high + slack).all()


@both_time_bases
def test_the_value_is_the_lowest_bound(run, discrete):
    case = feasible(1, discrete, "systems", states=3)
    form, bound = bound_of(case.problem(), run)
    value = bound(form.with_terms(kp=case.known))
    assert np.exp(value.log) == pytest.approx(oracles.common_bound(case, case.known), rel=1e-4)
    assert bound(form.with_terms(kp=case.known - 100 * case.B2.T)) is None


@both_time_bases
@pytest.mark.parametrize("kind", ["systems", "box", "relaxed"])
@fewest
@given(seeds)
def test_the_gradient_under_state_feedback(run, discrete, kind, seed):
    case = in_rows(feasible(seed, discrete, kind, states=3, moves=2))
    form, bound = bound_of(case.problem(), run)
    assert_gradients(bound, form.with_terms(kp=case.known))


@both_time_bases
@fewest
@given(seeds)
def test_the_gradient_is_close_where_the_factors_of_a_relaxed_box_move_with_the_gain(run, discrete, seed):
    case = feasible(seed, discrete, "relaxed", states=3, moves=2)
    form, bound = bound_of(case.problem(), run)
    assert_gradients(bound, form.with_terms(kp=case.known), tolerance=2e-2)


@both_time_bases
@each_requirement
@pytest.mark.parametrize("kind", ["box", "relaxed"])
@fewest
@given(seeds)
def test_the_gradient_of_a_barrier(run, discrete, limit, kind, seed):
    case = in_rows(feasible(seed, discrete, kind, states=3, moves=1))
    form, bound = bound_of(case.problem(), run, requirements=[case.requirement(limit)])
    assert_gradients(bound, form.with_terms(kp=case.known))


@both_time_bases
@pytest.mark.parametrize("dynamics", [None, cd.PI()], ids=["static", "PI"])
@pytest.mark.parametrize(
    ("kind", "varying", "quadratic"),
    [
        ("relaxed", ["A", "B2"], False),
        ("box", ["A", "B2"], False),
        ("systems", ["A", "B1", "C1", "D11", "D12"], False),
        ("systems", ["A", "C2", "D21"], False),
        ("systems", [*BLOCKS][:-1], True),
    ],
)
@pytest.mark.parametrize(
    "requirements",
    [[], [cd.MaxRMS("u1", 9)], [cd.Margins(1), cd.HinfBound(30)]],
    ids=["cost", "rms", "peaks"],
)
def test_the_gradient_under_output_feedback(run, discrete, dynamics, kind, varying, quadratic, requirements):
    if kind == "relaxed":
        # A relaxation does not cover the margins' input, which B2 moves.
        requirements = [each for each in requirements if not isinstance(each, cd.Margins)]
    noisy = discrete and kind != "relaxed"
    case = rig(2, discrete, kind, varying, noisy=noisy, through=True, spread=0.1)
    problem = in_rows(case).problem(constant=False)
    form, bound = bound_of(problem, run, dynamics, requirements)
    start = form.with_terms(**dict.fromkeys(form.terms, 0.4 * LOCAL))
    assert LoopSet(problem.task.plants, form.controller(start)).hulls[0].is_quadratic == quadratic
    assert_gradients(bound, start)
