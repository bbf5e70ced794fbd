"""A closed loop that is affine in many parameters, and the one that encloses a linear fractional loop."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._base.arrays import Array, Matrix, join, scaled, to_sparse
from .._base.numerics import EPS
from .channels import COST
from .condition import Condition
from .feedback import Loop
from .lft import Blocks, Lft
from .loops import HullLoops, LoopSet
from .sets import BoxSet

#: A series of powers must have died out within 2^this terms.
SQUARINGS = 16


class Dyads(NamedTuple):
    """Directions as sums of rank-one terms b c': sparse columns, and the parameter that owns each term."""

    b: Matrix
    c: Matrix
    owners: Array

    def entries(self) -> tuple[Array, Array, Array, Array]:
        """Return the parameter, row, column and value of each nonzero of the directions."""
        b, height = self.b.tocoo(), self.b.shape[0]
        keys, places = np.unique(self.owners[b.col].astype(np.int64) * height + b.row, return_inverse=True)
        sums = (sparse.csr_array((b.data, (places, b.col)), (len(keys), b.shape[1])) @ self.c.T).tocoo()
        return *np.divmod(keys[sums.row], height), sums.col.astype(np.int64), sums.data


class AffineLoop(NamedTuple):
    """The loops [[X, B], [C, D]] = `centre` + the sum of theta[owner] b c', for each theta in [-1, 1].

    Each entry may also be off by that of `slack`. The matrices are sparse, and X has this `order`.
    """

    order: int
    centre: Matrix
    dyads: Dyads
    slack: Matrix

    def blocks(self, matrix: Matrix) -> Loop:
        """Split a matrix that is shaped like the centre."""
        return _split(matrix, self.order)

    @property
    def sizes(self) -> Matrix:
        """Bounds on the sum of the magnitudes of each entry's terms."""
        return sparse.csr_array(abs(self.centre) + abs(self.dyads.b) @ abs(self.dyads.c).T + self.slack)

    def refactored(self, dyads: Dyads) -> "AffineLoop":
        """Return the loops with other terms. By what those miss the directions, the slack grows."""
        old = self.dyads
        both = Dyads(join([[old.b, -dyads.b]]), join([[old.c, dyads.c]]), np.r_[old.owners, dyads.owners])
        _, row, column, value = both.entries()
        missed = sparse.csr_array((abs(value), (row, column)), self.centre.shape)
        rounding = (len(both.owners) + 2) * EPS * (abs(both.b) @ abs(both.c).T)
        return self._replace(dyads=dyads, slack=self.slack + missed + rounding)

    def centred(self, condition: Condition, discrete: bool) -> "AffineLoop":
        """Return the loops whose X meets the condition's inequality without a shift or a rotation."""
        if condition.noisy:
            return self
        n, (b, c, owners), M = self.order, self.dyads, np.array(condition.region.M)
        X = self.centre[:n, :n] - (condition.region.shift - discrete) * sparse.eye_array(n)
        turned = Dyads(_kron(M, b[:n]), _kron(np.eye(len(M)), c[:n]), np.tile(owners, len(M)))
        slack = self.slack[:n, :n] + 2 * EPS * (abs(X) + self.sizes[:n, :n])
        return AffineLoop(len(M) * n, _kron(M, X), turned, _kron(abs(M), slack))

    def transposed(self) -> "AffineLoop":
        """Return the dual loops."""
        b, c, owners = self.dyads
        return AffineLoop(self.order, self.centre.T.tocsr(), Dyads(c, b, owners), self.slack.T.tocsr())

    def in_units(self, states: Array) -> "AffineLoop":
        """Return the loops with each state divided by its unit, which must be a power of two."""
        (b, c, owners), shape = self.dyads, self.centre.shape
        rows, columns = (np.r_[states, np.ones(size - self.order)] for size in shape)
        centre, slack = (scaled(each, 1 / rows, columns) for each in (self.centre, self.slack))
        return AffineLoop(self.order, centre, Dyads(scaled(b, 1 / rows), scaled(c, columns), owners), slack)


