"""Reproduce the example of Ma et al. (arXiv:2001.00306), by their algorithm and by the accelerated one."""

import argparse

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_decentral as cd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="leave out the slow sweep over 512 vertices")
arguments = parser.parse_args()

methods = {"sweep": cd.Settings(method="sweep", tol=1e-3), "sgs": cd.Settings(method="sgs")}
designs = {}
print("vertices  method  iterations  seconds  objective  certified  free entries of K")
for vertices in (2, 16, 512):
    example = cd.plants.ma_example(vertices)
    for method, settings in methods.items():
        if arguments.quick and (vertices, method) == (512, "sweep"):
            continue
        K = cd.decentralized_h2(example.sys, example.structure, example.uncertainty, settings=settings)
        designs[method, vertices], solution = K, K.solution
        print(
            f"{vertices:8}  {method:>6}  {solution.iterations:10}  {solution.time:7.2f}  "
            f"{solution.objective:9.4f}  {K.cost_bound:9.4f}  {K.gain[example.structure.mask].round(4)}"
        )

figure, axes = plt.subplots(1, 2, figsize=(9.5, 3.4), layout="constrained", sharey=True)
for ax, method in zip(axes, methods, strict=True):
    designs[method, 16].solution.plot(ax=ax).set_title(f"{method}, 16 vertices")

# The last design, at the vertex where every entry of A is 5 % low. All three disturbances strike at once.
low = ct.ss(0.95 * example.sys.A, example.sys.B, example.sys.C, example.sys.D)
response = ct.impulse_response(K.closed_loop(low), np.linspace(0, 15, 301))
states = response.states.sum(axis=1)
print(f"\nWith A 5 % low, the largest state falls to {abs(states[:, -1]).max():.1e} within 15 s.")

responses, (left, right) = plt.subplots(1, 2, figsize=(9.5, 3.4), layout="constrained")
left.plot(response.time, states.T, label=K.input_labels)
right.plot(response.time, (-K.gain @ states).T, label=K.output_labels)
for ax, title in ((left, "States"), (right, "Controls")):
    ax.set(xlabel="time (s)", title=f"{title}, with A 5 % low")
    ax.grid(alpha=0.3)
    ax.legend()
plt.show()
