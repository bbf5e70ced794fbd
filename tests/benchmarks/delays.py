"""Time designs for process models with true dead times, with their proofs, and print a Markdown table.

Each element of a plant is gain exp(-delay s) / (lag s + 1). The worst cost is the highest that a few climbs
find. No peer designs or proves these; margins.py times one for the margin alone.
"""

import resource
import sys
from time import process_time

import numpy as np
from report import machine, table

import control_decentral as cd
from control_decentral._base.wrapper import unwrapped
from control_decentral._measure.delayed_cost import costliest

# The gains, lags and delays of Wood and Berry (1973), and of Shell's fractionator (Prett and Morari, 1987).
COLUMN = [[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]
SHELL = (
    [[4.05, 1.77, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2]],
    [[50, 60, 50], [50, 60, 40], [33, 44, 19]],
    [[27, 28, 27], [18, 14, 15], [20, 22, 0]],
)
#: Each plant, the spreads of its gains, lags and delays in percent, and the margins that are asked.
CASES = {
    "Wood and Berry": (COLUMN, (0, 0, 0), (6, 35)),
    "the same, every number within 10 %": (COLUMN, (10, 10, 10), (5, 30)),
    "Shell's fractionator, gains within 5 % and delays within 10 %": (SHELL, (5, 0, 10), (4, 25)),
}


def model_of(plant, spreads):
    def element(i, j):
        gain, lag, dead = (
            cd.Uncertain(f"{name}{i}{j}", values[i][j], percent=spread)
            if spread and values[i][j]
            else values[i][j]
            for name, values, spread in zip(("gain", "lag", "delay"), plant, spreads, strict=True)
        )
        return gain * cd.delay(dead) / (lag * cd.s + 1)

    signals = range(len(plant[0]))
    return cd.block([[element(i, j) for j in signals] for i in signals])


def row(name, plant, spreads, margins):
    G, started = model_of(plant, spreads), process_time()
    K = cd.decentralized_h2(
        G, np.eye(len(plant[0])), Q=1, R=1, dynamics=cd.PI(), requirements=cd.Margins(*margins)
    )
    seconds, worst = process_time() - started, costliest(unwrapped(K.certificate).loops.lfts[0]).cost
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    figures = f"{worst:.5g}", f"{K.cost_bound / worst:.3f}", f"{seconds:.2g} s", f"{peak / 1e6:.0f} MB"
    return [name, str(len(G.ranges)), f"Margins{margins}", *figures]


def main():
    row("warm-up", *CASES["Wood and Berry"])
    header = ["plant", "parameters", "PI with", "worst cost", "bound over that", "time", "memory"]
    print(machine(), table(header, [row(name, *case) for name, case in CASES.items()]), sep="\n\n")


if __name__ == "__main__":
    main()
