"""Finds the scalings L and G of many boxes at once, by damped Newton steps on a soft maximum of eigenvalues.

In the coordinates of the last L the inequality is linear in D = L* L and G, so that maximum is convex, and
its Hessian follows from the eigenvectors (Lewis and Sendov, 2001).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._base.arrays import Array
from ..._base.numerics import BATCH
from ..._check.frequency.inequality import Inequality, Scalings, Triangles, left_sides
from ..._check.frequency.stability import balancing
from ..._loop.response import solved

#: The top eigenvalue at which a box is done. It leaves room for another machine's rounding.
DONE = -1e-9
#: The most steps for one box, and how many steps at the last pace may be needed before it is given up.
STEPS, PATIENCE = 30, 4
#: The soft maximum's temperature, as a share of the top eigenvalue, and the eigenvalues of a corner that
#: count.
SOFTNESS, LEADING = 0.3, 4
#: No step changes D by more than this, which keeps it positive.
STRIDE = 0.8


class Fit(NamedTuple):
    """The best scalings found for some boxes, and their top eigenvalues.

    `moments` holds the means of |p|^2, Re(p* q) and |q|^2 over the top eigenvectors, for each row of M. They
    tell how well one real block p = d q explains those, and with which d.
    """

    scalings: Scalings
    top: Array
    moments: Array


class _Iterate(NamedTuple):
    L: Array
    G: Array
    values: Array
    vectors: Array
    U: Array
    discs: Array

    @property
    def top(self) -> Array:
        return self.values[:, :, -1].max(axis=1)

    def pick(self, index: Array) -> "_Iterate":
        return _Iterate(*(each[index] for each in self))


class Scaler:
    """Searches the scalings of one inequality."""

    def __init__(self, inequality: Inequality, pause: Callable[[], object]) -> None:
        self._pause, self._labels, size = pause, inequality.labels, inequality.size
        self._members = 1.0 * (self._labels == np.unique(self._labels)[:, None])
        # A Hermitian matrix on the pattern has a real unknown for each entry: the real part above the
        # diagonal, and the imaginary part below.
        (first, second), ports = inequality.pattern, inequality.lft.blocks.size
        self._unknowns, self._of_G = len(first), np.flatnonzero(first < ports)
        self._port_of_G, self._diagonal = first[self._of_G], np.flatnonzero(first == second)
        across = np.flatnonzero(first != second)
        rows, columns, factors = first[across], second[across], np.where(first < second, 1, 1j)[across]
        self._rows, self._columns = np.r_[:size, rows], np.r_[:size, columns]
        places = {pair: size + k for k, pair in enumerate(zip(rows, columns, strict=True))}
        mirrored = [places[pair] for pair in zip(columns, rows, strict=True)]
        unknowns = np.r_[self._diagonal[self._labels], across, across]
        entries = np.r_[: len(self._rows), np.array(mirrored, int)]
        values = np.r_[np.ones(size), factors, factors.conj()]
        self._basis = sparse.csr_array((values, (unknowns, entries)), (len(first), len(self._rows)))
        #: How many boxes to take at once.
        numbers = 2 * len(first) * (3 * LEADING * size + len(first))
        self.batch = int(np.clip(5 * BATCH // numbers, 1, inequality.batch))

    def start(self, triangles: Triangles) -> Scalings:
        """Return scalings that balance the blocks' sizes."""
        sizes = np.nan_to_num(abs(triangles.corners).max(axis=1) + triangles.rest, posinf=0)
        d = balancing(np.sqrt(self._members @ sizes**2 @ self._members.T))[:, self._labels]
        L = d[:, :, None] * np.eye(len(self._labels), dtype=complex)
        return Scalings(L, 0 * L)

    def fit(self, triangles: Triangles, start: Scalings) -> Fit:
        """Improve the scalings of each box until its inequality holds, or seems out of reach."""
        scalings, top = Scalings(start.L.copy(), start.G.copy()), tops(triangles, start)
        moments = np.zeros((len(top), 3, len(self._labels)))
        active = np.flatnonzero((top > DONE) & triangles.known)
        state = _evaluated(triangles.pick(active), start.pick(active))
        damping, pace = np.ones(len(active)), state.top
        for step in range(STEPS + 1):
            top[active], scalings.L[active], scalings.G[active] = state.top, state.L, state.G
            going = (state.top > DONE) & (PATIENCE * pace > state.top) & (step < STEPS)
            moments[active[~going]] = _moments(state.pick(~going))
            active, state, damping, pace = active[going], state.pick(going), damping[going], pace[going]
            if not len(active):
                break
            self._pause()
            some, temperature = triangles.pick(active), SOFTNESS * state.top + 1e-7
            trial = _evaluated(some, self._stepped(state, some.real, temperature, damping))
            gained = _soft(state.values, temperature)[0] - _soft(trial.values, temperature)[0]
            better = (gained > 0) | (trial.top <= DONE)
            for old, new in zip(state, trial, strict=True):
                old[better] = new[better]
            damping = damping * np.where(better, 0.25, 8)
            pace = np.where(better, 0.3 * np.minimum(pace, state.top) + 0.7 * gained, 0.6 * pace)
        return Fit(scalings, top, moments)

    def _stepped(self, state: _Iterate, real: Array, temperature: Array, damping: Array) -> Scalings:
        count, size = real.shape
        gradient, hessian = self._derivatives(state, temperature)
        # G is measured against its own size, and stays zero where its block is complex.
        spans = (1 + abs(state.G.diagonal(0, 1, 2))) * real
        units = np.hstack([np.ones((count, self._unknowns)), spans[:, self._port_of_G]])
        gradient, hessian = units * gradient, units[:, :, None] * hessian * units[:, None]
        ridge = damping * (gradient**2).sum(axis=1) / (4 * state.top + 0.1) + 1e-14
        ridge = np.repeat(ridge[:, None], units.shape[1], axis=1)
        # Where the best D is zero, this keeps that one step from taking up the whole stride.
        ridge[:, : self._unknowns] += abs(gradient[:, : self._unknowns])
        step = -solved(hessian + ridge[:, :, None] * np.eye(units.shape[1]), gradient[:, :, None])[:, :, 0]
        step = np.nan_to_num(units * step)
        dD, dG = np.zeros((2, count, size, size), complex)
        dD[:, self._rows, self._columns] = step[:, : self._unknowns] @ self._basis
        dG[:, self._rows, self._columns] = step[:, self._unknowns :] @ self._basis[self._of_G]
        share = np.minimum(1, STRIDE / abs(dD).sum(axis=2).max(axis=1))[:, None, None]
        T = np.linalg.cholesky(np.eye(size) + share * dD).conj().mT
        inverse = np.linalg.inv(T)
        return Scalings(T @ state.L, inverse.conj().mT @ (state.G + share * dG) @ inverse)

    def _derivatives(self, state: _Iterate, temperature: Array) -> tuple[Array, Array]:
        """Return the soft maximum's gradient and Hessian in the unknowns of D, and then those of G."""
        count, corners, size = state.values.shape
        k, weights = min(LEADING, size), _soft(state.values, temperature)[1]
        # The first-order change between a leading eigenvector and any other, for each entry of D and of G.
        p, q = (np.moveaxis(each, 2, 0) for each in (state.vectors, state.U @ state.vectors))
        p_left, q_left = (each[self._rows, :, :, -k:, None].conj() for each in (p, q))
        p_right, q_right = (each[self._columns, :, :, None] for each in (p, q))
        level = 1 + state.top[None, :, None] - np.moveaxis(state.discs, 2, 0)[self._rows]
        of_D = q_left * q_right - level[..., None, None] * p_left * p_right
        of_G = 1j * p_left * q_right - 1j * q_left * p_right
        entries = len(self._rows)
        changes = np.vstack(
            [self._basis @ of_D.reshape(entries, -1), self._basis[self._of_G] @ of_G.reshape(entries, -1)]
        ).reshape(-1, count, corners, k, size)
        gradient = np.einsum("abckk,bck->ba", changes[..., -k:].real, weights[:, :, -k:])

        heat = temperature[:, None, None, None]
        gaps = abs(state.values[:, :, -k:, None] - state.values[:, :, None]) / heat + 1e-12
        larger = np.maximum(weights[:, :, -k:, None], weights[:, :, None])
        curvatures = larger * -np.expm1(-gaps) / (gaps * heat) * np.where(np.arange(size) < size - k, 2, 1)
        changes *= np.sqrt(curvatures)
        flat = changes.reshape(len(changes), count, -1).view(float).swapaxes(0, 1)
        return gradient, flat @ flat.mT - gradient[:, :, None] * gradient[:, None] / heat[:, 0]


def tops(triangles: Triangles, scalings: Scalings) -> Array:
    """Return the top eigenvalue of each box's inequality."""
    return np.linalg.eigvalsh(left_sides(triangles, scalings)[0]).max(axis=(1, 2))


def _evaluated(triangles: Triangles, scalings: Scalings) -> _Iterate:
    sides, U, discs = left_sides(triangles, scalings)
    return _Iterate(*scalings, *np.linalg.eigh(sides), U, discs)


def _soft(values: Array, temperature: Array) -> tuple[Array, Array]:
    """Return the soft maximum of each box's eigenvalues, and its slope in each of them."""
    top = values.max(axis=(1, 2), keepdims=True)
    terms = np.exp((values - top) / temperature[:, None, None])
    total = terms.sum(axis=(1, 2), keepdims=True)
    return top.ravel() + temperature * np.log(total.ravel()), terms / total


def _moments(state: _Iterate) -> Array:
    slopes = _soft(state.values, SOFTNESS * abs(state.top) + 1e-7)[1][:, :, None]
    p, q = state.vectors, state.U @ state.vectors
    products = abs(p) ** 2, (p.conj() * q).real, abs(q) ** 2
    return np.stack([(slopes * each).sum(axis=(1, 3)) for each in products], axis=1)
