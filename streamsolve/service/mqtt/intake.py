"""From a broker's messages to rows in streams. A group of messages shares one sync."""

import hashlib
import logging
import re
import time
from dataclasses import dataclass, replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from streamsolve._errors import StreamsolveError, cause_of
from streamsolve.live.fields import lack_of
from streamsolve.service import topics
from streamsolve.service.http.metrics import Metrics
from streamsolve.service.ingest import bodies
from streamsolve.service.ingest.batch import Batch, Layout
from streamsolve.service.ingest.readings import collect
from streamsolve.service.limits import StorageFailure
from streamsolve.service.mqtt.outlet import Outlet
from streamsolve.service.schemas import BY_TOPIC
from streamsolve.service.store import Delivery, Store
from streamsolve.service.streams.commit import Commit
from streamsolve.service.streams.registry import Streams
from streamsolve.service.streams.stream import Stream

_SECONDS_PER_GROUP = 0.1
_SECONDS_PER_COMPLAINT = 10.0
_MOST_FIELD_LEVELS = 16
_WORD = re.compile(rb"\s*[^\s\[,;=\x1f\x93]{1,100}\s*")
_ROW_OF_NUMBERS = re.compile(rb"[\s\[]*[-+.\d][\d.eE+-]*[,;\t ]+[-+.\d]|\x93NUMPY|\x1f\x8b")

log = logging.getLogger(__name__)


class Message(NamedTuple):
    """paho's own is dozens of objects, and thousands of those keep the garbage collector busy."""

    topic: str
    payload: bytes
    packet: int
    qos: int
    again: bool
    is_retained: bool


@dataclass
class _Feed:
    """What is known of a stream's messages since the service started."""

    refused: int = 0
    first_topic: str | None = None
    """Of the first message with a value of b."""


class Intake:
    def __init__(self, store: Store, streams: Streams, metrics: Metrics, outlet: Outlet) -> None:
        self._store, self._streams, self._metrics, self._outlet = store, streams, metrics, outlet
        self._feeds: WeakKeyDictionary[Stream, _Feed] = WeakKeyDictionary()
        self._complained_at = -_SECONDS_PER_COMPLAINT

    def take(self, messages: list[Message], last_packet: int | None) -> int:
        """Make some of the first messages durable, or refuse them for good. Returns how many."""
        started, done = time.monotonic(), 0
        with Commit(self._store) as commit:
            commit.changes.last_packet = last_packet
            for message in messages:
                self._route(message, commit)
                done += 1
                if time.monotonic() - started > _SECONDS_PER_GROUP:
                    break
        self._metrics.batch_seconds.observe(time.monotonic() - started)
        return done

    def _route(self, message: Message, commit: Commit) -> None:
        topic = message.topic
        # A retained message is sent anew at every subscription, and is not a new reading.
        if message.is_retained or topic == topics.PROBE:
            return
        streams, levels = self._streams.listening_on(topic)
        on_own_topic = bool(streams)
        if not on_own_topic and (named := topics.wildcard_levels(topics.ROWS, topic)):
            try:
                streams = [self._streams.get(named[0])]
            except StreamsolveError as error:
                self._refuse(named[0], error)
        # A message that is sent again keeps its number, and is marked as a possible duplicate.
        digest = "".join(
            hashlib.sha256(it).hexdigest()[:16] for it in (message.payload, topic.encode())
        )
        delivery = Delivery(message.packet, digest, message.again, on_own_topic)
        for stream in streams:
            commit.join(stream)
            if not stream.is_removed:
                self._deliver(stream, message, levels, delivery, commit)

    def _deliver(
        self,
        stream: Stream,
        message: Message,
        levels: list[str],
        delivery: Delivery,
        commit: Commit,
    ) -> None:
        feed = self._feeds.get(stream) or self._feeds.setdefault(stream, _Feed())
        stream.note_qos(message.qos)
        try:
            stream.join(commit)
            batch = _read(stream, message.payload, levels, delivery.on_own_topic)
            receipt = stream.deliver(batch, commit, delivery)
        except StorageFailure:
            raise
        except Exception as error:
            # Even a fault of ours must not hold up every stream with a message that keeps coming.
            detail, feed.refused = self._refuse(stream.name, error), feed.refused + 1
            where = f" It came on {message.topic[:200]}." if levels else ""
            told = f"MQTT messages refused: {feed.refused:,}. The last: {detail}{where}"
            stream.notify("refused", told)
            return
        if receipt.warning and not stream.had_whole_reading:
            self._outlet.report(stream.name, receipt.warning)
        if levels and stream.settings.by is None:
            _watch_for_mixing(stream, feed, batch, message.topic)

    def _refuse(self, name: str, error: Exception) -> str:
        detail = str(error) if isinstance(error, StreamsolveError) else cause_of(error)
        detail = detail.encode(errors="backslashreplace").decode()
        self._metrics.refusals.labels("mqtt").inc()
        self._outlet.report(name, detail)
        # A device that is refused once is refused all day, which must not fill the disk.
        if time.monotonic() - self._complained_at >= _SECONDS_PER_COMPLAINT:
            log.warning("MQTT message for %r refused: %s", name[:80], detail)
            self._complained_at = time.monotonic()
        return detail


