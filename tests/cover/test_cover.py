"""The cover and the patches, on models that return their rows directly."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BPoly
from scipy.linalg import expm
from scipy.optimize import linprog

from control_decentral import Parameters
from control_decentral._cover.cover import cover, misses
from control_decentral._cover.patches import patches, patches_miss
from control_decentral._cover.probing import BlackBox

MEMORY, UNIT, NEAR_ONE = 4e9, (0, 1), (0.8, 1.2)


def model_of(function, *ranges, pause=lambda: None):
    def model(a, b=None, c=None, d=None):
        return function(*(a, b, c, d)[: len(ranges)])

    parameters = Parameters(model, dict(zip("abcd", ranges, strict=False)))
    nominal = np.array(function(*np.array(ranges, dtype=float)[:, 0]), dtype=float)
    return BlackBox(parameters, lambda row, name: row, nominal, 0 * nominal, pause)


def resonance(ratio, damping):
    return 2 * damping / np.hypot(1 - ratio**2, 2 * damping * ratio)


def carts(first, second, spring):
    force = np.array([-spring, -0.1, spring, 0.1])
    return expm(0.3 * np.array([[0, 1, 0, 0], force / first, [0, 0, 0, 1], -force / second])).ravel()


def distance(vertices, row):
    """The largest entry of the way from a row to the hull, as a share of the spread, by a linear program."""
    offsets = ((vertices - row) / (np.ptp(vertices, axis=0) + 1e-300)).T
    bounds = np.hstack([np.vstack([offsets, -offsets]), -np.ones((2 * len(offsets), 1))])
    last = np.eye(len(vertices) + 1)[-1]
    return linprog(last, bounds, np.zeros(len(bounds)), [1 - last], [1]).fun


def assert_in_hull(found, rows):
    """Random directions pick the rows that are furthest out, and those get the exact test."""
    directions = np.random.default_rng(0).standard_normal((rows.shape[1], 24))
    furthest = set(((rows / (np.ptp(rows, axis=0) + 1e-300)) @ directions).argmax(axis=0))
    assert max(distance(found.rows, rows[index]) for index in furthest) < 1e-6


def assert_on_patches(model, found, points, rows):
    """The model's own scales say where on a patch to look, and SciPy evaluates it there."""
    volumes = [np.prod((patch.high - patch.low) / (model.high - model.low)) for patch in found]
    assert sum(volumes) == pytest.approx(1)
    for point, row in zip(points, rows, strict=True):
        patch = next(each for each in found if ((each.low <= point) & (point <= each.high)).all())
        value = patch.rows.reshape(*np.add(patch.degrees, 1), -1)
        for share in model.survey.shares(point[None], patch.low, patch.high)[0]:
            value = BPoly(value[:, None], [0, 1])(share.clip(0, 1))
        assert (abs(value - row) <= patch.slack + 1e-12 * abs(rows).max(axis=0)).all()


def generated(seed):
    """A smooth trend in any units, perhaps with a peak along one parameter, on a ridge or at a spot."""
    rng = np.random.default_rng(seed)
    kind, entries = seed % 4, rng.integers(1, 5)
    count = rng.integers(1, 4) if kind < 2 else 2
    low = 10 ** rng.uniform(-3, 3, count)
    high = low * (1 + 10 ** rng.uniform(-1, 3 if count == 1 else 0.5, count))
    powers, units = rng.uniform(-2, 2, (entries, count)), 10 ** rng.uniform(-6, 6, entries)
    summit, width = low * (high / low) ** rng.uniform(0.1, 0.9, count), 10 ** rng.uniform(-3.5, -1.5)
    heights = rng.choice([-1, 1], entries) * rng.uniform(1, 4, entries)

    def function(*point):
        share, offset = np.log(point / low) / np.log(high / low), np.log(point / summit) / np.log(high / low)
        away = [np.inf, offset[0], offset[0] - 0.7 * offset[-1], np.linalg.norm(offset)][kind]
        return units * (np.sin(powers @ share) + heights * np.cos(offset[-1]) / (1 + (away / width) ** 2))

    grid = np.array(list(itertools.product(*np.geomspace(low, high, round(400 ** (1 / count))).T)))
    ridge = np.linspace(-1, 1, 41)[:, None] * np.r_[0.7, np.ones(count - 1)]
    close = width * rng.standard_normal((40, count))
    sweep = np.vstack([grid, (summit * (high / low) ** np.vstack([ridge, close])).clip(low, high)])
    return model_of(function, *zip(low, high, strict=True)), sweep, np.array([function(*p) for p in sweep])


