"""What an algorithm calls to read rows. Every answer is logged, so that it can be replayed.

To resume, the generator is simply run again: it gets the logged answers at once, and goes live
where the log ends. That gives the same bits if the algorithm keeps these rules:

1. It depends only on its arguments and on what `Run` returns.
2. Whatever outlives an iteration of `Run.loop` is in the loop's carry.
3. It changes nothing that `Run` returned, except within the `step` of a `sweep` or a `take`, or
   as `Run.rows` allows.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, Protocol, TypeAlias, TypeVar, cast

import numpy as np

from streamsolve._block import Array, Block
from streamsolve.steppers.base import Report, Survey
from streamsolve.steppers.replay.log import Entry, Log, digest

T = TypeVar("T")


@dataclass(frozen=True)
class Request:
    """For rows. The reply is a partial sum and its count of rows; with no question, a block."""

    stage: str
    question: Survey | None
    rows: int | None
    """How many more it stands for, where that is known."""
    then: int = 0
    """How many are sure to follow those. It serves only to show progress."""


Steps: TypeAlias = Generator[Request, Any, T]


class Estimate(Protocol):
    """What an algorithm would answer if it were stopped now."""

    @property
    def x(self) -> Array:
        """(columns, right-hand sides)."""

    @property
    def residual(self) -> float:
        """A typical clean row's; NaN before there is one."""

    def report(self) -> Report: ...


class OutOfRows(Exception):
    """Raised within an algorithm when a limit or a stream's end comes first. It may catch this to
    make the best of the `partial` sum or state, but nothing that it does afterwards is saved.
    """

    def __init__(self, stream_ended: bool) -> None:
        super().__init__()
        self.stream_ended = stream_ended
        self.partial: Any = None
        self.rows = 0


class Batch:
    """Some rows of the latest block. It is emptied at the next wait, so it keeps no block alive."""

    block: Block
    rows: Array
    rest: Array = np.empty(0, int)


