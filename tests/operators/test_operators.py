import numpy as np
import pylops
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov
from scipy.sparse.linalg import aslinearoperator

from control_decentral.conic import ConicProblem, Constraint, PSDCone, Settings, solve
from control_decentral.operators import SparsitySelector, VertexLyapunov
from control_decentral.operators._columns import WithColumn
from control_decentral.operators._packing import Packing, batches_by_size
from control_decentral.operators._restricted import RestrictedLyapunov
from control_decentral.operators._selector import Embedding
from control_decentral.operators._terms import Terms

plants = st.tuples(
    st.integers(0, 10_000), st.integers(1, 3), st.integers(1, 4), st.integers(0, 3), st.booleans()
)


def symmetric(rng, *shape):
    matrices = rng.standard_normal((*shape, shape[-1]))
    return matrices + matrices.mT


def family(seed, vertices, n, m, discrete):
    """Return one operator of each kind, and their compositions."""
    rng, p = np.random.default_rng(seed), n + m
    L = VertexLyapunov(rng.standard_normal((vertices, n, n)), rng.standard_normal((vertices, n, m)), discrete)
    S = SparsitySelector((symmetric(rng, p) > 0) | np.diag(np.arange(p) == 0))
    batches = batches_by_size(rng.integers(0, 3, p))
    grouped = Packing.of_blocks(p, batches)
    # Two terms, which leave the last row and column of W unread.
    factors = rng.standard_normal((2, 2, vertices, n + 1, p + 1)) * (np.arange(p + 1) < p)
    terms = Terms([tuple(term) for term in factors])
    padded = Packing.of_blocks(p + 1, [*batches, np.array([[p]])])
    return {
        "vertices": L,
        "restricted": L @ S.H,
        "grouped": L @ Embedding(grouped),
        "terms": RestrictedLyapunov(terms, padded),
        "column": WithColumn(terms, padded, padded.size - 1, symmetric(rng, n + 1)),
        "selector": S,
        "embedding": S.H,
        "projector": S.H @ S,
        "normal": -2.0 * (L @ S.H).H @ L @ Embedding(grouped),
        "stack": pylops.VStack([L, S, Embedding(grouped).H]),
    }


