"""A system whose blocks may be of several kinds, and the removal of those that no signal needs.

This is Kalman's decomposition with one subspace for each kind of block, as in Beck and D'Andrea,
"Noncommuting multidimensional realization theory: minimality, reachability, and observability" (2004). It is
done by elimination, in which a number counts as zero only beside the terms that it was summed from. So no
decision depends on units, and the blocks that stay keep their coordinates.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import spsolve

from ..._base.arrays import Array, Matrix, to_dense
from ..._base.numerics import CANCELLED, flushed
from .expression import VARIABLE, Node

#: Norms balance a system up to this many blocks. The logarithms alone serve a larger one.
_MOST_DENSE = 1000


class PortedSystem(NamedTuple):
    """The sparse matrix from [p; u] to [q; y], and the atom that closes each p and q.

    The variable stands for an integrator, and a parameter for its theta.
    """

    matrix: Matrix
    kinds: tuple[Node, ...]

    @property
    def dual(self) -> "PortedSystem":
        """The transposed system."""
        return PortedSystem(sparse.csr_array(self.matrix.T), self.kinds)

    @property
    def is_state(self) -> Array:
        """Which blocks are integrators."""
        return np.array([kind == VARIABLE for kind in self.kinds], dtype=bool)

    def keeping(self, blocks: Array) -> "PortedSystem":
        """Return the system with only these blocks, in this order."""
        rows, columns = (np.r_[blocks, len(self.kinds) : end].astype(int) for end in self.matrix.shape)
        return PortedSystem(self.matrix[rows][:, columns], tuple(self.kinds[k] for k in blocks))


class Span:
    """A growing subspace. Each vector of its basis is 1 at a pivot of its own, and 0 at the other pivots."""

    def __init__(self, size: int, most: int) -> None:
        self._vectors = np.zeros((min(size, most), size))
        self._pivots, self.rank = np.zeros(len(self._vectors), dtype=int), 0

    @property
    def basis(self) -> Array:
        """The vectors, as rows."""
        return self._vectors[: self.rank]

    @property
    def pivots(self) -> Array:
        """The pivot of each vector."""
        return self._pivots[: self.rank]

    def add(self, vector: Array, sizes: Array) -> Array | None:
        """Take in a vector whose entries were summed from terms of these sizes. Return what is new of it."""
        used, rest = vector[self.pivots].nonzero()[0], vector
        if len(used):
            basis, at = self._vectors[used], self._pivots[used]
            rest = flushed(vector - vector[at] @ basis, sizes + sizes[at] @ abs(basis))
        if not rest.any():
            return None
        pivot = int(abs(rest).argmax())
        rest = rest / rest[pivot]
        touched = self.basis[:, pivot].nonzero()[0]
        if len(touched):
            part = np.ix_(touched, np.flatnonzero(rest))
            change = np.outer(self._vectors[touched, pivot], rest[rest != 0])
            self._vectors[part] = flushed(self._vectors[part] - change, abs(change))
        self._vectors[self.rank], self._pivots[self.rank] = rest, pivot
        self.rank += 1
        return rest


def reduced(system: PortedSystem) -> PortedSystem:
    """Return the part of a system that its inputs reach and its outputs see."""
    return _reached(_reached(system).dual).dual


def balancing(system: PortedSystem) -> tuple[Array, Array, Array]:
    """Return the powers of two by which to divide the blocks' signals, the inputs and the outputs.

    The entries' logarithms are brought nearest to zero, with the unit of time as one more unknown. That fit
    undoes any change of units. Then the norms of rows and columns are matched, which ignores tiny entries.
    """
    matrix, n = sparse.coo_array(system.matrix), len(system.kinds)
    outputs, inputs = matrix.shape[0] - n, matrix.shape[1] - n
    count, each = n + inputs + outputs, np.arange(matrix.nnz)
    rows, columns = np.where(matrix.row < n, matrix.row, matrix.row + inputs), matrix.col
    is_rate = np.r_[system.is_state, np.zeros(inputs + outputs)][rows]
    signs = np.r_[np.ones(matrix.nnz), -np.ones(matrix.nnz), is_rate]
    places = np.tile(each, 3), np.r_[rows, columns, np.full(matrix.nnz, count)]
    fit, logarithms = sparse.csr_array((signs, places), (matrix.nnz, count + 1)), np.log2(abs(matrix.data))
    # The small diagonal picks the least of the solutions.
    normal = sparse.csc_array(fit.T @ fit + 1e-9 * sparse.eye_array(count + 1))
    solution = np.atleast_1d(spsolve(normal, fit.T @ logarithms))
    exponents = solution[:count]
    if 0 < n <= _MOST_DENSE:
        sizes = np.zeros((n + 1, n + 1))
        entries = np.exp2(np.clip(logarithms - fit @ solution, -500, 500))
        np.maximum.at(sizes, (np.minimum(rows, n), np.minimum(columns, n)), entries)
        np.fill_diagonal(sizes, 0)
        scale = np.log2(lapack.dgebal(sizes, scale=1, permute=0)[3])
        exponents[:n] += scale[:n] - scale[n]
    scales = np.exp2(np.rint(exponents))
    return scales[:n], scales[n : n + inputs], scales[n + inputs :]


def balanced(system: PortedSystem) -> PortedSystem:
    """Return the same system in well scaled coordinates."""
    scale, n = balancing(system)[0], len(system.kinds)
    rows, columns = (np.r_[scale, np.ones(size - n)] for size in system.matrix.shape)
    return PortedSystem(sparse.csr_array(system.matrix / rows[:, None] * columns), system.kinds)


def _reached(system: PortedSystem) -> PortedSystem:
    """Return the part that the inputs reach. The signal of a block that goes is a sum of those that stay."""
    matrix, n = system.matrix, len(system.kinds)
    labels = {kind: label for label, kind in enumerate(dict.fromkeys(system.kinds))}
    label_of = np.array([labels[kind] for kind in system.kinds], dtype=int)
    members = [np.flatnonzero(label_of == label) for label in labels.values()]
    spans, is_open = [Span(len(each), len(each)) for each in members], np.ones(len(members), dtype=bool)
    feeds = matrix[:n]
    magnitudes, sources = abs(feeds), [(np.array([j]), np.ones(1)) for j in range(n, matrix.shape[1])]
    while sources and is_open.any():
        places, values = map(np.concatenate, zip(*sources, strict=True))
        starts = np.cumsum([0, *(len(each) for each, _ in sources)])
        frontier = sparse.csc_array((values, places, starts), (matrix.shape[1], len(sources)))
        # One vector is faster dense.
        frontier = frontier.toarray() if len(sources) == 1 else frontier
        sizes, sources = to_dense(magnitudes @ abs(frontier)).T, []
        for image, size in zip(flushed(to_dense(feeds @ frontier).T, sizes), sizes, strict=True):
            for label in set(label_of[image != 0].tolist()):
                own = members[label]
                new = spans[label].add(image[own], size[own]) if is_open[label] else None
                if new is not None:
                    sources.append((own[new != 0], new[new != 0]))
                    is_open[label] = spans[label].rank < len(own)
    return _restricted(system, members, spans) if is_open.any() else system


def _restricted(system: PortedSystem, members: list[Array], spans: list[Span]) -> PortedSystem:
    matrix, n = system.matrix, len(system.kinds)
    inputs = np.arange(n, matrix.shape[1])
    kept, triplets = [], [(np.ones(len(inputs)), inputs, inputs)]
    for own, span in zip(members, spans, strict=True):
        pivots, (vectors, places) = own[span.pivots], np.nonzero(span.basis)
        kept.append(pivots)
        triplets.append((span.basis[vectors, places], own[places], pivots[vectors]))
    values, rows, columns = map(np.concatenate, zip(*triplets, strict=True))
    basis = sparse.csr_array((values, (rows, columns)), (matrix.shape[1], matrix.shape[1]))
    product = matrix @ basis
    product = product.multiply(abs(product) > CANCELLED * (abs(matrix) @ abs(basis)))
    return PortedSystem(sparse.csr_array(product), system.kinds).keeping(np.sort(np.concatenate(kept)))
