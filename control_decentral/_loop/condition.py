"""What is to be proved of a closed loop: some of its signals, and one measure of them."""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from .._base.arrays import Array
from .channels import COST, Between, Channel, Outage, Poles


class PoleRegion(NamedTuple):
    """A half-plane, a sector, a disc or a lens whose right end is `shift`.

    With X = A - shift I and Kronecker products (x), the poles lie in it if some W > 0 satisfies

        M (x) X W + M' (x) W X' + curvature I (x) X W X' < 0.

    M is 1 or a rotation (Chilali and Gahinet, 1996).
    """

    shift: float
    curvature: float
    M: tuple[tuple[float, ...], ...] = ((1.0,),)

    def distance(self, poles: Array, origin: float = 0.0) -> Array:
        """Return how far outside the nearest edge some poles lie, which are measured from `origin`."""
        x, (along, *across) = poles - (self.shift - origin), self.M[0]
        turned = (along - 1j * abs(sum(across))) * (x.real + 1j * abs(x.imag))
        # The edge is the circle 2 Re(turned) + curvature |turned|^2 = 0, or that line.
        return (2 * turned.real + self.curvature * abs(turned) ** 2) / (1 + abs(1 + self.curvature * turned))


class Variance(NamedTuple):
    """The outputs' variance under unit white noise is at most `limit`. The cost has no limit."""

    limit: float | None = None


class PeakGain(NamedTuple):
    """The gain is below `limit` at each frequency of the `band`, in rad/s, or in rad/sample if discrete.

    The gain is the structured singular value for full complex `blocks`, each given as the counts of the
    channel's next (outputs, inputs). With no blocks it is the largest singular value.
    """

    limit: float
    blocks: tuple[tuple[int, int], ...] = ()
    band: tuple[float, float] = (0.0, np.inf)


Measure: TypeAlias = PoleRegion | Variance | PeakGain


@dataclass(frozen=True, eq=False)
class Condition:
    """A measure of one channel (A, B, C, D) of the closed loop. A variance or a gain implies stability.

    A proof by Lyapunov matrices starts from the inequality of the `region`. If the condition is `noisy`, B B'
    joins its left side, and W bounds the state's covariance. With `gamma`, X gains the rows C, B gains D, and
    gamma^2 I is subtracted from the new corner: the bounded real lemma. That knows nothing of blocks and
    bands, so it takes a constant `scaling` for the first, and the stricter `unbanded` one for the second.

    A search keeps the condition's `aim` in its place, if it has one and that can be kept.
    """

    name: str
    channel: Channel
    measure: Measure
    discrete: bool
    aim: "Condition | None" = None
    unbanded: "Condition | None" = None
    #: The multiple of its requirement's own limit that this one's is, if that was minimized.
    level: float | None = None

    @property
    def region(self) -> PoleRegion:
        """Where the poles must lie."""
        return self.measure if isinstance(self.measure, PoleRegion) else stable_region(self.discrete)

    @property
    def noisy(self) -> bool:
        """Whether the channel's inputs matter."""
        return not isinstance(self.measure, PoleRegion)

    @property
    def gamma(self) -> float | None:
        """The limit on the peak gain, if that is the measure."""
        return self.measure.limit if isinstance(self.measure, PeakGain) else None

    @property
    def variance(self) -> float | None:
        """The limit on the variance, if there is one."""
        return self.measure.limit if isinstance(self.measure, Variance) else None

    @property
    def bounds_variance(self) -> bool:
        """Whether a proof bounds the H2 norm of the channel."""
        return isinstance(self.measure, Variance)

    @property
    def is_cost(self) -> bool:
        """Whether this is the H2 cost."""
        return self.bounds_variance and self.variance is None

    @property
    def claim(self) -> str:
        """The name, with any level."""
        return f"{self.name} at the level {self.level:.5g}" if self.level else self.name

    @property
    def is_convex(self) -> bool:
        """Whether the convex design can take it: its channel must do no more than choose other w and z."""
        channel = self.channel
        if not isinstance(channel, Between):
            return not isinstance(channel, Outage)
        extras = channel.inputs.loads, channel.inputs.noise, channel.weight.B, channel.integrals
        return not (self.unbanded or any(each.any() for each in extras))

    @property
    def blocks(self) -> tuple[tuple[int, int], ...]:
        """The blocks of a peak gain, if it has any."""
        return self.measure.blocks if isinstance(self.measure, PeakGain) else ()

    @property
    def scaling(self) -> Array:
        """A factor for each block, which multiplies its outputs and divides its inputs. No block can tell."""
        if not (self.blocks and isinstance(self.channel, Between)):
            return np.zeros(0)
        return self.channel.output_scaling[np.cumsum([outputs for outputs, _ in self.blocks]) - 1]

    def scaled(self, scaling: Array) -> "Condition":
        """Return the same condition with another `scaling`."""
        if not (self.blocks and isinstance(self.channel, Between)):
            return self
        outputs, inputs = (np.repeat(scaling, counts) for counts in zip(*self.blocks, strict=True))
        channel = replace(self.channel, output_scaling=outputs, input_scaling=inputs)
        return replace(self, channel=channel, unbanded=self.unbanded and self.unbanded.scaled(scaling))

    def at_level(self, level: float) -> "Condition":
        """Return the condition whose limit on a gain, or on a root mean square, is `level` times as high."""
        assert not isinstance(self.measure, PoleRegion)
        assert self.measure.limit is not None
        measure = self.measure._replace(limit=self.measure.limit * level ** (1 + self.bounds_variance))
        return replace(
            self, measure=measure, unbanded=self.unbanded and self.unbanded.at_level(level), level=level
        )

    def contains(self, poles: Array) -> Array:
        """Tell which poles lie strictly inside the region."""
        return self.region.distance(poles) < 0

    def eased(self, fraction: float) -> "Condition":
        """Return about the condition that is `fraction` of the way from mere stability to this one."""
        if not isinstance(self.measure, PoleRegion):
            limit = self.measure.limit
            return replace(self, measure=self.measure._replace(limit=limit / fraction)) if limit else self
        (shift, curvature, M), rest = self.measure, (1 - fraction) * self.discrete
        turn = fraction * np.array(M) + (1 - fraction) * np.eye(len(M))
        region = PoleRegion(
            fraction * shift + rest, fraction * curvature + rest, tuple(map(tuple, turn.tolist()))
        )
        return replace(self, measure=region)


def stable_region(discrete: bool) -> PoleRegion:
    """Return the left half-plane, or the unit disc."""
    return PoleRegion(float(discrete), float(discrete))


def cost_condition(discrete: bool) -> Condition:
    """Return the condition of the H2 cost."""
    return Condition("the H2 cost", COST, Variance(), discrete)


def pole_condition(name: str, region: PoleRegion, discrete: bool) -> Condition:
    """Return the condition that the poles lie in a region."""
    return Condition(name, Poles(), region, discrete)


def stability_condition(discrete: bool) -> Condition:
    """Return the condition that the loop is stable."""
    return pole_condition("stability", stable_region(discrete), discrete)
