"""The bodies of the jobs' requests and answers, as /openapi.json describes them."""

from enum import StrEnum
from typing import Annotated, Any, TypeAlias

from pydantic import BaseModel, Field, FiniteFloat

from streamsolve.service.schemas import MethodRequest
from streamsolve.sources.design.missing import MAX_CODES
from streamsolve.steppers.base import Method
from streamsolve.steppers.table import DEFAULT_METHOD, method_named

_Name: TypeAlias = Annotated[str, Field(max_length=4096)]
_Code: TypeAlias = float | _Name
_Codes: TypeAlias = _Code | Annotated[list[_Code], Field(max_length=MAX_CODES)]


class Selection(BaseModel):
    """The arguments of `open`."""

    matrix: _Name | None = None
    rhs: _Name | list[_Name] | None = None
    columns: _Name | list[_Name] | None = None
    weights: _Name | None = None
    missing: _Codes | dict[_Name, _Codes] | None = None
    categories: _Name | list[_Name] | None = None
    differences: _Name | list[_Name] | None = None
    fixed: dict[_Name, FiniteFloat | list[FiniteFloat]] | None = None
    sheet: _Name | int | None = None
    decimal: str | None = None
    encoding: str | None = None
    focus: FiniteFloat | None = None


class JobRequest(MethodRequest, Selection):
    source: _Name | list[_Name] = Field(description="A path or a pattern under --data, or several.")
    intercept: bool = False
    memory: str | int = "256MB"
    tol: float | None = None
    max_rows: int | None = None
    max_time: str | float | None = None
    checkpoint_every: str | float = "10s"
    report: bool = Field(default=False, description="Write a report of the corrupt rows.")
    keep: _Name | list[_Name] | None = Field(default=None, description="Columns for the report.")

    @property
    def has_report(self) -> bool:
        return self.report or bool(self.keep)

    def method_for(self, default: str | None) -> Method:
        """`auto` stands for the source's own method, where its rows allow no other."""
        name = default if default and self.method == DEFAULT_METHOD else self.method
        return method_named(name)(**self.settings)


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


class JobPredictions(BaseModel):
    b: list[Any] = Field(description="null for a row with a missing value or an unseen level.")
    low: list[Any] | None = Field(default=None, description="Only with `interval`, as `high` is.")
    high: list[Any] | None = None
    warnings: list[str]
