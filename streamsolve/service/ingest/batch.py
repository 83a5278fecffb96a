"""What a stream wants of a body, and what every form of body is turned into."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from http import HTTPStatus

import numpy as np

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
    """Whether a message without some field, or without any, is not to be refused."""
    holds: bool = False
    """Whether the fields of a row may come one by one."""
    by: str | None = None
    """The field that names a reading's device."""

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
    """Says which field no reading had."""
    absent: Array | None = None
    """(m, width), if any: the fields that were left out. A reading with none is for others."""
    devices: list[str | None] | None = None
    fault: str | None = None
    """Tells of a value that could not be read, and counts as missing."""
    offset_is_field: bool = False
    """The offset stood among a reading's fields, where it may mean something else."""
    overwrites: bool = False
    """As in InfluxDB, a point that is written twice counts once."""

    def part(self, places: Array) -> "Batch":
        absent = None if self.absent is None else self.absent[places]
        return replace(
            self,
            rows=self.rows[places],
            times=None if self.times is None else self.times[places],
            absent=absent if absent is not None and absent.any() else None,
            devices=self.devices and [self.devices[at] for at in places.tolist()],
        )

    def places_of_ours(self) -> Array:
        """Of the readings that have any of the stream's fields."""
        if self.absent is None:
            return np.arange(len(self.rows))
        return np.flatnonzero(~self.absent.all(axis=1))


def check_readings(count: int) -> None:
    if count > MAX_READINGS:
        raise _too_many(f"{MAX_READINGS:,} readings")


def _too_many(limit: str) -> Refusal:
    return Refusal(
        HTTPStatus.REQUEST_ENTITY_TOO_LARGE,
        f"The batch is over the limit of {limit}. Send it in smaller parts.",
    )
