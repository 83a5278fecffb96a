"""The service's streams, by name."""

import threading
from collections import deque
from contextlib import suppress
from http import HTTPStatus

from streamsolve._units import format_size
from streamsolve.service import topics
from streamsolve.service.limits import MAX_STREAMS, MAX_STREAMS_BYTES, Refusal, StorageFailure
from streamsolve.service.schemas import Event, StreamSettings
from streamsolve.service.store import Store
from streamsolve.service.streams.stream import Stream, new_solver, no_such_stream

_KEPT_EVENTS = 1000


class Streams:
    def __init__(self, store: Store) -> None:
        self._store, self._lock = store, threading.Lock()
        self.events: deque[Event] = deque(maxlen=_KEPT_EVENTS)
        """They wait here for the broker."""
        self._list([self._open(name, StreamSettings.parse(it)) for name, it in store.streams()])

    def _open(self, name: str, settings: StreamSettings) -> Stream:
        return Stream(name, settings, self._store, self.events.append)

    def _list(self, streams: list[Stream]) -> None:
        """These tables are replaced, never changed, so that reading needs no lock."""
        by_topic: dict[str, list[Stream]] = {}
        for stream in streams:
            if stream.settings.topic:
                by_topic.setdefault(stream.settings.topic, []).append(stream)
        self._by_name, self.by_topic = {stream.name: stream for stream in streams}, by_topic

    def listening_on(self, topic: str) -> list[Stream]:
        by_topic = self.by_topic
        matching = (streams for it, streams in by_topic.items() if topics.overlap(it, topic))
        return by_topic.get(topic) or next(matching, [])

    def all(self) -> list[Stream]:
        return sorted(self._by_name.values(), key=lambda stream: stream.name)

    def get(self, name: str) -> Stream:
        if (stream := self._by_name.get(name)) is None:
            raise no_such_stream(name)
        return stream

    def create(self, name: str, settings: StreamSettings) -> tuple[Stream, bool]:
        """The stream, and whether it is new."""
        # Settings that make no solver must not be stored.
        new_solver(settings)
        with self._lock:
            if stream := self._by_name.get(name):
                _check_same(stream, settings)
                return stream, False
            self._check_room(settings)
            self._check_topic(settings.topic)
            self._store.add_stream(name, settings.model_dump_json())
            stream = self._open(name, settings)
            self._list([*self._by_name.values(), stream])
            return stream, True

    def remove(self, name: str) -> None:
        with self._lock:
            self.get(name).remove()
            self._list([stream for stream in self._by_name.values() if stream.name != name])

    def close(self) -> None:
        for stream in self.all():
            with suppress(StorageFailure):
                stream.compact()

    def _check_topic(self, topic: str | None) -> None:
        """A broker may send a message once for each filter that it matches."""
        for other, streams in self.by_topic.items():
            if topic and topic != other and topics.overlap(topic, other):
                raise Refusal(
                    HTTPStatus.CONFLICT,
                    f"The topic {topic} overlaps {other} of the stream {streams[0].name}, so a "
                    "message could count twice. Give both the same topic, or separate ones.",
                )

    def _check_room(self, settings: StreamSettings) -> None:
        held = [stream.settings for stream in self._by_name.values()]
        if len(held) >= MAX_STREAMS:
            limit = f"{MAX_STREAMS:,} streams"
        elif sum(map(_solver_bytes, [*held, settings])) > MAX_STREAMS_BYTES:
            limit = f"{format_size(MAX_STREAMS_BYTES)} for the solvers of all streams"
        else:
            return
        raise Refusal(HTTPStatus.CONFLICT, f"The limit of {limit} is reached. Delete a stream.")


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
    if differences:
        raise Refusal(
            HTTPStatus.CONFLICT,
            f"The stream {stream.name} exists with {'; '.join(differences)}. "
            "Delete it first, or choose another name.",
        )
