"""A homogeneous self-dual interior-point method, with Nesterov-Todd scaling and Mehrotra's corrector.

It follows the central path of  G x + h tau = s,  G* z = c tau,  c'x + h'z + kappa = 0.  The limit is a
solution (x, z) / tau, or, where tau vanishes, a certificate that there is none.
"""

import math
from collections import deque
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._base.arrays import Array
from ._factor import factor_dense
from ._monitor import Monitor
from ._nesterov_todd import EquationScaling, scaling_for
from ._normal import Framed, NormalEquations
from ._solution import Status
from ._stack import Stack

#: The fraction of the way to the boundary that a step goes: from the first when it is short to the second.
STEP_FRACTION = (0.9, 0.99)
#: The method has stalled after this many steps, at a step this short, or when the path is followed this far.
MAX_STEPS, MIN_STEP, MIN_MU = 100, 1e-3, 1e-24
#: It has also stalled when this many steps improve neither a solution nor a certificate.
PATIENCE = 6
#: Or when rounding has raised the residual of a nearly solved problem by this factor.
SPOILT = 30.0
#: When rounding ends the path early, a certificate of this quality is accepted, from this many iterates.
LAST_RAY_TOLERANCE, KEPT_RAYS = 1e-6, 3
#: Iterative refinement starts at this barrier parameter, and ends at this relative error.
REFINE_BELOW, REFINED = 1e-3, 1e-3
#: Its most steps: plain ones where there are equations, and otherwise conjugate gradients.
PLAIN_REFINEMENTS, CG_REFINEMENTS = 3, 12
#: A warm start has a barrier parameter of this times its residual, at least the second, and below the third.
WARMTH, WARMEST, COLD = 0.1, 2e-4, 0.3
#: A warm start that stalls with a residual above this is followed by a cold one.
NEARLY_SOLVED = 1e-6
#: A cold start has these multiples of the identity as its slack and its multiplier.
SLACK, MULTIPLIER = 5.0, 0.5


def run_interior(
    stack: Stack, normal: NormalEquations, monitor: Monitor, start: tuple[Array, Array] | None
) -> Status:
    """Follow the path from near a given point, and if that stalls or there is none, from the middle."""
    if start and (mu := _barrier_for(stack, *start)) < COLD:
        with suppress(np.linalg.LinAlgError):
            status = _follow(_Path(stack, normal, (*start, mu)), stack, monitor)
            if status is not Status.STALLED or monitor.error <= NEARLY_SOLVED:
                return status
    return _follow(_Path(stack, normal, None), stack, monitor)


def _barrier_for(stack: Stack, x: Array, z: Array) -> float:
    """Return the barrier parameter that matches how far a point is from optimal."""
    slack, degree = stack.forward(x) + stack.h, sum(scaling_for(each.cone).degree for each in stack.segments)
    errors = stack.distance(slack), norm(stack.adjoint(z) - stack.c)
    return max(
        WARMTH * float(np.hypot(*errors)) / math.sqrt(degree or 1), abs(z @ slack) / (degree or 1), WARMEST
    )


def _follow(path: "_Path", stack: Stack, monitor: Monitor) -> Status:
    """Iterate until the monitor ends the solve, or no more progress is possible."""
    best, idle = (math.inf, math.inf), 0
    rays: deque[tuple[Array, Array]] = deque(maxlen=KEPT_RAYS)
    for _ in range(MAX_STEPS):
        try:
            length = path.step()
        except np.linalg.LinAlgError:
            break
        monitor.iterations += 1
        if status := monitor.test(stack, path.x / path.tau, path.z / path.tau, path.distance / path.tau):
            return status
        errors = max(monitor.history[-1].errors.values()), path.tau / path.kappa
        idle = 0 if errors[0] < 0.9 * best[0] or errors[1] < 0.9 * best[1] or path.mu > 1e-9 else idle + 1
        if errors[1] < min(best[1], 1):
            rays.appendleft((path.x, path.z))
        best = min(errors[0], best[0]), min(errors[1], best[1])
        spoilt = best[0] <= NEARLY_SOLVED and errors[0] > SPOILT * best[0]
        if spoilt or length < MIN_STEP or path.mu < MIN_MU or idle >= PATIENCE:
            break
    if path.first_response and (status := monitor.test_rays(stack, *path.first_response)):
        return status
    # Rounding may have spoilt the last steps, so try the iterates that came closest to a certificate.
    for ray in rays:
        if status := monitor.test_rays(stack, *ray, LAST_RAY_TOLERANCE):
            return status
    return Status.STALLED


