"""A plant gains the signals that a controller with dead times or derivatives needs.

The controller's delays become lines from further controls to further measurements, and the derivatives that
it takes become measurements too. What is left of it is rational and proper. All that is added comes last, so
a channel reads the same signals as before.
"""

from dataclasses import replace
from math import comb
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.numerics import flushed
from .channels import Between, Filter, Inputs, Outputs, padded
from .lft import Blocks, Delay
from .plant import Plant
from .sets import Ported


class ImproperLoopError(Exception):
    """A derivative of a measurement, whose index is the argument, needs one of the controls."""


class Extension(NamedTuple):
    """What is added: `derivatives` as (measurement, order), then the `delays`, and sources of noise.

    Noise n on a measurement would reach its derivatives. So each `noisy` measurement gets a last control v,
    with (1 + s / rate)^order n = v, where `order` is the highest of all.
    """

    derivatives: tuple[tuple[int, int], ...]
    delays: tuple[Delay, ...]
    noisy: tuple[int, ...] = ()
    rate: float = 1.0

    @property
    def order(self) -> int:
        """The highest derivative."""
        return max((order for _, order in self.derivatives), default=0)

    @property
    def polynomial(self) -> Array:
        """The coefficients of (1 + s / rate)^order, from the constant on."""
        return np.array([comb(self.order, k) / self.rate**k for k in range(self.order + 1)])

    def row(self, measurement: int, order: int, measurements: int) -> int:
        """Return where a derivative stands among the measurements."""
        return measurements + self.derivatives.index((measurement, order)) if order else measurement


def extended(ported: Ported, extension: Extension) -> tuple[Ported, bool]:
    """Return the plant with the added signals, and whether a derivative of w was needed.

    w then stands for its own derivative, so only what does not depend on w holds.
    """
    plant, (derivatives, delays, noisy, _) = ported.plant.in_form(False), extension
    (m, p), w = (plant.B2.shape[1], len(plant.C2)), plant.B1.shape[1]
    diagram = _Diagram(Ported(plant, ported.blocks), len(delays) + len(noisy))
    y = list(diagram.outputs[len(plant.C1) :])
    for measurement, order in derivatives:
        lower = y[extension.row(measurement, order - 1, p)]
        y.append(diagram.derivative(lower, measurement))
    y += [diagram.add(delay, np.eye(1, diagram.inputs, w + m + k)[0]) for k, delay in enumerate(delays)]
    for k, measurement in enumerate(noisy):
        noise = diagram.filtered(w + m + len(delays) + k, extension.polynomial)
        for order, signal in enumerate(noise):
            if not order or (measurement, order) in derivatives:
                row = extension.row(measurement, order, p)
                y[row] = diagram.stack([y[row], signal]).sum(axis=0)
    return diagram.finished(list(diagram.outputs[: len(plant.C1)]), y), diagram.needs_rate_of_w


def with_noise_sources(channel: Between, extension: Extension, controls: int, measurements: int) -> Between:
    """Return a channel from noise to measurements, as one from the sources of noise.

    Its outputs are multiplied by the polynomial that divides its inputs, which leaves its response as it is.
    """
    noise, Y = (padded(each, measurements) for each in (channel.inputs.noise, channel.outputs.measurements))
    loads = np.hstack([np.zeros((len(noise), controls + len(extension.delays))), noise[:, extension.noisy]])

    def times_polynomial(rows: Array, coefficients: Array) -> Array:
        result = np.zeros((len(rows), measurements + len(extension.derivatives)))
        for i in np.flatnonzero(rows.any(axis=0)).tolist():
            for order, coefficient in enumerate(coefficients):
                result[:, extension.row(i, order, measurements)] = coefficient * rows[:, i]
        return result

    # The measurements now hold the noise, which the outputs are taken before.
    read, direct = times_polynomial(Y, extension.polynomial), channel.outputs.direct - Y @ noise.T
    X, B, C, D = channel.weight
    if channel.integrals.any():
        # The polynomial times an integral is that integral, and terms that pass by the weight.
        read = np.vstack([read, times_polynomial(channel.integrals, extension.polynomial[1:])])
        direct = np.vstack([direct, np.zeros((len(D), len(noise)))])
        B, D = padded(B, len(read)), np.hstack([D, np.eye(len(D))])
    nothing = np.zeros((len(read), 0))
    return replace(
        channel,
        inputs=Inputs(noise[:, :0], loads, noise[:, :0]),
        outputs=Outputs(nothing, nothing, nothing, read, direct),
        weight=Filter(X, B, C, D),
    )


