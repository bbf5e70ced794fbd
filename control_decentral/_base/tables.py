"""Numbers and labelled matrices as text."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

#: Rows of cells. The first row and the first column are headings.
Table: TypeAlias = list[list[str]]

#: Text is wrapped, and a grid loses columns, to stay within this many characters.
WIDTH = 100
#: A longer side of a grid keeps at most this many entries at each end.
EDGE = 6
#: A list of names is cut off after this many.
LISTED = 8


def grid(rows: Sequence[str], columns: Sequence[str], cell: Callable[[int, int], str]) -> Table:
    """Return a labelled matrix, without its middle rows and columns if it is large."""
    for edge in range(EDGE, 0, -1):
        kept = abridged(len(columns), edge)
        table = [["", *("..." if j is None else columns[j] for j in kept)]]
        for i in abridged(len(rows), EDGE):
            cells = ("" if i is None or j is None else cell(i, j) for j in kept)
            table.append(["..." if i is None else rows[i], *cells])
        if sum(width + 2 for width in _widths(table)) <= WIDTH + 2:
            break
    return table


def names_in_brief(names: Sequence[str], most: int = LISTED) -> str:
    """Return the first few of some names, and how many more there are."""
    rest = len(names) - most
    return ", ".join(names[:most]) + (f" and {rest:,} more" if rest > 0 else "")


def aligned(table: Table, gap: str, left: bool = False) -> str:
    """Return a table as text, with its columns aligned on the right, or else on the left."""
    widths, justify = _widths(table), str.ljust if left else str.rjust
    return "\n".join(gap.join(map(justify, row, widths)).rstrip() for row in table)


def _widths(table: Table) -> list[int]:
    return [max(map(len, column)) for column in zip(*table, strict=True)]


def abridged(count: int, edge: int) -> list[int | None]:
    """Return the indices below `count`, with None for the middle of a long run."""
    if count <= 2 * edge + 1:
        return list(range(count))
    return [*range(edge), None, *range(count - edge, count)]


def rounded_up(bound: float) -> str:
    """Print six digits of a bound, without lowering it."""
    text = f"{bound:.6g}"
    return (
        text if float(text) >= bound else f"{float(text) + 10.0 ** (math.floor(math.log10(bound)) - 5):.6g}"
    )
