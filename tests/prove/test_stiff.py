"""Loops whose slow dynamics are small differences of large entries get tight bounds and verdicts."""

import pickle
from fractions import Fraction

import control as ct
import numpy as np
import pytest

import control_decentral as cd
from control_decentral._loop.basis import in_basis
from control_decentral._loop.feedback import Loop

s = ct.tf("s")
WEIGHTS = {"Q": 1, "R": 1}


def rotated(K):
    K = ct.ss(K)
    T = np.linalg.qr(np.random.default_rng(0).normal(size=K.A.shape))[0]
    return ct.ss(T @ K.A @ T.T, T @ K.B, K.C @ T.T, K.D, K.dt)


def ideal_cost(G, K):
    """The cost under a controller with no filter. Its loop is not stiff."""
    loops = (ct.ss(ct.minreal(each, verbose=False)) for each in (ct.feedback(G, K), ct.feedback(G * K)))
    return sum((P.C @ ct.lyap(P.A, P.B @ P.B.T) @ P.C.T).item() for P in loops)


@pytest.mark.parametrize("lag", [1e-6, 1e-8])
@pytest.mark.parametrize("form", [ct.tf, rotated])
@pytest.mark.parametrize("G", [1 / (s + 1) ** 3, 2 * (1 - s / 4) / (s**2 + s + 1) / (3 * s + 1) / (s + 2)])
def test_a_fast_derivative_filter(G, form, lag):
    met = {cd.Margins(3, 20): True, cd.HinfBound(5): True, cd.DecayRate(0.05): True, cd.DecayRate(1): False}
    report = cd.analyze(G, form(-(1 + 0.3 / s + s / (lag * s + 1))), requirements=list(met), **WEIGHTS)
    assert report.worst_cost == pytest.approx(ideal_cost(G, 1 + 0.3 / s + s), rel=1e-5)
    assert report.worst_cost <= report.cost_bound <= 1.01 * report.worst_cost
    assert report.met == met
    assert pickle.loads(pickle.dumps(report)).certificate.verify()


def test_an_unstable_stiff_loop_is_refuted():
    assert cd.analyze(1 / (s + 1) ** 3, -(20 + 9 / s + s / (1e-8 * s + 1)), **WEIGHTS).stable is False


@pytest.mark.parametrize("speed", [1e-3, 1e3])
def test_a_controller_in_a_rotated_basis(speed):
    x = s / speed
    G, K = 1 / (x + 1) ** 3, -(1 + 0.3 / x + x / (0.1 * x + 1)) / (0.05 * x + 1)
    report = cd.analyze(G, rotated(K), requirements=cd.Margins(3, 20), **WEIGHTS)
    assert report.cost_bound == pytest.approx(speed * 0.2848647, rel=0.01)
    assert all(report.met.values())


@pytest.mark.parametrize("dt", [0, 0.1])
def test_a_stiff_set(dt):
    A, B, C = np.eye(3, k=-1) - np.eye(3), np.eye(3, 1) * [1, 1], np.eye(3)[[2, 0, 2]] * [[1], [0], [1]]
    P, K = ct.ss(A, B, C, [[0, 0], [0, 1], [0, 0]]), ct.ss(-(1 + 0.3 / s + s / (0.2 * s + 1)))
    P, K = (P.sample(dt), K.sample(dt, "tustin")) if dt else (P, K)
    box, skewed = (
        cd.Box.relative(A=np.diag([0.02, 0, 0.02])),
        rotated(ct.similarity_transform(K, np.diag([1, 1e3]))),
    )
    plain, stiff = (cd.analyze(P, each, box, nmeas=1) for each in (K, skewed))
    assert stiff.worst_cost == pytest.approx(plain.worst_cost, rel=1e-4)
    assert stiff.worst_cost <= stiff.cost_bound <= 1.01 * plain.worst_cost


@pytest.mark.parametrize("spread", [0, 6, 12, 18])
def test_the_errors_of_a_change_of_basis_are_bounded_in_rational_arithmetic(spread):
    rng, exact = np.random.default_rng(spread), np.vectorize(Fraction)
    T = rng.normal(size=(2, 2)) * [1, 10.0**-spread] @ rng.normal(size=(2, 2))
    loop = Loop(*rng.normal(size=(4, 2, 2)))
    with np.errstate(all="ignore"):
        moved, errors = in_basis(loop, loop.map(np.zeros_like), T)
    if not np.isfinite(errors.X).all():
        assert spread > 12
        return
    ((a, b), (c, d)), (X, B, C, _) = exact(T), map(exact, loop)
    S = np.array([[d, -b], [-c, a]]) / (a * d - b * c)
    for truth, value, error in zip([S @ X @ exact(T), S @ B, C @ exact(T)], moved, errors, strict=False):
        assert (abs(truth - exact(value)) <= exact(error)).all()
