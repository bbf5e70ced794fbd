"""Sketches, dense Gramians of sparse loops, and the check of large cells."""

from dataclasses import replace

import control as ct
import networks
import numpy as np
import pytest
from scipy import linalg, sparse

import control_decentral as cd
from control_decentral._base import squaring
from control_decentral._base.wrapper import unwrapped
from control_decentral._check.cells import Cell, CellInequality, leaves
from control_decentral._check.checking import Checking
from control_decentral._check.ledger import Ledger
from control_decentral._check.verify import Verified, verify
from control_decentral._loop.feedback import Loop
from control_decentral._measure.exact import exact_cost
from control_decentral._measure.sketch import sketch_for


def loop_of(nodes, dt=0.0, noises=None, damping=2.0):
    A, B2, _ = networks.pendulums(nodes)
    X = (dt or 1) * (A - B2 @ np.kron(np.eye(nodes), [[2, damping]]))
    B = np.eye(2 * nodes) if noises is None else np.random.default_rng(0).normal(size=(2 * nodes, noises))
    return Loop(X, B, np.eye(2 * nodes)[::2], np.zeros((nodes, B.shape[1]))).map(sparse.csr_array)


def true_cost(loop, discrete):
    return networks.variance(loop.X + discrete * sparse.eye_array(loop.X.shape[0]), loop.B, loop.C, discrete)


@pytest.mark.parametrize("dt", [0, 0.05])
@pytest.mark.parametrize("noises, error", [(2, 1e-4), (None, 0.02)])
def test_a_sketch_is_near_the_cost(dt, noises, error):
    loop = loop_of(60, dt, noises)
    response = sketch_for(loop, np.ones(120), bool(dt))(loop)
    assert response.cost == pytest.approx(true_cost(loop, bool(dt)), rel=error)


