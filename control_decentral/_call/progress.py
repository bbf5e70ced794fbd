"""One progress bar for a whole call."""

import sys
from time import perf_counter
from typing import Any

import numpy as np

#: Seconds of work after which the bar appears unasked.
DELAY = 1.5


class Progress:
    """Shows the present stage and its count. `shown` is the user's `progress` argument."""

    def __init__(self, shown: bool | None) -> None:
        if not (shown is None or isinstance(shown, bool | np.bool_)):
            raise TypeError(f"progress must be True, False or None, not {shown!r}")
        wanted = _watched() if shown is None else shown
        self._appears = perf_counter() + (0 if shown else DELAY) if wanted else np.inf
        self._bar: Any = None
        self._stage = ""

    def show(self, stage: str, done: int, total: int | None = None) -> None:
        """Note that `done` steps of a stage are over."""
        if perf_counter() < self._appears:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc=stage, total=total, leave=False, miniters=0)
        elif stage != self._stage or done < self._bar.n:
            self._bar.set_description(stage, refresh=False)
            self._bar.total, self._bar.n, self._bar.last_print_n = total, 0, 0
        self._stage = stage
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.close()


def _watched() -> bool:
    """Whether there is a terminal or a notebook."""
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())
