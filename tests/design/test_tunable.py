"""Controllers of a given shape, bounds on terms, starts, and a weight for each integrator."""

import pickle

import control as ct
import numpy as np
import oracles
import pytest
from generated import PERIOD, both_time_bases
from scipy.optimize import minimize
from sensed import LOCAL, rig

import control_decentral as cd
from control_decentral import Tunable

COLUMN = cd.with_delays(
    ct.tf([[[12.8], [-18.9]], [[6.6], [-19.4]]], [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]),
    [[1, 3], [7, 3]],
)


def variable(discrete):
    """Return s, or what stands for it in a sampled PI loop."""
    return (cd.block([[ct.tf([1, 0], 1, PERIOD)]]) - 1) / PERIOD if discrete else cd.s


def diagonal(first, second, **names):
    return cd.block([[first, 0], [0, second]], **names)


def design(G, structure=None, **options):
    return cd.decentralized_h2(G, structure, Q=1, R=1, **options)


def assert_is_the_model(K, model):
    points = np.array([0.3 + 0.4j, 2j, -7])
    np.testing.assert_allclose(K(points), model.at(**K.values)(points), rtol=1e-8, atol=1e-12)
    assert all(low <= K.values[name] <= high for name, (low, high) in model.ranges.items())


@both_time_bases
def test_pi_loops_written_as_a_model_reach_the_same_cost(discrete):
    case, s, weights = rig(3, discrete, "scenarios"), variable(discrete), {"y2": 0.2}
    loops = diagonal(
        Tunable("kp1", 0) + Tunable("ki1", 0) / s,
        Tunable("kp2", 1) * (1 + 1 / (Tunable("ti", 1, (1e-3, None)) * s)),
    )
    K, usual = (
        case.design(None, dynamics=-loops, integral_weight=weights),
        case.design(dynamics=cd.PI(weight=weights)),
    )
    assert K.cost_bound == pytest.approx(usual.cost_bound, rel=1e-4)
    assert K.values["ki1"] == pytest.approx(usual.terms["ki"][0, 0], rel=1e-2) and not usual.values
    assert_is_the_model(K, -loops)
    plain = ct.ss(*ct.ssdata(K), K.dt)
    assert case.analyze(plain, integral_weight=[1, 0.2]).cost_bound == pytest.approx(K.cost_bound, rel=1e-6)


@both_time_bases
def test_a_lead_reaches_the_optimum_within_its_ranges(discrete):
    case, s = rig(4, discrete, "none"), variable(discrete)
    lead = (
        -Tunable("gain", 0.1, (0, 0.3))
        * (Tunable("lead", 1, (0.01, 10)) * s + 1)
        / (Tunable("lag", 1, (0.5, 2)) * s + 1)
    )
    model = diagonal(lead, lead * Tunable("fixed", 2, (2, 2)))
    K, ranges = case.design(None, dynamics=model), model.ranges

    def cost(values):
        return oracles.Closed(case.sys, model.at(**dict(zip(ranges, values, strict=True))).pade()).cost

    assert K.cost_bound <= 1.0001 * minimize(cost, [0.1, 1, 1, 2], bounds=list(ranges.values())).fun
    assert_is_the_model(K, model)
    again = pickle.loads(pickle.dumps(K))
    assert again.values == K.values and again.certificate.verify() and K.values["gain"] == 0.3
    assert "At the high end: gain" in " ".join(str(again).split()) and again.plot().lines


