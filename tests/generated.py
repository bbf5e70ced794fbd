"""Uncertain plants that have a certifiable structured gain by construction."""

import itertools
from dataclasses import dataclass, replace

import control as ct
import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st

import control_decentral as cd
from control_decentral._base.memory import Limits
from control_decentral._loop.feedback import Feedback
from control_decentral._loop.loops import LoopSet
from control_decentral._read.describe import describe_design

KINDS = ("none", "box", "relaxed", "polytope", "systems")
REQUIREMENTS = (cd.DecayRate, cd.Damping, cd.MaxFrequency, cd.HinfBound)
PERIOD = 0.2

seeds = st.integers(0, 2**31)
#: For properties whose examples each take some designs, or a refinement.
few = settings(max_examples=settings().max_examples // 6)
fewest = settings(max_examples=settings().max_examples // 10)
both_time_bases = pytest.mark.parametrize("discrete", [False, True], ids=["continuous", "discrete"])
each_kind = pytest.mark.parametrize("kind", KINDS)
each_requirement = pytest.mark.parametrize("limit", REQUIREMENTS)


def described(
    sys,
    structure,
    uncertainty=None,
    *,
    Q=None,
    R=None,
    N=None,
    ncon=None,
    nmeas=0,
    constant=False,
    memory_limit=4e9,
):
    """The Problem that a design makes of these arguments."""
    limits = Limits(memory_limit, lambda: None)
    return describe_design(sys, structure, uncertainty, (Q, R, N), ncon, nmeas, constant, limits)


@dataclass(frozen=True)
class Case:
    """A plant whose [A, B1, B2] moves by `moves`: the directions of a box, or the offsets of vertices.

    `known` is a gain within the mask that the identity certifies.
    """

    A: np.ndarray
    B1: np.ndarray
    B2: np.ndarray
    C: np.ndarray
    Dw: np.ndarray
    D: np.ndarray
    dt: float
    mask: np.ndarray
    kind: str
    moves: np.ndarray
    known: np.ndarray

    @property
    def nominal(self):
        return np.hstack([self.A, self.B1, self.B2])

    def split(self, matrix):
        return np.split(matrix, [len(self.A), len(self.A) + self.B1.shape[1]], axis=-1)

    def system(self, matrix):
        n = len(self.A)
        return ct.ss(matrix[:, :n], matrix[:, n:], self.C, np.hstack([self.Dw, self.D]), self.dt)

    @property
    def sys(self):
        return self.system(self.nominal)

    @property
    def vertices(self):
        """[A, B1, B2] of the nominal plant and of each vertex."""
        offsets = self.moves
        if self.kind in ("box", "relaxed"):
            offsets = np.tensordot(list(itertools.product((-1, 1), repeat=len(offsets))), offsets, 1)
        return np.concatenate([self.nominal[None], self.nominal + offsets])

    def samples(self, interior=6):
        """The vertices, and some plants between them."""
        vertices = self.vertices
        weights = np.random.default_rng(0).dirichlet(np.full(len(vertices), 2 / len(vertices)), interior)
        return np.concatenate([vertices, np.tensordot(weights, vertices, 1)])

    @property
    def uncertainty(self):
        dA, _, dB2 = self.split(self.moves)
        if self.kind in ("box", "relaxed"):
            return cd.Box(A=list(dA), B2=list(dB2), max_corners=1 if self.kind == "relaxed" else None)
        if self.kind == "polytope":
            return cd.Polytope(self.A + dA, self.B2 + dB2)
        return [self.system(self.nominal + move) for move in self.moves] or None

    def design(self, **options):
        return cd.decentralized_h2(self.sys, self.mask, self.uncertainty, **options)

    def problem(self, constant=False):
        """The checked arguments, for tests below the public interface."""
        return described(self.sys, self.mask, self.uncertainty, constant=constant)

    def task(self):
        return self.problem().task

    def loops(self, task=None):
        """The closed loops of the known gain."""
        return LoopSet((task or self.task()).plants, Feedback.static(self.known))

    def analyze(self, gain, **options):
        return cd.analyze(self.sys, gain, self.uncertainty, **options)

    def transformed(self, states, inputs, cost=1.0, time=1.0):
        """The same problem in x' = states @ x and u' = inputs @ u, `time` times as fast."""
        back, undo = np.linalg.inv(states), np.linalg.inv(inputs)

        def convert(matrix):
            A, B1, B2 = self.split(matrix)
            return time * states @ np.concatenate([A @ back, B1 / time**0.5, B2 @ undo], axis=-1)

        A, B1, B2 = self.split(convert(self.nominal))
        C, Dw, D = (cost**0.5 * each for each in (self.C @ back, self.Dw, self.D @ undo))
        mask, known = abs(inputs) @ self.mask @ abs(back) > 0, inputs @ self.known @ back
        return replace(
            self, A=A, B1=B1, B2=B2, C=C, Dw=Dw, D=D, mask=mask, moves=convert(self.moves), known=known
        )

    def requirement(self, kind):
        """A requirement of this class that `known` meets with little to spare."""
        if kind is cd.HinfBound:
            noise = max(np.linalg.norm(self.split(each)[1], 2) for each in self.vertices)
            peak = np.linalg.norm(self.C - self.D @ self.known, 2) * noise / (self.dt or 1)
            return kind(1.02 * (peak + np.linalg.norm(self.Dw, 2)))
        limits = {cd.DecayRate: (0.97, 1.08), cd.Damping: (0.85, 0.68), cd.MaxFrequency: (3.05, 4.7)}
        return kind(limits[kind][bool(self.dt)])


def feasible(seed, discrete=False, kind="box", *, states=None, moves=None, singular=False):
    """Under the known gain, every A of the set is within 1 of -2 I; sampled, within 0.2 of 0.6 I.

    With `singular`, the noise and the cost have rank one in the states.
    """
    rng = np.random.default_rng(seed)
    n, m = states or int(rng.integers(2, 6)), int(rng.integers(1, 4))
    noises, outputs = (1, 1) if singular else (n + 1, n)
    mask = rng.random((m, n)) < 0.6
    mask[rng.integers(m), rng.integers(n)] = True
    known, B2, B1 = (
        1.5 * rng.normal(size=(m, n)) * mask,
        rng.normal(size=(n, m)),
        rng.normal(size=(n, noises)),
    )
    centre = rng.normal(size=(n, n))
    A = -2 * np.eye(n) + 0.6 * centre / np.linalg.norm(centre, 2) + B2 @ known
    count = 0 if kind == "none" else moves or int(rng.integers(1, 5))
    dA, dB2 = rng.normal(size=(count, n, n)), 0.3 * rng.normal(size=(count, n, m))
    for a, b in zip(dA, dB2, strict=True):
        if kind == "relaxed":
            # The relaxation treats each rank-one term on its own.
            size = count * np.linalg.norm(np.hstack([a, b]), "nuc") * np.hypot(1, np.linalg.norm(known, 2))
        else:
            size = (count if kind == "box" else 1) * np.linalg.norm(a - b @ known, 2)
        a *= 0.4 / size
        b *= 0.4 / size
    dB1 = 0.3 * rng.normal(size=(count, n, noises)) * (kind == "systems")
    C = np.vstack([rng.normal(size=(outputs, n)), 0.3 * rng.normal(size=(m, n)) * (not singular)])
    D = np.vstack([np.zeros((outputs, m)), np.diag(rng.uniform(0.5, 2, m))])
    step, Dw = PERIOD if discrete else 1, 0.2 * discrete * rng.normal(size=(len(C), noises))
    changes = step * np.concatenate([dA, dB1, dB2], axis=-1)
    A, dt = discrete * np.eye(n) + step * A, PERIOD * discrete
    return Case(A, step * B1, step * B2, C, Dw, D, dt, mask, kind, changes, known)


def chain(nodes, discrete=False, kind="box", moves=2):
    """Unstable scalar nodes on a line, each with its own control. The links vary by 30 % in groups."""
    rng, identity, step = np.random.default_rng(nodes), np.eye(nodes), PERIOD if discrete else 1
    ahead, behind = rng.uniform(-0.35, 0.35, (2, nodes - 1))
    links, own = np.diag(ahead, 1) + np.diag(behind, -1), np.diag(rng.uniform(-0.5, 1, nodes))
    changes = np.zeros((0 if kind == "none" else moves, nodes, 3 * nodes))
    for group, change in enumerate(changes):
        change[group::moves, :nodes] = 0.3 * step * links[group::moves]
    C, D = np.eye(2 * nodes, nodes), np.eye(2 * nodes, nodes, -nodes)
    A, B = discrete * identity + step * (own + links), step * identity
    return Case(A, B, B, C, 0 * C, D, PERIOD * discrete, identity > 0, kind, changes, own + 2 * identity)


def from_matrices(A, B2, mask, *, B1=None, Q=None, effort=1.0, dt=0, spread=0.0):
    """A case with the cost x'Qx + effort u'u for a diagonal Q, in which all of A varies by one factor."""
    A, B2 = np.array(A, float), np.array(B2, float)
    n, m = B2.shape
    B1 = np.eye(n) if B1 is None else np.array(B1, float)
    C = np.eye(n + m, n) * np.sqrt(np.ones(n) if Q is None else Q)
    D, Dw = effort**0.5 * np.eye(n + m, m, -n), np.zeros((n + m, B1.shape[1]))
    moves = spread * np.hstack([A - bool(dt) * np.eye(n), 0 * B1, 0 * B2])[None][: int(spread > 0)]
    return Case(A, B1, B2, C, Dw, D, dt, np.array(mask, bool), "box" if spread else "none", moves, 0 * B2.T)


def paper(vertices):
    """The arguments that design for the example of Ma et al."""
    example = cd.plants.ma_example(vertices)
    return example.sys, example.structure, example.uncertainty
