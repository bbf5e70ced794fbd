"""The exceptions of a design that fails."""

from ..conic import Solution


class SynthesisError(RuntimeError):
    """No certified controller was found. The message says why, and what to try.

    Parameters
    ----------
    message : str
        The cause and the remedy.
    solution : conic.Solution, optional
        The solver's last result, kept as the attribute `solution`. It is None if no solver ran.
    """

    def __init__(self, message: str, solution: Solution | None = None) -> None:
        super().__init__(message)
        self.solution = solution


class InfeasibleError(SynthesisError):
    """No controller could be certified. The message says whether one might still exist."""


class ConvergenceError(SynthesisError):
    """The solver ran out of iterations, time or accuracy before it had a certified controller."""


class MissingWeightError(ConvergenceError, ValueError):
    """The gain grew without bound, because some control has no weight."""
