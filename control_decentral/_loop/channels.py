"""The inputs and outputs of a closed loop that a condition is about.

Each channel rewrites the w and z of a plant, and is affine in the plant's matrices. Two of them also concern
the controller's states: see `running_states`, and `taps.py`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Array, Matrix, in_form, join, nonzeros, scaled, zeros
from .feedback import Feedback
from .plant import Plant


class Filter(NamedTuple):
    """A stable system that weighs some signals. X is A - I in discrete time."""

    X: Array
    B: Array
    C: Array
    D: Array

    @classmethod
    def static(cls, gain: Array) -> "Filter":
        """Return a filter without states."""
        return cls(np.zeros((0, 0)), np.zeros((0, len(gain))), np.zeros((len(gain), 0)), gain)


class Inputs(NamedTuple):
    """What each input adds to w, to the controls, and to the measurements: a row of each matrix.

    Here and in `Outputs`, each row is followed by as many zeros as a plant needs.
    """

    disturbances: Array
    loads: Array
    noise: Array


class Outputs(NamedTuple):
    """What each output takes from x, u, z, y and the channel's own inputs: a row of each matrix.

    u is taken before any load is added, and y before any noise.
    """

    states: Array
    controls: Array
    performance: Array
    measurements: Array
    direct: Array


@dataclass(frozen=True)
class Performance:
    """From w to z. If `penalized`, the controller's own share of the cost joins z."""

    penalized: bool

    def apply(self, plant: Plant) -> Plant:
        """Return the plant as it is."""
        return plant


@dataclass(frozen=True)
class Poles:
    """No inputs and no outputs."""

    def apply(self, plant: Plant) -> Plant:
        """Return the plant without w and z."""
        (n, m), p = plant.B2.shape[-2:], plant.C2.shape[-2]
        shapes = {"B1": (n, 0), "C1": (0, n), "D11": (0, 0), "D12": (0, m), "D21": (p, 0)}
        return plant._replace(**{name: zeros(*shape, plant.A) for name, shape in shapes.items()})


@dataclass(frozen=True)
class Output:
    """From w to one entry of z, or of y if it is `measured`."""

    index: int
    measured: bool

    def apply(self, plant: Plant) -> Plant:
        """Return the plant with that signal for z."""
        row, blocks = slice(self.index, self.index + 1), plant[6:] if self.measured else plant[3:6]
        C1, D11, D12 = (block[row] if block.ndim == 2 else block[:, row] for block in blocks)
        return plant._replace(C1=C1, D11=D11, D12=D12)


@dataclass(frozen=True, eq=False)
class Signal:
    """From w to one combination of x, w and u. Each row is followed by as many zeros as a plant needs."""

    states: Array
    noise: Array
    controls: Array

    def apply(self, plant: Plant) -> Plant:
        """Return the plant with that signal for z."""
        rows = zip((self.states, self.noise, self.controls), plant[:3], strict=True)
        C1, D11, D12 = (
            in_form(np.pad(row, (0, like.shape[-1] - len(row)))[None], plant.is_sparse) for row, like in rows
        )
        return plant._replace(C1=C1, D11=D11, D12=D12)


