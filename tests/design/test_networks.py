"""Designs and analyses of large sparse plants, against dense Lyapunov equations."""

import pickle
import re
import tracemalloc
from itertools import count

import control as ct
import networks
import numpy as np
import pytest
from distributed import Client, LocalCluster, wait
from networks import CONSTANT, corners, gain_cost, variance

import control_decentral as cd
from control_decentral._base.wrapper import unwrapped
from control_decentral._design import large, steps
from control_decentral._tune import local_search

SKETCHED = "estimates of the cost steered the search"


def notes(controller):
    return " ".join(unwrapped(controller).notes)


def pendulum_design(nodes, units=1.0, **options):
    A, B2, directions = networks.pendulums(nodes)
    t = units * np.ones(len(A))
    plant = ct.ss(A * t / t[:, None], np.c_[np.eye(len(A)), B2] / t[:, None], np.eye(1, len(A)), 0)
    box = cd.Box(A=[each * t / t[:, None] for each in directions])
    K = cd.decentralized_h2(plant, np.kron(np.eye(nodes), [[1, 1]]), box, Q=t**2, R=1, **CONSTANT, **options)
    return K, max(gain_cost(each, B2, K.gain / t) for each in corners(A, directions))


def test_unstable_nodes_get_a_tight_bound_in_any_units():
    K, worst = pendulum_design(100)
    assert SKETCHED in notes(K) and worst <= K.cost_bound <= 1.01 * worst
    assert pickle.loads(pickle.dumps(K)).certificate.verify()
    other, cost = pendulum_design(100, 10.0 ** np.random.default_rng(0).uniform(-6, 6, 200))
    assert cost == pytest.approx(worst, rel=1e-3) and cost <= other.cost_bound <= 1.01 * cost


@pytest.mark.parametrize("angles_only", [False, True])
def test_fast_unstable_modes_of_a_whole_network_need_no_dense_search(angles_only, monkeypatch):
    monkeypatch.setattr(local_search, "WorstCase", None)
    A, B2, directions = networks.pendulums(200, gravity=3, friction=0.1)
    problem = ct.ss(A, B2, np.eye(1, 400), 0), np.kron(np.eye(200), [[1, not angles_only]])
    dynamics = cd.Order(1) if angles_only else None
    K = cd.decentralized_h2(*problem, cd.Box(A=directions[:1]), Q=1, R=1, dynamics=dynamics, **CONSTANT)
    outputs = np.r_[np.eye(400, 400 + K.nstates), np.c_[K.D, K.C]]
    for corner in (A - directions[0], A + directions[0]):
        loop = np.block([[corner + B2 @ K.D, B2 @ K.C], [K.B, K.A]])
        assert variance(loop, np.eye(len(loop), 400), outputs) <= K.cost_bound


def test_the_sketched_search_is_as_good_as_the_dense_one(monkeypatch):
    plant, _ = networks.rooms(200, 0)
    sketched = cd.decentralized_h2(plant, np.eye(200), Q=1, R=1, refine=True)
    assert sketched.cost_bound == pytest.approx(gain_cost(plant.A, plant.B, sketched.gain), rel=1e-7)
    assert sketched.certificate.lyapunov.shape == (200, 200)
    monkeypatch.setattr(large, "is_sketchable", lambda form: False)
    dense = cd.decentralized_h2(plant, np.eye(200), Q=1, R=1, refine=True)
    assert SKETCHED in notes(sketched) and SKETCHED not in notes(dense)
    assert sketched.cost_bound <= 1.001 * dense.cost_bound


def test_sampled_rooms_with_a_pi_loop_each():
    n, (plant, directions) = 200, networks.rooms(200)
    K = cd.decentralized_h2(plant, np.eye(n), cd.Box(A=directions), Q=1, R=1, dynamics=cd.PI())
    outputs = np.vstack([np.eye(2 * n), np.c_[K.D, K.C]])
    loops = (np.block([[A + plant.B @ K.D, plant.B @ K.C], [K.B, K.A]]) for A in corners(plant.A, directions))
    worst = max(variance(A, np.eye(2 * n, n), outputs, discrete=True) for A in loops)
    assert SKETCHED in notes(K) and worst <= K.cost_bound <= 1.05 * worst


def test_stations_of_order_one_stabilize_pendulums_from_noisy_angles():
    m, (A, B2, _) = 100, networks.pendulums(100)
    n, C2 = 2 * m, np.eye(2 * m)[::2]
    D = np.zeros((n + 2 * m, n + 2 * m))
    D[n : n + m, -m:], D[-m:, n : n + m] = np.eye(m), 0.02 * np.eye(m)
    A = A - 2 * B2 @ B2.T
    plant = ct.ss(A, np.c_[np.eye(n), 0 * B2, B2], np.r_[np.eye(n), 0 * C2, C2], D)
    K = cd.decentralized_h2(plant, np.eye(m), nmeas=m, dynamics=cd.Order(1))
    loop = np.block([[A, B2 @ K.C], [K.B @ C2, K.A]])
    noise, outputs = (np.block([[np.eye(n), 0 * B2], [0 * C2, each]]) for each in (0.02 * K.B, K.C))
    assert np.linalg.eigvals(A).real.max() > 0 and SKETCHED in notes(K) and not K.D.any()
    assert K.cost_bound == pytest.approx(variance(loop, noise, outputs), rel=1e-5)


