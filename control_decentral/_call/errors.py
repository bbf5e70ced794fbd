"""The exceptions of a design that fails."""

from typing import Any

from control import StateSpace

from ..conic import Solution


class SynthesisError(RuntimeError):
    """No certified controller was found. The message says why, and what to try.

    Parameters
    ----------
    message : str
        The cause and the remedy.
    solution : conic.Solution, optional
        The solver's last result, kept as the attribute `solution`. It is None if no solver ran.

    Attributes
    ----------
    closest : control.StateSpace or None
        The best controller that the design met, in positive feedback. Nothing is proved of it.
    levels : dict
        For each requirement that has a level, the highest that was found with `closest`; 1 is the limit.
        It is empty if the time limit left no room to look.
    """

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution
        self.closest: StateSpace | None = None
        self.levels: dict[Any, float] = {}


class InfeasibleError(SynthesisError):
    """No controller could be certified. The message says whether one might still exist."""


class ConvergenceError(SynthesisError):
    """The solver ran out of iterations, time or accuracy before it had a certified controller."""


class MissingWeightError(ConvergenceError, ValueError):
    """The gain grew without bound, because some control has no weight."""
