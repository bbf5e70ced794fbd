"""What a `Controller` holds."""

from typing import NamedTuple

from .._check.verify import Verified
from .._model.stations import Anatomy
from .._model.task import Task
from ..conic import Solution


class Record(NamedTuple):
    """What a controller was designed for, and how.

    `notes` tell of routes and limits that the call does not show.
    """

    task: Task
    verified: Verified
    anatomy: Anatomy
    solution: Solution | None
    refined: bool
    seconds: float
    notes: tuple[str, ...] = ()
