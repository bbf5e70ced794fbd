import math
import pickle

import control as ct
import numpy as np
import pytest
from control import ControlDimension
from generated import described
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull

from control_decentral import Parameters, analyze, decentralized_h2


def cart(mass=1.0, spring=1.0):
    return ct.ss([[0, 1], [-spring / mass, 0]], [[0], [1 / mass]], np.eye(2), 0)


def scalar(a, b=1.0):
    return ct.ss([[a]], [[b]], [[1]], 0)


def tank(**options):
    """The level drains through an outlet of uncertain size."""

    def flow(t, x, u, params):
        return x * bool(options.get("dt")) + u - params["outlet"] * np.sqrt(x)

    return ct.nlsys(flow, None, states=["level"], inputs=["pump"], params={"outlet": 1.0}, **options)


@pytest.fixture
def cover(design):
    def describe(sys, *arguments, memory_limit=4e9, **point):
        uncertainty = Parameters(*arguments, **point)
        return design(sys, np.ones((1, sys.nstates)), uncertainty, Q=1, R=1, memory_limit=memory_limit)

    return describe


def test_corners_cover_a_model_that_is_multi_affine_in_one_over_mass(cover):
    task = cover(cart(), cart, {"mass": (0.5, 2), "spring": (0.8, 1.2)})
    assert task.plants.names == (
        "mass=0.5, spring=0.8",
        "mass=2, spring=0.8",
        "mass=0.5, spring=1.2",
        "mass=2, spring=1.2",
        "the nominal plant",
    )
    assert_allclose(task.plants.stacks["A"][:, 1, 0], [-1.6, -0.4, -2.4, -0.6, -1])
    assert_allclose(task.plants.stacks["B2"][:, 1, 0], [2, 0.5, 2, 0.5, 1])
    assert "4 corners" in task.coverage and "not proved" in task.coverage


def test_a_range_may_be_a_point(cover):
    assert cover(cart(), cart, {"mass": (1, 1), "spring": (1, 2)}).plants.count == 2
    assert cover(cart(), cart, {"mass": (1, 1)}).plants.count == 1


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_a_peak_between_the_corners_is_covered_in_any_units(cover, unit):
    task = cover(scalar(unit), lambda angle: scalar(3 * unit * np.cos(angle)), {"angle": (-1.5, 1.5)})
    poles = task.plants.stacks["A"] / unit
    assert 3 <= poles.max() < 3.3 and -0.1 < poles.min() <= 3 * np.cos(1.5)
    assert "'angle'" in task.coverage


@pytest.mark.parametrize(
    "entries, ranges",
    [
        (lambda p: (np.cos(p), np.sin(p)), {"p": (0, 2)}),
        (lambda p: (np.cos(p), np.sin(p)), {"p": (0, 2 * np.pi)}),
        (lambda p: (p, 1 / p), {"p": (0.1, 10)}),
        (lambda p, q: (q * p**2, q * p), {"p": (1, 2), "q": (0.9, 1.1)}),
    ],
)
def test_curved_models_are_enlarged(cover, entries, ranges):
    low, high = np.transpose(list(ranges.values()))
    task = cover(scalar(*entries(*low)), lambda **values: scalar(*entries(**values)), ranges)
    hull = ConvexHull(np.hstack([task.plants.stacks["A"][:, 0], task.plants.stacks["B2"][:, 0]]))
    truth = np.transpose(entries(*np.random.default_rng(5).uniform(low, high, (5000, len(low))).T))
    assert (truth @ hull.equations[:, :2].T + hull.equations[:, 2]).max() <= 0
    assert hull.volume < 1.3 * ConvexHull(truth).volume
    assert "interior of 'p'." in task.coverage


def test_the_cover_is_reproducible(cover):
    first, second = (cover(scalar(1), lambda p: scalar(p**2, p), {"p": (1, 2)}).plants for _ in range(2))
    assert_array_equal(first.stacks["A"], second.stacks["A"])


