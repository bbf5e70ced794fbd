"""Controllers with states: fixed order, PI and PID."""

from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise, product

import control as ct
import numpy as np
import oracles
import pytest
from control import ControlDimension
from generated import PERIOD, both_time_bases
from sensed import BLOCKS, LOCAL, SETS, rig

import control_decentral as cd

FULL, SHARED = np.ones((2, 2)), cd.Structure(LOCAL, ties=LOCAL.astype(int))
FORMS = {
    "static": None,
    "Order": cd.Order(1),
    "PI": cd.PI(weight=0.5),
    "PID": cd.PID(filter=0.5, rolloff=0.3, weight=0.5),
}
each_form = pytest.mark.parametrize("dynamics", FORMS.values(), ids=FORMS)


def step_errors(plant, K):
    """The integrated squared y after a unit step in each channel of w, summed; sampled, dt times that."""
    loop = oracles.Closed(plant, K)
    rows, shift = [loop.names.index(name) for name in ("y1", "y2")], bool(plant.dt) * np.eye(len(loop.A))
    # The state's distance from its steady value decays freely, and the steady error is zero.
    start = np.linalg.solve(loop.A - shift, loop.B[:, loop.w])
    np.testing.assert_allclose(loop.C[rows] @ start, loop.D[rows, loop.w], atol=1e-8)
    squares = (ct.dlyap if plant.dt else ct.lyap)(loop.A, start @ start.T)
    return (plant.dt or 1) ** 2 * np.trace(loop.C[rows] @ squares @ loop.C[rows].T)


def cost(plant, K, dynamics):
    return oracles.Closed(plant, K).cost + (
        dynamics.weight * step_errors(plant, K) if hasattr(dynamics, "weight") else 0
    )


@both_time_bases
@pytest.mark.parametrize(("seed", "through"), [(0, 0), (1, 1), (2, 40)])
def test_full_order_recovers_lqg(discrete, seed, through):
    plant = rig(seed, discrete, "none", noisy=True, through=through).sys
    plant.A += (PERIOD if discrete else 1) * (seed % 3) * 0.5 * np.eye(3)
    K = cd.decentralized_h2(plant, FULL, nmeas=2, dynamics=cd.Order(3))
    best, found = oracles.lqg_cost(plant, 2, 2), oracles.Closed(plant, K).cost
    assert found == pytest.approx(best, rel=1e-5) and found <= K.cost_bound <= 1.001 * found
    assert K.nstates == 3 and K.D.any() == discrete


@both_time_bases
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(SETS)))
def test_no_plant_costs_more_than_a_designs_bound(discrete, seed, kind):
    dynamics = list(FORMS.values())[(seed + 2 * discrete) % 4]
    noisy = discrete or dynamics in (FORMS["Order"], FORMS["PID"])
    varying = [*BLOCKS][: 9 if noisy and not discrete else 8]
    case = rig(seed, discrete, kind, varying, noisy=noisy, through=True, spread=0.15)
    K = case.design(dynamics=dynamics, refine=True, lyapunov="parameter-dependent")
    swept = max(cost(plant, K, dynamics) for plant in case.sweep())
    assert swept <= K.cost_bound <= 1.015 * swept and K.certificate.verify()
    assert not K(0.3 + 0.4j)[LOCAL == 0].any()


@both_time_bases
@pytest.mark.parametrize("rolloff", [None, 0.3])
@pytest.mark.parametrize("derivative", [{}, {"filter": 0.5}], ids=["PI", "PID"])
def test_the_transfer_function_and_the_cost_are_those_of_the_manual(discrete, rolloff, derivative):
    case, dt = rig(3, discrete, "none", noisy=bool(discrete or rolloff), through=True), PERIOD * discrete
    dynamics = (cd.PID if derivative else cd.PI)(
        {"u1": "y1", "u2": "y2"}, weight=2, rolloff=rolloff, **derivative
    )
    K = case.design(np.tri(2), dynamics=dynamics)
    kp, ki, kd = (K.terms[name] for name in ("kp", "ki", "kd"))
    assert ((kp != 0) == np.tri(2)).all() and ((ki != 0) == LOCAL).all()
    assert ((kd != 0) == LOCAL * bool(derivative)).all()

    def lag(constant, s):
        pole = np.exp(-dt / constant)
        return (1 - pole) / (s - pole) if dt else 1 / (constant * s + 1)

    for s in (0.3 + 0.4j, 2j, -5):
        # s / (filter s + 1) is (1 - the lag) / filter.
        fast = kp + kd * (1 - lag(0.5, s)) / 0.5
        expected = ki * (dt / (s - 1) if dt else 1 / s) + fast * (lag(rolloff, s) if rolloff else 1)
        np.testing.assert_allclose(K(s), -expected, rtol=1e-10, atol=1e-13)
    assert K.cost_bound == pytest.approx(cost(case.sys, K, dynamics), rel=1e-6)


