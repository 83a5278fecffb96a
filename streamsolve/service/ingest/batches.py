"""From a request's body, or a message's payload, to rows with b as their last entry.

A missing value (null, NaN, an empty cell, NA) makes its row corrupt. Anything else that is not a
number makes the whole batch malformed. Rows count from 0, as they do in `outliers`.
"""

import csv
import io
import json
import math
import re
import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

import numpy as np

from streamsolve._block import Array, working_dtype
from streamsolve._errors import StreamsolveError, explained
from streamsolve.service.limits import Refusal
from streamsolve.sources.arrays.contract import NUMERIC_KINDS

_JSON_TYPES = re.compile(r"application/(x-)?(nd)?json(l|-?lines)?|application/.*\+json")
_OTHER_TYPES = re.compile(
    r"|text/(csv|plain|tab-separated-values)"
    r"|application/(csv|octet-stream|x-www-form-urlencoded|(x-)?(npy|numpy))"
)
_MISSING = {"", "na", "n/a", "null", "none"}
_NUMBER_TYPES = {float, int, type(None)}
_BLANK = re.compile(r"\s*")


@dataclass(frozen=True)
class Batch:
    rows: Array
    """(m, n + 1), in double precision."""
    offset: int | None = None
    """The stream's row number for the first row, where the payload itself gives one."""