class Run:
    best: Estimate
    """Set before the first request. A replay skips earlier iterations, so a loop sets it at the
    top of each, from the carry."""

    def __init__(self, log: Log, source_rows: int | None) -> None:
        self._log, self._at, self.source_rows = log, 0, source_rows
        self._batch, self._unlogged_at = Batch(), 0

    @property
    def rows_read(self) -> int:
        """Up to this point of the algorithm."""
        return sum(entry.rows for entry in self._log.entries[: self._at])

    @property
    def passes(self) -> int:
        return round(self.rows_read / (self.source_rows or np.inf))

    def ask(
        self, stage: str, question: Survey, rows: int | None = None, then: int = 0
    ) -> Steps[Any]:
        """The sum of `question.tally` over a pass, or over the next blocks that hold `rows`.

        The blocks may be shared among threads, or among a cluster's workers.
        """
        entry = self._next(f"{stage} {digest([question, rows]):08x}")
        rows = rows or self.source_rows
        assert rows is not None
        while entry.rows < rows:
            request = Request(stage, question, rows - entry.rows, then)
            tally, count = yield from self._wait(entry, request)
            if entry.value is None:
                entry.value = tally
            else:
                entry.value.merge(tally)
            entry.rows += count
            del tally
        return entry.value

    def sweep(
        self, stage: str, step: Callable[[T, Block], Any], state: T, rows: int | None = None
    ) -> Steps[T]:
        """Call `step(state, block)` on one block after another, and return the state.

        `step` changes `state` in place, so give it a fresh one. The sweep ends when `step` returns
        True, or after the blocks that hold `rows`.
        """
        entry = self._next(f"{stage} sweep", state)
        while not entry.done:
            block = yield from self._wait(entry, Request(stage, None, rows and rows - entry.rows))
            entry.rows += len(block)
            entry.done = bool(step(entry.value, block)) or entry.rows >= (rows or np.inf)
        return cast(T, entry.value)

    def rows(self, stage: str, most: int, expected: int | None = None) -> Steps[Batch]:
        """Up to `most` of the next rows, in their shuffled order. No row of a block is passed over.

        They are not logged. So ask first thing in an iteration of a loop, within a `call`, and for
        nothing else in that iteration. The carry may then be changed in place.
        """
        batch, entry = self._batch, self._log.entries[self._at - 1]
        if not len(batch.rest):
            batch.block = yield from self._wait(entry, Request(stage, None, expected))
            batch.rest = batch.block.order
        batch.rows, batch.rest = batch.rest[:most], batch.rest[most:]
        entry.rows += len(batch.rows)
        self._unlogged_at = self._unlogged_at or self._at
        return batch

    def take(
        self, stage: str, step: Callable[[T, Block, Array], Any], state: T, count: int, at_once: int
    ) -> Steps[T]:
        """As `sweep`, but `step(state, block, rows)` gets exactly `count` rows, `at_once` at most.

        If that is a pass, it begins with a block, and so meets each row once.
        """
        self._next(f"{stage} take {count}")
        if count == self.source_rows:
            self.drop_rest()
        for s in self.loop(state=state, left=count):
            if not s.left:
                break
            batch = yield from self.rows(stage, min(s.left, at_once))
            s.left = 0 if step(s.state, batch.block, batch.rows) else s.left - len(batch.rows)
        return cast(T, s.state)

    def drop_rest(self) -> None:
        """Pass over what is left of the latest block."""
        vars(self._batch).clear()

    def loop(self, **carry: Any) -> Iterator[Any]:
        """Iterate until a `break`. Only the carry survives an iteration, so the log stays short."""
        slot, entry = self._at, self._next(f"loop {' '.join(carry)}", carry)
        del carry
        while True:
            yield (s := SimpleNamespace(**entry.value))
            entry.value = {name: getattr(s, name) for name in entry.value}
            self._collapse(slot)

    def call(self, steps: Steps[T]) -> Steps[T]:
        """Run a sub-algorithm once, and keep only its result."""
        slot, entry = self._at, self._next(f"call {getattr(steps, '__name__', '')}")
        if not entry.done:
            entry.value, entry.done = (yield from steps), True
            self._collapse(slot)
        return cast(T, entry.value)

    def once(self, name: str, work: Callable[[], T]) -> T:
        """The result of work in memory that is too slow, or too chancy, to do again in a replay."""
        entry = self._next(f"once {name}")
        if not entry.done:
            entry.value, entry.done = work(), True
        return cast(T, entry.value)

    def kept(self, name: str, make: Callable[[], T]) -> T:
        """Something too large to copy, or that a later release needs, such as a stream's sample.

        It is saved once, under its name, and a replay meets it as it is now. So only the `step` of
        a sweep and the `work` of `once` may change it, or decide anything by it.
        """
        if name not in self._log.kept:
            self._log.kept[name] = make()
        return cast(T, self._log.kept[name])

    def branches(self, count: int) -> tuple[list["Run"], Entry]:
        """Runs that go on side by side, and the entry in which to count the rows they share."""
        entry = self._next(f"branches {count}", [Log() for _ in range(count)])
        return [Run(log, self.source_rows) for log in entry.value], entry

    def _next(self, label: str, first: Any = None) -> Entry:
        entries, at = self._log.entries, self._at
        if at == len(entries) or entries[at].label != label:
            # What follows a mismatch answered other questions, as on another machine.
            entries[at:] = [Entry(label, first)]
        self._at += 1
        return entries[at]

    def _collapse(self, slot: int) -> None:
        entries = self._log.entries
        for entry in entries[slot + 1 : self._at]:
            entries[slot].rows += entry.rows
        del entries[slot + 1 :]
        self._at = slot + 1
        if slot < self._unlogged_at:
            self._unlogged_at = 0

    def _wait(self, entry: Entry, request: Request) -> Steps[Any]:
        assert not self._unlogged_at, "a checkpoint here would lose what was made of the last rows"
        self.drop_rest()
        try:
            return (yield request)
        except OutOfRows as end:
            end.partial, end.rows = entry.value, entry.rows
            raise
