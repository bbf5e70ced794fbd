"""A proof by cells passes only if its cells tile the set, and each holds by more than rounding."""

from dataclasses import replace
from fractions import Fraction
from functools import cache

import control as ct
import numpy as np
import oracles
import pytest
from generated import both_time_bases, described, from_matrices
from sensed import BLOCKS, rig

import control_decentral as cd
from control_decentral._base.numerics import quiet
from control_decentral._base.wrapper import unwrapped
from control_decentral._check import cells
from control_decentral._check.cells import Cell, CellProof
from control_decentral._check.certificate import Certificate
from control_decentral._check.verify import Verified, verify
from control_decentral._design.proofs import Proofs
from control_decentral._loop.condition import cost_condition
from control_decentral._loop.feedback import Feedback
from control_decentral._loop.loops import LoopSet
from control_decentral._spec.requirements import read_requirements


def spring(stiffness=2.5, damper=0.2, discrete=False):
    step = 0.02 if discrete else 1
    A = discrete * np.eye(2) + step * np.array([[0, 1], [-stiffness, -damper]])
    return ct.ss(A, [[0], [step]], np.eye(2), 0, 0.02 * discrete)


@cache
def proved(kind, discrete):
    """A lightly damped loop that no single cell proves."""
    step, sys = 0.02 if discrete else 1, spring(discrete=discrete)
    uncertainty = {
        "box": cd.Box(A=step * np.array([[[0, 0], [2, 0]], [[0, 0], [0, 0.05]]])),
        "list": [spring(*each, discrete) for each in [(0.5, 0.2), (4.5, 0.15), (2.5, 0.25)]],
        "curved": cd.Parameters(
            lambda p: spring(2.5 + 2 * np.sin(p), 0.2 + p * p / 50, discrete), {"p": (-2, 2)}
        ),
    }[kind]
    report = cd.analyze(sys, [[0, 0]], uncertainty, Q=1, R=1, lyapunov="parameter-dependent")
    return unwrapped(report.certificate)


@pytest.fixture(
    scope="module", params=[(kind, dt) for kind in ("box", "list", "curved") for dt in (False, True)], ids=str
)
def record(request):
    return proved(*request.param)


def passes(loops, proof):
    with quiet():
        return isinstance(verify(loops, [proof]), Verified)


def largest_tree(record):
    """Return the longest tree, and a function that checks the proof with another in its place."""
    (proof,) = record.proofs
    index = int(np.argmax([len(tree) for tree in proof.trees]))

    def passes_with(*tree):
        return passes(
            record.loops, replace(proof, trees=(*proof.trees[:index], tree, *proof.trees[index + 1 :]))
        )

    assert len(proof.trees[index]) > 1 and passes_with(*proof.trees[index])
    return proof.trees[index], passes_with