def test_curvature_at_the_low_end_of_a_wide_range_is_not_taken_for_noise(cover):
    def model(p=1.0):
        return scalar(1 / p, 1 / p**2)

    plants = cover(model(), model, {"p": (1e-6, 1e3)}).plants
    hull = ConvexHull(np.hstack([plants.stacks["A"][:, 0] / 1e6, plants.stacks["B2"][:, 0] / 1e12]))
    share = np.linspace(0, 1, 101)
    assert (np.column_stack([share, share**2, np.ones(101)]) @ hull.equations.T).max() <= 0


def test_a_fast_ripple_is_not_taken_for_noise(cover):
    with pytest.raises(ValueError, match="does not settle along 'p'"):
        cover(scalar(0), lambda p: scalar(np.sin(1e5 * np.pi * p)), {"p": (0, 1)})


def test_a_curved_model_that_needs_too_many_vertices_is_refused_by_name(cover):
    ranges = {"angle": (-1, 1)} | {f"p{k}": (0, 1) for k in range(11)}
    with pytest.raises(ValueError, match="inside the range of 'angle', and no small enlargement"):
        cover(scalar(1), lambda angle, **rest: scalar(np.cos(angle), sum(rest.values())), ranges)


@pytest.mark.parametrize(
    "model, ranges, error, words",
    [
        (cart, {"mass": (-1, 2)}, ValueError, "unbounded near mass="),
        (cart, {"mass": (0, 2)}, ValueError, "fails at mass=0"),
        (
            lambda p: cart(spring=np.sqrt(p)),
            {"p": (-1, 1)},
            ValueError,
            "^A of the model of uncertainty at p=-1 has NaN",
        ),
        (lambda p: cart(spring=math.sqrt(p)), {"p": (-1, 1)}, ValueError, "evaluated at p=-1"),
        (cart, {"mas": (1, 2)}, ValueError, "'mas'.*Did you mean 'mass'"),
        (lambda **p: cart(p.get("mass", 1)), {"mas": (1, 2)}, ValueError, "'mas', which has no effect"),
        (lambda mass, spring: cart(), {"mass": (1, 2)}, ValueError, "also needs 'spring'"),
        (cart, {"mass": (2, 1)}, ValueError, "'mass' is reversed"),
        (cart, {"mass": 1}, ValueError, "'mass' must be a pair"),
        (cart, {"mass": (1, np.inf)}, ValueError, "'mass' has NaN or infinite"),
        (cart, {}, ValueError, "ranges is empty"),
        (cart, [("mass", (1, 2))], TypeError, "ranges must be a dict"),
        (cart(), {"mass": (1, 2)}, TypeError, "pass the function"),
        (lambda p: ct.tf(1, [p, 1]), {"p": (1, 2)}, TypeError, "at p=1 must be a control.StateSpace"),
        (lambda p: scalar(p), {"p": (1, 2)}, ControlDimension, "lay it out like sys"),
        (lambda p: cart(p).sample(0.1), {"p": (1, 2)}, ValueError, "time base"),
    ],
)
def test_bad_parameters(cover, model, ranges, error, words):
    with pytest.raises(error, match=words):
        cover(cart(), model, ranges)


def test_outputs_may_vary(design):
    def model(pole=1.0, sensor=1.0):
        return ct.ss(-pole, 1, [[sensor], [0]], [[0], [1]])

    plants = design(model(), [[1]], Parameters(model, {"pole": (1, 2), "sensor": (1, 2)})).plants
    assert_allclose(plants.stacks["C1"][:, 0, 0], [1, 1, 2, 2])
    plants = design(model(sensor=2), [[1]], Parameters(model, {"pole": (1, 2)})).plants
    assert_allclose(plants.stacks["C1"][:, 0, 0], [1, 1, 2])


def test_too_many_corners_are_refused_before_the_model_runs(cover):
    with pytest.raises(ValueError, match=r"2\*\*60 vertices.*memory_limit"):
        cover(cart(), lambda **values: pytest.fail("evaluated"), {f"p{k}": (0, 1) for k in range(60)})


