"""The service's streams, by name."""

import hashlib
import re
import threading
from collections import deque
from collections.abc import Iterator
from http import HTTPStatus
from itertools import count

from streamsolve._errors import StreamsolveError
from streamsolve._units import format_size
from streamsolve.service import topics
from streamsolve.service.limits import (
    MAX_DEVICE_NAME,
    MAX_STREAMS,
    MAX_STREAMS_BYTES,
    MAX_TOPIC_LEVELS,
    NAME_PATTERN,
    Refusal,
)
from streamsolve.service.schemas import Event, StreamSettings
from streamsolve.service.store import Store, StreamRecord
from streamsolve.service.streams.commit import Commit
from streamsolve.service.streams.fleet import Fleet
from streamsolve.service.streams.stream import Stream, no_such_stream

_KEPT_EVENTS = 5 * MAX_STREAMS


class Streams:
    """Whoever needs a stream's lock and this one's takes the stream's first."""

    def __init__(self, store: Store) -> None:
        self._store, self._lock = store, threading.Lock()
        self.events: deque[Event] = deque(maxlen=_KEPT_EVENTS)
        """They wait here for the broker."""
        # The first two tables are replaced, never changed, so that reading needs no lock.
        self._by_name: dict[str, Stream] = {}
        self.by_topic: dict[str, list[Stream]] = {}
        self._bytes: dict[str, int] = {}
        for record in store.streams():
            stream = self._make(record, StreamSettings.parse(record.settings))
            stream.open()
            self._list(stream)

    def listening_on(self, topic: str) -> tuple[list[Stream], list[str]]:
        """And the levels that their filter's wildcards match. No two filters overlap."""
        by_topic = self.by_topic
        if topic in by_topic:
            return by_topic[topic], []
        for pattern in filter(topics.has_wildcard, by_topic):
            if (levels := topics.wildcard_levels(pattern, topic)) is not None:
                return by_topic[pattern], levels
        return [], []

    def all(self) -> list[Stream]:
        return sorted(self._by_name.values(), key=lambda stream: stream.name)

    def get(self, name: str) -> Stream:
        if (stream := self._by_name.get(name)) is None:
            raise no_such_stream(name)
        return stream

    def create(self, name: str, settings: StreamSettings) -> tuple[Stream, bool]:
        """The stream, and whether it is new."""
        # Settings that make no solver must not be stored.
        stream = self._make(StreamRecord(name, settings.model_dump_json()), settings)
        with self._lock:
            if known := self._by_name.get(name):
                _check_same(known, settings)
                return known, False
            self._check_room(settings)
            self._check_topic(settings.topic)
            # Nobody else knows of this stream yet, so its lock is free.
            with Commit(self._store) as commit:
                stream.join(commit)
            self._list(stream)
            return stream, True

    def enrol(self, fleet: Fleet, device: str) -> Stream:
        """List a stream for the device. The fleet stores it, or has it unlisted."""
        if len(device) > MAX_DEVICE_NAME or re.search("[\ud800-\udfff]", device):
            raise StreamsolveError(f"A name is text of at most {MAX_DEVICE_NAME} characters.")
        settings = fleet.device_settings
        with self._lock:
            self._check_room(settings)
            name = next(it for it in _names_for(fleet.name, device) if it not in self._by_name)
            record = StreamRecord(name, settings.model_dump_json(), fleet.name, device)
            self._list(stream := self._make(record, settings))
        return stream

    def remove(self, name: str) -> None:
        """A fleet takes its devices' streams with it."""
        stream = self.get(name)
        with stream.lock:
            if stream.is_removed:
                raise no_such_stream(name)
            gone = [stream, *(stream.devices.values() if isinstance(stream, Fleet) else ())]
            self._store.remove_streams([it.name for it in gone])
            self.unlist(gone)

    def unlist(self, streams: list[Stream]) -> None:
        with self._lock:
            for stream in streams:
                stream.is_removed = True
                del self._bytes[stream.name]
            for fleet in {it.parent for it in streams if isinstance(it.parent, Fleet)}:
                fleet.devices = {k: it for k, it in fleet.devices.items() if not it.is_removed}
            self._by_name = {k: it for k, it in self._by_name.items() if not it.is_removed}
            self._index_topics()

    def close(self) -> None:
        for stream in self.all():
            stream.compact()

    def _make(self, record: StreamRecord, settings: StreamSettings) -> Stream:
        if settings.by is not None:
            return Fleet(record, settings, self._store, self.events.append, self)
        parent = self._by_name[record.parent] if record.parent else None
        return Stream(record, settings, self._store, self.events.append, parent)

    def _list(self, stream: Stream) -> None:
        self._by_name = self._by_name | {stream.name: stream}
        self._bytes[stream.name] = _solver_bytes(stream.settings)
        if isinstance(fleet := stream.parent, Fleet) and stream.record.device is not None:
            fleet.devices = fleet.devices | {stream.record.device: stream}
        if stream.settings.topic:
            self._index_topics()

    def _index_topics(self) -> None:
        by_topic: dict[str, list[Stream]] = {}
        for stream in self._by_name.values():
            if stream.settings.topic:
                by_topic.setdefault(stream.settings.topic, []).append(stream)
        self.by_topic = by_topic

    def _check_topic(self, topic: str | None) -> None:
        if topic and topic.count("/") >= MAX_TOPIC_LEVELS:
            raise StreamsolveError(
                f"'topic' has over {MAX_TOPIC_LEVELS} levels, which brokers refuse. End it in #."
            )
        # A broker may send a message once for each filter that it matches.
        for other, streams in self.by_topic.items():
            if topic and topic != other and topics.overlap(topic, other):
                raise Refusal(
                    HTTPStatus.CONFLICT,
                    f"The topic {topic} overlaps {other} of the stream {streams[0].name}, so a "
                    "message could count twice. Give both the same topic, or separate ones.",
                )

    def _check_room(self, settings: StreamSettings) -> None:
        if len(self._by_name) >= MAX_STREAMS:
            limit = f"{MAX_STREAMS:,} streams"
        elif sum(self._bytes.values()) + _solver_bytes(settings) > MAX_STREAMS_BYTES:
            limit = f"{format_size(MAX_STREAMS_BYTES)} for the solvers of all streams"
        else:
            return
        raise Refusal(HTTPStatus.CONFLICT, f"The limit of {limit} is reached. Delete a stream.")


