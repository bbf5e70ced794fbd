"""Johansson's quadruple-tank process."""

from functools import partial
from typing import NamedTuple

import numpy as np
from control import StateSpace

from .._spec.parameters import Parameters
from .._spec.structure import Structure
from ._example import Example, generalized_plant, numbered, read_spread

#: The cross-sections of the tanks and of their outlets in cm^2, and gravity in cm/s^2.
_TANK, _OUTLET, _GRAVITY = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057]), 981


class _Setting(NamedTuple):
    """An operating point: the levels in cm, and the valve splits and pump gains in cm^3/(V s)."""

    levels: tuple[float, ...]
    parameters: dict[str, float]


_MINIMUM_PHASE = _Setting((12.4, 12.7, 1.8, 1.4), {"gamma1": 0.70, "gamma2": 0.60, "k1": 3.33, "k2": 3.35})
_NONMINIMUM_PHASE = _Setting((12.6, 13.0, 4.8, 4.9), {"gamma1": 0.43, "gamma2": 0.34, "k1": 3.14, "k2": 3.29})


def quadruple_tank(*, minimum_phase: bool = True, spread: float = 0.1) -> Example:
    """Return four coupled water tanks, in which each pump reads the two tanks that it fills.

    Pump 1 sends the share ``gamma1`` of its flow ``k1 * pump1`` to tank 1 and the rest to tank 4. Pump 2
    does the same for tanks 2 and 3. Tank 3 drains into tank 1, and tank 4 into tank 2. The plant is
    linearized at the published levels, and the cost is ``h1**2 + h2**2 + pump1**2 + pump2**2``.

    Parameters
    ----------
    minimum_phase : bool, optional
        Which of the two published operating points to take. At the other one, most of the water goes to
        the upper tanks.
    spread : float, optional
        The fraction by which each of ``gamma1``, ``gamma2``, ``k1`` and ``k2`` varies.

    Returns
    -------
    Example
        States ``h1`` to ``h4`` (cm), disturbances ``inflow1`` to ``inflow4`` (cm^3/s), and controls
        ``pump1`` and ``pump2`` (V). The uncertainty is a `Parameters`.

    Notes
    -----
    With the outflows ``q_i = a_i sqrt(2 g h_i)``::

        S1 dh1 = q3 - q1 + gamma1 k1 pump1 + inflow1
        S2 dh2 = q4 - q2 + gamma2 k2 pump2 + inflow2
        S3 dh3 = -q3 + (1 - gamma2) k2 pump2 + inflow3
        S4 dh4 = -q4 + (1 - gamma1) k1 pump1 + inflow4

    S is 28, 32, 28 and 32 cm^2, and a is 0.071, 0.057, 0.071 and 0.057 cm^2. Every plant of the set is
    linearized at the same levels:

    ==============  ====================  ==============  ===================
    minimum_phase   levels (cm)           gamma1, gamma2  k1, k2 (cm^3/(V s))
    ==============  ====================  ==============  ===================
    True            12.4, 12.7, 1.8, 1.4  0.70, 0.60      3.33, 3.35
    False           12.6, 13.0, 4.8, 4.9  0.43, 0.34      3.14, 3.29
    ==============  ====================  ==============  ===================

    References
    ----------
    K. H. Johansson, "The quadruple-tank process: a multivariable laboratory process with an adjustable
    zero", IEEE Transactions on Control Systems Technology 8(3), 2000. The values are as quoted in
    github.com/CPSEC/probabilistic-recovery.

    Examples
    --------
    >>> quadruple_tank().uncertainty.ranges.keys()
    dict_keys(['gamma1', 'gamma2', 'k1', 'k2'])
    """
    if not isinstance(minimum_phase, bool | np.bool_):
        raise TypeError(f"minimum_phase must be True or False, but is {minimum_phase!r}")
    spread = read_spread(spread)
    levels, nominal = _MINIMUM_PHASE if minimum_phase else _NONMINIMUM_PHASE
    ranges = {name: (value * (1 - spread), value * (1 + spread)) for name, value in nominal.items()}
    if ranges["gamma1"][1] > 1:
        raise ValueError(
            f"spread is {spread}, which takes the valve split gamma1={nominal['gamma1']} past 1; "
            f"keep it below {1 / nominal['gamma1'] - 1:.4f}"
        )
    model = partial(_linearized, levels)
    return Example(model(**nominal), Structure([[1, 0, 0, 1], [0, 1, 1, 0]]), Parameters(model, ranges))


def _linearized(levels: tuple[float, ...], gamma1: float, gamma2: float, k1: float, k2: float) -> StateSpace:
    # Torricelli's outflow a sqrt(2 g h) has the slope a sqrt(g / (2 h)).
    slope = _OUTLET * np.sqrt(_GRAVITY / (2 * np.array(levels)))
    drains = (np.eye(4, k=2) - np.eye(4)) * slope
    pumps = np.array([[gamma1, 0], [0, gamma2], [0, 1 - gamma2], [1 - gamma1, 0]]) * [k1, k2]
    return generalized_plant(
        "quadruple_tank",
        A=drains / _TANK[:, None],
        B1=np.diag(1 / _TANK),
        B2=pumps / _TANK[:, None],
        C=np.eye(2, 4),
        effort=1,
        states=numbered(["h"], 4),
        disturbances=numbered(["inflow"], 4),
        controls=numbered(["pump"], 2),
        outputs=numbered(["h"], 2),
    )