@both_time_bases
@each_form
def test_tied_stations_are_exactly_equal(discrete, dynamics):
    case = rig(4, discrete, "scenarios")
    K = case.design(SHARED, dynamics=dynamics, refine=True)
    first, second = K.stations
    for name in "ABCD":
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))
    np.testing.assert_allclose(K(0.5j), first(0.5j) * LOCAL, rtol=1e-12)
    assert max(cost(plant, K, dynamics) for plant in case.sweep()) == pytest.approx(K.cost_bound, rel=1e-6)


@pytest.mark.parametrize("dynamics", [cd.Order(1), cd.PI()], ids=["Order", "PI"])
def test_a_call_repeats_exactly_also_on_an_executor(dynamics):
    case = rig(5, noisy=isinstance(dynamics, cd.Order))
    with ThreadPoolExecutor(2) as executor:
        first, *others = (case.design(dynamics=dynamics, executor=each) for each in (None, None, executor))
    for other in others:
        assert other.cost_bound == first.cost_bound
        assert all((getattr(other, name) == getattr(first, name)).all() for name in "ABCD")


def test_a_finite_optimum_needs_no_weight_on_the_controls():
    # Under u = -k y the variance of the position is 1 / (2 k (2 - k)).
    plant = ct.ss([[0, 1, 0], [0, 0, 1], [0, -2, -1]], [[0, 0], [0, 0], [1, 1]], [[1, 0, 0]] * 2, 0)
    K = cd.decentralized_h2(plant, [[1]], nmeas=1, refine=True)
    assert K.gain.item() == pytest.approx(1, rel=1e-3) and K.cost_bound == pytest.approx(0.5, rel=1e-5)


def test_without_a_weight_on_the_controls_a_sampled_plant_gets_the_deadbeat_gain():
    K = cd.decentralized_h2(ct.ss(1.5, 1, 1, 0, 1), [[1]], Q=1, R=0, refine=True)
    assert K.gain.item() == pytest.approx(1.5, rel=1e-3)


@pytest.mark.parametrize("dynamics", [None, cd.PI()], ids=str)
def test_a_gain_that_runs_away_is_stopped_by_name(dynamics):
    with pytest.raises(ValueError, match=r"control weight is missing.*'valve'"):
        cd.decentralized_h2(
            ct.ss(1, 1, 1, 0, inputs="valve"), [[1]], Q=1, R=0, refine=True, dynamics=dynamics
        )


def test_a_requirement_may_take_the_place_of_that_weight():
    K = cd.decentralized_h2(ct.ss(1, 1, 1, 0), [[1]], Q=1, R=0, refine=True, requirements=cd.MaxFrequency(9))
    assert K.gain.item() == pytest.approx(10, rel=1e-2)


def with_zero(zero, discrete=False):
    plant = ct.ss([[-1, 0], [1, -2]], [[1], [0]], [[1, zero - 2]], 0)
    return plant.sample(0.1) if discrete else plant


@both_time_bases
def test_a_zero_at_the_origin_rules_out_integral_action(discrete):
    options = {"Q": 1, "R": 1, "nmeas": 1, "dynamics": cd.PI()}
    sys, other = with_zero(1, discrete), with_zero(-0.7, discrete)
    model = cd.Parameters(lambda zero: with_zero(zero, discrete), {"zero": (-0.7, 1)})
    for plant, uncertainty in (with_zero(0, discrete), None), (sys, [other]), (sys, model):
        with pytest.raises(cd.InfeasibleError, match=r"No controller with integral action on 'y\[0\]'"):
            cd.decentralized_h2(plant, [[1]], uncertainty, **options)


def test_a_spare_control_does_not_remove_a_zero_that_both_share():
    plant = ct.ss([[-1, 0], [1, -2]], [[1, 3], [0, 0]], [[1, -2]], 0)
    with pytest.raises(cd.InfeasibleError, match="No controller with integral action"):
        cd.decentralized_h2(plant, [[1], [1]], Q=1, R=1, nmeas=1, dynamics=cd.PI())