@pytest.mark.parametrize("seed", [0, 1, 4, 5, 6, 7])
def test_a_dense_sweep_of_a_generated_model_is_held(seed):
    model, sweep, rows = generated(seed)
    found, tiles = cover(model, MEMORY), patches(model, MEMORY)
    assert_in_hull(found, rows)
    assert (np.ptp(found.rows, axis=0) < 1.5 * np.ptp(rows, axis=0)).all()
    assert tiles is not None or seed % 4 > 1
    if tiles is not None:
        assert_on_patches(model, tiles, sweep[::3], rows[::3])
        assert all((patch.slack < 2e-3 * np.ptp(rows, axis=0)).all() for patch in tiles)


@pytest.mark.parametrize(
    "function, ranges, summit",
    [
        (lambda a: [resonance(a, 1e-6)], [(0.5, 2)], [1]),
        (lambda a: [resonance(a, 1e-3)], [(0, 1e6)], [1]),
        (lambda a: [resonance(a / 37, 1e-3), 1 / a], [(1e-4, 1e5)], [37]),
        (lambda a: [3 * resonance(a, 1e-3) - a], [(1e-3, 1e8)], [1]),
        (lambda a: [np.exp(2 * a) + 100 / (1 + (1e5 * (a - 1.234)) ** 2)], [(0, 2)], [1.234]),
        (lambda a: [a + 3 * np.exp(-((1e3 * (a - 0.377)) ** 2))], [UNIT], [0.377]),
        (
            lambda *p: [np.exp(p[0]) * p[1] + 9 / (1 + 1e6 * sum(np.subtract(p, 0.3) ** 2))],
            [UNIT] * 3,
            [0.3] * 3,
        ),
    ],
)
def test_a_narrow_peak_is_found(function, ranges, summit):
    assert distance(cover(model_of(function, *ranges), MEMORY).rows, np.array(function(*summit))) < 1e-12


@pytest.mark.parametrize("change", [lambda mass: 1 / mass, lambda mass: np.tanh(mass)])
def test_a_multi_affine_model_is_one_exact_patch(change):
    model = model_of(lambda a, b, c, d: [d * change(a), c * change(a)], (0.5, 2), UNIT, (3, 3), NEAR_ONE)
    found, calls = cover(model, MEMORY), model.calls
    (patch,) = patches(model, MEMORY)
    assert patch.degrees == (1, 0, 0, 1) and not patch.slack.any() and model.calls == calls
    assert_allclose(patch.rows, [[d * change(a), 3 * change(a)] for a in (0.5, 2) for d in NEAR_ONE])
    assert_array_equal(np.unique(found.rows, axis=0), np.unique(patch.rows, axis=0))


def test_straight_lines_give_the_corners_but_not_a_multi_affine_patch():
    model = model_of(lambda a, b: [1 / (a + b), a], NEAR_ONE, NEAR_ONE)
    (patch,) = patches(model, MEMORY)
    assert min(patch.degrees) > 1 and patch.slack.any()
    model = model_of(lambda a, b: [1 / (a + b)], NEAR_ONE, NEAR_ONE)
    assert len(cover(model, MEMORY).rows) == 4 and patches(model, MEMORY)[0].slack.any()


