import itertools

import control as ct
import numpy as np
import pytest
from control import ControlDimension
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import block_diag

from control_decentral import with_delays
from control_decentral._realize.transfer import Realizer, realized

s = ct.tf("s")
POINTS = np.array([0.013 + 0.02j, 0.3j + 0.1, 1.7j - 0.2, 2 + 9j])


def matrix(rows):
    return ct.combine_tf([[entry + 0 * s for entry in row] for row in rows])


def response(sys, points):
    if isinstance(sys, ct.TransferFunction):
        return np.moveaxis(sys(points, squeeze=False), -1, 0)
    return sys.C @ np.linalg.solve(points[:, None, None] * np.eye(sys.nstates) - sys.A, sys.B + 0j) + sys.D


def assert_realizes(sys, G, points=POINTS, tolerance=1e-9):
    wanted = response(G, points)
    assert (
        abs(response(sys, points) - wanted) <= tolerance * abs(wanted).max(axis=(1, 2), keepdims=True)
    ).all()


def lasting(sys):
    poles = np.linalg.eigvals(sys.A)
    return int((abs(poles) > 1 - 1e-4).sum() if sys.dt else (poles.real > -1e-4).sum())


def in_units(G, time, outputs, inputs):
    """Return diag(outputs) G(s / time) diag(inputs)."""
    num, den = (np.empty(G.num_array.shape, dtype=object) for _ in range(2))
    for (i, j), bottom in np.ndenumerate(G.den_array):
        top, powers = G.num_array[i, j], time ** np.arange(len(bottom))
        num[i, j], den[i, j] = outputs[i] * inputs[j] * top * powers[-len(top) :], bottom * powers
    return ct.tf(num, den)


