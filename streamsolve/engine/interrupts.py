"""Ctrl-C and SIGTERM, turned into a clean stop between two blocks."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any, Self


class Interrupted(BaseException):
    """Not an `Exception`, so that a generator's own handlers let it through."""


class Interrupts:
    """Notes the first signal. A second one takes its usual course, for a user in a hurry."""

    def __init__(self) -> None:
        self.received: str | None = None
        self._waiting = False
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                # None is a handler set from C, which could not be put back.
                if signal.getsignal(number) is not None:
                    self._previous[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: object) -> None:
        self._restore()

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """In the body no state is changing, so a signal may break in with `Interrupted`."""
        self._waiting = True
        try:
            if self.received:
                raise Interrupted
            yield
        finally:
            self._waiting = False

    def _handle(self, number: int, _: FrameType | None) -> None:
        self.received = "Ctrl-C" if number == signal.SIGINT else "SIGTERM"
        self._restore()
        if self._waiting:
            raise Interrupted

    def _restore(self) -> None:
        while self._previous:
            signal.signal(*self._previous.popitem())
