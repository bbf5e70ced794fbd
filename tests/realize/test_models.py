"""The realization of a Model: it is the expression that was written, with few blocks."""

import control as ct
import numpy as np
import pytest
from scipy.linalg import expm

import control_decentral as cd
from control_decentral import block, delay, s
from control_decentral._spec.model import from_realization, realization

k, lag = cd.Uncertain("k", 2, percent=10), cd.Uncertain("lag", 5, (4, 7))
dead, w, zeta = (
    cd.Uncertain("dead", 1, (0, 2)),
    cd.Uncertain("w", 3, (2, 5)),
    cd.Uncertain("zeta", 0.3, (0.1, 1)),
)


def value(found, point, values):
    """The response of a Realization, by its definition."""
    theta = np.array([(values[each.name] - each.centre) / each.radius for each in found.parameters])
    blocks = found.blocks
    gains = np.r_[np.full(found.order, 1 / point), theta[blocks.owners], np.exp(-point * blocks.times(theta))]
    return found.D + found.C @ np.linalg.solve(
        np.eye(len(gains)) - gains[:, None] * found.A, gains[:, None] * found.B
    )


def counts(model):
    found = realization(model, "G")
    return found.order, len(found.blocks.owners), len(found.blocks.delays)


def random_expression(rng, depth, x, shape=(1, 1)):
    """A proper model, and the function that evaluates it directly. `x` is s or z times a unit of time."""
    (rows, columns), (variable, late) = shape, x
    if shape != (1, 1) and (depth <= 0 or rng.random() < 0.3):
        parts = [[random_expression(rng, depth - 2, x) for _ in range(columns)] for _ in range(rows)]
        model = block([[each[0] for each in row] for row in parts])
        return model, lambda at: np.block([[each[1](at) for each in row] for row in parts])
    if depth <= 0:
        a, b = rng.uniform(0.5, 2, 2).round(1)
        leaves = [
            lambda s, d, k, lag, dead: a * k,
            lambda s, d, k, lag, dead: b / (k + lag),
            lambda s, d, k, lag, dead: d(a),
            lambda s, d, k, lag, dead: d(dead + b) / (lag * s + 1),
            lambda s, d, k, lag, dead: (k * s + a) / (s + b),
            lambda s, d, k, lag, dead: (k + a / (s + 2) + s * lag) / (s + 1) ** 2,
            lambda s, d, k, lag, dead: k**2 / (s**2 + a * k * s + k**2),
            lambda s, d, k, lag, dead: 1 / (1 / (s + k) + b / (s + lag)) / (s + 3),
        ]
        leaf = leaves[rng.integers(len(leaves))]
        return leaf(variable, late, k, lag, dead), lambda at: np.array([[leaf(**at)]])
    choice, inner = rng.integers(6), rng.integers(1, 3)
    if choice == 0:
        (G, g), (H, h) = (
            random_expression(rng, depth - 1, x, each) for each in ((rows, inner), (inner, columns))
        )
        units = 10.0 ** rng.integers(-6, 7, inner)
        return (G * np.diag(units)) * (np.diag(1 / units) * H), lambda at: g(at) @ h(at)
    G, g = random_expression(rng, depth - 1, x, shape)
    H, h = random_expression(rng, depth - 1, x, {1: shape, 2: shape[::-1]}.get(choice, (1, 1)))
    if choice == 1:
        return G - H, lambda at: g(at) - h(at)
    if choice == 2:
        loop = G.feedback(H / (100 * variable + 100))
        return loop, lambda at: np.linalg.solve(np.eye(rows) + g(at) @ h(at) / (100 * at["s"] + 100), g(at))
    if choice == 3:
        return H * G, lambda at: h(at) * g(at)
    if choice == 4:
        return G / (variable + 4 + H / 100), lambda at: g(at) / (at["s"] + 4 + h(at) / 100)
    model = G * (variable + k) * (1 / (variable + 5)) + H**2
    return model, lambda at: g(at) * (at["s"] + at["k"]) / (at["s"] + 5) + h(at) ** 2


