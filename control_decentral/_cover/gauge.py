"""How finely each entry of a model can be judged, so that no verdict depends on physical units."""

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from .._base.arrays import Array
from .moving import Moving

#: The relative error of an entry that is computed by a formula, and of one that we linearize.
FORMULA_ERROR, _LINEARIZATION_ERROR = 1e-14, 1e-9
#: A departure from a smooth curve is looked into from this fraction of an entry's spread on. It is so small
#: because the tails of a resonance are all that the first probes see of it.
_RESOLUTION = 1e-9
#: An entry may miss a hull by its noise and this fraction of its spread.
_HULL_TOLERANCE = 1e-7
#: Noise is what a polynomial of this degree leaves of so many probes, at each of a few places.
_NOISE_DEGREE, _NOISE_PROBES, _NOISE_PLACES = 5, 9, 3
#: The lengths of these stretches, as fractions of a range. Coarse rounding shows only on the longer ones.
_NOISE_STRETCHES = (1e-7, 1e-4, 1e-2)
#: A bound on noise is this many times what was seen.
_NOISE_SAFETY = 16
#: What a long stretch shows is noise only up to this fraction of the entry. More is a ripple of the model.
_MOST_NOISE = 3e-5
#: An entry is a staircase if it takes this many values, which are rough or the second share of its spread
#: apart, and if so many points can be moved by the last share of the ranges without changing it.
_MANY_STEPS, _COARSE, _NUDGES, _NUDGE = 8, 1e-3, 12, 1e-9


class Gauge:
    """The `size`, `spread`, `rounding` and `noise` of each entry, from some first rows and a few probes."""

    def __init__(self, model: Moving, points: Array, rows: Array, rng: np.random.Generator) -> None:
        self._model, self._first = model, rows[0]
        self._least, self._most = rows.min(axis=0), rows.max(axis=0)
        self.size = self.size_of(rows)
        #: The magnitude that an entry is below in only a tenth of the rows.
        self.small = np.quantile(abs(rows - model.origin), 0.1, axis=0)
        self.rounding = FORMULA_ERROR * (self.size + abs(model.origin))
        self.rounding += model.derived * _LINEARIZATION_ERROR * self.size + 1e-100  # a zero must stay zero
        #: The most that passes for noise. A difference quotient of numbers near the origin has 1e-10 of them.
        self.most_noise = _MOST_NOISE * self.size + 1e-8 * abs(model.origin)
        short, *longer = (self._roughness(stretch, rng) for stretch in _NOISE_STRETCHES)
        # A long stretch may have met a resonance, but hardly at most places.
        coarse = np.median(longer, axis=1).max(axis=0)
        self.noise = self.rounding + np.maximum(short.max(axis=0), np.minimum(coarse, self.most_noise))
        #: The height of an entry's steps, where the model rounds it more coarsely than noise; else zero.
        self.steps = self._steps(points, rows, coarse > self.most_noise)

    @property
    def spread(self) -> Array:
        """How far each entry has been seen to move."""
        return self._most - self._least

    @property
    def unit(self) -> Array:
        """By how much each entry may miss a hull."""
        return self.floor(self.size_of(np.array([self._least, self._most]))) + _HULL_TOLERANCE * self.spread

    def __call__(self, rows: Array) -> Array:
        """Return rows in the coordinates of hulls, whose unit of length is the tolerance."""
        return (rows - self._first) / self.unit

    def see(self, rows: Array) -> None:
        """Widen the spread by more rows."""
        self._least = np.minimum(self._least, rows.min(axis=0))
        self._most = np.maximum(self._most, rows.max(axis=0))

    def size_of(self, rows: Array) -> Array:
        """Return the largest magnitude of each entry, from the origin."""
        return abs(rows - self._model.origin).max(axis=0)

    def floor(self, size: Array) -> Array:
        """Return the noise of entries of this size. It grows with them on a peak that was found later."""
        return self.noise * np.maximum(1, size / np.where(self.size > 0, self.size, np.inf))

    def tolerance(self, size: Array, share: float = _RESOLUTION) -> Array:
        """Return the noise plus a share of the spread, or of the size where the entry is smaller."""
        return self.floor(size) + share * np.minimum(self.spread, size)

    def steadied(self, rows: Array) -> Array:
        """Return rows in which an entry that moves only by noise has one value, the nominal one if it may."""
        nominal = self._model.nominal
        steady = np.where(abs(nominal - self._first) <= self.noise, nominal, self._first)
        return np.where(self.spread <= self.noise, steady, rows)

    def _steps(self, points: Array, rows: Array, is_rough: Array) -> Array:
        """Return the height of a step for each entry that takes many values, and is flat around each."""
        gaps, steps = np.diff(np.sort(rows, axis=0), axis=0), np.zeros(rows.shape[1])
        least = np.where(gaps > 0, gaps, np.inf).min(axis=0)
        is_stepped = (is_rough | (least > _COARSE * self.spread)) & ((gaps > 0).sum(axis=0) >= _MANY_STEPS)
        if is_stepped.any():
            some = slice(None, None, len(points) // _NUDGES)
            nudged = points[some] + _NUDGE * ((self._model.low + self._model.high) / 2 - points[some])
            is_stepped &= (self._model.rows(nudged) == rows[some]).all(axis=0)
        for entry in np.flatnonzero(is_stepped):
            steps[entry] = np.quantile(gaps[gaps[:, entry] > 0, entry], 0.9)
        return steps

    def _roughness(self, stretch: float, rng: np.random.Generator) -> Array:
        """Return a bound on the noise, shaped (places, entries), from stretches of this length."""
        model = self._model
        starts = model.draw(rng, _NOISE_PLACES)
        # On a range of many decades, a step that is short for the range is long for 1 / p at its low end.
        signed = np.sign(model.low) * np.sign(model.high) > 0
        length = np.minimum(model.high - model.low, np.where(signed, abs(starts), np.inf))
        inward = np.where(starts < (model.low + model.high) / 2, length, -length)
        along = (np.arange(_NOISE_PROBES) + rng.random(_NOISE_PROBES) / 2) / _NOISE_PROBES
        rows = model.rows(starts + stretch * along[:, None, None] * inward)
        rough = np.linalg.svd(chebvander(2 * along - 1, _NOISE_DEGREE))[0][:, _NOISE_DEGREE + 1 :]
        seen = abs(np.tensordot(rough.T, rows - rows[0], 1)).max(axis=0)
        # Noise that is in proportion to the entry is larger where the entry is.
        here = self.size_of(rows.reshape(-1, rows.shape[-1]))
        growth = self.size / np.maximum(here, self.size / 10 + 1e-100)
        return _NOISE_SAFETY * seen * np.maximum(growth, 1)
