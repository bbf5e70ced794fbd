"""How a search sees a requirement."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, scaled
from .._loop.condition import Condition, PeakGain
from .._loop.feedback import Loop


class Limit(NamedTuple):
    """A condition to keep with some `slack`, or one whose value is `lowered` in place of the cost.

    The search measures `steering`. Where the proof will take one scaling for all frequencies, the logarithms
    of that scaling are among the search's parameters, at the place `scaling`.
    """

    condition: Condition
    steering: Condition
    slack: float = 0.0
    scaling: slice = slice(0)
    lowered: bool = False

    def scaled(self, loops: Loop, parameters: Array) -> Loop:
        """Multiply the outputs of some loops by the scaling, and divide their inputs by it."""
        if not len(logs := parameters[self.scaling]):
            return loops
        rows, columns = (np.exp(logs @ each) for each in self._members)
        return Loop(loops.X, loops.B / columns, scaled(loops.C, rows), scaled(loops.D, rows, 1 / columns))

    def by_scaling(self, gradients: Loop, loops: Loop) -> Array:
        """Turn a gradient by each of some scaled loops into one by the logarithms of their scaling."""
        B, C, D = gradients.B * loops.B, gradients.C * loops.C, gradients.D * loops.D
        rows, columns = self._members
        return (C.sum(axis=2) + D.sum(axis=2)) @ rows.T - (B.sum(axis=1) + D.sum(axis=1)) @ columns.T

    def to_prove(self, parameters: Array) -> Condition:
        """Return the condition, with any scaling that a descent has found for it."""
        logs = parameters[self.scaling]
        return self.condition.scaled(np.exp(logs - logs.mean())) if len(logs) else self.condition

    def to_measure(self, parameters: Array) -> Condition:
        """Return `steering` with that scaling."""
        return (
            _with_one_scaling(self.to_prove(parameters)) if len(parameters[self.scaling]) else self.steering
        )

    @property
    def _members(self) -> list[Array]:
        """Which outputs, and which inputs, belong to each block."""
        blocks = self.condition.blocks
        return [np.repeat(np.eye(len(blocks)), counts, axis=1) for counts in zip(*blocks, strict=True)]


def limits_of(first: int, conditions: Sequence[Condition], slack: float, by_frequency: bool) -> list[Limit]:
    """Return the limits for a proof `by_frequency`, or else for one by Lyapunov matrices.

    Their scalings follow the `first` parameters.
    """
    limits = []
    for each in conditions:
        if each.aim or by_frequency:
            limits.append(Limit(each, each.aim or each, slack, slice(first, first)))
            continue
        last = first + len(each.blocks) * (len(each.blocks) > 1)
        limits.append(Limit(each, _with_one_scaling(each), slack, slice(first, last)))
        first = last
    return limits


def _with_one_scaling(condition: Condition) -> Condition:
    """Return what a Lyapunov matrix proves in place of a condition: a plain gain, at all frequencies."""
    plain = condition.unbanded or condition
    return replace(plain, measure=PeakGain(plain.gamma)) if plain.gamma else plain
