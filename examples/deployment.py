"""Take the result to simulation or hardware.

This is the code of docs/guides/deployment.md, which explains it.
"""

import json
import pickle

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_decentral as cd


def rooms(wall: float = 0.5) -> ct.StateSpace:
    """Return the rooms, for one conductance of the wall."""
    A, names = [[-0.2 - wall, wall], [wall, -0.4 - wall]], ["t1", "t2"]
    return ct.ss(A, np.eye(2), np.eye(2), 0, states=names, outputs=names, inputs=["heater1", "heater2"])


walls = {"wall": (0.2, 0.8)}
pairing = {"heater1": ["t1"], "heater2": ["t2"]}
K = cd.decentralized_h2(rooms(), pairing, cd.Parameters(rooms, walls), Q=1, R=1, dynamics=cd.PI(), name="pi")

blocks = [rooms()]
for k, station in enumerate(K.stations, start=1):
    blocks += [
        ct.summing_junction([f"t{k}", f"-r{k}"], f"offset{k}"),
        ct.ss(station, inputs=f"offset{k}", outputs=f"demand{k}"),
        ct.nlsys(None, lambda t, x, u, params: np.clip(u, -1, 1), inputs=f"demand{k}", outputs=f"heater{k}"),
    ]
loop = ct.interconnect(blocks, inputs=["r1", "r2"], outputs=["t1", "t2", "heater1", "heater2"])
response = ct.input_output_response(loop, np.linspace(0, 15, 151), [1, 0])
print(f"the first room ends at {response.outputs[0, -1]:.2f}")

figure, ax = plt.subplots(figsize=(6.5, 3.6), layout="constrained")
ax.plot(response.time, response.outputs.T, label=loop.output_labels)
ax.set(title="The first room's set point steps to 1", xlabel="time", ylabel="temperature, heat")
ax.legend(loc="center right")


def sampled(wall: float = 0.5) -> ct.StateSpace:
    """Return the rooms behind a zero-order hold."""
    return rooms(wall).sample(0.2)


plants = cd.Parameters(sampled, walls)
report = cd.analyze(sampled(), K.sample(0.2), plants, Q=1, R=1, requirements=cd.Margins(6, 45))
print(report.stable, *report.met.values())

digital = {each.name: each.sample(0.2) for each in K.stations}
exported = json.dumps({name: ct.ssdata(each) for name, each in digital.items()}, default=np.ndarray.tolist)
print(*digital)
assert pickle.loads(pickle.dumps(K)).certificate.verify()

plt.show()
