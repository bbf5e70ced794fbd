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
        (W >= 0), "other cones" (the vertices) and "equalities" (the selectors), unscaled.

    Notes
    -----
    The first three are of the equilibrated problem, with the cost c, the stacked operators G and offsets h,
    and the multipliers z::

        primal   the distance from G x + h to the cones    over 1 + min(|h|, |G x|)
        dual     |G* z - c|                                over 1 + |c|
        gap      max(|c'x + h'z|, |z'(G x + h)|)           over 0.01 + |c'x| + |h'z|

    The constants of the primal and the gap test shrink where a huge entry has scaled the problem down.
    """

    iteration: int
    method: str
    objective: float
    errors: dict[str, float]
