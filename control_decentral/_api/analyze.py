"""The analysis of any linear controller: whether it is safe, and how good it is."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
from control import StateSpace, TransferFunction
from numpy.typing import ArrayLike

from .._base.wrapper import unwrapped
from .._call.run import running
from .._design.assessment import Assessment, assess
from .._design.model_gain import assess_model_gain
from .._design.pade import broken_by_true_delays
from .._design.routes import is_constant
from .._loop.feedback import Feedback, dependence
from .._loop.stations import Station, stations_of
from .._read.describe import Nominal, describe, read_nominal
from .._read.integrators import with_integrals
from .._read.matching import Matched, by_name, from_elsewhere, own_weights
from .._read.model_gain import ModelGain, read_model_gain
from .._read.models import has_models
from .._read.pattern import read_gain
from .._read.problem import Problem
from .._results.analysis import Analysis
from .._results.controller import Controller
from .._spec.dynamics import Weights
from .._spec.model import Model
from .._spec.requirements import Goal, Requirement, for_stations, listed_requirements, read_requirements
from .._spec.structure import Structure
from .._spec.system import measurement_names
from ..conic import Settings


def analyze(
    sys: StateSpace | TransferFunction | Model,
    gain: ArrayLike | StateSpace | TransferFunction | Model,
    uncertainty: Any = None,
    *,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    nmeas: int | None = None,
    requirements: Iterable[Requirement] | Requirement = (),
    integral_weight: Weights | None = None,
    lyapunov: Literal["common", "parameter-dependent"] | None = None,
    settings: Settings | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Analysis:
    """Bound the H2 cost of any linear controller over a set of plants, and search for the worst plant.

    An unstable loop is a result, not an exception, and so is a stable one whose cost is infinite.

    Parameters
    ----------
    sys : control.StateSpace, control.TransferFunction or Model
        The nominal plant, as in `decentralized_h2`.
    gain : array_like, Controller, control.StateSpace, control.TransferFunction or Model
        A matrix is K in ``u = -K x``, for the last inputs of `sys`. A system leads from the states or
        measurements to the controls in *positive* feedback; it is matched by the signal names that it shares
        with `sys`, and else by position. A `Controller` is matched by its names, and brings its own weights
        and `nmeas` unless they are given. It does not bring its set or its requirements.
        A `Model` may have dead times, as a Smith predictor does. It, or a transfer function, may be improper,
        as an ideal PID is, if the loop's gain is proper. Any `Tunable` is taken at its start.
    uncertainty : Box, Polytope, Parameters, Scenarios or list of StateSpace, optional
        The set of plants; `sys` alone by default.
    Q, R, N, nmeas, progress, executor
        As in `decentralized_h2`.
    requirements : requirement or iterable of them, optional
        Each is proved, or shown to be broken, if either can be; see `Analysis.met`.
    integral_weight : float, sequence of float, or dict from signals to floats, optional
        This times the squared integral of each signal that the controller integrates joins the cost, as with
        the `weight` of `PI`. Give it to compare another tuning with ours. By default a `Controller` keeps its
        own weight, and any other system has none.
    lyapunov : {"common", "parameter-dependent"}, optional
        As in `decentralized_h2`. The default is the second if the controller has states.
    settings : Settings, optional
        Its limits on time and memory apply.

    Returns
    -------
    Analysis

    Raises
    ------
    ConvergenceError
        If the time limit runs out.
    ValueError, TypeError
        For bad input, or a controller whose names do not match `sys`.

    Examples
    --------
    >>> import control as ct
    >>> import control_decentral as cd
    >>> report = cd.analyze(ct.ss(1, 1, 1, 0), [[2]], cd.Box.relative(A=0.5), Q=1, R=1)
    >>> report.stable, round(report.nominal_cost, 3), round(report.worst_cost, 3)
    (True, 2.5, 5.0)
    """
    requirements, weights, known = listed_requirements(requirements), (Q, R, N), tuple[Any, ...]()
    with running(settings, progress, executor) as run:
        if isinstance(gain, Controller):
            design = unwrapped(gain)
            weights = own_weights(design.task, (gain.input_labels, gain.output_labels), sys, weights)
            nmeas, known = design.task.layout.nmeas if nmeas is None else nmeas, design.verified.proofs
        nominal = read_nominal(sys, uncertainty, weights, 0 if nmeas is None else nmeas)
        gain = read_model_gain(gain, nominal, lyapunov)
        if isinstance(gain, ModelGain):
            controller, controls = gain.links, gain.controls
        else:
            controller, controls, integrated = _matched(gain, nominal)
            measured = measurement_names(nominal.sys, nominal.nmeas)
            controller = with_integrals(controller, integral_weight, nominal.sys.dt, integrated, measured)
        is_dynamic = controller.order > 0 or isinstance(gain, ModelGain)
        problem = describe(
            nominal,
            Structure(np.ones(controller.D.shape, bool) if is_dynamic else controller.D != 0),
            controls,
            uncertainty,
            is_constant(lyapunov, has_models(sys, uncertainty, lyapunov) or is_dynamic),
            run.limits,
            finite_cost=False,
        )
        controller = controller.in_form(problem.task.plant.is_sparse)
        goals = read_requirements(requirements, problem.ports)
        goals = for_stations(goals, problem.ports, _stations(gain, controller, problem)) if goals else goals
        if isinstance(gain, ModelGain):
            facts = assess_model_gain(problem, gain, goals, integral_weight, run)
        else:
            facts = assess(problem, controller, goals, known, run)
        doubt = _doubt(problem, gain, facts, goals)
    if doubt:
        warnings.warn(doubt, UserWarning, stacklevel=2)
        facts = facts._replace(notes=(doubt, *facts.notes))
    return Analysis(facts)


def _doubt(problem: Problem, gain: Any, facts: Assessment, goals: Sequence[Goal]) -> str:
    """Say what the true dead times break, of all that their approximants do not."""
    if facts.stable is False:
        return ""
    broken = {each.requirement for each in facts.verdicts if each.met is False}
    goals = [each for each in goals if each.requirement not in broken]
    return broken_by_true_delays(problem, gain if isinstance(gain, ModelGain) else facts.controller, goals)


def _stations(gain: Any, controller: Feedback, problem: Problem) -> list[Station]:
    """Return the stations of a design, or else the groups of controls that depend on the same signals."""
    if not isinstance(gain, Controller):
        return stations_of(dependence(controller))
    places = np.array([problem.task.labels.controls.index(name) for name in gain.output_labels])
    return [each._replace(controls=places[each.controls]) for each in unwrapped(gain).architecture.stations]


def _matched(gain: Any, nominal: Nominal) -> Matched:
    if isinstance(gain, Controller):
        return by_name(gain, unwrapped(gain).verified.controller.penalty, nominal.sys, nominal.nmeas)
    if isinstance(gain, StateSpace | TransferFunction):
        return from_elsewhere(gain, nominal.sys, nominal.nmeas)
    matrix, controls = read_gain(gain, nominal.sys, nominal.nmeas)
    return Matched(Feedback.static(matrix), controls)
