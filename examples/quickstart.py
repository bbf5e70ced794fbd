"""Tune two PI loops for Wood and Berry's distillation column, and compare them with the published tuning."""

import argparse

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_decentral as cd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--plot", metavar="FILE", help="save a picture of the response to a load step")
arguments = parser.parse_args()

column = cd.plants.wood_berry()  # two loops with delays; four gains known to 10 %
pairing, margins = {"reflux": ["top"], "steam": ["bottom"]}, cd.Margins(gain_db=5, phase_deg=30)
K = cd.decentralized_h2(
    column.sys, pairing, column.uncertainty, Q=1, R=1, dynamics=cd.PI(), requirements=margins, name="column"
)
print(K)

# Luyben's BLT tuning. The minus sign puts it in positive feedback, like K.
s = ct.tf("s")
blt = -ct.append(0.375 * (1 + 1 / (8.29 * s)), -0.075 * (1 + 1 / (23.6 * s)))
published = cd.analyze(column.sys, blt, column.uncertainty, Q=1, R=1, integral_weight=1)
print(f"\nThese loops cost at most {K.cost_bound:.1f}. The BLT tuning costs {published.worst_cost:.1f}.")

if arguments.plot:
    figure, axes = plt.subplots(1, 2, figsize=(9.5, 3.2), layout="constrained", sharey=True)
    minutes = np.linspace(0, 250, 1001)
    elements = [[ct.ss(column.sys[row, col]) for col in (0, 1)] for row in (0, 1)]
    plant = np.kron(np.eye(2), [1, 1]) * ct.append(*elements[0], *elements[1]) * np.tile(np.eye(2), (2, 1))
    loops = [ct.ss(blt[k, k]) for k in (0, 1)]
    for label, controller in ("BLT", ct.append(*loops)), ("decentralized_h2", K):
        response = ct.step_response(ct.feedback(plant, controller, sign=1), minutes, input=1, squeeze=True)
        for ax, composition in zip(axes, response.outputs, strict=True):
            ax.plot(minutes, composition, label=label)
    for ax, name in zip(axes, column.sys.output_labels, strict=True):
        ax.set(title=f"The {name} composition, after a load step in steam", xlabel="time (min)")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("deviation at the nominal plant")
    axes[0].legend(loc="lower right")
    figure.savefig(arguments.plot, dpi=90)
