"""The copies of a pole that the chains hold are merged, in the same way for each member of a family.

First go the states that no input reaches, and then those that no output sees. Each step expresses some
states by the others, and which ones is decided once. The result is checked against the polynomials.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.numerics import EPS, SMALLEST
from .chains import Chains, Matrices
from .elements import COEFFICIENT_ERROR, Elements, cleaned, envelope
from .poles import Pole, degree, find_poles, multiplicities, not_stable

#: The error that merging may leave in the frequency response, relative to its row or column.
_ACCURACY = 1e-9
#: The same far from all poles in discrete time, where the rounding of a crowd of poles near 1 shows.
_FAR_ACCURACY = 1e-6
#: In each step, the earliest state is eliminated that is this good a pivot, relative to the best. In the
#: first step an early one has a coefficient of 1 throughout a family. In the second, none is that safe.
_GOOD_PIVOT = (0.2, 0.99)
#: From a pole to the point where the response is probed, relative to the pole's rate.
_ASIDE = 0.5 * np.exp(1j)
#: A point of the unit circle far from 1, where slow poles crowd in discrete time.
_FAR = np.exp(2j)


class MergeError(Exception):
    """The merged realization does not have the response of the transfer matrix."""


class Policy(NamedTuple):
    """What to merge."""

    #: Whether stable poles are merged too.
    minimal: bool
    #: The relative error of a coefficient that counts as rounding.
    rounding: float


class _Mode(NamedTuple):
    """Some poles with the same multiplicity in each chain, and how many of their states are redundant."""

    roots: list[complex]
    counts: Array
    uncontrollable: int
    unobservable: int

    @property
    def redundant(self) -> int:
        return self.uncontrollable + self.unobservable


class PoleMerging:
    """Merges the unstable and marginal poles of the family that some samples stand for."""

    def __init__(self, chains: Chains, samples: Sequence[Elements], policy: Policy) -> None:
        self._chains = chains
        self._minimal, self._rounding = policy
        clean = [cleaned(sample, self._rounding) for sample in samples]
        poles = [find_poles(chains.denominators(elements), self._rounding) for elements, _ in clean]
        needed = any(self._wanted(pole.value) for each in poles for pole in each)
        modes = [
            [self._mode(pole, *sample) if needed else _Mode(pole.roots, pole.counts, 0, 0) for pole in each]
            for each, sample in zip(poles, clean, strict=True)
        ]
        # Coincidences make poles meet and states redundant. The typical sample has the fewest.
        redundant = [sum(mode.redundant for mode in each) for each in modes]
        typical = modes[min(range(len(samples)), key=lambda index: (redundant[index], -len(modes[index])))]
        stays = [self._stays(mode, [elements for elements, _ in clean]) for mode in typical]
        self._still = [mode for mode, still in zip(typical, stays, strict=True) if still]
        self._fixed = [mode for mode in self._still if mode.redundant and self._wanted(mode.roots[0])]
        moving = _grouped([mode for mode, still in zip(typical, stays, strict=True) if not still])
        self._moving = [mode for mode in moving if mode.redundant]
        if not any(self._holds(mode, each) for mode in self._moving for each in modes):
            self._moving = []
        #: Shared poles that are stable in every sample, and so are left as they are.
        self._unmerged = [] if self._moving else [mode for mode in moving if mode.counts.sum() > 1]
        self._points = self._probes(typical)

        self.uncontrollable = sum(mode.uncontrollable for mode in self._fixed + self._moving)
        self.unobservable = sum(mode.unobservable for mode in self._fixed + self._moving)
        self._dropped: list[Array] = []
        if self.uncontrollable or self.unobservable:
            usual = [
                sample for sample, count in zip(samples, redundant, strict=True) if count == min(redundant)
            ]
            self._merge([cleaned(sample, self._rounding)[0] for sample in usual])

    def __call__(self, elements: Elements) -> Matrices:
        """Return the merged realization of a member, in the units of the chains."""
        if not self._dropped:
            return self._chains.matrices(elements)
        elements, errors = cleaned(elements, self._rounding)
        (system,) = self._merge([elements])
        self._check(system, elements, errors)
        return system

    def overlooked(self, elements: Elements, A: Array) -> bool:
        """Return whether a shared pole that was stable in every sample is not so in this member."""
        if not self._unmerged or not not_stable(np.linalg.eigvals(A), self._chains.discrete).any():
            return False
        clean = cleaned(elements, self._rounding)
        poles = find_poles(self._chains.denominators(clean[0]), self._rounding)
        modes = [self._mode(pole, *clean) for pole in poles if self._wanted(pole.value)]
        return any(self._holds(mode, modes) for mode in self._unmerged)

    def _wanted(self, value: complex) -> bool:
        return self._minimal or bool(not_stable(value, self._chains.discrete))

    def _mode(self, pole: Pole, elements: Elements, errors: dict[tuple[int, int], Array]) -> _Mode:
        parts, by_input = {}, np.zeros(len(self._chains.inputs), dtype=int)
        for chain, count in zip(self._chains.chains, pole.counts.tolist(), strict=True):
            for place in chain.places if count else ():
                parts[place] = elements[place], errors[place], count
                by_input[place[1]] = max(by_input[place[1]], count)
        reached, width = int(by_input.sum()), len(pole.roots)
        uncontrollable, unobservable = (
            int(pole.counts.sum()) - reached,
            max(reached - degree(pole, parts, self._rounding), 0),
        )
        return _Mode(pole.roots, pole.counts, width * uncontrollable, width * unobservable)

    def _stays(self, mode: _Mode, samples: Sequence[Elements]) -> bool:
        value = mode.roots[0]
        for sample in samples if len(samples) > 1 else ():
            for denominator, count in zip(self._chains.denominators(sample), mode.counts, strict=True):
                if count and value == 0 and denominator[-count:].any():
                    return False
                if count and value != 0 and multiplicities(denominator, np.array([value]))[0, 0] < count:
                    return False
        return True

    def _holds(self, moving: _Mode, modes: Sequence[_Mode]) -> bool:
        """Return whether a member, with these modes, has a copy of the moving poles that must be merged."""
        counts = self._moving_counts(modes)
        return any(
            mode.redundant and self._wanted(mode.roots[0]) and (own >= moving.counts).all()
            for mode, own in zip(modes, counts, strict=True)
        )

    def _moving_counts(self, modes: Sequence[_Mode]) -> list[Array]:
        """Return the multiplicities of a member's poles, without those of the poles that stay."""
        counts, values = [mode.counts.copy() for mode in modes], np.array([mode.roots[0] for mode in modes])
        for still in self._still if modes else ():
            distances = abs(values - still.roots[0])
            if distances.min() <= COEFFICIENT_ERROR**0.25 * abs(still.roots[0]):
                counts[distances.argmin()] -= still.counts
        return counts

    def _followed(self, elements: Elements) -> list[_Mode]:
        """Return the moving modes at the values that they have in a member."""
        if not self._moving:
            return []
        poles = find_poles(self._chains.denominators(elements), self._rounding)
        left = self._moving_counts([_Mode(pole.roots, pole.counts, 0, 0) for pole in poles])
        followed = []
        for mode in self._moving:
            roots: list[complex] = []
            distances = [min(abs(pole.value - root) for root in mode.roots) for pole in poles]
            for index in np.argsort(distances):
                found = poles[index].roots
                while (left[index] >= mode.counts).all() and len(roots) + len(found) <= len(mode.roots):
                    left[index] -= mode.counts
                    roots += found
            if len(roots) < len(mode.roots):
                raise MergeError
            followed.append(mode._replace(roots=roots))
        return followed

    def _merge(self, members: Sequence[Elements]) -> list[Matrices]:
        """Merge the poles of some members. The first call chooses the states to drop, to suit them all."""
        chains = self._chains
        modes = [self._fixed + self._followed(member) for member in members]
        systems = [chains.matrices(member) for member in members]
        factors = [[(np.poly(mode.roots).real, mode.counts) for mode in each] for each in modes]
        try:
            systems = self._restricted(0, systems, [*map(chains.relations, members, factors)])
            unobservable = [*map(self._unobservable_states, systems, modes)]
            return [each.dual for each in self._restricted(1, [each.dual for each in systems], unobservable)]
        except np.linalg.LinAlgError:
            raise MergeError from None

    def _restricted(self, step: int, systems: list[Matrices], relations: list[Array]) -> list[Matrices]:
        """Return each system on the states x with W x = 0, for its relations W."""
        relations = [W / abs(W).max(axis=1, keepdims=True, initial=SMALLEST) for W in relations]
        if step == len(self._dropped):
            self._dropped.append(_pivots(np.array(relations), _GOOD_PIVOT[step]))
        drop, restricted = self._dropped[step], []
        for (A, B, C), W in zip(systems, relations, strict=True):
            X = -np.linalg.solve(W[:, drop], W[:, ~drop])
            A = A[~drop]
            restricted.append(Matrices(A[:, ~drop] + A[:, drop] @ X, B[~drop], C[:, ~drop] + C[:, drop] @ X))
        return restricted

    def _unobservable_states(self, system: Matrices, modes: Sequence[_Mode]) -> Array:
        """Return rows that span the states of these modes which no output sees."""
        parts = [
            (mode.roots * int(mode.counts.max()), mode.unobservable) for mode in modes if mode.unobservable
        ]
        if parts and self._moving:  # Poles that move may meet, so they are taken together.
            parts = [([root for roots, _ in parts for root in roots], self.unobservable)]
        rows = [_unobservable(system, roots, count, self._beside(roots[0])) for roots, count in parts]
        return np.vstack([np.zeros((0, len(system.A))), *rows])

    def _probes(self, modes: Sequence[_Mode]) -> Array:
        """Return where the response is checked: beside the merged poles, in each octave, and far from all."""
        discrete = self._chains.discrete
        octaves = {np.frexp(abs(mode.roots[0] - discrete))[1]: mode.roots[0] for mode in modes}
        merged = [root for mode in self._fixed + self._moving for root in mode.roots if root.imag >= 0]
        points = [self._beside(value) for value in dict.fromkeys([*merged, *octaves.values()])]
        return np.array([*points, _FAR * (1 if discrete else 2 * max(map(abs, points), default=1))])

    def _beside(self, value: complex) -> complex:
        """Return a point near a pole, at which the response is neither singular nor lost in rounding."""
        chains = self._chains
        rate = max(abs(value - chains.discrete), chains.slowest)
        if not chains.discrete:
            return value + _ASIDE * rate
        # Off the unit circle, a delay of k samples has the gain |z|^-k.
        band = 2 / max(len(chain.scale) for chain in chains.chains)
        point = value + _ASIDE * min(rate, band)
        return point * max(1, (1 - band) / abs(point))

    def _check(self, system: Matrices, elements: Elements, errors: dict[tuple[int, int], Array]) -> None:
        chains, points = self._chains, self._points
        found = np.array([system.C @ _states_at(system, point) for point in points])
        wanted, slack = np.zeros(found.shape, dtype=complex), np.zeros(found.shape)
        for (row, column), (top, bottom) in elements.items():
            if len(bottom) == 1:
                continue
            # Powers of 1 / s serve outside the unit circle, so that none overflows.
            highest = (len(bottom) - 1) * (abs(points) > 1)
            powers = points[:, None] ** (np.arange(len(bottom))[::-1] - highest[:, None])
            below, unit = powers @ bottom, chains.outputs[row] * chains.inputs[column]
            value = powers @ top / below
            noise = abs(powers) @ errors[row, column] + COEFFICIENT_ERROR * abs(value) * (
                abs(powers) @ envelope(bottom)
            )
            wanted[:, row, column], slack[:, row, column] = (value - top[0]) / unit, noise / abs(below) / unit
        slack += _ACCURACY * abs(wanted)
        slack[-1] += _FAR_ACCURACY * abs(wanted[-1]) * chains.discrete
        allowed = slack.sum(axis=1, keepdims=True) + slack.sum(axis=2, keepdims=True)
        if not (abs(found - wanted) <= allowed + COEFFICIENT_ERROR * abs(wanted).max()).all():
            raise MergeError


