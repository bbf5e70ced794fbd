"""Peak gains and their gradients on loops that have too few eigenvectors."""

import numpy as np
import pytest
from generated import both_time_bases
from oracles import hinf_norm
from scipy.linalg import block_diag, expm

from control_decentral._base.numerics import quiet
from control_decentral._loop.feedback import Loop
from control_decentral._measure.measures import GainMeter, band_edges


def lags(count, coupling):
    """Equal lags in a row. The gain is highest at rest, where each multiplies by twice the coupling."""
    X, one = coupling * np.eye(count, k=-1) - 0.5 * np.eye(count), np.eye(count)
    return Loop(X[None], one[None, :, :1], one[None, -1:], np.zeros((1, 1, 1)))


@both_time_bases
@pytest.mark.parametrize("count", [2, 12, 40])
def test_a_string_of_equal_lags_has_its_steady_gain_as_its_peak(count, discrete):
    loops = lags(count, 0.6)
    with quiet():
        peaks = GainMeter(discrete, 1.0, band_edges(loops.X[0], discrete))(loops)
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
        peaks = GainMeter(discrete, 1.0, band_edges(loops.X[0], discrete))(loops)
    assert np.exp(peaks.values.max()) == pytest.approx(hinf_norm(A, B, C, D, discrete), rel=1e-5)
