"""Step and impulse responses of closed loops with one input: exact if they are small, stepped if sparse."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import splu

from ..._base.arrays import Array, row_norms, to_dense
from ..._loop.feedback import Loop

#: A response has this many time steps, or up to the second number where it oscillates.
STEPS, MOST_STEPS = 400, 3000
#: A signal has settled once it stays within this share of its largest excursion. The search for that time
#: starts at this many time constants of the slowest mode, and ends at this many radians of its oscillation.
SETTLED, TIME_CONSTANTS, RADIANS = 0.01, 10, 175
#: A duration grows by this factor while the signals move for more than this share of it, in this many trials.
GROWTH, MOVING, TRIALS = 3, 0.6, 15
#: Past this many states, a sparse loop stays sparse.
DENSE_STATES = 400
#: A sparse loop starts with this many steps, which are halved until the response changes by less than this
#: share of its peak. In discrete time it is followed for at most this many samples.
COARSE_STEPS, ACCURACY, MOST_SAMPLES = 100, 2e-3, 50_000

#: The Pade approximant of exp(z) of degrees (2, 3), which damps what is too fast to show.
_NUMERATOR, _DENOMINATOR = [1 / 20, 2 / 5, 1], [-1 / 60, 3 / 20, -3 / 5, 1]


class TimeResponse(NamedTuple):
    """The `outputs` are shaped (times, loops, signals)."""

    times: Array
    outputs: Array


def simulation(loops: Sequence[Loop], dt: float, step: bool) -> "Dense | Sparse":
    """Prepare the responses to a unit step, or to an impulse of unit area. `dt` is 0 in continuous time."""
    large = all(sparse.issparse(each.X) for each in loops) and loops[0].X.shape[0] > DENSE_STATES
    return Sparse(loops, dt, step) if large else Dense([each.map(to_dense) for each in loops], dt, step)


class Dense:
    """Exact responses. The input is one more state, so that both kinds are free motions."""

    def __init__(self, loops: Sequence[Loop], dt: float, step: bool) -> None:
        count, n = len(loops), max(len(each.X) for each in loops)
        self._dt, self._A = dt, np.zeros((count, n + 1, n + 1))
        self._C, self._start = np.zeros((count, len(loops[0].C), n + 1)), np.zeros((count, n + 1, 1))
        for k, (X, B, C, D) in enumerate(loops):
            own = slice(len(X))
            self._A[k, own, own], self._A[k, own, n:] = X + bool(dt) * np.eye(len(X)), B
            self._C[k, :, own], self._C[k, :, n:] = C, D
        self._A[:, n, n] = bool(dt) and step
        if step or dt:
            self._start[:, n] = 1 if step else 1 / dt
        else:
            self._start[:, :n] = self._A[:, :n, n:]
        poles = np.concatenate([np.linalg.eigvals(each.X) for each in loops]).astype(complex)
        self._poles = np.log(np.where(abs(poles + 1) < 1e-3, 1e-3, poles + 1)) / dt if dt else poles

    def response(self, duration: float) -> TimeResponse:
        """Return the response at enough times to draw it."""
        steps = int(np.clip(3 * duration * abs(self._poles.imag).max(), STEPS, MOST_STEPS))
        return self.outline(duration, MOST_STEPS if self._dt else steps)

    def outline(self, duration: float, steps: int = STEPS) -> TimeResponse:
        """Return the response at a few times."""
        if self._dt:
            stride, times = _sample_times(duration, self._dt, steps)
            transition = np.linalg.matrix_power(self._A, stride)
        else:
            transition, times = expm(self._A * duration / steps), np.linspace(0, duration, steps + 1)
        # Entries this small change nothing, and their products are subnormal numbers, which are slow.
        transition[abs(transition) < 1e-150] = 0
        x, outputs = self._start, []
        for _ in times:
            outputs.append((self._C @ x)[..., 0])
            x = transition @ x
        return TimeResponse(times, np.array(outputs))

    def settling_time(self) -> float:
        """Return when the signals of all the loops have settled."""
        poles, least = self._poles, 10 * self._dt
        slowest = poles[np.argmax(poles.real)]
        longest = 1 / max(abs(slowest.imag) / RADIANS, 1e-13 * abs(poles).max())
        guess = TIME_CONSTANTS / max(-slowest.real, 1 / longest)
        return _settling_time(self.outline, guess, least, max(longest, least))


class Sparse:
    """Responses without a dense matrix: sample by sample, or by implicit steps in continuous time."""

    def __init__(self, loops: Sequence[Loop], dt: float, step: bool) -> None:
        self._loops, self._dt, self._step = loops, dt, step

    def response(self, duration: float) -> TimeResponse:
        """Return the response to within `ACCURACY`, or refuse the duration."""
        if self._dt:
            return self.outline(duration, MOST_STEPS)
        steps, coarse = COARSE_STEPS, self.outline(duration).outputs
        while (steps := 2 * steps) <= 2 * MOST_STEPS:
            fine = self.outline(duration, steps)
            if abs(fine.outputs[::2] - coarse).max() <= ACCURACY * abs(fine.outputs).max():
                return fine
            coarse = fine.outputs
        raise self._too_long(duration, f"{steps // 2:,} time steps")

    def outline(self, duration: float, steps: int = COARSE_STEPS) -> TimeResponse:
        """Return the response at a few times. In continuous time, what those cannot resolve is damped."""
        if not self._dt:
            times = np.linspace(0, duration, steps + 1)
            return TimeResponse(times, np.stack([self._stepped(each, times) for each in self._loops], axis=1))
        if duration / self._dt > MOST_SAMPLES + 1:
            raise self._too_long(duration, f"{MOST_SAMPLES:,} samples")
        stride, times = _sample_times(duration, self._dt, steps)
        outputs = [self._sampled(each, stride, len(times)) for each in self._loops]
        return TimeResponse(times, np.stack(outputs, axis=1))

    def settling_time(self) -> float:
        """Return when the signals of the first loop have settled."""
        first, dt = Sparse(self._loops[:1], self._dt, self._step), self._dt
        rate = float(row_norms(self._loops[0].X).mean()) / (dt or 1)
        return _settling_time(first.outline, COARSE_STEPS / rate, 10 * dt, dt * MOST_SAMPLES or np.inf)

    def _stepped(self, loop: Loop, times: Array) -> Array:
        X, b, C, d = loop.X, to_dense(loop.B)[:, 0], loop.C, to_dense(loop.D)[:, 0]
        h, identity = times[1], sparse.eye_array(len(b))
        # The approximant is the sum of residue / (z - pole): one real pole, and twice one of a complex pair.
        _, real, upper = sorted(np.roots(_DENOMINATOR), key=np.imag)
        fractions = []
        for pole, count in ((real.real, 1), (upper, 2)):
            residue = count * np.polyval(_NUMERATOR, pole) / np.polyval(np.polyder(_DENOMINATOR), pole)
            factors = splu(sparse.csc_array(h * X - pole * identity))
            fractions.append((residue, factors.solve, self._step * h * b / pole))
        x, outputs = 0 * b if self._step else b, []
        for _ in times:
            outputs.append(C @ x + self._step * d)
            x = np.add(*((residue * solve(x + forced)).real for residue, solve, forced in fractions))
            x[abs(x) < 1e-150] = 0
        return np.array(outputs)

    def _sampled(self, loop: Loop, stride: int, count: int) -> Array:
        X, b, C, d = loop.X, to_dense(loop.B)[:, 0], loop.C, to_dense(loop.D)[:, 0]
        x, outputs = np.zeros(len(b)), []
        for sample in range(stride * (count - 1) + 1):
            w = 1.0 if self._step else (sample == 0) / self._dt
            if sample % stride == 0:
                outputs.append(C @ x + d * w)
                x[abs(x) < 1e-150] = 0
            x += X @ x + b * w
        return np.array(outputs)

    def _too_long(self, duration: float, limit: str) -> ValueError:
        return ValueError(
            f"a duration of {duration:.4g} needs more than {limit}, which is the limit for a loop of "
            f"{self._loops[0].X.shape[0]:,} states; give a shorter duration"
        )


def _sample_times(duration: float, dt: float, steps: int) -> tuple[int, Array]:
    """Return the samples in one step, and the times."""
    samples = max(round(duration / dt), 1)
    stride = -(-samples // steps)
    return stride, dt * stride * np.arange(samples // stride + 1.0)


def _settling_time(
    outline: Callable[[float], TimeResponse], guess: float, least: float, longest: float
) -> float:
    """Lengthen a guess until the signals rest for a good part of it, or shorten it until they show."""
    duration, shortened = float(np.clip(guess, least, longest)), False
    for _ in range(TRIALS):
        times, outputs = outline(duration)
        if (last := _last_motion(outputs)) is None:
            break
        if last > MOVING * len(times) and duration < longest and not shortened:
            duration = min(GROWTH * duration, longest)
            continue
        duration, shortened = float(np.clip(1.25 * times[last + 1], least, longest)), True
        if last >= 10 or duration >= times[-1] / 2:
            break
    return duration


def _last_motion(outputs: Array) -> int | None:
    """Return the last time step at which some signal has not settled; None if none ever moves."""
    away = abs(outputs - outputs[-1]).max(axis=1)
    # A signal that is only rounding never settles.
    excursions = np.maximum(away.max(axis=0), 1e-9 * abs(outputs).max())
    moving = np.flatnonzero((away > SETTLED * excursions).any(axis=1))
    return int(moving[-1]) if len(moving) else None