def test_a_cascade_that_amplifies_is_not_taken_for_a_zero_at_the_origin():
    one = np.eye(30)
    plant = ct.ss(4 * np.eye(30, k=-1) + np.eye(30, k=-2) - one, one[:, :1], one, 0)
    assert cd.decentralized_h2(plant, one[:1], Q=1, R=1, dynamics=cd.PI()).cost_bound < np.inf


def test_stations_of_order_zero_meet_a_requirement_as_a_static_gain_does():
    ma, options = cd.plants.ma_example(), {"requirements": cd.DecayRate(1), "lyapunov": "parameter-dependent"}
    static = cd.decentralized_h2(ma.sys, ma.structure, refine=True, **options)
    K = cd.decentralized_h2(ma.sys, ma.structure, dynamics=cd.Order(0), **options)
    assert K.nstates == 0 and K.cost_bound == pytest.approx(static.cost_bound, rel=1e-3)


def test_between_scenarios_there_is_no_such_zero_so_only_the_search_can_fail():
    scenarios = cd.Scenarios([with_zero(-0.7)])
    with pytest.raises(cd.InfeasibleError, match="local search"):
        cd.decentralized_h2(with_zero(1), [[1]], scenarios, Q=1, R=1, nmeas=1, dynamics=cd.PI())


def test_a_steady_gain_that_changes_sign_through_infinity_does_not():
    vertices = [ct.ss(pole, 1, 1, 0) for pole in (-1, 1)]
    K = cd.decentralized_h2(vertices[0], [[1]], vertices, Q=1, R=1, dynamics=cd.PI())
    assert all(oracles.Closed(ct.ss(pole, 1, 1, 0), K).stable for pole in np.linspace(-1, 1, 9))


@pytest.mark.parametrize("dynamics", [None, cd.Order(0), cd.PI(), cd.PID(filter=1)], ids=str)
@pytest.mark.parametrize(
    ("case", "words"),
    [(rig(0, noisy=True), "white noise"), (rig(0, True, "systems", ["D22"], through=True), "rational")],
)
def test_a_direct_term_that_cannot_work_is_refused(dynamics, case, words):
    with pytest.raises(ValueError, match=f"'y1'.*{words}.*rolloff.*Order"):
        case.design(dynamics=dynamics, refine=True)


def test_an_analysis_refuses_a_rational_loop_and_decides_one_that_costs_inf():
    rational, noisy = rig(0, True, "systems", ["D22"], through=True), rig(0, noisy=True)
    with pytest.raises(ValueError, match="rational"):
        rational.analyze(rational.controller(1))
    report = noisy.analyze(noisy.controller(1))
    assert report.stable and report.worst_cost == report.cost_bound == np.inf


@pytest.mark.parametrize(
    ("structure", "build", "error", "words"),
    [
        (LOCAL, lambda: cd.Order(-1), ValueError, "k of Order must be at least 0"),
        (LOCAL, lambda: cd.Order(1.5), TypeError, "k of Order must be an integer"),
        (LOCAL, lambda: cd.Order([1, 1, 1]), ControlDimension, "3 entries.*2 stations"),
        (LOCAL, lambda: cd.Order(10**5), ValueError, "memory_limit"),
        (LOCAL, lambda: cd.PI, TypeError, "dynamics must be"),
        (LOCAL, lambda: 2, TypeError, "dynamics must be"),
        (LOCAL, lambda: cd.PI(weight=0), ValueError, "weight of PI must be positive"),
        (LOCAL, lambda: cd.PI(rolloff=-1), ValueError, "rolloff of PI must be positive"),
        (LOCAL, lambda: cd.PID(filter=np.nan), ValueError, "filter of PID must be positive"),
        (LOCAL, lambda: cd.PID(filter=None), TypeError, "filter of PID must be a real number"),
        (LOCAL, lambda: cd.PI([]), ValueError, "signals of PI is empty"),
        (LOCAL, lambda: cd.PI([0]), TypeError, "signals of PI must be names"),
        (LOCAL, lambda: cd.PI("y3"), ValueError, "signals of PI names 'y3'"),
        (LOCAL, lambda: cd.PI({"u3": "y1"}), ValueError, "'u3', which is no control"),
        (LOCAL, lambda: cd.PI({"u1": "y2"}), ValueError, "'y2', which structure does not let"),
        (np.tri(2), cd.PI, ValueError, "several stations would integrate 'y1'.*dict"),
        ([[1, 1], [0, 0]], cd.PI, ValueError, "1 control cannot hold 2 signals"),
        (0 * LOCAL, lambda: cd.Order(1), ValueError, "lets no control read anything"),
        (SHARED, lambda: cd.Order([1, 2]), ValueError, "whole stations of one order"),
        (SHARED, lambda: cd.PI("y1"), ValueError, "only some of the entries that structure ties"),
    ],
)
def test_bad_dynamics(structure, build, error, words):
    with pytest.raises(error, match=words):
        rig(0).design(structure, dynamics=build())


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (
            lambda: cd.decentralized_h2(ct.tf([1, 0, 0], [1, 1]), [[1]], Q=1, R=1, dynamics=cd.PI()),
            "sys.*proper",
        ),
        (lambda: cd.analyze(ct.tf(1, [1, 1]), ct.tf([-1, -1, -1], 1), Q=1, R=1), "gain.*proper"),
        (lambda: cd.with_delays(ct.tf(1, [1, 1]), -1), "delays.*negative"),
        (lambda: cd.Structure(LOCAL, ties=[[1, 1], [0, 0]]), "ties"),
    ],
)
def test_bad_plants_and_ties(build, words):
    with pytest.raises(ValueError, match=words):
        build()


