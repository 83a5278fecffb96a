"""Showing progress on standard error: a bar on a terminal, plain lines in a log."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

import rich.console
import rich.progress

from streamsolve.engine.loop import Progress, Watcher

_SECONDS_PER_LINE = 5.0


@contextmanager
def progress_display() -> Iterator[Watcher]:
    first: Progress | None = None

    def describe(now: Progress) -> str:
        # Speed counts from the first report, which leaves out compiling and a resumed run's past.
        nonlocal first
        first = first or now
        rows, residual = f"{_count(now.rows_read)} rows", f"residual {now.residual:.2e}"
        if now.rows_read == first.rows_read:
            return f"{rows}, {residual}"
        speed = (now.rows_read - first.rows_read) / max(now.seconds - first.seconds, 1e-9)
        left = "unknown" if now.rows_left is None else timedelta(seconds=int(now.rows_left / speed))
        return f"{rows}, {_count(speed)} rows/s, {residual}, time left {left}"

    if not sys.stderr.isatty():
        next_line = 0.0

        def log(now: Progress) -> None:
            nonlocal next_line
            if now.seconds >= next_line:
                print(f"{now.stage}: {describe(now)}", file=sys.stderr, flush=True)
                next_line = now.seconds + _SECONDS_PER_LINE

        yield log
        return

    with rich.progress.Progress(
        rich.progress.TextColumn("{task.description}"),
        rich.progress.BarColumn(),
        rich.progress.TextColumn("{task.fields[figures]}"),
        console=rich.console.Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task("starting", total=None, figures="")

        def draw(now: Progress) -> None:
            total = None if now.rows_left is None else now.rows_read + now.rows_left
            bar.update(
                task,
                description=now.stage,
                completed=now.rows_read,
                total=total,
                figures=describe(now),
            )

        yield draw


def _count(value: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:.1f}{suffix}"
    return f"{value:.0f}"
