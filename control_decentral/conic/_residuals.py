"""The record of one convergence test."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Residuals:
    """One convergence test: an entry of `Solution.history`, and what a callback receives.

    Attributes
    ----------
    iteration : int
        The iterations done so far.
    method : str
        The method that was running.
    objective : float
        ``cost @ x``.
    errors : dict of str to float
        The relative residuals that must all fall under the tolerance. For ``"sgs"`` and ``"interior"``
        they are "primal", "dual" and "gap". For ``"sweep"`` they are the paper's four: "dual", "first cone"
        (W >= 0), "other cones" (the vertices) and "equalities" (the selectors).
    """

    iteration: int
    method: str
    objective: float
    errors: dict[str, float]
