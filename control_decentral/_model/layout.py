"""Which signals of a system play which part, and how its matrices become a generalized plant."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from control import StateSpace
from scipy import sparse

from .._base.arrays import Array, Matrix, in_form, nonzeros, to_dense, to_sparse, zeros
from .checks import counted, finite, listing
from .plant import LARGE, SPARSE_SHARE, Labels, Plant
from .system import control_names, implied_disturbances, measurement_names
from .weights import read_cost


@dataclass(frozen=True, eq=False)
class Layout:
    """The positions of the `controls` among the `inputs`, and how many of the last outputs are measured.

    `weights` are the Q, R and N that replace the outputs z, if any. A `transfer` function has no states of
    the user's, so its weights refer to its outputs, and a disturbance that it lacks adds to each control.
    """

    inputs: int
    controls: tuple[int, ...]
    nmeas: int
    weights: dict[str, Array]
    transfer: bool

    @property
    def disturbances(self) -> tuple[int, ...]:
        """Where the disturbances stand among the inputs."""
        return tuple(sorted(set(range(self.inputs)).difference(self.controls)))

    @property
    def weighs_states(self) -> bool:
        """Whether z is made of states and controls, and so is the same for every plant of a set."""
        return bool(self.weights) and not self.transfer

    @property
    def variable(self) -> list[str]:
        """The blocks of a `Plant` that can differ between systems."""
        noise = ["B1"] * bool(self.disturbances or self.transfer)
        outputs = [] if self.weighs_states else ["C1", "D11", "D12"]
        return ["A", *noise, "B2", *outputs, *["C2", "D21", "D22"] * bool(self.nmeas)]


class Reader:
    """Reads systems that are laid out alike, and have the states of `sys`."""

    def __init__(
        self, sys: StateSpace, controls: tuple[int, ...], nmeas: int, weights: Any, transfer: bool
    ) -> None:
        self.sys, names = sys, control_names(sys, controls)
        Q, R, N = weights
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

    def plant(self, system: StateSpace, name: str, dense: bool = False) -> Plant:
        """Return a copy of a system's blocks: sparse if it is large and mostly zero, unless `dense`."""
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
        identity = sparse.eye_array(n, format="csr") if as_sparse else np.eye(n)
        B1 = (
            copy(system.B[:, self._w], "B")
            if self.layout.disturbances
            else B2
            if self.layout.transfer
            else identity
        )

        def rows(chosen: slice) -> tuple[Matrix, Matrix, Matrix]:
            C, direct = copy(system.C[chosen], "C"), copy(system.D[chosen][:, self._u], "D")
            if self.layout.disturbances:
                return C, copy(system.D[chosen][:, self._w], "D"), direct
            return C, direct if self.layout.transfer else zeros(C.shape[0], n, A), direct

        measured = identity, zeros(n, B1.shape[1], A), zeros(n, B2.shape[1], A)
        if self.layout.nmeas:
            measured = rows(slice(first, None))
        if self._cost is None:
            outputs = rows(slice(first))
        else:
            C, D = in_form(self._cost.C, as_sparse), in_form(self._cost.D, as_sparse)
            outputs = C, zeros(C.shape[0], B1.shape[1], A), D
            if self.layout.transfer:
                outputs = C @ measured[0], C @ measured[1], C @ measured[2] + D
        plant = Plant(A, B1, B2, *outputs, *measured)
        if not system.dt and not self.sys.dt and nonzeros(plant.D11):
            raise ValueError(self._infinite_norm(plant, name))
        return plant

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


class System(NamedTuple):
    """A `StateSpace` as plain data. Large matrices that are mostly zero are sparse."""

    A: Matrix
    B: Matrix
    C: Matrix
    D: Matrix
    keywords: dict[str, Any]

    def state_space(self) -> StateSpace:
        """Return a new system."""
        return StateSpace(*map(to_dense, self[:4]), **self.keywords, remove_useless_states=False)


def laid_out(plant: Plant, like: StateSpace, layout: Layout) -> System:
    """Write a plant as a system with the signals of another, which lends any outputs that it lacks."""
    B, C, D = (np.array(each, float) for each in (like.B, like.C, like.D))
    w, u, first = list(layout.disturbances), list(layout.controls), like.noutputs - layout.nmeas
    B[:, u], B[:, w] = to_dense(plant.B2), to_dense(plant.B1[:, : len(w)])
    known = [(slice(first), plant[3:6])] * (not layout.weights) + [(slice(first, None), plant[6:])] * bool(
        layout.nmeas
    )
    for rows, (states, noise, direct) in known:
        C[rows], D[rows, w], D[rows, u] = to_dense(states), to_dense(noise[:, : len(w)]), to_dense(direct)
    names = {"states": like.state_labels, "inputs": like.input_labels, "outputs": like.output_labels}
    A, B, C, D = (in_form(each, plant.is_sparse) for each in (plant.A, B, C, D))
    return System(A, B, C, D, {**names, "dt": like.dt})


def _selection(positions: tuple[int, ...]) -> slice | list[int]:
    """Return an index that takes a view where that is possible."""
    first = positions[0] if positions else 0
    run = range(first, first + len(positions))
    return slice(run.start, run.stop) if positions == tuple(run) else list(positions)
