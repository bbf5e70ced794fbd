"""A chain of masses and springs between two walls."""

import math

from scipy import sparse

from .._base.arrays import Matrix
from .._base.checks import whole_number
from .._spec.uncertainty import Box
from ._example import Example, chain, dealt, generalized_plant, numbered, read_spread


def mass_spring_chain(masses: int = 10, *, hops: int = 0, spread: float = 0.2, groups: int = 4) -> Example:
    """Return undamped unit masses between two walls, joined by unit springs of uncertain stiffness.

    A disturbing force and a control force act on each mass. The cost is ``x'x + 10 u'u``.

    Parameters
    ----------
    masses : int, optional
        The number of masses. There is one spring more.
    hops : int, optional
        How many masses to either side a controller reads. By default it reads its own only.
    spread : float, optional
        The fraction by which the stiffness of a spring varies.
    groups : int, optional
        The most uncertain parameters. Springs that are a multiple of `groups` apart vary together.

    Returns
    -------
    Example
        For mass i: states ``position{i}`` and ``velocity{i}``, the disturbance ``push{i}`` and the control
        ``force{i}``.

    References
    ----------
    The nominal plant and the weights are those of the mass-spring example that accompanies F. Lin,
    M. Fardad and M. R. Jovanovic, "Design of optimal sparse feedback gains via the alternating direction
    method of multipliers", IEEE Transactions on Automatic Control 58(9), 2013.

    Examples
    --------
    >>> mass_spring_chain(2).sys.state_labels
    ['position1', 'velocity1', 'position2', 'velocity2']
    """
    masses, groups = whole_number(masses, "masses", least=1), whole_number(groups, "groups", least=1)
    spread, structure = read_spread(spread), chain(masses, 2, hops)
    # Each of these picks one kind of state out of x, and its transpose adds to that state's derivative.
    identity = sparse.eye_array(2 * masses, format="csr")
    position, velocity = identity[::2], identity[1::2]
    stretch = sparse.eye_array(masses + 1, masses) - sparse.eye_array(masses + 1, masses, k=-1)

    def springs(stiffness: Matrix) -> Matrix:
        return -velocity.T @ stretch.T @ stiffness @ stretch @ position

    states = numbered(["position", "velocity"], masses)
    sys = generalized_plant(
        "mass_spring_chain",
        A=position.T @ velocity + springs(sparse.eye_array(masses + 1)),
        B1=velocity.T,
        B2=velocity.T,
        C=identity,
        effort=math.sqrt(10),
        states=states,
        disturbances=numbered(["push"], masses),
        controls=numbered(["force"], masses),
        outputs=states,
    )
    return Example(sys, structure, Box(A=[spread * springs(each) for each in dealt(masses + 1, groups)]))
