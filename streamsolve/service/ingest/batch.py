"""What a stream wants of a body, and what every form of body is turned into."""

from collections.abc import Sequence
from dataclasses import dataclass
from http import HTTPStatus

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.service.limits import MAX_BATCH_VALUES, MAX_READINGS, Refusal


@dataclass(frozen=True)
class Layout:
    n: int
    names: Sequence[str] | None = None
    """Of a row's values, b's last."""
    time: str | None = None
    codes: Sequence[float] = ()
    gaps: Sequence[str] = ()
    """The stream's own numbers and words for a missing value."""
    with_rhs: bool = True
    """Rows to predict have no b."""
    may_lack: bool = False
    """Whether a lone message without some field is a missing reading, and not a mistake."""

    @property
    def width(self) -> int:
        return self.n + self.with_rhs

    def wrong_length(self, place: str, length: int) -> StreamsolveError:
        end = "then b" if self.with_rhs else "without b"
        return StreamsolveError(
            f"{place} has {length:,} values, not {self.width:,}: "
            f"the stream's {self.n:,} columns, {end}."
        )

    def check_size(self, rows: int) -> None:
        """A short body can stand for many rows that lack many fields."""
        if rows * max(self.width, 1) > MAX_BATCH_VALUES:
            raise _too_many(f"{MAX_BATCH_VALUES:,} values")


@dataclass(frozen=True)
class Batch:
    rows: Array
    """(m, width), in double precision and the stream's order, with NaN for a missing value."""
    offset: int | None = None
    """The sender's number for the first row."""
    times: Array | None = None
    """Seconds since 1970, and NaN for a row that gives none."""
    names: list[str] | None = None
    """A header's, where the stream had none to match them with."""
    lack: str | None = None
    """Says which field a lone message lacked."""


def check_readings(count: int) -> None:
    if count > MAX_READINGS:
        raise _too_many(f"{MAX_READINGS:,} readings")


def _too_many(limit: str) -> Refusal:
    return Refusal(
        HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
        f"The batch is over the limit of {limit}. Send it in smaller parts.",
    )
