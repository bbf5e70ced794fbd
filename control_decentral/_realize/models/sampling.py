"""The exact samples of a system with delays outside its loops, behind a zero-order hold.

A state's rate is a sum of states and inputs at earlier times. Without a loop through a delay, finitely many
such copies obey an ordinary differential equation, and its solution gives each state between two samples from
the samples before. Times are counted in sampling periods.
"""

from functools import cache
from math import ceil, floor
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from ..._base.arrays import Array
from ..._loop.realization import Realization
from .diagram import MOST_BLOCKS, RealizationError, strong_components, too_large
from .expression import VARIABLE, Node, Table, closed, collected, diagonal, scalar

#: Times that agree to this many decimals of a period are equal, so that rounding adds no sample.
_DECIMALS = 10

#: A column of [A, B], and how long ago its signal is read.
Past: TypeAlias = tuple[int, float]


def sampled(realization: Realization, dt: float) -> Node:
    """Return the discrete expression of a realization without parameters."""
    n, (outputs, inputs) = realization.order, realization.D.shape
    terms = sampled_terms(realization, dt).items()
    table = Table(
        (n + outputs, n + inputs), {((VARIABLE, -age),) if age else (): each for age, each in terms}
    )
    return closed(table, diagonal([scalar([(VARIABLE, -1)])] * n)) if n else table


def sampled_terms(realization: Realization, dt: float) -> dict[int, dict[tuple[int, int], float]]:
    """Return for each age the entries that map the states and inputs of that age to [next state; output]."""
    (A, B, C, D, blocks, _), n = realization, realization.order
    for group in strong_components(sparse.csr_array(A)):
        if group[-1] >= n and (len(group) > 1 or A[group[0], group[0]]):
            raise RealizationError(
                "has a delay inside a loop, which has no exact samples of finite order; sample its parts and "
                "close the loop afterwards, or use pade(order).sample(dt)"
            )
    history = _History(np.block([[A, B], [C, D]]), n, [each.time / dt for each in blocks.delays], dt)
    rows = [history.sample((k, -1.0)) for k in range(n)]
    for k in range(len(A), len(A) + len(C)):
        terms = history.row(k).items()
        rows.append(
            collected((at, c * each) for past, c in terms for at, each in history.sample(past).items())
        )
    by_age: dict[int, dict[tuple[int, int], float]] = {}
    for i, row in enumerate(rows):
        for (column, age), value in row.items():
            by_age.setdefault(int(age), {})[i, column if column < n else column - blocks.size] = value
    return by_age


class _History:
    """Expresses the signals of [[A, B], [C, D]] at any time by the samples of the states and the inputs."""

    def __init__(self, whole: Array, order: int, delays: list[float], dt: float) -> None:
        self._whole, self._order, self._delays, self._dt = whole, order, delays, dt
        self.row, self.sample = cache(self._row), cache(self._sample)
        self._sources, self._flow = cache(self._find_sources), cache(self._find_flow)

    def _row(self, index: int) -> dict[Past, float]:
        """Return a row of the matrix in terms of earlier states and inputs, without the delays' ports."""
        terms = []
        for column in np.flatnonzero(self._whole[index]).tolist():
            weight, port = self._whole[index, column], column - self._order
            if 0 <= port < len(self._delays):
                terms += [(_older(at, self._delays[port]), weight * c) for at, c in self.row(column).items()]
            else:
                terms.append(((column, 0.0), weight))
        if len(terms) > MOST_BLOCKS:
            raise too_large()
        return collected(terms)

    def _sample(self, past: Past) -> dict[Past, float]:
        """Return a state or an input in terms of those at whole ages. The age -1 is the next sample."""
        column, age = past
        start = max(ceil(age), 0)
        if column >= self._order or age == start:
            return {(column, float(start)): 1.0}
        (states, inputs), span = self._sources(column), start - age
        own, terms = states.index((column, 0.0)), []
        transition, held = (each[own] for each in self._flow(states, inputs, span))
        for state, weight in zip(states, transition, strict=True):
            terms += [(at, weight * each) for at, each in self.sample(_older(state, start)).items()]
        for k, (source, delay) in enumerate(inputs):
            # The input's newer sample arrives this long before the end.
            newer = self._flow(states, inputs, max(span - delay % 1, 0.0))[1][own, k]
            first = float(start + floor(delay))
            terms += [((source, first), newer), ((source, first + 1), held[k] - newer)]
        return collected(terms)

    def _find_sources(self, state: int) -> tuple[tuple[Past, ...], tuple[Past, ...]]:
        """Return the earlier states and inputs on which a state depends."""
        found, waiting = {(state, 0.0)}, [(state, 0.0)]
        while waiting:
            column, age = waiting.pop()
            new = {_older(at, age) for at in self.row(column)} - found
            found |= new
            waiting += [at for at in new if at[0] < self._order]
            if len(found) > MOST_BLOCKS:
                raise too_large()
        states = {at for at in found if at[0] < self._order}
        return tuple(sorted(states)), tuple(sorted(found - states))

    def _find_flow(
        self, states: tuple[Past, ...], inputs: tuple[Past, ...], span: float
    ) -> tuple[Array, Array]:
        """Return how the states after a time depend on themselves before it, and on inputs that are held."""
        position, n = {at: k for k, at in enumerate(states + inputs)}, len(states)
        rates = np.zeros((len(position), len(position)))
        for k, (column, age) in enumerate(states):
            for at, weight in self.row(column).items():
                rates[k, position[_older(at, age)]] += weight
        # The inputs' units must not set the steps of the exponential.
        sizes = abs(rates[:, n:]).max(axis=0) * self._dt
        rates[:, n:] /= sizes
        flow = expm(rates * (span * self._dt))
        return flow[:n, :n], flow[:n, n:] * sizes


def _older(past: Past, time: float) -> Past:
    return past[0], round(past[1] + time, _DECIMALS)
