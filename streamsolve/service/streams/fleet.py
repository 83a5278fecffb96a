"""A stream with `by`. It fits nothing itself, but gives each device a stream of its own."""

import reprlib
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.service.ingest.batch import Batch
from streamsolve.service.limits import Refusal, StorageFailure
from streamsolve.service.schemas import Event, Receipt, StreamDetail, StreamSettings, StreamSummary
from streamsolve.service.store import Delivery, Store, StreamRecord
from streamsolve.service.streams import views
from streamsolve.service.streams.commit import Commit
from streamsolve.service.streams.ledger import Entry
from streamsolve.service.streams.stream import USE_HOLD, Stream
from streamsolve.steppers.online.base import Forecast


class Roll(Protocol):
    """The service's list of streams."""

    def enrol(self, fleet: "Fleet", device: str) -> Stream: ...

    def unlist(self, streams: list[Stream]) -> None: ...


class Fleet(Stream):
    def __init__(
        self,
        record: StreamRecord,
        settings: StreamSettings,
        store: Store,
        announce: Callable[[Event], None],
        roll: Roll,
    ) -> None:
        super().__init__(record, settings, store, announce)
        self._roll = roll
        self.device_settings = settings.model_copy(update={"by": None, "topic": None})
        self.devices: dict[str, Stream] = {}
        """The roll keeps it. It is replaced, never changed."""
        self._enrolled: list[Stream] = []
        self._refused = 0

    @property
    def summary(self) -> StreamSummary:
        return self.view

    @property
    def view(self) -> StreamDetail:
        devices = {device: (it.name, it.standing) for device, it in self.devices.items()}
        return views.fleet(super().view, devices)

    @property
    def had_whole_reading(self) -> bool:
        return any(stream.had_whole_reading for stream in self.devices.values())

    def predict(self, rows: Array) -> Forecast:
        raise StreamsolveError(f"{self.name} has a fit for each device. Ask {self._a_device()}.")

    def take(self, batch: Batch, commit: Commit, delivery: Delivery | None = None) -> Receipt:
        if batch.devices is None and len(batch.rows):
            raise StreamsolveError(
                f"{self.name} tells devices apart by {self.settings.by!r}, and these rows have "
                f"none. Add it, or send them to {self._a_device()}."
            )
        self.join(commit)
        entry = Entry(batch.rows[:0])
        first, skipped = self._place_by_readings(batch, entry, delivery)
        self.repeats += skipped
        if delivery is None:
            batch = replace(batch, offset=None)
        outliers, missing, taken = [], [], 0
        warning = self._note_fault(batch)
        for device, places in self._by_device(batch, skipped).items():
            theirs = batch if len(places) == len(batch.rows) else batch.part(np.array(places))
            if (stream := self._stream_for(device, theirs, commit)) is None:
                warning = self._note_untaken(device, theirs)
                continue
            try:
                receipt = stream.take(theirs, commit, delivery)
            except StorageFailure:
                raise
            except Refusal as refusal:
                self._refuse(device, theirs, str(refusal))
                continue
            outliers += [places[at] for at in receipt.outliers]
            missing += [places[at] for at in receipt.missing or ()]
            taken += len(places)
        entry.passed_over = len(batch.rows) - skipped - taken or None
        if entry.passed_over or entry.sent:
            self._ledger.add(entry)
        if taken:
            self.notify("lack", "")
        elif not warning:
            warning = self._note_foreign(batch)
        # Nobody reads the receipt of a message, and adding up a large fleet takes time.
        rows = 0 if delivery else sum(it._ledger.online.rows for it in self.devices.values())
        return Receipt(
            rows=rows,
            outliers=sorted(outliers),
            offset=first,
            skipped=skipped,
            missing=sorted(missing) or None,
            passed_over=entry.passed_over,
            warning=warning,
        )

    def finish(self, is_stored: bool) -> None:
        enrolled, self._enrolled = self._enrolled, []
        if enrolled and not is_stored:
            self._roll.unlist(enrolled)
        super().finish(is_stored)

    def _by_device(self, batch: Batch, skipped: int) -> dict[str | None, list[int]]:
        places, devices = defaultdict(list), batch.devices or []
        for at in batch.places_of_ours().tolist():
            if at >= skipped:
                places[devices[at]].append(at)
        return places

    def _stream_for(self, device: str | None, batch: Batch, commit: Commit) -> Stream | None:
        """A device of another kind may share a field's name, so a new one must show them all."""
        if device is None or device in self.devices:
            return self.devices.get(device) if device is not None else None
        if not _may_be_whole(batch, self.settings):
            return None
        try:
            stream = self._roll.enrol(self, device)
        except StreamsolveError as error:
            self._refuse(device, batch, str(error))
            return None
        self._enrolled.append(stream)
        stream.join(commit)
        return stream

    def _refuse(self, device: str | None, batch: Batch, reason: str) -> None:
        self._refused += len(batch.rows)
        self.notify(
            "devices",
            f"Readings refused: {self._refused:,}. The last was from the device "
            f"{reprlib.repr(device)}. {reason}",
        )

    def _note_untaken(self, device: str | None, batch: Batch) -> str | None:
        if device is None:
            subject, text = "by", f"Readings with no {self.settings.by!r} were passed over."
        elif _may_be_whole(batch, self.settings):
            return self._notices["devices"]
        elif self.devices:
            return None
        else:
            subject, text = "lack", f"{batch.lack or 'No reading has all the fields.'} {USE_HOLD}"
        self.notify(subject, text)
        return text

    def _note_fault(self, batch: Batch) -> str | None:
        if batch.fault:
            self.notify("fault", f"A value counts as missing. {batch.fault}")
        return batch.fault

    def _a_device(self) -> str:
        such = next((f", such as {stream.name}" for stream in self.devices.values()), "")
        return f"a device's own stream{such}"


def _may_be_whole(batch: Batch, settings: StreamSettings) -> bool:
    return batch.absent is None or settings.hold is not None or not batch.absent.any(axis=1).all()
