"""The gradients that refinement descends on, against finite differences."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from control_decentral._tune.objectives import Bound, WorstCost
from generated import both_time_bases, each_requirement, feasible, few, fewest, seeds
from hypothesis import given
from hypothesis import strategies as st

from control_decentral._call.run import running
from control_decentral._lmi.balance import balance
from control_decentral._model.condition import cost_condition
from control_decentral._model.requirements import read_requirements
from control_decentral._prove.prover import Prover


@pytest.fixture(scope="module")
def run():
    with running(None, False, None) as run:
        yield run


def prepared(case, run, measured=False, dependent=False):
    """Return a prover and the known gain; if `measured`, it reads four mixtures of the three states."""
    task, gain = case.task(), case.known
    if measured:
        Cy = np.eye(4, 3) + 0.3 * np.random.default_rng(0).normal(size=(4, 3))
        gain = gain @ np.linalg.pinv(Cy)
        task = replace(task, plant=replace(task.plant, Cy=Cy), mask=np.ones(gain.shape, bool))
    return Prover(task, run, balance(task.plant, task.plants), dependent), gain


def assert_gradient(objective, gain, step, tolerance):
    """The slope lies between the two one-sided differences, also at a kink."""
    direction = np.random.default_rng(1).normal(size=gain.shape)
    direction /= np.linalg.norm(direction)
    behind, here, ahead = (objective(gain + side * step * direction) for side in (-1, 0, 1))
    low, high = sorted([(here.log - behind.log) / step, (ahead.log - here.log) / step])
    slack = tolerance * np.linalg.norm(here.gradient)
    assert low - slack <= (here.gradient * direction).sum() <= high + slack


@both_time_bases
@given(seeds, st.booleans(), st.sampled_from([0, 1e-2]), st.sampled_from([0, 0.3]))
def test_the_worst_cost(run, discrete, seed, measured, care, shift):
    prover, gain = prepared(feasible(seed, discrete, "systems", states=3), run, measured)
    plant, plants = prover.task.plant, prover.task.plants
    objective = WorstCost(plant, plants.take(np.arange(plants.count)), prover.scale(gain), care, shift)
    assert_gradient(objective, gain, 1e-6, 1e-6)


@both_time_bases
def test_the_values_are_the_worst_cost_and_the_lowest_bound(run, discrete):
    case = feasible(1, discrete, "systems", states=3)
    prover, gain = prepared(case, run)
    plant, plants, scale = prover.task.plant, prover.task.plants, prover.scale(gain)
    worst = WorstCost(plant, plants.take(np.arange(plants.count)), scale, 0.0)
    bound, direct = Bound(prover, scale, [(cost_condition(plant), 1.0)]), (case.Dw**2).sum()
    costs = [oracles.cost(case, gain, each) for each in case.vertices]
    assert np.exp(worst(gain).log) + direct == pytest.approx(max(costs))
    assert np.exp(bound(gain).log) + direct == pytest.approx(oracles.common_bound(case, gain), rel=1e-4)
    unstable = gain - 100 * case.B2.T
    assert worst(unstable) is None and bound(unstable) is None


@both_time_bases
@pytest.mark.parametrize(
    ("kind", "dependent"), [("systems", False), ("relaxed", False), ("box", True), ("systems", True)]
)
@few
@given(seeds, st.booleans())
def test_the_bound(run, discrete, kind, dependent, seed, measured):
    prover, gain = prepared(feasible(seed, discrete, kind, states=3, moves=2), run, measured, dependent)
    objective = Bound(prover, prover.scale(gain), [(cost_condition(prover.task.plant), 1.0)])
    assert_gradient(objective, gain, 1e-3, 5e-3)


@both_time_bases
@each_requirement
@pytest.mark.parametrize("kind", ["box", "relaxed"])
@fewest
@given(seeds, st.booleans())
def test_the_barrier_of_a_requirement(run, discrete, limit, kind, seed, measured):
    case = feasible(seed, discrete, kind, states=3, moves=1)
    prover, gain = prepared(case, run, measured)
    (condition,) = read_requirements(case.requirement(limit), prover.task.plant)
    objective = Bound(
        prover, prover.scale(gain), [(cost_condition(prover.task.plant), 0.3), (condition, 1.0)]
    )
    assert_gradient(objective, gain, 1e-3, 5e-3)
