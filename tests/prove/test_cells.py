"""For constant parameters, `analyze` is tight and never wrong, as dense sweeps of the set show."""

from itertools import count

import control as ct
import numpy as np
import oracles
import pytest
from generated import PERIOD, both_time_bases, feasible
from sensed import BLOCKS, each_set, rig

import control_decentral as cd
from control_decentral._call import run
from control_decentral._prove import cells

CONSTANT = {"lyapunov": "parameter-dependent"}


def drawn(seed, discrete, kind):
    """Return a rig in which some blocks vary, and a controller that it allows."""
    rng = np.random.default_rng([seed, discrete, *kind.encode()])
    order, noisy, through = int(rng.integers(3)), *(rng.random(2) < 0.5)
    varying = [name for name in BLOCKS if rng.random() < (0.8 if name == "A" else 0.5)]
    direct = (discrete or not noisy) and not (order and rng.random() < 0.3)
    if direct and kind != "scenarios":
        varying = [name for name in varying if name != "D22"]
    case = rig(seed, discrete, kind, varying, noisy=noisy, through=through)
    return case, case.controller(order if direct else max(order, 1), direct)


@both_time_bases
@each_set
@pytest.mark.parametrize("seed", range(2))
def test_no_plant_costs_more_than_the_bound_and_one_costs_almost_as_much(discrete, kind, seed):
    case, controller = drawn(seed, discrete, kind)
    report = case.analyze(controller)
    swept = max(oracles.Closed(plant, controller).cost for plant in case.sweep())
    assert report.worst_cost == pytest.approx(oracles.Closed(report.worst_plant, controller).cost)
    assert swept <= report.cost_bound * (1 + 1e-12) <= 1.01 * report.worst_cost
    assert swept * (1 - 1e-3) <= report.worst_cost <= 1.05 * swept
    assert report.stable == (swept < np.inf) and (not report.stable or report.certificate.verify())


@both_time_bases
@pytest.mark.parametrize("kind", ["box", "relaxed", "systems", "curved"])
@pytest.mark.parametrize("seed", [2])
def test_no_plant_costs_more_than_the_bound_of_a_common_matrix(discrete, kind, seed):
    case, controller = drawn(seed, discrete, kind)
    report = case.analyze(controller, "common")
    assert max(oracles.Closed(plant, controller).cost for plant in case.sweep(5)) <= report.cost_bound
    assert report.certificate is None or report.certificate.kind in ("vertices", "relaxation")


def near_their_limits(loops, weight, room):
    """Return one requirement of each class whose worst value over some loops is `room` times its limit."""

    def worst(unit):
        return max(loop.excess(unit, weight) for loop in loops) / room

    disk = 1 / max(loop.robust_peak(offset=0.5) for loop in loops) * room
    scale = 1 / worst(cd.Unmodelled(weight))
    return {
        cd.DecayRate(1 / worst(cd.DecayRate(1))): None,
        cd.Damping(min(0.5 / worst(cd.Damping(0.5)), 0.999)): None,
        cd.MaxFrequency(worst(cd.MaxFrequency(1))): None,
        cd.HinfBound(worst(cd.HinfBound(1))): None,
        cd.MaxRMS("z1", worst(cd.MaxRMS("z1", 1))): None,
        cd.MaxRMS("u1", worst(cd.MaxRMS("u1", 1))): None,
        cd.Margins(phase_deg=np.degrees(2 * np.arctan(disk / 2))): None,
        cd.Unmodelled(scale * weight): scale * weight,
    }


@both_time_bases
@pytest.mark.parametrize(
    ("kind", "room"),
    [
        ("box", 0.8),
        ("box", 1.01),
        ("systems", 0.8),
        ("systems", 1.01),
        ("curved", 0.8),
        ("multi-affine", 1.01),
        ("scenarios", 0.8),
        ("scenarios", 1.01),
    ],
)
@pytest.mark.parametrize("seed", [2])
def test_a_requirement_with_room_is_proved_and_one_that_a_plant_breaks_is_refuted(discrete, kind, room, seed):
    case, controller = drawn(seed, discrete, kind)
    loops, weight = [oracles.Closed(plant, controller) for plant in case.sweep(3)], ct.tf([1, 0.2], [0.5, 1])
    requirements = near_their_limits(loops, weight.sample(PERIOD) if discrete else weight, room)
    report = case.analyze(controller, requirements=list(requirements))
    for requirement, weight in requirements.items():
        met = report.met[requirement]
        assert (met is True) == (repr(requirement) in report.certificate.guarantee)
        if max(loop.excess(requirement, weight) for loop in loops) > 1:
            assert met is False, requirement
        elif discrete and isinstance(requirement, cd.Damping | cd.MaxFrequency):
            # The regions that are proved lie inside the exact ones.
            assert met is not False, requirement
        else:
            assert met is True, requirement


@both_time_bases
@pytest.mark.parametrize("block", ["B1", "C1"])
def test_a_model_that_curves_in_one_block_alone_is_proved_tightly(discrete, block):
    case = rig(0, discrete, "curved", [block], spread=2)
    loops = [oracles.Closed(plant, case.controller()) for plant in case.sweep(5)]
    limit = cd.HinfBound(1.1 * max(loop.excess(cd.HinfBound(1)) for loop in loops))
    report = case.analyze(case.controller(), requirements=limit)
    assert max(loop.cost for loop in loops) <= report.cost_bound <= 1.01 * report.worst_cost
    assert report.met[limit] and "stopped" not in str(report.summary())


