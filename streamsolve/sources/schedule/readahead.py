"""Reading the next block on a thread while the stepper works on this one."""

import queue
import threading
import time
from collections.abc import Iterator
from typing import Generic, TypeVar

T = TypeVar("T")


class ReadAhead(Generic[T]):
    """An iterator that stays exactly one item ahead, so two buffers are enough for its source."""

    def __init__(self, items: Iterator[T], deadline: float | None = None) -> None:
        """Waiting past `deadline`, on the `time.monotonic` clock, raises `TimeoutError`."""
        self._items, self._deadline = items, deadline
        self._requests: queue.SimpleQueue[bool] = queue.SimpleQueue()
        self._results: queue.SimpleQueue[T | BaseException] = queue.SimpleQueue()
        # A daemon, because a feed that has gone silent must not keep the process alive.
        self._thread = threading.Thread(target=self._serve, name="streamsolve-read", daemon=True)
        self._thread.start()
        self._requests.put(True)

    def __iter__(self) -> "ReadAhead[T]":
        return self

    def __next__(self) -> T:
        wait = None if self._deadline is None else max(0.0, self._deadline - time.monotonic())
        try:
            result = self._results.get(timeout=wait)
        except queue.Empty:
            raise TimeoutError from None
        if isinstance(result, BaseException):
            raise result
        self._requests.put(True)
        return result

    def close(self, patience: float | None = None) -> None:
        """Wait for the read in progress, so that its file can be closed."""
        self._requests.put(False)
        self._thread.join(patience)

    def _serve(self) -> None:
        while self._requests.get():
            try:
                self._results.put(next(self._items))
            except BaseException as error:
                self._results.put(error)
                return
