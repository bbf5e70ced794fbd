"""Every route keeps a small memory limit, and a step that cannot end in time is not begun."""

import tracemalloc

import control as ct
import numpy as np
import pytest

import control_decentral as cd
from control_decentral._base import budget

CONSTANT = {"lyapunov": "parameter-dependent"}
WEIGHTS = {"Q": 1, "R": 1}
LIMIT = 1.2e7
#: What a call may hold besides, in batches of a fixed size.
OVERHEAD = 2.5e7


def bent(p, n=40):
    """A plant that is nearly unstable at p = 0.5, so that its set takes many cells."""
    A = -2.5 * np.eye(n) + np.eye(n, k=1) + np.eye(n, k=-1)
    A[:2], A[:, :2] = 0, 0
    A[:2, :2] = [[-1, 1.99 * p], [1.99 * (1 - p), -1]]
    return ct.ss(A, np.eye(n)[:, [5]], np.eye(n), 0)


def dense(n, m=2):
    rng = np.random.default_rng(n)
    return ct.ss(rng.normal(size=(n, n)) / n**0.5 - 1.5 * np.eye(n), rng.normal(size=(n, m)), np.eye(n), 0)


def box(n, count):
    return cd.Box(A=np.random.default_rng(0).normal(size=(count, n, n)) * 0.1 / (n * count) ** 0.5)


def analysis(sys, uncertainty=None, **options):
    gain = np.zeros((sys.ninputs, sys.noutputs))
    return lambda settings: cd.analyze(sys, gain, uncertainty, settings=settings, **WEIGHTS, **options)


def design(sys, uncertainty=None, structure=None, **options):
    structure = np.ones((sys.ninputs, sys.noutputs)) if structure is None else structure
    return lambda settings: cd.decentralized_h2(
        sys, structure, uncertainty, settings=settings, **WEIGHTS, **options
    )


def chain(masses, **options):
    example = cd.plants.mass_spring_chain(masses, groups=1)
    return lambda settings: cd.decentralized_h2(
        example.sys, example.structure, example.uncertainty, settings=settings, **options
    )


def delayed(samples):
    return cd.with_delays(ct.tf(0.1, [1, -0.9], 1), samples)


ROUTES = {
    "cells": lambda: analysis(bent(0), [bent(0.7), bent(1)], **CONSTANT),
    "one plant": lambda: analysis(dense(150)),
    "margins": lambda: analysis(dense(60), requirements=[cd.Margins(3), cd.Damping(0.1)]),
    "scenarios": lambda: analysis(dense(60), cd.Scenarios({str(k): dense(60) for k in range(30)})),
    "common matrix": lambda: analysis(dense(20), box(20, 10)),
    "Gramians": lambda: analysis(dense(70), box(70, 3)),
    "long delay": lambda: analysis(delayed(1000)),
    "long delay in a model": lambda: analysis(
        delayed(1000), cd.Parameters(lambda k: k * delayed(1000), {"k": (1, 2)})
    ),
    "long delay in the controller": lambda: (
        lambda settings: cd.analyze(delayed(1), delayed(1000), settings=settings, **WEIGHTS)
    ),
    "large Riccati": lambda: design(dense(500)),
    "convex": lambda: design(dense(16), box(16, 4)),
    "cliques": lambda: chain(100),
    "search": lambda: design(dense(40), box(40, 2), np.eye(2, 40), refine=True, **CONSTANT),
    "PI": lambda: design(delayed(60), dynamics=cd.PI(), requirements=cd.Margins(3)),
    "sketched search": lambda: chain(150, refine=True, **CONSTANT),
}


def traced(call, limit):
    """Return the most that the call held at once, and its result or its refusal."""
    tracemalloc.start()
    try:
        try:
            outcome = call(cd.Settings(memory_limit=limit))
        except (ValueError, cd.SynthesisError) as error:
            outcome = error
        return tracemalloc.get_traced_memory()[1], outcome
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("route", ROUTES)
def test_the_peak_stays_within_the_limit(route):
    peak, outcome = traced(ROUTES[route](), LIMIT)
    assert peak <= LIMIT + OVERHEAD
    if isinstance(outcome, Exception):
        assert "memory_limit" in str(outcome)
    elif outcome.certificate is None:
        assert "memory_limit" in outcome.summary()


def test_a_failed_design_says_that_memory_stopped_its_proof():
    call = design(dense(30), box(30, 6), np.eye(2, 30), dynamics=cd.Order(1), lyapunov="common")
    with pytest.raises((cd.SynthesisError, ValueError), match="memory_limit"):
        call(cd.Settings(memory_limit=3e6))


@pytest.mark.parametrize("build", [design, analysis])
def test_a_factorization_that_cannot_end_in_time_is_not_begun(monkeypatch, build):
    monkeypatch.setattr(budget, "_product_time", lambda: 1e3)
    with pytest.raises(cd.ConvergenceError, match="time limit of 1000 s"):
        build(dense(320))(cd.Settings(time_limit=1e3))


def test_corners_that_cannot_be_visited_in_time_are_not_begun():
    calls = []

    def model(**values):
        calls.append(values)
        return ct.ss(sum(values.values()) - 50, 1, 1, 0)

    ranges = cd.Parameters(model, {f"p{k}": (0, 1) for k in range(22)})
    with pytest.raises(cd.ConvergenceError, match="time limit"):
        analysis(model(), ranges)(cd.Settings(time_limit=20))
    assert len(calls) < 100
