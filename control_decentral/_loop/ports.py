"""The plant as a requirement sees it: its set, and the user's names for its signals."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from control import StateSpace

from .._base.arrays import Array
from .task import Task


class Ports(NamedTuple):
    """A task with the user's own `systems`, which start with the nominal one.

    `sampled(count)` gives about that many further systems of a parametrized model, and none for other sets.
    `stations` holds the controls of each station, if those are not the groups of equal rows in the mask. The
    plants are `resampled` if they stand for continuous ones, to which the requirements' weights belong.
    """

    task: Task
    systems: Sequence[StateSpace]
    sampled: Callable[[int], Sequence[StateSpace]]
    stations: Sequence[Array] | None = None
    resampled: bool = False
