"""Plants for the benchmark of refinement and tuning, from their equations.

Those that `tuning.py` also gives to an earlier release use only what every release has.
"""

import control as ct
import numpy as np
import scipy.linalg
from problems import Problem

import control_decentral as cd


def pendulums(nodes, parameters):
    """Return the arguments of a design for a chain of inverted pendulums."""
    arrays = Problem("chain", 2 * nodes, parameters).arrays()
    sys = ct.ss(arrays.A.toarray(), arrays.B2.toarray(), np.eye(2 * nodes), 0)
    return sys, cd.Structure.blocks(states=arrays.groups, inputs=1), cd.Box(A=arrays.directions)


def mesh():
    """Return those for 4 x 4 unstable nodes that read their neighbours, with 5 % on all of A, and of B2.

    The nodes are those of Furieri, Zheng, Papachristodoulou and Kamgarpour, arXiv:1903.04096.
    """
    line = np.eye(4, k=1) + np.eye(4, k=-1)
    neighbours, B = np.kron(line, np.eye(4)) + np.kron(np.eye(4), line), np.kron(np.eye(16), [[0], [1]])
    A = np.kron(np.eye(16), [[1, 1], [1, 2]]) + 4.5 * np.kron(neighbours, np.eye(2))
    box = cd.Box(A=[0.05 * A, 0 * A], B2=[0 * B, 0.05 * B])
    return ct.ss(A, np.hstack([B, B]), np.eye(32), 0), cd.Structure.from_graph(neighbours, 2, 1), box


def sensed(A, B1, B2, C1, C2, effort, noise):
    """Return the plant from [w; sensor noise; u] to [z; effort u; y]."""
    (n, m), p, w, z = np.shape(B2), len(C2), np.shape(B1)[1], len(C1)
    D = scipy.linalg.block_diag(
        np.zeros((z, w)),
        np.block([[np.zeros((m, p)), effort * np.eye(m)], [noise * np.eye(p), np.zeros((p, m))]]),
    )
    return ct.ss(A, np.hstack([B1, np.zeros((n, p)), B2]), np.vstack([C1, np.zeros((m, n)), C2]), D)


def tanks():
    """Return the four tanks with two noisy level sensors, and loads that enter with the pumps."""
    sys = cd.plants.quadruple_tank().sys
    return sensed(sys.A, sys.B[:, 4:], sys.B[:, 4:], np.eye(2, 4) / 2, np.eye(2, 4) / 2, 0.3, 0.1)


def beam(modes=5):
    """Return a pinned beam's lightly damped modes, pushed at one point and seen at another."""
    k = np.arange(1, modes + 1)
    A = scipy.linalg.block_diag(*([[0, each**2], [-(each**2), -0.04 * each**2]] for each in k))
    force, load, seen = (
        np.kron(np.sin(np.pi * k * x), part) for x, part in ((0.21, [0, 1]), (0.63, [0, 1]), (0.37, [1, 0]))
    )
    return sensed(A, load[:, None], force[:, None], np.kron(np.diag(1 / k), [[1, 0]]), seen[None], 0.5, 0.1)


def fixed_order():
    """Return nominal plants by name, each with its mask and its stations' order."""
    return {
        "two masses, order 4": (cd.plants.two_masses().sys, np.ones((1, 1)), 4),
        "four tanks, two stations of order 1": (tanks(), np.eye(2), 1),
        "beam with 10 states, order 2": (beam(), np.ones((1, 1)), 2),
        "beam with 20 states, order 4": (beam(10), np.ones((1, 1)), 4),
    }


def pi_controller(gains, integral_times):
    """Return diagonal PI loops, in positive feedback."""
    kp, count = np.diag(gains), len(gains)
    return ct.ss(np.zeros((count, count)), np.eye(count), -kp / integral_times, -kp)


def skogestad_column():
    """Return the column of Skogestad, Morari and Doyle (1988), and its robust performance."""
    s = ct.tf("s")
    sys = ct.tf([[[87.8], [-86.4]], [[108.2], [-109.6]]], [[[75, 1]] * 2] * 2)
    return sys, cd.Unmodelled((s + 0.2) / (0.5 * s + 1), keeps=cd.Sensitivity((s + 5e-6) / (s / 2 + 0.05)))


def delayed_column():
    """Return the column of Wood and Berry (1973), with its true dead times."""
    elements = [[(12.8, 16.7, 1), (-18.9, 21, 3)], [(6.6, 10.9, 7), (-19.4, 14.4, 3)]]
    rows = [[gain * cd.delay(time) / (lag * cd.s + 1) for gain, lag, time in row] for row in elements]
    return cd.block(rows, outputs=["top", "bottom"])
