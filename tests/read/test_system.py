import pickle
from dataclasses import is_dataclass

import control as ct
import numpy as np
import pytest
from control import ControlDimension
from numpy.testing import assert_array_equal

import control_decentral as cd
from control_decentral._read.describe import describe_like
from control_decentral._read.pattern import read_gain

SENSED = {
    "C": [[1, 0, 2], [0, 0, 0], [0, 0, 0], [0, 1, 1]],
    "D": [[0, 0, 0], [0, 2, 0], [0, 0, 3], [0, 0, 0]],
}


def test_last_inputs_are_the_controls(design, plant, mask):
    sys = plant()
    task = design(sys, mask, ncon=2)
    assert_array_equal(task.plant.A, sys.A)
    assert_array_equal(task.plant.B1, [[1], [0], [7]])
    assert_array_equal(task.plant.B2, [[2, 0], [3, 0], [0, 4]])
    assert_array_equal(task.plant.C1, sys.C)
    assert_array_equal(task.plant.D12, [[0, 0], [2, 0], [0, 3]])
    assert (task.labels.disturbances, task.labels.controls) == (("d",), ("f", "g"))
    assert task.labels.measurements == task.labels.states == ("a", "b", "c")
    assert_array_equal(task.plant.C2, np.eye(3))
    assert task.plants.count == 1


def test_named_controls_stand_anywhere_and_keep_the_plants_order(design, plant):
    task = design(plant(), {"g": ["c"], "d": ["b", "a"]}, Q=1, R=1)
    assert task.layout.controls == (0, 2) and task.labels.disturbances == ("f",)
    assert_array_equal(task.mask, [[1, 1, 0], [0, 0, 1]])
    assert_array_equal(task.plant.B1, [[2], [3], [0]])
    assert_array_equal(task.plant.B2, [[1, 0], [0, 0], [7, 4]])


def test_noise_enters_every_state_when_all_inputs_are_controls(design, plant):
    task = design(plant(), np.eye(3), Q=1, R=1)
    assert_array_equal(task.plant.B1, np.eye(3))
    assert task.labels.disturbances == ("w[0]", "w[1]", "w[2]")


@pytest.mark.parametrize("dt, discrete", [(0, False), (None, False), (True, True), (1, True), (0.1, True)])
def test_time_base_passes_through(design, plant, mask, dt, discrete):
    found = design(plant(dt=dt), mask).plants
    assert repr(found.dt) == repr(dt) and found.discrete is discrete


def test_feedthrough_from_the_disturbance_needs_discrete_time(design, plant, mask):
    D = [[5, 0, 0], [0, 2, 0], [0, 0, 3]]
    assert_array_equal(design(plant(D=D, dt=0.1), mask).plant.D11, [[5], [0], [0]])
    with pytest.raises(ValueError, match=r"feedthrough from the disturbance 'd' to the output 'y\[0\]'"):
        design(plant(D=D), mask)
    assert not design(plant(D=D), mask, Q=1, R=1).plant.D11.any()


def test_measurements_are_the_last_outputs(design, plant):
    sys = plant(**SENSED, outputs=["p", "q", "r", "y"])
    task = design(sys, {"f": ["y"], "g": []}, nmeas=1)
    assert (task.labels.outputs, task.labels.measurements) == (("p", "q", "r"), ("y",))
    assert_array_equal(task.mask, [[1], [0]])
    assert_array_equal(task.plant.C1, sys.C[:3])
    assert_array_equal(task.plant.C2, [[0, 1, 1]])


def test_measurements_keep_their_noise_and_feedthrough(design, plant):
    found = design(plant(D=[[0, 0, 0], [0, 2, 0], [5, 0, 3]]), [[1], [1]], nmeas=1).plant
    assert_array_equal(np.hstack([found.C2, found.D21, found.D22]), [[0, 1, 0, 5, 0, 3]])


@pytest.mark.parametrize(
    "nmeas, error, words",
    [
        (4, ControlDimension, "nmeas is 4"),
        (-1, ValueError, "nmeas must be at least 0"),
        (1.0, TypeError, "nmeas must be an integer"),
        (True, TypeError, "nmeas must be an integer"),
    ],
)
def test_bad_measurements(design, plant, nmeas, error, words):
    with pytest.raises(error, match=words):
        design(plant(), [[1], [1]], nmeas=nmeas)


def test_measurements_that_leave_no_performance_output(design, plant):
    sys = plant(D=0)
    with pytest.raises(ValueError, match=r"no performance outputs.*Q and R"):
        design(sys, np.ones((2, 3)), nmeas=3)
    assert_array_equal(design(sys, np.ones((2, 3)), nmeas=3, Q=1, R=1).plant.C2, sys.C)


