"""The convex design, against published values, cvxpy and the LQR."""

from dataclasses import replace

import control as ct
import cvxpy as cp
import numpy as np
import oracles
import pytest
from generated import both_time_bases, chain, each_kind, feasible, few, paper, seeds
from hypothesis import given
from hypothesis import strategies as st

import control_decentral as cd
from control_decentral.conic import Status

#: The optimum and the free entries of the gain, on which Clarabel, SCS and SDPA agree.
PAPER = {
    2: (13.226762, [0.7263, 1.6831, 1.3556]),
    16: (18.652877, [0.3521, 2.2081, 1.6017]),
    512: (20.941745, [0.2932, 2.3262, 1.9250]),
}


@both_time_bases
@each_kind
@few
@given(seeds, st.booleans())
def test_the_gain_obeys_the_mask_and_the_bound_covers_the_set(discrete, kind, seed, singular):
    case = feasible(seed, discrete, kind, singular=singular)
    oracles.check(case, case.design())


@both_time_bases
@pytest.mark.parametrize("kind", ["none", "box", "polytope", "systems"])
@few
@given(seeds)
def test_the_bound_is_the_optimum_that_cvxpy_finds(discrete, kind, seed):
    case = feasible(seed, discrete, kind)
    assert case.design().cost_bound == pytest.approx(oracles.convex_optimum(case), rel=1e-4)


@pytest.mark.parametrize("method", ["auto", "sgs", "interior"])
@pytest.mark.parametrize("vertices", PAPER)
def test_the_papers_example(method, vertices):
    (optimum, entries), K = (
        PAPER[vertices],
        cd.decentralized_h2(*paper(vertices), settings=cd.Settings(method)),
    )
    assert K.cost_bound == pytest.approx(optimum, rel=1e-4)
    assert K.gain[K.gain != 0] == pytest.approx(entries, abs=5e-3)
    assert K.solution.status is Status.SOLVED and method in ("auto", K.solution.method)
    assert K.solution.objective == pytest.approx(optimum, rel=1e-4)


def test_the_papers_own_algorithm_at_its_own_tolerance():
    K = cd.decentralized_h2(*paper(2), settings=cd.Settings("sweep", tol=1e-3))
    assert K.solution.method == "sweep" and K.certificate.verify()
    assert PAPER[2][0] <= K.cost_bound <= 1.04 * PAPER[2][0]


@both_time_bases
@pytest.mark.parametrize("method", ["auto", "sgs", "interior"])
def test_without_structure_or_uncertainty_it_is_the_lqr(discrete, method):
    case = feasible(7, discrete, "none", states=4)
    sys = ct.ss(case.A, case.B2, np.eye(4), 0, case.dt)
    Q, R, N = case.C.T @ case.C, case.D.T @ case.D, case.C.T @ case.D
    gain, P, _ = ct.lqr(sys, Q, R, N)
    K = cd.decentralized_h2(sys, np.ones(gain.shape), Q=Q, R=R, N=N, settings=cd.Settings(method, 1e-8))
    assert (K.solution is None) == (method == "auto")
    assert K.cost_bound == pytest.approx(np.trace(P), rel=1e-6)
    np.testing.assert_allclose(K.gain, gain, atol=1e-3 * abs(gain).max())


def test_lyapunov_groups_shape_the_matrix_and_what_is_read():
    sys, _, box = paper(2)
    K = cd.decentralized_h2(sys, cd.Structure([[1, 1, 0], [0, 1, 1]], lyapunov_groups=[[0, 1], [2]]), box)
    assert K.cost_bound == pytest.approx(PAPER[2][0], rel=1e-4)
    assert K.gain[1, 1] == 0 and not K.certificate.lyapunov[:2, 2].any()


def test_a_parameter_dependent_proof_tightens_the_bound_of_the_same_gain():
    case = feasible(5, kind="systems", states=3, moves=3)
    common, dependent = case.design(), case.design(lyapunov="parameter-dependent")
    oracles.check(case, dependent)
    assert (dependent.gain == common.gain).all() and dependent.cost_bound < common.cost_bound
    assert dependent.certificate.kind == "parameter-dependent"


