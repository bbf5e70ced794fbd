"""Margins, unmodelled dynamics and limits on signals: what is proved of a design holds under perturbation."""

import itertools
import re

import control as ct
import numpy as np
import oracles
import pytest
from control import ControlDimension
from generated import PERIOD, both_time_bases, feasible
from sensed import BLOCKS, rig

import control_decentral as cd

#: A seed, the kind of set, and the form of the controller.
CASES = [(0, "box", None), (1, "scenarios", cd.Order(1)), (2, "systems", cd.PI(weight=30))]
each_case = pytest.mark.parametrize(("seed", "kind", "dynamics"), CASES, ids=["static", "Order", "PI"])


def designer(seed, discrete, kind, dynamics):
    """Return a few plants of a set, and a function that designs for it."""
    case = rig(
        seed, discrete, kind, [*BLOCKS][:7], noisy=isinstance(dynamics, cd.Order), through=True, spread=0.1
    )
    options = {"dynamics": dynamics, "refine": True, "lyapunov": "parameter-dependent"}
    return case.sweep(3), lambda *requirements: case.design(requirements=requirements, **options)


def unit_perturbations(dt):
    """Stable systems of gain 1 at all frequencies, with phases all over the circle."""
    constant = ct.ss([], [], [], 1, dt)
    turning = (ct.ss(ct.tf([-1, rate], [1, rate])) for rate in (0.3, 2, 10))
    turning = [each.sample(dt, "bilinear") if dt else each for each in turning]
    return [sign * each for each in (constant, *turning) for sign in (1, -1)]


def assert_stable_under(factors, plants, K):
    """Multiply each of the two controls by each of the factors."""
    for pair in itertools.product(factors, repeat=2):
        perturbed = ct.append(*pair) * ct.ss(K.A, K.B, K.C, K.D, K.dt)
        assert all(oracles.Closed(plant, perturbed).stable for plant in plants[::3])


@both_time_bases
@each_case
def test_a_loop_stays_stable_up_to_its_margins(discrete, seed, kind, dynamics):
    plants, design = designer(seed, discrete, kind, dynamics)
    plain = design()
    reached = 1 / max(oracles.Closed(plant, plain).robust_peak(offset=0.5) for plant in plants)
    size = reached + 0.25 * (2 - reached) if reached < 1.8 else 1.8
    margins = cd.Margins(phase_deg=np.degrees(2 * np.arctan(size / 2)))
    K = design(margins)
    assert repr(margins) in K.certificate.guarantee and K.certificate.verify()
    assert max(oracles.Closed(plant, K).excess(margins) for plant in plants) < 1
    changes = [size / 2 * delta for delta in unit_perturbations(K.dt)]
    assert_stable_under([(1 + each) * ct.feedback(1, -each) for each in changes], plants, K)


@both_time_bases
@each_case
def test_a_loop_stays_stable_under_its_unmodelled_dynamics(discrete, seed, kind, dynamics):
    plants, design = designer(seed, discrete, kind, dynamics)
    plain, weight = design(), ct.ss(ct.tf([1, 0.2], [0.3, 1]))
    weight = weight.sample(PERIOD, "bilinear") if discrete else weight
    weight = 1.3 / max(oracles.Closed(plant, plain).robust_peak(weight) for plant in plants) * weight
    K = design(cd.Unmodelled(weight))
    assert "Unmodelled" in K.certificate.guarantee and K.certificate.verify()
    assert 0.8 < max(oracles.Closed(plant, K).robust_peak(weight) for plant in plants) < 1
    assert_stable_under([1 + weight * delta for delta in unit_perturbations(K.dt)], plants, K)


@both_time_bases
@each_case
def test_a_limit_on_a_signal_is_kept_and_used(discrete, seed, kind, dynamics):
    plants, design = designer(seed, discrete, kind, dynamics)
    plain = design()
    limit = cd.MaxRMS("u1", 0.8 * max(oracles.Closed(plant, plain).rms("u1") for plant in plants))
    K = design(limit)
    assert repr(limit) in K.certificate.guarantee and K.certificate.verify()
    assert 0.98 < max(oracles.Closed(plant, K).excess(limit) for plant in plants) <= 1


@both_time_bases
@pytest.mark.parametrize("seed", range(2))
def test_the_margins_of_one_loop_are_those_of_python_control(discrete, seed):
    rng = np.random.default_rng(seed)
    plant = ct.ss(ct.zpk([], -rng.uniform(0.3, 3, 3), 1))
    controller = -0.4 / plant.dcgain() * ct.tf([2, 0.3], [1, 0]) * rng.uniform(0.5, 1.5)
    frequencies = np.geomspace(1e-3, np.pi / 0.1, 3000)
    if discrete:
        plant, controller = plant.sample(0.1), controller.sample(0.1)
    _, gain, phase = ct.disk_margins(-ct.ss(controller) * plant, frequencies)
    report = cd.analyze(plant, controller, Q=1, R=1, nmeas=1)
    assert report.margins == pytest.approx((gain, phase), rel=1e-4)
    asked = [cd.Margins(0.99 * gain, 0.99 * phase), cd.Margins(1.01 * gain), cd.Margins(0, 1.01 * phase)]
    met = cd.analyze(plant, controller, Q=1, R=1, nmeas=1, requirements=asked).met
    assert [met[each] for each in asked] == [True, False, False]


@both_time_bases
def test_a_convex_gain_that_misses_a_margin_points_to_refinement(discrete):
    case, weight = feasible(2, discrete, states=3), cd.Unmodelled(50)
    with pytest.raises(cd.InfeasibleError, match=r"Unmodelled.*refine=True"):
        case.design(requirements=weight)


