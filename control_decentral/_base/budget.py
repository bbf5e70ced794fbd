"""The limits of the call in progress, for steps that cannot be interrupted once they have begun.

A factorization lies many layers below the call that knows the limits, so it finds them here.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from time import process_time
from timeit import repeat

import numpy as np

from .memory import require_memory

#: Up to this order, a dense step takes a fraction of a second and some megabytes, and is not held up.
SMALL_ORDER = 300
#: A Schur form takes at least as long as this many products of matrices of its order.
SCHUR_PRODUCTS = 25

_limits: ContextVar[tuple[float, Callable[[float], None]] | None] = ContextVar("limits", default=None)


@contextmanager
def within(memory_limit: float, require_time: Callable[[float], None]) -> Iterator[None]:
    """Hold the steps to some bytes, and to a function that raises unless some seconds are left."""
    token = _limits.set((memory_limit, require_time))
    try:
        yield
    finally:
        _limits.reset(token)


def reserve_time(seconds: float) -> None:
    """Refuse to begin a step that cannot end in time."""
    if limits := _limits.get():
        limits[1](seconds)


def reserve_dense(order: int, matrices: float, products: float, what: str) -> None:
    """Refuse to begin a step that holds some matrices of an order, and takes as long as some products."""
    if order > SMALL_ORDER and (limits := _limits.get()):
        require_memory(matrices * order**2, limits[0], what, at_least=True)
        reserve_time(products * _product_time() * (order / SMALL_ORDER) ** 3)


@cache
def _product_time() -> float:
    matrix = np.ones((SMALL_ORDER, SMALL_ORDER))
    return min(repeat(lambda: matrix @ matrix, timer=process_time, repeat=3, number=1))
