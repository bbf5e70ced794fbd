"""Replaces the integral over a panel of frequencies by a weighted sum, for all the plants of a cell at once.

A *fine* panel takes Gauss's rule. The density is analytic, so that rule's error is bounded by the density's
size on a disc around the panel. A *coarse* panel has one node, which stands for all its frequencies.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._base.arrays import Array
from ..._base.numerics import EPS
from ..._loop.lft import FIXED, Lft
from .balls import Ball, neumann_sum

#: The nodes of a fine panel, and its disc's radius over its half-width. Stored proofs depend on both.
ORDER, DISC = 4, 1.7
#: A dead time counts as any number in the unit disc if its phase can turn by more than this either way.
WIDE = 0.6
#: The most entries of responses that are kept for other cells.
KEPT = 4e6

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(ORDER)
_POWERS = np.arange(2 * ORDER, 200, 2)
#: The rule's error for a function of modulus 1 at most on the disc. By Parseval's identity, its Taylor
#: coefficients times DISC^k have a norm of 1 at most, and the rule's error for each power x^k is known.
_ERROR = 1.001 * np.linalg.norm((2 / (_POWERS + 1) - _NODES ** _POWERS[:, None] @ _WEIGHTS) / DISC**_POWERS)


class ParameterCell(NamedTuple):
    """A box of the parameters: theta = centre + radius t, with t in [-1, 1]."""

    centre: Array
    radius: Array

    @classmethod
    def whole(cls, parameters: int) -> "ParameterCell":
        """Return the box of all the plants."""
        return cls(np.zeros(parameters), np.ones(parameters))

    @property
    def key(self) -> bytes:
        """What tells it from other cells."""
        return b"cell" + self.centre.tobytes() + self.radius.tobytes()

    def halves(self, parameter: int) -> list["ParameterCell"]:
        """Return the lower and the upper half along a parameter."""
        step = self.radius / 2 * (np.arange(len(self.radius)) == parameter)
        return [
            ParameterCell(self.centre - step, self.radius - step),
            ParameterCell(self.centre + step, self.radius - step),
        ]


class PanelNodes(NamedTuple):
    """Each node stands for the frequencies within `width` of its own, and belongs to one `panel`.

    A width of inf stands for all higher frequencies.
    """

    frequency: Array
    width: Array
    weight: Array
    panel: Array


class PanelResponse(NamedTuple):
    """At each node the loop is `H`, from [p; w] to [q; z], closed by p = d q with a real d at each port.

    d is within `mismatch` of the t of the port's parameter, and no larger. The ports that do not vary are
    closed, and so are the dead times that are `wide`: the radius of H allows for all their phases.
    """

    H: Ball
    mismatch: Array
    wide: Array


def nodes_of(ends: Array, fine: Array) -> PanelNodes:
    """Return the nodes of panels whose `ends` are shaped (count, 2), panel by panel."""
    panel = np.repeat(np.arange(len(ends)), np.where(fine, ORDER, 1))
    (low, high), fine, place = (
        ends[panel].T,
        fine[panel],
        np.arange(len(panel)) - np.searchsorted(panel, panel),
    )
    # By Schwarz's lemma |T| falls like 1 / omega from its bound on a tail, so the tail weighs `low`.
    half, tail = (high - low) / 2, np.isinf(high)
    frequency = np.where(tail, low, low + half * (1 + fine * _NODES[place]))
    weight = np.where(fine, half * _WEIGHTS[place], np.where(tail, low, 2 * half)) / np.pi
    return PanelNodes(frequency, np.where(fine, 0, half) + 8 * EPS * high, weight, panel)


class PowerSpectrum:
    """The response of one LFT with no feedthrough, in continuous time, or with any in discrete time."""

    def __init__(self, lft: Lft) -> None:
        self.blocks, self.discrete, self.order = lft.blocks, lft.discrete, lft.loop.X.shape[0]
        self.whole, self.size = Ball(*lft.balanced()), self.order + lft.blocks.size
        times, slopes, owners = np.array(lft.blocks.delays, float).reshape(-1, 3).T
        self._slopes, self._owners, self._terms = slopes, owners.astype(int), abs(times) + abs(slopes)
        self._varying = self._owners != FIXED
        #: The parameter of each port that varies, and that port's place among the states and the ports.
        self.owners = np.r_[lft.blocks.owners, self._owners[self._varying]]
        self._places = self.order + np.flatnonzero(np.r_[np.ones(len(lft.blocks.owners)), self._varying])
        self._references: dict[tuple[float, float], Any] = {}
        #: How many of those have been computed.
        self.solved = 0

    def around(self, cell: ParameterCell, nodes: PanelNodes) -> tuple[Ball, Ball, Array, Array]:
        """Close the ports at the cell's centre. Return the loop, and `_delays` of those that vary."""
        (reference, closed_by), real = self._reference(nodes), len(self.blocks.owners)
        (delays, turns, wide), own = self._delays(cell, nodes), np.s_[:, self._varying]
        delays, turns, wide = delays[own], turns[own], wide[own]
        shape = len(closed_by), len(self.owners)
        gains = Ball(np.zeros(shape, complex) + cell.centre[self.owners], np.zeros(shape))
        gains.centre[:, real:], gains.radius[:, real:] = delays.centre - closed_by, delays.radius + 4 * EPS
        return reference.closed(gains) if len(self.owners) else reference, delays, turns, wide

    def response(self, cell: ParameterCell, nodes: PanelNodes) -> PanelResponse:
        """Enclose the loop at each node, for all the plants of a cell."""
        reference, delays, turns, wide = self.around(cell, nodes)
        count, real, ports = len(nodes.weight), len(self.blocks.owners), np.arange(len(self.owners))
        # exp(-j turn t) = (1 - j tangent d) / (1 + j tangent d), where d = tan(turn t / 2) / tangent.
        tangents, scales = np.tan(turns / 2), np.ones((count, reference.centre.shape[2]), complex)
        scales[:, :real], scales[:, real : len(ports)] = (
            cell.radius[self.blocks.owners],
            -2j * tangents * delays.centre,
        )
        H = reference * Ball.rounded(scales[:, None])
        own = np.s_[:, ports[real:], ports[real:]]
        H.centre[own] -= 1j * tangents
        H.radius[own] += 4 * EPS * (abs(H.centre[own]) + abs(tangents))
        # Up to `WIDE`, |t - d| is at most 0.033 turn^2.
        mismatch = np.hstack([np.zeros((count, real)), turns**2 / 30])
        return PanelResponse(H, mismatch, np.hstack([np.zeros((count, real), bool), wide]))

    def gauss_errors(self, cell: ParameterCell, ends: Array) -> Array:
        """Bound the error of Gauss's rule on each fine panel, for all the plants of a cell."""
        (low, high), n, size, owners = ends.T, self.order, self.size, self.blocks.owners
        middle, radius = (low + high)[:, None] / 2, (DISC * (high - low) / 2 + 8 * EPS * high)[:, None]
        times, spreads = self._times(cell)
        # Off the centre by x, a dead time is its Padé approximant (1 - x / 2) / (1 + x / 2), times exp(y).
        x = np.minimum(radius * times, 1.0)
        growth = (
            2 * np.arctanh(x / 2)
            - x
            + radius * abs(spreads)
            + 16 * EPS * (1 + (middle + radius) * self._terms)
        )
        leeway = (growth + middle * abs(spreads)) * np.exp(growth) * (2 + x) / (2 - x)
        wide = (x == 1) | (leeway > 1)
        leeway = np.where(wide, np.exp(radius * (times + abs(spreads) + 8 * EPS * self._terms)), leeway)
        states, real = self._integrators(middle).repeat(n, axis=1), np.zeros((len(ends), len(owners)))
        gains = Ball.rounded(
            np.hstack([states, real + cell.centre[owners], ~wide * np.exp(-1j * middle * times)])
        )
        H = self.whole.closed(gains)

        # A change e of s adds v = -e rate (gain q + share v) to each state and each dead time.
        moving, first = np.r_[:n, n + len(owners) : size], np.arange(size) < n
        reach = np.expm1(radius) if self.discrete else radius
        rates = Ball.rounded((reach * np.hstack([states, ~wide * times]))[:, :, None])
        signals, shares = H[:, moving] * gains[:, moving, None], np.diag(np.where(first, 1.0, 0.5)[moving])
        R = (signals[:, :, moving] + Ball(shares, 0 * shares)) * rates
        sizes = H[:, n:, n:].largest + _largest_change(H[:, n:, moving], R, signals[:, :, n:] * rates)

        ports = size - n
        sizes[:, :, :ports] *= np.hstack([real + cell.radius[owners], leeway])[:, None]
        inner = sizes[:, :ports, ports:] + neumann_sum(sizes[:, :ports, :ports]) @ sizes[:, :ports, ports:]
        largest = sizes[:, ports:, ports:] + sizes[:, ports:, :ports] @ inner
        errors = _ERROR * (high - low) / (2 * np.pi) * (largest**2).sum(axis=(1, 2))
        return np.where(errors < np.inf, errors, np.inf)

    def _times(self, cell: ParameterCell) -> tuple[Array, Array]:
        """Return each dead time at the cell's centre, and its slope in t."""
        return abs(self.blocks.times(cell.centre)), self._slopes * np.append(cell.radius, 0)[self._owners]

    def _integrators(self, frequencies: Array) -> Array:
        """Return 1 / s, or 1 / (z - 1). Either moves up a vertical line as the frequency grows."""
        return -0.5 - 0.5j / np.tan(frequencies / 2) if self.discrete else -1j * (1 / frequencies)

    def _delays(self, cell: ParameterCell, nodes: PanelNodes) -> tuple[Ball, Array, Array]:
        """Return each dead time at the centre, how its phase turns up to t = 1, and whether it is wide."""
        (times, spreads), frequency = self._times(cell), nodes.frequency[:, None]
        longest, turns = times + abs(spreads) + 8 * EPS * self._terms, frequency * spreads
        drift = np.where(longest > 0, nodes.width[:, None] * longest, 0) + 16 * EPS * (
            1 + frequency * self._terms
        )
        wide = abs(turns) + drift > WIDE
        return Ball(~wide * np.exp(-1j * frequency * times), np.where(wide, 1.0, drift)), ~wide * turns, wide

    def _reference(self, nodes: PanelNodes) -> tuple[Ball, Array]:
        """Return the loop around theta = 0, and what closes its varying dead times. All cells share them."""
        keys = list(zip(nodes.frequency.tolist(), nodes.width.tolist(), strict=True))
        found = [self._references.get(key) for key in keys]
        if new := [index for index, each in enumerate(found) if each is None]:
            H, closed_by = self._closed_at_zero(PanelNodes(*(each[new] for each in nodes)))
            self.solved += len(new)
            if len(self._references) * H.centre[0].size > KEPT:
                self._references.clear()
            for index, *own in zip(new, H.centre, H.radius, closed_by, strict=True):
                found[index] = self._references[keys[index]] = own
        centre, radius, closed_by = map(np.array, zip(*found, strict=True))
        return Ball(centre, radius), closed_by

    def _closed_at_zero(self, nodes: PanelNodes) -> tuple[Ball, Array]:
        (frequency, width, *_), zero = nodes, np.zeros(self.blocks.parameters)
        delays, tail = self._delays(ParameterCell(zero, zero), nodes)[0], np.isinf(width)
        # On a tail, 1 / s is anywhere in a disc around zero.
        first = self._integrators(np.where(tail, frequency, np.maximum(frequency - width, 0)))[:, None]
        last = np.where(tail[:, None], -first, self._integrators(frequency + width)[:, None])
        states, real = np.ones(self.order), np.zeros((len(tail), len(self.blocks.owners)))
        centres = np.hstack([states * (first + last) / 2, real, delays.centre])
        reach = abs(first - last) / 2 + 16 * EPS * abs(first)
        H = self.whole.closed(
            Ball(centres, np.hstack([states * reach, real, delays.radius * ~self._varying]))
        )
        rows, columns = (np.r_[self._places, self.size : count] for count in self.whole.centre.shape)
        return H[:, rows[:, None], columns], delays.centre[:, self._varying]


def _largest_change(C: Ball, R: Ball, B: Ball) -> Array:
    """Bound C inv(I + e R) B for |e| <= 1, as the sum of (-e)^k C inv(I - e^4 R^4) R^k B for k < 4.

    The powers keep the cancellation within R, so that this holds nearly up to the closest pole.
    """
    square, pair = R @ R, [B, R @ B]
    terms, fourth = [*pair, *(square @ each for each in pair)], square @ square
    sources = sum(each.largest for each in terms)
    rest = (C @ fourth).largest @ (sources + neumann_sum(fourth.largest) @ sources)
    return rest + sum((C @ each).largest for each in terms)