def column(a=1.0, b=1.0, c=1.0, d=1.0, lag=16.7, delay=1.0):
    G = ct.tf(
        [[[12.8 * a], [-18.9 * b]], [[6.6 * c], [-19.4 * d]]], [[[lag, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]
    )
    return with_delays(G, [[delay, 3], [7, 3]])


SHARED = [
    (matrix([[1 / (s - 1), 0.5 / (s - 1)], [0.4 / (s - 1), 0.2 / (s - 1)]]), 1),
    (matrix([[1 / (s - 1), 0.5 / (s - 1)], [0.4 / (s - 1), (0.2 + 1e-10) / (s - 1)]]), 2),
    (matrix([[1 / (s - 1), 1 / (s - 1 - 1e-10)]]), 2),
    (matrix([[1 / (s * (3 * s + 1)), 2 / (s * (7 * s + 1))], [1 / s, 2 / (s * (s + 1))]]), 1),
    (matrix([[1 / s**2, 1 / s], [1 / s, 0]]), 2),
    (matrix([[1 / s**2, 1 / s], [0, 1 / s**2]]), 4),
    (matrix([[1 / (s - 0.3) ** 3], [(s + 2) / (s - 0.3) ** 2 / (s + 5)]]), 3),
    (matrix([[1 / (s**2 + 2) ** 2, s / (s**2 + 2) / (s + 1), 1 / (s + 1)]]), 4),
    (matrix([[1 / (s**2 - s + 3), s / (s**2 - s + 3)], [2 / (s**2 - s + 3), 2 * s / (s**2 - s + 3)]]), 2),
    (
        with_delays(
            matrix([[1 / (5 * s - 1), 2 / (5 * s - 1)], [3 / (5 * s - 1), 6 / (5 * s - 1)]]), [[1, 2], [3, 1]]
        ),
        2,
    ),
    (matrix([[1 / (s - 1e3) / (s + 0.01) ** 2, 1 / (s - 1e3) / s], [0, 1 / s]]), 2),
    (1 / (s - 0.7) + 2 / (s - 0.7), 1),
    ((s - 0.1) / (s + 2) / (s - 0.1), 0),
    ((s - 0.1 - 1e-10) / (s + 2) / (s - 0.1), 1),
    (s / s, 0),
    (matrix([[2, 0], [0, 0]]), 0),
]


@pytest.mark.parametrize("G, count", SHARED)
def test_lasting_modes_are_realized_once_in_any_units(G, count):
    rng = np.random.default_rng(count)
    for decades in (0, 3, 6, 6):
        time, outputs, inputs = (10 ** rng.uniform(-decades, decades, n) for n in ((), G.noutputs, G.ninputs))
        sys = realized(in_units(G, time, outputs, inputs), "G")
        back = ct.ss(
            sys.A / time, sys.B / inputs / time, sys.C / outputs[:, None], sys.D / np.outer(outputs, inputs)
        )
        assert lasting(back) == count
        assert_realizes(back, G)


def generated(seed, dt=0):
    """Return a minimal system with some repeated, complex and marginal poles."""
    rng = np.random.default_rng(seed)
    real, pair = rng.uniform(0.2, 2), np.array([[0, 1.3], [-1.3, 0]]) + rng.choice([0, 0.4]) * np.eye(2)
    kinds = [[[0]], [[0, 1], [0, 0]], [[real]], [[real + 1, 1], [0, real + 1]], pair, [[-0.5]], [[-4]]]
    first, *rest = rng.permutation(6)[:3]
    A = block_diag(kinds[seed % 2], *(kinds[2 + index % 5] for index in {first % 5, *np.remainder(rest, 5)}))
    turn, (p, m) = np.linalg.qr(rng.normal(size=A.shape))[0], rng.integers(1, 4, 2)
    sys = ct.ss(
        turn @ A @ turn.T,
        rng.normal(size=(len(A), m)),
        rng.normal(size=(p, len(A))),
        seed % 3 * np.ones((p, m)),
    )
    return sys.sample(dt) if dt else sys


@pytest.mark.parametrize("dt, gain", [(0, 1), (0.3, 1), (0, 1e-4), (0, 1e4)])
@pytest.mark.parametrize("seed", range(8))
def test_a_converted_system_gets_its_order_back(seed, dt, gain):
    sys = gain * generated(seed, dt)
    G = ct.tf(sys)
    plant, least = realized(G, "G"), realized(G, "G", minimal=True)
    assert lasting(plant) == lasting(sys) and least.nstates == sys.nstates and plant.dt == dt
    for found in plant, least:
        assert_realizes(found, sys, tolerance=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_a_slow_unstable_pole_of_a_converted_system_is_realized_once(seed):
    rng = np.random.default_rng(seed)
    poles, turn = np.r_[1e-3, -(10 ** rng.uniform(0, 2, 6))], np.linalg.qr(rng.normal(size=(7, 7)))[0]
    sys = ct.ss(turn * poles @ turn.T, rng.normal(size=(7, 3)), rng.normal(size=(3, 7)), 0)
    found = realized(ct.tf(sys), "G")
    assert lasting(found) == 1
    assert_realizes(found, sys, tolerance=1e-7)


def test_rows_that_are_padded_with_powers_of_s_have_no_integrator():
    """That is what `control.tf` gives where slycot is installed."""
    padded = np.poly([-0.2, -300 + 30j, -300 - 30j, *[0] * 7])
    G = ct.tf(
        [[np.poly([0] * 7), np.poly([-1, *[0] * 7])], [1e-3 * np.poly([0] * 7), [0]]], [[padded] * 2] * 2
    )
    assert lasting(realized(G, "G")) == 0


@pytest.mark.parametrize("dt", [0, 0.1])
@pytest.mark.parametrize("ki", [np.diag([0.045, -0.0032]), [[0.3, 0.7], [-0.11, 0.9]]])
@pytest.mark.parametrize("kp, kd", [(0, 0), (0.375, 0), (0.375, 2)])
def test_a_pid_controller_loses_its_cancelling_poles(kp, ki, kd, dt):
    one, n = np.eye(2), 4 if kd else 2
    K = ct.ss(np.diag([0, 0, -10, -10])[:n, :n], np.r_[one, one][:n], np.c_[ki, kd * one][:, :n], kp * one)
    K = K.sample(dt) if dt else K
    found = realized(ct.tf(K), "controller", minimal=True)
    assert found.nstates == n
    assert_realizes(found, K)


def test_names_time_base_and_scaling():
    G = ct.tf(column(), inputs=["reflux", "steam"], outputs=["top", "bottom"])
    sys = realized(with_delays(G, 0.01, order=5), "G")
    assert (sys.input_labels, sys.output_labels, sys.dt) == (G.input_labels, G.output_labels, 0)
    assert abs(sys.A).max() < 10 * abs(sys.poles()).max()
    assert realized(ct.tf(1, [1, 0.5], True), "G").dt is True


@pytest.mark.parametrize("samples", [4, 60])
def test_an_integrator_behind_long_delays_is_realized_once(samples):
    G = with_delays(
        ct.tf([[[1], [2]], [[3], [6]]], [[[1, -1]] * 2] * 2, 1), [[samples, 3], [0, samples // 2]]
    )
    for minimal in False, True:
        sys = realized(G, "G", minimal=minimal)
        assert lasting(sys) == 1
        assert_realizes(sys, G, np.exp(1j * np.array([0.01, 0.3, 2])))


def test_a_finely_sampled_plant_with_a_long_delay_has_a_well_conditioned_gramian():
    G = with_delays(ct.tf(1e-6, np.poly([0.99, 0.98, 0.995]), True), 40)
    sys = realized(G, "G")
    assert_realizes(sys, G, np.exp(1j * np.array([1e-3, 0.02, 1])), 1e-8)
    assert np.linalg.cond(ct.dlyap(sys.A, sys.B @ sys.B.T)) < 1e7


@pytest.mark.parametrize(
    "G, error, words",
    [
        (matrix([[1 / s, s]]), ValueError, r"element of sys from 'u\[1\]' to 'y\[0\]' is improper"),
        (ct.tf([np.nan], [1, 1]), ValueError, "sys has NaN"),
        (ct.tf([1], [1, np.inf]), ValueError, "sys has NaN or infinite"),
        (ct.ss(1, 1, 1, 0), TypeError, "sys must be a control.TransferFunction"),
    ],
)
def test_bad_transfer_functions(G, error, words):
    with pytest.raises(error, match=words):
        realized(G, "sys")


def stacked(sys):
    return np.block([[sys.A, sys.B], [sys.C, sys.D]])


def test_gains_move_only_the_outputs_and_linearly():
    realize = Realizer(column(), [column(0, 2, 1, 3), column(2, 1, 0, 1)])
    first, middle, last = (realize(column(*k), "G") for k in ([0, 2, 1, -1], [1, 1.5, 2, 0], [2, 1, 3, 1]))
    assert_allclose(stacked(first) + stacked(last), 2 * stacked(middle), atol=1e-13)
    assert_array_equal(np.c_[first.A, first.B], np.c_[last.A, last.B])
    assert_realizes(middle, column(1, 1.5, 2, 0))


def test_matrices_are_affine_in_the_inverse_of_a_lag():
    realize = Realizer(column(), [column(lag=20)])
    first, middle, last = (stacked(realize(column(lag=1 / rate), "G")) for rate in (0.05, 0.1, 0.15))
    assert_allclose(first + last, 2 * middle, atol=1e-13)


FAMILIES = [
    (lambda a: 1 / (s + a), 1),
    (lambda a: matrix([[1 / (s + a), 0.5 / (s + a)], [0.4 / (s + a), 0.2 / (s + a)]]), 1),
    (lambda a: matrix([[1 / (s + a) / (2 * s + 1)], [1 / (s + a)]]), 2),
    (lambda a: matrix([[1 / (s + a) / s, 1 / (s + a) / s / (s + 3)]]), 3),
    (lambda a: matrix([[a / (s - 1), 1 / (s - 1)]]), 1),
    (lambda a: matrix([[a / (s + a)], [1 / (s + a)]]), 1),
    (lambda a: matrix([[a / (s + 1), 0], [1, 1 / s]]), 2),
    (lambda a: matrix([[1 / s / (s + 2 + a)], [1 / s / (s + 2 - a)]]), 3),
    (lambda a: matrix([[1 / (s**2 + a), s / (s**2 + a)], [2 / (s**2 + a), 2 * s / (s**2 + a)]]), 2),
    (
        lambda a: with_delays(
            matrix([[1 / (s + a), 2 / (s + a)], [1 / (s + a), -1 / (s + a)]]), [[1, 2], [3, 4]]
        ),
        14,
    ),
    (
        lambda a: ct.tf(ct.ss([[0, 1, 0], [-2, a, 1], [0, 0, 0]], [[0, 1], [1, 0], [1, 1]], np.eye(2, 3), 0)),
        3,
    ),
    (lambda a: ct.tf([[[1]], [[2]]], [[[1, -1 - a / 4]], [np.poly([1 + a / 4, 0.3, 0])]], 0.1), 3),
]


@pytest.mark.parametrize("model, states", FAMILIES)
@pytest.mark.parametrize("nominal", [0, 0.5])
def test_a_family_varies_continuously_with_each_shared_pole_once(model, states, nominal):
    realize = Realizer(model(nominal), [model(a) for a in (-1, 1, 0.37)])
    for a in (-1, -0.6, 0, 0.5, 1):
        sys, near = realize(model(a), "G"), realize(model(a + 1e-5), "G")
        assert sys.nstates == states
        assert_realizes(sys, model(a))
        assert abs(stacked(near) - stacked(sys)).max() < 1e-3 * abs(stacked(sys)).max()


@pytest.mark.parametrize(
    "members, error, words",
    [
        ([column(), column(delay=0)], ValueError, "order 1 at some values.*order 4.*delay"),
        ([column(a=0), column()], ValueError, "order 4 at some values.*is zero"),
        ([column(), column(lag=3), column(a=0)], ValueError, "drops its denominator"),
        (
            [FAMILIES[1][0](0.5), FAMILIES[1][0](1), FAMILIES[1][0](-1)],
            ValueError,
            "unstable or marginal pole that its elements",
        ),
        (
            [SHARED[0][0], matrix([[1 / (s - 1), 0.5 / (s - 1)], [0.4 / (s - 1), 0.3 / (s - 1)]])],
            ValueError,
            "share poles",
        ),
        ([matrix([[1 / s], [1 / s]]), matrix([[1 / s], [1 / (s + 1)]])], ValueError, "share poles"),
        ([column(), 1 / s], ControlDimension, "outputs, inputs"),
        ([1 / s, ct.tf(1, [1, 0], 1)], ValueError, "time base"),
    ],
)
def test_a_member_that_does_not_fit_is_refused(members, error, words):
    with pytest.raises(error, match=words):
        Realizer(members[0], members[1:-1])(members[-1], "G")


@pytest.mark.parametrize("order", [1, 2, 3, 6])
@pytest.mark.parametrize("time", [1e-5, 1, 1e4])
def test_matrices_are_affine_in_the_inverse_of_a_delay(order, time):
    def model(rate):
        G = matrix([[(1 - 2 * s) / (s * s + s + 1), 1 / s], [2 / (4 * s + 1), (s + 3) / (s + 1)]])
        return with_delays(
            in_units(G, time, [1, 1], [1, 1]), np.array([[1, 2], [1, 0.5]]) / rate / time, order
        )

    realize = Realizer(model(0.7), [model(0.3), model(1.1)])
    # At the rate 1 / 4, the first-order approximant repeats the plant's zero.
    low, middle, high = (realize(model(rate), "G") for rate in (0.25, 0.65, 1.05))
    assert middle.nstates == 5 + 3 * order  # the first input has one delay for both outputs
    assert_realizes(low, model(0.25), time * POINTS)
    for name in "ABCD":
        first, second, third = (getattr(each, name) for each in (low, middle, high))
        assert_allclose(second, (first + third) / 2, atol=1e-10 * abs(third).max())


def test_an_unstable_pole_behind_two_varying_delays_is_realized_once():
    def model(delay):
        return with_delays(matrix([[1 / (s - 0.1)], [2 / (s - 0.1)]]), [delay, 2 * delay])

    sys = Realizer(model(1), [model(0.5), model(1.5)])(model(0.8), "G")
    assert lasting(sys) == 1
    assert_realizes(sys, model(0.8))


def test_delays_are_pade_approximants():
    G, delays = matrix([[1 / (s + 1), 2], [0, s / (s + 3)]]), [[1, 0.5], [2, 0]]
    G = ct.tf(G, inputs=["a", "b"], outputs=["c", "d"])
    delayed = with_delays(G, delays, order=4)
    assert (delayed.input_labels, delayed.output_labels, delayed.dt) == (["a", "b"], ["c", "d"], 0)
    for i, j in itertools.product(range(2), repeat=2):
        assert_allclose(delayed[i, j](POINTS), (G[i, j] * ct.tf(*ct.pade(delays[i][j], 4)))(POINTS))
    assert_allclose(with_delays(G, 0.5)(0.1j), G(0.1j) * np.exp(-0.05j))


@pytest.mark.parametrize("dt, delays", [(0.1, [0.3, 0]), (True, [3, 0])])
def test_discrete_delays_are_exact(dt, delays):
    G = ct.tf([[[1], [2]]], [[[1, -0.5], [1, 0.2]]], dt)
    delayed = with_delays(G, delays)
    assert delayed.dt is dt
    assert_allclose(delayed(2j), G(2j) * [2j**-3, 1])


@pytest.mark.parametrize(
    "arguments, error, words",
    [
        ({"delays": -1}, ValueError, "delays has the negative"),
        ({"delays": np.inf}, ValueError, "delays has NaN"),
        ({"delays": 1e-200}, ValueError, "delays.*out of range"),
        ({"delays": [1, 2]}, ControlDimension, "delays has shape"),
        ({"order": 0}, ValueError, "order must be at least 1"),
        ({"order": 99}, ValueError, "order must be at most"),
        ({"order": 2.0}, TypeError, "order must be an integer"),
        ({"G": ct.ss(1, 1, 1, 0)}, TypeError, "G must be"),
        ({"G": ct.tf(1, [1, 0], 0.3)}, ValueError, "delays.*3.33.* samples"),
        ({"G": ct.tf(1, [1, 0], 1e-9)}, ValueError, "delays.*more than 10,000 samples"),
    ],
)
def test_bad_delays(arguments, error, words):
    with pytest.raises(error, match=words):
        with_delays(**{"G": column(), "delays": 1} | arguments)
