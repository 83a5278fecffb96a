"""The service's state: one SQLite file, and a checkpoint for each unfinished job beside it.

A stream's `settings`, and a job's `record` and `result`, are the JSON of the routes. A stream is
its snapshot, if it has one, and then its journal entries in order. Both are in the usual container:

    snapshot       solver (the bytes of a saved `Online`), and memory: the latest rows' verdicts,
                   the latest readings and outliers, counts, history, names, a device's numbering,
                   the held values, and the marks of the latest points written as to InfluxDB
    journal entry  rows (with b as their last entry), their times, when they were received, a
                   header's names, the base of a device's numbering, the held values, marks, and
                   counts of readings; whatever has its default is left out

A device's stream names its `parent` and its `device`. `least_qos` is that of a stream's MQTT
messages, and the service's `last_packet` is the number of the last one that had a number.
`deliveries` holds the last MQTT message with each packet number, and `subscriptions` the devices'
topics in the broker's session.
"""

import sqlite3
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from streamsolve._errors import StreamsolveError
from streamsolve._state import Tree
from streamsolve.saving.container import StoredFormat, refuse_newer


def _judge_rows_three_ways(tree: Tree) -> Tree:
    """Version 1 did not tell missing readings from outliers."""
    old = tree["memory"]
    return tree | {"memory": {"verdicts": old["flags"].astype("u1"), "history": old["history"]}}


def _leave_deliveries_to_their_table(tree: Tree) -> Tree:
    return {"rows": tree["rows"]}


def _name_suspects(tree: Tree) -> Tree:
    """Version 2 blamed b for every outlier, and kept the history in lists."""
    memory = tree["memory"]
    memory["history"] = np.array(memory["history"], float).reshape(-1, 3)
    for log in filter(None, map(memory.get, ("readings", "outliers"))):
        log["suspect"] = np.full(len(log["row"]), -1, np.int16)
    return tree


SNAPSHOT = StoredFormat("snapshot", (_judge_rows_three_ways, _name_suspects))
JOURNAL_ENTRY = StoredFormat("journal entry", (_leave_deliveries_to_their_table,))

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


def _add_the_brokers_session(db: sqlite3.Connection) -> None:
    db.execute(
        "CREATE TABLE deliveries (packet INTEGER, stream TEXT, digest TEXT NOT NULL,"
        " PRIMARY KEY (packet, stream)) WITHOUT ROWID"
    )
    db.execute("CREATE TABLE subscriptions (topic TEXT PRIMARY KEY)")
    for (name,) in db.execute("SELECT name FROM streams").fetchall():
        # A damaged stream is reported when it is opened, and must not stop the others.
        with suppress(StreamsolveError):
            for delivery in filter(None, _deliveries_of_version_1(db, name)):
                packet, _, digest = delivery.partition(":")
                if packet.isdecimal():
                    values = [int(packet), name, digest]
                    db.execute("REPLACE INTO deliveries VALUES (?, ?, ?)", values)


def _deliveries_of_version_1(db: sqlite3.Connection, name: str) -> Iterator[str | None]:
    [(snapshot,)] = db.execute("SELECT snapshot FROM streams WHERE name = ?", [name])
    if snapshot is not None:
        yield from StoredFormat("snapshot").from_bytes(snapshot, name)["memory"]["deliveries"]
    journal = db.execute("SELECT entry FROM journal WHERE stream = ? ORDER BY number", [name])
    for (entry,) in journal.fetchall():
        yield StoredFormat("journal entry").from_bytes(entry, name)["delivery"]


def _add_fleets(db: sqlite3.Connection) -> None:
    for column in ("parent TEXT", "device TEXT", "least_qos INTEGER"):
        db.execute(f"ALTER TABLE streams ADD COLUMN {column}")
    db.execute("UPDATE streams SET least_qos = 1 WHERE name IN (SELECT stream FROM deliveries)")
    db.execute("ALTER TABLE service ADD COLUMN last_packet INTEGER")
    db.execute(
        "UPDATE service SET last_packet = 0"
        " WHERE EXISTS (SELECT 1 FROM subscriptions) OR EXISTS (SELECT 1 FROM deliveries)"
    )


_MIGRATIONS: tuple[Callable[[sqlite3.Connection], None], ...] = (
    _create,
    _add_the_brokers_session,
    _add_fleets,
)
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
