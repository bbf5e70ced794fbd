"""A limit on a gain at each frequency, and the weight that holds a loop to it."""

import math
from collections import Counter
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from control import ControlDimension, StateSpace, TransferFunction
from scipy import signal

from .._base.arrays import Array
from .._base.checks import finite
from .._loop.channels import Filter
from .._loop.plant import TimeBase
from .._realize.transfer import realized
from .model import Model, realization

Band = tuple[float, float]
EVERYWHERE = (0.0, math.inf)

#: A root that is this near the boundary of stability, for its size, lies on it.
ON_BOUNDARY = 1e-10
#: A root that stands in for one on the boundary, or at infinity, is this many times closer to it than the
#: band is. That tightens the limit by 5e-9.
ASIDE = 1e4
#: The order and the ripple in dB of the Chebyshev filter that stands in for each edge of a band.
EDGE_ORDER, RIPPLE = 4, 0.05


class Weight(NamedTuple):
    """A SISO weight, `stable` + `integral` / s. In discrete time z - 1 stands for s."""

    stable: Filter
    integral: float = 0.0


class Envelope(NamedTuple):
    """The magnitude of gain prod(s - zeros) / prod(s - poles). A number has no time base."""

    gain: float
    zeros: tuple[complex, ...] = ()
    poles: tuple[complex, ...] = ()
    dt: TimeBase = None

    @property
    def is_number(self) -> bool:
        """Whether it is the same at all frequencies."""
        return not (self.zeros or self.poles)

    def __call__(self, points: Array) -> Array:
        """Return the magnitude at some values of s, or of z."""
        above, below = (abs(points[..., None] - np.array(each)).prod(axis=-1) for each in self[1:3])
        return self.gain * above / below

    def __repr__(self) -> str:
        if self.is_number:
            return repr(self.gain)
        return shown_ratio(self.gain * _polynomial(self.zeros), _polynomial(self.poles))

    def sampled(self, dt: float) -> "Envelope":
        """Return what Tustin's rule makes of a limit in continuous time."""
        rate, zeros, poles = 2 / dt, np.array(self.zeros), np.array(self.poles)
        # Mirroring a root keeps the magnitude, and keeps it away from `rate`.
        zeros, poles = (-abs(each.real) + 1j * each.imag for each in (zeros, poles))
        gain, excess = self.gain * abs((rate - zeros).prod() / (rate - poles).prod()), len(poles) - len(zeros)
        zeros, poles = (((rate + each) / (rate - each)).tolist() for each in (zeros, poles))
        return Envelope(float(gain), (*zeros, *[-1] * excess), (*poles, *[-1] * -excess), dt)

    def confined(self, band: Band, discrete: bool) -> "Envelope":
        """Return a limit that is no higher within a band, and rises steeply outside it."""
        gain, zeros, poles = self[:3]
        for kind, edge in zip(("highpass", "lowpass"), band, strict=True):
            if 0 < edge < math.inf:
                cutoff = edge / math.pi if discrete else edge
                stops, passes, factor = signal.cheby1(EDGE_ORDER, RIPPLE, cutoff, kind, not discrete, "zpk")
                gain /= factor * 10 ** (RIPPLE / 20)
                zeros, poles = (*zeros, *passes), (*poles, *stops)
        return _reduced(gain, zeros, poles, self.dt)

    def weight(self, band: Band, discrete: bool, subject: str) -> Weight:
        """Return a weight whose magnitude within the band is one over the limit, or a hair more."""
        gain, poles, integrators = 1 / self.gain, list[complex](), 0
        for root in self.zeros:
            if not _is_on_boundary(root, discrete):
                # Only the magnitude matters, so an unstable pole is mirrored.
                outside = discrete and abs(root) > 1
                gain /= abs(root) if outside else 1
                poles.append(
                    1 / root.conjugate()
                    if outside
                    else root
                    if discrete
                    else complex(-abs(root.real), root.imag)
                )
            elif (gap := _gap(root, band, discrete)) > 0:
                gain *= math.hypot(1, 1 / ASIDE)
                poles.append(root * (1 - gap / ASIDE) if discrete else root - gap / ASIDE)
            elif root == discrete and not integrators:
                integrators = 1
            else:
                frequency = abs(np.angle(root) if discrete else root.imag) / float(self.dt or 1)
                raise ValueError(
                    f"{subject} is zero at the frequency {frequency:.6g}, more so than a loop can be proved "
                    "to be; give a band that leaves that frequency out"
                )
        if excess := max(len(self.poles) - len(poles) - integrators, 0):
            if not discrete and band[1] == math.inf:
                raise ValueError(
                    f"{subject} falls to zero at high frequencies; give a band that ends, or add a small "
                    "constant to the limit"
                )
            # A delay of one sample has the magnitude 1.
            poles += [0.0 if discrete else -ASIDE * band[1]] * excess
            gain *= 1 if discrete else (band[1] * math.hypot(1, ASIDE)) ** excess
        above, below = (_polynomial(np.array(each) - discrete) for each in (self.poles, poles))
        above, integral = gain * above, 0.0
        if integrators:
            integral = above[-1] / below[-1]
            above = np.polysub(above, integral * below)[:-1]
        return Weight(_realized(above, below, subject), float(integral))


