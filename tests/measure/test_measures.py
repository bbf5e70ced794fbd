"""Peak gains and their gradients on loops that have too few eigenvectors."""

import numpy as np
import pytest
from generated import both_time_bases
from oracles import hinf_norm
from scipy.linalg import block_diag, expm

from control_decentral._base.numerics import quiet
from control_decentral._check.witness import found_gains
from control_decentral._loop.condition import PeakGain
from control_decentral._loop.feedback import Loop
from control_decentral._measure.gains import GainMeter


def lags(count, coupling):
    """Equal lags in a row. The gain is highest at rest, where each multiplies by twice the coupling."""
    X, one = coupling * np.eye(count, k=-1) - 0.5 * np.eye(count), np.eye(count)
    return Loop(X[None], one[None, :, :1], one[None, -1:], np.zeros((1, 1, 1)))


@both_time_bases
@pytest.mark.parametrize("count", [2, 12, 40])
def test_a_string_of_equal_lags_has_its_steady_gain_as_its_peak(count, discrete):
    loops = lags(count, 0.6)
    with quiet():
        peaks = GainMeter.around(loops.X[0], discrete, PeakGain(1.0))(loops)
        slopes = peaks.gradients(np.array([0]), peaks.values.argmax(axis=1))
    assert np.exp(peaks.values.max()) == pytest.approx(2 * 1.2 ** (count - 1))
    assert np.diag(slopes.X[0], -1) == pytest.approx(1 / 0.6, rel=1e-5)
    assert np.diag(slopes.X[0]) == pytest.approx(2, rel=1e-5)


@both_time_bases
@pytest.mark.parametrize("seed", range(8))
def test_the_sweep_finds_the_highest_of_many_resonances(seed, discrete):
    rng = np.random.default_rng(seed)
    rates, dampings = np.geomspace(0.01, 1, 8) * rng.uniform(0.8, 1.2, 8), 10 ** rng.uniform(-3, -0.5, 8)
    A = block_diag(*[rate * np.array([[-d, 1], [-1, -d]]) for rate, d in zip(rates, dampings, strict=True)])
    A, sizes = expm(A) if discrete else A, np.repeat(rates * dampings, 2)[:, None]
    B, C, D = sizes * rng.normal(size=(16, 2)), rng.normal(size=(3, 16)), rng.normal(size=(3, 2))
    loops = Loop((A - discrete * np.eye(16))[None], B, C[None], D)
    with quiet():
        peaks = GainMeter.around(loops.X[0], discrete, PeakGain(1.0))(loops)
    assert np.exp(peaks.values.max()) == pytest.approx(hinf_norm(A, B, C, D, discrete), rel=1e-5)


@pytest.mark.parametrize("blocks", [((1, 1),) * 2, ((1, 1),) * 3, ((2, 3), (1, 1)), ((2, 2), (1, 1), (1, 1))])
@pytest.mark.parametrize("seed", range(3))
def test_up_to_three_blocks_the_bounds_on_mu_meet_and_the_gradient_is_right(blocks, seed):
    rng, (rows, columns) = np.random.default_rng(seed), np.sum(blocks, axis=0)
    shapes = (6, 6), (6, columns), (rows, 6), (rows, columns)
    loops, change = (Loop(*(rng.normal(size=(1, *shape)) for shape in shapes)) for _ in range(2))
    loops = loops._replace(X=loops.X - (np.linalg.eigvals(loops.X).real.max() + 0.3) * np.eye(6))
    meter = GainMeter.around(loops.X[0], False, PeakGain(1.0, blocks, (0.2, 5.0)))
    with quiet():
        peaks = meter(loops)
        moved = [meter(Loop(*(a + h * b for a, b in zip(loops, change, strict=True)))) for h in (1e-4, -1e-4)]
        slopes = peaks.gradients(np.array([0]), peaks.values.argmax(axis=1))
    X, B, C, D = loops.pick(0)
    M = C @ np.linalg.solve(1j * np.geomspace(0.2, 5, 400)[:, None, None] * np.eye(6) - X, B[None]) + D
    assert 0 <= peaks.values.max() - np.log(found_gains(M, blocks).max()) + 1e-9 < 3e-3
    slope = (moved[0].values.max() - moved[1].values.max()) / 2e-4
    assert sum(map(np.vdot, slopes, change)) == pytest.approx(slope, rel=5e-3)