def enclosure(lft: Lft, low: Array, high: Array) -> AffineLoop | None:
    """Return affine loops that hold those of an LFT without delays, for theta between `low` and `high`.

    With the feedthrough diag(d) + N between the ports, they are closed by P = inv(I - delta N) delta, where
    delta = theta / (1 - d theta). Parameter k of the result is a function that rises with theta[k], and takes
    out the reciprocals. Each entry (i, j) of what P has beyond its terms of first order is one more
    parameter, numbered q + i ports + j. The result is None if those entries have no bound.
    """
    owners, ports, q, n = (
        lft.blocks.owners,
        len(lft.blocks.owners),
        lft.blocks.parameters,
        lft.loop.X.shape[0],
    )
    centre, into, out, feedthrough = _open(lft.loop, ports)
    sizes, into_sizes, out_sizes, feedthrough_sizes = _open(lft.sizes, ports)
    error = lft.error + (ports + 8) * EPS
    if not (feedthrough.nnz or feedthrough_sizes.nnz):
        middle, slope = (scaled(into, columns=each[owners] / 2) for each in (high + low, high - low))
        slack = error * (sizes + 4 * into_sizes @ out_sizes)
        return AffineLoop(n, centre + middle @ out, Dyads(slope, out.T.tocsr(), owners), slack)
    d, identity = feedthrough.diagonal(), sparse.eye_array(ports, format="csr")
    if (reciprocals := _reciprocals(d, owners, low, high)) is None:
        return None
    middle, slope, rest, largest = (sparse.diags_array(each, format="csr") for each in reciprocals)
    N = feedthrough - sparse.diags_array(d)
    L, gain = _series(middle @ N), _series(largest @ (abs(N) + error * feedthrough_sizes))
    if L is None or gain is None:
        return None
    # P is near P0 + L slope diag(phi) R. It is off by inv(I - delta N) times the residual of that.
    P0, NL = L @ middle, N @ L
    R = identity + N @ P0
    varying = slope @ abs(R)
    beyond = gain @ ((slope + rest) @ abs(NL) @ varying + rest @ abs(R))
    P_sizes = abs(P0) + (identity + abs(L)) @ varying + beyond
    residual = abs(middle @ R - P0) + abs(identity + middle @ NL - L) @ varying
    missed = gain @ (residual + 4 * error * (largest @ (identity + feedthrough_sizes @ P_sizes) + P_sizes))
    slack = error * sizes + into_sizes @ (missed + 4 * error * P_sizes) @ out_sizes
    beyond = sparse.coo_array(beyond)
    i, j = beyond.row.astype(np.int64), beyond.col
    dyads = Dyads(
        join([[into @ L @ slope, scaled(into[:, i], columns=beyond.data)]]),
        join([[(R @ out).T, out[j].T]]),
        np.r_[owners, q + i * ports + j],
    )
    return AffineLoop(n, centre + into @ P0 @ out, dyads, slack)


def origins(lft: Lft, parameters: Array) -> Array:
    """Return two of an LFT's own parameters that each parameter of its `enclosure` stems from."""
    owners, q = lft.blocks.owners, lft.blocks.parameters
    ports = np.divmod(np.maximum(parameters - q, 0), max(len(owners), 1))
    return np.where(parameters < q, parameters, owners[np.array(ports)])


def _open(loop: Loop, ports: int) -> tuple[Matrix, Matrix, Matrix, Matrix]:
    """Return the maps from [x; w] to [dx; z], from p to [dx; z], from [x; w] to q, and from p to q."""
    whole, n = to_sparse(_whole(loop)), loop.X.shape[0]
    rows, columns = (np.r_[:n, n + ports : size] for size in whole.shape)
    own, at_ports = whole[rows], whole[n : n + ports]
    return own[:, columns], own[:, n : n + ports], at_ports[:, columns], at_ports[:, n : n + ports]


