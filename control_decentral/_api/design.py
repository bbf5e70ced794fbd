"""The design function."""

import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any, Literal

import numpy as np
from control import StateSpace, TransferFunction
from numpy.typing import ArrayLike

from .._call.run import running
from .._design.large import naming_the_large_route
from .._design.pade import broken_by_true_delays
from .._design.routes import is_constant
from .._design.steps import convex_design, covering, refined_design
from .._read.describe import describe_design
from .._read.models import has_models
from .._results.controller import Controller, checked_name
from .._results.record import Record
from .._spec.dynamics import PI, PID, Order, Weights, checked_dynamics
from .._spec.model import Model
from .._spec.requirements import Requirement, listed_requirements, read_minimized, read_requirements
from ..conic import Settings
from .start import read_start


def decentralized_h2(
    sys: StateSpace | TransferFunction | Model,
    structure: Any,
    uncertainty: Any = None,
    *,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    ncon: int | None = None,
    nmeas: int = 0,
    requirements: Iterable[Requirement] | Requirement = (),
    minimize: Requirement | None = None,
    dynamics: Order | PI | PID | Model | None = None,
    start: Any = None,
    integral_weight: Weights | None = None,
    refine: bool = False,
    lyapunov: Literal["common", "parameter-dependent"] | None = None,
    settings: Settings | None = None,
    progress: bool | None = None,
    executor: Any = None,
    name: str | None = None,
) -> Controller:
    """Design a structured controller, with a checked bound on its H2 cost over a set of plants.

    Parameters
    ----------
    sys : control.StateSpace, control.TransferFunction or Model
        The nominal plant, continuous or discrete. Its last inputs are the controls u, and the others are
        disturbances w; with no others, w enters every state. Its outputs are the performance outputs z. A
        transfer function's outputs take the place of the states: with `Q` and `R` they are all measured, and
        if it has no other inputs, one w adds to each control. A `Model` brings its own set, with any dead
        times, and implies ``refine=True`` and constant parameters. One from `ss` counts as a StateSpace, and
        any other as a transfer function.
    structure : array_like, dict or Structure
        Which control may read which state or measurement: a 0/1 matrix with a row for each control, or a dict
        from the names of the controls to lists of names.
    uncertainty : Box, Polytope, Parameters, Scenarios or list of StateSpace, optional
        The set of plants. `sys` always belongs to it.
    Q, R, N : array_like, optional
        Weights as in `control.lqr`, which replace z. A scalar or a vector stands for a diagonal.
    ncon : int, optional
        The number of controls, to be checked against `structure`.
    nmeas : int, optional
        If positive, the last `nmeas` outputs are measurements, and the controller reads those in place of the
        states. Unless each is just one state, without noise, they need `refine` or `dynamics`.
    requirements : requirement or iterable of them, optional
        What must also hold for every plant of the set: `Margins`, `Sensitivity`, `MaxGain`, `Unmodelled`,
        `Integrity`, `MaxRMS`, `DecayRate`, `Damping`, `MaxFrequency` or `HinfBound`.
    minimize : requirement, optional
        A `Sensitivity`, `MaxGain`, `Margins`, `Unmodelled`, `HinfBound` or `MaxRMS` whose level, its worst
        value over its limit, is lowered in place of the cost. `Controller.level` is the proved result. It
        implies ``refine=True``. The cost is still bounded, and may then be infinite.
    dynamics : Order, PI, PID or Model, optional
        The form of a controller with states. It implies ``refine=True``. By default the controller is a gain.
        A `Model` in `Tunable`s maps the measurements to the controls, in positive feedback. `structure` may
        then be None; if it is given, the model must obey it.
    start : array_like, system, Model or dict, optional
        A controller of the same form, given as to `analyze`, or values for the tunables. The search also
        starts there, and ends no worse than a start that meets the requirements. It implies ``refine=True``.
    integral_weight : float, sequence of float, or dict from signals to floats, optional
        For a `Model` with integrators: this times the squared integral of each measurement that it
        integrates joins the cost, as with the `weight` of `PI`. By default there is no such term.
    refine : bool, optional
        False gives the global optimum of the convex design. True goes on to lower the bound by local
        descent, and searches for a gain where the convex design has none.
    lyapunov : {"common", "parameter-dependent"}, optional
        "common" proves the bound with one Lyapunov matrix, so the plant's matrices may also vary in time.
        "parameter-dependent" covers only constant parameters, and proves the worst cost to 1 %, or to 5 %
        above 300 states. The default is the first for a gain, and the second with `dynamics`.
    settings : Settings, optional
        The solver of the convex design, and limits on time and memory for the whole call.
    progress : bool, optional
        Whether to show a bar. By default, one appears on a terminal or in a notebook during long work.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to run the starts of a search, and the chunks of a proof.
    name : str, optional
        The controller's system name.

    Returns
    -------
    Controller
        A `StateSpace` from the states or measurements to the controls, in positive feedback, so that its
        ``D`` is ``-gain``.

    Raises
    ------
    InfeasibleError
        If no controller could be certified. The message says why.
    ConvergenceError
        If the solver ran out of iterations, time or accuracy first.
    ValueError, TypeError
        For bad input, or a problem past the memory limit.

    Examples
    --------
    Two unstable carts on a spring, each with a local controller, and 10 % on every entry of A:

    >>> import control as ct
    >>> import control_decentral as cd
    >>> carts = ct.ss([[1, 0.5], [0.5, 2]], [[1, 0], [0, 1]], [[1, 0], [0, 1]], 0)
    >>> K = cd.decentralized_h2(carts, [[1, 0], [0, 1]], cd.Box.relative(A=0.1), Q=1, R=1)
    >>> K.gain.round(1)
    array([[3.8, 0. ],
           [0. , 5.5]])
    >>> K.certificate.verify()
    True
    """
    if not isinstance(refine, bool | np.bool_):
        raise TypeError(f"refine must be True or False, but is {refine!r}")
    form, requirements, name = (
        checked_dynamics(dynamics, integral_weight),
        listed_requirements(requirements),
        checked_name(name),
    )
    is_tuned = has_models(sys, uncertainty, lyapunov) or form is not None
    constant = is_constant(lyapunov, default=is_tuned)
    refine = bool(refine) or is_tuned or start is not None or minimize is not None
    with running(settings, progress, executor) as run:
        problem = describe_design(
            sys,
            structure,
            uncertainty,
            (Q, R, N),
            ncon,
            nmeas,
            constant,
            run.limits,
            finite_cost=minimize is None,
            dynamics=form,
        )
        goals, lowered = (
            read_requirements(requirements, problem.ports),
            read_minimized(minimize, problem.ports),
        )
        route = (
            partial(refined_design, dynamics=form, start=read_start(start, problem.task), lowered=lowered)
            if refine
            else partial(convex_design)
        )
        with naming_the_large_route(problem, refine, run):
            design = covering(problem, partial(route, goals=goals, run=run))
        doubt = broken_by_true_delays(problem, design.verified.controller, goals)
        run.note(doubt)
        record, asked = (
            Record(*design, run.elapsed, run.take_notes()),
            [*requirements, *filter(None, [minimize])],
        )
        controller = Controller(record.asked(asked, problem.systems[0]), name)
    if doubt:
        warnings.warn(doubt, UserWarning, stacklevel=2)
    return controller
