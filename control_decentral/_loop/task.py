"""Everything that a design or an analysis is about, after its arguments have been checked."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import Array, Matrix, to_dense
from .._base.checks import listing
from .layout import Layout
from .plant import Labels, Plant
from .sets import BoxSet, PlantSet, hulls


@dataclass(frozen=True, eq=False)
class Task:
    """A set of plants, and the structure of the controller.

    Attributes
    ----------
    plants, labels, layout
        The set, the names of its signals, and where those stand in the user's system.
    mask
        Boolean, (controls, measurements).
    groups
        The user's Lyapunov groups as one integer label a state, or None to derive them from the mask.
    links, ties
        Integers, one for each free entry of the mask, row by row. Entries with one link label form one
        communication link, and those with one positive tie label are equal.
    coverage
        A sentence on how the set was found to cover the user's model; empty where it is the user's own set.
    finite_cost
        Whether the controller must keep the cost finite, which only a design for the cost needs.
    added
        How many of the last controls and measurements serve a controller's dead times and derivatives.
    """

    plants: PlantSet
    labels: Labels
    layout: Layout
    mask: Array
    groups: Array | None
    links: Array
    ties: Array
    coverage: str
    finite_cost: bool = True
    added: tuple[int, int] = (0, 0)

    @property
    def own_controls(self) -> tuple[str, ...]:
        """The names of the user's controls."""
        return self.labels.controls[: len(self.mask) - self.added[0]]

    @property
    def plant(self) -> Plant:
        """The nominal plant."""
        return self.plants.nominal

    @property
    def discrete(self) -> bool:
        """Whether time is discrete."""
        return self.plants.discrete

    @property
    def is_finite(self) -> bool:
        """Whether the set is one plant, or separate ones."""
        return all(each.count == 1 for each in hulls(self.plants))

    @cached_property
    def state_mask(self) -> Array | None:
        """Which control may read which state; None unless each measurement in use is just one state."""
        if not self.layout.nmeas:
            return self.mask
        C2, used = to_dense(self.plant.C2), self.mask.any(axis=0)
        unclean = self._reaches("D21", 1) | self._reaches("D22", 1) | self._varies("C2")
        if self.layout.transfer or (used & (unclean | (np.count_nonzero(C2, axis=1) > 1))).any():
            return None
        for other in (each.nominal for each in hulls(self.plants)):
            if other.order != self.plant.order or (to_dense(other.C2) != C2)[used].any():
                return None
        return self.mask @ (C2 != 0)

    def measured_gain(self, state_gain: Array) -> Array:
        """Return the gain on the measurements that equals one within `state_mask`.

        Where a control reads a state through several measurements, they share the work equally.
        """
        if not self.layout.nmeas:
            return state_gain
        C2 = to_dense(self.plant.C2)
        readings = np.maximum(self.mask @ (C2 != 0).astype(float), 1)
        inverse = np.divide(1, C2, out=np.zeros_like(C2), where=C2 != 0)
        return np.where(self.mask, (state_gain / readings) @ inverse.T, 0.0)

    @cached_property
    def direct(self) -> Array:
        """Which measurements are safe to pass straight to any control."""
        return ~((self._reaches("D21", 1) & (not self.discrete)) | self._varies("D22"))

    def require_direct(self, pattern: Matrix, subject: str) -> None:
        """Refuse a direct term that makes the loop rational, or a `finite_cost` infinite."""
        rows, columns = pattern.nonzero()
        heard = self._reaches("D12", 0) | self._reaches("D22", 0)
        noisy = self._reaches("D21", 1)[columns] & heard[rows] & (self.finite_cost and not self.discrete)
        faults = {
            "carries white noise, which would reach the controls and make the cost infinite": noisy,
            "has a feedthrough from the controls that varies over the set, which would make the loop "
            "rational in the parameters, beyond what a proof here covers": self._varies("D22")[columns],
        }
        for fault, entries in faults.items():
            if entries.any():
                names = listing(self.labels.measurements[index] for index in np.unique(columns[entries]))
                raise ValueError(
                    f"{subject} has a direct term from {names}, and each such measurement {fault}. Filter "
                    "it: give PI or PID a rolloff, or use dynamics=Order(k) with k of at least 1"
                )

    def _reaches(self, block: str, axis: int) -> Array:
        """Tell which rows (axis 1) or columns (axis 0) of a block are not zero in some plant."""
        sizes = (
            each.sizes(each.nominal.is_sparse) if not isinstance(each, BoxSet) else each.nominal
            for each in hulls(self.plants)
        )
        return np.any([abs(getattr(plant, block)).sum(axis=axis) > 0 for plant in sizes], axis=0)

    def _varies(self, block: str) -> Array:
        """Tell for which measurements a block varies within a connected set."""
        stack = getattr(self.plants, "stacks", {}).get(block)
        if stack is None:
            return np.zeros(self.mask.shape[1], bool)
        return (stack != to_dense(getattr(self.plant, block))).any(axis=(0, 2))
