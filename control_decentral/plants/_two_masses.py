"""Wie and Bernstein's two carts on a spring."""

from control import StateSpace

from .._spec.parameters import Parameters
from .._spec.structure import Structure
from ._example import Example

#: The sensor's noise, relative to the disturbance.
_NOISE = 0.1


def two_masses() -> Example:
    """Return two unit masses on a spring: the control pushes one, and a noisy sensor sees only the other.

    The stiffness ``k`` is 1, and may be anywhere from 0.5 to 2. Nothing damps the motion, and no static gain
    stabilizes it, so a design needs ``dynamics=``. The cost ``position2**2 + force**2`` and the level of
    the noise, 0.1, are this package's choice. Its `options` are ``nmeas=1``.

    Returns
    -------
    Example
        States ``position1``, ``position2``, ``speed1`` and ``speed2``, disturbances ``push`` (on the second
        mass) and ``noise``, the control ``force`` and the measurement ``sensor``. The uncertainty is a
        `Parameters`.

    References
    ----------
    B. Wie and D. S. Bernstein, "Benchmark problems for robust control design", Journal of Guidance, Control,
    and Dynamics 15(5), 1992.

    Examples
    --------
    >>> two_masses().options
    {'nmeas': 1}
    """
    return Example(_carts(k=1.0), Structure([[1]]), Parameters(_carts, {"k": (0.5, 2.0)}), {"nmeas": 1})


def _carts(k: float) -> StateSpace:
    return StateSpace(
        [[0, 0, 1, 0], [0, 0, 0, 1], [-k, k, 0, 0], [k, -k, 0, 0]],
        [[0, 0, 0], [0, 0, 0], [0, 0, 1], [1, 0, 0]],
        [[0, 1, 0, 0], [0, 0, 0, 0], [0, 1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, _NOISE, 0]],
        dt=0,
        name="two_masses",
        states=["position1", "position2", "speed1", "speed2"],
        inputs=["push", "noise", "force"],
        outputs=["z_position2", "z_force", "sensor"],
        remove_useless_states=False,
    )
