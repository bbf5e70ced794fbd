"""Uncertain plants with two sensors and two controls, in every kind of set, and dense sweeps of those."""

import itertools
from dataclasses import dataclass

import control as ct
import numpy as np
import pytest
import scipy.linalg
from generated import PERIOD, described

import control_decentral as cd

SETS = ("box", "polytope", "systems", "multi-affine", "curved", "scenarios")
each_set = pytest.mark.parametrize("kind", SETS)

STATES, LOCAL = 3, np.eye(2)
#: The rows and columns of each block in [[A, B], [C, D]]. The last two of w are the sensors' noises.
X, W, U, Z, Y = slice(0, 3), slice(3, 7), slice(7, 9), slice(3, 7), slice(7, 9)
BLOCKS = {
    "A": (X, X),
    "B1": (X, W),
    "B2": (X, U),
    "C1": (Z, X),
    "D11": (Z, W),
    "D12": (Z, U),
    "C2": (Y, X),
    "D21": (Y, W),
    "D22": (Y, U),
}


@dataclass(frozen=True)
class Rig:
    """A system matrix that moves along two `moves`, as far as a point of [-1, 1]^2 says."""

    matrix: np.ndarray
    moves: np.ndarray
    dt: float
    kind: str

    def system(self, p=0.0, q=0.0):
        weights = {"multi-affine": (p, q * (1 + p) / 2), "curved": (np.sin(2 * p), q * np.cos(p))}
        S = self.matrix + np.tensordot(weights.get(self.kind, (p, q)), self.moves, 1)
        names = {
            "inputs": ["w1", "w2", "v1", "v2", "u1", "u2"],
            "outputs": ["z1", "z2", "z3", "z4", "y1", "y2"],
        }
        return ct.ss(S[X, X], S[X, STATES:], S[STATES:, X], S[STATES:, STATES:], self.dt, **names)

    @property
    def sys(self):
        return self.system()

    @property
    def vertices(self):
        """A triangle whose mean is the nominal plant."""
        return np.array([[1, 1], [-1, 0], [0, -1]])

    @property
    def uncertainty(self):
        listed = [self.system(*point) for point in self.vertices]
        if self.kind in ("box", "relaxed"):
            A, B2 = list(self.moves[:, X, X]), list(self.moves[:, X, U])
            return cd.Box(A=A, B2=B2, max_corners=1 if self.kind == "relaxed" else None)
        if self.kind == "polytope":
            return cd.Polytope([each.A for each in listed], [each.B[:, -2:] for each in listed])
        if self.kind in ("multi-affine", "curved"):
            return cd.Parameters(self.system, {"p": (-1, 1), "q": (-1, 1)})
        return {"none": None, "systems": listed, "scenarios": cd.Scenarios(listed)}[self.kind]

    def sweep(self, steps=9):
        """The plants of the set on a grid."""
        points = list(itertools.product(np.linspace(-1, 1, steps), repeat=2))
        if self.kind in ("polytope", "systems"):
            shares = [each for each in itertools.product(range(steps), repeat=3) if sum(each) == steps - 1]
            points = np.array(shares) @ self.vertices / (steps - 1)
        points = {"none": [], "scenarios": self.vertices}.get(self.kind, points)
        return [self.sys, *(self.system(*point) for point in points)]

    def problem(self, structure=LOCAL, constant=True):
        return described(self.sys, structure, self.uncertainty, nmeas=2, constant=constant)

    def design(self, structure=LOCAL, **options):
        return cd.decentralized_h2(self.sys, structure, self.uncertainty, nmeas=2, **options)

    def analyze(self, controller, lyapunov="parameter-dependent", **options):
        return cd.analyze(self.sys, controller, self.uncertainty, nmeas=2, lyapunov=lyapunov, **options)

    def controller(self, order=0, direct=True):
        """A cautious controller in negative feedback, with `order` lags in all."""
        step, reads = self.dt or 1, np.eye(order, 2)
        A = bool(self.dt) * np.eye(order) - step * np.diag(1.5 + np.arange(order))
        return ct.ss(A, step * reads, -0.6 * reads.T, -direct * np.diag([0.7, 0.4]), self.dt)


def rig(seed, discrete=False, kind="box", varying=("A", "B2"), *, noisy=False, through=False, spread=0.25):
    """A stable plant whose sensors sit near its actuators, so that cautious local loops keep it stable.

    The measurements carry noise if `noisy`, and a feedthrough from the controls if `through`. Of the blocks
    that are not zero, those named in `varying` move, if the kind of set lets them.
    """
    rng, S = np.random.default_rng(seed), np.zeros((9, 9))
    turn = rng.normal(size=(STATES, STATES))
    S[X, X] = 0.4 * (turn - turn.T) - np.diag(rng.uniform(0.7, 1.5, STATES))
    S[X, 3:5], S[3:5, X] = rng.normal(size=(STATES, 2)), rng.normal(size=(2, STATES))
    S[X, U] = np.eye(STATES, 2) + 0.2 * rng.normal(size=(STATES, 2))
    S[Y, X] = S[X, U].T + 0.1 * rng.normal(size=(2, STATES))
    S[5:7, U], S[Y, 5:7] = np.diag(rng.uniform(0.3, 1, 2)), 0.3 * noisy * np.eye(2)
    S[Z, W] = 0.1 * discrete * rng.normal(size=(4, 4))
    S[Y, U] = through * (0.15 * np.eye(2) + 0.03 * rng.normal(size=(2, 2)))
    moves = np.zeros((2, *S.shape))
    for name in {"A", "B2"} & {*varying} if kind in ("box", "relaxed", "polytope") else varying:
        block = S[BLOCKS[name]]
        change = np.random.default_rng([seed, *name.encode()]).uniform(-1, 1, (2, *block.shape))
        moves[:, *BLOCKS[name]] = spread * change * np.minimum(abs(block), 1)
    if discrete:
        S[X, STATES:], moves[:, X] = PERIOD * S[X, STATES:], PERIOD * moves[:, X]
        S[X, X] = scipy.linalg.expm(PERIOD * S[X, X])
    return Rig(S, moves, PERIOD * discrete, kind)