@pytest.mark.parametrize(("time", "unit"), [(1, 1), (1e-3, 1e6), (1e4, 1e-6)])
def test_a_cascade_in_any_units(time, unit):
    s = time * cd.s
    flow = 1 / (s + 1) / (0.2 * s + 1)
    G = cd.block([[unit * flow], [flow / (10 * s + 1) / (2 * s + 1)]], "valve", ["flow", "level"]).pade()
    outer = Tunable("outer", 1, (0.5, 5)) * (
        1 + 1 / (Tunable("slow", 10 * time, (2 * time, 50 * time)) * cd.s)
    )
    inner = Tunable("inner", 1, (0.5, 5)) * (1 + 1 / (Tunable("fast", 1, (0.2, 10)) * s))
    model = cd.block([[-inner * cd.block([[outer, 1 / unit]])]], ["level", "flow"])
    options = {"Q": [unit**-2, 1], "R": 1, "integral_weight": {"level": time**-2}}
    K = cd.decentralized_h2(ct.tf(G), None, dynamics=model, **options)
    assert K.input_labels == ["flow", "level"] and len(K.stations) == 1
    assert K(1j / time)[0, ::-1] == pytest.approx(model.at(**K.values)(1j / time)[0])
    points = 1j * np.geomspace(1e-6, 1e4, 4000) / time
    plant, law = G(points)[:, 0], K(points)[0]
    y = plant / (1 - (law * plant).sum(axis=0))
    squares = (abs(np.array([y[0] / unit, y[1], y[1] / points / time, (law * y).sum(axis=0)])) ** 2).sum(
        axis=0
    )
    assert K.cost_bound == pytest.approx(np.trapezoid(squares, points.imag) / np.pi, rel=1e-3)
    assert K.cost_bound * time <= 0.6514


@pytest.mark.filterwarnings("ignore:With the true dead times")
@pytest.mark.parametrize("requirement", [cd.Margins(8, 50), cd.Integrity(), cd.DecayRate(0.03)], ids=str)
def test_a_model_meets_requirements(requirement):
    pi = [Tunable(f"kp{k}", 0.01) + Tunable(f"ki{k}", 0.001) / cd.s for k in (1, 2)]
    K = design(COLUMN, dynamics=diagonal(-pi[0], pi[1]), integral_weight=1, requirements=requirement)
    assert K.cost_bound == pytest.approx(
        design(COLUMN, LOCAL, dynamics=cd.PI(), requirements=requirement).cost_bound, rel=0.01
    )


def test_the_bounds_on_terms_hold_exactly_and_cost_no_more_than_they_must():
    K = design(COLUMN, LOCAL, dynamics=cd.PI(bounds={"kp": ([0, -0.1], [0.5, 0]), "ti": (8, 30)}))
    kp, ki = K.terms["kp"].diagonal(), K.terms["ki"].diagonal()
    assert kp.tolist() == [0.5, -0.1] and kp / ki == pytest.approx([8, 8], rel=1e-12)
    assert "At the low end: kp from y[1] to u[1], ti" in " ".join(str(K).split())
    loose = design(COLUMN, LOCAL, dynamics=cd.PID(filter=0.5, bounds={"kd": (-9, 9), "td": (0, None)}))
    assert loose.cost_bound == pytest.approx(102.735, rel=1e-4)


def test_the_bounds_that_a_summary_names_rule_out_a_negative_integral_time():
    G = cd.with_delays(ct.tf(1, [1, 0.2, 1]), 1)
    free = design(G, [[1]], dynamics=cd.PI())
    assert free.terms["kp"] * free.terms["ki"] < 0 and "bounds={'ti': (0, None)}" in " ".join(
        str(free).split()
    )
    K = design(G, [[1]], dynamics=cd.PI(bounds={"ti": (0, None)}))
    assert K.terms["kp"] >= 0 and K.terms["ki"] > 0 and K.cost_bound > free.cost_bound


def test_a_list_of_weights_follows_the_order_of_the_signals():
    forms = cd.PI(["y[1]", "y[0]"], weight=[0.01, 1]), cd.PI(weight={"y[1]": 0.01}), cd.PI(weight=[0.01, 1])
    first, same, other = (design(COLUMN, LOCAL, dynamics=each).cost_bound for each in forms)
    assert first == pytest.approx(same) and other > 2 * first


@both_time_bases
@pytest.mark.parametrize("form", ["static", "PID", "Order", "Model"])
def test_a_start_in_any_realization_is_never_made_worse(discrete, form, monkeypatch):
    case, s = rig(5, discrete, "scenarios"), variable(discrete)
    lag = Tunable("gain", 0.1, (0, 9)) / (Tunable("lag", 1, (0.3, 5)) * s + 1)
    narrow, wide = {
        "static": (None, None),
        "PID": (cd.PI(), cd.PID(filter=0.5)),
        "Order": (cd.Order(1), cd.Order(2)),
        "Model": (-diagonal(lag, lag),) * 2,
    }[form]
    first = case.design(dynamics=narrow, refine=True)
    start = ct.ss(*ct.ssdata(first), first.dt)
    start = ct.similarity_transform(start, np.tri(2)) if first.nstates else first.gain
    monkeypatch.setattr("control_decentral._tune.search.Search.explore", lambda *_: [])
    for each in [start, first, first.values][: 2 + bool(first.values)]:
        assert case.design(dynamics=wide, start=each).cost_bound <= first.cost_bound * (1 + 1e-7)


