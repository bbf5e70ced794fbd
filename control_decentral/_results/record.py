"""What a `Controller` holds."""

from typing import NamedTuple

import numpy as np
from control import StateSpace

from .._base.arrays import Array, Matrix, nonzeros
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


def changed_matrices(record: Record, system: StateSpace) -> list[str]:
    """Return which of a system's A, B, C and D are no longer those of the design."""
    designed = zip("ABCD", record.verified.controller, strict=False)
    return [key for key, own in designed if not _is_equal(np.asarray(getattr(system, key)), own)]


def _is_equal(matrix: Array, own: Matrix) -> bool:
    if isinstance(own, np.ndarray) or matrix.shape != own.shape:
        return matrix.shape == own.shape and np.array_equal(matrix, own)
    entries = own.tocoo()
    return nonzeros(matrix) == nonzeros(own) and np.array_equal(matrix[entries.coords], entries.data)
