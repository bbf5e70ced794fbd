"""Each method, against answers that are known by construction or from another solver."""

import cvxpy as cp
import numpy as np
import pylops
import pytest
from conic.problems import (
    FAMILIES,
    Descending,
    assemble,
    infeasible,
    ingredients,
    products_only,
    solvable,
    unbounded,
    verify,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from control_decentral.conic import (
    NonnegativeCone,
    PSDCone,
    SecondOrderCone,
    Settings,
    Status,
    ZeroCone,
    solve,
)

METHODS = ["auto", "sgs", "interior", "sweep"]
seeds = st.integers(0, 10_000)
families = st.sampled_from(list(FAMILIES.values()))
cone_lists = st.lists(
    st.one_of(
        st.builds(NonnegativeCone, st.integers(1, 6)),
        st.builds(SecondOrderCone, st.integers(1, 5)),
        st.builds(PSDCone, st.integers(1, 4), st.integers(1, 3)),
        st.builds(ZeroCone, st.integers(0, 2)),
    ),
    max_size=4,
).map(lambda cones: [*cones, NonnegativeCone(8)])


def small(cost, *constraints):
    matrices, cones, offsets = zip(*constraints, strict=True)
    return assemble(cost, [np.array(matrix, float) for matrix in matrices], cones, offsets)


@pytest.mark.parametrize("method", METHODS[:3])
@given(seed=seeds, cones=cone_lists, rank=st.sampled_from([None, 4]))
def test_generated_problems_reach_their_optimum(method, seed, cones, rank):
    problem, optimum = solvable(seed, cones, rank=rank)
    solution = solve(problem, Settings(method))
    verify(problem, solution)
    assert solution.objective == pytest.approx(optimum, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("method", ["auto", "interior"])
@given(seed=seeds, cones=families)
def test_units_do_not_change_the_optimum(method, seed, cones):
    problem, optimum = solvable(seed, cones, spread=6)
    solution = solve(problem, Settings(method))
    assert solution.status is Status.SOLVED
    assert solution.objective == pytest.approx(optimum, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("seed", [26, 38])
def test_rows_and_columns_that_hide_each_others_scale(seed):
    problem, optimum = solvable(seed, FAMILIES["mixed"], spread=6)
    assert solve(problem).objective == pytest.approx(optimum, rel=2e-5, abs=2e-5)


@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize(("penalty", "bound"), [(1e9, 5), (2, 1e10)])
def test_a_huge_entry_that_plays_no_part_does_not_loosen_the_test(method, penalty, bound):
    lower, upper = (np.eye(2), NonnegativeCone(2), [-1, 0]), (-np.eye(2), NonnegativeCone(2), [bound, bound])
    assert solve(small([1, penalty], lower, upper), Settings(method)).objective == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_agrees_with_clarabel(method):
    rng, cones = np.random.default_rng(3), [PSDCone(3), SecondOrderCone(6), NonnegativeCone(4), ZeroCone(1)]
    G, cost, x = ingredients(rng, cones, 4)[0], rng.standard_normal(4), cp.Variable(4)
    h = [np.eye(3).ravel(), np.eye(6)[0], np.ones(4), np.full(1, 0.1)]
    matrix, ball, signs, equation = (a @ x + b for a, b in zip(G, h, strict=True))
    conditions = [
        cp.reshape(matrix, (3, 3), "C") >> 0,
        cp.norm(ball[1:]) <= ball[0],
        signs >= 0,
        equation == 0,
    ]
    optimum = cp.Problem(cp.Minimize(cost @ x), conditions).solve(solver="CLARABEL")
    problem = assemble(cost, G, cones, h)
    solution = solve(problem, Settings(method))
    verify(problem, solution)
    assert solution.objective == pytest.approx(optimum, abs=1e-5)
    np.testing.assert_allclose(solution.x, x.value, atol=2e-3)


without_a_solution = pytest.mark.parametrize(
    ("build", "status"), [(infeasible, Status.INFEASIBLE), (unbounded, Status.UNBOUNDED)]
)


@without_a_solution
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", [0, 10, 16])
def test_sgs_alone_finds_certificates(build, status, family, seed):
    """At seeds 10 and 16 the second-order iterates run away, and must be restarted."""
    problem = build(seed, FAMILIES[family])
    verify(problem, solve(problem, Settings("sgs")), status)


@pytest.mark.parametrize("method", ["auto", "interior"])
@without_a_solution
@settings(max_examples=10)
@given(seed=seeds, cones=families)
def test_generated_problems_without_a_solution(method, build, status, seed, cones):
    problem = build(seed, cones)
    verify(problem, solve(problem, Settings(method)), status)


@pytest.mark.parametrize("method", ["auto", "sgs", "interior"])
@pytest.mark.parametrize("family", FAMILIES)
def test_a_direction_of_descent_does_not_hide_infeasibility(method, family):
    """One more unknown lowers the cost, and no constraint reads it."""
    given = infeasible(3, FAMILIES[family])
    parts = [(np.pad(c.operator.A, ((0, 0), (0, 1))), c.cone, c.offset) for c in given.constraints]
    problem = assemble(np.r_[given.cost, -1], *zip(*parts, strict=True))
    verify(problem, solve(problem, Settings(method)), Status.INFEASIBLE)
    for limit in 1, 2, 5, 10:
        solution = solve(problem, Settings(method, max_iterations=limit))
        assert solution.status is not Status.UNBOUNDED and solution.iterations <= limit


WRAPPERS = {
    "scipy": lambda G: pylops.aslinearoperator(aslinearoperator(G)),
    "scaled scipy": lambda G: 2 * pylops.aslinearoperator(aslinearoperator(G / 2)),
    "matrix": lambda G: pylops.MatrixMult(np.asmatrix(G)),
    "scaled matrix": lambda G: -pylops.MatrixMult(np.asmatrix(-G)),
    "sparse matrix": lambda G: pylops.MatrixMult(sparse.csr_matrix(G)),
}


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
@pytest.mark.parametrize("small_map", [0, 10**6])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", WRAPPERS)
def test_operators_of_other_libraries(name, method, small_map, monkeypatch):
    monkeypatch.setattr("control_decentral.conic._stack.SMALL", small_map)
    problem, optimum = solvable(0, FAMILIES["mixed"], wrap=WRAPPERS[name])
    assert solve(problem, Settings(method)).objective == pytest.approx(optimum, rel=1e-3)


def test_interior_keeps_its_best_certificate_when_rounding_spoils_the_last_steps():
    problem = unbounded(4, FAMILIES["mixed"])
    verify(problem, solve(problem, Settings("interior")), Status.UNBOUNDED)


POSITIVE = np.eye(2), NonnegativeCone(2), None
DIAGONAL = [[1, 0], [0, 0], [0, 0], [0, 1]]
DEGENERATE = {
    "equations alone": (small([1, 1], ([[1, 1]], ZeroCone(1), [-1])), "SOLVED"),
    "repeated equations": (small([1, 2], ([[1, 1]] * 2, ZeroCone(2), [-1, -1]), POSITIVE), "SOLVED"),
    "unused unknown": (small([1, 0], ([[1, 0]], NonnegativeCone(1), [1])), "SOLVED"),
    "zero map": (small([0], ([[0]], NonnegativeCone(1), [1])), "SOLVED"),
    "clashing equations": (small([1, 1], ([[1, 1]] * 2, ZeroCone(2), [-1, -2]), POSITIVE), "INFEASIBLE"),
    "zero is one": (small([1, 2], ([[0, 0]], ZeroCone(1), [1]), POSITIVE), "INFEASIBLE"),
    "ball out of reach": (small([1], ([[0], [1], [0]], SecondOrderCone(3), [1, 0, 2])), "INFEASIBLE"),
    "negative trace": (
        small([1, 1], (DIAGONAL, PSDCone(2), None), ([[1, 1]], ZeroCone(1), [1])),
        "INFEASIBLE",
    ),
    "asymmetric offset": (small([1, 1], (DIAGONAL, PSDCone(2), [0, 1, 0, 0])), "INFEASIBLE"),
    "cost in the null space": (small([1, 2], ([[1, 1], [-1, -1]], NonnegativeCone(2), [1, 1])), "UNBOUNDED"),
    "infeasible with a ray": (
        small([-1, -1], ([[1, 0], [-1, 0]], NonnegativeCone(2), [0, -1])),
        "INFEASIBLE",
    ),
    "open quadrant": (small([1, -1], POSITIVE), "UNBOUNDED"),
    "open ball": (small([-1, 0], (np.eye(2), SecondOrderCone(2), None)), "UNBOUNDED"),
    "open matrix": (small([1, -1], (DIAGONAL, PSDCone(2), None)), "UNBOUNDED"),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_problems(name, method):
    problem, status = DEGENERATE[name]
    verify(problem, solve(problem, Settings(method)), Status[status])


@pytest.mark.parametrize("method", METHODS)
def test_a_matrix_in_the_cone_is_made_symmetric(method):
    cost = np.random.default_rng(0).standard_normal((4, 4))
    operators = [pylops.Identity(16), pylops.MatrixMult(np.eye(4).reshape(1, 16))]
    problem = assemble(
        cost, operators, [PSDCone(4), ZeroCone(1)], [None, [-1]], wrap=lambda operator: operator
    )
    solution = solve(problem, Settings(method))
    verify(problem, solution)
    assert solution.objective == pytest.approx(np.linalg.eigvalsh(cost + cost.T)[0] / 2, rel=1e-4)
    verify(problem, solve(problem, Settings(method), warm_start=solution))


@pytest.mark.parametrize("wrap", [pylops.MatrixMult, products_only])
@pytest.mark.parametrize("noise", [3e-16, 1e-9])
@pytest.mark.parametrize("skew", [0, 1e-9, 1])
def test_rounding_asymmetry_is_no_equation(wrap, noise, skew):
    """The added unknown enters one entry alone, so symmetry holds it at zero, whatever its units."""
    problem, optimum = solvable(1, [PSDCone(4)])
    (constraint,) = problem.constraints
    G = constraint.operator.A * (1 + noise * np.random.default_rng(0).standard_normal((16, 6)))
    G, cost = np.c_[G, skew * np.eye(16)[1]], np.r_[problem.cost, skew]
    solution = solve(assemble(cost, [G], [PSDCone(4)], [constraint.offset], wrap))
    assert solution.objective == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "sweep"])
def test_a_cone_with_only_a_projection(method):
    cones = [Descending(9), NonnegativeCone(5)]
    for problem, status in [
        (solvable(1, cones)[0], Status.SOLVED),
        (infeasible(1, cones), Status.INFEASIBLE),
        (unbounded(1, cones), Status.UNBOUNDED),
    ]:
        solution = solve(problem, Settings(method))
        verify(problem, solution, status)
        assert solution.method == {"auto": "sgs"}.get(method, method)