@pytest.mark.parametrize("seed", range(8))
def test_a_random_expression_agrees_with_its_direct_evaluation(seed):
    rng, time = np.random.default_rng(seed), (1, 1e-3, 1e4, None)[seed % 4]
    values = {each.name: rng.uniform(*each.range) for each in (k, lag, dead)}
    x = complex(*rng.uniform(0.1, 1, 2))
    if time:
        point, variable = x / time, (time * s, lambda t: delay(time * t))
        at = {"s": x, "d": lambda t: np.exp(-t * x), **values}
    else:
        # With this shift the poles lie inside the unit circle.
        point, variable = 1 + x / 10, (10 * (block([[ct.tf([1, 0], [1], True)]]) - 1), lambda t: delay(2))
        at = {"s": x, "d": lambda t: point**-2, **values}
    model, direct = random_expression(rng, 3, variable, tuple(rng.integers(1, 3, 2)))
    model, own = model * ct.tf(1, 1, 0 if time else True), {name: values[name] for name in model.ranges}
    found, expected = realization(model, "G"), direct(at)
    again = from_realization(found, model.dt, model.input_labels, model.output_labels)
    for each in value(found, point, values), model.at(**own)(point, False), again.at(**own)(point, False):
        assert abs(each - expected).max() <= 1e-10 * abs(expected).max()


gain, lead = cd.Tunable("gain", 1, (0, 50)), cd.Tunable("lead", 0.1, (0.02, 1))
inner, outer = gain * (1 + 1 / (lead * s)), k * (1 + 1 / (lag * s))
L, z = k * delay(dead) / (s * (lag * s + 1)), ct.tf("s")
PLANT = ct.ss([[0, 1], [0, -1]], [[0], [1]], np.eye(2), 0)
DENSE = np.random.default_rng(0).normal(size=(10, 10))
TANKS = ct.ss([[0, 0, 0], [1, -1, 0], [0, 1, -2]], [[1, 2], [0, 1], [1, 0]], [[0, 1, 0], [1, 0, 1]], 0)
TANKS = ct.similarity_transform(TANKS, np.random.default_rng(0).normal(size=(3, 3)))

SIZES = {
    "first order": (k * delay(dead) / (lag * s + 1), (1, 2, 1)),
    "stabilizer": (gain * (10 * z / (10 * z + 1)) * ((lead * z + 1) / (0.05 * z + 1)) ** 2, (3, 3, 0)),
    "cascade": (-inner * block([[1, outer]]), (2, 4, 0)),
    "cascade by entries": (block([[inner, inner * outer]]), (2, 4, 0)),
    "second order": (k * w**2 / (s**2 + 2 * zeta * w * s + w**2), (2, 4, 0)),
    "mass and spring": (1 / (lag * s**2 + zeta * s + k), (2, 3, 0)),
    "column": (block([[delay(1) / s], [k * delay(2) / s]]), (1, 1, 2)),
    "row": (block([[delay(1) / s, k * delay(2) / s]]), (1, 1, 2)),
    "row of PI": (block([[(s + k) / s, (s + lag) / s]]), (1, 2, 0)),
    "unstable column": (
        block([[delay(1) / ((z - 1) * (z + 2))], [delay(2) / ((z - 1) * (z + 3))]]),
        (3, 0, 2),
    ),
    "unstable beside fast": (
        sum(delay(t) * (z + t) / ((z - 0.7) ** 2 * (z + 1.3 * t) * (z + 277 * t)) for t in (1, 2, 3)),
        (8, 0, 3),
    ),
    "delays by elements": (
        cd.with_delays(ct.ss(-DENSE @ DENSE.T, DENSE[:, :2], DENSE[:2], 0), [[1, 2], [3, 7]], None),
        (20, 0, 4),
    ),
    "complementary": (L / (1 + L), (2, 2, 1)),
    "sensitivity": (1 / (1 + L), (2, 2, 1)),
    "washout after PI": ((k + lag / s) * s / (s + w), (1, 3, 0)),
    "cancelled": ((s - k) * delay(1) / (2 * k - 2 * s) / (s + 1), (1, 0, 1)),
    "delays in series": (delay(1) * delay(dead) * delay(3) / delay(2), (0, 0, 1)),
    "filtered PID": ((k + lag / s + w * s) / (zeta * s + 1), (2, 4, 0)),
    "derivative after": (block([[k + s, 0]]) * PLANT, (2, 1, 0)),
    "derivative before": (PLANT * (k + s) * delay(1), (2, 1, 1)),
    "inverse of a StateSpace": (k / (s + 2) ** 2 / block([[PLANT[0, 0]]]), (2, 1, 0)),
    "leading terms cancel": (1 / ((s + 1) ** 2 - s**2), (1, 0, 0)),
    "resolvent": ((s * np.eye(2) + k * np.array([[1, 2], [2, 4]])) ** -1, (2, 1, 0)),
    "across matrices": (
        block([[k / s, 0], [0, 1 / s]]) * block([[s, 0], [0, delay(1) * s]]) / (s + 1),
        (2, 1, 1),
    ),
    "delays by signals": (cd.with_delays(TANKS, [[1, 2], [3, 4]], None), (3, 0, 3)),
    "converted": (cd.with_delays(ct.tf(TANKS), [[1, 2], [1, 2]], None), (3, 0, 2)),
    "rank one": (
        cd.ss(-np.eye(3) + k * np.outer([1, 2, 3], [0.1, 0.7, -1]), np.ones((3, 1)), np.eye(3), 0),
        (3, 1, 0),
    ),
    "one row": (cd.ss(-1 / lag, k / lag, 1, 0), (1, 2, 0)),
    "one column": (cd.ss(-1 / lag, 1, k / lag, 0), (1, 2, 0)),
}


