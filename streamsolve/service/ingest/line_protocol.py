"""InfluxDB's line protocol, as Telegraf sends it: `measurement,tag=a field=1.5,count=12i TIME`.

A line's names are its fields, also as `measurement.field`, and then its tags. A line is a reading,
but those of one time that each hold a part of a reading are joined.
"""

import math
import re
import reprlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from io import StringIO
from typing import Any, TypeAlias

import numpy as np
from pydantic_core import from_json

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError
from streamsolve.live.fields import as_numbers
from streamsolve.service.ingest.batch import Batch, Layout
from streamsolve.service.ingest.readings import Reading, collect
from streamsolve.service.ingest.times import from_stamps

_Pairs: TypeAlias = list[tuple[str, str]]

_SERIES_REMEMBERED = 1000
_NAME = r"(?:[^ ,=\\\n]|\\.)++"
_VALUE = r'"(?:[^"\\]|\\.)*+"|[^ ,="\n]++'
_SERIES = r"(?:[^ \\\n]|\\.)++"
_OPENING = re.compile(rf"(?:\s|#.*+)*+{_SERIES} ++{_NAME}=\S")
_LINE = re.compile(
    rf"({_SERIES}) ++({_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)(?: ++(\S++))?"
)
_LINES = re.compile(rf"\s*+({_LINE.pattern})[ \r]*+(?:\n|$)")
"""A line may run on, since a newline in a string is not escaped."""
_FIELD = re.compile(rf"({_NAME})=({_VALUE})")
_MEASUREMENT = re.compile(r"(?:[^,\\]|\\.)*+")
_TAG = re.compile(rf",({_NAME})=((?:[^,\\]|\\.)++)")
_ESCAPE = re.compile(r'\\([ ,="\\])')
_NOT_MARKS = bytes(set(range(256)) - set(b"=,"))
_LETTERS = {"t": True, "T": True, "f": False, "F": False}


def is_spoken_in(text: str) -> bool:
    return _OPENING.match(text) is not None


def parse(text: str, layout: Layout, precision: str | None) -> Batch:
    if layout.names is None:
        raise StreamsolveError(
            "Line protocol names its fields, but the stream has no names. "
            "Create it with columns and rhs in place of n."
        )
    lines = _Lines()
    readings = _readings(text, layout, lines)
    batch = collect(readings, layout, from_agent=True, has_stamps=True, to_numbers=_numbers)
    stamps = np.array(lines.stamps, float)
    if batch.absent is not None:
        stamps[batch.absent.all(axis=1)] = math.nan
    times = from_stamps(stamps, precision)
    if batch.times is not None:
        times = np.where(np.isnan(batch.times), times, batch.times)
    return _joined(replace(batch, times=times), lines)


@dataclass
class _Lines:
    series: list[str] = field(default_factory=list)
    stamps: list[float] = field(default_factory=list)
    """Whole numbers, which keep their nanoseconds, or NaN."""


def _readings(text: str, layout: Layout, lines: _Lines) -> Iterator[Reading]:
    names = set(layout.names or ())
    wanted = names | {name for name in (layout.time, layout.by) if name}
    names_of = lru_cache(_SERIES_REMEMBERED)(partial(_other_names, wanted))
    file, end = StringIO(text), 0
    for line in file:
        start, end = end, end + len(line)
        if not (line := line.strip()) or line[0] == "#":
            continue
        if '"' in line and (whole := _LINES.match(text, start)):
            line, end = whole[1], file.seek(whole.end())
        try:
            series, reading, stamp = _parts(line)
            lines.stamps.append(_stamp(stamp))
        except (ValueError, OverflowError):
            number = text.count("\n", 0, start) + 1
            raise StreamsolveError(
                f"Row {len(lines.stamps):,} (line {number:,}) is not line protocol: "
                f"{reprlib.repr(line)}. A line is `measurement field=1.5,other=2i`, and perhaps a "
                "whole number for a time."
            ) from None
        series, tags, aliases = names_of(series)
        lines.series.append(series)
        for name, short in aliases:
            if short in reading:
                reading.setdefault(name, reading[short])
        # An agent puts the same tags on every line, so they alone do not make one ours.
        if not (layout.with_rhs and names.isdisjoint(reading)):
            for name, value in tags:
                reading.setdefault(name, value)
        yield reading


