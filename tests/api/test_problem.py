"""`design_problem`: the conic problem that a user can add to."""

import numpy as np
import oracles
import pylops
import pytest
from generated import both_time_bases, each_kind, feasible, paper

import control_decentral as cd
from control_decentral import conic


def problem_of(case, **options):
    return cd.design_problem(case.sys, case.mask, case.uncertainty, **options)


def limit_effort(problem, weights, limit):
    effort = pylops.MatrixMult(np.diag(weights).reshape(1, -1)) @ problem.moments
    problem.constraints.append(conic.Constraint(-effort, conic.NonnegativeCone(1), [limit]))


@both_time_bases
@each_kind
def test_as_it_stands_it_gives_the_design(discrete, kind):
    case = feasible(2, discrete, kind)
    problem = problem_of(case)
    assert pylops.utils.dottest(problem.operator, rtol=1e-9)
    solution = conic.solve(problem, cd.Settings(tol=1e-8))
    K, n = problem.controller(solution, name="mine"), len(case.A)
    oracles.check(case, K)
    assert K.cost_bound == pytest.approx(case.design().cost_bound, rel=1e-4) and K.name == "mine"
    W = (problem.moments @ solution.x).reshape(sum(case.mask.shape), -1)
    np.testing.assert_allclose(np.linalg.solve(W[:n, :n], W[:n, n:]).T, K.gain, atol=1e-8)


@both_time_bases
def test_an_added_limit_on_the_controls_gives_the_optimum_that_cvxpy_finds(discrete):
    case = feasible(2, discrete, states=3)
    problem, weights = problem_of(case), np.r_[np.zeros(3), np.ones(len(case.mask))]
    free = conic.solve(problem)
    limit = 0.5 * np.diag(weights).ravel() @ (problem.moments @ free.x)
    limit_effort(problem, weights, limit)
    K = problem.controller(conic.solve(problem, cd.Settings(tol=1e-8)))
    oracles.check(case, K)
    expected = oracles.convex_optimum(
        case, lambda W: [sum(W[k, k] for k in np.flatnonzero(weights)) <= limit]
    )
    assert K.cost_bound == pytest.approx(expected, rel=1e-5)
    assert K.cost_bound > 1.0001 * case.design().cost_bound


def test_requirements_are_part_of_it():
    case = feasible(4, states=3)
    requirements = [case.requirement(cd.DecayRate), case.requirement(cd.HinfBound)]
    problem = problem_of(case, requirements=requirements)
    oracles.check(case, problem.controller(conic.solve(problem, cd.Settings(tol=1e-8))), requirements)


def test_the_papers_form_has_the_same_optimum():
    problem = cd.design_problem(*paper(16), settings=cd.Settings("sweep"))
    assert any(isinstance(each.cone, conic.ZeroCone) for each in problem.constraints)
    assert problem.controller(conic.solve(problem)).cost_bound == pytest.approx(18.652877, rel=1e-4)


def test_a_solution_that_is_infeasible_rough_or_foreign_gives_no_controller():
    problem = cd.design_problem(*paper(2))
    with pytest.raises(cd.ConvergenceError, match="failed the check"):
        problem.controller(conic.solve(problem, cd.Settings(max_iterations=1)))
    with pytest.raises(ValueError, match="solve this one"):
        problem.controller(conic.solve(problem_of(feasible(0, states=2))))
    with pytest.raises(TypeError, match=r"conic\.Solution"):
        problem.controller(np.zeros(len(problem.cost)))
    limit_effort(problem, [0, 0, 0, 1, 1], 0.1)
    with pytest.raises(cd.InfeasibleError, match="constraints that you added"):
        problem.controller(conic.solve(problem))
