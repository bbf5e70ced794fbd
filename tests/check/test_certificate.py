"""No false claim passes the check."""

from dataclasses import replace
from fractions import Fraction
from functools import cache

import control as ct
import numpy as np
import oracles
import pytest
from generated import both_time_bases, chain, each_requirement, feasible, from_matrices
from scipy import sparse

import control_decentral as cd
from control_decentral._base.wrapper import unwrapped
from control_decentral._call.run import running
from control_decentral._check.certificate import Certificate
from control_decentral._check.proof import Dependence, Proof, Relaxation
from control_decentral._check.verify import Verified, verify
from control_decentral._loop.condition import cost_condition
from control_decentral._loop.feedback import Feedback
from control_decentral._loop.loops import LoopSet
from control_decentral._prove.common import CommonSearch
from control_decentral._spec.requirements import read_requirements

#: For each way to prove a cost without cells: the kind of set and the kind of certificate.
FORMS = {
    "lone": ("none", "vertices"),
    "box": ("box", "vertices"),
    "listed": ("systems", "vertices"),
    "sparse": ("box", "vertices"),
    "relaxed": ("relaxed", "relaxation"),
    "dependent box": ("box", "parameter-dependent"),
    "dependent list": ("systems", "parameter-dependent"),
}


def proof_of(certificate):
    return unwrapped(certificate).proofs[0]


def plants_of(certificate):
    return unwrapped(certificate).loops.plants


def altered(certificate, plants=None, controller=None, **fields):
    record = unwrapped(certificate)
    loops = LoopSet(plants or record.loops.plants, controller or record.controller)
    return Certificate(replace(record, loops=loops, **fields))


def with_proof(certificate, **fields):
    """Change the cost's proof, and claim no bound, so that only the inequalities can fail."""
    return altered(certificate, proofs=(replace(proof_of(certificate), **fields),), bound=np.inf)


def with_larger(certificate, *names):
    """Make some blocks of every plant a little larger."""
    plants = plants_of(certificate)
    nominal = plants.nominal._replace(**{name: 1.001 * getattr(plants.nominal, name) for name in names})
    if stacks := getattr(plants, "stacks", None):
        plants = replace(
            plants, stacks=stacks | {name: 1.001 * stacks[name] for name in {*names} & {*stacks}}
        )
    return altered(certificate, replace(plants, nominal=nominal))


@cache
def issued(form, discrete=False):
    kind, name = FORMS[form]
    loops = feasible(3, discrete, kind, states=3, moves=3).loops()
    with running(None, False, None) as run:
        search = CommonSearch(loops, cost_condition(discrete), run, None, None)
        certificate = Certificate(search.affine() if name == "parameter-dependent" else search.common(()))
    if form == "sparse":
        proof = proof_of(certificate)
        certificate = altered(certificate, proofs=(replace(proof, W=sparse.csr_array(proof.W)),))
    assert certificate.kind == name
    return certificate


@pytest.fixture(scope="module", params=[False, True], ids=["continuous", "discrete"])
def sampled(request):
    return request.param


@pytest.fixture(scope="module", params=FORMS)
def certificate(request, sampled):
    return issued(request.param, sampled)


def test_an_untouched_certificate_passes(certificate):
    assert certificate.verify()
    assert with_proof(certificate).verify()


def test_a_lower_bound_fails(certificate):
    assert not altered(certificate, bound=certificate.cost_bound * (1 - 1e-9)).verify()


def test_a_smaller_lyapunov_matrix_fails(certificate):
    assert not altered(certificate, proofs=(proof_of(certificate).times(0.999),)).verify()


@pytest.mark.parametrize("factor", [-1.0, 0.0, np.nan, np.inf])
def test_a_lyapunov_matrix_that_is_not_positive_and_finite_fails(certificate, factor):
    with np.errstate(invalid="ignore"):
        W = factor * proof_of(certificate).W
    assert not with_proof(certificate, W=W).verify()


def test_an_asymmetric_lyapunov_matrix_fails(certificate):
    roomy = altered(certificate, proofs=(proof_of(certificate).times(2),))
    W = proof_of(roomy).W.copy()
    assert with_proof(roomy, W=W).verify()
    W[0, 1] += 1e-6 * W[0, 0]
    assert not with_proof(roomy, W=W).verify()