@dataclass(frozen=True, eq=False)
class Between:
    """From some inputs to the `weight` of some outputs.

    A weight's pole at s = 0 is not among its states, since the controller has that integrator already:
    `integrals` times the integrals of the measurements, or their sums in discrete time, joins the result.
    The result is multiplied by `output_scaling`, and the inputs are divided by `input_scaling`.
    """

    inputs: Inputs
    outputs: Outputs
    weight: Filter
    integrals: Array
    output_scaling: Array
    input_scaling: Array

    @classmethod
    def of(
        cls, inputs: Inputs, outputs: Outputs, weight: Filter | None = None, integrals: Array | None = None
    ) -> "Between":
        """Return a channel that is not scaled."""
        rows, columns = len(weight.D if weight else outputs.direct), len(inputs.loads)
        integrals = np.zeros((rows, 0)) if integrals is None else integrals
        outputs = outputs._replace(direct=padded(outputs.direct, columns))
        return cls(
            inputs, outputs, weight or Filter.static(np.eye(rows)), integrals, *map(np.ones, (rows, columns))
        )

    def apply(self, plant: Plant) -> Plant:
        """Return the plant with the weight's states after its own."""
        P, like, into = plant, plant.A, 1 / self.input_scaling
        (n, m), (p, nw), k = P.B2.shape[-2:], P.D21.shape[-2:], len(self.weight.X)

        def widened(rows: Array, width: int) -> Matrix:
            return in_form(padded(rows, width), P.is_sparse)

        inputs = (scaled(each, into) for each in self.inputs)
        w, load, noise = (each.T for each in map(widened, inputs, (nw, m, p)))
        x, u, z, y, direct = map(widened, self.outputs, (n, m, P.C1.shape[-2], p, len(into)))
        # The outputs before their weight are C x + D_in v + D_u u, where v are the inputs.
        D_y = _sum(zeros(p, len(into), like), (P.D21, w), (P.D22, load))
        D_z = _sum(zeros(z.shape[1], len(into), like), (P.D11, w), (P.D12, load))
        C, D_u = _sum(x, (z, P.C1), (y, P.C2)), _sum(u, (z, P.D12), (y, P.D22))
        D_in = _sum(scaled(direct, None, into), (z, D_z), (y, D_y))
        Xw, Bw, Cw, Dw = (in_form(block, P.is_sparse) for block in self.weight)
        Cw, Dw = scaled(Cw, self.output_scaling), scaled(Dw, self.output_scaling)
        return Plant(
            A=join([[P.A, zeros(n, k, like)], [Bw @ C, Xw]]),
            B1=join([[_sum(zeros(n, len(into), like), (P.B1, w), (P.B2, load))], [Bw @ D_in]]),
            B2=join([[P.B2], [Bw @ D_u]]),
            C1=join([[Dw @ C, Cw]]),
            D11=Dw @ D_in,
            D12=Dw @ D_u,
            C2=join([[P.C2, zeros(p, k, like)]]),
            D21=D_y + noise,
            D22=P.D22,
        )


@dataclass(frozen=True)
class Outage:
    """Another channel of the loop in which the `lost` controls are zero, and the states behind them gone."""

    lost: tuple[int, ...]
    channel: Poles | Between

    def kept(self, controls: int) -> Array:
        """Return 1 for each control that is left, and 0 for the others."""
        return 1.0 - np.isin(np.arange(controls), self.lost)

    def apply(self, plant: Plant) -> Plant:
        """Return a plant on which those controls have no effect."""
        kept = self.kept(plant.B2.shape[-1])
        blocks = {name: scaled(getattr(plant, name), None, kept) for name in ("B2", "D12", "D22")}
        return self.channel.apply(plant._replace(**blocks))


Channel: TypeAlias = Performance | Poles | Output | Signal | Between | Outage

#: The channel of the H2 cost.
COST = Performance(penalized=True)


def magnitudes(channel: Channel) -> Channel:
    """Return the channel that maps bounds on a plant's entries to bounds on the result's."""
    match channel:
        case Signal():
            return Signal(abs(channel.states), abs(channel.noise), abs(channel.controls))
        case Between():
            inputs, outputs = Inputs(*map(abs, channel.inputs)), Outputs(*map(abs, channel.outputs))
            return replace(channel, inputs=inputs, outputs=outputs, weight=Filter(*map(abs, channel.weight)))
        case Outage(lost, Between() as inner):
            return Outage(lost, magnitudes(inner))  # type: ignore[arg-type]
    return channel


def running_states(channel: Channel, controller: Feedback) -> Array:
    """Return the controller's states that a channel keeps. In an outage, they reach a remaining control."""
    if not isinstance(channel, Outage):
        return np.arange(controller.order)
    A, running = controller.A != 0, channel.kept(controller.D.shape[0]) @ (controller.C != 0) > 0
    while (feeding := (running.astype(float) @ A > 0) & ~running).any():
        running |= feeding
    return np.flatnonzero(running)


def running_part(channel: Channel, controller: Feedback) -> Feedback:
    """Return the part of a controller that runs in a channel. It has no penalty."""
    A, B, C, D, penalty = controller
    if not isinstance(channel, Outage):
        return Feedback(A, B, C, D, penalty[:0])
    states, kept = running_states(channel, controller), channel.kept(D.shape[0])
    C, D = scaled(C[:, states], kept), scaled(D, kept)
    return Feedback(A[states][:, states], B[states], C, D, penalty[:0][:, states])


def padded(rows: Array, width: int) -> Array:
    """Return a matrix with columns of zeros after it, up to a width."""
    return np.hstack([rows, np.zeros((len(rows), width - rows.shape[1]))])


def _sum(first: Matrix, *products: tuple[Matrix, Matrix]) -> Matrix:
    """Add some products. One that is zero for every plant does not turn a shared block into a stack."""
    for left, right in products:
        if all(each.ndim == 3 or nonzeros(each) for each in (left, right)):
            first = first + left @ right
    return first