@both_time_bases
@pytest.mark.parametrize(
    "dynamics", [None, cd.Order(1), cd.PI({"u1": "y1", "u2": "y2"})], ids=["static", "Order", "PI"]
)
def test_a_sparsity_path_keeps_the_form_and_the_ties(discrete, dynamics):
    case, tied = rig(6, discrete, "scenarios", spread=0.1), not isinstance(dynamics, cd.Order)
    structure = cd.Structure(FULL, ties=tied * LOCAL.astype(int))
    path = cd.sparsity_path(case.sys, structure, case.uncertainty, nmeas=2, dynamics=dynamics)
    patterns = [K(0.3 + 0.4j) != 0 for K in path]
    # Tied entries stay or go together, as one link.
    assert len(path) > 1 and path.links == [each.sum() - tied * each[0, 0] for each in patterns]
    assert all((denser >= sparser).all() for denser, sparser in pairwise(patterns))
    for K in path:
        assert max(cost(plant, K, dynamics) for plant in case.sweep()) == pytest.approx(
            K.cost_bound, rel=1e-6
        )
        assert not tied or K.D[0, 0] == K.D[1, 1]


def test_a_pi_loop_for_an_uncertain_gain_lag_and_delay_has_a_tight_bound():
    def process(gain=2.0, lag=10.0, delay=3.0):
        return ct.tf(gain, [lag, 1]) * ct.tf(*ct.pade(delay, 3))

    ranges = {"gain": (1.5, 2.5), "lag": (7, 13), "delay": (2, 4)}
    K = cd.decentralized_h2(process(), [[1]], cd.Parameters(process, ranges), Q=1, R=1, dynamics=cd.PI())
    law, costs = -ct.tf(K), []
    for values in product(*(np.linspace(*ends, 3) for ends in ranges.values())):
        y = ct.minreal(ct.feedback(process(*values), law), verbose=False)
        parts = (ct.ss(ct.minreal(each, verbose=False)) for each in (y, law * y, y / ct.tf("s")))
        costs.append(sum((each.C @ ct.lyap(each.A, each.B @ each.B.T) @ each.C.T).item() for each in parts))
    assert max(costs) <= K.cost_bound <= 1.01 * max(costs)


def test_a_narrower_set_is_not_advised_where_the_nominal_plant_rules_out_integral_action():
    grid, frequencies = cd.plants.power_network(), [f"frequency{k}" for k in (1, 2, 3, 4)]
    with pytest.raises(cd.InfeasibleError, match="at the nominal plant") as refusal:
        cd.decentralized_h2(grid.sys, grid.structure, grid.uncertainty, dynamics=cd.PI(frequencies))
    assert "narrow" not in str(refusal.value)


def test_a_transfer_functions_missing_weight_is_blamed_on_r():
    with pytest.raises(ValueError, match="make R positive definite"):
        cd.decentralized_h2(ct.tf(2, [5, 1]), [[1]], Q=1, R=0, dynamics=cd.PI())
