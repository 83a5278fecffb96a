"""The service's state, from every release, still opens.

To add the present format's file: `python -m tests.saving.test_service_state`.
"""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from streamsolve.saving.container import StoredFormat
from streamsolve.saving.service import STATE_VERSION
from streamsolve.service.ingest.batch import Batch
from streamsolve.service.jobs.queue import Jobs
from streamsolve.service.schemas import StreamSettings
from streamsolve.service.store import Delivery, Store
from streamsolve.service.streams.registry import Streams
from tests.helpers import save_hdf5
from tests.saving.test_linear_checkpoints import RUNS
from tests.service.running import Service
from tests.service.streams.test_fleet import write

STORED = Path(__file__).parent / "stored" / "service"


def test_a_state_of_format_1_opens(tmp_path):
    shutil.copy(STORED / "service-v1.db", tmp_path / "service.db")
    with closing(Store(tmp_path / "service.db")) as store:
        stream = Streams(store).get("boiler")
        assert stream.view.rows == 650 and stream.settings.half_life == 1000
        assert stream.append(Batch(np.array([[1.0, 1, 3], [1, 1, 9]]), 650)).outliers == [1]
        np.testing.assert_allclose(stream.view.x, [1, 2], atol=0.002)
        jobs = Jobs(store, tmp_path, None)
        assert [job.state for job in jobs.all()] == ["done", "queued"]
        np.testing.assert_allclose(jobs.get(jobs.all()[0].id).result["x"], [1, 2], atol=0.002)


def test_a_message_that_format_1_took_is_not_taken_again(tmp_path):
    shutil.copy(STORED / "service-v1.db", tmp_path / "service.db")
    rows = np.array([[1.0, 1, 3]])
    entry = StoredFormat("journal entry").to_bytes({"rows": rows, "delivery": "7:abc"})
    with closing(sqlite3.connect(tmp_path / "service.db")) as db, db:
        db.execute("INSERT INTO journal (stream, entry) VALUES ('boiler', ?)", [entry])
    with closing(Store(tmp_path / "service.db")) as store:
        receipt = Streams(store).get("boiler").append(Batch(rows), Delivery(7, "abc", again=True))
        assert (receipt.rows, receipt.skipped) == (651, 1)


def plug_rows(start, stop):
    rows = np.arange(start, stop)
    amps = 1.0 + rows % 7
    watts = np.select([rows % 50 == 20, rows % 50 == 30], [9000, -200], 230 * amps + rows % 3 - 1)
    return Batch(np.c_[amps, watts], start, times=1_772_366_400.0 + rows)


@pytest.mark.parametrize("version", range(2, STATE_VERSION + 1))
def test_a_state_with_a_device_opens(tmp_path, version):
    shutil.copy(STORED / f"service-v{version}.db", tmp_path / "service.db")
    with closing(Store(tmp_path / "service.db")) as store:
        [stream], _ = Streams(store).listening_on("tele/plug/SENSOR")
        assert store.subscriptions() == {"tele/+/SENSOR"}
        assert (stream.view.rows, stream.view.missing_values) == (150, {"watts": 3})
        assert stream.view.names == ["amps"] and stream.view.x == pytest.approx([230], abs=0.1)
        assert stream.standing.memory.outliers.row.tolist() == [20, 70, 120]
        assert stream.view.last_reading.time == "2026-03-01T12:02:29Z"
        for start, delivery in ((100, Delivery(2, "b", again=True)), (50, Delivery(3, "c"))):
            assert stream.append(plug_rows(start, start + 50), delivery).skipped == 50


@pytest.mark.parametrize("version", range(3, STATE_VERSION + 1))
def test_a_state_with_a_fleet_opens(tmp_path, version):
    shutil.copy(STORED / f"service-v{version}.db", tmp_path / "service.db")
    with closing(Store(tmp_path / "service.db")) as store:
        fleet = Streams(store).get("house")
        write(fleet, "m,host=a\\ b amps=19,watts=4370 19\nm,host=a\\ b watts=690 21")
        view = fleet.devices["a b"].view
        assert (view.rows, view.last_reading.verdict, fleet.view.passed_over) == (21, "clean", 1)


@pytest.mark.process
def test_a_killed_service_of_format_1_keeps_its_journal_and_finishes_its_job(tmp_path):
    service = Service(tmp_path)
    shutil.copytree(STORED / "killed-v1", service.state)
    system, x = RUNS["auto-refining"].system()
    save_hdf5(service.data / "system.h5", *system)
    with service:
        stream = service.stream("boiler")
        assert (stream["rows"], stream["status"]) == (3000, "tracking")
        assert stream["recent_outliers"][-3:] == [2970, 2980, 2990]
        np.testing.assert_allclose(stream["x"], x, rtol=1e-3)
        job = service.ended("0123456789abcdef")
        assert job["status"] == "converged"
        assert job["result"]["history"][0][0] < 1500 < job["result"]["rows_read"]
        np.testing.assert_allclose(job["result"]["x"], x, rtol=1e-3)


if __name__ == "__main__" and not (path := STORED / f"service-v{STATE_VERSION}.db").exists():
    with closing(Store(path)) as store:
        plug = StreamSettings(columns=["amps"], rhs="watts", missing=[-200], topic="tele/+/SENSOR")
        stream, _ = Streams(store).create("plug", plug)
        store.save_subscriptions({plug.topic})
        stream.append(plug_rows(0, 100), Delivery(1, "a"))
        stream.compact()
        stream.append(plug_rows(100, 150), Delivery(2, "b"))
        fleet = StreamSettings(columns=["amps"], rhs="watts", by="host", hold=60.0)
        stream, _ = Streams(store).create("house", fleet)
        write(stream, "".join(f"m,host=a\\ b amps={i},watts={230 * i} {i}\n" for i in range(20)))
        stream.devices["a b"].compact()
        write(stream, "m,host=a\\ b amps=3 20\ncpu idle=1")
