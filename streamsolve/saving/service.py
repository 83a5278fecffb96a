"""The service's state: one SQLite file, and a checkpoint for each unfinished job beside it.

A stream's `settings`, and a job's `record` and `result`, are the JSON of the routes. A stream is
its snapshot, if it has one, and then its journal entries in order. Both are in the usual container:

    snapshot       solver (the bytes of a saved `Online`), memory (flags, history, deliveries)
    journal entry  rows (with b as their last entry), delivery
"""

import sqlite3
import uuid
from collections.abc import Callable

from streamsolve._errors import StreamsolveError
from streamsolve.saving.container import StoredFormat, refuse_newer

SNAPSHOT = StoredFormat("snapshot")
JOURNAL_ENTRY = StoredFormat("journal entry")

_APPLICATION_ID = int.from_bytes(b"sslv")
_TABLES = (
    "CREATE TABLE service (id TEXT NOT NULL)",
    "CREATE TABLE streams (name TEXT PRIMARY KEY, settings TEXT NOT NULL, snapshot BLOB)",
    "CREATE TABLE journal (number INTEGER PRIMARY KEY, stream TEXT NOT NULL, entry BLOB NOT NULL)",
    "CREATE INDEX journal_by_stream ON journal (stream, number)",
    "CREATE TABLE jobs (number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE,"
    " record TEXT NOT NULL, result TEXT)",
)


def _create(db: sqlite3.Connection) -> None:
    for table in _TABLES:
        db.execute(table)
    db.execute("INSERT INTO service VALUES (?)", [uuid.uuid4().hex])
    db.execute(f"PRAGMA application_id = {_APPLICATION_ID}")


_MIGRATIONS: tuple[Callable[[sqlite3.Connection], None], ...] = (_create,)
"""From an empty file to version 1, from that to version 2, and so on."""
STATE_VERSION = len(_MIGRATIONS)


def stored_version(db: sqlite3.Connection, label: str) -> int:
    """0 for an empty file. A foreign or newer one is refused before anything is written."""
    version, application, tables = (
        db.execute(question).fetchone()[0]
        for question in (
            "PRAGMA user_version",
            "PRAGMA application_id",
            "SELECT count(*) FROM sqlite_master",
        )
    )
    if tables and application != _APPLICATION_ID:
        raise StreamsolveError(f"{label} was not written by streamsolve. Name another --state.")
    refuse_newer(label, version, STATE_VERSION)
    return int(version) if tables else 0


def upgrade(db: sqlite3.Connection, version: int) -> None:
    """Call it inside a transaction, so that a kill leaves the old version whole."""
    for migrate in _MIGRATIONS[version:]:
        migrate(db)
    db.execute(f"PRAGMA user_version = {STATE_VERSION}")