@pytest.mark.parametrize("refine", [False, True])
def test_margins_at_a_relaxed_b2_are_refused_with_remedies_that_work(refine):
    def design(**box):
        plant, uncertainty = ct.ss(-1, 1, 1, 0), cd.Box.relative(A=0.1, **box)
        return cd.decentralized_h2(
            plant, [[1]], uncertainty, Q=1, R=1, refine=refine, requirements=cd.Margins(3)
        )

    with pytest.raises(cd.InfeasibleError, match=r"Margins.*Raise max_corners of the Box, or keep B2 fixed"):
        design(B2=0.1, max_corners=1)
    assert design(B2=0.1).certificate.kind == "vertices"
    assert design(max_corners=1).certificate.kind == "relaxation"


@pytest.mark.parametrize("dynamics", [None, cd.Order(1)], ids=["static", "Order"])
def test_a_requirement_out_of_reach_is_named_with_the_best_value(dynamics):
    # No controller stabilizes this plant with a control's variance below 2.
    plant, loose = ct.ss(1, 1, 1, 0, inputs="u"), cd.MaxFrequency(1e3)
    with pytest.raises(cd.InfeasibleError) as caught:
        cd.decentralized_h2(
            plant, [[1]], Q=1, R=1, refine=True, dynamics=dynamics, requirements=[cd.MaxRMS("u", 1), loose]
        )
    message = str(caught.value)
    assert "MaxFrequency" not in message and "impossible" not in message
    assert float(re.search(r"limit=1\.0\): (\d+\.\d+)", message)[1]) == pytest.approx(2**0.5, rel=1e-3)


@both_time_bases
def test_requirements_that_conflict_are_named_with_values_that_can_be_reached(discrete):
    plant = ct.ss([[0, 1], [-1, -0.2]], [[0], [1]], np.eye(2), 0, inputs="u")
    plant = plant.sample(0.1) if discrete else plant

    def design(rate, rms):
        requirements = [cd.DecayRate(rate), cd.MaxRMS("u", rms), cd.MaxFrequency(20)]
        return cd.decentralized_h2(
            plant, [[1, 1]], Q=1, R=1, refine=True, lyapunov="parameter-dependent", requirements=requirements
        )

    limit = 3.0 if discrete else 1.0
    design(1, 1e3), design(0.05, limit)
    with pytest.raises(cd.InfeasibleError, match="together") as caught:
        design(1, limit)
    assert "MaxFrequency" not in str(caught.value)
    rate, rms = map(float, re.findall(r"\): (\d+(?:\.\d+)?)", str(caught.value)))
    assert design(0.99 * rate, 1.01 * rms).certificate.verify()


@pytest.mark.parametrize(("requirement", "room"), [(cd.Damping(0.5), 0.98), (cd.MaxFrequency(1.05), 1.02)])
def test_the_value_named_for_a_discrete_region_can_be_asked_for(requirement, room):
    # The gain moves only the first pole. The others meet the limit, but not inside the region that is proved.
    pole = np.exp(-0.52 + 0.85j)
    A = [[0.9, 0, 0], [0, pole.real, pole.imag], [0, -pole.imag, pole.real]]
    plant = ct.ss(A, np.ones((3, 1)), np.eye(3), 0, 1)

    def design(requirement):
        return cd.decentralized_h2(plant, [[1, 0, 0]], Q=1, R=1, refine=True, requirements=requirement)

    with pytest.raises(cd.InfeasibleError, match="inside the exact one") as caught:
        design(requirement)
    value = float(re.search(r"\): (\d+\.\d+)", str(caught.value))[1])
    assert design(type(requirement)(room * value)).certificate.verify()


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: cd.Margins(-1), ValueError, "gain_db of Margins"),
        (lambda: cd.Margins(6, 180), ValueError, "phase_deg of Margins"),
        (lambda: cd.Margins("6"), TypeError, "gain_db of Margins"),
        (lambda: cd.MaxRMS("u1", -1), ValueError, "limit of MaxRMS"),
        (lambda: cd.MaxRMS(0, 1), TypeError, "signal of MaxRMS"),
        (lambda: cd.MaxRMS("u3", 1), ValueError, "signal of MaxRMS is 'u3', which is no"),
        (lambda: cd.MaxRMS("y1", 1), ValueError, "'y1', which carries white noise"),
        (lambda: cd.Unmodelled(-0.1), ValueError, "weight of Unmodelled.*not negative"),
        (lambda: cd.Unmodelled([]), ValueError, "weight of Unmodelled is empty"),
        (lambda: cd.Unmodelled("large"), TypeError, "weight of Unmodelled"),
        (lambda: cd.Unmodelled([0.1] * 3), ControlDimension, "3 entries.*2 controls"),
        (lambda: cd.Unmodelled(ct.tf(1, [1, -1])), ValueError, "weight of Unmodelled must be stable"),
        (lambda: cd.Unmodelled(ct.tf(1, [1, 0])), ValueError, "weight of Unmodelled must be stable"),
        (lambda: cd.Unmodelled(ct.tf([1, 1], 1)), ValueError, "weight of Unmodelled.*proper"),
        (lambda: cd.Unmodelled(ct.tf(1, [1, 0.5], 0.1)), ValueError, "weight of Unmodelled.*time base"),
        (lambda: cd.Unmodelled(ct.ss([], [], [], np.eye(2))), ControlDimension, "one input and one output"),
    ],
)
def test_bad_requirements(build, error, words):
    with pytest.raises(error, match=words):
        rig(0, noisy=True).design(dynamics=cd.Order(1), requirements=build())
