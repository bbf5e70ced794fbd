import warnings

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from control_decentral._base.numerics import _blas, quiet


def threads():
    return {each["num_threads"] for each in _blas().info()}


def test_overlapping_calls_restore_the_users_threads_and_warnings():
    with threadpool_limits(2):
        before = threadpool_info(), list(warnings.filters)
        first, second = quiet(), quiet()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        with pytest.raises(KeyError), quiet():
            raise KeyError
        second.__exit__(None, None, None)
        assert (threadpool_info(), warnings.filters) == before
