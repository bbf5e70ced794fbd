"""Synchronous machines with fast exciters, whose swings need power system stabilizers."""

import numpy as np
from control import StateSpace
from scipy.optimize import root

from .._base.arrays import Array
from .._base.checks import whole_number
from .._spec.scenarios import Scenarios
from .._spec.structure import Structure
from ._example import Example, numbered

#: A machine, in per unit of its own 900 MVA: the stator's resistance, the synchronous and the transient
#: reactances and the open-circuit time constants (s) on the d and the q axis, and the inertia H (s).
_RATING, _RA, _XD, _XQ, _XD1, _XQ1, _TD, _TQ, _H = 9.0, 0.0025, 1.8, 1.7, 0.3, 0.55, 8.0, 0.4, 6.5
#: The exciter's gain and its transducer's lag (s), the governor's gain and lag (s), and the reheat turbine's
#: lead and lag (s).
_KA, _TR, _DROOP, _GOVERNOR, _LEAD, _LAG = 200.0, 0.01, 25.0, 0.5, 1.25, 5.0
#: Buses 0 to 3 are the machines' terminals, 6 and 8 bear the loads, and 7 halves the tie. In per unit of
#: 100 MVA, these are the power that a bus injects, and the voltages that are held.
_POWERS = np.array([7, 7, 7.16, 7, 0, 0, -9.76, 0, -17.67, 0, 0])
_VOLTAGES = np.array([1.03, 1.01, 1.03, 1.01, np.nan, np.nan, 0.9781, 1.0, 0.9899, np.nan, np.nan])
#: The transformers' reactance, and for each km of line, its impedance and its charging.
_TRANSFORMER, _IMPEDANCE, _CHARGING = 0.0167j, 1e-4 + 1e-3j, 1.75e-3j
#: The lines' ends and lengths (km). The last four are the two circuits of each half of the tie.
_LINES = [(4, 5, 25), (5, 6, 10), (10, 9, 25), (9, 8, 10), *[(6, 7, 110), (7, 8, 110)] * 2]
_STATES = ["angle", "speed", "eq", "ed", "voltage", "valve", "reheat"]
_STEP = 1e-6


def two_area(copies: int = 1) -> Example:
    """Return Kundur's two areas with two machines each, whole and after outages of the tie between them.

    Each machine has the two-axis model, a static exciter and a reheat turbine. The exciters leave the swing
    between the areas undamped. Each scenario is linearized at its own power flow, in which shunts hold the
    voltages at the loads and in the middle of the tie. The loads are then constant admittances.

    Parameters
    ----------
    copies : int, optional
        The number of such systems. Each is joined to the next by 110 km of line between their loads.

    Returns
    -------
    Example
        For machine i, in per unit: the disturbance ``torque{i}``, the control ``reference{i}`` that adds to
        the exciter's set point, and the measurement ``speed{i}``. z holds the speeds and the controls.
        Angles are relative to that of the first machine.

    References
    ----------
    P. Kundur, "Power System Stability and Control", 1994. The values are as in the file data2a.m of the Power
    System Toolbox, github.com/sandialabs/snl-pstess.

    Examples
    --------
    >>> two_area().sys.nstates
    27
    """
    copies = whole_number(copies, "copies", least=1)
    outages = {"west circuit out": [-2], "east circuit out": [-1], "both out": [-2, -1]}
    scenarios = Scenarios({name: _linearized(copies, lost) for name, lost in outages.items()})
    structure = Structure(np.eye(4 * copies, dtype=bool))
    return Example(_linearized(copies, []), structure, scenarios, {"nmeas": 4 * copies})


