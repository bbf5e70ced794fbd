"""The memory and the time that one solve may spend on its linear algebra."""

from time import perf_counter

from .._base.memory import require_memory
from ._settings import Settings


class DeadlineError(Exception):
    """The time limit passed in the middle of an iteration."""


class Budget:
    """Adds up the numbers that will be held, before they are. `what` names the problem in a refusal."""

    def __init__(self, settings: Settings, deadline: float, what: str) -> None:
        self._settings, self._deadline, self._what = settings, deadline, what
        self._taken = 0.0

    def require(self, floats: float) -> None:
        """Raise `TooLargeError` unless there is room for this many more numbers."""
        require_memory(self._taken + floats, self._settings.memory_limit, self._what, at_least=True)

    def take(self, floats: float) -> None:
        """Require room for this many numbers, and count them as held from now on."""
        self.require(floats)
        self._taken += floats

    def check_time(self) -> None:
        """Raise `DeadlineError` if the time is up."""
        if perf_counter() >= self._deadline:
            raise DeadlineError
