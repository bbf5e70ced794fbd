"""The systems of `Parameters` become rows, and the rows of their cover become a set of vertices."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.arrays import Array
from .cover import cover
from .parameters import Parameters
from .plant import Plant
from .probing import Model
from .sets import NOMINAL, Plants, VertexSet
from .system import Layout, require_alike
from .task import Family
from .vertices import as_plants, fixed_outputs, vertex_set

#: The relative error of output matrices that the user may have linearized.
_OUTPUT_TOLERANCE = 1e-5


def covered(
    parameters: Parameters,
    layout: Layout,
    plant: Plant,
    memory_limit: float,
    pause: Callable[[], object] = lambda: None,
) -> tuple[VertexSet, Family, str]:
    """Return vertices that hold the model and the nominal plant, the model, and how it was covered."""
    sys = layout.sys

    def outputs(system: Any) -> Array:
        return np.hstack([system.C, system.D])[layout.counted]

    def read(system: Any, name: str) -> Array:
        require_alike(system, sys, name)
        if not np.allclose(outputs(system), outputs(sys), rtol=_OUTPUT_TOLERANCE, atol=0):
            raise ValueError(f"C or D of {name} differs from that of sys; {fixed_outputs(layout)}")
        return np.concatenate([system.A, system.B], axis=None)

    def plants(rows: Array) -> Plants:
        A, B = rows[:, : sys.A.size], rows[:, sys.A.size :]
        return as_plants(A.reshape(-1, *sys.A.shape), B.reshape(-1, *sys.B.shape), layout, plant)

    origin = np.concatenate([bool(sys.dt) * np.eye(sys.nstates), np.zeros(sys.B.shape)], axis=None)
    model = Model(parameters, read, read(sys, "sys"), origin, pause)
    found = cover(model, memory_limit)
    family = Family(model.names, model.low, model.high, lambda values: plants(model.rows(values)))
    vertices = vertex_set(plants(found.rows), plant, found.names)
    how = f"{NOMINAL} and {found.how}" if vertices.names[-1] == NOMINAL else found.how
    probed = f"That it covers the model was probed at {model.calls} points, not proved."
    return vertices, family, f"The set is the hull of {how}. {probed}"
