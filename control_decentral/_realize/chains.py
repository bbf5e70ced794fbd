"""The plain realization of a transfer matrix: a chain of integrators for each denominator of each input.

Its matrices are linear in the coefficients of the monic denominators and of the strictly proper numerators.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import convolution_matrix

from .._base.arrays import Array
from .._base.budget import reserve_dense
from .._base.numerics import SMALLEST
from .elements import Elements, Position, envelope, zero_roots
from .poles import multiplicities

#: In discrete time, a pole this close to 1 gets an accumulator in place of a delay, so that the states of a
#: finely sampled plant are differences, and not nearly equal samples.
_SLOW = 0.5


class Matrices(NamedTuple):
    """A realization without its feedthrough."""

    A: Array
    B: Array
    C: Array

    @property
    def dual(self) -> "Matrices":
        """The realization of the transposed system."""
        return Matrices(self.A.T, self.C.T, self.B.T)


class Chain(NamedTuple):
    """The states of some elements with one input and one denominator. Each is the rate of the next."""

    places: list[Position]
    states: slice
    accumulators: int
    #: Powers of two that give each state a gain near 1.
    scale: Array

    def coordinates(self, polynomial: Array) -> Array:
        """Return a polynomial's leading coefficient, and then the rest as a row that acts on the states."""
        row = np.zeros(len(self.scale) + 1)
        row[len(row) - len(polynomial) :] = polynomial
        for count in range(self.accumulators):  # divide by z - 1, and leave the remainder in its place
            row[: len(row) - count] = row[: len(row) - count].cumsum()
        return row / np.concatenate([[1.0], self.scale])


class Chains:
    """The coordinates that the members of a family share. Inputs and outputs count in units of their own."""

    def __init__(
        self,
        groups: list[list[Position]],
        samples: Sequence[Elements],
        shape: tuple[int, int],
        discrete: bool,
    ) -> None:
        self.discrete = discrete
        n = sum(len(samples[0][places[0]].denominator) - 1 for places in groups)
        reserve_dense(n, 2 * len(samples) + 4, 0, f"The {n} states of a transfer function")
        rates = [_rates([sample[places[0]].denominator for sample in samples], discrete) for places in groups]
        moving = np.concatenate([[], *rates])
        #: How fast the slowest pole is, integrators aside.
        self.slowest = float(moving[moving > 0].min()) if moving.any() else 1.0
        self.chains: list[Chain] = []
        self.size = 0
        for places, own in zip(groups, rates, strict=True):
            scale = power_of_two(np.log2(np.maximum(own, self.slowest)).cumsum())
            accumulators = int((own < _SLOW).sum()) if discrete else 0
            self.chains.append(Chain(places, slice(self.size, self.size + len(own)), accumulators, scale))
            self.size += len(own)
        self.outputs, self.inputs = self._units(samples, shape)

    def denominators(self, elements: Elements) -> list[Array]:
        """Return the denominator of each chain."""
        return [elements[chain.places[0]].denominator for chain in self.chains]

    def matrices(self, elements: Elements) -> Matrices:
        """Return the realization of a member."""
        n = self.size
        A, B, C = np.zeros((n, n)), np.zeros((n, len(self.inputs))), np.zeros((len(self.outputs), n))
        for chain, denominator in zip(self.chains, self.denominators(elements), strict=True):
            scale, block, column = chain.scale, A[chain.states, chain.states], chain.places[0][1]
            bottom = chain.coordinates(denominator)[1:]
            block[0] = -scale[0] * bottom
            np.fill_diagonal(block[1:], scale[1:] / scale[:-1])
            if chain.accumulators:
                last = np.arange(len(scale) - chain.accumulators, len(scale))
                block[last, last] += 1
            B[chain.states.start, column] = scale[0]
            for place in chain.places:
                top = chain.coordinates(elements[place].numerator)
                C[place[0], chain.states] = (top[1:] - top[0] * bottom) / self.inputs[column]
        return Matrices(A, B, C / self.outputs[:, None])

    def relations(self, elements: Elements, factors: Sequence[tuple[Array, Array]]) -> Array:
        """Return rows W with W x = 0 for every state x that the inputs can reach.

        Each factor is a polynomial, with its multiplicity in each chain. Where two chains of one input have
        the factor f, both can give s^k / f.
        """
        shared: dict[tuple[int, int], Array] = {}
        columns = np.array([chain.places[0][1] for chain in self.chains])
        for factor, counts in factors:
            for index in np.flatnonzero(counts).tolist():
                pair = int((counts * (columns == columns[index])).argmax()), index
                for _ in range(counts[index] * (pair[0] != index)):
                    shared[pair] = np.convolve(shared.get(pair, [1.0]), factor)
        denominators, blocks = self.denominators(elements), [np.zeros((0, self.size))]
        for pair, factor in shared.items():
            block = np.zeros((len(factor) - 1, self.size))
            for sign, index in zip((1, -1), pair, strict=True):
                chain, rest = self.chains[index], quotient(denominators[index], factor)
                for row in block:
                    row[chain.states] = sign * chain.coordinates(rest)[1:]
                    rest = np.convolve(rest, [1, -float(self.discrete)])
            blocks.append(block)
        return np.vstack(blocks)

    def _units(self, samples: Sequence[Elements], shape: tuple[int, int]) -> tuple[Array, Array]:
        """Return a size for each output and each input, whose products fit the gains of the elements."""
        gains = np.zeros(shape)
        for chain in self.chains:
            for place in chain.places:
                gains[place] = max(abs(chain.coordinates(each[place].numerator)).max() for each in samples)
        rows, columns = np.nonzero(gains)
        ends = np.hstack([np.eye(shape[0])[rows], np.eye(shape[1])[columns]])
        sizes = power_of_two(np.linalg.lstsq(ends, np.log2(gains[rows, columns]))[0])
        return sizes[: shape[0]], sizes[shape[0] :]


def power_of_two(exponents: Array) -> Array:
    """Return 2 to the nearest whole exponents. Scaling by these rounds nothing."""
    return np.ldexp(1.0, np.rint(exponents).astype(int))


def _rates(denominators: Sequence[Array], discrete: bool) -> Array:
    """Return the largest distance over the samples of each pole from an integrator's, descending."""
    distinct = {each.tobytes(): each for each in denominators}.values()
    rates = np.max([-np.sort(-abs(np.roots(each) - discrete)) for each in distinct], axis=0)
    if discrete:
        # Rounding scatters the roots at 1, so count them from the coefficients.
        integrators = min(int(multiplicities(each, np.ones(1))[0, 0]) for each in distinct)
        rates[len(rates) - integrators :] = 0
    return rates


def quotient(polynomial: Array, factor: Array) -> Array:
    """Divide by a monic factor, with a small error in each coefficient wherever the roots lie."""
    length = len(polynomial) - len(factor) + 1
    zeros = min(max(zero_roots(polynomial) - zero_roots(factor), 0), length - 1)
    sizes = envelope(polynomial)
    used = sizes > 0
    product = convolution_matrix(factor, length)[used, : length - zeros] / sizes[used, None]
    norms = np.maximum(abs(product).max(axis=0), SMALLEST)
    quotient = np.linalg.lstsq(product / norms, polynomial[used] / sizes[used])[0] / norms
    return np.concatenate([quotient, np.zeros(zeros)])
