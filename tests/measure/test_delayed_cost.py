"""The measured cost of loops with true dead times."""

import numpy as np
import pytest
from lfts import delayed_integrator, in_other_units, integrator_cost, lft_of, lyapunov_cost, random_lft

from control_decentral._loop.lft import Delay
from control_decentral._measure.delayed_cost import Cost, costliest, delayed_cost

NOWHERE = np.zeros((1, 0))


@pytest.mark.parametrize("gain, time", [(1.2, 1), (1.57, 1), (1e-3, 1), (1e-4, 1e4), (500, 1e-3), (2, 0)])
def test_a_delayed_integrator(gain, time):
    cost = delayed_cost(delayed_integrator(gain, time), NOWHERE)
    assert cost == pytest.approx(integrator_cost(gain, time), rel=3e-6)


def test_a_tail_that_never_stops_oscillating():
    """z = x + x(t - 2) for dx = -x + w, so the cost is 2 (R(0) + R(2)), with R(t) = exp(-t) / 2."""
    lft = lft_of([[-1, 0, 1], [1, 0, 0], [1, 1, 0]], 1, delays=[Delay(2.0)])
    assert delayed_cost(lft, NOWHERE) == pytest.approx(1 + np.exp(-2), rel=3e-6)


@pytest.mark.parametrize("gap", [0.001, 0.01, 0.1])
@pytest.mark.parametrize("sign", [1, -1])
def test_two_paths_with_nearly_one_dead_time(gap, sign):
    """z = x(t - 1) + sign x(t - 1 - gap) for dx = -x + w. The two beat at the frequency 1 / gap."""
    whole = [[-1, 0, 0, 1], [1, 0, 0, 0], [1, 0, 0, 0], [0, 1, sign, 0]]
    lft, true = lft_of(whole, 1, delays=[Delay(1.0), Delay(1 + gap)]), 1 + sign * np.exp(-gap)
    assert delayed_cost(lft, NOWHERE) == pytest.approx(true, rel=1e-5)
    assert costliest(lft).cost == pytest.approx(true, rel=1e-5)


@pytest.mark.parametrize("time", [1.1, 3001])
def test_no_cost_exceeds_a_limit_that_it_keeps(time):
    """The longer dead time has more periods than the panels can follow."""
    whole = [[-1, 0, 0, 1], [1, 0, 0, 0], [1, 0, 0, 0], [0, 1, 0.2, 0]]
    cost, true = Cost(lft_of(whole, 1, delays=[Delay(1.0), Delay(time)])), 0.52 + 0.2 * np.exp(1 - time)
    assert not cost.exceeds(NOWHERE[0], 1.00001 * true)
    assert cost.exceeds(NOWHERE[0], (0.999 if time < 2 else 0.5) * true)


def test_feedthroughs_that_cancel_cost_nothing():
    """z = x + w(t - 1) - w(t - time)."""
    whole = [[-1, 0, 0, 1], [0, 0, 0, 1], [0, 0, 0, 1], [1, 1, -1, 0]]
    same, other = (lft_of(whole, 1, delays=[Delay(1.0), Delay(time)]) for time in (1.0, 1.001))
    assert delayed_cost(same, NOWHERE) == pytest.approx(0.5, rel=1e-5)
    assert delayed_cost(other, NOWHERE) == np.inf


def test_a_neutral_loop():
    """q = w + 0.6 q(t - 1) drives dx = -x + q. Its echoes have the correlations 0.6^|k| / (1 - 0.36)."""
    lft, echo = lft_of([[-1, 0.6, 1], [0, 0.6, 1], [1, 0, 0]], 1, delays=[Delay(1.0)]), 0.6 / np.e
    assert delayed_cost(lft, NOWHERE) == pytest.approx((1 + echo) / (1 - echo) / 1.28, rel=3e-6)


def test_a_delayed_feedthrough_costs_inf():
    assert delayed_cost(lft_of([[-1, 0, 1], [0, 0, 1], [1, 1, 0]], 1, delays=[Delay(1.0)]), NOWHERE) == np.inf


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("discrete", [False, True])
def test_loops_with_no_delay(seed, discrete):
    lft = random_lft(seed, discrete, delays=0)
    point = np.linspace(-1, 0.5, lft.blocks.parameters)
    assert delayed_cost(lft, point[None]) == pytest.approx(lyapunov_cost(lft, point), rel=1e-9)


@pytest.mark.parametrize(
    "seed, discrete, delays", [(0, False, 2), (2, False, 2), (2, False, 0), (3, True, 0)]
)
def test_the_slopes_are_those_of_the_cost(seed, discrete, delays):
    lft = random_lft(seed, discrete, delays)
    point, steps = np.full(lft.blocks.parameters, 0.3), 1e-2 * np.eye(lft.blocks.parameters)
    cost, slopes = Cost(lft)(point)
    differences = (delayed_cost(lft, point + steps) - delayed_cost(lft, point - steps)) / 2e-2
    assert slopes == pytest.approx(differences, abs=3e-4 * cost)


@pytest.mark.parametrize("time", [1e-3, 1e4])
def test_units_do_not_matter(time):
    lft = random_lft(2)
    point = np.full((1, lft.blocks.parameters), 0.5)
    assert delayed_cost(in_other_units(lft, 0, time), point) == pytest.approx(
        delayed_cost(lft, point), rel=1e-5
    )


def test_the_longest_delay_is_the_costliest():
    point, cost = costliest(delayed_integrator(1.0, 0.7, 0.7))
    assert point == [1] and cost == pytest.approx(integrator_cost(1.0, 1.4), rel=3e-6)


def test_the_costliest_plant_may_lie_inside():
    """A resonance at 1 + theta / 2 passes over another, at 1."""
    whole = np.zeros((7, 7))
    whole[:2, :2] = whole[2:4, 2:4] = [[-0.1, 1], [-1, -0.1]]
    whole[0, 4], whole[1, 5], whole[4, 1], whole[5, 0] = 0.5, -0.5, 1, 1
    whole[2, 0] = whole[0, 6] = whole[6, 2] = 1
    lft = lft_of(whole, 4, owners=[0, 0])
    point, cost = costliest(lft)
    assert abs(point) < 0.1 and cost >= max(lyapunov_cost(lft, x) for x in np.linspace([-1], [1], 41))
