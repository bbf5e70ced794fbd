"""One gain for every vehicle of a platoon.

This is the code of docs/guides/platoon.md, which explains it.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_decentral as cd

platoon = cd.plants.platoon(vehicles=5, groups=2)
options = {"refine": True, "lyapunov": "parameter-dependent"}


def design(structure: cd.Structure) -> cd.Controller:
    """Return the refined gain, for constant parameters."""
    return cd.decentralized_h2(platoon.sys, structure, platoon.uncertainty, **options)


same = design(cd.Structure.blocks(states=[3] * 5, inputs=1, shared=True))
own = design(cd.Structure.blocks(states=[3] * 5, inputs=1))
print(f"one gain for all: {same.cost_bound:.1f}, a gain each: {own.cost_bound:.1f}")
print(same.gain[0, :3].round(1))

labels = np.kron(np.eye(5, dtype=int), [1, 2, 3]) + np.kron(np.eye(5, k=-1, dtype=int), [0, 4, 5])
ahead = design(cd.Structure(labels > 0, ties=labels))
print(f"with the vehicle ahead: {ahead.cost_bound:.1f}")

everyone = cd.Structure.from_graph(np.ones((5, 5)), states=3, inputs=1)
path = cd.sparsity_path(platoon.sys, everyone, platoon.uncertainty, lyapunov="parameter-dependent")
enough = [K for K in path if K.cost_bound <= 1.03 * min(path.cost_bounds)][-1]

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained")
path.plot(ax=left)
enough.plot(ax=right)

plt.show()
