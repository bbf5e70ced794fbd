"""What is to be proved of a closed loop: one form for variances, pole regions and the H-infinity norm."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.arrays import Array
from .channels import COST, Channel, Controls, Poles


@dataclass(frozen=True, eq=False)
class Condition:
    """A matrix inequality on one channel (A, B, C, D) of the closed loop.

    With X = A - shift I and Kronecker products (x), some W > 0 must satisfy

        M (x) X W + M' (x) W X' + curvature I (x) X W X' < 0.

    M is 1 or a rotation. The poles then lie in a half-plane, a sector, a disc or a lens whose right end is
    `shift`. If `noisy`, B B' joins the left side, and W bounds the state's covariance; the output's variance
    must then be at most `variance`, if that is given. With `gamma`, X gains the rows C, B gains D, and
    gamma^2 I is subtracted from the new corner: the bounded real lemma.
    """

    name: str
    shift: float
    curvature: float
    M: tuple[tuple[float, ...], ...] = ((1.0,),)
    noisy: bool = False
    gamma: float | None = None
    variance: float | None = None
    channel: Channel = Poles()  # noqa: RUF009

    @property
    def bounds_variance(self) -> bool:
        """Whether W bounds the H2 norm of the channel."""
        return self.noisy and self.gamma is None

    @property
    def is_cost(self) -> bool:
        """Whether this is the H2 cost."""
        return self.bounds_variance and self.variance is None

    @property
    def scaling(self) -> Array:
        """The factors that a search may choose freely; none unless the channel is at the controls."""
        return self.channel.scaling if isinstance(self.channel, Controls) else np.zeros(0)

    def scaled(self, scaling: Array) -> "Condition":
        """Return the same condition with another `scaling`."""
        if not isinstance(self.channel, Controls):
            return self
        return replace(self, channel=replace(self.channel, scaling=scaling))

    def contains(self, poles: Array) -> Array:
        """Tell which poles lie strictly inside the region."""
        x, (along, *across) = poles - self.shift, self.M[0]
        return 2 * (along * x.real + abs(sum(across) * x.imag)) + self.curvature * abs(x) ** 2 < 0

    def eased(self, fraction: float, discrete: bool) -> "Condition":
        """Return about the condition that is `fraction` of the way from mere stability to this one."""
        rest = (1 - fraction) * discrete
        M = fraction * np.array(self.M) + (1 - fraction) * np.eye(len(self.M))
        return replace(
            self,
            shift=fraction * self.shift + rest,
            curvature=fraction * self.curvature + rest,
            M=tuple(map(tuple, M.tolist())),
            gamma=self.gamma and self.gamma / fraction,
            variance=self.variance and self.variance / fraction,
        )


def cost_condition(discrete: bool) -> Condition:
    """Return the Lyapunov inequality of a time base."""
    return Condition("the H2 cost", float(discrete), float(discrete), noisy=True, channel=COST)


def stability_condition(discrete: bool) -> Condition:
    """Return the same inequality without the noise."""
    return Condition("stability", float(discrete), float(discrete))
