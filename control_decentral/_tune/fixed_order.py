"""The form whose stations are free linear systems of given orders."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from control import ControlDimension
from scipy import sparse

from .._base.arrays import Array, join, row_norms, scaled
from .._base.checks import counted
from .._base.lyapunov import Lyapunov
from .._base.riccati import regulator
from .._lmi.balance import balance
from .._lmi.scale import rough_scale
from .._loop.stations import Architecture, Station
from .._loop.task import Task
from .._spec.dynamics import Order
from .forms import AffineForm, tie_labels
from .jacobian import Entries
from .reduction import balancing, stabilized, truncation
from .reference import REGULARIZATION, Reference

#: The noise of a sensor that has none, as a share of its signal's size, for the Kalman filter alone.
SENSOR_NOISE = 0.1
#: The size of a random station's controls, beside those of the LQR.
SMALL = 0.1
#: Each station is also cut down by Gramians of its own, unless their count times n^3 is over this.
TRUNCATING_WORK = 2e8
#: The first lags of a bank are these times as fast as a typical state, and each further one so much faster.
SPEEDS, SPREAD = (3.0, 10.0, 0.5), 2.0


@dataclass(frozen=True, eq=False)
class FixedOrder(AffineForm):
    """Each entry of a station's stack has a parameter. Tied stations share theirs."""

    has_free_states = True

    def parameters(self, stack: Array) -> Array:
        """Return the parameters of a stack. Of tied entries, the first counts."""
        rows, columns, owners, _ = (each[::-1] for each in self.entries)
        found = np.zeros(self.size)
        found[owners] = stack[rows, columns]
        return found

    def plain_starts(self) -> Iterator[Array]:
        """Yield banks of lags that drive nothing yet."""
        plant, (m, p) = self.task.plant.shifted(self.task.discrete), self.mask.shape
        scale, (rows, columns, owners, _) = rough_scale(plant, balance(plant.map(abs))), self.entries
        read = row_norms(plant.C2 * scale.states)
        # The states of a station follow its measurements in turn, and each round is faster than the last.
        followed, rounds = np.zeros((2, self.order), int)
        for _, reads, states in self.stations:
            rounds[states], turn = np.divmod(np.arange(len(states)), len(reads))
            followed[states] = reads[turn]
        lagging = rows >= m
        state, columns = rows[lagging] - m, columns[lagging]
        pulled = (columns == followed[state]) / np.where(read > 0, read, 1)[followed[state]]
        for speed in SPEEDS if self.order else [1.0]:
            rates = speed * np.median(scale.rates) * SPREAD**rounds
            rates = -np.expm1(-rates) if self.task.discrete else rates
            start = np.zeros(self.size)
            start[owners[lagging]] = rates[state] * (pulled - (columns == p + state))
            yield start

    def starts(self, reference: Reference) -> Iterator[Array]:
        """Yield the LQG controller cut down: by its Gramians inside the loop, and by each station's own."""
        if (K := reference.regulator.gain) is None:
            yield from self.plain_starts()
            return
        stack, gramians = _lqg(reference, K, bool(self.task.direct.all()))
        if gramians is not None:
            yield self._cut_down(stack, reference, SMALL**2, gramians)
        if gramians is None or len(self.stations) * reference.plant.order**3 <= TRUNCATING_WORK:
            yield self._cut_down(stack, reference, SMALL**2)

    def random_starts(self, reference: Reference, count: int) -> list[Array]:
        """Return stations with stable poles, spread evenly in their logarithm over the plant's."""
        rng = np.random.default_rng(0)
        sizes = (SMALL * 10.0 ** (index % 2) for index in range(count))
        return [self.parameters(self._random_stack(reference, size, rng)) for size in sizes]

    def nearest(self, stack: Array, reference: Reference) -> Array:
        """Return stations that follow another controller. Any states that are left over drive nothing."""
        return self._cut_down(stack, reference, 0.0)

    def _cut_down(
        self, stack: Array, reference: Reference, size: float, gramians: tuple[Array, Array] | None = None
    ) -> Array:
        """Give each station its part of a controller with any number of states.

        The part is truncated by `gramians`, or without those by its own. States that are left over are
        random, and drive the controls with this `size`.
        """
        K, (m, p) = self._random_stack(reference, size, np.random.default_rng(1)), self.mask.shape
        K, A, (u, y) = self.stack(self.parameters(K)), stack[m:, p:], reference.sizes
        shared = gramians and balancing(*gramians, max(len(each.states) for each in self.stations))
        equations = stabilized(A, self.task.discrete) if len(A) and not shared else None
        for controls, reads, own in self.stations:
            K[np.ix_(controls, reads)] = stack[np.ix_(controls, reads)]
            if not len(own) or not len(A):
                continue
            B, C = stack[m:, reads], stack[controls, p:]
            reference.remaining()
            into, back = shared or truncation(equations, B * y[reads], C / u[controls, None], len(own))
            into, back = into[: len(own)], back[:, : len(own)]
            states = own[: len(into)]
            K[m + states], K[:, p + states] = 0, 0
            K[np.ix_(m + states, p + states)], K[np.ix_(m + states, reads)] = into @ A @ back, into @ B
            K[np.ix_(controls, p + states)] = C @ back
        return self.parameters(K)

    def _random_stack(self, reference: Reference, size: float, rng: np.random.Generator) -> Array:
        (m, p), k, (u, y) = self.mask.shape, self.order, reference.sizes
        low, high = np.log(reference.band)
        rates = np.exp(rng.uniform(low, high, k))
        rates = -np.expm1(-rates) if self.task.discrete else rates
        K = scaled(rng.normal(size=self.shape), np.r_[size * u, rates], np.r_[1 / y, np.ones(k)])
        K[:m, :p], K[m:, p:] = 0, -np.diag(rates)
        return K