@pytest.mark.parametrize("dt, shift", [(0, 0), (0, 0.3), (0.05, 0), (0.05, 0.02)])
def test_the_slopes_of_a_sketch_are_those_of_its_values(dt, shift):
    loop, rng, n = loop_of(30, dt, damping=0.7), np.random.default_rng(1), 60
    sketch = replace(sketch_for(loop, np.ones(n), bool(dt), 8), shift=shift)
    response = sketch(loop)
    plan = response.factors.plan
    assert plan.merging < sketch.steps and any(pivot.imag for pivot in plan.cycles[0])
    left, right = (rng.normal(size=(3, size)) for size in response.shape)
    slopes = response.slopes(sparse.csr_array(left), sparse.csr_array(right))
    for row, column, slope in zip(left, right, slopes, strict=True):
        change = np.outer(row, column)
        blocks = change[:n, :n], change[:n, n:], change[n:, :n], change[n:, n:]
        ends = [
            Loop(*(sparse.csr_array(a + step * b) for a, b in zip(loop, blocks, strict=True)))
            for step in (-1e-7, 1e-7)
        ]
        low, high = (np.log(replace(sketch, plan=plan)(each).cost) for each in ends)
        assert slope == pytest.approx((high - low) / 2e-7, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("pole", [0.0, 1e-3, 5.0])
def test_a_mode_that_noise_and_outputs_miss_is_still_unstable(pole):
    X, B, C, D = loop_of(200)
    X = sparse.block_diag([X, [[pole]]], "csr")
    loop = Loop(X, sparse.vstack([B, 0 * B[:1]]), sparse.hstack([C, 0 * C[:, :1]]), D).map(sparse.csr_array)
    assert sketch_for(loop, np.ones(401), False)(loop) is None
    assert exact_cost(loop, False) == np.inf


@pytest.mark.parametrize("curvature", [0.0, 1.0])
@pytest.mark.parametrize("dtype, error", [(np.float32, 1e-4), (float, 1e-11)])
def test_a_gramian_in_tiles_and_with_sparse_steps(monkeypatch, curvature, dtype, error):
    monkeypatch.setattr(squaring, "TILE", 32)
    monkeypatch.setattr(squaring, "STATES_A_STEP", 25)
    X, B, _, _ = loop_of(45, 0.05 * curvature, noises=3)
    extra = np.full(90, 0.1)
    W = squaring.gramian(X, curvature, B, extra, (0.0, 1e-12 * extra), dtype)
    X, noise = X.toarray(), (B @ B.T).toarray() + np.diag(extra)
    if curvature:
        expected = linalg.solve_discrete_lyapunov(X + np.eye(90), noise)
    else:
        expected = linalg.solve_continuous_lyapunov(X, -noise)
    assert W.dtype == dtype and np.array_equal(W, W.T)
    assert abs(W - expected).max() <= error * abs(expected).max()


def test_the_exact_cost_of_a_stiff_large_loop():
    L = 1e4 * sum(networks.laplacian(750)) + 0.01 * np.eye(750)
    loop = Loop(-L, np.eye(750), np.eye(750), np.zeros((750, 750))).map(sparse.csr_array)
    assert exact_cost(loop, False) == pytest.approx((0.5 / np.linalg.eigvalsh(L)).sum(), rel=1e-8)


@pytest.fixture(scope="module", params=[0, 0.05])
def verified(request):
    plant, directions = networks.rooms(200, request.param)
    box = cd.Box(A=[0.2 * each for each in directions])
    report = cd.analyze(plant, np.eye(200), box, Q=1, R=1, lyapunov="parameter-dependent")
    return unwrapped(report.certificate)


def test_the_check_in_place_agrees_with_the_dense_one(verified):
    """Both turn from passing to failing at the same allowance for rounding, and at the same matrices."""
    (proof,), (piece,) = verified.proofs, verified.loops.pieces
    ((cell,),), discrete = proof.trees, verified.loops.discrete
    assert cell.W.dtype == np.float32
    nets = [piece.net(as_sparse).centred(proof.condition, discrete) for as_sparse in (True, False)]

    def verdicts(factor, caution):
        cells = (
            CellInequality(net, proof.condition, Cell(factor * cell.W, cell.transposed), discrete)
            for net in nets
        )
        lean, dense = ([each.holds(range(k, k + 1), caution) for k in (0, 1, 4)] for each in cells)
        assert lean == dense
        return all(lean)

    assert {verdicts(factor, 1.0) for factor in (1.0, 0.995, 0.99, 0.9)} == {True, False}
    assert {verdicts(1.0, caution) for caution in np.geomspace(1e8, 1e11, 10)} == {True, False}


def test_a_ledger_vouches_only_for_what_it_has_checked(verified):
    loops, (proof,), ledger = verified.loops, verified.proofs, Ledger()
    (inequality,), ((cell,),) = leaves(loops, proof), proof.trees
    assert inequality not in ledger
    assert ledger.first_failure(inequality, None, lambda *_: None) is None
    steps = []
    outcome = verify(loops, [proof], Checking(None, lambda *step: steps.append(step), ledger))
    assert outcome.bound == verified.bound and not steps
    W = cell.W.copy()
    W[2, 7, 7] *= 0.5
    forged = replace(proof, trees=((Cell(W, cell.transposed),),))
    assert ledger.first_failure(leaves(loops, forged)[0], None, lambda *_: None) is not None
    assert not isinstance(verify(loops, [forged], Checking(ledger=ledger)), Verified)
    weaker = type(loops)(loops.plants, loops.controller._replace(D=0.5 * loops.controller.D))
    assert not isinstance(verify(weaker, [proof], Checking(ledger=ledger)), Verified)


def test_a_loop_that_is_too_stiff_for_single_precision():
    plant, directions = networks.rooms(320, 0, conduction=1e6)
    report = cd.analyze(
        plant, 0.01 * np.eye(320), cd.Box(A=directions), Q=1, R=1, lyapunov="parameter-dependent"
    )
    worst = max(
        networks.gain_cost(A, plant.B, 0.01 * np.eye(320)) for A in networks.corners(plant.A, directions)
    )
    assert worst <= report.cost_bound <= 1.05 * worst


def test_an_unstable_corner_of_a_large_set_is_found():
    A, B2, directions = networks.pendulums(200)
    directions[0][1, 0] += 6
    gain, plant = np.kron(np.eye(200), [[2, 2]]), ct.ss(A, B2, np.eye(1, 400), 0)
    report = cd.analyze(plant, gain, cd.Box(A=directions), Q=1, R=1, lyapunov="parameter-dependent")
    assert report.stable is False and report.nominal_cost < np.inf
    assert np.linalg.eigvals(report.worst_plant.A - B2 @ gain).real.max() > 0
