"""Where a check runs, and how it says no."""

from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from .._base.arrays import Array
from .._base.workers import results
from .inequality import VertexInequality
from .ledger import Ledger


class Rejection(NamedTuple):
    """A proof that failed. For one matrix: its inequality, and some vertices at which that does not hold."""

    inequality: VertexInequality | None
    vertices: Array


REJECTED = Rejection(None, np.zeros(0, int))


class Checking(NamedTuple):
    """`report` is told how many steps of how many are done, and may raise to give up.

    A `ledger` saves repeats.
    """

    executor: Any = None
    report: Callable[[int, int], None] = lambda done, total: None
    ledger: Ledger | None = None

    def all_pass(self, test: Callable[[Any], bool], items: Sequence[Any]) -> bool:
        """Run a test that pickles on each item, until one fails."""
        done = 0
        with closing(results(test, items, self.executor, lambda: self.report(done, len(items)))) as answers:
            for passed in answers:
                if passed is not True:
                    break
                done += 1
        return done == len(items)


#: In this process, without a report.
HERE = Checking()
