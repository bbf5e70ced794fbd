"""The steps of a design, from a checked task to a certificate or an error that says why."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from .._call.run import OutOfTimeError, Run
from .._check.certificate import Certificate, joined
from .._lmi.balance import balance
from .._model.condition import Condition
from .._model.task import Task
from .._prove.prover import Prover
from ..conic import Solution, Status
from ..conic._settings import TooLargeError
from .convex import ConvexDesign, Outcome
from .diagnosis import convex_failure, obstacle, search_failure
from .refinement import Refinement


class Design(NamedTuple):
    """The certificate, which holds the gain, and the solution of the convex design if a solver ran."""

    certificate: Certificate
    solution: Solution | None


def is_dependent(lyapunov: Any) -> bool:
    """Check the `lyapunov` argument."""
    if not isinstance(lyapunov, str) or lyapunov not in ("common", "parameter-dependent"):
        raise ValueError(f'lyapunov must be "common" or "parameter-dependent", but is {lyapunov!r}')
    return lyapunov != "common"


def require_state_feedback(task: Task) -> None:
    """Refuse measurements that the convex design cannot use."""
    if task.state_mask is None:
        raise ValueError(
            f"With nmeas={task.mask.shape[1]}, some measurements mix several states, and the convex design "
            "can use only those that pick out one each; call decentralized_h2 with refine=True for general "
            "static output feedback"
        )


def convex_design(task: Task, requirements: Sequence[Condition], dependent: bool, run: Run) -> Design:
    """Return the optimum of the convex design."""
    require_state_feedback(task)
    design = ConvexDesign(task, run)
    outcome = design.solve(requirements)
    if (certificate := outcome.certificate) is None:
        raise convex_failure(design, outcome, run)
    if dependent:
        with suppress(OutOfTimeError):
            prover = Prover(task, run, design.units, dependent)
            tighter = prover.cost(certificate._gain, certificate._proofs)
            if tighter and tighter.cost_bound < certificate.cost_bound:
                certificate = joined(tighter, [certificate])
    return Design(certificate, outcome.solution)


def refined_design(
    task: Task, requirements: Sequence[Condition], dependent: bool, run: Run
) -> tuple[Design, Refinement]:
    """Return the best certified gain that refinement finds, and the search, which can go on from there."""
    units = balance(task.plant, task.plants)
    refinement, outcome = Refinement(task, requirements, dependent, run, units), Outcome(None, None)
    if task.state_mask is not None:
        with suppress(TooLargeError):
            design = ConvexDesign(task, run, units)
            outcome = design.solve(requirements)
            if outcome.certificate and design.is_exact and _is_final(task, outcome, dependent):
                return Design(outcome.certificate, outcome.solution), refinement
    convex, solution = outcome.certificate, outcome.solution
    if convex is None and not outcome.shared and (error := obstacle(task, units, run, solution)):
        raise error
    if (certificate := refinement.from_scratch(convex)) is None:
        run.remaining()
        raise search_failure(refinement.stabilized, refinement.unmet, solution)
    return Design(certificate, solution if convex else None), refinement


def _is_final(task: Task, outcome: Outcome, dependent: bool) -> bool:
    """Whether the outcome of an exact convex design leaves refinement nothing to gain."""
    if outcome.solution is None:
        return True
    # For a lone plant, refinement is cheap, and takes off the solver's padding and tolerance.
    return (
        outcome.solution.status is Status.SOLVED
        and task.plants.count > 1
        and not (dependent or outcome.shared)
    )
