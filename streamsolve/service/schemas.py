"""The bodies of requests and answers, as /openapi.json describes them."""

import reprlib
from typing import Any, Self, TypeAlias

import pydantic
from pydantic import BaseModel, Field

from streamsolve._errors import StreamsolveError
from streamsolve.service.limits import MAX_COLUMNS
from streamsolve.steppers.base import Method
from streamsolve.steppers.table import DEFAULT_METHOD, METHODS, method_named

_Setting: TypeAlias = bool | int | float | str | None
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
    n: int = Field(ge=1, le=MAX_COLUMNS, description="The number of columns, without b.")
    half_life: float | None = Field(default=None, gt=0, description="In rows; null never forgets.")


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