def station_orders(dynamics: Order, stations: Sequence[Station]) -> list[int]:
    """Return the number of states of each station."""
    if isinstance(dynamics.k, int):
        return [dynamics.k] * len(stations)
    if len(dynamics.k) != len(stations):
        raise ControlDimension(
            f"k of Order has {len(dynamics.k)} entries, but the structure has "
            f"{counted(len(stations), 'station')}, each a set of controls that read the same signals; give "
            "one number for all, or one for each"
        )
    return list(dynamics.k)


def fixed_order_form(task: Task, mask: Array, stations: list[Station], orders: list[int]) -> FixedOrder:
    """Return the form of free stations, or refuse it."""
    (m, p), parts, first, count = mask.shape, [], 0, 0
    twins, owners = dict[tuple[object, ...], Array](), dict[int, object]()
    for index, (station, k) in enumerate(zip(stations, orders, strict=True)):
        stations[index] = station = station._replace(states=first + np.arange(k))
        rows, columns = np.r_[station.controls, m + station.states], np.r_[station.reads, p + station.states]
        free = np.ones((len(rows), len(columns)), bool)
        if k:
            free[: len(station.controls), : len(station.reads)] = task.direct[station.reads]
        else:
            task.require_direct(mask * np.isin(np.arange(m), station.controls)[:, None], "dynamics=Order(0)")
        ties = tie_labels(task, station.controls[:, None], station.reads)
        key = (ties.shape, ties.tobytes(), k, free.tobytes()) if ties.any() else (index,)
        whole = ties.all() and len(np.unique(ties)) == ties.size
        if ties.any() and not (whole and all(owners.setdefault(label, key) == key for label in ties.flat)):
            raise ValueError(
                "with dynamics=Order, the ties of structure must tie whole stations of one order and one "
                "kind of sensors, entry by entry, as Structure.blocks(..., shared=True) does; PI and PID "
                "take any ties"
            )
        i, j = np.nonzero(free)
        if key not in twins:
            twins[key], count = count + np.arange(len(i)), count + len(i)
        parts.append(Entries.of(rows[i], columns[j], twins[key], 1.0))
        first += k
    names = tuple(
        f"{task.labels.controls[each.controls[0]]}_state{k + 1}"
        for each in stations
        for k in range(len(each.states))
    )
    architecture = Architecture("Order", tuple(stations), names, {}, {})
    return FixedOrder(task, mask, sparse.csr_array((0, first)), architecture, Entries.joined(parts))


def _lqg(reference: Reference, K: Array, is_direct: bool) -> tuple[Array, tuple[Array, Array] | None]:
    """Return the LQG controller's stack, and the Gramians of its states inside the closed loop."""
    A, B1, B2, C1, D11, D12, C2, D21, D22 = reference.plant
    discrete, scale = reference.discrete, reference.regulator.scale
    t, y = scale.states, reference.sizes[1]
    A, B1, B2, C1, K = scaled(A, 1 / t, t), scaled(B1, 1 / t), scaled(B2, 1 / t), C1 * t, K * t
    C2, D21, n = scaled(C2, 1 / y, t), scaled(D21, 1 / y), len(t)
    sensors, padding = D21 @ D21.T, REGULARIZATION * np.diag(scale.pad / t**2)
    if np.linalg.matrix_rank(sensors) < len(sensors):
        sensors = sensors + SENSOR_NOISE**2 / np.median(scale.rates) * np.eye(len(sensors))
    F, error = regulator(A.T, C2.T, B1 @ B1.T + padding, sensors, B1 @ D21.T, discrete)
    direct = np.zeros(D22.T.shape)
    if discrete and is_direct:
        # The present measurement tells of the state's error, and of the noise that is about to act.
        P = Lyapunov(A - B2 @ K, 1.0).cost_to_go((C1 - D12 @ K).T @ (C1 - D12 @ K))
        on_noise = np.linalg.lstsq(D12.T @ D12 + B2.T @ P @ B2, B2.T @ P @ B1 + D12.T @ D11)[0]
        direct = -(K @ error @ C2.T + on_noise @ D21.T) @ np.linalg.inv(C2 @ error @ C2.T + sensors)
    into, out = F.T + B2 @ direct, -K - direct @ C2
    own = A - F.T @ C2 + B2 @ out
    # That controller reads y - D22 u.
    whole = join([[direct, out], [into, own]])
    whole[:, : len(y)] /= y
    around = whole[:, : len(y)] @ D22
    whole -= around @ np.linalg.solve(np.eye(len(K)) + around[: len(K)], whole[: len(K)])
    loop = Lyapunov(join([[A + B2 @ direct @ C2, B2 @ out], [into @ C2, own]]), discrete)
    if not loop.stable:
        return whole, None
    B, C = np.vstack([B1 + B2 @ direct @ D21, into @ D21]), np.hstack([C1 + D12 @ direct @ C2, D12 @ out])
    return whole, (loop.covariance(B @ B.T)[n:, n:], loop.cost_to_go(C.T @ C)[n:, n:])
