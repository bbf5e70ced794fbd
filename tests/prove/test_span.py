from dataclasses import replace

import numpy as np
import oracles
import pytest
from generated import both_time_bases, chain, feasible

from control_decentral._prove import common


@both_time_bases
@pytest.mark.parametrize("singular", [False, True])
@pytest.mark.parametrize("kind", ["box", "relaxed"])
def test_gramians_come_close_to_the_dense_search(monkeypatch, discrete, singular, kind):
    case = feasible(3, discrete, kind, states=5, moves=2, singular=singular)
    dense = case.analyze(case.known)
    monkeypatch.setattr(common, "DENSE_STATES", 1)
    monkeypatch.setattr(common, "BLOCK_UNKNOWNS", 0)
    cheap = case.analyze(case.known)
    assert cheap.certificate.verify()
    oracles.assert_lyapunov(case, case.known, cheap.certificate.lyapunov, cheap.cost_bound)
    assert 0.999 * dense.cost_bound <= cheap.cost_bound <= 1.1 * dense.cost_bound


@both_time_bases
def test_a_dense_gain_on_a_large_relaxed_box_is_certified(discrete):
    case = chain(90, discrete, "relaxed")
    gain = case.known + 1e-3
    report = replace(case, mask=np.ones_like(case.mask)).analyze(gain)
    assert report.certificate.kind == "relaxation"
    assert oracles.worst_cost(case, gain) <= report.cost_bound <= 1.1 * report.worst_cost
