"""Boxes and models with more parameters than cells can take."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import control as ct
import numpy as np
import pytest
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

import control_decentral as cd
from control_decentral._base.wrapper import unwrapped
from control_decentral._check import expansion
from control_decentral._check.expansion_cells import ExpansionProof
from control_decentral._check.verify import Verified, verify
from control_decentral._loop.condition import PoleRegion, Variance
from control_decentral._prove.expansion import Expansions
from control_decentral._prove.provers import PROVERS

CONSTANT = {"Q": 1, "R": 1, "lyapunov": "parameter-dependent"}
NODES = 7


@pytest.fixture(autouse=True)
def _no_other_prover():
    provers, PROVERS[:] = list(PROVERS), [Expansions(1, np.inf)]
    yield
    PROVERS[:] = provers


def ring(stiffness, force, dt=0.0):
    """(A, B2) of masses on a ring of springs, each tied to the ground. The numbers may be parameters."""
    A, B2 = np.zeros((2 * NODES, 2 * NODES), object), np.zeros((2 * NODES, NODES), object)
    for i, j in zip(range(0, 2 * NODES, 2), np.roll(range(0, 2 * NODES, 2), 1), strict=True):
        A[i, i + 1], A[i + 1, i + 1], B2[i + 1, i // 2] = 1, -0.2, force[i // 2]
        A[i + 1, i] -= 0.5
        A[np.ix_([i + 1, j + 1], [i, j])] += np.array([[-1, 1], [1, -1]], object) * stiffness[i // 2]
    return (np.eye(len(A)) + dt * A, dt * B2) if dt else (A, B2)


def ring_at(theta, spreads, dt):
    return tuple(np.array(each, float) for each in ring(*np.reshape(1 + spreads * theta, (2, -1)), dt))


def ring_box(spreads, dt):
    A, B2 = ring_at(0, spreads, dt)
    moved = [ring_at(theta, spreads, dt) for theta in np.eye(2 * NODES)]
    box = cd.Box(A=[each - A for each, _ in moved], B2=[each - B2 for _, each in moved])
    return ct.ss(A, B2, np.eye(len(A)), 0, dt), box


def covariance(A, B2, gain, dt):
    closed, noise = A - B2 @ gain, np.eye(len(A))
    return solve_discrete_lyapunov(closed, noise) if dt else solve_continuous_lyapunov(closed, -noise)


def cost(A, B2, gain, dt=0.0):
    W = covariance(A, B2, gain, dt)
    return np.trace(W + gain.T @ gain @ W)


GAIN = np.kron(np.eye(NODES), [[0.3, 1.5]])
EVEN = np.full(2 * NODES, 0.1)
#: Two of the parameters make most of the padding.
UNEVEN = np.r_[0.01 * np.ones(NODES), 0.7, 0.7, 0.01 * np.ones(NODES - 2)]
CORNERS = np.vstack(
    [np.ones(2 * NODES), -np.ones(2 * NODES), np.random.default_rng(0).choice([-1, 1], (12, 2 * NODES))]
)


@pytest.mark.parametrize("dt", [0.0, 0.05])
def test_poles_and_variances_are_proved_or_refuted(dt):
    sys, box = ring_box(EVEN, dt)
    plants = [ring_at(theta, EVEN, dt) for theta in CORNERS]
    poles = np.concatenate([np.linalg.eigvals(A - B2 @ GAIN) for A, B2 in plants])
    poles = np.log(poles) / dt if dt else poles
    rms = max((GAIN @ covariance(*plant, GAIN, dt) @ GAIN.T)[0, 0] for plant in plants) ** 0.5

    def requirements(room):
        decay, damping = -poles.real.max(), (-poles.real / abs(poles)).min()
        found = [cd.DecayRate(decay / room), cd.Damping(damping / room), cd.MaxRMS("u[0]", rms * room)]
        return found + [cd.MaxFrequency(abs(poles).max() * room)] * (not dt)

    report = cd.analyze(sys, GAIN, box, requirements=requirements(1.3), **CONSTANT)
    assert all(each.met for each in unwrapped(report).verdicts)
    worst = max(cost(*plant, GAIN, dt) for plant in plants)
    assert worst <= report.worst_cost * (1 + 1e-9) <= report.cost_bound <= 1.03 * report.worst_cost
    assert pickle.loads(pickle.dumps(report)).certificate.verify()
    broken = cd.analyze(sys, GAIN, box, requirements=requirements(0.99), **CONSTANT)
    assert all(each.met is False for each in unwrapped(broken).verdicts)


def test_the_parameters_that_matter_are_halved_and_no_forgery_passes():
    sys, box = ring_box(UNEVEN, 0.0)
    report = cd.analyze(sys, GAIN, box, requirements=cd.DecayRate(0.05), **CONSTANT)
    assert report.cost_bound <= 1.05 * report.worst_cost
    assert pickle.loads(pickle.dumps(report)).certificate.verify()
    verified = unwrapped(report.certificate)
    proof, poles = verified.proofs
    (tree,) = proof.trees
    assert tree[0] in (NODES, NODES + 1)

    def with_cells(**fields):
        def changed(cell):
            return cell._replace(**{name: change(getattr(cell, name)) for name, change in fields.items()})

        return replace(
            proof, trees=(tuple(node if isinstance(node, int) else changed(node) for node in tree),)
        )

    forgeries = [
        replace(proof, variance=0.999 * proof.variance),
        replace(proof, trees=(tree[:-1],)),
        replace(proof, trees=(tree[-1:],)),
        replace(proof, trees=((0, *tree[1:]),)),
        replace(proof, trees=((2 * NODES, *tree[1:]),)),
        replace(proof, condition=replace(proof.condition, measure=Variance(report.worst_cost))),
        replace(poles, condition=replace(poles.condition, measure=PoleRegion(-1.0, 0.0))),
        with_cells(W=lambda W: 0.95 * W),
        with_cells(units=lambda units: 1.001 * units),
        with_cells(pivots=lambda pivots: -pivots),
        with_cells(pivots=lambda pivots: 1e3 * pivots),
        with_cells(dyads=lambda dyads: dyads._replace(b=0.5 * dyads.b)),
        with_cells(dyads=lambda dyads: dyads._replace(owners=0 * dyads.owners)),
    ]
    assert isinstance(verify(verified.loops, [with_cells()]), Verified)
    assert not any(isinstance(verify(verified.loops, [each]), Verified) for each in forgeries)


def test_a_loose_bound_neither_fails_nor_steers_a_design():
    spreads = np.full(2 * NODES, 0.35)
    sys, box = ring_box(spreads, 0.0)
    K = cd.decentralized_h2(sys, GAIN != 0, box, refine=True, **CONSTANT)
    report = cd.analyze(sys, K, box, **CONSTANT)
    assert 1.05 * report.worst_cost < K.cost_bound < np.inf
    assert f"worst cost found is {report.worst_cost:.6g}"[:-3] in " ".join(str(K.summary()).split())
    worst = report.worst_plant
    assert report.worst_cost < min(cost(worst.A, worst.B, factor * K.gain) for factor in (0.9, 1.1))


@pytest.mark.parametrize("time", [1e-3, 1e4])
def test_a_model_with_reciprocals_and_products_in_awkward_units(time):
    def matrices(stiffness, mass):
        A, B2 = ring([1.0] * NODES, [1.0] * NODES)
        for i in range(NODES):
            A[2 * i + 1, 2 * i] -= stiffness[i]
        inverses = np.array([[each] for one in mass for each in (1, 1 / one)], object)
        return A * inverses, B2 * inverses

    A, B2 = matrices(*([cd.Uncertain(f"{name}{i}", 1, percent=10) for i in range(NODES)] for name in "km"))
    units = 10 ** np.linspace(-3, 3, 2 * NODES)
    inputs = np.c_[np.eye(2 * NODES) / time**0.5, B2 / time] * units[:, None]
    model = cd.ss(A * np.outer(units / time, 1 / units), inputs, np.eye(2 * NODES), 0)
    report = cd.analyze(model, GAIN / units, Q=units**-2, R=1)
    plants = (matrices(*np.reshape(1 + 0.1 * theta, (2, -1))) for theta in CORNERS)
    worst = max(cost(np.array(A, float), np.array(B2, float), GAIN) for A, B2 in plants)
    assert worst <= report.worst_cost * (1 + 1e-7) <= report.cost_bound <= 1.05 * report.worst_cost
    assert isinstance(unwrapped(report.certificate).proofs[0], ExpansionProof)


def test_more_corners_than_a_float_can_count():
    A = np.random.default_rng(0).normal(size=(33, 33)) / 12 - np.eye(33)
    sys, box = ct.ss(A, np.eye(33, 1), np.eye(33), 0), cd.Box.relative(A=0.01)
    report = cd.analyze(sys, np.eye(1, 33), box, **CONSTANT)
    assert report.cost_bound <= 1.01 * report.worst_cost and "2^1089 corners" in report.certificate.guarantee


def test_an_executor_shares_the_parameters_of_a_sparse_loop(monkeypatch):
    sys, box = ring_box(EVEN, 0.0)
    alone = cd.analyze(sys, GAIN, box, **CONSTANT).cost_bound
    monkeypatch.setattr(expansion, "BATCH", 2000)
    monkeypatch.setattr(expansion, "DENSE_ORDER", 0)

    class Pickling(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *call):
            self.tasks += 1
            return super().submit(*pickle.loads(pickle.dumps(call)))

    with Pickling(2) as pool:
        shared = cd.analyze(sys, GAIN, box, executor=pool, **CONSTANT)
    assert pool.tasks > 2 and shared.cost_bound == pytest.approx(alone, rel=1e-9)