class _Direction(NamedTuple):
    x: Array
    s: Array
    z: Array
    tau: float
    kappa: float


class _Path:
    """The iterate. The slack and the multiplier are held by the scalings."""

    def __init__(
        self, stack: Stack, normal: NormalEquations, start: tuple[Array, Array, float] | None
    ) -> None:
        self._stack, self._normal = stack, normal
        self._scalings = [(scaling_for(segment.cone), segment.rows) for segment in stack.segments]
        last, rows = self._scalings[-1]
        self._equations = rows if isinstance(last, EquationScaling) else slice(stack.size, None)
        self._degree = 1 + sum(scaling.degree for scaling, _ in self._scalings)
        self.tau = 1.0
        unit = np.concatenate([scaling.point for scaling, _ in self._scalings])
        cold: tuple[Array, Array, float] = np.zeros(stack.unknowns), MULTIPLIER * unit, SLACK * MULTIPLIER
        self.x, z, self.kappa = start or cold
        image = stack.forward(self.x) + stack.h
        slack = image if start else SLACK * unit
        for scaling, rows in self._scalings:
            scaling.start(slack[rows], z[rows], self.kappa)
        self._gather()
        # The start has kept the difference of slack and multiplier.
        miss = image - (slack - z + self.z)
        miss[self._equations] = image[self._equations]
        #: |G x + h tau - s|, which each step shrinks by a known factor.
        self.distance = float(norm(miss))
        #: Equations that contradict each other, or a cost outside the range of G*, leave the Newton system
        #: with no solution. Its regularized (dx, dz) is then huge, and points along the certificate.
        self.first_response: tuple[Array, Array] | None = None

    def step(self) -> float:
        """Take one predictor-corrector step, and return its length."""
        self._linearize()
        affine = self._direction(1.0, -self._point, -self.tau * self.kappa)
        centring = (1 - min(1.0, self._longest(affine, True))) ** 3
        centre = centring * self.mu
        target = np.concatenate(
            [c.target(centre, affine.s[rows], affine.z[rows]) for c, rows in self._scalings]
        )
        step = self._direction(
            1 - centring, target, centre - self.tau * self.kappa - affine.tau * affine.kappa
        )
        longest = self._longest(step, False)
        length = min(1.0, longest * float(np.interp(longest, (0, 1), STEP_FRACTION)))
        for scaling, rows in self._scalings:
            scaling.move(length * step.s[rows], length * step.z[rows])
        self.x = self.x + length * step.x
        self.tau += length * step.tau
        self.kappa += length * step.kappa
        self.distance *= 1 - length * (1 - centring)
        self._gather()
        return length

    def _gather(self) -> None:
        self._point = np.concatenate([scaling.point for scaling, _ in self._scalings])
        self.z = np.concatenate(
            [
                c.frame.adjoint(c.multiplier if isinstance(c, EquationScaling) else c.point)
                for c, _ in self._scalings
            ]
        )
        self.mu = (float(self._point @ self._point) + self.tau * self.kappa) / self._degree

    def _linearize(self) -> None:
        """Factor the Newton system, and find the residuals and the response to a change in tau."""
        stack = self._stack
        G = self._normal([scaling.frame for scaling, _ in self._scalings])
        self._newton = _Newton(G, self._equations, stack.size, refine=self.mu < REFINE_BELOW)
        slack = G.into(stack.forward(self.x) + self.tau * stack.h)
        self._primal = slack - self._point
        self._dual = stack.adjoint(self.z) - self.tau * stack.c
        self._gap = float(stack.c @ self.x + stack.h @ self.z) + self.kappa
        # The scaled h grows without bound, but -h = (G x - slack) / tau, and slack stays small.
        dx, dz, ds = self._newton.solve(-slack / self.tau, stack.c, norm(self._dual) / self.tau)
        self.first_response = self.first_response or (dx, G.out_of(dz))
        self._response = dx + self.x / self.tau, dz, ds + slack / self.tau

    def _direction(self, reduction: float, target: Array, product: float) -> _Direction:
        """Shrink the residuals by `reduction`; ds + dz = target and kappa dtau + tau dkappa = product."""
        first, second = target - reduction * self._primal, -reduction * self._dual
        x1, z1, s1 = self._newton.solve(first, second, float(norm(self._dual)))
        (x2, z2, s2), cones = self._response, slice(self._equations.start)
        # c'x1 + h'z1 and c'x2 + h'z2, rewritten through the Newton equations so that nothing cancels.
        change = z2 @ first - x2 @ second - 2 * z2[cones] @ z1[cones]
        slope = z2[cones] @ z2[cones] + self.kappa / self.tau
        dtau = float((reduction * self._gap + product / self.tau + change) / slope)
        ds = s1 + dtau * s2 + reduction * self._primal
        return _Direction(x1 + dtau * x2, ds, z1 + dtau * z2, dtau, (product - self.kappa * dtau) / self.tau)

    def _longest(self, step: _Direction, affine: bool) -> float:
        shrinkages = [c.shrinkage(step.s[rows], step.z[rows], affine) for c, rows in self._scalings]
        if not math.isfinite(sum(shrinkages) + step.tau):
            raise np.linalg.LinAlgError("the step is not finite")
        return 1 / max(*shrinkages, -step.tau / self.tau, -step.kappa / self.kappa, 1e-3)


