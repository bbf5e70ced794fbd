"""Tune multi-loop PI.

This is the code of docs/guides/pi-loops.md, which explains it.
"""

import matplotlib.pyplot as plt

import control_decentral as cd

s, delay = cd.s, cd.delay
reflux, steam = cd.Uncertain("reflux_gain", 1, percent=10), cd.Uncertain("steam_gain", 1, percent=10)
rows = [
    [12.8 * reflux * delay(1) / (16.7 * s + 1), -18.9 * steam * delay(3) / (21 * s + 1)],
    [66 * reflux * delay(7) / (10.9 * s + 1), -194 * steam * delay(3) / (14.4 * s + 1)],
]
column = cd.block(rows, inputs=["reflux", "steam"], outputs=["top", "bottom"])
pairing = {"reflux": ["top"], "steam": ["bottom"]}

weights = {"top": 1 / 0.25**2, "bottom": 1 / 10**2}
cost, pi = {"Q": [*weights.values()], "R": 1}, cd.PI(weight=weights)
peaks = [cd.Sensitivity(1.6, signal) for signal in weights]
safe = [*peaks, cd.Integrity(lost=1)]
K = cd.decentralized_h2(column, pairing, **cost, dynamics=pi, requirements=safe, name="column")
print(K)

calm = [*safe, *(cd.MaxGain(signal, signal, 1.05) for signal in weights)]
gentle = cd.decentralized_h2(column, pairing, **cost, dynamics=pi, requirements=calm)
print(f"{gentle.cost_bound / K.cost_bound:.1f} times the cost")

figure, axes = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained", sharey=True)
for ax, controller, title in zip(axes, (K, gentle), ("Ms at most 1.6", "T at most 1.05 too"), strict=True):
    controller.plot_response(setpoint="top", signals="top", duration=100, ax=ax).set_title(title)

crossed = cd.decentralized_h2(column, [[0, 1], [1, 0]], **cost, dynamics=pi, requirements=peaks)
print(f"over five times the cost: {crossed.cost_bound > 5 * K.cost_bound}")
print(cd.analyze(column, crossed, requirements=cd.Integrity()).met)

form = cd.PID(filter=0.5, weight=weights, bounds={"ti": (2, 60), "td": (0, 2)})
pid = cd.decentralized_h2(column, pairing, **cost, dynamics=form, requirements=safe)
print(f"{pid.cost_bound / K.cost_bound:.1f} times the cost, kd = {pid.terms['kd'][0, 0]:.1f} at the top")

plt.show()