def some_cells(tree):
    places = [place for place, node in enumerate(tree) if isinstance(node, Cell)]
    return places[0], places[len(places) // 2], places[-1]


def test_a_missing_cell_fails(record):
    tree, passes_with = largest_tree(record)
    assert not any(passes_with(*tree[:k], *tree[k + 1 :]) for k in some_cells(tree))
    assert not passes_with() and not passes_with(*tree[1:])


def test_a_cell_too_many_fails(record):
    tree, passes_with = largest_tree(record)
    assert not any(passes_with(*tree[: k + 1], *tree[k:]) for k in some_cells(tree))
    assert not passes_with(*tree, tree[0])


def test_a_cells_matrices_do_not_prove_the_whole(record):
    tree, passes_with = largest_tree(record)
    assert not any(passes_with(tree[k]) for k in some_cells(tree))


def test_a_wrong_edge_fails(record):
    tree, passes_with = largest_tree(record)
    factor, first, last = tree[0]
    malformed = [(factor, last, first), (factor, first, first), (-1, 0, 1), (9, 0, 1), (factor, 0, 9)]
    assert not any(passes_with(edge, *tree[1:]) for edge in malformed)


@both_time_bases
@pytest.mark.parametrize(
    ("kind", "edges"), [("box", [(0, 0, 1), (1, 0, 1)]), ("list", [(0, 0, 1), (0, 0, 2), (0, 1, 2)])]
)
def test_halving_along_another_edge_fails(discrete, kind, edges):
    tree, passes_with = largest_tree(proved(kind, discrete))
    assert [passes_with(edge, *tree[1:]) for edge in edges] == [edge == tree[0] for edge in edges]


def test_a_piece_missing_or_too_many_fails(record):
    (proof,) = record.proofs
    for trees in (proof.trees[:-1], proof.trees[1:], (*proof.trees, proof.trees[-1])):
        assert not passes(record.loops, replace(proof, trees=trees))


def skewed(W):
    return W + 1e-9 * np.triu(W, 1)


def last_halved(W):
    return np.concatenate([W[:-1], W[-1:] / 2])


@pytest.mark.parametrize(
    "change",
    [
        np.negative,
        np.zeros_like,
        skewed,
        last_halved,
        lambda W: W * np.nan,
        lambda W: W + np.inf,
        lambda W: W[1:],
    ],
)
def test_an_altered_matrix_fails(record, change):
    tree, passes_with = largest_tree(record)
    for k in some_cells(tree)[::2]:
        assert not passes_with(*tree[:k], tree[k]._replace(W=change(tree[k].W)), *tree[k + 1 :])


def test_the_matrices_of_the_dual_loop_fail(record):
    tree, passes_with = largest_tree(record)
    k = some_cells(tree)[0]
    assert not passes_with(*tree[:k], tree[k]._replace(transposed=not tree[k].transposed), *tree[k + 1 :])


def test_a_lower_bound_fails(record):
    assert not Certificate(replace(record, bound=record.bound * (1 - 1e-9))).verify()


@both_time_bases
def test_the_slack_of_a_patch_counts(discrete):
    record = proved("curved", discrete)
    plants = record.loops.plants
    wider = tuple(replace(each, slack={"A": np.full((2, 2), 0.02)}) for each in plants.patches)
    assert not passes(LoopSet(replace(plants, patches=wider), record.controller), record.proofs[0])


@both_time_bases
@pytest.mark.parametrize("kind", ["systems", "scenarios"])
def test_batched_single_and_sparse_products_agree(monkeypatch, discrete, kind):
    monkeypatch.setattr(Proofs, "by_frequency", False)
    case = rig(1, discrete, kind, [*BLOCKS][:6], noisy=discrete, through=True)
    requirements = [cd.Damping(0.1), cd.HinfBound(9), cd.Margins(3, 20), cd.MaxRMS("u1", 3)]
    record = unwrapped(case.analyze(case.controller(1), requirements=requirements).certificate)
    assert len(record.proofs) == 5 and all(isinstance(each, CellProof) for each in record.proofs)
    louder = record.controller._replace(D=-3 * record.controller.D)
    monkeypatch.setattr(cells, "BATCHED_ORDER", 0)
    for as_sparse in (False, True):
        monkeypatch.setattr(cells, "holds_sparse", lambda loops, answer=as_sparse: answer)
        assert verify(record.loops, record.proofs).bound == pytest.approx(record.bound, rel=1e-12)
        assert not any(passes(LoopSet(record.loops.plants, louder), each) for each in record.proofs)


@both_time_bases
def test_each_scenario_needs_its_own_matrix(discrete):
    case = rig(1, discrete, "scenarios", spread=0.5)
    record = unwrapped(case.analyze(case.controller()).certificate)
    (proof,) = record.proofs
    assert len(proof.trees) == 4
    for trees in (proof.trees[:3], proof.trees[::-1], (*proof.trees[:3], proof.trees[0])):
        assert not passes(record.loops, replace(proof, trees=trees))


def test_a_limited_variance_is_no_bound_on_the_cost():
    case = rig(1, kind="none")
    record = unwrapped(case.analyze(case.controller(), requirements=cd.MaxRMS("u1", 9)).certificate)
    assert Certificate(record).verify()
    assert not Certificate(replace(record, proofs=record.proofs[::-1])).verify()


@both_time_bases
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("gain", [0.0, 1e9 / 3])
def test_the_smallest_accepted_matrix_holds_in_rational_arithmetic(discrete, transposed, gain):
    # With the large gain, A and B2 K cancel to nine digits.
    vertices = [
        ct.ss(discrete - pole + 0.7 * gain, [[0.9, 0.7]], 1.1, 0, int(discrete)) for pole in (0.3, 0.6)
    ]
    plants = described(vertices[0], [[1]], vertices).task.plants
    loops = LoopSet(plants, Feedback.static(np.array([[gain]])))

    def check(W):
        tree = (Cell(np.full((2, 1, 1), W), transposed),)
        return verify(loops, [CellProof(cost_condition(discrete), (tree,))])

    low, high = 1.0, 4.0
    for _ in range(54):
        middle = (low + high) / 2
        low, high = (low, middle) if isinstance(check(middle), Verified) else (middle, high)
    a = Fraction(vertices[0].A.item()) - Fraction(0.7) * Fraction(gain)
    into, out = (Fraction(each) ** 2 for each in (0.9, 1.1)[:: -1 if transposed else 1])
    least = into / (1 - a * a if discrete else -2 * a)
    assert least < Fraction(low) and high < least * (1 + 1e-4)
    assert out * Fraction(high) <= Fraction(check(high).bound)


@both_time_bases
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("limit", [cd.DecayRate, cd.Damping, cd.MaxFrequency])
def test_a_normal_loop_has_a_proof_exactly_if_its_poles_are_in_the_region(discrete, transposed, limit):
    pole = np.exp(1e-3 * (-3 + 4j)) if discrete else -3 + 4j
    case = from_matrices(
        [[pole.real, pole.imag], [-pole.imag, pole.real]], [[1], [0]], [[1, 1]], dt=1e-3 * discrete
    )
    verdicts, edge = [], {cd.DecayRate: 3, cd.Damping: 0.6, cd.MaxFrequency: 5}[limit]
    for requirement in (limit(0.99 * edge), limit(1.01 * edge)):
        (goal,) = read_requirements(requirement, case.problem())
        tree = (Cell(np.eye(2 * len(goal.condition.region.M))[None], transposed),)
        verdicts.append(passes(case.loops(), CellProof(goal.condition, (tree,))))
        assert verdicts[-1] == oracles.meets(case, case.known, requirement)
    assert sorted(verdicts) == [False, True]
