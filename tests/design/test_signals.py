"""Requirements between named signals, against frequency responses that python-control computes."""

import pickle

import control as ct
import numpy as np
import pytest
from generated import both_time_bases

import control_decentral as cd

s, LOCAL, Y, U = ct.tf("s"), np.eye(2), ["top", "bottom"], ["reflux", "steam"]
W = np.r_[np.geomspace(1e-4, 31.4, 1500), 0.05, 0.5]


def column(dt=0, gain=1.0):
    A, B = np.array([[-1, 0.4, 0], [0.3, -0.5, 1], [0, 0, -2]]), np.array([[1, 0.6], [0, 0], [-0.8, 2]])
    G = ct.ss(
        A, np.c_[[1, -1, 0], gain * B], np.r_[[[1, 0, 1]], np.eye(2, 3)], [[0, 0, 0.5], [0] * 3, [0] * 3]
    )
    G = G.sample(dt) if dt else G
    return ct.ss(G, inputs=["feed", *U], outputs=["loss", *Y], states=["a", "b", "c"])


def pi(dt=0):
    return ct.ss(np.eye(2) * bool(dt), np.eye(2) * (dt or 1), -np.diag([1.0, 0.3]), -np.diag([1.5, 0.8]), dt)


def at(system, dt):
    return np.moveaxis(system(np.exp(1j * W * dt) if dt else 1j * W, squeeze=False), -1, 0)


def size(M):
    return np.linalg.norm(M, 2, axis=(1, 2))


def sensitivity(plant, K):
    return np.linalg.inv(np.eye(2) - at(plant, plant.dt)[:, 1:, 1:] @ at(K, plant.dt))


def tustin(limit, dt):
    return limit.sample(dt, "bilinear") if dt else limit


def analyze(plant, K, requirements, uncertainty=None, **options):
    return cd.analyze(plant, K, uncertainty, Q=1, R=1, nmeas=2, requirements=requirements, **options)


def design(plant, uncertainty=None, **options):
    return cd.decentralized_h2(plant, LOCAL, uncertainty, Q=1, R=1, nmeas=2, dynamics=cd.PI(), **options)


@both_time_bases
def test_each_limit_is_decided_on_both_sides_of_its_edge(discrete):
    dt = 0.1 * discrete
    plant, K = column(dt), pi(dt)
    P, C, S = at(plant, dt), at(K, dt), sensitivity(plant, K)
    inputs, inside = np.linalg.inv(np.eye(2) - C @ P[:, 1:, 1:]), (W >= 0.05) & (W <= 0.5)
    rising, falling, mirrored = (
        tustin(each, dt) for each in (s / (s + 0.4), 1 / (s + 1), (s - 0.3) / (s - 2))
    )
    kinds = [
        (lambda k: cd.Sensitivity(k, "bottom"), abs(S[:, 1, 1])),
        (lambda k: cd.Sensitivity(k * rising), size(S) / size(at(rising, dt))),
        (
            lambda k: cd.Sensitivity(k * rising**2, U, band=(0.05, 0.5)),
            (size(inputs) / size(at(rising, dt)) ** 2)[inside],
        ),
        (
            lambda k: cd.MaxGain(Y, Y, k * falling, band=(0, 0.5)),
            (size(S - np.eye(2)) / size(at(falling, dt)))[W <= 0.5],
        ),
        (lambda k: cd.MaxGain("top", U, k * mirrored), size((C @ S)[:, :, :1]) / size(at(mirrored, dt))),
        (lambda k: cd.MaxGain("steam", "loss", k), abs(P[:, :1, 1:] @ inputs)[:, 0, 1]),
        (lambda k: cd.MaxGain(["feed", "reflux"], ["a", "b"], k), size(S @ P[:, 1:, :2])),
        (lambda k: cd.MaxGain("feed", "top", k * rising), abs(S @ P[:, 1:])[:, 0, 0] / size(at(rising, dt))),
    ]
    levels = {make(float(gains.max() / level)): level for make, gains in kinds for level in (0.98, 1.02)}
    report = analyze(plant, K, list(levels))
    assert report.levels == pytest.approx(levels, rel=1e-3)
    assert report.met == {requirement: level < 1 for requirement, level in levels.items()}
    restored = pickle.loads(pickle.dumps(report))
    assert (restored.met, restored.levels) == (report.met, report.levels) and restored.certificate.verify()


