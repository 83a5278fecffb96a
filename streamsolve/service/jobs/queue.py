"""On-disk solves, one at a time, each in a process of its own.

A process keeps a job's arithmetic, and a reader that crashes on a bad file, away from the streams.
"""

import json
import logging
import os
import subprocess
import sys
import threading
import uuid
from contextlib import suppress
from http import HTTPStatus
from pathlib import Path
from typing import Any

from streamsolve._errors import StreamsolveError, cause_of
from streamsolve._units import format_size
from streamsolve.engine.settings import Limits, Settings
from streamsolve.service.jobs.confinement import Confinement
from streamsolve.service.jobs.schemas import (
    JobDetail,
    JobProgress,
    JobRequest,
    JobState,
    JobSummary,
)
from streamsolve.service.limits import (
    MAX_FINISHED_JOBS,
    MAX_JOB_MEMORY,
    MAX_OPEN_JOBS,
    Refusal,
    StorageFailure,
)
from streamsolve.service.store import Store

_OPEN = (JobState.QUEUED, JobState.RUNNING)
_ATTEMPTS = 3
_SECONDS_TO_STOP = 5.0

log = logging.getLogger(__name__)


class Jobs:
    def __init__(self, store: Store, checkpoints: Path, data: Path | None) -> None:
        self._store, self._checkpoints, self._data = store, checkpoints, data
        self._changed = threading.Condition()
        self._closing = False
        self._worker: subprocess.Popen[str] | None = None
        # Only `_save` changes which jobs there are, and it replaces the whole table.
        self._by_id = {job.id: job for job in map(JobSummary.model_validate_json, store.jobs())}
        self._unsaved_results: dict[str, str] = {}
        self._remove_unused_files()
        self._runner = threading.Thread(target=self._run_all, name="jobs", daemon=True)
        # Without its data a waiting job would fail, so it waits for a start that names them.
        if data is not None:
            self._runner.start()

    def all(self) -> list[JobSummary]:
        return list(self._by_id.values())

    def get(self, job_id: str) -> JobDetail:
        job = self._find(job_id)
        result = None
        if job.state is JobState.DONE:
            result = self._unsaved_results.get(job_id) or self._store.job_result(job_id)
        return JobDetail(**dict(job), result=json.loads(result or "null"))

    def report(self, job_id: str) -> Path:
        job = self._find(job_id)
        if not job.request.has_report:
            raise Refusal(
                HTTPStatus.NOT_FOUND, 'The job has no report. Submit it with "report": true.'
            )
        if job.state is not JobState.DONE:
            raise Refusal(HTTPStatus.CONFLICT, f"The job is {job.state}, so it has no report.")
        if not (path := self._report_of(job)).is_file():
            raise Refusal(
                HTTPStatus.NOT_FOUND, "The report was not written. See the job's warnings."
            )
        return path

    def _report_of(self, job: JobSummary) -> Path:
        return self._checkpoints / f"{job.id}.report.csv"

    def submit(self, request: JobRequest) -> JobDetail:
        if self._data is None:
            raise Refusal(HTTPStatus.FORBIDDEN, "Jobs are off. Start the service with --data DIR.")
        self._check_room()
        _check_settings(request)
        Confinement(self._data, in_service=True).check_request(request)
        job = JobSummary(id=uuid.uuid4().hex[:16], state=JobState.QUEUED, request=request)
        with self._changed:
            self._check_room()
            self._save(job)
            self._changed.notify()
        return JobDetail(**dict(job))

    def cancel(self, job_id: str) -> JobDetail:
        """A job that has ended stays as it is."""
        with self._changed:
            job = self._find(job_id)
            if job.state in _OPEN:
                self._save(job.model_copy(update={"state": JobState.CANCELLED}))
                if job.state is JobState.QUEUED:
                    self._remove_unused_files()
                elif self._worker:
                    self._worker.kill()
        return self.get(job_id)

    def close(self) -> None:
        """The running job saves its checkpoint, and goes on at the next start."""
        with self._changed:
            self._closing, worker = True, self._worker
            self._changed.notify()
            if worker:
                _tell(worker, "stop")
        if self._runner.is_alive():
            self._runner.join(_SECONDS_TO_STOP)
            if worker:
                worker.kill()
            self._runner.join()

    def _find(self, job_id: str) -> JobSummary:
        if (job := self._by_id.get(job_id)) is None:
            raise Refusal(HTTPStatus.NOT_FOUND, f"There is no job {job_id[:80]!r}.")
        return job

    def _check_room(self) -> None:
        if sum(job.state in _OPEN for job in self.all()) >= MAX_OPEN_JOBS:
            raise Refusal(
                HTTPStatus.TOO_MANY_REQUESTS,
                f"The limit of {MAX_OPEN_JOBS} queued jobs is reached. Wait, or cancel one.",
            )

    def _save(self, job: JobSummary, result: str | None = None) -> None:
        ended = [it.id for it in self.all() if it.state not in _OPEN]
        forget = [] if job.state in _OPEN else ended[: -(MAX_FINISHED_JOBS - 1)]
        self._store.save_job(job.id, job.model_dump_json(), result, forget)
        kept = {key: it for key, it in self._by_id.items() if key not in forget}
        self._by_id = kept | {job.id: job}

    def _run_all(self) -> None:
        while job := self._next():
            try:
                outcome = self._run(job)
            except OSError as error:
                outcome = {"error": f"Cannot start the job's process ({cause_of(error)})."}
            with self._changed:
                self._worker = None
                if outcome and self._is_running(job):
                    self._finish(job, outcome)
                self._remove_unused_files()

    def _next(self) -> JobSummary | None:
        with self._changed:
            while not self._closing:
                if job := next((it for it in self.all() if it.state is JobState.QUEUED), None):
                    # Never stored: after a restart the job is queued again, at the front.
                    job.state = JobState.RUNNING
                    return job
                self._changed.wait()
        return None

    def _is_running(self, job: JobSummary) -> bool:
        """A job that is cancelled gets a new record."""
        return self._by_id.get(job.id) is job

    def _run(self, job: JobSummary) -> dict[str, Any] | None:
        """A result or an error; None if the job was cancelled or the service is stopping."""
        task = {
            "request": job.request.model_dump_json(),
            "checkpoint": str(self._checkpoints / f"{job.id}.ckpt"),
            "report": str(self._report_of(job)),
        }
        for _ in range(_ATTEMPTS):
            with self._changed:
                if self._closing or not self._is_running(job):
                    return None
                worker = self._worker = self._start_worker()
                _tell(worker, json.dumps(task))
            outcome = _listen(worker, job)
            if outcome or self._closing:
                return outcome
        return {
            "error": f"The job's process died {_ATTEMPTS} times (exit code {worker.returncode}). "
            "The file may be damaged, or the machine short of memory."
        }

    def _start_worker(self) -> subprocess.Popen[str]:
        # HDF5's prefix variables would send links to folders that were never checked.
        environment = {
            key: value
            for key, value in os.environ.items()
            if not (key.startswith("HDF5_") and key.endswith("_PREFIX"))
        }
        environment["PYTHONPATH"] = os.pathsep.join(str(Path(it).absolute()) for it in sys.path)
        # With -P, nothing in the data folder can be imported.
        return subprocess.Popen(
            [sys.executable, "-P", "-m", "streamsolve.service.jobs.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            cwd=self._data,
            env=environment,
            start_new_session=True,
        )

    def _finish(self, job: JobSummary, outcome: dict[str, Any]) -> None:
        result = outcome.get("result")
        if result is None:
            ending = {"state": JobState.FAILED, "message": outcome["error"]}
        else:
            done = {"rows_read": result["rows_read"], "rows_left": 0, "seconds": result["seconds"]}
            ending = {key: result[key] for key in ("status", "message")}
            ending |= {"state": JobState.DONE, "progress": job.progress.model_copy(update=done)}
        ended, text = job.model_copy(update=ending), result and json.dumps(result)
        try:
            self._save(ended, text)
        except StorageFailure as error:
            # Its checkpoint stays, so the next start finishes it again at once.
            log.error("Job %s: %s", job.id, error)
            self._unsaved_results[job.id] = text or "null"
            self._by_id = self._by_id | {job.id: ended}

    def _remove_unused_files(self) -> None:
        needed = {job.id for job in self.all() if job.state in _OPEN} | set(self._unsaved_results)
        done = {job.id for job in self.all() if job.state is JobState.DONE}
        with suppress(OSError):
            for pattern, kept in (("*.ckpt*", needed), ("*.report.csv*", needed | done)):
                for path in self._checkpoints.glob(pattern):
                    if path.name.lstrip(".").partition(".")[0] not in kept:
                        path.unlink()


def _check_settings(request: JobRequest) -> None:
    try:
        method = request.make_method()
    except StreamsolveError as error:
        # They may be settings of the method for diffraction frames, which only the file can tell.
        try:
            method = request.method_for("phase")
        except StreamsolveError:
            raise error from None
    settings = Settings.checked(
        method, request.memory, request.seed, request.tol, request.intercept
    )
    Limits.checked(request.max_rows, request.max_time, request.checkpoint_every)
    if settings.memory > MAX_JOB_MEMORY:
        raise StreamsolveError(f"A job's memory is limited to {format_size(MAX_JOB_MEMORY)}.")


def _tell(worker: subprocess.Popen[str], line: str) -> None:
    with suppress(OSError, ValueError):
        print(line, file=worker.stdin, flush=True)


def _listen(worker: subprocess.Popen[str], job: JobSummary) -> dict[str, Any] | None:
    outcome = None
    with suppress(BrokenPipeError), worker:
        # A worker that is killed may leave half a line.
        for news in (json.loads(line) for line in worker.stdout or () if line.endswith("\n")):
            if "progress" in news:
                job.progress = JobProgress(**news["progress"])
            else:
                outcome = news
    return outcome
