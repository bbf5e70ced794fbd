"""Which signals of a system play which part, and a system as plain data."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from control import StateSpace

from .._base.arrays import Array, Matrix, in_form, to_dense
from .plant import Plant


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
