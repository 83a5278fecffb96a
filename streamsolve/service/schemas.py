"""The bodies of requests and answers, as /openapi.json describes them."""

import reprlib
from typing import Annotated, Any, Self, TypeAlias

import pydantic
from pydantic import BaseModel, Field

from streamsolve._errors import StreamsolveError
from streamsolve.service import topics
from streamsolve.service.limits import MAX_COLUMNS
from streamsolve.steppers.base import Method
from streamsolve.steppers.table import DEFAULT_METHOD, METHODS, method_named

BY_TOPIC = "topic"

_Setting: TypeAlias = bool | int | float | str | None
_FieldName: TypeAlias = Annotated[str, Field(min_length=1, max_length=256)]
_Number: TypeAlias = float | list[float | None] | None
"""null where it is not finite, and `[real, imag]` where it is complex."""


class MethodRequest(BaseModel):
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


class StreamSettings(MethodRequest):
    """Give `columns` and `rhs`, or a bare `n`."""

    n: int | None = Field(
        default=None, ge=1, le=MAX_COLUMNS, description="The number of columns, without b."
    )
    columns: list[_FieldName] | None = Field(
        default=None, max_length=MAX_COLUMNS, description="Fields; `a.b` is `b` inside `a`."
    )
    rhs: _FieldName | None = Field(default=None, description="The field that holds b.")
    intercept: bool = False
    missing: list[float | _FieldName] = Field(
        default=[], max_length=100, description="What a sensor sends when it has no reading."
    )
    time: _FieldName | None = Field(default=None, description="The field that holds a row's time.")
    topic: str | None = Field(
        default=None, min_length=1, max_length=1000, description="A device's own MQTT topic."
    )
    by: _FieldName | None = Field(
        default=None, description="`topic`, or a field or tag: each device gets its own stream."
    )
    hold: float | None = Field(
        default=None, gt=0, description="Seconds for which a column's last value stands."
    )
    half_life: float | None = Field(default=None, gt=0, description="In rows; null never forgets.")

    @pydantic.field_validator("missing", mode="before")
    @classmethod
    def _one_or_several(cls, given: Any) -> Any:
        return given if isinstance(given, list) else [] if given is None else [given]

    @pydantic.model_validator(mode="after")
    def _check_together(self) -> Self:
        if fault := self._fault():
            raise StreamsolveError(fault)
        return self

    def _fault(self) -> str | None:
        if self.topic and (fault := topics.fault_in(self.topic)):
            return f"'topic' cannot be {reprlib.repr(self.topic)}: {fault}."
        if self.by == BY_TOPIC and not topics.has_wildcard(self.topic or ""):
            return "'by' is 'topic', so give a 'topic' with + where a device's name stands."
        if self.columns is None:
            if self.rhs is not None:
                return "The body lacks 'columns', the fields from which 'rhs' is predicted."
            if self.n is None:
                return "The body lacks 'n', or 'columns' and 'rhs' in its place."
            for key, value in (("time", self.time), ("by", self.by_field), ("hold", self.hold)):
                if value:
                    return (
                        f"{key!r} needs named fields, so give 'columns' and 'rhs' in place of 'n'."
                    )
            return None
        if self.rhs is None:
            return "The body lacks 'rhs', the field that 'columns' predict."
        if self.n not in (None, len(self.columns)):
            return f"'n' is {self.n}, but there are {len(self.columns)} 'columns'. Leave 'n' out."
        if self.rhs in self.columns:
            return f"{self.rhs!r} is the 'rhs', and cannot also be among the 'columns'."
        if self.by_field in (self.rhs, *self.columns):
            return f"{self.by!r} names the device, and cannot also be the 'rhs' or a column."
        return None

    @property
    def by_field(self) -> str | None:
        return None if self.by == BY_TOPIC else self.by


class StreamSummary(BaseModel):
    name: str
    n: int = Field(description="The number of columns, without the intercept.")
    method: str
    half_life: float | None
    rows: int
    status: str = Field(description="waiting, tracking, holding or unreliable.")
    message: str
    scale: float | None
    outlier_fraction: float | None = Field(description="Missing readings count too.")
    x: list[_Number] | None = Field(description="null until there are enough rows.")
    names: list[str] | None = Field(description="One for each entry of x.")
    last_row_at: str | None = Field(description="When the last row came, by the service's clock.")
    silent_after: float | None = Field(description="Seconds without a row that are unusual here.")
    by: str | None = Field(description="Set for a fleet, which sums up its devices' streams.")
    parent: str | None = Field(description="The fleet that made this stream for a device.")
    device: str | None
    notices: list[str] = Field(description="The warnings about how rows reach the stream.")