@pytest.mark.parametrize("name", SIZES)
def test_states_ports_and_delays_are_as_few_as_needed(name):
    model, expected = SIZES[name]
    assert counts(model) == expected
    values = {each: np.mean(ends) * 1.05 for each, ends in model.ranges.items()}
    assert np.allclose(value(realization(model, "G"), 0.3 + 1j, values), model.at(**values)(0.3 + 1j, False))


def in_units(time):
    """Models with a redundant unstable or marginal mode that no realization avoids, and that mode."""
    x, d = s * time, lambda t: delay(t * time)
    rank_one = block([[d(1), 1e6 * d(2)], [1e-6 * d(3), d(7)]])
    return [
        ((1 - d(1)) / x, 0),
        (k * (0.3 * d(2) - 0.1 * 3 * d(1)) / (x * (lag * x + 1)), 0),
        (rank_one / x, 0),
        (block([[rank_one[i, j] / x for j in range(2)] for i in range(2)]), 0),
        ((1 - np.e * d(1)) / ((z * time - 1) * (z * time + 2)), 1 / time),
        ((1 - d(2 * np.pi)) / (x**2 + 1), 1j / time),
        (((x + 1) / (x + 2)).feedback((1 - d(1)) / x), 0),
    ]


@pytest.mark.parametrize("time", [1e-3, 1e4])
def test_a_mode_that_only_the_delays_cancel_is_refused_by_its_pole(time):
    for model, pole in in_units(time):
        with pytest.raises(ValueError, match="factor it out") as caught:
            realization(model, "G")
        assert complex(str(caught.value).split("pole at ")[1].split()[0]) == pytest.approx(pole, rel=1e-5)


@pytest.mark.parametrize("time", [1e-3, 1e4])
def test_a_mode_that_nearly_cancels_stays(time):
    x = s * time
    assert counts((1 - (1 - 1e-9) * delay(time)) / x) == (1, 0, 1)
    assert counts((x - 1 - 1e-9) * delay(30 * time) / (x - 1) / (x + 1)) == (2, 0, 1)
    assert counts(block([[1e6 / (x - 1)], [1e-6 / (x - 1 - 1e-9)]])) == (2, 0, 0)


def held_steps(terms, times):
    """The step response of a sum of delayed rational systems."""
    total = np.zeros(len(times))
    for system, dead_time in terms:
        S = ct.ss(system)
        whole = np.block([[S.A, S.B], [np.zeros((1, S.nstates + 1))]])
        late = times - dead_time > -1e-9
        total[late] += [(np.c_[S.C, S.D] @ expm(whole * (t - dead_time)))[0, -1] for t in times[late]]
    return total


@pytest.mark.parametrize("dt", [0.1, 0.7, 5])
def test_samples_are_exact_wherever_the_delays_stand(dt):
    first, second = (z + 3) / (z**2 + z), (2 * z + 1) / (z + 0.5) ** 2
    middle = block([[1, delay(0.3)], [delay(1.1) * second, 0]]) * block([[delay(0.25) * first], [2 * first]])
    G = block([[middle], [delay(0.9)]]).sample(dt)
    times = dt * np.arange(12)
    expected = [[(first, 0.25), (2 * first, 0.3)], [(first * second, 1.35)], [(ct.tf(1, 1), 0.9)]]
    found = ct.step_response(G, times).outputs[:, 0]
    assert np.allclose(found, [held_steps(each, times) for each in expected], rtol=1e-9, atol=1e-10)
    assert (abs(G.poles() - 1) < 1e-6).sum() == 1


def test_a_delay_in_a_loop_has_no_exact_samples():
    with pytest.raises(ValueError, match="inside a loop"):
        L.feedback().sample(0.1)
    assert (L.feedback().at(dead=0) * delay(0.25)).sample(0.1).nstates == 5
