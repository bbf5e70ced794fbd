"""The centralized LQR of a plant, which starts imitate, and the sizes that signals have under it."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from .._base.arrays import Array, row_norms, scaled
from .._base.lyapunov import Lyapunov
from .._lmi.balance import balance
from .._lmi.forcing import Regulator, forced_regulator
from .._lmi.scale import rough_scale
from .._loop.condition import Condition
from .._loop.plant import Plant

#: The noise that each state gets beside the plant's own, as a share of what would double the cost.
REGULARIZATION = 1e-6
#: The starts from Riccati equations take about this many seconds, times the cube of the order.
RICCATI_SECONDS = 3e-8


class Reference:
    """The first of a dense stack of `plants`, which come with A - I in discrete time, under its LQR.

    That acts hard enough to serve the other plants too, under the `conditions`, if it can. It is left out
    if the seconds that `remaining` returns are too few to find it.
    """

    def __init__(
        self, plants: Plant, discrete: bool, conditions: Sequence[Condition], remaining: Callable[[], float]
    ) -> None:
        self.plants, self.plant, self.discrete = plants, plants.pick(0), discrete
        self.remaining, self._conditions = remaining, conditions

    def of(self, plants: Plant) -> "Reference":
        """Return the same for other plants."""
        return Reference(plants, self.discrete, self._conditions, self.remaining)

    @cached_property
    def regulator(self) -> Regulator:
        """The gain, and the sizes of the states, the controls and the cost."""
        units = balance(self.plant.map(abs))
        if RICCATI_SECONDS * self.plant.order**3 > self.remaining():
            return Regulator(None, rough_scale(self.plant, units))
        return forced_regulator(self.plant, self.plants, self.discrete, units, self._conditions)

    @cached_property
    def sizes(self) -> tuple[Array, Array]:
        """The sizes of the controls and of the measurements."""
        scale = self.regulator.scale
        measured = row_norms(self.plant.C2 * scale.states)
        return scale.inputs, np.where(measured > 0, measured, 1.0)

    @cached_property
    def band(self) -> tuple[float, float]:
        """Half the size of the slowest pole, and twice that of the fastest."""
        gain, scale = self.regulator
        A = self.plant.A if gain is None else self.plant.A - self.plant.B2 @ gain
        sizes = abs(np.linalg.eigvals(A))
        fastest = sizes.max() or float(np.median(scale.rates))
        return max(sizes.min(), 1e-6 * fastest) / 2, 2 * fastest

    def covariance(self, padding: Callable[[Array], Array]) -> Array | None:
        """Return the states' covariance, with the part of a little more noise that `padding` leaves."""
        plant, (gain, scale) = self.plant, self.regulator
        if gain is None:
            return None
        t = scale.states
        loop = Lyapunov(scaled(plant.A - plant.B2 @ gain, 1 / t, t), self.discrete)
        B, noise = scaled(plant.B1, 1 / t), padding(REGULARIZATION * scale.pad / t**2)
        return scaled(loop.covariance(B @ B.T + np.diag(noise)), t, t) if loop.stable else None
