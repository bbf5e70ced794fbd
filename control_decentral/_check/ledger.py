"""Remembers which cells have passed the check, so that a search's own test need not be made again."""

from collections.abc import Callable
from contextlib import closing, suppress
from typing import Any

import numpy as np

from .._base.workers import results
from .._loop.lft import Lft
from .cells import CellInequality
from .expansion import ExpandedCell, ExpansionInequality
from .integral.bound import Integrator


class Ledger:
    """Only the check itself makes an entry, which is a digest of all the numbers that it read."""

    def __init__(self) -> None:
        self._passed: set[bytes] = set()
        self._variances: dict[bytes, float] = {}
        self._integrators: dict[tuple[Any, ...], Integrator] = {}

    def integrator(self, lft: Lft) -> Integrator:
        """Return what bounds the integrals of an LFT, and remembers the bounds."""
        whole, errors = lft.balanced()
        shape = whole.shape, lft.loop.X.shape, lft.discrete, lft.blocks.parameters, lft.blocks.delays
        key = whole.tobytes(), errors.tobytes(), lft.blocks.owners.tobytes(), shape
        if key not in self._integrators:
            self._integrators[key] = Integrator(lft)
        return self._integrators[key]

    def expanded(
        self, cell: ExpansionInequality, executor: Any, report: Callable[[int, int], None]
    ) -> ExpandedCell:
        """Check an expansion."""
        outcome = cell.outcome(executor, report)
        if outcome.holds:
            self._variances[cell.digest()] = outcome.variance
        return outcome

    def variance(
        self, cell: ExpansionInequality, executor: Any, report: Callable[[int, int], None]
    ) -> float | None:
        """Return the variance that an expansion proves, after a check if it is new; None if it fails."""
        if (digest := cell.digest()) not in self._variances:
            with suppress(np.linalg.LinAlgError):
                self.expanded(cell, executor, report)
        return self._variances.get(digest)

    def first_failure(
        self, cell: CellInequality, executor: Any, report: Callable[[int, int], None]
    ) -> int | None:
        """Check a cell.

        Return a coefficient that fails, or -1 if the matrices do not fit; None if it passes.
        """
        if not cell.admissible:
            return -1
        # The coefficients in the middle of the list are far from the corners, and the likeliest to fail.
        chunks, done = cell.chunks, 0
        chunks = chunks[len(chunks) // 2 :] + chunks[: len(chunks) // 2]
        with closing(results(cell.holds, chunks, executor, lambda: report(done, len(chunks)))) as answers:
            for passed in answers:
                if passed is not True:
                    break
                done += 1
        if done < len(chunks):
            return chunks[done].start
        self._passed.add(cell.digest())
        return None

    def __contains__(self, cell: CellInequality) -> bool:
        return cell.digest() in self._passed
