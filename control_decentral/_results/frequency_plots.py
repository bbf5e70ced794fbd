"""The plots against frequency, which a controller and an analysis both offer."""

from typing import TYPE_CHECKING, Any

from .._spec.requirements import Requirement

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FrequencyPlots:
    """Draws the record of a design, or that of an analysis."""

    _record: Any

    def plot_margins(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the disk margin at all the controls at once against frequency, in degrees and in dB.

        The band is the range of sampled plants, and no guarantee. Each required `Margins` is a dashed line.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes

        Raises
        ------
        ValueError
            If the loop has more than 200 states or 40 controls.
        """
        from .plots.margins import plot_margins

        return plot_margins(self._record, ax)

    def plot_gains(self, requirement: Requirement | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot the gain that each requirement limits against frequency, under its limit.

        The band is the range of sampled plants, and no guarantee.
        For `Margins` and `Unmodelled` the gain is the structured singular value mu.

        Parameters
        ----------
        requirement : requirement, optional
            The one to draw.
            The default is each `Sensitivity`, `MaxGain`, `HinfBound`, `Margins` and `Unmodelled`.
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes

        Raises
        ------
        ValueError
            If there is no such requirement, or the loop has more than 200 states or 40 controls.
        """
        from .plots.gains import plot_gains

        return plot_gains(self._record, requirement, ax)