@pytest.mark.parametrize("signals", [Y, U])
def test_robust_performance_is_that_of_the_worst_perturbed_plant(signals):
    plant, K, weight = column(), pi(), (s + 0.2) / (0.5 * s + 1)
    asked = cd.Unmodelled(weight, keeps=cd.Sensitivity(2, signals))
    level = analyze(plant, K, asked).levels[asked]
    G, C, error = at(plant, 0)[::10, 1:, 1:], at(K, 0)[::10], at(weight, 0)[::10] / level
    phases = np.exp(2j * np.pi * np.indices((24, 24)).reshape(2, -1).T / 24)
    perturbed = G * (1 + error * phases[:, None, None])
    S = np.linalg.inv(np.eye(2) - (perturbed @ C if signals == Y else C @ perturbed))
    assert np.linalg.norm(S, 2, axis=(2, 3)).max() / 2 == pytest.approx(level, rel=0.01)


def test_a_design_keeps_a_band_and_a_peak_over_a_polytope():
    plants = [column(gain=each) for each in (1, 0.9, 1.1)]
    asked = [cd.Sensitivity(0.05, band=(0, 0.05)), cd.MaxGain(Y, U, 6)]
    assert size(sensitivity(plants[1], design(plants[0])))[W <= 0.05].max() > 0.05
    K = design(plants[0], plants[1:], requirements=asked)
    assert max(size(sensitivity(each, K))[W <= 0.05].max() for each in plants) < 0.05
    assert max(size(at(K, 0) @ sensitivity(each, K)).max() for each in plants) < 6
    # One Lyapunov matrix knows no bands, so a filter stands in for this one, at some loss.
    looser = cd.Sensitivity(0.08, band=(0, 0.05))
    assert analyze(plants[0], K, [looser], plants[1:], lyapunov="common").met[looser]
    assert pickle.loads(pickle.dumps(K)).certificate.verify()


@both_time_bases
def test_the_level_that_is_minimized_is_proved_and_tight(discrete):
    dt = 0.1 * discrete
    plant, limit = column(dt), tustin(1.5 * s / (s + 1), dt)
    K = design(plant, minimize=cd.Sensitivity(limit), requirements=cd.MaxGain(Y, U, 5))
    reached, plain = (
        (size(sensitivity(plant, each)) / size(at(limit, dt))).max() for each in (K, design(plant))
    )
    assert reached <= K.level <= 1.01 * reached < 0.9 * plain
    assert (
        pickle.loads(pickle.dumps(K)).level == K.level
        and f"at the level {K.level:.5g}" in K.certificate.guarantee
    )
    drawn_limit, drawn = K.plot_gains(cd.Sensitivity(limit)).lines
    assert (drawn.get_ydata() / drawn_limit.get_ydata()).max() == pytest.approx(1, abs=0.01)


def test_minimizing_the_norm_reaches_its_known_optimum():
    # For dx = -x + w + u, the gain from w to [x; u] is sqrt(1 + k^2) / (1 + k), which is least at k = 1.
    plant = ct.ss(-1, [[1, 1]], [[1], [0]], [[0, 0], [0, 1]])
    assert cd.decentralized_h2(plant, [[1]], minimize=cd.HinfBound(1)).level == pytest.approx(
        0.5**0.5, rel=3e-3
    )


def test_the_convex_design_takes_a_gain_from_a_disturbance():
    plant = ct.ss([[0, 1], [-1, -0.1]], [[0, 0], [1, 1]], np.eye(2), 0, inputs=["w", "u"], states=["x", "v"])
    K = cd.decentralized_h2(plant, [[1, 1]], Q=1, R=1, requirements=cd.MaxGain("w", "x", 0.4))
    assert abs(at(K.closed_loop(), 0)[:, 0]).max() < 0.4
    with pytest.raises(cd.InfeasibleError, match="refine=True") as caught:
        cd.decentralized_h2(plant, [[1, 1]], Q=1, R=1, requirements=cd.MaxGain("x", "u", 0.1))
    assert caught.value.levels[cd.MaxGain("x", "u", 0.1)] > 1 and caught.value.closest.nstates == 0


@both_time_bases
def test_integrity_leaves_each_remaining_loop_a_margin(discrete):
    dt = 0.1 * discrete
    # The second loop alone is of third order, and the first damps it.
    G = ct.ss([[0, 1, 0], [-1, -0.05, 1], [0, 0, -1]], [[0, 0], [1, 0], [0, 1]], [[0, 1, 0], [1, 0, 0]], 0)
    G, options = G.sample(dt) if dt else G, {"Q": 10, "R": 1, "nmeas": 2}

    def is_stable(gain):
        poles = np.linalg.eigvals(G.A - G.B @ gain @ G.C)
        return (abs(poles) < 1 if dt else poles.real < 0).all()

    plain = cd.decentralized_h2(G, LOCAL, refine=True, **options)
    K = cd.decentralized_h2(G, LOCAL, refine=True, requirements=cd.Integrity(), **options)
    assert not is_stable(plain.gain * [0, 1])
    assert is_stable(K.gain * [0, 1.12]) and not is_stable(K.gain * [0, 1.3]) and is_stable(K.gain * [1, 0])
    report = cd.analyze(G, plain, requirements=cd.Integrity())
    assert report.met == {cd.Integrity(): False} and "without u[0]" in report.summary()
    assert pickle.loads(pickle.dumps(K)).certificate.verify() and K.certificate.guarantee.endswith(
        "Integrity(lost=1)."
    )


