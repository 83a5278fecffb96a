"""JSON: one document or a document a line. Each holds named readings, or bare rows of numbers."""

import json
import re
import reprlib
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from pydantic_core import from_json

from streamsolve._errors import StreamsolveError
from streamsolve.live.fields import as_number
from streamsolve.service.ingest.batch import Batch, Layout
from streamsolve.service.ingest.readings import Reading, collect
from streamsolve.service.limits import MAX_NESTING

_NUMBER_TYPES = {float, int, type(None)}
_SHORT = 10_000
_decode = json.JSONDecoder().raw_decode
_BLANK = re.compile(r"\s*")
_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_DEPTH_STEP = np.zeros(256, np.int8)
_DEPTH_STEP[list(b"[{]}")] = 1, 1, -1, -1


def parse(text: str, layout: Layout) -> Batch:
    _check_nesting(text)
    count = _Count()
    documents = _documents(text, count)
    first = next(documents)
    documents = chain([first], documents)
    if layout.names is None or not _is_reading(
        first[0] if first and type(first) is list else first
    ):
        return replace(_bare_rows(documents, layout, count), offset=count.offset)
    from_agent = _is_envelope(first, layout)
    if from_agent:
        documents = (it["metrics"] if _is_envelope(it, layout) else it for it in documents)
    batch = collect(_readings(documents, layout, count), layout, type(first) is list, from_agent)
    if count.offset is None or not len(batch.places_of_ours()):
        return batch
    return replace(batch, offset=count.offset, offset_is_field=True)


class _Count:
    """The rows so far, and the sender's number for the first, if any row gave its own."""

    rows = 0
    offset: int | None = None

    def is_next(self, given: Any) -> bool:
        return (
            type(given) is int
            and self.rows <= given < 2**62
            and self.offset in (None, given - self.rows)
        )

    def note_offset(self, given: Any) -> None:
        if not self.is_next(given):
            raise StreamsolveError(
                f"Row {self.rows:,}: offset must be its number in the stream, "
                f"not {reprlib.repr(given)}."
            )
        self.offset = given - self.rows


def _check_nesting(text: str) -> None:
    if len(text) < _SHORT and text.count("[") + text.count("{") <= MAX_NESTING:
        return
    data = text.encode()
    data = _ESCAPE.sub(b"", data) if b"\\" in data else data
    marks = np.frombuffer(data.translate(None, _NOT_STRUCTURE), np.uint8)
    is_quoted = np.logical_xor.accumulate(marks == ord('"'))
    # The depth passes the limit long before it overflows.
    if np.cumsum(_DEPTH_STEP[marks[~is_quoted]], dtype=np.int8).max(initial=0) > MAX_NESTING:
        raise StreamsolveError(f"The JSON is nested too deeply: the limit is {MAX_NESTING} levels.")


