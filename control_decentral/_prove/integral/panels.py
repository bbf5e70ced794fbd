"""Chooses the panels of one cell, and says what the cell's size loses."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._base.numerics import SMALLEST
from ..._check.integral.bound import COARSE, Integrator, Piece
from ..._check.integral.expansion import Quadratic
from ..._check.integral.panels import ORDER, ParameterCell, nodes_of
from ..._loop.response import responses

#: In place of a disc's cell: a fine panel whose error has not been bounded yet.
UNBOUNDED = -2
#: The panels' widths may lose this share of what the cell's size loses.
WIDTH_SHARE = 0.1
#: The panels that lose least, up to these shares in all, form pieces that the cell's parts can keep.
MINOR_SHARES = 0.01, 0.06
#: About this share of a node's third-degree terms is left in the sum over all nodes.
UNCANCELLED = 0.03
#: Where the ports' loop gain is above this, a smaller cell helps a disc more than a narrower panel.
STRONG = 0.88
#: Past `MANY` panels their widths may lose more in proportion, up to `LENIENT` times what is allowed.
MANY, LENIENT = 200, 3
#: A panel may be fine if the dead times turn by less than this over it.
FINE_TURN = 1.1
#: Where a node is sampled, as shares of its width. No period of a dead time fits all their gaps.
SAMPLES = np.array([-0.72, 0.16, 0.56])
#: A cell's panels times the entries of one node's expansion stay near or below this, to bound the memory.
HELD = 2.5e5
#: No panel is split below this share of its frequency, or more often than this on one cell.
NARROWEST, ROUNDS = 1e-11, 80


class Part(NamedTuple):
    """A piece and its bound, about how much that loses, and how much of the loss each parameter causes."""

    piece: Piece
    bound: Quadratic
    loss: float
    blame: Array


class _Panels(NamedTuple):
    """Some panels, with their Gauss errors, and their losses by width (`blur`) and by each port (`blame`).

    One is `unexpanded` if the cell is too large for its series. Its loop gain is NaN until it is needed.
    """

    ends: Array
    discs: Array
    errors: Array
    blur: Array
    blame: Array
    unexpanded: Array
    gains: Array

    def pick(self, index: Array) -> "_Panels":
        return _Panels(*(each[index] for each in self))


def smallest(losses: Array, budget: float, gains: Array | float = 1.0) -> Array:
    """Mark the losses that are smallest for their `gains`, as many as the budget covers."""
    order, marked = np.argsort(losses / gains, kind="stable"), np.zeros(len(losses), bool)
    marked[order] = np.cumsum(losses[order]) <= budget
    return marked & (losses < np.inf)


def work_of(nodes: int, size: int) -> float:
    """Return about the microseconds of one pass over some matrices."""
    return 400 + int(nodes) * (8 + size**2 * (0.08 + size / 1000))


def node_counts(discs: Array) -> Array:
    """Return the number of nodes of each panel."""
    return np.where(discs == COARSE, 1, ORDER)


class Refiner:
    """Makes the pieces of cells. `work` counts what it has done, in units of about a microsecond."""

    def __init__(self, integrator: Integrator, first: ParameterCell, pause: Callable[[], object]) -> None:
        self.integrator, self.cells, self.pause, self.work = integrator, [first], pause, 0.0
        self.lft = lft = integrator.lft
        self._spectrum = integrator.spectrum
        ports, inputs = len(self._spectrum.owners), lft.loop.D.shape[1] - lft.blocks.size
        self._most_panels = HELD / (ports * (ports + inputs) + 4)
        self._longest = max((each.time + abs(each.slope) for each in lft.blocks.delays), default=0.0)
        self._slopes = np.array([abs(each.slope) for each in lft.blocks.delays if each.owner >= 0])

    def parts(self, cell: int, pieces: Sequence[Piece], allowed: float, most_work: float) -> list[Part]:
        """Bound the panels of some pieces anew on a cell. Their widths are `allowed` to lose this much."""
        ends, discs = (np.concatenate([each[field] for each in pieces]) for field in (1, 2))
        panels = self._expanded(cell, ends, discs)
        for _ in range(ROUNDS):
            if panels.unexpanded.any():
                break
            budget = max(
                allowed * np.clip(len(panels.ends) / MANY, 1, LENIENT), WIDTH_SHARE * panels.blame.sum()
            )
            rough = self._rough(cell, panels, budget)
            if not rough.any() or self.work > most_work or len(panels.ends) > self._most_panels:
                break
            new = self._expanded(cell, *self._split(panels.pick(rough)))
            panels = _Panels(*map(np.concatenate, zip(panels.pick(~rough), new, strict=True)))

        losses = np.where(panels.unexpanded, np.inf, panels.errors + panels.blur + panels.blame.sum(axis=1))
        shares, finite = MINOR_SHARES if self.cells[cell].radius.any() else (), losses[losses < np.inf].sum()
        groups = np.zeros(len(losses), int)
        for share in shares:
            groups += smallest(losses, share * finite, node_counts(panels.discs))
        return [self._part(cell, panels.pick(groups == each), allowed) for each in set(groups.tolist())]

    def _count(self, nodes: int, size: int, passes: float = 1.0) -> None:
        self.work += passes * work_of(nodes, size)

    def _expanded(self, cell: int, ends: Array, discs: Array) -> _Panels:
        step, solved = self.integrator.batch, self._spectrum.solved
        batches = [
            self._batch(cell, ends[k : k + step], discs[k : k + step]) for k in range(0, len(ends), step)
        ]
        self._count(self._spectrum.solved - solved, len(self._spectrum.whole.centre), 0.5)
        return _Panels(*map(np.concatenate, zip(*batches, strict=True)))

    def _batch(self, cell: int, ends: Array, discs: Array) -> _Panels:
        self.pause()
        box, fine = self.cells[cell], discs != COARSE
        nodes, response, expansion = self.integrator.expand(box, ends, fine)
        largest, k = response.H.largest, response.wide.shape[1]
        self._count(len(largest), largest.shape[1], 2.5)

        # At the cell's centre, a node loses what its bound is above the true density.
        at_centre, blur = nodes.weight * (largest[:, k:, k:] ** 2).sum(axis=(1, 2)), np.zeros(len(largest))
        vague = ~fine[nodes.panel] | response.wide.any(axis=1)
        if vague.any():
            middle, width = nodes.frequency[vague, None], nodes.width[vague, None]
            samples = middle + SAMPLES * np.where(np.isinf(width), middle / 2, width)
            densities = (abs(responses(self.lft, box.centre, samples)) ** 2).sum(axis=(2, 3))
            true = nodes.weight[vague] * (densities * (samples / middle) ** 2).mean(axis=1)
            blur[vague] = abs(at_centre[vague] - true)
        reach = np.linalg.norm(largest[:, k:, :k], axis=1) * np.linalg.norm(largest[:, :k, k:], axis=2)
        away = np.maximum(expansion.value + expansion.errors - at_centre, 0)
        blame = expansion.rest + UNCANCELLED * expansion.cubic[:, None] * _shares(expansion.rest)
        blame += away[:, None] * _shares(reach * (response.mismatch + vague[:, None]))
        blame += (blur * fine[nodes.panel])[:, None] * _shares(1.0 * response.wide)

        starts = np.searchsorted(nodes.panel, np.arange(len(ends)))
        failed = ~np.isfinite(np.add.reduceat(expansion.errors + blur + blame.sum(axis=1), starts))
        blur = np.where(fine, 0, np.where(failed, np.inf, np.add.reduceat(blur, starts)))
        blame = np.where(failed[:, None], 0, np.add.reduceat(blame, starts))
        errors, bounded = np.full(len(ends), np.inf), discs != UNBOUNDED
        errors[bounded] = self.integrator.gauss_errors(self.cells, ends[bounded], discs[bounded], self.pause)
        return _Panels(
            ends,
            discs.copy(),
            errors,
            blur,
            blame,
            failed & fine & bool(box.radius.any()),
            np.full(len(ends), np.nan),
        )

    def _rough(self, cell: int, panels: _Panels, budget: float) -> Array:
        """Bound the larger Gauss errors on this cell, in place. Mark the panels that are still too wide."""
        (low, high), fine = panels.ends.T, panels.discs != COARSE
        hopeless = low >= (1 - NARROWEST) * high
        while (losses := np.where(hopeless, 0, panels.errors + panels.blur)).sum() > budget:
            rough = ~smallest(losses, budget / 2)
            # A disc's size, and a coarse panel's failure, may be the cell's fault.
            doubtful = rough & (fine | np.isinf(panels.blur)) & np.isnan(panels.gains)
            if doubtful.any() and self.cells[cell].radius.any():
                panels.gains[doubtful] = self.loop_gains(cell, _middles(panels.ends[doubtful]))[0]
            strong = rough & (panels.gains > STRONG)
            stale = rough & fine & (panels.discs != cell) & ~(strong & np.isinf(panels.errors))
            if not stale.any():
                return rough & ~strong
            panels.discs[stale] = cell
            panels.errors[stale] = self.integrator.gauss_errors(
                self.cells, panels.ends[stale], panels.discs[stale], self.pause
            )
            self._count(stale.sum(), len(self._spectrum.whole.centre), 3.0)
        return np.zeros(len(low), bool)

    def _split(self, panels: _Panels) -> tuple[Array, Array]:
        """Halve panels. A coarse one over which the dead times turn little becomes fine instead."""
        (low, high), coarse = panels.ends.T, panels.discs == COARSE
        turned = coarse & (high <= 2 * low) & ((high - low) * self._longest < FINE_TURN)
        middle = np.where(np.isinf(high), 4 * low, np.where(low > 0, np.sqrt(low) * np.sqrt(high), high / 2))
        halves = np.column_stack([low, middle, middle, high])[~turned].reshape(-1, 2)
        discs = np.where(coarse, COARSE, UNBOUNDED)[~turned].repeat(2)
        return np.vstack([panels.ends[turned], halves]), np.r_[np.full(turned.sum(), UNBOUNDED), discs]

    def loop_gains(self, cell: int, frequencies: Array) -> tuple[Array, Array]:
        """Return about the spectral radius of |M| at some frequencies, and each port's share in it."""
        box, k, real = self.cells[cell], len(self._spectrum.owners), len(self.lft.blocks.owners)
        nodes = nodes_of(np.column_stack([frequencies, frequencies]), np.zeros(len(frequencies), bool))
        sizes = np.tile(box.radius[self._spectrum.owners], (len(frequencies), 1))
        turns = sizes[:, real:] * self._slopes * nodes.frequency[:, None]
        sizes[:, real:] = np.minimum(turns, 2)
        gains = (
            self._spectrum.around(ParameterCell(box.centre, 0 * box.radius), nodes)[0].modulus[:, :k, :k]
            * sizes[:, None]
        )
        self._count(len(frequencies), k + 4)
        # Adding I makes the powers settle on the Perron vectors.
        gains = np.nan_to_num(gains, nan=1.0)
        power = gains + STRONG * np.eye(k)
        for _ in range(5):
            power = power @ power
            power /= power.trace(0, 1, 2)[:, None, None]
        through = (gains * power.mT).sum(axis=2)
        return through.sum(axis=1), _shares(through)

    def _part(self, cell: int, panels: _Panels, allowed: float) -> Part:
        owned, piece = self.integrator.owned, Piece(cell, panels.ends, panels.discs)
        rest = self.integrator.summed(self.cells[cell], panels.ends, panels.discs != COARSE, self.pause)[1]
        is_bounded = (panels.discs != UNBOUNDED).all()
        bound = (
            self.integrator.bound(self.cells, piece, self.pause)
            if is_bounded
            else Quadratic(np.array(np.inf), 0 * rest, np.diag(0 * rest))
        )
        blame = panels.blame.sum(axis=0) @ owned
        widths = np.where(panels.unexpanded, np.inf, panels.errors + panels.blur)
        if panels.unexpanded.any():
            widths = np.where(panels.unexpanded, np.inf, 0)
        elif np.isfinite(rest).all():
            blame = np.maximum(blame, rest)
        if len(blame) and (excess := widths.sum()) > max(allowed, WIDTH_SHARE * blame.sum()):
            # No narrower panel would help.
            worst = np.argsort(-widths, kind="stable")[: max(1, np.isinf(widths).sum())]
            gains, shares = self.loop_gains(cell, _middles(panels.ends[worst]))
            if gains.max() > STRONG or excess == np.inf:
                blame = blame * (excess < np.inf) + min(excess, 1e100) * shares[gains.argmax()] @ owned
        return Part(piece, bound, blame.sum() + widths.sum(), blame)


def _middles(ends: Array) -> Array:
    return np.where(np.isinf(ends[:, 1]), ends[:, 0], ends.mean(axis=1))


def _shares(weights: Array) -> Array:
    """Scale each row to a sum of 1, unless it is zero."""
    return weights / (weights.sum(axis=1, keepdims=True) + SMALLEST)
