"""A table or a series with labels, such as those of pandas, is put into the order of the signals."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from .arrays import Array
from .checks import listing, numbers, suggestion

#: The labels along one axis, or None where it counts by position.
Names: TypeAlias = tuple[Any, ...] | None


def aligned(value: Any, name: str, rows: Sequence[str], columns: Sequence[str] | None = None) -> Any:
    """Return a labelled table or series as an array in the order of the signals, and anything else as it is.

    Without `columns`, a table's columns are matched to `rows` too. A series is matched to `rows`, unless it
    stands for the only row of a matrix. An axis with the default labels 0, 1, ... counts by position, and
    so does one whose signals have no names.
    """
    down, across = labels_of(value)
    if down is None and across is None:
        return value
    array = numbers(value, name)
    if array.ndim == 1:
        if columns is not None and len(rows) == 1 and down != tuple(rows):
            rows = columns
        return array[order(down, rows, name, "label")]
    if columns is None:
        # The two axes of a square table stand for the same signals, so labels on one of them serve both.
        columns = rows
        if array.shape[0] == array.shape[1]:
            down, across = down or across, across or down
    elif down and across and set(down) == set(columns) != set(rows) == set(across):
        raise ValueError(f"{name} looks transposed: its rows must be {listing(rows)}; pass its transpose")
    return array[order(down, rows, name, "row")][:, order(across, columns, name, "column")]


def read_names(table: Any, name: str) -> tuple[Names, Names]:
    """Return the labels of the rows and of the columns of a matrix. A series stands for its only row."""
    rows, columns = labels_of(table)
    if rows and np.ndim(table) == 1:
        rows, columns = None, rows
    require_distinct(rows, name, "row")
    require_distinct(columns, name, "column")
    return rows, columns


def labels_of(value: Any) -> tuple[Names, Names]:
    """Return the labels of the rows and of the columns. A series has rows only."""
    down, across = all_labels_of(value)
    return _unless_default(down), _unless_default(across)


def all_labels_of(value: Any) -> tuple[Names, Names]:
    """Return what `labels_of` does, and the default labels too."""
    index = getattr(value, "index", None)
    # A series answers to its own labels as attributes, and one of them may be "columns".
    columns = getattr(value, "columns", None) if getattr(value, "ndim", 2) == 2 else None
    down, across = (None if axis is None or callable(axis) else tuple(axis) for axis in (index, columns))
    return down, across


def order(labels: Names, signals: Sequence[Any], name: str, kind: str) -> Array | slice:
    """Return where each signal stands among the labels. `kind` is what a message calls one of these."""
    if labels is None or is_positional(labels, signals):
        return slice(None)
    require_distinct(labels, name, kind)
    position, known = {label: index for index, label in enumerate(labels)}, set(signals)
    for label in labels:
        if label not in known:
            raise ValueError(
                f"{name} has the {kind} {label!r}, which matches nothing. {suggestion(label, signals)} "
                "To go by position, pass an array without labels."
            )
    if missing := [signal for signal in signals if signal not in position]:
        raise ValueError(f"{name} lacks the {kind}{'s' * (len(missing) > 1)} {listing(missing)}; give each")
    return np.array([position[signal] for signal in signals], dtype=int)


def is_positional(labels: Names, signals: Sequence[Any]) -> bool:
    """Whether labels count by position, since the signals have no names but python-control's defaults."""

    def is_default(name: Any) -> bool:
        return isinstance(name, str) and re.fullmatch(r"[uxy]\[\d+\]", name) is not None

    return all(map(is_default, signals)) and not any(map(is_default, labels or ()))


def require_distinct(labels: Names, name: str, kind: str) -> None:
    """Refuse a label that stands twice."""
    for label, count in Counter(labels or ()).items():
        if count > 1:
            raise ValueError(f"{name} has the {kind} {label!r} {count} times; give it once")


def _unless_default(labels: Names) -> Names:
    return None if labels is None or labels == tuple(range(len(labels))) else labels
