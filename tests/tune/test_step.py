"""The step's quadratic program, against cvxpy."""

import cvxpy as cp
import numpy as np
import pytest
from generated import seeds
from hypothesis import given
from hypothesis import strategies as st

from control_decentral._tune.step import multipliers


@pytest.mark.parametrize("repeated", [False, True])
@given(seeds, st.integers(1, 6), st.integers(0, 6), st.sampled_from([0.1, 4, 400]))
def test_the_multipliers_give_the_best_step(repeated, seed, costs, limits, price):
    rng = np.random.default_rng(seed)
    gradients, values = rng.normal(size=(costs + limits, rng.integers(1, 6))), rng.normal(size=costs + limits)
    if repeated:
        gradients[1::2] = gradients[0]
    weights = multipliers(gradients @ gradients.T, values, costs, price)
    assert (weights >= 0).all() and weights[:costs].sum() == pytest.approx(1)
    assert weights[costs:].sum() <= price * (1 + 1e-9)

    step = cp.Variable(gradients.shape[1])
    parts = cp.hstack([values + gradients @ step, 0])
    model = cp.max(parts[:costs]) + price * cp.max(parts[costs:]) + cp.sum_squares(step) / 2
    best = cp.Problem(cp.Minimize(model)).solve(cp.CLARABEL)
    step.value = -weights @ gradients
    assert model.value == pytest.approx(best, rel=1e-4, abs=1e-4)
