"""One durable stream: an online solver, whose stored form is a snapshot and a journal since.

A batch is solved first and stored second, and only then shown or acknowledged. If either step
fails, the solver in memory is dropped and rebuilt from the store, which alone is the truth.
"""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http import HTTPStatus

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError, explained
from streamsolve._state import from_tree, to_tree
from streamsolve.live.columns import fault_in
from streamsolve.live.fields import blanked, lack_of
from streamsolve.live.online import Online
from streamsolve.results.export import jsonable
from streamsolve.saving.service import JOURNAL_ENTRY, SNAPSHOT
from streamsolve.service.ingest.batch import Batch, Layout
from streamsolve.service.limits import Refusal
from streamsolve.service.schemas import Event, Receipt, StreamDetail, StreamSettings
from streamsolve.service.store import Delivery, Store
from streamsolve.service.streams import views
from streamsolve.service.streams.memory import MISSING, Log, Memory
from streamsolve.steppers.online.base import Forecast

_JOURNAL_BYTES = 1_000_000
_JOURNAL_ENTRIES = 256


@dataclass(frozen=True)
class _Entry:
    """A batch's new rows, with all that is needed to apply them again to the same effect."""

    rows: Array
    times: Array | None = None
    received: float | None = None
    names: list[str] | None = None
    base: int | None = None
    """That of the device's numbering, if these rows came with one over MQTT."""


def new_solver(settings: StreamSettings) -> Online:
    return Online(
        (settings.n or 0) if settings.columns is None else settings.columns,
        settings.make_method(),
        settings.half_life,
        settings.seed,
        intercept=settings.intercept,
        missing=settings.missing,
    )


