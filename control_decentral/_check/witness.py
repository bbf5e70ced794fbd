"""Evidence against a condition, with an allowance for rounding.

Rounding moves an eigenvalue of multiplicity k by the k-th root of its size, and a string of like vehicles has
such eigenvalues. So one that was computed to be past a limit shows nothing yet.
"""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, SuperLU, eigs, splu

from .._base.arrays import Array, Matrix, scaled
from .._base.numerics import EPS
from .._loop.condition import PoleRegion, stable_region
from .._loop.feedback import Loop

#: Of each part of a loop, this many poles are tried, each with this many circles.
POLES, CIRCLES = 3, 3
#: The points of the unit circle that are tested.
AROUND = np.exp(2j * np.pi * np.arange(32) / 32)
#: The radii that are tried, as shares of a pole's distance from the region.
RADII = 0.9 * 0.6 ** np.arange(64)
#: A circle must be outside the region even if it is this much wider, since only some points are tested.
WIDER = 1.05
#: The steps of the power iteration for the worst perturbation, and the least size of its vectors' entries.
STEPS, FAINT = 40, 1e-100
#: It takes this many starts.
STARTS = 4
#: Arnoldi's method keeps this many vectors, restarts this often, and ends at this relative residual.
KRYLOV, RESTARTS, SETTLED = 60, 30, 1e-8
#: The steps of inverse iteration that follow it.
POLISHES = 3

Shapes = tuple[tuple[int, int], ...]


def parts_of(pattern: Matrix) -> Iterator[Array]:
    """Yield the indices of each diagonal block that feeds back to itself. Those hold all the eigenvalues."""
    labels = connected_components(pattern != 0, connection="strong")[1]
    yield from np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def poles_of(X: Array) -> Array:
    """Return the eigenvalues, part by part. Those of equal parts in a cascade then stay accurate."""
    return np.concatenate([np.linalg.eigvals(X[np.ix_(part, part)]) for part in parts_of(X)]) + 0j


def has_pole_outside(
    X: Array, terms: Array, region: PoleRegion, discrete: bool, is_outside: Callable[[Array], Array]
) -> bool:
    """Whether a circle outside a region holds a pole of X, and no pole can cross it under rounding.

    `terms` bounds the terms that each entry is the sum of. `is_outside` tells that of each of some poles, for
    a connected region that holds `region`.
    """
    # A sampled A was rounded before I was taken off.
    sizes = terms + discrete * np.eye(len(X))
    for part in (np.ix_(members, members) for members in parts_of(X)):
        block, _, _, units, _ = lapack.dgebal(X[part], scale=1, permute=0)
        error = 8 * len(block) * EPS * np.linalg.norm(scaled(sizes[part], 1 / units, units), 1)
        triangle = scipy.linalg.rsf2csf(*scipy.linalg.schur(block))[0]
        poles = triangle.diagonal()
        poles = poles[(poles.imag >= -error) & is_outside(poles)]
        distances = region.distance(poles, discrete)
        for index in np.argsort(-distances)[:POLES]:
            radii = (each for each in distances[index] * RADII if each > error)
            outside = [each for each in radii if is_outside(poles[index] + WIDER * each * AROUND).all()]
            if any(_is_clear(triangle, poles[index] + each * AROUND, error) for each in outside[:CIRCLES]):
                return True
    return False


def has_growing_mode(X: Matrix, terms: Matrix, discrete: bool, rate: float) -> bool:
    """Whether Arnoldi's method finds a pole of a sparse X that is unstable by more than its error.

    `rate` is a typical size of the poles. Finding none shows nothing.
    """
    n = X.shape[0]
    identity, start = sparse.eye_array(n), np.random.default_rng(0).standard_normal(n)

    def inverse(point: complex) -> SuperLU:
        return splu(sparse.csc_array(point * identity - X))

    try:
        # Under either map, the unstable poles are those outside the unit circle.
        solve = None if discrete else inverse(rate).solve
        step = LinearOperator(X.shape, lambda x: 2 * rate * solve(x) - x if solve else x + X @ x, dtype=float)
        (value,), vectors = eigs(step, 1, v0=start, ncv=min(n, KRYLOV), maxiter=RESTARTS, tol=SETTLED)
        pole = value - 1 if discrete else rate * (value - 1) / (value + 1)
        near, right, left = inverse(pole * (1 + SETTLED)), vectors[:, 0], vectors[:, 0]
    except RuntimeError:
        return False
    for _ in range(POLISHES):
        right, left = (each / np.linalg.norm(each) for each in (near.solve(right), near.solve(left, "H")))
    alignment = left.conj() @ right
    pole = left.conj() @ (X @ right) / alignment
    rounding = 8 * EPS * (np.linalg.norm(terms @ abs(right)) + discrete)
    # A cluster of k eigenvalues is k times as wide as the first order says.
    error = n * (np.linalg.norm(X @ right - pole * right) + rounding) / abs(alignment)
    return bool(stable_region(discrete).distance(np.array(pole), discrete) > error)


def least_gains(loop: Loop, terms: Loop, points: Array, discrete: bool, blocks: Shapes) -> Array:
    """Return lower bounds on a loop's gain at some values of s, or of z - 1.

    The gain is the structured singular value for the `blocks` of a `PeakGain`.
    """
    try:
        return sure_gains(*_responses(loop, terms, points, discrete), blocks)
    except np.linalg.LinAlgError:
        return np.zeros(len(points))


