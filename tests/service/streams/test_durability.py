import resource
import signal
import sqlite3
from contextlib import closing

import numpy as np
import pytest

import streamsolve as ss
from streamsolve.service.ingest.batch import Batch
from streamsolve.service.limits import Refusal
from streamsolve.service.schemas import StreamSettings
from streamsolve.service.store import Changes, Store
from streamsolve.service.streams import registry
from streamsolve.service.streams.registry import Streams
from tests.helpers import assert_refused, run_cli
from tests.service.crashes import rows_between, survive_kills
from tests.service.running import Service, npy


@pytest.mark.process
def test_kills_under_load_lose_nothing_and_repeat_nothing(tmp_path):
    with Service(tmp_path) as service:
        assert survive_kills(service, 3) > 0


@pytest.mark.process
@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux, to limit a file's size")
def test_a_full_disk_is_an_error_and_a_clean_stop_leaves_no_journal(tmp_path):
    def limit_files(size):
        resource.prlimit(service.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    with Service(tmp_path) as service:
        service.create("boiler", n=20)
        limit_files(400_000)
        answers = [
            service.send("boiler", npy(rows_between(at, at + 500)), offset=at).status_code
            for at in range(0, 4000, 500)
        ]
        held = 500 * answers.index(507)
        assert held > 0 and set(answers[held // 500 + 1 :]) == {409}
        for size in (500, 20_000):
            refused = service.send("boiler", npy(rows_between(held, held + size)))
            assert refused.status_code == 507 and "not stored" in refused.text
            assert service.stream("boiler")["rows"] == held
        limit_files(resource.RLIM_INFINITY)
        service.send("boiler", npy(rows_between(held, 4000)), offset=held).raise_for_status()
        online = ss.Online(20)
        online.update(*np.hsplit(rows_between(0, 4000), [20]))
        last = service.stream("boiler")
        assert last["x"] == online.x.tolist()
        assert service.stop(signal.SIGINT) == 0
    with closing(Store(service.state / "service.db")) as store:
        assert store.history("boiler")[1] == []
        assert Streams(store).get("boiler").view.model_dump(mode="json") == last


def test_the_journal_stays_short(tmp_path, monkeypatch):
    monkeypatch.setattr("streamsolve.service.streams.ledger._JOURNAL_ENTRIES", 16)
    with closing(Store(tmp_path / "service.db")) as store:
        stream, _ = Streams(store).create("boiler", StreamSettings(n=20))
        for size in [1] * 20 + [2000] * 8:
            stream.append(Batch(rows_between(0, size)))
            entries = store.history("boiler")[1]
            assert len(entries) <= 16 and sum(map(len, entries)) < 1_100_000
        assert Streams(store).get("boiler").view == stream.view


def test_a_damaged_stream_spares_the_others_and_can_be_deleted(tmp_path):
    with closing(Store(tmp_path / "service.db")) as store:
        streams = Streams(store)
        for name in ("sound", "damaged"):
            streams.create(name, StreamSettings(n=20))[0].append(Batch(rows_between(0, 100)))
        store.write(Changes(entries=[("damaged", b"scribble")]))
        streams = Streams(store)
        assert [stream.view.status for stream in streams.all()] == ["unreliable", "tracking"]
        with pytest.raises(Refusal, match="stream damaged"):
            streams.get("damaged").append(Batch(rows_between(0, 1)))
        streams.remove("damaged")
        assert [record.name for record in store.streams()] == ["sound"]


@pytest.mark.parametrize("limit", [("MAX_STREAMS", 2), ("MAX_STREAMS_BYTES", 300_000)])
def test_streams_are_limited(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(registry, *limit)
    with closing(Store(tmp_path / "service.db")) as store:
        streams = Streams(store)
        for name in ("first", "second", "second"):
            streams.create(name, StreamSettings(n=20))
        with pytest.raises(Refusal, match="The limit of") as refusal:
            streams.create("third", StreamSettings(n=20))
        assert refusal.value.status == 409


def test_foreign_and_newer_states_are_left_untouched(tmp_path):
    def database(name, statement):
        with closing(sqlite3.connect(tmp_path / name)) as db:
            db.execute(statement)

    Store(tmp_path / "newer").close()
    database("newer", "PRAGMA user_version = 99")
    database("foreign", "CREATE TABLE theirs (a)")
    (tmp_path / "text").write_text("no database" * 20)
    for name, word in (
        ("newer", "Upgrade"),
        ("foreign", "not written by"),
        ("text", "Cannot open"),
    ):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(ss.StreamsolveError, match=word):
            Store(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before


@pytest.mark.process
def test_a_second_service_is_kept_off_the_state_and_the_port(service, tmp_path):
    assert_refused(run_cli("serve", "--state", service.state, "--port", 0), "in use")
    assert_refused(run_cli("serve", "--state", tmp_path, "--port", service.port), "--port")
