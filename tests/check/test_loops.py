"""Loops whose vertices mislead: each has a plant that costs more than a careless check would allow."""

from fractions import Fraction

import control as ct
import numpy as np
import oracles
import pytest
from generated import described
from scipy import sparse

from control_decentral._check.cells import Cell, CellProof
from control_decentral._check.proof import Proof
from control_decentral._check.verify import Verified, verify
from control_decentral._loop.condition import cost_condition
from control_decentral._loop.feedback import Feedback, without_feedthrough
from control_decentral._loop.loops import LoopSet

#: The ways to offer one number as the Lyapunov matrix of a hull of two vertices.
FORMS = {
    "dense": lambda condition, W: Proof(condition, np.full((1, 1), W)),
    "sparse": lambda condition, W: Proof(condition, sparse.csr_array([[W]])),
    "cell": lambda condition, W: CellProof(condition, ((Cell(np.full((2, 1, 1), W), False),),)),
    "transposed": lambda condition, W: CellProof(condition, ((Cell(np.full((2, 1, 1), W), True),),)),
}
each_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def scalar(a, b=1.0, c=1.0, noise=0.0, through=0.0, dt=0):
    """The cost is that of x and u, and the one measurement is c x + noise v + through u."""
    return ct.ss([[a]], [[1, 0, b]], [[1], [0], [c]], [[0, 0, 0], [0, 0, 1], [0, noise, through]], dt)


def lowest_bound(vertices, gain, form, points=7):
    """Return the lowest bound that any number on a grid proves; inf if none does."""
    plants = described(vertices[0], [[1]], vertices, nmeas=1).task.plants
    loops, condition = LoopSet(plants, Feedback.static(np.array([[gain]]))), cost_condition(plants.discrete)
    outcomes = (verify(loops, [form(condition, W)]) for W in np.geomspace(0.1, 100, points))
    return next((each.bound for each in outcomes if isinstance(each, Verified)), np.inf)


@each_form
@pytest.mark.parametrize("noises", [(0, 3), (3, 0)])
def test_sensor_noise_counts_although_one_vertex_has_none(form, noises):
    vertices = [scalar(0.5, 0.1, noise=noise, dt=1) for noise in noises]
    worst = max(oracles.Closed(each, ct.ss([], [], [], [[-1]], 1)).cost for each in vertices)
    assert worst <= lowest_bound(vertices, 1, form, 100) < 1.1 * worst


@each_form
@pytest.mark.parametrize("dt", [0, 1])
def test_an_actuator_and_a_sensor_that_change_sign_together_leave_the_loop_open_between(form, dt):
    unstable, stable = ([scalar(dt + a, sign, sign, dt=dt) for sign in (1, -1)] for a in (0.1, -0.9))
    assert lowest_bound(unstable, 0.6, form) == np.inf
    between = oracles.Closed(scalar(dt - 0.9, 0, 0, dt=dt), ct.ss([], [], [], [[-0.3]], dt)).cost
    assert between <= lowest_bound(stable, 0.3, form) < np.inf


@each_form
def test_a_direct_term_around_a_varying_feedthrough_is_beyond_any_proof(form):
    vertices = [scalar(-1, through=through) for through in (0, -2)]
    assert not oracles.Closed(vertices[1], ct.ss([], [], [], [[-0.6]])).stable
    assert lowest_bound(vertices, 0.6, form) == np.inf
    assert lowest_bound(vertices, 0.0, form) < np.inf


@each_form
def test_white_noise_that_reaches_the_cost_directly_has_no_bound(form):
    assert lowest_bound([scalar(-1, noise=noise) for noise in (0, 1e-6)], 1, form) == np.inf


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("seed", range(6))
def test_a_high_gain_around_a_feedthrough_is_solved_within_a_close_bound(form, seed):
    rng = np.random.default_rng(seed)
    (left, right), (rest, D22) = rng.normal(size=(2, 2)), rng.normal(size=(2, 2, 2))
    gain = 1e6 * np.outer(left, right) + rest
    solved, sizes = (
        sparse.csr_array(each.D).toarray()
        for each in without_feedthrough(Feedback.static(form(gain)), form(D22))
    )
    exact = np.vectorize(Fraction, otypes=[object])
    (a, b), (c, d) = exact(np.eye(2)) + exact(gain) @ exact(D22)
    expected = np.array([[d, -b], [-c, a]]) @ exact(-gain) / (a * d - b * c)
    assert (abs(exact(solved) - expected) <= 4 * np.finfo(float).eps * sizes).all()
    assert (abs(solved) <= sizes).all() and sizes.max() < 1e10
