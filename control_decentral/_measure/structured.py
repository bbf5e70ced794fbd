"""A lower bound on the structured singular value, for one complex scalar at each control.

For any unit phases, the spectral radius of M diag(phases) is such a bound: a perturbation of the inverse size
then makes the loop singular. It refutes a margin, where a scaled norm can only prove one.
"""

import numpy as np

from .._base.arrays import Array, stacked
from .._loop.feedback import Loop
from .measures import RESONANCES, Responses, band_edges, direct_responses

#: The steps of the power iteration for the phases, and the frequencies in each band.
STEPS, BAND_POINTS = 25, 6
#: The times that the grid closes in on each loop's highest value.
ZOOMS = 3


def structured_peaks(loops: Loop, discrete: bool) -> Array:
    """Return the highest lower bound found over frequency, for some balanced loops; inf if unstable."""
    responses, edges, count = (
        Responses(loops, discrete),
        np.log(band_edges(loops.X[0], discrete)),
        len(loops.X),
    )
    poles, grid = responses.poles, np.linspace(edges[0], edges[-1], BAND_POINTS * len(edges))
    sharpest = np.take_along_axis(
        poles, np.argsort(abs(poles.real) / (abs(poles.imag) + 1e-300))[:, : 2 * RESONANCES], 1
    )
    logs = np.hstack(
        [stacked(np.r_[grid[0] - 12, grid, grid[-1] + 12][None], count)[:, 0], np.log(abs(sharpest) + 1e-300)]
    )
    width = grid[1] - grid[0]
    for _ in range(ZOOMS):
        best = np.take_along_axis(logs, structured_radii(responses(np.exp(logs))).argmax(axis=1)[:, None], 1)
        logs, width = best + width * np.linspace(-1, 1, 9), width / 4
    peaks = structured_radii(direct_responses(loops, np.exp(logs), discrete)).max(axis=1)
    return np.where((poles.real < 0).all(axis=1), peaks, np.inf)


def structured_radii(M: Array) -> Array:
    """Return the spectral radius of each matrix of a stack, times the phases that a power iteration finds."""
    M, phases = np.nan_to_num(M), np.ones(M.shape[:-1], complex)
    if M.shape[-1] == 1:
        return abs(M[..., 0, 0])
    U, _, V = np.linalg.svd(M)
    right, left = V[..., 0, :].conj(), U[..., 0]
    for _ in range(STEPS):
        out, back = (M @ right[..., None])[..., 0], (M.conj().mT @ left[..., None])[..., 0]
        phases = np.exp(1j * (np.angle(back) - np.angle(out)))
        right, left = (
            each / (np.linalg.norm(each, axis=-1, keepdims=True) + 1e-300)
            for each in (phases * out, back / phases)
        )
    return abs(np.linalg.eigvals(np.stack([M, M * phases[..., None, :]]))).max(axis=(0, -1))
