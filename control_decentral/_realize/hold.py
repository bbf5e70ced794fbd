"""The exact samples of a plant behind a zero-order hold, in coordinates that do not depend on its numbers."""

import numpy as np
from scipy.linalg import expm

from .._base.arrays import Array
from .._base.budget import reserve_dense
from .._loop.lft import Blocks, Delay
from .._loop.realization import Realization
from .models.diagram import RealizationError
from .models.sampling import sampled_terms

#: The dense matrices of the sampled plant's order that its review holds.
COPIES = 60


def held(A: Array, B: Array, C: Array, D: Array, times: Array, dt: float) -> tuple[Array, ...]:
    """Return the discrete A, B, C and D. The last "states" are the ports of dead times of these lengths.

    The states are the plant's own, followed by the past values of those states and inputs that it needs.
    """
    n = len(A) - len(times)
    if not len(times):
        sizes = abs(B).max(axis=0) * dt
        sizes[sizes == 0] = 1
        flow = expm(dt * np.block([[A, B / sizes], [np.zeros((B.shape[1], n + B.shape[1]))]]))
        return flow[:n, :n], flow[:n, n:] * sizes, C, D
    # Inputs that enter alike, such as a control and its load, share their past values.
    first = (B[:, :, None] == B[:, None, :]).all(axis=0).argmax(axis=0)
    kept, blocks = np.unique(first), Blocks(delays=tuple(map(Delay, times.tolist())))
    try:
        terms = sampled_terms(Realization(A, B[:, kept], C, 0 * D[:, kept], blocks, ()), dt)
    except RealizationError as error:
        raise ValueError(f"The plant {error}.") from None
    oldest = np.zeros(n + len(kept), int)
    for age, entries in terms.items():
        columns = [column for _, column in entries]
        oldest[columns] = np.maximum(oldest[columns], age)
    order, starts = n + oldest.sum(), n + np.cumsum(oldest) - oldest
    reserve_dense(order, COPIES, 1, f"The sampled plant, whose dead times take {order - n:,} states,")
    now = np.r_[:n, order : order + len(kept)]
    whole = np.zeros((order + len(C), order + len(kept)))
    whole[np.arange(n, order), np.arange(n, order) - 1] = 1
    whole[starts[oldest > 0]] = np.eye(len(whole.T))[now[oldest > 0]]
    for age, entries in terms.items():
        for (row, column), value in entries.items():
            whole[row if row < n else row - n + order, starts[column] + age - 1 if age else now[column]] = (
                value
            )
    inputs = whole[:, order:][:, np.searchsorted(kept, first)]
    return whole[:order, :order], inputs[:order], whole[order:, :order], inputs[order:] + D
