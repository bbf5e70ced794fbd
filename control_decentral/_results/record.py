"""What a `Controller` holds, and the parts of its matrices."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from control import StateSpace, ssdata

from .._base.arrays import Array, Matrix, in_form, nonzeros
from .._check.verify import Verified
from .._design.routes import Route
from .._design.sampled_loop import Reviewed
from .._loop.feedback import Loop
from .._loop.layout import System
from .._loop.stations import Architecture, Station
from .._loop.task import Task
from .._spec.requirements import Requirement
from ..conic import Solution


class Record(NamedTuple):
    """What a controller was designed for, and how.

    `notes` tell of routes and limits that the call does not show. Formats 1 and 2 have no `requirements`.
    """

    task: Task
    verified: Verified
    architecture: Architecture
    solution: Solution | None
    route: Route
    seconds: float
    notes: tuple[str, ...] = ()
    requirements: tuple[Requirement, ...] | None = None
    system: System | None = None

    @property
    def reviewed(self) -> Reviewed:
        """What a review of the sampled loop needs."""
        return Reviewed(self.task, self.verified, self.architecture.stations, self.requirements, self.system)

    def asked(self, requirements: Sequence[Requirement], system: StateSpace) -> "Record":
        """Return the record with the requirements, and the nominal system if they may name its outputs."""
        kept = None
        if requirements and not self.task.layout.transfer:
            names = {
                "states": system.state_labels,
                "inputs": system.input_labels,
                "outputs": system.output_labels,
            }
            matrices = (in_form(np.array(each, float), self.task.plant.is_sparse) for each in ssdata(system))
            A, B, C, D = matrices
            kept = System(A, B, C, D, names)
        return self._replace(requirements=tuple(requirements), system=kept)

    @property
    def level(self) -> float | None:
        """The proved level of the requirement that was minimized, if any."""
        return next((each.condition.level for each in self.verified.proofs if each.condition.level), None)


def changed_matrices(record: Record, system: StateSpace) -> list[str]:
    """Return which of a system's A, B, C and D are no longer those of the design."""
    designed = zip("ABCD", record.verified.controller, strict=False)
    return [key for key, own in designed if not _is_equal(np.asarray(getattr(system, key)), own)]


def _is_equal(matrix: Array, own: Matrix) -> bool:
    if isinstance(own, np.ndarray) or matrix.shape != own.shape:
        return matrix.shape == own.shape and np.array_equal(matrix, own)
    entries = own.tocoo()
    return nonzeros(matrix) == nonzeros(own) and np.array_equal(matrix[entries.coords], entries.data)


def station_systems(record: Record, stations: Sequence[Station]) -> list[Loop]:
    """Return the dense matrices of some stations, with A - I for A in discrete time."""
    systems = station_matrices(record, stations)
    return [Loop(A - record.task.discrete * np.eye(len(A)), B, C, D) for A, B, C, D in systems]


def named_stations(
    whole: StateSpace, stations: Iterable[tuple[Station, Sequence[Array]]], dt: Any
) -> list[StateSpace]:
    """Return some stations with the names that the whole controller has for their signals."""
    inputs, outputs, states = whole.input_labels, whole.output_labels, whole.state_labels
    return [
        StateSpace(
            *matrices,
            dt=dt,
            name=f"{whole.name}_{outputs[station.controls[0]]}",
            inputs=[inputs[k] for k in station.reads],
            outputs=[outputs[k] for k in station.controls],
            states=[states[k] for k in station.states],
            remove_useless_states=False,
        )
        for station, matrices in stations
    ]


def station_matrices(record: Record, stations: Sequence[Station]) -> Iterator[tuple[Array, ...]]:
    """Yield the dense A, B, C and D of each of some stations."""
    A, B, C, D, _ = record.verified.controller
    for controls, reads, states in stations:
        blocks = (A, states, states), (B, states, reads), (C, controls, states), (D, controls, reads)
        yield tuple(_block(*each) for each in blocks)


def _block(matrix: Matrix, rows: Array, columns: Array) -> Array:
    """Return a small dense block. Indexing a sparse matrix takes ten times as long as reading its rows."""
    if isinstance(matrix, np.ndarray):
        return matrix[np.ix_(rows, columns)]
    matrix, block = matrix.tocsr(), np.zeros((len(rows), matrix.shape[1]))
    for k, row in enumerate(rows):
        entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
        block[k, matrix.indices[entries]] = matrix.data[entries]
    return block[:, columns]