def _names_for(fleet: str, device: str) -> Iterator[str]:
    """`fleet.device` if that can be a name, and then likenesses of it that end in a hash."""
    if re.fullmatch(NAME_PATTERN, plain := f"{fleet}.{device}"):
        yield plain
    likeness = re.sub(r"[^A-Za-z0-9_.-]+", "_", f"{fleet[:30]}.{device}")[:55]
    for attempt in count():
        yield f"{likeness}-{hashlib.sha256(f'{attempt} {plain}'.encode()).hexdigest()[:8]}"


def _solver_bytes(settings: StreamSettings) -> int:
    """`auto` holds about 16 n rows; a stepper holds a window."""
    window = getattr(settings.make_method(), "window", None) or 0
    n = (settings.n or len(settings.columns or ())) + settings.intercept
    return 8 * (16 * (n + 32) * (n + 1) + window)


def _check_same(stream: Stream, settings: StreamSettings) -> None:
    ours, theirs = stream.settings.model_dump(), settings.model_dump()
    differences = [
        f"{key} {ours[key]}, not {theirs[key]}" for key in ours if ours[key] != theirs[key]
    ]
    if stream.parent is not None:
        differences = [f"the device {stream.record.device!r} of {stream.parent.name}"]
    if differences:
        raise Refusal(
            HTTPStatus.CONFLICT,
            f"The stream {stream.name} exists with {'; '.join(differences)}. "
            "Delete it first, or choose another name.",
        )
