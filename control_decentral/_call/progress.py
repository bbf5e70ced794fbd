"""One progress bar for a whole call. Whatever becomes of stderr, the work goes on."""

import sys
from contextlib import suppress
from time import perf_counter
from typing import Any

import numpy as np
from tqdm import tqdm

#: Seconds of work after which the bar appears unasked.
DELAY = 1.5
#: What a stream raises if it is missing, closed, or a pipe that nobody reads.
STREAM_ERRORS = AttributeError, ValueError, OSError


class Progress:
    """Shows the present stage and its count. `shown` is the user's `progress` argument."""

    def __init__(self, shown: bool | None) -> None:
        if not (shown is None or isinstance(shown, bool | np.bool_)):
            raise TypeError(f"progress must be True, False or None, not {shown!r}")
        wanted = _watched() if shown is None else shown
        self._started = perf_counter()
        self._appears = self._started + (0 if shown else DELAY) if wanted else np.inf
        self._bar: _Bar | None = None
        self._stage = ""

    def show(self, stage: str, done: int, total: int | None = None) -> None:
        """Note that `done` steps of a stage are over."""
        if perf_counter() < self._appears:
            return
        if self._bar is None:
            self._bar = _Bar(self._started, stage, done, total)
        elif stage != self._stage or done < self._bar.n or total != self._bar.total:
            self._bar.begin(stage, done, total)
        self._stage = stage
        self._bar.update(done - self._bar.n)

    def close(self) -> None:
        """Remove the bar."""
        if self._bar is not None:
            self._bar.close()


class _Bar(tqdm):
    """Its clock is that of the whole call. Its rate, and so the time left, is that of the present stage."""

    def __init__(self, started: float, stage: str, done: int, total: int | None) -> None:
        self._call_started, self._stage_start = started, (perf_counter(), done)
        options = {"file": _Stderr(), "leave": False, "miniters": 0, "dynamic_ncols": True}
        super().__init__(desc=stage, total=total, initial=done, **options)

    def begin(self, stage: str, done: int, total: int | None) -> None:
        """Turn to another stage."""
        self._stage_start = perf_counter(), done
        self.set_description_str(stage, refresh=False)
        self.total, self.n, self.last_print_n = total, done, done

    @property
    def format_dict(self) -> dict[str, Any]:
        now, (since, first) = perf_counter(), self._stage_start
        rate = (self.n - first) / (now - since) if now > since else 0.0
        return {**super().format_dict, "elapsed": now - self._call_started, "rate": rate}


class _Stderr:
    """Standard error, except that writing to it never fails."""

    def __init__(self) -> None:
        self._stream = sys.stderr

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> None:
        with suppress(*STREAM_ERRORS):
            self._stream.write(text)

    def flush(self) -> None:
        with suppress(*STREAM_ERRORS):
            self._stream.flush()


def _watched() -> bool:
    """Whether there is a terminal or a notebook."""
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except STREAM_ERRORS:
        return False
