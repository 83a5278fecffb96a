"""Changes to any number of streams, made durable by one sync, and only then shown."""

from _thread import RLock
from typing import Protocol, Self

from streamsolve.service.store import Changes, Store


class Party(Protocol):
    lock: RLock

    def prepare(self, changes: Changes) -> None: ...

    def finish(self, is_stored: bool) -> None: ...


class Commit:
    """Whatever joins it stays locked until it ends. An exception undoes all of it.

    A fleet shares one lock with its devices, and only the broker's thread joins unrelated streams
    in one commit. So no two commits can wait for each other.
    """

    def __init__(self, store: Store) -> None:
        self._store, self.changes = store, Changes()
        self._parties: dict[Party, None] = {}

    def join(self, party: Party) -> None:
        if party not in self._parties:
            party.lock.acquire()
            self._parties[party] = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        is_stored = False
        try:
            if failure is None:
                for party in self._parties:
                    party.prepare(self.changes)
                self._store.write(self.changes)
                is_stored = True
        finally:
            try:
                for party in self._parties:
                    party.finish(is_stored)
            finally:
                for party in self._parties:
                    party.lock.release()
