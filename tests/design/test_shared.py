"""Equal blocks in the convex design, against cvxpy."""

from dataclasses import replace

import control as ct
import cvxpy as cp
import numpy as np
import oracles
import pylops
import pytest
import scipy.linalg
from generated import both_time_bases, from_matrices

import control_decentral as cd
from control_decentral._lmi import program

LINKED = np.array([[0, 0], [0.3, 0]])


def platoon(nodes, discrete=False, kind="box"):
    """Unequal second-order nodes on a line, each with a control that reads its own two states."""
    rng, step = np.random.default_rng(nodes), 0.2 if discrete else 1
    own = scipy.linalg.block_diag(*([[0, 1], [a, -0.2]] for a in rng.uniform(-0.5, 0.5, nodes)))
    links, identity = np.kron(np.eye(nodes, k=1) + np.eye(nodes, k=-1), LINKED), np.eye(2 * nodes)
    B2, mask = np.kron(np.diag(rng.uniform(0.7, 1.4, nodes)), [[0], [1]]), np.kron(np.eye(nodes), [[1, 1]])
    A = discrete * identity + step * (own + links)
    case = from_matrices(A, step * B2, mask, B1=step * identity, dt=step * discrete)
    moves = np.zeros((2, *case.nominal.shape))
    moves[0, :, : 2 * nodes], moves[1, :, -nodes:] = 0.3 * step * links, 0.1 * step * B2
    return replace(case, kind=kind, moves=moves)


def shared(nodes):
    return cd.Structure.blocks(states=[2] * nodes, inputs=[1] * nodes, shared=True)


def design(case, structure=None, **options):
    return cd.decentralized_h2(case.sys, structure or shared(len(case.mask)), case.uncertainty, **options)


def optimum(case, kinds=None, limit=lambda W: []):
    """The least cost if the nodes of one kind have one block of W."""
    (m, n), W = case.mask.shape, 0
    blocks = [cp.Variable((3, 3), PSD=True) for _ in range(m)]
    for node, kind in enumerate(kinds or [0] * m):
        place = np.eye(n + m)[:, [2 * node, 2 * node + 1, n + node]]
        W = W + place @ blocks[kind] @ place.T
    return oracles.least_cost(case, W, limit(W))


def assert_one_gain(K):
    assert np.array_equal(K.gain, np.kron(np.eye(len(K.gain)), K.gain[0, :2]))


@both_time_bases
@pytest.mark.parametrize("method", ["auto", "sgs", "interior"])
def test_the_bound_is_the_optimum_with_one_block(discrete, method):
    case = platoon(4, discrete)
    K = design(case, settings=cd.Settings(method))
    assert_one_gain(K)
    oracles.check(case, K)
    assert K.cost_bound == pytest.approx(optimum(case), rel=1e-4)
    assert K.cost_bound > 1.02 * case.design().cost_bound


def test_the_papers_algorithm():
    case = replace(platoon(2), kind="none", moves=platoon(2).moves[:0])
    K = design(case, settings=cd.Settings("sweep", tol=1e-4))
    assert_one_gain(K)
    assert K.solution.method == "sweep" and K.cost_bound == pytest.approx(optimum(case), rel=1e-2)


@both_time_bases
@pytest.mark.parametrize("kind", ["box", "relaxed"])
def test_cliques_agree_with_the_dense_form(discrete, kind, monkeypatch):
    case = platoon(12, discrete, kind)
    splits, split = [], program.split_over_cliques
    monkeypatch.setattr(
        program, "split_over_cliques", lambda *given: splits.append(split(*given)) or splits[-1]
    )
    monkeypatch.setattr("control_decentral._lmi.chordal._saves_work", lambda *_: True)
    monkeypatch.setattr("control_decentral._design.convex.is_worthwhile", lambda *_: True)
    K, count = design(case), len(splits)
    monkeypatch.setattr("control_decentral._design.convex.is_worthwhile", lambda *_: False)
    dense = design(case)
    assert len(splits) == count > 0 and None not in splits
    assert_one_gain(K)
    oracles.check(case, K)
    assert K.cost_bound == pytest.approx(dense.cost_bound, rel=1e-3)


