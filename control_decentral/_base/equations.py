"""Gramians and H2 costs of given closed loops, and the centralized optimum."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .arrays import Array

#: Squarings in `batch_costs`; each doubles the horizon.
DOUBLINGS = 64
#: LAPACK's triangular solver works entry by entry, so it gets blocks of at most this order.
UNBLOCKED = 48


class Lyapunov:
    """Solves both Lyapunov equations of X W + W X' + curvature X W X' + Q = 0 from one Schur form.

    X is the closed loop's A in continuous time, with curvature 0, and A - I in discrete time, with 1.
    """

    def __init__(self, X: Array, curvature: float) -> None:
        self.stable = False
        if not np.isfinite(X).all():
            return
        X, _, _, scale, _ = lapack.dgebal(X, scale=1, permute=0)
        if curvature:
            # With F = inv(I + curvature X / 2), the equation is that of F X with the noise F Q F'.
            *_, F, singular = lapack.dgesv(np.eye(len(X)) + curvature / 2 * X, np.eye(len(X)))
            X = F @ X
            if singular or not np.isfinite(X).all():
                return
        self._T, _, real, _, Q, _, failed = lapack.dgees(lambda *_: False, X, lwork=64 * len(X))
        self.stable = not failed and real.max() < 0
        self._out, self._in = scale[:, None] * Q, (Q.T @ F if curvature else Q.T) / scale

    def covariance(self, noise: Array) -> Array:
        """Return the controllability Gramian for the noise B B'."""
        return _solve(self._T, self._in, noise, self._out)

    def cost_to_go(self, weight: Array) -> Array:
        """Return the observability Gramian for the weight C'C."""
        # In reverse order, the transpose of a Schur form is one again.
        T, into, back = (
            np.ascontiguousarray(each)
            for each in (self._T.T[::-1, ::-1], self._out.T[::-1], self._in.T[:, ::-1])
        )
        return _solve(T, into, weight, back)


def _solve(T: Array, into: Array, right: Array, back: Array) -> Array:
    solution = back @ _sylvester(T, T, into @ right @ into.T) @ back.T
    return (solution + solution.T) / -2


def _sylvester(S: Array, T: Array, right: Array) -> Array:
    """Solve S X + X T' = right for two Schur forms. Halving turns most of the work into matrix products."""
    if max(right.shape) <= UNBLOCKED:
        solution, factor, _ = lapack.dtrsyl(S, T, right, tranb="T")
        return solution / factor
    if len(S) < len(T):
        return _sylvester(T, S, right.T).T
    half = len(S) // 2
    half += S[half, half - 1] != 0
    lower = _sylvester(S[half:, half:], T, right[half:])
    return np.vstack([_sylvester(S[:half, :half], T, right[:half] - S[:half, half:] @ lower), lower])


def batch_costs(X: Array, noise: Array, weight: Array, curvature: float) -> Array:
    """Return <weight, W> for a stack of the equations of `Lyapunov`, by Smith's doubling; inf if unstable.

    It takes only batched products, and is accurate enough to rank plants.
    """
    order = X.shape[-1]
    scale = lapack.dgebal(np.nan_to_num(abs(X).mean(axis=0)), scale=1, permute=0)[3]
    X, outer = X * (scale / scale[:, None]), scale * scale[:, None]
    power, W, weight = np.eye(order) + curvature * X, noise / outer * curvature, weight * outer
    if not curvature:
        # The Cayley transform about a rate beyond all poles, so that its inverse exists.
        rate = 1.25 * abs(X).sum(axis=2).max(axis=1)[:, None, None] + 1e-300
        inverse = np.linalg.inv(np.nan_to_num(np.eye(order) - X / rate))
        power, W = 2 * inverse - np.eye(order), inverse @ (2 * noise / outer / rate) @ inverse.mT
    costs, active, W = np.full(len(X), np.inf), np.arange(len(X)), np.broadcast_to(W, X.shape)
    for _ in range(DOUBLINGS):
        W, power = W + power @ W @ power.mT, power @ power
        size = np.einsum("kij,kij->k", power, power)
        settled, going = size < 1e-12, (size >= 1e-12) & (size < 1e60)
        if not going.all():
            costs[active[settled]] = np.tensordot(W[settled], weight, 2)
            active, W, power = active[going], W[going], power[going]
            if not len(active):
                break
    return costs


def regulator(X: Array, B: Array, Q: Array, R: Array, N: Array, discrete: bool) -> tuple[Array, Array]:
    """Return the LQR gain and the Riccati solution, from the Hamiltonian's Schur form.

    X is A, or A - I in discrete time. The data should be balanced. It raises LinAlgError if there is no
    stabilizing solution. scipy's solvers take a QZ form of order 2n + m, which is several times slower.
    """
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
