"""The cost of stable loops with true dead times, and the search for their costliest parameters.

These are measurements, not proofs. The cost of an unstable loop with dead times means nothing.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import minimize

from .._base.arrays import Array
from .._base.lyapunov import Lyapunov
from .._base.numerics import BATCH, EPS
from .._loop.lft import FIXED, Lft
from .._loop.response import port_gains, solved

#: The relative accuracy of the quadrature, and the panels after which it settles for less.
ACCURACY, MOST_PANELS = 1e-6, 1500
#: The integrand fades out at one of these multiples of the loop's fastest rate. The first steers a climb, and
#: can be far off where two paths have nearly the same dead time, since those beat slowly.
REACHES = tuple(64 * 4**power for power in range(7))
#: A figure is settled once two reaches agree to this share.
SETTLED = 4 * ACCURACY
#: The climbs that start from random corners, and the costs that one climb may ask for.
RANDOM_STARTS, MOST_STEPS = 3, 25
#: The shares of the parameters that the last climbs turn over.
TURNED = 0.2, 0.4

_NODES, _WEIGHTS = legendre.leggauss(16)
_TO_SERIES = np.linalg.inv(legendre.legvander(_NODES, 15))
#: Under the window exp(-(omega / W)^6), oscillations vanish, and the integral is short by a / W + b / W^3.
#: These shares of three such windows cancel both terms (Richardson's extrapolation).
_WINDOWS = np.array([1.0, 0.7, 0.5])
_SHARES = np.linalg.solve(_WINDOWS ** -np.array([[0.0], [1.0], [3.0]]), [1.0, 0.0, 0.0])


class Costliest(NamedTuple):
    """The parameters with the highest cost that was found, and that cost."""

    point: Array
    cost: float


class _Estimate(NamedTuple):
    """A cost, its gradient, and its slopes along the dead times.

    `least` is the part of the cost that rests on no extrapolation. It `is_resolved` if the panels sufficed.
    """

    cost: float
    gradient: Array
    by_time: Array
    least: float
    is_resolved: bool = True


def delayed_cost(lft: Lft, points: Array) -> Array:
    """Return the cost at points shaped (count, parameters). A feedthrough in continuous time costs inf."""
    cost = Cost(lft)
    return np.array([cost.settled(point) for point in points])


def costliest(lft: Lft, starts: Array | None = None, pause: Callable[[], object] = bool) -> Costliest:
    """Climb from the `starts`, or else from the centre and a few corners. `pause` may raise to give up."""
    cost, count = Cost(lft), lft.blocks.parameters
    met = [Costliest(np.zeros(count), -np.inf)]

    def objective(point: Array) -> tuple[float, Array]:
        pause()
        value, slopes = cost(point)
        met.append(Costliest(point.copy(), value))
        if not 0 < value < np.inf:
            return 0.0, np.zeros(count)
        # The worst plant is mostly a corner, and with this factor the first step goes there.
        return -1e3 * np.log(value), -1e3 * slopes / value

    if not count:
        return Costliest(np.zeros(0), np.inf if lft.has_feedthrough else cost.settled(np.zeros(0)))
    if starts is None:
        corners = np.random.default_rng(0).choice([-1.0, 1.0], (RANDOM_STARTS, count))
        starts = np.vstack([np.zeros(count), np.unique(corners, axis=0)])
    options = {"maxfun": MOST_STEPS, "maxls": 6, "ftol": ACCURACY, "gtol": 0.1}

    def climbed(start: Array) -> Costliest:
        minimize(objective, start, jac=True, method="L-BFGS-B", bounds=[(-1, 1)] * count, options=options)
        return max(met, key=lambda each: each.cost)

    best = [climbed(start) for start in starts][-1]
    # A higher corner mostly differs in parameters whose slopes are weak, so those are turned over together.
    ranks = np.argsort(np.argsort(abs(cost(best.point)[1])))
    for share in TURNED if count > 1 / TURNED[0] else ():
        climbed(np.where(ranks < share * count, -best.point, best.point))
    best = max(met, key=lambda each: each.cost)
    return best._replace(cost=cost.settled(best.point)) if lft.blocks.delays and best.cost < np.inf else best


class Cost:
    """The cost and its gradient, as a function of the parameters."""

    def __init__(self, lft: Lft) -> None:
        self._lft, self._order = lft, lft.loop.X.shape[0]
        self._whole, self._errors = lft.balanced()
        self._is_infinite = lft.has_feedthrough

    def __call__(self, point: Array) -> tuple[float, Array]:
        """Return the cost at one point, as closely as a climb needs it, and its slopes."""
        blocks, slopes = self._lft.blocks, np.zeros(len(point))
        if self._is_infinite:
            return np.inf, slopes
        try:
            closed, left, right = self._without_parameters(point)
            cost, gradient, by_time, *_ = self._estimate(closed, point, REACHES[0])
        except np.linalg.LinAlgError:
            return np.inf, slopes
        np.add.at(slopes, blocks.owners, ((left.T @ gradient) * right).sum(axis=1))
        for delay, slope in zip(blocks.delays, by_time, strict=True):
            if delay.owner != FIXED:
                slopes[delay.owner] += delay.slope * slope
        return (cost, slopes) if cost < np.inf else (np.inf, np.zeros(len(point)))

    def settled(self, point: Array) -> float:
        """Return the cost at one point, from a reach that is far enough, or as far as the panels allow."""
        estimates = self._estimates(point)
        cost = next(estimates).cost
        for estimate in estimates:
            if not estimate.is_resolved or abs(estimate.cost - cost) <= SETTLED * cost:
                break
            cost = estimate.cost
        return cost if cost < np.inf else np.inf

    def exceeds(self, point: Array, limit: float) -> bool:
        """Whether the cost is above a limit even without the frequencies that were not integrated."""
        return any(each.least > limit for each in self._estimates(point))

    def _estimates(self, point: Array) -> Iterator[_Estimate]:
        """Yield estimates of ever longer reach."""
        nothing = np.zeros(0)
        if self._has_feedthrough(point):
            yield _Estimate(np.inf, nothing, nothing, np.inf)
            return
        for reach in REACHES:
            try:
                estimate = self._estimate(self._without_parameters(point)[0], point, reach)
            except np.linalg.LinAlgError:
                estimate = _Estimate(np.inf, nothing, nothing, 0.0, is_resolved=False)
            yield estimate
            if not (estimate.is_resolved and self._lft.blocks.delays):
                return

    def _estimate(self, closed: Array, point: Array, reach: float) -> _Estimate:
        if self._lft.blocks.delays:
            return _by_quadrature(closed, self._order, self._lft.blocks.times(point), reach)
        cost, gradient = _by_gramians(closed, self._order, self._lft.discrete)
        return _Estimate(cost, gradient, np.zeros(0), cost)

    def _has_feedthrough(self, point: Array) -> bool:
        """Whether one plant's feedthrough is more than rounding. The paths that an LFT has may cancel."""
        if not self._is_infinite:
            return False
        blocks, n, k = self._lft.blocks, self._order, self._lft.blocks.size
        D, times = self._whole[n:, n:], blocks.times(point)
        # At these frequencies no sum of delayed terms is zero by chance.
        s = 1j * np.array([0.83, 29.7]) / (times[times > 0].min() if times.any() else 1.0)
        gains = port_gains(blocks, np.tile(point, (len(s), 1)), s)[:, :, None]
        closed = solved(np.eye(k) - gains * D[:k, :k], gains * np.eye(k))
        left, right = abs(D[k:, :k] @ closed), abs(closed @ D[:k, k:])
        errors = self._errors[n:, n:] + 8 * (k + 1) * EPS * (1 + abs(s).max() * times.sum()) * abs(D)
        errors = errors[k:] + left @ errors[:k]
        direct = D[k:, k:] + D[k:, :k] @ closed @ D[:k, k:]
        return not (abs(direct) <= errors[..., k:] + errors[..., :k] @ right).all()

    def _without_parameters(self, point: Array) -> tuple[Array, Array, Array]:
        """Close the real ports. The slope along port k is column k of `left` times row k of `right`."""
        gains = point[self._lft.blocks.owners]
        ports = self._order + np.arange(len(gains))
        rows, columns = np.delete(self._whole, ports, 0), np.delete(self._whole[ports], ports, 1)
        inner, identity = self._whole[np.ix_(ports, ports)], np.eye(len(ports))
        right = np.linalg.solve(identity - inner * gains, columns)
        left = np.linalg.solve(identity - inner.T * gains, rows[:, ports].T).T
        return np.delete(rows, ports, 1) + rows[:, ports] * gains @ right, left, right


