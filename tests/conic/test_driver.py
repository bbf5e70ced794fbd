"""Limits, warm starts, callbacks, plots and bad input."""

import ast
import itertools
import pickle
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pylops
import pytest
from conic.problems import FAMILIES, Descending, infeasible, solvable, verify

from control_decentral import conic
from control_decentral.conic import (
    ConicProblem,
    Constraint,
    NonnegativeCone,
    PSDCone,
    SecondOrderCone,
    Settings,
    Status,
    solve,
)

every_method = pytest.mark.parametrize("method", ["auto", "sgs", "interior", "sweep"])
IDENTITY = pylops.Identity(2)
POSITIVE = Constraint(IDENTITY, NonnegativeCone(2))


@pytest.fixture
def problem():
    return solvable(0, FAMILIES["mixed"])[0]


@every_method
def test_iteration_limit_returns_the_best_iterate(problem, method):
    solution = solve(problem, Settings(method, max_iterations=3))
    assert (solution.status, solution.iterations) == (Status.MAX_ITERATIONS, 3)
    best = min(solution.history, key=lambda entry: max(entry.errors.values()))
    assert solution.objective == pytest.approx(best.objective)


@every_method
def test_time_limit(monkeypatch, problem, method):
    monkeypatch.setattr("control_decentral.conic._monitor.perf_counter", itertools.count().__next__)
    solution = solve(problem, Settings(method, time_limit=2.5))
    assert solution.status is Status.TIME_LIMIT
    assert 1 <= solution.iterations <= 3


@every_method
def test_only_true_from_the_callback_stops(problem, method):
    seen = []
    solution = solve(problem, Settings(method), callback=lambda entry: seen.append(entry) or len(seen))
    assert solution.status is Status.SOLVED
    assert seen == solution.history
    solution = solve(problem, Settings(method), callback=lambda entry: np.bool_(entry.iteration >= 2))
    assert solution.status is Status.STOPPED
    assert solution.iterations <= 5


@every_method
@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_an_exception_in_the_callback_reaches_the_caller(problem, method, error):
    def callback(entry):
        raise error

    with pytest.raises(error):
        solve(problem, Settings(method), callback=callback)


@pytest.mark.parametrize("method", ["sgs", "sweep"])
def test_warm_start(problem, method):
    cold = solve(problem, Settings(method))
    assert solve(problem, Settings(method), cold).iterations <= cold.iterations / 3
    problem.constraints.append(Constraint(pylops.Identity(6), NonnegativeCone(6), 1 - cold.x))
    warm = solve(problem, Settings(method), cold)
    verify(problem, warm)
    assert warm.iterations <= cold.iterations / 3


@pytest.mark.parametrize("family", FAMILIES)
def test_interior_starts_warm_in_every_cone(family):
    problem, optimum = solvable(1, FAMILIES[family])
    cold = solve(problem, Settings("interior"))
    warm = solve(problem, Settings("interior"), cold)
    verify(problem, warm)
    assert warm.objective == pytest.approx(optimum, abs=1e-4)
    assert warm.iterations < cold.iterations


def test_a_certificate_is_no_starting_point(problem):
    refuted = solve(infeasible(0, FAMILIES["mixed"]))
    np.testing.assert_array_equal(solve(problem, warm_start=refuted).x, solve(problem).x)


@every_method
def test_the_callers_data_is_untouched_and_nothing_is_printed(capfd, method):
    problem, _ = solvable(0, FAMILIES["mixed"], spread=3)
    start = solve(problem, Settings(max_iterations=5))
    arrays = [problem.cost, start.x, *start.multipliers]
    arrays += [array for each in problem.constraints for array in (each.operator.A, each.offset)]
    before = pickle.dumps(arrays)
    solve(problem, Settings(method, max_iterations=200), start)
    assert pickle.dumps(arrays) == before
    assert capfd.readouterr() == ("", "")


@every_method
@pytest.mark.parametrize("extreme", [{"sigma": 1e300}, {"sigma": 1e-300}, {"tol": 1e-30}])
def test_extreme_settings_end_in_a_status(problem, method, extreme):
    solution = solve(problem, Settings(method, max_iterations=120, **extreme))
    assert solution.status not in (Status.INFEASIBLE, Status.UNBOUNDED)
    assert np.isfinite(solution.x).all()


