"""The tests of positive definiteness, on each of their three routes."""

import numpy as np
import pytest
from generated import seeds
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from control_decentral._check.definite import MANY, definite

ROUTES = {
    "alone": lambda matrix: definite(matrix[None])[0],
    "side by side": lambda matrix: definite(np.array([matrix] * MANY))[-1],
    "sparse": lambda matrix: definite(sparse.csr_array(matrix))[0],
}


@pytest.fixture(params=ROUTES, scope="module")
def passes(request):
    return np.errstate(all="ignore")(ROUTES[request.param])


@given(seeds, st.integers(1, 12), st.sampled_from([-1e-9, 1e-9]))
def test_the_sign_of_a_small_eigenvalue_decides_in_any_units(passes, seed, order, lowest):
    rng = np.random.default_rng(seed)
    vectors = 10 ** rng.uniform(-8, 8, (order, 1)) * np.linalg.qr(rng.normal(size=(order, order)))[0]
    matrix = vectors * np.r_[lowest, rng.uniform(0.1, 1, order - 1)] @ vectors.T
    assert passes((matrix + matrix.T) / 2) == (lowest > 0)


@given(seeds, st.integers(2, 12))
def test_an_exactly_singular_matrix_never_passes(passes, seed, order):
    root = np.random.default_rng(seed).integers(-999, 999, (order, order - 1))
    assert not passes((root @ root.T).astype(float))


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("place", [(0, 0), (2, 0), (2, 2)])
def test_an_entry_that_is_not_finite_never_passes(passes, value, place):
    matrix = np.eye(3)
    matrix[place] = matrix[place[::-1]] = value
    assert not passes(matrix)


@pytest.mark.parametrize("count", [5, 2 * MANY])
def test_each_matrix_of_a_stack_is_judged_alone_and_left_unchanged(count):
    signs = np.where(np.arange(count) % 3, 1.0, -1.0)
    stack = np.array([[[2, 1], [1, sign]] for sign in signs])
    before = stack.copy()
    with np.errstate(all="ignore"):
        assert (definite(stack) == (signs > 0)).all()
    assert (stack == before).all()
