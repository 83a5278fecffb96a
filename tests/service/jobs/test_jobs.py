import json
import os
import signal
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import pytest

import streamsolve as ss
from streamsolve.service.jobs.queue import Jobs
from streamsolve.service.jobs.schemas import JobRequest
from streamsolve.service.limits import MAX_OPEN_JOBS, Refusal
from streamsolve.service.store import Store
from tests.cli.in_process import run
from tests.engine.test_predicting import NEW, table
from tests.helpers import planted, save_hdf5
from tests.service.running import Service, wait_for
from tests.sources.design.test_edge_lists import HEIGHTS, edges
from tests.steppers.phase.scenes import coded, scan

pytestmark = pytest.mark.process

SYSTEM = planted(20_000, 5, noise=0.01)
ENDLESS = {"method": "quantile-sgd", "tol": 0, "checkpoint_every": "50ms"}


@pytest.fixture(scope="module")
def system_file(service):
    return save_hdf5(service.data / "system.h5", SYSTEM.A, SYSTEM.b)


def workers_of(service):
    tasks = Path(f"/proc/{service.process.pid}/task")
    return [int(pid) for task in tasks.iterdir() for pid in (task / "children").read_text().split()]


def test_a_job_gives_the_bits_of_solve(service, system_file):
    np.save(service.data / "other b.npy", 2 * SYSTEM.b)
    job = service.ended(service.submit("sys*.h5", rhs="other b.npy", intercept=True, seed=2))
    direct = ss.solve(SYSTEM.A, 2 * SYSTEM.b, intercept=True, seed=2)
    assert (job["state"], job["status"]) == ("done", "converged")
    assert job["result"]["x"] == direct.x.tolist()
    assert job["progress"]["rows_read"] == direct.rows_read
    assert job["id"] in [it["id"] for it in service.http.get("/v1/jobs").json()["jobs"]]
    assert service.http.delete(f"/v1/jobs/{job['id']}").json() == job


def test_a_table_goes_from_a_job_to_predictions(service, tmp_path):
    frame = table(200, 0).assign(w=[1, 4] * 100)
    frame.loc[:120, "q"] = -200
    frame.to_excel(service.data / "t.xlsx", sheet_name="May", index=False)
    options = {"categories": ["site"], "missing": [-200], "weights": "w", "sheet": "May"}
    job = service.ended(service.submit("t.xlsx", intercept=True, **options))
    assert job["result"]["names"] == ["intercept", "p", "site=north", "site=west", "q"]
    np.testing.assert_allclose(job["result"]["x"], [7, 2, 5, -2, -1])
    (tmp_path / "job.json").write_text(json.dumps(job))
    NEW.to_csv(tmp_path / "new.csv")
    printed = run("predict", tmp_path / "job.json", tmp_path / "new.csv").stdout
    np.testing.assert_allclose(np.array(printed.split()[1:], float), NEW.y)


def test_an_edge_list_goes_from_a_job_to_predictions(service):
    edges().to_csv(service.data / "levels.csv", index=False)
    options = {"differences": ["from", "to"], "fixed": {"b": 101}}
    job = service.ended(service.submit("levels.csv", **options))
    np.testing.assert_allclose(job["result"]["x"], HEIGHTS, atol=0.01)
    answer = service.http.post(f"/v1/jobs/{job['id']}/predict", json={"from": "b", "to": "d"})
    assert answer.json()["b"] == pytest.approx([8], abs=0.01)
    failed = service.ended(service.submit("levels.csv", **options | {"fixed": {"z": 1}}))
    assert 'spelling in "fixed".' in failed["message"]
    body = '{"source": "levels.csv", "differences": "from,to", "fixed": {"b": NaN}}'
    headers = {"Content-Type": "application/json"}
    assert service.http.post("/v1/jobs", content=body, headers=headers).status_code == 422


@pytest.mark.parametrize(("scene", "name"), [(coded, "coded.h5"), (scan, "scan.zarr")])
def test_a_job_recognises_frames(scene, name, service):
    (frames := scene()).save(service.data / name)
    job = service.ended(service.submit(name))
    assert job["status"] == "converged", job["message"]
    assert frames.error(np.array(job["result"]["x"], float) @ [1, 1j]) < 1e-5


@pytest.mark.parametrize(
    ("text", "fields", "words"),
    [
        ("p,q\n1,2\n3,4\n", {}, 'column of logs/t.csv is the right-hand side; name it with "rhs".'),
        ("p;y\n1.500;2\n3.250;4\n", {}, 'with "decimal".'),
        ("p,y\n1,2\n", {"sheet": "May"}, 'logs/t.csv has no sheets. Leave out "sheet".'),
        ("p,s,y\n1,a,2\n3,b,4\n", {"columns": "p,s"}, 'with "categories".'),
    ],
)
def test_an_error_names_the_requests_fields_and_no_folder(text, fields, words, service):
    (service.data / "logs").mkdir(exist_ok=True)
    (service.data / "logs" / "t.csv").write_text(text)
    message = service.ended(service.submit("logs/t.csv", **fields))["message"]
    assert words in message and "--" not in message and str(service.data) not in message


def test_a_job_that_fails_says_why(service, system_file):
    job = service.ended(service.submit("system.h5", rhs="nothing"))
    assert (job["state"], job["result"]) == ("failed", None)
    assert "no array named 'nothing'" in job["message"]