@pytest.mark.parametrize("dt", [0, 1])
def test_a_nonlinear_system_is_linearized_at_each_corner(cover, dt):
    model = tank(dt=dt)
    sys = model.linearize(4, 2, copy_names=True)
    task = cover(sys, model, {"outlet": (0.5, 2)}, x0=[4], u0=lambda outlet: 2 * outlet)
    assert_allclose(task.plants.stacks["A"].ravel() - dt, [-0.125, -0.5, -0.25], rtol=1e-5)
    assert "2 corners" in task.coverage and model.params == {"outlet": 1.0}


def test_an_operating_point_is_accepted(cover):
    def swing(t, x, u, params):
        return [x[1], -np.sin(x[0]) - params["drag"] * x[1] + u[0]]

    model = ct.nlsys(swing, None, states=2, inputs=1, params={"drag": 0.2})
    point = ct.find_operating_point(model, [0.4, 0], [0.5])
    task = cover(model.linearize(point), model, {"drag": (0.1, 0.4)}, x0=point)
    assert_allclose(task.plants.stacks["A"][:2, 1], [[-(0.75**0.5), -0.1], [-(0.75**0.5), -0.4]], rtol=1e-5)


@pytest.mark.parametrize(
    "ranges, point, error, words",
    [
        ({"outlet": (1, 2)}, {"x0": 4, "u0": 2}, ValueError, "no equilibrium.*outlet=2.*'level'"),
        ({"outlte": (1, 2)}, {"x0": 4, "u0": 2}, ValueError, "'outlte'.*Did you mean 'outlet'"),
        ({"outlet": (1, 2)}, {"x0": [4, 4]}, ControlDimension, "x0 has 2 entries"),
        ({"outlet": (1, 2)}, {"x0": 4, "u0": lambda outlet: np.nan}, ValueError, "u0 has NaN"),
    ],
)
def test_bad_nonlinear_parameters(cover, ranges, point, error, words):
    with pytest.raises(error, match=words):
        cover(tank().linearize(4, 2), tank(), ranges, **point)


def test_a_function_takes_no_operating_point():
    with pytest.raises(ValueError, match="x0 and u0 apply to a NonlinearIOSystem"):
        Parameters(cart, {"mass": (1, 2)}, x0=[0, 0])


def test_the_problem_keeps_the_model_itself():
    uncertainty = Parameters(cart, {"mass": (0.5, 2), "spring": (0.8, 1.2)})
    family = described(cart(), [[1, 1]], uncertainty).family
    assert family.names == ("mass", "spring")
    assert_array_equal([family.low, family.high], [[0.5, 0.8], [2, 1.2]])
    A, B1, B2, *_ = family.at(np.array([[1.25, 1.1]]))
    assert_allclose(A, [cart(1.25, 1.1).A])
    assert_allclose(B2, [cart(1.25, 1.1).B])
    assert_array_equal(B1, np.eye(2))


@pytest.mark.parametrize("spring, count", [((0.8, 1.2), 2), ((2, 3), 3)])
def test_the_coverage_names_a_nominal_plant_that_was_added(cover, spring, count):
    task = cover(cart(), cart, {"spring": spring})
    assert task.plants.count == count
    assert ("the nominal plant and the 2 corners" in task.coverage) == (count == 3)


@pytest.mark.parametrize("dtype", [np.float16, ">f8", ">i4"])
def test_ranges_of_any_number_type(dtype):
    assert Parameters(cart, {"mass": np.array([1, 2000], dtype)}).ranges == {"mass": (1.0, 2000.0)}


def test_fine_sampling_keeps_the_curvature(cover):
    def step(t, x, u, params):
        return x + 1e-7 * (np.cos(params["angle"]) * x + u)

    model = ct.nlsys(step, None, states=1, inputs=1, params={"angle": 1.0}, dt=1)
    plants = cover(ct.ss(1 + 1e-7 * np.cos(1), 1e-7, 1, 0, 1), model, {"angle": (-1, 1)}).plants
    assert 1 <= (plants.stacks["A"].max() - 1) / 1e-7 < 1.02


