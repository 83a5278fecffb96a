"""Handing tasks to Dask, and taking their answers back in order."""

import math
import time
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from streamsolve._errors import StreamsolveError

_TASKS_PER_THREAD = 3
_POLL_SECONDS = 0.5
_SECONDS_PER_COUNT = 2.0


@dataclass
class Task:
    arguments: tuple[Any, ...]
    share: int | None = None
    """If set, it runs on the worker that has decoded that share."""
    worker: str | None = None
    future: Any = None


class Dispatcher:
    def __init__(self, client: Any, shares: int) -> None:
        self._client, self._shares = client, shares
        self._threads: dict[str, int] = {}
        self._owners: dict[int, str] = {}
        self._counted_at = -math.inf

    def answers(self, work: Any, tasks: Iterator[Task], deadline: float | None) -> Iterator[Any]:
        """A few tasks a thread run at once. Those that nobody refers to any more are dropped."""
        pending: deque[Task] = deque()
        try:
            while True:
                self._count_workers()
                most = _TASKS_PER_THREAD * max(sum(self._threads.values()), 1)
                while len(pending) < most and (task := next(tasks, None)):
                    self._submit(work, task)
                    pending.append(task)
                if not pending:
                    return
                yield self._first_answer(work, pending, deadline)
                pending.popleft()
        finally:
            pending.clear()

    def _submit(self, work: Any, task: Task) -> None:
        # Bound to that worker, since one that stole the task would have to decode the share too.
        task.worker = None if task.share is None else self._owners.get(task.share)
        task.future = self._client.submit(work, *task.arguments, workers=task.worker, pure=False)

    def _first_answer(self, work: Any, pending: deque[Task], deadline: float | None) -> Any:
        """Waits in short spells, so that a time limit and Ctrl-C are heard."""
        first, spell = pending[0], _POLL_SECONDS
        while deadline is None or time.monotonic() < deadline:
            was_ready = first.future.status == "finished"
            with suppress(TimeoutError):
                return first.future.result(timeout=spell)
            if first.future.status == "error":
                # It may have failed just now, in which case this raises its own error.
                with suppress(TimeoutError):
                    first.future.result()
                raise StreamsolveError(
                    "A worker timed out while reading. Check its log, and resume."
                )
            # A large answer may take longer than a spell to arrive.
            spell = 2 * spell if was_ready else _POLL_SECONDS
            self._count_workers()
            for task in pending:
                if task.worker is not None and task.worker not in self._threads:
                    self._submit(work, task)
        raise TimeoutError

    def _count_workers(self) -> None:
        if time.monotonic() - self._counted_at > _SECONDS_PER_COUNT or not self._threads:
            threads, self._counted_at = dict(self._client.nthreads()), time.monotonic()
            if threads != self._threads:
                self._threads, self._owners = threads, owners(self._shares, threads, self._owners)


def owners(shares: int, threads: dict[str, int], before: dict[int, str]) -> dict[int, str]:
    """Each share's worker. A share moves only from a worker that is gone or has too many."""
    kept, load = dict[int, str](), Counter[str]()
    for share, worker in before.items():
        if worker in threads and load[worker] < shares * threads[worker] / sum(threads.values()):
            kept[share] = worker
            load[worker] += 1
    for share in range(shares if threads else 0):
        if share not in kept:
            kept[share] = min(sorted(threads), key=lambda worker: load[worker] / threads[worker])
            load[kept[share]] += 1
    return kept