@pytest.mark.parametrize(
    ("body", "status", "word"),
    [
        ({}, 422, "lacks 'source'"),
        ({"source": "absent.h5"}, 422, "no 'absent.h5'"),
        ({"source": "a\0b"}, 422, "Cannot look"),
        ({"source": "../log"}, 403, "outside --data"),
        ({"source": "system.h5", "method": "magic"}, 422, "no method"),
        ({"source": "system.h5", "memory": "1TB"}, 422, "limited to 8GB"),
        ({"source": "system.h5", "max_time": "soon"}, 422, "duration"),
        ({"source": "system.h5", "checkpoint": "mine"}, 422, "no field"),
    ],
)
def test_a_bad_job_is_refused_at_once(service, system_file, body, status, word):
    answer = service.http.post("/v1/jobs", json=body)
    assert answer.status_code == status and word in answer.json()["detail"]


def test_links_and_damage_in_hdf5_are_found_before_a_job_is_queued(service, system_file):
    with h5py.File(service.data / "linked.h5", "w") as file:
        file["b"] = h5py.ExternalLink("../private.h5", "b")
    (service.data / "cut.h5").write_bytes(system_file.read_bytes()[:300])
    for source, status, word in (("linked.h5", 403, "outside"), ("cut.h5", 422, "damaged")):
        answer = service.http.post("/v1/jobs", json={"source": source})
        assert answer.status_code == status and word in answer.json()["detail"]


def test_the_queue_is_bounded_and_jobs_can_be_cancelled(service, system_file, tmp_path):
    running = service.submit("system.h5", **ENDLESS)
    (service.data / "swapped.h5").write_bytes(system_file.read_bytes())
    swapped = service.submit("swapped.h5")
    queued = [service.submit("system.h5") for _ in range(MAX_OPEN_JOBS - 2)]
    assert service.http.post("/v1/jobs", json={"source": "system.h5"}).status_code == 429
    # A file that passed the check at first is replaced while its job waits.
    (service.data / "swapped.h5").unlink()
    (service.data / "swapped.h5").symlink_to(save_hdf5(tmp_path / "private.h5", SYSTEM.A, SYSTEM.b))
    wait_for(lambda: service.job(running)["progress"]["rows_read"])
    assert (service.job(running)["state"], service.job(swapped)["state"]) == ("running", "queued")
    for job in (*queued, running):
        assert service.http.delete(f"/v1/jobs/{job}").json()["state"] == "cancelled"
    assert "outside --data" in service.ended(swapped)["message"]
    assert service.job(running)["state"] == "cancelled"
    wait_for(lambda: not list((service.state / "jobs").iterdir()))
    assert service.http.delete("/v1/jobs/unknown").status_code == 404


@pytest.mark.skipif(not Path("/proc").exists(), reason="needs /proc, to find the job's process")
def test_a_killed_job_ends_with_the_bits_of_an_unbroken_one(tmp_path):
    request = ENDLESS | {"max_rows": 12_000_000}

    def advance(beyond):
        wait_for(lambda: service.job(job)["progress"]["rows_read"] > beyond + 1_000_000)
        assert service.job(job)["state"] == "running"
        return service.job(job)["progress"]["rows_read"]

    with Service(tmp_path) as service:
        path = save_hdf5(service.data / "system.h5", SYSTEM.A, SYSTEM.b)
        job = service.submit("system.h5", **request)
        rows = advance(0)
        service.kill()
        service.start()
        assert wait_for(lambda: service.job(job)["progress"]["rows_read"]) > 100_000
        rows = advance(rows)
        os.kill(*workers_of(service), signal.SIGTERM)
        advance(rows)
        assert service.stop() == 0
        result = service.start().ended(job)["result"]
    assert (result["rows_read"], result["x"]) == (12_000_000, ss.solve(path, **request).x.tolist())


def test_without_data_there_are_no_jobs(tmp_path):
    with closing(Store(tmp_path / "service.db")) as store, pytest.raises(Refusal, match="--data"):
        Jobs(store, tmp_path, None).submit(JobRequest(source="system.h5"))


def test_a_job_writes_a_report_and_gives_intervals(service):
    frame = table(200, 0).assign(serial=[f"={k}" for k in range(200)])
    frame.loc[7, "y"], frame.loc[9, "q"] = 900, -200
    frame.to_csv(service.data / "r.csv", index=False)
    options = {"categories": "site", "missing": {"q": [-200]}, "intercept": True}
    job = service.ended(service.submit("r.csv", keep=["serial"], **options))
    lines = service.http.get(f"/v1/jobs/{job['id']}/report").text.splitlines()
    found = [line.split(",")[:5] for line in lines[1:]]
    assert ["7", "r.csv", "'=7", "outlier", "y"] in found
    assert ["9", "r.csv", "'=9", "missing", "q"] in found
    route, row = f"/v1/jobs/{job['id']}/predict", {"p": 1, "q": 1, "site": "east"}
    assert list(service.http.post(route, json=row).json()) == ["b", "warnings"]
    assert "high" in service.http.post(route, json=row, params={"interval": 0.9}).json()
    failed = service.ended(service.submit("r.csv", keep="serail", **options))
    assert "no column named 'serail' for \"keep\"" in failed["message"]
    assert service.http.get(f"/v1/jobs/{failed['id']}/report").status_code == 409
