"""The generalized plant as checked arrays, and the names of its signals."""

from dataclasses import dataclass
from functools import cached_property

from .._base.arrays import Array, to_sparse


@dataclass(frozen=True, eq=False)
class Plant:
    """dx = A x + B1 w + B2 u, z = C x + Dw w + D u, y = Cy x, with u = -K y.

    The arrays are finite float64 copies of the user's data. `Cy` is None for state feedback, and `Dw` is
    zero in continuous time.
    """

    A: Array
    B1: Array
    B2: Array
    C: Array
    D: Array
    Dw: Array
    Cy: Array | None
    dt: float | bool | None

    @property
    def discrete(self) -> bool:
        """Whether time is discrete; an unspecified time base counts as continuous."""
        return bool(self.dt)

    @cached_property
    def sparse(self) -> "Plant":
        """The same plant in sparse matrices."""
        A, B1, B2, C, D, Dw = map(to_sparse, (self.A, self.B1, self.B2, self.C, self.D, self.Dw))
        return Plant(A, B1, B2, C, D, Dw, None if self.Cy is None else to_sparse(self.Cy), self.dt)

    def state_gain(self, gain: Array) -> Array:
        """Return the gain as it acts on the states."""
        return gain if self.Cy is None else gain @ self.Cy


@dataclass(frozen=True)
class Labels:
    """The user's signal names. `measurements` are what the gain reads: the states, unless `nmeas` is set."""

    states: tuple[str, ...]
    disturbances: tuple[str, ...]
    controls: tuple[str, ...]
    outputs: tuple[str, ...]
    measurements: tuple[str, ...]
