"""Refusals that all arguments share: numbers, counts and names."""

import difflib
import operator
from collections.abc import Iterable, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
from control import ControlDimension
from scipy import sparse

from .arrays import Array

_LISTED_NAMES = 8


def numbers(value: Any, name: str) -> Array:
    """Return a plain dense array of real numbers. It may be the caller's own, and hold NaN."""
    if sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; give each a value, as in {name}.filled(0)")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ControlDimension(f"{name} has rows of different lengths; give a rectangular array") from None
    if array.dtype.kind == "O":
        array = _from_objects(array, name)
    if array.dtype.kind == "c":
        raise ValueError(f"{name} has complex entries; give real ones")
    if array.dtype.kind not in "biuf":
        found = type(value).__name__ + (f" of {array.dtype.name}" if array.ndim else "")
        raise TypeError(f"{name} must be an array of real numbers, but is of type {found}")
    if array.dtype.kind == "f" and array.dtype != float:
        with np.errstate(over="ignore"):
            return array.astype(float)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder())


def entries(value: Any, name: str) -> tuple[tuple[int, ...], Array, Array]:
    """Return a matrix's shape, and its nonzero entries' flat positions and values. Nothing is made dense."""
    if sparse.issparse(value):
        matrix = sparse.coo_array(value, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        shape = (1, *matrix.shape) if matrix.ndim == 1 else matrix.shape
        return shape, np.ravel_multi_index(matrix.coords, matrix.shape), numbers(matrix.data, name)
    array = np.atleast_2d(numbers(value, name))
    places = np.flatnonzero(array)
    return array.shape, places, array.flat[places]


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


def suggestion(name: object, known: Sequence[object]) -> str:
    """Return the sentence that follows the report of an unknown name."""
    lowered = {str(option).lower(): option for option in known}
    close = difflib.get_close_matches(str(name).lower(), lowered, n=1)
    guess = f"Did you mean {lowered[close[0]]!r}? " if close else ""
    return f"{guess}The choices are: {listing(known)}."


def _from_objects(array: Array, name: str) -> Array:
    """Convert objects that are numbers, such as fractions or those of sympy. Leave any others."""
    items = array.ravel().tolist()
    if symbols := {str(symbol) for item in items for symbol in getattr(item, "free_symbols", ())}:
        raise ValueError(f"{name} holds the symbols {listing(sorted(symbols))}; substitute numbers for them")
    if any(isinstance(item, str | bytes) or np.ndim(item) for item in items):
        return array
    with suppress(OverflowError):
        if all(isinstance(item, Integral) for item in items):
            return np.array([int(item) for item in items], dtype=np.int64).reshape(array.shape)
    try:
        values = np.array([complex(item) for item in items]).reshape(array.shape)
    except OverflowError:
        raise ValueError(f"{name} has entries too large for a float; rescale it") from None
    except (TypeError, ValueError):
        return array
    return values if np.nan_to_num(values.imag).any() else values.real
