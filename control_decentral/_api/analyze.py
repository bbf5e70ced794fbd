"""The analysis of any gain: whether it is safe, and how good it is."""

from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from control import StateSpace
from numpy.typing import ArrayLike

from .._base.arrays import Array
from .._call.run import running
from .._check.certificate import Certificate
from .._check.proof import Proof
from .._design.assessment import Assessment, assess
from .._design.steps import is_dependent
from .._model.describe import describe_analysis
from .._model.matching import Arguments, matched
from .._model.system import Blueprint
from .._model.task import Task
from .._results.controller import Controller
from .._results.summaries import analysis_report, verdict
from .._storage import stored
from ..conic import Settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Analysis:
    """What is known of one gain on a set of plants. `analyze` returns it; it is not built directly.

    All costs are squared H2 norms from w to z, and inf for an unstable loop. It pickles, and a pickle
    opens in every later release.
    """

    def __init__(self, task: Task, gain: Array, facts: Assessment, blueprint: Blueprint) -> None:
        self._task, self._gain, self._facts, self._blueprint = task, gain, facts, blueprint

    @property
    def stable(self) -> bool | None:
        """True if all plants are certified stable, False if an unstable one was found, else None."""
        return True if self.certificate else False if self.worst_cost == np.inf else None

    @property
    def certificate(self) -> Certificate | None:
        """The checked proof of `cost_bound`, if one was found."""
        return self._facts.certificate

    @property
    def cost_bound(self) -> float:
        """The cost that no plant of the set exceeds; inf without a certificate."""
        return self.certificate.cost_bound if self.certificate else np.inf

    @property
    def worst_cost(self) -> float:
        """The cost at `worst_plant`. The true worst case lies between this and `cost_bound`."""
        return self._facts.worst_cost

    @property
    def worst_plant(self) -> StateSpace:
        """The worst plant that the search found, laid out like the analysed system."""
        return self._blueprint.system(self._facts.worst)

    @property
    def worst_parameters(self) -> dict[str, float]:
        """Where `worst_plant` lies, by name.

        These are the values of `Parameters`, the multiples in [-1, 1] of a `Box`'s directions, or the
        nonzero weights of listed vertices. It is empty if the worst is the nominal plant, outside all those.
        """
        return dict(self._facts.parameters)

    @property
    def nominal_cost(self) -> float:
        """The cost at the nominal plant."""
        return self._facts.nominal_cost

    @property
    def centralized_cost(self) -> float:
        """The cost of the worst plant's own LQR, which no controller beats; NaN if R is singular."""
        return self._facts.centralized_cost

    def summary(self) -> str:
        """Describe the verdict, the bound, the worst plant and the costs. `print` shows the same text.

        Returns
        -------
        str
        """
        return analysis_report(self).text()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the costs of the sampled plants against the bound. The share of unstable ones is shaded.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from .._results.plot_costs import plot_costs

        return plot_costs(self._facts, verdict(self), ax)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return analysis_report(self).html()

    def __reduce__(self) -> tuple[Any, ...]:
        return stored(
            "Analysis", task=self._task, gain=self._gain, facts=self._facts, blueprint=self._blueprint
        )

    @classmethod
    def _restored(cls, **state: Any) -> "Analysis":
        return cls(**state)


def analyze(
    sys: StateSpace,
    gain: ArrayLike | Controller,
    uncertainty: Any = None,
    *,
    Q: ArrayLike | None = None,
    R: ArrayLike | None = None,
    N: ArrayLike | None = None,
    nmeas: int | None = None,
    lyapunov: Literal["common", "parameter-dependent"] = "common",
    settings: Settings | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Analysis:
    """Bound the H2 cost of any static gain over a set of plants, and search for the worst plant.

    An unstable loop is a result, not an exception.

    Parameters
    ----------
    sys : control.StateSpace
        The nominal plant, as in `decentralized_h2`.
    gain : array_like or Controller
        K in ``u = -K x``, for the last inputs of `sys`. A `Controller` is matched to `sys` by its signal
        names, and brings its own weights and `nmeas` unless they are given. It does not bring its set.
    uncertainty : Box, Polytope, Parameters or list of StateSpace, optional
        The set of plants; `sys` alone by default.
    Q, R, N, nmeas, lyapunov, progress, executor
        As in `decentralized_h2`.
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
    dependent, known = is_dependent(lyapunov), list[Proof]()
    given = Arguments(gain, Q, R, N, 0 if nmeas is None else nmeas, None)
    if isinstance(gain, Controller):
        names = gain.input_labels, gain.output_labels
        given = matched(gain._record.task, -gain.D, names, sys, (Q, R, N), nmeas)
        proof = gain.certificate._proofs[0]
        if proof.W.shape[0] == sys.nstates and not (proof.relaxation or proof.dependence):
            known.append(proof)
    with running(settings, progress, executor) as run:
        memory = run.settings.memory_limit
        task, matrix, family = describe_analysis(
            sys, uncertainty=uncertainty, memory_limit=memory, **given._asdict()
        )
        facts = assess(task, matrix, family, dependent, known, run)
        return Analysis(task, matrix, facts, Blueprint.of(sys, task.control_inputs))