def _stamp(text: str | None) -> float:
    if text and abs(int(text)) > 1e300:
        raise OverflowError
    return int(text) if text else math.nan


def _joined(batch: Batch, lines: _Lines) -> Batch:
    """A line completes an earlier one of its time: of its series, or of another measurement."""
    if (absent := batch.absent) is None:
        return batch
    rows, kept = batch.rows, np.ones(len(absent), bool)
    points: dict[tuple[Any, ...], int] = {}
    measurements: dict[int, set[str]] = {}
    for at in np.flatnonzero(absent.any(axis=1) & ~absent.all(axis=1)).tolist():
        series, device = lines.series[at], batch.devices and batch.devices[at]
        measurement, _, tags = series.partition(",")
        when = (None if math.isnan(stamp := lines.stamps[at]) else stamp), device
        keys, point = [(*when, measurement, tags), (*when, tags), when], at
        for key in keys:
            if (first := points.get(key)) is None:
                continue
            has, brings = ~absent[first], ~absent[at]
            is_other_device = key is not keys[0] and measurement in measurements[first]
            agrees = (rows[first] == rows[at])[has & brings].all()
            if agrees and (brings > has).any() and not is_other_device:
                rows[first, brings], absent[first, brings] = rows[at, brings], False
                point, kept[at] = first, False
                break
        points.update(dict.fromkeys(keys, point))
        measurements.setdefault(point, set()).add(measurement)
    return batch.part(np.flatnonzero(kept))


def _parts(line: str) -> tuple[str, Reading, str | None]:
    if (
        "\\" not in line
        and '"' not in line
        and 2 <= len(parts := line.split(" ")) <= 3
        and parts[1]
    ):
        words = parts[1].replace("=", ",").split(",")
        if parts[1].encode().translate(None, _NOT_MARKS) + b"," != b"=," * (len(words) // 2):
            raise ValueError(line)
        fields = dict(zip(words[::2], words[1::2], strict=True))
        return parts[0], fields, parts[2] if len(parts) == 3 else None
    if (whole := _LINE.fullmatch(line)) is None:
        raise ValueError(line)
    fields = {
        _unescaped(name): _unescaped(value[1:-1]) if value[0] == '"' else value
        for name, value in _FIELD.findall(whole[2])
    }
    return whole[1], fields, whole[3]


def _other_names(wanted: set[str], series: str) -> tuple[str, _Pairs, _Pairs]:
    """The series with its tags in order, the tags, and the field of each `measurement.field`."""
    measurement = _MEASUREMENT.match(series)[0]  # type: ignore[index]
    tags = sorted((_unescaped(k), _unescaped(v)) for k, v in _TAG.findall(series, len(measurement)))
    prefix = f"{_unescaped(measurement)}."
    aliases = [(name, name.removeprefix(prefix)) for name in wanted if name.startswith(prefix)]
    return f"{measurement},{tags}", tags, aliases


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(r"\1", text) if "\\" in text else text


def _numbers(values: Sequence[Any], name: str, gaps: Collection[str], first_row: int) -> Array:
    # Plain numbers are JSON too, whose parser is several times as fast as float.
    with suppress(TypeError, ValueError, OverflowError):
        numbers = from_json(f"[{','.join(values)}]")
        if len(numbers) == len(values) and {float, int}.issuperset(map(type, numbers)):
            return np.array(numbers, float)
    return as_numbers([_untyped(value) for value in values], name, gaps, first_row)


def _untyped(value: Any) -> Any:
    """`12i` and `12u` are whole numbers, and `t` and `f` are truths."""
    if not isinstance(value, str):
        return value
    is_whole = value[-1:] in ("i", "u") and value[:-1].removeprefix("-").isdecimal()
    return value[:-1] if is_whole else _LETTERS.get(value, value)