@pytest.mark.parametrize(
    "sys, error, words",
    [
        (ct.tf(1, [1, 0]), ValueError, "TransferFunction, which has no states.*Q and R.*nmeas"),
        (np.eye(2), TypeError, "StateSpace.*ndarray"),
        (ct.nlsys(lambda t, x, u, p: u, None, states=1, inputs=1), TypeError, "linearize"),
        (ct.ss([], [], [], [[1]]), ControlDimension, "0 states"),
    ],
)
def test_not_a_plant(design, sys, error, words):
    with pytest.raises(error, match=words):
        design(sys, [[1]])


@pytest.mark.parametrize("key", "ABCD")
@pytest.mark.parametrize("column", [0, 2])
@pytest.mark.parametrize(
    "value, words", [(np.nan, "NaN"), (np.inf, "infinite"), (1e200, "too large"), (1j, "complex")]
)
def test_bad_entries_name_their_matrix(design, plant, mask, key, column, value, words):
    sys = plant()
    matrix = getattr(sys, key).astype(type(value))
    matrix[1, column] = value
    setattr(sys, key, matrix)
    with pytest.raises(ValueError, match=rf"sys\.{key} has .*{words}"):
        design(sys, mask)


def test_repeated_signal_names(design, plant, mask):
    sys = plant()
    sys.state_index = {"a": 0, "b": 2}
    with pytest.raises(ValueError, match="3 states but 2 names"):
        design(sys, mask)


def test_ncon_is_checked(design, plant, mask):
    with pytest.raises(ControlDimension, match="ncon is 1, but structure describes 2"):
        design(plant(), mask, ncon=1)


def arrays_of(*holders):
    """The arrays in some objects, and in their tuples and dicts."""
    found = []
    for holder in holders:
        if isinstance(holder, np.ndarray):
            found.append(holder)
        elif isinstance(holder, tuple):
            found += arrays_of(*holder)
        elif isinstance(holder, dict):
            found += arrays_of(*holder.values())
        elif is_dataclass(holder) or isinstance(holder, ct.StateSpace):
            found += arrays_of(vars(holder))
    return found


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["list", "polytope", "box", "relative"])
def test_callers_data_is_neither_changed_nor_shared(design, plant, mask, kind, weighted):
    sys, vertex, stack, mask = plant(), plant(A=-np.eye(3)), np.ones((2, 3, 3)), mask.astype(bool)
    weights = {"Q": np.eye(3) + 0.1, "R": np.eye(2), "N": np.full((3, 2), 0.1)} if weighted else {}
    given = [*arrays_of(sys, vertex), stack, mask, *weights.values()]
    for array in given:
        array.flags.writeable = False
    uncertainty = {
        "list": [vertex],
        "polytope": cd.Polytope(stack),
        "box": cd.Box(A=stack),
        "relative": cd.Box.relative(A=stack[0]),
    }[kind]
    task = design(sys, mask, uncertainty, **weights)
    for ours in arrays_of(task):
        assert not any(np.shares_memory(ours, theirs) for theirs in given)
    assert pickle.loads(pickle.dumps(task)).plants.count == task.plants.count


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int64, np.float32])
def test_narrow_types_become_double(design, plant, mask, dtype):
    big = np.full((1, 3, 3), 100, dtype)
    for uncertainty in (
        cd.Polytope(big),
        cd.Box(A=big),
        cd.Box.absolute(A=big[0]),
        cd.Box.relative(A=big[0]),
    ):
        task = design(plant(), mask.astype(dtype), uncertainty, Q=big[0], R=dtype(100))
        assert {array.dtype for array in arrays_of(task.plants)} == {np.dtype(float)}
        assert pytest.approx(np.full((3, 3), 100)) == task.plant.C1.T @ task.plant.C1
        assert abs(task.plants.take(np.array([0])).A).max() >= 100
    assert read_gain(mask.astype(dtype), plant(), 0)[0].dtype == float


def test_analysis_copies_the_gain_and_needs_no_weight_on_the_controls(plant):
    gain = np.array([[1.5, 0, 0], [0, -2, 3]])
    copy, controls = read_gain(gain, plant(), 0)
    assert_array_equal(copy, gain)
    assert not np.shares_memory(copy, gain) and controls == (1, 2)
    sys = plant(D=0)
    covariance = ct.lyap(sys.A - sys.B[:, 1:] @ gain, sys.B[:, :1] @ sys.B[:, :1].T)
    assert cd.analyze(sys, gain, Q=1, R=0).nominal_cost == pytest.approx(np.trace(covariance))


def test_a_system_as_the_gain_is_in_positive_feedback_and_drives_the_inputs_that_it_names(plant):
    sys, gain = plant(), np.array([[1.5, 0, 0], [0, 0, 3]])
    system = ct.ss([], [], [], -gain, inputs=["a", "b", "c"], outputs=["d", "g"])
    covariance = ct.lyap(sys.A - sys.B[:, ::2] @ gain, sys.B[:, 1:2] @ sys.B[:, 1:2].T)
    assert cd.analyze(sys, system, Q=1, R=0).nominal_cost == pytest.approx(np.trace(covariance))


