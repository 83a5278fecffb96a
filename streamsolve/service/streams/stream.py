"""One durable stream: an online solver, whose stored form is a snapshot and a journal since.

A batch is solved first and stored second, and only then shown or acknowledged. If either step
fails, the solver in memory is dropped and rebuilt from the store, which alone is the truth.
"""

import threading
from dataclasses import dataclass, field
from http import HTTPStatus

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError, explained
from streamsolve._state import from_tree, to_tree
from streamsolve.live.online import Online
from streamsolve.results.export import jsonable
from streamsolve.saving.service import JOURNAL_ENTRY, SNAPSHOT
from streamsolve.service.limits import Refusal
from streamsolve.service.schemas import Receipt, StreamDetail, StreamSettings
from streamsolve.service.store import Store

_JOURNAL_BYTES = 1_000_000
_JOURNAL_ENTRIES = 256
_KEPT_FLAGS = 2**16
_KEPT_POINTS = 240
_KEPT_DELIVERIES = 256
_SHOWN_OUTLIERS = 100
_SHARE_ROWS = 100


@dataclass
class Memory:
    """What a stream keeps besides its solver."""

    flags: Array = field(default_factory=lambda: np.zeros(0, np.bool_))
    """Of the latest rows, so that a batch sent again gets the same answer."""
    history: list[list[int | float | None]] = field(default_factory=list)
    deliveries: list[str] = field(default_factory=list)
    """The latest MQTT messages, which a broker sends again if it missed their acknowledgement."""


def new_solver(settings: StreamSettings) -> Online:
    return Online(settings.n, settings.make_method(), settings.half_life, settings.seed)


class Stream:
    view: StreamDetail
    """As of the last durable batch. It is replaced, never changed, so reading needs no lock."""

    def __init__(self, name: str, settings: StreamSettings, store: Store) -> None:
        self.name, self.settings, self._store = name, settings, store
        self._lock = threading.Lock()
        self._stale, self._removed = True, False
        self._entries = self._journal_bytes = self._snapshot_bytes = 0
        try:
            self._recover()
        except StreamsolveError as error:
            # The other streams must still be served, and this one must be removable.
            self._online, self._memory = new_solver(settings), Memory()
            self._show()
            self.view = self.view.model_copy(update={"status": "unreliable", "message": str(error)})

    def append(
        self, rows: Array, offset: int | None, delivery: str | None = None, again: bool = False
    ) -> Receipt:
        """`delivery` identifies an MQTT message, and `again` says that it may have come before."""
        with self._lock:
            if self._removed:
                raise no_such_stream(self.name)
            if self._stale:
                self._recover()
            held = self._online.rows
            if again and delivery in self._memory.deliveries:
                return Receipt(rows=held, outliers=[], offset=held, skipped=len(rows))
            first = held if offset is None else offset
            if first > held:
                raise Refusal(
                    HTTPStatus.CONFLICT,
                    f"offset {first} leaves a gap: the stream holds {held} rows. Send from there.",
                    rows=held,
                )
            skipped = min(held - first, len(rows))
            outliers = self._known_outliers(first, first + skipped) - first
            if skipped < len(rows):
                flags = self._commit(rows[skipped:], delivery)
                outliers = np.r_[outliers, skipped + np.flatnonzero(flags)]
            return Receipt(
                rows=self._online.rows, outliers=outliers.tolist(), offset=first, skipped=skipped
            )

    def remove(self) -> None:
        with self._lock:
            self._store.remove_stream(self.name)
            self._removed = True

    def compact(self) -> None:
        """Leave no journal, which a later release might replay to other bits."""
        with self._lock:
            if not self._stale and not self._removed and self._entries:
                self._snapshot()

    def _commit(self, rows: Array, delivery: str | None) -> Array:
        self._stale = True
        flags = self._apply(rows, delivery)
        # A snapshot holds this batch too, so a large batch is never written at all.
        room = max(_JOURNAL_BYTES, self._snapshot_bytes) - self._journal_bytes
        if rows.nbytes > room or self._entries >= _JOURNAL_ENTRIES:
            self._snapshot()
        else:
            entry = JOURNAL_ENTRY.to_bytes({"rows": rows, "delivery": delivery})
            self._store.append(self.name, entry)
            self._entries, self._journal_bytes = self._entries + 1, self._journal_bytes + len(entry)
        self._stale = False
        self._show()
        return flags

    def _apply(self, rows: Array, delivery: str | None) -> Array:
        online, memory, b = self._online, self._memory, rows[:, -1]
        # An array has one type, so real intensities beside complex rows come as complex numbers.
        if b.dtype.kind == "c" and online._method._needs().real_rhs:
            b = np.where(b.imag == 0, b.real, np.nan)
        flags = online.update(rows[:, :-1], b)
        memory.flags = np.r_[memory.flags, flags[-_KEPT_FLAGS:]][-_KEPT_FLAGS:]
        scale = jsonable(float(online.scale))
        share = float(memory.flags[-max(len(flags), _SHARE_ROWS) :].mean())
        memory.history = [*memory.history, [online.rows, scale, share]][-_KEPT_POINTS:]
        if delivery is not None:
            memory.deliveries = [*memory.deliveries, delivery][-_KEPT_DELIVERIES:]
        return flags

    def _snapshot(self) -> None:
        solver = np.frombuffer(self._online._to_bytes(), np.uint8)
        snapshot = SNAPSHOT.to_bytes({"solver": solver, "memory": to_tree(self._memory)})
        self._store.replace_history(self.name, snapshot)
        self._entries, self._journal_bytes, self._snapshot_bytes = 0, 0, len(snapshot)

    def _recover(self) -> None:
        snapshot, entries = self._store.history(self.name)
        label = f"of the stream {self.name}"
        try:
            with explained(f"The state {label} is damaged"):
                if snapshot is None:
                    self._online, self._memory = new_solver(self.settings), Memory()
                else:
                    tree = SNAPSHOT.from_bytes(snapshot, label)
                    self._online = Online._from_bytes(tree["solver"].tobytes(), label)
                    self._memory = from_tree(Memory, tree["memory"])
                for entry in entries:
                    self._apply(**JOURNAL_ENTRY.from_bytes(entry, label))
        except StreamsolveError as error:
            raise Refusal(HTTPStatus.CONFLICT, str(error)) from error
        self._entries, self._journal_bytes = len(entries), sum(map(len, entries))
        self._snapshot_bytes, self._stale = len(snapshot or b""), False
        self._show()

    def _known_outliers(self, start: int, stop: int) -> Array:
        flags = self._memory.flags
        numbers = np.flatnonzero(flags) + (self._online.rows - len(flags))
        return np.asarray(numbers[(numbers >= start) & (numbers < stop)])

    def _show(self) -> None:
        online = self._online
        diagnosis, x = online._diagnose(), online.x
        self.view = StreamDetail(
            name=self.name,
            **self.settings.model_dump(),
            rows=online.rows,
            status=diagnosis.condition.value,
            message=diagnosis.message,
            x=None if np.isnan(x).all() else jsonable(x),
            scale=jsonable(float(diagnosis.scale)),
            outlier_fraction=jsonable(float(diagnosis.outlier_fraction)),
            warnings=diagnosis.warnings,
            changes=diagnosis.changes,
            recent_outliers=self._known_outliers(0, online.rows)[-_SHOWN_OUTLIERS:].tolist(),
            history=self._memory.history,
        )


def no_such_stream(name: str) -> Refusal:
    return Refusal(
        HTTPStatus.NOT_FOUND, f"There is no stream {name[:80]!r}. Create it with PUT first."
    )
