"""The memory limit: what would pass it is refused before it is built."""

from collections.abc import Callable
from typing import NamedTuple

#: How many copies of its stacks exist at once while a set of vertices is built.
_COPIES = 3
#: A vertex's name, and its share of the index arrays.
_BYTES_A_NAME = 200


class TooLargeError(ValueError):
    """A problem was refused for its size."""


class Limits(NamedTuple):
    """The bytes that a set may take, and a function that raises when time is over."""

    memory: float
    pause: Callable[[], object]


def require_memory(
    floats: float,
    memory_limit: float,
    what: str,
    remedy: str = "make the problem smaller",
    at_least: bool = False,
) -> None:
    """Refuse to go on if `floats` numbers exceed the limit. `at_least` says that more may follow."""
    if 8 * floats > memory_limit:
        amount = f"{'at least' if at_least else 'about'} {8e-9 * min(floats, 10**300):.3g} GB"
        raise TooLargeError(
            f"{what} would need {amount} of memory, past the limit of {1e-9 * memory_limit:.3g} GB; "
            f"{remedy}, or raise the limit with settings=Settings(memory_limit=...), in bytes."
        )


def reserve_vertices(
    count: int, entries: int, memory_limit: float, remedy: str = "use fewer, or a Box"
) -> None:
    """Refuse `count` vertices with this many entries each, if they are past the limit."""
    floats = count * (_COPIES * entries + _BYTES_A_NAME // 8)
    many = count if count < 2**40 else f"2**{count.bit_length() - 1}"
    require_memory(floats, memory_limit, f"the {many} vertices of uncertainty", remedy)
