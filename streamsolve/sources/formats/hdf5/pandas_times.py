"""Dates and durations, which pandas stores as integers, as the labels that a frame would give."""

import datetime
import re
from collections.abc import Sequence
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from streamsolve.sources.formats.conventions import as_text
from streamsolve.sources.formats.hdf5 import pickles

_KIND = re.compile(r"(datetime|timedelta)64(?:\[(\w+))?")


def as_times(values: Sequence[Any], kind: str, zone: Any) -> Sequence[Any]:
    """The `values` as they are, unless `kind` is a type of time."""
    if (found := _KIND.match(kind)) is None:
        return values
    unit = found[2] or "ns"
    times = np.array(values, np.int64).view(f"{found[1]}64[{unit}]").astype(f"{found[1]}64[us]")
    if found[1] == "timedelta":
        return [None if time is None else _duration(time) for time in times.tolist()]
    if zone is None:
        return list(times.tolist())
    local = _zone(zone)
    return [time and time.replace(tzinfo=datetime.UTC).astimezone(local) for time in times.tolist()]


def _duration(time: datetime.timedelta) -> str:
    return f"{time.days} days {(datetime.datetime.min + time % datetime.timedelta(1)).time()}"


def _zone(zone: Any) -> datetime.tzinfo:
    if isinstance(zone, bytes):
        zone = pickles.structure(zone) if b"\n" in zone else as_text(zone)
    match zone:
        case str(name):
            return ZoneInfo(name.removeprefix("dateutil/"))
        case ("datetime timezone", [("datetime timedelta", parts), *_]):
            return datetime.timezone(datetime.timedelta(*parts))
        case ("pytz _UTC", _):
            return datetime.UTC
    raise ValueError("its time zone is of a kind that only unpickling could read")