GAIN = Tunable("gain", 0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (lambda: {"dynamics": GAIN * np.ones((2, 2))}, "dynamics lets 'u1' read 'y2', which structure"),
        (lambda: {"dynamics": GAIN}, "dynamics has 1 output"),
        (lambda: {"dynamics": diagonal(GAIN, GAIN, inputs=["y1", "y3"])}, "input 'y3'"),
        (lambda: {"dynamics": diagonal(GAIN, cd.Uncertain("k", 1, percent=5))}, "Uncertain 'k'"),
        (lambda: {"dynamics": diagonal(1, 1)}, "no Tunable"),
        (lambda: {"dynamics": diagonal(GAIN, cd.delay(1))}, "dead time"),
        (lambda: {"dynamics": diagonal(GAIN, cd.s)}, "dynamics.*proper"),
        (lambda: {"dynamics": diagonal(GAIN, 1 / variable(True))}, "time base"),
        (
            lambda: {"dynamics": diagonal(GAIN, 1), "structure": cd.Structure(LOCAL, ties=LOCAL.astype(int))},
            "ties",
        ),
        (lambda: {"dynamics": diagonal(GAIN, 1), "integral_weight": 1}, "integrates no measurement"),
        (lambda: {"dynamics": diagonal(GAIN / cd.s, 1), "integral_weight": {"y2": 1}}, "'y2', which is not"),
        (lambda: {"dynamics": cd.PI(), "integral_weight": 1}, "weight of their own"),
        (lambda: {"dynamics": cd.PI(weight=[1, 2, 3])}, "weight of PI has 3 numbers"),
        (lambda: {"dynamics": cd.PI(bounds={"kd": (0, 1)})}, "names 'kd'"),
        (lambda: {"dynamics": cd.PI(bounds={"kp": 1})}, "a pair"),
        (lambda: {"dynamics": cd.PI(bounds={"kp": (1, np.nan)})}, "low <= high"),
        (lambda: {"dynamics": cd.PI(bounds={"kp": (0, [1, 2, 3])})}, "3 controls"),
        (lambda: {"dynamics": cd.PI(bounds={"ti": (-1, 1)})}, "times are positive"),
        (lambda: {"dynamics": cd.PI(bounds={"kp": (1, 2), "ki": (1, 2), "ti": (3, 4)})}, "contradict.*'u1'"),
        (lambda: {"start": np.ones((2, 2))}, "start must have the form.*'y2' to 'u1'"),
        (lambda: {"start": np.ones((2, 3))}, "start is read like"),
        (lambda: {"start": diagonal(1 / (cd.s + 1), 1), "dynamics": cd.PI()}, "start must have the form"),
        (lambda: {"start": {"other": 1}, "dynamics": diagonal(GAIN, 1)}, "start gives values to 'other'"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(ValueError, match=words):
        rig(0).design(**options())


def test_stabilizers_leave_the_trap_of_a_gain_of_zero(monkeypatch):
    """From this start, raising a gain only lowers the damping, and the leads have no gradient."""
    monkeypatch.setattr("control_decentral._tune.search.RANDOM_STARTS", 0)
    grid, s = cd.plants.two_area(), cd.s
    lead = (Tunable("lead", 1e-3, (1e-3, 1)) * s + 1) / (0.3 * s + 1)
    model = Tunable("gain", 0, (0, 50)) * 10 * s / (10 * s + 1) * lead**2 * np.eye(4)
    K = cd.decentralized_h2(grid.sys, None, dynamics=model, requirements=cd.Damping(0.15), **grid.options)
    poles = K.closed_loop().poles()
    assert 0.15 <= (-poles.real / abs(poles)).min() <= 0.151 and len(K.stations) == 4