def test_a_corner_that_costs_nothing_does_not_stop_the_proof():
    def model(p):
        return ct.ss([[-1, p], [0, -2]], [[p * (2 - p), 1], [p, 0]], [[p, p * p]], 0)

    report = cd.analyze(model(1), [[0, 0]], cd.Parameters(model, {"p": (0, 1.5)}), **CONSTANT)
    assert report.worst_cost <= report.cost_bound <= 1.01 * report.worst_cost < np.inf
    assert "stopped" not in str(report.summary())


def sliced(p, discrete=False):
    """It is unstable only for p within 1e-4 of 0.3137."""
    step, p = 0.1 if discrete else 1, p - 0.3137
    A = discrete * np.eye(2) + step * np.array([[1e-8, p], [-p, -1]])
    return ct.ss(A, [[0], [1]], np.eye(2), 0, 0.1 * discrete)


@both_time_bases
@pytest.mark.parametrize("kind", ["box", "polytope", "systems", "multi-affine", "curved"])
def test_a_thin_unstable_slice_comes_back_as_a_witness(discrete, kind):
    sys, ends = sliced(0, discrete), [sliced(p, discrete) for p in (-1, 1)]
    uncertainty = {
        "box": cd.Box(A=[ends[1].A - sys.A]),
        "polytope": cd.Polytope([each.A for each in ends]),
        "systems": ends,
        "multi-affine": cd.Parameters(lambda p, q: sliced(p * q, discrete), {"p": (-1, 1), "q": (0.8, 1)}),
        "curved": cd.Parameters(lambda p: sliced(np.sin(p), discrete), {"p": (-1, 2)}),
    }[kind]
    report = cd.analyze(sys, [[0, 0]], uncertainty, Q=1, R=1, **CONSTANT)
    assert report.stable is False and report.certificate is None and report.nominal_cost < np.inf
    found = report.worst_plant.A[0, 1] / (0.1 if discrete else 1)
    assert abs(found) <= 1.01e-4
    np.testing.assert_allclose(report.worst_plant.A, sliced(0.3137 + found, discrete).A, atol=1e-12)


def springs(**options):
    """Return the analysis of a lightly damped set that takes many cells, and its worst cost."""
    vertices = [ct.ss([[0, 1], [-k, -0.1]], [[0], [1]], np.eye(2), 0) for k in (1, 4)]
    worst = max(np.trace(ct.lyap(each.A, np.eye(2))) for each in vertices)
    return cd.analyze(vertices[0], [[0, 0]], vertices, Q=1, R=1, **CONSTANT, **options), worst


def test_a_limit_on_work_gives_a_looser_bound_and_says_so(monkeypatch):
    tight, worst = springs()
    assert worst <= tight.cost_bound <= 1.01 * worst and "stopped" not in str(tight.summary())
    monkeypatch.setattr(cells, "LEAST_WORK", 0)
    monkeypatch.setattr(cells, "CELLS", 20)
    loose, _ = springs()
    assert 1.01 * worst < loose.cost_bound < np.inf and loose.certificate.verify()
    assert "limit on work" in " ".join(str(loose.summary()).split())


def test_a_time_limit_gives_a_looser_bound_and_says_so(monkeypatch):
    # Each look at this clock takes a thousand seconds, so the limit falls at the same step on any machine.
    ticks, loose = count(step=1000), 0
    monkeypatch.setattr(run, "perf_counter", lambda: next(ticks))
    start, (_, worst) = next(ticks), springs()
    whole = next(ticks) - start
    for share in (0.55, 0.65, 0.8, 1.0):
        report, _ = springs(settings=cd.Settings(time_limit=share * whole))
        assert worst <= report.cost_bound < np.inf and report.certificate.verify()
        if report.cost_bound > 1.01 * worst:
            loose += 1
            assert "time limit" in " ".join(str(report.summary()).split())
    assert loose


def test_a_controllers_own_proof_stands_when_time_runs_out(monkeypatch):
    def out_of_time(_):
        raise run.OutOfTimeError("out of time")

    example = cd.plants.ma_example(16)
    K = cd.decentralized_h2(example.sys, example.structure, example.uncertainty)
    monkeypatch.setattr(cells.CellSearch, "search", out_of_time)
    report = cd.analyze(example.sys, K, example.uncertainty, **CONSTANT, settings=cd.Settings(time_limit=1e3))
    assert report.cost_bound == pytest.approx(K.cost_bound, rel=1e-4) and report.certificate.verify()
    assert "time limit stopped" in " ".join(str(report.summary()).split())


@both_time_bases
@pytest.mark.parametrize(("kind", "moves"), [("box", 12), ("relaxed", 24)])
def test_many_parameters_need_no_cells(discrete, kind, moves):
    case = feasible(3, discrete, kind, states=2, moves=moves)
    report = case.analyze(case.known, **CONSTANT)
    points = np.random.default_rng(0).choice([-1, 1], (50, moves))
    swept = max(
        oracles.cost(case, case.known, each) for each in case.nominal + np.tensordot(points, case.moves, 1)
    )
    assert swept <= report.worst_cost <= report.cost_bound <= case.analyze(case.known).cost_bound < np.inf
    assert report.certificate.verify()
    assert report.cost_bound <= (1.01 if moves <= 12 else 1.05) * report.worst_cost
