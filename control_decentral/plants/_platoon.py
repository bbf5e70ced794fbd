"""A platoon of vehicles that keep fixed distances."""

from scipy import sparse

from .._base.checks import whole_number
from .._spec.uncertainty import Box
from ._example import Example, chain, dealt, generalized_plant, numbered, read_spread

#: The time constant of the drive line, in seconds.
_LAG = 0.5


def platoon(vehicles: int = 5, *, hops: int = 1, spread: float = 0.3, groups: int = 4) -> Example:
    """Return vehicles that follow a leader at fixed distances, with drive lines of uncertain speed.

    A vehicle's acceleration follows its command with a lag of 0.5 s. The leader keeps its speed. The
    cost is the sum of the squares of all gap errors, speed errors and commands.

    Parameters
    ----------
    vehicles : int, optional
        The number of followers.
    hops : int, optional
        The communication range: how many vehicles ahead and behind a controller reads. With 0 it reads its
        own states only, and with ``vehicles - 1`` all of them.
    spread : float, optional
        The fraction by which the bandwidth of a drive line, 1 / lag, varies.
    groups : int, optional
        The most uncertain parameters. Vehicles that are a multiple of `groups` apart vary together.

    Returns
    -------
    Example
        For vehicle i: states ``gap{i}`` (m, the error in the distance to the vehicle ahead), ``speed{i}``
        (m/s, relative to the leader) and ``acceleration{i}``, the disturbance ``gust{i}`` and the control
        ``command{i}`` (all m/s^2).

    Notes
    -----
    For each vehicle::

            d gap          = speed of the vehicle ahead - speed
            d speed        = acceleration + gust
        lag d acceleration = command - acceleration

    References
    ----------
    The vehicle, 1 / (s (0.5 s + 1)) from command to speed, is that of the MathWorks example "Adaptive Cruise
    Control System Using Model Predictive Control".

    Examples
    --------
    >>> platoon(3, hops=1).structure.mask[:, ::3].astype(int)
    array([[1, 1, 0],
           [1, 1, 1],
           [0, 1, 1]])
    """
    vehicles, groups = whole_number(vehicles, "vehicles", least=1), whole_number(groups, "groups", least=1)
    spread, structure = read_spread(spread), chain(vehicles, 3, hops)
    # Each of these picks one kind of state out of x, and its transpose adds to that state's derivative.
    gap, speed, acceleration = (sparse.eye_array(3 * vehicles, format="csr")[k::3] for k in range(3))
    ahead, drive = sparse.eye_array(vehicles, k=-1), acceleration.T / _LAG
    sys = generalized_plant(
        "platoon",
        A=gap.T @ (ahead @ speed - speed) + speed.T @ acceleration - drive @ acceleration,
        B1=speed.T,
        B2=drive,
        C=sparse.vstack([gap, speed]),
        effort=1,
        states=numbered(["gap", "speed", "acceleration"], vehicles),
        disturbances=numbered(["gust"], vehicles),
        controls=numbered(["command"], vehicles),
        outputs=numbered(["gap"], vehicles) + numbered(["speed"], vehicles),
    )
    changes = [spread * drive @ members for members in dealt(vehicles, groups)]
    return Example(sys, structure, Box(A=[-change @ acceleration for change in changes], B2=changes))
