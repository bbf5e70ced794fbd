"""Robust performance.

This is the code of docs/guides/robust-performance.md, which explains it.
"""

import matplotlib.pyplot as plt
import numpy as np

import control_decentral as cd

s = cd.s
gains = np.array([[87.8, -86.4], [108.2, -109.6]])
column = cd.block([[gains / (75 * s + 1)]], inputs=["reflux", "boilup"], outputs=["top", "bottom"])
error, tracking = (s + 0.2) / (0.5 * s + 1), cd.Sensitivity(s / (0.5 * s + 0.05))
robust = cd.Unmodelled(error, keeps=tracking)

inverse = -0.7 * (75 * s + 1) / s * np.linalg.inv(gains)
asked = {"robust stability": cd.Unmodelled(error), "nominal performance": tracking, "both": robust}
report = cd.analyze(column, inverse, Q=1, R=1, requirements=asked.values())
for name, requirement in asked.items():
    print(f"{name}: {report.levels[requirement]:.1f}")

K = cd.decentralized_h2(column, np.eye(2), Q=1, R=1, dynamics=cd.PID(filter=0.1), minimize=robust)
print(f"two PID loops: {K.level:.1f}")

figure, axes = plt.subplots(1, 2, figsize=(11, 3.8), layout="constrained", sharey=True)
report.plot_gains(robust, ax=axes[0]).set_title("The inverse controller")
K.plot_gains(ax=axes[1]).set_title("Two PID loops")

plt.show()
