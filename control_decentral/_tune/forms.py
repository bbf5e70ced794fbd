"""A form of controller: it maps numbers to matrices, carries a gradient back, gives bounds and starts.

The matrices are one *stack* [[D, C], [B, A]], with A - I for A in discrete time. It is a static gain on the
plant with one more integrator for each of the controller's states.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._base.arrays import Array, Matrix, diagonal, in_form, to_dense
from .._loop.feedback import Feedback
from .._loop.stations import Architecture, Station
from .._loop.task import Task
from .bounds import Bounds
from .jacobian import FIXED, Entries, Jacobian
from .reference import Reference

#: Controllers are compared at this many points. A pole under this share of the fastest is an integrator's.
POINTS, INTEGRATING = 12, 1e-9


@dataclass(frozen=True, eq=False)
class Form(ABC):
    """The controllers that a design may choose from.

    `mask` says which control reads which measurement, `penalty` is that of `Feedback`, and `architecture` is
    what a result tells of all controllers of the form.
    """

    task: Task
    mask: Array
    penalty: Matrix
    architecture: Architecture
    bounds: Bounds | None = field(default=None, kw_only=True)

    #: Whether descents from different starts often end in different minima.
    has_local_minima = True
    #: Whether the states have no fixed meaning, so that their poles may drift anywhere.
    has_free_states = False
    #: Whether the stack is nonlinear in the parameters, whose best values then hang on the requirements.
    is_nonlinear = False

    @property
    def stations(self) -> tuple[Station, ...]:
        """The parts that are deployed apart."""
        return self.architecture.stations

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.architecture.states)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the stack."""
        return len(self.mask) + self.order, self.mask.shape[1] + self.order

    @property
    def integrated(self) -> Array:
        """The measurements that every stabilizing controller of the form holds at zero."""
        return np.zeros(0, int)

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of parameters. A vector of them may go on with other numbers, which are ignored."""

    @abstractmethod
    def stack(self, parameters: Array, as_sparse: bool = False) -> Matrix:
        """Return the stack."""

    @abstractmethod
    def jacobian(self, parameters: Array) -> Jacobian:
        """Return the stack's derivative."""

    @abstractmethod
    def plain_starts(self) -> Iterator[Array]:
        """Yield starts that take no dense algebra on the plant."""

    @abstractmethod
    def starts(self, reference: Reference) -> Iterator[Array]:
        """Yield the starts that are most likely to lead to the best controller."""

    @abstractmethod
    def random_starts(self, reference: Reference, count: int) -> list[Array]:
        """Return seeded random starts, in the sizes of the plant's signals, so that units do not matter."""

    @abstractmethod
    def nearest(self, stack: Array, reference: Reference) -> Array:
        """Return parameters that follow another controller, whose stack may have any number of states."""

    def with_values(self, values: Mapping[str, float]) -> Array | None:
        """Return the parameters with some named values, if those are the form's own."""
        return None

    def stack_of(self, controller: Feedback) -> Array:
        """Return the stack of any controller between the form's signals."""
        A, B, C, D = map(to_dense, controller[:4])
        return np.block([[D, C], [B, A - self.task.discrete * np.eye(len(A))]])

    def responses(self, stack: Array, points: Array) -> Array:
        """Return the transfer matrix of any such stack at some values of s, or of z - 1."""
        m, p = self.mask.shape
        pencils = points[:, None, None] * np.eye(len(stack) - m) - stack[m:, p:]
        return stack[:m, :p] + stack[:m, p:] @ np.linalg.solve(pencils, stack[None, m:, :p])

    def telling_points(self, *stacks: Array) -> Array:
        """Return points that span the poles of some stacks, at which their responses tell them apart."""
        m, p = self.mask.shape
        sizes = np.abs(np.concatenate([np.linalg.eigvals(each[m:, p:]) for each in stacks]))
        sizes = sizes[sizes > INTEGRATING * sizes.max(initial=0)]
        low, high = (sizes.min(), sizes.max()) if len(sizes) else (1.0, 1.0)
        return np.exp(1j) * np.geomspace(low / 100, high * 100, POINTS)

    def controller(self, parameters: Array) -> Feedback:
        """Return the matrices, as sparse or dense as the plant's."""
        as_sparse, (m, p) = self.task.plant.is_sparse, self.mask.shape
        K = self.stack(parameters, as_sparse)
        A = K[m:, p:] + diagonal(np.full(self.order, float(self.task.discrete)), K)
        return Feedback(A, K[m:, :p], K[:m, p:], K[:m, :p], in_form(self.penalty, as_sparse))

    @cached_property
    def pattern(self) -> Feedback:
        """The dense matrices, with A as in the stack, and NaN for each entry that a parameter moves."""
        (m, p), points = self.mask.shape, np.random.default_rng(0).uniform(0.1, 0.9, (2, self.size))
        first, second = map(self.stack, points)
        K = np.where(first == second, first, np.nan)
        return Feedback(K[m:, p:], K[m:, :p], K[:m, p:], K[:m, :p], self.penalty)

    def clipped(self, parameters: Array) -> Array:
        """Return near parameters that keep the bounds."""
        return self.bounds.clipped(parameters) if self.bounds else parameters

    def described(self, parameters: Array) -> Architecture:
        """Return the architecture of one controller."""
        return self.architecture

    def padding(self, noise: Array) -> Array:
        """Return a regularizing noise on the loop's states, less that on the form's, unless those are free.

        A filter that no gain reads yet has no natural size, and noise on it would keep it unread.
        """
        noisy = len(noise) if self.has_free_states else len(noise) - self.order
        return noise * (np.arange(len(noise)) < noisy)

    def weighting(self, weight: Array) -> Array:
        """Return a regularizing weight on the loop's states, less that on any which nothing may drive."""
        return weight


@dataclass(frozen=True, eq=False)
class AffineForm(Form):
    """A form whose stack is the sum of some `entries`."""

    entries: Entries

    @cached_property
    def size(self) -> int:
        """The number of parameters."""
        return int(self.entries.parameters.max(initial=FIXED)) + 1

    def stack(self, parameters: Array, as_sparse: bool = False) -> Matrix:
        """Return the stack."""
        return self.entries.matrix(parameters[: self.size], self.shape, as_sparse)

    def jacobian(self, parameters: Array | None = None) -> Jacobian:
        """Return the stack's derivative, which is the same everywhere."""
        return self._jacobian

    @cached_property
    def _jacobian(self) -> Jacobian:
        free = self.entries.parameters != FIXED
        return Jacobian(Entries(*(each[free] for each in self.entries)), self.size)


def tie_labels(task: Task, rows: Array, columns: Array) -> Array:
    """Return the tie labels of some entries of a task's mask."""
    return task.ties[np.searchsorted(np.flatnonzero(task.mask), rows * task.mask.shape[1] + columns)]
