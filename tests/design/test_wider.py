"""A wider choice is never worse, on lags, integrators and unstable poles behind a delay."""

import control as ct
import numpy as np
import pytest

import control_decentral as cd

pytestmark = pytest.mark.filterwarnings("ignore:.*order=None")
each_process = pytest.mark.parametrize("seed", range(6))


def process(seed):
    """Return a plant and its delay. Each kind comes in both time bases."""
    rng, s, kind = np.random.default_rng(seed), ct.tf("s"), seed % 3
    lag, gain = 10 ** rng.uniform(-1, 2), 10 ** rng.uniform(-1, 1) * rng.choice([-1, 1])
    G, delay = gain / (lag * s + 1 - kind), lag * rng.uniform(0.05, 0.2 if kind == 2 else 1)
    return cd.with_delays(G.sample(delay / 8) if seed // 3 % 2 else G, delay), delay


def bound(G, dynamics, *requirements):
    return cd.decentralized_h2(G, [[1]], Q=1, R=1, dynamics=dynamics, requirements=requirements).cost_bound


def assert_falling(bounds):
    assert (np.diff(np.log(bounds)) < 1e-3).all(), bounds


@each_process
def test_more_terms_and_looser_margins(seed):
    G, delay = process(seed)
    pid, (tight, loose) = cd.PID(filter=delay / 5), (cd.Margins(0, phase) for phase in (30, 20))
    assert_falling([bound(G, cd.PI(), tight), bound(G, pid, tight), bound(G, pid, loose), bound(G, pid)])


@each_process
def test_more_states(seed):
    assert_falling([bound(process(seed)[0], cd.Order(k)) for k in range(3)])


def test_a_sampled_pid_uses_its_derivative():
    G = cd.with_delays(ct.tf(3.433, [101.1, -1]).sample(0.5), 20)
    assert bound(G, cd.PID(filter=2)) < 0.31 * bound(G, cd.PI())


def test_a_riccati_start_that_cannot_end_in_time_is_skipped(monkeypatch):
    def fail(*_):
        raise AssertionError("a Riccati equation was solved")

    G, options = process(0)[0], {"Q": 1, "R": 1, "dynamics": cd.PI()}
    usual = cd.decentralized_h2(G, [[1]], **options)
    monkeypatch.setattr("control_decentral._tune.reference.RICCATI_SECONDS", 1e3)
    monkeypatch.setattr("control_decentral._tune.reference.forced_regulator", fail)
    K = cd.decentralized_h2(G, [[1]], settings=cd.Settings(time_limit=1e3), **options)
    assert K.cost_bound == pytest.approx(usual.cost_bound, rel=1e-4)
