"""Swing dynamics on a random graph that resembles a transmission grid."""

import numpy as np
from control import StateSpace
from scipy import sparse
from scipy.spatial import KDTree

from .._base.arrays import Array, Matrix
from .._base.checks import whole_number
from .._spec.structure import Structure
from .._spec.uncertainty import Box
from ._example import Example, dealt, numbered, read_spread

#: A StateSpace is dense, and takes 48 bytes times the square of the number of buses.
_MOST_BUSES = 10_000
#: Lines for each bus, and the share of the buses at which meshes close; the others lie on spurs.
_LINES, _MESHED = 1.45, 0.7
#: A mesh closes between a bus and one of this many nearest ones.
_NEIGHBOURS = 4
#: The standard deviation of the logarithm of a line's strength, and the limits of that strength.
_SCATTER, _STRENGTH = 1.3, (0.1, 10)
_INERTIA, _DAMPING = (0.5, 2), (0.1, 0.5)


def power_grid(buses: int, *, spread: float = 0.2, groups: int = 2, seed: int = 0) -> Example:
    """Return a random transmission grid with lines of uncertain strength, and a controller at each bus.

    Bus i obeys ``M_i angle_i'' + D_i angle_i' = power_i - sum_j b_ij (angle_i - angle_j)``. The graph is
    connected and nearly planar, with 1.45 lines a bus whose strengths b span two decades. The plant has no
    disturbance inputs, so noise enters every state. Its `options` are ``Q=1, R=1``.

    Parameters
    ----------
    buses : int
        The number of buses, from 2 to 10,000. The plant takes ``48 * buses**2`` bytes.
    spread : float, optional
        The fraction by which the strength of a line varies.
    groups : int, optional
        The most uncertain parameters. The lines are dealt to them in turn.
    seed : int, optional
        Selects the graph, the strengths, the inertias M (0.5 to 2) and the dampings D (0.1 to 0.5).

    Returns
    -------
    Example
        For bus i: states ``angle{i}`` and ``frequency{i}``, and the control ``power{i}``, which reads those
        two. The one output is ``mean_frequency``.

    Examples
    --------
    >>> power_grid(30)
    <Example power_grid: 60 states, 30 controls, <Box: 2 parameters>>
    """
    buses, groups = whole_number(buses, "buses", least=2), whole_number(groups, "groups", least=1)
    if buses > _MOST_BUSES:
        raise ValueError(f"buses must be at most {_MOST_BUSES:,}, as a StateSpace is dense, but is {buses:,}")
    spread, rng = read_spread(spread), np.random.default_rng(whole_number(seed, "seed"))
    ends, strength = _lines(buses, rng)
    inertia, damping = rng.uniform(*_INERTIA, buses), rng.uniform(*_DAMPING, buses)
    # Each of these picks one kind of state out of x, and its transpose adds to that state's derivative.
    angle, frequency = (sparse.eye_array(2 * buses, format="csr")[k::2] for k in range(2))
    swing = frequency.T @ sparse.diags_array(1 / inertia)
    each_bus = sparse.eye_array(buses, format="csr")
    incidence = each_bus[ends[:, 0]] - each_bus[ends[:, 1]]
    flows = sparse.diags_array(strength) @ incidence @ angle

    def coupling(lines: Matrix) -> Matrix:
        return -swing @ incidence.T @ lines @ flows

    A = angle.T @ frequency - swing @ sparse.diags_array(damping) @ frequency
    A += coupling(sparse.eye_array(len(ends)))
    # StateSpace copies its matrices, so it gets zeros that take no memory, and is filled afterwards.
    sys = StateSpace(
        np.broadcast_to(0.0, A.shape),
        np.broadcast_to(0.0, swing.shape),
        np.tile([[0, 1 / buses]], buses),
        np.zeros((1, buses)),
        dt=0,
        name="power_grid",
        states=numbered(["angle", "frequency"], buses),
        inputs=numbered(["power"], buses),
        outputs=["mean_frequency"],
        remove_useless_states=False,
    )
    for dense, matrix in (sys.A, A.tocoo()), (sys.B, swing.tocoo()):
        dense[matrix.coords] = matrix.data
    box = Box(A=[spread * coupling(lines) for lines in dealt(len(ends), groups)])
    return Example(sys, Structure.blocks([2] * buses, 1), box, {"Q": 1, "R": 1})


def _lines(buses: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the two ends and the strength of each line.

    Buses are built one by one at random sites, and each joins the nearest older one. Early lines are long,
    like a backbone. Further lines close meshes between neighbours among the older buses.
    """
    sites = rng.random((buses, 2))
    tree = [(int(((sites[:bus] - sites[bus]) ** 2).sum(axis=1).argmin()), bus) for bus in range(1, buses)]
    older = sites[: max(round(_MESHED * buses), 2)]
    nearest = KDTree(older).query(older, min(_NEIGHBOURS + 1, len(older)))[1]
    pairs = {(min(bus, other), max(bus, other)) for bus, *others in nearest.tolist() for other in others}
    meshes = np.array(sorted(pairs.difference(tree)), dtype=int).reshape(-1, 2)
    ends = np.vstack([tree, rng.permutation(meshes)[: round(_LINES * buses) - len(tree)]])
    return ends, np.clip(rng.lognormal(0, _SCATTER, len(ends)), *_STRENGTH)
