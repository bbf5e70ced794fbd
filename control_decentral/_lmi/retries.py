"""Solves until the certified bound meets the solver's optimum: tighter, in better units, or more padded."""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._base.arrays import Array, diagonal, transpose
from .._call.run import Run
from .._check.definite import definite
from .._loop.plant import LARGE
from ..conic import Settings, Solution, Status
from .program import Padding, Program
from .scale import Scale
from .subject import Subject, spread_vertices
from .working_set import Attempt, continued, screen

logger = logging.getLogger(__name__)

#: The first padding, and the factor by which it grows if no tolerance gives a proof.
PAD, PAD_GROWTH = 3e-6, 20.0
#: Each retry divides the tolerance by this, down to the second. A padded problem starts one step tighter.
TIGHTENING, TIGHTEST = 100.0, 1e-11
#: A bound is final within this many tolerances of the solver's optimum.
EXCESS = 30
#: A solution shows the scale to be wrong if its cost or a state's variance is off by more than this factor.
MISSCALED = 300.0
#: With a residual above this, an iterate says nothing about the solution.
LOST = 0.1
#: The most solves, and the most of them that may stall without a certificate.
RETRIES, STALLS = 6, 3
#: A noise that varies is tested at up to this many vertices.
NOISES = 256


def first_padding(subject: Subject, scale: Scale) -> Padding:
    """Pad the noise only if it is singular at some vertex: the Lyapunov inequality is then not strict."""
    if subject.noise_varies:
        B1 = subject.take(spread_vertices(subject, NOISES)).B1
    else:
        B1 = subject.mean(True).B1 if subject.order >= LARGE else subject.mean(False).B1[None]
    return Padding(0.0 if definite(B1 @ transpose(B1) - diagonal(PAD * scale.pad, B1)).all() else PAD, PAD)


def solve_accurately(
    build: Callable[[Scale, Padding], Program],
    scale: Scale,
    padding: Padding,
    settings: Settings,
    run: Run,
    working: Array,
    is_feasible: Callable[[], bool] = lambda: True,
) -> Attempt:
    """Return the attempt with the lowest certified bound, or the last, with the effort of all.

    `is_feasible` is asked after a stall, which is how a barely infeasible problem ends too.
    """
    program = build(scale, padding)
    published = settings.method == "sweep"
    tol = settings.tol / TIGHTENING if program.padded and not published else settings.tol
    best = total = start = None
    stalls = 0
    for _ in range(RETRIES):
        attempt = screen(program, replace(settings, tol=tol), run, working, start)
        start, working, status = attempt.solution, attempt.working, attempt.solution.status
        total = continued(total, in_units(start, program))
        logger.info(
            "%s at tol %.0e: optimum %.8g, bound %.8g", status.name, tol, total.objective, attempt.bound
        )
        if status in (Status.INFEASIBLE, Status.UNBOUNDED):
            break
        # A solve that was asked for more than the user's tolerance may fall short of it and still do.
        solved = status is Status.SOLVED or attempt.residual <= settings.tol
        if status is Status.MAX_ITERATIONS and not solved:
            attempt = replace(attempt, verified=None)
            break
        if status is Status.STALLED and not solved and not (attempt.verified or best):
            stalls += 1
            if stalls >= STALLS or not is_feasible():
                break
        if attempt.verified and (best is None or attempt.bound < best.bound):
            best = replace(attempt, solution=replace(total, status=Status.SOLVED if solved else status))
        if attempt.verified and not program.minimizes_cost:
            break
        size, (states, inputs) = np.abs(start.objective), program.sizes(start.x)
        if solved and attempt.bound <= total.objective * (1 + EXCESS * settings.tol) and size > 1 / MISSCALED:
            break
        ratios = np.r_[size, 1 / size, (states / scale.states) ** 2] if program.minimizes_cost else np.ones(1)
        if not published and MISSCALED < ratios.max() < np.inf and attempt.residual < LOST:
            scale, start = scale.resized(states, inputs, start.objective * program.cost_unit), None
        elif status is Status.SOLVED and tol > TIGHTEST:
            tol = max(tol / (10 if published else TIGHTENING), TIGHTEST)
        elif status is Status.MAX_ITERATIONS or attempt.residual > LOST:
            break
        else:
            padding, start = Padding(max(PAD, PAD_GROWTH * padding.cost), PAD_GROWTH * padding.others), None
        program = build(scale, padding)
        if settings.method == "auto" and attempt.solution.method == "interior":
            settings = replace(settings, method="interior")
    assert total is not None
    if best is None:
        return replace(attempt, solution=total)
    effort = replace(best.solution, iterations=total.iterations, history=total.history, time=total.time)
    return replace(best, solution=effort)


def in_units(solution: Solution, program: Program) -> Solution:
    """Return the solution with its objectives in the user's units."""
    unit, offset = program.cost_unit, program.cost_offset
    history = [replace(entry, objective=entry.objective * unit + offset) for entry in solution.history]
    return replace(solution, objective=solution.objective * unit + offset, history=history)
