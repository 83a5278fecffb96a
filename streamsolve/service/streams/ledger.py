"""A stream's solver and memory, and their stored form: a snapshot, and a journal since.

Entries are applied first and stored second. If either step fails, what is in memory is dropped and
rebuilt from the store, which alone is the truth.
"""

import time
import zlib
from dataclasses import dataclass
from http import HTTPStatus
from typing import NamedTuple

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError, explained
from streamsolve._state import from_tree, to_tree
from streamsolve.live.columns import fault_in
from streamsolve.live.fields import blanked
from streamsolve.live.online import Online
from streamsolve.saving.service import JOURNAL_ENTRY, SNAPSHOT
from streamsolve.service.limits import Refusal
from streamsolve.service.schemas import StreamSettings
from streamsolve.service.store import Changes, Store
from streamsolve.service.streams.memory import MISSING, Log, Memory
from streamsolve.steppers.online.base import Diagnosis

_JOURNAL_BYTES = 1_000_000
_JOURNAL_ENTRIES = 128


@dataclass
class Entry:
    """A batch's new rows, with all that is needed to apply them again to the same effect."""

    rows: Array
    times: Array | None = None
    received: float | None = None
    names: list[str] | None = None
    base: int | None = None
    """That of the device's numbering, if these rows came with one."""
    held: Array | None = None
    marks: Array | None = None
    passed_over: int | None = None
    sent: int | None = None
    """Like `passed_over`, it is added to the memory's count."""


class Standing(NamedTuple):
    """What is shown of a stream. It never changes, so reading it needs no lock."""

    rows: int
    diagnosis: Diagnosis
    x: Array
    stderr: Array
    names: list[str] | None
    memory: Memory


def new_solver(settings: StreamSettings) -> Online:
    return Online(
        (settings.n or 0) if settings.columns is None else settings.columns,
        settings.make_method(),
        settings.half_life,
        settings.seed,
        intercept=settings.intercept,
        missing=settings.missing,
    )


class Ledger:
    def __init__(self, name: str, settings: StreamSettings, store: Store) -> None:
        """It is empty, until it is recovered."""
        self._name, self._settings, self._store = name, settings, store
        self.is_stored = False
        self._pending: list[Entry] = []
        self._entries = self._journal_bytes = self._snapshot_bytes = 0
        # The streams of a fleet fill their journals together, and must not all empty them at once.
        self._most_entries = _JOURNAL_ENTRIES - zlib.crc32(name.encode()) % (_JOURNAL_ENTRIES // 2)
        self.online, self.memory, self.is_stale = new_solver(settings), Memory(), False
        self._diagnose()

    def recover(self) -> None:
        """Go back to what is stored, and what waits to be."""
        snapshot, entries = self._store.history(self._name) if self.is_stored else (None, [])
        label = f"of the stream {self._name}"
        try:
            with explained(f"The state {label} is damaged"):
                if snapshot is None:
                    self.online, self.memory = new_solver(self._settings), Memory()
                else:
                    tree = SNAPSHOT.from_bytes(snapshot, label)
                    self.online = Online._from_bytes(tree["solver"].tobytes(), label)
                    self.memory = from_tree(Memory, tree["memory"])
                self._diagnose()
                for entry in entries:
                    self._apply(Entry(**JOURNAL_ENTRY.from_bytes(entry, label)))
                for waiting in self._pending:
                    self._apply(waiting)
        except StreamsolveError as error:
            raise Refusal(HTTPStatus.CONFLICT, str(error)) from error
        self._entries, self._journal_bytes = len(entries), sum(map(len, entries))
        self._snapshot_bytes, self.is_stale = len(snapshot or b""), False

    def add(self, entry: Entry) -> Array:
        """Apply it, and return its rows' verdicts. It waits for `write_to`."""
        self.is_stale = True
        verdicts = self._apply(entry)
        self._pending.append(entry)
        self.is_stale = False
        return verdicts

    def write_to(self, changes: Changes, compact: bool = False) -> None:
        """Call `settle` once it is known whether these changes were stored."""
        if self.is_stale and self._pending:
            self.recover()
        pending = self._pending
        self._entries += len(pending)
        # A snapshot holds these entries too, so a large batch is never written at all.
        room = max(_JOURNAL_BYTES, self._snapshot_bytes) - self._journal_bytes
        is_full = self._entries > self._most_entries or sum(e.rows.nbytes for e in pending) > room
        if not self.is_stale and self._entries and (compact or is_full):
            solver = np.frombuffer(self.online._to_bytes(), np.uint8)
            snapshot = SNAPSHOT.to_bytes({"solver": solver, "memory": to_tree(self.memory)})
            changes.snapshots.append((self._name, snapshot))
            self._entries, self._journal_bytes, self._snapshot_bytes = 0, 0, len(snapshot)
            return
        for entry in pending:
            stored = JOURNAL_ENTRY.to_bytes({k: v for k, v in vars(entry).items() if v is not None})
            changes.entries.append((self._name, stored))
            self._journal_bytes += len(stored)

    def settle(self, is_stored: bool) -> bool:
        """Keep what was added, or else drop it. Returns whether anything is new."""
        has_news, self._pending = bool(self._pending), []
        self.is_stored |= is_stored
        self.is_stale |= has_news and not is_stored
        return has_news and is_stored

    def standing(self) -> Standing:
        online = self.online
        x, stderr = online._tracker.estimate()
        return Standing(
            online.rows, self.diagnosis, x, stderr, online.names, Memory(**vars(self.memory))
        )

    def _diagnose(self) -> None:
        names = self.memory.names
        self.diagnosis = self.online._diagnose(self._settings.rhs or (names[-1] if names else "b"))

    def _apply(self, entry: Entry) -> Array:
        online, memory, count = self.online, self.memory, len(entry.rows)
        memory.passed_over += entry.passed_over or 0
        memory.sent += entry.sent or 0
        if entry.held is not None:
            memory.held = entry.held
        if entry.marks is not None:
            memory.keep_marks(entry.marks)
        if not count:
            return np.zeros(0, np.uint8)
        held, rows, names = online.rows, blanked(entry.rows, online._columns.codes), entry.names
        if names and memory.names is None and not fault_in(names, self._settings.intercept):
            memory.names = names
            online._name_columns(names[:-1])
        if entry.base is not None:
            memory.numbering.note(entry.base, entry.rows, entry.times, held)
        b = rows[:, -1]
        # An array has one type, so real intensities beside complex rows come as complex numbers.
        if b.dtype.kind == "c" and online._method._needs().real_rhs:
            b = np.where(b.imag == 0, b.real, np.nan)
        flags, forecast, suspects = online._judge(rows[:, :-1], b)
        verdicts = flags.astype(np.uint8)
        if len(flagged := flags.nonzero()[0]):
            gaps = ~np.isfinite(rows[flagged])
            is_missing = gaps.any(axis=1)
            verdicts[flagged[is_missing]] = MISSING
            memory.count_missing(gaps[is_missing])
        # The journal of an earlier release has no times, and its rows came before now.
        memory.received = entry.received
        times = np.full(count, entry.received or time.time())
        if entry.times is not None:
            times = np.where(np.isnan(entry.times), times, entry.times)
        numbers, expected = np.arange(held, held + count), (forecast.predicted, forecast.reach)
        self._diagnose()
        memory.record(Log(numbers, times, b, *expected, verdicts, suspects), self.diagnosis.scale)
        return verdicts
