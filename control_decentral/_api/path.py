"""The trade between guaranteed cost and communication."""

from collections.abc import Iterable
from functools import partial
from typing import Any, Literal

from control import StateSpace, TransferFunction
from numpy.typing import ArrayLike

from .._call.run import OutOfTimeError, running
from .._design.large import require_dense
from .._design.path import sparser
from .._design.routes import is_constant
from .._design.steps import covering, refined_design
from .._read.describe import describe_design
from .._read.models import has_models
from .._results.controller import Controller
from .._results.path import SparsityPath
from .._results.record import Record
from .._spec.dynamics import PI, PID, Order, checked_dynamics
from .._spec.model import Model
from .._spec.requirements import Requirement, listed_requirements, read_requirements
from ..conic import Settings


def sparsity_path(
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
    dynamics: Order | PI | PID | None = None,
    lyapunov: Literal["common", "parameter-dependent"] | None = None,
    settings: Settings | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> SparsityPath:
    """Find out which communication links are worth building.

    It starts from the refined design for the whole `structure`, and removes the links that matter least to
    the cost. Each pattern is refined and certified. A link is one entry of the gain, or a whole block of a
    `Structure` made by `Structure.blocks` or `Structure.from_graph`. The search is greedy, so a better
    pattern with as many links may exist. With `dynamics`, stations split as links go: each part keeps the
    order of the whole, and each integrator stays with one of them.

    Parameters
    ----------
    sys, structure, uncertainty, Q, R, N, ncon, nmeas, requirements, dynamics, lyapunov, progress, executor
        As in `decentralized_h2`.
    settings : Settings, optional
        As in `decentralized_h2`. At a time limit, the path ends with the last certified pattern.

    Returns
    -------
    SparsityPath
        A sequence of `Controller`, down to the sparsest that could be certified.

    Examples
    --------
    >>> import control as ct
    >>> import control_decentral as cd
    >>> carts = ct.ss([[1, 0.5], [0.5, 2]], [[1, 0], [0, 1]], [[1, 0], [0, 1]], 0)
    >>> cd.sparsity_path(carts, [[1, 1], [1, 1]], Q=1, R=1).links
    [4, 3, 2]
    """
    if isinstance(dynamics, Model):
        raise TypeError("dynamics is a Model, whose links are fixed; a path takes Order, PI or PID")
    form, requirements = checked_dynamics(dynamics), listed_requirements(requirements)
    constant = is_constant(lyapunov, default=has_models(sys, uncertainty, lyapunov) or dynamics is not None)
    with running(settings, progress, executor) as run:
        problem = describe_design(sys, structure, uncertainty, (Q, R, N), ncon, nmeas, constant, run.limits)
        goals = read_requirements(requirements, problem.ports)
        order = problem.task.plant.order
        require_dense(order, run, f"A sparsity path for {order} states")
        first = covering(problem, partial(refined_design, dynamics=form, goals=goals, run=run))
        records = [Record(*first, run.elapsed, run.take_notes())]
        try:
            for design in sparser(problem, form, goals, first, run):
                seconds = run.elapsed - sum(record.seconds for record in records)
                records.append(Record(*design, seconds, run.take_notes()))
        except OutOfTimeError:
            cut = "The time limit ended the path here, so a sparser controller may exist."
            records[-1] = records[-1]._replace(notes=(*records[-1].notes, cut))
        return SparsityPath(Controller(each.asked(requirements, problem.systems[0])) for each in records)
