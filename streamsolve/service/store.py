"""The service's state, in one SQLite file. A method that returns has made its change durable."""

import json
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import astuple, dataclass, field
from http import HTTPStatus
from pathlib import Path
from typing import Any, cast

from streamsolve._errors import StreamsolveError, cause_of
from streamsolve.saving.service import STATE_VERSION, stored_version, upgrade
from streamsolve.service.limits import StorageFailure

PACKET_NUMBERS = 65_535
_UNLOCK = "Close the other program that is writing to service.db"


@dataclass(frozen=True)
class Delivery:
    """An MQTT message. A broker that missed its acknowledgement sends it again."""

    packet: int
    """Its number, from 1 to 65,535; 0 at QoS 0, which is never sent again."""
    digest: str
    again: bool = False
    """The broker says that it may have come before."""
    on_own_topic: bool = False


@dataclass(frozen=True)
class StreamRecord:
    name: str
    settings: str
    parent: str | None = None
    device: str | None = None
    least_qos: int | None = None
    """Of its MQTT messages; None before the first."""


@dataclass
class Changes:
    """What is stored in one transaction, and so with one sync. Streams are given by name."""

    streams: list[StreamRecord] = field(default_factory=list)
    entries: list[tuple[str, bytes]] = field(default_factory=list)
    snapshots: list[tuple[str, bytes]] = field(default_factory=list)
    """Each replaces its stream's journal."""
    deliveries: list[tuple[str, Delivery]] = field(default_factory=list)
    least_qos: list[tuple[str, int]] = field(default_factory=list)
    last_packet: int | None = None


class Store:
    def __init__(self, path: Path) -> None:
        self._lock = threading.Lock()
        try:
            self._db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            self._prepare(path)
        except sqlite3.Error as error:
            way_out = _UNLOCK if _is_locked(error) else "Restore a copy, or name another --state"
            raise StreamsolveError(f"Cannot open {path} ({cause_of(error)}). {way_out}.") from error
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
                raise _failure(
                    f"write its state ({error}), so this was not stored", error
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
                raise _failure(f"read its state ({error})", error) from error

    def streams(self) -> list[StreamRecord]:
        """Fleets come before their devices."""
        columns = "SELECT name, settings, parent, device, least_qos FROM streams"
        return [StreamRecord(*it) for it in self._read(f"{columns} ORDER BY parent IS NOT NULL")]

    def remove_streams(self, names: list[str]) -> None:
        each, listed = [[name] for name in names], json.dumps(names)
        with self._transaction() as db:
            db.executemany("DELETE FROM journal WHERE stream = ?", each)
            db.executemany("DELETE FROM streams WHERE name = ?", each)
            db.execute(
                "DELETE FROM deliveries WHERE stream IN (SELECT value FROM json_each(?))", [listed]
            )

    def history(self, name: str) -> tuple[bytes | None, list[bytes]]:
        """A stream's snapshot, if it has one, and the journal entries since."""
        snapshot = self._read("SELECT snapshot FROM streams WHERE name = ?", name)[0][0]
        entries = self._read("SELECT entry FROM journal WHERE stream = ? ORDER BY number", name)
        return snapshot, [entry for (entry,) in entries]

    def write(self, changes: Changes) -> None:
        if changes == Changes():
            return
        with self._transaction() as db:
            db.executemany(
                "INSERT INTO streams (name, settings, parent, device, least_qos)"
                " VALUES (?, ?, ?, ?, ?)",
                map(astuple, changes.streams),
            )
            for name, snapshot in changes.snapshots:
                db.execute("DELETE FROM journal WHERE stream = ?", [name])
                db.execute("UPDATE streams SET snapshot = ? WHERE name = ?", [snapshot, name])
            db.executemany("INSERT INTO journal (stream, entry) VALUES (?, ?)", changes.entries)
            for name, qos in changes.least_qos:
                db.execute("UPDATE streams SET least_qos = ? WHERE name = ?", [qos, name])
            _note_deliveries(db, changes.deliveries)
            if changes.last_packet is not None:
                db.execute("UPDATE service SET last_packet = ?", [changes.last_packet])

    def was_delivered(self, name: str, delivery: Delivery) -> bool:
        # The digests of earlier releases are the beginnings of today's.
        question = "SELECT digest FROM deliveries WHERE packet = ? AND stream = ?"
        found = self._read(question, delivery.packet, name)
        return bool(found) and delivery.digest.startswith(found[0][0])

    def last_packet(self) -> int | None:
        """The number of the broker's last message: 0 before the first, None before a session."""
        return cast(int | None, self._read("SELECT last_packet FROM service")[0][0])

    def begin_session(self) -> None:
        with self._transaction() as db:
            db.execute("DELETE FROM deliveries")
            db.execute("UPDATE service SET last_packet = 0")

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


def _note_deliveries(db: sqlite3.Connection, deliveries: list[tuple[str, Delivery]]) -> None:
    """A broker uses a number again only once it is acknowledged, so the last one is enough.

    Numbers go round, and are forgotten half-way. Otherwise a steady device's new message could
    be taken for the same bytes of a round ago.
    """
    numbered = [(it.packet, name, it.digest) for name, it in deliveries if it.packet]
    db.executemany(
        "DELETE FROM deliveries WHERE packet IN (?, ?)",
        [(at, (at + PACKET_NUMBERS // 2) % PACKET_NUMBERS + 1) for at, _, _ in numbered],
    )
    db.executemany("REPLACE INTO deliveries VALUES (?, ?, ?)", numbered)


def _is_locked(error: sqlite3.Error) -> bool:
    return getattr(error, "sqlite_errorname", "").startswith(("SQLITE_BUSY", "SQLITE_LOCKED"))


def _failure(what: str, error: sqlite3.Error) -> StorageFailure:
    if _is_locked(error):
        status, way_out = HTTPStatus.SERVICE_UNAVAILABLE, _UNLOCK
    else:
        status, way_out = HTTPStatus.INSUFFICIENT_STORAGE, "Free some space, or check the disk"
    return StorageFailure(status, f"The service cannot {what}. {way_out}, then send it again.")