def parse(body: bytes, n: int, content_type: str = "") -> Batch:
    """The form is told from the content, since curl and MQTT give no useful type."""
    kind = content_type.partition(";")[0].strip().lower()
    says_json = _JSON_TYPES.fullmatch(kind)
    if not says_json and not _OTHER_TYPES.fullmatch(kind):
        raise Refusal(
            HTTPStatus.UNSUPPORTED_MEDIA_TYPE,
            f"Cannot read {reprlib.repr(kind)}. Send JSON, JSON Lines, CSV or .npy as the body.",
        )
    if body.startswith(np.lib.format.MAGIC_PREFIX):
        return Batch(_from_npy(body, n))
    try:
        text = body.decode("utf-16" if body[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        raise StreamsolveError("The batch is neither a .npy file nor UTF-8 text.") from None
    if not (first := text.lstrip()[:1]):
        raise StreamsolveError("The batch is empty. Send JSON, JSON Lines, CSV or .npy.")
    return _from_json(text, n) if says_json or first in "[{" else Batch(_from_csv(text, n))


def _from_npy(body: bytes, n: int) -> Array:
    file, npy = io.BytesIO(body), np.lib.format
    with explained("The .npy header is damaged"):
        old = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            file
        )
    if dtype.kind not in NUMERIC_KINDS:
        raise StreamsolveError(f"The .npy array holds {reprlib.repr(str(dtype))}, not numbers.")
    if len(shape) not in (1, 2) or min(shape) < 0:
        raise StreamsolveError(f"The .npy array has shape {shape}, not (rows, {n + 1}).")
    if shape[-1] != n + 1:
        raise _wrong_length("Row 0", shape[-1], n)
    count, held = math.prod(shape), len(body) - file.tell()
    if held != count * dtype.itemsize:
        raise StreamsolveError(
            f"The .npy data end in row {held // dtype.itemsize // (n + 1):,}, but its header "
            f"gives {count // (n + 1):,} rows."
        )
    values = np.frombuffer(body, dtype, count, file.tell())
    rows = values.reshape((-1, n + 1), order="F" if fortran else "C")
    with np.errstate(all="ignore"):
        return np.ascontiguousarray(rows, working_dtype(dtype.kind == "c"))


def _from_json(text: str, n: int) -> Batch:
    """One document or a document a line; each is a row or several."""
    rows: list[list[Any]] = []
    decoder, offset, at = json.JSONDecoder(), None, 0
    while (at := _BLANK.match(text, at).end()) < len(text):  # type: ignore[union-attr]
        try:
            document, at = decoder.raw_decode(text, at)
        except json.JSONDecodeError as error:
            raise StreamsolveError(
                f"The JSON is malformed at or after row {len(rows):,}: {error}."
            ) from None
        except (RecursionError, ValueError):
            raise StreamsolveError(
                f"The JSON at or after row {len(rows):,} is nested too deeply, or has a number "
                "with too many digits."
            ) from None
        if isinstance(document, dict) and (given := document.pop("offset", None)) is not None:
            if (
                type(given) is not int
                or given < len(rows)
                or offset not in (None, given - len(rows))
            ):
                raise StreamsolveError(
                    f"Row {len(rows):,}: offset must be its number in the stream, "
                    f"not {reprlib.repr(given)}."
                )
            offset = given - len(rows)
        for row in _json_rows(document, n, len(rows)):
            if not _NUMBER_TYPES.issuperset(map(type, row)):
                wrong = next(value for value in row if type(value) not in _NUMBER_TYPES)
                raise StreamsolveError(f"Row {len(rows):,}: {reprlib.repr(wrong)} is not a number.")
            rows.append(row)
    try:
        return Batch(np.array(rows, float).reshape(-1, n + 1), offset)
    except OverflowError:
        huge = (i for i, row in enumerate(rows) if any(v and abs(v) > 1e308 for v in row))
        raise StreamsolveError(f"Row {next(huge):,} holds a number that is too large.") from None


def _json_rows(document: Any, n: int, first: int) -> Iterator[list[Any]]:
    if isinstance(document, list):
        several = not document or isinstance(document[0], list | dict)
        for i, row in enumerate(document if several else [document], first):
            if isinstance(row, dict) and not isinstance(row.get("b"), list):
                yield from _json_rows(row, n, i)
            elif not isinstance(row, list):
                raise StreamsolveError(f"Row {i:,} is {reprlib.repr(row)}, not a list of numbers.")
            elif len(row) != n + 1:
                raise _wrong_length(f"Row {i:,}", len(row), n)
            else:
                yield row
        return
    if not isinstance(document, dict) or set(document) not in ({"A", "b"}, {"a", "b"}):
        found = (
            f"the keys {reprlib.repr(list(document))}" if isinstance(document, dict) else "no keys"
        )
        raise StreamsolveError(f'Row {first:,} has {found}. Send {{"A": [[...]], "b": [...]}}.')
    A, b = document.get("A", document.get("a")), document["b"]
    if not isinstance(A, list):
        raise StreamsolveError(f"Row {first:,}: A is {reprlib.repr(A)}, not a list.")
    A = A if not A or isinstance(A[0], list) else [A]
    b = b if isinstance(b, list) else [b]
    if len(A) != len(b):
        raise StreamsolveError(
            f"Row {first + min(len(A), len(b)):,} is incomplete: A has {len(A):,} rows, "
            f"but b has {len(b):,} values."
        )
    for i, (a, value) in enumerate(zip(A, b, strict=True), first):
        if not isinstance(a, list):
            raise StreamsolveError(f"Row {i:,} of A is {reprlib.repr(a)}, not a list of numbers.")
        if len(a) != n:
            raise StreamsolveError(
                f"Row {i:,} of A has {len(a):,} values, but the stream has {n:,} columns."
            )
        yield [*a, value]


def _from_csv(text: str, n: int) -> Array:
    head = text.lstrip().partition("\n")[0]
    separator = next((mark for mark in ";\t," if mark in head), " ")
    if separator in ";\t":
        text = text.replace(",", ".")
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    rows: list[list[float]] = []
    may_be_header = True

    def place() -> str:
        return f"Row {len(rows):,} (line {reader.line_num:,})"

    try:
        for cells in reader:
            cells = [cell for cell in cells if cell] if separator == " " else cells
            if len(cells) < 2 and not "".join(cells).strip():
                continue
            if len(cells) != n + 1:
                raise _wrong_length(place(), len(cells), n)
            values = [_number(cell) for cell in cells]
            if None not in values:
                rows.append(values)  # type: ignore[arg-type]
            elif not (may_be_header and all(value is None for value in values)):
                wrong = cells[values.index(None)]
                raise StreamsolveError(f"{place()}: {reprlib.repr(wrong)} is not a number.")
            may_be_header = False
    except csv.Error as error:
        raise StreamsolveError(f"{place()} is malformed: {error}.") from None
    if not rows:
        raise StreamsolveError(f"Row 0 holds no numbers: {reprlib.repr(head)}.")
    return np.array(rows)


def _number(cell: str) -> float | None:
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        return math.nan if cell.strip().lower() in _MISSING else None


def _wrong_length(place: str, length: int, n: int) -> StreamsolveError:
    return StreamsolveError(
        f"{place} has {length:,} values, not {n + 1:,}: the stream's {n:,} columns, then b."
    )