@given(plant=plants)
def test_adjoints_and_batched_products(plant):
    rng = np.random.default_rng(plant[0])
    for name, operator in family(*plant).items():
        X, Y = (rng.standard_normal((size, 2)) for size in operator.shape[::-1])
        forward = np.column_stack([operator.matvec(x) for x in X.T])
        backward = np.column_stack([operator.rmatvec(y) for y in Y.T])
        np.testing.assert_allclose(Y.T @ forward, backward.T @ X, atol=1e-9, err_msg=name)
        np.testing.assert_allclose(operator.matmat(X), forward, atol=1e-9, err_msg=name)
        np.testing.assert_allclose(operator.matvec(X[:, :1]), forward[:, :1], atol=1e-9, err_msg=name)
        np.testing.assert_allclose(operator.rmatvec(Y[:, :1]), backward[:, :1], atol=1e-9, err_msg=name)
        np.testing.assert_allclose(aslinearoperator(operator) @ X, forward, atol=1e-9, err_msg=name)
        np.testing.assert_allclose(operator.H.matmat(Y), backward, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("share", [0, 2])
@given(plant=plants)
def test_blockwise_products_equal_the_composition(share, plant):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("control_decentral.operators._restricted.BLOCKWISE_ORDER", 1)
        patch.setattr("control_decentral.operators._blockwise.SPARSE_SHARE", share)
        operators = family(*plant)
    assert operators["terms"]._blockwise
    for G in map(operators.get, ["restricted", "grouped", "terms"]):
        x, y = (np.random.default_rng(plant[0]).standard_normal(size) for size in G.shape[::-1])
        np.testing.assert_allclose(G.matvec(x), G.matmat(x[:, None])[:, 0], atol=1e-9)
        np.testing.assert_allclose(G.rmatvec(y), G.rmatmat(y[:, None])[:, 0], atol=1e-9)


@pytest.mark.parametrize("batch", [1, 10**6])
@pytest.mark.parametrize("name", ["vertices", "restricted", "grouped", "terms", "column"])
@settings(max_examples=12)
@given(plant=plants)
def test_weighted_gram_matches_probing(name, batch, plant):
    operator = family(*plant)[name]
    M, d = symmetric(np.random.default_rng(plant[0]), *operator.dimsd[:2]), operator.shape[1]
    images = np.array([operator.matvec(x).reshape(operator.dimsd) for x in np.eye(d)])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("control_decentral.operators._gram.CACHE_BATCH", batch)
        patch.setattr("control_decentral.operators._gram.VERTEX_BATCH", batch)
        gram = operator.weighted_gram(M)
    np.testing.assert_allclose(gram, images.reshape(d, -1) @ (M @ images @ M).reshape(d, -1).T, atol=1e-9)


@given(plant=plants)
def test_vertex_lyapunov_is_its_formula(plant):
    seed, vertices, n, m, discrete = plant
    rng = np.random.default_rng(seed)
    A, B2, W = rng.standard_normal((vertices, n, n)), rng.standard_normal((n, m)), symmetric(rng, n + m)
    F, V = np.array([np.hstack([vertex, -B2]) for vertex in A]), np.eye(n, n + m)
    expected = V @ W @ V.T - F @ W @ F.mT if discrete else -(F @ W @ V.T + V @ W @ F.mT)
    np.testing.assert_allclose(VertexLyapunov(A, B2, discrete) @ W, expected, atol=1e-12)


@pytest.mark.parametrize(
    "form", [np.array, sparse.csr_matrix, sparse.coo_array, sparse.lil_array, sparse.dok_array]
)
def test_selector_picks_the_upper_entries(form):
    S = SparsitySelector(form(np.array([[1, 0, 1], [0, 0, 0], [1, 0, 1]])))
    np.testing.assert_allclose(S.matvec(np.arange(9)), [0, 4 * 2**0.5, 8])
    np.testing.assert_allclose((S @ S.H).todense(), np.eye(3))
    assert pylops.utils.dottest(S, rtol=1e-9, atol=1e-12)


def test_a_column_adds_a_multiple_of_its_matrix():
    rng, indices = np.random.default_rng(0), np.array([[0, 3], [4, 1]])
    S, x = Packing.of_blocks(6, [indices, np.array([[2], [5]])]), rng.standard_normal(8)
    terms = Terms([tuple(rng.standard_normal((2, 5, 6)) * (np.arange(6) < 5))])
    G = RestrictedLyapunov(terms, S)
    np.testing.assert_allclose(WithColumn(terms, S, 7, np.eye(5)) @ x, G @ x + x[7] * np.eye(5))


@pytest.mark.parametrize("method", ["sgs", "interior"])
@pytest.mark.parametrize("discrete", [False, True])
def test_the_structured_route_solves_a_lyapunov_equation(method, discrete):
    n = 16
    A = 0.1 * np.random.default_rng(0).standard_normal((n, n)) - 0.5 * np.eye(n) * (2 - discrete)
    S = SparsitySelector(np.ones((n, n)))
    constraints = [
        Constraint(VertexLyapunov(A, np.zeros((n, 0)), discrete) @ S.H, PSDCone(n), -np.eye(n)),
        Constraint(S.H, PSDCone(n)),
    ]
    problem = ConicProblem(S @ np.eye(n), constraints)
    gramian = solve_discrete_lyapunov(A, np.eye(n)) if discrete else solve_continuous_lyapunov(A, -np.eye(n))
    np.testing.assert_allclose(S.H @ solve(problem, Settings(method)).x, gramian, atol=1e-3)
    with pytest.raises(ValueError, match=r"136 unknowns.*memory_limit"):
        solve(problem, Settings(method, memory_limit=3e5))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: VertexLyapunov(np.ones((2, 3)), np.ones((2, 1))), ValueError, "A must.*square"),
        (lambda: VertexLyapunov([[1], [1, 2]], [[1]]), ValueError, "A must.*rectangular"),
        (lambda: VertexLyapunov([[1j]], [[1]]), TypeError, "A must.*real"),
        (lambda: VertexLyapunov([[1]], [[np.nan]]), ValueError, "B2 must.*finite"),
        (lambda: VertexLyapunov([[1]], [1]), ValueError, "B2 must.*matrix"),
        (lambda: VertexLyapunov(np.eye(2), np.ones((3, 1))), ValueError, "B2 must be shaped"),
        (lambda: VertexLyapunov([[1]], [[1]], "no"), TypeError, "discrete"),
        (lambda: SparsitySelector([1, 0]), ValueError, "pattern.*square"),
        (lambda: SparsitySelector([[1, 1], [0, 1]]), ValueError, "pattern.*symmetric"),
        (lambda: SparsitySelector([[0.5]]), ValueError, "pattern.*0 and 1"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()
