"""From the design to running C.

This is the code of docs/guides/deployment.md, which explains it.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_decentral as cd

wall, names = cd.Uncertain("wall", 0.5, (0.2, 0.8)), ["t1", "t2"]
A = [[-0.2 - wall, wall], [wall, -0.4 - wall]]
rooms = cd.ss(A, np.eye(2), np.eye(2), 0, states=names, outputs=names, inputs=["heater1", "heater2"])
margins = cd.Margins(gain_db=6, phase_deg=45)
K = cd.decentralized_h2(rooms, np.eye(2), Q=1, R=1, dynamics=cd.PI(), requirements=margins)
digital: cd.Digital = K.discretize(0.1, limits={"heater1": (-0.7, 0.7), "heater2": (-0.7, 0.7)})
print(digital.review.met[margins], K.discretize(1, method="zoh").review.met[margins])

controller = digital.saturated
sampled = ct.ss(rooms.sample(0.1), outputs=["y1", "y2"])
offsets = [ct.summing_junction([f"y{k}", f"-r{k}"], f"t{k}") for k in (1, 2)]
loop = ct.interconnect([sampled, controller, *offsets], inputs=["r1", "r2"], outputs=["y1", "y2", "heater1"])
response = ct.input_output_response(loop, 0.1 * np.arange(150), [0.8, 0])

figure, ax = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
ax.plot(response.time, response.outputs.T, label=loop.output_labels)
ax.set(title="The first room's set point steps to 0.8", xlabel="time", ylabel="temperature, heat")
ax.legend(loc="center right")

with TemporaryDirectory() as folder:
    digital.to_c(Path(folder, "rooms"))
    print(Path(folder, "rooms.h").read_text(encoding="ascii"))
print(len(digital.stations), "stations")

with TemporaryDirectory() as folder:
    cd.save(K, Path(folder, "rooms.design"))
    assert cd.load(Path(folder, "rooms.design")).certificate.verify()

plt.show()
