"""The vertex pass on executors. A chunk that is lost never counts as passed."""

import asyncio
import multiprocessing
import pickle
import warnings
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from itertools import count

import numpy as np
import pytest
from distributed import Client, LocalCluster, get_task_stream, wait
from generated import feasible

import control_decentral as cd
from control_decentral._base.workers import checked_executor, results
from control_decentral._check import corners
from control_decentral._check.checking import Checking
from control_decentral._check.proof import Proof
from control_decentral._check.verify import Verified, verify
from control_decentral._loop.condition import cost_condition

VERTICES, CHUNKS = 64, corners.CHUNKS
CASE = feasible(1, kind="polytope", states=3, moves=VERTICES - 1)


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(corners, "PASS_BATCH", 1)


def failures(executor, unstable=(), report=lambda done, total: None):
    """Check a proof that holds at every vertex but the unstable ones, and return those that fail."""
    task = CASE.task()
    task.plants.stacks["A"][list(unstable)] += 9 * np.eye(3)
    proof = Proof(cost_condition(False), 100 * np.eye(3))
    outcome = verify(CASE.loops(task), [proof], Checking(executor, report))
    return None if isinstance(outcome, Verified) else outcome[1].tolist()


def assert_works(executor):
    assert failures(executor) is None
    assert failures(executor, [0, 37, VERTICES - 1]) == [0, 37, VERTICES - 1]
    K = CASE.design(executor=executor)
    assert K.cost_bound == pytest.approx(CASE.design().cost_bound, rel=1e-9)
    assert K.certificate.verify(executor)


class Mock:
    """Runs each call at once, except that `mishap` befalls every `period`-th future."""

    _max_workers = 2

    def __init__(self, mishap=None, period=1):
        self.calls, self._mishap, self._period = [], mishap, period

    def submit(self, function, *arguments):
        self.calls.append(arguments)
        future = Future()
        if self._mishap and len(self.calls) % self._period == 0:
            self._mishap(future)
        else:
            future.set_result(function(*pickle.loads(pickle.dumps(arguments))))
        return future


def refuse(future):
    raise RuntimeError("cannot schedule new futures after shutdown")


MISHAPS = {
    "fails": lambda future: future.set_exception(MemoryError()),
    "times out": lambda future: future.set_exception(TimeoutError()),
    "is cancelled": Future.cancel,
    "returns nothing": lambda future: future.set_result(None),
    "asks for the work": lambda future: future.set_result("token"),
    "is refused": refuse,
}


@pytest.mark.parametrize("period", [1, 3])
@pytest.mark.parametrize("mishap", MISHAPS)
def test_a_lost_chunk_is_checked_here(mishap, period):
    everywhere = list(range(1, VERTICES, VERTICES // CHUNKS))
    assert failures(Mock(MISHAPS[mishap], period), everywhere) == everywhere
    assert failures(Mock(MISHAPS[mishap], period)) is None


def test_a_chunk_that_never_returns_ends_at_the_time_limit_and_is_cancelled():
    futures = []
    with pytest.raises(cd.ConvergenceError, match="time limit"):
        CASE.design(executor=Mock(futures.append), settings=cd.Settings(time_limit=1))
    assert all(future.cancelled() for future in futures)


def test_each_worker_is_sent_the_plant_once_and_then_indices():
    executor = Mock()
    assert failures(executor) is None
    with_plant = [any(isinstance(each, corners.CornerPass) for each in call) for call in executor.calls]
    assert with_plant == [True] * 2 + [False] * (CHUNKS - 2)


def test_threads():
    with ThreadPoolExecutor(3) as executor:
        assert_works(executor)


def test_a_worker_thread_leaves_the_warning_filters_alone(monkeypatch):
    seen, definite = [], corners.definite
    monkeypatch.setattr(corners, "definite", lambda each: seen.append(warnings.filters[:]) or definite(each))
    with ThreadPoolExecutor(1) as executor:
        failures(executor)
    assert seen == [warnings.filters] * VERTICES


def test_processes_also_when_one_is_killed_midway():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert_works(executor)
        (worker,) = executor._processes.values()

        def kill(done, total):
            if done:
                worker.kill()
                worker.join()

        assert failures(executor, [VERTICES - 1], kill) == [VERTICES - 1]
        assert worker.exitcode


def test_a_dask_cluster_also_when_a_worker_is_killed_midway():
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        with get_task_stream(client) as stream:
            assert_works(client)
        assert len(stream.data) > CHUNKS
        submit, calls, killed = client.submit, count(), []

        def submit_and_kill(*arguments, **keywords):
            future = submit(*arguments, **keywords)
            if next(calls) == CHUNKS // 2:
                wait(plant := arguments[1])
                holder = client.who_has([plant])[plant.key][0]
                (nanny,) = (each for each in cluster.workers.values() if each.worker_address == holder)
                killed.append(client.sync(nanny.process.process.kill))
            return future

        client.submit = submit_and_kill
        assert failures(client, [3, VERTICES - 1]) == [3, VERTICES - 1]
        assert killed


@pytest.mark.parametrize("executor", [ThreadPoolExecutor, 4, "dask"])
def test_what_is_no_executor_is_refused(executor):
    with pytest.raises(TypeError, match="executor must be"):
        CASE.design(executor=executor)


class Lookup:
    def __init__(self, answers):
        self.answers = answers

    def __call__(self, item):
        return self.answers[item]


ANSWERS = {0: None, "key": "text", (len, "ab"): (1, 2), None: [3]}
THREADED = {
    "processes": False,
    "n_workers": 1,
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard": False},
}


def answers(executor, waiting=lambda: None):
    return results(Lookup(ANSWERS), list(ANSWERS) * 3, executor, waiting)


@pytest.mark.parametrize("mishap", [None, *MISHAPS.values()])
def test_any_item_gives_any_result(mishap):
    assert list(answers(Mock(mishap, 2))) == list(ANSWERS.values()) * 3


def test_an_error_of_the_work_itself_is_raised_here():
    with ThreadPoolExecutor(1) as executor, pytest.raises(KeyError, match="missing"):
        list(results(Lookup({}), ["missing"], executor, lambda: None))


@pytest.mark.parametrize("closing", ["nothing", "client", "cluster", "workers"])
def test_dask_closes_midway(closing, caplog):
    with LocalCluster(**THREADED) as cluster, Client(cluster) as client:
        close = {"nothing": bool, "client": client.close, "cluster": cluster.close}
        found = answers(client)
        first = next(found)
        close.get(closing, lambda: client.retire_workers(list(client.nthreads())) or cluster.scale(0))()
        assert [first, *found] == list(ANSWERS.values()) * 3
        assert closing != "nothing" or "done here" not in caplog.text


def test_a_cluster_without_workers_is_not_waited_for():
    with LocalCluster(**THREADED | {"n_workers": 0}) as cluster, Client(cluster) as client:
        assert list(results(abs, [-1, -2], client, lambda: None)) == [1, 2]


def test_a_closed_or_asynchronous_client_is_refused():
    with LocalCluster(**THREADED) as cluster, Client(cluster) as client:
        wrapped = client.get_executor()
    for executor in client, wrapped:
        with pytest.raises(ValueError, match=r"executor.*closed"):
            checked_executor(executor)

    async def inside():
        async with LocalCluster(**THREADED, asynchronous=True) as cluster:  # noqa: SIM117
            async with Client(cluster, asynchronous=True) as client:
                with pytest.raises(TypeError, match=r"executor.*asynchronous"):
                    checked_executor(client)

    asyncio.run(inside())
