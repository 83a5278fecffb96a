"""The one loop: fetch a block, step, and decide whether to save or stop."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamsolve._block import Array, Block
from streamsolve._errors import StreamsolveError
from streamsolve.engine.feed import Feed, Summed
from streamsolve.engine.interrupts import Interrupted, Interrupts
from streamsolve.engine.state import RunState
from streamsolve.results.findings import Status, as_answer
from streamsolve.sources.design.anchoring import Unknowns
from streamsolve.sources.files.losses import Losses
from streamsolve.sources.fingerprint import checksum
from streamsolve.steppers.base import Claim, Outcome, Stepper

_STATUS = {
    Outcome.SOLVED: Status.CONVERGED,
    Outcome.STALLED: Status.INCOMPLETE,
    Outcome.UNRELIABLE: Status.UNRELIABLE,
}
_STREAM_ENDED = "The stream ended before x was confirmed. Give more rows, or store them in a file."


@dataclass(frozen=True)
class Progress:
    """What a `callback` is given after each block. If it returns True, the run stops."""

    rows_read: int
    seconds: float
    residual: float
    stage: str
    rows_left: int | None
    """An estimate, where there is one."""
    x: Array


Watcher = Callable[[Progress], object]


class Loop:
    def __init__(
        self,
        state: RunState,
        stepper: Stepper,
        unknowns: Unknowns,
        losses: Losses,
        path: Path | None,
        watchers: Sequence[Watcher],
        examine: Callable[[Stepper], object],
    ) -> None:
        self._examine = examine
        self._unknowns, self._losses = unknowns, losses
        self.warnings: list[str] = []
        self._state, self._stepper, self._path, self._watchers = state, stepper, path, watchers
        self._started = self._saved_at = time.monotonic()
        self._earlier_seconds = state.seconds
        self._saved_position: int | None = None
        self._last_rows: Block | None = None
        self._stream_ended = False
        max_time = state.limits.max_time
        self.deadline = None if max_time is None else self._started + max_time

    def take_over(self, stepper: Stepper) -> None:
        """From one that gave way. The clock runs on."""
        self._stepper, self._saved_position, self.warnings = stepper, None, []

    def run(self, feed: Feed) -> tuple[list[Status], str] | None:
        """Step until there is a reason to stop, and say what it was; None for giving way."""
        with Interrupts() as interrupts:
            with closing(feed):
                self._save()
                stopped_by = self._advance(feed, interrupts)
            self._save()
        if self._stepper.claim and self._stepper.claim.outcome is Outcome.GAVE_WAY:
            return None
        # Only whole blocks are saved, so a run that goes on later meets the blocks that an
        # unbroken one would. The rows of a block that was cut short count for this result alone.
        if self._last_rows is not None:
            self._stepper.step(self._last_rows)
            self._count(len(self._last_rows))
        if self._stepper.claim is None:
            self._stepper.finish(self._stream_ended)
        self._state.seconds = self._seconds()
        return self._audit(stopped_by)

    def _advance(self, feed: Feed, interrupts: Interrupts) -> str:
        state, limits = self._state, self._state.limits
        row_limit = f"The limit of {limits.max_rows or 0:,} rows was reached. Raise it to go on."
        time_limit = f"The time limit of {limits.max_time or 0:g} s was reached."
        while self._stepper.claim is None:
            allowed = np.inf if limits.max_rows is None else limits.max_rows - state.rows_read
            if allowed <= 0:
                return row_limit
            if self.deadline is not None and time.monotonic() >= self.deadline:
                return time_limit
            try:
                with interrupts.waiting():
                    fetched = feed.fetch(self._stepper)
            except Interrupted:
                return f"Stopped by {interrupts.received}."
            except TimeoutError:
                return time_limit
            except StreamsolveError:
                # The source's failure is the one to report, even if the disk is failing too.
                with suppress(StreamsolveError):
                    self._save()
                raise
            if fetched is None:
                self._stream_ended = True
                return _STREAM_ENDED
            if isinstance(fetched, Summed):
                self._stepper.absorb(fetched.tally, fetched.rows)
                self._count(fetched.rows, fetched.blocks)
            elif fetched.rows > allowed:
                self._last_rows = fetched.block.take(fetched.block.order[: int(allowed)])
                return row_limit
            elif fetched.cut_short:
                self._last_rows, self._stream_ended = fetched.block, fetched.rows < allowed
                return _STREAM_ENDED if self._stream_ended else row_limit
            else:
                self._step(fetched.block, fetched.rows)
            if time.monotonic() - self._saved_at >= limits.checkpoint_every:
                self._save()
            if self._watchers and self._notify():
                return "Stopped by the callback."
        return ""

    def _step(self, block: Block, rows: int) -> None:
        self._stepper.step(block)
        self._count(rows)
        if self._path and self._state.shape.rows is None:
            fingerprint = self._state.fingerprint
            fingerprint.stream_checksum = checksum(block, fingerprint.stream_checksum)

    def _count(self, rows: int, blocks: int = 1) -> None:
        self._state.position += blocks
        self._state.rows_read += rows
        self._state.history.record(self._state.rows_read, self._stepper.residual)

    def _notify(self) -> bool:
        state, stepper = self._state, self._stepper
        left, max_rows = stepper.rows_left, state.limits.max_rows
        if max_rows is not None:
            left = min(max_rows if left is None else left, max_rows - state.rows_read)
        x = as_answer(self._unknowns.whole(stepper.x.copy()), state.shape)
        progress = Progress(
            state.rows_read, self._seconds(), stepper.residual, stepper.stage, left, x
        )
        answers = [watcher(progress) for watcher in self._watchers]
        return any(answer is True or answer is np.True_ for answer in answers)

    def _seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._started

    def _save(self) -> None:
        state = self._state
        if self._path is None or self._saved_position == state.position:
            return
        claim = self._stepper.claim
        state.seconds = self._seconds()
        state.finished = claim is not None and claim.outcome is not Outcome.GAVE_WAY
        if state.finished:
            self._examine(self._stepper)
        elif not state.added:
            state.examined = None
        state.stepper = self._stepper.dump()
        # Too many would refuse the source again after it has been restored.
        state.losses = state.losses if self._losses.are_too_many else self._losses.all()
        try:
            state.save(self._path)
        except StreamsolveError as error:
            if not state.finished:
                raise
            self.warnings = [f"The answer is whole, but its checkpoint was not saved. {error}"]
        state.stepper = None
        self._saved_at, self._saved_position = time.monotonic(), state.position

    def _audit(self, stopped_by: str) -> tuple[list[Status], str]:
        """The only place where a right-hand side is called converged."""
        claim, finite = self._stepper.claim, np.ravel(np.isfinite(self._stepper.x).all(axis=0))
        if claim is None:
            resumes = self._path and not self._stream_ended
            message = stopped_by + (f" Resume from {self._path}." if resumes else "")
            claim = Claim(Outcome.STALLED, message)
        outcomes = claim.outcomes or [claim.outcome] * len(finite)
        statuses = [
            _STATUS[outcome] if is_finite else Status.UNRELIABLE
            for outcome, is_finite in zip(outcomes, finite, strict=True)
        ]
        if not finite.all() and claim.outcome is not Outcome.UNRELIABLE:
            return statuses, "x is not finite: the run diverged. Try another method."
        again = f" All the rows were read again, since {self._state.reason}."
        return statuses, claim.message + again * bool(self._state.reason and self._stepper.claim)
