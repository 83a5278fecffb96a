"""The HTTP routes. Whatever takes time or a lock runs on a thread, so reads never wait for it."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from http import HTTPStatus
from typing import Annotated, Any, Literal, TypeAlias

from fastapi import APIRouter, FastAPI, Path, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.exceptions import RequestValidationError
from fastapi.responses import FileResponse, HTMLResponse, JSONResponse, PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.requests import ClientDisconnect

from streamsolve import __version__
from streamsolve._errors import StreamsolveError
from streamsolve.service import dashboard, schemas
from streamsolve.service.http.guard import Guard
from streamsolve.service.http.metrics import Metrics
from streamsolve.service.ingest import bodies
from streamsolve.service.ingest.batch import check_readings
from streamsolve.service.jobs import predicting
from streamsolve.service.jobs.queue import Jobs
from streamsolve.service.jobs.schemas import JobDetail, JobList, JobPredictions, JobRequest
from streamsolve.service.limits import MAX_BODY_BYTES, MAX_SETTINGS_BYTES, NAME_PATTERN, Refusal
from streamsolve.service.streams import views
from streamsolve.service.streams.registry import Streams
from streamsolve.service.streams.stream import Stream

_Name = Annotated[str, Path(pattern=NAME_PATTERN)]
_Offset = Annotated[
    int | None,
    Query(ge=0, lt=2**63, description="The stream's number for the batch's first row, from 0."),
]
_Precision = Annotated[
    Literal["s", "ms", "us", "ns", "n", "u", "µ", "m", "h"] | None,
    Query(description="Of the times in line protocol."),
]
_Bucket = Annotated[str, Query(description="The stream.")]
_Attach: TypeAlias = Callable[[Stream], None]
"""Gives a new stream its MQTT topic."""

_INFLUX_WRITES = "/api/v2/write", "/write"
_NUMBERS = {"type": "array", "items": {"type": ["number", "null"]}}
_BARE = {
    "type": "object",
    "required": ["A"],
    "properties": {"A": {"type": "array", "items": _NUMBERS}, "b": _NUMBERS},
}
_READING = {"type": "object", "description": "A reading, with the stream's named fields."}
_ROWS = {
    "application/json": {"anyOf": [_BARE, _READING, {"type": "array", "items": _READING}]},
    "application/x-ndjson": {"type": "string"},
    "text/csv": {"type": "string"},
    "text/plain": {"type": "string", "description": "InfluxDB's line protocol."},
    "application/octet-stream": {"type": "string", "format": "binary", "description": ".npy"},
}
_JOB_ROW = {"anyOf": [{"type": "object"}, {"type": "array", "items": {}}]}
_JOB_ROWS = {"anyOf": [{"type": "object"}, {"type": "array", "items": _JOB_ROW}]}


def make_app(
    streams: Streams, jobs: Jobs, metrics: Metrics, token: str | None, attach: _Attach
) -> Guard:
    failure = {"model": schemas.Failure, "description": "Refused; nothing was changed."}
    # FastAPI's own documentation pages load their scripts from outside.
    app = FastAPI(
        title="streamsolve",
        version=__version__,
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
    )
    for prefix, router in (
        ("streams", _stream_routes(streams, metrics, attach)),
        ("jobs", _job_routes(jobs)),
    ):
        app.include_router(router, prefix=f"/v1/{prefix}", responses={"4XX": failure, 507: failure})
    app.include_router(_influx_routes(streams, metrics), responses={"4XX": failure, 507: failure})
    page, page_headers = dashboard.page()

    @app.get("/", response_class=HTMLResponse)
    async def show_dashboard() -> Response:
        return HTMLResponse(page, headers=page_headers)

    @app.get("/healthz")
    async def check_health() -> dict[str, str]:
        return {"status": "ok"}

    @app.get("/metrics", response_class=PlainTextResponse)
    def read_metrics() -> Response:
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.exception_handler(StreamsolveError)
    @app.exception_handler(RequestValidationError)
    async def refuse(request: Request, error: Exception) -> Response:
        metrics.refusals.labels("http").inc()
        invalid = isinstance(error, RequestValidationError)
        detail = schemas.explain(error.errors()[0]) if invalid else str(error)  # type: ignore[attr-defined]
        status, facts = (error.status, error.facts) if isinstance(error, Refusal) else (422, {})
        # A file's name need not be valid text.
        detail = detail.encode(errors="backslashreplace").decode()
        if request.scope["path"] in _INFLUX_WRITES:
            # Those are where the clients of InfluxDB 2 and 1 look for the cause.
            facts = facts | {"message": detail, "error": detail}
        return JSONResponse({"detail": detail, **facts}, status)

    return Guard(app, token)


def _stream_routes(streams: Streams, metrics: Metrics, attach: _Attach) -> APIRouter:
    router = APIRouter()

    @router.get("", response_model=schemas.StreamList)
    def list_streams() -> Response:
        summaries = [stream.summary for stream in streams.all()]
        listed = schemas.StreamList(streams=summaries, now=time.time())
        return Response(listed.model_dump_json(), media_type="application/json")

    @router.put(
        "/{name}",
        responses={201: {"model": schemas.StreamDetail}},
        openapi_extra=_takes({"application/json": schemas.StreamSettings.model_json_schema()}),
    )
    async def create_stream(
        name: _Name, request: Request, response: Response
    ) -> schemas.StreamDetail:
        """The same settings again are no error."""
        settings = schemas.StreamSettings.parse(await _settings(request))
        stream, is_new = await run_in_threadpool(streams.create, name, settings)
        if is_new:
            await run_in_threadpool(attach, stream)
        response.status_code = HTTPStatus.CREATED if is_new else HTTPStatus.OK
        return stream.view

    @router.get("/{name}")
    async def read_stream(name: _Name) -> schemas.StreamDetail:
        return streams.get(name).view

    @router.delete("/{name}", status_code=HTTPStatus.NO_CONTENT)
    def delete_stream(name: _Name) -> None:
        streams.remove(name)

    @router.post("/{name}/rows", openapi_extra=_takes(_ROWS), response_model_exclude_none=True)
    async def add_rows(
        name: _Name, request: Request, offset: _Offset = None, precision: _Precision = None
    ) -> schemas.Receipt:
        """The rows are durable once this answers. With `offset`, a retry is safe."""
        stream, body = streams.get(name), await _body(request, MAX_BODY_BYTES)

        def ingest() -> schemas.Receipt:
            with metrics.batch_seconds.time():
                kind = request.headers.get("content-type", "")
                batch = bodies.parse(body, stream.layout(), kind, precision)
                if offset is None:
                    return stream.append(batch)
                if batch.offset not in (None, offset) and not batch.offset_is_field:
                    raise StreamsolveError("The body and the URL give different offsets.")
                return stream.append(replace(batch, offset=offset, offset_is_field=False))

        return await run_in_threadpool(ingest)

    @router.post("/{name}/predict", openapi_extra=_takes(_ROWS), response_model=schemas.Predictions)
    async def predict(name: _Name, request: Request) -> Response:
        """Takes rows without b, and changes nothing."""
        stream, body = streams.get(name), await _body(request, MAX_BODY_BYTES)

        def answer() -> Response:
            kind = request.headers.get("content-type", "")
            rows = bodies.parse(body, stream.layout(with_rhs=False), kind).rows
            check_readings(len(rows))
            predictions = views.predictions(stream.predict(rows))
            return Response(predictions.model_dump_json(), media_type="application/json")

        return await run_in_threadpool(answer)

    @router.get("/{name}/outliers")
    def list_outliers(name: _Name) -> schemas.OutlierList:
        """Missing readings are not among them."""
        stream = streams.get(name)
        return views.outliers(stream.settings, stream.standing)

    @router.get("/{name}/readings")
    def list_readings(name: _Name) -> schemas.Readings:
        return views.readings(streams.get(name).standing.memory.readings)

    return router


def _influx_routes(streams: Streams, metrics: Metrics) -> APIRouter:
    router, done = APIRouter(), HTTPStatus.NO_CONTENT
    lines = _takes({"text/plain": _ROWS["text/plain"]})

    async def write(bucket: str, request: Request, precision: str | None) -> None:
        # A bucket may be spelt "database/retention policy".
        stream, body = streams.get(bucket.partition("/")[0]), await _body(request, MAX_BODY_BYTES)

        def ingest() -> None:
            with metrics.batch_seconds.time():
                stream.append(bodies.parse_points(body, stream.layout(), precision))

        await run_in_threadpool(ingest)

    @router.post(_INFLUX_WRITES[0], status_code=done, openapi_extra=lines)
    async def write_as_to_influxdb_2(
        bucket: _Bucket, request: Request, precision: _Precision = None
    ) -> None:
        """The points are durable once this answers. A retry of points with times is safe."""
        await write(bucket, request, precision)

    @router.post(_INFLUX_WRITES[1], status_code=done, openapi_extra=lines)
    async def write_as_to_influxdb_1(
        db: _Bucket, request: Request, precision: _Precision = None
    ) -> None:
        await write(db, request, precision)

    @router.get("/ping", status_code=done)
    async def ping(response: Response) -> None:
        """InfluxDB's clients ask this before they write."""
        response.headers["X-Influxdb-Version"] = f"streamsolve {__version__}"

    return router