class Reading(BaseModel):
    row: int
    time: str = Field(description="The row's own, or else when it came.")
    measured: _Number
    predicted: _Number
    low: float | None
    high: float | None
    verdict: str = Field(description="clean, outlier or missing.")


class StreamDetail(StreamSummary):
    columns: list[str] | None
    rhs: str | None
    intercept: bool
    missing: list[float | str]
    time: str | None
    topic: str | None
    hold: float | None
    devices: dict[str, str] | None = Field(description="A fleet's devices, and their streams.")
    settings: dict[str, _Setting]
    seed: int
    stderr: list[float | None] | None
    last_reading: Reading | None
    outlier_rows: int = Field(description="How many readings were wrong.")
    missing_rows: int = Field(description="How many readings lacked a value.")
    missing_values: dict[str, int] = Field(description="How often each field lacked one.")
    passed_over: int = Field(description="How many messages or lines were not meant for it.")
    warnings: list[str]
    changes: list[int] = Field(description="The row counts at which x moved to a new solution.")
    recent_outliers: list[int] = Field(
        description="The stream's numbers for the last 100 flagged rows, missing ones included."
    )
    history: list[list[int | float | None]] = Field(
        description="After recent batches: [rows, scale, the latest rows' corrupt share]."
    )


class StreamList(BaseModel):
    streams: list[StreamSummary]
    now: float = Field(description="The service's clock, in seconds since 1970.")


class Receipt(BaseModel):
    rows: int = Field(description="How many rows the stream holds, durably.")
    outliers: list[int] = Field(description="The flagged rows' places in this batch, from 0.")
    offset: int = Field(description="The stream's number for the batch's first row.")
    skipped: int = Field(description="How many of the batch's rows it already held.")
    missing: list[int] | None = Field(
        default=None, description="Those of `outliers` that lack a value. Left out if none do."
    )
    passed_over: int | None = Field(default=None, description="Readings that were for others.")
    warning: str | None = Field(default=None, description="What the readings lacked.")


class Predictions(BaseModel):
    """null for a row with a missing value, and while the stream waits."""

    b: list[_Number]
    low: list[float | None] = Field(description="With `high`, a 95% band for a clean reading.")
    high: list[float | None]


class Outlier(BaseModel):
    row: int
    time: str = Field(description="The row's own, or else when it came.")
    measured: _Number
    predicted: _Number
    suspect: str = Field(description="The column that is stuck or far out of range, or else b.")


class OutlierList(BaseModel):
    outliers: list[Outlier] = Field(description="The last 1,000, oldest first.")


class Readings(BaseModel):
    """The last 1,000 rows, and what was expected of each as it came. The lists run side by side."""

    row: list[int]
    time: list[float] = Field(description="Seconds since 1970.")
    measured: list[_Number]
    predicted: list[_Number]
    low: list[float | None]
    high: list[float | None]
    verdict: list[str] = Field(description="clean, outlier or missing.")
    now: float = Field(description="The service's clock.")


class Event(BaseModel):
    """What `streamsolve/NAME/events` carries."""

    stream: str
    event: str = Field(description="`status`, or `change` when x moved to a new solution.")
    row: int
    time: str
    status: str
    previous_status: str
    message: str
    x: list[_Number] | None


class Failure(BaseModel):
    detail: str


def explain(fault: Any) -> str:
    """One of pydantic's errors, as a line."""
    place = [part for part in fault["loc"] if part not in ("path", "query")]
    if not place:
        return f"The body must be a JSON object: {fault['msg']}."
    field = reprlib.repr(place[0])
    if fault["type"] == "missing":
        return f"The {'query' if fault['loc'][0] == 'query' else 'body'} lacks {field}."
    if fault["type"] == "extra_forbidden":
        return f"There is no field {field}. /openapi.json lists the fields."
    rule = fault["msg"][:1].lower() + fault["msg"][1:]
    return f"{field} cannot be {reprlib.repr(fault['input'])}: {rule}."
