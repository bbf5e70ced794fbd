"""A proof of a bound on the integral of |T|^2 / pi for all the plants of an LFT, and its check.

Cells tile the parameters' box. On each, some pieces tile the frequencies. A piece is a quadratic bound, made
on that cell or on one around it, so cells share the work on frequencies that matter little.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._base.numerics import BATCH
from ..._loop.lft import Lft
from .expansion import IntegralExpansion, Quadratic, expanded
from .panels import ORDER, PanelNodes, PanelResponse, ParameterCell, PowerSpectrum, nodes_of

#: In place of a disc's cell, this marks a coarse panel.
COARSE = -1
#: No parameter is halved past this radius, so that the cells' ends are exact.
THINNEST = 2.0**-40


class Piece(NamedTuple):
    """Some panels, whose sum is expanded on one `cell`.

    `ends` is shaped (panels, 2). `discs` names, for each, the cell on which Gauss's error is bounded.
    """

    cell: int
    ends: Array
    discs: Array


class Partition(NamedTuple):
    """Cells and their pieces, which prove `bound`.

    Cell 0 is the whole box. Each row of `halvings` names a cell and a parameter, and adds the lower and the
    upper half to the cells. `leaves` lists the pieces of each cell that is not halved.
    """

    halvings: Array
    pieces: tuple[Piece, ...]
    leaves: tuple[Array, ...]
    bound: float


class Integrator:
    """Bounds sums over panels for one LFT. It remembers them, so a check repeats nothing of a search."""

    def __init__(self, lft: Lft) -> None:
        self.lft, self.spectrum = lft, PowerSpectrum(lft)
        self.owned = 1.0 * (self.spectrum.owners[:, None] == np.arange(lft.blocks.parameters))
        #: How many panels to take at once.
        self.batch = max(1, BATCH // (ORDER * self.spectrum.whole.centre.size))
        self._errors: dict[tuple[bytes, float, float], float] = {}
        self._sums: dict[tuple[bytes, bytes, bytes], tuple[Quadratic, Array]] = {}
        # The expansions on the latest cell, and the first node of each panel among them.
        self._latest, self._expansions, self._firsts = (
            b"",
            list[IntegralExpansion](),
            dict[tuple[Any, ...], int](),
        )

    def expand(
        self, cell: ParameterCell, ends: Array, fine: Array
    ) -> tuple[PanelNodes, PanelResponse, IntegralExpansion]:
        """Expand the density at the nodes of a batch of panels."""
        if cell.key != self._latest:
            self._latest, self._expansions, self._firsts = cell.key, [], {}
        nodes, held = nodes_of(ends, fine), sum(len(each.value) for each in self._expansions)
        response = self.spectrum.response(cell, nodes)
        self._expansions.append(expanded(response, nodes.weight))
        firsts = held + np.searchsorted(nodes.panel, np.arange(len(ends)))
        self._firsts.update(zip(_names(ends, fine), firsts.tolist(), strict=True))
        return nodes, response, self._expansions[-1]

    def summed(
        self, cell: ParameterCell, ends: Array, fine: Array, pause: Callable[[], object]
    ) -> tuple[Quadratic, Array]:
        """Return `IntegralExpansion.summed` for the nodes of some panels."""
        if (key := (cell.key, ends.tobytes(), fine.tobytes())) not in self._sums:
            names = _names(ends, fine)
            new = np.flatnonzero([cell.key != self._latest or each not in self._firsts for each in names])
            for start in range(0, len(new), self.batch):
                pause()
                self.expand(cell, *(each[new[start : start + self.batch]] for each in (ends, fine)))
            rows = np.array([self._firsts[each] for each in names])[:, None] + np.arange(ORDER)
            self._expansions = [_joined(self._expansions)]
            nodes = self._expansions[0].pick(rows[fine[:, None] | (np.arange(ORDER) == 0)])
            self._sums[key] = nodes.summed(self.owned)
        return self._sums[key]

    def gauss_errors(
        self, cells: Sequence[ParameterCell], ends: Array, discs: Array, pause: Callable[[], object]
    ) -> Array:
        """Bound the error of each panel's rule on the cell that `discs` names. A coarse panel has none."""
        errors = np.zeros(len(ends))
        for disc in set(discs.tolist()) - {COARSE}:
            own, cell = np.flatnonzero(discs == disc), cells[disc].key
            keys = [(cell, low, high) for low, high in ends[own].tolist()]
            new = [key for key in keys if key not in self._errors]
            for start in range(0, len(new), self.batch):
                pause()
                part = new[start : start + self.batch]
                found = self.spectrum.gauss_errors(cells[disc], np.array([key[1:] for key in part]))
                self._errors.update(zip(part, found.tolist(), strict=True))
            errors[own] = [self._errors[key] for key in keys]
        return errors

    def bound(self, cells: Sequence[ParameterCell], piece: Piece, pause: Callable[[], object]) -> Quadratic:
        """Bound the integral over a piece's panels, in the t of its cell."""
        bound = self.summed(cells[piece.cell], piece.ends, piece.discs != COARSE, pause)[0]
        errors = self.gauss_errors(cells, piece.ends, piece.discs, pause)
        return bound._replace(constant=bound.constant + errors.sum())


