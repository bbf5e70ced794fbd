"""What all the steps of one call share: the settings, the clock, the progress bar and the executor."""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter
from typing import Any

from .._base.budget import within
from .._base.memory import Limits, TooLargeError
from .._base.numerics import quiet
from .._base.workers import checked_executor
from .._check.checking import Checking, Rejection
from .._check.ledger import Ledger
from .._check.verify import AnyProof, Verified, verify
from .._loop.loops import LoopSet
from ..conic import ConicProblem, Residuals, Settings, Solution, Status, solve
from ..conic._settings import checked_settings
from .errors import ConvergenceError, SynthesisError
from .progress import Progress

logger = logging.getLogger(__name__)

#: A step that cannot be interrupted may pass the time limit by this share of it.
GRACE = 0.25
SHORT_OF_MEMORY = "The memory limit stopped a search for a proof, so a higher memory_limit may prove more."


class OutOfTimeError(ConvergenceError):
    """The time limit was reached."""


class Run:
    """One call of a public function."""

    def __init__(self, settings: Settings | None, progress: bool | None, executor: Any) -> None:
        self.settings, self.executor = checked_settings(settings), checked_executor(executor)
        self.progress = Progress(progress)
        self._started = perf_counter()
        self._deadline = self._started + (self.settings.time_limit or math.inf)
        self._stage: str | None = None
        self._counts: Counter[str] = Counter()
        self._last: Solution | None = None
        self.notes: list[str] = []

    @property
    def elapsed(self) -> float:
        """The seconds since the start."""
        return perf_counter() - self._started

    @property
    def expired(self) -> bool:
        """Whether the time limit has been reached."""
        return perf_counter() >= self._deadline

    def count(self, stage: str) -> None:
        """Show one more step of a stage whose length is not known."""
        self._counts[stage] += 1
        self.progress.show(stage, self._counts[stage])

    def remaining(self) -> float:
        """Return the seconds left, or raise if there are none."""
        if (left := self._deadline - perf_counter()) <= 0:
            raise self.out_of_time()
        return left

    def require_time(self, seconds: float) -> None:
        """Raise if a step that cannot be interrupted would end well past the limit."""
        if (
            self.settings.time_limit
            and perf_counter() + seconds > self._deadline + GRACE * self.settings.time_limit
        ):
            raise self.out_of_time()

    @property
    def limits(self) -> Limits:
        """The limits that reading the arguments is held to."""
        return Limits(self.settings.memory_limit, self.remaining)

    @contextmanager
    def keeping(self, share: float) -> Iterator[None]:
        """Bring the time limit forward, so that a share of the time that is left remains for what follows."""
        deadline = self._deadline
        self._deadline -= share * min(self.remaining(), 1e100)
        try:
            yield
        finally:
            self._deadline = deadline

    @contextmanager
    def showing(self, stage: str) -> Iterator[None]:
        """Show the solver's iterations under this name."""
        outer, self._stage = self._stage, stage
        try:
            yield
        finally:
            self._stage = outer

    def solve(self, problem: ConicProblem, settings: Settings, start: Solution | None = None) -> Solution:
        """Solve within the time that is left, or raise."""

        def show(residuals: Residuals) -> None:
            if self._stage:
                self.progress.show(self._stage, residuals.iteration)

        self._last = solve(problem, replace(settings, time_limit=self.remaining()), start, show)
        if self._last.status is Status.TIME_LIMIT:
            raise self.out_of_time()
        return self._last

    def verify(
        self, loops: LoopSet, proofs: Sequence[AnyProof], ledger: Ledger | None = None
    ) -> Verified | Rejection:
        """Run the exact check, on the executor if there is one."""
        # The first chunk is always done if it runs here, but the wait for another machine must end in time.
        executor = None if self.expired else self.executor

        def report(done: int, total: int) -> None:
            if done < total and (done or executor is not None):
                self.remaining()
                self.progress.show("checking the proof", done, total)

        return verify(loops, proofs, Checking(executor, report, ledger))

    def note(self, sentence: str) -> None:
        """Keep a sentence for the summary, on a route that ran or a limit that was reached."""
        if sentence and sentence not in self.notes:
            logger.info("%s", sentence)
            self.notes.append(sentence)

    def take_notes(self) -> tuple[str, ...]:
        """Return the notes so far, and start afresh."""
        notes, self.notes = tuple(self.notes), []
        return notes

    def out_of_time(self) -> OutOfTimeError:
        # A looser tolerance helps only if it is a solve that the limit has cut short.
        solving = self._last is not None and self._last.status is Status.TIME_LIMIT
        return OutOfTimeError(
            f"The time limit of {self.settings.time_limit:g} s was too short to certify anything. "
            f"Raise it with settings=Settings(time_limit=...){', or loosen tol' * solving}.",
            self._last,
        )


@contextmanager
def running(settings: Settings | None, progress: bool | None, executor: Any) -> Iterator[Run]:
    """Check these three arguments, and start the clock."""
    run = Run(settings, progress, executor)
    try:
        with quiet(), within(run.settings.memory_limit, run.require_time):
            yield run
    except SynthesisError as error:
        if SHORT_OF_MEMORY in run.notes:
            error.args = (f"{error} {SHORT_OF_MEMORY}", *error.args[1:])
        raise
    except MemoryError as error:
        raise TooLargeError(
            "The machine ran out of memory before the call reached its limit of "
            f"{1e-9 * run.settings.memory_limit:.3g} GB. Make the problem smaller, or say what is free with "
            "settings=Settings(memory_limit=...), in bytes."
        ) from error
    finally:
        run.progress.close()
