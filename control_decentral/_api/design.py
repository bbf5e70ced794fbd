"""The design function."""

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from control import StateSpace
from numpy.typing import ArrayLike

from .._call.run import running
from .._design.steps import convex_design, is_dependent, refined_design
from .._model.describe import describe_design
from .._model.requirements import Requirement, read_requirements
from .._results.controller import Controller, Record, checked_name
from ..conic import Settings


def decentralized_h2(
    sys: StateSpace,
    structure: Any,
    uncertainty: Any = None,
    *,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    ncon: int | None = None,
    nmeas: int = 0,
    requirements: Iterable[Requirement] | Requirement = (),
    refine: bool = False,
    lyapunov: Literal["common", "parameter-dependent"] = "common",
    settings: Settings | None = None,
    progress: bool | None = None,
    executor: Any = None,
    name: str | None = None,
) -> Controller:
    """Design a structured static controller, with a checked bound on its H2 cost over a set of plants.

    Parameters
    ----------
    sys : control.StateSpace
        The nominal plant, continuous or discrete. Its last inputs are the controls u, and the others are
        disturbances w; with no others, w enters every state. Its outputs are the performance outputs z.
    structure : array_like, dict or Structure
        Which control may read which state: a 0/1 matrix with a row for each control, or a dict from the
        names of the controls to lists of names of states.
    uncertainty : Box, Polytope, Parameters or list of StateSpace, optional
        The set of plants. `sys` always belongs to it.
    Q, R, N : array_like, optional
        Weights as in `control.lqr`, which replace z. A scalar or a vector stands for a diagonal.
    ncon : int, optional
        The number of controls, to be checked against `structure`.
    nmeas : int, optional
        If positive, the last `nmeas` outputs are measurements, and the gain reads those in place of the
        states. Measurements that mix states need `refine`.
    requirements : iterable of DecayRate, Damping, MaxFrequency or HinfBound, optional
        What must also hold for every plant of the set.
    refine : bool, optional
        False gives the global optimum of the convex design. True goes on to lower the bound by local
        descent, and searches for a gain where the convex design has none.
    lyapunov : {"common", "parameter-dependent"}, optional
        "common" covers parameters that vary at any speed. "parameter-dependent" covers only constant ones,
        and is used where it gives a lower bound.
    settings : Settings, optional
        The solver of the convex design, and limits on time and memory for the whole call.
    progress : bool, optional
        Whether to show a bar. By default, one appears on a terminal or in a notebook during long work.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to check the vertices, in chunks.
    name : str, optional
        The controller's system name.

    Returns
    -------
    Controller
        A `StateSpace` from the states to the controls, so that its ``D`` is ``-gain``.

    Raises
    ------
    InfeasibleError
        If no gain could be certified. The message says why.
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
    dependent, name = is_dependent(lyapunov), checked_name(name)
    with running(settings, progress, executor) as run:
        memory = run.settings.memory_limit
        task = describe_design(
            sys, structure, uncertainty, Q=Q, R=R, N=N, ncon=ncon, nmeas=nmeas, memory_limit=memory
        )
        conditions = read_requirements(requirements, task.plant)
        if refine:
            design, _ = refined_design(task, conditions, dependent, run)
        else:
            design = convex_design(task, conditions, dependent, run)
        return Controller(Record(task, *design, bool(refine), run.elapsed), name)
