import itertools
import tracemalloc

import control as ct
import numpy as np
import pytest
from control import ControlDimension
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from control_decentral import Box, Polytope

DA = np.array([[0.0, 0.5, 0], [0, 0, 0], [0, 0, 0]])
DB = np.array([[0.0, 0], [0, 0], [0, 1]])


def side_by_side(plants):
    """[A, B2] of each plant of a stack."""
    return np.concatenate([plants.A, np.broadcast_to(plants.B2, (len(plants.A), 3, 2))], axis=2)


def vertices(task):
    return sorted(side_by_side(task.plants.take(np.arange(task.plants.count))).round(12).tolist())


def test_spellings_agree(design, plant, mask):
    sys = plant()
    A, B1, B2 = sys.A, sys.B[:, :1], sys.B[:, 1:]
    corners = [(A + a * DA, B2 + b * DB) for a, b in itertools.product([-1, 1], repeat=2)]
    systems = [plant(A=A, B=np.hstack([B1, B2])) for A, B2 in corners]
    for uncertainty in [
        systems,
        iter(systems),
        (*systems, *systems),
        Polytope(*zip(*corners, strict=True)),
        Polytope(*([sparse.csr_array(each) for each in stack] for stack in zip(*corners, strict=True))),
        Box(A=[DA, 0 * DA], B2=[0 * DB, DB]),
        Box(A=np.array([0 * DA, DA, 0 * DA]), B2=[sparse.coo_array(k * DB) for k in (0, 0, -1)]),
        Box.absolute(A=DA, B2=DB),
        Box.absolute(A=sparse.csr_matrix(DA), B2=sparse.coo_array(DB)),
        Box.relative(A=DA / 2 + np.eye(3, k=2), B2=DB / 4),
    ]:
        assert vertices(design(sys, mask, uncertainty)) == sorted(
            np.hstack(each).tolist() for each in corners
        )


@given(seed=st.integers(0, 10**6))
def test_a_box_is_the_plant_plus_its_directions(design, plant, seed):
    rng = np.random.default_rng(seed)
    directions = rng.normal(size=(4, 3, 5)) * (rng.random((4, 3, 5)) < 0.7)
    task = design(plant(), np.ones((2, 3)), Box(A=directions[..., :3], B2=directions[..., 3:]))
    nominal, theta = np.hstack([task.plant.A, task.plant.B2]), rng.uniform(-1, 1, (1, 4))
    for plants, scale in ((task.plants, 1), (task.plants.shrunk(0.25), 0.25)):
        found = side_by_side(plants.at(theta))
        assert_allclose(found, nominal + scale * np.tensordot(theta, directions, 1), atol=1e-14)
    corner = task.plants.take_sparse(0b0110)
    corner = sparse.hstack([corner.A, corner.B2]).toarray()
    assert_allclose(corner, nominal + np.tensordot([-1, 1, 1, -1], directions, 1), atol=1e-14)


def test_entries_that_cannot_move_are_no_parameters(design, plant, mask):
    def names(box):
        return design(plant(), mask, box).plants.names

    assert names(Box.relative(B2=0.1)) == ("B2[a, f]", "B2[b, f]", "B2[c, g]")
    assert len(names(Box.relative(A=0.1))) == 6 and len(names(Box.absolute(A=0.1))) == 9
    assert names(Box(A=[0 * DA, DA])) == names(Box(B2=[0 * DB, DB])) == ("theta[1]",)
    for nothing in (Box.relative(), Box.absolute(A=0 * DA), Box(A=[0 * DA]), Box(A=[])):
        assert names(nothing) == ("the nominal plant",)


def test_too_many_corners_are_relaxed(design, plant, mask):
    assert not design(plant(), mask, Box(A=[DA] * 20)).plants.relaxed
    assert design(plant(), mask, Box(A=[DA] * 21)).plants.relaxed
    assert not design(plant(), mask, Box.relative(A=0.1, max_corners=64)).plants.relaxed
    assert design(plant(), mask, Box.relative(A=0.1, max_corners=63)).plants.relaxed


def test_a_large_relative_box_stays_sparse(design):
    n = 400
    sys = ct.ss(np.eye(n, k=1) - np.eye(n), np.eye(n, 1), np.eye(1, n), 1)
    tracemalloc.start()
    plants = design(sys, np.ones((1, n)), Box.relative(A=0.05)).plants
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert plants.count == 2 ** (2 * n - 1) and plants.relaxed
    assert peak < 4 * sys.A.nbytes


@pytest.mark.parametrize(
    "steps, names",
    [
        ([1, 2], ("vertex 0", "vertex 1", "the nominal plant")),
        ([1, 1, 0], ("vertex 0", "vertex 2")),
        ([1, -1], ("vertex 0", "vertex 1")),
        ([0, 0], ("the nominal plant",)),
    ],
)
def test_the_nominal_plant_belongs_to_the_set(design, plant, mask, steps, names):
    sys = plant()
    plants = design(sys, mask, Polytope([sys.A + step * DA for step in steps])).plants
    assert plants.names == names
    found = side_by_side(plants.take(np.arange(plants.count)))
    assert found[:, 0, 1].min() <= sys.A[0, 1] <= found[:, 0, 1].max()
    assert_array_equal(found[..., 3:], [sys.B[:, 1:]] * len(names))