def _job_routes(jobs: Jobs) -> APIRouter:
    router = APIRouter()

    @router.post(
        "",
        status_code=HTTPStatus.ACCEPTED,
        openapi_extra=_takes({"application/json": JobRequest.model_json_schema()}),
    )
    async def submit_job(request: Request) -> JobDetail:
        wanted = JobRequest.parse(await _settings(request))
        return await run_in_threadpool(jobs.submit, wanted)

    @router.get("")
    async def list_jobs() -> JobList:
        return JobList(jobs=jobs.all())

    @router.get("/{id}")
    def read_job(id: str) -> JobDetail:
        return jobs.get(id)

    @router.post(
        "/{id}/predict",
        response_model_exclude_unset=True,
        openapi_extra=_takes({"application/json": _JOB_ROWS}),
    )
    async def predict_from_job(
        id: str, request: Request, interval: float | None = None
    ) -> JobPredictions:
        """Takes rows without b, and changes nothing."""
        body = await _body(request, MAX_BODY_BYTES)
        return await run_in_threadpool(
            lambda: predicting.predict(
                jobs.get(id), bodies.unzipped(body, MAX_BODY_BYTES), interval
            )
        )

    @router.get("/{id}/report", response_class=FileResponse)
    def read_report(id: str) -> FileResponse:
        """The corrupt rows and the reasons, as CSV."""
        return FileResponse(jobs.report(id), media_type="text/csv", filename="report.csv")

    @router.delete("/{id}")
    def cancel_job(id: str) -> JobDetail:
        """A job that has ended stays as it is."""
        return jobs.cancel(id)

    return router


