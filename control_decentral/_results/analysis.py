"""What `analyze` returns."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from control import StateSpace

from .._base.numerics import quiet
from .._base.wrapper import Wrapper
from .._check.certificate import Certificate
from .._design.assessment import Assessment, deferred_centralized_cost, is_deferred
from .._design.verdicts import smallest_disk
from .._loop.lft import Blocks, Delay
from .._loop.realization import Realization
from .._loop.sets import hulls
from .._spec.model import Model, from_realization
from .._spec.requirements import Requirement
from .._spec.robustness import disk_margins
from .frequency_plots import FrequencyPlots
from .text.review import analysis_report, verdict

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Analysis(Wrapper[Assessment], FrequencyPlots):
    """What is known of one controller on a set of plants. `analyze` returns it; it is not built directly.

    All costs are squared H2 norms from w to z, and inf for an unstable loop, or where white noise
    reaches z directly. It pickles, and a pickle opens in every later release.
    """

    def __init__(self, record: Assessment) -> None:
        self._record = record

    @property
    def stable(self) -> bool | None:
        """True if all plants are certified stable, False if one was found that is not, else None.

        It is None too if a loop is within rounding of an unstable one, as a consensus loop is. The costs of
        such a loop count as inf.
        """
        return self._record.stable

    @cached_property
    def certificate(self) -> Certificate | None:
        """The checked proof of `cost_bound`, if one was found."""
        return Certificate(self._record.verified) if self._record.verified else None

    @property
    def cost_bound(self) -> float:
        """The cost that no plant of the set exceeds; inf without a certificate."""
        return self.certificate.cost_bound if self.certificate else np.inf

    @property
    def worst_cost(self) -> float:
        """The cost at `worst_plant`. The true worst case lies between this and `cost_bound`."""
        return self._record.worst_cost

    @property
    def worst_plant(self) -> StateSpace | Model:
        """The worst plant that the search found, laid out like the analysed system.

        It is a `Model` if it has dead times.
        """
        system, delays = self._record.worst, self._record.worst_delays
        if not delays:
            return system.state_space()
        realized, names = (
            Realization(*system[:4], Blocks(delays=tuple(map(Delay, delays))), ()),
            system.keywords,
        )
        return from_realization(realized, names["dt"], names["inputs"], names["outputs"])

    @property
    def worst_parameters(self) -> dict[str, float]:
        """Where `worst_plant` lies, by name.

        These are the values of a `Model`'s or of `Parameters`' parameters, the
        multiples in [-1, 1] of a `Box`'s directions, or the
        nonzero weights of listed vertices, or the name of a scenario with the value 1. It is empty if the
        worst is the nominal plant, outside all those.
        """
        return dict(self._record.parameters)

    @property
    def nominal_cost(self) -> float:
        """The cost at the nominal plant."""
        return self._record.nominal_cost

    @cached_property
    def centralized_cost(self) -> float:
        """The cost of the worst plant's own LQR, which reads every state without noise.

        It is NaN with dead times, if R is singular, if rounding keeps it from being computed, or past 1,000
        states. Past 300 it is slow, so it is computed when first read.
        """
        facts = self._record
        if not is_deferred(facts):
            return facts.centralized_cost
        with quiet():
            return deferred_centralized_cost(facts)

    @property
    def met(self) -> dict[Requirement, bool | None]:
        """For each requirement: True if it is proved, False if a plant is found to break it, else None."""
        return {each.requirement: each.met for each in self._record.verdicts}

    @property
    def levels(self) -> dict[Requirement, float]:
        """For each requirement that has a level: the highest found, so that 1 is the edge.

        A level is the worst value over the limit. For `Margins` it is the disk that is asked for over the one
        that is held, and for `Unmodelled` the peak of mu. Regions of poles and `Integrity` have none.
        """
        return {each.requirement: each.level for each in self._record.verdicts if each.level is not None}

    @cached_property
    def margins(self) -> tuple[float, float]:
        """The gain margin in dB and the phase margin in degrees, at all the controls at once.

        They are those of the smallest balanced disk that a search of the set found, so they are no guarantee:
        for one, ask for `Margins`. They are computed when first read; a `Parameters` model was searched
        during the analysis.
        """
        task, controller, samples = self._record.task, self._record.controller, self._record.samples
        with quiet():
            return disk_margins(
                smallest_disk(controller, hulls(samples or task.plants), len(task.own_controls))
            )

    def summary(self) -> str:
        """Describe the verdict, each requirement, the worst plant and the costs. `print` shows the same text.

        Returns
        -------
        str
        """
        return analysis_report(self._record).text()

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
        from .plots.costs import plot_costs

        if self._record.has_feedthrough:
            raise ValueError(
                "There are no costs to plot: white noise reaches z directly, so each is infinite. Try "
                "plot_margins."
            )
        return plot_costs(self._record, verdict(self._record), ax)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return analysis_report(self._record).html()