def test_the_disturbance_matrix_may_vary(design, plant, mask):
    sys = plant()
    task = design(sys, mask, [plant(B=sys.B * [3, 1, 1])])
    assert_array_equal(task.plants.stacks["B1"][..., 0], [[3, 0, 21], [1, 0, 7]])
    assert_allclose(task.plants.at(task.plants.centre[None]).B1.ravel(), [2, 0, 14])
    assert_allclose(task.plants.shrunk(0.5).take_sparse(0).B1.toarray().ravel(), [2, 0, 14])


def test_outputs_may_differ_where_weights_replace_them(design, plant, mask):
    assert design(plant(), mask, [plant(A=DA, C=np.eye(3))], Q=1, R=1).plants.count == 2
    stacks = design(plant(D=0), mask, [plant(C=np.eye(3), D=0)], Q=1, R=1, nmeas=3).plants.stacks
    assert_array_equal(stacks.pop("C2"), [np.eye(3), plant().C])
    assert not stacks


def test_the_performance_outputs_may_vary(design, plant, mask):
    stacks = design(plant(), mask, [plant(C=np.eye(3), D=np.diag([0, 1, 1]))]).plants.stacks
    assert_array_equal(stacks["C1"], [np.eye(3), plant().C])
    assert_array_equal(stacks["D12"], [np.eye(3, 2, -1), plant().D[:, 1:]])


@pytest.mark.parametrize(
    "ours, theirs, fit", [(0, None, True), (0.1, True, True), (0.1, 0.2, False), (None, 1, False)]
)
def test_time_bases(design, plant, mask, ours, theirs, fit):
    if fit:
        assert design(plant(dt=ours), mask, [plant(dt=theirs)]).plants.dt == ours
    else:
        with pytest.raises(ValueError, match=r"uncertainty\[0\] has dt=.*one time base"):
            design(plant(dt=ours), mask, [plant(dt=theirs)])


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"D": np.eye(3)}, r"uncertainty\[1\] has a feedthrough from the disturbance 'd'"),
        ({"A": np.full((3, 3), np.nan)}, r"uncertainty\[1\]\.A has NaN"),
        ({"C": np.eye(2, 3), "D": 0}, r"uncertainty\[1\] has .*lay it out like sys"),
        ({"states": ["b", "a", "c"]}, "states in the order 'b', 'a', 'c'"),
    ],
)
def test_bad_vertex(design, plant, mask, changes, words):
    with pytest.raises(ValueError, match=words):
        design(plant(), mask, [plant(), plant(**changes)])


@pytest.mark.parametrize(
    "build, error, words",
    [
        (lambda: [], ValueError, "uncertainty is an empty list"),
        (lambda: [DA], TypeError, r"uncertainty\[0\] must be a control.StateSpace"),
        (lambda: 0.05, TypeError, r"Box.relative\(A=0.05\)"),
        (lambda: ct.ss(-1, 1, 1, 0), TypeError, "into a list"),
        (lambda: {"mass": (1, 2)}, TypeError, "Parameters"),
        (lambda: np.ones((2, 3, 3)), TypeError, r"pass Polytope\(A, B2\)"),
        (lambda: Polytope([]), ControlDimension, "at least one vertex"),
        (lambda: Polytope(DA), ControlDimension, "one matrix a vertex"),
        (lambda: Polytope([DB]), ControlDimension, "square"),
        (lambda: Polytope([DA], [DB, DB]), ControlDimension, "Polytope B2 has shape"),
        (lambda: Polytope([np.eye(2)]), ControlDimension, r"gives A the shape \(2, 2\)"),
        (lambda: Polytope([DA], [DA]), ControlDimension, "column for each control only"),
        (lambda: Polytope([DA * 1j]), ValueError, "Polytope A has complex"),
        (lambda: Box(), ValueError, "pass None"),
        (lambda: Box(A=0.05), TypeError, "Box.relative"),
        (lambda: Box(A=DA), ControlDimension, r"A\[0\] has shape \(3,\)"),
        (lambda: Box(A=[DA, DB]), ControlDimension, "same shape"),
        (lambda: Box(A=[DA], B2=[DB, DB]), ControlDimension, "zero matrices"),
        (lambda: Box(B2=[DB.T]), ControlDimension, "transposed"),
        (lambda: Box(A=[DA * np.nan]), ValueError, "Box A has NaN"),
        (lambda: Box(A=[sparse.csr_array(DA * 1j)]), ValueError, "Box A has complex"),
        (lambda: Box(A=[DA], max_corners=0), ValueError, "max_corners"),
        (lambda: Box(A=[DA], max_corners=2**41), ValueError, "max_corners"),
        (lambda: Box.relative(A=-0.1), ValueError, "range of A in Box is negative"),
        (lambda: Box.absolute(B2=DB * np.nan), ValueError, "range of B2 in Box has NaN"),
        (lambda: Box.absolute(A=[1, 1, 1]), ControlDimension, "give a scalar"),
        (lambda: Box.relative(A=DB), ControlDimension, "gives A the shape"),
    ],
)
def test_bad_uncertainty(design, plant, mask, build, error, words):
    with pytest.raises(error, match=words):
        design(plant(), mask, build())


def test_memory_limit(design, plant, mask):
    for uncertainty in ([plant()] * 4, Polytope([DA] * 4), Box.absolute(A=1)):
        design(plant(), mask, uncertainty, memory_limit=1e4)
        with pytest.raises(ValueError, match=r"of uncertainty would need.*Settings\(memory_limit"):
            design(plant(), mask, uncertainty, memory_limit=1e3)
