"""A transfer matrix becomes a StateSpace, alone or as a member of a family with common coordinates."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import product

import numpy as np
from control import ControlDimension, StateSpace, TransferFunction
from scipy.linalg import lapack

from .._base.arrays import Array
from .chains import Chains, Matrices, power_of_two
from .delay_lines import DelayLines, LostDelayError
from .elements import (
    COEFFICIENT_ERROR,
    Element,
    Elements,
    Position,
    cleaned,
    element_name,
    is_converted,
    read_elements,
    without_padding,
    zero_roots,
)
from .merging import MergeError, PoleMerging, Policy
from .poles import Pole, degree, multiplicities, not_stable

#: The errors of a coefficient that count as rounding, tried in turn. The smaller ones tell apart the crowded
#: poles of a finely sampled plant.
_ROUNDINGS = (COEFFICIENT_ERROR, 1e-14, 1e-15)
#: The most that a slow pole's share of a fast one's rounding adds to that.
_LOOSEST = 1e-9
_REMEDY = "give it as a control.StateSpace"


class FromTransfer(StateSpace):
    """A realization, which remembers the denominators that it came from."""

    denominators: Sequence[Array] = ()


def realized(G: TransferFunction, name: str, *, minimal: bool = False) -> StateSpace:
    """Return a well scaled realization in which no unstable or marginal mode is redundant.

    With `minimal`, the redundant stable modes go too, unless the response would suffer from it.
    """
    elements, shape, discrete = without_padding(read_elements(G, name)), (G.noutputs, G.ninputs), bool(G.dt)
    for everything, rounding in product(
        (True, False) if minimal else (False,), _roundings([elements], discrete)
    ):
        with suppress(MergeError):
            form = _Coordinates([elements], shape, discrete, Policy(everything, rounding))
            return _system(G, form(elements), elements)
    raise ValueError(
        f"the coefficients of {name} fix its poles too loosely to tell how many are unstable or marginal; "
        f"{_REMEDY}"
    )


def integrated_inputs(G: TransferFunction) -> Array:
    """Return for each input whether one of its elements has an integrator that no zero cancels.

    A converted StateSpace has all its integrators in each denominator. If rounding hides one of them from
    every numerator, no input can be ruled out.
    """
    found, value, rounding = np.zeros(G.ninputs, bool), complex(bool(G.dt)), _ROUNDINGS[1]
    elements, errors = cleaned(without_padding(read_elements(G, G.name)), rounding)
    for place, element in elements.items():
        bottom = element.denominator
        count = int(multiplicities(bottom, np.ones(1), rounding)[0, 0]) if G.dt else zero_roots(bottom)
        if count:
            pole = Pole(value, np.array([count]), 0.0)
            found[place[1]] |= degree(pole, {place: (element, errors[place], count)}, rounding) > 0
    return found | (is_converted(elements) and count > found.sum())


class Realizer:
    """Realizes the members of a family in the same coordinates, so that the matrices vary continuously.

    `others` are further members. They show which elements are zero only by chance, which poles are shared,
    and which of those are unstable anywhere. Give the ends of each range, and a point without coincidences.
    """

    def __init__(
        self, nominal: TransferFunction, others: Iterable[TransferFunction], name: str = "the model"
    ) -> None:
        systems = [nominal, *others]
        samples = [read_elements(each, name) for each in systems]
        self._shape, self._discrete = (nominal.noutputs, nominal.ninputs), bool(nominal.dt)
        for system in systems:
            self._require_layout(system, name)
        # python-control drops the denominator of an element that is zero, so it must be known otherwise.
        self._known = {place: each.denominator for sample in samples[::-1] for place, each in sample.items()}
        self._varying = {
            place
            for sample in samples
            for place, each in sample.items()
            if not _same(each.denominator, self._known[place])
        }
        self._twins = {
            place: [other for other in self._known if _always_same(samples, place, other)]
            for place in self._varying
        }
        samples = [self._completed(*pair, name) for pair in zip(samples, systems, strict=True)]
        for rounding in _roundings(samples, self._discrete):
            with suppress(MergeError):
                policy = Policy(minimal=False, rounding=rounding)
                self._coordinates = _Coordinates(samples, self._shape, self._discrete, policy)
                self._series = (
                    None if self._discrete else _in_series(self._coordinates, samples, self._shape, policy)
                )
                return
        raise _unlike(name)

    def __call__(self, G: TransferFunction, name: str) -> StateSpace:
        """Return the realization of a member."""
        elements = read_elements(G, name)
        self._require_layout(G, name)
        elements = self._completed(elements, G, name)
        try:
            matrices = (self._series or self._coordinates)(elements)
        except (MergeError, LostDelayError):
            raise _unlike(name) from None
        if self._coordinates.overlooked(elements, matrices.A):
            raise ValueError(
                f"{name} has an unstable or marginal pole that its elements share, and that is stable at the "
                f"values which fixed its realization; make these values the nominal ones, or {_REMEDY}"
            )
        return _system(G, matrices, elements)

    def _require_layout(self, G: TransferFunction, name: str) -> None:
        if (G.noutputs, G.ninputs) != self._shape:
            raise ControlDimension(
                f"{name} has (outputs, inputs) = {(G.noutputs, G.ninputs)}, but the nominal plant has "
                f"{self._shape}; give every plant the same signals"
            )
        if G.dt is not None and bool(G.dt) != self._discrete:
            raise ValueError(f"{name} has dt={G.dt}, which is not the time base of the nominal plant")

    def _completed(self, elements: Elements, G: TransferFunction, name: str) -> Elements:
        """Check the orders, and give each element that is zero in this member its denominator."""
        for place, (_, denominator) in elements.items():
            order, usual = len(denominator) - 1, len(self._known.get(place, [1])) - 1
            if order != usual:
                found = f"order {usual}" if place in self._known else "is zero"
                raise ValueError(
                    f"{element_name(G, place, name)} has order {order} at some values of the parameters and "
                    f"{found} at others, but its states must be the same throughout; keep each delay, time "
                    "constant and nominal gain away from zero, or list the plants as Scenarios"
                )
        completed = dict(elements)
        for place in self._known.keys() - elements.keys():
            denominator = self._known[place]
            if place in self._varying:
                twin = next((other for other in self._twins[place] if other in elements), None)
                if twin is None:
                    raise ValueError(
                        f"{element_name(G, place, name)} is zero at some values of the parameters, where "
                        "python-control drops its denominator, which varies too; let the model replace a "
                        f"gain of zero by a tiny one, or {_REMEDY}"
                    )
                denominator = elements[twin].denominator
            completed[place] = Element(np.zeros(len(denominator)), denominator)
        return completed


class _Coordinates:
    """The chains, their merging and the scaling that suit some samples, which all have the same elements."""

    def __init__(
        self, samples: Sequence[Elements], shape: tuple[int, int], discrete: bool, policy: Policy
    ) -> None:
        def planned(members: Sequence[Elements], size: tuple[int, int]) -> tuple[Chains, PoleMerging]:
            clean = [cleaned(member)[0] for member in members]
            chains = Chains(_groups(members), clean, size, discrete)
            return chains, PoleMerging(chains, members, policy)

        self._chains, self._merging = planned(samples, shape)
        # Merging across inputs divides by gains. Chains that end at the outputs may need less of it.
        self._transposed = False
        if self._merging.unobservable:
            chains, merging = planned([_transposed(sample) for sample in samples], (shape[1], shape[0]))
            if merging.unobservable < self._merging.unobservable:
                self._chains, self._merging, self._transposed = chains, merging, True
        systems = [self._unscaled(self._oriented(sample)) for sample in samples]
        #: The number of states that merging has removed.
        self.merged = self._merging.uncontrollable + self._merging.unobservable
        self._scale = balancing(Matrices(*(np.abs(each).max(axis=0) for each in zip(*systems, strict=True))))

    def __call__(self, elements: Elements) -> Matrices:
        (A, B, C), scale = self._unscaled(self._oriented(elements)), self._scale
        system = Matrices(A * scale / scale[:, None], B / scale[:, None], C * scale)
        return system.dual if self._transposed else system

    def overlooked(self, elements: Elements, A: Array) -> bool:
        return self._merging.overlooked(self._oriented(elements), A)

    def _oriented(self, elements: Elements) -> Elements:
        return _transposed(elements) if self._transposed else elements

    def _unscaled(self, elements: Elements) -> Matrices:
        for first, *rest in (chain.places for chain in self._chains.chains):
            if not all(_same(elements[first].denominator, elements[place].denominator) for place in rest):
                raise MergeError
        A, B, C = self._merging(elements)
        return Matrices(A, B * self._chains.inputs, C * self._chains.outputs[:, None])


class _Series:
    """The delays that vary, followed by a form for the rest of the elements."""

    def __init__(
        self, lines: DelayLines, samples: Sequence[Elements], shape: tuple[int, int], policy: Policy
    ) -> None:
        self._lines, self._shape = lines, (shape[0], shape[1] + len(lines.lines))
        self.rest = _Coordinates([lines.split(sample)[0] for sample in samples], self._shape, False, policy)

    def __call__(self, elements: Elements) -> Matrices:
        rest, rates = self._lines.split(elements)
        return self._lines.joined(self.rest(rest), _feedthrough(rest, self._shape), rates)


def _roundings(samples: Sequence[Elements], discrete: bool) -> tuple[float, ...]:
    """Return the errors to try. A converted system's slow poles have the rounding of its fastest."""
    spread = 1.0
    for elements in (cleaned(each)[0] for each in samples if len(each) > 1 and not discrete):
        for denominator in {
            each.denominator.tobytes(): each.denominator for each in elements.values()
        }.values():
            roots = np.roots(denominator)
            slowest = abs(roots[not_stable(roots, False) & (roots != 0)]).min(initial=np.inf)
            spread = max(spread, abs(roots).max(initial=0) / slowest)
    return (min(COEFFICIENT_ERROR * spread, _LOOSEST), *_ROUNDINGS) if spread > 2 else _ROUNDINGS


