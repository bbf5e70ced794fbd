"""What every call shares: limits, interruption, silence and the progress bar."""

import io
import sys
import warnings
from contextlib import suppress
from functools import partial
from itertools import count

import control as ct
import numpy as np
import oracles
import pytest
from generated import feasible, paper

import control_decentral as cd
from control_decentral._call import progress as bars
from control_decentral._call import run
from control_decentral.conic import Status

CASE = feasible(2, states=3, moves=2)
CALLS = {
    "design": CASE.design,
    "refine": lambda **options: CASE.design(refine=True, **options),
    "analyze": lambda **options: CASE.analyze(CASE.known, **options),
    "path": lambda **options: cd.sparsity_path(CASE.sys, CASE.mask, CASE.uncertainty, **options),
}
each_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


@pytest.mark.parametrize("method", ["auto", "sgs", "sweep", "interior"])
def test_running_out_of_iterations_raises(method):
    with pytest.raises(cd.ConvergenceError, match="max_iterations") as caught:
        cd.decentralized_h2(*paper(16), settings=cd.Settings(method, max_iterations=3))
    assert caught.value.solution.status is Status.MAX_ITERATIONS


@each_call
def test_running_out_of_time_raises(call):
    with pytest.raises(cd.ConvergenceError, match="time_limit"):
        call(settings=cd.Settings(time_limit=1e-9))


def test_at_a_time_limit_refinement_returns_the_best_so_far(monkeypatch):
    # Each look at this clock takes a thousand seconds, so the limit falls at the same step on any machine.
    ticks, bounds = count(step=1000), []
    monkeypatch.setattr(run, "perf_counter", lambda: next(ticks))
    convex = CASE.design().cost_bound
    start = next(ticks)
    best = CASE.design(refine=True).cost_bound
    whole = next(ticks) - start
    for share in (0.15, 0.3, 0.5, 0.8):
        K = CASE.design(refine=True, settings=cd.Settings(time_limit=share * whole))
        oracles.check(CASE, K)
        bounds.append(K.cost_bound)
    assert best * (1 - 1e-3) <= min(bounds) < convex
    assert best < max(bounds) <= convex


def test_a_search_that_the_clock_stops_is_not_called_infeasible(monkeypatch):
    ticks, plant = count(step=1000), ct.ss(np.eye(3, k=1), np.eye(3, 1, -2), np.eye(3), 0)
    monkeypatch.setattr(run, "perf_counter", lambda: next(ticks))
    call = partial(cd.decentralized_h2, plant, [[1, 0, 0]], Q=1, R=1, dynamics=cd.Order(2))
    outcomes = set()
    for limit in np.geomspace(3e3, 3e6, 8):
        try:
            outcomes.add(call(settings=cd.Settings(time_limit=limit)).cost_bound < np.inf)
        except cd.ConvergenceError as error:
            outcomes.add("time_limit" in str(error) and "stopped")
    assert outcomes == {True, "stopped"}


@each_call
def test_a_problem_past_the_memory_limit_is_refused_before_any_solve(call, monkeypatch):
    monkeypatch.delattr(run, "solve")
    with pytest.raises(ValueError, match="memory_limit"):
        call(settings=cd.Settings(memory_limit=2000))


@pytest.mark.parametrize("method", ["sgs", "interior"])
@pytest.mark.parametrize("tol", [0.5, 1e-1, 1e-2])
def test_a_loose_tolerance_still_gives_a_valid_certificate(method, tol):
    for case in (CASE, feasible(2, True, "systems", singular=True)):
        oracles.check(case, case.design(settings=cd.Settings(method, tol)))


@each_call
@pytest.mark.parametrize("step", [0, 5])
def test_an_interrupt_is_not_swallowed(call, step, monkeypatch):
    steps, filters, errors = count(), warnings.filters[:], np.geterr()

    def show(*arguments):
        if next(steps) == step:
            raise KeyboardInterrupt

    monkeypatch.setattr(bars.Progress, "show", show)
    with pytest.raises(KeyboardInterrupt):
        call()
    assert next(steps) == step + 1
    assert (warnings.filters, np.geterr()) == (filters, errors)


@each_call
def test_nothing_is_printed_and_no_warning_leaks(call, capfd):
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="raise"):
        warnings.simplefilter("always")
        call()
    assert not caught and capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("A", "B", "refine"),
    [
        (1e100, 1, False),
        (1e100, 1, True),
        (1, 1e-150, True),
        (1e-150, 1e100, False),
        (0, 0, False),
        (0, 0, True),
    ],
)
def test_extreme_plants_end_quietly_in_a_certificate_or_an_error_of_ours(A, B, refine, capfd):
    plant = ct.ss(A * np.array([[1, 1], [1, -2]]), B * np.eye(2), np.eye(2), 0)
    with warnings.catch_warnings(record=True) as caught, suppress(cd.SynthesisError):
        warnings.simplefilter("always")
        K = cd.decentralized_h2(plant, np.eye(2), cd.Box.relative(A=0.1), Q=1, R=1, refine=refine)
        assert K.certificate.verify()
    assert not caught and capfd.readouterr() == ("", "")


def test_the_callers_data_is_neither_changed_nor_kept():
    A = np.array([[[1, 0.5], [0.5, 2]], [[1.2, 0.5], [0.4, 2]]])
    plant, mask, Q, R = ct.ss(A[0], np.eye(2), np.eye(2), 0), np.eye(2), np.diag([1.0, 2]), np.eye(2)
    arrays = [A, plant.A, plant.B, plant.C, mask, Q, R]
    before = [each.copy() for each in arrays]
    K = cd.decentralized_h2(plant, mask, cd.Polytope(A), Q=Q, R=R, refine=True)
    report = cd.analyze(plant, gain := K.gain, cd.Polytope(A), Q=Q, R=R)
    np.testing.assert_equal([*arrays, gain], [*before, K.gain])
    for each in (*arrays, gain):
        each[:] = 99
    assert K.certificate.verify() and report.certificate.verify()


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("progress", "stream", "delay", "shown"),
    [
        (True, io.StringIO, 1e9, True),
        (False, Terminal, 0, False),
        (None, Terminal, 0, True),
        (None, Terminal, 1e9, False),
        (None, io.StringIO, 0, False),
    ],
)
def test_the_bar_appears_if_asked_for_or_during_long_work_on_a_terminal(
    progress, stream, delay, shown, monkeypatch
):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(bars, "DELAY", delay)
    CASE.design(progress=progress)
    text = sys.stderr.getvalue()
    assert "convex design" in text if shown else not text


@pytest.mark.parametrize(
    "option",
    [
        {"progress": "yes"},
        {"refine": 1},
        {"settings": {"tol": 1e-3}},
        {"lyapunov": "affine"},
        {"name": "a.b"},
    ],
)
def test_a_bad_option_is_refused_by_name(option):
    with pytest.raises((TypeError, ValueError), match=f"^{next(iter(option))} must"):
        CASE.design(**option)