def read_envelope(limit: Any, subject: str) -> Envelope:
    """Check a limit: a positive number, or a SISO system."""
    if isinstance(limit, Real) and not isinstance(limit, bool):
        if not 1e-150 < float(limit) < 1e150:
            raise ValueError(f"{subject} must be positive, and small enough to square, but is {limit}")
        return Envelope(float(limit))
    if isinstance(limit, Model):
        with suppress(ValueError):
            # A limit need not be proper, but then its inverse is.
            inverse = read_envelope(fixed_system(1 / limit, subject), subject)
            return Envelope(1 / inverse.gain, inverse.poles, inverse.zeros, inverse.dt)
        limit = fixed_system(limit, subject)
    if not isinstance(limit, StateSpace | TransferFunction):
        raise TypeError(
            f"{subject} must be a number, or a system such as a TransferFunction, but is {limit!r}"
        )
    if not limit.issiso():
        raise ControlDimension(
            f"{subject} must have one input and one output; give one requirement for each signal"
        )
    if isinstance(limit, TransferFunction):
        zeros, poles = (np.roots(finite(each[0][0], subject)) for each in (limit.num, limit.den))
    else:
        for key in "ABCD":
            finite(getattr(limit, key), subject)
        zeros, poles = limit.zeros(), limit.poles()
    discrete, sizes = bool(limit.dt), abs(np.r_[zeros, poles])
    scale = 1.0 if discrete or not sizes.any() else float(np.median(sizes[sizes > 0]))
    # The roots of a transfer function at s = 0 are exact, and others are only near it.
    rounding = (
        0.0
        if isinstance(limit, TransferFunction) and not discrete
        else 1e-12 * max(scale, abs(poles).max(initial=0))
    )
    zeros, poles = (np.where(abs(each - discrete) <= rounding, discrete, each) for each in (zeros, poles))
    point = np.array(scale * (0.73 + 1.19j))
    gain = abs(complex(limit(point))) / Envelope(1.0, tuple(zeros), tuple(poles))(point)
    if not 0 < gain < math.inf:
        raise ValueError(f"{subject} is zero at every frequency")
    return _reduced(float(gain), zeros, poles, limit.dt)


def fixed_system(model: Model, subject: str) -> StateSpace:
    """Return a model that has no parameters and no dead times in state space."""
    if (found := realization(model, subject)).parameters or found.blocks.size:
        raise ValueError(f"{subject} must have no parameters and no dead times; only its magnitude matters")
    return model.pade(1)


def read_band(band: Any, subject: str) -> Band:
    """Check a band of frequencies. None stands for all."""
    if band is None:
        return EVERYWHERE
    pair = isinstance(band, list | tuple | np.ndarray) and np.shape(band) == (2,)
    if not (pair and all(isinstance(each, Real) and not isinstance(each, bool) for each in band)):
        raise TypeError(f"{subject} must be two frequencies (low, high), but is {band!r}")
    if not 0 <= band[0] < band[1]:
        raise ValueError(f"{subject} must have 0 <= low < high, where high may be inf, but is {band!r}")
    return float(band[0]), float(band[1])


def shown_ratio(numerator: Array, denominator: Array) -> str:
    """Show a transfer function by its coefficients."""
    rows = (
        ", ".join(f"{value + 0:.6g}" for value in np.trim_zeros(each, "f"))
        for each in (numerator, denominator)
    )
    return "[{}] / [{}]".format(*rows)


def _reduced(gain: float, zeros: Any, poles: Any, dt: TimeBase) -> Envelope:
    """Cancel the zeros and poles that are exactly equal."""
    above, below = (Counter(map(complex, each)) for each in (zeros, poles))
    zeros, poles = (tuple(np.sort(list(each.elements())).tolist()) for each in (above - below, below - above))
    return Envelope(gain, zeros, poles, dt if zeros or poles else None)


def _is_on_boundary(root: complex, discrete: bool) -> bool:
    return abs(abs(root) - 1) <= ON_BOUNDARY if discrete else abs(root.real) <= ON_BOUNDARY * abs(root)


def _gap(root: complex, band: Band, discrete: bool) -> float:
    """Return how far a root on the boundary lies outside a band; not positive if it lies inside."""
    frequency = abs(float(np.angle(root)) if discrete else root.imag)
    gap = max(band[0] - frequency, frequency - band[1])
    return 2 * math.sin(gap / 2) if discrete and gap > 0 else gap


def _polynomial(roots: Any) -> Array:
    return np.atleast_1d(np.poly(roots).real)


def _realized(numerator: Array, denominator: Array, subject: str) -> Filter:
    if len(denominator) == 1 or not numerator.any():
        return Filter.static(np.full((1, 1), numerator.sum()))
    system = realized(TransferFunction(numerator, denominator, 0), subject)
    return Filter(system.A, system.B, system.C, system.D)
