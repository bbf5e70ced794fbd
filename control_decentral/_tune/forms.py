"""Every form of controller is one matrix that is affine in a vector of parameters.

That matrix is the *stack* [[D, C], [B, A]], with A - I for A in discrete time. It is a static gain on the
plant with one more integrator for each of the controller's states.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix, diagonal, in_form
from .._loop.feedback import Feedback
from .._loop.stations import Anatomy, Station
from .._loop.task import Task


class Entries(NamedTuple):
    """Summands of a matrix: each is a factor times a parameter, or the factor alone if that is `FIXED`."""

    rows: Array
    columns: Array
    parameters: Array
    factors: Array

    @classmethod
    def of(cls, rows: Any, columns: Any, parameters: Any, factors: Any) -> "Entries":
        """Broadcast the four against each other."""
        return cls(*(each.ravel() for each in np.broadcast_arrays(rows, columns, parameters, factors)))


FIXED = -1


@dataclass(frozen=True, eq=False)
class Form:
    """The controllers that a design may choose from.

    `terms` give the gains that a user reads, shaped like the `mask`, and `anatomy` all else that a result
    tells. `penalty` is that of `Feedback`.
    """

    task: Task
    mask: Array
    entries: Entries
    terms: dict[str, Entries]
    penalty: Matrix
    anatomy: Anatomy

    @property
    def stations(self) -> tuple[Station, ...]:
        """The parts that are deployed apart."""
        return self.anatomy.stations

    @property
    def order(self) -> int:
        """The number of states."""
        return len(self.anatomy.states)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the stack."""
        return len(self.mask) + self.order, self.mask.shape[1] + self.order

    @cached_property
    def size(self) -> int:
        """The number of parameters."""
        return int(self.entries.parameters.max(initial=FIXED)) + 1

    @cached_property
    def free(self) -> Entries:
        """The summands that have a parameter, row by row."""
        chosen = np.flatnonzero(self.entries.parameters != FIXED)
        chosen = chosen[np.argsort(self.entries.rows[chosen], kind="stable")]
        return Entries(*(each[chosen] for each in self.entries))

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """All pairs of `free` summands in one row."""
        count = len(self.free.rows)
        member = sparse.csr_array(
            (np.ones(count), (np.arange(count), self.free.rows)), (count, self.shape[0])
        )
        return (member @ member.T).nonzero()

    def padding(self, noise: Array) -> Array:
        """Return a regularizing noise on the loop's states, less that on any fixed lags and integrators.

        Those cannot drift. One that no gain reads yet has no natural size, and noise would keep it unread.
        """
        return noise * (np.arange(len(noise)) < len(noise) - self.order * bool(self.terms))

    def stack(self, parameters: Array, as_sparse: bool = False) -> Matrix:
        """Return the stack. Any numbers after the form's own parameters are ignored."""
        return _matrix(self.entries, parameters[: self.size], self.shape, as_sparse)

    def pulled_back(self, gradients: Array) -> Array:
        """Turn gradients by the `free` summands' entries, one a row, into gradients by the parameters."""
        return (self._adjoint @ gradients.T).T

    def parameters(self, stack: Array) -> Array:
        """Return the parameters of a stack in which each entry has one. Of tied entries, the first counts."""
        rows, columns, owners, factors = (each[::-1] for each in self.free)
        found = np.zeros(self.size)
        found[owners] = stack[rows, columns] / factors
        return found

    def with_terms(self, **gains: Array) -> Array:
        """Return the parameters for which some `terms` are nearest to given gains, and the others zero."""
        found = np.zeros(self.size)
        for name, gain in gains.items():
            rows, columns, owners, _ = self.terms[name]
            found += np.bincount(owners, gain[rows, columns], self.size) / np.maximum(
                np.bincount(owners, minlength=self.size), 1
            )
        return found

    def controller(self, parameters: Array) -> Feedback:
        """Return the matrices, as sparse or dense as the plant's."""
        as_sparse, (m, p) = self.task.plant.is_sparse, self.mask.shape
        K = self.stack(parameters, as_sparse)
        A = K[m:, p:] + diagonal(np.full(self.order, float(self.task.discrete)), K)
        return Feedback(A, K[m:, :p], K[:m, p:], K[:m, :p], in_form(self.penalty, as_sparse))

    def described(self, parameters: Array) -> Anatomy:
        """Return the anatomy of one controller."""
        if self.anatomy.kind not in ("PI", "PID"):
            return self.anatomy
        as_sparse = self.task.plant.is_sparse
        gains = {
            name: _matrix(each, parameters[: self.size], self.mask.shape, as_sparse)
            for name, each in self.terms.items()
        }
        return self.anatomy._replace(terms=gains)

    @cached_property
    def _adjoint(self) -> Matrix:
        _, _, owners, factors = self.free
        return sparse.csr_array((factors, (owners, np.arange(len(owners)))), (self.size, len(owners)))


def _matrix(entries: Entries, parameters: Array, shape: tuple[int, ...], as_sparse: bool) -> Matrix:
    values = entries.factors * np.append(parameters, 1.0)[entries.parameters]
    if as_sparse:
        return sparse.csr_array((values, (entries.rows, entries.columns)), shape)
    return (
        np.bincount(entries.rows * shape[1] + entries.columns, values, shape[0] * shape[1])
        .reshape(shape)
        .astype(float, copy=False)
    )