class Stream:
    # As of the last durable batch. These are replaced, never changed, so reading needs no lock.
    view: StreamDetail
    readings: Log
    outliers: Log
    received: float | None

    def __init__(
        self, name: str, settings: StreamSettings, store: Store, announce: Callable[[Event], None]
    ) -> None:
        self.name, self.settings, self._store, self._announce = name, settings, store, announce
        self._lock = threading.Lock()
        self._stale, self._removed = True, False
        self._entries = self._journal_bytes = self._snapshot_bytes = 0
        self._notices: dict[str, str] = {}
        self.repeats = 0
        """Rows that were skipped as already held, since the service started."""
        try:
            self._recover()
        except StreamsolveError as error:
            # The other streams must still be served, and this one must be removable.
            self._online, self._memory = new_solver(settings), Memory()
            self._show()
            self.view = self.view.model_copy(update={"status": "unreliable", "message": str(error)})

    def layout(self, with_rhs: bool = True, is_unanswered: bool = False) -> Layout:
        """Until a whole reading has come, a lacking field is a wrong name, and is refused if the
        sender can be told.
        """
        view, columns = self.view, self._online._columns
        names = None if view.columns is None else view.columns + [view.rhs or "b"] * with_rhs
        may_lack = with_rhs and (is_unanswered or view.rows > view.missing_rows)
        time_field = view.time if with_rhs else None
        return Layout(view.n, names, time_field, columns.codes, columns.gaps, with_rhs, may_lack)

    def append(self, batch: Batch, delivery: Delivery | None = None) -> Receipt:
        with self._in_use():
            held, count = self._online.rows, len(batch.rows)
            if delivery and delivery.again and self._store.was_delivered(self.name, delivery):
                self.repeats += count
                return Receipt(rows=held, outliers=[], offset=held, skipped=count)
            rows = self._in_our_order(batch)
            first, base = self._place(batch, delivery)
            skipped = min(held - first, count)
            self.repeats += skipped
            verdicts = self._memory.verdicts_between(first, first + skipped, held)
            if skipped < count:
                times = None if batch.times is None else batch.times[skipped:]
                entry = _Entry(rows[skipped:], times, time.time(), batch.names, base)
                verdicts = np.concatenate([verdicts, self._commit(entry, delivery)])
            if skipped and delivery:
                self._notices["repeats"] = (
                    f"{self.repeats:,} rows came again under the same offset, and were skipped."
                )
            self._notices["lack"] = batch.lack or ""
            self._show_and_announce()
            return Receipt(
                rows=self._online.rows,
                outliers=np.flatnonzero(verdicts).tolist(),
                offset=first,
                skipped=skipped,
                missing=np.flatnonzero(verdicts == MISSING).tolist() or None,
                warning=batch.lack,
            )

    def predict(self, rows: Array) -> Forecast:
        with self._in_use():
            return self._online._forecast(rows)

    def notify(self, subject: str, text: str) -> None:
        """Show `text` among the warnings, in place of the last on this subject. Not stored."""
        with self._lock:
            if self._notices.get(subject, "") != text:
                kept = [it for it in self.view.warnings if it not in self._notices.values()]
                self._notices[subject] = text
                warnings = [*kept, *filter(None, self._notices.values())]
                self.view = self.view.model_copy(update={"warnings": warnings})

    def remove(self) -> None:
        with self._lock:
            self._store.remove_stream(self.name)
            self._removed = True

    def compact(self) -> None:
        """Leave no journal, which a later release might replay to other bits."""
        with self._lock:
            if not self._stale and not self._removed and self._entries:
                self._snapshot(None)

    @contextmanager
    def _in_use(self) -> Iterator[None]:
        with self._lock:
            if self._removed:
                raise no_such_stream(self.name)
            if self._stale:
                self._recover()
            yield

    def _in_our_order(self, batch: Batch) -> Array:
        """Another batch may have brought the first header while this one was being read."""
        ours, theirs = self._memory.names, batch.names
        if ours is None or theirs is None:
            return batch.rows
        if lacking := [name for name in ours if name not in theirs]:
            raise StreamsolveError(f"The batch has {lack_of(lacking, theirs)}")
        return batch.rows[:, [theirs.index(name) for name in ours]]

    def _place(self, batch: Batch, delivery: Delivery | None) -> tuple[int, int | None]:
        """The stream's number for the batch's first row, and the base of a device's numbering."""
        held, offset, numbering = self._online.rows, batch.offset, self._memory.numbering
        if offset is None:
            return held, None
        base = 0 if delivery is None else numbering.base_for(offset, batch.rows, batch.times, held)
        if base + offset > held:
            if not (delivery and delivery.on_own_topic):
                raise Refusal(
                    HTTPStatus.CONFLICT,
                    f"offset {offset} leaves a gap: the stream holds {held - base} rows. "
                    "Send from there.",
                    rows=held,
                )
            # A device that knows nothing of this service will never fill the gap.
            base = held - offset
        if delivery and base != numbering.base:
            self._notices["numbering"] = (
                f"At row {held:,} the device's offset went to {offset:,}, as after a restart or "
                "lost messages. Its rows are counted from there."
            )
        return base + offset, None if delivery is None else base

    def _commit(self, entry: _Entry, delivery: Delivery | None) -> Array:
        self._stale = True
        verdicts = self._apply(entry)
        # A snapshot holds this batch too, so a large batch is never written at all.
        room = max(_JOURNAL_BYTES, self._snapshot_bytes) - self._journal_bytes
        if entry.rows.nbytes > room or self._entries >= _JOURNAL_ENTRIES:
            self._snapshot(delivery)
        else:
            stored = JOURNAL_ENTRY.to_bytes(to_tree(entry))
            self._store.append(self.name, stored, delivery)
            self._entries, self._journal_bytes = (
                self._entries + 1,
                self._journal_bytes + len(stored),
            )
        self._stale = False
        return verdicts

    def _apply(self, entry: _Entry) -> Array:
        online, memory, count = self._online, self._memory, len(entry.rows)
        held, rows, names = online.rows, blanked(entry.rows, online._columns.codes), entry.names
        if names and memory.names is None and not fault_in(names, self.settings.intercept):
            memory.names = names
            online._name_columns(names[:-1])
        if entry.base is not None:
            memory.numbering.note(entry.base, entry.rows, entry.times, held)
        b = rows[:, -1]
        # An array has one type, so real intensities beside complex rows come as complex numbers.
        if b.dtype.kind == "c" and online._method._needs().real_rhs:
            b = np.where(b.imag == 0, b.real, np.nan)
        flags, forecast = online._update(rows[:, :-1], b, with_forecast=True)
        verdicts, flagged = flags.astype(np.uint8), np.flatnonzero(flags)
        gaps = ~np.isfinite(rows[flagged])
        is_missing = gaps.any(axis=1)
        verdicts[flagged[is_missing]] = MISSING
        memory.count_missing(gaps[is_missing])
        # The journal of an earlier release has no times, and its rows came before now.
        memory.received = entry.received
        times = np.full(count, entry.received or time.time())
        if entry.times is not None:
            times = np.where(np.isnan(entry.times), times, entry.times)
        log = Log(held + np.arange(count), times, b, forecast.predicted, forecast.reach, verdicts)
        memory.record(log, jsonable(float(online.scale)))
        return verdicts

    def _snapshot(self, delivery: Delivery | None) -> None:
        solver = np.frombuffer(self._online._to_bytes(), np.uint8)
        snapshot = SNAPSHOT.to_bytes({"solver": solver, "memory": to_tree(self._memory)})
        self._store.replace_history(self.name, snapshot, delivery)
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
                    self._apply(_Entry(**JOURNAL_ENTRY.from_bytes(entry, label)))
        except StreamsolveError as error:
            raise Refusal(HTTPStatus.CONFLICT, str(error)) from error
        self._entries, self._journal_bytes = len(entries), sum(map(len, entries))
        self._snapshot_bytes, self._stale = len(snapshot or b""), False
        self._show()

    def _show_and_announce(self) -> None:
        before = self.view
        self._show()
        for event in views.events(before, self.view):
            self._announce(event)

    def _show(self) -> None:
        memory, notices = self._memory, list(filter(None, self._notices.values()))
        self.view = views.detail(self.name, self.settings, self._online, memory, notices)
        self.readings, self.outliers, self.received = (
            memory.readings,
            memory.outliers,
            memory.received,
        )


def no_such_stream(name: str) -> Refusal:
    return Refusal(
        HTTPStatus.NOT_FOUND, f"There is no stream {name[:80]!r}. Create it with PUT first."
    )
