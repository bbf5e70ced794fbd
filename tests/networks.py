"""Large sparse plants for tests, and their costs by scipy."""

import control as ct
import numpy as np
from scipy import linalg, sparse

import control_decentral as cd

CONSTANT = {"refine": True, "lyapunov": "parameter-dependent"}


def laplacian(nodes, seed=0):
    """Two halves of the links of a ring with some chords."""
    rng, each = np.random.default_rng(seed), np.eye(nodes)
    links = np.vstack([each - np.roll(each, 1, 1), (each - np.roll(each, 7, 1))[::5]])
    weights = rng.uniform(0.5, 1.5, len(links))
    return [(links[k::2].T * weights[k::2]) @ links[k::2] for k in range(2)]


def rooms(nodes, dt=0.05, conduction=1.0):
    """Heat flow with a heater in each room, by Euler's rule if `dt`: the plant and the directions of A."""
    halves = [conduction * (dt or 1) * each for each in laplacian(nodes)]
    A = (bool(dt) - 0.1 * (dt or 1)) * np.eye(nodes) - sum(halves)
    return ct.ss(A, (dt or 1) * np.eye(nodes), np.eye(1, nodes), 0, dt), [0.2 * each for each in halves]


def pendulums(nodes, gravity=1.0, friction=0.3):
    """Inverted pendulums on springs: A, B2 and the directions of A."""
    halves = [-np.kron(each, [[0, 0], [1, 0]]) for each in laplacian(nodes)]
    A = np.kron(np.eye(nodes), [[0, 1], [gravity, -friction]]) + sum(halves)
    return A, np.kron(np.eye(nodes), [[0], [1.0]]), [0.1 * each for each in halves]


def corners(A, directions):
    return [A + a * directions[0] + b * directions[1] for a in (-1, 1) for b in (-1, 1)]


def variance(A, B, C, discrete=False):
    """The squared H2 norm, or inf."""
    A, B, C = (each.toarray() if sparse.issparse(each) else each for each in (A, B, C))
    poles = np.linalg.eigvals(A)
    if (abs(poles).max() >= 1) if discrete else (poles.real.max() >= 0):
        return np.inf
    if discrete:
        return np.trace(C @ linalg.solve_discrete_lyapunov(A, B @ B.T) @ C.T)
    return np.trace(C @ linalg.solve_continuous_lyapunov(A, -B @ B.T) @ C.T)


def gain_cost(A, B2, gain, discrete=False):
    """The cost with Q = R = B1 = I."""
    return variance(A - B2 @ gain, np.eye(len(A)), np.vstack([np.eye(len(A)), gain]), discrete)


def design(example, **options):
    return cd.decentralized_h2(
        example.sys, example.structure, example.uncertainty, **example.options, **{**CONSTANT, **options}
    )
