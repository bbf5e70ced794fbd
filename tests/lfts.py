"""Loops with parameters and dead times, built by hand, and independent answers for their costs."""

import numpy as np
from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

from control_decentral._loop.feedback import Loop
from control_decentral._loop.lft import FIXED, Blocks, Delay, Lft


def lft_of(whole, order, owners=(), delays=(), discrete=False):
    """The Lft of [[X, B], [C, D]], whose entries are exact."""
    whole = np.array(whole, float)
    loop = Loop(whole[:order, :order], whole[:order, order:], whole[order:, :order], whole[order:, order:])
    count = 1 + max([-1, *owners, *(each.owner for each in delays)])
    return Lft(loop, Blocks(count, np.array(owners, int), tuple(delays)), discrete, loop.map(abs), 1e-16)


def delayed_integrator(gain, time=1.0, slope=0.0):
    """dx = -gain x(t - time) + w and z = x."""
    return lft_of(
        [[0, -gain, 1], [1, 0, 0], [1, 0, 0]], 1, delays=[Delay(time, slope, 0 if slope else FIXED)]
    )


def integrator_cost(gain, time=1.0):
    """The variance of `delayed_integrator` (Kuechler and Mensch, 1992)."""
    return (1 + np.sin(gain * time)) / (2 * gain * np.cos(gain * time))


def random_lft(seed, discrete=False, delays=2, strength=0.3):
    """A loop that is stable by small gain. Its parameters repeat, and the first owns a delay too."""
    rng = np.random.default_rng(seed)
    n, owners = rng.integers(1, 5), [0, 1, 0, 2][: rng.integers(1, 5)]
    times = rng.uniform(0.2, 2, delays * (not discrete))
    lags = [
        Delay(time, *((time * rng.choice([0.2, 1]), 0) if k == 0 else ())) for k, time in enumerate(times)
    ]
    ports = len(owners) + len(lags)
    whole = rng.normal(size=(n + ports + 2, n + ports + 2))
    X, B, C, D = whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:]
    if discrete:
        X[:] = 0.5 * X / np.linalg.norm(X, 2) - np.eye(n)
    else:
        X[:] = X - X.T - 0.5 * np.eye(n)
        D[ports:] = 0
    B[:, :ports] *= strength / np.linalg.norm(B[:, :ports], 2)
    C[:ports] *= 0.5 / np.linalg.norm(C[:ports], 2)
    D[:ports, :ports] *= strength / 2 / np.linalg.norm(D[:ports, :ports], 2)
    return lft_of(whole, n, owners, lags, discrete)


def lyapunov_cost(lft, point):
    """The cost of a loop with no dead time."""
    (X, B, C, D), k = lft.loop, lft.blocks.size
    gains = np.diag(point[lft.blocks.owners])
    closure = gains @ np.linalg.inv(np.eye(k) - D[:k, :k] @ gains)
    X, noise = X + B[:, :k] @ closure @ C[:k], B[:, k:] + B[:, :k] @ closure @ D[:k, k:]
    C, D = C[k:] + D[k:, :k] @ closure @ C[:k], D[k:, k:] + D[k:, :k] @ closure @ D[:k, k:]
    if lft.discrete:
        W = solve_discrete_lyapunov(X + np.eye(len(X)), noise @ noise.T)
    else:
        W = solve_continuous_lyapunov(X, -noise @ noise.T)
    return np.trace(C @ W @ C.T) + (D**2).sum()


def in_other_units(lft, seed, time):
    """The same loop and cost, `time` times slower, with states and ports in units up to 1e6 apart."""
    (X, B, C, D), k, rng = lft.loop, lft.blocks.size, np.random.default_rng(seed)
    whole = np.block([[X / time, B / time], [C, D]])
    size = len(X) + k
    units = 10 ** rng.uniform(-3, 3, size)
    whole[:size] /= units[:, None]
    whole[:, :size] *= units
    whole[size:] *= time**0.5
    delays = [Delay(time * each.time, time * each.slope, each.owner) for each in lft.blocks.delays]
    return lft_of(whole, len(X), lft.blocks.owners, delays, lft.discrete)