def test_rounding_in_terms_that_cancel_is_no_jump(cover):
    def update(t, x, u, p):
        return [(p["a"] * x[1] + 3.3) - p["a"] * x[1] - 3.3 - p["a"] * x[0] + u[0], x[0] - x[1] / p["a"]]

    def by_the_user(a=1.0):
        return model.linearize([1, a], a, params={"a": a})

    model = ct.nlsys(update, None, states=2, inputs=1, params={"a": 1.0})
    point = {"x0": lambda a: [1, a], "u0": lambda a: a}
    for source, options in (model, point), (by_the_user, {}):
        A = cover(by_the_user(), source, {"a": (0.8, 1.2)}, **options).plants.stacks["A"]
        assert abs(A[:, 0, 1]).max() < 1e-8 and np.ptp(A[:, 0, 0]) == pytest.approx(0.4, rel=0.05)


def test_parameters_pickle():
    stored = pickle.loads(pickle.dumps(Parameters(math.hypot, {"mass": (1, 2)})))
    assert stored.ranges == {"mass": (1, 2)}


def test_a_slight_change_of_the_outputs_is_in_the_bound():
    def model(d=0.0):
        """Two equal lags, whose difference is the output."""
        return ct.ss(-np.eye(2), [[1, 0], [1, 0]], [[1e6, -1e6 * (1 + d)], [1, 0]], 0)

    report = analyze(model(), np.zeros((1, 2)), Parameters(model, {"d": (-9e-7, 9e-7)}))
    assert report.worst_cost == pytest.approx((1 + 0.9**2) / 2, rel=1e-3)
    assert report.cost_bound >= (1 + 0.9**2) / 2


def test_a_slight_change_of_a_weight_is_in_the_bound():
    def model(d=0.0):
        return ct.ss(-1, [[1, 1]], [[1 + d], [0]], [[0, 0], [0, 1]])

    K = decentralized_h2(model(), [[1]], Parameters(model, {"d": (-9e-7, 9e-7)}), refine=True)
    gain = K.gain.item()
    assert K.cost_bound >= ((1 + 9e-7) ** 2 + gain**2) / (2 + 2 * gain)


def test_a_slight_change_of_a_sensor_is_in_the_set():
    def model(d=0.0):
        return ct.ss(-np.eye(2), np.ones((2, 2)), [[1, 0], [1e6, -1e6 * (1 + d)]], 0)

    problem = described(model(), [[1]], Parameters(model, {"d": (-9e-7, 9e-7)}), nmeas=1)
    assert np.ptp(problem.task.plants.stacks["C2"].sum(axis=2)) == pytest.approx(1.8, rel=1e-3)


def test_linearized_sensors_of_single_states_keep_the_convex_design():
    def model(a=1.0):
        return ct.ss(-a, 1, 1 + 5e-7 * (a - 1), 0)

    problem = described(model(), [[1]], Parameters(model, {"a": (0.5, 2)}), Q=1, R=1, nmeas=1)
    assert problem.task.state_mask is not None
    assert "gains are taken as the nominal ones" in problem.task.coverage


def digits(matrix, count):
    return np.vectorize(lambda value: float(f"{value:.{count}g}"))(matrix)


@pytest.mark.parametrize(
    "rounded, lyapunov",
    [
        (lambda M: M.round(1), "parameter-dependent"),
        (lambda M: M.round(3), "common"),
        (lambda M: digits(M, 3), "common"),
    ],
)
def test_a_model_that_rounds_its_matrices_is_covered(rounded, lyapunov):
    def model(mass=1.0, spring=1.0):
        A, B = np.array([[0, 1], [-spring / mass, -0.5 / mass]]), np.array([[0], [1 / mass]])
        return ct.ss(np.float64(rounded(A)), np.float64(rounded(B)), np.eye(2), 0)

    def cost(sys):
        return np.trace((np.eye(2) + 1) @ ct.lyap(sys.A - sys.B @ [[1, 1]], np.eye(2)))

    ranges = Parameters(model, {"mass": (0.5, 2), "spring": (0.8, 1.2)})
    bound = analyze(model(), [[1, 1]], ranges, Q=1, R=1, lyapunov=lyapunov).cost_bound
    worst = max(cost(model(mass, spring)) for mass in np.linspace(0.5, 2, 9) for spring in (0.8, 1, 1.2))
    assert worst <= bound < (4 if lyapunov == "common" else 1.3) * worst
