"""Continuation: reach parameters at which a descent can start, by way of easier problems."""

from collections.abc import Callable

from .._base.arrays import Array
from .descent import Descent, Objective

#: It takes at most this many stages, and gives up after this many that gain under 2 %.
STAGES, IDLE_STAGES = 80, 5
#: The values of a stage's descent, and how many more it gets for each such stage before it.
VALUES, MORE_VALUES = 10, 20


def follow(
    objective_at: Callable[[float], Objective], parameters: Array, budget: int, pause: Callable[[], object]
) -> Array | None:
    """Return parameters at which `objective_at(0)` is finite, if continuation finds any within the budget.

    A larger argument eases the problem. The objective grows without bound at the edge of its domain, so a
    descent near that edge pushes it back, and the easing can be reduced.
    """
    ease, idle = 1.0, 0
    while objective_at(ease)(parameters) is None:
        pause()
        ease *= 4
        if ease > 1e9:
            return None
    for _ in range(STAGES):
        pause()
        if objective_at(0.0)(parameters):
            return parameters
        if budget <= 0 or idle >= IDLE_STAGES:
            return None
        low, high, trials = 0.0, ease, 0
        while trials < 12 and (high - low > 0.3 * (ease - high) or not low):
            middle, trials = (low + high) / 2 if low or trials < 2 else high / 8, trials + 1
            low, high = (low, middle) if objective_at(middle)(parameters) else (middle, high)
        tighter = high + 0.1 * min(ease - high, high)
        idle, ease = idle + 1 if tighter > 0.98 * ease else 0, tighter
        descent = Descent(objective_at(ease), parameters, pause).go(
            min(budget, VALUES + MORE_VALUES * idle), 1e-3
        )
        parameters, budget = descent.parameters, budget - descent.evaluations - trials
    return None
