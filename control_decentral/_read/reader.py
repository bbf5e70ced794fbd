"""The matrices of a system become a generalized plant."""

from typing import Any

import numpy as np
from control import StateSpace
from scipy import sparse

from .._base.arrays import Array, Matrix, in_form, nonzeros, to_sparse, zeros
from .._base.checks import counted, finite, listing
from .._loop.layout import Layout
from .._loop.plant import LARGE, SPARSE_SHARE, Labels, Plant
from .._spec.system import control_names, implied_disturbances, measurement_names
from .weights import read_cost


class Reader:
    """Reads systems that are laid out alike, and have the states of `sys`.

    With `finite_cost`, it refuses those whose cost is infinite under every controller.
    """

    def __init__(
        self,
        sys: StateSpace,
        controls: tuple[int, ...],
        nmeas: int,
        weights: Any,
        transfer: bool,
        finite_cost: bool = True,
    ) -> None:
        self.sys, names = sys, control_names(sys, controls)
        Q, R, N = weights
        self.finite_cost = finite_cost
        self._cost = read_cost(Q, R, N, sys.output_labels if transfer else sys.state_labels, names)
        self.layout = Layout(sys.ninputs, controls, nmeas, self._cost.weights if self._cost else {}, transfer)
        self._w, self._u = _selection(self.layout.disturbances), _selection(controls)
        declared = tuple(sys.input_labels[index] for index in self.layout.disturbances)
        implied = (
            tuple(f"w[{index}]" for index in range(len(names)))
            if transfer
            else implied_disturbances(sys.nstates)
        )
        outputs = self._cost.outputs if self._cost else tuple(sys.output_labels[: sys.noutputs - nmeas])
        self.labels = Labels(
            tuple(sys.state_labels), declared or implied, names, outputs, tuple(measurement_names(sys, nmeas))
        )
        if not outputs:
            raise ValueError(
                f"sys has no performance outputs z (it has {counted(sys.noutputs, 'output')}, and "
                f"nmeas={nmeas}); add some, or give the weights Q and R"
            )

    def plant(self, system: StateSpace, name: str, dense: bool = False, ports: int = 0) -> Plant:
        """Return a copy of a system's blocks: sparse if it is large and mostly zero, unless `dense`.

        Its last states may be `ports`, which are not disturbed, read or weighed.
        """
        n, first = system.nstates, system.noutputs - self.layout.nmeas
        as_sparse = not dense and n >= LARGE and np.count_nonzero(system.A) < SPARSE_SHARE * n**2

        def copy(matrix: Array, key: str) -> Matrix:
            subject = f"{key} of {name}" if " " in name else f"{name}.{key}"
            if not as_sparse:
                return finite(matrix, subject)
            result = to_sparse(np.asarray(matrix))
            result.data = finite(result.data, subject)
            return result

        A, B2 = copy(system.A, "A"), copy(system.B[:, self._u], "B")
        identity = sparse.eye_array(n, format="csr") if as_sparse else np.eye(n - ports, n)
        B1 = (
            copy(system.B[:, self._w], "B")
            if self.layout.disturbances
            else B2
            if self.layout.transfer
            else in_form(identity.T, as_sparse)
        )

        def rows(chosen: slice) -> tuple[Matrix, Matrix, Matrix]:
            C, direct = copy(system.C[chosen], "C"), copy(system.D[chosen][:, self._u], "D")
            if self.layout.disturbances:
                return C, copy(system.D[chosen][:, self._w], "D"), direct
            return C, direct if self.layout.transfer else zeros(C.shape[0], n - ports, A), direct

        measured = identity, zeros(n - ports, B1.shape[1], A), zeros(n - ports, B2.shape[1], A)
        if self.layout.nmeas:
            measured = rows(slice(first, None))
        if self._cost is None:
            outputs = rows(slice(first))
        else:
            C, D = in_form(self._cost.C, as_sparse), in_form(self._cost.D, as_sparse)
            if self.layout.transfer:
                outputs = C @ measured[0], C @ measured[1], C @ measured[2] + D
            else:
                outputs = C @ identity if ports else C, zeros(C.shape[0], B1.shape[1], A), D
        plant = Plant(A, B1, B2, *outputs, *measured)
        if not system.dt:
            self.require_finite_cost(plant, name)
        return plant

    def require_finite_cost(self, plant: Plant, name: str) -> None:
        """Refuse a plant that passes white noise straight to z, if the cost has to be finite."""
        if self.finite_cost and not self.sys.dt and nonzeros(plant.D11):
            raise ValueError(self._infinite_norm(plant, name))

    def _infinite_norm(self, plant: Plant, name: str) -> str:
        (output, *_), (column, *_) = plant.D11.nonzero()
        text = (
            f"{name} has a feedthrough from the disturbance {self.labels.disturbances[column]!r} to the "
            f"output {self.labels.outputs[output]!r}, so its H2 norm is infinite in continuous time; "
        )
        if not self.layout.disturbances:
            return text + "that disturbance adds to a control, so add a lag to make the plant strictly proper"
        return text + (
            "set that entry of D to zero or filter the disturbance. The inputs taken as controls are "
            f"{listing(self.labels.controls)}: if one is missing, add it to the structure"
        )


def _selection(positions: tuple[int, ...]) -> slice | list[int]:
    """Return an index that takes a view where that is possible."""
    first = positions[0] if positions else 0
    run = range(first, first + len(positions))
    return slice(run.start, run.stop) if positions == tuple(run) else list(positions)
