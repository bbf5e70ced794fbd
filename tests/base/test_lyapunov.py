import numpy as np
import pytest
from generated import both_time_bases
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

from control_decentral._base import lyapunov


@both_time_bases
@pytest.mark.parametrize(("order", "block"), [(9, 3), (12, 3), (110, lyapunov.UNBLOCKED)])
def test_both_gramians_match_scipy_when_the_solve_is_blocked(monkeypatch, discrete, order, block):
    monkeypatch.setattr(lyapunov, "UNBLOCKED", block)
    X, B = np.random.default_rng(order).normal(size=(2, order, order))
    X, Q = 0.9 * X / np.linalg.norm(X, 2) - np.eye(order), B @ B.T

    def expected(X):
        return solve_discrete_lyapunov(X + np.eye(order), Q) if discrete else solve_continuous_lyapunov(X, -Q)

    loop = lyapunov.Lyapunov(X, discrete)
    np.testing.assert_allclose(loop.covariance(Q), expected(X), atol=1e-9)
    np.testing.assert_allclose(loop.cost_to_go(Q), expected(X.T), atol=1e-9)
