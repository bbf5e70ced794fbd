"""The frequency axis of a plot, and a system's response along it."""

import numpy as np

from ..._base.arrays import Array
from ..._loop.feedback import Loop
from ..._loop.plant import TimeBase

#: An axis reaches this factor past the slowest and the fastest pole, but spans at most the second.
BEYOND, WIDEST = 10, 1e10
#: The frequencies of at most this many lightly damped poles join an axis.
RESONANCES = 30


def frequency_axis(poles: Array, dt: TimeBase, points: int) -> Array:
    """Return frequencies around the poles of X, which is A - I in discrete time. They end at Nyquist's."""
    poles = poles.astype(complex)
    if dt:
        poles = np.log(np.where(abs(poles + 1) < 1e-3, 1e-3, poles + 1)) / dt
    sizes = abs(poles[poles != 0]) if poles.any() else np.ones(1)
    high = np.pi / dt if dt else BEYOND * sizes.max()
    low = np.clip(sizes.min() / BEYOND, high / WIDEST, high / BEYOND**2)
    ringing = poles[(poles.imag > 3 * abs(poles.real)) & (poles.real != 0)]
    sharpest = ringing[np.argsort(abs(ringing.real) / ringing.imag)[:RESONANCES]]
    return np.unique(np.r_[np.geomspace(low, high, points), sharpest.imag.clip(low, high)])


def frequency_response(system: Loop, frequencies: Array, dt: TimeBase) -> Array:
    """Return the response of a dense system, shaped (frequencies, outputs, inputs)."""
    X, B, C, D = system
    points = np.expm1(1j * frequencies * dt) if dt else 1j * frequencies
    return C @ np.linalg.solve(points[:, None, None] * np.eye(len(X)) - X, B[None] + 0j) + D


def frequency_label(dt: TimeBase) -> str:
    """Return the axis's name. A system does not say what its unit of time is."""
    return f"frequency (rad per {'sample' if dt is True else 'unit of time'})"
