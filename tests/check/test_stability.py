"""The verdict on one plant with true dead times, and the enclosure that it rests on."""

import itertools

import numpy as np
import pytest
from ported import delayed_integrator, in_other_units, lft_of, poles_of, random_lft, response_of

from control_decentral._base.numerics import quiet
from control_decentral._check.frequency.contour import Contour
from control_decentral._check.frequency.enclosure import Boxes, Encloser
from control_decentral._check.frequency.stability import is_stable_at
from control_decentral._loop.condition import PoleRegion, pole_condition, stable_region
from control_decentral._loop.response import responses

NONE = np.zeros(0)


@pytest.fixture(autouse=True)
def _quiet():
    with quiet():
        yield


@pytest.mark.parametrize("delay", [1e-3, 1, 1e4])
@pytest.mark.parametrize("factor, stable", [(1 - 1e-7, True), (1, None), (1 + 1e-7, False), (40, False)])
def test_an_integrator_behind_a_delay_is_stable_up_to_a_quarter_turn(delay, factor, stable):
    assert is_stable_at(delayed_integrator(factor * np.pi / 2 / delay, delay), NONE) is stable


@pytest.mark.parametrize("rate, met", [(0.80, True), (0.81, False)])
def test_a_decay_rate_behind_a_delay(rate, met):
    """The slowest root of s + 0.36 exp(-s) is at -0.806."""
    assert is_stable_at(delayed_integrator(0.36), NONE, PoleRegion(-rate, 0)) is met


@pytest.mark.parametrize(
    "direct, stable", [(0.5, True), (-0.99, True), (1, None), (1.02, False), (-3, False)]
)
def test_a_neutral_loop(direct, stable):
    """(s + 1) + direct s exp(-s) has a chain of roots that nears the real part log |direct|."""
    assert is_stable_at(lft_of(-1, 1, direct, -direct, delays=[1]), NONE) is stable


def test_a_pole_on_the_edge_does_not_hide_one_beyond_it():
    def verdict(*poles):
        return is_stable_at(lft_of(np.diag(poles), np.ones((2, 1)), np.zeros((1, 2)), 0, delays=[1]), NONE)

    assert [verdict(0, -1), verdict(0, 1), verdict(-1e-9, -1e6)] == [None, False, True]


@pytest.mark.parametrize("discrete", [False, True])
def test_random_loops_agree_with_their_eigenvalues(discrete):
    rng, verdicts = np.random.default_rng(1), []
    for _ in range(20):
        delays = [] if discrete else [(0.6, 0.6, 0), rng.uniform(0.1, 2)]
        lft, theta = (
            random_lft(rng, [0, 0, 1], delays, discrete, strength=3 - 2.4 * discrete),
            rng.choice([-1, 0.7], 2),
        )
        poles = poles_of(lft, theta)
        verdicts.append(bool(abs(poles + 1).max() < 1 if discrete else poles.real.max() < 0))
        other = in_other_units(lft, rng, 1 if discrete else rng.choice([1e-4, 1e3]))
        assert is_stable_at(lft, theta) is is_stable_at(other, theta) is verdicts[-1]
    assert 3 < sum(verdicts) < 17


@pytest.mark.parametrize("curvature", [0, 0.25])
@pytest.mark.parametrize("angle", [0, 0.6])
def test_sectors_discs_and_lenses(curvature, angle):
    turn = ((np.cos(angle), np.sin(angle)), (-np.sin(angle), np.cos(angle)))
    condition = pole_condition("", PoleRegion(-0.3, curvature, turn), False)
    for lft in (random_lft(np.random.default_rng(seed)) for seed in range(12)):
        assert is_stable_at(lft, NONE, condition.region) == condition.contains(poles_of(lft, NONE)).all()


@pytest.mark.parametrize("discrete", [False, True])
def test_the_series_holds_the_response(discrete):
    rng, t = np.random.default_rng(2), np.linspace(-1, 1, 9)
    for _ in range(10):
        lft = random_lft(rng, [0, 0], [] if discrete else [0.5, (1, 0.5, 0)], discrete, (2, 3))
        theta, middle, half = rng.uniform(-1, 1, 1), rng.uniform(0.1, 3), 0.02
        box = Boxes(np.r_[middle - half, theta][None], np.r_[middle + half, theta][None])
        M = Encloser(lft, Contour.around(stable_region(discrete), discrete))(box).M
        value, slope, curve, rest = (each[0, -2:, -3:] for each in M)
        truth = response_of(lft, theta, middle + half * t)
        assert responses(lft, theta, middle + half * t) == pytest.approx(truth, rel=1e-9)
        series = value + t[:, None, None] * slope + t[:, None, None] ** 2 * curve
        assert (abs(truth - series) <= rest).all() and rest.max() < 0.02 * abs(value).max()


@pytest.mark.parametrize("rate", [0, 0.4])
def test_a_range_of_dead_times_lies_in_its_arc_or_disc(rate):
    rng, contour, kinds = np.random.default_rng(3), Contour(-rate), set()
    encloser, d = Encloser(delayed_integrator(1, (1, -0.8, 0)), contour), np.linspace(-1, 1, 4001)
    for _ in range(60):
        low, width = 10 ** rng.uniform(-2, 0.7), 10 ** rng.uniform(-3, 0.3)
        box = Boxes(*np.column_stack([[low, low + width], np.sort(rng.uniform(-1, 1, 2))])[:, None])
        gain, size, disc = encloser._delays(
            box, contour.over(box.low[:, 0], box.high[:, 0]), np.array([False])
        )
        kinds.add(disc.item())
        for t, theta in itertools.product([-1, 0.3, 1], np.linspace(box.low[0, 1], box.high[0, 1], 4)):
            truth = np.exp(-(1j * (low + width * (1 + t) / 2) - rate) * (1 - 0.8 * theta))
            if disc.item():
                assert abs(truth) <= abs(size.item())
                continue
            series = (gain.value + t * gain.slope + t**2 * gain.curve).item()
            missed = abs(truth * (1 + size.item() * d) / (1 - size.item() * d) - series).min()
            assert missed <= gain.rest.item() + 1e-3 * abs(size.item())
    assert kinds == {False, True}
