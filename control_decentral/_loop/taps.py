"""A weight's pole at s = 0 is read off the controller's integrators, so the loop gains no marginal mode."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from .._base.arrays import Array, to_dense, to_sparse
from .channels import Between, Channel
from .feedback import Feedback

#: An integral that rounding leaves this many times less sure than the controller's entries is not used.
MOST_GROWTH = 1e6


class Taps(NamedTuple):
    """Combinations of the controller's states, one a row, and bounds on the terms of their entries."""

    values: Array
    sizes: Array


def integral_taps(channel: Channel, controller: Feedback) -> Taps | None:
    """Return what a channel's outputs take from the controller's states, if anything. A is as `Loop.X`."""
    if not isinstance(channel, Between) or not channel.integrals.any():
        return None
    signals, found = np.flatnonzero(channel.integrals.any(axis=0)).tolist(), _integrals(controller)
    if not found.keys() >= set(signals):
        raise ValueError(
            "requirements holds a limit that is zero at zero frequency, but no state of the controller is an "
            "integrator that is fed by just one limited measurement, as in PI and PID. Give the requirement "
            "a band that starts above zero, such as band=(1e-3, inf)"
        )
    values, sizes = np.array([found[signal] for signal in signals]).swapaxes(0, 1)
    weights = channel.output_scaling[:, None] * channel.integrals[:, signals]
    return Taps(weights @ values, abs(weights) @ sizes)


def _integrals(controller: Feedback) -> dict[int, Taps]:
    """Return for each measurement the combination of states whose change is that measurement, if any.

    It is sought where the pattern shows that it exists exactly: at a state that does not feed back to itself,
    and that only this measurement feeds, directly or through other states. Unknown entries are NaN.
    """
    A, B, found = to_dense(controller.A), to_dense(controller.B), {}
    links = to_sparse(1.0 * (A != 0))
    for state in np.flatnonzero(A.diagonal() == 0):
        own = breadth_first_order(links, state, return_predecessors=False)
        feeding, reads = own[1:], np.flatnonzero((B[own] != 0).any(axis=0))
        inner, into = A[np.ix_(feeding, feeding)], A[state, feeding]
        if len(reads) != 1 or (A[own, state] != 0).any() or not np.isfinite(inner).all():
            continue
        if len(feeding) and not np.linalg.slogdet(inner)[0]:
            continue
        inverse, (row, size) = np.linalg.inv(inner), np.zeros((2, len(A)))
        row[own] = np.r_[1, -into @ inverse]
        size[own] = np.r_[1, len(own) * abs(into) @ abs(inverse) @ abs(inner) @ abs(inverse)]
        rate, rate_size = row[own] @ B[own, reads[0]], size[own] @ abs(B[own, reads[0]])
        if rate_size < MOST_GROWTH * abs(rate):
            found[int(reads[0])] = Taps(row / rate, size * rate_size / rate**2)
    return found
