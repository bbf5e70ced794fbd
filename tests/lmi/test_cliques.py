"""The sparse path gives the optimum of the dense one."""

from dataclasses import replace

import numpy as np
import oracles
import pytest
from generated import both_time_bases, chain, each_requirement, feasible, few, seeds
from hypothesis import given
from scipy import sparse

import control_decentral as cd
from control_decentral._base.wrapper import unwrapped
from control_decentral._design import convex
from control_decentral._lmi import program


def on_path(case, cliques, **options):
    """Design with or without cliques, and check the proof in the same kind of matrices."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(convex, "is_worthwhile", lambda *arguments: cliques)
        patch.setattr(program, "DENSE_CHECK", 0)
        patch.setattr("control_decentral._lmi.chordal._saves_work", lambda *arguments: True)
        # Small cliques stay apart, so that even these small plants have entries to share.
        patch.setattr("control_decentral._lmi.cliques.OVERHEAD", 0)
        K = case.design(**options)
    assert sparse.issparse(unwrapped(K.certificate).proofs[0].W) == cliques
    return K


def assert_same(case, requirements=()):
    """A relaxed box must have directions whose pieces have rank one: others split by the path's units."""
    K, dense = (on_path(case, cliques, requirements=requirements) for cliques in (True, False))
    oracles.check(case, K, requirements)
    assert K.cost_bound == pytest.approx(dense.cost_bound, rel=2e-4)


@both_time_bases
@pytest.mark.parametrize("kind", ["none", "box", "relaxed", "systems"])
def test_a_chain(discrete, kind):
    assert_same(chain(16, discrete, kind, moves=3))


@both_time_bases
def test_a_ring_whose_pattern_is_not_chordal_with_overlapping_readers(discrete):
    case = chain(16, discrete)
    case.A[0, -1] = case.A[-1, 0] = 0.3 * (case.dt or 1)
    assert_same(replace(case, mask=case.mask | np.eye(16, k=1, dtype=bool)))


@both_time_bases
@few
@given(seeds)
def test_any_plant(discrete, seed):
    assert_same(feasible(seed, discrete, "systems", moves=2))


@both_time_bases
@each_requirement
@pytest.mark.parametrize("kind", ["box", "relaxed"])
def test_requirements(discrete, limit, kind):
    case = chain(8, discrete, kind, moves=3)
    # Dear control leaves the plain design slow, and cheap control makes it fast.
    case = replace(case, D=case.D * (0.1 if limit is cd.MaxFrequency else 5))
    assert_same(case, [case.requirement(limit)])


def test_a_long_chain_takes_the_sparse_path_unasked():
    case = chain(300, moves=1)
    K = case.design(settings=cd.Settings(memory_limit=1e8))
    assert sparse.issparse(unwrapped(K.certificate).proofs[0].W) and K.certificate.verify()
    oracles.assert_lyapunov(case, K.gain, K.certificate.lyapunov, K.cost_bound)


def test_cliques_that_a_relaxation_fills_in_give_way_to_the_dense_form(monkeypatch):
    """One direction of rank one moves every entry, so the nominal pattern is no guide."""
    case, splits = chain(60, kind="relaxed", moves=1), []
    monkeypatch.setattr("control_decentral._design.convex.is_worthwhile", lambda *_: True)
    moves = np.zeros_like(case.moves)
    moves[0, :, :60] = 0.003
    case, split = replace(case, moves=moves), program.split_over_cliques
    monkeypatch.setattr(
        program, "split_over_cliques", lambda *given: splits.append(split(*given)) or splits[-1]
    )
    K = case.design()
    assert splits == [None]
    oracles.check(case, K)
