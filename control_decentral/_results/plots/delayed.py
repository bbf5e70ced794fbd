"""Step and impulse responses of closed loops with one input and true dead times."""

import numpy as np
from scipy.linalg import expm

from ..._base.arrays import Array
from ..._loop.lft import Lft
from .simulation import MOST_STEPS, TimeResponse


def delayed_response(loops: list[Lft], step: bool, duration: float) -> TimeResponse:
    """Return the responses of loops whose only blocks are delays. An impulse's is the slope of a step's."""
    times, interval = np.linspace(0, duration, MOST_STEPS + 1, retstep=True)
    outputs = np.empty((len(times), len(loops), loops[0].loop.C.shape[0] - loops[0].blocks.size))
    shapes = [(each.loop.X.shape[0], each.blocks.size) for each in loops]
    for shape in set(shapes):
        alike = [index for index, each in enumerate(shapes) if each == shape]
        outputs[:, alike] = _step_responses([loops[index] for index in alike], float(interval))
    return TimeResponse(times, outputs if step else np.gradient(outputs, interval, axis=0))


def _step_responses(loops: list[Lft], interval: float) -> Array:
    """Step exactly for delayed signals p that are linear between the times, read off the history of q."""
    A, B, C, D = (np.array([each.loop[k] for each in loops]) for k in range(4))
    count, n, ports = len(A), A.shape[-1], loops[0].blocks.size
    # The input v = [p; 1] and its change over one step are further states.
    motion = np.zeros((count, *[n + 2 * (ports + 1)] * 2))
    motion[:, :n, : n + ports + 1] = interval * np.concatenate([A, B], axis=2)
    motion[:, n : n + ports + 1, n + ports + 1 :] = np.eye(ports + 1)
    ahead, held, ramp = np.split(expm(motion)[:, :n], [n, n + ports + 1], axis=2)
    lags = np.array([each.blocks.times(np.zeros(0)) for each in loops])[..., None] / interval
    whole, part = np.divmod(np.minimum(lags, MOST_STEPS + 1), 1)
    # A delay of less than one step passes on this share of the newest q, which is solved for.
    newest, whole = np.where(whole == 0, 1 - part, 0), whole.astype(int)
    solved = np.linalg.inv(np.eye(ports) - newest * (C @ ramp + D)[:, :ports, :ports])
    history, first = np.zeros((count, ports, 2 * MOST_STEPS + 4)), MOST_STEPS + 2
    x, v = np.zeros((count, n, 1)), np.broadcast_to(np.eye(ports + 1, 1, -ports), (count, ports + 1, 1))
    unit, outputs = v, [D[:, ports:] @ v]
    history[..., first : first + 1] = D[:, :ports] @ v
    for now in range(first + 1, first + MOST_STEPS + 1):
        later, earlier = (np.take_along_axis(history, now - whole - back, 2) for back in (0, 1))
        # The step has not arrived while the earlier time lies before it.
        past = (1 - part) * later * (now - whole > first - (part == 0)) + part * earlier
        x = ahead @ x + (held - ramp) @ v
        free = (C @ (x + ramp @ unit) + D @ unit)[:, :ports]
        v = np.concatenate([solved @ (past + newest * free), unit[:, ports:]], axis=1)
        x = x + ramp @ v
        history[..., now : now + 1], shown = np.split(C @ x + D @ v, [ports], axis=1)
        outputs.append(shown)
    return np.array(outputs)[..., 0]
