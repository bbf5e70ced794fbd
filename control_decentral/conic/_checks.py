"""Spot checks of the code that a user brings: the adjoint of an operator, and the projection of a cone.

Without them, a slip in either shows only as a solve that never converges.
"""

from typing import Any

import numpy as np
from numpy.linalg import norm

from .._base.arrays import Array
from ._cones import Cone
from ._nesterov_todd import is_supported
from ._problem import ConicProblem, stored_matrix

#: Loose enough for single precision, and for a projection that is itself iterative.
TOLERANCE = 1e-4


def check_extensions(problem: ConicProblem) -> None:
    """Raise an error that names the first constraint whose operator or cone misbehaves."""
    for index, constraint in enumerate(problem.constraints):
        operator, cone = constraint.operator, constraint.cone
        if not cone.size:
            continue
        if stored_matrix(operator) is None and not hasattr(operator, "weighted_gram"):
            _check_adjoint(operator, f"constraints[{index}].operator")
        if not is_supported(cone):
            _check_projection(cone, f"constraints[{index}].cone.project")


def _check_adjoint(operator: Any, name: str) -> None:
    rng, (rows, columns) = np.random.default_rng(0), operator.shape
    x, noise = rng.standard_normal(columns), rng.standard_normal(rows)
    image = _returned(operator.matvec(x.copy()), rows, name)
    y = image + noise * (norm(image) / norm(noise))
    back = _returned(operator.rmatvec(y.copy()), columns, f"the adjoint of {name}")
    if abs(y @ image - x @ back) > TOLERANCE * (norm(y) * norm(image) + norm(x) * norm(back)):
        raise ValueError(
            f"the rmatvec of {name} is not the adjoint of its matvec; check it with pylops.utils.dottest"
        )


def _check_projection(cone: Cone, name: str) -> None:
    v = np.random.default_rng(0).standard_normal(cone.size)
    near, far = (_returned(cone.project(scale * v), cone.size, name) / scale for scale in (1, 1000))
    if norm(far - near) * norm(v) + abs(near @ (v - near)) > TOLERANCE * (v @ v):
        raise ValueError(
            f"{name} is not the projection onto a convex cone: project(t v) must equal t project(v) for "
            "t > 0, and be orthogonal to v - project(v). Put any constant in the constraint's offset."
        )


def _returned(values: Any, size: int, name: str) -> Array:
    array = np.asarray(values)
    if array.shape != (size,) or array.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} must return a flat array of {size} real numbers, "
            f"not {array.dtype} of shape {array.shape}"
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{name} returned NaN or inf; its entries must be finite")
    return array.astype(float)
