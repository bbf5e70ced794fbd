"""The inputs and outputs of a closed loop that a condition is about.

Each channel rewrites the w and z of a plant, and is affine in the plant's matrices.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from .._base.arrays import Array, in_form, join, zeros
from .plant import Plant


class Filter(NamedTuple):
    """A diagonal system with one input and one output for each control. X is A - I in discrete time."""

    X: Array
    B: Array
    C: Array
    D: Array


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
class Controls:
    """From a disturbance d that adds to the controls u, to weight(u) + offset d.

    With the sensitivity S at the controls, that is weight (S - I) + offset I. Each output is multiplied by
    its entry of `scaling`, and each input divided by it, which no diagonal perturbation can tell.
    """

    weight: Filter
    offset: float
    scaling: Array

    def apply(self, plant: Plant) -> Plant:
        """Return the plant with the weight's states after its own."""
        X, B, C, D = (in_form(block, plant.is_sparse) for block in self.weight)
        into, out = (
            in_form(sparse.diags_array(d), plant.is_sparse) for d in (1 / self.scaling, self.scaling)
        )
        (n, m), p, k, like = plant.B2.shape[-2:], plant.C2.shape[-2], X.shape[0], plant.A
        return Plant(
            A=join([[plant.A, zeros(n, k, like)], [zeros(k, n, like), X]]),
            B1=join([[plant.B2 @ into], [zeros(k, m, like)]]),
            B2=join([[plant.B2], [B]]),
            C1=join([[zeros(m, n, like), out @ C]]),
            D11=in_form(self.offset * sparse.eye_array(m), plant.is_sparse),
            D12=out @ D,
            C2=join([[plant.C2, zeros(p, k, like)]]),
            D21=plant.D22 @ into,
            D22=plant.D22,
        )


Channel: TypeAlias = Performance | Poles | Output | Signal | Controls

#: The channel of the H2 cost.
COST = Performance(penalized=True)


def magnitudes(channel: Channel) -> Channel:
    """Return the channel that maps bounds on a plant's entries to bounds on the result's."""
    if isinstance(channel, Controls):
        return replace(channel, weight=Filter(*map(abs, channel.weight)), offset=abs(channel.offset))
    return (
        Signal(abs(channel.states), abs(channel.noise), abs(channel.controls))
        if isinstance(channel, Signal)
        else channel
    )