def sure_gains(M: Array, errors: Array, blocks: Shapes) -> Array:
    """Return lower bounds on the gains of a stack of matrices, whose entries are known within some errors."""
    known = np.isfinite(M + errors).all(axis=(1, 2), keepdims=True)
    M, errors = np.where(known, M, 0), np.where(known, errors, 0)
    if len(blocks) < 2:
        return np.maximum(np.linalg.norm(M, 2, axis=(1, 2)) - np.linalg.norm(errors, axis=(1, 2)), 0)
    if M.shape[1:] != (len(blocks), len(blocks)):
        M, errors = _aligned(M, errors, blocks)
    # A perturbation may leave any channels alone, so each diagonal block gives a bound.
    gains = (abs(M) - errors).diagonal(0, 1, 2).max(axis=1, initial=0)
    for part in parts_of((abs(M) > errors).any(axis=0)):
        if len(part) > 1:
            own, rounding = (each[:, part[:, None], part] for each in (M, errors))
            gains = np.maximum(gains, [*map(_least_radius, *_aligned(own, rounding, ((1, 1),) * len(part)))])
    return gains


def _is_clear(triangle: Array, points: Array, error: float) -> bool:
    """Whether no change of this size makes one of the points a pole of a triangular matrix."""
    identity = np.eye(len(triangle))
    # A triangular matrix is its own LU factorization, and LAPACK estimates one over its inverse's norm.
    return all(lapack.zgecon(triangle - point * identity, 1.0)[0] > error for point in points)


def _responses(loop: Loop, terms: Loop, points: Array, discrete: bool) -> tuple[Array, Array]:
    """Return the frequency responses, and bounds to first order on the errors of their entries."""
    identity, points = np.eye(len(loop.X)), points[:, None, None]
    pencils, sizes = points * identity - loop.X, (abs(points) + discrete) * identity + terms.X
    states, outputs = np.linalg.solve(pencils, loop.B + 0j), np.linalg.solve(pencils.mT, loop.C.T + 0j).mT
    residuals = abs(loop.B - pencils @ states) + 8 * EPS * (sizes @ abs(states) + terms.B)
    errors = 2 * abs(outputs) @ residuals + 8 * EPS * (terms.C @ abs(states) + terms.D)
    return loop.C @ states + loop.D, errors


def found_gains(M: Array, blocks: Shapes, steps: int = STEPS) -> Array:
    """Return the gain of each matrix of a stack; with several blocks, as much of it as is found.

    That is a spectral radius: a perturbation of the inverse size makes the loop singular.
    """
    M = np.nan_to_num(M)
    if len(blocks) < 2:
        return np.linalg.norm(M, 2, axis=(1, 2))
    return abs(np.linalg.eigvals(_aligned(M, abs(M), blocks, steps)[0])).max(axis=-1)


def _aligned(M: Array, errors: Array, blocks: Shapes, steps: int = STEPS) -> tuple[Array, Array]:
    """Return each M between one unit vector for each block's outputs and one for its inputs, and its errors.

    Packard's power iteration finds the vectors that raise its spectral radius most, and a scaling in which
    that eigenvalue is well conditioned.
    """
    rows, columns = (np.repeat(np.eye(len(blocks)), counts, axis=0) for counts in zip(*blocks, strict=True))

    def split(vectors: Array, members: Array) -> tuple[Array, Array]:
        """Return the relative size of each block's part, and the parts with unit length."""
        sizes = np.maximum(abs(vectors) / (abs(vectors).max(axis=-2, keepdims=True) + FAINT), FAINT)
        lengths = np.sqrt(members.T @ sizes**2)
        return lengths, sizes / (members @ lengths) * np.exp(1j * np.angle(vectors))

    # With three blocks it has local maxima, so a full run has several starts, along the first axis.
    starts = STARTS if len(blocks) > 2 and steps >= STEPS else 1
    ahead = behind = np.ones((starts, len(M), len(blocks), 1))
    right = np.exp(2j * np.pi * np.random.default_rng(0).random((starts, 1, len(columns), 1)))
    for _ in range(steps):
        ahead, left = split(M @ (columns @ ahead * right), rows)
        behind, right = split(M.conj().mT @ (rows @ behind * left), columns)
    units = np.sqrt(ahead / behind)
    left, right = (left * rows / units.mT).conj().mT, right * columns * units.mT
    aligned = np.nan_to_num(left @ M @ right)
    best = abs(np.linalg.eigvals(aligned)).max(axis=-1).argmax(axis=0), np.arange(len(M))
    return aligned[best], abs(left[best]) @ errors @ abs(right[best])


def _least_radius(matrix: Array, errors: Array) -> float:
    """Return the largest modulus of an eigenvalue, less its error to first order."""
    values, left, right = scipy.linalg.eig(matrix, left=True)
    own = 8 * len(matrix) * EPS * np.linalg.norm(matrix, 1)
    shifts = own + (abs(left) * (errors @ abs(right))).sum(axis=0)
    # A cluster of k eigenvalues is k times as wide as the first order says.
    alignments = np.maximum(abs((left.conj() * right).sum(axis=0)), FAINT)
    return float((abs(values) - len(matrix) * shifts / alignments).max())
