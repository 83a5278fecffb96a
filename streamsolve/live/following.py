"""`solve --follow`: an online solver fed from a growing file, until it is told to stop."""

import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from streamsolve._block import Array, Block
from streamsolve._errors import StreamsolveError, explained
from streamsolve._state import from_tree, to_tree
from streamsolve.engine.interrupts import Interrupted, Interrupts
from streamsolve.engine.loop import Progress, Watcher
from streamsolve.engine.settings import Limits
from streamsolve.live.columns import fault_in
from streamsolve.live.log_lines import LogPlace
from streamsolve.live.logs import LogTail
from streamsolve.live.online import Online
from streamsolve.results import export
from streamsolve.results.findings import Judged, Status
from streamsolve.results.history import History
from streamsolve.results.result import Result
from streamsolve.saving.follow import FOLLOW_CHECKPOINT
from streamsolve.sources.fingerprint import Probe
from streamsolve.sources.tail import Tail

_WAY_OUT = "To start again, remove it or name another checkpoint."
_POLL_SECONDS = 0.1
_FIRST_PATIENCE, _PATIENCE = 1.0, 30.0
"""Seconds for which reads may fail, as they do when they meet a write half done."""


@dataclass
class FollowState:
    settings: dict[str, Any]
    solver: Array | None = None
    """The bytes of the saved `Online`."""
    probes: list[Probe] = field(default_factory=list)
    seconds: float = 0.0
    history: History = field(default_factory=History)
    outliers_bytes: int = 0
    """How much of the list of outliers belongs to the rows so far."""
    log: LogPlace | None = None


@dataclass(frozen=True)
class Files:
    checkpoint: Path | None
    out: Path | None
    outliers: Path | None


class Follower:
    def __init__(
        self,
        tail: Tail | LogTail,
        settings: dict[str, Any],
        new_solver: Callable[[int], Online],
        files: Files,
        limits: Limits,
    ) -> None:
        """`settings` are what must be the same for a checkpoint to be gone on from."""
        self._tail, self._new_solver, self._files, self._limits = tail, new_solver, files, limits
        self.state = FollowState(settings)
        self._online: Online | None = None
        if files.checkpoint is not None and files.checkpoint.exists():
            self.state = _load(files.checkpoint, settings)
        if self.state.solver is not None:
            self._online = Online._from_bytes(self.state.solver.tobytes(), str(files.checkpoint))
            tail.position, tail.probes = self._online.rows, self.state.probes
            if isinstance(tail, LogTail):
                tail.place = self.state.log
        self._saved_rows = tail.position
        self._started = time.monotonic()
        self._earlier_seconds = self.state.seconds

    def run(self, watcher: Watcher) -> Result:
        with Interrupts() as interrupts:
            try:
                message = self._advance(interrupts, watcher)
            except Interrupted:
                message = f"Stopped by {interrupts.received}."
            self._save()
        if self._online is None:
            doubt = self._tail.doubt if isinstance(self._tail, LogTail) else ""
            raise StreamsolveError(f"No row was written while it was followed. {doubt or message}")
        return self._result(self._online, message)

    def _advance(self, interrupts: Interrupts, watcher: Watcher) -> str:
        limits, tail = self._limits, self._tail
        saved_at = read_at = time.monotonic()
        patience = _FIRST_PATIENCE
        while True:
            now = time.monotonic()
            allowed = None if limits.max_rows is None else limits.max_rows - tail.position
            if allowed is not None and allowed <= 0:
                return f"The limit of {limits.max_rows:,} rows was reached."
            try:
                block = tail.take(allowed)
                read_at, patience, failure = now, _PATIENCE, None
            except StreamsolveError as error:
                block, failure = None, error
            busy = time.monotonic() - now
            if block is not None:
                self._step(block)
            out_of_time = limits.max_time is not None and now - self._started >= limits.max_time
            if failure and (now - read_at > patience or (out_of_time and patience < _PATIENCE)):
                self._save()
                raise failure
            if out_of_time:
                return f"The time limit of {limits.max_time:g} s was reached."
            if now - saved_at >= limits.checkpoint_every and self._save():
                saved_at = time.monotonic()
            if online := self._online:
                watcher(
                    Progress(
                        online.rows, self._seconds(), online.scale, online.status, None, online.x
                    )
                )
            with interrupts.waiting():
                # Looking at a store of many chunks takes time, and should not take all of it.
                time.sleep(max(_POLL_SECONDS, 2 * busy) if block is None else 0)

    def _step(self, block: Block) -> None:
        if self._online is None:
            self._online = self._new_solver(block.A.shape[1])
        if (names := self._tail.names) and not fault_in(names, intercept=False):
            self._online._name_columns(names)
        flags = self._online.update(block.A, block.b)
        self.state.history.record(self._online.rows, self._online.scale)
        if (path := self._files.outliers) is not None:
            with explained(f"Cannot write {path}"), path.open("ab") as file:
                # What a killed run wrote after its last checkpoint is found again now.
                kept = self.state.outliers_bytes
                file.truncate(kept := kept if file.tell() >= kept else 0)
                lines = "".join(f"{row}\n" for row in block.index[flags].tolist())
                kept += file.write((lines if kept else f"row\n{lines}").encode())
                file.flush()
                os.fsync(file.fileno())
            self.state.outliers_bytes = kept

    def _save(self) -> bool:
        online, state, files = self._online, self.state, self._files
        if online is None or online.rows == self._saved_rows:
            return False
        if files.checkpoint is not None:
            state.solver = np.frombuffer(online._to_bytes(), np.uint8)
            state.probes, state.seconds, state.log = self._tail.probes, self._seconds(), self._log
            FOLLOW_CHECKPOINT.save(files.checkpoint, to_tree(state))
        if files.out is not None:
            export.write_solution(self._result(online, "Still following."), files.out)
        self._saved_rows = online.rows
        return True

    @property
    def _log(self) -> LogPlace | None:
        return self._tail.place if isinstance(self._tail, LogTail) else None

    def _seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._started

    def _result(self, online: Online, stopped_by: str) -> Result:
        """Never `converged`: more rows may always come."""
        log = self._log
        diagnosis = online._diagnose(log.names[-1] if log else "b")
        status = Status.UNRELIABLE if online.status == "unreliable" else Status.INCOMPLETE
        return Result(
            x=online.x,
            names=self._tail.names,
            status=status,
            statuses=[status],
            message=f"{stopped_by} {diagnosis.message}",
            warnings=diagnosis.warnings + (log.warnings if log else []),
            rows_read=online.rows,
            seconds=self._seconds(),
            history=self.state.history.as_array(),
            scale=diagnosis.scale,
            outlier_fraction=diagnosis.outlier_fraction,
            stderr=None if np.isnan(errors := online.stderr).all() else errors,
            _shape=online._shape,
            _judged=_no_second_pass,
        )


def _no_second_pass() -> Iterator[Judged]:
    raise StreamsolveError("A followed file's rows are judged as they come, and not again.")


def _load(path: Path, settings: dict[str, Any]) -> FollowState:
    tree = FOLLOW_CHECKPOINT.load(path)
    with explained(f"The checkpoint {path} is damaged"):
        state = from_tree(FollowState, tree)
    differences = [
        f"{key} {saved}, not {settings.get(key)}"
        for key in [*state.settings, *settings.keys() & {"source"}]
        if (saved := state.settings.get(key)) != settings.get(key)
    ]
    if differences:
        raise StreamsolveError(f"{path} was made with {differences[0]}. {_WAY_OUT}")
    return state