def _takes(forms: Mapping[str, Any]) -> dict[str, Any]:
    """Bodies are read by hand, to limit their size and to accept whatever type curl gives them."""
    content = {kind: {"schema": schema} for kind, schema in forms.items()}
    return {"requestBody": {"required": True, "content": content}}


async def _settings(request: Request) -> bytes:
    return bodies.unzipped(await _body(request, MAX_SETTINGS_BYTES), MAX_SETTINGS_BYTES)


async def _body(request: Request, limit: int) -> bytes:
    """Perhaps still zipped."""
    if int(request.headers.get("content-length", 0)) > limit:
        raise bodies.too_large(limit)
    encoding = request.headers.get("content-encoding", "").strip().lower()
    if encoding not in ("", "identity", "gzip", "x-gzip"):
        raise Refusal(HTTPStatus.UNSUPPORTED_MEDIA_TYPE, "Send the body plain, or gzipped.")
    pieces, size = [], 0
    try:
        async for piece in request.stream():
            if (size := size + len(piece)) > limit:
                raise bodies.too_large(limit)
            pieces.append(piece)
    except ClientDisconnect:
        raise StreamsolveError("The connection closed before the body was complete.") from None
    body = b"".join(pieces)
    if "gzip" in encoding and not body.startswith(bodies.GZIP_MAGIC):
        raise StreamsolveError("Content-Encoding says gzip, but the body is not gzipped.")
    return body
