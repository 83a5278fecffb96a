"""InfluxDB's line protocol, as Telegraf sends it: `measurement,tag=a field=1.5,count=12i TIME`.

A line is a reading. Its names are its fields, also as `measurement.field`, and then its tags.
"""

import math
import re
import reprlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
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
_VALUE = r'"(?:[^"\\]|\\.)*+"|[^ ,="]++'
_SERIES = r"(?:[^ \\\n]|\\.)++"
_OPENING = re.compile(rf"(?:\s|#.*+)*+{_SERIES} ++{_NAME}=\S")
_LINE = re.compile(
    rf"({_SERIES}) ++({_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)(?: ++(\S++))?"
)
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
    stamps: list[float] = []
    wanted = {*layout.names, *([layout.time] if layout.time else [])}
    batch = collect(_readings(text, wanted, stamps), layout, has_stamps=True, to_numbers=_numbers)
    times = from_stamps(np.array(stamps), precision)
    if batch.times is not None:
        times = np.where(np.isnan(batch.times), times, batch.times)
    return replace(batch, times=times)


def _readings(text: str, wanted: set[str], stamps: list[float]) -> Iterator[Reading]:
    names_of = lru_cache(_SERIES_REMEMBERED)(partial(_other_names, wanted))
    for number, line in enumerate(StringIO(text), 1):
        if not (line := line.strip()) or line[0] == "#":
            continue
        try:
            series, reading, stamp = _parts(line)
            stamps.append(float(int(stamp)) if stamp else math.nan)
        except (ValueError, OverflowError):
            raise StreamsolveError(
                f"Row {len(stamps):,} (line {number:,}) is not line protocol: "
                f"{reprlib.repr(line)}. A line is `measurement field=1.5,other=2i`, and perhaps a "
                "whole number for a time."
            ) from None
        tags, aliases = names_of(series)
        for name, value in tags:
            reading.setdefault(name, value)
        for name, field in aliases:
            if field in reading:
                reading.setdefault(name, reading[field])
        yield reading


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


def _other_names(wanted: set[str], series: str) -> tuple[_Pairs, _Pairs]:
    """The tags with their values, and the wanted `measurement.field` names with their fields."""
    measurement = _MEASUREMENT.match(series)[0]  # type: ignore[index]
    tags = [(_unescaped(k), _unescaped(v)) for k, v in _TAG.findall(series, len(measurement))]
    prefix = f"{_unescaped(measurement)}."
    return tags, [(name, name.removeprefix(prefix)) for name in wanted if name.startswith(prefix)]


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