def _reciprocals(d: Array, owners: Array, low: Array, high: Array) -> tuple[Array, ...] | None:
    """Write each port's theta / (1 - d theta) as middle + slope phi[owner], give or take a rest.

    Return those three, and the largest magnitude. Mapped to [-1, 1], a port's function is
    tanh(atanh(theta) - bend), and phi is that of the owner's median bend. The two are furthest apart where
    they are opposite.
    """
    ends = np.array([low[owners], high[owners]])
    divisors = 1 - d * ends
    if not (divisors > 0).all():
        return None
    (first, last), bends = ends / divisors, np.log(divisors[0] / divisors[1]) / 2
    ranked, counts = bends[np.lexsort((bends, owners))], np.bincount(owners)
    apart = np.tanh((bends - ranked[(np.cumsum(counts) - (counts + 1) // 2)[owners]]) / 2)
    slope, largest = (last - first) / 2, np.maximum(abs(first), abs(last))
    rounding = 64 * EPS * largest / np.minimum(divisors.min(axis=0), 1) * (d != 0)
    return (first + last) / 2 - slope * apart, slope, slope * abs(apart) + rounding, largest + rounding


def _series(T: Matrix) -> Matrix | None:
    """Return I + T + T^2 + ..., or None unless the powers underflow. It keeps the zeros of inv(I - T)."""
    total = sparse.eye_array(T.shape[0], format="csr")
    for _ in range(SQUARINGS):
        if not T.data.any():
            return total
        total, T = total + total @ T, T @ T
        if not np.isfinite(T.data).all():
            break
    return None


def _kron(left: Array, right: Matrix) -> Matrix:
    return sparse.csr_array(sparse.kron(left, right, "csr"))


def loop_at(lft: Lft, point: Array) -> Loop:
    """Return the sparse loop of an LFT without delays at one point."""
    centre, into, out, feedthrough = _open(lft.loop, len(lft.blocks.owners))
    gains = point[lft.blocks.owners]
    if feedthrough.nnz:
        out = to_sparse(np.linalg.solve(np.eye(len(gains)) - feedthrough.toarray() * gains, out.toarray()))
    return _split(centre + scaled(into, columns=gains) @ out, lft.loop.X.shape[0])


def undelayed_lfts(loops: LoopSet) -> list[Lft] | None:
    """Return an LFT for each part of a box or of a set of models; None if there is none, or it has delays."""
    if isinstance(loops.plants, BoxSet):
        return [_box_lft(loops.hulls[0], is_cost=loops.of(COST) is loops)]
    lfts = loops.lfts
    return None if not lfts or any(lft.blocks.delays for lft in lfts) else list(lfts)


def _box_lft(box: HullLoops, is_cost: bool) -> Lft:
    """Return the loops of a box, with one port for each row of each direction."""
    centre, sizes, q = box.mean(True), box.sizes(True), len(box.centre)
    n, (height, width) = box.order, np.add(centre.D.shape, box.order)
    if is_cost and not box.varying:
        parameter, row, column, value = box.entries
    else:
        middle, moves = _whole(box.mean(False)), []
        for k in range(q):
            moves.append(to_sparse(_whole(box.at(np.eye(1, q, k)).pick(0)) - middle))
        entries = sparse.coo_array(sparse.vstack(moves))
        (parameter, row), column, value = np.divmod(entries.row, height), entries.col, entries.data
    keys, port = np.unique(parameter.astype(np.int64) * height + row, return_inverse=True)
    owners, rows = np.divmod(keys, height)
    into = sparse.eye_array(height, format="csc")[:, rows].tocsr()
    out = sparse.csr_array((value, (port, column)), (len(keys), width))

    def ported(loop: Loop, out: Matrix) -> Loop:
        D = [[sparse.csr_array((len(keys),) * 2), out[:, n:]], [into[n:], loop.D]]
        return Loop(loop.X, join([[into[:n], loop.B]]), join([[out[:, :n]], [loop.C]]), join(D))

    # The sizes of the centre are those of the whole box, so they also cover the errors of the directions.
    error = (2 * q + 1) * box.roundings * EPS
    return Lft(ported(centre, out), Blocks(q, owners), box.discrete, ported(sizes, abs(out)), error)


def _split(whole: Matrix, order: int) -> Loop:
    top, bottom = whole[:order], whole[order:]
    return Loop(top[:, :order], top[:, order:], bottom[:, :order], bottom[:, order:])


def _whole(loop: Loop) -> Matrix:
    return join([[loop.X, loop.B], [loop.C, loop.D]])
