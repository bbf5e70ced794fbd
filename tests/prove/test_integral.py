"""The bound on a variance as an integral over the frequency, and its check."""

import itertools

import numpy as np
import pytest
from lfts import delayed_integrator, in_other_units, integrator_cost, lft_of, lyapunov_cost, random_lft

import control_decentral as cd
from control_decentral._base.numerics import quiet
from control_decentral._base.wrapper import unwrapped
from control_decentral._call.run import OutOfTimeError
from control_decentral._check.integral import expansion
from control_decentral._check.integral.balls import Ball, neumann_sum
from control_decentral._check.integral.bound import COARSE, Integrator, Partition, Piece, bounds_integral
from control_decentral._check.integral.expansion import Quadratic
from control_decentral._check.integral.panels import ParameterCell, nodes_of
from control_decentral._check.integral_proof import is_proved, variance_of
from control_decentral._loop.lft import Delay
from control_decentral._loop.response import responses
from control_decentral._measure.delayed_cost import Costliest, costliest, delayed_cost
from control_decentral._prove.integral import prover
from control_decentral._prove.integral.cells import search


@pytest.fixture(autouse=True)
def _quietly():
    with quiet():
        yield


def proved(lft, goal=0.01, worst=None, **options):
    """The outcome of a search, once a checker with no memory of it has accepted it."""
    outcome = search(Integrator(lft), worst or costliest(lft), lambda cost: (1 + goal) * cost, **options)
    assert bounds_integral(Integrator(lft), outcome.partition)
    return outcome


def points_of(count, seed=0):
    """The corners of a box, and some other points."""
    corners = np.array(list(itertools.product([-1.0, 1.0], repeat=count)))
    return np.vstack([corners, np.random.default_rng(seed).uniform(-1, 1, (4, count))])


def density(lft, point, frequencies):
    return (abs(responses(lft, point, frequencies)) ** 2).sum(axis=(-2, -1))


def integral(lft, point, low, high):
    nodes, weights = np.polynomial.legendre.leggauss(60)
    return density(lft, point, low + (high - low) * (1 + nodes) / 2) @ weights * (high - low) / (2 * np.pi)


def test_a_closed_ball_holds_each_closed_member():
    rng = np.random.default_rng(0)
    draw = lambda *shape: rng.normal(size=shape) + 1j * rng.normal(size=shape)  # noqa: E731
    H, gains = Ball(0.3 * draw(5, 4), np.full((5, 4), 0.01)), Ball(0.5 * draw(1, 3), np.full((1, 3), 0.05))
    closed, worst = H.closed(gains), 0.0
    for _ in range(200):
        S, g = (each.centre + each.radius * np.exp(9j * rng.random(each.radius.shape)) for each in (H, gains))
        exact = S + S[:, :3] * g @ np.linalg.solve(np.eye(3) - S[:3, :3] * g, S[:3])
        worst = max(worst, (abs(exact - closed.centre) / closed.radius).max())
    assert 0.5 < worst <= 1


def test_a_neumann_series_is_bounded_in_any_units_or_given_up():
    E, units = np.array([[0.5, 0.4, 0], [0.3, 0.1, 0], [7, 0, 0]]), np.array([1e-9, 1, 1e9])
    bound, beyond = neumann_sum(np.array([E, 1.5 * E]) * units[:, None] / units) / units[:, None] * units
    exact = np.linalg.solve(np.eye(3) - E, E)
    assert (exact <= bound + 1e-15).all() and (bound <= 1.1 * exact + 1e-15).all() and np.isnan(beyond).all()


@pytest.mark.parametrize("seed", range(6))
def test_the_highest_value_of_a_quadratic_is_bounded(seed):
    rng = np.random.default_rng(seed)
    slopes, half = rng.normal(size=3), 10.0 ** (seed % 3 - 2) * rng.normal(size=(3, 3))
    grid = np.array(list(itertools.product(np.linspace(-1, 1, 11), repeat=3)))
    highest = (1 + grid @ slopes + 2 * (grid @ half * grid).sum(axis=1)).max()
    bound = Quadratic(np.array(1.0), slopes, half + half.T).highest()
    assert highest - 1e-12 <= bound <= highest + abs(half + half.T).sum()


