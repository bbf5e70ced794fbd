"""Survive a failure.

This is the code of docs/guides/failure.md, which explains it.
"""

import control as ct
import matplotlib.pyplot as plt
import numpy as np

import control_decentral as cd


def pendulums(failed: int | None = None) -> ct.StateSpace:
    """Return the linearized pendulums, with one motor off or none."""
    springs = 1.5 * np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    A = np.kron(np.eye(3), [[0, 1], [1, -0.2]]) - np.kron(springs, [[0, 0], [1, 0]])
    B = np.kron(np.diag([motor != failed for motor in (1, 2, 3)]), [[0], [1]])
    states = [f"{kind}{k}" for k in (1, 2, 3) for kind in ("angle", "rate")]
    return ct.ss(A, B, np.eye(6), 0, states=states, inputs=["motor1", "motor2", "motor3"])


failures = cd.Scenarios({f"motor {k} fails": pendulums(k) for k in (1, 2, 3)})
local = cd.Structure.blocks(states=[2, 2, 2], inputs=1)

healthy = cd.decentralized_h2(pendulums(), local, Q=1, R=1, refine=True)
report = cd.analyze(pendulums(), healthy, failures)
print(report.stable, *report.worst_parameters)

K = cd.decentralized_h2(pendulums(), local, failures, Q=1, R=1, refine=True)
print(f"{K.certificate.kind}: cost at most {K.cost_bound:.0f}")
print(f"with no failure: {cd.analyze(pendulums(), K).nominal_cost:.1f} against {healthy.cost_bound:.1f}")

figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained", sharey=True)
for ax, controller, title in zip(axes, (healthy, K), ("healthy plant", "failures"), strict=True):
    loop = controller.closed_loop(pendulums(failed=1))
    response = ct.initial_response(loop, np.linspace(0, 15, 300), [0.1, 0, 0, 0, 0, 0])
    ax.plot(response.time, response.states[::2].T, label=loop.state_labels[::2])
    ax.set(title=f"Designed for the {title}", xlabel="time", ylim=(-0.1, 0.3))
axes[0].set_ylabel("angle, with motor 1 failed")
axes[1].legend()

plt.show()