def total(cell: ParameterCell, homes: Sequence[ParameterCell], bounds: Sequence[Quadratic]) -> Quadratic:
    """Add up some bounds, each in the t of its own cell, in the t of a cell within those."""
    outer, stack = (map(np.array, zip(*each, strict=True)) for each in (homes, bounds))
    return Quadratic(*(each.sum(axis=0) for each in Quadratic(*stack).within(ParameterCell(*outer), cell)))


def _names(ends: Array, fine: Array) -> list[tuple[Any, ...]]:
    return list(zip(*ends.T.tolist(), fine.tolist(), strict=True))


def _joined(parts: Sequence[IntegralExpansion]) -> IntegralExpansion:
    return parts[0] if len(parts) == 1 else IntegralExpansion(*map(np.concatenate, zip(*parts, strict=True)))


def bounds_integral(
    integrator: Integrator, partition: Partition, start: float = 0.0, pause: Callable[[], object] = bool
) -> bool:
    """Whether a partition proves its bound on the integral from the frequency `start` on.

    `pause` is called now and then, and may raise to give up.
    """
    lft, pieces = integrator.lft, partition.pieces
    cells, end = [ParameterCell.whole(lft.blocks.parameters)], np.pi if lft.discrete else np.inf
    for cell, parameter in partition.halvings.tolist():
        if not (0 <= cell < len(cells) and 0 <= parameter < lft.blocks.parameters):
            return False
        cells += cells[cell].halves(parameter)
    leaves = np.setdiff1d(np.arange(len(cells)), partition.halvings[:, 0]).tolist()
    every = ParameterCell(*map(np.array, zip(*cells, strict=True)))
    if lft.has_feedthrough or len(leaves) != len(partition.leaves) or (every.radius < THINNEST).any():
        return False
    if not all(_is_sound(each, every) for each in pieces):
        return False

    bounds = [integrator.bound(cells, each, pause) for each in pieces]
    for cell, used in zip(leaves, partition.leaves, strict=True):
        pause()
        if not len(used) or not ((used >= 0) & (used < len(pieces))).all():
            return False
        own = [pieces[index] for index in used]
        homes = [each.cell for each in own]
        if not _tile(own, start, end) or not _hold(every, np.array(homes), cell):
            return False
        summed = total(cells[cell], [cells[each] for each in homes], [bounds[index] for index in used])
        if not summed.highest() <= partition.bound:
            return False
    return True


def _is_sound(piece: Piece, every: ParameterCell) -> bool:
    """Whether a piece names cells that exist, and has its errors bounded on all of its own."""
    (low, high), fine = piece.ends.T, piece.discs != COARSE
    named = np.r_[piece.cell, piece.discs[fine]]
    if not len(low) or not ((named >= 0) & (named < len(every.centre))).all():
        return False
    return bool(((low >= 0) & (low < high)).all() and (high[fine] < np.inf).all()) and _hold(
        every, named, piece.cell
    )


def _hold(every: ParameterCell, outer: Array, inner: int) -> bool:
    """Whether each of some cells holds another."""
    return bool(
        (abs(every.centre[outer] - every.centre[inner]) <= every.radius[outer] - every.radius[inner]).all()
    )


def _tile(pieces: Sequence[Piece], start: float, end: float) -> bool:
    """Whether the pieces' panels follow each other from the start to the end."""
    ends = np.vstack([each.ends for each in pieces])
    low, high = ends[np.argsort(ends[:, 0])].T
    return bool(low[0] == start and high[-1] == end and (low[1:] == high[:-1]).all())
