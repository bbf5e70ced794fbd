"""A verdict of False needs a witness, also where rounding scatters the eigenvalues."""

import control as ct
import numpy as np
import pytest
from scipy import sparse
from scipy.special import comb

import control_decentral as cd
from control_decentral._check.witness import has_growing_mode, least_gains
from control_decentral._loop.feedback import Loop


def platoon(cars, ahead, behind=0.0, **options):
    """Analyse double integrators whose stiffness and damping are both 2, and which watch their neighbours."""
    A, B = np.kron(np.eye(cars), [[0, 1], [0, 0]]), np.kron(np.eye(cars), [[0], [1]])
    links = np.eye(cars) - ahead * np.eye(cars, k=-1) - behind * np.eye(cars, k=1)
    return cd.analyze(ct.ss(A, B, np.eye(2 * cars), 0), np.kron(links, [[2, 2]]), Q=1, R=1, **options)


def placed(order, requirements, dt=0):
    """Analyse a chain of integrators whose poles are all exactly at s = -1, or at z = 0."""
    identity = np.eye(order)
    plant = ct.ss(np.eye(order, k=1) + dt * identity, identity[:, -1:], identity, 0, dt=dt)
    gain = comb(order, np.arange(order))[None]
    return list(cd.analyze(plant, gain, Q=1, R=1, requirements=requirements).met.values())


def test_a_cascade_has_the_poles_of_one_car():
    # Those are -1 +/- j.
    kept = [cd.DecayRate(0.9), cd.Damping(0.65), cd.MaxFrequency(1.5)]
    broken = [cd.DecayRate(1.0001), cd.Damping(0.7072), cd.MaxFrequency(1.414)]
    met = platoon(20, 0.45, requirements=kept + broken).met
    assert list(met.values()) == [True] * 3 + [False] * 3


def test_a_cascade_has_the_margins_of_one_car():
    report = platoon(14, 1.0, requirements=[cd.Margins(0, 57), cd.Margins(0, 60.1)])
    kept, broken = report.met.values()
    assert kept is not False
    assert broken is False
    assert report.margins == pytest.approx(platoon(1, 0.0).margins, rel=1e-6)


def test_margins_do_not_depend_on_how_lopsided_a_string_is():
    # The two differ by a scaling of each car, which no margin at the controls can tell.
    lopsided, even = platoon(16, 0.9, 0.001), platoon(16, 0.03, 0.03)
    assert lopsided.margins == pytest.approx(even.margins, rel=0.02)


@pytest.mark.parametrize(("order", "gap"), [(3, 1e-6), (5, 1e-4), (8, 1e-2)])
def test_a_multiple_pole_breaks_no_limit_by_rounding(order, gap):
    assert False not in placed(
        order, [cd.DecayRate(1 - gap), cd.MaxFrequency(1 + gap), cd.Damping(1 - gap**2 / 10)]
    )
    assert placed(order, [cd.DecayRate(1.2), cd.MaxFrequency(0.8)]) == [False, False]


def test_a_deadbeat_loop_is_fast():
    assert placed(4, [cd.DecayRate(10)], dt=1) != [False]
    assert placed(4, [cd.MaxFrequency(2)], dt=1) == [False]


@pytest.mark.parametrize(("order", "dt"), [(12, 1), (21, 1), (21, 0), (25, 0)])
def test_a_chain_of_equal_lags_has_a_peak_of_one(order, dt):
    rate, identity = 0.5 if dt else 1.0, np.eye(order)
    A = rate * (np.eye(order, k=-1) - identity) + dt * identity
    plant = ct.ss(A, rate * identity[:, [0, 0]], identity[-1:], 0, dt=dt)
    report = cd.analyze(plant, np.zeros((1, order)), requirements=[cd.HinfBound(2), cd.HinfBound(0.999)])
    assert list(report.met.values()) == [True, False]


@pytest.mark.parametrize(("cars", "behind"), [(210, 0.0), (210, 0.01)])
def test_a_stable_string_that_amplifies_is_not_called_unstable(cars, behind):
    assert platoon(cars, 0.99, behind).stable is not False


def test_an_unstable_string_is_called_so():
    assert platoon(210, 0.6, 0.6).stable is False


def test_an_unstable_loop_breaks_all_but_a_limit_on_frequency():
    asked = [cd.Damping(0.1), cd.DecayRate(0.1), cd.HinfBound(9), cd.Margins(1), cd.MaxFrequency(1)]
    met = cd.analyze(ct.ss(0, 1, 1, 0), [[0]], Q=1, R=1, requirements=asked).met
    assert list(met.values()) == [False] * 4 + [True]


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("grows", [False, True])
def test_arnoldi_tells_a_growing_mode_from_a_transient(discrete, grows):
    n = 300
    # The poles are those of the symmetric matrix with sqrt(0.9 * 0.01) beside its diagonal.
    X = sparse.diags_array([0.9, -0.5, 0.01], offsets=[-1, 0, 1], shape=(n, n), format="lil")
    X[0, 0] += 1.5 * grows
    assert has_growing_mode(X.tocsr(), abs(X.tocsr()), discrete, 1.2) == grows


@pytest.mark.parametrize("seed", range(5))
def test_the_structured_gain_is_that_of_the_worst_phase(seed):
    rng = np.random.default_rng(seed)
    loop = Loop(rng.normal(size=(2, 2)) - 3 * np.eye(2), *rng.normal(size=(3, 2, 2)))
    M = loop.C @ np.linalg.solve(1j * np.eye(2) - loop.X, loop.B) + loop.D
    phases = np.exp(1j * np.outer(np.linspace(0, 2 * np.pi, 4001), [0, 1]))
    worst = abs(np.linalg.eigvals(M * phases[:, None])).max()
    (gain,) = least_gains(loop, loop.map(abs), np.array([1j]), False, ((1, 1),) * 2)
    assert gain == pytest.approx(worst, rel=1e-5)
