"""The numerical environment of a public call: no floating-point warnings, and one BLAS thread."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _Shared:
    """Settings of the whole process. The first call to enter makes them, and the last undoes them."""

    def __init__(self) -> None:
        self._lock, self._calls, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._calls:
                # numpy and scipy each bring a pool of threads, and on small blocks the two compete.
                self._undo.enter_context(_blas().limit(limits=1))
            self._calls += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._calls -= 1
            if not self._calls:
                self._undo.close()


_shared = _Shared()


@contextmanager
def quiet() -> Iterator[None]:
    """Enter that environment. Results are checked, so an overflow on the way is no news."""
    with _shared, np.errstate(all="ignore"):
        yield
