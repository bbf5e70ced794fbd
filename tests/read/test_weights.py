import control as ct
import numpy as np
import pytest
from control import ControlDimension
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import control_decentral as cd
from control_decentral._design.routes import convex_obstacle


def joint_weight(task):
    root = np.hstack([task.plant.C1, task.plant.D12])
    return root.T @ root


def chain(n, m):
    return ct.ss(-np.eye(n), np.eye(n, m), np.eye(1, n), 0), np.eye(m, n)


@pytest.mark.parametrize("Q", [2, [2, 2, 2], 2 * np.eye(3), sparse.eye_array(3) * 2])
def test_scalars_and_vectors_are_diagonals(design, plant, mask, Q):
    task = design(plant(), mask, Q=Q, R=[3, 4], N=0)
    assert_allclose(joint_weight(task), np.diag([2, 2, 2, 3, 4]))
    assert task.labels.outputs == ("a", "b", "c", "f", "g")


@given(seed=st.integers(0, 10**6), rank=st.integers(0, 3), decades=st.sampled_from([0, 4, 8]))
def test_joint_weight_is_reproduced_in_any_units(design, plant, seed, rank, decades):
    rng = np.random.default_rng(seed)
    root = np.vstack([rng.normal(size=(rank, 5)), np.hstack([rng.normal(size=(2, 3)), np.eye(2)])])
    unit = 10 ** rng.uniform(-decades, decades, 5)
    weight = (root * unit).T @ (root * unit)
    task = design(plant(), np.ones((2, 3)), Q=weight[:3, :3], N=weight[:3, 3:], R=weight[3:, 3:])
    assert_allclose(joint_weight(task) / np.outer(unit, unit), root.T @ root, atol=1e-11)


@pytest.mark.parametrize("cross", [0, 0.01])
def test_large_sparse_weights(design, cross):
    n, m = 150, 120
    difference = np.diff(np.eye(n), axis=0)
    Q = difference.T @ difference + 2 * cross * np.eye(n)  # singular without the cross term
    N, R = cross * np.eye(n, m), np.eye(m) + 0.2 * (np.eye(m, k=1) + np.eye(m, k=-1))
    task = design(*chain(n, m), Q=Q, R=R, N=N)
    assert_allclose(joint_weight(task), np.block([[Q, N], [N.T, R]]), atol=1e-11)
    with pytest.raises(ValueError, match="Q is not positive semidefinite"):
        design(*chain(n, m), Q=Q - 0.1 * np.eye(n), R=R)


@pytest.mark.parametrize("n", [2, 120])
@pytest.mark.parametrize(
    "block",
    [
        [[2, 1 + 4.4e-16], [1, 2]],
        np.outer([-100, 1], [-100, 1]),
        [[1, 1], [1, 1 - 1e-15]],
        np.outer([0.1, 0.7], [0.1, 0.7]).astype(np.float32),
        [[1, 0], [0, -1e-17]],
        [[1, 1e-17], [0, 0]],
        [[1, -1e-9], [-1e-9, 0]],
    ],
)
def test_rounding_is_accepted(design, block, n):
    Q = np.eye(n)
    Q[:2, :2] = block
    found = joint_weight(design(*chain(n, 1), Q=Q, R=1))[:n, :n]
    assert_allclose(found, Q, rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize(
    "weights, error, words",
    [
        ({"R": None}, ValueError, "Q given without R"),
        ({"Q": None, "R": None, "N": np.zeros((3, 2))}, ValueError, "N given without Q and R"),
        ({"Q": np.eye(2)}, ControlDimension, r"Q has shape \(2, 2\).*3 states"),
        ({"R": [1, 1, 1]}, ControlDimension, r"R has shape.*2 controls \('f', 'g'\)"),
        ({"N": np.zeros((2, 3))}, ControlDimension, "N has shape.*transposed"),
        ({"N": 0.1}, ControlDimension, "N has shape"),
        ({"Q": [1, np.nan, 1]}, ValueError, "Q has NaN"),
        ({"R": 1j}, ValueError, "R has complex"),
        ({"Q": "identity"}, TypeError, "Q must be an array"),
        ({"Q": [[1, 0], [1]]}, ControlDimension, "Q has rows of different lengths"),
        ({"Q": [1, -1e-9, 1]}, ValueError, "Q is not positive semidefinite.*'b'"),
        ({"Q": np.eye(3) + 1e-3 * np.eye(3, k=1)}, ValueError, "Q is not symmetric"),
        ({"Q": np.ones((3, 3)) - 1e-3 * np.eye(3)}, ValueError, "Q is not positive semidefinite"),
        ({"Q": [[1, 1e-3, 0], [1e-3, 0, 0], [0, 0, 1]]}, ValueError, "'b' has a cross term but no weight"),
        ({"N": np.ones((3, 2))}, ValueError, "joint weight.*make N smaller"),
        ({"R": -1}, ValueError, "R is not positive semidefinite"),
    ],
)
def test_bad_weights(design, plant, mask, weights, error, words):
    with pytest.raises(error, match=words):
        design(plant(), mask, **{"Q": 1, "R": 1} | weights)


@pytest.mark.parametrize(
    "R, words",
    [
        ([1, 0], "no weight on the control 'g'.*R is singular"),
        ([1, -1e-17], "no weight on the control 'g'"),
        (np.ones((2, 2)), "no weight on a combination"),
    ],
)
def test_the_convex_design_needs_a_definite_r(plant, mask, R, words):
    with pytest.raises(ValueError, match=words):
        cd.decentralized_h2(plant(), mask, Q=1, R=R)


def test_the_convex_design_needs_outputs_that_weigh_every_control(design, plant, mask):
    with pytest.raises(ValueError, match=r"no weight on the control 'g'.*Q and R"):
        cd.decentralized_h2(plant(D=np.diag([0, 1, 0])), mask)
    with pytest.raises(ValueError, match="no weight on a combination"):
        cd.decentralized_h2(plant(D=[[0, 1, 2], [0, 2, 4], [0, 0, 0]]), mask)
    assert convex_obstacle(design(plant(D=[[0, 1e-9, 1e9], [0, 0, 1e9], [0, 0, 0]]), mask)) is None