def test_a_requirement_is_never_dropped():
    plant, _ = networks.rooms(200, 0)
    options = {"Q": 1, "R": 1, "refine": True, "requirements": cd.MaxRMS("u[0]", 0.1)}
    K = cd.decentralized_h2(plant, np.eye(200), **options)
    assert variance(plant.A - K.gain, np.eye(200), K.gain[:1]) ** 0.5 == pytest.approx(0.0995, abs=5e-4)
    with pytest.raises(ValueError, match="200 states with requirements would need"):
        cd.decentralized_h2(plant, np.eye(200), **options, settings=cd.Settings(memory_limit=1e7))


def test_a_path_that_cannot_fit_is_refused_although_its_first_design_could():
    plant, limit = networks.rooms(400, 0)[0], cd.Settings(memory_limit=1e8)
    assert cd.decentralized_h2(plant, np.eye(400), Q=1, R=1, refine=True, settings=limit).cost_bound < np.inf
    with pytest.raises(ValueError, match="sparsity path for 400 states would need"):
        cd.sparsity_path(plant, np.eye(400), Q=1, R=1, settings=limit)


@pytest.mark.parametrize("pole, R", [(-1.2, 1), (0.9, 1e-8)], ids=["alternating", "deadbeat"])
def test_a_coarsely_sampled_network_gets_a_tight_bound(pole, R):
    one, directions = np.eye(250), [2e-3 * each for each in networks.laplacian(250)]
    plant = ct.ss(pole * one + 5 * sum(directions), one, one[:1], 0, True)
    K = cd.decentralized_h2(plant, one, cd.Box(A=directions), Q=1, R=R, **CONSTANT)
    outputs = np.r_[one, R**0.5 * K.gain]
    worst = max(variance(A - K.gain, one, outputs, True) for A in corners(plant.A, directions))
    assert SKETCHED in notes(K) and worst <= K.cost_bound <= 1.01 * worst


def test_every_number_of_an_analysis_is_exact():
    (A, B2, directions), gain = networks.pendulums(200), np.kron(np.eye(200), [[2.5, 2]])
    plant, costs = (
        ct.ss(A, B2, np.eye(1, 400), 0),
        [gain_cost(each, B2, gain) for each in corners(A, directions)],
    )
    report = cd.analyze(plant, gain, cd.Box(A=directions), Q=1, R=1, lyapunov="parameter-dependent")
    assert sorted(unwrapped(report).corners) == pytest.approx(sorted(costs), rel=1e-9)
    assert report.worst_cost == pytest.approx(max(costs), rel=1e-9)
    assert report.nominal_cost == pytest.approx(gain_cost(A, B2, gain), rel=1e-9)
    assert report.worst_cost < report.cost_bound <= 1.05 * report.worst_cost
    assert "computed when centralized_cost is read" in " ".join(str(report).split())


def test_a_deferred_centralized_cost_is_that_of_the_lqr():
    plant, _ = networks.rooms(310, 0)
    report, poles = cd.analyze(plant, np.eye(310), Q=1, R=1), np.linalg.eigvalsh(plant.A)
    assert np.isnan(unwrapped(report).centralized_cost)
    assert report.centralized_cost == pytest.approx((poles + np.sqrt(poles**2 + 1)).sum(), rel=1e-8)


def test_a_mode_that_no_control_reaches_is_named():
    plant, _ = networks.rooms(200, 0)
    plant.A[0], plant.B[0] = 0.3 * np.eye(200)[0], 0
    with pytest.raises(cd.InfeasibleError, match=r"s = 0\.3, mainly in 'x\[0\]'"):
        cd.decentralized_h2(plant, np.eye(200), Q=1, R=1, refine=True)


def test_the_route_that_a_refusal_names_works_within_that_limit():
    grid = cd.plants.power_grid(500)
    with pytest.raises(ValueError, match='try refine=True, lyapunov="parameter-dependent", with') as refusal:
        networks.design(grid, lyapunov="common", settings=cd.Settings(memory_limit=4.5e7))
    settings = cd.Settings(memory_limit=float(re.search(r"memory_limit of (\S+):", str(refusal.value))[1]))
    tracemalloc.start()
    K = networks.design(grid, settings=settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < settings.memory_limit and "well above" not in notes(K)
    with pytest.raises(ValueError, match="The design for 1000 states would need"):
        networks.design(grid, settings=cd.Settings(memory_limit=1e8))
    with pytest.raises(cd.ConvergenceError, match=r"time limit.*parameter-dependent"):
        networks.design(grid, refine=False, settings=cd.Settings(time_limit=0.3))


def test_a_machine_without_memory_gives_a_plain_error(monkeypatch):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(steps, "build_form", fail)
    with pytest.raises(ValueError, match="ran out of memory"):
        networks.design(cd.plants.power_grid(3))


def test_a_cluster_that_loses_a_worker_proves_the_same_and_passes_nothing_unseen():
    grid = cd.plants.power_grid(160)
    alone = networks.design(grid)
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        submit, calls, killed, fatal = client.submit, count(), [], {2}

        def submit_and_kill(*arguments, **keywords):
            future = submit(*arguments, **keywords)
            if next(calls) in fatal:
                wait(work := arguments[1])
                holder = client.who_has([work])[work.key][0]
                (nanny,) = (each for each in cluster.workers.values() if each.worker_address == holder)
                killed.append(client.sync(nanny.process.process.kill))
            return future

        client.submit = submit_and_kill
        K = networks.design(grid, executor=client)
        assert K.cost_bound == pytest.approx(alone.cost_bound, rel=1e-6) and len(killed) == 1
        # Only the last coefficients read the last corner.
        unwrapped(K).verified.proofs[0].trees[0][-1].W[-1, 0, 0] *= 0.1
        fatal.add(next(calls) + 4)
        assert not K.certificate.verify(client) and len(killed) == 2
