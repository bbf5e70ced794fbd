"""Units in which the plant's Hamiltonian is balanced. They follow any change of the user's units exactly."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .._base.arrays import Array, nonzeros, row_norms, scaled, to_dense
from .._base.budget import reserve_dense
from .._loop.plant import LARGE, SPARSE_SHARE, Plant

#: Steps of Osborne's balancing. The count is fixed, since a stopping test could depend on the units.
STEPS = 16
#: The times that the controls' units are fitted to the states', where the weights are left out.
INPUT_STEPS = 2
#: In the first fit, the noise only anchors states that nothing else does.
NOISE_WEIGHT = 1e-2
#: Up to this many entries, the equations of that fit are quicker dense.
DENSE_FIT = 50_000
#: The numbers that it holds for each nonzero of A.
FIT_NUMBERS = 28


class Balance(NamedTuple):
    """The unit of each state and input, and the rate and the noise of each state in that unit."""

    states: Array
    inputs: Array
    rates: Array
    noise: Array


def balance(sizes: Plant) -> Balance:
    """Balance [[A, B2 R^-1 B2'], [Q, A']], taking the last three by their diagonals.

    `sizes` bound a set's entries, with A - I for A in discrete time. Where there are no controls, the noise
    takes their place, at the level that suits A.
    """
    n, A = sizes.order, sizes.A
    weights = row_norms(sizes.D12.T)
    inputs = 1 / np.where(weights > 0, weights, weights.max(initial=0) or 1.0)
    reach, sight, noise = (
        row_norms(scaled(sizes.B2, columns=inputs)),
        row_norms(sizes.C1.T),
        row_norms(sizes.B1),
    )
    reserve_dense(n, FIT_NUMBERS * nonzeros(A) / max(n, 1) ** 2, 0, f"Balancing {n} states")
    i, j = A.nonzero()
    entries = A[i, j] if len(i) else np.zeros(0)
    states, (rate, level) = np.split(_fit(i, j, entries, reach, sight, noise), [n])
    if not len(inputs):
        reach = noise / level * np.sqrt(rate)
    for _ in range(STEPS):
        squares = (entries * states[j] / states[i]) ** 2
        inflow = np.bincount(i, squares, n) + (reach / states) ** 4
        outflow = np.bincount(j, squares, n) + (sight * states) ** 4
        states *= np.divide(inflow, outflow, out=np.ones(n), where=inflow * outflow > 0) ** 0.125
    rates = np.sqrt((inflow + outflow) / 2)
    return Balance(states, inputs, np.where(rates > 0, rates, rates.max() or 1.0), noise / states)


def neutral_balance(sizes: Plant) -> Balance:
    """Balance A and B2 alone, so that each control acts at the rate of the states that it drives.

    Whether a gain can stabilize a plant does not depend on the weights, and these units hardly do.
    """
    sizes = sizes._replace(C1=sizes.C1[:0])
    units = balance(sizes)
    for _ in range(INPUT_STEPS):
        reach = row_norms(scaled(sizes.B2, 1 / (units.states * np.sqrt(units.rates))).T)
        sizes = sizes._replace(D12=np.where(reach > 0, reach, 1 / units.inputs)[None])
        units = balance(sizes)
    return units


def _fit(i: Array, j: Array, entries: Array, reach: Array, sight: Array, noise: Array) -> Array:
    """Bring all nonzeros as near to one rate as least squares on their logarithms can.

    The unknowns are the logarithms of the n units, of that rate, and of the noise's level.
    """
    n = len(reach)
    moved, seen, noisy = (np.flatnonzero(each) for each in (reach, sight, noise))
    counts = [len(i), len(moved), len(seen), len(noisy)]
    first, second = np.concatenate([i, moved, seen, noisy]), np.concatenate([j, moved, seen, noisy])
    columns = np.column_stack([first, second, np.repeat([n, n, n, n + 1], counts)])
    weights = np.repeat([[1, -1, 1], [1, 1, 1], [-1, -1, 1], [NOISE_WEIGHT, 0, NOISE_WEIGHT]], counts, axis=0)
    sizes = np.concatenate([entries, reach[moved] ** 2, sight[seen] ** 2, noise[noisy] ** NOISE_WEIGHT])
    starts = np.arange(0, columns.size + 1, 3)
    equations = sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(sizes), n + 2))
    if len(sizes) * n < DENSE_FIT:
        equations = equations.toarray()
    normal, right = equations.T @ equations, np.log(sizes) @ equations
    if n < LARGE or len(sizes) > SPARSE_SHARE * n**2:
        return np.exp(np.linalg.solve(to_dense(normal) + 1e-9 * np.eye(n + 2), right))
    return np.exp(spsolve(sparse.csc_array(normal + 1e-9 * sparse.eye_array(n + 2)), right))
