"""The service's state, from every release, still opens."""

import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from streamsolve.service.ingest.batch import Batch
from streamsolve.service.jobs.queue import Jobs
from streamsolve.service.store import Store
from streamsolve.service.streams.registry import Streams
from tests.helpers import save_hdf5
from tests.saving.test_linear_checkpoints import RUNS
from tests.service.running import Service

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
