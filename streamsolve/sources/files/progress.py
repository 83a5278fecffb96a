"""Showing on standard error how far a table has been parsed. A quick one shows nothing."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any, TypeAlias

from streamsolve._text import printable

Report: TypeAlias = Callable[[str, float | None], None]
"""Takes a file's label and the share of it that is done, where that is known."""

_QUIET_SECONDS = 0.5
_SECONDS_PER_LINE = 5.0


def share_read(stream: IO[bytes]) -> float | None:
    """Of the file beneath any compression."""
    try:
        descriptor = stream.fileno()
        return os.lseek(descriptor, 0, os.SEEK_CUR) / max(os.fstat(descriptor).st_size, 1)
    except (OSError, AttributeError):
        return getattr(getattr(stream, "raw", None), "share_read", None)


@contextmanager
def parsing_display() -> Iterator[Report]:
    """A bar on a terminal, and plain lines in a log."""
    due, bar = time.monotonic() + _QUIET_SECONDS, None

    def report(label: str, share: float | None) -> None:
        nonlocal due, bar
        if time.monotonic() < due:
            return
        text = f"reading {printable(label)}"
        if sys.stderr.isatty():
            bar = bar or stack.enter_context(_bar())
            total = None if share is None else 1
            bar.update(bar.task_ids[0], description=text, completed=share or 0, total=total)
        else:
            print(text if share is None else f"{text}: {share:.0%}", file=sys.stderr, flush=True)
            due = time.monotonic() + _SECONDS_PER_LINE

    with ExitStack() as stack:
        yield report


def _bar() -> Any:
    from rich import console, progress

    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        console=console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task("", total=None)
    return bar
