"""A string-stable platoon.

This is the code of docs/guides/platoon.md, which explains it.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_decentral as cd


def platoon(count: int) -> cd.Model:
    """Return that many followers, each with a lag of its own."""
    A, B = np.zeros((3 * count, 3 * count), object), np.zeros((3 * count, 1 + count), object)
    for k in range(count):
        lag, own = cd.Uncertain(f"lag{k}", 0.5, (0.4, 0.6)), slice(3 * k, 3 * k + 3)
        A[own, own] = [[0, 1, -0.4], [0, 0, -1], [0, 0, -1 / lag]]
        B[3 * k + 2, 1 + k] = 1 / lag
        if k:
            A[3 * k + 1, 3 * k - 1] = 1
    B[1, 0] = 1
    states = [f"{kind}{k}" for k in range(count) for kind in ("gap", "speed", "acceleration")]
    inputs = ["leader", *(f"pedal{k}" for k in range(count))]
    return cd.ss(A, B, np.eye(3 * count), 0, states=states, inputs=inputs)


G, shared = platoon(4), cd.Structure.blocks(states=[3] * 4, inputs=1, shared=True)
string = cd.MaxGain("leader", "acceleration0", 1.01)
free = cd.decentralized_h2(G, shared, Q=1, R=10)
K = cd.decentralized_h2(G, shared, Q=1, R=10, requirements=string)
report = cd.analyze(G, free, requirements=string)
print(f"without the limit the peak is {1.01 * report.levels[string]:.1f}")
print(f"with it the cost is {K.cost_bound / free.cost_bound:.1f} times as high")

figure, axes = plt.subplots(1, 3, figsize=(14, 3.8), layout="constrained")
for ax, result, title in zip(axes[:2], (report, K), ("Without the limit", "With it"), strict=True):
    result.plot_gains(ax=ax).set(title=title, yscale="linear", ylim=(0, 1.2))

nominal = G.at(**dict.fromkeys(G.ranges, 0.5))
everyone = cd.Structure.from_graph(np.ones((4, 4)), states=3, inputs=1)
path: cd.SparsityPath = cd.sparsity_path(nominal, everyone, Q=1, R=10)
enough = [each for each in path if each.cost_bound <= 1.03 * min(path.cost_bounds)][-1]
path.plot(ax=axes[2])

plt.show()