def _read(stream: Stream, payload: bytes, levels: list[str], on_own_topic: bool) -> Batch:
    layout = stream.layout(is_unanswered=True)
    if not on_own_topic:
        return bodies.parse(payload, layout)
    if _is_bare(payload, levels, layout):
        batch, levels = _bare_value(payload, levels, layout)
    else:
        try:
            batch = bodies.parse(payload, layout)
        except StreamsolveError as error:
            if _may_be_meant(payload, layout):
                raise
            batch = _foreign(layout, str(error))
    if stream.settings.by == BY_TOPIC:
        return replace(batch, devices=["/".join(levels)] * len(batch.rows))
    return batch


def _is_bare(payload: bytes, levels: list[str], layout: Layout) -> bool:
    """One word; or whatever but an object comes on a field's own topic, such as `230 V`."""
    if not layout.names or not layout.n or b"{" in payload:
        return False
    return bool(_WORD.fullmatch(payload) or (layout.holds and _field_among(levels, layout)))


def _field_among(levels: list[str], layout: Layout) -> tuple[str, list[str]] | None:
    """The field that the longest run of levels names, and the other levels."""
    count = len(levels) * (len(levels) <= _MOST_FIELD_LEVELS)
    runs = ((at, at + size) for size in range(count, 0, -1) for at in range(count - size, -1, -1))
    for start, stop in runs:
        for name in (mark.join(levels[start:stop]) for mark in "/."):
            if name in (layout.names or ()):
                return name, levels[:start] + levels[stop:]
    return None


def _bare_value(payload: bytes, levels: list[str], layout: Layout) -> tuple[Batch, list[str]]:
    """The reading, and the levels that are left to name its device."""
    if (field := _field_among(levels, layout)) is None:
        lack = lack_of(layout.names or (), ["/".join(levels)] * bool(levels))
        return _foreign(layout, f"A bare value came, but its topic names {lack}"), levels
    name, others = field
    if not layout.holds:
        raise StreamsolveError(
            f"{name!r} came alone, as a bare value. Create the stream with 'hold', the seconds "
            "for which a column's last value stands."
        )
    text = payload.decode(errors="replace").strip().strip('"')
    return collect([{name: text}], replace(layout, time=None)), others


def _may_be_meant(payload: bytes, layout: Layout) -> bool:
    """Whether what cannot be read is a reading gone wrong, rather than a log line or a picture."""
    if layout.names is None or _ROW_OF_NUMBERS.match(payload):
        return True
    leaves = (name.rstrip(".0123456789").rpartition(".")[2] for name in layout.names)
    return any(leaf.encode() in payload for leaf in leaves)


def _foreign(layout: Layout, lack: str) -> Batch:
    shape = 1, layout.width
    return Batch(np.full(shape, np.nan), lack=lack, absent=np.ones(shape, bool), devices=[None])


def _watch_for_mixing(stream: Stream, feed: _Feed, batch: Batch, topic: str) -> None:
    if not len(batch.rows) or (batch.absent is not None and batch.absent[:, -1].all()):
        return
    feed.first_topic = feed.first_topic or topic
    if topic != feed.first_topic:
        stream.notify(
            "mixing",
            f"Readings from several topics are fitted as one, such as {feed.first_topic[:200]} and "
            f'{topic[:200]}. If they are different devices, create the stream with "by": "topic".',
        )
