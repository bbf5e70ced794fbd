"""Where descents start: from the LQR or the LQG controller as the form can best follow it, and at random.

The draws are seeded, and in the sizes that the plant's signals have, so a call repeats in any units.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from .._base.arrays import Array, join, row_norms, scaled
from .._base.lyapunov import Lyapunov
from .._base.riccati import regulator
from .._lmi.balance import balance
from .._lmi.forcing import forced_regulator
from .._loop.channels import COST
from .._loop.condition import Condition
from .._loop.plant import LARGE, Plant
from .forms import Form
from .interconnection import Interconnection
from .metric import imitation
from .reduction import cut_down

#: The noise that each state gets beside the plant's own, as a share of what would double the cost.
REGULARIZATION = 1e-6
#: The noise of a sensor that has none, as a share of its signal's size, for the Kalman filter alone.
SENSOR_NOISE = 0.1
#: The size of a random station's controls, beside those of the LQR.
SMALL = 0.1
#: The first integral action is this much slower than the plant's slowest pole.
SLOW = 0.2
#: Each station is also cut down by Gramians of its own, unless their count times n^3 is over this.
TRUNCATING_WORK = 2e8


class Starts:
    """The starts of one form on one plant, which comes with A - I in discrete time.

    Their LQR acts hard enough to serve some `others` too, under the `conditions`, if it can.
    """

    def __init__(
        self,
        form: Form,
        plant: Plant,
        others: Sequence[Plant],
        conditions: Sequence[Condition],
        pause: Callable[[], object],
    ) -> None:
        self._pause = pause
        self._form, self._discrete, self._rng = form, form.task.discrete, np.random.default_rng(0)
        self._plant = plant = plant.in_form(False)
        alike = [plant, *(each.in_form(False) for each in others if each.order == plant.order)]
        plants = Plant(*map(np.array, zip(*alike[: 1 if plant.order >= LARGE else None], strict=True)))
        if form.terms:
            # The integrators and lags are fixed, so they count as states of the plant.
            plants = Interconnection(form, plants, COST).as_plants(form.stack(np.zeros(form.size)))
        self._whole = plant = plants.pick(0)
        units = balance(plant.map(abs))
        self._regulator, self._scale = forced_regulator(plant, plants, self._discrete, units, conditions)
        sizes = row_norms(plant.C2 * self._scale.states)
        self._read = np.where(sizes > 0, sizes, 1.0)

    @property
    def rate(self) -> float:
        """The size of the fastest pole under the LQR."""
        return self._band[1] / 2

    def informed(self) -> list[Array]:
        """Return the starts that come from the plant."""
        found: list[Array] = []
        with suppress(np.linalg.LinAlgError):
            found.extend(self._gains() if self._form.terms else self._stations())
        distinct = {np.float32(each).tobytes(): each for each in found if np.isfinite(each).all()}
        return list(distinct.values())

    def scattered(self, count: int) -> list[Array]:
        """Return random starts."""
        form = self._form
        if not form.terms:
            return [self._random_stations(SMALL * 10.0 ** (index % 2)) for index in range(count)]
        m = len(form.mask)
        draws = scaled(self._rng.normal(size=(count, m, form.shape[1])), self._scale.inputs, 1 / self._read)
        covariance = np.diag(self._read**2)
        return [imitation(form, draw @ covariance, covariance) for draw in draws]

    def like(self, stack: Array) -> Array:
        """Return stations that follow another controller, whose stack may have any number of states."""
        return cut_down(
            self._form,
            stack,
            self._random_stations(SMALL**2),
            (self._scale.inputs, self._read),
            None,
            self._pause,
        )

    def _gains(self) -> Iterator[Array]:
        """Yield the LQR as the form can best imitate it, the LQR cut down, and a cautious controller."""
        form, task, K = self._form, self._form.task, self._regulator
        if K is not None and (L := self._covariance) is not None:
            C2 = self._whole.C2
            yield imitation(form, -K @ L @ C2.T, C2 @ L @ C2.T)
            if not form.order and task.state_mask is not None:
                yield form.with_terms(kp=task.measured_gain(K))
        yield from self._cautious() if form.order else ()
        yield np.zeros(form.size)

    def _cautious(self) -> Iterator[Array]:
        """Yield slow integral action, with its signs from the steady gain, or from the gain at a low rate."""
        form, (A, _, B2, *_, C2, _, D22) = self._form, self._plant
        poles, integral = np.linalg.eigvals(A), np.zeros(form.mask.shape, bool)
        integral[form.terms["ki"].rows, form.terms["ki"].columns] = True
        slowest = max(abs(poles).min(), 1e-3 * np.median(abs(poles))) or float(np.median(self._scale.rates))
        point = max(2 * poles.real.max(), 0) + (abs(poles).min() < slowest or poles.real.max() >= 0) * slowest
        steady = C2 @ np.linalg.solve(point * np.eye(len(A)) - A, B2) + D22
        u, y = self._scale.inputs, self._read[: len(C2)]
        steady = scaled(steady, integral.any(axis=0) / y, u)
        for inverse in (steady.T, np.linalg.pinv(steady)):
            inverse = inverse * integral
            # Each integrated signal's own loop then has a gain of 1.
            inverse = scaled(inverse, u, 1 / y / np.maximum(abs((steady @ inverse).diagonal()), 1e-12))
            rate = SLOW * slowest / float(form.task.plants.dt or 1)
            yield form.with_terms(kp=(1 + 3 * bool(point)) * inverse / 2, ki=rate * inverse)

    def _stations(self) -> Iterator[Array]:
        """Yield the LQG controller cut down, and the best static imitation of the LQR with idle states."""
        form, K, sizes = self._form, self._regulator, (self._scale.inputs, self._read)
        if K is None:
            return
        if form.task.direct.any() and (L := self._covariance) is not None:
            C2, gain = self._plant.C2, np.zeros(form.mask.shape)
            for controls, reads, _ in form.stations:
                if len(reads := reads[form.task.direct[reads]]):
                    read = C2[reads] / self._read[reads, None]
                    fitted = np.linalg.lstsq(read @ L @ read.T, read @ L @ K[controls].T, rcond=1e-9)[0]
                    gain[np.ix_(controls, reads)] = -fitted.T / self._read[reads]
            yield self.like(gain)
        whole, gramians = self._lqg(K)
        is_dear = gramians is not None and len(form.stations) * self._plant.order**3 > TRUNCATING_WORK
        for chosen in [gramians] * (gramians is not None) + [None] * (not is_dear):
            yield cut_down(form, whole, self._random_stations(SMALL**2), sizes, chosen, self._pause)

    def _lqg(self, K: Array) -> tuple[Array, tuple[Array, Array] | None]:
        """Return the LQG controller's stack, and the Gramians of its states inside the closed loop."""
        (A, B1, B2, C1, D11, D12, C2, D21, D22), t, y = self._plant, self._scale.states, self._read
        A, B1, B2, C1, K = scaled(A, 1 / t, t), scaled(B1, 1 / t), scaled(B2, 1 / t), C1 * t, K * t
        C2, D21, n = scaled(C2, 1 / y, t), scaled(D21, 1 / y), len(t)
        sensors, care = D21 @ D21.T, REGULARIZATION * np.diag(self._scale.pad / t**2)
        if np.linalg.matrix_rank(sensors) < len(sensors):
            sensors = sensors + SENSOR_NOISE**2 / np.median(self._scale.rates) * np.eye(len(sensors))
        F, error = regulator(A.T, C2.T, B1 @ B1.T + care, sensors, B1 @ D21.T, self._discrete)
        direct = np.zeros(D22.T.shape)
        if self._discrete and self._form.task.direct.all():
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
        loop = Lyapunov(join([[A + B2 @ direct @ C2, B2 @ out], [into @ C2, own]]), self._discrete)
        if not loop.stable:
            return whole, None
        B, C = np.vstack([B1 + B2 @ direct @ D21, into @ D21]), np.hstack([C1 + D12 @ direct @ C2, D12 @ out])
        return whole, (loop.covariance(B @ B.T)[n:, n:], loop.cost_to_go(C.T @ C)[n:, n:])

    def _random_stations(self, size: float) -> Array:
        """Return stations with stable poles, spread evenly in their logarithm over the plant's."""
        form, (m, p), k = self._form, self._form.mask.shape, self._form.order
        rates = np.exp(self._rng.uniform(np.log(self._band[0]), np.log(self._band[1]), k))
        rates = -np.expm1(-rates) if self._discrete else rates
        K = scaled(
            self._rng.normal(size=form.shape),
            np.r_[size * self._scale.inputs, rates],
            np.r_[1 / self._read, np.ones(k)],
        )
        K[:m, :p], K[m:, p:] = 0, -np.diag(rates)
        return form.parameters(K)

    @cached_property
    def _band(self) -> tuple[float, float]:
        """The sizes of the slowest and the fastest pole, under the LQR if there is one."""
        A = self._whole.A if self._regulator is None else self._whole.A - self._whole.B2 @ self._regulator
        sizes = abs(np.linalg.eigvals(A))
        fastest = sizes.max() or float(np.median(self._scale.rates))
        return max(sizes.min(), 1e-6 * fastest) / 2, 2 * fastest

    @cached_property
    def _covariance(self) -> Array | None:
        """The states' covariance under the LQR."""
        assert self._regulator is not None
        plant, t = self._whole, self._scale.states
        loop, B = (
            Lyapunov(scaled(plant.A - plant.B2 @ self._regulator, 1 / t, t), self._discrete),
            scaled(plant.B1, 1 / t),
        )
        noise = self._form.padding(REGULARIZATION * self._scale.pad / t**2)
        return scaled(loop.covariance(B @ B.T + np.diag(noise)), t, t) if loop.stable else None
