"""Tune multi-loop PI.

This is the code of docs/guides/pi-loops.md, which explains it.
"""

import control as ct
import matplotlib.pyplot as plt

import control_decentral as cd


def column(reflux_gain: float = 1.0, steam_gain: float = 1.0) -> ct.TransferFunction:
    """Return the column, with its delays."""
    gains = [[[12.8 * reflux_gain], [-18.9 * steam_gain]], [[6.6 * reflux_gain], [-19.4 * steam_gain]]]
    lags = [[[16.7, 1], [21, 1]], [[10.9, 1], [14.4, 1]]]
    G = ct.tf(gains, lags, inputs=["reflux", "steam"], outputs=["top", "bottom"])
    return cd.with_delays(G, [[1, 3], [7, 3]])


valves = cd.Parameters(column, {"reflux_gain": (0.8, 1.2), "steam_gain": (0.8, 1.2)})
pairing = {"reflux": ["top"], "steam": ["bottom"]}

margins = cd.Margins(gain_db=4, phase_deg=25)
K = cd.decentralized_h2(
    column(), pairing, valves, Q=1, R=1, dynamics=cd.PI(weight=1), requirements=margins, name="column"
)
print(K)

pid = cd.decentralized_h2(
    column(), pairing, valves, Q=1, R=1, dynamics=cd.PID(filter=0.5), requirements=margins
)
print(f"PID's bound is {pid.cost_bound / K.cost_bound:.2f} times PI's")
print(pid.terms["kd"].round(1))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
K.plot_response(setpoint="top", duration=100, ax=left)
K.plot_response("steam", kind="step", duration=100, ax=right)


def errors(reflux_gain: float = 1.0, steam_gain: float = 1.0) -> ct.TransferFunction:
    """Return each composition less its lagged set point."""
    G, lag = column(reflux_gain, steam_gain), ct.tf(1, [2, 1])
    rows = [[-lag, 0, G[0, 0], G[0, 1]], [0, -lag, G[1, 0], G[1, 1]]]
    return ct.combine_tf(rows, inputs=["r1", "r2", "reflux", "steam"], outputs=["top", "bottom"])


plants = cd.Parameters(errors, valves.ranges)
tracking = cd.decentralized_h2(errors(), pairing, plants, Q=1, R=1, dynamics=cd.PI(), requirements=margins)
print(f"integral time of the top loop: {tracking.terms['kp'][0, 0] / tracking.terms['ki'][0, 0]:.1f}")

plt.show()
