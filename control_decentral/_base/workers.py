"""Runs the chunks of a pass here, on a `concurrent.futures` executor, or on a Dask cluster.

Each chunk gives one result or the pass gives none: a chunk that is lost elsewhere is run again here.
"""

import logging
import os
import pickle
import uuid
from collections import deque
from collections.abc import Callable, Generator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any

from .._check.corners import CornerPass
from .arrays import Array

logger = logging.getLogger(__name__)

#: Seconds between two looks at the clock while a chunk is awaited.
PATIENCE = 0.2

#: In a worker process: the pass that it was last sent, under its token.
_held: dict[str, CornerPass] = {}


def checked_executor(executor: Any) -> Any:
    """Return the `executor` argument, or refuse it."""
    if executor is not None and (
        isinstance(executor, type) or not callable(getattr(executor, "submit", None))
    ):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}; "
            "pass an instance, such as ProcessPoolExecutor() or Client()"
        )
    return executor


def results(work: CornerPass, executor: Any, waiting: Callable[[], None]) -> Generator[Array, None, None]:
    """Yield each chunk's result, in order. `waiting` is called now and then, and may raise to give up."""
    if executor is None:
        yield from map(work, work.chunks)
        return
    sender, chunks = _Sender(work, executor), iter(work.chunks)
    pending: deque[tuple[int, Any]] = deque()
    try:
        # The first chunk of each worker brings the pass along. Asking for it would serialize the workers.
        for index, start in enumerate(islice(chunks, sender.window)):
            pending.append((start, sender.submit(start, with_work=2 * index < sender.window)))
        while pending:
            start, future = pending[0]
            result = _await(future, waiting)
            if isinstance(result, str):
                result = _await(sender.submit(start, with_work=True), waiting)
            pending.popleft()
            if (following := next(chunks, None)) is not None:
                pending.append((following, sender.submit(following)))
            yield work(start) if result is None or isinstance(result, str) else result
    finally:
        for _, future in pending:
            if future is not None:
                future.cancel()


class _Sender:
    """Ships the pass once to each worker, and after that only the chunks' indices."""

    def __init__(self, work: CornerPass, executor: Any) -> None:
        self._work, self._executor = work, executor
        self._token, self._shipped = uuid.uuid4().hex, None
        self._dask = hasattr(executor, "scheduler_info")
        #: The chunks in flight.
        self.window = 256 if self._dask else 2 * getattr(executor, "_max_workers", os.cpu_count() or 1)

    def submit(self, start: int, with_work: bool = False) -> Any:
        """Return a future, or None if the executor takes no more work."""
        submit = self._executor.submit
        try:
            if isinstance(self._executor, ThreadPoolExecutor):
                return submit(self._work, start)
            if self._dask:
                # As a task's result, not scattered: Dask can then rebuild it when a worker dies.
                self._shipped = self._shipped or submit(pickle.loads, pickle.dumps(self._work), pure=False)
                return submit(_run, self._shipped, start, pure=False)
            return submit(_run_held, self._token, self._work if with_work else None, start)
        except Exception as error:
            logger.warning("the executor refused a chunk, which is checked here instead: %r", error)
            return None


def _await(future: Any, waiting: Callable[[], None]) -> Any:
    """Return a future's result, or None if it was lost."""
    while future is not None:
        waiting()
        try:
            return future.result(timeout=PATIENCE)
        except Exception as error:
            if not isinstance(error, TimeoutError) or (future.done() and _failed(future)):
                logger.warning("a chunk was lost, and is checked here instead: %r", error)
                return None
    return None


def _failed(future: Any) -> bool:
    return bool(future.cancelled() or future.exception() is not None)


def _run(work: CornerPass, start: int) -> Array:
    return work(start)


def _run_held(token: str, work: CornerPass | None, start: int) -> Array | str:
    """Run a chunk in a worker process, or hand the token back to ask for the pass."""
    if work is not None:
        _held.clear()
        _held[token] = work
    work = work or _held.get(token)
    return token if work is None else work(start)