def _in_series(
    form: _Coordinates, samples: Sequence[Elements], shape: tuple[int, int], policy: Policy
) -> _Series | None:
    """Return the series form, if a delay varies and that form repeats no mode that `form` has merged."""
    with suppress(MergeError, LostDelayError):
        lines = DelayLines(samples, shape[1])
        if lines.lines and (series := _Series(lines, samples, shape, policy)).rest.merged == form.merged:
            return series
    return None


def _groups(samples: Sequence[Elements]) -> list[list[Position]]:
    """Return the elements of each chain. Those of one input with one denominator share it."""
    groups: list[list[Position]] = []
    for place in sorted(samples[0], key=lambda place: place[::-1]):
        if len(samples[0][place].denominator) == 1:
            continue
        peers = (group for group in groups if group[0][1] == place[1])
        group = next((group for group in peers if _always_same(samples, place, group[0])), None)
        if group is None:
            groups.append([place])
        else:
            group.append(place)
    return groups


def _same(first: Array, second: Array) -> bool:
    """Return whether two polynomials differ by no more than their division by the leading coefficient can."""
    return len(first) == len(second) and bool((abs(first - second) <= 2 * np.spacing(abs(first))).all())


def _always_same(samples: Sequence[Elements], first: Position, second: Position) -> bool:
    both = [sample for sample in samples if first in sample and second in sample]
    return bool(both) and all(_same(each[first].denominator, each[second].denominator) for each in both)


