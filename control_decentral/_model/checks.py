"""Refusals that all arguments share: numbers, counts, names and memory."""

import difflib
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from control import ControlDimension
from scipy import sparse

from .._base.arrays import Array

_LISTED_NAMES = 8


def numbers(value: Any, name: str) -> Array:
    """Return a dense array of real numbers of any dtype. It may be the caller's own, and hold NaN."""
    if sparse.issparse(value):
        value = value.toarray()
    try:
        array = np.asarray(value)
    except ValueError:
        raise ControlDimension(f"{name} has rows of different lengths; give a rectangular array") from None
    if array.dtype.kind == "c":
        raise ValueError(f"{name} has complex entries; give real ones")
    if array.dtype.kind not in "biuf":
        found = type(value).__name__ + (f" of {array.dtype.name}" if array.ndim else "")
        raise TypeError(f"{name} must be an array of real numbers, but is of type {found}")
    return array


def finite(value: Any, name: str) -> Array:
    """Return a float64 copy whose entries, and their squares, are finite."""
    array = np.array(numbers(value, name), dtype=float, order="C")
    # One pass without a temporary: the sum of squares is finite only if every entry is.
    if not np.vdot(array, array) < np.inf:
        if np.isfinite(array).all():
            raise ValueError(
                f"{name} has entries up to {abs(array).max():.3g}, too large to square; rescale it"
            )
        raise ValueError(f"{name} has NaN or infinite entries; every entry must be finite")
    return array


def whole_number(value: Any, name: str, least: int = 0) -> int:
    """Return an integer that is at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(f"{name} must be an integer, but is {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}")
    return operator.index(value)


def counted(count: int, noun: str, plural: str = "") -> str:
    """Return a count with its noun, such as "1 input" or "2 inputs"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def listing(names: Iterable[object]) -> str:
    """Join the first few names for a message."""
    shown = [repr(name) for name in names]
    rest = len(shown) - _LISTED_NAMES
    return ", ".join(shown[:_LISTED_NAMES]) + (f" and {rest} more" if rest > 0 else "") or "none"


def suggestion(name: object, known: Sequence[str]) -> str:
    """Return the sentence that follows the report of an unknown name."""
    lowered = {option.lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    guess = f"Did you mean {lowered[close[0]]!r}? " if close else ""
    return f"{guess}The choices are: {listing(known)}."


def reserve(size: int, memory_limit: float, what: str, remedy: str) -> None:
    """Refuse to go on if `what` would take `size` bytes, and that is past the limit."""
    if size > memory_limit:
        raise ValueError(
            f"{what} would take about {min(size, 10**300):.3g} bytes, past the limit of {memory_limit:.3g}; "
            f"{remedy}, or raise the limit with Settings(memory_limit=...)"
        )
