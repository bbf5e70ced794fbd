"""Stabilizers for a grid.

This is the code of docs/guides/stabilizers.md, which explains it.
"""

import matplotlib.pyplot as plt

import control_decentral as cd

grid, s = cd.plants.two_area(), cd.s


def stabilizer(machine: int) -> cd.Model:
    """Return one machine's stabilizer."""
    gain, lead = cd.Tunable(f"gain{machine}", 1, (0, 50)), cd.Tunable(f"lead{machine}", 0.1, (0.02, 1))
    return gain * (10 * s / (10 * s + 1)) * ((lead * s + 1) / (0.05 * s + 1)) ** 2


machines = range(1, 5)
stabilizers = cd.block([[stabilizer(i) if i == j else 0 for j in machines] for i in machines])

outages, damping = grid.uncertainty, cd.Damping(0.2)
K = cd.decentralized_h2(grid.sys, None, outages, nmeas=4, dynamics=stabilizers, requirements=damping)
print(f"{len(K.stations)} stations:", *K.values)

figure, ax = plt.subplots(figsize=(6.5, 4.2), layout="constrained")
K.plot_poles(ax=ax).set(xscale="linear", yscale="linear", xlim=(-4, 0.5), ylim=(-1, 12))

relaxed = cd.decentralized_h2(
    grid.sys, None, outages, nmeas=4, dynamics=stabilizers, requirements=cd.Damping(0.15), start=K.values
)
assert relaxed.cost_bound <= K.cost_bound

plt.show()
