"""Numbers out of named readings, as devices and home-automation hubs write them."""

import math
import reprlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np

from streamsolve._block import Array
from streamsolve._errors import StreamsolveError, listing
from streamsolve.sources.formats.text.numbers import MISSING

ABSENT: Any = object()
"""Stands for the value of a field that a reading lacks."""

SWITCHES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_PLAIN = {float, int, bool, type(None)}
_MOST_LISTED = 40


def values_of(readings: Sequence[Mapping[str, Any]], name: str) -> list[Any]:
    """`a.b` is the field of that very name, or else `b` inside `a`. `a.0` begins the list `a`."""
    try:
        return [reading[name] for reading in readings]
    except KeyError:
        if "." not in name:
            return [reading.get(name, ABSENT) for reading in readings]
        return [_find(reading, name) for reading in readings]


def _find(holder: Any, name: str) -> Any:
    if isinstance(holder, list):
        place, dot, rest = name.partition(".")
        if not (place.isdecimal() and len(place) < 10 and int(place) < len(holder)):
            return ABSENT
        return _find(holder[int(place)], rest) if dot else holder[int(place)]
    if type(holder) is not dict and not isinstance(holder, Mapping):
        # A device that is out of reach may say so once, in place of a whole group of fields.
        return None if holder is None or _is_gap(holder) else ABSENT
    found, end = holder.get(name, ABSENT), -1
    while found is ABSENT and (end := name.find(".", end + 1)) >= 0:
        if (inner := holder.get(name[:end], ABSENT)) is not ABSENT:
            found = _find(inner, name[end + 1 :])
    return found


def _is_gap(value: Any) -> bool:
    return isinstance(value, str) and value.strip().lower() in MISSING


def as_numbers(
    values: Sequence[Any], name: str, gaps: Collection[str] = (), first_row: int = 0
) -> Array:
    """NaN for a missing value. `gaps` are more words for one, in lower case."""
    kinds = set(map(type, values))
    try:
        if kinds <= _PLAIN:
            return np.array(values, float)
        if kinds == {str} and "_" not in "".join(values):
            return np.fromiter(map(float, values), float, len(values))
    except (ValueError, OverflowError):
        pass
    numbers = [as_number(value, gaps) for value in values]
    if None in numbers:
        at = numbers.index(None)
        raise _not_a_number(first_row + at, name, values[at])
    return np.array(numbers)


def as_number(value: Any, gaps: Collection[str] = ()) -> float | complex | None:
    """None if it is neither a number nor a way to say that there is none."""
    if value is None or value is ABSENT or type(value).__name__ == "NAType":
        return math.nan
    if isinstance(value, str):
        word = value.strip().lower()
        if word in MISSING or word in gaps:
            return math.nan
        if word in SWITCHES or "_" in word:
            return SWITCHES.get(word)
    try:
        return complex(value) if isinstance(value, complex | np.complexfloating) else float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def _not_a_number(row: int, name: str, value: Any) -> StreamsolveError:
    way_out = ""
    if isinstance(value, str):
        way_out = " If it means that there was no reading, list it in `missing`."
    elif isinstance(value, Mapping | list) and value:
        way_out = (
            f" Name one of its parts, such as {next(_paths(value, f'{name}.'), name)[:200]!r}."
        )
    return StreamsolveError(
        f"Row {row:,}: {name!r} is {reprlib.repr(value)}, not a number.{way_out}"
    )


def blanked(values: Array, codes: Sequence[float]) -> Array:
    """With NaN for the codes, which are compared in the precision of `values`."""
    if not codes:
        return values
    with np.errstate(over="ignore"):
        coded = np.isin(
            values, np.array(codes, values.dtype if values.dtype.kind in "fc" else float)
        )
    return np.where(coded, np.nan, values) if coded.any() else values


def names_in(readings: Sequence[Mapping[str, Any]]) -> list[str]:
    """Those of the first readings' fields, for a message."""
    paths = (path for reading in readings[:100] for path in islice(_paths(reading, ""), 1000))
    return list(dict.fromkeys(paths))


def _paths(holder: Any, prefix: str) -> Iterator[str]:
    for key, value in holder.items() if isinstance(holder, Mapping) else enumerate(holder):
        if isinstance(value, Mapping | list) and value:
            yield from _paths(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}"


def lack_of(wanted: Sequence[str], found: Sequence[Any]) -> str:
    """The end of a sentence that begins by saying what lacks them."""

    def quoted(names: Sequence[Any]) -> str:
        return listing([repr(str(name)[:100]) for name in names], _MOST_LISTED)

    held = f"The names there are {quoted(found)}." if len(found) else "There are no names at all."
    return f"no field {quoted(wanted)}. {held}"
