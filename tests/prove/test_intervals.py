"""The proof by frequency intervals: its search, its check, and its witnesses."""

import functools
import itertools
import pickle

import control as ct
import numpy as np
import pytest
from ported import (
    BLT,
    WOOD_BERRY,
    delayed_integrator,
    in_other_units,
    lft_of,
    margin_loop,
    poles_of,
    random_lft,
    response_of,
)

import control_decentral as cd
from control_decentral._base.numerics import quiet
from control_decentral._check.frequency.inequality import Scalings
from control_decentral._check.frequency.tiling import LEAF, holds
from control_decentral._loop.condition import PeakGain, PoleRegion, stable_region
from control_decentral._prove.frequency.intervals import prove

STABLE = stable_region(False)


@pytest.fixture(autouse=True)
def _quiet():
    with quiet():
        yield


def verdict(lft, measure):
    outcome = prove(lft, measure)
    if outcome.tiling:
        assert holds(lft, measure, outcome.tiling)
        return True
    return False if outcome.witness and outcome.witness.breaks else None


def decides(lft, measure, slack=0.01):
    """Whether a limit is proved just above its value, and refuted just below."""
    found = [verdict(lft, measure._replace(limit=measure.limit * each)) for each in (1 + slack, 1 - slack)]
    return found == [True, False]


@pytest.mark.parametrize("unit", [1e-3, 1e4])
@pytest.mark.parametrize("factor, stable", [(0.999, True), (1.001, False)])
def test_a_delay_from_zero_to_the_edge(unit, factor, stable):
    half = factor * np.pi / 4 * unit
    assert verdict(delayed_integrator(1 / unit, (half, half, 0)), STABLE) is stable


def test_a_window_of_instability_is_found_between_stable_delays():
    def loop(low, high):
        delay = ((low + high) / 2, (high - low) / 2, 0)
        return lft_of([[0, 1], [-1, -0.1]], [[0], [0.15]], [1, 0], 0, delays=[delay])

    assert verdict(loop(0.5, 0.6), STABLE) and verdict(loop(6.7, 6.8), STABLE)
    for wide in loop(0.5, 6.8), loop(0.5, 12.5):
        witness = prove(wide, STABLE).witness
        assert witness.breaks and poles_of(wide, witness.theta).real.max() > 0


@pytest.mark.parametrize("factor, met", [(0.98, True), (1.02, False)])
@pytest.mark.parametrize("gain", [0.3, 1])
def test_a_decay_rate_behind_an_uncertain_delay(gain, factor, met):
    lft = delayed_integrator(gain, (1, 0.2, 0))
    slowest = max(poles_of(lft, [theta]).real.max() for theta in np.linspace(-1, 1, 5))
    assert verdict(lft, PoleRegion(factor * slowest, 0)) is met


@pytest.mark.parametrize("damping", [1e-3, 1e-7])
def test_a_resonance_narrower_than_any_grid(damping):
    """It adds a circle of diameter 2 to a response that is otherwise 0.5."""
    X = [[0, 1, 0], [-(1.2345**2), -2 * damping, 0], [0, 0, -1e6]]
    assert decides(lft_of(X, [[0], [4 * damping], [5e5]], [0, 1, 1], 0), PeakGain(2.5))


def test_a_lightly_damped_mode_that_moves():
    """A stiffness within 50 % is stable, and the peak is at its low end."""
    lft = lft_of([[0, 1], [-1, -0.002]], [[0, 0], [0.5, 1]], [[1, 0], [1, 0]], np.zeros((2, 2)), [0])
    assert verdict(lft, STABLE) and decides(lft, PeakGain(1 / (0.002 * 0.5**0.5)), 0.05)


def test_a_parameter_that_cancels_against_itself():
    lft = lft_of(-1, [5, -5], [[1], [1]], np.zeros((2, 2)), [0, 0])
    assert verdict(lft, STABLE) and not (prove(lft, STABLE).tiling.axes > 0).any()


def test_a_band_confines_the_gain_and_not_stability():
    def lag(spread):
        return lft_of(-1, [spread, 1], [[1], [1]], np.zeros((2, 2)), [0])

    assert decides(lag(0.5), PeakGain(1 / np.hypot(2, 0.5), band=(2, 3)))
    assert verdict(lag(1.1), PeakGain(10, band=(2, 3))) is False


def test_a_gain_that_is_highest_at_infinity():
    """(1 + 0.5 exp(-s) s / (s + 1))^-1 has peaks that rise to 2."""
    assert decides(lft_of(-1, [-0.5, 1], [[-1], [-1]], [[-0.5, 1], [-0.5, 1]], delays=[1]), PeakGain(2))


def test_full_blocks_need_not_be_square():
    """For a response u v', mu is the sum of |u| |v| over the blocks."""
    u, v = np.array([1e3, 2e3, 3e-3]), np.array([4e-3, 1e3, -2e3, 2e3])
    lft = lft_of(-1, v, u[:, None], np.zeros((3, 4)))
    assert decides(lft, PeakGain(4 * 5**0.5 + 9, ((2, 1), (1, 3))))
    assert decides(lft, PeakGain(np.linalg.norm(u) * np.linalg.norm(v)))


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_random_gains_agree_with_a_grid(seed, discrete):
    rng = np.random.default_rng(seed)
    lft = random_lft(rng, [0, 0, 1], [] if discrete else [(0.5, 0.2, 0), 1], discrete, (2, 3), 0.1)
    grid = np.r_[0, np.geomspace(0.01, np.pi if discrete else 100, 300)]
    points = map(np.array, itertools.product([-1, 0, 1], [-1, 1]))
    peak = max(np.linalg.norm(response_of(lft, theta, grid), 2, (1, 2)).max() for theta in points)
    assert decides(in_other_units(lft, rng, 1 if discrete else 1e3), PeakGain(peak), 0.02)


