"""Tune two PI loops for Wood and Berry's distillation column, and compare them with the published tuning."""

import argparse

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_decentral as cd

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--plot", metavar="FILE", help="save a picture of the response to a load step")
arguments = parser.parse_args()

s, delay = cd.s, cd.delay
gain, late = cd.Uncertain("gain", 12.8, percent=10), cd.Uncertain("late", 7, (6, 8))
rows = [
    [gain * delay(1) / (16.7 * s + 1), -18.9 * delay(3) / (21 * s + 1)],
    [6.6 * delay(late) / (10.9 * s + 1), -19.4 * delay(3) / (14.4 * s + 1)],
]
column = cd.block(rows, inputs=["reflux", "steam"], outputs=["top", "bottom"])
pairing, margins = {"reflux": ["top"], "steam": ["bottom"]}, cd.Margins(gain_db=5.4, phase_deg=33)
K = cd.decentralized_h2(column, pairing, Q=1, R=1, dynamics=cd.PI(), requirements=margins, name="column")
print(K)

# Luyben's BLT tuning. The minus sign puts it in positive feedback, like K.
blt = -cd.block([[0.375 * (1 + 1 / (8.29 * s)), 0], [0, -0.075 * (1 + 1 / (23.6 * s))]])
published = cd.analyze(column, blt, Q=1, R=1, integral_weight=1)
print(f"\nThese loops cost at most {K.cost_bound:.1f}. The BLT tuning costs {published.worst_cost:.1f}.")

if arguments.plot:
    figure, axes = plt.subplots(1, 2, figsize=(9.5, 3.2), layout="constrained", sharey=True)
    minutes = np.linspace(0, 250, 1001)
    for label, controller in ("BLT", blt), ("decentralized_h2", K):
        loop = column.feedback(controller, sign=1).pade(8)  # python-control simulates no dead times
        response = ct.step_response(loop, minutes, input=1, squeeze=True)
        for ax, composition in zip(axes, response.outputs, strict=True):
            ax.plot(minutes, composition, label=label)
    for ax, name in zip(axes, column.output_labels, strict=True):
        ax.set(title=f"The {name} composition, after a load step in steam", xlabel="time (min)")
        ax.grid(alpha=0.3)
    axes[0].set_ylabel("deviation at the nominal plant")
    axes[0].legend(loc="lower right")
    figure.savefig(arguments.plot, dpi=90)
