"""A proof of a bound on the integral of |T|^2 / pi for all the plants of an LFT, and its check.

Cells tile the parameters' box. On each, some pieces tile the frequencies. A piece is a quadratic bound, made
on that cell or on one around it, so cells share the work on frequencies that matter little.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._loop.lft import Lft
from ..._loop.response import BATCH
from .expansion import Expansion, Quadratic, expanded
from .panels import ORDER, Cell, Spectrum, nodes_of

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
    """Bounds sums over panels, on the cells of one LFT."""

    def __init__(self, lft: Lft) -> None:
        self.spectrum, count = Spectrum(lft), lft.blocks.parameters
        self.cells, self.end = [Cell(np.zeros(count), np.ones(count))], np.pi if lft.discrete else np.inf
        self.owned = 1.0 * (self.spectrum.owners[:, None] == np.arange(count))
        #: How many panels to take at once.
        self.batch = max(1, BATCH // (ORDER * self.spectrum.whole.centre.size))
        self._errors: dict[tuple[int, float, float], float] = {}

    def start(self, cell: Cell) -> None:
        """Forget all cells, and take this one for the first."""
        self.cells, self._errors = [cell], {}

    def halve(self, cell: int, parameter: int) -> None:
        """Add the two halves of a cell."""
        self.cells += [self.cells[cell].half(parameter, side) for side in (-1, 1)]

    def expansion(self, cell: Cell, ends: Array, fine: Array, pause: Callable[[], object]) -> Expansion:
        """Expand the density at the nodes of some panels."""
        parts = []
        for start in range(0, len(ends), self.batch):
            pause()
            nodes = nodes_of(ends[start : start + self.batch], fine[start : start + self.batch])
            parts.append(expanded(self.spectrum.response(cell, nodes), nodes.weight))
        return joined(parts)

    def gauss_errors(self, ends: Array, discs: Array, pause: Callable[[], object]) -> Array:
        """Bound the error of each panel's rule. A coarse panel has none."""
        keys = list(zip(discs.tolist(), *ends.T.tolist(), strict=True))
        new = np.array([key[0] != COARSE and key not in self._errors for key in keys], bool)
        for cell in np.unique(discs[new]):
            own = np.flatnonzero(new & (discs == cell))
            for part in np.split(own, range(self.batch, len(own), self.batch)):
                pause()
                errors = self.spectrum.gauss_errors(self.cells[cell], ends[part])
                self._errors.update(zip((keys[index] for index in part), errors.tolist(), strict=True))
        return np.array([0.0 if key[0] == COARSE else self._errors[key] for key in keys])

    def total(self, cell: int, pieces: Sequence[Piece], bounds: Sequence[Quadratic]) -> Quadratic:
        """Add up the bounds of some pieces, in the t of one cell."""
        homes = Cell(*map(np.array, zip(*(self.cells[each.cell] for each in pieces), strict=True)))
        stack = Quadratic(*map(np.array, zip(*bounds, strict=True))).within(homes, self.cells[cell])
        return Quadratic(*(each.sum(axis=0) for each in stack))


def joined(parts: Sequence[Expansion]) -> Expansion:
    """Return the nodes of some expansions as one."""
    return parts[0] if len(parts) == 1 else Expansion(*map(np.concatenate, zip(*parts, strict=True)))


def bounds_integral(
    lft: Lft, partition: Partition, start: float = 0.0, pause: Callable[[], object] = bool
) -> bool:
    """Whether a partition proves its bound on the integral from the frequency `start` on.

    `pause` is called now and then, and may raise to give up.
    """
    integrator, pieces = Integrator(lft), partition.pieces
    cells = integrator.cells
    for cell, parameter in partition.halvings.tolist():
        if not (0 <= cell < len(cells) and 0 <= parameter < lft.blocks.parameters):
            return False
        integrator.halve(cell, parameter)
    leaves = np.setdiff1d(np.arange(len(cells)), partition.halvings[:, 0]).tolist()
    every = Cell(*map(np.array, zip(*cells, strict=True)))
    if lft.has_feedthrough or len(leaves) != len(partition.leaves) or (every.radius < THINNEST).any():
        return False
    if not all(_is_sound(each, every) for each in pieces):
        return False

    bounds = []
    for cell, ends, discs in pieces:
        expansion = integrator.expansion(cells[cell], ends, discs != COARSE, pause)
        bound = expansion.summed(integrator.owned)[0]
        bounds.append(
            bound._replace(constant=bound.constant + integrator.gauss_errors(ends, discs, pause).sum())
        )
    for cell, used in zip(leaves, partition.leaves, strict=True):
        pause()
        if not len(used) or not ((used >= 0) & (used < len(pieces))).all():
            return False
        own = [pieces[index] for index in used]
        if not _tile(own, start, integrator.end) or not _hold(
            every, np.array([each.cell for each in own]), cell
        ):
            return False
        if not integrator.total(cell, own, [bounds[index] for index in used]).highest() <= partition.bound:
            return False
    return True


def _is_sound(piece: Piece, every: Cell) -> bool:
    """Whether a piece names cells that exist, and has its errors bounded on all of its own."""
    (low, high), fine = piece.ends.T, piece.discs != COARSE
    named = np.r_[piece.cell, piece.discs[fine]]
    if not len(low) or not ((named >= 0) & (named < len(every.centre))).all():
        return False
    return bool(((low >= 0) & (low < high)).all() and (high[fine] < np.inf).all()) and _hold(
        every, named, piece.cell
    )


def _hold(every: Cell, outer: Array, inner: int) -> bool:
    """Whether each of some cells holds another."""
    return bool(
        (abs(every.centre[outer] - every.centre[inner]) <= every.radius[outer] - every.radius[inner]).all()
    )


def _tile(pieces: Sequence[Piece], start: float, end: float) -> bool:
    """Whether the pieces' panels follow each other from the start to the end."""
    ends = np.vstack([each.ends for each in pieces])
    low, high = ends[np.argsort(ends[:, 0])].T
    return bool(low[0] == start and high[-1] == end and (low[1:] == high[:-1]).all())
