"""The diagonal scaling under which a fixed loop's peak gain is lowest, one for all frequencies."""

from collections.abc import Callable, Sequence

import numpy as np

from .._base.arrays import Array
from .._loop.condition import Condition
from .._loop.feedback import Loop
from .._measure.exact import units_of
from .._measure.measures import meter_for
from .descent import Descent, Value
from .limits import limits_of

#: The values that the descent may take, and the logarithm's change at which it ends.
VALUES, TOLERANCE = 80, 1e-5


def best_scaling(
    stacks: Sequence[Loop], condition: Condition, discrete: bool, pause: Callable[[], object]
) -> Condition:
    """Return the condition with the scaling that suits some stacks of its loops, which are not scaled yet."""
    stacks = [each.in_units(units_of(each.pick(0).map(abs)).states) for each in stacks]
    (limit,) = limits_of(0, [condition], 0.0, by_frequency=False)
    measures = [meter_for(limit.steering, discrete, each.X[0]) for each in stacks]

    def objective(logs: Array) -> Value | None:
        scaled = [limit.scaled(each, logs) for each in stacks]
        readings = [measure(each) for measure, each in zip(measures, scaled, strict=True)]
        values = np.concatenate([each.values.ravel() for each in readings])

        def gradients(parts: Array) -> Array:
            rows = []
            for loops, reading in zip(scaled, readings, strict=True):
                chosen, within = np.divmod(
                    parts[(parts >= 0) & (parts < reading.values.size)], reading.values.shape[1]
                )
                rows.append(limit.by_scaling(reading.gradients(chosen, within), loops.pick(chosen)))
                parts = parts - reading.values.size
            return np.vstack(rows)

        return Value(values, np.zeros(0), gradients, lambda: np.copy) if values.max() < np.inf else None

    try:
        logs = Descent(objective, np.zeros(len(condition.scaling)), pause).go(VALUES, TOLERANCE).parameters
    except np.linalg.LinAlgError:
        return condition
    return limit.to_prove(logs)