@pytest.mark.parametrize("seed", range(12))
def test_each_panel_is_bounded_for_each_plant_of_its_cell(seed, monkeypatch):
    """Panels and cells are so wide here that the remainders decide."""
    monkeypatch.setattr(expansion, "QUARTIC", 9 * (seed % 2))
    lft, rng, finite = random_lft(seed, seed % 3 == 0, strength=0.8), np.random.default_rng(seed), 0
    count, integrator = lft.blocks.parameters, Integrator(lft)
    for low, fine in itertools.product([0.1, 0.7, 2.0], [True, False]):
        radius, high = rng.choice([0.125, 0.5, 1], count), low + rng.choice([0.02, 0.2, 0.5])
        cell, ends = ParameterCell(rng.choice([-1, 1], count) * (1 - radius), radius), np.array([[low, high]])
        constant, slopes, curvature = integrator.summed(cell, ends, np.array([fine]), bool)[0]
        error, nodes = (
            fine * integrator.spectrum.gauss_errors(cell, ends)[0],
            nodes_of(ends, np.array([fine])),
        )
        finite += bool(constant + error < np.inf)
        for t in points_of(count):
            point, bound = cell.centre + radius * t, constant + slopes @ t + t @ curvature @ t
            exact, summed = (
                integral(lft, point, low, high),
                density(lft, point, nodes.frequency) @ nodes.weight,
            )
            assert not bound < (summed if fine else exact)
            assert not fine or abs(summed - exact) <= error + 1e-14 * exact
    assert finite >= 2


@pytest.mark.parametrize("quartic", [0, 9])
def test_the_rest_is_exact_where_nothing_cancels(quartic, monkeypatch):
    """T = 1 / (1 - (theta_0 + theta_1) / 5) is a sum of positive terms, so its bound is attained."""
    monkeypatch.setattr(expansion, "QUARTIC", quartic)
    whole = np.vstack([[-1, 0, 0, 0], np.tile([0, 0.2, 0.2, 1], (3, 1))])
    lft, worst = lft_of(whole, 1, owners=[0, 1], discrete=True), 1 / 0.6**2
    bound = Integrator(lft).summed(ParameterCell.whole(2), np.array([[0, np.pi]]), np.array([True]), bool)[0]
    assert worst <= bound.highest() <= 1.001 * worst


def test_gauss_errors_notice_a_resonance_between_the_nodes():
    lft = lft_of([[-1e-9, 1, 0], [-1, -1e-9, 1e-3], [1, 0, 0]], 2)
    errors = Integrator(lft).spectrum.gauss_errors(ParameterCell.whole(0), np.array([[0.9, 1.2], [1.2, 1.3]]))
    assert errors[0] == np.inf and errors[1] < 1e-8
    outcome = proved(lft)
    assert 1 <= outcome.partition.bound / lyapunov_cost(lft, np.zeros(0)) <= 1.003


@pytest.mark.parametrize("gain, time", [(1.2, 1), (1.57, 1), (1e-4, 1e4), (500, 1e-3), (2, 0)])
def test_a_delayed_integrator(gain, time):
    assert 1 <= proved(delayed_integrator(gain, time)).partition.bound / integrator_cost(gain, time) <= 1.003


def test_a_neutral_loop():
    lft, echo = lft_of([[-1, 0.3, 1], [0, 0.3, 1], [1, 0, 0]], 1, delays=[Delay(1.0)]), 0.3 / np.e
    assert 1 <= proved(lft).partition.bound / ((1 + echo) / (1 - echo) / 1.82) <= 1.006


def test_the_search_finds_a_worse_plant_than_it_was_given():
    """The delay ranges from 0 to 1.4."""
    lft, worst = delayed_integrator(1.0, 0.7, 0.7), integrator_cost(1.0, 1.4)
    outcome = proved(lft, worst=Costliest(np.zeros(1), integrator_cost(1.0, 0.7)))
    assert outcome.worst.point == [1] and worst <= outcome.partition.bound <= 1.0101 * worst


@pytest.mark.parametrize(
    "seed, discrete, delays", [(1, False, 2), (2, False, 1), (4, False, 0), (5, True, 0)]
)
def test_no_plant_costs_more_than_the_bound(seed, discrete, delays):
    lft = random_lft(seed, discrete, delays, 0.6)
    points = points_of(lft.blocks.parameters)
    costs = delayed_cost(lft, points) if delays else [lyapunov_cost(lft, each) for each in points]
    other = lft if discrete else in_other_units(lft, seed, [1e-3, 1e4][seed % 2])
    assert max(costs) <= proved(other, 0.03).partition.bound <= 1.04 * max(costs)


