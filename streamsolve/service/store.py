"""The service's state, in one SQLite file. A method that returns has made its change durable."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from streamsolve._errors import StreamsolveError, cause_of
from streamsolve.saving.service import STATE_VERSION, stored_version, upgrade
from streamsolve.service.limits import StorageFailure


@dataclass(frozen=True)
class Delivery:
    """An MQTT message. A broker that missed its acknowledgement sends it again."""

    packet: int
    """Its number, from 1 to 65,535; 0 at QoS 0, which is never sent again."""
    digest: str
    again: bool = False
    """The broker says that it may have come before."""
    on_own_topic: bool = False


class Store:
    def __init__(self, path: Path) -> None:
        self._lock = threading.Lock()
        try:
            self._db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            self._prepare(path)
        except sqlite3.Error as error:
            raise StreamsolveError(
                f"Cannot open {path} ({cause_of(error)}). Restore a copy, or name another --state."
            ) from error
        self.id: str = self._read("SELECT id FROM service")[0][0]

    def _prepare(self, path: Path) -> None:
        version = stored_version(self._db, str(path))
        for setting in (
            "journal_mode = WAL",
            # Anything less survives a killed process, but not a power cut.
            "synchronous = FULL",
            "fullfsync = ON",
            "journal_size_limit = 8000000",
        ):
            self._db.execute(f"PRAGMA {setting}")
        if version < STATE_VERSION:
            with self._transaction() as db:
                upgrade(db, version)

    def close(self) -> None:
        with self._lock:
            self._db.close()

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock:
            try:
                self._db.execute("BEGIN IMMEDIATE")
                yield self._db
                self._db.execute("COMMIT")
            except sqlite3.Error as error:
                raise StorageFailure(
                    f"The service cannot write its state ({error}), so this was not stored. "
                    "Free some space, then send it again."
                ) from error
            finally:
                with suppress(sqlite3.Error):
                    if self._db.in_transaction:
                        self._db.execute("ROLLBACK")

    def _read(self, query: str, *values: object) -> list[Any]:
        with self._lock:
            try:
                return self._db.execute(query, values).fetchall()
            except sqlite3.Error as error:
                raise StorageFailure(f"The service cannot read its state ({error}).") from error

    def streams(self) -> list[tuple[str, str]]:
        """Each one's name and settings."""
        return self._read("SELECT name, settings FROM streams")

    def add_stream(self, name: str, settings: str) -> None:
        with self._transaction() as db:
            db.execute("INSERT INTO streams VALUES (?, ?, NULL)", [name, settings])

    def remove_stream(self, name: str) -> None:
        with self._transaction() as db:
            db.execute("DELETE FROM journal WHERE stream = ?", [name])
            db.execute("DELETE FROM deliveries WHERE stream = ?", [name])
            db.execute("DELETE FROM streams WHERE name = ?", [name])

    def history(self, name: str) -> tuple[bytes | None, list[bytes]]:
        """A stream's snapshot, if it has one, and the journal entries since."""
        snapshot = self._read("SELECT snapshot FROM streams WHERE name = ?", name)[0][0]
        entries = self._read("SELECT entry FROM journal WHERE stream = ? ORDER BY number", name)
        return snapshot, [entry for (entry,) in entries]

    def append(self, name: str, entry: bytes, delivery: Delivery | None = None) -> None:
        with self._transaction() as db:
            db.execute("INSERT INTO journal (stream, entry) VALUES (?, ?)", [name, entry])
            _note_delivery(db, name, delivery)

    def replace_history(self, name: str, snapshot: bytes, delivery: Delivery | None = None) -> None:
        with self._transaction() as db:
            db.execute("DELETE FROM journal WHERE stream = ?", [name])
            db.execute("UPDATE streams SET snapshot = ? WHERE name = ?", [snapshot, name])
            _note_delivery(db, name, delivery)

    def was_delivered(self, name: str, delivery: Delivery) -> bool:
        question = "SELECT 1 FROM deliveries WHERE packet = ? AND stream = ? AND digest = ?"
        return bool(self._read(question, delivery.packet, name, delivery.digest))

    def subscriptions(self) -> set[str]:
        """The devices' topics that the broker may have in its session."""
        return {topic for (topic,) in self._read("SELECT topic FROM subscriptions")}

    def save_subscriptions(self, topics: set[str]) -> None:
        with self._transaction() as db:
            db.execute("DELETE FROM subscriptions")
            db.executemany("INSERT INTO subscriptions VALUES (?)", [[topic] for topic in topics])

    def jobs(self) -> list[str]:
        """Their records, oldest first."""
        return [record for (record,) in self._read("SELECT record FROM jobs ORDER BY number")]

    def job_result(self, job_id: str) -> str | None:
        found = self._read("SELECT result FROM jobs WHERE id = ?", job_id)
        return found[0][0] if found else None

    def save_job(self, job_id: str, record: str, result: str | None, forget: list[str]) -> None:
        with self._transaction() as db:
            db.executemany("DELETE FROM jobs WHERE id = ?", [[old] for old in forget])
            db.execute(
                "INSERT INTO jobs (id, record, result) VALUES (?, ?, ?) ON CONFLICT (id)"
                " DO UPDATE SET record = excluded.record, result = excluded.result",
                [job_id, record, result],
            )


def _note_delivery(db: sqlite3.Connection, name: str, delivery: Delivery | None) -> None:
    """A broker uses a number again only once it is acknowledged, so the last one is enough."""
    if delivery is not None and delivery.packet:
        packet, digest = delivery.packet, delivery.digest
        db.execute("DELETE FROM deliveries WHERE packet = ? AND digest != ?", [packet, digest])
        db.execute("INSERT OR IGNORE INTO deliveries VALUES (?, ?, ?)", [packet, name, digest])
