"""The algebraic Riccati equation, in both time bases."""

import numpy as np
import scipy.linalg

from .arrays import Array
from .budget import SCHUR_PRODUCTS, reserve_dense


def regulator(X: Array, B: Array, Q: Array, R: Array, N: Array, discrete: bool) -> tuple[Array, Array]:
    """Return the LQR gain and the Riccati solution, from the Hamiltonian's Schur form.

    X is A, or A - I in discrete time. The data should be balanced. It raises LinAlgError if there is no
    stabilizing solution. scipy's solvers take a QZ form of order 2n + m, which is several times slower.
    """
    reserve_dense(2 * len(X), 6, SCHUR_PRODUCTS, f"The Riccati equation for {len(X)} states")
    n, direct = len(X), np.linalg.solve(R, np.hstack([B.T, N.T]))
    F, G, H = X - B @ direct[:, n:], B @ direct[:, :n], Q - N @ direct[:, n:]
    hamiltonian = np.block([[F, -G], [-H, -F.T]])
    if discrete:
        hamiltonian = np.linalg.solve(2 * np.eye(2 * n) + np.block([[F, G], [-H, F.T]]), hamiltonian)
    if not np.isfinite(hamiltonian).all():
        raise np.linalg.LinAlgError("the Hamiltonian is not finite")
    _, vectors, stable = scipy.linalg.schur(hamiltonian, sort="lhp", check_finite=False)
    if stable != n:
        raise np.linalg.LinAlgError("the Hamiltonian has eigenvalues on the imaginary axis")
    P = np.linalg.solve(vectors[:n, :n].T, vectors[n:, :n].T)
    P = (P + P.T) / 2
    return improved_gain(X, B, R, N, P, discrete), P


def improved_gain(X: Array, B: Array, R: Array, N: Array, P: Array, discrete: bool) -> Array:
    """Return the gain that is best for the cost-to-go P."""
    PB = P @ B
    return (
        np.linalg.solve(R + B.T @ PB, (PB + X.T @ PB + N).T) if discrete else np.linalg.solve(R, (PB + N).T)
    )
