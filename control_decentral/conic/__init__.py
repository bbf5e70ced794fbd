"""A conic solver on pylops operators. It knows nothing of control.

It minimizes ``cost @ x`` subject to ``operator @ x + offset`` in ``cone``, for each constraint. With the
stacked operators G and offsets h, the multipliers z maximize ``-h'z`` subject to ``G* z = cost``, with z in
the dual cones. G may be rank deficient.

Each iteration solves a system with a weighted Gram matrix of the stacked operators. It is factored, as a
sparse matrix where possible, with the least multiple of I that a singular one needs. An operator that offers
only products is first probed column by column. Past 4,000 unknowns, 3e7 entries or the memory limit, sGS uses
conjugate gradients instead, and the interior-point method does not apply.

Rows, columns, cost and offset are scaled towards 1. sGS also rescales each cone to balance its slack and its
multiplier; those updates end, so it still converges. It extrapolates from its last few steps (Anderson), and
shrinks iterates that diverge without giving a certificate.
"""

from ._cones import Cone, NonnegativeCone, PSDCone, SecondOrderCone, ZeroCone
from ._problem import ConicProblem, Constraint
from ._residuals import Residuals
from ._settings import Settings
from ._solution import Solution, Status
from ._solve import solve

__all__ = [
    "Cone",
    "ConicProblem",
    "Constraint",
    "NonnegativeCone",
    "PSDCone",
    "Residuals",
    "SecondOrderCone",
    "Settings",
    "Solution",
    "Status",
    "ZeroCone",
    "solve",
]