def _grouped(modes: Sequence[_Mode]) -> list[_Mode]:
    """Join the modes that have the same multiplicities. Those that more chains share come first."""
    groups: dict[bytes, _Mode] = {}
    for mode in modes:
        roots, counts, uncontrollable, unobservable = groups.get(
            mode.counts.tobytes(), _Mode([], mode.counts, 0, 0)
        )
        joined = _Mode(
            roots + mode.roots, counts, uncontrollable + mode.uncontrollable, unobservable + mode.unobservable
        )
        groups[counts.tobytes()] = joined
    return sorted(groups.values(), key=lambda mode: -mode.counts.sum())


def _states_at(system: Matrices, point: complex) -> Array:
    return np.linalg.solve(point * np.eye(len(system.A)) - system.A, system.B)


def _unobservable(system: Matrices, roots: Sequence[complex], count: int, point: complex) -> Array:
    """Return `count` rows x with f(A) x = 0 and C A^k x = 0, where f has these roots."""
    # In units of its response near the poles, each state of a mode is about as large as the others.
    scale = abs(_states_at(system, point)).max(axis=1)
    scale = np.where(scale > 0, scale, 1)
    n, rate = len(scale), abs(point - roots[0])
    A, C = system.A * scale / scale[:, None], system.C * scale
    # Each product comes with the size of its terms, by which its rows are weighed.
    product, sizes, blocks = np.eye(n, dtype=complex), np.eye(n), []
    for root in roots:
        blocks.append((C @ product, abs(C) @ sizes))
        shifted = (A - root * np.eye(n)) / rate
        product, sizes = product @ shifted, sizes @ (abs(shifted) + np.eye(n))
    rows, weights = map(np.vstack, zip(*blocks, (product, sizes), strict=True))
    rows = rows / weights.max(axis=1, keepdims=True, initial=SMALLEST)
    null = np.linalg.svd(np.vstack([rows.real, rows.imag]), full_matrices=False)[2][n - count :]
    return null * (abs(null) > n * EPS) * scale


def _pivots(relations: Array, good: float) -> Array:
    """Choose as many states as there are relations, so that these determine them well in every sample."""
    chosen = np.zeros(relations.shape[2], dtype=bool)
    basis = np.linalg.qr(relations.mT)[0]  # (samples, states, relations)
    for _ in range(relations.shape[1]):
        lengths = np.linalg.norm(basis, axis=2)
        worst = np.where(chosen, 0, lengths.min(axis=0))
        if not worst.max() > 0:
            raise MergeError
        state = (worst >= good * worst.max()).argmax()
        chosen[state] = True
        direction = basis[:, [state]] / lengths[:, state, None, None]
        basis = basis - (basis @ direction.mT) @ direction
    return chosen
