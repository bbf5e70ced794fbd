"""What is to be proved of a closed loop: one form for the cost, pole regions and the H-infinity norm."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array
from .plant import Plant


@dataclass(frozen=True)
class Condition:
    """A matrix inequality on the closed loop.

    With X = A - B2 K - shift I and Kronecker products (x), some W > 0 must satisfy

        M (x) X W + M' (x) W X' + curvature I (x) X W X' < 0.

    The poles then lie in a half-plane, a sector, a disc or a lens whose right end is `shift`. If `noisy`,
    B1 B1' joins the left side, and W bounds the state's covariance. With `gamma` as well, X gains the
    rows C - D K, B1 gains Dw, and gamma^2 I is subtracted from the new corner: the bounded real lemma.
    """

    name: str
    shift: float
    curvature: float
    M: tuple[tuple[float, ...], ...] = ((1.0,),)
    noisy: bool = False
    gamma: float | None = None

    @property
    def is_cost(self) -> bool:
        """Whether W bounds the H2 cost."""
        return self.noisy and self.gamma is None

    def contains(self, poles: Array) -> Array:
        """Tell which poles lie strictly inside the region. M is a number, or a multiple of a rotation."""
        x, (along, *across) = poles - self.shift, self.M[0]
        return 2 * (along * x.real + abs(sum(across) * x.imag)) + self.curvature * abs(x) ** 2 < 0

    def eased(self, fraction: float, plant: Plant) -> "Condition":
        """Return the condition that is `fraction` of the way from mere stability to this one."""
        rest = (1 - fraction) * plant.discrete
        M = fraction * np.array(self.M) + (1 - fraction) * np.eye(len(self.M))
        return replace(
            self,
            shift=fraction * self.shift + rest,
            curvature=fraction * self.curvature + rest,
            M=tuple(map(tuple, M.tolist())),
            gamma=self.gamma and self.gamma / fraction,
        )


def cost_condition(plant: Plant) -> Condition:
    """Return the Lyapunov inequality of the plant's time base."""
    return Condition("the H2 cost", float(plant.discrete), float(plant.discrete), noisy=True)


def stability_condition(plant: Plant) -> Condition:
    """Return the same inequality without the noise."""
    return replace(cost_condition(plant), name="stability", noisy=False)