def test_a_negative_relative_gain_rules_out_integrity_at_once():
    G = ct.tf([[[1], [2]], [[1], [1]]], [[[1, 1]] * 2] * 2)
    with pytest.raises(cd.InfeasibleError, match="negative relative gain"):
        cd.decentralized_h2(G, LOCAL, Q=1, R=1, dynamics=cd.PI(), requirements=cd.Integrity())
    assert cd.decentralized_h2(
        G, 1 - LOCAL, Q=1, R=1, dynamics=cd.PI(), requirements=cd.Integrity()
    ).certificate.verify()


def test_a_zero_limit_finds_the_integrators_of_a_transfer_function():
    K = ct.combine_tf([[-(1 + 0.2 / s + s / (s + 9)), 0 * s], [0 * s, -(0.5 + 0.1 / s) / (0.1 * s + 1)]])
    limit = 2 * s / (s + 0.1)
    level = (size(sensitivity(column(), K)) / size(at(limit, 0))).max()
    report = analyze(column(), K, cd.Sensitivity(1.01 * level * limit))
    assert list(report.met.values()) == [True] and list(report.levels.values()) == pytest.approx(
        [1 / 1.01], rel=1e-3
    )


def test_a_limit_that_the_loop_must_touch_is_named_and_its_remedies_work():
    touched = cd.MaxGain("top", "top", 1)
    with pytest.raises(cd.InfeasibleError, match=r"must touch.*zero frequency.*higher.*band") as caught:
        design(column(), requirements=touched)
    assert caught.value.levels[touched] == pytest.approx(1, abs=1e-3)
    for remedy in cd.MaxGain("top", "top", 1.01), cd.MaxGain("top", "top", 1, band=(0.01, np.inf)):
        K = design(column(), requirements=remedy)
    report = analyze(column(), K, touched)
    assert report.met == {touched: None} and "touches the limit" in report.summary()


def test_the_guarantee_says_that_two_requirements_hold_separately():
    peak = cd.Sensitivity(3)
    apart, together = ([peak, cd.Unmodelled(0.1, keeps=kept)] for kept in (None, peak))
    assert "separately" in analyze(column(), pi(), apart).certificate.guarantee
    assert "separately" not in analyze(column(), pi(), together).certificate.guarantee


def test_a_limit_may_be_written_in_the_packages_own_s():
    asked = [cd.Sensitivity(2 * x / (x + 0.2)) for x in (s, cd.s)] + [
        cd.Sensitivity(x / 0.1) for x in (s, cd.s)
    ]
    levels = analyze(column(), pi(), asked).levels
    assert [levels[each] for each in asked[::2]] == pytest.approx([levels[each] for each in asked[1::2]])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: cd.Sensitivity(0), "limit of Sensitivity"),
        (lambda: cd.Sensitivity("2"), "limit of Sensitivity"),
        (lambda: cd.Sensitivity(cd.delay(1)), "dead times"),
        (lambda: cd.Sensitivity(2, band=(1, 1)), "band of Sensitivity"),
        (lambda: cd.Sensitivity(2, ["top", "steam"]), "all measurements or all controls"),
        (lambda: cd.Sensitivity(s / (s + 1), U), "band"),
        (lambda: cd.Sensitivity(s**2 / (s + 1) ** 2), "band"),
        (lambda: cd.Sensitivity(ct.tf([1], [1, 0.5], 0.1)), "time base|dt"),
        (lambda: cd.MaxGain("loss", "top", 1), "inputs of MaxGain"),
        (lambda: cd.MaxGain("feed", "feed", 1), "outputs of MaxGain"),
        (lambda: cd.MaxGain([], "top", 1), "at least one"),
        (lambda: cd.Margins(3, at="feed"), "at of Margins"),
        (lambda: cd.Unmodelled(0.1, keeps=cd.HinfBound(1)), "keeps"),
        (lambda: cd.Integrity(0), "lost"),
    ],
)
def test_a_bad_requirement_is_refused_by_name(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        analyze(column(), pi(), make())


def test_a_zero_limit_needs_an_integrator_and_minimize_needs_a_level():
    with pytest.raises(ValueError, match="band"):
        analyze(column(), np.eye(2), cd.Sensitivity(s / (s + 1)))
    for goal in cd.DecayRate(1), cd.Integrity(), [cd.Sensitivity(2)]:
        with pytest.raises(TypeError, match="minimize"):
            design(column(), minimize=goal)