def test_altered_proofs_fail():
    lft, measure = margin_loop(WOOD_BERRY, *BLT, (0.1, 0.1, 0.1)), PeakGain(2.47, ((1, 1), (1, 1)))
    tiling = prove(lft, measure).tiling
    (L, G), last = tiling.scalings, np.flatnonzero(tiling.axes != LEAF)[-1]
    altered = [
        {"scalings": Scalings(L, 0 * G)},
        {"scalings": Scalings(0 * L, G)},
        {"scalings": Scalings(np.nan * L, G)},
        {"scalings": Scalings(L[:-1], G[:-1])},
        {"scalings": Scalings(L, G + 1e3 * (np.arange(G.shape[1]) >= 12))},
        {"edges": tiling.edges[:-1]},
        {"edges": np.r_[1e-9, tiling.edges[1:]]},
        {"cuts": 100 * tiling.cuts},
        {"axes": tiling.axes[:-1]},
        {"axes": np.where(np.arange(len(tiling.axes)) == last, 13, tiling.axes)},
    ]
    # G is ignored on the complex blocks, so the fifth change is harmless, and buys nothing either.
    assert [holds(lft, measure, tiling._replace(**each)) for each in altered] == [k == 4 for k in range(10)]
    assert not holds(lft, measure._replace(limit=2.42), tiling._replace(**altered[4]))
    assert not holds(lft, measure._replace(blocks=()), tiling)
    assert not holds(lft._replace(error=1e-2), measure, tiling)


def test_no_crossing_is_no_proof_without_a_stable_plant():
    stable, mirrored = (lft_of(pole, 0.5, 1, 0, [0]) for pole in (-1, 1))
    tiling = prove(stable, STABLE).tiling
    assert holds(stable, STABLE, tiling) and not holds(mirrored, STABLE, tiling)


def test_a_parameter_that_owns_a_gain_and_a_delay_is_halved():
    """The gain is highest where the delay is shortest. Apart, they would make the loop unstable."""
    lft = lft_of(0, [0, -1], [[0.6], [1]], [[0, 0], [1, 0]], [0], [(1, -0.5, 0)])
    assert verdict(lft, STABLE) and (prove(lft, STABLE).tiling.axes > 0).any()
    assert (
        verdict(lft._replace(blocks=lft.blocks._replace(parameters=2, owners=np.array([1]))), STABLE) is False
    )


def mixer(stiffness=1.0, mass=1.0, unit=1.0, dt=0):
    """Two coupled controls, in units 1e6 apart, as the first two states are. `unit` is that of time."""
    A = np.array([[0, 1e6, 0], [-1e-6 * stiffness / mass, -0.4 / mass, 5e-4], [0, 300, -1]]) / unit
    B = np.array([[0, 0], [1e-6 / mass, 0.2], [4e-4, 1e3]]) / unit
    return (
        ct.ss(np.eye(3) + dt * unit * A, dt * unit * B, np.eye(3), 0, dt * unit)
        if dt
        else ct.ss(A, B, np.eye(3), 0)
    )


@pytest.mark.parametrize(
    "kind, unit, dt",
    [("scenarios", 1e4, 0), ("box", 1e-3, 0.2), ("polytope", 1e-3, 0), ("parameters", 1e4, 0.2)],
)
def test_a_margin_at_two_controls_is_decided_for_every_kind_of_set(kind, unit, dt):
    model, K = functools.partial(mixer, unit=unit, dt=dt), np.array([[0.8, 1.5e6, 0], [0, 0, 2e-3]])
    nominal, others = model(), [model(0.5), model(1.5)]
    uncertainty = {
        "scenarios": cd.Scenarios(others),
        "box": cd.Box([others[1].A - nominal.A]),
        "polytope": others,
        "parameters": cd.Parameters(lambda stiffness: model(stiffness), {"stiffness": (0.5, 1.5)}),
    }[kind]
    s, peak = 1j * np.geomspace(1e-3, np.pi / (dt or 0.01), 400)[:, None, None], 0
    for G in others:
        states = np.linalg.solve((np.exp(s * dt) if dt else s / unit) * np.eye(3) - G.A, G.B + 0 * s)
        M = np.linalg.inv(np.eye(2) + K @ states) - np.eye(2) / 2
        d = np.sqrt(abs(M[:, 1, 0] / M[:, 0, 1]))
        M[:, 0, 1], M[:, 1, 0] = M[:, 0, 1] * d, M[:, 1, 0] / d
        peak = max(peak, np.linalg.norm(M, 2, (1, 2)).max())
    asked = [cd.Margins(phase_deg=np.degrees(2 * np.arctan(each / peak / 2))) for each in (0.997, 1.003)]
    options = {"Q": [1e-6, 1e6, 1], "R": [1e-6, 1e6], "lyapunov": "parameter-dependent"}
    report = cd.analyze(nominal, K, uncertainty, requirements=asked, **options)
    assert [report.met[each] for each in asked] == [True, False]
    assert pickle.loads(pickle.dumps(report)).certificate.verify()