@pytest.mark.parametrize(
    "gain, error, words",
    [
        (np.ones((3, 2)), ControlDimension, "gain has shape.*transposed"),
        ([[1, np.nan, 0]], ValueError, "gain has NaN"),
        (
            ct.nlsys(None, lambda t, x, u, p: u[:2], inputs=3, outputs=2),
            TypeError,
            "pass a linear controller",
        ),
        (ct.ss([], [], [], np.ones((4, 3))), ControlDimension, "gain"),
        (ct.ss([], [], [], np.ones((2, 2))), ControlDimension, "gain"),
    ],
)
def test_bad_gain(plant, gain, error, words):
    with pytest.raises(error, match=words):
        cd.analyze(plant(), gain)


def test_another_plant_is_read_like_the_first(design, plant):
    task = design(plant(), {"d": ["a"], "g": ["c"]}, Q=[1, 4, 9], R=16)
    other, _ = describe_like(task, plant(A=-np.eye(3), C=np.ones((1, 3)), D=0))
    assert_array_equal(other.A, -np.eye(3))
    for key in ("B1", "B2", "C1", "D12"):
        assert_array_equal(getattr(other, key), getattr(task.plant, key))


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"dt": 0.1}, "time base"),
        ({"states": ["b", "a", "c"]}, "states in another order"),
        ({"inputs": ["d", "g", "f"]}, "controls in another order"),
        (SENSED, "lay it out like"),
    ],
)
def test_another_plant_must_match(design, plant, mask, changes, words):
    with pytest.raises(ValueError, match=words):
        describe_like(design(plant(), mask), plant(**changes))


def test_disturbance_inputs_are_never_mistaken_for_the_controls(design):
    bare, generalized = ct.ss(-1, [[2]], 1, 0), ct.ss(-1, [[1, 2]], 1, 0)
    task = design(bare, [[1]], Q=1, R=1)
    assert describe_like(task, bare)[0].B2 == 2
    with pytest.raises(ControlDimension, match="1 state, 1 input and 0 measurements"):
        describe_like(task, generalized)
    declared = ct.ss(-1, [[2, 1]], 1, 0, inputs=["u", "w[0]"])
    assert describe_like(design(declared, {"u": ["x[0]"]}, Q=1, R=1), declared)[0].B2 == 2


@pytest.mark.parametrize(
    "structure, options, message",
    [
        ([[1, 1]], {}, "has 1 input and 1 state; give a matrix with 1 column and at most 1 row$"),
        ([[1]], {"nmeas": 2}, "only 1 output;"),
        ([[1]], {"ncon": 2}, "describes 1 control;"),
        ([[1]], {"Q": [1, 2], "R": 1}, "has 1 state .* 1 diagonal entry or"),
    ],
)
def test_messages_count_one_in_the_singular(design, structure, options, message):
    with pytest.raises(ControlDimension, match=message):
        design(ct.ss(-1, 1, 1, 0), structure, **options)


@pytest.mark.parametrize(
    "structure, nmeas, message",
    [
        ({"a": ["f"]}, 0, "Each key is a control, among 'd', 'f', 'g'"),
        ({"f": ["y[1]"]}, 0, "not a state of sys. It is an output.* nmeas=2 "),
        ({"f": ["y[0]"]}, 1, "not a measurement of sys. It is an output.* nmeas=3 "),
        ({"f": ["a"]}, 1, "It is a state: leave nmeas out"),
    ],
)
def test_a_signal_in_the_wrong_role_is_not_taken_for_a_misspelling(design, plant, structure, nmeas, message):
    with pytest.raises(ValueError, match=message):
        design(plant(), structure, nmeas=nmeas, Q=1, R=1)


def test_a_plant_that_lost_its_names_says_how_to_keep_them(design):
    with pytest.raises(ValueError, match="copy_names=True"):
        design(ct.ss(-1, 1, 1, 0), {"pump": ["level"]})


@pytest.mark.parametrize("dt, dynamics", [(0, cd.Order(1)), (0.1, None)])
def test_a_dead_actuator_is_a_scenario(dt, dynamics):
    G = ct.tf(1, [1, 3, 2]).sample(dt) if dt else ct.tf(1, [1, 3, 2])
    options = {"Q": 1, "R": 1, "requirements": cd.DecayRate(0.5)}
    K = cd.decentralized_h2(G, [[1]], cd.Scenarios([0 * G]), refine=True, dynamics=dynamics, **options)
    assert K.cost_bound == pytest.approx(cd.analyze(G, K).cost_bound, rel=0.011)
    integrator = ct.tf(-0.1, [1, -1], dt) if dt else ct.tf(-0.1, [1, 0])
    assert not cd.analyze(G, integrator, cd.Scenarios([0 * G]), Q=1, R=1).stable


def test_no_name_is_dropped_in_silence():
    with pytest.raises(ValueError, match="Scenarios has several names that read '1'"):
        cd.Scenarios({1: ct.tf(1, [1, 1]), "1": ct.tf(2, [1, 1])})
    assert cd.PI({("a", "b"): "y", "a": "z"}).signals == {"a": ("y", "z"), "b": ("y",)}
