"""A row's time, as seconds since 1970. It is kept to the microsecond."""

import math
import reprlib
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.live.fields import ABSENT, as_number

PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
PRECISIONS = PER_SECOND | {"n": 1e9, "u": 1e6, "µ": 1e6, "m": 1 / 60, "h": 1 / 3600}
"""With those of InfluxDB 1."""
_LARGEST_COUNT = 1e11
"""As seconds it is the year 5138, and as milliseconds 1973: past it, the next unit is meant."""
_EARLIEST = -1e10
_THIS_CENTURY = (946_684_800, 4_102_444_800)


def as_times(values: Sequence[Any], name: str, first_row: int = 0) -> Array:
    """ISO 8601, or a count of seconds, milli-, micro- or nanoseconds. NaN where there is none."""
    times = np.empty(len(values))
    for at, value in enumerate(values):
        if (time := _as_time(value)) is None or time < _EARLIEST or time >= _LARGEST_COUNT:
            raise StreamsolveError(
                f"Row {first_row + at:,}: {name!r} is {reprlib.repr(value)}, not a time. Send ISO "
                "8601, such as 2026-03-01T12:00:00Z, or seconds to nanoseconds since 1970."
            )
        times[at] = time
    return times


def _as_time(value: Any) -> float | None:
    if value is ABSENT:
        return math.nan
    if isinstance(value, str) and value[4:5] == "-":
        return _from_iso(value)
    if not isinstance(count := as_number(value), float):
        return _from_iso(value) if isinstance(value, str) else None
    if isinstance(value, bool) or math.isnan(count):
        return None if isinstance(value, bool) else count
    return next((count / it for it in PER_SECOND.values() if count / it < _LARGEST_COUNT), None)


def _from_iso(text: str) -> float | None:
    """Without a zone it is local time, as the standard says and as Tasmota means it."""
    try:
        return datetime.fromisoformat(text.strip().upper()).timestamp()
    except (ValueError, OverflowError, OSError):
        return None


def from_stamps(stamps: Array, precision: str | None) -> Array:
    """Those of line protocol are nanoseconds, unless another unit puts them all in this century."""
    given = stamps[~np.isnan(stamps)]
    if precision is None and len(given):
        low, high = _THIS_CENTURY
        fitting = (
            u for u, it in PER_SECOND.items() if low * it <= given.min() <= given.max() < high * it
        )
        precision = next(fitting, None)
    times = stamps / PRECISIONS[precision or "ns"]
    if len(wild := np.flatnonzero((times < _EARLIEST) | (times >= _LARGEST_COUNT))):
        raise StreamsolveError(
            f"Row {wild[0]:,}: {stamps[wild[0]]:.0f} {precision or 'ns'} since 1970 is not a "
            "time. Check the precision."
        )
    return np.asarray(times)


def as_text(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat().replace("+00:00", "Z")
