"""The sGS-ALM with one slack for all cones, a variable metric and Anderson acceleration.

With multiplier X and y = G x + h - X / sigma, one iteration is

    backward   solve G*G x = G*(S - h + X / sigma) - c / sigma
               S <- the projection of y onto the cones
    forward    the same solve with the new S
               X <- X - tau sigma (G x + h - S)

The state is y alone, so that it can be extrapolated: the backward solve recovers x and X from y, and
then G* X = c. Both solves share a matrix, so they are done as one, for u = (1 + tau) x_forward - x_backward:

    G*G u = G*((1 + tau) (S - h) - (y - h)) - c / sigma,        y <- y + G u - tau (S - h)

Each solve corrects the last u. The ridge in the factorization is then a proximal term, and leaves no bias.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.linalg import norm

from .._base.arrays import Array
from ._anderson import Anderson
from ._metric import metric_for
from ._monitor import Monitor
from ._normal import NormalEquations
from ._solution import Status
from ._stack import Stack

TEST_EVERY = 5
#: The metric is updated this often at first, and less often later.
UPDATE_EVERY, EARLY_UPDATES = 20, 30
#: The updates end, so the convergence theorem for a fixed metric applies.
MAX_UPDATES = 60
#: Eigenvalues below max(FLOOR_FACTOR * residual, FLOOR) do not stretch the metric.
FLOOR_FACTOR, FLOOR = 30.0, 0.02
#: How far the metric may stretch. Conjugate gradients need it close to the identity.
LIMIT, MATRIX_FREE_LIMIT = 1e4, 4.0
#: Iterates that stay this large for this many updates have lost their digits. They restart at the third size.
RUNAWAY, RUNAWAY_UPDATES, RESTART_SIZE = 1e8, 5, 1e3


def run_sgs(
    stack: Stack,
    normal: NormalEquations,
    monitor: Monitor,
    start: tuple[Array, Array] | None,
    hopeless: Callable[[Monitor], bool],
) -> Status:
    """Iterate until the monitor ends the solve, or `hopeless` says that it has stalled."""
    state = _State(stack, normal, monitor, start)
    updates, next_update, runaway = 0, monitor.iterations + UPDATE_EVERY, 0
    last = np.zeros(stack.unknowns), np.zeros(stack.size)
    while True:
        state.sweep()
        monitor.iterations += 1
        if monitor.iterations % TEST_EVERY and not monitor.limit():
            state.extrapolate()
            continue
        x, z = state.candidate()
        if status := monitor.test(stack, x, z):
            return status
        if monitor.iterations < next_update:
            state.extrapolate()
            continue
        # Without a solution the iterates drift, and the direction of the drift is the certificate.
        if updates > 2 and (status := monitor.test_rays(stack, x - last[0], z - last[1])):
            return status
        if hopeless(monitor):
            return Status.STALLED
        last, updates = (x, z), updates + 1
        size = float(norm(x) + norm(z))
        runaway = (runaway + 1) * (size > RUNAWAY)
        next_update += UPDATE_EVERY * max(1, updates - EARLY_UPDATES)
        if runaway > RUNAWAY_UPDATES:
            shrunk = x * (RESTART_SIZE / size), z * (RESTART_SIZE / size)
            state, updates, runaway = _State(stack, normal, monitor, shrunk), 0, 0
        elif updates <= MAX_UPDATES:
            state.update_metric(x)
        else:
            state.extrapolate()


class _State:
    """The iterate y, in the current metric."""

    def __init__(
        self, stack: Stack, normal: NormalEquations, monitor: Monitor, start: tuple[Array, Array] | None
    ) -> None:
        self._stack, self._normal = stack, normal
        self._sigma, self._tau = monitor.parameters.sigma, monitor.parameters.tau
        self._cost = stack.c / self._sigma
        limit = MATRIX_FREE_LIMIT if normal.matrix_free else LIMIT
        self._metrics = [(metric_for(segment.cone, limit), segment.rows) for segment in stack.segments]
        self._anderson = Anderson(stack.size)
        if start is None:
            self._refactor(np.zeros(stack.unknowns))
            self.y = self._h - self._G.forward(self._G.solve(self._G.adjoint(self._h) + self._cost))
        else:
            x, z = start
            self.y = stack.forward(x) + stack.h - z / self._sigma
            self._refactor(x)

    def sweep(self) -> None:
        """Project, and find the step in y."""
        G, tau = self._G, self._tau
        self._S = self._project()
        self._step = self._Gu - tau * (self._S - self._h)
        correction = G.solve(G.adjoint(self._S - self.y - self._step) - self._cost)
        change = G.forward(correction)
        self._u += correction
        self._Gu += change
        self._step += change

    def extrapolate(self) -> None:
        """Take the step, with Anderson's correction."""
        self.y = self._anderson.advance(self.y, self._step)

    def candidate(self) -> tuple[Array, Array]:
        """Return the forward x, and a multiplier that lies in the dual cones."""
        G = self._G
        x = self._u / self._tau + G.solve(G.adjoint(self._S - self._h - self._Gu / self._tau))
        return x, self._sigma * G.out_of(self._S - self.y)

    def update_metric(self, x: Array) -> None:
        """Take the step, and carry it into a metric that suits the present y."""
        slack = self._G.forward(x) + self._h
        floor = max(FLOOR_FACTOR * float(norm(slack - self._S)) / math.sqrt(len(x)), FLOOR)
        multiplier = slack - self.y - self._step
        self.y = np.concatenate(
            [
                metric.update(self.y[rows], slack[rows], multiplier[rows], floor)
                for metric, rows in self._metrics
            ]
        )
        self._refactor(x)

    def _project(self) -> Array:
        return np.concatenate([metric.project(self.y[rows]) for metric, rows in self._metrics])

    def _refactor(self, x: Array) -> None:
        self._G = self._normal([metric.frame for metric, _ in self._metrics])
        self._h = self._G.into(self._stack.h)
        self._u = self._tau * x
        self._Gu = self._G.forward(self._u)
        self._anderson.restart()
