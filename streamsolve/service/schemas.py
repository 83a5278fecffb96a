"""The bodies of requests and answers, as /openapi.json describes them."""

import reprlib
from enum import StrEnum
from typing import Annotated, Any, Self, TypeAlias

import pydantic
from pydantic import BaseModel, Field

from streamsolve._errors import StreamsolveError
from streamsolve.service.limits import MAX_COLUMNS
from streamsolve.steppers.base import Method
from streamsolve.steppers.table import DEFAULT_METHOD, METHODS, method_named

_Name: TypeAlias = Annotated[str, Field(max_length=4096)]
_Setting: TypeAlias = bool | int | float | str | None
_Number: TypeAlias = float | list[float | None] | None
"""null where it is not finite, and `[real, imag]` where it is complex."""


class _Request(BaseModel):
    model_config = pydantic.ConfigDict(
        frozen=True, extra="forbid", strict=True, allow_inf_nan=False
    )

    method: str = Field(default=DEFAULT_METHOD, json_schema_extra={"enum": list(METHODS)})
    settings: dict[str, _Setting] = Field(default={}, description="Of the method.")
    seed: int = Field(default=0, ge=0, lt=2**63)

    @classmethod
    def parse(cls, body: bytes | str) -> Self:
        try:
            return cls.model_validate_json(body)
        except pydantic.ValidationError as error:
            raise StreamsolveError(explain(error.errors()[0])) from None

    def make_method(self) -> Method:
        return method_named(self.method)(**self.settings)


class StreamSettings(_Request):
    n: int = Field(ge=1, le=MAX_COLUMNS, description="The number of columns, without b.")
    half_life: float | None = Field(default=None, gt=0, description="In rows; null never forgets.")


class Selection(BaseModel):
    """The arguments of `open`."""

    matrix: _Name | None = None
    rhs: _Name | list[_Name] | None = None
    columns: _Name | list[_Name] | None = None
    decimal: str | None = None
    encoding: str | None = None


class JobRequest(_Request, Selection):
    source: _Name | list[_Name] = Field(description="A path or a pattern under --data, or several.")
    intercept: bool = False
    memory: str | int = "256MB"
    tol: float | None = None
    max_rows: int | None = None
    max_time: str | float | None = None
    checkpoint_every: str | float = "10s"


class StreamSummary(BaseModel):
    name: str
    n: int
    method: str
    half_life: float | None
    rows: int
    status: str = Field(description="waiting, tracking, holding or unreliable.")
    message: str
    scale: float | None
    outlier_fraction: float | None
    x: list[_Number] | None = Field(description="null until there are enough rows.")


class StreamDetail(StreamSummary):
    settings: dict[str, _Setting]
    seed: int
    warnings: list[str]
    changes: list[int] = Field(description="The row counts at which x moved to a new solution.")
    recent_outliers: list[int] = Field(description="The stream's numbers for the last 100.")
    history: list[list[int | float | None]] = Field(
        description="After recent batches: [rows, scale, the latest rows' corrupt share]."
    )


class StreamList(BaseModel):
    streams: list[StreamSummary]


class Receipt(BaseModel):
    rows: int = Field(description="How many rows the stream holds, durably.")
    outliers: list[int] = Field(description="The corrupt rows' places in this batch, from 0.")
    offset: int = Field(description="The stream's number for the batch's first row.")
    skipped: int = Field(description="How many of the batch's rows it already held.")


class JobState(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    DONE = "done"
    FAILED = "failed"
    CANCELLED = "cancelled"


class JobProgress(BaseModel):
    rows_read: int = 0
    rows_left: int | None = Field(default=None, description="An estimate, where there is one.")
    seconds: float = 0.0
    residual: float | None = None
    stage: str = ""


class JobSummary(BaseModel):
    id: str
    state: JobState
    request: JobRequest
    progress: JobProgress = JobProgress()
    status: str | None = Field(default=None, description="The result's, once the job is done.")
    message: str | None = Field(default=None, description="The result's, or why the job failed.")


class JobDetail(JobSummary):
    result: dict[str, Any] | None = Field(default=None, description="As `solve --json` prints it.")


class JobList(BaseModel):
    jobs: list[JobSummary]


class Failure(BaseModel):
    detail: str


def explain(fault: Any) -> str:
    """One of pydantic's errors, as a line."""
    place = [part for part in fault["loc"] if part not in ("path", "query")]
    if not place:
        return f"The body must be a JSON object: {fault['msg']}."
    field = reprlib.repr(place[0])
    if fault["type"] == "missing":
        return f"The body lacks {field}."
    if fault["type"] == "extra_forbidden":
        return f"There is no field {field}. /openapi.json lists the fields."
    rule = fault["msg"][:1].lower() + fault["msg"][1:]
    return f"{field} cannot be {reprlib.repr(fault['input'])}: {rule}."
