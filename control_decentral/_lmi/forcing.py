"""Regulators that act as hard as a set and its requirements force them to.

With a small Q or a large R, the LQR of one plant does almost nothing, so its signals' sizes say nothing about
a controller that must hold other plants too, or move their poles. Plants come with A - I in discrete time.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.arrays import Array, row_norms, scaled
from .._base.lyapunov import Lyapunov
from .._loop.condition import Condition, stability_condition
from .._loop.plant import Plant
from .balance import Balance, balance, neutral_balance
from .scale import MeanPlant, Scale, rough_scale

#: The extra weights on the states that are tried. With 1, each mode moves by about its own rate.
BOOSTS = 10.0 ** np.arange(-9, 16, 1.5)
#: Past this one, more weight only helps to lower a variance.
POLE_BOOST = 1e5
#: An LQR is idle if it costs less than this share of a high-gain one.
IDLE = 1e-4
#: Below this share, its weights are weak: a structure or a limit may force a much larger gain.
WEAK = 1e-2


class Regulator(NamedTuple):
    """A centralized state gain if one was found, and the sizes of the signals under it."""

    gain: Array | None
    scale: Scale


def plain_regulator(plant: Plant, discrete: bool, units: Balance) -> Regulator:
    """Return the LQR of a dense plant."""
    mean = MeanPlant(plant, discrete, units)
    gain = mean.regulator()
    return Regulator(gain, (None if gain is None else mean.scale(gain)) or rough_scale(plant, units))


def forced_regulator(
    plant: Plant, others: Plant, discrete: bool, units: Balance, conditions: Sequence[Condition] = ()
) -> Regulator:
    """Return the LQR of `plant`, with the least extra weight at which it serves a stack of `others` too.

    It serves them if it stabilizes them, and meets the pole regions and the variances among the conditions.
    If no weight does that, it is the plain LQR, or a high-gain one if that is idle.
    """
    plain = plain_regulator(plant, discrete, units)
    regions = [stability_condition(discrete), *(each for each in conditions if not each.noisy)]
    limits = [each for each in conditions if each.variance is not None]

    def serves(gain: Array) -> bool:
        loops = scaled(others.A - others.B2 @ gain, 1 / units.states, units.states)
        if not np.isfinite(loops).all():
            return False
        poles = np.linalg.eigvals(loops) + discrete
        return all(each.contains(poles).all() for each in regions) and all(
            _variance(plant, discrete, gain, each) <= (each.variance or 0) for each in limits
        )

    if plain.gain is not None and serves(plain.gain):
        return plain
    sizes = paced(plant._replace(A=abs(others.A).max(axis=0)).map(abs), discrete, conditions)
    weights = _unit_weights(sizes)
    # A weight that adds less than the cost itself changes little.
    least = plain.scale.cost / (weights @ plain.scale.states**2) if plain.gain is not None else 0.0
    shifted = _shifted_for_decay(plant, discrete, least_decay(discrete, conditions))
    for boost in BOOSTS[(min(least, 1.0) <= BOOSTS) & (bool(limits) | (BOOSTS <= POLE_BOOST))]:
        own = balance(_weighted(sizes, boost * weights))
        gain = MeanPlant(_weighted(shifted, boost * weights), discrete, own).regulator()
        if gain is not None and serves(gain) and (scale := MeanPlant(plant, discrete, own).scale(gain)):
            return Regulator(gain, scale)
    high_gain = high_gain_regulator(plant, sizes, discrete)
    return (
        high_gain if high_gain.gain is not None and plain.scale.cost < IDLE * high_gain.scale.cost else plain
    )


def high_gain_regulator(plant: Plant, sizes: Plant, discrete: bool) -> Regulator:
    """Return an LQR that moves each mode by about its own rate, or by more if the weights ask that."""
    weights = _unit_weights(sizes)
    units = balance(_weighted(sizes, weights))
    gain = MeanPlant(_weighted(plant, weights), discrete, units).regulator()
    scale = None if gain is None else MeanPlant(plant, discrete, units).scale(gain)
    return Regulator(gain, scale or rough_scale(plant, units))


def neutral_scale(plant: Plant, sizes: Plant, discrete: bool, rough: bool) -> Scale:
    """Return sizes for a question of stability alone, in which neither the weights nor the noise count."""
    t, v, rates, _ = units = neutral_balance(sizes)
    guess = Scale(t, v * np.sqrt(np.median(rates)), 1.0, rates, t**2 * rates)
    if rough:
        return guess
    found = plain_regulator(_even(plant, units), discrete, units)
    return guess if found.gain is None else found.scale


def least_strain(plant: Plant, discrete: bool) -> float:
    """Return the size of a mild LQR's change to A, relative to A; inf if none stabilizes the plant."""
    t, _, rates, _ = units = neutral_balance(plant.map(abs))
    gain = MeanPlant(_even(plant, units), discrete, units).regulator()
    if gain is None or not Lyapunov(plant.A - plant.B2 @ gain, discrete).stable:
        return np.inf
    return float(abs(scaled(plant.B2 @ gain, 1 / t, t)).max() / rates.max())


def _even(plant: Plant, units: Balance) -> Plant:
    """Return the plant with a noise and weights that are the same on all signals, in some units."""
    (n, m), (t, v, rates, _) = plant.B2.shape, units
    both = np.diag(np.r_[np.sqrt(rates) / t, 1 / v])
    return plant._replace(
        B1=np.diag(t * np.sqrt(rates)), C1=both[:, :n], D11=np.zeros((n + m, n)), D12=both[:, n:]
    )


def paced(sizes: Plant, discrete: bool, conditions: Sequence[Condition]) -> Plant:
    """Return bounds on a plant's entries in which no state is slower than the conditions let it be."""
    return sizes.shifted(-least_decay(discrete, conditions))


def least_decay(discrete: bool, conditions: Sequence[Condition]) -> float:
    """Return how far inside the boundary the slowest pole must lie."""
    return max([0.0, *(discrete - each.region.shift for each in conditions)])


def _unit_weights(sizes: Plant) -> Array:
    """Return the weight on each state under which the LQR moves it by about its own rate."""
    units = balance(sizes._replace(C1=sizes.C1[:0]))
    return units.rates / units.states**2


def _weighted(plant: Plant, weights: Array) -> Plant:
    """Add a weight on each state to the cost."""
    rows = ((0, plant.order), (0, 0))
    return plant._replace(
        C1=np.vstack([plant.C1, np.diag(np.sqrt(weights))]),
        D11=np.pad(plant.D11, rows),
        D12=np.pad(plant.D12, rows),
    )


def _shifted_for_decay(plant: Plant, discrete: bool, decay: float) -> Plant:
    """Return a plant that a gain stabilizes if it puts this one's poles `decay` inside the boundary."""
    shrinking = 1 - decay if discrete and decay < 1 else 1.0
    return plant._replace(A=plant.shifted(-decay).A / shrinking, B2=plant.B2 / shrinking)


def _variance(plant: Plant, discrete: bool, gain: Array, condition: Condition) -> float:
    seen, loop = condition.channel.apply(plant), Lyapunov(plant.A - plant.B2 @ gain, discrete)
    if not loop.stable:
        return np.inf
    output = seen.C1 - seen.D12 @ gain
    return float(
        ((output @ loop.covariance(seen.B1 @ seen.B1.T)) * output).sum() + (row_norms(seen.D11) ** 2).sum()
    )