@pytest.mark.parametrize("factor", [-1.0, 1.1, np.nan])
def test_another_gain_fails(certificate, factor):
    other = Feedback.static(factor * unwrapped(certificate).controller.gain)
    assert not altered(certificate, controller=other, bound=np.inf).verify()


def test_more_noise_fails(certificate):
    assert not with_larger(certificate, "B1").verify()


def test_a_dearer_output_fails(certificate):
    assert not with_larger(certificate, "C1", "D12").verify()


@both_time_bases
@pytest.mark.parametrize("form", list(FORMS)[1:])
def test_a_larger_set_fails(form, discrete):
    certificate = issued(form, discrete)
    assert not altered(certificate, plants=plants_of(certificate).shrunk(1.01)).verify()


@both_time_bases
def test_tampered_multipliers_and_factors_fail(discrete):
    certificate = issued("relaxed", discrete)
    relaxation = proof_of(certificate).relaxation
    for field, factor in [("b", 0.99), ("c", 0.0)] + [("multipliers", each) for each in (-1, 0, 2, np.inf)]:
        tampered = relaxation._replace(**{field: factor * getattr(relaxation, field)})
        assert not with_proof(certificate, relaxation=tampered).verify()


@pytest.mark.parametrize("form", ["dependent box", "dependent list"])
def test_tampered_slopes_and_slack_fail(form):
    certificate = issued(form)
    slopes, slack = proof_of(certificate).dependence
    for tampered in [(-slopes, slack), (slopes, 0 * slack), (np.triu(slopes), slack), (slopes[:1], slack)]:
        assert not with_proof(certificate, dependence=Dependence(*tampered)).verify()


def test_a_relaxation_proves_nothing_of_listed_vertices():
    certificate = issued("relaxed")
    plant, listed = plants_of(certificate).nominal, feasible(3, kind="polytope", states=3).task().plants
    unstable = replace(listed, nominal=plant, stacks={"A": np.array([plant.A, plant.A + 9 * np.eye(3)])})
    assert not altered(certificate, unstable).verify()


def test_a_proof_for_the_other_time_base_bounds_nothing():
    certificate = cd.analyze(ct.ss(-2, 1, 1, 0), [[0]], Q=1, R=1).certificate
    assert not altered(certificate, replace(plants_of(certificate), dt=1.0)).verify()


def test_a_negative_matrix_does_not_prove_an_unstable_loop():
    task = from_matrices([[1]], [[1]], [[1]]).task()
    proof = Proof(cost_condition(task.discrete), np.array([[-5.0]]))
    assert not proves(task, proof)


@both_time_bases
@each_requirement
@pytest.mark.parametrize("kind", ["systems", "relaxed"])
def test_a_requirement_that_the_loop_misses_fails(discrete, limit, kind):
    case = feasible(5, discrete, kind, states=3)
    K = case.design(requirements=case.requirement(limit))
    ladder = {cd.DecayRate: np.geomspace(1, 50, 60), cd.Damping: 1 - np.geomspace(0.3, 1e-9, 60)}
    values = ladder.get(limit, np.geomspace(50, 0.1, 45))
    value = next(value for value in values if not oracles.meets(case, K.gain, limit(value)))
    cost, proof = unwrapped(K.certificate).proofs
    condition = condition_of(limit(value), case)
    assert not altered(K.certificate, proofs=(cost, replace(proof, condition=condition))).verify()


@both_time_bases
@each_requirement
def test_sparse_and_dense_matrices_agree_on_the_strictest_limit_that_they_prove(discrete, limit):
    case = chain(6, discrete)
    loops, verdicts = case.loops(), []
    for value in np.linspace(0.5, 0.99, 12) if limit is cd.Damping else np.geomspace(0.3, 9, 12):
        condition = condition_of(limit(value), case)
        W = (case.dt or 1) * np.diag(np.linspace(1, 2, 6))
        dense, thin = (
            isinstance(verify(loops, [Proof(condition, each)]), Verified) for each in (W, sparse.csr_array(W))
        )
        assert dense == thin
        assert not dense or oracles.meets(case, case.known, limit(value))
        verdicts.append(dense)
    assert any(verdicts) and not all(verdicts)


def condition_of(requirement, case):
    return read_requirements(requirement, case.problem())[0].condition


def proves(task, proof):
    return isinstance(verify(LoopSet(task.plants, Feedback.static(np.zeros((1, 1)))), [proof]), Verified)