def _by_gramians(whole: Array, n: int, discrete: bool) -> tuple[float, Array]:
    """Return the cost of [[X, B], [C, D]], and its gradient."""
    X, B, C, D = whole[:n, :n], whole[:n, n:], whole[n:, :n], whole[n:, n:] * discrete
    if not n:
        return float((D * D).sum()), 2 * D
    equations = Lyapunov(X, discrete)
    if not equations.stable:
        return np.inf, np.zeros(whole.shape)
    W, P = equations.covariance(B @ B.T), equations.cost_to_go(C.T @ C)
    gradient = 2 * np.block([[P @ (W + discrete * X @ W), P @ B], [C @ W, D]])
    return max(float((C @ W * C).sum() + (D * D).sum()), 0.0), gradient


def _by_quadrature(whole: Array, n: int, times: Array, reach: float) -> _Estimate:
    """Estimate the cost of a loop whose ports are delays, up to `reach` times its fastest rate."""
    size, edges = n + len(times), _first_edges(whole, n, times, reach)
    fading, low, high, least, is_resolved = edges[-1] / 1.7, edges[:-1], edges[1:], 0.0, True
    cost, gradient, by_time, panels = 0.0, np.zeros(whole.shape), np.zeros(len(times)), len(low)
    step = max(1, 5 * BATCH // (16 * whole.size))
    while len(low):
        (start, low), (end, high) = np.split(low, [step]), np.split(high, [step])
        half = (end - start)[:, None] / 2
        omega = start[:, None] + half * (1 + _NODES)
        scale = half / np.pi * (np.exp(-((omega[..., None] / (fading * _WINDOWS)) ** 6)) @ _SHARES)

        # With v = [x; p], the loop obeys (diag(s, 1) - diag(1, delays) inner) v = diag(1, delays) inputs w.
        s = 1j * omega[..., None]
        gains = np.exp(-s * np.r_[np.zeros(n), times])[..., None]
        pencil = -gains * whole[:size, :size]
        pencil[..., range(size), range(size)] += np.where(np.arange(size) < n, s, 1)
        inverse = np.linalg.inv(pencil)
        v = inverse @ (gains * whole[:size, size:])
        T = whole[size:, :size] @ v + whole[size:, size:]
        density = (abs(T) ** 2).sum(axis=(2, 3))
        values = scale * density

        # The error is the size of the last Legendre coefficients, times their decay.
        series, parts = abs(values @ _TO_SERIES.T), values @ _WEIGHTS
        last, middle = series[:, 14:].sum(axis=1), series[:, 7:9].sum(axis=1)
        rough = last**2 > ACCURACY / 8 * (cost + parts.sum()) * np.maximum(last, middle)
        # A panel that stays rough counts with its lowest value.
        sure = half / np.pi * np.exp(-((omega / fading) ** 6)) * density
        least += sure[~rough].sum(axis=0) @ _WEIGHTS
        if panels >= MOST_PANELS and rough.any():
            least, is_resolved = least + 2 * sure[rough].min(axis=1).sum(), False
            rough[:] = False
        panels, cut = panels + 2 * rough.sum(), (start + end)[rough] / 2
        low, high = np.r_[low, start[rough], cut], np.r_[high, cut, end[rough]]

        cost += parts[~rough].sum()
        pulled = (2 * ~rough[:, None] * scale * _WEIGHTS)[..., None, None] * T.conj()
        back = (whole[size:, :size] @ inverse).mT @ pulled
        sources = np.concatenate(
            [v, np.broadcast_to(np.eye(v.shape[-1]), (*omega.shape, *v.shape[-1:] * 2))], 2
        )
        sinks = np.concatenate([gains * back, pulled], axis=2)
        gradient += np.tensordot(sinks, sources, ([0, 1, 3], [0, 1, 3])).real
        by_time -= (s * (back * v).sum(axis=3)[..., n:]).real.sum(axis=(0, 1))
    return _Estimate(max(cost, 0.0), gradient, by_time, least, is_resolved)


def _first_edges(whole: Array, n: int, times: Array, reach: float) -> Array:
    """Return panels that span the loop's rates, with an edge at each resonance that is known beforehand."""
    size = n + len(times)
    X, B, C = whole[:n, :n], whole[:n, n:size], whole[n:size, :n]
    poles = np.r_[np.linalg.eigvals(X), np.linalg.eigvals(X + B @ C)]
    rates = np.r_[abs(poles), abs(np.linalg.eigvals(abs(X) + abs(B) @ abs(C))), 1 / times[times > 0]]
    fastest = rates.max(initial=0.0) or 1.0
    slowest, last = rates[rates > 1e-12 * fastest].min(initial=fastest), 1.7 * reach * fastest
    spread = np.geomspace(slowest / 2, last, 2 + int(np.log(last / slowest)))
    return np.unique(np.r_[0.0, spread, poles.imag[poles.imag > 50 * abs(poles.real)]])
