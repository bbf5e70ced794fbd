"""Load-frequency control on a grid.

This is the code of docs/guides/load-frequency.md, which explains it.
"""

import control as ct
import matplotlib.pyplot as plt

import control_decentral as cd

grid = cd.plants.power_network(areas=4)
A, B2, C, D = grid.sys.A, grid.sys.B[:, 4:], grid.sys.C, grid.sys.D[:, 4:]
cut = ct.lqr(A, B2, C.T @ C, D.T @ D)[0] * grid.structure.mask
report = cd.analyze(grid.sys, cut, grid.uncertainty)
print(f"nominal cost {report.nominal_cost:.2f}, stable over the set: {report.stable}")

angles = [f"angle{area}" for area in range(1, 5)]
K = cd.decentralized_h2(
    grid.sys,
    grid.structure,
    grid.uncertainty,
    dynamics=cd.PI(angles),
    requirements=cd.MaxRMS("setpoint1", 5),
)
print(f"cost at most {K.cost_bound:.2f}, checked again: {K.certificate.verify()}")

figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
K.plot_response("load1", [f"frequency{area}" for area in range(1, 5)], kind="step", duration=60, ax=ax)

large = cd.plants.power_grid(buses=30, groups=44)
local = cd.decentralized_h2(
    large.sys, large.structure, large.uncertainty, Q=1, R=1, refine=True, lyapunov="parameter-dependent"
)
report = cd.analyze(large.sys, local, large.uncertainty, lyapunov="parameter-dependent")
print(f"the bound is {local.cost_bound / report.centralized_cost:.2f} times the worst plant's own LQR cost")

plt.show()
