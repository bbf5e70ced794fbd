"""A call leaves the process, its other threads and its children as it found them."""

import multiprocessing
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from control_decentral._base.numerics import quiet


def threads():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


def settings():
    return threads(), np.geterr()


def threads_in_a_call():
    with quiet():
        return threads()


@pytest.fixture(autouse=True)
def two_threads():
    """The limit is set by a thread that ends. One that lived would keep the others from changing it."""

    def limit(count):
        thread = threading.Thread(target=threadpool_limits, args=(count, "blas"))
        thread.start()
        thread.join()

    before = max(threads())
    limit(2)
    yield
    limit(before)


def test_nested_calls_and_errors():
    before, filters = settings(), list(warnings.filters)
    with quiet():
        with pytest.raises(KeyError), quiet():
            raise KeyError
        assert threads() == {1} and np.geterr()["over"] == "ignore" and warnings.filters == filters
    assert settings() == before


@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_overlapping_calls_end_in_any_order(order):
    before, calls = settings(), [quiet(), quiet()]
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        pools = first, second
        for pool, call in zip(pools, calls, strict=True):
            pool.submit(call.__enter__).result()
        for index in order:
            pools[index].submit(calls[index].__exit__, None, None, None).result()
        assert settings() == before
        assert threads_in_a_call() == {1}


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("in_this_thread", [True, False])
def test_a_pool_that_forks_during_a_call_gets_the_users_settings(in_this_thread):
    pool, call = ProcessPoolExecutor(1, multiprocessing.get_context("fork")), quiet()
    with pool, ThreadPoolExecutor(1) as other, np.errstate(over="raise"):
        before = settings()
        run = (
            (lambda f, *given: f(*given)) if in_this_thread else lambda *given: other.submit(*given).result()
        )
        run(call.__enter__)
        inherited = pool.submit(settings).result()
        run(call.__exit__, None, None, None)
        assert inherited == before
        assert pool.submit(threads_in_a_call).result() == {1}
        assert pool.submit(settings).result() == before
