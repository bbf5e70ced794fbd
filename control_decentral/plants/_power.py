"""Load-frequency control of a chain of power areas."""

import numpy as np
from scipy import sparse

from .._base.arrays import Matrix
from .._base.checks import whole_number
from .._spec.uncertainty import Box
from ._example import Example, chain, dealt, generalized_plant, numbered, read_spread

#: For each area: inertia H (s), load damping D, droop R, and the turbine's time constant (s).
_AREAS = ((12, 0.7, 0.05, 0.65), (10, 0.9, 0.0625, 0.4), (8, 0.9, 0.08, 0.3), (8, 0.7, 0.08, 0.6))
#: The governors' time constant (s), and each tie line's power for a unit of angle.
_GOVERNOR, _TIES = 0.1, (4.0, 2.0, 2.0)
#: Weights in z. The first turns per-unit frequency into Hz; tie-line flows have the weight 1.
_FREQUENCY_WEIGHT, _ANGLE_WEIGHT, _EFFORT = 50, 0.2, 0.1


def power_network(areas: int = 4, *, hops: int = 0, spread: float = 0.5, groups: int = 4) -> Example:
    """Return power areas on a line, joined by tie lines of uncertain strength.

    Each area has a generator, a turbine and a governor with droop. The performance outputs are the
    frequency in Hz, 0.2 times the angle, the flow that the angles drive through each line at its nominal
    strength, and 0.1 times the setpoint.

    Parameters
    ----------
    areas : int, optional
        The number of areas, at least 2. Past four, the published areas and lines repeat.
    hops : int, optional
        How many areas to either side a controller reads. By default it reads its own only.
    spread : float, optional
        The fraction by which the strength of a tie line varies.
    groups : int, optional
        The most uncertain parameters. Lines that are a multiple of `groups` apart vary together.

    Returns
    -------
    Example
        For area i, in per unit: states ``angle{i}``, ``frequency{i}``, ``power{i}`` and ``valve{i}``, the
        disturbance ``load{i}`` and the control ``setpoint{i}``.

    Notes
    -----
    For each area, with the sum over its neighbours j::

            d angle     = frequency
        2 H d frequency = power - load - D frequency - sum of P_j (angle - angle_j)
         Tt d power     = valve - power
         Tg d valve     = setpoint - valve - frequency / R

    H is 12, 10, 8 and 8 s; D is 0.7, 0.9, 0.9 and 0.7; R is 0.05, 0.0625, 0.08 and 0.08; and Tt is 0.65, 0.4,
    0.3 and 0.6 s. Tg is 0.1 s, and the tie lines have P = 4, 2 and 2.

    References
    ----------
    S. Riverso and G. Ferrari-Trecate, "Hycon2 Benchmark: Power Network System", arXiv:1207.2000. The values
    are as quoted in github.com/SamuelMallick/dmpcrl-concept.

    Examples
    --------
    >>> power_network(10)
    <Example power_network: 40 states, 10 controls, <Box: 4 parameters>>
    """
    areas, groups = whole_number(areas, "areas", least=2), whole_number(groups, "groups", least=1)
    spread, structure = read_spread(spread), chain(areas, 4, hops)
    inertia, damping, droop, turbine = np.resize(_AREAS, (areas, 4)).T
    # Each of these picks one kind of state out of x, and its transpose adds to that state's derivative.
    angle, frequency, power, valve = (sparse.eye_array(4 * areas, format="csr")[k::4] for k in range(4))
    swing = frequency.T @ sparse.diags_array(1 / (2 * inertia))
    incidence = sparse.eye_array(areas - 1, areas) - sparse.eye_array(areas - 1, areas, k=1)
    flows = sparse.diags_array(np.resize(_TIES, areas - 1)) @ incidence @ angle

    def ties(lines: Matrix) -> Matrix:
        return -swing @ incidence.T @ lines @ flows

    A = (
        angle.T @ frequency
        + swing @ (power - sparse.diags_array(damping) @ frequency)
        + ties(sparse.eye_array(areas - 1))
        + power.T @ sparse.diags_array(1 / turbine) @ (valve - power)
        - valve.T @ (valve + sparse.diags_array(1 / droop) @ frequency) / _GOVERNOR
    )
    sys = generalized_plant(
        "power_network",
        A=A,
        B1=-swing,
        B2=valve.T / _GOVERNOR,
        C=sparse.vstack([_FREQUENCY_WEIGHT * frequency, _ANGLE_WEIGHT * angle, flows]),
        effort=_EFFORT,
        states=numbered(["angle", "frequency", "power", "valve"], areas),
        disturbances=numbered(["load"], areas),
        controls=numbered(["setpoint"], areas),
        outputs=numbered(["frequency"], areas) + numbered(["angle"], areas) + numbered(["tie"], areas - 1),
    )
    return Example(sys, structure, Box(A=[spread * ties(lines) for lines in dealt(areas - 1, groups)]))
