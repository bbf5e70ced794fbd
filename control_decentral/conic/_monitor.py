"""When to stop: limits, residuals, and the checks of infeasibility and unboundedness."""

import logging
import math
from collections.abc import Callable
from time import perf_counter
from typing import TypeAlias

import numpy as np
from numpy.linalg import norm

from .._base.arrays import Array
from ._residuals import Residuals
from ._settings import Settings, parameters
from ._solution import Status
from ._stack import Stack

logger = logging.getLogger(__name__)

Callback: TypeAlias = Callable[[Residuals], object]

#: A certificate must rule out every solution up to a norm of 1 / RAY_TOLERANCE, in the scaled problem.
RAY_TOLERANCE = 1e-8
#: Below this scaled objective, the gap is judged in absolute terms.
GAP_FLOOR = 0.01


class Monitor:
    """Counts the iterations, keeps the history and the best iterate, and applies the limits."""

    def __init__(self, settings: Settings, callback: Callback | None) -> None:
        self.parameters = parameters(settings)
        self.started = perf_counter()
        self.deadline = self.started + (settings.time_limit or math.inf)
        self._callback = callback
        self.method = ""
        self.iterations = 0
        self.history: list[Residuals] = []
        #: The best (x, multipliers) so far and its largest residual; or a certificate, once one is found.
        self.point: tuple[Array, Array] | None = None
        self.error = math.inf
        #: The iterations that were spent on an earlier problem.
        self.restarted = 0

    def restart(self) -> None:
        """Turn to another problem, under the same limits."""
        self.point, self.error, self.restarted = None, math.inf, self.iterations

    def limit(self) -> Status | None:
        """Return the limit that has been reached, if any."""
        if self.iterations >= self.parameters.max_iterations:
            return Status.MAX_ITERATIONS
        return Status.TIME_LIMIT if perf_counter() >= self.deadline else None

    def record(self, x: Array, z: Array, objective: float, errors: dict[str, float]) -> Status | None:
        """Note one convergence test, and return the status if the solve is over."""
        if not math.isfinite(sum(errors.values())):
            return Status.STALLED
        entry = Residuals(self.iterations, self.method, objective, errors)
        self.history.append(entry)
        logger.debug("%s", entry)
        if (error := max(errors.values())) <= self.error:
            self.point, self.error = (x, z), error
        # Only True stops the solve: a callback that ends in `file.write` returns a count.
        answer = None if self._callback is None else self._callback(entry)
        stop = answer is True or answer is np.True_
        if error <= self.parameters.tol:
            return Status.SOLVED
        return Status.STOPPED if stop else self.limit()

    def test(self, stack: Stack, x: Array, z: Array, distance: float = math.inf) -> Status | None:
        """Test x, and z in the dual cones, on the problem itself, outside any metric.

        `distance` estimates how far G x + h is from the cones. It saves the eigenvalues until it matters.
        """
        image, pull, tol = stack.forward(x), stack.adjoint(z), self.parameters.tol
        slack, primal, dual = image + stack.h, float(stack.c @ x), -float(stack.h @ z)
        # A distant bound or a huge penalty that the solution never meets must not loosen the tests.
        size = stack.unit_slack + float(min(norm(stack.h), norm(image)))
        floor = GAP_FLOOR
        if 0 < stack.unit_objective < floor:
            floor = min(floor, stack.unit_objective + GAP_FLOOR * float(abs(stack.c) @ abs(x)))
        errors = {
            "primal": float(distance / size),
            "dual": float(norm(pull - stack.c) / (1 + norm(stack.c))),
            "gap": max(abs(primal - dual), abs(float(z @ slack))) / (floor + abs(primal) + abs(dual)),
        }
        if distance == math.inf or max(errors["dual"], errors["gap"]) <= tol:
            errors["primal"] = stack.distance(slack) / size
        status = self.record(x, z, stack.objective(x), errors)
        if status is not Status.SOLVED and norm(pull) < RAY_TOLERANCE * dual:
            return self.test_rays(stack, 0 * x, z) or status
        if status is not Status.SOLVED and RAY_TOLERANCE * primal < -1e-4:
            return self.test_rays(stack, x, 0 * z) or status
        return status

    def test_rays(self, stack: Stack, x: Array, z: Array, tolerance: float = RAY_TOLERANCE) -> Status | None:
        """Check whether z proves the problem infeasible, or x is a direction of endless descent."""
        if z.any():
            z = stack.project_dual(z)
            violation = -stack.h @ z
            if norm(stack.adjoint(z)) < tolerance * violation and violation > 1e-13 * (abs(stack.h) @ abs(z)):
                self.point = np.zeros_like(x), z / violation
                return Status.INFEASIBLE
        descent = -stack.c @ x
        if (
            descent > 1e-13 * (abs(stack.c) @ abs(x))
            and stack.distance(stack.forward(x)) < tolerance * descent
        ):
            self.point = x / descent, np.zeros_like(z)
            return Status.UNBOUNDED
        return None
