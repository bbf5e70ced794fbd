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


def grid(rows: Sequence[str], columns: Sequence[str], cell: Callable[[int, int], str]) -> Table:
    """Return a labelled matrix, without its middle rows and columns if it is large."""
    for edge in range(EDGE, 0, -1):
        kept = _abridged(len(columns), edge)
        table = [["", *("..." if j is None else columns[j] for j in kept)]]
        for i in _abridged(len(rows), EDGE):
            cells = ("" if i is None or j is None else cell(i, j) for j in kept)
            table.append(["..." if i is None else rows[i], *cells])
        if sum(width + 2 for width in _widths(table)) <= WIDTH + 2:
            break
    return table


def aligned(table: Table, gap: str) -> str:
    """Return a table as text, with its columns aligned on the right."""
    widths = _widths(table)
    return "\n".join(gap.join(map(str.rjust, row, widths)).rstrip() for row in table)


def _widths(table: Table) -> list[int]:
    return [max(map(len, column)) for column in zip(*table, strict=True)]


def _abridged(count: int, edge: int) -> list[int | None]:
    if count <= 2 * edge + 1:
        return list(range(count))
    return [*range(edge), None, *range(count - edge, count)]


def rounded_up(bound: float) -> str:
    """Print six digits of a bound, without lowering it."""
    text = f"{bound:.6g}"
    return (
        text if float(text) >= bound else f"{float(text) + 10.0 ** (math.floor(math.log10(bound)) - 5):.6g}"
    )
