"""What a solve returns."""

from dataclasses import dataclass, field
from enum import Enum
from typing import TYPE_CHECKING

from .._base.arrays import Array
from ._residuals import Residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Status(Enum):
    """How a solve ended.

    With the cost c, and the stacked operators G and offsets h, a certificate of infeasibility is a z in the
    dual cones with ``G* z = 0`` and ``h'z < 0``. One of unboundedness is an x with G x in the cones and
    ``c'x < 0``. Both are checked to a relative 1e-8; the sweep accepts 1e-7, and a stalled interior-point
    method 1e-6.
    """

    #: The residuals are under the tolerance.
    SOLVED = "solved"
    #: No x meets the constraints; `multipliers` holds the checked certificate.
    INFEASIBLE = "infeasible"
    #: A feasible point was found, and from it the cost falls without end along the checked direction in `x`.
    UNBOUNDED = "unbounded"
    #: The iteration limit was reached.
    MAX_ITERATIONS = "max_iterations"
    #: The time limit was reached.
    TIME_LIMIT = "time_limit"
    #: The method stopped making progress.
    STALLED = "stalled"
    #: The callback asked to stop.
    STOPPED = "stopped"


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve`. Unless the problem was solved or refuted, it holds the best iterate.

    Attributes
    ----------
    status : Status
        How the solve ended.
    x : ndarray
        The unknowns.
    multipliers : list of ndarray
        One flat array for each constraint, in its dual cone.
    objective : float
        ``cost @ x``; inf if the problem is infeasible, and -inf if it is unbounded.
    iterations : int
        The iterations of all the methods that ran.
    method : str
        The method that finished.
    history : list of Residuals
        One entry for each convergence test: every iteration, or every fifth of ``"sgs"``.
    time : float
        Seconds spent.
    """

    status: Status
    x: Array = field(repr=False)
    multipliers: list[Array] = field(repr=False)
    objective: float
    iterations: int
    method: str
    history: list[Residuals] = field(repr=False)
    time: float

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the residuals against the iteration.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; a new figure by default.

        Returns
        -------
        matplotlib.axes.Axes
        """
        from ._plot import plot_history

        return plot_history(self.history, ax)
