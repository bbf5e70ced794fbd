"""Check an existing controller.

This is the code of docs/guides/existing-controller.md, which explains it.
"""

import control as ct
import matplotlib.pyplot as plt

import control_decentral as cd

column = cd.plants.wood_berry()
s = ct.tf("s")
blt = -ct.append(0.375 * (1 + 1 / (8.29 * s)), -0.075 * (1 + 1 / (23.6 * s)))

margins = cd.Margins(gain_db=6, phase_deg=35)
requirements = [margins, cd.Unmodelled((s + 0.1) / (0.5 * s + 1)), cd.MaxRMS("reflux", 1)]
report = cd.analyze(
    column.sys, blt, column.uncertainty, Q=1, R=1, integral_weight=1, requirements=requirements
)
print(report)

assert report.stable and report.met[margins] is False
print("{:.1f} dB, {:.0f} degrees".format(*report.margins))
figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
report.plot_margins(ax=ax)

plt.show()