def test_a_search_that_is_stopped_gives_its_best_so_far():
    lft, calls = delayed_integrator(1.0, 0.7, 0.7), itertools.count()

    def pause():
        if next(calls) > 70:
            raise OutOfTimeError("late", None)

    for outcome in proved(lft, 1e-7, pause=pause), proved(lft, 1e-7, work=1e5):
        assert 1 + 1e-7 < outcome.partition.bound / integrator_cost(1.0, 1.4) < np.inf


def test_an_altered_partition_is_rejected():
    lft = delayed_integrator(1.0, 0.7, 0.7)
    partition, integrator = proved(lft).partition, Integrator(lft)
    halvings, pieces, leaves, bound = partition
    last = pieces[-1]

    def with_last(**changes):
        return partition._replace(pieces=(*pieces[:-1], last._replace(**changes)))

    nothing = Piece(0, np.array([[0.0, np.inf]]), np.array([COARSE]))
    altered = [
        partition._replace(bound=bound * (1 - 1e-6)),
        partition._replace(bound=np.nan),
        partition._replace(leaves=leaves[:-1]),
        partition._replace(leaves=(leaves[0],) * len(leaves)),
        partition._replace(leaves=(*leaves[:-1], leaves[-1][1:])),
        partition._replace(leaves=(*leaves[:-1], leaves[-1] - len(pieces))),
        partition._replace(halvings=halvings[:0], leaves=leaves[:1]),
        partition._replace(halvings=halvings + np.array([0, 1])),
        with_last(ends=last.ends[1:], discs=last.discs[1:]),
        with_last(ends=last.ends[:, ::-1]),
        with_last(discs=np.full(len(last.ends), 1)),
        with_last(discs=last.discs - 2 * len(halvings) - 1),
        Partition(halvings[:0], (nothing,), (np.array([0]),), 1e300),
    ]
    assert bounds_integral(integrator, partition) and not bounds_integral(integrator, partition, 1e-3)
    assert [bounds_integral(integrator, each) for each in altered] == [False] * len(altered)
    assert not bounds_integral(Integrator(delayed_integrator(1.01, 0.7, 0.7)), partition)


def record_of(report):
    verified = unwrapped(report.certificate)
    return verified.loops.lfts[0], verified.proofs[0].integrals[0]


def test_the_integral_of_an_unstable_loop_proves_nothing():
    lft, integral = record_of(cd.analyze(cd.delay(1) / cd.s, [[1.2]], Q=1, R=1))
    unstable = delayed_integrator(1.8)
    assert is_proved(Integrator(lft), integral)
    assert not is_proved(Integrator(unstable), integral._replace(partition=proved(unstable).partition))


def test_peak_gains_bound_the_cost_where_cells_give_up(monkeypatch):
    G = cd.delay(cd.Uncertain("dead", 0.7, (0, 1.4))) / cd.s
    monkeypatch.setattr(prover, "work_for", lambda lft: 0)
    report = cd.analyze(G, [[1]], Q=1, R=1)
    (lft, integral), worst = record_of(report), 2 * integrator_cost(1.0, 1.4)
    assert integral.bands and worst <= report.cost_bound == variance_of(lft, integral) < 20 * worst
    assert report.certificate.verify() and "limit on work" in report.summary()
    lower = tuple(each._replace(limit=each.limit / 1.5) for each in integral.bands)
    for bands in lower, integral.bands[:-1]:
        assert not is_proved(Integrator(lft), integral._replace(bands=bands))


def test_a_limit_on_a_variance_is_decided_closely():
    G = cd.block([[cd.delay(cd.Uncertain("dead", 1, (0.5, 1.2))) / cd.s]], inputs=["u"], outputs=["y"])
    above, below = (cd.MaxRMS("y", factor * integrator_cost(1.0, 1.2) ** 0.5) for factor in (1.004, 0.999))
    assert cd.analyze(G, [[1]], Q=1, R=1, requirements=[above, below]).met == {above: True, below: False}
