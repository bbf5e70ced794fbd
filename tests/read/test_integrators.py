"""`integral_weight` charges each integrator of a controller, however that is written."""

import control as ct
import numpy as np
import pytest
from scipy.linalg import block_diag

import control_decentral as cd

s = ct.tf("s")


def true_cost(P, K, integrated):
    """The cost with the integrals as outputs, which are differences of the loop's own states."""
    loop = ct.feedback(P, K, sign=1)
    X, step = loop.A - bool(P.dt) * np.eye(loop.nstates), P.dt or 1
    u = np.c_[K.D @ P.C, K.C]
    rows = np.r_[loop.C, u, step * np.linalg.solve(X.T, loop.C.T).T[integrated]]
    return np.trace(rows @ (ct.dlyap if P.dt else ct.lyap)(loop.A, loop.B @ loop.B.T) @ rows.T)


@pytest.mark.parametrize("time", [1e-3, 1, 1e4])
@pytest.mark.parametrize("step", [0, 0.1, 0.01])
@pytest.mark.parametrize(("second", "integrated"), [("PID", [0, 1]), ("lead", [0])])
def test_every_way_to_write_a_controller_gives_one_cost(time, step, second, integrated):
    S, dt = s * time, step * time
    P = ct.ss(np.array([[-1, 0.2], [0.1, -0.7]]) / time, np.eye(2) / time, np.eye(2), 0)
    parts = [-(0.5 + 0.2 / S), -(0.5 + 0.1 * S / (0.5 * S + 1))]
    parts[1] = parts[1] - 0.2 / S if second == "PID" else parts[1]
    if dt:
        P, parts = P.sample(dt), [each.sample(dt) for each in parts]
    K = ct.append(*map(ct.ss, parts))
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=K.A.shape))[0]
    turned = ct.ss(turn @ K.A @ turn.T, turn @ K.B, K.C @ turn.T, K.D, dt)
    forms = [ct.append(*parts), K, *[turned, ct.tf(turned)] * (time == 1)]
    costs = [cd.analyze(P, each, Q=1, R=1, nmeas=2, integral_weight=time**-2).nominal_cost for each in forms]
    assert costs == pytest.approx([costs[0]] * len(forms), rel=1e-5)
    if time == 1:
        plant = ct.tf(P)
        report = cd.analyze(plant, forms[0], Q=1, R=1, integral_weight=1)
        assert report.nominal_cost == pytest.approx(true_cost(P, K, integrated), rel=1e-5)


def test_a_slow_lag_beside_a_fast_filter_is_no_integrator():
    K = ct.ss(block_diag(-0.01, -1e8), [[0.01], [1e8]], [[-1, -1]], 0)
    with pytest.raises(ValueError, match="integrates no measurement"):
        cd.analyze(1 / (s + 1), K, Q=1, R=1, integral_weight=1)


@pytest.mark.parametrize("convert", [ct.ss, ct.tf])
def test_an_integral_of_a_mix_is_not_dropped_in_silence(convert):
    P = ct.ss(-np.eye(3), np.eye(3, 2), np.eye(3), 0)
    K = ct.ss(np.zeros((2, 2)), [[1, 0, 0], [0, 1, 1]], -np.eye(2), 0)
    with pytest.raises(ValueError, match="mix of measurements"):
        cd.analyze(P, convert(K), Q=1, R=1, integral_weight=1)
