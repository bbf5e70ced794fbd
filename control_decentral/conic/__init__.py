"""A conic solver on pylops operators. It knows nothing of control.

It minimizes ``cost @ x`` subject to ``operator @ x + offset`` in ``cone``, for each constraint.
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