def _transposed(elements: Elements) -> Elements:
    return {(column, row): element for (row, column), element in elements.items()}


def balancing(sizes: Matrices) -> Array:
    """Return the powers of two by which the states are divided, to balance A against B and C."""
    n = len(sizes.A)
    if not n:
        return np.ones(0)
    into, out = sizes.B.max(axis=1), sizes.C.max(axis=0)
    # B and C join as the couplings of one more state, at a size that neither drowns A nor drowns in it.
    rate, largest = sizes.A.max() or 1.0, (into.max() or 1.0, out.max() or 1.0)
    whole = np.zeros((n + 1, n + 1))
    whole[:n, :n], whole[:n, n], whole[n, :n] = sizes.A, rate * into / largest[0], rate * out / largest[1]
    np.fill_diagonal(whole, 0)
    scale = lapack.dgebal(whole, scale=1, permute=0)[3][:n]
    into, out = (into / scale).max() or 1.0, (out * scale).max() or 1.0
    return scale * power_of_two((np.log2(into) - np.log2(out)) / 2)


def _feedthrough(elements: Elements, shape: tuple[int, int]) -> Array:
    D = np.zeros(shape)
    for place, element in elements.items():
        D[place] = element.numerator[0]
    return D


def _system(G: TransferFunction, matrices: Matrices, elements: Elements) -> StateSpace:
    D = _feedthrough(elements, (G.noutputs, G.ninputs))
    names = {"inputs": G.input_labels, "outputs": G.output_labels, "name": G.name}
    system = FromTransfer(*matrices, D, G.dt, **names, remove_useless_states=False)
    system.denominators = [each.denominator for each in elements.values()]
    return system


def _unlike(name: str) -> ValueError:
    return ValueError(
        f"the elements of {name} share poles in one way at some values of the parameters and in another way "
        f"at others, so one set of states does not serve them all; {_REMEDY}, or list the plants as Scenarios"
    )
