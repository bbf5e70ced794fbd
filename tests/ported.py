"""LFTs built by hand, and answers about them that use nothing from the package."""

import control as ct
import numpy as np
import scipy.linalg

from control_decentral._loop.feedback import Loop
from control_decentral._loop.lft import Blocks, Delay, Lft


def lft_of(X, B, C, D, owners=(), delays=(), discrete=False):
    """The first inputs and outputs are ports. Each delay is a time, or (time, slope, owner)."""
    loop = Loop(*(np.array(each, float, ndmin=2) for each in (X, B, C, D)))
    delays = tuple(Delay(*each) if np.ndim(each) else Delay(each) for each in delays)
    parameters = 1 + max([-1, *owners, *(each.owner for each in delays)])
    return Lft(loop, Blocks(parameters, np.array(owners, int), delays), discrete, loop.map(abs), 1e-15)


def delayed_integrator(gain, delay=1.0):
    """dx = -gain x(t - delay)."""
    return lft_of(0, -gain, 1, 0, delays=[delay])


def random_lft(rng, owners=(), delays=(), discrete=False, signals=(0, 0), strength=0.5):
    n, ports = rng.integers(1, 6), len(owners) + len(delays)
    A = rng.normal(size=(n, n))
    poles = np.linalg.eigvals(A)
    X = A / abs(poles).max() * rng.uniform(0.3, 0.9) - np.eye(n)
    if not discrete:
        X = A - (poles.real.max() + rng.uniform(0.1, 1)) * np.eye(n)
    B, C = rng.normal(size=(n, ports + signals[1])), rng.normal(size=(ports + signals[0], n))
    D = rng.normal(size=(len(C), B.shape[1])) * rng.choice([0, 0.4]) / max(ports, 1)
    C[:ports], D[:ports] = strength * C[:ports] / max(ports, 1), min(strength, 0.5) * D[:ports]
    return lft_of(X, B, C, D, owners, delays, discrete)


def in_other_units(lft, rng, rate=1.0):
    """The same loop with its states and ports in units up to 1e6 apart, running `rate` times as fast."""
    (X, B, C, D), ports = lft.loop, lft.blocks.size
    x, p = 10 ** rng.uniform(-3, 3, len(X)), 10 ** rng.uniform(-3, 3, ports)
    into, out = (np.r_[p, np.ones(count - ports)] for count in D.shape[::-1])
    delays = [(each.time / rate, each.slope / rate, each.owner) for each in lft.blocks.delays]
    X, B = rate * X * x / x[:, None], rate * B * into / x[:, None]
    return lft_of(
        X, B, C * x / out[:, None], D * into / out[:, None], lft.blocks.owners, delays, lft.discrete
    )


def times_of(lft, theta):
    return [each.time + (each.slope and each.slope * theta[each.owner]) for each in lft.blocks.delays]


def poles_of(lft, theta, order=12):
    """The poles of X under python-control's Padé approximants."""
    parts = [ct.ss([], [], [], theta[owner]) for owner in lft.blocks.owners]
    for time in times_of(lft, theta):
        unit = ct.ss(ct.tf(*ct.pade(1, order if time else 0)))
        parts.append(ct.ss(unit.A / (time or 1), unit.B / (time or 1), unit.C, unit.D))
    X, B, C, D = lft.loop
    if not parts:
        return np.linalg.eigvals(X)
    (a, b, c, d), ports = ct.ssdata(ct.append(*parts)), lft.blocks.size
    p = np.linalg.solve(np.eye(ports) - d @ D[:ports, :ports], np.hstack([d @ C[:ports], c]))
    q = np.hstack([C[:ports], 0 * c]) + D[:ports, :ports] @ p
    return np.linalg.eigvals(scipy.linalg.block_diag(X, a) + np.vstack([B[:, :ports] @ p, b @ q]))


def response_of(lft, theta, frequencies):
    """The textbook formula, at each of some frequencies."""
    (X, B, C, D), k, s = lft.loop, lft.blocks.size, 1j * np.asarray(frequencies)[:, None, None]
    M = D + C @ np.linalg.solve((np.exp(s) - 1 if lft.discrete else s) * np.eye(len(X)) - X, B + 0 * s)
    gains = np.dstack([theta[lft.blocks.owners] + 0 * s, np.exp(-s * times_of(lft, theta))]).mT
    return M[:, k:, k:] + M[:, k:, :k] @ np.linalg.solve(
        np.eye(k) - gains * M[:, :k, :k], gains * M[:, :k, k:]
    )


WOOD_BERRY = np.array([[[12.8, -18.9], [6.6, -19.4]], [[16.7, 21], [10.9, 14.4]], [[1, 3], [7, 3]]])
#: The proportional and integral gains that Luyben (1986) gives for that column.
BLT = np.array([[0.375, -0.075], [0.375 / 8.29, -0.075 / 23.6]])


def margin_loop(process, kp, ki, spread=(0, 0, 0)):
    """S - I / 2 at the controls of PI loops around gain exp(-delay s) / (lag s + 1), as an LFT."""
    (gains, lags, times), m = process.reshape(3, -1), len(kp)
    e, varying = m * m, [k for k in range(2) if spread[k]]
    signals = np.eye(2 * m + e * (2 + len(varying)))
    x, z, *ports, delayed, w = np.split(signals, np.cumsum([e, m, *[e] * (len(varying) + 1)]))
    y = np.kron(np.eye(m), np.ones(m)) @ x
    u = w - np.diag(kp) @ y - np.diag(ki) @ z
    p = {k: spread[k] * each for k, each in zip(varying, ports, strict=True)}
    dx = (gains[:, None] * (delayed + p.get(0, 0)) - x) / lags[:, None] - p.get(1, 0)
    whole = np.vstack([dx, y, *([delayed, dx][k] for k in varying), np.tile(u, (m, 1)), u - w / 2])
    n, count = e + m, e * len(varying)
    delays = [(t, spread[2] * t, count + k) if spread[2] else t for k, t in enumerate(times)]
    return lft_of(whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:], range(count), delays)
