"""A job's process. It runs in the data folder, and speaks to the service in lines of JSON.

Its first line of input is the task. Another line asks it to save and stop. The end of its input
means that the service has died, and it follows at once, to free the checkpoint for the next one.
"""

import json
import os
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from streamsolve._errors import StreamsolveError, cause_of
from streamsolve.service.jobs.wording import for_a_client

_SECONDS_PER_REPORT = 0.1


def main() -> None:
    task, stop = json.loads(sys.stdin.readline()), threading.Event()
    # Whatever a library prints must not be taken for news.
    channel = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)

    def send(**news: object) -> None:
        print(json.dumps(news, default=lambda number: number.item()), file=channel, flush=True)

    def reworded(text: str) -> str:
        return for_a_client(text, Path.cwd(), Path(task["checkpoint"]))

    def work() -> None:
        try:
            result = _solve(task, send, stop)
            if not stop.is_set():
                result["message"] = reworded(result["message"])
                send(result=result | {"warnings": list(map(reworded, result["warnings"]))})
        except StreamsolveError as error:
            send(error=reworded(str(error)).encode(errors="backslashreplace").decode())
        except Exception as error:
            send(error=reworded(f"The job failed ({ascii(cause_of(error))[1:-1]})."))
        finally:
            os._exit(0)

    # Off the main thread a run leaves signals alone. So a signal kills it, and it is resumed,
    # where otherwise it would end early and pass for finished.
    threading.Thread(target=work, daemon=True).start()
    for _ in sys.stdin:
        stop.set()
    os._exit(1)


def _solve(task: dict[str, Any], send: Callable[..., None], stop: threading.Event) -> Any:
    import streamsolve
    from streamsolve.engine.findings.reporting import check_reportable
    from streamsolve.results.export import as_json, jsonable
    from streamsolve.results.report import write
    from streamsolve.service.jobs.confinement import Confinement
    from streamsolve.service.jobs.schemas import JobProgress, JobRequest

    request, reported_at = JobRequest.parse(task["request"]), 0.0

    def report(progress: Any) -> bool:
        nonlocal reported_at
        if time.monotonic() - reported_at >= _SECONDS_PER_REPORT:
            reported_at = time.monotonic()
            send(
                progress={key: jsonable(getattr(progress, key)) for key in JobProgress.model_fields}
            )
        return stop.is_set()

    def report_parsing(label: str, share: float | None) -> None:
        nonlocal reported_at
        if time.monotonic() - reported_at >= _SECONDS_PER_REPORT:
            reported_at = time.monotonic()
            done = "" if share is None else f": {share:.0%}"
            send(progress={"stage": ascii(f"reading {os.path.relpath(label)}{done}")[1:-1]})

    # Files may have changed while the job waited, and may change again while it runs.
    arguments = Confinement(Path.cwd()).check_request(request)
    with streamsolve.open(**arguments, memory=request.memory, progress=report_parsing) as source:
        Confinement(Path.cwd()).check_files(source.provenance.files)
        method = request.method_for(source.default_method)
        if request.has_report:
            check_reportable(source, method.name, request.keep)
        result = streamsolve.solve(
            source,
            method=method,
            checkpoint=task["checkpoint"],
            callback=report,
            **request.model_dump(exclude={"method", "settings", "report", "keep", *arguments}),
        )
        if request.has_report and not stop.is_set():
            send(progress={"stage": "writing the report", "rows_read": result.rows_read})
            try:
                write(
                    map(_from_the_data_folder, result._report(request.keep)), Path(task["report"])
                )
            except StreamsolveError as error:
                cause = str(error).replace(task["report"], "it")
                result.warnings.append(f"The report was not written. {cause}")
        Confinement(Path.cwd()).check_files(source.provenance.files)
    return as_json(result)


def _from_the_data_folder(piece: dict[str, Any]) -> dict[str, Any]:
    """A client does not know the server's folders."""
    for name in ("file", "suspect"):
        piece[name][:] = [text.replace(f"{Path.cwd()}/", "") for text in piece[name]]
    return piece


if __name__ == "__main__":
    main()