def test_a_sampled_model_needs_few_vertices_and_one_patch():
    model = model_of(carts, NEAR_ONE, NEAR_ONE, NEAR_ONE)
    found, (patch,) = cover(model, MEMORY), patches(model, MEMORY)
    sweep = np.array(list(itertools.product(np.linspace(*NEAR_ONE, 6), repeat=3)))
    rows = np.array([carts(*point) for point in sweep])
    assert len(found.rows) < 120 and max(patch.degrees) <= 4 and model.calls < 2000
    assert (patch.slack < 1e-5 * np.ptp(rows, axis=0)).all()
    assert_array_equal(patch.rows[[0, -1]], rows[[0, -1]])
    assert_in_hull(found, rows)
    assert_on_patches(model, [patch], sweep, rows)


def test_a_kink_costs_few_patches():
    model, sweep = model_of(lambda a: [abs(a - 0.3), a], UNIT), np.r_[0.3, np.linspace(0, 1, 50)][:, None]
    found = patches(model, MEMORY)
    assert len(found) < 20 and max(patch.slack.max() for patch in found) < 1e-3
    assert_on_patches(model, found, sweep, np.hstack([abs(sweep - 0.3), sweep]))


def test_jumps_are_covered_but_give_no_patch():
    stairs = model_of(lambda a: [round(a), round(a) ** 2], (0, 6))
    assert_in_hull(cover(stairs, MEMORY), np.array([[k, k**2] for k in range(7)]))
    assert patches(stairs, MEMORY) is None


@pytest.mark.parametrize(
    "blur", [lambda row, rng: row * rng.normal(1, 1e-6, 3), lambda row, rng: row.round(6)]
)
def test_noise_is_neither_refused_nor_taken_for_curvature(blur):
    rng = np.random.default_rng(0)
    model = model_of(lambda a, b: blur(np.array([b / a, 1 / a, 1]), rng), (0.5, 2), NEAR_ONE)
    found, (patch,) = cover(model, MEMORY), patches(model, MEMORY)
    assert len(found.rows) == 4 and (found.rows[:, 2] == model.nominal[2]).all()
    assert patch.degrees == (1, 1) and 0 < patch.slack.max() < 1e-4


def test_a_plant_that_is_found_later_widens_the_cover_and_the_patches():
    model = model_of(lambda a: [a + 5 * np.exp(-((1e5 * (a - 0.41)) ** 2))], UNIT)
    flank, summit = np.array([[0.41001]]), np.array([[0.41]])
    assert misses(model, cover(model, MEMORY), flank) and patches_miss(model, patches(model, MEMORY), flank)
    found, tiles = cover(model, MEMORY, flank), patches(model, MEMORY, flank)
    assert found.rows.max() >= 5.41 and not misses(model, found, summit)
    assert not patches_miss(model, tiles, summit)


@pytest.mark.parametrize(
    "function, ranges",
    [
        (lambda a: [np.log(abs(a - 0.3123))], [UNIT]),
        (lambda a, b: [1 / ((a - 0.31) ** 2 + (b - 0.67) ** 2)], [UNIT, UNIT]),
    ],
)
def test_a_singularity_is_refused_by_name(function, ranges):
    with pytest.raises(ValueError, match=r"near (a=0\.31|b=0\.67)"):
        cover(model_of(function, *ranges), MEMORY)


def test_only_the_moving_entries_of_a_long_row_are_stored_even_if_one_moves_late():
    def function(a):
        return np.r_[np.ones(5000), a, max(0, 1 - 100 * abs(a - 0.5))]

    model = model_of(function, UNIT)
    tiles, found, sweep = patches(model, 1e8), cover(model, 1e8), np.linspace(0.48, 0.52, 21)[:, None]
    assert model.survey.rows.shape[1] == 3 and (found.rows[:, :5000] == 1).all()
    assert found.rows[:, -1].max() >= 1 and not misses(model, found, sweep).any()
    assert_on_patches(model, tiles, sweep, np.array([function(*point) for point in sweep]))


def test_the_clock_is_read_during_hull_work_too():
    seen = []
    model = model_of(lambda a: [a, a**2], UNIT, pause=lambda: seen.append(model.calls))
    cover(model, MEMORY)
    assert len(set(seen)) > model.calls and seen.count(model.calls) > 5