class _Diagram:
    """A plant to which blocks are added. A signal is a row over the inputs and then the blocks' outputs.

    A block's kind is None for an integrator, the owner of a parameter's port, or a delay.
    """

    def __init__(self, ported: Ported, added_controls: int) -> None:
        (A, B, C, D), blocks = ported.plant.joined(), ported.blocks
        self._disturbances, self._parameters = ported.plant.B1.shape[1], blocks.parameters
        self.inputs, self.needs_rate_of_w = B.shape[1] + added_controls, False
        self._kinds = [*[None] * (len(A) - blocks.size), *blocks.owners.tolist(), *blocks.delays]
        self._feeds = list(np.hstack([padded(B, self.inputs), A]))
        self.outputs = np.hstack([padded(D, self.inputs), C])
        self._copies: dict[int, Array] = {}

    def stack(self, signals: list[Array]) -> Array:
        """Return signals as the rows of a matrix with a column for each block so far."""
        rows = np.zeros((len(signals), self.inputs + len(self._kinds)))
        for row, signal in zip(rows, signals, strict=True):
            row[: len(signal)] = signal
        return rows

    def add(self, kind: int | Delay | None, feed: Array) -> Array:
        """Add a block, and return its output."""
        self._kinds.append(kind)
        self._feeds.append(feed)
        width = self.inputs + len(self._kinds)
        return np.eye(1, width, width - 1)[0]

    def derivative(self, signal: Array, measurement: int) -> Array:
        """Return s times a signal. Parameters and delays commute with s, so their ports are copied."""
        if signal[self._disturbances : self.inputs].any():
            raise ImproperLoopError(measurement)
        self.needs_rate_of_w |= bool(signal[: self._disturbances].any())
        terms = [signal[: self._disturbances]]
        for block in np.flatnonzero(signal[self.inputs :]).tolist():
            kind, feed = self._kinds[block], self._feeds[block]
            if kind is not None and block not in self._copies:
                # The copy exists before its feed, since ports may form loops.
                self._copies[block], copy = self.add(kind, feed), len(self._feeds) - 1
                self._feeds[copy] = self.derivative(feed, measurement)
            terms.append(signal[self.inputs + block] * (feed if kind is None else self._copies[block]))
        rows = self.stack(terms)
        return flushed(rows.sum(axis=0), abs(rows).sum(axis=0))

    def filtered(self, column: int, polynomial: Array) -> list[Array]:
        """Return an input over a polynomial, and as many derivatives of that as the polynomial's degree."""
        first = len(self._feeds)
        # State k is coefficient k times derivative k, so that all have the input's size.
        states = self.stack([self.add(None, np.zeros(0)) for _ in polynomial[1:]])
        terms = np.vstack([states, np.eye(1, states.shape[1], column) - states.sum(axis=0)])
        derivatives = terms / polynomial[:, None]
        self._feeds[first:] = list(polynomial[:-1, None] * derivatives[1:])
        return list(derivatives)

    def finished(self, z: list[Array], y: list[Array]) -> Ported:
        """Return the plant with these outputs."""
        kinds, w = self._kinds, self._disturbances
        states = [k for k, kind in enumerate(kinds) if kind is None]
        owners = {k: kind for k, kind in enumerate(kinds) if isinstance(kind, int)}
        delays = {k: kind for k, kind in enumerate(kinds) if isinstance(kind, Delay)}
        order = np.array([*states, *owners, *delays], dtype=int)
        rows = self.stack(self._feeds)[order], self.stack(z), self.stack(y)
        columns = self.inputs + order, np.arange(w), np.arange(w, self.inputs)
        blocks = Blocks(self._parameters, np.array([*owners.values()], dtype=int), tuple(delays.values()))
        return Ported(Plant(*(each[:, part] for each in rows for part in columns)), blocks)
