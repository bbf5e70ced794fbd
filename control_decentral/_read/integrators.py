"""The integrators of a given controller, and the cost that `integral_weight` puts on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.arrays import Array
from .._loop.feedback import Feedback
from .._loop.plant import TimeBase
from .._realize.chains import Matrices
from .._realize.transfer import balancing
from .._spec.dynamics import checked_weights, weights_of

#: The error of a balanced A that counts as rounding, relative to its largest entry. A lag this much slower
#: than the controller's fastest passes for an integrator.
_ENTRY_ERROR = 3e-14
#: So does a lag that loses less than this in a sample. Sampling a transfer function leaves such errors.
_LEAK = 1e-9
#: The integrators that a transfer function's coefficients show leak at most this share of any other rate.
_GAP = 1e-3


def with_integrals(
    controller: Feedback, weight: Any, dt: TimeBase, integrated: Array | None, names: Sequence[str]
) -> Feedback:
    """Return the controller with a penalty on the integral of each of the measurements that it integrates."""
    if weight is None:
        return controller
    if (weight := checked_weights(weight, "integral_weight", may_vanish=True)) == 0:
        return controller._replace(penalty=np.zeros((0, controller.order)))
    signals, rows = integrals(controller, dt, integrated, "gain")
    if not len(signals):
        raise ValueError("integral_weight is given, but gain integrates no measurement; leave it out")
    weights = weights_of(weight, [names[k] for k in signals], "integral_weight")
    return controller._replace(penalty=np.sqrt(weights)[:, None] * rows)


def integrals(
    controller: Feedback, dt: TimeBase, integrated: Array | None, subject: str
) -> tuple[Array, Array]:
    """Return the measurements that are integrated, and for each the row r for which r x is its integral.

    That is r [A, B] = [0, e_j], or r [A - I, B] = [0, dt e_j] in discrete time. Each zero is judged against
    the rounding of A itself, in balanced coordinates. The realization of a transfer function has larger
    errors, so there `integrated` marks the measurements, and the matrices must agree.
    """
    A, B, C = controller[:3]
    if not controller.order:
        return np.zeros(0, int), np.zeros((0, 0))
    X = A - bool(dt) * np.eye(len(A))
    scale = balancing(Matrices(abs(X), abs(B), abs(C)))
    X, B = X * scale / scale[:, None], B / scale[:, None]
    rounding = _ENTRY_ERROR * (abs(X).max() + bool(dt))
    left, values, _ = np.linalg.svd(X)
    rank = int((values > rounding + _LEAK * bool(dt)).sum())
    if integrated is not None:
        least, rank = rank, max(len(X) - int(integrated.sum()), 0)
        if rank > least or (0 < rank < len(X) and values[rank] > _GAP * values[rank - 1]):
            raise _unclear(subject)
    null, rest = left[:, rank:].T, left[:, :rank].T
    # An error E of X changes null B by null E pinv(X) B.
    error = rounding + 10 * values[rank:].max(initial=0)
    noise = error * np.linalg.norm(rest @ B / values[:rank, None], axis=0)
    noise += _ENTRY_ERROR * np.linalg.norm(B, axis=0)
    signals = np.flatnonzero(np.linalg.norm(null @ B, axis=0) > noise if integrated is None else integrated)
    fed = null @ B[:, signals] / noise[signals]
    if len(signals) and np.linalg.matrix_rank(fed, tol=1) < len(signals):
        raise _unclear(subject)
    return signals, float(dt or 1) * np.linalg.pinv(fed) @ null / noise[signals, None] / scale


def _unclear(subject: str) -> ValueError:
    return ValueError(
        f"integral_weight is given, but {subject} either integrates a mix of measurements and not each "
        "alone, or has coefficients that do not tell which it integrates; write it as a StateSpace with a "
        "state for each integral, or leave integral_weight out"
    )
