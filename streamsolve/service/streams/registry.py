"""The service's streams, by name."""

import threading
from contextlib import suppress
from http import HTTPStatus

from streamsolve._units import format_size
from streamsolve.service.limits import MAX_STREAMS, MAX_STREAMS_BYTES, Refusal, StorageFailure
from streamsolve.service.schemas import StreamSettings
from streamsolve.service.store import Store
from streamsolve.service.streams.stream import Stream, new_solver, no_such_stream


class Streams:
    def __init__(self, store: Store) -> None:
        self._store, self._lock = store, threading.Lock()
        # Replaced, never changed, so that reading needs no lock.
        self._by_name = {
            name: Stream(name, StreamSettings.parse(settings), store)
            for name, settings in store.streams()
        }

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
            self._store.add_stream(name, settings.model_dump_json())
            stream = Stream(name, settings, self._store)
            self._by_name = self._by_name | {name: stream}
            return stream, True

    def remove(self, name: str) -> None:
        with self._lock:
            self.get(name).remove()
            self._by_name = {key: it for key, it in self._by_name.items() if key != name}

    def close(self) -> None:
        for stream in self.all():
            with suppress(StorageFailure):
                stream.compact()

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
    return 8 * (16 * (settings.n + 32) * (settings.n + 1) + window)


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
