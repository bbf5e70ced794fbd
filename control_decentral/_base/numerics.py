"""The numerical environment of a public call: no floating-point warnings, and one BLAS thread.

Warning filters belong to the whole process and cannot be changed safely, so nothing here touches them.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

#: The machine epsilon, and the smallest normal number, which keeps a divisor from being zero.
EPS, SMALLEST = float(np.finfo(float).eps), float(np.finfo(float).tiny)
#: A sum is zero if it is this small beside its terms. That test is the same in all units.
CANCELLED = 1e-13
#: The numbers in one batch of work: enough to hide Python's overhead, or as few as fit the processor's cache.
BATCH, CACHE_BATCH = 200_000, 60_000
#: Inside a call: how numpy treated floating-point errors before it.
_users_errors: ContextVar[Any] = ContextVar("users_errors", default=None)
#: What undoes the BLAS limit; one entry while a call holds the limit, and none otherwise.
_limits: list[ExitStack] = []
_lock = threading.RLock()


def flushed(values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the values, with zeros where nothing but rounding is left of terms of these sizes."""
    return np.where(abs(values) > CANCELLED * sizes, values, 0)


@contextmanager
def quiet() -> Iterator[None]:
    """Enter that environment. Results are checked, so an overflow on the way is no news."""
    token = _users_errors.set(_users_errors.get() or np.geterr())
    try:
        with _one_blas_thread(), np.errstate(all="ignore"):
            yield
    finally:
        _users_errors.reset(token)


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Limit BLAS, unless another call has: only the thread that set a limit can undo it.

    numpy and scipy each bring a pool of threads, and on small blocks the two compete.
    """
    undo = ExitStack()
    try:
        with _lock:
            if not _limits:
                undo.callback(_limits.clear)
                _limits.append(undo)
                undo.enter_context(_blas().limit(limits=1))
        yield
    finally:
        with _lock:
            undo.close()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _leave_in_child() -> None:
    """Give a forked process the user's settings. A pool forks at its first task, which may be ours."""
    _lock.release()
    if _limits:
        _limits[0].close()
    if errors := _users_errors.get():
        np.seterr(**errors)
        _users_errors.set(None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_leave_in_child)