def _admittances(copies: int, lost: list[int]) -> Array:
    """Return the network's admittance matrix. The first copy lacks the `lost` lines."""
    size, Y = len(_POWERS), np.zeros((len(_POWERS) * copies,) * 2, complex)

    def join(ends: list[int], impedance: complex, charging: complex) -> None:
        Y[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / impedance + np.eye(2) * charging / 2

    for first in range(0, len(Y), size):
        lines = np.delete(_LINES, [] if first else lost, axis=0).tolist()
        for i, j, length in lines + [[8 - size, 6, 110]] * bool(first):
            join([first + i, first + j], length * _IMPEDANCE, length * _CHARGING)
        for terminal, bus in enumerate([4, 5, 10, 9]):
            join([first + terminal, first + bus], _TRANSFORMER, 0)
    return Y


def _power_flow(Y: Array, copies: int) -> Array:
    """Return the buses' voltages. The first machine of each copy makes up for the losses."""
    powers, held = np.tile(_POWERS, copies), np.tile(_VOLTAGES, copies)
    free, slack = np.isnan(held), np.arange(len(Y)) % len(_POWERS) == 0

    def voltages(x: Array) -> Array:
        return x[: len(Y)] * np.exp(1j * x[len(Y) : -1])

    def errors(x: Array) -> Array:
        V = voltages(x)
        injected = V * (Y @ V).conj()
        reactive = np.where(free, injected.imag, abs(V) - held)
        return np.r_[injected.real - powers - slack * x[-1], reactive, x[len(Y)]]

    return voltages(root(errors, np.r_[np.ones(len(Y)), np.zeros(len(Y) + 1)], tol=1e-12).x)


def _linearized(copies: int, lost: list[int]) -> StateSpace:
    Y = _admittances(copies, lost)
    V, own, m = _power_flow(Y, copies), np.arange(len(Y)) % len(_POWERS) < 4, 4 * copies
    # The other buses' injections become admittances, and Kron's reduction leaves the terminals.
    loaded = Y - np.diag(~own * (Y @ V) / V)
    through = np.linalg.solve(loaded[~own][:, ~own], loaded[~own][:, own])
    Y, V = (loaded[own][:, own] - loaded[own][:, ~own] @ through) / _RATING, V[own]
    stator = np.kron([[_RA, -_XQ1], [_XD1, _RA]], np.eye(m))

    def terminals(angle: Array, ed: Array, eq: Array) -> Array:
        """Return the currents and the voltages on each machine's own d and q axes."""
        turned = Y * np.exp(1j * (angle - angle[:, None]))
        network = np.block([[turned.real, -turned.imag], [turned.imag, turned.real]])
        v = np.linalg.solve(np.eye(2 * m) + stator @ network, np.r_[ed, eq])
        return np.r_[network @ v, v].reshape(4, m)

    def rates(x: Array) -> Array:
        """Return the states' derivatives, but for constants. x is shaped (kinds, machines)."""
        angle, speed, eq, ed, voltage, valve, reheat = x
        i_d, i_q, v_d, v_q = terminals(angle, ed, eq)
        electrical = v_d * i_d + v_q * i_q + _RA * (i_d**2 + i_q**2)
        mechanical = reheat + _LEAD / _LAG * (valve - reheat)
        derivatives = [
            120 * np.pi * (speed - speed[0]),
            (mechanical - electrical) / (2 * _H),
            (-_KA * voltage - eq - (_XD - _XD1) * i_d) / _TD,
            (-ed + (_XQ - _XQ1) * i_q) / _TQ,
            (np.hypot(v_d, v_q) - voltage) / _TR,
            (-_DROOP * speed - valve) / _GOVERNOR,
            (valve - reheat) / _LAG,
        ]
        return np.ravel(derivatives, order="F")

    angle = np.angle(V + (_RA + 1j * _XQ) * (Y @ V))
    v, i = (1j * np.exp(-1j * angle) * each for each in (V, Y @ V))
    ed, eq = (np.r_[v.real, v.imag] + stator @ np.r_[i.real, i.imag]).reshape(2, m)
    rest, unit = np.array([angle, 0 * angle, eq, ed, abs(V), 0 * angle, 0 * angle]), np.eye(7 * m)
    steps = _STEP * unit.reshape(-1, m, 7).mT
    A = np.transpose([rates(rest + step) - rates(rest - step) for step in steps]) / (2 * _STEP)
    speeds, controls = unit[1::7, 1:], numbered(["reference"], m)
    D = np.kron([[0, 0], [0, 1], [0, 0]], np.eye(m))
    return StateSpace(
        A[1:, 1:],
        np.hstack([speeds.T / (2 * _H), unit[1:, 2::7] * _KA / _TD]),
        np.vstack([speeds, 0 * speeds, speeds]),
        D,
        dt=0,
        name="two_area",
        states=numbered(_STATES, m)[1:],
        inputs=numbered(["torque"], m) + controls,
        outputs=[f"z_{name}" for name in numbered(["speed"], m) + controls] + numbered(["speed"], m),
        remove_useless_states=False,
    )