def _documents(text: str, count: _Count) -> Iterator[Any]:
    at = 0
    # Thrice as fast, for as long as each line is a document.
    with suppress(ValueError):
        while at < len(text):
            end = text.find("\n", at) + 1 or len(text)
            document, at = from_json(text[at:end], cache_strings="keys"), end
            yield document
    while (at := _BLANK.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        try:
            document, at = _decode(text, at)
        except json.JSONDecodeError as error:
            raise StreamsolveError(
                f"The JSON is malformed at or after row {count.rows:,}: {error}."
            ) from None
        except ValueError:
            raise StreamsolveError(
                f"The JSON at or after row {count.rows:,} has a number with too many digits."
            ) from None
        yield document


def _is_reading(document: Any) -> bool:
    """Rather than `{"A": [...], "b": ...}`."""
    return type(document) is dict and not (
        type(document.get("A", document.get("a"))) is list
        and document.keys() <= {"A", "a", "b", "offset"}
    )


def _is_envelope(document: Any, layout: Layout) -> bool:
    """Telegraf's `{"metrics": [...]}`, unless the stream's names reach into it."""
    return (
        type(document) is dict
        and document.keys() == {"metrics"}
        and type(document["metrics"]) is list
        and not any(name.startswith("metrics.") for name in layout.names or ())
    )


def _readings(documents: Iterable[Any], layout: Layout, count: _Count) -> Iterator[Reading]:
    is_numbered = layout.with_rhs and not (layout.holds or layout.by)
    is_numbered &= "offset" not in [*(layout.names or ()), layout.time]
    for document in documents:
        for reading in document if type(document) is list else (document,):
            if type(reading) is not dict:
                raise StreamsolveError(
                    f"Row {count.rows:,} is {reprlib.repr(reading)}, not an object like the first."
                )
            if is_numbered and (given := reading.get("offset")) is not None:
                # One that does not count the rows is the device's own, such as a calibration.
                is_numbered = count.is_next(given)
                count.offset = given - count.rows if is_numbered else None
            count.rows += 1
            yield reading


def _bare_rows(documents: Iterable[Any], layout: Layout, count: _Count) -> Batch:
    rows: list[list[Any]] = []
    for document in documents:
        if isinstance(document, dict) and (given := document.pop("offset", None)) is not None:
            count.note_offset(given)
        for row in _rows_in(document, layout, len(rows)):
            if not _NUMBER_TYPES.issuperset(map(type, row)):
                row = [_number(value, layout, len(rows)) for value in row]
            rows.append(row)
        count.rows = len(rows)
    try:
        return Batch(np.array(rows, float).reshape(len(rows), layout.width))
    except OverflowError:
        huge = (i for i, row in enumerate(rows) if any(v and abs(v) > 1e308 for v in row))
        raise StreamsolveError(f"Row {next(huge):,} holds a number that is too large.") from None


def _number(value: Any, layout: Layout, row: int) -> Any:
    if type(value) in _NUMBER_TYPES:
        return value
    if not isinstance(value, str) or (number := as_number(value, layout.gaps)) is None:
        raise StreamsolveError(f"Row {row:,}: {reprlib.repr(value)} is not a number.")
    return number


def _rows_in(document: Any, layout: Layout, first: int) -> Iterator[list[Any]]:
    if isinstance(document, dict):
        yield from _rows_by_side(document, layout, first)
        return
    if not isinstance(document, list):
        if layout.width != 1:
            raise _no_rows("no keys", layout, first)
        document = [document]
    several = not document or isinstance(document[0], list | dict)
    for i, row in enumerate(document if several else [document], first):
        if isinstance(row, dict) and not isinstance(row.get("b"), list):
            yield from _rows_by_side(row, layout, i)
        elif not isinstance(row, list):
            raise StreamsolveError(f"Row {i:,} is {reprlib.repr(row)}, not a list of numbers.")
        elif len(row) != layout.width:
            raise layout.wrong_length(f"Row {i:,}", len(row))
        else:
            yield row


def _rows_by_side(document: dict[str, Any], layout: Layout, first: int) -> Iterator[list[Any]]:
    keys = set(document) if layout.with_rhs else {*document, "b"}
    if keys not in ({"A", "b"}, {"a", "b"}):
        raise _no_rows(f"the keys {reprlib.repr(list(document))}", layout, first)
    A, b = document.get("A", document.get("a")), document.get("b")
    if not isinstance(A, list):
        raise StreamsolveError(f"Row {first:,}: A is {reprlib.repr(A)}, not a list.")
    A = A if not A or isinstance(A[0], list) else [A]
    b = b if isinstance(b, list) else [b]
    if layout.with_rhs and len(A) != len(b):
        raise StreamsolveError(
            f"Row {first + min(len(A), len(b)):,} is incomplete: A has {len(A):,} rows, "
            f"but b has {len(b):,} values."
        )
    for i, a in enumerate(A, first):
        if not isinstance(a, list):
            raise StreamsolveError(f"Row {i:,} of A is {reprlib.repr(a)}, not a list of numbers.")
        if len(a) != layout.n:
            raise StreamsolveError(
                f"Row {i:,} of A has {len(a):,} values, but the stream has {layout.n:,} columns."
            )
        yield [*a, b[i - first]] if layout.with_rhs else a


def _no_rows(found: str, layout: Layout, row: int) -> StreamsolveError:
    form = '{"A": [[...]], "b": [...]}' if layout.with_rhs else '{"A": [[...]]}'
    other = "create the stream with columns and rhs" if layout.names is None else "only objects"
    return StreamsolveError(f"Row {row:,} has {found}. Send {form}, or {other}.")
