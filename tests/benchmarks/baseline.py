"""What a user writes without this package: scipy's minimize over control.feedback and a Lyapunov solve."""

from time import process_time

import control as ct
import numpy as np
import scipy.linalg
import scipy.optimize

from control_decentral._base.numerics import quiet
from control_decentral._call.run import OutOfTimeError, running
from control_decentral._read.describe import describe_design
from control_decentral._spec.dynamics import Order
from control_decentral._tune.descent import Descent
from control_decentral._tune.search import Search
from control_decentral._tune.standard_forms import build_form

#: Our descent has reached the baseline's cost when it is within this of it, in the logarithm.
REACHED = 1e-5


def cost(sys, controller):
    """Return the squared H2 norm under a controller of the last signals; a large number if unstable."""
    w, z = sys.ninputs - controller.noutputs, sys.noutputs - controller.ninputs
    padded = (
        np.eye(sys.ninputs, controller.noutputs, -w)
        * controller
        * np.eye(controller.ninputs, sys.noutputs, z)
    )
    loop = ct.feedback(sys, padded, sign=1)
    if (abscissa := loop.poles().real.max()) >= 0:
        return 1e9 * (1 + abscissa)
    covariance = scipy.linalg.solve_continuous_lyapunov(loop.A, -loop.B[:, :w] @ loop.B[:, :w].T)
    return float(np.trace(loop.C[:z] @ covariance @ loop.C[:z].T))


def lqg_cost(sys, controls, measurements):
    """Return the cost of the centralized LQG controller."""
    A, B1, B2, C1, C2 = (
        sys.A,
        sys.B[:, :-controls],
        sys.B[:, -controls:],
        sys.C[:-measurements],
        sys.C[-measurements:],
    )
    D12, D21 = sys.D[:-measurements, -controls:], sys.D[-measurements:, :-controls]
    K = ct.lqr(A, B2, C1.T @ C1, D12.T @ D12, C1.T @ D12)[0]
    L = ct.lqr(A.T, C2.T, B1 @ B1.T, D21 @ D21.T, B1 @ D21.T)[0].T
    return cost(sys, ct.ss(A - B2 @ K - L @ C2, L, -K, 0))


def race(sys, mask, order):
    """Run both from our first stabilizing random start.

    Return the baseline's cost, its seconds, and ours to reach it.
    """
    with running(None, False, None) as run:
        problem = describe_design(sys, mask, None, (None, None, None), None, mask.shape[1], True, run.limits)
        form, search = build_form(problem.task, Order(order), np.inf), Search(problem, run)
        local_search = search.local_search(form)
        start = next(
            filter(
                None,
                (
                    local_search.improved(each, 1e-1, 1, bool)
                    for each in form.random_starts(search.reference(), 8)
                ),
            )
        ).parameters
    started = process_time()
    theirs = scipy.optimize.minimize(lambda x: cost(sys, ct.ss(*form.controller(x)[:4])), start)
    seconds, started = process_time() - started, process_time()

    def stop():
        if descent.value.log <= np.log(theirs.fun) + REACHED:
            raise OutOfTimeError("reached")

    with quiet():
        descent = Descent(local_search.objective(start), start, stop)
        reached = descent.go(10_000, 1e-9).value.log <= np.log(theirs.fun) + REACHED
    return theirs.fun, seconds, process_time() - started if reached else np.inf