def test_a_requirement_shares_the_block():
    case, n = platoon(3), 6

    def decay(W):
        products = [np.hstack([A + np.eye(n), -B2]) @ W[:, :n] for A, _, B2 in map(case.split, case.vertices)]
        return [Y + Y.T << 0 for Y in products]

    K = design(case, requirements=[cd.DecayRate(1.0)])
    assert_one_gain(K)
    oracles.check(case, K, [cd.DecayRate(1.0)])
    assert design(case).cost_bound < K.cost_bound == pytest.approx(optimum(case, limit=decay), rel=1e-3)


def test_the_open_problem_has_one_block_and_takes_constraints_on_any():
    case = platoon(3)
    problem = cd.design_problem(case.sys, shared(3), case.uncertainty)
    assert len(problem.cost) == 6
    last = pylops.MatrixMult(np.eye(1, 81, 80)) @ problem.moments
    variance = cd.conic.Constraint(-last, cd.conic.NonnegativeCone(1), [12.0])
    problem.constraints.append(variance)
    K = problem.controller(cd.conic.solve(problem, cd.Settings(tol=1e-9)))
    assert_one_gain(K)
    assert K.cost_bound == pytest.approx(optimum(case, limit=lambda W: [W[-1, -1] <= 12]), rel=1e-4)


def test_ties_are_recognized_in_any_order_and_for_some_nodes_only():
    case, order = platoon(5), np.random.default_rng(0).permutation(10)
    ties = scipy.linalg.block_diag([7, 3], [20, 21], [7, 3], [0, 0], [20, 21])
    other = case.transformed(np.eye(10)[order], np.eye(5)[::-1])
    K = design(other, cd.Structure(other.mask, ties=ties[::-1][:, order]))
    gain = K.gain[::-1][:, np.argsort(order)]
    assert (gain[0, :2] == gain[2, 4:6]).all() and (gain[1, 2:4] == gain[4, 8:]).all()
    assert K.cost_bound == pytest.approx(optimum(case, [0, 1, 0, 2, 1]), rel=1e-4)


def test_sensors_with_gains_of_their_own_are_tied_as_they_measure():
    case, gains = platoon(3), np.array([1, 1, -1e3, 0.01, 3, -7])
    other = case.transformed(np.diag(1 / gains), np.eye(3))
    G = other.sys
    sys = ct.ss(G.A, G.B, np.vstack([G.C, np.diag(gains)]), np.vstack([G.D, np.zeros((6, 9))]))
    K = cd.decentralized_h2(sys, shared(3), other.uncertainty, nmeas=6)
    assert_one_gain(K)
    assert K.cost_bound == pytest.approx(optimum(case), rel=1e-4)


@pytest.mark.parametrize(
    "ties",
    [
        ([1, 0], [1, 0], [0, 0]),
        ([1, 1], [0, 0], [0, 0]),
        ([1, 1], [1, 1], [1, 1]),
        ([1, 2], [1, 3], [2, 3]),
        ([1, 2], [1, 2], [1, 0]),
    ],
)
def test_other_ties_point_to_refinement(ties):
    case = platoon(3)
    with pytest.raises(ValueError, match=r"only whole blocks.*refine=True"):
        design(case, cd.Structure(case.mask, ties=scipy.linalg.block_diag(*ties)))


def test_blocks_that_no_one_gain_serves_are_refused_with_the_ties_named():
    sys = ct.ss(np.eye(2), np.diag([1, -1]), np.eye(2), 0)
    with pytest.raises(cd.InfeasibleError, match="remove the ties"):
        cd.decentralized_h2(sys, cd.Structure(np.eye(2), ties=np.eye(2, dtype=int)), Q=1, R=1)
