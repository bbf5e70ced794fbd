"""Runs one function on many items: here, on a `concurrent.futures` executor, or on a Dask cluster.

Each item gives its own result or the run raises: an item that is lost elsewhere is done again here.
"""

import logging
import os
import pickle
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple, TypeVar

from .numerics import quiet

logger = logging.getLogger(__name__)

Item = TypeVar("Item")
Result = TypeVar("Result")

#: Seconds between two looks at the clock while a result is awaited.
PATIENCE = 0.2
#: Seconds after which a Dask scheduler that does not answer counts as gone.
SCHEDULER_PATIENCE = 5.0
#: Items in flight on a Dask cluster.
DASK_WINDOW = 256

#: In a worker process: the function that it was last sent, under its token.
_held: dict[str, Callable[[Any], Any]] = {}


class _Done(NamedTuple):
    """A worker's result. Nothing else that a future gives counts as one."""

    value: Any


def checked_executor(executor: Any) -> Any:
    """Return the `executor` argument, or refuse it."""
    if executor is not None and (
        isinstance(executor, type) or not callable(getattr(executor, "submit", None))
    ):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}; "
            "pass an instance, such as ProcessPoolExecutor() or Client()"
        )
    if (client := _dask_client(executor)) is None:
        return executor
    # The public flag is set only inside the client's own event loop.
    if client.asynchronous or getattr(client, "_asynchronous", False):
        raise TypeError(
            "executor is an asynchronous Dask Client, whose event loop this call would block; "
            "pass a Client made without asynchronous=True"
        )
    if client.status in ("closing", "closed"):
        raise ValueError("executor is a Dask Client that has been closed; pass an open one, or None")
    return executor


def _dask_client(executor: Any) -> Any:
    """Return the Dask client that the executor is, or that it wraps; None if there is none."""
    client = getattr(executor, "_client", executor)
    return client if hasattr(client, "scheduler_info") else None


def results(
    work: Callable[[Item], Result], items: Iterable[Item], executor: Any, waiting: Callable[[], object]
) -> Generator[Result, None, None]:
    """Yield `work(item)` for each item, in order. `waiting` is called now and then, and may raise to give up.

    `work` goes to each worker once, so it should hold the large data. Closing the generator cancels the rest.
    """
    if executor is None:
        for item in items:
            waiting()
            yield work(item)
        return
    sender, items = _Sender(work, executor), iter(items)
    pending: deque[tuple[Item, Any]] = deque()
    try:
        # The first item of each worker brings the function along. Asking for it would serialize the workers.
        for index, item in enumerate(islice(items, sender.window)):
            pending.append((item, sender.submit(item, with_work=2 * index < sender.window)))
        while pending:
            item, future = pending[0]
            answer = sender.answer(future, waiting)
            if isinstance(answer, str):
                pending[0] = item, sender.submit(item, with_work=True)
                answer = sender.answer(pending[0][1], waiting)
            pending.popleft()
            pending.extend((following, sender.submit(following)) for following in islice(items, 1))
            yield answer.value if isinstance(answer, _Done) else work(item)
    finally:
        for _, future in pending:
            # A Dask client that has closed raises here, and has nothing left to cancel.
            with suppress(Exception):
                future.cancel()


class _Sender:
    """Ships the function once to each worker, and after that only items."""

    def __init__(self, work: Callable[[Any], Any], executor: Any) -> None:
        self._work, self._executor = work, executor
        self._token, self._shipped = uuid.uuid4().hex, None
        self._client, self._gone = _dask_client(executor), False
        workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
        #: The items in flight.
        self.window = DASK_WINDOW if executor is self._client else 2 * workers

    def submit(self, item: Any, with_work: bool = False) -> Any:
        """Return a future, or None if the executor takes no more work."""
        if self._gone:
            return None
        submit = self._executor.submit
        try:
            if isinstance(self._executor, ThreadPoolExecutor):
                return submit(_run, self._work, item)
            if self._executor is self._client:
                # As a task's result, not scattered: Dask can then rebuild it when a worker dies.
                self._shipped = self._shipped or submit(pickle.loads, pickle.dumps(self._work), pure=False)
                return submit(_run_pickled, self._shipped, pickle.dumps(item), pure=False)
            return submit(_run_held, self._token, self._work if with_work else None, item)
        except Exception as error:
            logger.warning("the executor refused some work, which is done here instead: %r", error)
            return None

    def answer(self, future: Any, waiting: Callable[[], object]) -> Any:
        """Return a future's answer, or None if it was lost or nobody is there to work on it."""
        waiting()
        while future is not None and not self._gone:
            try:
                return future.result(timeout=PATIENCE)
            except Exception as error:
                if not isinstance(error, TimeoutError) or _failed(future) or not self._has_workers():
                    logger.warning("some work was lost, and is done here instead: %r", error)
                    return None
            waiting()
        return None

    def _has_workers(self) -> bool:
        """Whether waiting can help. Dask waits for ever on a cluster that has no workers."""
        if self._client is None:
            return True
        try:
            return bool(self._client.nthreads(callback_timeout=SCHEDULER_PATIENCE))
        except Exception:
            self._gone = True
            return False


def _failed(future: Any) -> bool:
    return bool(future.done() and (future.cancelled() or future.exception() is not None))


def _run(work: Callable[[Any], Any], item: Any) -> _Done:
    with quiet():
        return _Done(work(item))


def _run_pickled(work: Callable[[Any], Any], item: bytes) -> _Done:
    """Run an item that was hidden from Dask, which would read a tuple as a task or a key."""
    return _run(work, pickle.loads(item))


def _run_held(token: str, work: Callable[[Any], Any] | None, item: Any) -> _Done | str:
    """Run an item in a worker process, or hand the token back to ask for the function."""
    if work is not None:
        _held.clear()
        _held[token] = work
    work = _held.get(token, work)
    return token if work is None else _run(work, item)