class _Newton:
    """Solves G dx + dz = first (G dx = first on the rows of equations) and G* dz = second."""

    def __init__(self, G: Framed, equations: slice, size: int, refine: bool) -> None:
        self._G, self._equations, self._refine = G, equations, refine
        self._schur = None
        if equations.start < size:
            rows = np.array([G.adjoint(np.eye(1, size, row)[0]) for row in range(equations.start, size)])
            self._responses = np.array([G.solve(row) for row in rows])
            self._schur = factor_dense(rows @ self._responses.T)

    def solve(self, first: Array, second: Array, residual: float) -> tuple[Array, Array, Array]:
        """Return dx, dz and G dx, refined until the error is small beside the dual `residual`."""
        dx, dz, ds = self._once(first, second)
        if not self._refine:
            return dx, dz, ds
        if self._schur is None:
            return self._conjugate_gradients(dx, dz, ds, second, REFINED * residual)
        for _ in range(PLAIN_REFINEMENTS):
            missed = np.zeros_like(first)
            missed[self._equations] = (first - ds)[self._equations]
            x, z, s = self._once(missed, second - self._G.adjoint(dz))
            dx, dz, ds = dx + x, dz + z, ds + s
        return dx, dz, ds

    def _conjugate_gradients(
        self, dx: Array, dz: Array, ds: Array, second: Array, goal: float
    ) -> tuple[Array, Array, Array]:
        """Refine with the factorization as a preconditioner: near the end, it has lost some directions."""
        G, direction, product = self._G, np.zeros_like(dx), np.inf
        error = G.adjoint(dz) - second
        best, lowest = (dx, dz, ds), norm(error)
        for _ in range(CG_REFINEMENTS):
            if not lowest > goal:
                break
            guess = G.solve(error)
            direction, product = guess + (guess @ error) / product * direction, guess @ error
            image = G.forward(direction)
            length = product / (image @ image)
            dx, dz, ds = dx + length * direction, dz - length * image, ds + length * image
            error = G.adjoint(dz) - second
            if (size := norm(error)) < lowest:
                best, lowest = (dx, dz, ds), size
        return best

    def _once(self, first: Array, second: Array) -> tuple[Array, Array, Array]:
        G, equations = self._G, self._equations
        right = G.adjoint(first) - second
        if self._schur is None:
            dx = G.solve(right)
            ds = G.forward(dx)
            return dx, first - ds, ds
        multiplier = self._schur(first[equations] - self._responses @ right)
        dx = G.solve(right) + multiplier @ self._responses
        ds = G.forward(dx)
        dz = first - ds
        dz[equations] += multiplier
        return dx, dz, ds