def with_outputs(case, rows):
    """The case's vertices as systems, each with its own [C, Dw, D]."""
    n = len(case.A)
    return [
        ct.ss(matrix[:, :n], matrix[:, n:], row[:, :n], row[:, n:], case.dt)
        for matrix, row in zip(case.vertices, rows, strict=True)
    ]


@both_time_bases
@pytest.mark.parametrize("size", ["dense", "cliques"])
def test_outputs_that_vary_are_priced_at_the_costliest_vertex(discrete, size):
    case = (
        feasible(3, discrete, "polytope", moves=3) if size == "dense" else chain(48, discrete, "polytope", 1)
    )
    nominal, (n, w) = np.hstack([case.C, case.Dw, case.D]), case.B1.shape
    rows = nominal * np.random.default_rng(0).uniform(0.5, 1.5, (len(case.vertices), *nominal.shape))
    W, highest, systems = oracles.moments(case), cp.Variable(), with_outputs(case, rows)
    outputs = [(np.hstack([row[:, :n], -row[:, n + w :]]), (row[:, n : n + w] ** 2).sum()) for row in rows]
    limits = [cp.sum(cp.multiply(row.T @ row, W)) + direct <= highest for row, direct in outputs]
    optimum = cp.Problem(cp.Minimize(highest), limits + oracles.inequalities(case, W)).solve(cp.CLARABEL)
    K = cd.decentralized_h2(systems[0], case.mask, systems[1:])
    assert K.cost_bound == pytest.approx(optimum, rel=1e-4)


@both_time_bases
@pytest.mark.parametrize(
    ("size", "signal"),
    [("dense", "state"), ("dense", "control"), ("dense", "output"), ("cliques", "control")],
)
def test_a_limit_on_an_rms_gives_the_optimum_that_cvxpy_finds(discrete, signal, size):
    case = feasible(11, discrete, moves=2) if size == "dense" else chain(48, discrete, "none")
    (m, n), plain = case.mask.shape, case.design()
    name, row, direct = {
        "state": ("x[0]", np.eye(n + m)[0], 0),
        "control": (case.sys.input_labels[-1], np.eye(n + m)[-1], 0),
        "output": ("y[1]", np.r_[case.C[1], -case.D[1]], (case.Dw[1] ** 2).sum()),
    }[signal]
    # Below the plain gain's variance at the nominal plant, no proof of its own can help that gain.
    output = row @ np.vstack([np.eye(n), plain.gain])
    alone = replace(case, C=output[None], D=np.zeros((1, m)), Dw=0 * case.Dw[:1])
    variance = 0.995 * oracles.cost(alone, plain.gain, case.nominal)
    optimum = oracles.convex_optimum(case, lambda W: [row @ W @ row <= variance])
    options = {"requirements": cd.MaxRMS(name, (variance + direct) ** 0.5)}
    if optimum == np.inf:
        with pytest.raises(cd.InfeasibleError, match="MaxRMS"):
            case.design(**options)
    else:
        assert case.design(**options).cost_bound == pytest.approx(optimum, rel=2e-3)


@both_time_bases
def test_a_limit_on_an_rms_holds_on_a_relaxed_box_and_costs_no_less_than_on_its_corners(discrete):
    case = feasible(11, discrete, "relaxed", moves=2)
    alone = replace(case, C=np.eye(1, len(case.A)), D=0 * case.D[:1], Dw=0 * case.Dw[:1])
    variance = 0.99 * oracles.worst_cost(alone, case.design().gain)
    K = case.design(requirements=cd.MaxRMS("x[0]", variance**0.5))
    oracles.check(case, K)
    assert oracles.worst_cost(alone, K.gain) <= variance
    assert K.cost_bound >= oracles.convex_optimum(case, lambda W: [W[0, 0] <= variance]) * (1 - 1e-6)
