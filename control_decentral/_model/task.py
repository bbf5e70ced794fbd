"""Everything that a design or an analysis is about, after its arguments have been checked."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.arrays import Array
from .plant import Labels, Plant
from .sets import Plants, PlantSet


@dataclass(frozen=True, eq=False)
class Family:
    """The user's own parametrized model, of which the set of plants is a cover.

    `at` maps parameter values shaped (k, len(names)) to plants. It may not pickle.
    """

    names: tuple[str, ...]
    low: Array
    high: Array
    at: Callable[[Array], Plants]


@dataclass(frozen=True, eq=False)
class Task:
    """A plant, its uncertainty and the structure of the gain.

    Attributes
    ----------
    plant, labels, plants
        The nominal plant, its signal names, and the set that holds it.
    mask
        Boolean, (controls, measurements).
    groups
        The user's Lyapunov groups as one integer label a state, or None to derive them from the mask.
    links
        Integer, shaped like `mask`: entries with one label form one communication link; -1 off the mask.
    control_inputs
        Where the controls stand among the inputs of the user's system.
    weights
        The checked Q, R and N that replaced z, as the user gave them; empty where z is the system's output.
    coverage
        A sentence on how the set was found to cover the user's model; empty where it is the user's own set.
    """

    plant: Plant
    labels: Labels
    plants: PlantSet
    mask: Array
    groups: Array | None
    links: Array
    control_inputs: tuple[int, ...]
    weights: dict[str, Array]
    coverage: str

    @cached_property
    def state_mask(self) -> Array | None:
        """Which control may read which state; None unless each measurement in use picks out one state."""
        Cy = self.plant.Cy
        if Cy is None:
            return self.mask
        if (np.count_nonzero(Cy, axis=1)[self.mask.any(axis=0)] > 1).any():
            return None
        return self.mask @ (Cy != 0)

    def measured_gain(self, state_gain: Array) -> Array:
        """Return the gain on the measurements that equals one within `state_mask`.

        Where a control reads a state through several measurements, they share the work equally.
        """
        Cy = self.plant.Cy
        if Cy is None:
            return state_gain
        readings = np.maximum(self.mask @ (Cy != 0).astype(float), 1)
        inverse = np.divide(1, Cy, out=np.zeros_like(Cy), where=Cy != 0)
        return np.where(self.mask, (state_gain / readings) @ inverse.T, 0.0)
