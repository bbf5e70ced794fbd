"""Anti-windup in observer form, for a discrete controller of any shape (Åström and Rundqwist, 1989).

With v = C x + D y and u = v clipped to its limits, the next state is A x + B y + L (u - v). Within the limits
that is the linear controller, and at them the state moves by A - L C.
"""

import numpy as np
from scipy.linalg import matrix_balance, schur, solve_discrete_lyapunov

from ..._base.arrays import Array

#: No state tracks its limit at a higher rate than this, for each sample.
FASTEST = 0.5
#: The frequencies, in rad/sample, at which the controller's gain is looked at.
FREQUENCIES = np.geomspace(1e-9, 1, 136)
#: A pole counts as not stable this near the unit circle. It is then damped at this share of its frequency.
MARGINAL, DAMPING = 1e-9, 0.1


def tracking_gain(A: Array, B: Array, C: Array, D: Array) -> Array:
    """Return L for the controls that have limits, whose rows C and D hold.

    Each mode that they show, and that is slower than half the tracking rate, is mirrored in that half. So an
    integrator decays at the rate itself, and a mode that is fast enough is left alone.
    """
    if not len(A) or not C.any():
        return np.zeros(C.T.shape)
    units = matrix_balance(A, permute=False, separate=True)[1][0]
    A, B, C = A * units / units[:, None], B / units[:, None], C * units
    radius = np.exp(-_tracking_rate(A, B, C, D) / 2)
    T, Z, count = schur(A, sort=lambda real, imaginary: np.hypot(real, imaginary) > radius)
    slow, basis = T[:count, :count], Z[:, :count]
    if not count:
        return np.zeros(C.T.shape)
    sizes = np.linalg.norm(C @ basis, axis=1)
    sizes[sizes == 0] = 1
    shown = C @ basis / sizes[:, None]
    # The smallest gain that mirrors those modes: H solves H = back' H back + shown' shown.
    back = radius * np.linalg.inv(slow)
    H = solve_discrete_lyapunov(back.T, shown.T @ shown)
    scale = np.sqrt(np.where(H.diagonal() > 0, H.diagonal(), 1))[:, None]
    gain = np.linalg.pinv(H / scale / scale.T, rtol=1e-12, hermitian=True) @ (shown.T / scale) / scale
    return units[:, None] * (basis @ slow @ gain) / sizes


def _tracking_rate(A: Array, B: Array, C: Array, D: Array) -> float:
    """Return the frequency at which the gain stops falling like an integrator's: for PI, 1 / Ti."""
    shifts = np.expm1(1j * FREQUENCIES)[:, None, None] * np.eye(len(A)) - (A - np.eye(len(A)))
    gains = abs(C @ np.linalg.solve(shifts, B + 0j) + D).reshape(len(FREQUENCIES), -1)
    falling = np.diff(np.log(gains + 1e-300), axis=0) < -0.5 * np.log(FREQUENCIES[1] / FREQUENCIES[0])
    # Each entry from a signal to a control has a corner of its own, so their units do not matter.
    flattened = np.maximum.accumulate(falling) & ~falling
    corners = np.where(flattened.any(axis=0), FREQUENCIES[flattened.argmax(axis=0)], FASTEST)[
        falling.any(axis=0)
    ]
    poles = np.linalg.eigvals(A) + 0j
    restless = DAMPING * abs(np.log(poles[abs(poles) > 1 - MARGINAL]))
    rate = max(corners.min() if len(corners) else 0.0, restless.max(initial=0.0), 10 * MARGINAL)
    return min(float(rate), FASTEST)