@pytest.mark.parametrize("factor", [0.99, 1.01])
@pytest.mark.parametrize(
    ("pole", "dt", "direct", "norm"), [(-0.5, 0, 0, 2), (0.5, 1, 1, 3), (0.5, 1, -1, 5 / 3)]
)
def test_some_matrix_proves_an_h_infinity_bound_exactly_if_it_holds(pole, dt, direct, norm, factor):
    case = replace(from_matrices([[pole]], [[1]], [[1]], dt=dt), Dw=np.array([[direct], [0]]))
    task, condition = case.task(), condition_of(cd.HinfBound(factor * norm), case)
    verdicts = (proves(task, Proof(condition, np.array([[W]]))) for W in np.geomspace(1, 5, 100))
    assert any(verdicts) == (factor > 1)


@pytest.mark.parametrize("factor", [0.99, 1.01])
@pytest.mark.parametrize(("pole", "dt", "variance"), [(-1, 0, 1), (0.3, 1, 1 / 0.36), (-0.3, 1, 1 / 0.36)])
def test_some_multiplier_proves_a_variance_exactly_if_the_worst_corner_meets_it(pole, dt, variance, factor):
    case = from_matrices([[pole]], [[1]], [[1]], dt=dt)
    task = replace(case, kind="relaxed", moves=np.array([[[0.5, 0, 0]]])).task()
    factors = sparse.csr_array([[0.5]]), sparse.csr_array([[1.0]]), np.zeros(1, int)
    proof = Proof(cost_condition(task.discrete), np.array([[factor * variance]]))
    relaxations = (Relaxation(*factors, np.array([[each]])) for each in np.geomspace(1, 20, 60))
    assert any(proves(task, replace(proof, relaxation=each)) for each in relaxations) == (factor > 1)


def is_exactly_definite(matrix):
    while len(matrix) and matrix[0, 0] > 0:
        matrix = matrix[1:, 1:] - matrix[1:, :1] * matrix[:1, 1:] / matrix[0, 0]
    return not len(matrix)


@both_time_bases
@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("seed", [0])
def test_the_smallest_accepted_proof_holds_in_rational_arithmetic(discrete, form, seed):
    # A and B2 K cancel to ten digits, so that rounding matters.
    case = feasible(seed, discrete, "systems", states=3, moves=2)
    dA, dB1, dB2 = case.split(case.moves)
    moves = np.concatenate([dA + 1e10 * dB2 @ case.known, dB1, dB2], axis=-1)
    gain = (1 + 1e10) * case.known
    task = replace(case, A=case.A + 1e10 * case.B2 @ case.known, moves=moves).task()

    def check(multiple):
        return verify(
            LoopSet(task.plants, Feedback.static(gain)),
            [Proof(cost_condition(task.discrete), form(multiple * np.eye(3)))],
        )

    low, high = 0.0, 1e3
    for _ in range(36):
        middle = (low + high) / 2
        low, high = (low, middle) if isinstance(check(middle), Verified) else (middle, high)
    exact = np.vectorize(Fraction, otypes=[object])
    W, K = exact(high * np.eye(3)), exact(gain)
    for A, B2, B1 in zip(*map(exact, map(task.plants.stacks.get, ("A", "B2", "B1"))), strict=True):
        A = A - B2 @ K
        assert is_exactly_definite((W - A @ W @ A.T if discrete else -A @ W - W @ A.T) - B1 @ B1.T)
    output = exact(case.C) - exact(case.D) @ K
    assert np.trace(output @ W @ output.T) + (exact(case.Dw) ** 2).sum() <= Fraction(check(high).bound)


def test_the_lyapunov_matrix_is_a_copy():
    certificate = issued("box")
    certificate.lyapunov[:] = 0
    assert certificate.verify()


def test_the_guarantee_says_whether_the_plant_may_vary_in_time(certificate):
    text, lone = certificate.guarantee, plants_of(certificate).count == 1
    assert ("nominal plant alone" in text) == lone
    moving = "from one sample to the next" if plants_of(certificate).discrete else "at any speed"
    assert (moving in text) == (not lone and certificate.kind != "parameter-dependent")
    assert ("must be constant" in text) == (certificate.lyapunov is None)


@pytest.mark.parametrize(("bound", "text"), [(1.0000001, "1.00001"), (9.9999949, "10"), (2.5, "2.5")])
def test_a_printed_bound_is_rounded_up(bound, text):
    assert repr(altered(issued("lone"), bound=bound)).endswith(f"at most {text}>")
