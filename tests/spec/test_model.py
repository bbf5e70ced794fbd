"""Writing a Model: its operators, its members and its refusals."""

import copy
import pickle

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

from control_decentral import Tunable, Uncertain, block, delay, s, ss, with_delays

k, lag = Uncertain("k", 2, percent=10), Uncertain("lag", 5, (4, 7))
dead = Uncertain("dead", 1, (0, 2))
E, X = np.array([[1.0, 2], [3, 5]]), 0.2 + 0.7j
PLANT = ct.ss(-E, np.eye(2), E, 0, inputs=["a", "b"], outputs=["c", "d"])
LAG, z = ct.tf(1, [1, 1]), ct.tf([1, 0], [1], 0.1)


@pytest.mark.parametrize(
    "model, expected",
    [
        (E * k - np.float64(1), 2 * E - 1),
        (E / k + k / E, E / 2 + 2 * np.linalg.inv(E)),
        (E @ (k * E.T), 2 * E @ E.T),
        (np.array([[0, -1 / lag]]) * block([[PLANT]]), -PLANT(X)[1:] / 5),
        (PLANT * (k * E) - PLANT / k, PLANT(X) @ (2 * E) - PLANT(X) / 2),
        (LAG - k + LAG * delay(dead), [[LAG(X) * (1 + np.exp(-X)) - 2]]),
        ((k * PLANT).feedback(E, 1), np.linalg.solve(np.eye(2) - 2 * PLANT(X) @ E, 2 * PLANT(X))),
        ((k * s).feedback(), [[2 * X / (1 + 2 * X)]]),
        ((s * np.eye(2) + k * E) ** -2, np.linalg.matrix_power(X * np.eye(2) + 2 * E, -2)),
        (k * delay(0.3) / (z - 0.5), [[2 / X**3 / (X - 0.5)]]),
        (with_delays(PLANT, [[dead, 2], [0, 7]], None), PLANT(X) * np.exp(-X * np.array([[1, 2], [0, 7]]))),
    ],
)
def test_operators_take_arrays_and_systems_on_either_side(model, expected):
    assert_allclose(model(X, squeeze=False), expected, rtol=1e-12)


def test_state_space_keeps_its_states_and_names():
    A = np.array([[0, 1, 0], [0, -1 / lag, 0], [0, 0, 0]])
    A[:2, :2] -= k * E
    G = ss(A, [0, k, 0], np.eye(3), 0, states=["x", "v", "idle"], inputs="force")
    found = G[[0, "y[2]"], "force"].at(k=2.1).pade(1)
    assert_allclose(found.A[:2, :2], [[0, 1], [0, -0.2]] - 2.1 * E)
    assert (found.state_labels, found.output_labels) == (["x", "v", "idle"], ["y[0]", "y[2]"])
    assert G.sample(0.1).state_labels == G.state_labels and (2 * G).state_labels is None


def test_names_follow_the_signals():
    G = block([[k * PLANT * delay(1)], [block([[1, LAG]], outputs="e")]])
    assert (G.input_labels, G.output_labels) == (["a", "b"], ["c", "d", "e"])
    assert G([1j, 2j, 3j, 4j]).shape == (3, 2, 4) and G["e", 1](0) == 1


def test_a_model_pickles_and_copies():
    G = (k * delay(dead) / (lag * s)).feedback()
    for other in pickle.loads(pickle.dumps(G)), copy.deepcopy(G), copy.copy(G):
        assert (other.ranges, repr(other), other(0), (other - G)(X)) == (G.ranges, repr(G), 1, 0)


def test_a_divisor_that_keeps_its_sign_is_taken_however_wide_its_range():
    a, b, c, d = (Uncertain(name, 1, (0.01, 100)) for name in "abcd")
    assert (1 / (a * b + c * d))(0) == (1 / (Uncertain("x", 1, (-10, 10)) ** 2 + 1))(0) == 0.5


@pytest.mark.parametrize(
    "write, message",
    [
        (lambda: k + Uncertain("k", 2, (1, 3)), "'k' has two definitions"),
        (lambda: 1 / (k * lag - 9), "zero within the range of 'k', 'lag'"),
        (lambda: 1 / (dead**2 - dead + 0.25), "zero within the range of 'dead'"),
        (lambda: 1 / (Tunable("ti", 1) * s), "'ti'"),
        (lambda: delay(1) / delay(dead), "future"),
        (lambda: delay(k * lag), "one Uncertain"),
        (lambda: delay(dead - 1), "range of 'dead'"),
        (lambda: (k * s).pade(), "improper"),
        (lambda: (delay(0.25) / z).pade(), "2.5 samples"),
        (lambda: s / z, "time base"),
        (lambda: k**0.5, "whole powers"),
        (lambda: k.at(kk=1), "Did you mean 'k'"),
        (lambda: block([[PLANT, k]]), r"rows\[0\]\[0\]"),
        (lambda: ss([[1 / s]], 1, 1, 0), "A has an entry with s"),
        (lambda: ss(E, [[k]], E, 0), "B has shape"),
        (lambda: Uncertain("x", 0, percent=5), "give a range"),
        (lambda: Uncertain("x", 3, (0, 1)), "outside its range"),
        (lambda: (1 / (s + 1) ** 10**6).pade(), "5,000 blocks"),
    ],
)
def test_refusals_name_their_cause(write, message):
    with pytest.raises(ValueError, match=message):
        write()
