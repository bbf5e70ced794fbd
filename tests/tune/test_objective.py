"""The values that a search descends on, against scipy, and their gradients, against finite differences."""

import control as ct
import numpy as np
import oracles
import pytest
from generated import both_time_bases
from sensed import BLOCKS, LOCAL, rig

import control_decentral as cd
from control_decentral._base.numerics import quiet
from control_decentral._spec.requirements import read_requirements
from control_decentral._tune.limits import limits_of
from control_decentral._tune.objective import WorstCase
from control_decentral._tune.standard_forms import build_form

TIED = cd.Structure(LOCAL, ties=LOCAL.astype(int))
#: The structure, the dynamics, and whether the sensors carry noise in continuous time too.
FORMS = {
    "static": (np.ones((2, 2)), None, False),
    "tied gain": (cd.Structure(np.ones((2, 2)), ties=[[1, 0], [0, 1]]), None, False),
    "Order": (LOCAL, cd.Order([1, 2]), False),
    "strictly proper": (np.ones((2, 2)), cd.Order(2), True),
    "tied stations": (TIED, cd.Order(1), True),
    "PI": (np.ones((2, 2)), cd.PI(["y2"], weight=3), False),
    "tied PI": (TIED, cd.PI(rolloff=0.3), True),
    "PID": (LOCAL, cd.PID(filter=0.5, rolloff=0.2), True),
}
each_form = pytest.mark.parametrize("name", FORMS)


@pytest.fixture(autouse=True)
def as_inside_a_call():
    with quiet():
        yield


def prepared(name, discrete, through, requirements=(), care=0.0):
    """Return the scenarios' rig, a form, its objective and some stabilizing parameters."""
    structure, dynamics, noisy = FORMS[name]
    case = rig(len(name), discrete, "scenarios", BLOCKS, noisy=noisy or discrete, through=through)
    problem, rng = case.problem(structure), np.random.default_rng(0)
    form = build_form(problem.task, dynamics, 1e9)
    limits = limits_of(
        form.size, [goal.condition for goal in read_requirements(requirements, problem.ports)], 0.0, False
    )
    if not form.has_free_states:
        start = form.with_terms(**dict.fromkeys(form.terms, 0.3 * LOCAL))
    else:
        start = form.parameters(np.diag([-0.3, -0.3, *-(case.dt or 1) * (2.0 + np.arange(form.order))]))
    start = np.pad(start, (0, limits[-1].scaling.stop - form.size if limits else 0))
    start += 0.05 * rng.normal(size=len(start))
    plants = [plant.shifted(discrete) for plant in problem.task.plants.plants]
    return case, form, WorstCase(form, plants, limits, start, care), start


def assert_gradients(objective, point, parts, tolerance):
    """Compare the slopes of some parts along a few directions."""
    step, gradients = 1e-6, objective(point).gradients(parts)
    for direction in np.random.default_rng(1).normal(size=(2, len(point))):
        behind, ahead = (objective(point + side * step * direction).parts[parts] for side in (-1, 1))
        error = gradients @ direction - (ahead - behind) / (2 * step)
        assert (abs(error) <= tolerance * np.linalg.norm(gradients, axis=1) + 1e-8).all()
    assert gradients.any()


@both_time_bases
@each_form
@pytest.mark.parametrize("through", [False, True])
@pytest.mark.parametrize(("care", "shift"), [(0, 0), (1e-2, 0.3)])
def test_the_gradient_of_each_plants_cost(discrete, name, through, care, shift):
    *_, objective, start = prepared(name, discrete, through, care=care)
    assert_gradients(lambda point: objective(point, shift), start, np.arange(4), 1e-6)


@both_time_bases
@pytest.mark.parametrize("name", ["static", "Order", "strictly proper"])
def test_the_values_are_the_costs_and_unstable_loops_have_none(discrete, name):
    case, form, objective, start = prepared(name, discrete, True)
    controller = ct.ss(*form.controller(start)[:4], case.dt)
    costs = [oracles.Closed(plant, controller).cost for plant in case.sweep()]
    np.testing.assert_allclose(np.exp(objective(start).costs), costs, rtol=1e-9)
    wrong = next(
        each
        for each in np.outer([-3, -10, -30], start)
        if not oracles.Closed(case.sys, ct.ss(*form.controller(each)[:4], case.dt)).stable
    )
    assert objective(wrong) is None and objective(wrong, 1e3) is not None


def limits(discrete):
    weight = ct.tf([1, 0.2], [0.5, 1])
    return {
        "decay": cd.DecayRate(0.5),
        "damping": cd.Damping(0.6),
        "frequency": cd.MaxFrequency(2),
        "peak": cd.HinfBound(2),
        "margins": cd.Margins(6, 35),
        "unmodelled": cd.Unmodelled([weight.sample(0.2) if discrete else weight, 0.5]),
        "control": cd.MaxRMS("u2", 0.1),
        "output": cd.MaxRMS("z1", 1),
    }


@both_time_bases
@each_form
@pytest.mark.parametrize("limit", limits(False))
def test_the_gradient_of_each_limit_at_its_worst(discrete, name, limit):
    # The margins come first, so that a second scaling does not follow the form's parameters directly.
    requirements = [cd.Margins(3), limits(discrete)[limit]]
    *_, objective, start = prepared(name, discrete, True, requirements)
    value, first = objective(start), len(prepared(name, discrete, True, requirements[:1])[2](start).parts)
    worst = first + value.parts[first:].reshape(4, -1).argmax(axis=1)
    worst += np.arange(4) * (len(value.parts) - first) // 4
    assert_gradients(objective, start, worst, 1e-2 if limit in ("peak", "margins", "unmodelled") else 1e-5)


@both_time_bases
@pytest.mark.parametrize("limit", ["peak", "control", "output"])
def test_a_norms_value_is_its_ratio_to_the_limit(discrete, limit):
    requirement = limits(discrete)[limit]
    case, form, objective, start = prepared("Order", discrete, True, [requirement])
    controller = ct.ss(*form.controller(start)[:4], case.dt)
    ratio = max(oracles.Closed(plant, controller).excess(requirement) for plant in case.sweep())
    power = 1 if limit == "peak" else 2
    assert np.exp(objective(start).limits.max() / power) == pytest.approx(ratio, rel=1e-3)
