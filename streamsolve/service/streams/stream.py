"""One durable stream: which readings of a batch become rows, and what is shown once they are."""

import time
from _thread import RLock
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from http import HTTPStatus
from typing import TypeVar, cast

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.live.fields import lack_of
from streamsolve.service.ingest.batch import Batch, Layout
from streamsolve.service.limits import Refusal, StorageFailure
from streamsolve.service.schemas import Event, Receipt, StreamDetail, StreamSettings, StreamSummary
from streamsolve.service.store import Changes, Delivery, Store, StreamRecord
from streamsolve.service.streams import views
from streamsolve.service.streams.commit import Commit
from streamsolve.service.streams.holding import with_held_values
from streamsolve.service.streams.ledger import Entry, Ledger
from streamsolve.service.streams.memory import MISSING
from streamsolve.service.streams.numbering import marks_of
from streamsolve.steppers.online.base import Condition, Forecast

V = TypeVar("V", bound=StreamSummary)

USE_HOLD = "If the fields come one by one, or only when they change, create the stream with 'hold'."


class Stream:
    def __init__(
        self,
        record: StreamRecord,
        settings: StreamSettings,
        store: Store,
        announce: Callable[[Event], None],
        parent: "Stream | None" = None,
    ) -> None:
        """It is empty. Call `open` if it is in the store; else its first commit puts it there."""
        self.record, self.name, self.settings = record, record.name, settings
        self._store, self._announce, self.parent = store, announce, parent
        self.lock: RLock = RLock() if parent is None else parent.lock
        self.is_removed, self.least_qos = False, record.least_qos
        self._damage: str | None = None
        self._ledger = Ledger(self.name, settings, store)
        self._events: list[Event] = []
        self._notices: dict[str, str] = {}
        self.standing = self._ledger.standing()
        """As of the last commit."""
        self._views: dict[object, StreamSummary] = {}
        self.repeats = 0
        """Rows that were skipped as already held, since the service started."""

    def open(self) -> None:
        self._ledger.is_stored = True
        try:
            self._ledger.recover()
            self.standing = self._ledger.standing()
        except Refusal as error:
            # The other streams must still be served, and this one must be removable.
            self._damage = str(error)
            diagnosis = replace(
                self.standing.diagnosis, condition=Condition.UNRELIABLE, message=self._damage
            )
            self.standing = self.standing._replace(diagnosis=diagnosis)

    @property
    def notices(self) -> list[str]:
        return list(filter(None, list(self._notices.values())))

    def notify(self, subject: str, text: str) -> None:
        """Show `text` among the warnings, in place of the last on this subject. Not stored."""
        self._notices[subject] = text

    @property
    def summary(self) -> StreamSummary:
        return self._shown(views.summary)

    @property
    def view(self) -> StreamDetail:
        return self._shown(views.detail)

    def _shown(self, make: Callable[..., V]) -> V:
        """It is made when it is first asked for, and kept until the stream changes."""
        shown, standing, notices = self._views, self.standing, self.notices
        known = shown.get(make)
        if known is None or known.notices != notices:
            known = shown[make] = make(self.record, self.settings, standing, notices)
        return cast(V, known)

    @property
    def had_whole_reading(self) -> bool:
        return self._ledger.online.rows > self._ledger.memory.missing_rows

    def layout(self, with_rhs: bool = True, is_unanswered: bool = False) -> Layout:
        """Until a whole reading has come, a lacking field is a wrong name, and is refused if the
        sender can be told.
        """
        settings, columns = self.settings, self._ledger.online._columns
        names = columns.names
        if not with_rhs:
            return Layout(columns.count, names, None, columns.codes, columns.gaps, with_rhs=False)
        if names is not None:
            names = [*names, settings.rhs or (self._ledger.memory.names or "b")[-1]]
        return Layout(
            columns.count,
            names,
            settings.time,
            columns.codes,
            columns.gaps,
            may_lack=is_unanswered or self.had_whole_reading,
            holds=settings.hold is not None,
            by=settings.by_field,
        )

    def append(self, batch: Batch, delivery: Delivery | None = None) -> Receipt:
        """Durable once it returns."""
        with Commit(self._store) as commit:
            return self.deliver(batch, commit, delivery) if delivery else self.take(batch, commit)

    def deliver(self, batch: Batch, commit: Commit, delivery: Delivery) -> Receipt:
        """As `take`, unless the broker has brought this very message before."""
        self.join(commit)
        commit.changes.deliveries.append((self.name, delivery))
        if delivery.again and self._store.was_delivered(self.name, delivery):
            held, count = self._ledger.online.rows, len(batch.rows)
            self.repeats += count
            return Receipt(rows=held, outliers=[], offset=held, skipped=count)
        return self.take(batch, commit, delivery)

    def take(self, batch: Batch, commit: Commit, delivery: Delivery | None = None) -> Receipt:
        """Durable once the commit ends."""
        self.join(commit)
        memory, count, held = self._ledger.memory, len(batch.rows), self._ledger.online.rows
        entry = Entry(batch.rows[:0], received=time.time(), names=batch.names)
        batch = self._in_our_order(batch)
        if self.settings.hold is None:
            first, entry.base = self._place(batch, delivery)
            skipped = min(held - first, count)
        else:
            first, skipped = self._place_by_readings(batch, entry, delivery)
        places = np.arange(skipped, count)
        # A sender that numbers its rows means every one of them, however little it holds.
        if batch.absent is not None and (batch.offset is None or self.settings.hold is not None):
            places = np.intersect1d(places, batch.places_of_ours(), assume_unique=True)
            entry.passed_over = count - skipped - len(places) or None
        if batch.overwrites and batch.times is not None:
            marks = marks_of(batch.rows[places], batch.times[places])
            is_new = ~np.isin(marks, memory.marks) | np.isnan(batch.times[places])
            self.repeats += len(places) - int(is_new.sum())
            places, entry.marks = places[is_new], marks[is_new] if is_new.any() else None
        ours = batch if len(places) == count else batch.part(places)
        if self.settings.hold is not None and len(places):
            ours, places = self._completed(ours, places, entry, self.settings.hold)
        entry.rows, entry.times = ours.rows, ours.times
        verdicts = np.zeros(count, np.uint8)
        if skipped and self.settings.hold is None:
            verdicts[:skipped] = memory.verdicts_between(first, first + skipped, held)
        if len(places) or entry.passed_over or entry.sent or entry.held is not None:
            verdicts[places] = self._add(entry)
        self.repeats += skipped
        if skipped and (delivery or batch.offset_is_field):
            again = f"{self.repeats:,} rows came again under the same offset, and were skipped."
            self.notify("repeats", again)
        flagged = verdicts.nonzero()[0].tolist()
        return Receipt(
            rows=self._ledger.online.rows,
            outliers=flagged,
            offset=first,
            skipped=skipped,
            missing=[at for at in flagged if verdicts[at] == MISSING] or None,
            passed_over=entry.passed_over,
            warning=self._note_lack(ours) if len(places) else self._note_foreign(batch),
        )

    def predict(self, rows: Array) -> Forecast:
        with self.lock:
            self._make_ready()
            return self._ledger.online._forecast(rows)

    def compact(self) -> None:
        """Leave no journal, which a later release might replay to other bits. For a stop."""
        with self.lock:
            if not self.is_removed and self._damage is None:
                self._ledger.write_to(changes := Changes(), compact=True)
                with suppress(StorageFailure):
                    self._store.write(changes)

    def join(self, commit: Commit) -> None:
        commit.join(self)
        self._make_ready()

    def note_qos(self, qos: int) -> None:
        self.least_qos = qos if self.least_qos is None else min(qos, self.least_qos)

    def prepare(self, changes: Changes) -> None:
        if self.is_removed:
            return
        if self.least_qos is not None and self.least_qos != self.record.least_qos:
            changes.least_qos.append((self.name, self.least_qos))
        if not self._ledger.is_stored:
            changes.streams.append(self.record)
        self._ledger.write_to(changes)

    def finish(self, is_stored: bool) -> None:
        events, self._events = self._events, []
        if self._ledger.settle(is_stored):
            self.standing = self._ledger.standing()
            # This comes second, and is read first, so no old view is ever kept as new.
            self._views = {}
            for event in events:
                self._announce(event)
        if is_stored and self.least_qos != self.record.least_qos:
            self.record = replace(self.record, least_qos=self.least_qos)

    def _make_ready(self) -> None:
        if self.is_removed:
            raise no_such_stream(self.name)
        if self._damage is not None:
            raise Refusal(HTTPStatus.CONFLICT, self._damage)
        if self._ledger.is_stale:
            self._ledger.recover()

    def _add(self, entry: Entry) -> Array:
        ledger = self._ledger
        before, rows = ledger.diagnosis, ledger.online.rows
        verdicts = ledger.add(entry)
        after = ledger.diagnosis
        if after.condition is not before.condition or after.changes != before.changes:
            self._events += views.events(self.name, before.condition, rows, ledger.standing())
        return verdicts

    def _completed(
        self, batch: Batch, places: Array, entry: Entry, seconds: float
    ) -> tuple[Batch, Array]:
        """The readings that have b, with the columns that stand, and their places."""
        if batch.rows.dtype.kind == "c":
            raise StreamsolveError("These rows are complex, and 'hold' is for real readings.")
        held, now = self._ledger.memory.held, entry.received or 0.0
        batch, entry.held = with_held_values(batch, held, seconds, now)
        if batch.absent is None:
            return batch, places
        with_rhs = np.flatnonzero(~batch.absent[:, -1])
        return replace(batch.part(with_rhs), absent=None), places[with_rhs]

    def _note_lack(self, batch: Batch) -> str | None:
        lack = batch.lack
        if batch.absent is not None and batch.absent.any(axis=1).all():
            lack = f"{lack or 'No reading has all the fields.'} {USE_HOLD}"
        self.notify("lack", lack or "")
        return lack

    def _note_foreign(self, batch: Batch) -> str | None:
        """Until a whole reading has come, a message for others may well be one with other names."""
        if batch.lack and not self.had_whole_reading:
            self.notify("lack", batch.lack)
        return batch.lack

    def _in_our_order(self, batch: Batch) -> Batch:
        """Another batch may have brought the first header while this one was being read."""
        ours, theirs = self._ledger.memory.names, batch.names
        if ours is None or theirs is None:
            return batch
        if lacking := [name for name in ours if name not in theirs]:
            raise StreamsolveError(f"The batch has {lack_of(lacking, theirs)}")
        return replace(batch, rows=batch.rows[:, [theirs.index(name) for name in ours]])

    def _place(self, batch: Batch, delivery: Delivery | None) -> tuple[int, int | None]:
        """The stream's number for the batch's first row, and the base of a device's numbering."""
        held, numbering = self._ledger.online.rows, self._ledger.memory.numbering
        if (offset := batch.offset) is None:
            return held, None
        if delivery is None and not batch.offset_is_field:
            if offset > held:
                raise _gap(offset, held, held)
            return offset, None
        base = numbering.base_for(batch, offset, held)
        if base + offset > held:
            is_count = numbering.in_step or not batch.offset_is_field
            if is_count and not (delivery and delivery.on_own_topic):
                raise _gap(offset, held - base, held)
            # A device that knows nothing of this service will never fill the gap.
            base = held - offset
        if batch.offset_is_field and numbering.stands_still(offset):
            self.notify("numbering", "")
        elif base != numbering.base:
            self.notify(
                "numbering",
                f"At row {held:,} the device's offset went to {offset:,}, as after a restart or "
                "lost messages. Its rows are counted from there.",
            )
        return base + offset, base

    def _place_by_readings(
        self, batch: Batch, entry: Entry, delivery: Delivery | None
    ) -> tuple[int, int]:
        """Where a sender cannot know what becomes a row, its offset counts what it sent.

        Returns the number of the batch's first reading, and how many are known already.
        """
        sent = self._ledger.memory.sent
        if delivery is not None:
            return sent, 0
        first = sent if batch.offset is None else batch.offset
        if first > sent:
            raise _gap(first, sent, sent, "has been sent {} readings")
        skipped = min(sent - first, len(batch.rows))
        entry.sent = len(batch.rows) - skipped or None
        return first, skipped


def _gap(offset: int, count: int, rows: int, fact: str = "holds {} rows") -> Refusal:
    message = f"offset {offset} leaves a gap: the stream {fact.format(count)}. Send from there."
    return Refusal(HTTPStatus.CONFLICT, message, rows=rows)


def no_such_stream(name: str) -> Refusal:
    return Refusal(
        HTTPStatus.NOT_FOUND, f"There is no stream {name[:80]!r}. Create it with PUT first."
    )
