"""Check an existing controller.

This is the code of docs/guides/existing-controller.md, which explains it.
"""

import matplotlib.pyplot as plt

import control_decentral as cd

s = cd.s
gain, dead = cd.Uncertain("gain", 2, percent=15), cd.Uncertain("dead", 4, (3, 5))
heater = cd.block([[gain * cd.delay(dead) / (10 * s + 1)]], inputs=["fuel"], outputs=["temperature"])
pi = -0.6 * (1 + 1 / (10 * s))
margins, peak = cd.Margins(gain_db=5, phase_deg=30), cd.Sensitivity(1.7)
report: cd.Analysis = cd.analyze(heater, pi, Q=1, R=1, requirements=[margins, peak])
print(report)

print("{:.0f} dB, {:.0f} degrees".format(*report.margins), report.worst_parameters)
figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
report.plot_margins(ax=ax)

model = 2 / (10 * s + 1)
smith = -(1.5 * (1 + 1 / (10 * s))).feedback(model * (1 - cd.delay(4)))
ideal = -0.6 * (1 + 1 / (10 * s) + 1.5 * s)
for controller in smith, ideal:
    report = cd.analyze(heater, controller, Q=1, R=1, requirements=peak)
    print(report.stable, report.met[peak])

plt.show()
