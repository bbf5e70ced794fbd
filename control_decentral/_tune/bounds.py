"""Bounds on a form's parameters, which every step of a descent keeps exactly."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array

#: A parameter that a step leaves within this share of a bound is put on it.
TOUCHING = 1e-8


class Ratios(NamedTuple):
    """Each parameter of `terms`, over that of `gains`, lies between `least` and `most`, which are at least 0.

    A term that `leads` is an integral gain: it may not vanish, and its sign is the one that matters.
    """

    terms: Array
    gains: Array
    least: Array
    most: Array
    leads: Array


NO_RATIOS = Ratios(np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0), np.zeros(0, bool))


@dataclass(frozen=True, eq=False)
class Bounds:
    """A box, and ratios. Once the sign of each ratio's gain is chosen, they are linear inequalities."""

    low: Array
    high: Array
    ratios: Ratios = NO_RATIOS

    @property
    def conflicts(self) -> Array:
        """The parameters for which no value keeps all the bounds."""
        (_, gains, least, most, _), empty = self.ratios, self.low > self.high
        positive, negative = self._sizes[:, 0] <= self._sizes[:, 1]
        np.logical_or.at(empty, gains, ~(positive | negative)[gains] | (least > most))
        return np.flatnonzero(empty)

    def clipped(self, parameters: Array) -> Array:
        """Return a near point within the bounds. Numbers past the form's own are left as they are."""
        (terms, gains, least, most, _), size = self.ratios, len(self.low)
        own, signs = _clip(parameters[:size], self.low, self.high), self._signs(parameters)
        smallest, largest = self._sizes[(signs < 0).astype(int), :, gains].T
        sizes = _clip(signs * own[gains], smallest, largest)
        highest = np.where(most < np.inf, most * sizes, np.inf)
        own[gains], own[terms] = signs * sizes, signs * _clip(signs * own[terms], least * sizes, highest)
        return np.r_[np.clip(own, self.low, self.high) + 0.0, parameters[size:]]

    def inequalities(self, parameters: Array) -> tuple[Array, Array]:
        """Return the rows g, and the values g p - h at a point p, of the inequalities g p <= h around it."""
        (terms, gains, least, most, _), signs = self.ratios, self._signs(parameters)[:, None]
        unit, ends = np.eye(len(self.low), len(parameters)), np.r_[-self.low, self.high]
        term, gain, is_capped = signs * unit[terms], signs * unit[gains], most < np.inf
        cone = np.vstack([-gain, least[:, None] * gain - term, (term - most[:, None] * gain)[is_capped]])
        rows = np.vstack([np.vstack([-unit, unit])[ends < np.inf], cone])
        return rows, rows @ parameters - np.r_[ends[ends < np.inf], np.zeros(len(cone))]

    def _signs(self, parameters: Array) -> Array:
        """Return the sign of each ratio's gain: that of the point, unless the bounds rule it out."""
        terms, gains, *_, leads = self.ratios
        leaders = np.arange(len(self.low))
        leaders[gains[leads]] = terms[leads]
        positive, negative = self._sizes[:, 0, gains] <= self._sizes[:, 1, gains]
        return np.where(positive & ((parameters[leaders[gains]] >= 0) | ~negative), 1.0, -1.0)

    @cached_property
    def _sizes(self) -> Array:
        """The smallest and largest size of each gain with either sign, shaped (signs, ends, parameters)."""
        terms, gains, least, most, leads = self.ratios
        found = []
        for low, high in (self.low, self.high), (-self.high, -self.low):
            smallest, largest = np.maximum(low, 0), high.copy()
            np.fmax.at(smallest, gains, np.maximum(low[terms], 0) / most)
            np.fmin.at(largest, gains, np.where(leads & (high[terms] <= 0), 0, high[terms] / least))
            found.append([smallest, np.where(largest > 0, largest, -1)])
        return np.array(found)


def _clip(values: Array, low: Array, high: Array) -> Array:
    widths = np.nan_to_num(high - low, posinf=0)
    for end in low, high:
        is_touching = abs(values - end) < TOUCHING * np.where(end == 0, widths, abs(end))
        values = np.where(is_touching, end, values)
    return np.clip(values, low, high)