def test_auto_hands_over_only_with_cones_that_the_finish_knows(monkeypatch):
    monkeypatch.setattr("control_decentral.conic._solve._too_slow", lambda monitor: True)
    problem, _ = solvable(0, [PSDCone(6), NonnegativeCone(9)], 12)
    solution = solve(problem)
    verify(problem, solution)
    assert (solution.history[0].method, solution.method) == ("sgs", "interior")
    ax = solution.plot()
    assert (ax.get_title(), ax.get_yscale()) == ("sgs, then interior", "log")
    plt.close(ax.figure)
    problem, _ = solvable(0, [PSDCone(6), Descending(9)], 12)
    assert solve(problem).method == "sgs"
    with pytest.raises(ValueError, match="Descending"):
        solve(problem, Settings("interior"))


@pytest.mark.filterwarnings("error")
def test_plot_draws_each_residual_and_survives_an_empty_history(problem):
    solution, (figure, (left, right)) = solve(problem, Settings("sweep")), plt.subplots(2)
    assert solution.plot(left) is left
    assert [line.get_label() for line in left.lines] == ["dual", "first cone", "other cones", "equalities"]
    assert not replace(solution, history=[]).plot(right).lines
    figure.canvas.draw()
    plt.close(figure)


def solve_with(operator=IDENTITY, project=None):
    cone = Descending(2)
    cone.project = project or cone.project
    return solve(ConicProblem([1, 1], [POSITIVE, Constraint(operator, cone)]))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: PSDCone(0), ValueError, "order"),
        (lambda: PSDCone(2, 1.5), TypeError, "count"),
        (lambda: SecondOrderCone(0), ValueError, "size"),
        (lambda: Settings("newton"), ValueError, "method"),
        (lambda: Settings(tol=np.nan), ValueError, "tol"),
        (lambda: Settings(max_iterations=0), ValueError, "max_iterations"),
        (lambda: Settings(time_limit="1"), TypeError, "time_limit"),
        (lambda: Settings("sweep", tau=1.7), ValueError, "tau"),
        (lambda: Constraint(np.eye(2), NonnegativeCone(2)), TypeError, "operator.*MatrixMult"),
        (lambda: Constraint(pylops.Identity(2, dtype=complex), NonnegativeCone(2)), TypeError, "operator"),
        (lambda: Constraint(IDENTITY, NonnegativeCone), TypeError, "cone"),
        (lambda: Constraint(IDENTITY, NonnegativeCone(3)), ValueError, "2 rows.*size 3"),
        (lambda: Constraint(IDENTITY, NonnegativeCone(2), [1]), ValueError, "offset"),
        (lambda: Constraint(IDENTITY, NonnegativeCone(2), [1, np.inf]), ValueError, "offset"),
        (lambda: ConicProblem([[1], [1, 2]], [POSITIVE]), ValueError, "cost"),
        (lambda: ConicProblem([1j, 1], [POSITIVE]), TypeError, "cost"),
        (lambda: ConicProblem([1], [POSITIVE]), ValueError, r"constraints\[0\]"),
        (lambda: ConicProblem([1, 1], POSITIVE), TypeError, "constraints"),
        (lambda: ConicProblem([1, 1], []), ValueError, "constraints"),
        (lambda: solve([POSITIVE]), TypeError, "problem"),
        (lambda: solve(ConicProblem([1, 1], [POSITIVE]), {"tol": 1e-3}), TypeError, "settings"),
        (lambda: solve(ConicProblem([1, 1], [POSITIVE]), warm_start=[0, 0]), TypeError, "warm_start"),
        (lambda: solve(ConicProblem([1, 1], [POSITIVE]), warm_start=solve_with()), ValueError, "warm_start"),
        (lambda: solve(ConicProblem([1, 1], [POSITIVE]), callback=True), TypeError, "callback"),
        (lambda: solve_with(pylops.MatrixMult(np.diag([1, np.nan]))), ValueError, "constraints.*finite"),
        (lambda: solve_with(pylops.Diagonal(np.array([1, np.nan]))), ValueError, r"\[1\].operator.*NaN"),
        (lambda: solve_with(pylops.FunctionOperator(np.cumsum, np.cumsum, 2)), ValueError, r"\[1\].*adjoint"),
        (lambda: solve_with(project=lambda v: v[:1]), ValueError, r"\[1\].cone.project must return"),
        (lambda: solve_with(project=lambda v: None), ValueError, r"\[1\].cone.project must return"),
        (
            lambda: solve_with(project=lambda v: v.clip(-1, 1)),
            ValueError,
            "not the projection onto a convex cone",
        ),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_conic_imports_nothing_about_control():
    outside = set()
    for path in Path(conic.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                outside |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level != 1:
                outside.add("." * node.level + (node.module or "").split(".")[0])
    assert {name for name in outside if name.startswith(".")} == {".._base"}
    assert not outside & {"control", "control_decentral", "slycot"}
