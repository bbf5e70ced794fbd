"""Lyapunov equations: one loop by its Schur form, or a stack of them by Smith's doubling.

Both solve X W + W X' + curvature X W X' + noise = 0. X is the loop's A in continuous time, with curvature 0,
and A - I in discrete time, with curvature 1.
"""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .arrays import Array, plus_transpose, stacked
from .budget import SCHUR_PRODUCTS, reserve_dense

#: LAPACK's triangular solver works entry by entry, so it gets blocks of at most this order.
UNBLOCKED = 48
#: Up to this order, one loop's Schur form is quicker than doubling.
SCHUR_ORDER = 28
#: The most squarings. Each doubles the horizon, so a pole within 2^-this of the boundary counts as on it.
DOUBLINGS = 48
#: About how many it takes, each of which is kept.
USUAL_DOUBLINGS = 12
#: A power has died out, or blown up, when its squared norm has passed these.
SETTLED, DIVERGED = 1e-15, 1e80
#: From this order on, entries of a power below `NEGLIGIBLE` are dropped: subnormal numbers are slow.
FLUSHED_ORDER, NEGLIGIBLE = 64, 1e-60


class Lyapunov:
    """Both Gramians of one loop, from one Schur form. `slowest` is its largest real part, over its size."""

    def __init__(self, X: Array, curvature: float) -> None:
        reserve_dense(len(X), 10, SCHUR_PRODUCTS, f"A Lyapunov equation for {len(X)} states")
        self.stable, self.slowest = False, np.inf
        if not np.isfinite(X).all():
            return
        X, _, _, scale, _ = lapack.dgebal(X, scale=1, permute=0)
        if curvature:
            # With F = inv(I + curvature X / 2), the equation is that of F X with the noise F Q F'.
            *_, F, singular = lapack.dgesv(np.eye(len(X)) + curvature / 2 * X, np.eye(len(X)))
            X = F @ X
            if singular or not np.isfinite(X).all():
                return
        self._T, _, real, imaginary, Q, _, failed = lapack.dgees(lambda *_: False, X, lwork=64 * len(X))
        self.stable = not failed and real.max() < 0
        self.slowest = real.max() / (abs(self._T).max() or 1.0)
        self._curvature, self._values = curvature, real + 1j * imaginary
        self._out, self._in = scale[:, None] * Q, (Q.T @ F if curvature else Q.T) / scale

    @property
    def poles(self) -> Array:
        """The eigenvalues of X."""
        return self._values / (1 - self._curvature / 2 * self._values)

    def eigenvectors(self, chosen: Array) -> tuple[Array, Array]:
        """Return rows l and r for some of the `poles`, with l X = pole l, X r = pole r and l r = 1."""
        values, left, right = scipy.linalg.eig(self._T, left=True, check_finite=False)
        ours, theirs = (np.lexsort((each.real, each.imag)) for each in (self._values, values))
        chosen = theirs[np.argsort(ours)[chosen]]
        left, right = left[:, chosen].conj().T @ self._in, right[:, chosen].T @ self._out.T
        return left / (left * right).sum(axis=1, keepdims=True), right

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


class Doubling:
    """Both Gramians of a stack of balanced loops, from the powers of their Cayley transforms.

    It takes only batched products. The Gramians of a loop that is not `stable` mean nothing.
    """

    def __init__(self, X: Array, curvature: float, rate: float | None = None) -> None:
        n = X.shape[-1]
        reserve_dense(n, USUAL_DOUBLINGS * len(X), USUAL_DOUBLINGS * len(X), f"A Gramian of {n} states")
        rate = middle_rate(X[0], curvature) if rate is None else rate
        identity = np.eye(n)
        self._X, self._curvature, self._powers = X, curvature, list[Array]()
        try:
            inverse = np.linalg.inv(rate * identity + (rate * curvature / 2 - 1) * X)
        except np.linalg.LinAlgError:
            inverse = np.full(X.shape, np.nan)
        self._inverse, power = np.sqrt(2 * rate) * inverse, identity + 2 * inverse @ X
        for _ in range(DOUBLINGS):
            if n >= FLUSHED_ORDER:
                power[abs(power) < NEGLIGIBLE] = 0
            size = np.einsum("kij,kij->k", power, power)
            self.stable = size < SETTLED
            if (self.stable | ~(size < DIVERGED)).all():
                break
            power[self.stable] = 0
            self._powers.append(power)
            power = power @ power

    def covariance(self, noise: Array) -> Array:
        """Return the controllability Gramians for the noise B B'. Further leading axes are kept."""
        W = self._inverse @ noise @ self._inverse.mT
        for power in self._powers:
            W += power @ W @ power.mT
        return plus_transpose(W) / 2

    def cost_to_go(self, weight: Array) -> Array:
        """Return the observability Gramians for the weight C'C."""
        P = self._inverse.mT @ weight @ self._inverse
        for power in self._powers:
            P += power.mT @ P @ power
        return plus_transpose(P) / 2

    def refined(self, noise: Array) -> Array:
        """Return `covariance` after a step of iterative refinement, which a stiff loop needs."""
        W = self.covariance(noise)
        return W + self.covariance(change(self._X, W, self._curvature) + noise)


class SchurForms:
    """A stack of loops, each solved by its Schur form, which also gives its poles."""

    def __init__(self, X: Array, curvature: float) -> None:
        self.members = [Lyapunov(each, curvature) for each in X]
        self.stable = np.array([each.stable and each.slowest < -(2.0**-DOUBLINGS) for each in self.members])

    def covariance(self, noise: Array) -> Array:
        """Return the controllability Gramians for the noise B B'."""
        pairs = zip(self.members, stacked(noise, len(self.members)), strict=True)
        return np.array([each.covariance(own) if each.stable else own for each, own in pairs])

    def cost_to_go(self, weight: Array) -> Array:
        """Return the observability Gramians for the weight C'C."""
        pairs = zip(self.members, stacked(weight, len(self.members)), strict=True)
        return np.array([each.cost_to_go(own) if each.stable else own for each, own in pairs])


def quickest_solver(X: Array, curvature: float, rate: float) -> Doubling | SchurForms:
    """Return what gives both Gramians of a stack of balanced loops soonest."""
    is_lone = len(X) == 1 and X.shape[-1] <= SCHUR_ORDER
    return SchurForms(X, curvature) if is_lone else Doubling(X, curvature, rate)


def change(X: Array, W: Array, curvature: float) -> Array:
    """Return X W + W X' + curvature X W X'."""
    product = X @ W
    return plus_transpose(product + curvature / 2 * product @ X.mT if curvature else product)


def middle_rate(X: Array, curvature: float) -> float:
    """Return about the geometric mean of the fastest and the slowest pole, where doubling is quickest."""
    *_, inverse, singular = lapack.dgesv(X, np.eye(len(X)))
    size = np.sqrt(np.vdot(X, X))
    rate = size if singular else np.sqrt(size / np.sqrt(np.vdot(inverse, inverse)))
    rate = float(rate) if 0 < rate < np.inf else 1.0
    return min(rate, 2 / curvature) if curvature else rate
